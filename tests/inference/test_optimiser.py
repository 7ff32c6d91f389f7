"""The optimiser and its coordinates, on functions whose optima are known."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import lsq_linear, minimize, rosen, rosen_der
from scipy.special import expit

from fem_diffusion.inference.objective.interface import Objective, Point, Units
from fem_diffusion.inference.objective.transform import Transform
from fem_diffusion.inference.optimise.box import best_in_box
from fem_diffusion.inference.optimise.cheap_first import maximise_cheap_first
from fem_diffusion.inference.optimise.limits import Peak, Search
from fem_diffusion.inference.optimise.surface import Function, Surface
from fem_diffusion.inference.optimise.trust_region import confirm, maximise
from fem_diffusion.inference.results.wald import Z95, Information


@dataclass
class Known(Function):
    function: object
    size: int
    reach: float = 10.0
    calls: int = 0

    def __call__(self, x):
        self.calls += 1
        value, gradient = self.function(x)
        return Point(value, np.empty(0), gradient)

    @property
    def bounds(self):
        return np.full(self.size, -self.reach), np.full(self.size, self.reach)


@dataclass
class Made(Objective):
    """Of one unit."""

    function: object
    rough: object = None
    cost = 1.0
    units = Units(np.ones(1), sparse.csr_array(np.ones((1, 1))), are_groups=True)

    def __call__(self, theta, weights, *, gradient=False):
        value, slope = self.function(theta)
        return Point(value, np.array([value]), slope if gradient else np.empty(0))

    def cheaper(self):
        return self.rough and Made(self.rough)


def valley(x):
    return -rosen(x), -rosen_der(x)


def plain_transform(size):
    soft = np.outer([-30.0, 30.0], np.ones(size))
    return Transform(soft, 1.1 * soft, np.ones(size))


def test_it_follows_a_curved_ridge_to_its_end():
    function = Known(valley, 4)
    optimum = confirm(function, maximise(function, np.array([0.5, 1.5, -0.5, 0.0]), tolerance=1e-8), tolerance=1e-8)
    assert optimum.converged and optimum.x == pytest.approx(np.ones(4), abs=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_a_quadratic_within_bounds_gives_the_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(8, 5)), 4 * rng.normal(size=8)
    function = Known(lambda x: (-np.sum((matrix @ x - target) ** 2) / 2, (target - matrix @ x) @ matrix), 5, reach=1)
    optimum = maximise(function, np.zeros(5), tolerance=1e-10, information=matrix.T @ matrix)
    assert optimum.x == pytest.approx(lsq_linear(matrix, target, (-1, 1), method="bvls").x, abs=1e-6)
    assert function.calls <= 3


@pytest.mark.parametrize("seed", range(6))
def test_a_logistic_regression_has_scipys_optimum_and_the_exact_information(seed):
    """The covariates are correlated and their scales differ a hundredfold. Odd seeds put the optimum on a bound."""
    rng = np.random.default_rng(seed)
    matrix = (rng.normal(size=(300, 4)) + rng.normal(size=(300, 1))) * [0.05, 0.3, 1, 5]
    caught = rng.random(300) < expit(matrix @ [3, -2, 1, 0.1])

    def loglik(x):
        return caught @ matrix @ x - np.logaddexp(0, matrix @ x).sum(), (caught - expit(matrix @ x)) @ matrix

    function = Known(loglik, 4, reach=0.5 if seed % 2 else 30)
    bounds = np.transpose(function.bounds)
    best = minimize(lambda x: [-part for part in loglik(x)], np.zeros(4), jac=True, bounds=bounds, tol=1e-14)
    optimum = confirm(function, maximise(function, rng.uniform(-3, 3, 4), tolerance=1e-9), tolerance=1e-8)
    assert optimum.converged and optimum.x == pytest.approx(best.x, abs=1e-3)
    assert (np.abs(optimum.x).max() == function.reach) == bool(seed % 2)
    chance = expit(matrix @ optimum.x)
    assert optimum.information == pytest.approx(matrix.T * (chance * (1 - chance)) @ matrix, rel=1e-2, abs=1e-2)


def test_a_start_beside_a_saddle_ends_on_a_peak():
    def two_peaks(x):
        return -((x[0] ** 2 - 1) ** 2) - x[1] ** 2, np.array([-4 * x[0] * (x[0] ** 2 - 1), -2 * x[1]])

    optimum = maximise(Known(two_peaks, 2), np.array([0.01, 2.0]), tolerance=1e-8)
    assert optimum.converged and optimum.x == pytest.approx([1, 0], abs=1e-3)


def test_a_flat_ridge_is_reached_and_has_no_information_along_it():
    function = Known(lambda x: (-((x.sum() - 3) ** 2) / 2, np.full(2, 3 - x.sum())), 2)
    optimum = confirm(function, maximise(function, np.array([1.0, -2.0]), tolerance=1e-8))
    assert optimum.converged and optimum.x.sum() == pytest.approx(3, abs=1e-3)
    assert np.linalg.eigvalsh(optimum.information) == pytest.approx([0, 2], abs=1e-4)


def test_a_search_that_runs_out_of_steps_says_so_and_has_lost_nothing():
    start = np.array([-1.2, 1.0])
    seen = []
    optimum = maximise(Known(valley, 2), start, tolerance=1e-8, max_steps=4, watch=lambda _, value: seen.append(value))
    assert not optimum.converged
    assert seen == sorted(seen) and optimum.loglik == valley(optimum.x)[0] > valley(start)[0]


def test_it_steps_back_from_where_nothing_can_be_computed():
    function = Known(lambda x: (np.nan, x) if x[0] > 0.6 else (-((x[0] - 0.5) ** 2), 1 - 2 * x), 1)
    assert maximise(function, np.zeros(1), tolerance=1e-9, information=np.eye(1) / 100).x == pytest.approx(
        0.5, abs=1e-3
    )
    assert not maximise(function, np.ones(1), tolerance=1e-9).converged


def test_a_stale_hessian_does_not_pass_for_convergence():
    function = Known(lambda x: (-((x[0] - 3) ** 2) / 2, 3 - x), 1)
    stalled = maximise(function, np.zeros(1), tolerance=1e-3, information=1e5 * np.eye(1))
    assert stalled.converged and stalled.x == 0
    assert confirm(function, stalled).x == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("shift", [0.1, 2.0])
def test_a_cheap_model_with_another_optimum_leads_to_the_true_one(shift):
    surface = Surface.of(Made(valley, lambda x: valley(x - shift)), plain_transform(2))
    optimum = maximise_cheap_first(surface, np.zeros(2), tolerance=1e-6)
    assert surface.value(surface.transform.theta(optimum.x)).loglik > -0.01 > valley(np.ones(2) + shift)[0]


def test_the_profile_of_a_normal_likelihood_is_walds_interval():
    information = np.array([[4.0, 1.5], [1.5, 1.0]])
    surface = Surface.of(Made(lambda x: (-x @ information @ x / 2, -information @ x)), plain_transform(2))
    uncertainty = Information.of(surface.transform, np.zeros(2), information)
    peak, vector = Peak(surface, np.zeros(2), 0.0, uncertainty, np.zeros(2), information), np.array([1.0, -0.5])
    assert Search(peak, vector).run().distance == pytest.approx(Z95 * uncertainty.error(vector), rel=1e-3)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(0, 1), st.floats(0.1, 30), st.floats(-5, 5))
def test_the_transform_has_its_inverse_and_its_derivative(share, unit, middle):
    soft = middle + unit * np.array([[-2.0], [3.0]])
    transform = Transform(soft, soft + unit * np.array([[-8], [8]]), np.array([unit]))
    theta = transform.hard[0] + share * (transform.hard[1] - transform.hard[0])
    assert transform.theta(transform.x(theta)) == pytest.approx(theta, abs=1e-6 * unit)
    ahead, behind = (transform.unbounded_x(theta + way * 1e-3 * unit) for way in (1, -1))
    assert transform.derivative(theta) == pytest.approx((ahead - behind) / (2e-3 * unit), rel=1e-4)
    wider = transform.widened(np.array([1]))
    assert wider.past_soft(transform.hard[1]) == 0 and wider.hard[0] == transform.hard[0]


@pytest.mark.parametrize("seed", range(40))
def test_the_best_step_in_a_box_gains_as_much_as_scipys(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 25)
    root = np.linalg.qr(rng.standard_normal((size, size)))[0] * 10 ** rng.uniform(-2, 3, size)
    information = root @ root.T
    gradient = 10 * rng.standard_normal(size)
    lower = -rng.uniform(0, 1, size) * (rng.random(size) < 0.8)
    upper = rng.uniform(0.01, 1, size)

    def gain(step):
        return gradient @ step - step @ information @ step / 2

    step = best_in_box(gradient, information, lower, upper)
    theirs = lsq_linear(root.T, np.linalg.solve(root, gradient), (lower, upper), method="bvls", tol=1e-14).x
    assert (lower - 1e-12 <= step).all() and (step <= upper + 1e-12).all()
    assert gain(step) >= gain(theirs) - 1e-7


def test_a_search_stops_soon_at_a_jump():
    def cliff(x):
        return float(-((x[0] - 3) ** 2) - 20 * (x[0] > 1)), -2 * (x - 3)

    function = Known(cliff, 1)
    found = maximise(function, np.array([0.3]), tolerance=0.01)
    assert not found.converged
    assert 0.99 < found.x[0] <= 1
    assert function.calls < 30
