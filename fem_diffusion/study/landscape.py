"""The map: habitats, sites and what is known about them."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from shapely.geometry.base import BaseGeometry

from fem_diffusion.study.ground import Ground
from fem_diffusion.study.raster import Raster

__all__ = ["Landscape", "Raster"]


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
    """How the rasters that a model uses divide the habitats. See `using`."""
    strips: tuple[float, ...] = ()
    """In a joint study, whose parts' maps lie side by side, the x at which each one's ground begins."""

    def using(self, names: Collection[str], tolerance: float) -> "Landscape":
        """The map as a model with these covariates sees it. Without any raster among them, that is this very map."""
        rasters = {name: raster for name, raster in self.rasters.items() if name in names}
        if rasters.keys() == self.ground.rasters.keys():
            return self
        if (key := (*rasters, tolerance)) not in self._views:
            self._views[key] = replace(self, ground=Ground.of(rasters, list(self.habitats.values()), tolerance))
        return self._views[key]

    @cached_property
    def _views(self) -> dict[tuple[object, ...], "Landscape"]:
        return {}

    @cached_property
    def classes(self) -> pd.DataFrame:
        """The covariates of each class of ground, indexed by its habitat."""
        table = self.habitat_covariates.assign(habitat=list(self.habitats))
        kinds = self.ground.table
        levels = {name: np.tile(column, len(table)) for name, column in kinds.items()}
        return table.iloc[np.arange(len(table)).repeat(len(kinds))].assign(**levels)

    @cached_property
    def mapped_classes(self) -> pd.DataFrame:
        """Likewise, but a class that the map lacks repeats one that it has, so that a formula gives it no term."""
        return self.classes.iloc[self.ground.stand_ins(list(self.habitats.values()))]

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
        row = self.classes.iloc[self.reference_class]
        levels = " and ".join(f"{name} is {row[name]:g}" for name in self.ground.rasters)
        return f"the habitat '{self.reference}'" + (f", where {levels}" if levels else "")
