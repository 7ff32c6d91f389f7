"""Where and when a released animal is next caught: the probability of every segment that could have happened."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from fem_diffusion.fem.space import Pieces
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.segments import Segments
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards
from fem_diffusion.model.places import Places
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates

_SEGMENTS_AT_ONCE = 400_000
"""More would share the factors of a step among more releases, and take about 400 bytes each."""


def draw(probability: np.ndarray, row: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """The outcome that each uniform number in `chance` picks from its `row` of probabilities."""
    width = probability.shape[1]
    steps = np.minimum(np.cumsum(probability, axis=1), 1)
    steps[:, -1] = 1
    steps += 2 * np.arange(len(probability))[:, None]
    return np.minimum(np.searchsorted(steps.ravel(), 2 * row + chance, side="right") - width * row, width - 1)


def places_of(data: StudyData, pieces: Pieces, rows: pd.DataFrame) -> tuple[Places, np.ndarray]:
    """The places of some rows like those of the captures, and the place of each."""
    return Places.of(replace(data, records=replace(data.records, captures=rows)), pieces)


@dataclass(frozen=True, eq=False)
class Starts:
    """Distinct releases, each of an animal of one group at one instant and place. They are sorted in that order."""

    places: Places
    group: np.ndarray
    instant: np.ndarray
    place: np.ndarray
    home: np.ndarray
    """The place that the animal flies back to. Without homing it is `place`, and tells no releases apart."""

    @classmethod
    def of(
        cls, places: Places, group: np.ndarray, instant: np.ndarray, place: np.ndarray, home: np.ndarray | None = None
    ) -> tuple["Starts", np.ndarray]:
        """The distinct ones among arrays that broadcast, and which of them each is."""
        keys = np.stack(np.broadcast_arrays(group, instant, place, place if home is None else home), axis=-1)
        distinct, start = np.unique(keys.reshape(-1, 4), axis=0, return_inverse=True)
        return cls(places, *np.ascontiguousarray(distinct.T)), start.reshape(keys.shape[:-1])

    def __len__(self) -> int:
        return len(self.group)

    def chosen(self, rows: np.ndarray | slice) -> "Starts":
        return Starts(self.places, self.group[rows], self.instant[rows], self.place[rows], self.home[rows])


class Outcomes:
    """The fates of releases. Outcome j is occasion j of the timeline, and the last is never being seen again.

    With exact positions, an outcome is a capture anywhere in the occasion's site.
    """

    def __init__(self, data: StudyData, layout: Layout, solver: Solver) -> None:
        self.data = data
        self.layout = layout
        self.solver = solver
        self.instant, self.site = layout.timeline.occasions
        self.never = len(self.instant)

    def table(self, rates: Rates, starts: Starts) -> np.ndarray:
        """(starts, outcomes): the probabilities. Each row sums to 1."""
        table = np.zeros((len(starts), self.never + 1))
        size = max(8, _SEGMENTS_AT_ONCE // self.never)
        for first in range(0, len(starts), size):
            start, occasion = np.nonzero(self.instant > starts.instant[first : first + size, None])
            chances = self.chances(starts, first + start, self.instant[occasion], self.site[occasion])
            table[first + start, occasion] = chances(rates)
        table /= np.maximum(table.sum(axis=1, keepdims=True), 1)
        table[:, -1] = np.maximum(1 - table.sum(axis=1), 0)
        return table

    def chances(
        self, starts: Starts, start: np.ndarray, instant: np.ndarray, place: np.ndarray
    ) -> Callable[[Rates], np.ndarray]:
        """From the rates to the probabilities of segments that no animal need have. Both -1 mean no recapture."""
        if not len(start):
            return lambda rates: np.empty(0)
        layout = self.layout
        timeline = self.layout.timeline
        groups, group = np.unique(starts.group[start], return_inverse=True)
        segments = Segments(
            data=self.data,
            instants=timeline.instants,
            places=starts.places,
            group=group,
            release_instant=starts.instant[start],
            release_place=starts.place[start],
            instant=instant,
            place=place,
            animals=sparse.csr_array((len(start), 0)),
            count=np.zeros(len(start)),
            home=starts.home[start] if layout.homing else None,
        )
        plan = Plan(segments, layout if layout.operator is None else replace(layout, operator=layout.operator[groups]))

        def probabilities(rates: Rates) -> np.ndarray:
            own = rates.of_groups(groups)
            movement = Movement.of(own, timeline.spans)
            hazards = Hazards.of(own, timeline, starts.places.sites)
            return np.asarray(np.maximum(self.solver.probabilities(plan, movement, hazards, None), 0))

        return probabilities
