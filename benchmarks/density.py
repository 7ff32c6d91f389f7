"""Density and an area's total, from plots within a wider habitat, on simulated populations of known size.

The animals walk on a lattice. They emerge all over a meadow of 49 ha, unevenly from one hectare to the next, and some
stray into the field round it. Twelve plots, a tenth of the meadow, are searched. The fit is given the edge's true k,
which plots far from an edge cannot show.

`python -m benchmarks.density FIRST LAST FILE` adds some populations to a file, and sums up all that it holds.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from shapely import box

import fem_diffusion as fd
from benchmarks.harness import Row
from fem_diffusion.kernels.walk import ALIVE
from fem_diffusion.simulate.lattice import Lattice
from fem_diffusion.simulate.walk import Habits, Walkers

POPULATIONS = 100
SIZE = 3000
ROUNDS = (1, 2, 4, 5, 7, 8, 10, 11)
STEPS = 4
"""Animals emerge at so many times a day."""
MEADOW = box(200, 200, 900, 900)
HABITATS = {"meadow": MEADOW, "field": box(0, 0, 1100, 1100) - MEADOW}
PLOTS = {
    f"{i}{j}": box(x, y, x + 60, y + 70)
    for i, x in enumerate((260, 430, 600, 770))
    for j, y in enumerate((280, 510, 740))
}
D, MU, K, P = 600.0, 0.12, 0.1, 0.5
PATCHINESS = 0.5
"""The coefficient of variation of the emergence among hectares."""
HECTARES = MEADOW.area / 1e4


def population(rng):
    """A study, all the animals of the meadow, and its density in each round."""
    landscape = fd.Study(habitats=HABITATS, sites=PLOTS)._data.landscape
    lattice = Lattice.of(landscape, 10.0)
    meadow = list(landscape.habitats).index("meadow")
    none = np.zeros((1, 2))
    habits = Habits(none + D, none + MU, np.where(np.arange(2) == meadow, 1.0, K)[None], none, none)
    cells = np.argwhere(lattice.ground == meadow)
    richness = rng.gamma(PATCHINESS**-2, size=(12, 12))[*(lattice.centres(cells) // 100).astype(int).T]
    walkers = Walkers(lattice, rng.choice(cells, SIZE, p=richness / richness.sum()), np.zeros(SIZE), None, rng)
    emerges = rng.beta(2, 2.5, SIZE) * (ROUNDS[-1] + 3) - 3
    captures = []
    densities = []
    for day in range(-2, ROUNDS[-1] + 1):
        for start in day - 1 + np.arange(STEPS) / STEPS:
            walkers.advance(emerges <= start + 0.5 / STEPS, habits, 1 / STEPS)
        alive = (emerges <= day - 0.5 / STEPS) & (walkers.fate == ALIVE)
        if day == ROUNDS[0]:
            total = np.sum(alive | (emerges > day - 0.5 / STEPS))
        if day in ROUNDS:
            densities.append(np.sum(alive & (lattice.ground[*walkers.place.T] == meadow)) / HECTARES)
            site = lattice.site[*walkers.place.T]
            caught = np.flatnonzero(alive & (site >= 0) & (rng.random(SIZE) < P))
            captures += [(animal, day, list(PLOTS)[site[animal]]) for animal in caught]
            walkers.place[caught] = lattice.in_sites(site[caught], rng)
    study = fd.Study(
        habitats=HABITATS,
        sites=PLOTS,
        captures=pd.DataFrame(captures, columns=["individual", "time", "site"]),
        searches=pd.DataFrame([(day, site) for day in ROUNDS for site in PLOTS], columns=["time", "site"]),
        models={"true": {"k": K}},
        mesh={"tolerance": 1.0},
    )
    return study, total, densities


def one(index):
    """Rows of the truth, the estimate and its limits: first for the meadow's total, then for each round's density."""
    study, total, densities = population(np.random.default_rng([2024, index]))
    with warnings.catch_warnings(action="ignore", category=fd.ResultWarning):
        found = study.fit().abundance(area="meadow", seed=index)
    rows = [[row[key] for key in ("estimate", "lower", "upper")] for row in (found.area, *found.density)]
    return np.column_stack([[total, *densities], np.array(rows, dtype=float)])


def rows_of(results):
    for name, part in (("The area's total", results[:, 0]), ("Density", results[:, 1:].reshape(-1, 4))):
        truth, estimate, lower, upper = part.T
        bias = estimate.sum() / truth.sum() - 1
        cover = np.mean((lower <= truth) & (truth <= upper))
        job = f"{name} from plots, {len(results)} populations"
        yield Row(f"{job}: bias", f"{bias:+.1%}", "under 10%", abs(bias) < 0.1)
        yield Row(f"{job}: coverage", f"{cover:.1%}", "90–99%", 0.9 <= cover <= 0.99)


def run():
    yield from rows_of(np.array([one(index) for index in range(POPULATIONS)]))


if __name__ == "__main__":
    file = Path(sys.argv[3])
    for index in range(int(sys.argv[1]), int(sys.argv[2])):
        with file.open("a") as text:
            np.savetxt(text, one(index).reshape(1, -1))
    for row in rows_of(np.loadtxt(file, ndmin=2).reshape(-1, 1 + len(ROUNDS), 4)):
        print(*row, sep=" | ")
