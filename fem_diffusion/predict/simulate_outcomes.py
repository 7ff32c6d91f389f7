"""Where and when a released animal is next caught: the probability of every segment that could have happened."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from fem_diffusion.fem.space import Pieces
from fem_diffusion.likelihood.batched import evaluate
from fem_diffusion.likelihood.full import FullSolver
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.schedule import Schedule
from fem_diffusion.likelihood.segments import Segments
from fem_diffusion.likelihood.sweeps import still_terms
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.rates import Layout, Rates
from fem_diffusion.study.timeline import Timeline

_SEGMENTS_AT_ONCE = 400_000


def release_numbers(data: StudyData, timeline: Timeline, rows: pd.DataFrame) -> np.ndarray:
    """One number for the time and site of each row: its instant times the number of sites, plus its site."""
    sites = pd.Index(list(data.landscape.sites))
    instant = np.searchsorted(timeline.instants, rows["time"].to_numpy(float))
    return np.asarray(instant * len(sites) + sites.get_indexer(rows["site"]))


def draw(probability: np.ndarray, row: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """The outcome that each uniform number in `chance` picks from its `row` of probabilities."""
    width = probability.shape[1]
    steps = np.minimum(np.cumsum(probability, axis=1), 1)
    steps[:, -1] = 1
    steps += 2 * np.arange(len(probability))[:, None]
    return np.minimum(np.searchsorted(steps.ravel(), 2 * row + chance, side="right") - width * row, width - 1)


class Outcomes:
    """The fates of releases. Outcome j is search j of the timeline, and the last is never being seen again."""

    def __init__(self, data: StudyData, layout: Layout, solver: FullSolver) -> None:
        self.data, self.layout, self.solver = data, layout, solver
        self.searches = release_numbers(data, layout.timeline, layout.timeline.searches)
        """The release that follows a capture in each search."""
        self.never = len(self.searches)
        self._sites = len(data.landscape.sites)

    def __call__(self, rates: Rates, group: int, releases: np.ndarray) -> np.ndarray:
        """(releases, outcomes): the probabilities for an animal of `group`. Each row sums to 1."""
        own = Rates(*(array[group : group + 1] for array in rates))
        table, size = np.zeros((len(releases), self.never + 1)), max(8, _SEGMENTS_AT_ONCE // self.never)
        for start in range(0, len(releases), size):
            instant, site = np.divmod(releases[start : start + size], self._sites)
            row, search = np.nonzero(self.layout.timeline.search_instant > instant[:, None])
            if len(row):
                plan = self._plan(instant[row], site[row], search, self.solver.space.pieces)
                table[start + row, search] = np.maximum(evaluate(plan, self.solver, own).probability, 0)
        table /= np.maximum(table.sum(axis=1, keepdims=True), 1)
        table[:, -1] = np.maximum(1 - table.sum(axis=1), 0)
        return table

    def _plan(self, instant: np.ndarray, site: np.ndarray, search: np.ndarray, pieces: Pieces) -> Plan:
        timeline, zeros = self.layout.timeline, np.zeros(len(search))
        segments = Segments(
            data=self.data,
            instants=timeline.instants,
            group=zeros.astype(int),
            release_instant=instant,
            release_site=site,
            instant=timeline.search_instant[search],
            site=timeline.search_site[search],
            animals=sparse.csr_array((len(search), 0)),
            count=zeros,
            gap=zeros,
        )
        return _Possible(segments, replace(self.layout, group=np.zeros(1, int)), pieces)


class _Possible(Plan):
    """The plan of segments that no animal need have."""

    def __init__(self, segments: Segments, layout: Layout, pieces: Pieces) -> None:
        self.timeline, self.pieces, self.groups, self.segments = layout.timeline, pieces, 1, segments
        self.schedule = Schedule.of(layout)
        self.still = still_terms(segments, self.schedule, pieces)
        self._sweeps = {}
