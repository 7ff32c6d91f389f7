"""Features of a mesh's linework: its corners and its outer boundary."""

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.study.landscape import Landscape


def _uses(mesh: Mesh) -> np.ndarray:
    return np.bincount(mesh.sides.ravel(), minlength=len(mesh.edges))


def corners(mesh: Mesh) -> np.ndarray:
    """True at each point where an edge between habitats, or the map's own, turns or branches."""
    label = np.repeat(mesh.habitat, 3)
    low = np.full(len(mesh.edges), label.max())
    high = np.zeros(len(mesh.edges), label.dtype)
    np.minimum.at(low, mesh.sides.ravel(), label)
    np.maximum.at(high, mesh.sides.ravel(), label)
    on_line = (low != high) | (_uses(mesh) == 1)
    a, b = mesh.edges[on_line].T
    direction = (mesh.points[b] - mesh.points[a]) / mesh.lengths[on_line, None]
    turn = np.zeros_like(mesh.points)
    np.add.at(turn, a, direction)
    np.add.at(turn, b, -direction)
    return (np.hypot(*turn.T) > 0.2) | (np.bincount(np.concatenate([a, b]), minlength=len(turn)) > 2)


def absorbing_edges(mesh: Mesh, landscape: Landscape) -> np.ndarray:
    """The edges across which animals are lost: the outer boundary if it absorbs, but never a hole or a barrier."""
    if landscape.boundary != "absorbing":
        return np.empty(0, np.int64)
    triangle, side = np.nonzero(_uses(mesh)[mesh.sides] == 1)
    edge = mesh.sides[triangle, side]
    ends = mesh.edges[edge]
    a, b, c = (mesh.points[i] - mesh.points[0] for i in (*ends.T, mesh.triangles[triangle, side]))

    def cross(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]

    graph = sparse.coo_array((np.ones(len(edge)), tuple(ends.T)), shape=(len(mesh.points),) * 2)
    loop = connected_components(graph, directed=False)[1][ends[:, 0]]
    outer = np.bincount(loop, cross(a, b) * np.sign(cross(b - a, c - a)))[loop] > 0
    if landscape.barriers is not None:
        shapely.prepare(landscape.barriers)
        outer &= ~shapely.dwithin(landscape.barriers, shapely.points(mesh.points[ends].mean(axis=1)), 0.05)
    return edge[outer]
