"""Animals that walk on a lattice with a bias at edges: a simulator that shares nothing with the finite elements."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from fem_diffusion.errors import InputError
from fem_diffusion.kernels.walk import ALIVE, TRAPPED, walk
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
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates, Values
from fem_diffusion.study.timeline import Timeline

MAX_JUMPS = 2e11
"""About an hour's work."""
_JUMPS_AT_ONCE = 5e7
"""The kernel returns about once a second, so that it can be interrupted."""
_CELLS_A_MOVE = 6
"""With exact positions, the cells in one interval's move. Rounding to them adds 0.5% to its variance."""


class Habits(NamedTuple):
    """The parameters of movement on their natural scales, with the habitats in the last axis."""

    D: np.ndarray
    mu: np.ndarray
    k: np.ndarray
    drift_x: np.ndarray
    drift_y: np.ndarray

    @classmethod
    def of(cls, rates: Rates) -> "Habits":
        """(groups, spans, habitats)"""
        return cls(np.exp(rates.D), np.exp(rates.mu), np.exp(rates.k), rates.drift_x, rates.drift_y)

    @classmethod
    def alike(cls, values: Values) -> "Habits":
        """(1, habitats)"""
        return cls(*(getattr(values, name)[None] for name in cls._fields))

    @property
    def drift_length(self) -> float:
        """The least D / a in metres: the width of the layer in which drift heaps animals against an edge."""
        with np.errstate(divide="ignore"):
            return float((self.D / np.maximum(np.abs(self.drift_x), np.abs(self.drift_y))).min())


class Walkers:
    """Animals on a lattice. With a `home_range` in metres, each is drawn back towards its first place.

    On uniform ground its position then settles to a normal distribution with that standard deviation in x and y.
    """

    def __init__(
        self, lattice: Lattice, place: np.ndarray, group: np.ndarray, home_range: float | None, rng: np.random.Generator
    ) -> None:
        if home_range is not None and home_range < 3 * lattice.cell:
            raise InputError(
                f"A home range of {home_range:g} m is under three cells of {lattice.cell:g} m. Give a smaller `cell`."
            )
        self.lattice = lattice
        self.group = group.astype(np.int64)
        self.rng = rng
        self.home = place.astype(np.int64)
        self.place = place.astype(np.int64)
        self.fate = np.full(len(place), ALIVE)
        self.lived = np.zeros(len(place))
        self._pull = 0.0 if home_range is None else (lattice.cell / home_range) ** 2 / 2

    def check(self, habits: Habits, length: float) -> None:
        """Refuse a walk of this `length` in time that would take hours, or whose cells cannot carry the drift."""
        cell = self.lattice.cell
        if cell > habits.drift_length:
            raise InputError(
                f"Cells of {cell:g} m are too coarse for this drift. Give a `cell` of at most D / drift, which is "
                f"{habits.drift_length:.3g} m."
            )
        jumps = 4 * habits.D.max() / cell**2 * len(self.place) * length / max(1, habits.mu.min() * length)
        if jumps > MAX_JUMPS:
            raise InputError(
                f"The walk would take about {jumps:.1g} jumps of {cell:g} m. Give a larger `cell`, or fewer animals."
            )

    def advance(
        self, chosen: np.ndarray, habits: Habits, length: float, activity: float = 1.0, traps: np.ndarray | None = None
    ) -> None:
        """Move the free and living among the `chosen`.

        `habits` are (groups, habitats). `traps` is (groups, sites + 1): the rate at which each site catches.
        """
        animals = np.flatnonzero(chosen & (self.fate == ALIVE))
        lattice = self.lattice
        north = habits.drift_y
        east = habits.drift_x
        hop = activity * habits.D / lattice.cell**2
        push = activity * np.stack([north, -north, east, -east], axis=-1) / (2 * lattice.cell)
        traps = np.zeros((len(hop), len(lattice.site_cells) + 1)) if traps is None else traps
        rates = [np.array(array, float, order="C") for array in (hop, push, habits.k, habits.mu, traps)]
        size = max(1, int(_JUMPS_AT_ONCE / (4 * hop.max() * length + 1)))
        state = (self.group, self.home, self.place, self.fate, self.lived, self.rng)
        for start in range(0, len(animals), size):
            walk(lattice.ground, lattice.site, *rates, self._pull, float(length), animals[start : start + size], *state)


def study_lattice(
    data: StudyData, landscape: Landscape, timeline: Timeline, rates: Rates, cell: float | None
) -> Lattice:
    """Of a `landscape` with the rates' classes of ground. By default its cells also suit the drift, and the moves
    between exact positions."""
    habits = Habits.of(rates)
    finest = habits.drift_length / 2
    if data.records.position_error is not None:
        move = np.sqrt(2 * habits.D.min() * np.median(np.diff(timeline.instants)))
        finest = min(finest, max(move, data.records.position_error) / _CELLS_A_MOVE)
    return Lattice.of(landscape, cell, finest)


def _release(
    lattice: Lattice, error: PositionError, site: np.ndarray, position: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The cells of animals released anywhere in their sites, or at positions where those are not NaN."""
    place = np.empty((len(site), 2), np.int64)
    exact = ~np.isnan(position[:, 0])
    place[~exact] = lattice.in_sites(site[~exact], rng)
    if exact.any():
        points = error.released(position[exact], site[exact], rng)
        outlines = error.outlines(points, site[exact])
        if not error.spread:  # a batch is shared among the cells round its point, so that its mean is that point
            points += lattice.cell * rng.uniform(-0.5, 0.5, points.shape)
        place[exact] = lattice.nearest(points, outlines)
    return place


def walk_study(
    data: StudyData,
    layout: Layout,
    rates: Rates,
    lattice: Lattice,
    rng: np.random.Generator,
    home_range: float | None = None,
) -> StudyData:
    """The study with the recaptures of walking animals. As in the model, each release is spread over its place."""
    timeline = layout.timeline
    first = first_captures(data.records)
    share = release_share(data.records)
    sites = pd.Index(list(data.landscape.sites))
    spans = timeline.spans
    trapping = timeline.trapping
    error = PositionError(data.landscape, data.records.position_error)
    habits = Habits.of(rates)
    place = _release(lattice, error, sites.get_indexer(first["site"]), positions_of(first), rng)
    walkers = Walkers(lattice, place, layout.group, home_range, rng)
    walkers.check(habits, spans.length.sum())

    # A small trap catches by its rate times its area, so the rate makes up for what the cells miss of the area.
    catching = np.exp(rates.rate) * trapping.effort / lattice.site_cover[trapping.site]
    occasions = occasion_numbers(timeline, len(sites))
    exact = gives_position(data, timeline)
    found = np.zeros((len(rates.p), len(exact) + 1))
    found[:, : len(timeline.effort)] = 1 - expit(-rates.p) ** timeline.effort
    emptied = np.zeros(len(exact) + 1, bool)
    emptied[occasions[trapping.emptied, trapping.site]] = True

    marked = first["time"].to_numpy(float)
    free = first["released"].to_numpy(bool).copy()
    caught = []
    for instant in range(1, len(timeline.instants)):
        out = free & (marked < timeline.instants[instant])
        for span in range(*timeline.spans_before[instant - 1 : instant + 1]):
            traps = np.zeros((len(catching), len(sites) + 1))
            is_open = trapping.span == span
            traps[:, trapping.site[is_open]] = catching[:, is_open]
            now = Habits(*(array[:, span] for array in habits))
            walkers.advance(out, now, spans.length[span], spans.activity[span], traps)
        site = lattice.site[*walkers.place.T]
        occasion = occasions[instant, site]
        seen = out & (walkers.fate == TRAPPED) & emptied[occasion]
        met = np.flatnonzero(out & (walkers.fate == ALIVE) & (occasion >= 0))
        seen[met] = rng.random(len(met)) < found[layout.group[met], occasion[met]]

        animal = np.flatnonzero(seen)
        position = np.full((len(animal), 2), np.nan)
        placed = exact[occasion[animal]]
        centres = lattice.centres(walkers.place[animal[placed]])
        position[placed] = error.recorded(centres, site[animal[placed]], rng, lattice.cell)
        free[animal] = rng.random(len(animal)) < share
        walkers.fate[animal] = ALIVE
        walkers.place[animal] = _release(lattice, error, site[animal], position, rng)
        caught.append((animal, occasion[animal], free[animal], position))
    return with_recaptures(data, [recapture_rows(data, timeline, *map(np.concatenate, zip(*caught, strict=True)))])
