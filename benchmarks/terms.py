"""Sites, days, animals and homes, on studies from the random walk: do the intervals of `Study.fit` cover the truth,
and does the check of the true model reject it no more often than it should?

`python -m benchmarks.terms FILE [SECONDS [STUDIES [NAME ...]]]` runs a part, and goes on from FILE.
"""

import sys
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from shapely import box, union_all

import fem_diffusion as fd
from benchmarks import simulated
from benchmarks.harness import Row
from fem_diffusion.simulate.walk_study import OwnEffect

STUDIES = 100
SIMULATIONS = 199
DAYS = 11
ANIMALS = 480
SITES = {
    f"{row}{column}": box(x, y, x + 60, y + 60)
    for row in range(3)
    for column in range(4)
    for x, y in [(150 + 150 * column + 30 * (row % 2), 150 + 140 * row + 20 * (column % 2))]
}
QUALITY = np.random.default_rng(1).permutation(np.linspace(-1.5, 1.5, len(SITES)))
TRUTH = {"D": 6000.0, "mu": 0.1, "k": {"meadow": 1.0, "matrix": 0.15}}
CATCHING = {"searches": ("p", 0.5), "traps": ("rate", 0.7)}
SIZES = {"quality": 0.5, "site_k": 0.8, "site_p": 0.8, "day_p": 0.8, "individual": 1.2, "homing": 0.4, "drift": 20.0}
"""A coefficient, standard deviations on the link scale, flights a day, and metres a day."""
CLASS_RATIO = 5.0
"""Two equal classes have so many times more, and less, than the common D."""


@cache
def bench(design):
    """Twelve meadows, each searched every day, or each a trap that is emptied every day."""
    meadow = union_all(list(SITES.values()))
    openings = [(site, day, day + 1) for site in SITES for day in range(1, DAYS)]
    field_work = {
        "searches": simulated.daily(SITES, DAYS),
        "traps": pd.DataFrame(openings, columns=["site", "start", "end"]),
    }
    study = fd.Study(
        habitats={"meadow": meadow, "matrix": box(0, 0, 840, 660) - meadow},
        sites=pd.DataFrame({"site": list(SITES), "geometry": list(SITES.values()), "quality": QUALITY}),
        captures=simulated.marked(ANIMALS, SITES, 5),
        models={"A": {"k": "~ habitat"}},
        mesh={"tolerance": 0.5},
        **{design: field_work[design]},
    )
    return simulated.Bench(study, TRUTH | dict([CATCHING[design]]), 10.0)


def walked(design, term, rng):
    """A study with one term, or with none. No formula has a part in making it."""
    own = bench(design)
    rates = own.rates
    timeline = own.layout.timeline
    catching = CATCHING[design][0]
    size = SIZES.get(term)
    if term in ("quality", "site_k"):
        factors = np.exp(size * (QUALITY if term == "quality" else rng.standard_normal(len(SITES))))
        truth = own.truth | {"site_factors": {"k": dict(zip(SITES, factors.tolist(), strict=True))}}
        return own.study.simulate(truth, method="walk", cell=10.0, seed=int(rng.integers(2**31)))
    changes = {}
    options = {}
    if term == "site_p":
        site = timeline.search_site if catching == "p" else timeline.trapping.site
        changes[catching] = size * rng.standard_normal(len(SITES))[site]
    elif term == "day_p":
        day = timeline.search_instant if catching == "p" else timeline.trapping.span
        changes[catching] = size * rng.standard_normal(DAYS)[day]
    elif term == "drift":
        angle = rng.uniform(0, 2 * np.pi)
        changes = {"drift_x": size * np.cos(angle), "drift_y": size * np.sin(angle)}
    elif term == "homing":
        rates = rates._replace(homing=np.full(rates.D.shape, np.log(size)))
    elif term in ("individual", "classes"):
        normal = rng.standard_normal(ANIMALS)
        effects = size * normal if term == "individual" else np.log(CLASS_RATIO) * np.sign(normal)
        options["own_effects"] = {"D": OwnEffect(effects, np.ones(rates.D.shape, bool))}
    rates = rates._replace(**{name: getattr(rates, name) + change for name, change in changes.items()})
    return fd.Study._of(own.walk(rng, rates=rates, **options))


def true_model(design, term):
    """The formulas, and the estimate that is the term's own."""
    catching = CATCHING[design][0]
    return {
        "quality": ({"k": "~ habitat + quality"}, "quality"),
        "site_k": ({"k": "~ habitat + (1 | site)"}, "sd(k)"),
        "site_p": ({catching: "~ (1 | site)"}, f"sd({catching})"),
        "day_p": ({catching: "~ (1 | time)"}, f"sd({catching})"),
        "individual": ({"D": "~ (1 | individual)"}, "sd(D)"),
        "homing": ({"homing": "~ 1"}, "homing"),
    }[term]


def _covers(fit, parameter, truth):
    if parameter == "quality":
        row = next(row for row in fit.coefficients if "quality" in row["term"])
        return row["se"] is not None and abs(row["estimate"] - truth) <= 1.96 * row["se"]
    row = next(row for row in fit.estimates if row["parameter"] == parameter)
    lower, upper = row["lower"], row["upper"]
    return (lower, upper) != (None, None) and (lower or 0) <= truth <= (np.inf if upper is None else upper)


def one(design, term, index):
    rng = np.random.default_rng([20, list(SIZES).index(term), index])
    rules, parameter = true_model(design, term)
    with warnings.catch_warnings(action="ignore", category=fd.ResultWarning):
        fit = walked(design, term, rng).fit(**{"k": "~ habitat"} | rules)
        p_value = fit.goodness_of_fit(simulations=SIMULATIONS, seed=index).p_value
    truths = {parameter: SIZES[term], "D": TRUTH["D"], "mu": TRUTH["mu"]}
    return {"covers": {name: bool(_covers(fit, name, truth)) for name, truth in truths.items()}, "p_value": p_value}


def run(path=None, seconds=np.inf, studies=STUDIES, names=()):
    cases = [(design, term) for design in CATCHING for term in SIZES if term != "drift"]
    cases = [case for case in cases if set(names) & set(CATCHING) <= {case[0]}]
    cases = [case for case in cases if case[1] in (set(names) - set(CATCHING) or SIZES)]
    jobs = {f"{design} {term} {i}": partial(one, design, term, i) for i in range(studies) for design, term in cases}
    results = simulated.run_jobs(jobs, path, seconds)
    judged = studies >= STUDIES  # fewer cannot tell 90% from 99%
    for design, term in cases if results else ():
        found = [results[f"{design} {term} {i}"] for i in range(studies)]
        label = f"`{term}` with {design}, {studies} studies"
        for name in found[0]["covers"]:
            share = np.mean([each["covers"][name] for each in found])
            yield Row(
                f"{label}: coverage of {name}", f"{share:.0%}", "90–99%", 0.9 <= share <= 0.99 if judged else None
            )
        share = np.mean([each["p_value"] <= 0.05 for each in found])
        yield Row(f"{label}: the check rejects", f"{share:.0%}", "1–10%", 0.01 <= share <= 0.1 if judged else None)


def main(run):
    path, *rest = sys.argv[1:]
    options = dict(zip(("seconds", "studies"), map(int, rest[:2]), strict=False))
    for row in run(Path(path), names=rest[2:], **options):
        print(*row, sep=" | ")


if __name__ == "__main__":
    main(run)
