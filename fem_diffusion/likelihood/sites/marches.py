"""The dense problem: the columns that give some segments' probabilities, and their march through the searches.

A release is a source on the constant modes of its site. A search thins by the source -p k y, and finds the animal with
the chance p k y √area on each constant mode (Eq. 3–4). Backwards in time, with those chances as its sources, one
column gives every release's chance of being seen again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_diffusion.kernels.between import BLOCK, march
from fem_diffusion.kernels.vectors import LANES, scratch
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Slope
from fem_diffusion.study.timeline import ranges

_SHARE = 4e7
"""Operations that are worth a thread of their own."""
_MOST_SHARES = 8
"""Each has a copy of the slopes in H, so more would cost memory. Their number must not depend on the threads'."""
TERMS = 25
"""The usual number of terms in G, for judging costs."""


class Course(NamedTuple):
    """What the groups of one terrain meet."""

    response: np.ndarray
    table: np.ndarray
    clock: np.ndarray
    """(groups, instants): ∫ q D dt, in units of the shortest lag that the poles serve."""
    dead: np.ndarray
    """(groups, instants): ∫ mu dt."""
    thinning: np.ndarray
    """(groups, instants, modes): p k."""


class Ends(NamedTuple):
    """Where sources go in or fields are read: flat indices into the rows, each with its factor."""

    slot: np.ndarray
    constant: np.ndarray
    thinning: np.ndarray | None
    """For a capture, the flat index of the thinning that is a factor too."""

    def factors(self, course: Course) -> np.ndarray:
        return self.constant if self.thinning is None else self.constant * course.thinning.ravel()[self.thinning]


@dataclass(frozen=True, eq=False)
class March:
    """Columns that go through the instants together."""

    columns: tuple[np.ndarray, ...]
    sourced: tuple[np.ndarray, np.ndarray]
    """The modes that may have a source at each instant."""
    way: int
    row_instant: np.ndarray
    """Each row's group times the number of instants, plus its instant."""
    inlets: Ends
    outlets: Ends
    outlet_segment: np.ndarray
    """Indices into `segments`."""
    segments: np.ndarray

    def _march(
        self, course: Course, way: int, slot: np.ndarray, amounts: np.ndarray, slopes: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        """The sources and the fields."""
        _, terms, size, _ = course.response.shape
        rows = np.zeros((2, len(self.row_instant) * size))
        np.add.at(rows[0], slot, amounts)
        block, members = np.empty((2, BLOCK), np.int64)
        coefficients = np.empty(2 * course.clock.shape[1] * course.table.shape[2])
        work = (block, members, np.empty(size, np.int64), coefficients, *scratch("products", 2, BLOCK * terms * size))
        march(course.response, course.table, (*course[2:], *self.sourced), self.columns, way, *rows, work, slopes)
        return rows

    def run(self, course: Course, probability: np.ndarray, slope: Slope | None, *, in_response: bool) -> Course | None:
        """Add to the segments' probabilities. With a `slope`, return the slopes in the course, but for its table."""
        nothing = (np.empty(0), np.empty((0, 0, 0, 0)), np.empty((0, 0)), np.empty((0, 0)))
        sources, fields = self._march(course, self.way, self.inlets.slot, self.inlets.factors(course), nothing)
        worth = self.way * self.outlets.factors(course)
        readings = fields[self.outlets.slot]
        probability[self.segments] += np.bincount(self.outlet_segment, worth * readings, len(self.segments))
        if slope is None:
            return None

        by_reading = slope(self.segments, probability[self.segments])[self.outlet_segment]
        by_response = np.zeros(course.response.shape) if in_response else nothing[1]
        by_clock, by_dead = np.zeros((2, *course.clock.shape))
        slopes = (sources, by_response, by_clock, by_dead)
        by_source = self._march(course, -self.way, self.outlets.slot, by_reading * worth, slopes)[1]
        size = course.thinning.shape[2]
        slots = (self.row_instant[:, None] * size + np.arange(size)).ravel()
        by_thinning = -np.bincount(slots, by_source * fields, course.thinning.size)
        if self.outlets.thinning is not None:
            np.add.at(by_thinning, self.outlets.thinning, by_reading * self.outlets.constant * readings)
        if self.inlets.thinning is not None:
            np.add.at(by_thinning, self.inlets.thinning, by_source[self.inlets.slot] * self.inlets.constant)
        return Course(by_response, np.empty(0), by_clock, by_dead, by_thinning.reshape(course.thinning.shape))


class Terrain(NamedTuple):
    """Groups that share one response, and their marches."""

    groups: np.ndarray
    marches: list[March]


class Marches:
    """All the marches of a plan, with `count` modes on each piece of a site."""

    def __init__(self, plan: Plan, count: int) -> None:
        self.plan = plan
        self.count = count
        pieces = plan.pieces
        timeline = plan.timeline
        terrain = plan.layout.terrain
        assert terrain is not None
        self._outside = int(np.sum(pieces.site < 0))
        self.mode_piece = np.repeat(np.arange(self._outside, len(pieces.site)), count)
        self.size = -(-len(self.mode_piece) // LANES) * LANES
        """The number of modes, padded to whole vectors."""

        used = np.zeros((len(timeline.instants), plan.places.sites), bool)
        used[timeline.search_instant, timeline.search_site] = True
        used[plan.segments.release_instant, plan.segments.release_place] = True
        instant, mode = np.nonzero(used[:, pieces.site[self.mode_piece]])
        self._sourced = np.searchsorted(instant, np.arange(len(used) + 1)), np.ascontiguousarray(mode)
        self._row_cost = 2.0 * TERMS * self.size * (len(mode) / len(used) + 8)

        order = np.argsort(plan.segments.group, kind="stable")
        kinds = terrain[plan.segments.group[order]]
        self.terrains = [self._terrain(order[kinds == kind]) for kind in np.unique(kinds)]
        self.cost = sum(self._cost(one) for terrain in self.terrains for one in terrain.marches)

    def _cost(self, one: March) -> float:
        """A column's first and last rows cost little. A lone column waits for memory, and costs as much as four."""
        rows = len(one.row_instant)
        columns = len(one.columns[0])
        inner = max(rows - 2 * columns, 0) * (4 if columns < 4 else 1)
        return inner * self._row_cost + 4.0 * TERMS * self.size * self.count * rows

    def _terrain(self, own: np.ndarray) -> Terrain:
        segments = self.plan.segments
        groups = np.unique(segments.group[own])
        lost = segments.place[own] < 0
        marches = self._marches(own[~lost], groups, 1) + self._marches(own[lost], groups, -1)
        return Terrain(groups, sorted(marches, key=lambda one: -len(one.row_instant)))

    def _marches(self, chosen: np.ndarray, groups: np.ndarray, way: int) -> list[March]:
        """Forwards, a column is a release. Backwards, it is a group."""
        if not len(chosen):
            return []
        segments = self.plan.segments
        instants = len(self.plan.timeline.instants)
        group = np.searchsorted(groups, segments.group[chosen])
        release = segments.release_instant[chosen]
        keys = (group * instants + release) * self.plan.places.sites + segments.release_place[chosen]
        _, leader, column = np.unique(keys if way > 0 else group, return_index=True, return_inverse=True)
        first = np.full(len(leader), instants)
        last = np.zeros(len(leader), int)
        np.minimum.at(first, column, release)
        np.maximum.at(last, column, segments.instant[chosen] if way > 0 else instants - 1)

        rows = np.cumsum(last - first + 1)
        shares = 2 ** int(np.log2(np.clip(rows[-1] * self._row_cost / _SHARE, 1, _MOST_SHARES)))
        share = (rows - 1) * shares // rows[-1]
        found = []
        for one in np.unique(share):
            own = np.flatnonzero(share == one)
            members = share[column] == one
            columns = (group[leader[own]], first[own], last[own])
            found.append(self._march(columns, chosen[members], column[members] - own[0], way))
        return found

    def _march(self, columns: tuple[np.ndarray, ...], chosen: np.ndarray, column: np.ndarray, way: int) -> March:
        segments = self.plan.segments
        timeline = self.plan.timeline
        places = self.plan.places
        group, first, last = columns
        owner, instant = ranges(first, last + 1)
        row_instant = group[owner] * len(timeline.instants) + instant
        row_at_0 = np.searchsorted(owner, np.arange(len(group))) - first

        def ends(column: np.ndarray, instant: np.ndarray, site: np.ndarray, *, caught: bool) -> tuple[Ends, np.ndarray]:
            owner, piece = places.parts(site)
            row = (row_at_0[column] + instant)[owner]
            mode = (piece - self._outside) * self.count
            root = np.sqrt(places.pieces.area[piece])
            if caught:
                return Ends(row * self.size + mode, root, row_instant[row] * self.size + mode), owner
            return Ends(row * self.size + mode, places.share[piece] / root, None), owner

        release = (column, segments.release_instant[chosen], segments.release_place[chosen])
        if way > 0:
            leader = np.unique(column, return_index=True)[1]
            inlets, _ = ends(*(array[leader] for array in release), caught=False)
            outlets, segment = ends(column, segments.instant[chosen], segments.place[chosen], caught=True)
        else:
            own, search = np.nonzero(timeline.search_instant > first[:, None])
            inlets, _ = ends(own, timeline.search_instant[search], timeline.search_site[search], caught=True)
            outlets, segment = ends(*release, caught=False)
        return March((*columns, row_at_0), self._sourced, way, row_instant, inlets, outlets, segment, chosen)
