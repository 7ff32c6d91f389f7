"""The precision to expect of a design: the inverse of the expected Fisher information of its capture histories."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.mixture import plan_in_classes
from fem_diffusion.inference.results.wald import FLAT, Information
from fem_diffusion.simulate.animals import levels_of
from fem_diffusion.simulate.outcomes import Outcomes, Starts, places_of
from fem_diffusion.simulate.records import first_captures, gives_position, release_share
from fem_diffusion.simulate.simulator import Simulator
from fem_diffusion.study.design import Design
from fem_diffusion.study.effects import root_of
from fem_diffusion.study.rates import Rates

log = logging.getLogger(__name__)

_STEP = 1e-4
"""Of the finite differences, on the link scales."""
_RESOLVED = 1e-9
"""A smaller probability is rounding noise, and its outcome is left out."""
_NUMBERS_AT_ONCE = 30_000_000
"""Of the outcomes' gradients, which then take 240 MB."""
_MOST_LISTED = 2e6
"""Segments of many groups of animals, above which simulating is quicker than listing them all."""
_ENOUGH_RECAPTURES = 2000
"""To simulate. So many give a standard error to within about 4%, and more would take longer."""
_MOST_STUDIES = 40
"""A design that has not given enough recaptures by then is too small for its precision to matter."""


@dataclass(frozen=True, eq=False)
class Expectation:
    information: Information
    recaptures: float
    moves: float
    """The recaptures at another site than that of the release."""


def _traffic(count: np.ndarray, table: np.ndarray, following: np.ndarray, share: float) -> np.ndarray:
    """The expected number of each release: the `count` of first captures, and recaptures, which flow forward in time.

    `following` is the release after a capture on each occasion, and `share` the chance that there is one.
    """
    count = count.astype(float)
    for i, row in enumerate(table if share else ()):
        count[following] += share * count[i] * row[:-1]
    return count


def _information(
    outcomes: Outcomes, nudged: list[Rates], starts: Starts, table: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """Σ count · (∂π)(∂π)ᵀ / π over the releases and their outcomes."""
    total = np.zeros((len(nudged), len(nudged)))
    size = max(8, _NUMBERS_AT_ONCE // (table.shape[1] * max(len(nudged), 1)))
    for first in range(0, len(starts), size):
        part = slice(first, first + size)
        scale = np.sqrt(count[part, None] / np.maximum(table[part], _RESOLVED)) * (table[part] > _RESOLVED) / _STEP
        gradients = np.empty((len(nudged), scale.size))
        for i, rates in enumerate(nudged):
            gradients[i] = ((outcomes.table(rates, starts.chosen(part)) - table[part]) * scale).ravel()
        total += gradients @ gradients.T
    return total


def _summed(design: Design, theta: np.ndarray, outcomes: Outcomes) -> tuple[np.ndarray, float, float]:
    """The information, recaptures and moves, as sums over every release that could happen and its every outcome."""
    data = design.data
    rates = design.rates(theta)
    share = release_share(design.data.records)
    first = first_captures(data.records)
    first = first[first["released"]]
    nudged = [design.rates(theta + step) for step in np.eye(len(theta)) * _STEP]
    places, place = places_of(data, outcomes.solver.space.pieces, first)
    marked = np.array([np.searchsorted(design.timeline.instants, first["time"].to_numpy(float)), place])
    again = np.array([outcomes.instant, outcomes.site])[:, : outcomes.never if share else 0]
    total = np.zeros((len(theta), len(theta)))
    recaptures = 0.0
    moves = 0.0
    for group in np.unique(design.layout.group[first.index]):
        own = marked[:, design.layout.group[first.index] == group]
        starts, start = Starts.of(places, group, *np.hstack([own, again]))
        table = outcomes.table(rates, starts)
        firsts, following = np.split(start, [own.shape[1]])
        count = _traffic(np.bincount(firsts, minlength=len(starts)), table, following, share)
        total += _information(outcomes, nudged, starts.chosen(count > 0), table[count > 0], count[count > 0])
        recaptures += count @ table[:, :-1].sum(axis=1)
        moves += count @ (table[:, :-1] * (places.site[starts.place, None] != outcomes.site)).sum(axis=1)
    return total, recaptures, moves


def _scores(likelihood: Likelihood, theta: np.ndarray) -> sparse.csr_array:
    """(coefficients, animals): the gradient of each one's log-likelihood. One step serves all groups of animals."""
    design = likelihood.design
    units = likelihood.units
    own = likelihood(theta, units.count).logs
    animals = np.arange(units.animals.shape[1])
    alone = [*range(design.fixed), *(effect.spread for effect in design.animal_effects)]
    parts = []
    for effect in design.effects:
        if effect.crosses_animals:
            alone += range(effect.part.start, effect.part.stop)
        else:
            parts.append((effect.part, effect.part.start + levels_of(design, effect)))
    parts += [(slice(i, i + 1), np.full(len(animals), i)) for i in alone]
    scores = sparse.csr_array((len(theta), len(animals)))
    for part, row in parts:
        moved = theta.copy()
        moved[part] += _STEP
        gradients = (likelihood(moved, units.count).logs - own) / _STEP @ units.animals
        scores += sparse.csr_array((gradients, (row, animals)), scores.shape)
    return scores


def _simulated(design: Design, theta: np.ndarray, simulator: Simulator) -> tuple[np.ndarray, float, float]:
    """The same as means over simulated studies, where the outcomes are too many to list.

    The information is the sum over the animals of the squared score of each one's whole history.
    """
    rng = np.random.default_rng(0)
    solver = simulator.outcomes.solver
    total = np.zeros((len(theta), len(theta)))
    recaptures = 0
    moves = 0
    studies = 0
    while recaptures < _ENOUGH_RECAPTURES and studies < _MOST_STUDIES:
        studies += 1
        log.info("Simulating study %d", studies)
        data = simulator(rng)
        plan = plan_in_classes(data, design.layout, solver.space.pieces, design.components)
        scores = _scores(Likelihood(design, plan, solver), theta)
        total += (scores @ scores.T).toarray()
        captures = data.records.captures
        again = captures["individual"].duplicated()
        recaptures += again.sum()
        moves += (again & (captures["site"] != captures["site"].shift())).sum()
    return total / studies, recaptures / studies, moves / studies


def _integrated(design: Design, theta: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The information with the random effects integrated out, as if each group's likelihood were normal in them."""
    effects = slice(design.free, None)
    spreads = range(design.fixed, design.free - len(design.animal_effects))
    root = root_of(design.effects, theta)
    through = total[:, effects] @ root
    left = total - through @ np.linalg.solve(np.eye(len(root)) + root.T @ through[effects], through.T)
    derivatives = []
    for i in spreads:
        moved = root_of(design.effects, theta + _STEP * (np.arange(len(theta)) == i))
        derivatives.append(left[effects, effects] @ (moved @ moved.T - root @ root.T) / _STEP)
    left[np.ix_(spreads, spreads)] = [[np.vdot(a, b.T) / 2 for a in derivatives] for b in derivatives]
    left[effects] = 0
    left[:, effects] = 0
    return np.asarray(left)


def expect(design: Design, theta: np.ndarray, simulator: Simulator) -> Expectation:
    """What the first captures, searches and traps of `design.data` should yield, if the truth is `theta`."""
    log.info("Measuring the information of %s", design.data.source)
    outcomes = simulator.outcomes
    groups = len(np.unique(design.layout.group))
    too_many = groups > 4 and groups * outcomes.never**2 > _MOST_LISTED
    has_memory = design.components > 1 or design.layout.homing  # a fate then depends on the animal's past
    if has_memory or design.effects or too_many or gives_position(design.data, design.timeline).any():
        total, recaptures, moves = _simulated(design, theta, simulator)
    else:
        total, recaptures, moves = _summed(design, theta, outcomes)
    values, vectors = np.linalg.eigh(_integrated(design, theta, total) if design.effects else total)
    firm = values > FLAT
    information = Information(vectors[:, firm] / values[firm] @ vectors[:, firm].T, vectors[:, ~firm])
    return Expectation(information, float(recaptures), float(moves))
