"""The rounds of field work, the first included, and what was caught in each."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_diffusion.errors import Caution, listing
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.timeline import Timeline

_MOMENT = 5e-10
"""So short a time that it belongs to the day that follows it."""
_FEW_BY_HAND = 0.02
"""The share of first releases without a search that passes without a warning."""


def from_the_start(data: StudyData) -> StudyData:
    """The study with a release before all field work, so that its timeline holds the first occasion too."""
    records = data.records
    start = np.concatenate([records.captures["time"], records.searches["time"], records.traps["start"]]).min()
    early = records.captures.iloc[:1].assign(time=start - max(_MOMENT, float(np.spacing(abs(start)))))
    return replace(data, records=replace(records, captures=pd.concat([early, records.captures], ignore_index=True)))


def _round_of(timeline: Timeline) -> np.ndarray:
    """Each occasion's round. Occasions in one whole unit of time share a round, until a site comes up again."""
    instant, site = timeline.occasions
    rounds = np.zeros(len(instant), int)
    count = -1
    day = np.nan
    visited: set[int] = set()
    for one in np.unique(instant):
        here = set(site[instant == one])
        today = np.floor(timeline.instants[one] + 1e-9)
        if today != day or here & visited:
            count = count + 1
            visited = set()
            day = today
        visited |= here
        rounds[instant == one] = count
    return rounds


@dataclass(frozen=True, eq=False)
class Catches:
    """A *cell* is a site in a round. Arrays of cells are (rounds, sites)."""

    data: StudyData
    timeline: Timeline
    visited: np.ndarray
    """Whether the cell was searched, or its trap emptied."""
    instant: np.ndarray
    """That of the visit, or else the round's last. It is -1 for a site that is never visited."""

    @classmethod
    def of(cls, data: StudyData, timeline: Timeline) -> "Catches":
        """`timeline` is that of the study `from_the_start`."""
        instant, site = timeline.occasions
        rounds = _round_of(timeline)
        own = np.full((rounds.max() + 1, len(data.landscape.sites)), -1)
        own[rounds, site] = instant
        visited = own >= 0
        return cls(data, timeline, visited, np.where(visited | ~visited.any(axis=0), own, own.max(axis=1)[:, None]))

    def without(self, rounds: np.ndarray) -> "Catches":
        """As if these rounds had not been counted."""
        visited, instant = (np.delete(array, rounds, axis=0) for array in (self.visited, self.instant))
        return replace(self, visited=visited, instant=np.where(visited.any(axis=0), instant, -1))

    @property
    def trapped(self) -> bool:
        """Whether the study has traps."""
        return not self.timeline.openings.empty

    @property
    def times(self) -> list[str | float]:
        """Of the rounds, as the user wrote them."""
        return [self.data.records.label(time) for time in self.timeline.instants[self.round_ends]]

    @property
    def round_ends(self) -> np.ndarray:
        """The last instant of each round."""
        return np.asarray(self.instant.max(axis=1))

    @cached_property
    def cell_at(self) -> np.ndarray:
        """(instants, sites + 1): the flat number of the cell that was visited there, or -1."""
        table = np.full((len(self.timeline.instants), self.visited.shape[1] + 1), -1)
        table[self.instant[self.visited], np.nonzero(self.visited)[1]] = np.flatnonzero(self.visited)
        return table

    def _placed(self, table: pd.DataFrame) -> pd.DataFrame:
        instants = self.timeline.instants
        time = table["time"].to_numpy(float)
        instant = np.minimum(np.searchsorted(instants, time), len(instants) - 1)
        site = pd.Index(list(self.data.landscape.sites)).get_indexer(table["site"])
        cell = np.where(instants[instant] == time, self.cell_at[instant, site], -1)
        return table.assign(instant=instant, site=site, cell=cell)

    @cached_property
    def captures(self) -> pd.DataFrame:
        """Those of the population, with the numbers of the `animal`, `instant`, `site` and `cell`, and `first`."""
        records = self.data.records
        table = self._placed(records.captures.iloc[:0] if records.batches else records.captures)
        animal = records.individuals.index.get_indexer(table["individual"])
        return table.assign(animal=animal, first=~table["individual"].duplicated())

    @cached_property
    def encounters(self) -> pd.DataFrame:
        """The unmarked catches, likewise."""
        return self._placed(self.data.records.encounters)

    def in_cells(self, table: pd.DataFrame) -> np.ndarray:
        """The number of animals in each cell, of some of the `captures` or `encounters`."""
        table = table[table["cell"] >= 0]
        counts = np.bincount(table["cell"].to_numpy(int), table.get("count"), self.visited.size)
        return counts.reshape(self.visited.shape).astype(float)

    @cached_property
    def caught(self) -> np.ndarray:
        """All the animals caught in each cell."""
        return np.asarray(self.in_cells(self.captures) + self.in_cells(self.encounters))

    @property
    def released_share(self) -> float:
        """Of the animals caught. Unmarked ones are let go, except where the marks are batches'."""
        unmarked = self.encounters["count"].sum()
        caught = self.captures[self.captures["cell"] >= 0]
        released = 0 if self.data.records.batches else caught["released"].sum() + unmarked
        return float(released / max(len(caught) + unmarked, 1))

    def unrecorded(self, chance: np.ndarray, *, below: float = 1e-4) -> np.ndarray:
        """The rounds in which unmarked animals were surely not written down: none is listed, though many were expected.

        So are those with only recaptures that follow them, however few were caught. `chance` is that of capture in each
        round's searches, which thins out the unmarked animals.
        """
        caught = self.caught.sum(axis=1)
        unmarked = (self.in_cells(self.captures[self.captures["first"]]) + self.in_cells(self.encounters)).sum(axis=1)
        found: list[int] = []
        share = 0.0
        before = 0
        for one in np.flatnonzero(caught).tolist():
            taken = max(chance[before], min(1.0, caught[one] / max(caught[before], 1)) * self.trapped)
            has_stopped = bool(found) and found[-1] > before
            if not unmarked[one] and (has_stopped or (1 - share * (1 - taken)) ** caught[one] < below):
                found.append(one)
            else:
                share = unmarked[one] / caught[one]
                before = one
        return np.array(found, int)

    def cautions(self) -> list[str]:
        """Warnings about records that the estimates cannot use in full."""
        found: list[str] = []
        first = self.captures[self.captures["first"]]
        if (by_hand := int((first["cell"] < 0).sum())) > _FEW_BY_HAND * len(first):
            text = (
                f"{by_hand:,} of the {len(first):,} animals were first released where no search or trap is recorded. "
                "They are taken as brought in by hand, and are counted with the rest. If they were caught there, add "
                "that effort to the study."
            )
            found.append(Caution("assumption", text))
        if lost := int(self.encounters["count"][self.encounters["cell"] < 0].sum()):
            text = (
                f"{lost:,} unmarked animals in data.encounters were caught where no search or emptying is recorded, "
                "so they are not counted. Add that effort to the study."
            )
            found.append(Caution("assumption", text))
        return found

    @property
    def linked(self) -> bool:
        """Whether all sites can be compared, through rounds in which several were visited."""
        used = self.visited[:, self.visited.any(axis=0)].astype(float)
        return bool(connected_components(sparse.csr_array(used.T @ used), directed=False)[0] == 1)

    def notes(self) -> list[str]:
        never = [name for number, name in enumerate(self.data.landscape.sites) if not self.visited[:, number].any()]
        return [f"The site {listing(never)} was never visited, and is left out of the abundance."] if never else []
