"""The map: habitats, sites and what is known about them."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
from shapely.geometry.base import BaseGeometry


@dataclass(frozen=True, eq=False)
class Raster:
    """A continuous covariate of the ground, such as canopy or elevation, on square cells that cover the domain."""

    values: np.ndarray
    """(rows, columns), from the north-west corner. Every cell has a finite value."""
    west: float
    north: float
    cell: float
    """The side of a cell. All three are in the landscape's metres."""

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The value of the cell that holds each point."""
        row = np.clip((self.north - y) // self.cell, 0, self.values.shape[0] - 1).astype(int)
        column = np.clip((x - self.west) // self.cell, 0, self.values.shape[1] - 1).astype(int)
        return np.asarray(self.values[row, column])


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
