"""Packing the segments of one group of animals into as few solves as possible.

Unnormalised, Eq. 4–5 are linear, so all animals released at one time and site share a column, which lives until its
last recapture and then hands its lane to a later release. The operators are symmetric, so one column swept backwards
gives the chance of being seen again for every release.
"""

import heapq
from dataclasses import dataclass

import numpy as np

from fem_diffusion.fem.space import Pieces
from fem_diffusion.likelihood.schedule import Schedule
from fem_diffusion.likelihood.segments import Segments
from fem_diffusion.study.timeline import Timeline

LEAVE, MEET = 0, 1
"""The two ends of a journey, which index `Coefficients.ends`."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """A block of lanes taken through some moves.

    A *slot* is a flat index into (steps, pieces, lanes), and an *end* one into `Coefficients.ends`.
    """

    moves: np.ndarray
    stops: np.ndarray
    """The stop that each step leaves."""
    keep: np.ndarray
    """(steps, lanes): 1 where the lane carries on from the step before."""
    inject_slot: np.ndarray
    inject_end: np.ndarray
    read_slot: np.ndarray
    read_end: np.ndarray
    read_segment: np.ndarray
    """Indices into `segments`."""
    segments: np.ndarray
    sign: float
    """-1 for the backward sweep, whose readings are taken from the chance of never being seen."""


@dataclass(frozen=True, eq=False)
class StillTerms:
    """The chances of being caught within the stop of release, piece by piece."""

    segment: np.ndarray
    piece: np.ndarray
    release_instant: np.ndarray
    instant: np.ndarray
    share: np.ndarray
    """The piece's share of its site's area; negative where the segment is that of never being seen."""


def _ranges(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For all the ranges `first[i]:last[i]` end to end: i, and the value."""
    counts = np.maximum(last - first, 0)
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def _pieces_of(pieces: Pieces, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _ranges(np.searchsorted(pieces.site, sites), np.searchsorted(pieces.site, sites, side="right"))


def still_terms(segments: Segments, schedule: Schedule, pieces: Pieces) -> StillTerms:
    stop = schedule.instant_stop
    past_stop = np.searchsorted(stop, stop[segments.release_instant], side="right")
    never = segments.site < 0
    first = np.where(never, segments.release_instant + 1, segments.instant)
    last = np.where(
        never, past_stop, np.minimum(past_stop, segments.instant + 1) * (segments.site == segments.release_site)
    )
    segment, instant = _ranges(first, last)
    owner, piece = _pieces_of(pieces, segments.release_site[segment])
    segment = segment[owner]
    share = pieces.area[piece] / np.bincount(pieces.site + 1, pieces.area)[pieces.site[piece] + 1]
    return StillTerms(
        segment, piece, segments.release_instant[segment], instant[owner], np.where(never[segment], -share, share)
    )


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


class Packer:
    """Builds the sweeps of a study."""

    def __init__(self, segments: Segments, timeline: Timeline, schedule: Schedule, pieces: Pieces) -> None:
        self.segments, self.timeline, self.stop, self.pieces = segments, timeline, schedule.instant_stop, pieces

    def sweeps(self, group: int, width: int | None) -> list[Sweep]:
        """A group's sweeps, the longest first, in blocks of `width` lanes, or of as many as it takes."""
        segments = self.segments
        own = segments.group == group
        released = self.stop[segments.release_instant]
        recaptures = np.flatnonzero(own & (segments.site >= 0) & (self.stop[segments.instant] > released))
        lost = np.flatnonzero(own & (segments.site < 0) & (released < self.stop[-1]))
        sweeps = self._forward(recaptures, width) if len(recaptures) else []
        if len(lost):
            sweeps.append(self._backward(lost, width or 1))
        return sorted(sweeps, key=lambda sweep: -len(sweep.moves))

    def _entries(
        self, end: int, step: np.ndarray, lane: np.ndarray, instant: np.ndarray, site: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slot, end and owner of each piece of each site."""
        owner, piece = _pieces_of(self.pieces, site)
        count = len(self.pieces.site)
        return (
            (step[owner] * count + piece) * width + lane[owner],
            (end * len(self.stop) + instant[owner]) * count + piece,
            owner,
        )

    def _forward(self, chosen: np.ndarray, width: int | None) -> list[Sweep]:
        segments = self.segments
        releases = np.column_stack([segments.release_instant[chosen], segments.release_site[chosen]])
        releases, column = np.unique(releases, axis=0, return_inverse=True)
        column, caught = column.ravel(), self.stop[segments.instant[chosen]]
        first, last = self.stop[releases[:, 0]], np.zeros(len(releases), int)
        np.maximum.at(last, column, caught)
        lane = _assign_lanes(first, last)
        width = width or int(lane.max()) + 1
        block, lane = np.divmod(lane, width)
        sweeps = []
        for b in range(block.max() + 1):
            columns, members = np.flatnonzero(block == b), np.flatnonzero(block[column] == b)
            moves = np.unique(_ranges(first[columns], last[columns])[1])
            owner, move = _ranges(first[columns] + 1, last[columns])
            keep = np.zeros((len(moves), width))
            keep[np.searchsorted(moves, move), lane[columns][owner]] = 1
            instant, site = releases[columns].T
            inject = self._entries(LEAVE, np.searchsorted(moves, first[columns]), lane[columns], instant, site, width)
            step, own = np.searchsorted(moves, caught[members] - 1), chosen[members]
            read = self._entries(MEET, step, lane[column[members]], segments.instant[own], segments.site[own], width)
            sweeps.append(Sweep(moves, moves, keep, *inject[:2], *read, own, 1.0))
        return sweeps

    def _backward(self, chosen: np.ndarray, width: int) -> Sweep:
        instant, site = self.segments.release_instant[chosen], self.segments.release_site[chosen]
        final, earliest = self.stop[-1], self.stop[instant].min()
        moves = np.arange(final - 1, earliest - 1, -1)
        keep = np.zeros((len(moves), width))
        keep[1:, 0] = 1
        later = self.stop[self.timeline.search_instant] > earliest
        when, searched = self.timeline.search_instant[later], self.timeline.search_site[later]
        inject = self._entries(MEET, final - self.stop[when], np.zeros_like(when), when, searched, width)
        read = self._entries(LEAVE, final - 1 - self.stop[instant], np.zeros_like(instant), instant, site, width)
        return Sweep(moves, moves + 1, keep, *inject[:2], *read, chosen, -1.0)
