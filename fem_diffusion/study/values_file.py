"""A fit's estimates as the plain values that VALUES.json holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.study.data import PARAMETERS
from fem_diffusion.study.design import Design
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parameters import DRIFT, TABLE
from fem_diffusion.study.rates import SITE_FACTORS


def as_given(design: Design, theta: np.ndarray, where: Mapping[str, Any]) -> dict[str, Any]:
    """One animal's parameters by habitat or site, with any `site_factors`. `Values.of` reads them back."""
    values = design.values(theta, where)
    landscape = design.landscape
    ground = landscape.ground
    for name in sorted(set(ground.rasters) - set(where)):
        raise InputError(
            f"The fit depends on the raster '{name}', so a habitat has no one value. Choose a value from "
            f"{ground.table[name].min():g} to {ground.table[name].max():g} with `where`, or pass the fit itself."
        )
    found: dict[str, Any] = {}
    factors = {}
    for name in PARAMETERS:
        own = getattr(values, name)
        if (name in DRIFT and not design.layout.drifts) or (name == "homing" and not own.any()):
            continue
        if TABLE[name].by_site:
            if known := {site: float(value) for site, value in zip(landscape.sites, own, strict=True) if value >= 0}:
                found[name] = known
        elif "habitat" in TABLE[name].scope.covariates:
            by_parcel = own[:: ground.kinds]
            found[name] = dict(zip(landscape.habitats, by_parcel.tolist(), strict=False))
            if by_site := _site_factors(name, by_parcel, landscape):
                factors[name] = by_site
        else:
            found[name] = float(own[0])
    return found | ({SITE_FACTORS: factors} if factors else {})


def _site_factors(parameter: str, by_parcel: np.ndarray, landscape: Landscape) -> dict[str, float]:
    """Each site's value over that of the same habitat outside the sites. It is empty if they are all the same."""
    parcels = landscape.ground.parcels
    if parcels is None or np.allclose(by_parcel, by_parcel[parcels.habitat], rtol=1e-10, atol=0):
        return {}
    found: dict[str, float] = {}
    names = list(landscape.sites)
    for site, factor in zip(parcels.site, by_parcel / by_parcel[parcels.habitat], strict=True):
        if site >= 0 and not np.isclose(found.setdefault(names[site], float(factor)), factor):
            raise InputError(
                f"In the site '{names[site]}', the fit multiplies {parameter} by another factor in each habitat, which "
                "plain values cannot hold. Pass the fit itself."
            )
    return found
