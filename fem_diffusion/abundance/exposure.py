"""What the movement model says of each cell, for one kind of animal."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from fem_diffusion.abundance.area import Area, emerges_on
from fem_diffusion.abundance.catches import Catches
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import PRECISE, QUICK
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards
from fem_diffusion.model.stepper import Stepper
from fem_diffusion.study.rates import Rates

_SURE = 1e5
"""The hazard of a perfect trap, for each time that diffusion crosses it. An animal gets 0.3% of the way in."""


class Reach(NamedTuple):
    """Of one kind of animal, or with a first axis for the kinds."""

    room: np.ndarray
    """By cell, ∫ k over the site in m²: the animals in it, at a density of 1 in the reference habitat."""
    efficiency: np.ndarray
    """By cell, the catch for each of those animals, as a multiple of `nominal_catch`. A trap depletes its ground."""
    last: np.ndarray
    """By cell, for each of those animals, the number that are there to be caught for the last time."""
    later: np.ndarray
    """By instant and site: the chance that an animal released there is last there to be caught in a cell that is not
    searched, before it is caught again."""
    standing: np.ndarray
    """(rounds, rounds): the share of a density that emerges evenly in time before the second round, which the sites
    hold in the first. That of the study's first round is there already."""
    area_room: np.ndarray
    """By round, ∫ k over the part of the area on which animals emerge, in m²."""


def nominal_catch(catches: Catches, rates: Rates) -> np.ndarray:
    """(kinds, rounds, sites): the search's chance of capture, plus the trap's hazard over its opening."""
    timeline = catches.timeline
    rounds, sites = catches.visited.shape
    hazards = Hazards.of(rates, timeline, sites)
    trapping = timeline.trapping
    nominal = -np.expm1(-hazards.searches)
    trapped = hazards.traps[:, trapping.span, trapping.site]
    np.add.at(nominal, (np.arange(len(nominal))[:, None], trapping.emptied, trapping.site), trapped)
    return np.asarray(nominal[:, catches.instant, np.tile(np.arange(sites), (rounds, 1))] * catches.visited)


@dataclass(eq=False)
class _Field:
    """On each piece of the map, `scale` times w plus `level`. So searches and days of rest are applied exactly.

    w has one column, or with homing one for each home.
    """

    space: Space
    w: np.ndarray
    scale: np.ndarray
    level: np.ndarray

    @classmethod
    def of(cls, space: Space, w: np.ndarray | None = None) -> "_Field":
        count = len(space.pieces.area)
        return cls(space, np.zeros((space.size, 1)) if w is None else w, np.ones(count), np.zeros(count))

    def moments(self, k: np.ndarray) -> np.ndarray:
        return np.asarray(self.space.matrix(k * self.scale) @ self.w + ((k * self.level) @ self.space.loads)[:, None])

    def mean(self, weight: np.ndarray) -> np.ndarray:
        """In each site, with a weight on each piece."""
        pieces = self.space.pieces
        own_home = np.clip(pieces.site, 0, self.w.shape[1] - 1)
        integrals = (self.space.loads @ self.w)[np.arange(len(own_home)), own_home]
        amount = weight * (self.scale * integrals + self.level * pieces.area)
        return np.asarray(_by_site(self.space, amount) / _by_site(self.space, weight * pieces.area))

    def change(self, factor: np.ndarray, plus: np.ndarray) -> None:
        """Multiply and add, by site."""
        factor = np.append(factor, 1.0)[self.space.pieces.site]
        plus = np.append(plus, 0.0)[self.space.pieces.site]
        self.scale = self.scale * factor
        self.level = self.level * factor + plus


def _by_site(space: Space, by_piece: np.ndarray) -> np.ndarray:
    return np.bincount(space.pieces.site + 1, by_piece)[1:]


class _Sweeps:
    def __init__(self, catches: Catches, space: Space, rates: Rates) -> None:
        self.catches = catches
        self.space = space
        timeline = catches.timeline
        self.movement = Movement.of(rates, timeline.spans).at(0)
        self.searches, self.traps = (array[0] for array in Hazards.of(rates, timeline, catches.visited.shape[1]))
        self.k = self.movement.k[np.maximum(timeline.spans_before - 1, 0)][:, space.pieces.habitat]
        """By instant and piece."""
        self.room = np.array([_by_site(space, k * space.pieces.area) for k in self.k])
        pairs = PRECISE if catches.trapped or self.movement.drift_number.any() else QUICK
        self._stepper = Stepper(space, pairs)
        self._homes = None
        """With homing, (unknowns, sites). An animal's home is taken to be the site that it is in."""
        if self.movement.homing.any():
            self._homes = np.column_stack([space.site_release(site) for site in range(self.room.shape[1])])

    def _spans_before(self, instant: int) -> list[int]:
        """Those since the instant before, but for the moment that opens the timeline."""
        timeline = self.catches.timeline
        spans = range(timeline.spans_before[max(instant - 1, 0)], timeline.spans_before[instant])
        return [span for span in spans if span or timeline.spans.length[0] > 1e-6]

    def _back(self, fields: list[_Field], span: int) -> list[_Field]:
        """From what an animal can expect at the end of a span, to that at its start."""
        if not self.catches.timeline.spans.activity[span]:
            alive = np.exp(-self.movement.dying[span, self.space.pieces.habitat])
            return [_Field(self.space, one.w, one.scale * alive, one.level * alive) for one in fields]
        passage = self._stepper.over(self.movement.at(span))
        homes = None if self._homes is None else np.tile(self._homes, len(fields))
        moved = passage.end(np.hstack([one.moments(passage.k) for one in fields]), homes=homes, backward=True)
        return [_Field.of(self.space, w) for w in np.hsplit(moved, len(fields))]

    def _with_traps(self, field: _Field, span: int, hazard: np.ndarray, *, back: bool) -> tuple[_Field, np.ndarray]:
        """Move a share that the traps raise towards 1. Also gives, by site, what they take from the rest meanwhile."""
        space = self.space
        passage = self._stepper.over(self.movement.at(span), hazard)
        catching = passage.k * hazard
        w, mean = passage.end_and_mean(field.moments(passage.k)[:, 0], inflow=catching @ space.loads, backward=back)
        taken = catching * (space.pieces.area - space.loads @ mean)
        return _Field.of(space, w[:, None]), _by_site(space, taken)

    def searched(self) -> tuple[np.ndarray, np.ndarray]:
        """`Reach.last` and `Reach.later` in a study without traps, by instant and site."""
        catches = self.catches
        last = np.zeros(self.room.shape)
        later = np.zeros(self.room.shape)
        start = np.zeros((self.space.size, 1) if self._homes is None else self._homes.shape)
        again = _Field.of(self.space, start)
        unseen = _Field.of(self.space, start)
        for instant in reversed(range(len(last))):
            last[instant] = 1 - again.mean(self.k[instant])
            later[instant] = unseen.mean(np.ones(self.k.shape[1]))
            there = (catches.instant == instant).any(axis=0)
            missed = np.exp(-self.searches[instant, :-1])
            again.change(~there, there)
            unseen.change(missed, last[instant] * there * (catches.cell_at[instant, :-1] < 0))
            for span in reversed(self._spans_before(instant)):
                again, unseen = self._back([again, unseen], span)
        return last, later

    def exposed(self) -> np.ndarray:
        """`Reach.last` in a study with traps, by instant and site. It is the catch of perfect ones, backwards."""
        catches = self.catches
        pieces = self.space.pieces
        trapping = self.catches.timeline.trapping
        last = np.zeros(self.room.shape)
        again = _Field.of(self.space)
        counted = catches.cell_at[trapping.emptied, trapping.site] >= 0
        for instant in reversed(range(len(last))):
            there = (self.searches[instant, :-1] > 0) & (catches.cell_at[instant, :-1] >= 0)
            last[instant] += there * (1 - again.mean(self.k[instant]))
            again.change(~there, there)
            for span in reversed(self._spans_before(instant)):
                rows = counted & (trapping.span == span)
                sites = trapping.site[rows]
                emptied = trapping.emptied[rows]
                crossings = 1 + self.movement.spreading[span].max() / _by_site(self.space, pieces.area).min()
                hazard = _SURE * crossings * np.isin(pieces.site, sites)
                again, taken = self._with_traps(again, span, hazard, back=True)
                last[emptied, sites] += taken[sites] / self.room[emptied, sites]
        return last

    def taken(self) -> np.ndarray:
        """The catch by instant and site, for each animal that the site holds when nothing is caught."""
        trapping = self.catches.timeline.trapping
        released = self.catches.released_share
        catch = np.zeros(self.room.shape)
        lacking = _Field.of(self.space)
        for instant in range(len(catch)):
            for span in self._spans_before(instant):
                lacking, taken = self._with_traps(lacking, span, self.traps[span, self.space.pieces.site], back=False)
                sites = trapping.site[trapping.span == span]
                emptied = trapping.emptied[trapping.span == span]
                catch[emptied, sites] += taken[sites] / self.room[emptied, sites]
            p = -np.expm1(-self.searches[instant, :-1])
            catch[instant] += p * (1 - lacking.mean(self.k[instant]))
            lacking.change(1 - p, p - released * catch[instant])
        return catch

    def standing(self) -> np.ndarray:
        """`Reach.standing`. There is a column of the density for the animals that emerge before each round."""
        catches = self.catches
        pieces = self.space.pieces
        timeline = catches.timeline
        ends = timeline.spans_before[catches.round_ends]
        emerging = emerges_on(catches, self.space.landscape)[pieces.habitat]
        counted = np.isin(pieces.site, np.flatnonzero(catches.visited.any(axis=0)))
        k = self.k[catches.round_ends]
        if catches.trapped or (emerging.all() and self._stays_even()):
            return self._standing_if_even(ends)
        found = np.zeros((len(ends), len(ends)))
        source = (k * emerging) @ self.space.loads
        found[0, 0] = (k[0] * emerging * counted) @ pieces.area
        f = source[:1].T
        for later in range(1, len(ends)):
            f = np.column_stack([f, np.zeros(len(f))])
            spans = range(ends[later - 1], ends[later])
            for span in spans:
                passage = self._stepper.over(self.movement.at(span))
                inflow = np.zeros(f.shape)
                inflow[:, -1] = source[later] * timeline.spans.length[span] / timeline.spans.length[spans].sum()
                homes = source[later] / ((k[later] * emerging) @ pieces.area)  # any home, as the density is their sum
                w = passage.end_and_mean(f, inflow=inflow, homes=homes)[0]
                f = passage.mass @ w
            found[later, : later + 1] = (k[later] * counted) @ (self.space.loads @ w)
        return np.asarray(found / ((k * counted) @ pieces.area)[:, None])

    def _stays_even(self) -> bool:
        """Whether a density that follows k all over the map goes on doing so."""
        movement = self.movement
        still = not (movement.east.any() or movement.north.any()) and self.space.landscape.boundary == "reflecting"
        return still and not np.ptp(movement.dying, axis=1).any() and not np.ptp(movement.k, axis=0).any()

    def _standing_if_even(self, ends: np.ndarray) -> np.ndarray:
        """Only deaths lessen such a density, at their mean rate over the map."""
        weights = self.movement.k[:, self.space.pieces.habitat] * self.space.pieces.area
        dying = np.average(self.movement.dying[:, self.space.pieces.habitat], axis=1, weights=weights)
        hazard = np.append(0, np.cumsum(dying))[ends]
        reaching = exprel(-np.diff(hazard, prepend=hazard[0]))  # the share that lives to the round after it emerges
        return np.asarray(np.tril(np.exp(-np.abs(hazard[:, None] - hazard))) * reaching)


def reach_of(catches: Catches, area: Area, space: Space, rates: Rates) -> Reach:
    """For the one kind of animal in `rates`."""
    sweeps = _Sweeps(catches, space, rates)
    cells = (catches.instant, np.arange(catches.visited.shape[1]))
    efficiency = np.ones(catches.visited.shape)
    if catches.trapped:
        last = sweeps.exposed()
        later = np.zeros((0, 0))
        nominal = nominal_catch(catches, rates)[0]
        np.divide(sweeps.taken()[cells], nominal, out=efficiency, where=nominal > 0)
        counted = catches.visited
    else:
        last, later = sweeps.searched()
        counted = catches.instant >= 0
    room = sweeps.room[cells] * (catches.instant >= 0)
    k = sweeps.movement.k[np.maximum(catches.timeline.spans_before[catches.round_ends] - 1, 0)]
    return Reach(room, efficiency, np.maximum(last[cells], 0) * counted, later, sweeps.standing(), k @ area.by_class)
