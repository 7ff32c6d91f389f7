"""From catches to numbers of animals.

A searched site holds its catch over p. Every animal that was ever in a site was there for a last time, so the total is
the animals marked, plus the unmarked ones that each round left behind times their chance of never being there again.
That needs no model of when or where animals appear. In one closed site it is Schwarz and Arnason's (1996) total.
"""

from typing import NamedTuple

import numpy as np

from fem_diffusion.abundance.catches import Catches
from fem_diffusion.abundance.exposure import Reach

_EVEN = 1.0
"""A site's density is drawn towards that of the others as by so many animals caught."""
_SWEEPS = 12
"""Of the alternating fit of rounds and sites, which settles in a few."""


class Numbers(NamedTuple):
    """By stratum of animals, and then by round."""

    total: np.ndarray
    known: np.ndarray
    """Those of the total that were handled."""
    present: np.ndarray
    caught: np.ndarray
    density: np.ndarray
    """Per m² of the reference habitat, over the sites."""
    gain: np.ndarray
    """What one more animal caught would add to `present`."""
    by_site: np.ndarray
    """By site in place of round: the mean number there, of all kinds."""


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0))


def _in_step(caught: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each site's relative density, if all rise and fall together. `expected` is the catch at a density of 1."""
    by_round = caught.sum(axis=2).ravel()
    by_site = caught.sum(axis=(0, 1))
    relative = np.ones(caught.shape[2])
    expected = expected.reshape(len(by_round), -1)
    for _ in range(_SWEEPS):
        level = by_round / np.maximum(expected @ relative, 1e-100)
        relative = (by_site + _EVEN) / (level @ expected + _EVEN)
    return relative


class Estimator:
    """It can weigh each animal, so that it also serves for resampling."""

    def __init__(self, catches: Catches, kind: np.ndarray, kinds: int) -> None:
        """`kind` is that of each animal in each class."""
        self.catches = catches
        self.kind = kind
        self.shape = (kinds, *catches.visited.shape)
        table = catches.captures
        counted = table[table["cell"] >= 0]
        released = table[table["released"] & (table["site"] >= 0)]
        chosen = (counted, counted[counted["first"]], counted[~counted["released"]])
        self._caught, self._first, self._removed = (
            (rows["animal"].to_numpy(int), rows["cell"].to_numpy(int)) for rows in chosen
        )
        self._released = tuple(released[name].to_numpy(int) for name in ("animal", "instant", "site"))
        self._wild = not catches.data.records.batches

    def _in_cells(self, weight: np.ndarray, animal: np.ndarray, cell: np.ndarray) -> np.ndarray:
        flat = self.kind[:, animal] * self.catches.visited.size + cell
        counts = np.bincount(flat.ravel(), weight[:, animal].ravel(), int(np.prod(self.shape)))
        return counts.reshape(self.shape).astype(float)

    def __call__(self, reach: Reach, nominal: np.ndarray, weight: np.ndarray, unmarked: np.ndarray) -> Numbers:
        """`weight` is each animal's in each class, and `unmarked` the count of such animals in each cell."""
        visited = self.catches.visited
        kinds = self.shape[0]
        animals = np.bincount(self.kind.ravel(), weight.ravel(), kinds)
        first = self._in_cells(weight, *self._first)
        mix = first.sum(axis=2) + (animals / animals.sum())[:, None]
        unmarked = unmarked * (mix / mix.sum(axis=0))[:, :, None]  # they are of the kinds marked in their round
        caught = self._in_cells(weight, *self._caught) + unmarked
        known = animals if self._wild else unmarked.sum(axis=(1, 2))

        chance = nominal * reach.efficiency
        room = reach.room * _in_step(caught, chance * reach.room)
        gain = _ratio(room.sum(axis=2), (chance * room).sum(axis=2))
        there = (gain * caught.sum(axis=2))[:, :, None] * room / room.sum(axis=2, keepdims=True)
        if not self.catches.trapped:
            there = np.where(visited, _ratio(caught, chance), there)
        if self.catches.trapped:
            total = (there * reach.last).sum(axis=(1, 2))
        elif len(self.kind) > 1:
            # The unmarked animals' classes drift towards the shy ones, which the fitted shares cannot follow. So the
            # marked ones are counted by their last time too.
            removed = self._in_cells(weight, *self._removed) if self._wild else unmarked
            total = (removed + (there - removed) * reach.last).sum(axis=(1, 2))
        else:
            handled = first if self._wild else unmarked
            left = np.where(visited, _ratio(first + unmarked, chance) - handled, there)
            total = known + (left * reach.last).sum(axis=(1, 2))
            # Some of the animals in the sites that were not searched had marks, and are counted already.
            animal, instant, site = self._released
            marked = weight[:, animal] * reach.later[self.kind[:, animal], instant, site]
            total -= np.bincount(self.kind[:, animal].ravel(), marked.ravel(), kinds)
        present = there.sum(axis=2)
        return Numbers(
            total,
            known,
            present,
            caught.sum(axis=2),
            present / reach.room.sum(axis=2),
            gain,
            there.sum(axis=0).mean(axis=0),
        )
