"""One likelihood of `meadows` and of `moths` beside Jsmm, the R package of Rodriguez and Ovaskainen.

Both programs run on one thread and are timed by processor time, without reading, the first meshing or fitting. Jsmm is
called as an installed program, and the rows are skipped without it.

On `meadows` both must come within the tolerance of the reference value. On `moths` Jsmm runs with its authors'
settings, and the two values are far apart. Jsmm counts a trap's catch over the nodes of its outline, and so over a part
of the triangles outside it. On that mesh, this is 2 to 5 times the trap's area, weighted by k.
"""

import json
import os
import shutil
import subprocess
import time
from typing import NamedTuple

import numpy as np
from scipy.special import logit

import fem_diffusion as fd
from benchmarks.baselines import HERE, MEADOWS, jittered
from benchmarks.harness import Row
from benchmarks.moths import MOTHS

TOLERANCE = 0.1
TARGET = 1000
CALLS = 41
SPREAD = 0.05
"""How far the log of each value may move from the centre in a call."""
MOTHS_VALUES = {"D": 83_700.0, "mu": 0.142, "k": 0.34, "rate": 2.9}
"""Near the estimates of the model `pooled`. k is that of farmland. peer.R holds the same."""


class Settings(NamedTuple):
    """Jsmm's mesh and time step. Its time grows with the nodes and the steps, and its error falls."""

    largest_triangle: float
    """In m²."""
    smallest_angle: float
    """In degrees."""
    site_edge: float
    """The longest edge on a site's outline, in metres."""
    step: float
    """In days."""


MEADOWS_SETTINGS = Settings(largest_triangle=10_000, smallest_angle=30, site_edge=11.5, step=0.25)
"""An even mesh of as many nodes is off by 0.57."""
MOTHS_SETTINGS = Settings(largest_triangle=820_000, smallest_angle=20, site_edge=np.inf, step=0.5)
"""The mesh that Jsmm's authors use for these data. Their default longest step, 0.8 day, cuts each day in two."""


class Timing(NamedTuple):
    """A log-likelihood, what gave it, and the processor seconds of one call."""

    name: str
    loglik: float
    seconds: float


def has_jsmm():
    """Whether R is on the path and can load the package."""
    command = ["Rscript", "-e", "library(Jsmm)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True, timeout=120).returncode == 0


def theirs(name, folder, settings):
    """One call of Jsmm."""
    one_thread = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    command = ["Rscript", HERE / "peer.R", name, folder, *map(str, settings)]
    done = subprocess.run(command, env=os.environ | one_thread, stdout=subprocess.PIPE, check=True, timeout=3600)
    version, nodes, loglik, spent = done.stdout.decode().split()[-4:]
    return Timing(f"Jsmm {version}, {int(nodes):,} nodes, steps of {settings.step} day", float(loglik), float(spent))


def timed(name, function, argument_at):
    """The value at `argument_at(0, 0)`, and the mean time of later calls, each with all values new."""
    loglik = function(argument_at(0, 0))
    arguments = [argument_at(call, SPREAD) for call in range(CALLS)]
    begun = time.process_time()
    for argument in arguments:
        function(argument)
    return Timing(name, loglik, (time.process_time() - begun) / CALLS)


def ours(study, model, values_at, coefficients_of):
    """`study.loglik`, and the `likelihood()` of the model's fit, at the same values."""
    fd.set_threads(1)
    try:
        by_study = timed("`study.loglik`", study.loglik, values_at)
        likelihood = study.fit(model, workers=1).likelihood()
        by_fit = timed("`fit.likelihood()`", likelihood, lambda call, spread: coefficients_of(values_at(call, spread)))
    finally:
        fd.set_threads(None)
    return [by_study, by_fit]


def meadows_coefficients(values):
    """Those of model A. Site 1 is searched intensively, and site 2 is not."""
    ordinary = logit(values["p"]["2"])
    intensive = logit(values["p"]["1"])
    logs = np.log([values["D"]["meadow"], values["mu"]["meadow"], values["k"]["open"]])
    return np.array([*logs, ordinary, intensive - ordinary])


def moths_values(call, spread):
    """`MOTHS_VALUES`, each moved by some percent, differently at each `call`."""
    factors = np.exp(np.random.default_rng(call).uniform(-spread, spread, len(MOTHS_VALUES)))
    values = {name: value * factor for (name, value), factor in zip(MOTHS_VALUES.items(), factors, strict=True)}
    return values | {"k": {"forest": 1.0, "farmland": values["k"]}}


def moths_coefficients(values):
    """Those of the model `pooled`."""
    return np.log([values["D"], values["mu"], values["k"]["farmland"], values["rate"]])


def meadows():
    reference = json.loads((MEADOWS / "expected.json").read_text())["loglik"]
    jsmm = theirs("meadows", MEADOWS, MEADOWS_SETTINGS)
    own = ours(fd.Study.example("meadows"), "A", jittered, meadows_coefficients)
    accurate = {}
    for one in (jsmm, *own):
        error = one.loglik - reference
        accurate[one] = abs(error) <= TOLERANCE
        measured = f"{1000 * one.seconds:,.1f} ms, off by {error:+.3f}"
        yield Row(f"`meadows`: {one.name}", measured, f"within {TOLERANCE}", accurate[one])
    for one in own:
        gain = jsmm.seconds / one.seconds
        met = gain >= TARGET and accurate[jsmm] and accurate[one]
        yield Row(f"`meadows`: {one.name} beside Jsmm", f"{gain:,.0f} × faster", f"≥ {TARGET:,} ×", met)


def moths():
    if not MOTHS.is_dir():
        yield Row("`moths` beside Jsmm", "skipped: ../shared is absent", "", None)
        return
    jsmm = theirs("moths", MOTHS, MOTHS_SETTINGS)
    own = ours(fd.Study.load(MOTHS / "study.toml"), "pooled", moths_values, moths_coefficients)
    for one in (jsmm, *own):
        yield Row(f"`moths`: {one.name}", f"{1000 * one.seconds:,.1f} ms, log-likelihood {one.loglik:.2f}", "", None)
    for one in own:
        measured = (
            f"{jsmm.seconds / one.seconds:,.0f} × faster; Jsmm's value differs by {jsmm.loglik - one.loglik:+.1f}"
        )
        yield Row(f"`moths`: {one.name} beside Jsmm", measured, "", None)


def run():
    if not has_jsmm():
        return [Row("One likelihood beside Jsmm", "skipped: R or Jsmm is not installed", "", None)]
    return [*meadows(), *moths()]
