"""The elements and the time-stepper against closed forms."""

import numpy as np
import pytest
from grids import square_space
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

from fem_diffusion.fem.rational import exponential
from fem_diffusion.fem.stepper import PRECISE, QUICK, Step
from fem_diffusion.model.movement import Movement

ONES = np.ones(2)


def quadrature(cells=160):
    """The midpoints of a fine grid on the unit square."""
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*[(np.arange(cells) + 0.5) / cells] * 2)])


def step(space, k=ONES, mu=0 * ONES, D=ONES, time=1.0, pairs=PRECISE):
    return Step(
        space, Movement(*np.array([k, mu, D, (0, 0), (0, 0), (0, 0)])).part(time).weights(space.pieces.habitat), pairs
    )


def mode_error(cells, order, boundary, k, D, mode, rate):
    """The root mean square error of w after it has decayed from an exact eigenfunction."""
    space, points, time = square_space(cells, order, boundary=boundary), quadrature(), 0.5 / rate
    probe, piece = space.probe(points)
    exact = mode(*points.T)
    moments = probe.T @ (np.array(k)[space.pieces.habitat[piece]] * exact)
    weights = np.array(k)[space.pieces.habitat[piece]]
    start = spsolve((probe.T @ probe.multiply(weights[:, None])).tocsc(), moments)  # the nearest function in the space
    w = step(space, k=k, D=D, time=time)(space.matrix(np.array(k)[space.pieces.habitat]) @ start)
    return np.sqrt(np.mean((probe @ w - exact * np.exp(-0.5)) ** 2))


def edge_mode(k, D):
    """The slowest decaying w across an edge at x = 1/2: continuous, with a continuous flux k D w'."""

    def flux_jump(rate):
        a, b = np.sqrt(rate / np.array(D))
        return k[0] * D[0] * a * np.sin(a / 2) * np.cos(b / 2) + k[1] * D[1] * b * np.sin(b / 2) * np.cos(a / 2)

    rate = brentq(flux_jump, np.pi**2 * min(D), np.pi**2 * max(D))
    a, b = np.sqrt(rate / np.array(D))
    return lambda x, y: np.where(x < 0.5, np.cos(a * x) / np.cos(a / 2), np.cos(b * (1 - x)) / np.cos(b / 2)), rate


CASES = {
    "reflecting": ("reflecting", ONES, ONES, lambda x, y: np.cos(np.pi * x) * np.cos(np.pi * y), 2 * np.pi**2),
    "absorbing": ("absorbing", ONES, ONES, lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y), 2 * np.pi**2),
    "edge": ("reflecting", (1.0, 0.05), (1.0, 3.0), *edge_mode((1.0, 0.05), (1.0, 3.0))),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("order", [1, 2])
def test_the_error_falls_as_the_mesh_size_to_the_order_plus_one(order, case):
    coarse, fine = (mode_error(cells, order, *CASES[case]) for cells in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(order + 1, abs=0.15)


def test_a_point_release_in_a_uniform_field_spreads_as_a_gaussian():
    space, D, mu, time = square_space(80, side=2000.0), 4000.0, 0.1, 3.0
    source = np.array([[1010.0, 985.0]])
    w = step(space, mu=mu * ONES, D=D * ONES, time=time)(space.probe(source)[0].toarray()[0])
    points = source + np.random.default_rng(0).uniform(-300, 300, (200, 2))
    exact = np.exp(-((points - source) ** 2).sum(axis=1) / (4 * D * time) - mu * time) / (4 * np.pi * D * time)
    assert space.probe(points)[0] @ w == pytest.approx(exact, rel=3e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_densities_settle_in_the_ratio_of_k_whatever_D_is(order):
    space, k = square_space(8, order), np.array([1.0, 0.02])
    w = step(space, k=k, D=(0.5, 7.0), time=100.0)(space.site_release(0))
    density = k[space.pieces.habitat] * (space.loads @ w) / space.pieces.area
    assert density == pytest.approx((k / k.mean())[space.pieces.habitat], rel=1e-8)


@pytest.mark.parametrize("pairs", [QUICK, PRECISE])
@pytest.mark.parametrize("seed", range(4))
def test_mass_is_conserved(seed, pairs):
    rng, space = np.random.default_rng(seed), square_space(6, 1 + seed % 2)
    k, D = np.exp(rng.uniform(-6, 2, (2, 2)))
    w = step(space, k=k, D=D, pairs=pairs)(space.site_release(0))
    assert k[space.pieces.habitat] @ (space.loads @ w) == pytest.approx(1, abs=1e-9)


def test_an_absorbing_square_loses_animals_as_its_fourier_series_says():
    space, time, n = square_space(24, boundary="absorbing"), 0.03, np.arange(1, 200, 2)
    line = np.sum(8 / (n * np.pi) ** 2 * np.exp(-((n * np.pi) ** 2) * time))
    assert (space.loads @ step(space, time=time)(space.site_release(0))).sum() == pytest.approx(line**2, rel=1e-4)


@pytest.mark.parametrize(("pairs", "error"), [(QUICK, 3e-6), (PRECISE, 1e-11)])
def test_the_rational_approximation_holds_on_the_whole_half_line(pairs, error):
    shifts, residues = exponential(pairs)
    x = np.append(0, np.geomspace(1e-4, 1e12, 5000))
    assert np.abs((residues / (shifts + x[:, None])).sum(axis=1).real - np.exp(-x)).max() < error
