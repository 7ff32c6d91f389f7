"""Goodness of fit: the recaptures observed against those that the model expects of the same releases."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_diffusion.diagnose import faults
from fem_diffusion.diagnose.findings import FAULTS, MOVEMENT, SITES_AND_DAYS, Findings, in_words
from fem_diffusion.diagnose.least_likely import least_likely
from fem_diffusion.diagnose.monte_carlo import basis_of, discrepancy, share_as_large
from fem_diffusion.diagnose.panels import TITLES, Counts, Panel, Sorting
from fem_diffusion.diagnose.releases import Recaptures
from fem_diffusion.diagnose.replicates import Draws
from fem_diffusion.errors import Caution
from fem_diffusion.simulate.animals import NUDGE, Animals, Neighbour, shifted
from fem_diffusion.simulate.outcomes import Outcomes
from fem_diffusion.study.data import Model
from fem_diffusion.study.patches import missing_patch

log = logging.getLogger(__name__)

LEVEL = 0.05
"""The check rejects a model at this p-value or less."""
SIMULATIONS_A_PARAMETER = 10
"""The regression on the scores needs many more data sets than coefficients."""
_MOST_SCORE = 100.0
"""Of one fate. A move of 20 standard deviations has such a score in log D."""
_AIMED = {"classes": 4, "home_range": 4, "direction": 4, "marking": 4, "site": 1, "day": 1}
"""The weight of each fault's own test in the overall one, where a panel has 1. More finds these faults sooner, and
others later. The `diagnosis` benchmark measures the first."""
_OF_SITES_AND_DAYS = ("site", "day", "search")
"""The panels and faults that are not of movement."""
_THREATENED = {MOVEMENT: "D, k, mu and predicted movement", SITES_AND_DAYS: "the chance of capture, mu and abundance"}
_CELLS_AT_ONCE = 1_000_000
_NEGLIGIBLE = 1e-10
_FEW_RECAPTURES = 30


@dataclass(frozen=True, eq=False)
class Assessment:
    """See `GoodnessOfFit`."""

    p_value: float
    aspects: list[dict[str, Any]]
    simulations: int
    panels: list[dict[str, Any]]
    findings: list[dict[str, Any]]
    least_likely: list[dict[str, Any]]
    warnings: list[str]
    fault_p_values: dict[str, float]
    """Of each fault's own test, where the study can show it."""


def _scores(draws: Draws, estimated: Sequence[Neighbour]) -> np.ndarray:
    """(data sets, coefficients): the gradient of the log-likelihood, up to a constant."""
    columns = [np.empty((draws.simulations + 1, 0))]
    animal = draws.releases.animal[draws.recaptures.release]
    for i, (animals, level) in enumerate(estimated):
        log.info("Allowing for estimated parameter %d of %d", i + 1, len(estimated))
        scores = draws.gain(draws.chances(animals), _MOST_SCORE * NUDGE) / NUDGE
        level = np.zeros(len(animals.group), int) if level is None else level
        columns.append(draws.tally(level[animal], level.max() + 1, scores))
    return np.hstack(columns)


def _unfitted(animals: Animals, fitted: Model | None) -> list[Neighbour]:
    """A step in each parameter that was given and not fitted. A mere wrong value must not pass for another fault."""
    names = ("D", "mu", "k", "p", "rate", "homing")
    given = [name for name in names if not isinstance(getattr(fitted, name, None), str)]
    in_use = [name for name in given if np.isfinite(getattr(animals.rates, name)).any()]
    return [Neighbour(shifted(animals, name, NUDGE)) for name in in_use]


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


def _counted(draws: Draws) -> dict[str, Counts]:
    """Every data set's recaptures in each panel."""
    panels = Sorting(draws.releases, draws.recaptures, draws.counts[1:].sum(axis=0)).panels()
    counts = {name: draws.tally(panel.sort(draws.recaptures), len(panel.cells)) for name, panel in panels.items()}
    if draws.releases.exact.any():
        expected = {name: own[1:].mean(axis=0) for name, own in counts.items()}
    else:
        expected = _expected(draws, panels)
    return {name: Counts(panel.cells, counts[name], expected[name]) for name, panel in panels.items()}


def _shown(name: str, counts: Counts, p_value: float) -> dict[str, Any]:
    """A panel with its test, and the cells that anything could fall in."""
    cells = [cell for cell in counts.rows() if cell["observed"] or cell["expected"] > 0]
    outside = sum(not cell["lower"] <= cell["observed"] <= cell["upper"] for cell in cells)
    return {"name": name, "title": TITLES[name], "p_value": p_value, "outside": outside, "cells": cells}


class _Evidence:
    """Every data set's p-value in each panel, and in each fault's own test."""

    def __init__(self, panels: dict[str, Counts], statistics: dict[str, np.ndarray], basis: np.ndarray) -> None:
        self.panels = {name: share_as_large(discrepancy(own.by_data_set, basis)) for name, own in panels.items()}
        self.faults = {name: test.p for name, test in faults.tests_of(statistics, basis).items() if name in _AIMED}

    def p_value(self, among: Collection[str] = (*TITLES, *_AIMED)) -> float:
        """That of some panels and faults together, by the sum of the reciprocals of theirs."""
        evidence = [1 / p for name, p in self.panels.items() if name in among]
        evidence += [_AIMED[name] / p for name, p in self.faults.items() if name in among]
        return float(share_as_large(np.sum(evidence, axis=0))[0])

    def aspects(self) -> list[dict[str, Any]]:
        """Movement, and apart from it the sites and days."""
        members = {MOVEMENT: {*TITLES, *_AIMED} - set(_OF_SITES_AND_DAYS), SITES_AND_DAYS: set(_OF_SITES_AND_DAYS)}
        return [
            {"name": name, "p_value": self.p_value(among), "threatens": _THREATENED[name]}
            for name, among in members.items()
        ]


def assess(
    outcomes: Outcomes,
    animals: Animals,
    estimated: Sequence[Neighbour],
    named_model: tuple[str, Model],
    simulations: int,
    rng: np.random.Generator,
) -> Assessment:
    """Check a study against its animals' parameters.

    `estimated` is empty unless they were fitted to it. `named_model` is the one that findings suggest changes to.
    """
    name, model = named_model
    coefficients = sum(1 if level is None else level.max() + 1 for _, level in estimated)
    draws = Draws(outcomes, animals, max(simulations, SIMULATIONS_A_PARAMETER * coefficients), rng)
    scores = _scores(draws, estimated)
    basis = basis_of(scores)
    panels = _counted(draws)

    log.info("Looking for the kind of any misfit")
    statistics = faults.statistics(draws, basis) | {kind: panels[kind].by_data_set for kind in faults.COUNTED}
    evidence = _Evidence(panels, statistics, basis)
    p_value = evidence.p_value()
    findings = []
    describe = Findings(outcomes.data, name, model, panels)
    if estimated and (cautions := missing_patch(outcomes.data, model, animals.rates)):
        findings = [describe.of_missing_patch(cautions[0], p_value)]  # any other finding would be its echo
    elif p_value <= LEVEL:
        unfitted = _scores(draws, _unfitted(animals, model if estimated else None))
        wider = basis_of(np.hstack([scores, unfitted]))
        if _Evidence(panels, statistics, wider).p_value() <= LEVEL:
            findings = [describe.of_fault(kind, test) for kind, test in faults.named(statistics, wider).items()]

    shown = [_shown(kind, counts, float(evidence.panels[kind][0])) for kind, counts in panels.items()]
    shown = [panel for panel in shown if panel["cells"]]
    aspects = evidence.aspects()
    warnings = [_misfit(p_value, aspects, shown, findings)] if p_value <= LEVEL else []
    if (recaptures := int(panels["site"].by_data_set[0].sum())) < _FEW_RECAPTURES:
        text = f"With {recaptures} recaptures, the goodness-of-fit check can detect only a gross misfit."
        warnings.append(Caution("few_data", text))
    by_fault = {kind: float(p[0]) for kind, p in evidence.faults.items()}
    return Assessment(p_value, aspects, draws.simulations, shown, findings, least_likely(draws), warnings, by_fault)


def _misfit(
    p_value: float, aspects: list[dict[str, Any]], panels: list[dict[str, Any]], findings: list[dict[str, Any]]
) -> str:
    sentences = [f"The data depart from the model (goodness of fit, p = {p_value:.2g})."]
    if findings:
        sentences.append(f"The findings point to: {'; '.join(FAULTS[one['kind']].name for one in findings)}.")
    elif worst := [panel["title"].lower() for panel in panels if panel["p_value"] <= LEVEL]:
        sentences.append(f"See: {'; '.join(worst)}.")
    if threatened := dict.fromkeys(name for finding in findings for name in finding["threatens"]):
        sentences.append(f"That threatens {in_words(threatened)}.")
    else:
        failing = [aspect for aspect in aspects if aspect["p_value"] <= LEVEL]
        sentences += [f"The misfit of {one['name']} threatens {one['threatens']}." for one in failing]
    sentences.append("Intervals may be too narrow.")
    if not findings or findings[0]["kind"] != "patch":
        sentences.append("`suggest` fits and checks each term that might help.")
    return Caution("misfit", " ".join(sentences))
