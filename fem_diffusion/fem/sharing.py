"""Sharing triangles among the classes of ground, where a smooth raster varies within them.

A triangle is cut into equal *parts*. What the ground holds (k, and k mu) is the plain mean over the cells of a part,
from their exact areas. What it conducts (k D) is not: animals go round slow cells that the elements are too coarse to
show, and for an even mixture that makes it the geometric mean (Dykhne 1971). So conduction follows the trend of the
raster's own values through the triangle. Enriched elements take more parts and a trend of one degree more, so that the
error of this is measured with the mesh's.
"""

from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fem_diffusion.kernels.cover import cover
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.study.ground import Ground

_GRIDS: "WeakKeyDictionary[Ground, tuple[np.ndarray, ...]]" = WeakKeyDictionary()


class Shares(NamedTuple):
    """A row for each piece of the map, or class of ground, that has a share in a triangle."""

    triangle: np.ndarray
    piece: np.ndarray
    holds: np.ndarray
    """(rows, parts): its share of each part's area."""
    conducts: np.ndarray
    """Likewise of the part's conduction."""
    degree: int
    """Of the trend; 0 if every triangle is whole, and in one piece."""
    points: np.ndarray | None = None
    """If given, the columns stand for these barycentric points, and are weights that may be negative."""

    @classmethod
    def whole(cls, piece: np.ndarray) -> "Shares":
        ones = np.ones((len(piece), 1))
        return cls(np.arange(len(piece)), piece, ones, ones, 0)

    def merged(self) -> "Shares":
        """With one row for each triangle and piece, sorted by triangle."""
        size = int(self.piece.max()) + 1
        keys = self.triangle * size + self.piece
        order = np.argsort(keys, kind="stable")
        first = np.flatnonzero(np.diff(keys[order], prepend=-1))
        holds, conducts = (np.add.reduceat(array[order], first) for array in (self.holds, self.conducts))
        return Shares(self.triangle[order[first]], self.piece[order[first]], holds, conducts, self.degree, self.points)


@cache
def parts(degree: int) -> np.ndarray:
    """(4 ** degree, 3, 3): the corners of a triangle's parts, in its barycentric coordinates."""
    if not degree:
        return np.eye(3)[None]
    middles = (1 - np.eye(3)) / 2
    quarters = np.array([(np.eye(3) + corner) / 2 for corner in np.eye(3)] + [middles])
    return np.asarray(quarters @ parts(degree - 1)[:, None]).reshape(-1, 3, 3)


@cache
def _trend(degree: int) -> np.ndarray:
    """The matrix that turns values in the parts into those of the nearest polynomial."""
    _, x, y = parts(degree).mean(axis=1).T
    terms = np.column_stack([x**i * y**j for i in range(degree + 1) for j in range(degree + 1 - i)])
    return np.asarray(terms @ np.linalg.pinv(terms))


def _grid(ground: Ground) -> tuple[np.ndarray, ...]:
    """The smooth rasters on the breaks of them all, as `kernels.cover` takes them."""
    if ground not in _GRIDS:
        rasters = ground.smooth
        xs = np.unique(np.concatenate([r.west + r.cell * np.arange(r.values.shape[1] + 1) for r in rasters]))
        ys = np.unique(np.concatenate([r.north - r.cell * np.arange(r.values.shape[0] + 1) for r in rasters]))
        x = (xs[1:] + xs[:-1]) / 2
        y = (ys[1:] + ys[:-1]) / 2
        starts = np.cumsum([0, *(r.values.size for r in rasters)])
        column = [np.clip((x - r.west) // r.cell, 0, r.values.shape[1] - 1) for r in rasters]
        row = [np.clip((r.north - y) // r.cell, 0, len(r.values) - 1) * r.values.shape[1] for r in rasters]
        values = np.concatenate(ground.in_levels([r.values.ravel() for r in rasters]))
        xs[[0, -1]] = ys[[0, -1]] = -np.inf, np.inf
        _GRIDS[ground] = xs, ys, np.array(column, np.int64), np.array(row, np.int64) + starts[:-1, None], values
    return _GRIDS[ground]


def share(mesh: Mesh, ground: Ground, degree: int) -> tuple[Shares, Shares]:
    """The blends that hold, and those that conduct, in each triangle. A blend stands in the place of the piece."""
    corners = parts(degree) @ mesh.points[mesh.triangles][:, None]
    count = 4**degree
    room = 0
    needed = 8 * len(mesh)
    while needed > room:  # twice at most
        room = needed
        means = np.zeros((len(mesh), count, len(ground.shape)))
        keys = np.zeros((room, 2), np.int64)
        areas = np.zeros((room, count))
        needed = cover(corners, _grid(ground), np.array(ground.shape), means, keys, areas)
    triangle, blend = keys[:needed].T
    areas = areas[:needed]
    whole = np.maximum(np.add.reduceat(areas, np.searchsorted(triangle, np.arange(len(mesh)))), 1e-300)
    holding = Shares(triangle, blend, areas / whole[triangle], 0 * areas, degree)

    means /= whole[:, :, None]
    trend = np.clip(_trend(degree) @ means, means.min(axis=1, keepdims=True), means.max(axis=1, keepdims=True))
    trend = np.clip(trend.round(9), 0, np.array(ground.shape) - 1).reshape(len(mesh) * count, -1)
    blends, shares = ground.blend(len(trend), list(trend.T))
    place, choice = np.nonzero(shares)
    pairs, row = np.unique(place // count * ground.blends + blends[place, choice], return_inverse=True)
    conducts = np.bincount(row * count + place % count, shares[place, choice], len(pairs) * count).reshape(-1, count)
    return holding, Shares(pairs // ground.blends, pairs % ground.blends, 0 * conducts, conducts, degree)
