"""A map as faces that tile the plane, and the overlay that makes one from polygons that may overlap."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.geometry import planar
from fem_diffusion.geometry.planar import Floats, Ints, Shapes

UNMAPPED = -2
BARRIER = -3


@dataclass(frozen=True, eq=False)
class Mosaic:
    """Single polygons that share their vertices exactly, each within one habitat and at most one site."""

    faces: Shapes
    label: Ints
    """Each face's habitat, counted from 0, or `UNMAPPED` or `BARRIER`."""
    site: Ints
    """Each face's site, or -1."""

    @cached_property
    def areas(self) -> Floats:
        """Each face's area."""
        return shapely.area(self.faces)

    @cached_property
    def graph(self) -> tuple[Floats, Ints, Ints]:
        """The points, each edge's two points, and each edge's two faces, the second -1 on the outside."""
        rings, face = shapely.get_rings(self.faces, return_index=True)
        points, edges, ring = planar.trace(rings)
        keys = planar.edge_keys(edges)
        order = np.argsort(keys, kind="stable")
        keys = np.append(keys[order], -1)
        face = np.append(face[ring[order]], -1)
        first = np.flatnonzero(keys[:-1] != np.append(-1, keys[:-2]))
        other = np.where(keys[first + 1] == keys[first], face[first + 1], -1)
        return points, edges[order[first]], np.column_stack([face[first], other])

    @property
    def lengths(self) -> Floats:
        """Each edge's length."""
        points, edges, _ = self.graph
        return np.hypot(*(points[edges[:, 0]] - points[edges[:, 1]]).T)

    def inner_vertices(self) -> Ints:
        """Each point that has just two edges, as a row of its one neighbour, itself and its other neighbour."""
        ends = np.concatenate([self.graph[1], self.graph[1][:, ::-1]])
        ends = ends[np.bincount(ends[:, 0])[ends[:, 0]] == 2]
        pairs = ends[np.argsort(ends[:, 0], kind="stable")].reshape(-1, 4)
        return pairs[:, [1, 0, 3]]

    def divides(self, values: Ints) -> np.ndarray:
        """Which edges have different values on their two sides. The outside has -1."""
        one, other = np.append(values, -1)[self.graph[2]].T
        return one != other

    def totals(self, count: int) -> Floats:
        """The area of each of `count` habitats."""
        inside = self.label >= 0
        return np.bincount(self.label[inside], self.areas[inside], minlength=count).astype(float)

    def merged(self) -> "Mosaic":
        """The mosaic without the edges that divide nothing."""
        points, edges, _ = self.graph
        needed = self.divides(self.label) | self.divides(self.site)
        if needed.all():
            return self
        faces = planar.enclosed(points[edges[needed]])
        old = planar.first_holder(self.faces, shapely.point_on_surface(faces))
        return Mosaic(faces[old >= 0], self.label[old[old >= 0]], self.site[old[old >= 0]])

    def redrawn(self, points: Floats, removed: np.ndarray) -> "Mosaic":
        """The mosaic with the points of its `graph` in new places, and some removed."""
        rings, face = shapely.get_rings(self.faces, return_index=True)
        _, edges, ring = planar.trace(rings)
        keep = ~removed[edges[:, 0]]
        rings = shapely.linearrings(points[edges[keep, 0]], indices=ring[keep])
        return replace(self, faces=shapely.polygons(rings, indices=face))

    def straightened(self, sites: Shapes) -> "Mosaic":
        """The mosaic without the vertices that are no corner: on a straight line, or added to a site's outline."""
        points, edges, _ = self.graph
        before, middle, after = self.inner_vertices().T
        one = points[before] - points[middle]
        other = points[after] - points[middle]
        along = -np.einsum("ij,ij->i", one, other)
        added = np.isin(middle, edges[self.divides(self.site)]) & ~planar.among(points[middle], sites)
        removed = np.zeros(len(points), dtype=bool)
        removed[middle] = np.abs(planar.wedge(one, other)) < np.where(added, 0.5, 1e-7) * along
        if not removed.any():
            return self
        try:
            result = self.redrawn(points, removed)
        except ValueError:
            return self
        slight = np.abs(result.areas - self.areas) <= 0.01 * np.minimum(shapely.length(self.faces), self.areas)
        return result if slight.all() and shapely.is_valid(result.faces).all() else self

    def dissolve(self, values: Ints) -> dict[int, BaseGeometry]:
        """The ground that has each value from 0 up, given a value for each face."""
        whole = replace(self, label=np.maximum(values, -1), site=np.full(len(values), -1)).merged()
        order = np.argsort(whole.label, kind="stable")
        found, starts = np.unique(whole.label[order], return_index=True)
        groups = np.split(whole.faces[order], starts[1:]) if len(found) else []
        return {int(value): planar.join(parts) for value, parts in zip(found, groups, strict=True) if value >= 0}


@dataclass(frozen=True, eq=False)
class Overlay:
    """A mosaic, and what was settled in making it."""

    mosaic: Mosaic
    overlaps: dict[tuple[int, int], float]
    """The area that one label took from another."""
    contested: Shapes
    """The faces that several labels claimed."""
    snapped: float
    """The area that the polygons gained or lost by snapping."""


def overlay(shapes: Shapes, labels: Ints, sites: Shapes, snap: float, name: str = "The map") -> Overlay:
    """Lay valid polygons over each other, the first on top, and cut the result along the sites' outlines."""
    faces = planar.faces(np.concatenate([sites, shapes]), snap, name)
    seeds = shapely.point_on_surface(faces)
    areas = shapely.area(faces)
    shape, face = planar.holders(shapes, seeds)
    top = np.full(len(faces), len(shapes))
    np.minimum.at(top, face, shape)
    label = np.append(labels, UNMAPPED)[top]
    overlaps: dict[tuple[int, int], float] = {}
    hidden = labels[shape] != label[face]
    for index, loser in np.unique(np.column_stack([face[hidden], labels[shape[hidden]]]), axis=0).tolist():
        pair = int(label[index]), loser
        overlaps[pair] = overlaps.get(pair, 0.0) + areas[index]
    change = np.abs(np.bincount(shape, areas[face], minlength=len(shapes)) - shapely.area(shapes))
    snapped = float(change[change > 1e-7 * shapely.length(shapes)].sum())
    return Overlay(
        Mosaic(faces, label, planar.first_holder(sites, seeds)).merged(),
        overlaps,
        faces[np.unique(face[hidden & (labels[shape] != UNMAPPED)])],
        snapped,
    )
