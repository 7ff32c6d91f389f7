"""Classes of ground: each habitat with a level of each raster that a model uses.

D, mu, k and the drift have a value for each class. Without rasters the classes are the habitats. In a model
that tells the sites apart, the map's *parcels* take the place of the habitats: see `parcels.py`.

A *stepped* raster's levels are its own values, and each triangle of the mesh lies in one. Any other raster is *smooth*:
it has evenly spaced levels, and a cell whose value lies between two is shared by them, which interpolates the rates.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.study.parcels import Parcels
from fem_diffusion.study.raster import Raster, cut_at_steps

_INTERVALS = 24
"""Between a smooth raster's levels at the default tolerance. A rate that changes twentyfold over the raster's range is
then interpolated to 0.2%. Saved fits rely on this rule, and on the next."""
_MOST_BLENDS = 700
"""Combinations of the smooth rasters' levels. Each is a class in every habitat."""


@dataclass(frozen=True, eq=False)
class Ground:
    """The *kinds* of ground within any one parcel or habitat. A class is numbered parcel × `kinds` + kind."""

    rasters: dict[str, Raster] = field(default_factory=dict)
    """The stepped ones, and then the smooth."""
    levels: dict[str, np.ndarray] = field(default_factory=dict)
    zones: tuple[tuple[float, ...], ...] = ((),)
    """The combinations of the stepped rasters' values that there are on the map."""
    parcels: Parcels | None = None
    """Without them, each habitat is one parcel."""

    @classmethod
    def of(cls, rasters: dict[str, Raster], habitats: list[BaseGeometry], tolerance: float) -> "Ground":
        stepped = {name: raster for name, raster in rasters.items() if raster.stepped}
        smooth = {name: raster for name, raster in rasters.items() if not raster.stepped}
        zones = sorted({values for _, values in _zones_in(habitats, list(stepped.values()))})
        wanted = min(_INTERVALS * math.sqrt(0.1 / tolerance), _MOST_BLENDS ** (1 / max(len(smooth), 1)) - 1)
        intervals = 2 * max(round(wanted / 2), 1)
        levels = {}
        for name, raster in smooth.items():
            low, high = raster.range_within(shapely.union_all(habitats))
            digits = 6 - math.floor(math.log10(high - low or 1))
            levels[name] = np.unique(np.linspace(low, high, intervals + 1).round(digits))
        return cls(stepped | smooth, levels, tuple(zones))

    def parcel_of(self, habitat: np.ndarray, site: np.ndarray) -> np.ndarray:
        """The parcel of each habitat and site, which is -1 outside the sites."""
        return habitat if self.parcels is None else np.asarray(self.parcels.lookup[site, habitat])

    def habitat_of(self, classes: Any) -> Any:
        """The habitat of each class of ground."""
        parcel = classes // self.kinds
        return parcel if self.parcels is None else self.parcels.habitat[parcel]

    def count(self, habitats: int) -> int:
        """The number of classes on a map with so many habitats."""
        return (habitats if self.parcels is None else len(self.parcels.habitat)) * self.kinds

    def of_sites(self, sites: slice) -> "Ground":
        """The same classes, on a map that has only some of the sites."""
        if self.parcels is None:
            return self
        return replace(self, parcels=replace(self.parcels, lookup=self.parcels.lookup[np.r_[sites, -1]]))

    @property
    def smooth(self) -> list[Raster]:
        return [self.rasters[name] for name in self.levels]

    @property
    def stepped(self) -> list[Raster]:
        return [raster for name, raster in self.rasters.items() if name not in self.levels]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each smooth raster."""
        return tuple(len(levels) for levels in self.levels.values())

    @property
    def blends(self) -> int:
        """The number of their combinations. A kind is numbered zone × `blends` + blend."""
        return math.prod(self.shape)

    @property
    def kinds(self) -> int:
        return len(self.zones) * self.blends

    @cached_property
    def table(self) -> pd.DataFrame:
        """The rasters' values in each kind."""
        columns = list(np.repeat(np.array(self.zones), self.blends, axis=0).T)
        grids = np.meshgrid(*self.levels.values(), indexing="ij")
        columns += [np.tile(grid.ravel(), len(self.zones)) for grid in grids]
        return pd.DataFrame(dict(zip(self.rasters, columns, strict=True)), index=range(self.kinds))

    def stand_ins(self, habitats: list[BaseGeometry]) -> np.ndarray:
        """For each class: itself if the map has it, and otherwise one of the same habitat that the map has."""
        outlines = habitats if self.parcels is None else self.parcels.outlines
        parcels = np.arange(len(habitats)) if self.parcels is None else self.parcels.stand_in
        present = np.zeros((len(outlines), len(self.zones)), bool)
        number = {values: zone for zone, values in enumerate(self.zones)}
        for parcel, values in _zones_in(outlines, self.stepped):
            if values in number:
                present[parcel, number[values]] = True
        zone = np.where(present, np.arange(len(self.zones)), present.argmax(axis=1)[:, None])
        first = parcels[:, None] * self.kinds + zone * self.blends
        return np.asarray(first[:, :, None] + np.arange(self.blends)).ravel()

    def first_class(self, parcel: np.ndarray, points: np.ndarray) -> np.ndarray:
        """At (n, 2) points in these parcels: the class with the least level of every smooth raster."""
        first = np.asarray(parcel, np.int64) * self.kinds
        if not self.stepped:
            return first
        values = np.column_stack([raster.at(*points.T) for raster in self.stepped])
        distinct, which = np.unique(values, axis=0, return_inverse=True)
        nearest = np.abs(distinct[:, None] - np.array(self.zones)).sum(axis=2).argmin(axis=1)
        return np.asarray(first + nearest[which.ravel()] * self.blends)

    def in_levels(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Values of the smooth rasters, as numbers of levels with a fraction."""
        pairs = zip(values, self.levels.values(), strict=True)
        return [np.interp(value, levels, np.arange(len(levels))) for value, levels in pairs]

    def blend(self, count: int, in_levels: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """(count, 2 ** smooth rasters): the blends between which some values lie, and the share of each."""
        blend = np.zeros((count, 1), np.int64)
        share = np.ones((count, 1))
        for place, size in zip(in_levels, self.shape, strict=True):
            below = place.astype(np.int64)[:, None]
            beyond = place[:, None] - below
            blend = np.hstack([blend * size + below, blend * size + np.minimum(below + 1, size - 1)])
            share = np.hstack([share * (1 - beyond), share * beyond])
        return blend, share

    def shares_at(self, parcel: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The classes that share each of (n, 2) points in these parcels, and their shares, with a row a point."""
        blend, share = self.blend(len(points), self.in_levels([raster.at(*points.T) for raster in self.smooth]))
        return self.first_class(parcel, points)[:, None] + blend, share

    def class_at(self, parcel: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The nearest class at each point. On a smooth raster it is up to half a level off."""
        classes, share = self.shares_at(parcel, points)
        return np.asarray(classes[np.arange(len(points)), share.argmax(axis=1)])


def _zones_in(habitats: list[BaseGeometry], stepped: list[Raster]) -> set[tuple[int, tuple[float, ...]]]:
    """Each habitat with each combination of values that it holds."""
    if not stepped:
        return {(habitat, ()) for habitat in range(len(habitats))}
    parts, owner = cut_at_steps(habitats, stepped)
    x, y = shapely.get_coordinates(shapely.point_on_surface(parts)).T
    values = np.column_stack([raster.at(x, y) for raster in stepped]).astype(float)
    return set(zip(owner.tolist(), map(tuple, values.tolist()), strict=True))
