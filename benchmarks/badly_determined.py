"""Does any fit of a badly determined model run away? D, mu and k each differ by habitat, on a small simulated map.

`python -m benchmarks.badly_determined FILE [SECONDS]` keeps its studies in FILE, and goes on from them.
"""

import os
import time
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from shapely import box, union_all

import fem_diffusion as fd
from benchmarks import simulated
from benchmarks.harness import Row

STUDIES = int(os.environ.get("STUDIES", 100))
BY_HABITAT = dict.fromkeys(["D", "mu", "k"], "~ habitat")


def planned():
    """Four meadows in open ground beside a forest: 300 animals, and eight days of changing weather."""
    corners = [(150, 150), (380, 170), (170, 400), (560, 480)]
    sites = {str(i): box(x, y, x + 100, y + 100) for i, (x, y) in enumerate(corners, 1)}
    meadow = union_all(list(sites.values()))
    forest = box(320, 320, 520, 800)
    study = fd.Study(
        habitats={"meadow": meadow, "forest": forest, "open": box(0, 0, 800, 800) - meadow - forest},
        sites=sites,
        captures=simulated.marked(300, sites, 4),
        searches=simulated.daily(sites, 8),
        activity=pd.DataFrame({"time": range(1, 8), "activity": np.resize([1.0, 0.5], 7)}),
        models={"B": BY_HABITAT},
    )
    truth = {"D": 20_000.0, "mu": 0.12, "k": {"meadow": 1.0, "open": 0.05, "forest": 0.03}, "p": 0.45}
    return simulated.Bench(study, truth, 10.0)


def one(bench, index):
    data = bench.walk(np.random.default_rng([18, index]))
    begun = time.process_time()
    fit = bench.fit(data)
    return {
        "seconds": time.process_time() - begun,
        "converged": bool(fit.converged),
        "kinds": sorted({warning.kind for warning in fit.warnings}),
    }


def run(path=None, seconds=np.inf):
    bench = planned()
    bench.fit(bench.walk(np.random.default_rng(0)))  # so that no study pays for loading the kernels
    results = simulated.run_jobs({str(i): partial(one, bench, i) for i in range(STUDIES)}, path, seconds)
    if results is None:
        return
    times = np.array([result["seconds"] for result in results.values()])
    ratio = times.max() / np.median(times)
    measured = f"{ratio:.1f} times the median of {np.median(times):.1f} processor-seconds"
    yield Row(f"The slowest of {len(times)} fits of a badly determined model", measured, "≤ 10", ratio <= 10)
    kinds = Counter(kind for result in results.values() for kind in result["kinds"])
    yield Row("their warnings", ", ".join(f"{kind} {count}" for kind, count in kinds.most_common()), "", None)


if __name__ == "__main__":
    simulated.main(run)
