"""Refinement by bisection, which keeps every edge of the map and needs no mesher."""

import numpy as np
from scipy.spatial import KDTree

from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.outline import corners

_SMOOTH_GAIN = {1: 4.0, 2: 8.0}
"""By order, how many times less error each half of a bisected triangle has where the density is smooth."""
_CORNER_GAIN = 2.0
"""The same for a half that touches a corner, where the density is singular."""


def bisect(mesh: Mesh, marked: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """Halve the marked triangles at their longest side, and as many others as conformity needs.

    Returns the mesh and each new triangle's parent. The old points keep their numbers.
    """
    longest = mesh.lengths[mesh.sides].argmax(axis=1)
    turn = (longest[:, None] + np.arange(3)) % 3
    triangles = np.take_along_axis(mesh.triangles, turn, axis=1)
    sides = np.take_along_axis(mesh.sides, turn, axis=1)
    split = np.zeros(len(mesh.edges), dtype=bool)
    pending = marked
    while pending.any():
        split[sides[pending, 0]] = True
        pending = split[sides].any(axis=1) & ~split[sides[:, 0]]
    middle = np.where(split, len(mesh.points) + np.cumsum(split) - 1, -1)[sides]
    parent = np.arange(len(mesh))
    for _ in range(2):  # the side facing corner 0, then in each half the old side that it keeps
        halved = middle[:, 0] >= 0
        a, b, c = triangles[halved].T
        m, facing_b, facing_c = middle[halved].T
        none = np.full(len(m), -1)
        triangles = np.vstack([triangles[~halved], np.column_stack([m, a, b]), np.column_stack([m, c, a])])
        middle = np.vstack([middle[~halved], *(np.column_stack([side, none, none]) for side in (facing_c, facing_b))])
        parent = np.concatenate([parent[~halved], parent[halved], parent[halved]])
    points = np.vstack([mesh.points, mesh.points[mesh.edges[split]].mean(axis=1)])
    return Mesh(points, triangles, mesh.habitat[parent], mesh.site[parent], mesh.marks[parent]), parent


def grade(mesh: Mesh, targets: np.ndarray, *, near: float, longest: float = np.inf, max_triangles: int) -> Mesh:
    """Bisect until no side exceeds `longest`, nor `near` plus half the distance from the (n, 2) `targets`."""
    tree = KDTree(targets)
    while True:
        size = mesh.lengths[mesh.sides].max(axis=1)
        marked = size > np.minimum(near + 0.5 * tree.query(mesh.centres)[0], longest)
        if not marked.any():
            return mesh
        finer, _ = bisect(mesh, marked)
        if len(finer) > max_triangles:
            return mesh
        mesh = finer


def reduce_error(mesh: Mesh, errors: np.ndarray, share: float, *, order: int, max_triangles: int) -> Mesh:
    """Bisect the worst triangles until the sum of their `errors` is predicted to have fallen to `share` of itself."""
    goal = share * errors.sum()
    singular = np.flatnonzero(corners(mesh))
    while (total := errors.sum()) > goal:
        worst = np.argsort(-errors)
        count = np.searchsorted(np.cumsum(errors[worst]), min(0.4 * total, 2 * (total - goal))) + 1
        marked = np.zeros(len(mesh), dtype=bool)
        marked[worst[:count]] = True
        finer, parent = bisect(mesh, marked)
        if len(finer) > max_triangles:
            break
        halvings = np.round(np.log2(mesh.areas[parent] / finer.areas))
        gain = np.where(np.isin(finer.triangles, singular).any(axis=1), _CORNER_GAIN, _SMOOTH_GAIN[order]) ** halvings
        # Even when both halves touch the corner, halving gains something.
        errors = errors[parent] / gain * np.where(halvings > 0, 0.9, 1)
        mesh = finer
    return mesh
