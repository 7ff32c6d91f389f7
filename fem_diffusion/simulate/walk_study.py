"""A study's field work, done on animals that walk on a lattice."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from fem_diffusion.kernels.walk import ALIVE, TRAPPED
from fem_diffusion.simulate.lattice import Lattice
from fem_diffusion.simulate.positions import PositionError
from fem_diffusion.simulate.records import (
    first_captures,
    gives_position,
    occasion_numbers,
    positions_of,
    recapture_rows,
    release_share,
    with_recaptures,
)
from fem_diffusion.simulate.walk import Habits, Walkers
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parameters import to_natural
from fem_diffusion.study.rates import Rates
from fem_diffusion.study.timeline import Timeline

_CELLS_A_MOVE = 6
"""With exact positions, the cells in one interval's move. Rounding to them adds 0.5% to its variance."""


class OwnEffect(NamedTuple):
    """What `(1 | individual)` adds to one parameter on its link scale."""

    by_animal: np.ndarray
    acts: np.ndarray
    """Shaped as the parameter in `Rates`: whether it applies. It does not to k in the reference habitat."""


@dataclass(frozen=True, eq=False)
class Cohort:
    """The parameters of the animals of one simulated study, in rows. Animals that are alike share a row."""

    rates: Rates
    group: np.ndarray
    """Each animal's in `rates`."""
    own_effects: dict[str, OwnEffect]

    @property
    def row(self) -> np.ndarray:
        """Each animal's."""
        return np.arange(len(self.group)) if self.own_effects else self.group

    def link(self, parameter: str, columns: np.ndarray | int) -> np.ndarray:
        """(rows, ...): a parameter on its link scale in one span, or in some searches or stretches of trapping."""
        link = getattr(self.rates, parameter)[:, columns]
        if not self.own_effects:
            return np.asarray(link)
        link = link[self.group]
        if own := self.own_effects.get(parameter):
            link = link + own.by_animal[:, None] * own.acts[:, columns][self.group]
        return np.asarray(link)

    def habits(self, span: int) -> Habits:
        return Habits(*(to_natural(name, self.link(name, span)) for name in Habits._fields))


def study_lattice(
    data: StudyData, landscape: Landscape, timeline: Timeline, cohort: Cohort, cell: float | None
) -> Lattice:
    """Of a `landscape` with the cohort's classes of ground. By default its cells also suit the drift, and the moves
    between exact positions."""
    finest = min(cohort.habits(span).drift_length for span in range(len(timeline.spans.start))) / 2
    if data.records.position_error is not None:
        move = np.sqrt(2 * np.exp(cohort.rates.D.min()) * np.median(np.diff(timeline.instants)))
        finest = min(finest, max(move, data.records.position_error) / _CELLS_A_MOVE)
    return Lattice.of(landscape, cell, finest)


class _FieldWork:
    """Releases, searches and traps."""

    def __init__(
        self, data: StudyData, timeline: Timeline, cohort: Cohort, lattice: Lattice, rng: np.random.Generator
    ) -> None:
        self.timeline = timeline
        self.cohort = cohort
        self.lattice = lattice
        self.rng = rng
        self.error = PositionError(data.landscape, data.records.position_error)
        self.sites = len(data.landscape.sites)
        self.occasions = occasion_numbers(timeline, self.sites)
        self.exact = gives_position(data, timeline)
        # The extra place at the end serves the occasion -1, which is none.
        self.empties_trap = np.zeros(len(self.exact) + 1, bool)
        self.empties_trap[self.occasions[timeline.trapping.emptied, timeline.trapping.site]] = True

    def release(self, site: np.ndarray, position: np.ndarray) -> np.ndarray:
        """The cells of animals released anywhere in their sites, or at positions where those are not NaN."""
        place = np.empty((len(site), 2), np.int64)
        exact = ~np.isnan(position[:, 0])
        place[~exact] = self.lattice.in_sites(site[~exact], self.rng)
        if exact.any():
            points = self.error.released(position[exact], site[exact], self.rng)
            outlines = self.error.outlines(points, site[exact])
            if not self.error.spread:  # a batch is shared among the cells round its point, so that its mean is there
                points += self.lattice.cell * self.rng.uniform(-0.5, 0.5, points.shape)
            place[exact] = self.lattice.nearest(points, outlines)
        return place

    def trap_rates(self, span: int) -> np.ndarray:
        """(rows, sites + 1): how fast each site catches during a span."""
        trapping = self.timeline.trapping
        is_open = np.flatnonzero(trapping.span == span)
        site = trapping.site[is_open]
        # A small trap catches by its rate times its area, so the rate makes up for what the cells miss of the area.
        catching = np.exp(self.cohort.link("rate", is_open)) * trapping.effort[is_open] / self.lattice.site_cover[site]
        rates = np.zeros((len(catching), self.sites + 1))
        rates[:, site] = catching
        return rates

    def found(self, instant: int, animals: np.ndarray, site: np.ndarray) -> np.ndarray:
        """Whether the searches of an instant find these animals, which are in these sites."""
        timeline = self.timeline
        searches = np.flatnonzero(timeline.search_instant == instant)
        missed = expit(-self.cohort.link("p", searches)) ** timeline.effort[searches]
        chance = np.zeros((len(missed), self.sites))
        chance[:, timeline.search_site[searches]] = 1 - missed
        return np.asarray(self.rng.random(len(animals)) < chance[self.cohort.row[animals], site])


def walk_study(
    data: StudyData,
    timeline: Timeline,
    cohort: Cohort,
    lattice: Lattice,
    rng: np.random.Generator,
    home_range: float | None = None,
) -> StudyData:
    """The study with the recaptures of walking animals. As in the model, each release is spread over its place."""
    work = _FieldWork(data, timeline, cohort, lattice, rng)
    first = first_captures(data.records)
    first_site = pd.Index(list(data.landscape.sites)).get_indexer(first["site"])
    first_position = positions_of(first)

    def release_at_home(animals: np.ndarray) -> np.ndarray:
        return work.release(first_site[animals], first_position[animals])

    walkers = Walkers(lattice, release_at_home(np.arange(len(first))), cohort.row, home_range, rng, release_at_home)
    spans = timeline.spans
    for span in range(len(spans.length)):
        walkers.check(cohort.habits(span), spans.length.sum())

    marked = first["time"].to_numpy(float)
    free = first["released"].to_numpy(bool).copy()
    share = release_share(data.records)
    caught = []
    for instant in range(1, len(timeline.instants)):
        out = free & (marked < timeline.instants[instant])
        for span in range(*timeline.spans_before[instant - 1 : instant + 1]):
            walkers.advance(out, cohort.habits(span), spans.length[span], spans.activity[span], work.trap_rates(span))
        site = lattice.site[*walkers.place.T]
        occasion = work.occasions[instant, site]
        seen = out & (walkers.fate == TRAPPED) & work.empties_trap[occasion]
        met = np.flatnonzero(out & (walkers.fate == ALIVE) & (occasion >= 0))
        seen[met] = work.found(instant, met, site[met])

        animal = np.flatnonzero(seen)
        position = np.full((len(animal), 2), np.nan)
        placed = work.exact[occasion[animal]]
        centres = lattice.centres(walkers.place[animal[placed]])
        position[placed] = work.error.recorded(centres, site[animal[placed]], rng, lattice.cell)
        free[animal] = rng.random(len(animal)) < share
        walkers.fate[animal] = ALIVE
        walkers.place[animal] = work.release(site[animal], position)
        caught.append((animal, occasion[animal], free[animal], position))
    return with_recaptures(data, [recapture_rows(data, timeline, *map(np.concatenate, zip(*caught, strict=True)))])
