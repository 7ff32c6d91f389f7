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
from fem_diffusion.fem import overlay
from fem_diffusion.fem.assembly import assemble, assemble_drift, number, ordered
from fem_diffusion.fem.elements import element
from fem_diffusion.fem.sharing import Shares, share
from fem_diffusion.fem.sparsity import Pattern, elimination_order, factor_pattern
from fem_diffusion.geometry import planar
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.outline import absorbing_edges
from fem_diffusion.mesh.start import following_sites
from fem_diffusion.study.ground import Ground
from fem_diffusion.study.landscape import Landscape

_NO_AREA = 1e-9
"""In m². It is given to a piece that has none, so that nothing is divided by 0."""
_SLIVER = 1e-6
"""A class of ground that holds less than this share of a site is only rounding."""


class Pieces(NamedTuple):
    """The map cut by both class of ground and site, sorted by site. Refining a mesh leaves them as they are."""

    habitat: np.ndarray
    """The class of ground, which is the habitat unless the model has rasters or tells the sites apart."""
    site: np.ndarray
    """-1 for the ground outside every site."""
    area: np.ndarray
    ground: Ground

    def find(self, site: np.ndarray, ground: np.ndarray) -> np.ndarray:
        """The piece of each site and class. If the site lacks that class, it is the piece of the nearest."""
        span = 4 * (int(max(self.habitat.max(), ground.max(initial=0))) + 1)
        keys = self.site * span + self.habitat
        return np.searchsorted((keys[1:] + keys[:-1]) / 2, site.astype(np.int64) * span + ground)


def cut(mesh: Mesh, ground: Ground | None = None, degree: int = 1) -> tuple[Pieces, Shares]:
    """A mesh's pieces, and their shares in its triangles. `degree` is that of a smooth raster's trend in each."""
    ground = ground or Ground()
    first = ground.first_class(ground.parcel_of(mesh.habitat, mesh.site), mesh.marks)
    classes = ground.count(int(mesh.habitat.max()) + 1)
    first_key = (mesh.site.astype(np.int64) + 1) * classes + first
    if not ground.smooth:
        keys, piece = np.unique(first_key, return_inverse=True)
        return Pieces(keys % classes, keys // classes - 1, np.bincount(piece, mesh.areas), ground), Shares.whole(piece)

    # A site has the classes that hold some of it, rounding apart. Conduction takes no notice of sites, and its classes
    # change with the mesh, so it is booked to the ground outside, which has them all.
    holding, conducting = share(mesh, ground, degree)
    triangle = holding.triangle
    areas = holding.holds.mean(axis=1) * mesh.areas[holding.triangle]
    held, row = np.unique(first_key[triangle] + holding.piece, return_inverse=True)
    area = np.bincount(row, areas)
    zone = np.unique(held // ground.blends, return_inverse=True)[1]
    real = held[area > _SLIVER * np.bincount(zone, area)[zone]]
    keys = np.union1d(real, np.unique(first)[:, None] + np.arange(ground.blends))
    pieces = Pieces(keys % classes, keys // classes - 1, np.empty(0), ground)
    holder = pieces.find(mesh.site[triangle], first[triangle] + holding.piece)
    conductor = np.searchsorted(keys, first[conducting.triangle] + conducting.piece)
    both = zip(holding._replace(piece=holder)[:4], conducting._replace(piece=conductor)[:4], strict=True)
    triangles, piece, holds, conducts = map(np.concatenate, both)
    area = np.maximum(np.bincount(holder, areas, len(keys)), _NO_AREA)
    return pieces._replace(area=area), Shares(triangles, piece, holds, conducts, degree).merged()


def cut_by_overlay(mesh: Mesh, landscape: Landscape, degree: int) -> tuple[Pieces, Shares]:
    """As `cut`, for a mesh that does not follow the sites. `degree` is that of what will be integrated."""
    ground = landscape.ground
    own_class = ground.first_class(ground.parcel_of(mesh.habitat, mesh.site), mesh.marks)
    classes = ground.count(int(mesh.habitat.max()) + 1)
    triangle, site, holds = overlay.site_weights(mesh, landscape, degree)
    key = (site + 1) * classes + own_class[triangle]
    areas = holds.mean(axis=1) * mesh.areas[triangle]
    real = np.bincount(key, areas)[key] > _SLIVER * np.bincount(site, areas)[site]
    triangle, key, holds = (array[real] for array in (triangle, key, holds))

    # What no site holds is the ground outside. Conduction takes no notice of sites, so all of it is booked there too.
    whole = np.tile(overlay.whole_weights(degree), (len(mesh), 1))
    outside = whole.copy()
    np.subtract.at(outside, triangle, holds)
    triangle = np.concatenate([np.arange(len(mesh)), triangle])
    keys, piece = np.unique(np.concatenate([own_class, key]), return_inverse=True)
    conducts = np.vstack([whole, np.zeros_like(holds)])
    holds = np.vstack([outside, holds])
    area = np.maximum(np.bincount(piece, holds.mean(axis=1) * mesh.areas[triangle]), _NO_AREA)
    shares = Shares(triangle, piece, holds, conducts, 0, overlay.fixed_points(degree))
    return Pieces(keys % classes, keys // classes - 1, area, ground), shares.merged()


class Space:
    """Elements of `order` 1 or 2 on a mesh; if `enriched`, of one order more, to measure the plain ones' error."""

    def __init__(self, landscape: Landscape, mesh: Mesh, order: int = 2, *, enriched: bool = False) -> None:
        self.landscape = landscape
        if landscape.ground.smooth or landscape.ground.parcels is not None:  # the rates then differ within a triangle
            mesh = following_sites(landscape, mesh)
        self.mesh = ordered(mesh)
        self.overlaid = bool(landscape.sites) and not mesh.follows_sites
        """Whether the sites are laid over the mesh."""
        self.order = order
        self.enriched = enriched
        self.element = element(order, enriched=enriched)
        if self.overlaid:
            self.pieces, self.shares = cut_by_overlay(self.mesh, landscape, 2 * self.element.degree)
        else:
            self.pieces, self.shares = cut(self.mesh, landscape.ground, 1 + enriched)
        dofs = number(self.mesh, self.element, absorbing_edges(self.mesh, landscape))
        if dofs.max() < 0:
            raise InputError("The mesh has no point inside the absorbing boundary. Set a smaller mesh.max_edge.")
        rows = assemble(self.mesh, self.element, dofs, Shares.whole(np.zeros(len(mesh), int)))
        rank = elimination_order(rows.matrix(rows.mass))
        self.size = len(rank)
        self.dofs = np.where(dofs < 0, dofs, rank[dofs])
        """The unknown of each triangle's shape functions, or -1 on an absorbing boundary."""
        self.rows = assemble(self.mesh, self.element, self.dofs, self.shares)

    @cached_property
    def pattern(self) -> Pattern:
        return factor_pattern(self.rows.matrix(self.rows.mass))

    @cached_property
    def drift(self) -> np.ndarray:
        """The matrices of a unit drift, as `assemble_drift` gives them."""
        return assemble_drift(self.mesh, self.element, self.dofs, self.shares)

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

    def drift_matrix(self, east: np.ndarray, north: np.ndarray) -> sparse.csr_array:
        """C, for k times the drift's two components on each piece."""
        piece = np.repeat(self.rows.piece, np.diff(self.rows.first))
        return self.rows.matrix(east[piece] * self.drift[0, 0] + north[piece] * self.drift[0, 1])

    @cached_property
    def piece(self) -> np.ndarray:
        """Of each triangle. Of one that a smooth raster shares among several, it is the piece with the most."""
        triangle = self.shares.triangle
        order = np.lexsort((-self.shares.holds.sum(axis=1), triangle))
        return np.asarray(self.shares.piece[order[np.searchsorted(triangle, np.arange(len(self.mesh)))]])

    def means(self, by_piece: np.ndarray, *, conducting: bool = False) -> np.ndarray:
        """Each triangle's mean of a value of the pieces: by area, or as it conducts."""
        shares = (self.shares.conducts if conducting else self.shares.holds).mean(axis=1)
        return np.bincount(self.shares.triangle, shares * by_piece[self.shares.piece])

    def pieces_at(self, triangle: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pieces that share each of (n, 2) points in these triangles, and their shares, with a row a point."""
        ground = self.landscape.ground
        mesh = self.mesh
        blend, shares = ground.blend(len(points), ground.in_levels([one.at(*points.T) for one in ground.smooth]))
        site = mesh.site[triangle]
        if self.overlaid:
            site = planar.first_holder(planar.as_array(self.landscape.sites.values()), shapely.points(points))
        return self.pieces.find(site[:, None], self._first_class[triangle, None] + blend), shares

    @cached_property
    def _first_class(self) -> np.ndarray:
        ground = self.landscape.ground
        return ground.first_class(ground.parcel_of(self.mesh.habitat, self.mesh.site), self.mesh.marks)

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
        holder = np.full(len(points), -1)
        rest = np.flatnonzero(np.isfinite(points).all(axis=1))
        for rank in range(1, min(len(self.mesh), 3) + 1):
            guess = self._centres.query(points[rest], [rank])[1][:, 0]
            inside = self._barycentric(points[rest], guess).min(axis=1) > 1e-9
            holder[rest[inside]] = guess[inside]
            rest = rest[~inside]
        for test in ({"predicate": "intersects"}, {"predicate": "dwithin", "distance": reach}):
            hits, triangles = self._tree.query(shapely.points(points[rest]), **test)
            found, first = np.unique(hits, return_index=True)
            holder[rest[found]] = triangles[first]
            rest = np.delete(rest, found)
        return holder

    def probe(self, points: np.ndarray, reach: float = 1e-6) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix that evaluates w at (n, 2) points, and each point's piece, -1 off the map.

        A row is also the moments of one animal released at that point. Within `reach` metres counts as on the map.
        """
        triangle = self._holders(points, reach)
        found = np.flatnonzero(triangle >= 0)
        triangle = triangle[triangle >= 0]
        values = self.element.values(self._barycentric(points[found], triangle))
        dofs = self.dofs[triangle]
        free = dofs >= 0
        entries = (values[free], (np.broadcast_to(found[:, None], dofs.shape)[free], dofs[free]))
        piece = np.full(len(points), -1)
        pieces, shares = self.pieces_at(triangle, points[found])
        piece[found] = pieces[np.arange(len(found)), shares.argmax(axis=1)]
        return sparse.csr_array(entries, shape=(len(points), self.size)), piece
