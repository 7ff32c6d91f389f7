"""The precision to expect of a design: the inverse of the expected Fisher information of its capture histories."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_diffusion.errors import InputError
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.mixture import plan_in_classes
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.wald import FLAT, Information
from fem_diffusion.readers.findings import counted
from fem_diffusion.simulate.animals import levels_of
from fem_diffusion.simulate.outcomes import Outcomes, Starts, places_of
from fem_diffusion.simulate.records import first_captures, gives_position, release_share
from fem_diffusion.simulate.simulator import Simulator
from fem_diffusion.study.classes import Mixture
from fem_diffusion.study.design import Design
from fem_diffusion.study.effects import root_of
from fem_diffusion.study.rates import Rates, Values

log = logging.getLogger(__name__)

_STEP = 1e-4
_RESOLVED = 1e-9
_LIMITS = {"D": (-30.0, 40.0), "mu": (-25.0, 25.0), "k": (-30.0, 30.0), "p": (-20.0, 20.0)}
_LIMITS |= {"rate": (-25.0, 25.0), "drift_x": (-np.inf, np.inf), "drift_y": (-np.inf, np.inf), "share": (-20.0, 20.0)}
_LIMITS |= {"homing": (-25.0, 25.0)}
"""On the link scales, what stands for the ends of a parameter's range."""
_NUMBERS_AT_ONCE = 30_000_000
_MOST_LISTED = 2e6
"""Segments of many groups of animals, above which simulating is quicker than listing them all."""
_ENOUGH_RECAPTURES = 2000
_MOST_STUDIES = 40
"""To simulate. So many recaptures give a standard error to within about 4%, and more would take longer."""


@dataclass(frozen=True, eq=False)
class Expectation:
    information: Information
    recaptures: float
    moves: float
    """The recaptures at another site than that of the release."""


def coefficients(design: Design, rates: Rates, log_shares: np.ndarray | None = None) -> np.ndarray:
    """The fixed coefficients at which a model has these rates, and any classes these shares. It must be able to."""
    links = rates._asdict()
    if log_shares is not None:
        links["share"] = np.maximum(log_shares, -50) - np.maximum(log_shares[:1], -50)
    parts = []
    for name, predictor in design.linear.items():
        link = np.clip(np.broadcast_to(links[name], predictor.index.shape), *_LIMITS[name]).ravel()
        cell = predictor.index.ravel()
        offset = np.clip(predictor.offset, *_LIMITS[name])
        used, first = np.unique(cell, return_index=True)
        parts.append(np.linalg.lstsq(predictor.matrix[used], link[first] - offset[used])[0])
        if np.abs((predictor.matrix @ parts[-1] + offset)[cell] - link).max(initial=0) > 1e-3:
            rule = getattr(design.model, name)
            raise InputError(
                f"{design.data.source}: the model '{design.name}' has {name} = {rule!r:.60}, which cannot take the "
                f"values given for {name}. Choose a model that can, or give values that suit this one."
            )
    return np.concatenate(parts)


def theta_of_fit(design: Design, fit: FitResult) -> np.ndarray:
    """A fit's estimates as the `theta` of its model in another study. Each group keeps its random effects."""
    own = fit.design
    typical = fit.theta.copy()
    theta = np.zeros(design.size)
    typical[own.free :] = 0
    theta[: design.fixed] = coefficients(design, own.rates_for(design, typical), own.log_shares(typical, design))
    theta[design.fixed : design.free] = fit.theta[own.fixed : own.free]
    for ours, theirs in zip(design.effects, own.effects, strict=True):
        theta[ours.spread] += np.log(theirs.unit / ours.unit)
        theta[ours.part] = fit.theta[theirs.part][theirs.levels.get_indexer(ours.levels)] * theirs.unit / ours.unit
    return theta


def theta_of_values(design: Design, values: Values) -> np.ndarray:
    """The `theta` at which a model gives all animals these values."""
    place = f"{design.data.source}: the model '{design.name}'"
    shares = [1.0]
    if design.effects:
        raise InputError(f"{place} has random effects, and plain values give no spread for them. Give a fit of it.")
    if design.landscape.ground.rasters:
        raise InputError(f"{place} has rasters, and plain values do not say what they do. Give a fit of it.")
    shares = list(values.shares) if isinstance(values, Mixture) else shares
    if len(shares) != design.classes:
        raise InputError(
            f"{place} has {counted(design.classes, 'class', 'classes')} of animal, and the values have {len(shares)}. "
            "Choose a model with as many, or give values with as many `classes`."
        )
    rates = values.rates(design.timeline).of_groups(np.arange(len(design.groups)) % design.classes)
    return coefficients(design, rates, np.log(np.maximum(shares, 1e-12))[:, None])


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
        slopes = np.empty((len(nudged), scale.size))
        for i, rates in enumerate(nudged):
            slopes[i] = ((outcomes.table(rates, starts.chosen(part)) - table[part]) * scale).ravel()
        total += slopes @ slopes.T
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
        (firsts, following) = np.split(start, [own.shape[1]])
        count = _traffic(np.bincount(firsts, minlength=len(starts)), table, following, share)
        total += _information(outcomes, nudged, starts.chosen(count > 0), table[count > 0], count[count > 0])
        recaptures += count @ table[:, :-1].sum(axis=1)
        moves += count @ (table[:, :-1] * (places.site[starts.place, None] != outcomes.site)).sum(axis=1)
    return total, recaptures, moves


def _scores(likelihood: Likelihood, theta: np.ndarray) -> sparse.csr_array:
    """(coefficients, animals): the slopes of each one's log-likelihood. One step serves all groups of an effect."""
    design = likelihood.design
    units = likelihood.units
    own = likelihood(theta, units.count).logs
    animals = np.arange(units.animals.shape[1])
    parts = [(slice(i, i + 1), np.full(len(animals), i)) for i in range(design.fixed)]
    parts += [(effect.part, effect.part.start + levels_of(design, effect)) for effect in design.effects]
    scores = sparse.csr_array((len(theta), len(animals)))
    for part, row in parts:
        moved = theta.copy()
        moved[part] += _STEP
        slopes = (likelihood(moved, units.count).logs - own) / _STEP @ units.animals
        scores += sparse.csr_array((slopes, (row, animals)), scores.shape)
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
    spreads = range(design.fixed, design.free)
    root = root_of(design.effects, theta)
    through = total[:, effects] @ root
    left = total - through @ np.linalg.solve(np.eye(len(root)) + root.T @ through[effects], through.T)
    slopes = []
    for i in spreads:
        moved = root_of(design.effects, theta + _STEP * (np.arange(len(theta)) == i))
        slopes.append(left[effects, effects] @ (moved @ moved.T - root @ root.T) / _STEP)
    left[np.ix_(spreads, spreads)] = [[np.vdot(a, b.T) / 2 for a in slopes] for b in slopes]
    left[effects] = 0
    left[:, effects] = 0
    return np.asarray(left)


def expect(design: Design, theta: np.ndarray, simulator: Simulator) -> Expectation:
    """What the first captures, searches and traps of `design.data` should yield, if the truth is `theta`."""
    log.info("Measuring the information of %s", design.data.source)
    outcomes = simulator.outcomes
    groups = len(np.unique(design.layout.group))
    too_many = groups > 4 and groups * outcomes.never**2 > _MOST_LISTED
    if design.components > 1 or design.effects or too_many or gives_position(design.data, design.timeline).any():
        total, recaptures, moves = _simulated(design, theta, simulator)
    else:
        total, recaptures, moves = _summed(design, theta, outcomes)
    values, vectors = np.linalg.eigh(_integrated(design, theta, total) if design.effects else total)
    firm = values > FLAT
    information = Information(vectors[:, firm] / values[firm] @ vectors[:, firm].T, vectors[:, ~firm])
    return Expectation(information, float(recaptures), float(moves))
