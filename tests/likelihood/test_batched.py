"""The batched likelihood against the literal one, closed forms and finite differences, on a fixed mesh."""

import numpy as np
import pandas as pd
import pytest
from cjs import closed_study, exact_loglik, histories
from studies import BY_HABITAT, SITES, small_records, small_study

import fem_diffusion as fd
from fem_diffusion.fem.stepper import PRECISE
from fem_diffusion.inference.objective import Likelihood
from fem_diffusion.likelihood import full
from fem_diffusion.likelihood.full import FullSolver
from fem_diffusion.likelihood.individual import Follower
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.reduced import ReducedSolver
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design

FIXED_MESH = {"refine": False, "tolerance": 100.0}
MODELS = {
    "plain": Model(k="~ cover"),
    "habitats": Model(D="~ habitat", mu="~ habitat", k="~ habitat", p="~ site"),
    "covariates": Model(D="~ sex + warmth", mu="~ cover + time", k="~ cover * sex", p="~ sex + wind + warmth"),
}


def awkward_study(seed, boundary="reflecting"):
    """Uneven intervals, days of no activity, varying effort, and animals that were not released again."""
    rng, (captures, searches) = np.random.default_rng(seed), small_records(24, 7, seed)
    times = dict(enumerate(np.cumsum(rng.choice([0.25, 1.0, 1.0, 2.5], 8))))
    captures["time"], searches["time"] = captures["time"].map(times), searches["time"].map(times)
    again = captures["individual"].duplicated() & ~captures["individual"].duplicated(keep="last")
    captures["released"] = ~(again & (rng.random(len(captures)) < 0.4))
    searches = searches.assign(effort=rng.choice([0.5, 1, 3], len(searches)), wind=rng.random(len(searches)))
    activity = pd.DataFrame({"time": np.arange(20), "activity": rng.choice([0, 0.4, 1], 20), "warmth": rng.random(20)})
    # A move across time without activity would be impossible, so keep each animal to one site.
    captures = captures[captures["site"] == captures.groupby("individual")["site"].transform("first")]
    landscape = {"boundary": boundary, "covariates": {"cover": {"meadow": "patch", "field": "out", "wood": "out"}}}
    return small_study(captures=captures, searches=searches, activity=activity, landscape=landscape, mesh=FIXED_MESH)


def likelihood_of(study, model, seed):
    design, space = Design(study._data, model, "test"), study._evaluator.solver.space
    plan = Plan(study._data, design.layout, space.pieces)
    theta = design.constant(D=8.0, mu=-2.0, k=-1.5, p=0.0) + np.random.default_rng(seed).normal(0, 0.3, design.size)
    return Likelihood(design, plan, FullSolver(space, PRECISE)), theta, plan.segments.count


@pytest.mark.parametrize(
    ("seed", "model", "boundary"),
    [(0, "plain", "absorbing"), (1, "habitats", "reflecting"), (2, "covariates", "reflecting")],
)
def test_batched_equals_the_sum_over_individuals(seed, model, boundary):
    study = awkward_study(seed, boundary)
    likelihood, theta, count = likelihood_of(study, MODELS[model], seed)
    data, design, total = study._data, likelihood.design, 0.0
    followers = [
        Follower(data, design.timeline, likelihood.solver.space, design.rates(theta), g)
        for g in range(len(design.groups))
    ]
    for group, (_, own) in zip(
        design.layout.group, data.records.captures.groupby("individual", sort=False), strict=True
    ):
        seen = {time: list(SITES).index(site) for time, site in zip(own["time"], own["site"], strict=True)}
        end = np.inf if own["released"].all() else max(seen)
        total += followers[group].follow(seen[min(seen)], min(seen), seen, end).loglik
    assert likelihood(theta, count).loglik == pytest.approx(total, abs=1e-6)


def test_the_public_updater_gives_the_public_loglik():
    study = small_study(animals=6, days=5, seed=3, mesh={"tolerance": 0.02})
    total = sum(study.follow(name, BY_HABITAT).loglik for name in study.captures["individual"].unique())
    assert study.loglik(BY_HABITAT) == pytest.approx(total, abs=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_the_gradient_equals_finite_differences(model):
    likelihood, theta, count = likelihood_of(awkward_study(4), MODELS[model], 4)
    steps = 1e-4 * np.eye(len(theta))
    differences = [(likelihood(theta + h, count).loglik - likelihood(theta - h, count).loglik) / 2e-4 for h in steps]
    assert likelihood(theta, count, gradient=True).gradient == pytest.approx(differences, rel=1e-4, abs=1e-4)


def test_a_reduced_model_on_the_whole_space_is_the_full_solver():
    likelihood, theta, count = likelihood_of(small_study(30, 5, mesh=FIXED_MESH | {"order": 1}), MODELS["habitats"], 0)
    space = likelihood.solver.space
    reduced = Likelihood(likelihood.design, likelihood.plan, ReducedSolver(space, np.eye(space.size)))
    ours, theirs = reduced(theta, count, gradient=True), likelihood(theta, count, gradient=True)
    assert ours.logs == pytest.approx(theirs.logs, abs=1e-6)
    assert ours.gradient == pytest.approx(theirs.gradient, abs=1e-5)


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


def test_results_do_not_depend_on_threads_or_on_memory(monkeypatch):
    likelihood, theta, count = likelihood_of(small_study(mesh=FIXED_MESH), MODELS["habitats"], 0)
    found = []
    try:
        for threads, memory in ((1, 10**9), (3, 10**9), (2, 1)):
            fd.set_threads(threads)
            monkeypatch.setattr(full, "TAPE_BYTES", memory)
            monkeypatch.setattr(full, "FACTOR_BYTES", memory)
            point = likelihood(theta, count, gradient=True)
            found.append((point.loglik, *point.gradient))
    finally:
        fd.set_threads(None)
    assert found[0] == found[1] == found[2]
