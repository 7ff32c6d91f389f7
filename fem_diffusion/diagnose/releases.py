"""The releases of a study with what was known at each, and the recaptures that could follow them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.fem.space import Pieces
from fem_diffusion.model.places import Places
from fem_diffusion.simulate.records import gives_position, occasion_numbers, positions_of
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.timeline import Timeline


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """A number for each distinct row."""
    return np.asarray(np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel())


@dataclass(frozen=True, eq=False)
class Releases:
    """The distinct releases. Animals share one if they are alike, and so is all their past up to it."""

    data: StudyData
    timeline: Timeline
    places: Places
    count: np.ndarray
    """How many animals share each."""
    animal: np.ndarray
    """One of them."""
    instant: np.ndarray
    place: np.ndarray
    depth: np.ndarray
    """The number of the animals' earlier captures. The releases are sorted by it."""
    before: np.ndarray
    """Their previous release, or -1."""
    first: np.ndarray
    """Their first release."""
    observed: pd.DataFrame
    """Each animal's releases: `animal, release, outcome`, and `x, y` of the next capture. See `Outcomes`."""

    @classmethod
    def of(cls, data: StudyData, timeline: Timeline, pieces: Pieces, traits: np.ndarray) -> "Releases":
        """Animals with equal rows of `traits` are alike."""
        captures = data.records.captures
        rows = np.flatnonzero(captures["released"].to_numpy(bool))
        if not len(rows):
            raise InputError(f"{data.source}: no animal was released, so there is no fit to check.")
        animal = data.records.individuals.index.get_indexer(captures["individual"])
        instant = np.searchsorted(timeline.instants, captures["time"].to_numpy(float))
        places, place = Places.of(data, pieces)
        depth = np.arange(len(animal)) - np.searchsorted(animal, animal)

        release = np.full(len(animal), -1)
        for level in range(depth[rows].max() + 1):
            own = rows[depth[rows] == level]
            past = release[own - 1] if level else traits[animal[own]]
            release[own] = release.max() + 1 + _numbered(past, instant[own], place[own])
        _, leader, count = np.unique(release[rows], return_index=True, return_counts=True)
        leader = rows[leader]

        again = np.roll(depth, -1)[rows] > 0
        following = (rows + 1) % len(animal)
        occasion = occasion_numbers(timeline, places.sites)[instant[following], places.site[place[following]]]
        x, y = np.where(again[:, None], positions_of(captures)[following], np.nan).T
        outcome = np.where(again, occasion, len(timeline.occasions[0]))
        observed = pd.DataFrame({"animal": animal[rows], "release": release[rows], "outcome": outcome, "x": x, "y": y})
        before = np.where(depth[leader] > 0, release[leader - 1], -1)
        first = release[leader - depth[leader]]
        animal, instant, place, depth = (array[leader] for array in (animal, instant, place, depth))
        return cls(data, timeline, places, count, animal, instant, place, depth, before, first, observed)

    def __len__(self) -> int:
        return len(self.count)

    @cached_property
    def centres(self) -> np.ndarray:
        """x and y of each place."""
        sites = shapely.get_coordinates(shapely.centroid(list(self.data.landscape.sites.values())))
        return np.vstack([sites, self.places.points])

    @cached_property
    def site(self) -> np.ndarray:
        return np.asarray(self.places.site[self.place])

    @cached_property
    def point(self) -> np.ndarray:
        return np.asarray(self.centres[self.place])

    @cached_property
    def exact(self) -> np.ndarray:
        """Whether each occasion gives a position."""
        return gives_position(self.data, self.timeline)


@dataclass(frozen=True, eq=False)
class Recaptures:
    """Real or simulated ones, each of a release on an occasion."""

    releases: Releases
    release: np.ndarray
    occasion: np.ndarray
    position: np.ndarray | None = None
    """NaN where the centre of the site stands for it."""

    def __len__(self) -> int:
        return len(self.release)

    @cached_property
    def site(self) -> np.ndarray:
        return np.asarray(self.releases.timeline.occasions[1][self.occasion])

    @cached_property
    def instant(self) -> np.ndarray:
        return np.asarray(self.releases.timeline.occasions[0][self.occasion])

    @cached_property
    def wait(self) -> np.ndarray:
        """The time since the release."""
        instants = self.releases.timeline.instants
        return np.asarray(instants[self.instant] - instants[self.releases.instant[self.release]] - 1e-9)

    @cached_property
    def point(self) -> np.ndarray:
        centres = self.releases.centres[self.site]
        return centres if self.position is None else np.where(np.isnan(self.position), centres, self.position)

    @cached_property
    def step(self) -> np.ndarray:
        """East and north from the release, in metres."""
        return np.asarray(self.point - self.releases.point[self.release])

    @cached_property
    def distance(self) -> np.ndarray:
        return np.asarray(np.hypot(*self.step.T))

    @cached_property
    def homeward(self) -> np.ndarray:
        """The step that would lead from the release back to the animal's first place."""
        releases = self.releases
        return np.asarray((releases.point[releases.first] - releases.point)[self.release])
