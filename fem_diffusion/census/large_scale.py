"""The one diffusion coefficient that a mosaic of habitats has when seen from afar.

An animal that lingers in the habitats it prefers spreads more slowly than its D suggests. With w = v / k, the model is
heat flow with conductivity k D and capacity k, so at large scales D is the map's conductivity over its mean k.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fem_diffusion.fem.assembly import number
from fem_diffusion.fem.space import Space
from fem_diffusion.mesh.mesh import SIDES
from fem_diffusion.mesh.outline import absorbing_edges
from fem_diffusion.predict.motion import factorise
from fem_diffusion.predict.setting import Setting


def large_scale_diffusion(setting: Setting) -> tuple[float, float]:
    """A lower and an upper bound, as the mean over directions. Both are D in a uniform habitat.

    A map of finite size has no single conductivity. An even flux through its outline gives the lower bound, and an even
    gradient along its outline the upper. They are close unless habitats of very different k D reach the outline.
    """
    landscape = setting.data.landscape
    values = setting.values
    space = Space(replace(landscape, boundary="reflecting"), setting.mesh)
    outline = absorbing_edges(space.mesh, replace(landscape, boundary="absorbing", barriers=None))
    free = np.ones(space.size, bool)
    free[space.dofs[number(space.mesh, space.element, outline) < 0]] = False
    pieces = space.pieces
    xy = _positions(space)
    k = values.k[pieces.habitat]
    D = values.D[pieces.habitat]
    # A trace of decay makes the problem of the even flux definite.
    trace = 1e-7 / pieces.area.sum()
    actual, even = (space.matrix(trace * sigma, sigma) for sigma in (k * D, np.ones_like(k)))
    flux = space.matrix(0 * k, np.ones_like(k)) @ xy
    resistance = np.vdot(flux, factorise(actual).solve(flux)) / (2 * pieces.area.sum())
    lower = _conductance(even, xy, free) / resistance
    upper = _conductance(actual, xy, free)
    return float(min(lower, upper) / (k @ pieces.area)), float(upper / (k @ pieces.area))


def _positions(space: Space) -> np.ndarray:
    """(unknowns, 2): the nodes of the quadratic elements, from the map's middle."""
    corners = (space.mesh.points - space.mesh.points.mean(axis=0))[space.mesh.triangles]
    xy = np.empty((space.size, 2))
    xy[space.dofs] = np.concatenate([corners, corners[:, np.array(SIDES)].mean(axis=2)], axis=1)
    return xy


def _conductance(matrix: sparse.csr_array, xy: np.ndarray, free: np.ndarray) -> float:
    """The conductivity times the area, when w is x or y on the outline."""
    w = np.where(free[:, None], 0, xy)
    w[free] = -factorise(matrix[free][:, free]).solve((matrix @ w)[free])
    return float(np.vdot(w, matrix @ w) / 2)
