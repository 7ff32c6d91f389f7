"""Where and when a released animal is next caught: the probability of every segment that could have happened."""

import numpy as np
import pandas as pd
from scipy import sparse

from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.segments import Segments
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.model.places import Places
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates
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
    """The fates of releases. Outcome j is occasion j of the timeline, and the last is never being seen again."""

    def __init__(self, data: StudyData, layout: Layout, solver: Solver) -> None:
        self.data, self.layout, self.solver = data, layout, solver
        self._places = Places.of(data, solver.space.pieces)[0]
        self._instant, self._site = layout.timeline.occasions
        self.searches = self._instant * self._places.sites + self._site
        """The release that follows a capture on each occasion."""
        self.never = len(self.searches)

    def __call__(self, rates: Rates, group: int, releases: np.ndarray) -> np.ndarray:
        """(releases, outcomes): the probabilities for an animal of `group`. Each row sums to 1."""
        own = rates.of_groups(slice(group, group + 1))
        table, size = np.zeros((len(releases), self.never + 1)), max(8, _SEGMENTS_AT_ONCE // self.never)
        for start in range(0, len(releases), size):
            instant, site = np.divmod(releases[start : start + size], self._places.sites)
            row, occasion = np.nonzero(self._instant > instant[:, None])
            if len(row):
                plan = self._plan(instant[row], site[row], occasion)
                table[start + row, occasion] = np.maximum(evaluate(plan, self.solver, own).probability, 0)
        table /= np.maximum(table.sum(axis=1, keepdims=True), 1)
        table[:, -1] = np.maximum(1 - table.sum(axis=1), 0)
        return table

    def _plan(self, instant: np.ndarray, site: np.ndarray, occasion: np.ndarray) -> Plan:
        """That of segments that no animal need have."""
        segments = Segments(
            data=self.data,
            instants=self.layout.timeline.instants,
            places=self._places,
            group=np.zeros(len(occasion), int),
            release_instant=instant,
            release_place=site,
            instant=self._instant[occasion],
            place=self._site[occasion],
            animals=sparse.csr_array((len(occasion), 0)),
            count=np.zeros(len(occasion)),
        )
        return Plan(segments, self.layout)
