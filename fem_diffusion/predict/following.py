"""Following a cohort on one mesh: where it is at some times, and where it has spent its time and died."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import PRECISE
from fem_diffusion.predict.cohort import MOVEMENT, Cohort
from fem_diffusion.predict.mixture import OperatorKey, operator_of, split, steady_values
from fem_diffusion.predict.motion import Motion
from fem_diffusion.predict.releases import Release, batches, loads

Reader = Callable[[np.ndarray, np.ndarray, slice], np.ndarray]
"""Gives (releases, numbers) that are linear in the density `factor` × w. It takes the columns w, the factor on each
piece of the map, and the range of the releases."""

_GONE = 1e-9
"""The share of a kind that may still be alive when it is followed no further."""
REMEMBERED = 150
"""The steady animals whose numbers are kept for other draws. A mixture has from twenty to a hundred."""


class Totals(NamedTuple):
    """A reader's numbers for the integrals over time of the density, and of the density times mu."""

    spent: np.ndarray
    died: np.ndarray


def by_piece(space: Space) -> Reader:
    """The reader of the amount in each piece of the map."""
    return lambda w, factor, _: np.asarray((space.loads @ w).T * factor)


class Follower:
    """It gives what `read` makes of a cohort's density after each release. `pairs` is the time-stepper's."""

    def __init__(self, space: Space, releases: Sequence[Release], read: Reader, pairs: int = PRECISE) -> None:
        self.space = space
        self.releases = releases
        self._read = read
        self._pairs = pairs
        self._batches = list(batches(space, len(releases)))
        self._lifetime = lru_cache(REMEMBERED)(self._steady_lifetime)

    def at(self, cohort: Cohort, times: np.ndarray) -> np.ndarray:
        """(releases, times, numbers) at some ascending, positive times."""
        kinds = [
            np.concatenate([np.stack(list(self._series(cohort, kind, times, batch)), 1) for batch in self._batches])
            for kind in range(len(cohort.shares))
        ]
        return np.tensordot(cohort.shares, kinds, 1)

    def totals(self, cohort: Cohort, time: float) -> Totals:
        """Each is (releases, numbers), up to a time that may be infinite."""
        mixtures, kinds = split(cohort, time)
        parts = [cohort.shares[kind] * self._stepped(cohort, kind, time) for kind in kinds]
        for mixture in mixtures:
            steady = [self._lifetime(mixture.operator, mortality) for mortality in mixture.mortalities]
            parts.append(np.tensordot([mixture.spent, mixture.died], steady, 1))
        return Totals(*np.sum(parts, axis=0))

    def _steady_lifetime(self, operator: OperatorKey, mortality: float) -> np.ndarray:
        return np.asarray(self._stepped(Cohort.of(steady_values(operator, mortality)), 0, np.inf)[0])

    def _series(self, cohort: Cohort, kind: int, times: np.ndarray, batch: slice) -> Iterator[np.ndarray]:
        home = loads(self.space, self.releases[batch])
        if cohort.steady:
            motion = Motion(self.space, cohort.lifelong(kind), self._pairs)
            yield from (self._read(w, motion.k, batch) for w in motion.series(home, times))
            return
        f = home
        commuting = operator_of(cohort, kind) is not None  # the order of the days then makes no difference
        last = np.zeros(0)
        for start, end in zip(np.append(0, times[:-1]), times, strict=True):
            as_one = [(end - start, cohort.mean(kind, cohort.lengths(start, end)))]
            for length, values in as_one if commuting else cohort.stretches(kind, start, end):
                # Stretches that differ only in the mortality of all ground share their factors.
                common = values.mu.min()
                values = replace(values, mu=values.mu - common)
                this = np.concatenate([[length], *(getattr(values, name) for name in MOVEMENT)])
                if this.shape != last.shape or not np.allclose(this, last, rtol=1e-9, atol=0):
                    motion = Motion(self.space, values, self._pairs)
                    advance = motion.after(length, home)
                    last = this
                w = advance(f) * np.exp(-common * length)
                f = motion.mass @ w
            yield self._read(w, motion.k, batch)

    def _stepped(self, cohort: Cohort, kind: int, time: float) -> np.ndarray:
        """One kind's `Totals` as an array, found stretch by stretch."""
        reached = np.count_nonzero(cohort.surviving(kind) > _GONE)
        stretches = list(cohort.stretches(kind, 0, time))[:reached]
        first = Motion(self.space, stretches[0][1], self._pairs)  # its factors serve every batch
        found = []
        for batch in self._batches:
            home = loads(self.space, self.releases[batch])
            f = home
            parts = []
            for number, (length, values) in enumerate(stretches, 1):
                motion = first if number == 1 else Motion(self.space, values, self._pairs)
                parts.append(self._both(motion, motion.during(length, f, home=None if f is home else home), batch))
                if number < len(stretches):
                    f = motion.mass @ motion.after(length, home)(f)
            found.append(np.sum(parts, axis=0))
        return np.concatenate(found, axis=1)

    def _both(self, motion: Motion, integral: np.ndarray, batch: slice) -> Totals:
        spent = self._read(integral, motion.k, batch)
        if np.ptp(motion.mu) == 0:
            return Totals(spent, spent * motion.mu[0])
        return Totals(spent, self._read(integral, motion.k * motion.mu, batch))
