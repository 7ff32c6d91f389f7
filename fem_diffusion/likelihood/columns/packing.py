"""Packing the segments of one group of animals into as few solves as possible.

All animals released at one time and place share a column, which lives until its last recapture and then hands its lane
to a later release. One column, swept backwards in time, gives every release's chance of being seen again. With homing,
animals share either kind of column only if they have the same home.
"""

import heapq
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_diffusion.kernels.sweep import Contacts
from fem_diffusion.kernels.vectors import LANES
from fem_diffusion.likelihood.columns.chances import Terms
from fem_diffusion.likelihood.columns.schedule import Schedule
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.study.timeline import ranges


class Exchanges(NamedTuple):
    """The sources or the read-outs of a sweep, sorted by step."""

    contacts: Contacts
    terms: Terms
    """What goes in at each, or what its reading is multiplied by."""
    owner: np.ndarray
    """For a read-out, the index into the sweep's `segments`."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """A block of lanes taken through some moves."""

    moves: np.ndarray
    keep: np.ndarray
    """(steps, lanes): 1 where the lane carries on from the step before."""
    home: np.ndarray
    """(steps, lanes): the place to which the lane's animals fly back, if they do."""
    sources: Exchanges
    readouts: Exchanges
    segments: np.ndarray
    backward: bool
    """If so, its readings are the chances of being seen again."""


class Work(NamedTuple):
    """All that gives one group's probabilities."""

    sweeps: list[Sweep]
    """The longest first."""
    at_rest: Terms
    """The chances of being caught before the first move; negative for a segment of never being seen again."""
    at_rest_segment: np.ndarray
    moves: np.ndarray
    """Those that any sweep takes."""


class _Meetings(NamedTuple):
    """Contacts before they have steps and lanes."""

    owner: np.ndarray
    move: np.ndarray
    part: np.ndarray
    mean: np.ndarray
    terms: Terms


def _assign_lanes(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Give each column, alive for the moves `first:last`, the lowest lane that is free."""
    lane = np.empty(len(first), int)
    free: list[int] = []
    busy: list[tuple[int, int]] = []
    for column in np.lexsort((-last, first)):
        while busy and busy[0][0] <= first[column]:
            heapq.heappush(free, heapq.heappop(busy)[1])
        lane[column] = heapq.heappop(free) if free else len(busy)
        heapq.heappush(busy, (last[column], lane[column]))
    return lane


def _exchanges(
    meetings: _Meetings, chosen: np.ndarray, step: np.ndarray, lane: np.ndarray, owner: np.ndarray, steps: int
) -> Exchanges:
    """The `chosen` meetings. `step` is that of each move, and `lane` and `owner` those of each meeting's owner."""
    chosen = chosen[np.argsort(step[meetings.move[chosen]], kind="stable")]
    first = np.searchsorted(step[meetings.move[chosen]], np.arange(steps + 1))
    contacts = Contacts(first, lane[meetings.owner[chosen]], meetings.part[chosen], meetings.mean[chosen])
    terms = Terms(*(array[chosen] for array in meetings.terms))
    return Exchanges(contacts, terms, owner[meetings.owner[chosen]])


class Packing:
    """A plan's schedule, and each group's work."""

    def __init__(self, plan: Plan, cuts: tuple[int, ...]) -> None:
        self.segments = plan.segments
        self.places = plan.places
        self.schedule = Schedule.of(plan, cuts)
        schedule = self.schedule
        pieces = len(plan.pieces.area)
        self._home = np.zeros(len(plan.segments), int) if plan.segments.home is None else plan.segments.home
        self._released = schedule.instant_event[self.segments.release_instant]
        self._first_move = np.searchsorted(schedule.move_event, self._released)
        self._after_move = schedule.move_event + 1

        move, piece = np.divmod(np.arange(pieces, len(schedule.move_event) * pieces), pieces)
        after = self._after_move
        self.carry = Terms(np.ones(len(move)), move - 1, piece, after[move - 1], after[move], np.full(len(move), -1))
        """For each move but the first, and each piece: what turns w after the move before into v before this one."""
        self.work = [self._work(np.flatnonzero(self.segments.group == group)) for group in range(plan.groups)]

    def _work(self, own: np.ndarray) -> Work:
        segments = self.segments
        schedule = self.schedule
        lost = own[segments.place[own] < 0]
        recaptures = own[segments.place[own] >= 0]
        segment, event = self._ways_to_be_caught(recaptures)
        moved = np.searchsorted(schedule.move_event, event, side="right") > self._first_move[segment]
        sweeps = self._forward(segment[moved], event[moved]) if moved.any() else []
        if len(moving := lost[self._first_move[lost] < len(schedule.move_event)]):
            sweeps += self._backward(moving)

        # An animal that is never seen again has escaped every event before its first move too.
        first_move = np.append(schedule.move_event, schedule.events)[self._first_move[lost]]
        owner, escaped = ranges(self._released[lost] + 1, first_move)
        at_rest = self._at_rest(np.append(segment[~moved], lost[owner]), np.append(event[~moved], escaped))
        moves = np.unique(np.concatenate([np.empty(0, int), *(sweep.moves for sweep in sweeps)]))
        return Work(sorted(sweeps, key=lambda sweep: -len(sweep.moves)), *at_rest, moves)

    def _ways_to_be_caught(self, recaptures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each recapture with each event in which it may have happened: its search, or any step of its trap."""
        segments = self.segments
        event, site, instant = self.schedule.catches
        keys = instant * self.places.sites + site
        wanted = segments.instant[recaptures] * self.places.sites + segments.site[recaptures]
        owner, catch = ranges(np.searchsorted(keys, wanted), np.searchsorted(keys, wanted, side="right"))
        segment = recaptures[owner]
        event = event[catch]
        searched = event == self.schedule.instant_event[segments.instant[segment]]
        possible = (event > self._released[segment]) & (searched | (segments.place[segment] < self.places.sites))
        return segment[possible], event[possible]

    def _at_rest(self, segment: np.ndarray, event: np.ndarray) -> tuple[Terms, np.ndarray]:
        segments = self.segments
        places = self.places
        owner, part = places.parts(segments.release_place[segment])
        segment = segment[owner]
        event = event[owner]
        piece = places.piece[part]
        place = segments.place[segment]
        read = np.where(place < 0, piece, places.part_in(place, piece))
        there = read >= 0
        segment, event, piece, part, read = (array[there] for array in (segment, event, piece, part, read))
        constant = np.where(segments.place[segment] < 0, -1, 1) * places.share[part] * places.overlap(part, read)
        return Terms(constant, np.full(len(piece), -1), piece, self._released[segment] + 1, event, event), segment

    def _releases(self, segment: np.ndarray) -> _Meetings:
        """How the animals of some segments enter their first move."""
        owner, part = self.places.parts(self.segments.release_place[segment])
        start = self._released[segment][owner] + 1
        move = self._first_move[segment][owner]
        none = np.full(len(part), -1)
        terms = Terms(self.places.share[part], none, self.places.piece[part], start, self._after_move[move], none)
        return _Meetings(owner, move, part, np.zeros(len(part), bool), terms)

    def _captures(self, place: np.ndarray, event: np.ndarray) -> _Meetings:
        """How captures are read from the last move before them, or for a trap from the move that they are in."""
        owner, part = self.places.parts(place)
        event = event[owner]
        move = np.searchsorted(self.schedule.move_event, event, side="right") - 1
        mean = self.schedule.move_event[move] == event
        after = self._after_move[move]
        terms = Terms(self.places.size[part], move, self.places.piece[part], after, np.maximum(after, event), event)
        return _Meetings(owner, move, part, mean, terms)

    def _forward(self, segment: np.ndarray, event: np.ndarray) -> list[Sweep]:
        """The sweeps that give the chance of each segment's recapture in each event."""
        segments = self.segments
        _, leader, column = np.unique(segments.release[segment], return_index=True, return_inverse=True)
        releases = self._releases(segment[leader])
        captures = self._captures(segments.place[segment], event)
        first = self._first_move[segment[leader]]
        last = np.zeros(len(leader), int)
        np.maximum.at(last, column[captures.owner], captures.move + 1)
        block_of, lane = np.divmod(_assign_lanes(first, last), LANES)

        sweeps = []
        for block in range(block_of.max() + 1):
            columns = np.flatnonzero(block_of == block)
            index, move = ranges(first[columns], last[columns])
            alive = columns[index]
            moves = np.unique(move)
            step = np.searchsorted(moves, np.arange(len(self._after_move)))
            keep = np.zeros((len(moves), LANES))
            keep[step[move], lane[alive]] = move > first[alive]
            home = np.zeros((len(moves), LANES), int)
            home[step[move], lane[alive]] = self._home[segment[leader[alive]]]

            own = np.unique(segment[block_of[column] == block])
            released = np.flatnonzero(block_of[releases.owner] == block)
            read = np.flatnonzero(block_of[column[captures.owner]] == block)
            sources = _exchanges(releases, released, step, lane, lane, len(moves))
            readouts = _exchanges(captures, read, step, lane[column], np.searchsorted(own, segment), len(moves))
            sweeps.append(Sweep(moves, keep, home, sources, readouts, own, backward=False))
        return sweeps

    def _backward(self, lost: np.ndarray) -> list[Sweep]:
        """The sweeps that give the chances of being seen again, with a lane for each home."""
        homes, home = np.unique(self._home[lost], return_inverse=True)
        earliest = np.full(len(homes), len(self._after_move))
        np.minimum.at(earliest, home, self._first_move[lost])
        # Homes that are needed for about as long share a block.
        rank = np.argsort(np.argsort(earliest, kind="stable"))
        block_of, lane = np.divmod(rank[home], LANES)
        return [
            self._backward_block(lost[block_of == block], lane[block_of == block])
            for block in range(block_of.max() + 1)
        ]

    def _backward_block(self, lost: np.ndarray, lane: np.ndarray) -> Sweep:
        count = len(self._after_move)
        earliest = self._first_move[lost].min()
        moves = np.arange(count - 1, earliest - 1, -1)
        step = np.arange(count)[::-1]
        lanes = lane.max() + 1
        keep = np.zeros((len(moves), LANES))
        keep[1:, :lanes] = 1
        home = np.zeros((len(moves), LANES), int)
        home[:, lane] = self._home[lost]

        def exchanges(meetings: _Meetings, lane: np.ndarray) -> Exchanges:
            every = np.arange(len(meetings.owner))
            return _exchanges(meetings, every, step, lane, np.arange(len(lane)), len(moves))

        # Every chance of a capture is a source in every lane.
        event, site, _ = self.schedule.catches
        later = event >= self.schedule.move_event[earliest]
        captures = self._captures(np.tile(site[later], lanes), np.tile(event[later], lanes))
        sources = exchanges(captures, np.arange(lanes).repeat(later.sum()))
        return Sweep(moves, keep, home, sources, exchanges(self._releases(lost), lane), lost, backward=True)
