"""Coupled Ricker populations, against plain NumPy, linearisation and the single map's known behaviour."""

import numpy as np
import pytest

from benchmarks.census_speed import numpy_generation
from fem_diffusion.census import RickerModel, load_result
from fem_diffusion.errors import InputError, ResultWarning

RULES = ("DI1", "DI2", "DD1", "DD2", "DD3")


def random_model(rule, patches, explicit, seed):
    rng = np.random.default_rng(seed)
    r, capacity = rng.uniform(1, 3, patches), rng.uniform(40, 160, patches)
    intensity = rng.uniform(0.1, 0.9, patches) * (100 if rule == "DI2" else 1)
    matrix = rng.dirichlet(np.ones(patches + 1), patches)[:, :-1] if explicit else None
    model = RickerModel(rule=rule, r=r, K=capacity, intensity=intensity, matrix=matrix)
    return model, lambda sizes: numpy_generation(rule, sizes, r, intensity, capacity, matrix)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("patches", "explicit"), [(2, False), (2, True), (3, False), (7, True), (25, False)])
def test_each_generation_is_that_of_plain_numpy(rule, patches, explicit):
    model, step = random_model(rule, patches, explicit, seed=patches)
    sizes = model.trajectory(40, seed=1)
    np.testing.assert_allclose(sizes[1:], [step(row) for row in sizes[:-1]], rtol=1e-11)


@pytest.mark.parametrize("rule", RULES)
def test_dispersal_conserves_the_animals(rule):
    model = RickerModel(rule=rule, r=2.8, patches=6, intensity=60 if rule == "DI2" else 0.7, asymmetry=0.2)
    sizes = model.trajectory(100)
    assert sizes.min() >= 0
    np.testing.assert_allclose(sizes[1:].sum(axis=1), (sizes * np.exp(2.8 * (1 - sizes / 100)))[:-1].sum(axis=1))


def test_asymmetry_lowers_the_intensity_in_equal_steps():
    one = RickerModel(rule="DI1", r=2, patches=3, intensity=0.4, asymmetry=0.5)
    np.testing.assert_allclose(one.trajectory(5), RickerModel(rule="DI1", r=2, intensity=[0.4, 0.3, 0.2]).trajectory(5))


def test_dd2_turns_to_a_cycle_out_of_phase_at_four_fifteenths():
    below, above = (RickerModel(rule="DD2", r=1.6, intensity=4 / 15 + d).simulate() for d in (-1e-3, 1e-3))
    assert (below.kind, below.period, below.synchrony) == ("equilibrium", 1, None)
    np.testing.assert_allclose(below.sizes, 100)
    assert (above.kind, above.period, above.synchrony) == ("cycle", 2, pytest.approx(-1))
    assert np.ptp(above.sizes.sum(axis=1)) < 1e-6 < 1 < np.ptp(above.sizes)


def test_at_the_bifurcation_itself_nothing_is_claimed():
    with pytest.warns(ResultWarning, match="had not settled"):
        run = RickerModel(rule="DD2", r=1.6, intensity=4 / 15).simulate()
    assert (run.kind, run.period) == ("undecided", None)


@pytest.mark.parametrize(
    ("r", "period"),
    [(0.5, 1), (1.99, 1), (2.01, 2), (2.52, 2), (2.53, 4), (2.66, 8), (2.686, 16), (3.11, 3), (3, None)],
)
def test_one_patch_doubles_its_period_where_may_found(r, period):
    run = RickerModel(rule="DI1", r=r, patches=1).simulate()
    assert (run.period, run.kind == "chaotic") == (period, period is None)


@pytest.mark.parametrize("rule", RULES)
def test_the_exponent_at_an_equilibrium_is_that_of_a_numerical_jacobian(rule):
    r, capacity, intensity = np.array([1.2, 1.7, 0.6]), np.array([100.0, 60, 140]), 20 if rule == "DI2" else 0.2
    run = RickerModel(rule=rule, r=r, K=capacity, intensity=intensity).simulate()
    ends = [
        [numpy_generation(rule, run.sizes[0] + h, r, intensity, capacity) for h in d * np.eye(3)] for d in (1e-4, -1e-4)
    ]
    jacobian = np.subtract(*ends) / 2e-4
    assert run.period == 1
    assert run.lyapunov == pytest.approx(np.log(np.abs(np.linalg.eigvals(jacobian)).max()), abs=0.01)


def test_the_exponent_in_chaos_is_the_mean_log_slope():
    sizes = RickerModel(rule="DI1", r=3, patches=1).trajectory(50_000)[100:, 0] / 100
    run = RickerModel(rule="DI1", r=3, intensity=0.4).simulate()
    assert run.lyapunov == pytest.approx(np.mean(3 * (1 - sizes) + np.log(np.abs(1 - 3 * sizes))), abs=0.04)
    assert (run.kind, run.synchrony) == ("chaotic", pytest.approx(1))


def test_figure_2b_has_the_papers_sequence():
    diagram = RickerModel(rule="DI1", r=2.6, K=[100, 25]).bifurcation([0.05, 0.3, 0.7, 0.94])
    assert diagram.kinds == ("cycle", "cycle", "equilibrium", "quasiperiodic")
    assert list(diagram.periods) == [4, 2, 1, 0]
    assert abs(diagram.lyapunov[3]) < 1e-3


def test_the_correlations_are_numpys():
    run = RickerModel(rule="DI1", r=3, patches=8, intensity=0.02).simulate()
    pairs = np.corrcoef(run.sizes.T)[np.triu_indices(8, 1)]
    assert (run.synchrony, run.synchrony_sd) == pytest.approx((pairs.mean(), pairs.std()))
    assert list(run.histogram()[0]) == list(np.histogram(pairs, 20, (-1, 1))[0])


def test_a_diagram_depends_on_its_seed_and_not_on_how_it_is_run():
    model, values = RickerModel(rule="DD3", r=3, patches=4, intensity=0.1), [2.2, 2.9, 3.3]
    one = model.bifurcation(values, parameter="r", seed=3)
    np.testing.assert_array_equal(one.sizes, model.bifurcation(values, parameter="r", seed=3, workers=1).sizes)
    assert not np.array_equal(one.sizes, model.bifurcation(values, parameter="r", seed=4).sizes)
    again = RickerModel(rule="DD3", r=2.9, patches=4, intensity=0.1).simulate(start=one.starts[1])
    np.testing.assert_array_equal(again.sizes, one.runs[1].sizes)


def test_emigrants_that_all_die_end_the_population():
    with pytest.warns(ResultWarning, match="empty at every census"):
        run = RickerModel(rule="DI1", r=0.5, intensity=0.9, matrix=np.zeros((2, 2))).simulate()
    assert (run.kind, run.synchrony) == ("extinct", None)


def test_an_unstable_orbit_is_named():
    with pytest.warns(ResultWarning, match="unstable"):
        RickerModel(rule="DI1", r=3, intensity=0.1).simulate(start=100)


def test_results_load_again(tmp_path):
    model = RickerModel(rule="DD1", r=2.6, K=[100, 50], intensity=0.3, matrix=[[0, 0.9], [1, 0]])
    for result in (model.simulate(), model.bifurcation([0.1, 0.5])):
        result.save(tmp_path / "result.h5")
        loaded = load_result(tmp_path / "result.h5")
        assert (loaded.to_dict(), repr(loaded)) == (result.to_dict(), repr(result))
        np.testing.assert_array_equal(loaded.sizes, result.sizes)


@pytest.mark.parametrize("text", ["a,b\n0.1,0.7\n1,0\n", "from;a;b\nb;1;0\na;0,1;0,7\n", ",0,1\n0,0.1,0.7\n1,1,0\n"])
def test_a_matrix_is_read_from_a_file(text, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    np.testing.assert_array_equal(RickerModel(rule="DI1", r=1, matrix=tmp_path / "m.csv").matrix, [[0.1, 0.7], [1, 0]])


def test_a_symmetric_matrix_needs_no_header(tmp_path):
    (tmp_path / "m.csv").write_text("0,0.3,0.7\n0.3,0,0.2\n0.7,0.2,0\n")
    found = RickerModel(rule="DI1", r=1, matrix=tmp_path / "m.csv").matrix
    np.testing.assert_array_equal(found, [[0, 0.3, 0.7], [0.3, 0, 0.2], [0.7, 0.2, 0]])


@pytest.mark.parametrize("text", ["0,1\n1,0\n", "a,b,c\n0,1,0\n"])
def test_a_matrix_without_its_header_is_refused(text, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=r"m\.csv"):
        RickerModel(rule="DI1", r=1, matrix=tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rule": "DD4"}, "no dispersal rule"),
        ({"r": 0}, "above 0"),
        ({"r": np.nan}, "finite"),
        ({"intensity": 1.5}, "at most 1"),
        ({"K": [100, 50], "patches": 3}, "one for each of 3"),
        ({"patches": 0}, "at least 1"),
        ({"asymmetry": 2}, "from 0 to 1"),
        ({"matrix": [[0, 1.2], [1, 0]]}, "rows 1"),
        ({"matrix": [[0, 1, 0], [1, 0, 0]]}, "shape"),
    ],
)
def test_bad_models_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        RickerModel(**{"rule": "DI1", "r": 2} | change)


def test_small_noise_has_the_linear_models_variance_and_morans_correlation():
    model = RickerModel(rule="DI1", r=0.5, patches=3, noise=0.01, noise_correlation=0.6)
    run = model.simulate(generations=40_000)
    assert run.kind == "noisy" and run.period is None
    assert np.log(run.sizes).var() == pytest.approx(0.01**2 / (1 - 0.5**2), rel=0.03)
    assert run.synchrony == pytest.approx(0.6, abs=0.02)
    assert run.lyapunov == pytest.approx(np.log(0.5), abs=0.01)


def test_noise_follows_the_seed_and_each_run_of_a_diagram_has_its_own():
    model = RickerModel(rule="DD1", r=1.2, intensity=0.2, noise=0.1)
    first, again, other = (model.bifurcation([0.2, 0.2], seed=seed).sizes for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all() and (first[0] != first[1]).all()
    with pytest.raises(InputError, match="Give its size"):
        RickerModel(rule="DI1", r=1, noise_correlation=0.5)
