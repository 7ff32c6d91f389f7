"""Capture histories cut into segments, with like ones counted together."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from fem_diffusion.errors import listing
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.rates import Layout


@dataclass(frozen=True, eq=False)
class Segments:
    """The distinct stretches from a release to the next capture, or to the study's end. Times index the instants."""

    data: StudyData
    instants: np.ndarray
    group: np.ndarray
    release_instant: np.ndarray
    release_site: np.ndarray
    instant: np.ndarray
    """-1 if the animal was never seen again."""
    site: np.ndarray
    animals: sparse.csr_array
    """(segments, individuals): 1 where the animal has the segment. `animals @ resample` weighs a replicate."""
    count: np.ndarray
    gap: np.ndarray
    """The least distance in metres between the two sites; 0 without a recapture."""

    @classmethod
    def of(cls, data: StudyData, layout: Layout) -> "Segments":
        captures, instants = data.records.captures, layout.timeline.instants
        animal = data.records.individuals.index.get_indexer(captures["individual"])
        instant = np.searchsorted(instants, captures["time"].to_numpy(float))
        site = pd.Index(list(data.landscape.sites)).get_indexer(captures["site"])
        again = np.append(animal[1:] == animal[:-1], False)
        ends = (np.where(again, np.roll(values, -1), -1) for values in (instant, site))
        released = captures["released"].to_numpy(bool)
        keys = np.column_stack([layout.group[animal], instant, site, *ends])[released]
        distinct, segment, count = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        shape = (len(distinct), len(layout.group))
        animals = sparse.csr_array((np.ones(len(keys)), (segment.ravel(), animal[released])), shape=shape)
        group, release_instant, release_site, instant, site = distinct.T
        outlines = np.array(list(data.landscape.sites.values()))
        gap = shapely.distance(outlines[release_site], outlines[np.where(site < 0, release_site, site)])
        return cls(
            data, instants, group, release_instant, release_site, instant, site, animals, count.astype(float), gap
        )

    def __len__(self) -> int:
        return len(self.count)

    def individuals(self, segment: int) -> list[str]:
        """The animals that have a segment."""
        return list(self.data.records.individuals.index[self.animals[[segment]].indices])

    def describe(self, segment: int) -> str:
        """A segment in words, with its animals."""
        sites, label = list(self.data.landscape.sites), self.data.records.label
        start = f"site {sites[self.release_site[segment]]} at {label(self.instants[self.release_instant[segment]])}"
        end = f"site {sites[self.site[segment]]} at {label(self.instants[self.instant[segment]])}"
        fate = "never seen again" if self.site[segment] < 0 else f"next caught in {end}"
        return f"animal {listing(self.individuals(segment), 4)}, released in {start} and {fate}"

    def table(self, probability: np.ndarray, groups: pd.DataFrame | None = None) -> pd.DataFrame:
        """One row a segment, with the user's own times and site names, and None after the last capture.

        `groups` holds the covariates of each group of animals. If it has any, they make a column `where`.
        """
        sites = np.array([*self.data.landscape.sites, None], dtype=object)
        times = np.array([*map(self.data.records.label, self.instants), None], dtype=object)
        columns = {
            "release_time": times[self.release_instant],
            "release_site": sites[self.release_site],
            "time": times[self.instant],
            "site": sites[self.site],
        }
        if groups is not None and not groups.columns.empty:
            columns["where"] = np.array(groups.to_dict("records"))[self.group]
        return pd.DataFrame(columns, dtype=object).assign(
            count=self.count.astype(int), probability=np.clip(probability, 0, 1)
        )
