"""The two fixed SciPy baselines on `meadows`. They share no code with the package, and must not be tuned.

Both use quadratic elements on the stored mesh, four pole pairs, and SuperLU at SciPy's defaults with its factors
reused. Baseline 1 is the paper's method, one distinct history at a time. Baseline 2 is the batched algorithm.
"""

import json
from collections import Counter
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import skfem
from scipy.sparse.linalg import splu
from skfem.models.poisson import laplace, mass

from benchmarks.harness import seconds

HERE = Path(__file__).parent
MEADOWS = HERE.parent / "meshes" / "meadows"
SHIFTS = np.array(
    [
        -3.4085395014618025 + 8.773034564408096j,
        0.2694909873674961 + 6.082032592700097j,
        2.2922491478210563 + 3.600771496077135j,
        3.2209452450543408 + 1.1936196054193322j,
    ]
)
RESIDUES = np.array(
    [
        -0.056259849238726685 - 0.023147728690215964j,
        1.2651534901609252 + 0.8878393553239519j,
        -4.872462992400118 - 7.4335377511899345j,
        3.663550622672393 + 19.051231512330666j,
    ]
)


def jittered(call, spread=0.05):
    """The true values of `meadows`, with D, mu, k and p moved by some percent, differently at each `call`."""
    values = json.loads((MEADOWS / "values.json").read_text())
    factors = np.exp(np.random.default_rng(call).uniform(-spread, spread, 4))
    return {
        name: {key: 1.0 if (name, key) == ("k", "meadow") else value * factor for key, value in table.items()}
        for (name, table), factor in zip(values.items(), factors, strict=True)
    }


class Meadows:
    """The matrices and the histories, which no parameter changes and no timing includes."""

    def __init__(self):
        stored = np.load(HERE / "baseline_mesh.npz")
        mesh = skfem.MeshTri(np.ascontiguousarray(stored["points"].T), np.ascontiguousarray(stored["triangles"].T))
        self.pieces = {}
        for habitat, site in sorted(set(zip(stored["habitat"].tolist(), stored["site"].tolist(), strict=True))):
            chosen = np.flatnonzero((stored["habitat"] == habitat) & (stored["site"] == site))
            basis = skfem.Basis(mesh, skfem.ElementTriP2(), elements=chosen)
            self.pieces[habitat, site] = mass.assemble(basis), laplace.assemble(basis)
        self.unknowns = basis.N

        captures, searches, activity = (
            pd.read_csv(MEADOWS / f"{name}.csv", dtype={"site": str}, parse_dates=["time"])
            for name in ("captures", "searches", "activity")
        )
        start = searches["time"].min()
        for table in (captures, searches, activity):
            table["day"] = (table["time"] - start).dt.days
        self.last = searches["day"].max()
        self.activity = dict(zip(activity["day"], activity["activity"], strict=True))
        self.searched = searches.groupby("day")["site"].agg(list).to_dict()
        animals = captures.sort_values("day").groupby("individual")
        self.histories = Counter(tuple(zip(rows["day"], rows["site"], strict=True)) for _, rows in animals)


class Operators:
    """What both baselines compute once for each set of values."""

    def __init__(self, case, D, mu, k, p):
        pieces = case.pieces.items()
        M = sum(k[h] * m for (h, _), (m, _) in pieces)
        S = sum(k[h] * D[h] * s for (h, _), (_, s) in pieces)
        R = sum(k[h] * mu[h] * m for (h, _), (m, _) in pieces)
        inside = {site: sum(k[h] * m for (h, s), (m, _) in pieces if s == site) for site in p}
        plain = {site: sum(m for (_, s), (m, _) in pieces if s == site) for site in p}
        one = np.ones(case.unknowns)
        self.release = {site: m @ one / m.sum() for site, m in plain.items()}
        self.capture = {site: p[site] * (m @ one) for site, m in inside.items()}
        self.thin = {day: M - sum(p[site] * inside[site] for site in sites) for day, sites in case.searched.items()}
        self.any_capture = {day: sum(self.capture[site] for site in sites) for day, sites in case.searched.items()}
        factors = {q: [splu((z * M + q * S + R).tocsc()) for z in SHIFTS] for q in set(case.activity.values())}
        self.factors = {day: factors[q] for day, q in case.activity.items()}

    def step(self, day, f):
        """From moments on `day` to w on the next."""
        f = f.astype(complex)
        return sum(c * lu.solve(f) for c, lu in zip(RESIDUES, self.factors[day], strict=True)).real


def one_at_a_time(case, values):
    """Baseline 1."""
    on, total = Operators(case, **values), 0.0
    for history, count in case.histories.items():
        caught, (first, site) = dict(history), history[0]
        f = on.release[site]
        for day in range(first + 1, case.last + 1):
            w = on.step(day - 1, f)
            if day in caught:
                chance, f = on.capture[caught[day]] @ w, on.release[caught[day]]
            else:
                chance = 1 - on.any_capture[day] @ w
                f = on.thin[day] @ w / chance
            total += count * np.log(chance)
    return total


def batched(case, values):
    """Baseline 2."""
    on, total, recaptures, lost, retire = Operators(case, **values), 0.0, Counter(), Counter(), {}
    for history, count in case.histories.items():
        lost[history[-1]] += count
        for release, capture in pairwise(history):
            recaptures[release, capture] += count
            retire[release] = max(retire.get(release, 0), capture[0])
    columns = {}
    for day in range(case.last):
        columns = {release: f for release, f in columns.items() if retire[release] > day}
        columns |= {release: on.release[release[1]] for release in retire if release[0] == day}
        w = on.step(day, np.column_stack(list(columns.values())))
        now = dict(zip(columns, w.T, strict=True))
        for (release, (when, site)), count in recaptures.items():
            if when == day + 1:
                total += count * np.log(on.capture[site] @ now[release])
        columns = dict(zip(columns, (on.thin[day + 1] @ w).T, strict=True))
    seen = np.zeros(case.unknowns)
    for day in range(case.last - 1, -1, -1):
        seen = on.step(day, on.any_capture[day + 1] + on.thin[day + 1] @ seen)
        total += sum(n * np.log(1 - on.release[site] @ seen) for (when, site), n in lost.items() if when == day)
    return total


@cache
def baseline_seconds(number):
    """The time of one likelihood of baseline 1 or 2, measured once in a run."""
    case = Meadows()
    method, repeats = {1: (one_at_a_time, 1), 2: (batched, 3)}[number]
    return seconds(lambda call: method(case, jittered(call)), repeats)
