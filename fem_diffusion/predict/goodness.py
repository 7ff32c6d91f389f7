"""Goodness of fit: the recaptures observed against those that the model expects of the same releases.

Given its release, each segment is one draw from that release's outcomes, so data sets are simulated by the thousand
from one table of probabilities. A fit lies closer to its own data than the truth does. So before data sets are
compared, the part of each one's residuals that a refit would remove, their regression on its score, is taken out
(Neyman's C(alpha) construction).
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_diffusion.errors import Caution, InputError
from fem_diffusion.inference.chart import Chart
from fem_diffusion.predict.goodness_panels import TITLES, Panel, Releases, panels, site_distances
from fem_diffusion.predict.simulate_outcomes import Outcomes, draw
from fem_diffusion.study.design import Design
from fem_diffusion.study.rates import Rates

log = logging.getLogger(__name__)

SIMULATIONS_A_PARAMETER = 10
_NUDGE = 1e-3
_RESOLVED = 1e-9
_SPARSE = 0.5
"""Added to a cell's variance, so that one animal in a nearly empty cell does not decide the test."""
_CELLS_AT_ONCE = 1_000_000
_LISTED = 10


@dataclass(frozen=True, eq=False)
class Assessment:
    p_value: float
    simulations: int
    panels: list[dict[str, Any]]
    """Each has `name, title, p_value, outside` and `cells`: rows of `label, observed, expected, lower, upper`."""
    least_likely: list[dict[str, Any]]
    warnings: list[str]


def nudged(design: Design, chart: Chart, theta: np.ndarray) -> list[Rates]:
    """The rates after a small step in each coefficient, which leaves a boundary if the coefficient is on one."""
    x = chart.x(theta)
    steps = np.where(x > np.mean(chart.bounds, axis=0), -_NUDGE, _NUDGE)
    return [design.rates(chart.theta(x + step)) for step in np.diag(steps)]


class _Draws:
    """The observed outcome of each release, in column 0, and simulated ones."""

    def __init__(self, outcomes: Outcomes, rates: Rates, simulations: int, rng: np.random.Generator) -> None:
        self.outcomes, self.releases = outcomes, Releases.of(outcomes.data, outcomes.layout.timeline)
        if not len(self.releases.animal):
            raise InputError(f"{outcomes.data.source}: no animal was released, so there is no fit to check.")
        keys = np.column_stack([outcomes.layout.group[self.releases.animal], self.releases.number])
        self._keys, row = np.unique(keys, axis=0, return_inverse=True)
        self.row, self.table = row.ravel(), self._solve(rates)
        self.outcome = np.empty((len(keys), simulations + 1), np.int32)
        self.outcome[:, 0] = self.releases.outcome
        size = max(1, _CELLS_AT_ONCE // max(simulations, outcomes.never))
        self.chunks = np.array_split(np.arange(len(keys)), -(-len(keys) // size))
        for chunk in self.chunks:
            chance = rng.random((len(chunk), simulations))
            self.outcome[chunk, 1:] = draw(self.table[self.row[chunk]], np.arange(len(chunk))[:, None], chance)

    def _solve(self, rates: Rates) -> np.ndarray:
        group, number = self._keys.T
        return np.vstack([self.outcomes(rates, g, number[group == g]) for g in np.unique(group)])

    def score(self, other: Rates) -> np.ndarray:
        """Each data set's gain in log-likelihood at other rates."""
        gain = np.log(self._solve(other) + _RESOLVED) - np.log(self.table + _RESOLVED)
        return np.sum([gain[self.row[chunk, None], self.outcome[chunk]].sum(axis=0) for chunk in self.chunks], axis=0)

    def tally(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """The (data sets, cells) counts, and the expected count in each cell."""
        never, sets, size = self.outcomes.never, self.outcome.shape[1], len(panel.cells) + 1
        counts, expected = np.zeros(sets * size), np.zeros(size)
        for chunk in self.chunks:
            cell = np.zeros((len(chunk), never + 1), int)
            cell[:, :-1] = panel.sort(chunk[:, None], np.arange(never)[None]) + 1
            expected += np.bincount(cell.ravel(), self.table[self.row[chunk]].ravel(), size)
            drawn = np.take_along_axis(cell, self.outcome[chunk], axis=1) + size * np.arange(sets)
            counts += np.bincount(drawn.ravel(), minlength=len(counts))
        return counts.reshape(sets, size)[:, 1:], expected[1:]


def _basis(scores: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the (data sets, coefficients) scores, without the directions that are noise."""
    vectors, values, _ = np.linalg.svd(scores, full_matrices=False)
    return np.asarray(vectors[:, values > 1e-3 * _NUDGE * np.sqrt(len(scores))])


def _share_as_large(statistic: np.ndarray) -> np.ndarray:
    """Each data set's Monte Carlo p-value among all of them."""
    order = -np.round(statistic, 9)
    return np.asarray(np.searchsorted(np.sort(order), order, side="right") / len(order))


def _discrepancy(residuals: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Each data set's sum of squared, standardised residuals after its refit."""
    leverage = (basis**2).sum(axis=1, keepdims=True)
    left = (residuals - basis @ (basis.T @ residuals)) / np.sqrt(np.maximum(1 - leverage, 1e-6))
    return np.asarray((left**2 / (np.mean(left**2, axis=0) + _SPARSE)).sum(axis=1))


def _cells(panel: Panel, counts: np.ndarray, expected: np.ndarray) -> list[dict[str, Any]]:
    lower, upper = np.quantile(counts[1:], [0.025, 0.975], axis=0, method="inverted_cdf")
    return [
        cell | {"observed": int(seen), "expected": float(mean), "lower": int(low), "upper": int(high)}
        for cell, seen, mean, low, high in zip(panel.cells, counts[0], expected, lower, upper, strict=True)
        if seen or mean > 0
    ]


def _least_likely(draws: _Draws) -> list[dict[str, Any]]:
    data, timeline, releases = draws.outcomes.data, draws.outcomes.layout.timeline, draws.releases
    names, label, between = list(data.landscape.sites), data.records.label, site_distances(data)
    probability, count, rows = draws.table[draws.row, releases.outcome], np.bincount(draws.row), []
    for i in np.argsort(probability, kind="stable")[:_LISTED]:
        search, seen = releases.outcome[i], releases.outcome[i] < draws.outcomes.never
        site = timeline.search_site[search] if seen else None
        rows.append(
            {
                "individual": data.records.individuals.index[releases.animal[i]],
                "release_time": label(releases.time[i]),
                "release_site": names[releases.site[i]],
                "time": label(timeline.searches["time"].iloc[search]) if seen else None,
                "site": None if site is None else names[site],
                "distance": None if site is None else float(between(releases.site[i], site)),
                "probability": float(probability[i]),
                "expected": float(count @ np.where(draws.table <= probability[i], draws.table, 0).sum(axis=1)),
            }
        )
    return rows


def assess(
    outcomes: Outcomes, rates: Rates, estimated: Sequence[Rates], simulations: int, rng: np.random.Generator
) -> Assessment:
    """Check a study against `rates`. If they were fitted to it, `estimated` holds their `nudged` neighbours."""
    simulations = max(simulations, SIMULATIONS_A_PARAMETER * len(estimated))
    log.info("Simulating %s data sets", f"{simulations:,}")
    draws, scores = _Draws(outcomes, rates, simulations, rng), np.zeros((simulations + 1, len(estimated)))
    for i, other in enumerate(estimated):
        log.info("Allowing for estimated parameter %d of %d", i + 1, len(estimated))
        scores[:, i] = draws.score(other)
    basis, found, evidence = _basis(scores), [], np.zeros(simulations + 1)
    for name, panel in panels(outcomes.data, outcomes.layout.timeline, draws.releases, draws.outcome[:, 1:50]).items():
        counts, expected = draws.tally(panel)
        if cells := _cells(panel, counts, expected):
            p = _share_as_large(_discrepancy(counts - expected, basis))
            evidence += 1 / p
            outside = sum(not cell["lower"] <= cell["observed"] <= cell["upper"] for cell in cells)
            panel_test = {"name": name, "title": TITLES[name], "p_value": float(p[0]), "outside": outside}
            found.append(panel_test | {"cells": cells})
    overall = float(_share_as_large(evidence)[0])
    return Assessment(overall, simulations, found, _least_likely(draws), _warnings(draws, overall, found))


def _warnings(draws: _Draws, overall: float, found: list[dict[str, Any]]) -> list[str]:
    recaptures = int((draws.releases.outcome < draws.outcomes.never).sum())
    warnings: list[str] = []
    if overall <= 0.05:
        worst = "; ".join(panel["title"].lower() for panel in found if panel["p_value"] <= 0.05)
        warnings.append(
            Caution(
                "misfit",
                f"The data depart from the model (goodness of fit, p = {overall:.2g}). See: {worst}. Estimates may be "
                "biased, and intervals too narrow.",
            )
        )
    if recaptures < 30:
        warnings.append(
            Caution(
                "few_data", f"With {recaptures} recaptures, the goodness-of-fit check can detect only a gross misfit."
            )
        )
    return warnings
