"""Simulated traps, positions, batches and drift: each simulator against the likelihood, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from shapely import Point, box

import fem_diffusion as fd
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.parameter_values import lay_out, resolve_given
from fem_diffusion.likelihood.choice import cheapest
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.simulate.positions import PositionError

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")

MEADOW = box(40, 40, 100, 120)
HABITATS = {"meadow": MEADOW, "field": box(0, 0, 160, 160) - MEADOW}
SITES = {"A": box(60, 60, 80, 80), "B": box(90, 80, 120, 100), "C": box(20, 120, 40, 140)}
SEARCHES = pd.DataFrame([(day, site) for day in (1, 2, 3, 4) for site in SITES], columns=["time", "site"])
TRAPS = pd.DataFrame(
    [("A", 1, 2, 1), ("A", 2, 4, 0.5), ("B", 0.5, 2.5, 1), ("B", 3, 4, 2), ("C", 1, 4, 1)],
    columns=["site", "start", "end", "effort"],
)
REST = pd.DataFrame({"time": [1, 2, 3], "activity": [1, 0, 0.5]})
MOVING = {"D": {"meadow": 300, "field": 500}, "mu": 0.15, "k": {"field": 0.4}}
ANIMALS = 1500


def marked(**columns):
    return pd.DataFrame({"individual": range(ANIMALS), "time": 1, "site": np.resize(["A", "B"], ANIMALS)} | columns)


def scattered():
    """Positions in A, some by its edge, and releases outside the sites."""
    x, y = np.resize([(61, 70), (70, 70), (79, 79), (98, 90), (50, 100)], (ANIMALS, 2)).T
    return marked(x=x, y=y).drop(columns="site")


BATCHES = pd.DataFrame({"batch": ["red", "blue"], "time": [1, 2], "x": [85, 50], "y": [70, 110], "count": ANIMALS // 2})
NONE_CAUGHT = pd.DataFrame({"batch": ["red"], "time": [2], "site": ["A"], "count": [0]})
DESIGNS = {
    "traps": ({"captures": marked(), "traps": TRAPS}, {"rate": 1.5}),
    "traps and searches": ({"captures": marked(), "traps": TRAPS, "searches": SEARCHES}, {"rate": 1.5, "p": 0.4}),
    "positions": ({"captures": scattered(), "searches": SEARCHES, "position_error": 4}, {"p": 0.6}),
    "batches": ({"releases": BATCHES, "captures": NONE_CAUGHT, "traps": TRAPS}, {"rate": 3}),
    "drift": (
        {"captures": marked(), "searches": SEARCHES},
        {"p": 0.7, "drift_x": 15, "drift_y": {"meadow": -10, "field": 20}},
    ),
}


def field_study(name, **changes):
    fixed = {"habitats": HABITATS, "sites": SITES, "activity": REST, "landscape": {"reference": "meadow"}}
    return fd.Study(**fixed | {"mesh": {"tolerance": 30, "max_edge": 25}} | DESIGNS[name][0] | changes)


def score_deviates(study, given):
    """For each parameter, the slope of the log-likelihood at the `given` values over its standard deviation."""
    data = study._data
    layout, rates = lay_out(data, resolve_given(given, data.landscape))
    space = Space(data.landscape, study._evaluator.mesh)
    plan = Plan.of(data, layout, space.pieces)
    solver, count, found = cheapest(plan, space), plan.segments.count, {}
    own = evaluate(plan, solver, rates).logs
    for name in given:
        step = 1e-4 * (rates.k != 0 if name == "k" else 1)
        scores = evaluate(plan, solver, rates._replace(**{name: getattr(rates, name) + step})).logs - own
        found[name] = count @ scores / np.sqrt(count @ scores**2)
    return pd.Series(found)


@pytest.mark.parametrize("method", ["elements", "walk"])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_likelihood_of_a_simulation_is_level_at_the_truth_and_not_beside_it(name, method, tmp_path):
    truth, study = MOVING | DESIGNS[name][1], field_study(name)
    made = study.simulate(truth, seed=1, method=method, out=tmp_path, **({"cell": 2.5} if method == "walk" else {}))
    assert score_deviates(made, truth).abs().max() < 3.2
    wrong = {"drift_x": 5} if name == "drift" else {"D": 900}
    assert score_deviates(made, truth | wrong).abs().max() > 3.2

    loaded, again = fd.Study.load(tmp_path / "study.toml"), made.captures[made.captures.individual.duplicated()]
    columns = [column for column in ("time", "site", "x", "y", "released") if column in again]
    tables = (each.captures[columns].sort_values(columns, ignore_index=True) for each in (loaded, made))
    pd.testing.assert_frame_equal(*tables, check_dtype=False)
    assert again.released.all() if name != "batches" else not again.released.any()
    assert ("x" in again and again.x.notna().all()) == (name == "positions")


@pytest.mark.parametrize("method", ["elements", "walk"])
@pytest.mark.parametrize("name", ["traps and searches", "positions", "batches"])
def test_simulated_homing_is_that_of_the_likelihood(name, method):
    truth = MOVING | DESIGNS[name][1] | {"homing": 1.0}
    study = field_study(name, mesh={"tolerance": 30, "max_edge": 25, "refine": False})
    made = study.simulate(truth, seed=1, method=method, **({"cell": 2.5} if method == "walk" else {}))
    assert score_deviates(made, truth).abs().max() < 3.2
    assert score_deviates(made, truth | {"homing": 0.1})["homing"] > 3.2


@pytest.mark.parametrize("name", ["traps and searches", "positions", "batches", "drift"])
def test_the_check_passes_a_walk_at_its_own_values_and_rejects_others(name):
    truth = MOVING | DESIGNS[name][1]
    study, passed = field_study(name, mesh={"tolerance": 30, "max_edge": 25, "refine": False}), 0
    for seed in (1, 2, 3):  # one sound study in twenty is rejected
        made = study.simulate(truth, seed=seed, method="walk", cell=2.5, design={"animals": 500})
        found = made.goodness_of_fit(truth, simulations=99)
        passed += found.p_value > 0.05
    assert passed >= 2
    assert found.to_frame("distance").observed.sum() == made.captures.individual.duplicated().sum()
    assert made.goodness_of_fit(truth | {"D": 2500}, simulations=99).p_value <= 0.05


@pytest.mark.parametrize("method", ["elements", "walk"])
def test_positions_on_open_ground_spread_by_diffusion_and_both_errors_and_follow_the_drift(method):
    ground = {"field": box(-150, -150, 150, 150)}
    study = fd.Study(
        habitats=ground,
        sites=ground,
        captures=pd.DataFrame({"individual": range(3000), "time": 1, "x": 0.0, "y": 0.0}),
        searches=pd.DataFrame({"time": [1, 2], "site": "field"}),
        position_error=8,
        landscape={"crs": "local"},
        mesh={"max_edge": 30, "refine": False},
    )
    found = study.simulate(D=200, mu=0, p=1, drift_x=20, seed=1, method=method).captures.query("time == 2")
    assert len(found) == 3000
    assert [found.x.mean(), found.y.mean()] == pytest.approx([20, 0], abs=1.3)
    assert (found.x.var() + found.y.var()) / 2 == pytest.approx(2 * 200 + 2 * 8**2, rel=0.06)


def test_a_position_is_released_as_a_cut_gaussian_and_an_even_density_is_recorded_evenly():
    error = PositionError(field_study("traps")._data.landscape, 2.0)
    rng, in_b = np.random.default_rng(0), np.ones(20_000, int)
    x = error.released(np.tile([99.999, 90.0], (20_000, 1)), in_b, rng)[:, 0]  # the meadow ends at x = 100
    assert x.max() < 100 and 100 - x.mean() == pytest.approx(2 * np.sqrt(2 / np.pi), rel=0.02)
    x = error.recorded(rng.uniform((90, 80), (100, 100), (20_000, 2)), in_b, rng)[:, 0]
    assert np.histogram(x, 10, (90, 100))[0] == pytest.approx(2000, rel=0.08)


def test_a_walk_allows_for_the_area_that_its_cells_miss_of_a_small_trap():
    """Animals that are mixed through a small closed field are caught at the rate times the trap's share of it."""
    trap, field = Point(20.4, 20.3).buffer(1.3), box(0, 0, 40, 40)
    study = fd.Study(
        habitats={"field": field},
        sites={"trap": trap, "start": box(0, 0, 12, 40)},
        releases=pd.DataFrame({"batch": ["a"], "time": 0, "site": "start", "count": 3000}),
        captures=NONE_CAUGHT.assign(batch="a", site="trap"),
        traps=pd.DataFrame({"site": ["trap"], "start": 1, "end": 2}),
    )
    caught = len(study.simulate(D=1500, mu=0, rate=60, method="walk", cell=2).captures) - 3000
    assert caught == pytest.approx(-3000 * np.expm1(-60 * trap.area / field.area), rel=0.15)


@pytest.mark.parametrize("method", ["elements", "walk"])
def test_k_may_change_by_the_day(method):
    """A well-mixed animal is in the meadow by its share of k times area, whatever k was before."""
    halves = {"meadow": box(0, 0, 20, 20), "field": box(20, 0, 40, 20)}
    first = pd.DataFrame({"individual": range(400), "time": 1, "site": "meadow"})
    seen = [first[:300].assign(time=2), first[:100].assign(time=3)]
    study = fd.Study(
        habitats=halves,
        sites={"meadow": halves["meadow"]},
        captures=pd.concat([first, *seen]),
        searches="all",
        activity=pd.DataFrame({"time": [1, 2], "activity": 1, "mown": ["no", "yes"]}),
        models={"m": {"D": 3000, "mu": 0, "p": 1, "k": "~ habitat * mown"}},
    )
    options = {"cell": 5} if method == "walk" else {}
    found = study.simulate(study.fit(), design={"animals": 2000}, method=method, **options).captures
    assert found.time.value_counts()[[2, 3]].tolist() == pytest.approx([1500, 500], abs=65)


@pytest.mark.parametrize("name", ["traps", "positions", "batches"])
def test_the_design_predicts_the_recaptures_and_errors_of_a_simulated_study(name, tmp_path):
    truth = MOVING | {"D": 400} | DESIGNS[name][1] | ({"p": 0.35} if name == "positions" else {})
    sharp = {"position_error": 0.1, "activity": None} if name == "positions" else {}
    study = field_study(
        name, models={"m": {"k": {"field": 0.4}, "mu": 0.15}}, mesh={"max_edge": 30, "refine": False}, **sharp
    )
    added = {"x": 110, "y": 55, "time": 1, "animals": 300}
    changes = {"animals": 1200, "sites": ["A", "B"], "days": [1, 2, 3.5, 4], "effort": 1.5, "releases": [added]}
    predicted = study.design(truth, candidates={"x": changes}).designs[1]
    study.simulate(truth, design=changes, seed=3, out=tmp_path)
    made = fd.Study.load(tmp_path / "study.toml")
    again = made.captures[made.captures.individual.duplicated()]
    assert set(again.site) == {"A", "B"} and set(again.time) == {2, 3.5, 4}
    assert len(again) == pytest.approx(predicted["recaptures"], abs=4 * len(again) ** 0.5)
    errors = {row["parameter"]: row["se"] for row in predicted["estimates"]}
    for row in made.fit().coefficients:
        assert row["se"] == pytest.approx(errors[row["parameter"]], rel=0.2)


def test_a_way_of_catching_without_its_value_is_refused():
    with pytest.raises(fd.InputError, match="has traps, but there is no value for rate"):
        field_study("traps").simulate(MOVING | {"p": 0.5})
    with pytest.raises(fd.InputError, match="too coarse for this drift"):
        field_study("drift").simulate(MOVING | {"p": 0.5, "drift_x": 200}, method="walk", cell=5)
