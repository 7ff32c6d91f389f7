"""The map: habitats, sites and what is known about them."""

from dataclasses import dataclass
from typing import Literal

import pandas as pd
from shapely.geometry.base import BaseGeometry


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
