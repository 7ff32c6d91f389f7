"""Do the intervals, the goodness-of-fit check and the design's precision hold on data from the random walk?

The studies are simulated on a small landscape at the paper's Model A values, and each is fitted from the data's own
starting values on one mesh, refined once at the truth. `python -m benchmarks.validation FILE [SECONDS]` adds studies
to FILE until it holds them all or the time is up, so the run can be done in parts.
"""

import json
import sys
import time
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from shapely import box, union_all

import fem_diffusion as fd
from benchmarks.harness import Row
from fem_diffusion.inference import quantities
from fem_diffusion.inference.fit import Problem
from fem_diffusion.inference.given import lay_out, resolve_given
from fem_diffusion.inference.information import Z95, Information
from fem_diffusion.inference.optimise import climb
from fem_diffusion.predict.design import coefficients
from fem_diffusion.predict.goodness import assess, nudged
from fem_diffusion.predict.simulate import accurate_simulator
from fem_diffusion.predict.simulate_outcomes import Outcomes
from fem_diffusion.predict.walk import walk_study
from fem_diffusion.predict.walk_lattice import Lattice

STUDIES, HOME_RANGE_STUDIES = 200, 30
ANIMALS, DAYS, CELL, HOME_RANGE = 557, 12, 10.0, 200.0
SITES = {
    "1": box(400, 400, 600, 600),
    "2": box(720, 400, 840, 520),
    "3": box(400, 760, 520, 880),
    "4": box(1600, 1600, 1760, 1760),
    "5": box(1600, 1300, 1720, 1420),
}
TRUTH = {
    "D": 94_000.0,
    "mu": 0.1,
    "k": {"meadow": 1.0, "matrix": 0.0087},
    "p": {site: 0.57 if site == "1" else 0.34 for site in SITES},
}


def planned_study():
    """The field work: every site searched daily, and the animals marked evenly over the sites and the first week."""
    meadow, index = union_all(list(SITES.values())), np.arange(ANIMALS)
    sites = pd.DataFrame({"site": list(SITES), "geometry": list(SITES.values())})
    first = {"individual": [f"a{i:03}" for i in index], "time": 1 + index // 5 % 7, "site": (1 + index % 5).astype(str)}
    return fd.Study(
        habitats={"meadow": meadow, "matrix": box(0, 0, 2200, 2200) - meadow},
        sites=sites.assign(intensive=np.where(sites.site == "1", "yes", "no")),
        captures=pd.DataFrame(first),
        searches=pd.DataFrame([(day, site) for day in range(1, DAYS + 1) for site in SITES], columns=["time", "site"]),
        activity=pd.DataFrame({"time": range(1, DAYS), "activity": np.resize([1.0, 1.0, 0.5], DAYS - 1)}),
        models={"A": {"k": "~ habitat", "p": "~ intensive"}},
    )


class Bench:
    def __init__(self):
        self.study = planned_study()
        self.data = self.study._data
        self.layout, self.rates = lay_out(self.data, resolve_given(TRUTH, self.data.landscape))
        self.lattice = Lattice.of(self.data.landscape, CELL)

    @cached_property
    def solver(self):
        return accurate_simulator(self.data, self.layout, self.rates, self.study._evaluator.solver)[0].outcomes.solver

    def one(self, index):
        """Simulate, fit and check study number `index`. Those past `STUDIES` have home ranges."""
        rng, home_range = np.random.default_rng([2004, index]), HOME_RANGE if index >= STUDIES else None
        data = walk_study(self.data, self.layout, self.rates, self.lattice, rng, home_range)
        problem = Problem(data, "A", data.models["A"], self.solver.space.mesh)
        design, surface = problem.design, problem.surface(self.solver)
        summit = climb(surface, problem.first_start, tolerance=1e-3)
        curvature = surface.curvature(surface.chart.x(summit.theta), summit.here)
        information, truth = Information.of(surface.chart, summit.theta, curvature), coefficients(design, self.rates)
        outcomes, rates = Outcomes(data, design.layout, self.solver), design.rates(summit.theta)
        parameters = quantities.parameters(design)
        return {
            "converged": bool(summit.converged),
            "error": [float(q.link(summit.theta) - q.link(truth)) for q in parameters],
            "se": [information.error(q.vector) for q in parameters],
            "p_value": assess(outcomes, rates, nudged(design, surface.chart, summit.theta), 999, rng).p_value,
        }

    def rows(self, results):
        plain, homebound = results[:STUDIES], results[STUDIES:]
        errors, ses = (np.array([result[key] for result in plain], dtype=float) for key in ("error", "se"))
        predicted, rows = self.study.design(TRUTH).designs[0]["estimates"], []
        for row, error, se in zip(predicted, errors.T, ses.T, strict=False):
            name = " ".join([row["parameter"], *(f"({key} = {level})" for key, level in row["where"].items())])
            cover, ratio = np.mean(np.abs(error) <= Z95 * se), error.std(ddof=1) / row["se"]
            spread = f"{error.std(ddof=1):.3f} / {row['se']:.3f} = {ratio:.2f}; mean error {error.mean():+.3f}"
            rows += [
                Row(f"Coverage of {name}, {len(plain)} studies", f"{cover:.1%}", "91–99%", 0.91 <= cover <= 0.99),
                Row(f"Spread of {name} over that predicted", spread, "0.8–1.2", 0.8 <= ratio <= 1.2),
            ]
        size, power = (np.mean([result["p_value"] <= 0.05 for result in part]) for part in (plain, homebound))
        converged = sum(result["converged"] for result in plain)
        return [
            *rows,
            Row("Fits that converged", f"{converged} of {len(plain)}", "all", converged == len(plain)),
            Row("Goodness of fit rejects the true model", f"{size:.1%}", "2–8%", 0.02 <= size <= 0.08),
            Row(f"It rejects home ranges, {len(homebound)} studies", f"{power:.0%}", "over 50%", power > 0.5),
        ]


def run(path=None, seconds=np.inf):
    """The rows, or none if the time ran out. `path` keeps each study's result as a line of JSON."""
    deadline, bench = time.monotonic() + seconds, Bench()
    results = [json.loads(line) for line in path.read_text().splitlines()] if path and path.exists() else []
    for index in range(len(results), STUDIES + HOME_RANGE_STUDIES):
        if time.monotonic() > deadline:
            print(f"{index} of {STUDIES + HOME_RANGE_STUDIES} studies are done. Run again to go on.")
            return []
        results.append(bench.one(index))
        if path:
            with path.open("a") as file:
                print(json.dumps(results[-1]), file=file)
    return bench.rows(results)


if __name__ == "__main__":
    for line in run(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else np.inf):
        print(*line, sep=" | ")
