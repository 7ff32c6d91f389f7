"""Abundance on simulated populations of known size, whose animals emerge through the season and walk on a lattice."""

import warnings

import numpy as np
import pandas as pd
from shapely import box, union_all

import fem_diffusion as fd
from benchmarks.harness import Row
from fem_diffusion.kernels.walk import ALIVE, TRAPPED
from fem_diffusion.simulate.lattice import Lattice
from fem_diffusion.simulate.walk import Habits, Walkers

POPULATIONS = {"searches": 200, "traps": 30}
DAYS, STEPS = 14, 4
"""Animals emerge at so many times a day."""
MEADOWS = {"A": box(100, 100, 200, 200), "B": box(300, 120, 380, 200), "C": box(160, 300, 280, 380)}
PLOTS = {"A": box(130, 130, 170, 170), "B": box(320, 140, 360, 180), "C": box(200, 320, 240, 360)}
HABITATS = {"meadow": union_all(list(MEADOWS.values()))}
HABITATS["field"] = box(0, 0, 500, 500) - HABITATS["meadow"]
D, MU, K, P, RATE = 6000.0, 0.12, 0.03, 0.4, 1.5


def population(design, rng, size=600):
    """A study, the animals that were ever there to be caught, and those in the sites each day.

    With searches, animals emerge in the meadows, unevenly, and a quarter of the searches are left out. With traps they
    emerge everywhere, in proportion to k. A fifth of the unmarked animals that are caught are let go unmarked.
    """
    trapped = design == "traps"
    sites = PLOTS if trapped else MEADOWS
    landscape = fd.Study(habitats=HABITATS, sites=sites)._data.landscape
    lattice = Lattice.of(landscape, 5.0 if trapped else 10.0)
    k = np.array([1.0 if name == "meadow" else K for name in landscape.habitats])
    habits = Habits(np.full((1, 2), D), np.full((1, 2), MU), k[None], np.zeros((1, 2)), np.zeros((1, 2)))
    if trapped:
        cells = np.argwhere(lattice.ground >= 0)
        place = rng.choice(cells, size, p=k[lattice.ground[*cells.T]] / k[lattice.ground[*cells.T]].sum())
    else:
        place = lattice.in_sites(rng.choice(3, size, p=[0.5, 0.15, 0.35]), rng)
    emerges = rng.beta(2, 2.5, size) * (DAYS + 2) - 2
    # The twins start alike and meet perfect traps, which shows how many animals ever enter one.
    walkers, twins = (Walkers(lattice, place, np.zeros(size), None, rng) for _ in range(2))
    marked, there = np.zeros(size, bool), np.zeros(size, bool)
    captures, encounters, visits, present = [], [], [], []
    for day in range(-1, DAYS + 1):
        for start in day - 1 + np.arange(STEPS) / STEPS:
            open_ = np.array([[1.0, 1, 1, 0]]) * (trapped and day >= 1)
            walkers.advance(emerges <= start, habits, 1 / STEPS, traps=RATE * open_)
            if trapped:
                twins.advance(emerges <= start, habits, 1 / STEPS, traps=1e9 * open_)
        if day < 1:
            continue
        site = np.where((emerges <= day - 1 / STEPS) & (walkers.fate == ALIVE), lattice.site[*walkers.place.T], -1)
        there |= site >= 0
        present.append(np.sum(site >= 0))
        visited = np.flatnonzero(trapped | (rng.random(3) < 0.75) | (np.arange(3) == day % 3))
        visits += [(day, list(sites)[one]) for one in visited]
        caught = walkers.fate == TRAPPED if trapped else np.isin(site, visited) & (rng.random(size) < P)
        marked |= caught & (rng.random(size) < 0.8)
        site = lattice.site[*walkers.place.T]
        for animal in np.flatnonzero(caught):
            name = list(sites)[site[animal]]
            captures.append((animal, day, name)) if marked[animal] else encounters.append((day, name, 1))
        walkers.fate[caught], walkers.place[caught] = ALIVE, lattice.in_sites(site[caught], rng)
    visits = pd.DataFrame(visits, columns=["time", "site"])
    openings = pd.DataFrame({"site": visits["site"], "start": visits["time"] - 1, "end": visits["time"]})
    study = fd.Study(
        habitats=HABITATS,
        sites=sites,
        captures=pd.DataFrame(captures, columns=["individual", "time", "site"]),
        encounters=pd.DataFrame(encounters, columns=["time", "site", "count"]),
        models={"true": {"k": "~ habitat"}},
        mesh={"tolerance": 0.5},
        **({"traps": openings} if trapped else {"searches": visits}),
    )
    if trapped:  # those that the sites would hold without traps
        share = sum(plot.area for plot in PLOTS.values()) / (HABITATS["meadow"].area + K * HABITATS["field"].area)
        born = np.ceil(emerges * STEPS) / STEPS
        present = [share * np.exp(-MU * (day - 0.5 - born[born < day - 0.4])).sum() for day in range(1, DAYS + 1)]
    return study, int(np.sum(twins.fate == TRAPPED) if trapped else there.sum()), np.array(present)


def one(design, index):
    """Rows of the truth, the estimate and its limits: first for the total, then for each day."""
    study, total, present = population(design, np.random.default_rng([1996, index]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fd.ResultWarning)
        found = study.fit().abundance(seed=index)
    by_day = {row["time"]: row for row in found.present}
    rows = [found.total, *(by_day.get(day, {}) for day in range(1, DAYS + 1))]
    estimates = np.array([[row.get(key) for key in ("estimate", "lower", "upper")] for row in rows], dtype=float)
    return np.column_stack([[total, *present], estimates])


def rows_of(design, results):
    rows = []
    for name, part in (("total", results[:, 0]), ("present", results[:, 1:].reshape(-1, 4))):
        truth, estimate, lower, upper = part.T
        known = np.isfinite(estimate)
        bias, cover = estimate[known].sum() / truth[known].sum() - 1, np.mean((lower <= truth) & (truth <= upper))
        job = f"Abundance by {design}, {len(results)} populations: `{name}`"
        rows.append(Row(f"{job}, bias", f"{bias:+.1%}", "under 5%", abs(bias) < 0.05))
        rows.append(Row(f"{job}, coverage", f"{cover:.1%}", "90–99%", 0.9 <= cover <= 0.99))
    return rows


def run():
    for design, count in POPULATIONS.items():
        yield from rows_of(design, np.array([one(design, index) for index in range(count)]))
