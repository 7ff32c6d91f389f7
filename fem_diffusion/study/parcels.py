"""Parcels: the habitats cut by the sites, for a model in which movement or mortality differs from site to site."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

IN_SITE = "in_site"
"""The name by which formulas know whether some ground is in a site."""

_SLIVER = 1e-3
"""In metres. Ground that is thinner than about this is the rounding of a shared edge, and is given no parcel."""


def _is_real(outlines: np.ndarray) -> np.ndarray:
    return np.asarray(shapely.area(outlines) > _SLIVER * shapely.length(outlines))


@dataclass(frozen=True, eq=False)
class Parcels:
    """First each habitat's ground outside the sites, in the habitats' order. Then each site's in each habitat."""

    habitat: np.ndarray
    """Of each parcel."""
    site: np.ndarray
    """Of each parcel, or -1."""
    outlines: list[BaseGeometry]
    stand_in: np.ndarray
    """Each parcel itself; but for a habitat that has no ground outside the sites, its first parcel within one."""
    lookup: np.ndarray
    """(sites + 1, habitats): the parcel of each pair. The last row is for the ground outside."""
    columns: tuple[str, ...]
    """The attributes of the sites that the model names."""

    @classmethod
    def of(cls, habitats: Sequence[BaseGeometry], sites: Sequence[BaseGeometry], columns: Sequence[str]) -> "Parcels":
        """Cut a map's habitats by its sites."""
        habitat_outlines = np.array(habitats, dtype=object)
        site_outlines = np.array(sites, dtype=object)
        count = len(habitats)
        site, habitat = shapely.STRtree(habitat_outlines).query(site_outlines, predicate="intersects")
        inside = shapely.intersection(site_outlines[site], habitat_outlines[habitat])
        area = shapely.area(inside)
        largest = np.zeros(len(sites))
        np.maximum.at(largest, site, area)
        order = np.lexsort((habitat, site))
        kept = order[(_is_real(inside) | (area == largest[site]))[order]]
        site = site[kept]
        habitat = habitat[kept]
        number = count + np.arange(len(kept))

        # A sliver that the mesh may still have goes to its site's largest parcel.
        lookup = np.tile(np.arange(count), (len(sites) + 1, 1))
        is_largest = area[kept] == largest[site]
        lookup[site[is_largest]] = number[is_largest, None]
        lookup[site, habitat] = number

        outside = shapely.difference(habitat_outlines, shapely.union_all(site_outlines))
        stand_in = np.arange(count + len(kept))
        for absent in np.flatnonzero(~_is_real(outside) & np.isin(np.arange(count), habitat)):
            stand_in[absent] = number[habitat == absent][0]
        outlines = [*outside, *inside[kept]]
        return cls(
            habitat=np.concatenate([np.arange(count), habitat]),
            site=np.concatenate([np.full(count, -1), site]),
            outlines=[outlines[parcel] for parcel in stand_in],
            stand_in=stand_in,
            lookup=lookup,
            columns=tuple(columns),
        )
