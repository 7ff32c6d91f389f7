"""A drift that outruns diffusion: the closed form while the mesh can follow it, and a warning when it cannot."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from shapely import box

import fem_diffusion as fd
from fem_diffusion.likelihood.columns.stabilisation import Stabilised
from fem_diffusion.model.movement import Movement


def downwind(**mesh):
    """One animal that moves from one strip of a channel to another, 70 m on."""
    return fd.Study(
        habitats={"channel": box(0, 0, 300, 40)},
        sites={"A": box(60, 0, 100, 40), "B": box(130, 0, 170, 40)},
        captures=pd.DataFrame({"individual": "a", "time": [0, 1], "site": ["A", "B"]}),
        searches="all",
        mesh=mesh,
    )


@pytest.mark.parametrize(("D", "drift"), [(300, 40), (60, 70)])
def test_a_move_downwind_has_the_chance_of_a_carried_gaussian(D, drift):
    start = np.linspace(60, 100, 2001)
    west, east = ndtr((np.array([[130], [170]]) - start - drift) / np.sqrt(2 * D))
    expected = np.log(0.5 * np.mean(east - west)) - 0.1
    assert downwind(tolerance=0.02).loglik(D=D, mu=0.1, p=0.5, drift_x=drift) == pytest.approx(expected, abs=0.005)


def test_a_drift_that_the_mesh_cannot_follow_is_named():
    with pytest.warns(fd.ResultWarning, match="drift is so strong against D"):
        downwind(refine=False, tolerance=0.01).loglik(D=0.1, mu=0.1, p=0.5, drift_x=70)


def test_the_gradient_passes_through_the_artificial_diffusion():
    rng = np.random.default_rng(0)
    values, direction, weights = rng.uniform(0.1, 1, (3, len(Movement._fields), 40))
    values[2] *= 4

    def total(step):
        return np.sum(weights * Stabilised(Movement(*(values + step * direction)), 1.0).movement)

    stabilised = Stabilised(Movement(*values), 1.0)
    assert 0 < np.mean(stabilised.ratio < 1) < 1
    gradient = Movement(*values).zeros()
    stabilised.add_gradient(Movement(*weights), gradient)
    assert np.sum(direction * gradient) == pytest.approx((total(1e-6) - total(-1e-6)) / 2e-6)
