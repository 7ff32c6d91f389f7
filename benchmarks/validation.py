"""Do the intervals of `Study.fit`, the fit check and the design's precision hold on data from the random walk?

`python -m benchmarks.validation FILE [SECONDS]` keeps its studies in FILE, and goes on from them. The environment
variable STUDIES sets their number.
"""

import os
from functools import partial

import numpy as np

from benchmarks import simulated
from benchmarks.harness import Row
from fem_diffusion.design.truth import coefficients
from fem_diffusion.inference.results import quantities
from fem_diffusion.study.parameters import to_link

STUDIES = int(os.environ.get("STUDIES", 200))
SIMULATIONS = 199
PLAIN = ("traps", "positions", "meadows")
CHECKED = "meadows"
"""The design whose fits are checked too. The `diagnosis` benchmark does more of that."""
SPECIES_SD = 0.6


def outcome(fit, truths):
    """For each of the first estimates: whether its interval covers the truth, and its error on the link scale."""
    rows = list(zip(fit.estimates, truths, strict=False))
    return {
        "converged": bool(fit.converged),
        "labels": [" ".join([row["parameter"], *(f"({k} = {v})" for k, v in row["where"].items())]) for row, _ in rows],
        "covered": [bool((row["lower"] or 0) <= truth <= (row["upper"] or np.inf)) for row, truth in rows],
        "error": [
            float(np.diff(to_link(row["parameter"], np.array([truth, row["estimate"]], float)))[0])
            for row, truth in rows
        ],
    }


def plain_study(bench, index, checked):
    rng = np.random.default_rng([2004, index])
    fit = bench.fit(bench.walk(rng))
    theta = coefficients(bench.design, bench.rates)
    truths = [one.natural(one.link(theta)) for one in quantities.parameters(bench.design)]
    return outcome(fit, truths) | {"p_value": bench.check(fit, SIMULATIONS, rng).p_value if checked else None}


def species_study(bench, index):
    """Each species has its own log D, drawn afresh for each study."""
    rng = np.random.default_rng([2026, index])
    design = bench.design
    rates = bench.rates.of_groups(np.zeros(len(design.groups), int))
    rates = rates._replace(D=rates.D + SPECIES_SD * rng.standard_normal((len(design.groups), 1, 1)))
    fit = bench.fit(bench.walk(rng, rates=rates, group=design.layout.group))
    truth = bench.truth
    return outcome(fit, [truth["D"], truth["mu"], truth["k"]["matrix"], truth["p"], SPECIES_SD])


def rows_of(name, bench, results):
    for label, covered in zip(results[0]["labels"], np.mean([one["covered"] for one in results], axis=0), strict=True):
        job = f"`{name}`: coverage of {label}, {len(results)} studies"
        yield Row(job, f"{covered:.1%}", "91–99%", 0.91 <= covered <= 0.99)
    converged = sum(result["converged"] for result in results)
    yield Row(f"`{name}`: fits that converged", f"{converged} of {len(results)}", "all", converged == len(results))
    if name in PLAIN:
        predicted = bench.study.design(bench.truth).designs[0]["estimates"]
        errors = np.array([result["error"] for result in results]).T
        for label, row, error in zip(results[0]["labels"], predicted, errors, strict=False):
            ratio = error.std(ddof=1) / row["se"]
            spread = f"{error.std(ddof=1):.3f} / {row['se']:.3f} = {ratio:.2f}; mean error {error.mean():+.3f}"
            yield Row(f"`{name}`: spread of {label} over that predicted", spread, "0.8–1.2", 0.8 <= ratio <= 1.2)
    if name == CHECKED:
        size = np.mean([result["p_value"] <= 0.05 for result in results])
        yield Row(f"`{name}`: the check rejects the true model", f"{size:.1%}", "2–8%", 0.02 <= size <= 0.08)


def run(path=None, seconds=np.inf):
    benches = {name: getattr(simulated, name)() for name in (*PLAIN, "species")}
    jobs = {
        f"{name} {i}": partial(plain_study, bench, i, name == CHECKED)
        if name in PLAIN
        else partial(species_study, bench, i)
        for i in range(STUDIES)
        for name, bench in benches.items()
    }
    results = simulated.run_jobs(jobs, path, seconds)
    for name, bench in benches.items() if results else ():
        yield from rows_of(name, bench, [results[f"{name} {i}"] for i in range(STUDIES)])


if __name__ == "__main__":
    simulated.main(run)
