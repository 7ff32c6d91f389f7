"""The precision to expect of a design: the inverse of the expected Fisher information of its capture histories."""

import logging
from dataclasses import dataclass

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.inference.information import FLAT, Information
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.predict.simulate import first_captures, release_share
from fem_diffusion.predict.simulate_outcomes import Outcomes, release_numbers
from fem_diffusion.study.design import Design
from fem_diffusion.study.rates import Rates

log = logging.getLogger(__name__)

_STEP = 1e-4
_RESOLVED = 1e-9
_LIMITS = {"D": (-30.0, 40.0), "mu": (-25.0, 25.0), "k": (-30.0, 30.0), "p": (-20.0, 20.0)}
_LIMITS |= {"rate": (-25.0, 25.0), "drift_x": (-np.inf, np.inf), "drift_y": (-np.inf, np.inf)}
"""On the link scales, what stands for the ends of a parameter's range."""
_NUMBERS_AT_ONCE = 30_000_000


@dataclass(frozen=True, eq=False)
class Expectation:
    information: Information
    recaptures: float
    moves: float
    """The recaptures at another site than that of the release."""


def coefficients(design: Design, rates: Rates) -> np.ndarray:
    """The `theta` at which a model has these rates. It must be able to have them."""
    parts = []
    for (name, predictor), given in zip(design.predictors.items(), rates, strict=True):
        link = np.clip(np.broadcast_to(given, predictor.index.shape), *_LIMITS[name]).ravel()
        cell, offset = predictor.index.ravel(), np.clip(predictor.offset, *_LIMITS[name])
        used, first = np.unique(cell, return_index=True)
        parts.append(np.linalg.lstsq(predictor.matrix[used], link[first] - offset[used])[0])
        if np.abs((predictor.matrix @ parts[-1] + offset)[cell] - link).max(initial=0) > 1e-3:
            rule = getattr(design.model, name)
            raise InputError(
                f"{design.data.source}: the model '{design.name}' has {name} = {rule!r:.60}, which cannot take the "
                f"values given for {name}. Choose a model that can, or give values that suit this one."
            )
    return np.concatenate(parts)


def _traffic(outcomes: Outcomes, releases: np.ndarray, marked: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The expected number of each release: first captures, and then recaptures, which flow forward in time."""
    share, count = release_share(outcomes.data.records), np.zeros(len(releases))
    np.add.at(count, np.searchsorted(releases, marked), 1)
    later = np.isin(outcomes.searches, releases)
    target = np.searchsorted(releases, outcomes.searches[later])
    for i, row in enumerate(table):
        count[target] += share * count[i] * row[:-1][later]
    return count


def _information(
    outcomes: Outcomes, nudged: list[Rates], group: int, releases: np.ndarray, table: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """Σ count · (∂π)(∂π)ᵀ / π over the releases and their outcomes."""
    total = np.zeros((len(nudged), len(nudged)))
    size = max(8, _NUMBERS_AT_ONCE // (table.shape[1] * max(len(nudged), 1)))
    for start in range(0, len(releases), size):
        part = slice(start, start + size)
        scale = np.sqrt(count[part, None] / np.maximum(table[part], _RESOLVED)) * (table[part] > _RESOLVED) / _STEP
        slopes = np.empty((len(nudged), scale.size))
        for i, rates in enumerate(nudged):
            slopes[i] = ((outcomes(rates, group, releases[part]) - table[part]) * scale).ravel()
        total += slopes @ slopes.T
    return total


def expect(design: Design, theta: np.ndarray, solver: Solver) -> Expectation:
    """What the first captures and searches of `design.data` should yield, if the truth is `theta`."""
    data, timeline, rates = design.data, design.timeline, design.rates(theta)
    outcomes, first = Outcomes(data, design.layout, solver), first_captures(data.records)
    starts, nudged = (
        release_numbers(data, timeline, first),
        [design.rates(theta + d) for d in np.eye(len(theta)) * _STEP],
    )
    total, recaptures, moves = np.zeros((len(theta), len(theta))), 0.0, 0.0
    for group in np.unique(design.layout.group[first["released"].to_numpy(bool)]):
        log.info("Measuring the information of %s", data.source)
        marked = starts[(design.layout.group == group) & first["released"].to_numpy(bool)]
        releases = np.union1d(marked, outcomes.searches[outcomes.searches > marked.min()])
        table = outcomes(rates, group, releases)
        count = _traffic(outcomes, releases, marked, table)
        total += _information(outcomes, nudged, group, releases, table, count)
        elsewhere = (releases % len(data.landscape.sites))[:, None] != timeline.occasions[1]
        recaptures += count @ table[:, :-1].sum(axis=1)
        moves += count @ (table[:, :-1] * elsewhere).sum(axis=1)
    values, vectors = np.linalg.eigh(total)
    firm = values > FLAT
    information = Information(vectors[:, firm] / values[firm] @ vectors[:, firm].T, vectors[:, ~firm])
    return Expectation(information, float(recaptures), float(moves))
