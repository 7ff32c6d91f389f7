"""The fast solvers against the literal one, each other, closed forms and finite differences, on a fixed mesh."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cjs import closed_study, exact_loglik, histories
from studies import BY_HABITAT, SITES, small_records, small_study

import fem_diffusion as fd
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.likelihood.choice import cheapest, solver_at
from fem_diffusion.likelihood.columns import solver as columns
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.reference import Follower
from fem_diffusion.likelihood.sites import responses, sweeper, sweeps
from fem_diffusion.likelihood.solver import Resolution
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.places import Places
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design

FIXED_MESH = {"refine": False, "tolerance": 100.0}
COLUMNS = Resolution(None, 1)
MODELS = {
    "plain": Model(k="~ cover"),
    "habitats": Model(D="~ habitat", mu="~ habitat", k="~ habitat", p="~ site"),
    "covariates": Model(D="~ sex + warmth", mu="~ cover + time", k="~ cover * sex", p="~ sex + wind + warmth"),
    "steady": Model(D="~ habitat + sex + warmth", mu="~ sex + time", k="~ cover * sex", p="~ sex + wind"),
    "mown": Model(k="~ cover + cover:warmth"),
    "traps": Model(D="~ sex", mu="~ cover", k="~ cover", rate="~ bait + warmth"),
    "wind": Model(k="~ cover", drift_x="~ warmth", drift_y="~ cover"),
    "gale": Model(D=2000.0, k="~ cover", drift_x=120.0, drift_y="~ 1"),
    "homing": Model(k="~ cover", homing="~ sex + warmth"),
    "all": Model(mu="~ cover", k="~ cover", drift_x="~ 1", homing="~ 1"),
}


def awkward_study(
    seed,
    boundary="reflecting",
    *,
    traps=False,
    positions=False,
    resting=True,
    wander=False,
    animals=24,
    triangles=200_000,
):
    """Uneven intervals, days of no activity, varying effort, and animals that were not released again."""
    rng, (captures, searches) = np.random.default_rng(seed), small_records(animals, 7, seed)
    times = dict(enumerate(np.cumsum(rng.choice([0.25, 1.0, 1.0, 2.5], 8))))
    captures["time"], searches["time"] = captures["time"].map(times), searches["time"].map(times)
    again = captures["individual"].duplicated() & ~captures["individual"].duplicated(keep="last")
    captures["released"] = ~(again & (rng.random(len(captures)) < 0.4))
    searches = searches.assign(effort=rng.choice([0.5, 1, 3], len(searches)), wind=rng.random(len(searches)))
    shares = rng.choice([0, 0.4, 1], 20) if resting else np.full(20, 0.6)
    shares = np.maximum(shares, 0.2 * wander)
    activity = pd.DataFrame({"time": np.arange(20), "activity": shares, "warmth": rng.random(20)})
    # A move across time without activity would be impossible, so keep each animal to one site.
    captures = (
        captures[captures["site"] == captures.groupby("individual")["site"].transform("first")]
        if not wander
        else captures
    )
    data = {}
    if traps:  # A has only a trap, and B a trap besides its searches; each opens part of the way through an interval
        opened = searches[searches["site"] != "C"].rename(columns={"time": "end", "wind": "bait"})
        gap = opened["end"] - opened.groupby("site")["end"].shift(fill_value=0)
        data["traps"] = opened.assign(start=opened["end"] - gap * rng.choice([0.5, 1], len(opened)))
        searches = searches[searches["site"] != "A"]
    if positions:  # near the edge of a site, and near each other
        corner = np.array([SITES[site].bounds[:2] for site in captures["site"]])
        captures = captures.assign(**dict(zip("xy", (corner + rng.uniform(2, 16, corner.shape)).T, strict=True)))
        data["position_error"] = 6
    landscape = {"boundary": boundary, "covariates": {"cover": {"meadow": "patch", "field": "out", "wood": "out"}}}
    tables = {"captures": captures, "searches": searches, "activity": activity, "data": data}
    return small_study(**tables, landscape=landscape, mesh=FIXED_MESH | {"max_triangles": triangles})


def likelihood_of(study, model, seed, resolution=COLUMNS):
    design, space = Design(study._data, model, "test"), study._evaluator.space
    plan = Plan.of(study._data, design.layout, space.pieces)
    theta = design.constant(D=8.0, mu=-2.0, k=-1.5, rate=-0.5) + np.random.default_rng(seed).normal(0, 0.3, design.size)
    return Likelihood(design, plan, solver_at(space, resolution)), theta, plan.segments.count


CASES = [
    ("plain", {"boundary": "absorbing"}),
    ("habitats", {}),
    ("covariates", {}),
    ("mown", {}),
    ("traps", {"traps": True}),
    ("plain", {"positions": True}),
    ("wind", {"traps": True, "positions": True}),
    ("gale", {"boundary": "absorbing"}),
    ("homing", {"wander": True, "animals": 12}),
    ("all", {"traps": True, "positions": True, "boundary": "absorbing", "animals": 4, "triangles": 400}),
]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_columns_equal_the_sum_over_individuals(seed, case):
    study = awkward_study(seed, **case[1])
    likelihood, theta, count = likelihood_of(study, MODELS[case[0]], seed)
    records, design, space = study._data.records, likelihood.design, likelihood.solver.space
    places, place = Places.of(study._data, space.pieces)
    followers = [
        Follower(records, design.timeline, places, space, design.rates(theta).of_groups([group]))
        for group in range(len(design.groups))
    ]
    animals, total = records.captures.assign(place=place).groupby("individual", sort=False), 0.0
    for group, (_, own) in zip(design.layout.group, animals, strict=True):
        seen = dict(zip(own["time"], own["place"], strict=True))
        end = np.inf if own["released"].all() else max(seen)
        total += followers[group].follow(seen[min(seen)], min(seen), seen, end).loglik
    assert likelihood(theta, count).loglik == pytest.approx(
        total, abs=1e-4 if case[0] in ("wind", "gale", "all") else 1e-6
    )


STEADY = [("plain", {"boundary": "absorbing"}), ("steady", {}), ("habitats", {"resting": False})]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(STEADY)))
def test_the_solver_between_sites_tends_to_the_columns(seed, case):
    study = awkward_study(seed, **case[1]).with_mesh(max_edge=45)
    exact, theta, count = likelihood_of(study, MODELS[case[0]], seed)
    assert cheapest(exact.plan, exact.solver.space).resolution.modes == 1
    between = (likelihood_of(study, MODELS[case[0]], seed, Resolution(modes, 4))[0] for modes in (1, 21))
    rough, fine = (np.abs(one(theta, count).logs - exact(theta, count).logs).max() for one in between)
    assert fine < min(3e-4, rough / 10)


@pytest.mark.parametrize(("model", "options"), [CASES[i] for i in (1, 3, 4, 5, 7)])
def test_columns_serve_what_the_solver_between_sites_cannot(model, options):
    likelihood = likelihood_of(awkward_study(0, **options), MODELS[model], 0)[0]
    assert cheapest(likelihood.plan, likelihood.solver.space).resolution.modes is None


def test_the_public_updater_gives_the_public_loglik():
    study = small_study(animals=6, days=5, seed=3, mesh={"tolerance": 0.02})
    total = sum(study.follow(name, BY_HABITAT).loglik for name in study.captures["individual"].unique())
    assert study.loglik(BY_HABITAT) == pytest.approx(total, abs=1e-3)


@pytest.mark.parametrize(
    ("case", "resolution"), [(case, COLUMNS) for case in CASES] + [(case, Resolution(4, 1)) for case in STEADY]
)
def test_the_gradient_equals_finite_differences(case, resolution):
    likelihood, theta, count = likelihood_of(awkward_study(4, **case[1]), MODELS[case[0]], 4, resolution)
    steps = 1e-4 * np.eye(len(theta))
    differences = [(likelihood(theta + h, count).loglik - likelihood(theta - h, count).loglik) / 2e-4 for h in steps]
    assert likelihood(theta, count, gradient=True).gradient == pytest.approx(differences, rel=1e-4, abs=1e-4)


def test_a_solver_can_be_made_smooth_where_its_poles_change():
    likelihood, theta, count = likelihood_of(small_study(mesh=FIXED_MESH), MODELS["plain"], 0, Resolution(1, 0))
    plan, step = likelihood.plan, 1e-7 * np.eye(len(theta))[0]
    theta[0] = 13.37 * np.log(2)  # a day's lag is at the start of a window
    smooth = likelihood.solver.smooth_at(plan, Movement.of(likelihood.design.rates(theta), plan.timeline.spans))

    def kink(one):
        return abs(sum(weight * one(theta + i * step, count).loglik for i, weight in ((-1, 1), (1, -2), (3, 1))))

    assert kink(replace(likelihood, solver=smooth)) < 1e-9 < 1e-6 < kink(likelihood)


@pytest.mark.parametrize("resting", [False, True])
def test_the_outcomes_of_one_release_sum_to_one(resting):
    searches = pd.DataFrame(
        [(day, site, 1 + day % 2) for day in (0, 1, 2, 5) for site in SITES], columns=["time", "site", "effort"]
    )
    rows = [("lost", 0, "C")]
    for day, site in searches[searches["time"] > 0][["time", "site"]].itertuples(index=False):
        rows += [(f"{site}{day}", 0, "C"), (f"{site}{day}", day, site)]
    captures = pd.DataFrame(rows, columns=["individual", "time", "site"])
    activity = pd.DataFrame({"time": [1, 3], "activity": [0 if resting else 0.5, 0]})
    study = small_study(captures=captures, searches=searches, activity=activity, models={"A": {}}, mesh=FIXED_MESH)
    outcomes = [row["probability"] for row in study.evaluate(BY_HABITAT)["segments"] if row["release_time"] == 0]
    assert len(outcomes) == 10
    assert sum(outcomes) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(("mu", "p"), [(0.3, 0.5), (1e-9, 0.01), (3.0, 0.99)])
def test_one_closed_site_gives_the_cormack_jolly_seber_likelihood(mu, p):
    caught = histories()
    exact = exact_loglik(caught, np.log(mu), np.log(p / (1 - p)))
    assert closed_study(caught).loglik(D=1000, mu=mu, p=p) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(("model", "resolution"), [("habitats", COLUMNS), ("sexes", Resolution(4, 1))])
def test_results_do_not_depend_on_threads_or_on_memory(monkeypatch, model, resolution):
    monkeypatch.setattr(sweeps, "SWEEP_COST", 1e4)
    monkeypatch.setattr(sweeper, "SHARE_COST", 1e4)
    study, model = awkward_study(1, resting=model == "habitats"), MODELS.get(model, Model(D="~ sex", k="~ cover"))
    likelihood, theta, count = likelihood_of(study, model, 0, resolution)
    found = []
    try:
        for threads, memory in ((1, 10**9), (3, 10**9), (2, 1)):
            fd.set_threads(threads)
            for module, name in ((columns, "TAPE_BYTES"), (columns, "FACTOR_BYTES"), (responses, "FACTOR_BYTES")):
                monkeypatch.setattr(module, name, memory)
            point = likelihood(theta, count, gradient=True)
            found.append((point.loglik, *point.gradient))
    finally:
        fd.set_threads(None)
    assert found[0] == found[1] == found[2]
