"""Trap studies and users' own loops, against the latest release.

`python -m benchmarks.speed JOB ...` runs some of the jobs alone, and `--list` names them. The release takes minutes
over the fits of `moths`. With `--ours` it is left out, and only our own times are given.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import fem_diffusion as fd
from benchmarks import chains, tiled
from benchmarks.commands import command, faster, output_of
from benchmarks.harness import SHARED, Row
from benchmarks.moths import MOTHS
from benchmarks.moths import STUDY as MOTHS_BY_SPECIES
from benchmarks.release import release_python
from fem_diffusion import examples

CALLS = 200
CHECKED = 5
MOTHS_VALUES = {"D": 83_700.0, "mu": 0.2, "k": 0.4, "rate": 1.0}
VOLES = """
[landscape]
sites = {{ file = '{0}/trap.txt', radius = 1 }}
background = "ground"
patch = "ground"
margin = 100

[data]
captures = {{ file = '{0}/capt.txt', starts = {{ 1 = 0, 2 = 23, 3 = 46, 4 = 67 }}, intervals = 0.5 }}
traps = "all"
"""
ONE_LIKELIHOOD = """
import json, sys, time
import numpy as np
import fem_diffusion as fd
from fem_diffusion.likelihood.choice import cheapest
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Resolution
from fem_diffusion.study.design import Design

study = fd.Study.load(sys.argv[1])
design = Design(study._data, study._data.models["pooled"], "pooled")
space = study._evaluator.space
plan = Plan.of(study._data, design.layout, space.pieces)
solver = cheapest(plan, space)
solver = cheapest(plan, space, Resolution(solver.resolution.modes, 1))  # the level that its error control asks for
theta = design.constant(**{name: np.log(value) for name, value in json.loads(sys.argv[2]).items()})
loglik = evaluate(plan, solver, design.rates(theta)).loglik
draws = theta + np.random.default_rng(0).normal(0, 0.03, (int(sys.argv[3]), len(theta)))
begun = time.perf_counter()
for draw in draws:
    evaluate(plan, solver, design.rates(draw))
print(json.dumps([(time.perf_counter() - begun) / len(draws), loglik]))
"""
"""The solver alone, on the first mesh, with every value new. It runs in either release."""


class Bench:
    """The jobs. Each gives some rows, and may write in `folder`."""

    def __init__(self, folder, *, with_release=True):
        self.folder = Path(folder)
        self.pythons = [sys.executable, release_python()] if with_release else [sys.executable]

    def compared(self, job, times, least):
        return faster(job, *times, least) if len(times) > 1 else Row(job, f"{times[0]:.3g} s", f"≥ {least} ×", None)

    def warm(self):
        """Compile both solvers' kernels, in each release."""
        for python in self.pythons:
            for name in ("pitfalls", "meadows", "beetles"):
                example = examples.folder(name)
                command("loglik", example / "study.toml", "--at", example / "values.json", python=python)

    def written(self, name, text):
        path = self.folder / name
        path.write_text(text, encoding="utf-8")
        return path

    def moths_likelihood(self):
        arguments = ("-c", ONE_LIKELIHOOD, MOTHS / "study.toml", json.dumps(MOTHS_VALUES))
        found = [
            json.loads(output_of(python, *arguments, calls))
            for python, calls in zip(self.pythons, (30, 3), strict=False)
        ]
        times, logliks = zip(*found, strict=True)
        yield self.compared("One `moths` likelihood, all values new", times, 25)
        if len(logliks) > 1:
            yield Row("its difference", f"{logliks[0] - logliks[1]:+.3f}", "within 0.1", bool(np.ptp(logliks) <= 0.1))

    def fit(self, name, study, model, least, gigabytes=None):
        arguments = ["fit", study, *(["--model", model] if model else [])]
        found = [
            command(*arguments, "--out", self.folder / f"{name}-{number}.h5".replace("`", ""), python=python)
            for number, python in enumerate(self.pythons)
        ]
        printed, times, peaks = zip(*found, strict=True)
        yield self.compared(f"`fit`, {name}", times, least)
        ours = printed[0]
        # Each is within 0.1 of the truth. A higher optimum than the release's is no fault.
        sound = ours["converged"] and ours["loglik"] > printed[-1]["loglik"] - 0.2
        logliks = " against ".join(f"{one['loglik']:.2f}" for one in printed)
        yield Row("its log-likelihood", logliks, "converged, and no lower", sound)
        if gigabytes:
            yield Row("its peak memory", f"{peaks[0]:.2f} GB", f"≤ {gigabytes} GB", peaks[0] <= gigabytes)

    def moths_by_species(self):
        study = self.written("moths.toml", MOTHS_BY_SPECIES.format(MOTHS.as_posix()))
        yield from self.fit("`moths` with species effects", study, None, 5, gigabytes=2)

    def voles(self):
        study = self.written("voles.toml", VOLES.format((SHARED / "real" / "voles").as_posix()))
        yield from self.fit("`voles`", study, None, 1)

    def after_moths(self, verb):
        """A command on a saved fit, which each release makes for itself."""
        times = []
        for number, python in enumerate(self.pythons):
            fit = self.folder / f"moths pooled-{number}.h5"
            if not fit.exists():
                command("fit", MOTHS / "study.toml", "--model", "pooled", "--out", fit, python=python)
            options = ["--out", self.folder / f"moths-{number}.html"] if verb == "report" else ["--seed", 1]
            times.append(command(verb, fit, *options, python=python)[1])
        yield self.compared(f"`{verb}`, `moths`", times, 3)

    def bootstrap(self):
        arguments = ["bootstrap", examples.folder("meadows") / "study.toml", "--model", "B", "--replicates", 200]
        times = [
            command(*arguments, "--seed", 1, "--out", self.folder / f"bootstrap-{number}.h5", python=python)[1]
            for number, python in enumerate(self.pythons)
        ]
        yield self.compared("`bootstrap`, `meadows` B, 200 replicates", times, 1)

    def chain(self, name, calls=CALLS):
        """`fit.likelihood()` against the release's `study.loglik`, at the same draws. Both by processor time."""
        path = SHARED / "cases" / name / "study.toml"
        study = fd.Study.load(path)
        fit = study.fit(chains.CASES[name])
        loglik = fit.likelihood()
        draws = np.random.default_rng(0).multivariate_normal(loglik.estimate, loglik.covariance, calls + 1)
        values = [chains.values_at(fit, loglik._theta(draw)) for draw in draws]
        fd.set_threads(1)
        try:
            loglik(draws[0])
            begun = time.process_time()
            logliks = [loglik(draw) for draw in draws[1:]]
            times = [(time.process_time() - begun) / calls]
        finally:
            fd.set_threads(None)
        times += [chains.timed(python, path, values)["mean"] for python in self.pythons[1:]]
        yield self.compared(f"`fit.likelihood()`, `{name}`: the mean of {calls} calls", times, 30)
        fine = study.with_mesh(tolerance=0.03)
        error = max(abs(logliks[i] - fine.loglik(values[i + 1])) for i in range(CHECKED))
        yield Row(f"the worst of {CHECKED}, against a finer solution", f"{error:.3f}", "≤ 0.1", error <= 0.1)

    def ten_times(self, kind, small, large):
        times = [command("fit", study)[1] for study in (small, large)]
        ratio = times[1] / times[0]
        measured = f"{times[1]:.0f} s against {times[0]:.1f} s: {ratio:.1f} × as long"
        yield Row(f"`fit` with ten times the sites, {kind}", measured, "≤ 12 ×", ratio <= 12)

    def ten_times_the_traps(self):
        pitfalls = examples.folder("pitfalls")
        yield from self.ten_times("traps", pitfalls / "study.toml", tiled.write_tiled(pitfalls, self.folder, 5, 2))


def _example(name):
    return examples.folder(name) / "study.toml"


FRITILLARIES = SHARED / "real" / "fritillaries" / "study.toml"
BUNDLED = {
    "pitfalls": lambda bench: bench.fit("`pitfalls`", _example("pitfalls"), None, 3),
    "meadows": lambda bench: bench.fit("`meadows` A", _example("meadows"), "A", 1.3),
    "positions": lambda bench: bench.fit("`positions`", _example("positions"), None, 1),
    "windy": lambda bench: bench.fit("`windy`", _example("windy"), None, 1),
    "bootstrap": Bench.bootstrap,
    "ten-times-searches": lambda bench: bench.ten_times("searches", _example("meadows"), _example("network")),
    "ten-times-traps": Bench.ten_times_the_traps,
}
NEEDING_SHARED = {
    "moths-likelihood": Bench.moths_likelihood,
    "moths": lambda bench: bench.fit("`moths` pooled", MOTHS / "study.toml", "pooled", 10),
    "moths-species": Bench.moths_by_species,
    "moths-gof": partial(Bench.after_moths, verb="gof"),
    "moths-report": partial(Bench.after_moths, verb="report"),
    "fritillaries": lambda bench: bench.fit("`fritillaries` `full`", FRITILLARIES, "full", 4),
    "voles": Bench.voles,
    **{f"chain-{name}": partial(Bench.chain, name=name) for name in chains.CASES},
}
JOBS = BUNDLED | NEEDING_SHARED


def run(names=None, *, with_release=True):
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder, with_release=with_release)
        bench.warm()
        for name in names or (JOBS if SHARED.is_dir() else BUNDLED):
            yield from JOBS[name](bench)


def main():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB")
    parser.add_argument("--list", action="store_true", help="name the jobs")
    parser.add_argument("--ours", action="store_true", help="leave out the release")
    options = parser.parse_args()
    if options.list or set(options.jobs) - set(JOBS):
        parser.exit(0 if options.list else 2, f"The jobs are {', '.join(JOBS)}.\n")
    for row in run(options.jobs, with_release=not options.ours):
        verdict = "" if row.passed is None else "yes" if row.passed else "NO"
        print(f"| {row.job} | {row.measured} | {row.target} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
