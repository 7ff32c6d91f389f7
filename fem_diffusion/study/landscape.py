"""The map: habitats, sites and what is known about them."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.study.ground import Ground
from fem_diffusion.study.parcels import IN_SITE, Parcels
from fem_diffusion.study.raster import Raster

AREA = "area"
"""The name by which formulas know a site's area."""


@dataclass(frozen=True, eq=False)
class Landscape:
    """A clean map in metres.

    The habitats are valid, do not overlap, and their union is the domain. The sites are valid, do not overlap, and lie
    in the domain. In the covariate tables a float column is a number and any other column is text.
    """

    habitats: dict[str, BaseGeometry]
    sites: dict[str, BaseGeometry]
    reference: str
    """The habitat with k = 1."""
    habitat_covariates: pd.DataFrame
    """Indexed by habitat, in the order of `habitats`."""
    site_covariates: pd.DataFrame
    """Indexed by site, in the order of `sites`."""
    boundary: Literal["reflecting", "absorbing"] = "reflecting"
    crs: str | None = None
    """WKT of the system that the geometries are in; None for local coordinates."""
    user_crs: str | None = None
    """WKT of the system that the user's map came in, for exports."""
    barriers: BaseGeometry | None = None
    """Ground left out of the domain. Its edge reflects even where the outer boundary absorbs."""
    rasters: dict[str, Raster] = field(default_factory=dict)
    """Continuous covariates of the ground, by the name that formulas use."""
    ground: Ground = field(default_factory=Ground)
    """How the rasters and the sites' attributes that a model uses divide the habitats. See `using`."""
    strips: tuple[float, ...] = ()
    """In a joint study, whose parts' maps lie side by side, the x at which each one's ground begins."""

    def using(self, names: Collection[str], tolerance: float, of_sites: Sequence[str] | None = None) -> "Landscape":
        """The map as a model with these covariates sees it. If they divide no habitat, that is this very map.

        With `of_sites`, the columns of the sites that act on the ground, each site has classes of its own.
        """
        rasters = {name: raster for name, raster in self.rasters.items() if name in names}
        columns = None if of_sites is None else tuple(of_sites)
        parcels = self.ground.parcels
        if rasters.keys() == self.ground.rasters.keys() and columns == (parcels and parcels.columns):
            return self
        if (key := (*rasters, tolerance, columns)) not in self._views:
            habitats = list(self.habitats.values())
            ground = Ground.of(rasters, habitats, tolerance)
            if columns is not None:
                ground = replace(ground, parcels=Parcels.of(habitats, list(self.sites.values()), columns))
            self._views[key] = replace(self, ground=ground)
        return self._views[key]

    @cached_property
    def _views(self) -> dict[tuple[object, ...], "Landscape"]:
        return {}

    @cached_property
    def site_table(self) -> pd.DataFrame:
        """The sites' covariates, with their names as `site` and, unless they have one, their `area` in m²."""
        table = self.site_covariates.assign(site=list(self.sites))
        if AREA not in table:
            # Rounded, so that sites which were drawn alike are not told apart by the noise in their coordinates.
            table[AREA] = [float(f"{outline.area:.4g}") for outline in self.sites.values()]
        return table

    def points_in(self, sites: Iterable[str]) -> np.ndarray:
        """(sites, 2): a point inside each of some sites, at which to draw it."""
        return shapely.get_coordinates(shapely.point_on_surface([self.sites[name] for name in sites]))

    def sites_shared_with(self, other: "Landscape") -> list[str]:
        """The sites that another map has too, with the same name and outline."""
        return [name for name, outline in self.sites.items() if outline == other.sites.get(name)]

    @cached_property
    def habitat_of_class(self) -> np.ndarray:
        """The habitat's number, for each class of ground."""
        return np.asarray(self.ground.habitat_of(np.arange(self.ground.count(len(self.habitats)))))

    @cached_property
    def site_of_class(self) -> np.ndarray:
        """The site's number, for each class of ground that is one site's own; and otherwise -1."""
        parcels = self.ground.parcels
        return (np.full(len(self.habitats), -1) if parcels is None else parcels.site).repeat(self.ground.kinds)

    @cached_property
    def classes(self) -> pd.DataFrame:
        """The covariates of each class of ground, indexed by its habitat. A site's have no value outside the sites."""
        table = self.habitat_covariates.assign(habitat=list(self.habitats)).iloc[self.habitat_of_class]
        columns = {name: np.resize(column, len(table)) for name, column in self.ground.table.items()}
        if self.ground.parcels is not None:
            sites = self.site_table.assign(**{IN_SITE: 1.0}).reset_index(drop=True).reindex(self.site_of_class)
            sites = sites.fillna({IN_SITE: 0.0})
            columns |= {name: sites[name].to_numpy() for name in self.ground.parcels.columns}
        return table.assign(**columns)

    @cached_property
    def stand_ins(self) -> np.ndarray:
        """For each class of ground: itself if the map has it, and otherwise a like one that the map has."""
        return self.ground.stand_ins(list(self.habitats.values()))

    @cached_property
    def mapped_classes(self) -> pd.DataFrame:
        """As `classes`, but a class that the map lacks repeats its stand-in, so that a formula gives it no term."""
        return self.classes.iloc[self.stand_ins]

    @cached_property
    def reference_class(self) -> int:
        """That with k = 1: the reference habitat, at the middle one of each raster's levels there."""
        table = self.mapped_classes.reset_index(drop=True)
        table = table[table["habitat"] == self.reference]
        for name in self.ground.rasters:
            levels = np.unique(table[name])
            table = table[table[name] == levels[len(levels) // 2]]
        return int(table.index[0])

    @property
    def reference_in_words(self) -> str:
        """Where k is 1."""
        row = self.mapped_classes.iloc[self.reference_class]
        words = [f"the habitat '{self.reference}'"]
        if self.ground.parcels is not None:
            inside = self.site_of_class[self.stand_ins[self.reference_class]] >= 0
            words.append("in an average site" if inside else "outside the sites")
        if self.ground.rasters:
            words.append("where " + " and ".join(f"{name} is {row[name]:g}" for name in self.ground.rasters))
        return ", ".join(words)
