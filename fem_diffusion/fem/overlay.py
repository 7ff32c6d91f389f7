"""Sites that are laid over a mesh which does not follow them, because they are many and small.

The elements are still integrated exactly over each site's part of each triangle. Any such integral is a weighted sum of
the integrand's values at a few fixed points of the triangle, with weights that follow from the part's moments. So the
mesh need only be as fine as the density is, and its error is measured as any mesh's.
"""

from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import shapely

from fem_diffusion.fem.elements import quadrature
from fem_diffusion.geometry import planar
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.study.landscape import Landscape


class _Clipped(NamedTuple):
    """Each site's part of each triangle, and the edges of those parts."""

    triangle: np.ndarray
    site: np.ndarray
    part: np.ndarray
    """Of each edge."""
    start: np.ndarray
    """(edges, 2), in the triangle's reference coordinates. The part lies to the left."""
    end: np.ndarray


_CLIPPED: "WeakKeyDictionary[Mesh, tuple[object, _Clipped]]" = WeakKeyDictionary()
"""The plain and the enriched elements of a mesh share the clipping, which is most of the work."""


def _clip(mesh: Mesh, sites: np.ndarray) -> _Clipped:
    corners = mesh.points[mesh.triangles]
    triangles = shapely.polygons(corners)
    triangle, site = shapely.STRtree(sites).query(triangles, predicate="intersects")
    shapely.prepare(triangles)
    parts = sites[site]
    astride = ~shapely.contains(triangles[triangle], parts)
    parts[astride] = shapely.intersection(parts[astride], triangles[triangle[astride]])

    polygons, part_of_polygon = planar.polygons(parts)
    rings, polygon = shapely.get_rings(polygons, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    part = part_of_polygon[polygon[ring]]
    to_reference = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    points = np.einsum("ni,nij->nj", points - corners[triangle[part], 0], to_reference[triangle[part]])

    edge = np.flatnonzero(ring[1:] == ring[:-1])
    start = points[edge]
    end = points[edge + 1]
    anticlockwise = np.bincount(ring[edge], planar.wedge(start, end), len(rings)) > 0
    outer = np.diff(polygon, prepend=-1) > 0
    turned = (anticlockwise != outer)[ring[edge], None]
    return _Clipped(triangle, site, part[edge], np.where(turned, end, start), np.where(turned, start, end))


def _powers(degree: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]


@cache
def fixed_points(degree: int) -> np.ndarray:
    """The barycentric points whose values determine a polynomial of this degree."""
    return np.array([(degree - i - j, i, j) for i, j in _powers(degree)]) / degree


def _monomials(barycentric: np.ndarray, degree: int) -> np.ndarray:
    _, x, y = barycentric.T
    return np.column_stack([x**i * y**j for i, j in _powers(degree)])


def _weights(means: np.ndarray, degree: int) -> np.ndarray:
    """At the `fixed_points`, from the monomials' means over a triangle. Their own mean is the share of its area."""
    points = fixed_points(degree)
    return np.asarray(len(points) * means @ np.linalg.inv(_monomials(points, degree)))


def whole_weights(degree: int) -> np.ndarray:
    """Those of a whole triangle."""
    barycentric, weights = quadrature(degree // 2 + 1)
    return _weights(weights @ _monomials(barycentric, degree), degree)


def site_weights(mesh: Mesh, landscape: Landscape, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each triangle and site that meet, and the weights that integrate polynomials of `degree` over their part."""
    sites, clipped = _CLIPPED.get(mesh, (None, None))
    if clipped is None or sites is not landscape.sites:
        clipped = _clip(mesh, planar.as_array(landscape.sites.values()))
        _CLIPPED[mesh] = landscape.sites, clipped

    # By Green's theorem, ∫ xⁱ yʲ over a part is ∮ xⁱ⁺¹ yʲ dy / (i + 1) round it. The reference triangle's area is 1/2.
    nodes, gauss = np.polynomial.legendre.leggauss(degree // 2 + 1)
    along = clipped.end - clipped.start
    x, y = clipped.start.T[:, :, None] + along.T[:, :, None] * (nodes + 1) / 2
    means = [
        np.bincount(clipped.part, (x ** (i + 1) * y**j) @ gauss * along[:, 1] / (i + 1), len(clipped.site))
        for i, j in _powers(degree)
    ]
    return clipped.triangle, clipped.site, _weights(np.column_stack(means), degree)
