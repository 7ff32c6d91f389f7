"""Numbering the unknowns and assembling the matrices."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_diffusion.fem.elements import Element
from fem_diffusion.fem.sharing import Shares
from fem_diffusion.kernels import assembly as kernels
from fem_diffusion.mesh.mesh import Mesh


class Rows(NamedTuple):
    """The mass and stiffness matrices of every piece: one sparse row for each unknown and piece, sorted by unknown."""

    node: np.ndarray
    piece: np.ndarray
    first: np.ndarray
    """Row r has the entries `first[r]:first[r + 1]`, led by the diagonal."""
    column: np.ndarray
    mass: np.ndarray
    stiffness: np.ndarray
    load: np.ndarray
    """The integral of the unknown's shape function over the piece."""

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """The sum over pieces of a matrix that has `values` as its entries."""
        n = int(self.node[-1]) + 1
        first = self.first[np.searchsorted(self.node, np.arange(n + 1))]
        result = sparse.csr_array((values, self.column, first), shape=(n, n), copy=True)
        result.sum_duplicates()
        return result


def ordered(mesh: Mesh) -> Mesh:
    """The same mesh with each triangle's corners ascending, so that neighbours agree on the direction of a side."""
    if mesh.points.flags.c_contiguous and mesh.triangles.dtype == np.int64 and (np.diff(mesh.triangles) > 0).all():
        return mesh
    return replace(
        mesh, points=np.ascontiguousarray(mesh.points), triangles=np.sort(mesh.triangles, axis=1).astype(np.int64)
    )


def number(mesh: Mesh, element: Element, fixed_edges: np.ndarray) -> np.ndarray:
    """The unknown of each triangle's shape functions, or -1 on `fixed_edges`, where the density is zero."""
    points = len(mesh.points)
    edges = len(mesh.edges)
    columns = [mesh.triangles] + [points + i * edges + mesh.sides for i in range(element.per_side)]
    total = points + element.per_side * edges
    if len(element.functions) > 3 + 3 * element.per_side:
        columns.append(total + np.arange(len(mesh))[:, None])
        total += len(mesh)
    free = np.ones(total, dtype=bool)
    free[mesh.edges[fixed_edges]] = False
    for i in range(element.per_side):
        free[points + i * edges + fixed_edges] = False
    return np.where(free, np.cumsum(free) - 1, -1).astype(np.int32)[np.hstack(columns)]


def _parts(element: Element, shares: Shares) -> list[Element]:
    """The element as each column of the shares sees it."""
    return element.on_parts(shares.degree) if shares.points is None else element.at_points(shares.points)


def assemble(mesh: Mesh, element: Element, dofs: np.ndarray, shares: Shares) -> Rows:
    """The matrices of an `ordered` mesh."""
    metric = np.empty((len(mesh), 4))
    kernels.metrics(mesh.points, mesh.triangles, metric)
    metric = metric[shares.triangle]
    dofs = dofs[shares.triangle]
    return _summed(
        _assemble(
            metric * np.column_stack([holds, *[conducts] * 3]), part.reference, part.integrals, dofs, shares.piece
        )
        for part, holds, conducts in zip(_parts(element, shares), shares.holds.T, shares.conducts.T, strict=True)
    )


def assemble_drift(mesh: Mesh, element: Element, dofs: np.ndarray, shares: Shares) -> np.ndarray:
    """(2, 2, entries of `Rows`): C = -∫ φ_j a·∇φ_i for a unit drift a to the east and north; then their transposes."""
    corners = mesh.points[mesh.triangles]
    gradients = np.linalg.inv((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))  # of the two reference coordinates
    dofs = dofs[shares.triangle]
    entries = []
    for axes in ((0, 1, 2), (1, 0, 2)):
        for direction in (0, 1):
            metric = np.zeros((len(dofs), 4))
            metric[:, 1:3] = -(mesh.areas[:, None] * gradients[:, :, direction])[shares.triangle]
            rows = _summed(
                _assemble(
                    metric * conducts[:, None], part.carrying.transpose(axes).copy(), part.integrals, dofs, shares.piece
                )
                for part, conducts in zip(_parts(element, shares), shares.conducts.T, strict=True)
            )
            entries.append(rows.stiffness)
    return np.reshape(entries, (2, 2, -1))


def _summed(by_part: Iterable[Rows]) -> Rows:
    total = next(by_part := iter(by_part))
    for rows in by_part:
        total.mass[:] += rows.mass
        total.stiffness[:] += rows.stiffness
        total.load[:] += rows.load
    return total


def _assemble(
    metric: np.ndarray, reference: np.ndarray, integrals: np.ndarray, dofs: np.ndarray, piece: np.ndarray
) -> Rows:
    n = int(dofs.max()) + 1
    most = dofs.size
    start = np.zeros(n + 2, np.int32)
    slots = np.empty(most, np.int32)
    kernels.incidence(dofs, start, slots)
    entries = most * dofs.shape[1]
    indices = (np.zeros(size, np.int32) for size in (most, most, most + 1, entries))
    rows = (*indices, np.zeros(entries), np.zeros(entries), np.zeros(most))
    place = np.full(n, -1, np.int32)
    count = kernels.assemble(dofs, piece.astype(np.int32), metric, reference, integrals, start, slots, place, rows)
    used = rows[2][count]
    sizes = (count, count, count + 1, used, used, used, count)
    return Rows(*(array[:size] for array, size in zip(rows, sizes, strict=True)))
