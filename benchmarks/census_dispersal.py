"""How often the 95% intervals of the methods for exact counts hold the truth, on simulated counts."""

import warnings
from functools import partial

import numpy as np

from benchmarks.harness import Row
from fem_diffusion import ResultWarning, census
from fem_diffusion.census import Connectivity

DATASETS = 500
"""A true 95% then lies three standard errors from either pass mark."""
QUICK = {"replicates": 200, "workers": 1}
RING = Connectivity.ring(8)
ONE_WAY = Connectivity.from_matrix(np.roll(np.eye(8), 1, axis=1), name="one-way ring")
UNEQUAL = Connectivity.lattice(3, 3, sizes=[1, 2, 4, 1, 3, 1, 2, 1, 5])
A, M = np.array([[0.6, -0.2], [0.25, 0.7]]), np.array([[0.1, 0.05], [0.0, 0.25]])


def one_species(seed, *, layout=RING, a=0.5, m=0.1, censuses=100, intervals="bootstrap", **noise):
    counts = census.simulate_dispersal(layout, a=a, m=m, censuses=censuses, seed=seed, **noise)
    fit = census.fit_dispersal(counts, layout, intervals=intervals, seed=seed, **QUICK)
    found = {"m": fit.m_lower <= m <= fit.m_upper, "a": fit.a_lower <= a <= fit.a_upper}
    return found | ({"the test at 5% keeps m = 0": fit.p_value > 0.05} if m == 0 else {})


def two_species(seed):
    counts = census.simulate_structured_dispersal(RING, A=A, M=M, censuses=60, seed=seed)
    return entries(census.fit_structured_dispersal(counts, RING, seed=seed, **QUICK), M.ravel())


def density_dependent(seed):
    counts = census.simulate_dispersal(RING, a=0.7, m=0.2, density_dependence=[0.003], censuses=200, seed=seed)
    return entries(census.fit_density_dependent_dispersal(counts, RING, seed=seed, **QUICK), [0.2, 0.003])


def entries(fit, truth):
    rows = fit.estimates[fit.estimates["parameter"] == "M"]
    return dict(
        zip(
            "M of " + rows["of"] + " by " + rows["by"], (rows["lower"] <= truth) & (truth <= rows["upper"]), strict=True
        )
    )


def likelihood(seed):
    counts = census.simulate_dispersal(RING, a=0.5, m=0.1, censuses=100, correlation=0.3, seed=seed)
    row = (
        census.compare_connectivities(counts, [RING], method="exact-counts").table.set_index("connectivity").loc["ring"]
    )
    return {"m": row["m_lower"] <= 0.1 <= row["m_upper"]}


CASES = {
    "ring, 100 censuses": one_species,
    "ring, 100 censuses, Monte Carlo": partial(one_species, intervals="monte-carlo"),
    "ring, 20 censuses, a = 0.7": partial(one_species, censuses=20, a=0.7),
    "ring, 300 censuses, a = 0.9": partial(one_species, censuses=300, a=0.9),
    "ring, 60 censuses, a = -0.6, correlated noise": partial(one_species, censuses=60, a=-0.6, correlation=0.5),
    "ring, 60 censuses, no dispersal": partial(one_species, censuses=60, m=0),
    "one-way ring, 60 censuses": partial(one_species, layout=ONE_WAY, censuses=60, m=0.3),
    "lattice of unequal patches, 60 censuses": partial(one_species, layout=UNEQUAL, censuses=60, m=0.2),
    "two species, 60 censuses": two_species,
    "density-dependent, 200 censuses": density_dependent,
    "likelihood, 100 censuses": likelihood,
}


def run():
    rows = []
    for number, (case, trial) in enumerate(CASES.items()):
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            found = [trial(number * DATASETS + seed) for seed in range(DATASETS)]
        for name in found[0]:
            share = np.mean([each[name] for each in found])
            rows.append(
                Row(f"Dispersal, {case}: {name}", f"{share:.1%} of {DATASETS}", "92–98%", 0.92 <= share <= 0.98)
            )
    return rows
