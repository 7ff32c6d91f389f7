"""Goodness of fit: the recaptures observed against those that the model expects of the same releases."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_diffusion.diagnose import faults
from fem_diffusion.diagnose.findings import FAULTS, Findings
from fem_diffusion.diagnose.monte_carlo import after_refit, basis_of, discrepancy, share_as_large
from fem_diffusion.diagnose.panels import TITLES, Panel, Sorting
from fem_diffusion.diagnose.releases import Recaptures
from fem_diffusion.diagnose.replicates import Draws
from fem_diffusion.errors import Caution
from fem_diffusion.simulate.animals import NUDGE, Animals, Neighbour, shifted
from fem_diffusion.simulate.outcomes import Outcomes
from fem_diffusion.study.data import Model

log = logging.getLogger(__name__)

SIMULATIONS_A_PARAMETER = 10
_MOST_SCORE = 100.0
"""Of one fate. A move of 20 standard deviations has such a score in log D."""
_AIMED = {"classes": 4, "home_range": 4, "direction": 4, "marking": 4, "site": 1, "day": 1}
"""The weight of each fault's own test in the overall one, where a panel has 1. More finds these faults sooner, and
others later. The `diagnosis` benchmark measures the first."""
_CELLS_AT_ONCE = 1_000_000
_NEGLIGIBLE = 1e-10
_LISTED = 10


@dataclass(frozen=True, eq=False)
class Assessment:
    p_value: float
    simulations: int
    panels: list[dict[str, Any]]
    """Each has `name, title, p_value, outside` and `cells`: rows of `label, observed, expected, lower, upper`."""
    findings: list[dict[str, Any]]
    least_likely: list[dict[str, Any]]
    warnings: list[str]


def _scores(draws: Draws, estimated: Sequence[Neighbour]) -> np.ndarray:
    """(data sets, coefficients): the slopes of the log-likelihood, up to a constant."""
    columns = [np.empty((draws.simulations + 1, 0))]
    animal = draws.releases.animal[draws.recaptures.release]
    for i, (animals, level) in enumerate(estimated):
        log.info("Allowing for estimated parameter %d of %d", i + 1, len(estimated))
        slopes = draws.gain(draws.chances(animals), _MOST_SCORE * NUDGE) / NUDGE
        level = np.zeros(len(animals.group), int) if level is None else level
        columns.append(draws.tally(level[animal], level.max() + 1, slopes))
    return np.hstack(columns)


def _unfitted(animals: Animals, fitted: Model | None) -> list[Neighbour]:
    """A step in each parameter that was given and not fitted. A mere wrong value must not pass for another fault."""
    given = [name for name in ("D", "mu", "k", "p", "rate") if not isinstance(getattr(fitted, name, None), str)]
    return [Neighbour(shifted(animals, name, NUDGE)) for name in given if getattr(animals.rates, name).size]


def _expected(draws: Draws, panels: dict[str, Panel]) -> dict[str, np.ndarray]:
    """The counts that the model expects, where there are no positions."""
    table = draws.table[:, :-1]
    releases = draws.releases
    expected = {name: np.zeros(len(panel.cells)) for name, panel in panels.items()}
    size = max(1, _CELLS_AT_ONCE // table.shape[1])
    for first in range(0, len(table), size):
        release, occasion = np.nonzero(table[first : first + size] > _NEGLIGIBLE)
        possible = Recaptures(releases, first + release, occasion)
        mean = releases.count[possible.release] * table[possible.release, occasion]
        for name, panel in panels.items():
            expected[name] += np.bincount(panel.sort(possible) + 1, mean, len(panel.cells) + 1)[1:]
    return expected


def _cells(panel: Panel, counts: np.ndarray, expected: np.ndarray) -> list[dict[str, Any]]:
    lower, upper = np.quantile(counts[1:], [0.025, 0.975], axis=0, method="inverted_cdf")
    return [
        cell | {"observed": int(seen), "expected": float(mean), "lower": int(low), "upper": int(high)}
        for cell, seen, mean, low, high in zip(panel.cells, counts[0], expected, lower, upper, strict=True)
    ]


def _shown(name: str, cells: list[dict[str, Any]], counts: np.ndarray, basis: np.ndarray) -> dict[str, Any]:
    """A panel with its test, and the cells that anything could fall in."""
    used = [cell for cell in cells if cell["observed"] or cell["expected"] > 0]
    outside = sum(not cell["lower"] <= cell["observed"] <= cell["upper"] for cell in used)
    p = float(share_as_large(discrepancy(counts, basis))[0])
    return {"name": name, "title": TITLES[name], "p_value": p, "outside": outside, "cells": used}


def _overall(counts: dict[str, np.ndarray], statistics: dict[str, np.ndarray], basis: np.ndarray) -> float:
    """The p-value of the panels and the faults' own tests together, by the sum of the reciprocals of theirs."""
    evidence = [1 / share_as_large(discrepancy(own, basis)) for own in counts.values()]
    evidence += [_AIMED[name] / test.p for name, test in faults.tests_of(statistics, basis).items() if name in _AIMED]
    return float(share_as_large(np.sum(evidence, axis=0))[0])


def _least_likely(draws: Draws) -> list[dict[str, Any]]:
    releases = draws.releases
    never = draws.outcomes.never
    data = releases.data
    instants = releases.timeline.instants
    observed = releases.observed
    observed = observed.assign(probability=draws.table[observed["release"], observed["outcome"]])
    if data.records.batches:
        observed = observed.drop_duplicates(["release", "outcome"])
    least = observed.sort_values("probability", kind="stable").head(_LISTED)
    release = least["release"].to_numpy()
    seen = (least["outcome"] < never).to_numpy()
    found = Recaptures(releases, release, least["outcome"].to_numpy() % never, least[["x", "y"]].to_numpy())
    names = list(data.landscape.sites)
    label = data.records.label
    as_rare = draws.table <= least["probability"].max()
    rare = draws.table[as_rare]
    expected = (draws.table * releases.count[:, None])[as_rare]
    return [
        {
            "individual": data.records.individuals.index[animal],
            "release_time": label(instants[releases.instant[own]]),
            "release_site": names[site] if site >= 0 else "({:.0f}, {:.0f})".format(*releases.point[own]),
            "time": label(instants[found.instant[i]]) if seen[i] else None,
            "site": names[found.site[i]] if seen[i] else None,
            "distance": float(found.distance[i]) if seen[i] else None,
            "probability": float(probability),
            "expected": float(expected[rare <= probability].sum()),
        }
        for i, (animal, own, site, probability) in enumerate(
            zip(least["animal"], release, releases.site[release], least["probability"], strict=True)
        )
    ]


def _differing(draws: Draws, model: Model, gain: np.ndarray, basis: np.ndarray) -> str:
    """Whether classes of animals seem to differ more in D or in k. `gain` is that from classes of D."""
    if not isinstance(model.k, str) or not draws.animals.rates.k.any():
        return "D"
    if not isinstance(model.D, str):
        return "k"
    left = after_refit(np.column_stack([gain, faults.classes_gain(draws, "k")]), basis)
    return "Dk"[int(np.argmax(left[0] / (left[1:].std(axis=0) + 1e-12)))]


def assess(
    outcomes: Outcomes,
    animals: Animals,
    estimated: Sequence[Neighbour],
    model: tuple[str, Model],
    simulations: int,
    rng: np.random.Generator,
) -> Assessment:
    """Check a study against its animals' parameters.

    `estimated` is empty unless they were fitted to it. The named `model` is the one that findings suggest changes to.
    """
    coefficients = sum(1 if level is None else level.max() + 1 for _, level in estimated)
    draws = Draws(outcomes, animals, max(simulations, SIMULATIONS_A_PARAMETER * coefficients), rng)
    scores = _scores(draws, estimated)
    releases = draws.releases
    recaptures = draws.recaptures
    basis = basis_of(scores)

    panels = Sorting(releases, recaptures, draws.counts[1:].sum(axis=0)).panels()
    counts = {name: draws.tally(panel.sort(recaptures), len(panel.cells)) for name, panel in panels.items()}
    means = {name: own[1:].mean(axis=0) for name, own in counts.items()}
    expected = means if releases.exact.any() else _expected(draws, panels)
    cells = {name: _cells(panel, counts[name], expected[name]) for name, panel in panels.items()}
    shown = [panel for name in panels if (panel := _shown(name, cells[name], counts[name], basis))["cells"]]

    log.info("Looking for the kind of any misfit")
    statistics = faults.statistics(draws, basis) | {name: counts[name] for name in ("site", "day")}
    overall = _overall(counts, statistics, basis)
    named = {}
    if overall <= 0.05:
        basis = basis_of(np.hstack([scores, _scores(draws, _unfitted(animals, model[1] if estimated else None))]))
        named = faults.named(statistics, basis) if _overall(counts, statistics, basis) <= 0.05 else {}
    differing = _differing(draws, model[1], statistics["classes"], basis) if "classes" in named else "D"
    in_words = Findings(outcomes.data, releases.timeline, model, cells, differing)
    findings = [in_words(kind, test) for kind, test in named.items()]
    warnings = _warnings(int(counts["site"][0].sum()), overall, shown, findings)
    return Assessment(overall, draws.simulations, shown, findings, _least_likely(draws), warnings)


def _warnings(
    recaptures: int, overall: float, panels: list[dict[str, Any]], findings: list[dict[str, Any]]
) -> list[str]:
    warnings: list[str] = []
    if overall <= 0.05:
        worst = "; ".join(panel["title"].lower() for panel in panels if panel["p_value"] <= 0.05)
        faulty = "; ".join(FAULTS[finding["kind"]] for finding in findings)
        pointer = f"The findings point to: {faulty}. " if faulty else f"See: {worst}. " if worst else ""
        warnings.append(
            Caution(
                "misfit",
                f"The data depart from the model (goodness of fit, p = {overall:.2g}). {pointer}Estimates may be "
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
