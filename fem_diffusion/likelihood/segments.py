"""Capture histories cut into segments, with like ones counted together."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from fem_diffusion.errors import listing
from fem_diffusion.fem.space import Pieces
from fem_diffusion.model.places import Places
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.layout import Layout

NEGLIGIBLE = 0.02
"""The expected number of animals below which it does not matter that a segment cannot be computed."""
HECTARE = 1e4
"""A density times this area, in m², is judged as a probability is: 1e-10 per m² counts as 1e-6."""


@dataclass(frozen=True, eq=False)
class Segments:
    """The distinct stretches from a release to the next capture, or to the study's end. Times index the instants."""

    data: StudyData
    instants: np.ndarray
    places: Places
    group: np.ndarray
    release_instant: np.ndarray
    release_place: np.ndarray
    instant: np.ndarray
    """-1 if the animal was never seen again, as is the place."""
    place: np.ndarray
    animals: sparse.csr_array
    """(segments, individuals): 1 where the animal has the segment. `animals @ resample` weighs a replicate."""
    count: np.ndarray
    """The animals that have each segment. In a mixture it is their expected number, which may be tiny."""
    home: np.ndarray | None = None
    """The place of the animal's first capture, to which it flies back. None for a model without homing."""

    @classmethod
    def of(cls, data: StudyData, layout: Layout, pieces: Pieces) -> "Segments":
        captures = data.records.captures
        instants = layout.timeline.instants
        animal = data.records.individuals.index.get_indexer(captures["individual"])
        instant = np.searchsorted(instants, captures["time"].to_numpy(float))
        places, place = Places.of(data, pieces)
        caught_again = np.append(animal[1:] == animal[:-1], False)
        keys = {
            "group": layout.group[animal],
            "release_instant": instant,
            "release_place": place,
            "instant": np.where(caught_again, np.roll(instant, -1), -1),
            "place": np.where(caught_again, np.roll(place, -1), -1),
        }
        if layout.homing:
            first_capture = np.flatnonzero(~np.roll(caught_again, 1))
            keys["home"] = np.repeat(place[first_capture], np.diff(first_capture, append=len(place)))

        # Stored fits hold a number for each segment, in the order that these keys give.
        released = captures["released"].to_numpy(bool)
        rows = np.column_stack(list(keys.values()))[released]
        distinct, segment, count = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
        shape = (len(distinct), len(layout.group))
        animals = sparse.csr_array((np.ones(len(rows)), (segment.ravel(), animal[released])), shape=shape)
        columns = dict(zip(keys, np.ascontiguousarray(distinct.T), strict=True))
        return cls(data, instants, places, animals=animals, count=count.astype(float), **columns)

    def chosen(self, rows: np.ndarray, group: np.ndarray) -> "Segments":
        """Some of these segments, perhaps each more than once, as those of other groups."""
        names = ["release_instant", "release_place", "instant", "place", "animals", "count"]
        if self.home is not None:
            names.append("home")
        return replace(self, group=group, **{name: getattr(self, name)[rows] for name in names})

    def __len__(self) -> int:
        return len(self.count)

    @property
    def release_site(self) -> np.ndarray:
        """-1 for a release outside the sites."""
        return np.asarray(self.places.site[self.release_place])

    @property
    def site(self) -> np.ndarray:
        """-1 if the animal was never seen again."""
        return np.asarray(self.places.site[self.place])

    @cached_property
    def release(self) -> np.ndarray:
        """A number that the segments of one group, home, and time and place of release share."""
        places = len(self.places.site)
        keys = (self.group * len(self.instants) + self.release_instant) * places + self.release_place
        if self.home is not None:
            keys = keys * places + self.home
        return np.unique(keys, return_inverse=True)[1]

    @cached_property
    def gap(self) -> np.ndarray:
        """The least distance in metres that the animal must have diffused; 0 without a recapture."""
        gap = self._distance_from(self.release_place)
        return gap if self.home is None else np.minimum(gap, self._distance_from(self.home))

    def _distance_from(self, start: np.ndarray) -> np.ndarray:
        outlines = self.places.outlines
        end = np.where(self.place < 0, start, self.place)
        pairs, pair = np.unique(start * len(outlines) + end, return_inverse=True)
        first, second = np.divmod(pairs, len(outlines))
        return np.asarray(shapely.distance(outlines[first], outlines[second])[pair])

    @cached_property
    def scale(self) -> np.ndarray:
        """What makes each segment's likelihood comparable with a probability: 1, or for a density a hectare."""
        return np.where(self.place >= self.places.sites, HECTARE, 1.0)

    def individuals(self, segment: int) -> list[str]:
        """The animals that have a segment."""
        return list(self.data.records.individuals.index[self.animals[[segment]].indices])

    def _in_words(self, place: int, instant: int) -> str:
        time = self.data.records.label(self.instants[instant])
        position = place - self.places.sites
        if position < 0:
            return f"in site {list(self.data.landscape.sites)[place]} at {time}"
        x, y = self.places.points[position]
        return f"at ({x:.0f}, {y:.0f}) at {time}"

    def describe(self, segment: int) -> str:
        """A segment in words, with its animals."""
        start = self._in_words(self.release_place[segment], self.release_instant[segment])
        fate = "never seen again"
        if self.place[segment] >= 0:
            fate = f"next caught {self._in_words(self.place[segment], self.instant[segment])}"
        return f"animal {listing(self.individuals(segment), 4)}, released {start} and {fate}"

    def table(self, probability: np.ndarray, groups: pd.DataFrame | None = None) -> pd.DataFrame:
        """One row a segment, with the user's own times and site names, and None after the last capture.

        `groups` holds the covariates of each group of animals. If it has any, they make a column `where`. With
        positions there are coordinates too, and the probability of a capture at one is a density per m².
        """
        sites = np.array([*self.data.landscape.sites, None], dtype=object)
        times = np.array([*map(self.data.records.label, self.instants), None], dtype=object)
        columns = {
            "release_time": times[self.release_instant],
            "release_site": sites[self.release_site],
            "time": times[self.instant],
            "site": sites[self.site],
        }
        if len(self.places.points):
            x, y = (np.array([*[None] * self.places.sites, *axis, None]) for axis in self.places.points.T.tolist())
            columns |= {"release_x": x[self.release_place], "release_y": y[self.release_place]}
            columns |= {"x": x[self.place], "y": y[self.place]}
        if self.home is not None:
            columns["home"] = sites[self.places.site[self.home]]
        if groups is not None and not groups.columns.empty:
            columns["where"] = np.array(groups.to_dict("records"))[self.group]
        most = np.where(self.scale > 1, np.inf, 1)
        return pd.DataFrame(columns, dtype=object).assign(
            count=self.count.astype(int), probability=np.clip(probability, 0, most)
        )
