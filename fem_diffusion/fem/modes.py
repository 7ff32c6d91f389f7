"""A few polynomials on each piece of each site, which stand for the density there."""

import itertools

import numpy as np
from scipy import sparse

from fem_diffusion.fem.space import Space

COUNTS = (1, 4, 15, 28)
"""Modes a piece: the constant; x, y and r² too; all the quartics; all the sextics.

A search or a trap empties a site's middle more than its rim, and only even powers can follow that. A count that added
only odd ones would agree with the count before it, and still have all of its error.
"""


def _degree(count: int) -> int:
    return next(degree for degree in itertools.count() if (degree + 1) * (degree + 2) >= 2 * count)


def _polynomials(x: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    first = [np.ones_like(x), x, y, x**2 + y**2, x**2 - y**2, x * y]
    higher = [x**i * y ** (degree - i) for degree in range(3, _degree(count) + 1) for i in range(degree + 1)]
    return np.stack([*first, *higher][:count], axis=-1)


def mode_moments(space: Space, count: int) -> sparse.csr_array:
    """B, as (unknowns, modes): the moments of `count` orthonormal polynomials on each piece that lies in a site.

    The first on each piece is the constant 1 / √area.
    """
    mesh = space.mesh
    in_sites = np.flatnonzero(space.pieces.site >= 0)
    if count == 1:
        return sparse.csr_array(space.loads[in_sites].T / np.sqrt(space.pieces.area[in_sites]))
    shares = space.shares
    rules = [part.rule(max(_degree(count) + 1, 4)) for part in space.element.on_parts(shares.degree)]
    barycentric, weights = map(np.concatenate, zip(*rules, strict=True))
    shapes = space.element.values(barycentric)
    rows = np.flatnonzero(space.pieces.site[shares.piece] >= 0)
    rows = rows[np.argsort(shares.piece[rows], kind="stable")]
    local = []
    for own in np.split(rows, np.flatnonzero(np.diff(shares.piece[rows])) + 1):
        triangles = shares.triangle[own]
        held = shares.holds[own].repeat(len(rules[0][1]), axis=1)
        points = (barycentric @ mesh.points[mesh.triangles[triangles]]).reshape(-1, 2)
        mass = (mesh.areas[triangles, None] * weights * held).reshape(-1, 1)
        points -= (mass * points).sum(axis=0) / mass.sum()
        # In coordinates in which the piece is round, a long site gets modes along its length.
        x, y = np.linalg.solve(np.linalg.qr(np.sqrt(mass / mass.sum()) * points).R.T, points.T)
        modes, triangle = np.linalg.qr(np.sqrt(mass) * _polynomials(x, y, count))
        modes *= np.sign(np.diag(triangle)) * np.sqrt(mass)
        local.append(shapes.T @ modes.reshape(len(own), len(weights), count))
    values = np.concatenate(local)
    first_mode = (shares.piece[rows] - in_sites[0]) * count
    dofs, mode = np.broadcast_arrays(
        space.dofs[shares.triangle[rows], :, None], first_mode[:, None, None] + np.arange(count)
    )
    free = dofs >= 0
    return sparse.csr_array((values[free], (dofs[free], mode[free])), shape=(space.size, len(in_sites) * count))
