"""The state-space method, against the normal density written out whole, and on simulated counts."""

import json

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov

from fem_diffusion import InputError, census
from fem_diffusion.census import Connectivity, Counts
from fem_diffusion.census.dispersal.series import prepare
from fem_diffusion.census.dispersal.statespace import CountedModes, StateSpace

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
RING = Connectivity.ring(8)
LAYOUTS = {
    "ring": Connectivity.ring(5),
    "one-way": Connectivity.from_matrix(np.roll(np.eye(5), 1, axis=1)),
    "unequal": Connectivity.chain(5, sizes=[1, 3, 2, 5, 1.5]),
}


def as_counts(values):
    return Counts(tuple(f"s{j}" for j in range(values.shape[1])), np.arange(len(values), dtype=float), values)


def simulated(layout=RING, **truth):
    return census.simulate_dispersal(layout, **{"a": 0.6, "m": 0.2, "censuses": 80} | truth)


def kinds(result):
    return {warning.kind for warning in result.warnings}


def dense_loglik(values, layout, a, m, noise, error, continuous):
    """The restricted likelihood from the covariance of all the counts at once."""
    T, n = values.shape
    sizes = np.ones(n) if layout.sizes is None else layout.sizes
    if continuous:
        rates = np.log(a) * np.eye(n) + m * layout.matrix
        step, stationary = expm(rates), solve_continuous_lyapunov(rates.T, -np.diag(noise / sizes))
    else:
        P = np.eye(n) + m * layout.matrix
        step, stationary = a * P, solve_discrete_lyapunov(a * P.T, P.T @ np.diag(noise / sizes) @ P)
    lagged = [stationary @ np.linalg.matrix_power(step, lag) * np.outer(sizes, sizes) for lag in range(T)]
    V = np.block([[lagged[t - s] if t >= s else lagged[s - t].T for t in range(T)] for s in range(T)])
    known = ~np.isnan(values.ravel())
    V = (V + np.diag(np.tile(error * sizes, T)))[known][:, known]
    X, y, W = np.tile(np.eye(n), (T, 1))[known], values.ravel()[known], np.linalg.inv(V)
    information = X.T @ W @ X
    left = y - X @ np.linalg.solve(information, X.T @ W @ y)
    determinants = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    return -(determinants + left @ W @ left + (len(y) - n) * np.log(2 * np.pi)) / 2


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("gaps", [0, 0.25])
@pytest.mark.parametrize("name", LAYOUTS)
def test_the_likelihood_is_the_dense_one_and_its_gradient_is_its_slope(name, gaps, continuous):
    layout, rng = LAYOUTS[name], np.random.default_rng(3)
    values = simulated(layout, censuses=13, counting_error=5).values
    values[1:-1][rng.random((11, 5)) < gaps] = np.nan
    values[6] = np.nan
    modes = CountedModes(prepare([as_counts(values)], layout, centre="site", discard=0, gaps=True))
    model = StateSpace(modes, "independent", largest_m=1, continuous=continuous)
    at = np.array([0.6, 0.3, 0.4, 0.2])
    loglik, gradient = model(at)
    noise, error = np.exp(model.terms[0, 0] * at[3]) * modes.unit**2, at[2] * modes.unit**2
    assert loglik == pytest.approx(dense_loglik(values, layout, 0.6, 0.3, noise, error, continuous), abs=1e-5)
    slopes = [(model(at + step)[0] - model(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert gradient == pytest.approx(slopes, abs=1e-3)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_m_and_the_counting_error_are_recovered(continuous):
    counts = simulated(a=0.7, m=0.25, censuses=1500, counting_error=6, correlation=0.4, continuous=continuous)
    fit = census.fit_dispersal(counts, RING, continuous=continuous)
    assert fit.a == pytest.approx(0.7, abs=0.04) and fit.m == pytest.approx(0.25, abs=0.07)
    assert fit.counting_error == pytest.approx(6, rel=0.1) and fit.warnings == ()
    rates = {row["parameter"]: row["estimate"] for row in fit.estimates}
    assert rates.get("return_rate") == (pytest.approx(-np.log(fit.a)) if continuous else None)


@pytest.mark.parametrize("seed", range(3))
def test_the_unit_the_sites_means_and_the_direction_round_the_ring_do_not_matter(seed):
    values = simulated(counting_error=4, seed=seed).values
    values[np.random.default_rng(seed).random(values.shape) < 0.02] = np.nan
    first, second = (census.fit_dispersal(as_counts(v), "ring") for v in (values, 1e3 * values[:, ::-1] + np.arange(8)))
    for name in ("a", "a_lower", "a_upper", "m", "m_lower", "m_upper"):
        assert getattr(first, name) == pytest.approx(getattr(second, name), abs=2e-3)
    assert second.counting_error == pytest.approx(1e3 * first.counting_error, rel=0.01)


def test_the_draws_and_the_test_agree_with_the_interval():
    fit = census.fit_dispersal(simulated(censuses=400), RING, replicates=20_000)
    assert fit.draws["m"].quantile([0.025, 0.975]).tolist() == pytest.approx([fit.m_lower, fit.m_upper], abs=3e-3)
    assert fit.m_lower > 0 and fit.p_value < 0.025


def test_the_scale_of_a_kernel_is_recovered():
    points = np.random.default_rng(0).uniform(0, 10_000, (20, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    counts = simulated(Connectivity.from_distances(distances, scale=1500), a=0.8, m=0.5, censuses=150, counting_error=2)
    sites = {"site": counts.sites, "x_km": points[:, 0] / 1000, "y_km": points[:, 1] / 1000}
    fit = census.fit_dispersal(counts, sites, scale="estimate")
    assert 750 < fit.scale_lower < 1500 < fit.scale_upper < 3000 and fit.m_lower < 0.5 < fit.m_upper
    fixed = census.fit_dispersal(counts, distances, scale=fit.scale)
    assert fixed.m == pytest.approx(fit.m, abs=1e-3)
    for scale in (0.9 * fit.scale, fit.scale, 1.1 * fit.scale):
        held = census.fit_dispersal(counts, distances, scale=scale)
        assert held.loglik < fit.loglik + 0.01 and fit.m_lower < held.m < fit.m_upper


def test_the_interval_of_m_allows_for_a_scale_that_it_depends_on():
    distances = 1000.0 * np.abs(np.arange(12) - np.arange(12)[:, None])
    counts = simulated(Connectivity.from_distances(distances, scale=1000), a=0.8, m=0.4, censuses=60)
    fit = census.fit_dispersal(counts, distances, scale="estimate")
    fixed = census.fit_dispersal(counts, distances, scale=fit.scale)
    assert fit.m_upper - fit.m_lower > 1.02 * (fixed.m_upper - fixed.m_lower)


def test_compare_has_the_fits_numbers_and_does_not_take_weather_for_dispersal():
    counts = simulated(censuses=200, m=0.3, counting_error=3)
    row = census.compare_connectivities(counts, ["ring", "island"]).table.iloc[0]
    fit = census.fit_dispersal(counts, "ring")
    assert (row["a"], row["m"], row["loglik"]) == pytest.approx((fit.a, fit.m, fit.loglik), abs=1e-3)
    apart = np.minimum(gap := np.abs(np.arange(8) - np.arange(8)[:, None]), 8 - gap)
    still = simulated(censuses=400, m=0, counting_error=10, correlation=np.exp(-apart / 3))
    assert census.compare_connectivities(still, ["ring", "island"]).best == "no dispersal"
    assert census.compare_connectivities(still, ["ring", "island"], noise="shared").best == "ring"


def test_compare_says_when_it_must_take_the_counts_as_exact():
    lopsided = np.array([[0, 0.5, 0.2, 0], [0, 0, 0.5, 0], [0.4, 0, 0, 0.3], [0.3, 0, 0, 0]])
    found = census.compare_connectivities(simulated(Connectivity.from_matrix(lopsided)), [lopsided, "ring"])
    assert found.settings["method"] == "exact-counts" and "counting_error" in kinds(found)


def test_sites_of_unequal_variance_widen_the_interval():
    values = simulated(m=0, censuses=200).values
    fit = census.fit_dispersal(as_counts(1000 + (values - 100) * [8, 1, 1, 1, 1, 1, 1, 1]), "ring")
    alone = 2 * 1.96 * np.sqrt((1 - 0.6**2) / 200)  # the one loud site is nearly all that there is
    assert fit.a_upper - fit.a_lower > 0.8 * alone and any("wider" in note for note in fit.notes)


def delayed(first, second, censuses=80):
    x = 10 * np.random.default_rng(0).standard_normal((censuses + 50, 8))
    for t in range(2, len(x)):
        x[t] += first * x[t - 1] + second * x[t - 2]
    return 500 + x[50:]


def ricker(r, noise):
    return census.RickerModel(rule="DI1", r=r, patches=8, intensity=0.05, noise=noise).simulate(generations=60).sizes


@pytest.mark.parametrize(
    ("values", "kind", "words"),
    [
        (lambda: simulated().values + 0.6 * np.arange(80)[:, None], "assumption", "trend"),
        (lambda: simulated(start=-100).values, "misfit", "first census"),
        (lambda: simulated(mean=200).values * (np.arange(640).reshape(80, 8) != 59), "misfit", "0 at 's3', time 7"),
        (lambda: delayed(1.2, -0.85), "cycles", "every 7 censuses"),
        (lambda: delayed(0.1, -0.7), "cycles", "every 4 censuses"),
        (lambda: ricker(2.2, 0.15), "cycles", "high to low"),
        (lambda: ricker(3.2, 0.02), "cycles", "high to low"),
        (lambda: np.maximum(simulated(mean=5).values.round(), 0), "zeros", "% of the counts are zero"),
        (lambda: simulated(a=0).values, "not_determined", "includes 0"),
        (lambda: simulated(censuses=7).values, "few_data", "only 7 censuses"),
    ],
)
def test_counts_that_break_the_model_earn_a_warning_that_names_the_cause(values, kind, words):
    fit = census.fit_dispersal(as_counts(values()), "ring")
    assert any(warning.kind == kind and words in warning for warning in fit.warnings), fit.warnings


@pytest.mark.parametrize("truth", [{"mean": 25}, {"a": -0.7}, {"a": 0.85, "censuses": 200}])
def test_ordinary_counts_earn_none(truth):
    values = np.maximum(simulated(**truth).values.round(), 0)
    assert census.fit_dispersal(as_counts(values), "ring").warnings == ()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "state-space", "intervals": "bootstrap"}, "belong to the method 'yule-walker'"),
        ({"method": "yule-walker", "continuous": True}, "separate generations"),
        ({"method": "statespace"}, "Did you mean 'state-space'"),
        ({"scale": 100}, "has no scale"),
        ({"scale": "estimate"}, "has no scale"),
        ({"discard": 77}, "at least 5"),
        ({"options": {"sites": {"z": "height"}}}, "sites.z"),
    ],
)
def test_options_that_cannot_be_met_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        census.fit_dispersal(simulated(), "ring", **options)


def test_a_saved_fit_keeps_its_numbers_and_the_kinds_of_its_warnings(tmp_path):
    fit = census.fit_dispersal(simulated(censuses=7), RING)
    fit.save(tmp_path / "fit.h5")
    again = census.load_result(tmp_path / "fit.h5")
    assert json.loads(again.to_json()) == json.loads(fit.to_json())
    assert "few_data" in kinds(again) and "<table>" in again._repr_html_()


def test_a_plan_with_counting_error_has_less_power_than_one_without():
    plan = {"a": 0.7, "m": 0.25, "censuses": 60, "replicates": 20, "workers": 1}
    exact, rough = (census.dispersal_power(RING, **plan, counting_error=error).table for error in (None, 1))
    assert rough["sd"][0] > exact["sd"][0] and rough["power"][0] < 0.5 < exact["power"][0]
