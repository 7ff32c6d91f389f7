"""One likelihood at default settings, with new values at each call, against the earlier release and the baselines."""

import json
import statistics
import sys
import time
from pathlib import Path

import numpy as np

import fem_diffusion as fd
from benchmarks.baselines import MEADOWS, baseline_seconds, jittered
from benchmarks.commands import faster, output_of
from benchmarks.harness import SHARED, Row, seconds
from benchmarks.release import FIRST, release_python
from fem_diffusion.inference.parameter_values import resolve_given
from fem_diffusion.likelihood.evaluate import evaluate

CALLS = 41


def call_seconds(study, calls=CALLS):
    """The median and the mean time of `loglik`, after a first call that meshes. The mean includes any later checks."""
    study.loglik(jittered(0, spread=0))
    begun = time.perf_counter()
    median = seconds(lambda call: study.loglik(jittered(call)), calls)
    return median, (time.perf_counter() - begun) / calls


def with_animals(study, animals, seed=1):
    """The same field work, simulated with so many marked."""
    return study.simulate(jittered(0, spread=0), design={"animals": animals}, seed=seed)


def solver_seconds(study, values, calls, *, gradient=False):
    """The median time of the solver alone, on the mesh that the values get, with a new k at each call."""
    given = resolve_given(values, study._data.landscape)
    (plan, solution), nudges = study._evaluator.solve(given), np.random.default_rng().uniform(0.99, 1.01, calls)
    rates = given.rates(plan.timeline)
    return seconds(
        lambda i: evaluate(plan, solution.solver, rates._replace(k=rates.k * nudges[i]), gradient=gradient), calls
    )


def against_release(folder, calls):
    script = Path(__file__).with_name("calls.py")
    ours, theirs = (
        json.loads(output_of(python, script, folder, calls)) for python in (sys.executable, release_python(FIRST))
    )
    for key, job, least in (("all", "D, mu, k and p new", 8), ("but k", "only D, mu and p new", 25)):
        yield faster(f"One likelihood, `{folder.name}`, {job}", ours[key]["median"], theirs[key]["median"], least)
        yield faster("the mean, with the calls that check a mesh", ours[key]["mean"], theirs[key]["mean"], None)
    yield faster("its first call", ours["first"], theirs["first"], 4 if folder.name == "sorila" else None)


def two_threads(study, values, calls):
    def cost(threads):
        fd.set_threads(threads)
        return solver_seconds(study, values, calls)

    gain = statistics.median(cost(1) / cost(2) for _ in range(3))
    fd.set_threads(None)
    return gain


def run():
    yield from against_release(MEADOWS, 21)
    if (SHARED / "cases" / "sorila").is_dir():
        yield from against_release(SHARED / "cases" / "sorila", 9)
    study, values = fd.Study.example("meadows"), jittered(0, spread=0)
    median = call_seconds(study)[0]
    for number, least in ((1, 200), (2, 15)):
        gain = baseline_seconds(number) / median
        job = f"One likelihood, `meadows`, against baseline {number}, which takes {baseline_seconds(number):.1f} s"
        yield Row(job, f"{gain:,.0f} × faster", f"≥ {least} ×", gain >= least)
    ratio = solver_seconds(study, values, 21, gradient=True) / solver_seconds(study, values, 21)
    yield Row("Value and gradient", f"{ratio:.1f} values", "≤ 4", ratio <= 4)
    beetles = fd.Study.example("beetles"), MEADOWS.with_name("beetles") / "values.json", 9
    for name, arguments in (("between sites, `meadows`", (study, values, 41)), ("on columns, `beetles`", beetles)):
        gain = two_threads(*arguments)
        yield Row(f"Two threads against one, {name}", f"{gain:.2f} ×", "≥ 1.6 ×", gain >= 1.6)
    crowd = call_seconds(with_animals(study, 5570), 21)[0]
    measured = f"{1000 * crowd:.0f} ms, {crowd / median:.1f} × the time"
    yield Row("Ten times the animals on the same map", measured, "≤ 3 ×", crowd <= 3 * median)
