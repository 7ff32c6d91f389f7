"""The solver between sites against the one on columns, and its gradient against differences, on random designs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import exprel
from shapely import box, union_all
from studies import SITES, small_records, small_study

import fem_diffusion as fd
from fem_diffusion.fem.fronts import Fronts
from fem_diffusion.fem.window import pole_count, pole_functions, window
from fem_diffusion.inference.objective.error_control import weighed
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.likelihood.accuracy import check
from fem_diffusion.likelihood.choice import cheapest, solver_at
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.sites import clusters, solver, sweeper, sweeps
from fem_diffusion.likelihood.sites.solver import BetweenSites
from fem_diffusion.likelihood.solver import Resolution
from fem_diffusion.model.movement import Movement
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design

COLUMNS = Resolution(None, 1)


def random_study(seed, *, traps, searches, rests=True, boundary="reflecting"):
    """Uneven intervals, varying effort, traps that open between checks, and perhaps days without activity."""
    rng = np.random.default_rng(seed)
    captures, visits = small_records(24, 6, seed)
    times = dict(enumerate(np.cumsum(rng.choice([0.25, 1.0, 1.0, 2.5], 7))))
    captures = captures.assign(time=captures["time"].map(times), size=captures["individual"].str[1:].astype(int) / 24)
    visits = visits.assign(time=visits["time"].map(times), effort=rng.choice([0.5, 1, 3], len(visits)))
    activity = pd.DataFrame({"time": np.arange(20), "activity": 0.6, "warmth": rng.random(20)})
    if rests:
        activity["activity"] = rng.choice([0, 0.4, 1], 20)

    data = {}
    if traps:  # with searches too, A has only a trap, B has both, and C has only searches
        opened = visits[(visits["site"] != "C") | (not searches)].rename(columns={"time": "end"})
        gap = opened["end"] - opened.groupby("site")["end"].shift(fill_value=0)
        data["traps"] = opened.assign(start=opened["end"] - gap * rng.choice([0.5, 1], len(opened)))
        visits = visits[visits["site"] != "A"]
    covariates = {"cover": {"meadow": "patch", "field": "out", "wood": "out"}}
    return small_study(
        captures=captures,
        searches=visits if searches else None,
        activity=activity,
        data=data,
        landscape={"boundary": boundary, "covariates": covariates},
        models={"plain": {}},
        mesh={"refine": False, "tolerance": 100.0, "max_edge": 60},
    )


@pytest.fixture(scope="module")
def mixed_study():
    return random_study(5, traps=True, searches=True)


class Case:
    """A model on a study's first mesh, at random values."""

    def __init__(self, study, model, seed=0, **values):
        self.design = Design(study._data, model, "test")
        self.space = study._evaluator.space
        self.plan = Plan.of(study._data, self.design.layout, self.space.pieces)
        usual = self.design.constant(**({"D": 8.0, "mu": -2.0, "k": -1.5, "rate": -0.5, "homing": -0.5} | values))
        self.theta = usual + np.random.default_rng(seed).normal(0, 0.3, self.design.size)
        self.rates = self.design.rates(self.theta)

    def evaluate(self, resolution, **options):
        return evaluate(self.plan, solver_at(self.space, resolution), self.rates, **options)

    def possible(self, evaluated):
        """The segments but those that move while there is no activity."""
        return evaluated.probability > 1e-9

    def assert_gradient(self, solver):
        """Along random changes of the coefficients."""
        solver = solver.smooth_at(self.plan, Movement.of(self.rates, self.plan.timeline.spans))
        weights = self.plan.segments.count * self.possible(evaluate(self.plan, solver, self.rates))
        gradient = evaluate(self.plan, solver, self.rates, weights=weights, gradient=True).gradient
        for step in np.random.default_rng(1).normal(0, 1e-4, (3, self.design.size)):
            low, high = (self.design.rates(self.theta + sign * step) for sign in (-1, 1))
            low_value, high_value = (evaluate(self.plan, solver, one, weights=weights).loglik for one in (low, high))
            changes = (np.subtract(b, a, out=np.zeros(a.shape), where=a != b) for a, b in zip(low, high, strict=True))
            expected = sum(np.sum(part * change) for part, change in zip(gradient, changes, strict=True))
            assert high_value - low_value == pytest.approx(expected, rel=1e-5, abs=1e-8)


DAILY = {"D": "~ habitat + sex + warmth", "mu": "~ sex + time", "k": "~ cover * sex"}
BY_HABITAT = {"D": "~ habitat", "mu": "~ habitat", "k": "~ habitat"}
DESIGNS = [
    (DAILY, {"traps": False, "searches": True}),
    (DAILY | {"rate": "~ sex + warmth"}, {"traps": True, "searches": False}),
    (DAILY | {"rate": "~ site"}, {"traps": True, "searches": True, "boundary": "absorbing"}),
    (BY_HABITAT, {"traps": True, "searches": True, "rests": False}),
    (DAILY | {"homing": "~ sex + warmth"}, {"traps": False, "searches": True}),
    ({"k": "~ cover", "homing": "~ 1"}, {"traps": True, "searches": False, "rests": False}),
    (DAILY | {"homing": "~ warmth"}, {"traps": True, "searches": True}),
]


@pytest.mark.parametrize(("seed", "design"), list(enumerate(DESIGNS)))
def test_it_tends_to_the_columns_and_its_gradient_equals_differences(seed, design):
    formulas, field_work = design
    case = Case(random_study(seed, **field_work), Model(**formulas), seed)
    assert cheapest(case.plan, case.space).resolution.modes == 1
    exact = case.evaluate(COLUMNS)
    possible = case.possible(exact)
    rough, fine = (case.evaluate(Resolution(modes, 3)) for modes in (1, 15))
    assert np.abs(fine.logs - exact.logs)[possible].max() < min(1e-3, np.abs(rough.logs - exact.logs).max() / 5)
    assert np.abs(fine.probability[~possible]).max(initial=0) < 2e-9
    case.assert_gradient(solver_at(case.space, Resolution(4, 1)))


@pytest.mark.parametrize("traps", [False, True])
def test_animals_that_fly_home_very_often(traps):
    case = Case(random_study(2, traps=traps, searches=True, rests=False), Model(homing="~ 1"), D=11.0, homing=4.0)
    exact = case.evaluate(COLUMNS)
    assert np.abs(case.evaluate(Resolution(15, 3)).logs - exact.logs)[case.possible(exact)].max() < 2e-3


@pytest.mark.parametrize(
    "values",
    [
        {"D": -8.0},
        {"D": 22.0},
        {"k": -14.0},
        {"k": 10.0},
        {"mu": 5.0},
        {"mu": -40.0},
        {"homing": 9.0},
        {"homing": -60.0},
        {"rate": 25.0, "p": 40.0},
        {"rate": -200.0, "p": -200.0},
    ],
)
def test_wild_trial_values_give_probabilities_and_a_finite_gradient(mixed_study, values):
    found = Case(mixed_study, Model(k="~ cover", homing="~ 1"), **values).evaluate(Resolution(1, 0), gradient=True)
    assert -0.01 < found.probability.min() <= found.probability.max() < 1.01
    assert all(np.isfinite(part).all() for part in found.gradient)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_d_that_is_not_a_number_gives_no_probabilities(mixed_study):
    case = Case(mixed_study, Model(D="~ sex"))
    case.rates.D[0] = np.nan
    probability = case.evaluate(Resolution(1, 0)).probability
    assert np.array_equal(np.isnan(probability), case.plan.segments.group == 0)


@pytest.mark.parametrize("recaptured", [False, True])
def test_some_segments_alone_have_the_same_probabilities(mixed_study, recaptured):
    case = Case(mixed_study, Model(D="~ sex", homing="~ 1"))
    segments = case.plan.segments
    own = np.flatnonzero((segments.place >= 0) == recaptured).repeat(2)
    alone = Plan(segments.chosen(own, segments.group[own]), case.plan.layout)
    found = evaluate(alone, solver_at(case.space, Resolution(1, 3)), case.rates, gradient=True).probability
    assert found == pytest.approx(case.evaluate(Resolution(1, 3)).probability[own], abs=1e-8)


@pytest.mark.parametrize("options", [{"boundary": "absorbing"}, {"rests": False}])
def test_homing_is_left_to_the_columns_where_movement_loses_mass(options):
    mu = "~ cover" if "rests" in options else "~ 1"
    case = Case(random_study(0, traps=False, searches=True, **options), Model(mu=mu, homing="~ 1"))
    assert case.plan.layout.operator is not None
    assert not BetweenSites.covers(case.plan)


@pytest.fixture
def eliminations(monkeypatch):
    """A list that grows with the sparse work."""
    calls = []
    response = Fronts.response
    monkeypatch.setattr(Fronts, "response", lambda *arguments: calls.append(1) or response(*arguments))
    return calls


def test_groups_whose_d_differs_by_a_factor_of_1e11_share_a_few_responses(eliminations):
    study = random_study(3, traps=True, searches=True)
    case = Case(study, Model(D="~ size", k={"field": 0.2, "wood": 0.2}))
    size = case.design.groups["size"].to_numpy(float)[:, None, None]
    solver = solver_at(case.space, Resolution(1, 3))
    rates = case.rates._replace(D=0 * case.rates.D + 26 * size - 10)
    together = evaluate(case.plan, solver, rates).probability
    for group in range(0, case.plan.groups, 4):
        own = np.flatnonzero(case.plan.segments.group == group)
        alone = Plan(case.plan.segments.chosen(own, case.plan.segments.group[own]), case.plan.layout)
        expected = evaluate(alone, solver_at(case.space, Resolution(1, 4)), rates).probability
        assert together[own] == pytest.approx(expected, abs=2e-5)

    eliminations.clear()
    evaluate(case.plan, solver, rates._replace(D=rates.D + 0.3 * size, mu=rates.mu + 1, p=rates.p - 1), gradient=True)
    assert not eliminations


def test_a_gradient_after_the_value_repeats_no_sparse_work(eliminations):
    case = Case(random_study(0, traps=False, searches=True), Model(D="~ sex", k="~ cover * sex"))
    solver = solver_at(case.space, Resolution(1, 0))
    expected = evaluate(case.plan, solver, case.rates, gradient=True).gradient
    evaluate(case.plan, solver, case.design.rates(case.theta + 0.1))
    evaluate(case.plan, solver, case.rates)
    eliminations.clear()
    found = evaluate(case.plan, solver, case.rates, gradient=True).gradient
    assert not eliminations
    assert all(np.array_equal(a, b) for a, b in zip(found, expected, strict=True))


@pytest.mark.parametrize(
    ("formulas", "fixed"),
    [({"k": "~ cover * size"}, True), ({"k": "~ habitat + cover:size", "D": "~ cover + size"}, False)],
)
def test_groups_that_differ_in_k_share_interpolated_responses(mixed_study, eliminations, formulas, fixed):
    case = Case(mixed_study, Model(**formulas), k=-3.0)
    layout = case.plan.layout
    assert layout.operator_axis is not None
    assert layout.fixed_axis == fixed
    solver = solver_at(case.space, Resolution(1, 2))
    one_by_one = evaluate(Plan(case.plan.segments, replace(layout, operator_axis=None)), solver, case.rates)
    errors = [
        np.abs(case.evaluate(Resolution(1, level)).logs - one_by_one.logs)[case.possible(one_by_one)].max()
        for level in (0, 2)
    ]
    assert errors[1] < min(1e-3, errors[0] / 3)
    case.assert_gradient(solver)

    evaluate(case.plan, solver, case.rates)
    eliminations.clear()
    evaluate(case.plan, solver, case.design.rates(case.theta + 1e-3), gradient=True)
    assert bool(eliminations) != fixed


def test_noise_in_a_slow_component_neither_adds_poles_nor_is_blown_up():
    case = Case(random_study(1, traps=False, searches=True, rests=False), Model(D="~ (1 | individual)"), D=7.0)
    likelihood = Likelihood.of(case.design, case.space)
    theta = case.design.start(D=7.0, mu=-2.0, p=0.0)
    theta[case.design.fixed :] = np.log(2.5)
    plan = weighed(likelihood, theta)
    solution = check(plan, case.design.rates(theta), likelihood.solver, 0.1)
    few = plan.segments.count < 0.1
    assert np.abs(solution.differences["mesh"].errors[few]).max() > 5
    assert solution.correction[few].max() < 1
    assert solution.solver.resolution.time <= 2


def test_operators_that_differ_in_two_ways_have_no_axis():
    case = Case(random_study(5, traps=False, searches=True), Model(k="~ habitat * size"))
    assert case.plan.layout.operator_axis is None


@pytest.mark.parametrize("formulas", [{"k": "~ cover", "homing": "~ 1"}, {"D": "~ size", "k": "~ cover * size"}])
def test_results_do_not_depend_on_the_threads(monkeypatch, formulas):
    monkeypatch.setattr(sweeps, "SWEEP_COST", 1e3)
    monkeypatch.setattr(sweeper, "SHARE_COST", 1e3)
    case = Case(random_study(6, traps=True, searches=True), Model(**formulas))
    found = []
    try:
        for threads in (1, 3):
            fd.set_threads(threads)
            evaluated = case.evaluate(Resolution(4, 1), gradient=True)
            found.append(np.concatenate([evaluated.logs, *(part.ravel() for part in evaluated.gradient)]))
    finally:
        fd.set_threads(None)
    assert np.array_equal(*found)


def test_the_outcomes_of_a_release_among_traps_sum_to_one():
    rows = [("lost", 0, "C")]
    for site in SITES:
        for day in (1, 3):
            rows += [(f"{site}{day}", 0, "C"), (f"{site}{day}", day, site)]
    traps = pd.DataFrame(
        [(site, *days) for site in SITES for days in ((0, 1), (2, 3))], columns=["site", "start", "end"]
    )
    captures = pd.DataFrame(rows, columns=["individual", "time", "site"])
    mesh = {"refine": False, "tolerance": 100.0}
    study = small_study(captures=captures, searches=None, data={"traps": traps}, models={"plain": {}}, mesh=mesh)
    case = Case(study, Model(k="~ cover", homing="~ 1"))
    first = case.plan.segments.release_instant == 0
    assert first.sum() == 7
    assert case.evaluate(Resolution(1, 0)).probability[first].sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("octaves", [1, 3, 6, 9, 12, 16, 22])
@pytest.mark.parametrize("digits", [3, 6, 9])
@pytest.mark.parametrize("at_rest", [False, True])
def test_one_sum_of_exponentials_serves_a_whole_window_of_lags(octaves, digits, at_rest):
    shifts, nodes, rotation, interpolation = window(octaves, pole_count(octaves, digits), at_rest=at_rest)
    x = np.append(0, np.geomspace(1e-9, 1e7, 600))
    lags = np.geomspace(1, 2**octaves, 100)
    weights = pole_functions(shifts, x) @ rotation @ interpolation
    for function in (np.exp, exprel):  # traps and homing need the mean over the lag too
        found = weights @ function(-np.outer(nodes, lags))
        assert np.abs(found - function(-np.outer(x, lags))).max() < 20 * 10.0**-digits


def two_grids(gap, *, crossing=False):
    """Two rows of three sites, with traps in some and searches in others."""
    sites = {f"{row}{i}": box(60 * i, y, 60 * i + 30, y + 30) for row, y in (("s", 0), ("n", gap)) for i in range(3)}
    moves = [(f"{row}{i}", f"{row}{j}") for row in "sn" for i in range(3) for j in range(3)] + [("s0", "n0")] * crossing
    rows = [(animal, day, site) for animal, move in enumerate(moves) for day, site in zip((0, 2), move, strict=True)]
    return fd.Study(
        habitats={"patch": (patch := union_all(list(sites.values()))), "out": box(-60, -60, 210, gap + 90) - patch},
        sites=sites,
        captures=pd.DataFrame(rows, columns=["individual", "time", "site"]),
        searches=pd.DataFrame(
            [(t, site) for site in sites if site[1] != "1" for t in (1, 2, 3)], columns=["time", "site"]
        ),
        traps=pd.DataFrame(
            [(site, t, t + 1) for site in ("s1", "n1") for t in range(3)], columns=["site", "start", "end"]
        ),
        mesh={"refine": False, "tolerance": 100.0},
    )


@pytest.mark.parametrize("homing", [{}, {"homing": "~ 1"}])
def test_far_grids_swept_apart_give_what_they_give_together(monkeypatch, homing):
    case = Case(two_grids(1200), Model(k="~ habitat", **homing))
    together = case.evaluate(Resolution(4, 1), gradient=True)
    monkeypatch.setattr(clusters, "FEWEST_SITES", 2)
    monkeypatch.setattr(solver, "FEWEST_SITES", 2)
    apart = case.evaluate(Resolution(4, 1), gradient=True)
    movement = Movement.of(case.rates, case.plan.timeline.spans)
    assert case.plan.prepared(clusters.Clusters).at(movement, 1) == [(0, 1, 2), (3, 4, 5)]
    assert apart.logs == pytest.approx(together.logs, abs=1e-5)
    by_theta = [case.design.pull(one.gradient) for one in (apart, together)]
    assert by_theta[0] == pytest.approx(by_theta[1], abs=1e-3)


@pytest.mark.parametrize(("gap", "crossing"), [(300, False), (1200, True)])
def test_grids_stay_together_if_an_animal_could_cross_or_did(monkeypatch, gap, crossing):
    monkeypatch.setattr(clusters, "FEWEST_SITES", 2)
    case = Case(two_grids(gap, crossing=crossing), Model())
    assert len(clusters.Clusters(case.plan).at(Movement.of(case.rates, case.plan.timeline.spans), 0)) == 1
