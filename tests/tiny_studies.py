"""Every design with every term, on simulated studies of a few dozen animals, and every verb to try on their fits.

Each pair of a design, a term and a verb occurs at least once. What cannot work must be refused with an `InputError`.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from shapely import box

import fem_diffusion as fd
from fem_diffusion.study.data import Model

SITES = {"A": box(20, 20, 50, 50), "B": box(70, 20, 100, 50), "C": box(45, 70, 75, 100)}
MEADOW = box(0, 0, 60, 120)
ANIMALS, DAYS = 36, 4
MESH = {"refine": False, "tolerance": 5.0}
BASE = {"D": 300, "mu": 0.2, "k": 0.5}
TERMS = {
    "edges": {"k": "~ habitat"},
    "trait": {"mu": "~ log(wing)"},
    "season": {"mu": "~ time"},
    "raster": {"D": "~ shade"},
    "classes": {"classes": 2, "D": "~ class"},
    "species": {"mu": "~ (1 | species)"},
    "quality": {"k": "~ quality"},
    "site": {"k": "~ (1 | site)"},
    "day": {"D": "~ (1 | time)"},
    "individual": {"D": "~ (1 | individual)"},
    "homing": {"homing": "~ 1"},
    "drift": {"drift_x": "~ 1"},
}
DESIGNS = ("searches", "traps", "positions", "batches", "stream", "joint")


def _arguments(design):
    rng, index = np.random.default_rng(0), np.arange(ANIMALS)
    traits = {"wing": 20.0 + index % 2, "species": [f"s{i % 3}" for i in index]}
    marked = pd.DataFrame({"individual": [f"a{i:02}" for i in index], "time": 1, "site": list("ABC") * 12, **traits})
    marked["species"] = rng.permutation(marked["species"])
    days = pd.DataFrame([(day, site) for day in range(1, DAYS + 1) for site in SITES], columns=["time", "site"])
    shade = {"file": np.tile([0.0, 1.0], (2, 1)), "west": 0, "north": 120, "cell": 60}
    arguments = {
        "habitats": {"meadow": MEADOW, "field": box(0, 0, 120, 120) - MEADOW},
        "sites": pd.DataFrame({"site": list(SITES), "geometry": list(SITES.values()), "quality": [1.0, 2.0, 4.0]}),
        "captures": marked,
        "searches": days,
        "landscape": {"reference": "meadow", "rasters": {"shade": shade}},
        "mesh": MESH,
    }
    if design == "traps":
        arguments |= {"searches": None, "traps": days.assign(start=days["time"] - 1).rename(columns={"time": "end"})}
    if design == "positions":
        corner = np.array([SITES[site].bounds[:2] for site in marked["site"]])
        x, y = (corner + rng.uniform(2, 13, (ANIMALS, 2))).T
        arguments |= {"captures": marked.assign(x=x, y=y)[:18], "position_error": 3.0}
    if design == "batches":
        batches = {"batch": ["red", "blue", "green"], "time": 1, "count": 30, "site": list("ABC")}
        arguments["releases"] = pd.DataFrame(batches | {"wing": [20.0, 21.0, 23.0], "species": ["s0", "s1", "s2"]})
        arguments["captures"] = pd.DataFrame({"batch": ["red"], "time": 2, "site": "A", "count": 1})
    if design == "stream":
        arguments["habitats"] = {"meadow": box(0, 0, 60, 2), "field": box(60, 0, 120, 2)}
        arguments["sites"] = arguments["sites"].assign(geometry=[box(x, 0, x + 20, 2) for x in (10, 40, 70)])
    return arguments


@cache
def study_of(design, seed=1):
    if design == "joint":
        return fd.Study.joint({"north": study_of("searches"), "south": study_of("traps")}, mesh=MESH)
    catching = {"rate": 2.0} if design == "traps" else {"p": 0.6}
    return fd.Study(**_arguments(design)).simulate(**BASE, **catching, seed=seed)


def _own(fit):
    """What is done on one map is done to one part of a joint fit."""
    return fit.part("north") if fit._result.data.parts else fit


def _reopened(fit, folder):
    fit.save(folder / "fit.h5")
    return fd.Fit.load(folder / "fit.h5").to_dict()


def _compared(fit, folder):
    models = {"own": fit._result.model, "fixed": Model(**BASE)}
    return fd.Study._of(replace(fit._result.data, models=models)).compare(starts=1, simulations=0, workers=1).to_dict()


def _likelihood(fit, folder):
    loglik = fit.likelihood()
    return loglik.value_and_gradient(loglik.estimate), fit.robust_estimates()


def _simulated(fit, folder):
    own = _own(fit)
    return own.study.simulate(own, seed=2), own.study.simulate(own, seed=2, method="walk", cell=2)


VERBS = {
    "reopen": lambda fit, folder: (_reopened(fit, folder), fit.study.evaluate(fit), fit.effects().to_dict()),
    "profile": lambda fit, folder: fit.profile(fit.estimates[0]["parameter"], workers=1).to_dict(),
    "bootstrap": lambda fit, folder: fit.bootstrap(2, workers=1).to_dict(),
    "sample": lambda fit, folder: fit.sample(chains=2, draws=10, tune=10, workers=1).to_dict(),
    "likelihood": _likelihood,
    "compare": _compared,
    "predict": lambda fit, folder: _own(fit).predict(population=True, max_draws=3).distances([30]).to_dict(),
    "abundance": lambda fit, folder: _own(fit).abundance().to_dict(),
    "simulate": _simulated,
    "suggest": lambda fit, folder: _own(fit).suggest(terms="homing", workers=1).to_dict(),
    "design": lambda fit, folder: _own(fit).study.design(_own(fit)).to_dict(),
    "report": lambda fit, folder: _own(fit).report(folder / "report.html", compare=False, days=1),
}


def verbs_for(design, term):
    """Two verbs of the twelve, by a Latin square: over the designs a term meets all, and over the terms a design."""
    first = list(TERMS).index(term) + 2 * DESIGNS.index(design)
    return [list(VERBS)[(first + step) % len(VERBS)] for step in (0, 1)]


def try_all(design, term, folder, verbs=None):
    """The verbs that were refused. Anything but a refusal is raised."""
    try:
        fit = study_of(design).fit(**BASE | TERMS[term], starts=1, workers=1)
    except fd.InputError:
        return ["fit"]
    assert np.isfinite(fit.loglik) and str(fit)
    refused = []
    for verb in verbs or verbs_for(design, term):
        refused.append(verb)
        with suppress(fd.InputError):
            VERBS[verb](fit, folder)
            refused.pop()
    return refused
