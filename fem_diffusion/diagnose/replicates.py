"""Data sets in which every release of a study is given a new fate, drawn from the model.

Each fate is drawn given all that was known of the animal at its release. So with unseen classes it comes from their
mixture, weighed by how well each explains the animal's past. The chances of its fates then multiply to the likelihood
of its whole history, and what is observed less what is expected has no correlation from one release to the next.
The nodes of the quadrature over an animal's own effect count as classes here.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_diffusion.diagnose.releases import Recaptures, Releases
from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.choice import solver_at
from fem_diffusion.simulate.animals import Animals
from fem_diffusion.simulate.density import Densities
from fem_diffusion.simulate.outcomes import Outcomes, Starts
from fem_diffusion.simulate.positions import PositionError
from fem_diffusion.study.rates import Rates

log = logging.getLogger(__name__)

_RESOLVED = 1e-9
"""Added to a probability, or to a density times a hectare, so that rounding noise gives no score."""
_HECTARE = 1e4
_MOST_POSITIONS = 1_500_000
"""Each simulated position takes about 300 bytes. Above so many there are fewer data sets."""
_FEWEST_SETS = 199
"""However many the positions. With fewer, a p-value near 0.05 would be too rough."""
_COSTLY = 2e7
"""Unknowns × releases × instants of about a second's sweep on columns. Above it the scores use linear elements."""


class Chances(NamedTuple):
    """In each class, for the `Draws` of a study."""

    share: np.ndarray
    """(releases, classes)"""
    recapture: np.ndarray
    """(recaptures, classes)"""
    never: np.ndarray
    """(releases, classes)"""

    @classmethod
    def mixed(cls, parts: Sequence["Chances"]) -> "Chances":
        """Those of animals that follow one of the `parts` for life, each as likely as the others."""
        return cls(*map(np.hstack, zip(*parts, strict=True)))


def _class_weights(releases: Releases, share: np.ndarray, arrival: np.ndarray) -> np.ndarray:
    """Each class's chance at each release. `arrival` is the likelihood of the segment that ended there."""
    weights = share / share.sum(axis=1, keepdims=True)
    for depth in range(1, releases.depth.max() + 1):
        own = releases.depth == depth
        weights[own] = weights[releases.before[own]] * (arrival[own] + 1e-6 * _RESOLVED)
        weights[own] /= weights[own].sum(axis=1, keepdims=True)
    return np.asarray(weights)


def _fates(chances: np.ndarray, count: int, sets: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The recaptures of `count` animals in each simulated data set: the set from 1 up, the occasion, and how many."""
    steps = np.cumsum(chances[:-1])
    if count * steps[-1] > len(steps) / 4:
        counts = rng.multinomial(count, chances / chances.sum(), sets)[:, :-1]
        data_set, occasion = np.nonzero(counts)
        return data_set + 1, occasion, counts[data_set, occasion]
    data_set = np.repeat(np.arange(1, sets + 1), rng.binomial(count, min(steps[-1], 1), sets))
    occasion = np.searchsorted(steps, rng.random(len(data_set)) * steps[-1], side="right")
    return data_set, occasion, np.ones(len(data_set), int)


class Draws:
    """The recaptures of the real study, which is data set 0, and of the simulated ones."""

    def __init__(self, outcomes: Outcomes, animals: Animals, simulations: int, rng: np.random.Generator) -> None:
        self.outcomes = outcomes
        self.animals = animals
        traits = np.hstack([animals.group, animals.share.round(9)])
        releases = Releases.of(outcomes.data, outcomes.layout.timeline, outcomes.solver.space.pieces, traits)
        self.releases = releases
        home = releases.place[releases.first] if outcomes.layout.homing else releases.place
        columns = (column[:, None] for column in (releases.instant, releases.place, home))
        self._starts, self._start = Starts.of(releases.places, animals.group[releases.animal], *columns)

        by_start = outcomes.table(animals.rates, self._starts)
        weights = self._weights()
        release = np.indices(weights.shape)[0]
        mixing = sparse.csr_array((weights.ravel(), (release.ravel(), self._start.ravel())))
        self.table: np.ndarray = mixing @ by_start
        """(releases, outcomes): the probabilities."""

        positions = releases.count @ self.table[:, :-1] @ releases.exact
        self.simulations = min(simulations, max(_FEWEST_SETS, int(_MOST_POSITIONS / (positions + 1))))
        log.info("Simulating %s data sets", f"{self.simulations:,}")
        data_set, release, occasion, count, position = self._entries(rng)
        exact = releases.exact[occasion]
        if exact.any():
            unknown = np.flatnonzero(exact & np.isnan(position[:, 0]))
            start = self._start[release[unknown]]
            chances = weights[release[unknown]] * by_start[start, occasion[unknown, None]]
            position[unknown] = self._positions(start, occasion[unknown], chances, rng)

        keys = np.where(exact, -1 - np.arange(len(exact)), release * outcomes.never + occasion)
        _, leader, column = np.unique(keys, return_index=True, return_inverse=True)
        points = np.where(exact[leader, None], position[leader], np.nan) if exact.any() else None
        self.recaptures = Recaptures(releases, release[leader], occasion[leader], points)
        """The distinct ones."""
        self.counts = sparse.csc_array((count.astype(float), (data_set, column)), (self.simulations + 1, len(leader)))
        """(data sets, recaptures): how often each happened."""
        self._arrival = self._arrivals(column)

    def _positions(
        self, start: np.ndarray, occasion: np.ndarray, chances: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Of some recaptures. Each has a `start` in every class, and is first given a class by its `chances`."""
        cumulative = np.cumsum(chances, axis=1)
        drawn = (cumulative[:, :-1] < rng.random((len(start), 1)) * cumulative[:, -1:]).sum(axis=1)
        own_start = start[np.arange(len(start)), drawn]
        densities = Densities(self.outcomes.solver.space, self.releases.timeline, self._starts, own_start, occasion)
        data = self.outcomes.data
        return densities.draw(self.animals.rates, PositionError(data.landscape, data.records.position_error), rng)

    def _arrivals(self, column: np.ndarray) -> np.ndarray:
        """For each release that follows a real recapture, which of `recaptures` that is. `column` gives each entry's.

        The real recaptures are the first entries, and the release after one is the next row of `observed`.
        """
        observed = self.releases.observed
        seen = np.flatnonzero(observed["outcome"] < self.outcomes.never)
        following = observed.reindex(seen + 1)
        again = (following["animal"] == observed["animal"].to_numpy()[seen]).to_numpy()
        arrival = np.zeros(len(self.releases), int)
        arrival[following["release"][again].to_numpy(int)] = column[: len(seen)][again]
        return arrival

    def _weights(self) -> np.ndarray:
        """(releases, classes): the chance of each class, given the animal's past."""
        releases = self.releases
        share = self.animals.share[self.releases.animal]
        arrival = np.ones(share.shape)
        later = np.flatnonzero(releases.depth)
        classes = share.shape[1]
        if classes > 1:
            ends = (np.repeat(array[later], classes) for array in (releases.instant, releases.place))
            chances = self.outcomes.chances(self._starts, self._start[releases.before[later]].ravel(), *ends)
            arrival[later] = chances(self.animals.rates).reshape(-1, classes)
        return _class_weights(releases, share, arrival)

    def _entries(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """The data set, release, occasion, number and position of all recaptures. One with a position stands alone."""
        releases = self.releases
        real = releases.observed[releases.observed["outcome"] < self.outcomes.never]
        ones = np.ones(len(real), int)
        parts = [(0 * ones, real["release"].to_numpy(), real["outcome"].to_numpy(), ones)]
        for number, (chances, animals) in enumerate(zip(self.table, releases.count, strict=True)):
            data_set, occasion, count = _fates(chances, animals, self.simulations, rng)
            parts.append((data_set, np.full(len(count), number), occasion, count))
        data_set, release, occasion, count = map(np.concatenate, zip(*parts, strict=True))
        position = np.empty((0, 2))
        if releases.exact.any():
            copies = np.where(releases.exact[occasion], count, 1)
            data_set, release, occasion, count = (
                np.repeat(array, copies) for array in (data_set, release, occasion, count // copies)
            )
            position = np.full((len(count), 2), np.nan)
            position[: len(real)] = real[["x", "y"]]
        return data_set, release, occasion, count, position

    def _rough(self) -> Outcomes:
        """The scores only shape the statistics, and every data set is treated alike. So they need less accuracy."""
        outcomes = self.outcomes
        solver = outcomes.solver
        space = solver.space
        work = space.size * len(self._starts) * len(outcomes.layout.timeline.instants)
        if (solver.resolution.modes or 0) > 1:
            solver = solver_at(space, replace(solver.resolution, modes=1), solver)
        elif solver.resolution.modes is None and space.order > 1 and work > _COSTLY:
            solver = solver_at(Space(space.landscape, space.mesh, 1), replace(solver.resolution, time=0))
        return Outcomes(outcomes.data, outcomes.layout, solver)

    @cached_property
    def _solvers(self) -> tuple[Callable[[Rates], np.ndarray], Callable[[Rates], np.ndarray]]:
        """For the chances of the fates without a position and then of no recapture, and for those with one."""
        outcomes = self._rough()
        recaptures = self.recaptures
        classes = self._start.shape[1]
        exact = self.releases.exact[recaptures.occasion]
        nowhere = np.full(len(self.releases), -1)
        start = np.vstack([self._start[recaptures.release[~exact]], self._start])
        ends = (np.repeat(np.append(end[~exact], nowhere), classes) for end in (recaptures.instant, recaptures.site))
        in_sites = outcomes.chances(self._starts, start.ravel(), *ends)
        if not exact.any():
            return in_sites, lambda rates: np.empty(0)
        start = self._start[recaptures.release[exact]].ravel()
        occasion = np.repeat(recaptures.occasion[exact], classes)
        densities = Densities(outcomes.solver.space, self.releases.timeline, self._starts, start, occasion)
        return in_sites, densities.reader(np.repeat(recaptures.point[exact], classes, axis=0))

    def chances(self, animals: Animals) -> Chances:
        """Those of the fates that were drawn, had the animals other rates or shares."""
        classes = self._start.shape[1]
        exact = self.releases.exact[self.recaptures.occasion]
        in_sites, at_positions = (solve(animals.rates).reshape(-1, classes) for solve in self._solvers)
        recapture = np.empty((len(exact), classes))
        recapture[~exact] = in_sites[: -len(self.releases)]
        recapture[exact] = at_positions * _HECTARE
        return Chances(animals.share[self.releases.animal], recapture, in_sites[-len(self.releases) :])

    def _logs(self, chances: Chances) -> tuple[np.ndarray, np.ndarray]:
        """Of each recapture, and of each release's not being seen again, given the animal's past."""
        arrival = chances.recapture[self._arrival] if len(chances.recapture) else chances.never
        weights = _class_weights(self.releases, chances.share, arrival)
        recapture = (weights[self.recaptures.release] * chances.recapture).sum(axis=1)
        return np.log(recapture + _RESOLVED), np.log((weights * chances.never).sum(axis=1) + _RESOLVED)

    @cached_property
    def own(self) -> Chances:
        """Those of the animals as they are."""
        return self.chances(self.animals)

    @cached_property
    def _own_logs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._logs(self.own)

    def gain(self, chances: Chances, most: float) -> np.ndarray:
        """What each recapture adds to a data set's gain in log-likelihood from other chances, by happening at all.

        No fate gains or loses more than `most`, so that one in the unresolved tail cannot outweigh the rest.
        """
        recapture, never = (
            np.clip(theirs - own, -most, most) for theirs, own in zip(self._logs(chances), self._own_logs, strict=True)
        )
        return np.asarray(recapture - never[self.recaptures.release])

    def tally(self, cell: np.ndarray, cells: int, values: np.ndarray | float = 1.0) -> np.ndarray:
        """(data sets, cells): the sum of the `values` of the recaptures in each cell. The cell -1 is left out."""
        kept = np.flatnonzero(cell >= 0)
        values = np.broadcast_to(values, cell.shape)
        return np.asarray(
            (self.counts @ sparse.csc_array((values[kept], (kept, cell[kept])), (len(cell), cells))).toarray()
        )
