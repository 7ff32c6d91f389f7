"""Dispersal and synchrony from census counts, and their link to a fitted diffusion model. See `docs/census.md`.

The names below are the public interface. Each is imported on first use, so that one method does not load the others.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fem_diffusion.census.counts import Counts, read_counts
    from fem_diffusion.census.dispersal.comparison import ConnectivityComparison, compare_connectivities
    from fem_diffusion.census.dispersal.connectivity import Connectivity
    from fem_diffusion.census.dispersal.estimate import fit_dispersal
    from fem_diffusion.census.dispersal.power import DispersalPower, dispersal_power
    from fem_diffusion.census.dispersal.result import DispersalFit
    from fem_diffusion.census.dispersal.simulate import simulate_dispersal, simulate_structured_dispersal
    from fem_diffusion.census.dispersal.structured import (
        StructuredDispersalFit,
        fit_density_dependent_dispersal,
        fit_structured_dispersal,
    )
    from fem_diffusion.census.link import Link
    from fem_diffusion.census.ricker import Bifurcation, RickerModel, RickerRun
    from fem_diffusion.census.saved import load_result
    from fem_diffusion.census.synchrony import (
        SynchronyFit,
        fit_synchrony,
        residual_correlation,
        residual_scale,
        simulate_synchrony,
    )

__all__ = [
    "Bifurcation",
    "Connectivity",
    "ConnectivityComparison",
    "Counts",
    "DispersalFit",
    "DispersalPower",
    "Link",
    "RickerModel",
    "RickerRun",
    "StructuredDispersalFit",
    "SynchronyFit",
    "compare_connectivities",
    "dispersal_power",
    "fit_density_dependent_dispersal",
    "fit_dispersal",
    "fit_structured_dispersal",
    "fit_synchrony",
    "load_result",
    "read_counts",
    "residual_correlation",
    "residual_scale",
    "simulate_dispersal",
    "simulate_structured_dispersal",
    "simulate_synchrony",
]

_HOMES = {
    "counts": ("Counts", "read_counts"),
    "saved": ("load_result",),
    "link": ("Link",),
    "dispersal.connectivity": ("Connectivity",),
    "dispersal.estimate": ("fit_dispersal",),
    "dispersal.result": ("DispersalFit",),
    "dispersal.comparison": ("ConnectivityComparison", "compare_connectivities"),
    "dispersal.power": ("DispersalPower", "dispersal_power"),
    "dispersal.simulate": ("simulate_dispersal", "simulate_structured_dispersal"),
    "dispersal.structured": ("StructuredDispersalFit", "fit_density_dependent_dispersal", "fit_structured_dispersal"),
    "synchrony": ("SynchronyFit", "fit_synchrony", "residual_correlation", "residual_scale", "simulate_synchrony"),
    "ricker": ("Bifurcation", "RickerModel", "RickerRun"),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
