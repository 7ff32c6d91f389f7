"""Do the intervals, the goodness-of-fit check and the design's precision hold on data from the random walk?"""

from functools import partial

import numpy as np

from benchmarks import simulated
from benchmarks.harness import Row
from fem_diffusion.design.information import coefficients
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.wald import Z95, Information

STUDIES, SIMULATIONS = 200, 199
CHECKED = {"traps": 0, "positions": 0, "meadows": 200}
"""The studies whose fit is checked too. The `diagnosis` benchmark does more of that."""


def one(bench, index, checked):
    """Simulate and fit study number `index`."""
    rng = np.random.default_rng([2004, index])
    surface, summit = bench.fit(bench.walk(rng))
    design, curvature = surface.objective.design, surface.curvature(surface.chart.x(summit.theta), summit.here)
    information, truth = Information.of(surface.chart, summit.theta, curvature), coefficients(design, bench.rates)
    parameters = quantities.parameters(design)
    return {
        "converged": bool(summit.converged),
        "error": [float(q.link(summit.theta) - q.link(truth)) for q in parameters],
        "se": [information.error(q.vector) for q in parameters],
        "p_value": bench.check(surface, summit, SIMULATIONS, rng).p_value if checked else None,
    }


def rows_of(name, bench, results):
    errors, ses = (np.array([result[key] for result in results], dtype=float) for key in ("error", "se"))
    predicted, rows = bench.study.design(bench.truth).designs[0]["estimates"], []
    for row, error, se in zip(predicted, errors.T, ses.T, strict=False):
        label = " ".join([row["parameter"], *(f"({key} = {level})" for key, level in row["where"].items())])
        cover, ratio = np.mean(np.abs(error) <= Z95 * se), error.std(ddof=1) / row["se"]
        spread = f"{error.std(ddof=1):.3f} / {row['se']:.3f} = {ratio:.2f}; mean error {error.mean():+.3f}"
        rows += [
            Row(f"`{name}`: coverage of {label}", f"{cover:.1%}", "91–99%", 0.91 <= cover <= 0.99),
            Row(f"`{name}`: spread of {label} over that predicted", spread, "0.8–1.2", 0.8 <= ratio <= 1.2),
        ]
    converged = sum(result["converged"] for result in results)
    rows.append(Row(f"`{name}`: fits that converged", f"{converged} of {STUDIES}", "all", converged == STUDIES))
    if checked := CHECKED[name]:
        size = np.mean([result["p_value"] <= 0.05 for result in results[:checked]])
        low, high = (0.02, 0.08) if checked >= 200 else (0, 0.1)
        job = f"`{name}`: goodness of fit rejects the true model, {checked} studies"
        rows.append(Row(job, f"{size:.1%}", f"{100 * low:g}–{high:.0%}", low <= size <= high))
    return rows


def run(path=None, seconds=np.inf):
    benches = {name: getattr(simulated, name)() for name in CHECKED}
    jobs = {
        f"{name} {i}": partial(one, bench, i, i < CHECKED[name])
        for name, bench in benches.items()
        for i in range(STUDIES)
    }
    results, rows = simulated.run_jobs(jobs, path, seconds), []
    for name, bench in benches.items() if results else ():
        rows += rows_of(name, bench, [results[f"{name} {i}"] for i in range(STUDIES)])
    return rows


if __name__ == "__main__":
    simulated.main(run)
