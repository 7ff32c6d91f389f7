"""A landscape's finite-element space: everything that does not depend on the parameters.

The unknown is w = v / k, the density over the habitat's preference, which is continuous across edges. With the mass
and stiffness matrices M_i and S_i of habitat i, Eq. 1–2 become  Σ k_i M_i w' = -Σ k_i (q D_i S_i + mu_i M_i) w.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from fem_diffusion.errors import InputError
from fem_diffusion.fem.assembly import assemble, assemble_drift, number, ordered
from fem_diffusion.fem.elements import element
from fem_diffusion.fem.sparsity import Pattern, elimination_order, factor_pattern
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.outline import absorbing_edges
from fem_diffusion.study.landscape import Landscape


class Pieces(NamedTuple):
    """The map cut by both habitat and site, sorted by site. Refining a mesh leaves them as they are."""

    habitat: np.ndarray
    site: np.ndarray
    """-1 for the part of a habitat outside every site."""
    area: np.ndarray


def cut(mesh: Mesh) -> tuple[Pieces, np.ndarray]:
    """A mesh's pieces, and the piece of each triangle."""
    habitats = int(mesh.habitat.max()) + 1
    keys, piece = np.unique((mesh.site.astype(np.int64) + 1) * habitats + mesh.habitat, return_inverse=True)
    return Pieces(keys % habitats, keys // habitats - 1, np.bincount(piece, mesh.areas)), piece


class Space:
    """Elements of `order` 1 or 2 on a mesh; if `enriched`, of one order more, to measure the plain ones' error."""

    def __init__(self, landscape: Landscape, mesh: Mesh, order: int = 2, *, enriched: bool = False) -> None:
        self.landscape = landscape
        self.mesh = ordered(mesh)
        self.order = order
        self.element = element(order, enriched=enriched)
        self.pieces, self.piece = cut(self.mesh)
        dofs = number(self.mesh, self.element, absorbing_edges(self.mesh, landscape))
        if dofs.max() < 0:
            raise InputError("The mesh has no point inside the absorbing boundary. Set a smaller mesh.max_edge.")
        rows = assemble(self.mesh, self.element, dofs, np.zeros_like(self.piece))
        rank = elimination_order(rows.matrix(rows.mass))
        self.size = len(rank)
        self.dofs = np.where(dofs < 0, dofs, rank[dofs])
        """The unknown of each triangle's shape functions, or -1 on an absorbing boundary."""
        self.rows = assemble(self.mesh, self.element, self.dofs, self.piece)

    @cached_property
    def pattern(self) -> Pattern:
        return factor_pattern(self.rows.matrix(self.rows.mass))

    @cached_property
    def drift(self) -> np.ndarray:
        """The matrices of a unit drift, as `assemble_drift` gives them."""
        return assemble_drift(self.mesh, self.element, self.dofs, self.piece)

    @cached_property
    def loads(self) -> sparse.csr_array:
        """(pieces, unknowns): `loads @ w` integrates w over each piece."""
        shape = (len(self.pieces.area), self.size)
        return sparse.csr_array((self.rows.load, (self.rows.piece, self.rows.node)), shape=shape)

    def matrix(self, mass: np.ndarray, stiffness: np.ndarray | None = None) -> sparse.csr_array:
        """Σ mass[piece] M + stiffness[piece] S. For values by habitat, pass `values[space.pieces.habitat]`."""
        piece = np.repeat(self.rows.piece, np.diff(self.rows.first))
        values = mass[piece] * self.rows.mass
        return self.rows.matrix(values if stiffness is None else values + stiffness[piece] * self.rows.stiffness)

    def site_release(self, site: int) -> np.ndarray:
        """The moments of one animal spread evenly over a site."""
        inside = self.pieces.site == site
        return inside @ self.loads / self.pieces.area[inside].sum()

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.polygons(self.mesh.points[self.mesh.triangles]))

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(self.mesh.centres)

    def _barycentric(self, points: np.ndarray, triangle: np.ndarray) -> np.ndarray:
        (ax, ay), (bx, by), (cx, cy) = (
            (self.mesh.points[corner] - points).T for corner in self.mesh.triangles[triangle].T
        )
        areas = np.column_stack([bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx])
        return np.asarray(areas / areas.sum(axis=1, keepdims=True))

    def _holders(self, points: np.ndarray, reach: float) -> np.ndarray:
        """The triangle of each point, or -1. Most lie well inside one of those with the nearest centres."""
        holder, rest = np.full(len(points), -1), np.flatnonzero(np.isfinite(points).all(axis=1))
        for rank in range(1, min(len(self.mesh), 3) + 1):
            guess = self._centres.query(points[rest], [rank])[1][:, 0]
            inside = self._barycentric(points[rest], guess).min(axis=1) > 1e-9
            holder[rest[inside]], rest = guess[inside], rest[~inside]
        for test in ({"predicate": "intersects"}, {"predicate": "dwithin", "distance": reach}):
            hits, triangles = self._tree.query(shapely.points(points[rest]), **test)
            found, first = np.unique(hits, return_index=True)
            holder[rest[found]], rest = triangles[first], np.delete(rest, found)
        return holder

    def probe(self, points: np.ndarray, reach: float = 1e-6) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix that evaluates w at (n, 2) points, and each point's piece, -1 off the map.

        A row is also the moments of one animal released at that point. Within `reach` metres counts as on the map.
        """
        triangle = self._holders(points, reach)
        found, triangle = np.flatnonzero(triangle >= 0), triangle[triangle >= 0]
        values, dofs = self.element.values(self._barycentric(points[found], triangle)), self.dofs[triangle]
        free = dofs >= 0
        entries = (values[free], (np.broadcast_to(found[:, None], dofs.shape)[free], dofs[free]))
        piece = np.full(len(points), -1)
        piece[found] = self.piece[triangle]
        return sparse.csr_array(entries, shape=(len(points), self.size)), piece
