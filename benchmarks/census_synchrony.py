"""Coverage of the synchrony analysis, on simulated colonies with the parameters of Engen et al.'s Table 1."""

import math

from benchmarks.harness import Row
from fem_diffusion.batch import BatchOptions, spread
from fem_diffusion.text import figure
from scripts.census.engen import TRUTH, recovery

DATASETS, REPLICATES = 100, 80
LEAST_COVERAGE = 0.95 - 2.5 * math.sqrt(0.95 * 0.05 / DATASETS)
"""95%, less 2.5 standard errors of a share of this many data sets."""
BIAS = {"rho0": 0.2, "rho at 100 km": 0.2, "scale": 0.25}
"""The share of the truth by which the median estimate may miss it."""


def run():
    rows = []
    for shape in TRUTH:
        table = recovery(shape, DATASETS, REPLICATES, spread(BatchOptions(), "simulated data sets"))[1]
        for name, part in table.groupby("name", sort=False):
            job, covered = f"Synchrony, {shape}, {name}", part["covered"].mean()
            if name in BIAS:
                truth, median = part["truth"].iloc[0], part["estimate"].median()
                target = f"{figure(truth, 3)} ± {BIAS[name]:.0%}"
                rows.append(Row(f"{job}: median", figure(median, 3), target, abs(median / truth - 1) <= BIAS[name]))
            measured = f"{covered:.1%} of {DATASETS}"
            rows.append(Row(f"{job}: coverage", measured, f"≥ {LEAST_COVERAGE:.1%}", covered >= LEAST_COVERAGE))
    return rows
