"""The errors of a smooth raster that the check of the mesh cannot see."""

import numpy as np

from fem_diffusion.errors import Caution, listing
from fem_diffusion.fem.space import Space
from fem_diffusion.study.rates import Rates

_INTERPOLATION = 0.1
_GRAIN = 0.5
"""The relative errors allowed in a rate, for each unit of the tolerance. Only stripes reach the second."""


def raster_warnings(space: Space, rates: Rates, tolerance: float) -> list[str]:
    """In words, where the rates change too much between levels, or within the triangles."""
    ground = space.landscape.ground
    found: list[str] = []
    if not ground.smooth:
        return []
    links = np.stack([rates.D + rates.k, rates.k, rates.mu + rates.k])
    links = np.where(np.isfinite(links), links, 0).reshape(-1, *ground.shape)
    for axis, name in enumerate(ground.levels, 1):
        error = np.cosh(np.abs(np.diff(links, axis=axis)).max(initial=0) / 2) - 1
        if error > _INTERPOLATION * tolerance:
            text = (
                f"The rates change so steeply with the raster '{name}' that between its levels "
                f"they are up to {error:.1%} too high. Lower mesh.tolerance, or cut off the raster's extreme values."
            )
            found.append(Caution("accuracy", text))

    # The mesh is finest where it matters most, so every triangle counts the same.
    conduction = np.exp(rates.D + rates.k).mean(axis=(0, 1))[space.pieces.habitat]
    bound = np.abs(np.log(space.means(conduction) / space.means(conduction, conducting=True))).mean()
    if bound > _GRAIN * tolerance:
        text = (
            f"The raster {listing(ground.levels)} varies within the mesh's triangles, where it is taken as an even "
            f"mixture. If it has stripes, such as hedges or rows, D·k may be off by up to {np.expm1(bound):.0%}. Set a "
            "smaller mesh.max_edge and compare, or draw such lines as habitats."
        )
        found.append(Caution("accuracy", text))
    return found
