"""One full likelihood of `meadows` at default settings, with new values at each call, against the baselines."""

import statistics
import time

from fem_diffusion.likelihood.batched import evaluate

import fem_diffusion as fd
from benchmarks.baselines import baseline_seconds, jittered
from benchmarks.harness import Row, seconds
from fem_diffusion.inference.given import lay_out, resolve_given
from fem_diffusion.likelihood.plan import Plan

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


def run():
    study = fd.Study.example("meadows")
    median, mean = call_seconds(study)
    rows = [Row("One likelihood, `meadows`: median, mean", f"{1000 * median:.0f} ms, {1000 * mean:.0f} ms", "", None)]
    for number, least in ((1, 200), (2, 15)):
        gain = baseline_seconds(number) / median
        job = f"against baseline {number}, which takes {baseline_seconds(number):.1f} s"
        rows.append(Row(job, f"{gain:.0f} × faster", f"≥ {least} ×", gain >= least))

    given = resolve_given(jittered(0, spread=0), study._data.landscape)
    _, rates, plan, solution = study._evaluator.solve(given)

    def cost(threads, gradient=False):
        fd.set_threads(threads)
        return seconds(lambda _: evaluate(plan, solution.solver, rates, gradient=gradient), 21)

    speedup = statistics.median(cost(1) / cost(2) for _ in range(5))
    ratio = cost(None, True) / cost(None)
    crowds = [with_animals(study, 5570, seed) for seed in (1, 2, 3)]
    growths = [call_seconds(crowd, 21)[0] / call_seconds(study, 21)[0] for crowd in crowds]
    growth, each = statistics.median(growths), ", ".join(f"{ratio:.1f}" for ratio in growths)
    layout, crowd_rates = lay_out(crowds[0]._data, given)
    crowd_plan = Plan(crowds[0]._data, layout, solution.solver.space.pieces)
    on_one_mesh = seconds(lambda _: evaluate(crowd_plan, solution.solver, crowd_rates), 21) / cost(None)
    return [
        *rows,
        Row("Value and gradient", f"{ratio:.1f} values", "≤ 4", ratio <= 4),
        Row("Two threads against one", f"{speedup:.2f} ×", "≥ 1.6 ×", speedup >= 1.6),
        Row(
            "Ten times the animals on the same map",
            f"{growth:.1f} × the time (three simulated studies: {each})",
            "≤ 3 ×",
            growth <= 3,
        ),
        Row("the first of them, on the mesh of `meadows`", f"{on_one_mesh:.1f} × the time", "", None),
    ]
