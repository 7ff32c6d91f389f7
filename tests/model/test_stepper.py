"""The time-stepper against the dense exponential of the same equations."""

import numpy as np
import pytest
from grids import square_space
from scipy.linalg import expm

from fem_diffusion.errors import InputError
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.stepper import Passage, Stepper


def movement(east=0.0, homing=0.0, dying=(0.3, 0.8)):
    return Movement(*np.array([(1, 0.2), dying, (0.02, 0.05), (east, east), (0, east / 2), (homing, homing)]))


def dense(space, moving, hazard, f, home, inflow, *, backward):
    """w at the end and its mean, from one exponential of the system that also holds the mean and the inflow."""
    k, dying, spreading, east, north, homing = (array[space.pieces.habitat] for array in moving)
    mass = space.matrix(k).toarray()
    loss = space.matrix(k * (dying + hazard + homing), k * spreading) + space.drift_matrix(k * east, k * north)
    loss = loss.toarray() - np.outer(home, k * homing @ space.loads)
    size = space.size
    system = np.zeros((2 * size + 1, 2 * size + 1))
    system[:size, :size] = -np.linalg.solve(mass, loss.T if backward else loss)
    system[:size, -1] = np.linalg.solve(mass, inflow)
    system[size:-1, :size] = np.eye(size)
    state = expm(system) @ np.concatenate([np.linalg.solve(mass, f), np.zeros(size), [1]])
    return state[:size], state[size:-1]


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(
    ("east", "homing", "trap", "boundary"),
    [
        (0, 0, 2, "reflecting"),
        (0, 0.4, 0, "reflecting"),
        (0, 25, 30, "absorbing"),
        (0.8, 0, 0, "absorbing"),
        (0.8, 3, 5, "reflecting"),
    ],
)
def test_a_passage_equals_the_dense_exponential(east, homing, trap, boundary, backward):
    space = square_space(4, boundary=boundary)
    moving = movement(east, homing)
    hazard = trap * (space.pieces.site >= 0)
    passage = Passage(space, moving, hazard)
    assert (passage.steps > 1) == (east > 0)

    # More columns than lanes, each with its own start and home.
    points = np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))
    f, homes = np.split(space.probe(points)[0].toarray().T, 2, axis=1)
    inflow = space.site_release(0)
    alone = passage.end(f, homes=homes, backward=backward)
    end, mean = passage.end_and_mean(f, homes=homes, inflow=inflow, backward=backward)
    for column in (0, 9):
        arguments = (space, moving, hazard, f[:, column], homes[:, column])
        assert alone[:, column] == pytest.approx(
            dense(*arguments, 0 * inflow, backward=backward)[0], abs=3e-5, rel=3e-6
        )
        expected = dense(*arguments, inflow, backward=backward)
        assert end[:, column] == pytest.approx(expected[0], abs=3e-5, rel=3e-6)
        assert mean[:, column] == pytest.approx(expected[1], abs=3e-5, rel=3e-6)


def test_homing_loses_no_animal_and_few_survivors_lose_no_digits():
    space = square_space(4)
    release = space.site_release(0)
    passage = Stepper(space).over(movement(homing=2, dying=(60, 60)))
    alive = passage.k @ space.loads @ passage.end(release, homes=release)
    assert np.log(alive) == pytest.approx(-60, abs=1e-9)


def test_what_cannot_be_stepped_is_refused():
    space = square_space(2)
    with pytest.raises(InputError, match="drift outruns diffusion"):
        Passage(space, movement(east=1e3))
    with pytest.raises(ValueError, match="homes"):
        Passage(space, movement(homing=1)).end(space.site_release(0))
