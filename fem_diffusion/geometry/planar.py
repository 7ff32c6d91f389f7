"""Outlines as one planar graph: snapped, noded where they cross, and cut into faces."""

from collections.abc import Iterable

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from fem_diffusion import limits

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Shapes = NDArray[np.object_]

HECTARE = 1e4
"""In m²."""
_SNAP_ROUNDS = 6
_SAMPLE = 200
"""Segments whose crossings are counted. More would judge a map near the limit better, and a tangle more slowly."""


def as_array(geometries: Iterable[BaseGeometry | None]) -> Shapes:
    """Geometries as a one-dimensional array, also when there are none."""
    return np.fromiter(geometries, dtype=object)


def only(geometries: Shapes, chosen: np.ndarray) -> Shapes:
    """The geometries, with None in place of those not chosen."""
    return np.where(chosen, geometries, np.array(None))


def polygons(geometries: Shapes | BaseGeometry) -> tuple[Shapes, Ints]:
    """The single polygons within any geometries, and the index of the geometry that each came from."""
    parts, owner = shapely.get_parts(geometries, return_index=True)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, inner = shapely.get_parts(parts, return_index=True)
        owner = owner[inner]
    keep = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
    return parts[keep], owner[keep]


def join(parts: Shapes) -> BaseGeometry:
    """Polygons that share no edge, as one geometry."""
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(list(parts))


def areal(geometry: BaseGeometry) -> BaseGeometry:
    """A geometry without the stray lines and points that an intersection can leave."""
    return join(polygons(geometry)[0])


def span(geometries: Shapes | BaseGeometry) -> float:
    """The diagonal of the bounding box."""
    west, south, east, north = shapely.total_bounds(geometries)
    return float(np.hypot(east - west, north - south))


def snap_distance(habitats: Shapes, sites: Shapes) -> float:
    """The distance below which two points are one: a centimetre, or less on a small map or with tiny sites."""
    smallest = float(np.sqrt(shapely.area(sites).min(initial=np.inf)))
    return min(0.01, 1e-5 * span(habitats), 2e-3 * smallest)


def number(coordinates: Floats) -> tuple[Floats, Ints]:
    """The distinct points in order of first appearance, and each coordinate's index among them."""
    keys = np.ascontiguousarray(coordinates).view(np.complex128).ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return coordinates[first[order]], np.argsort(order)[inverse]


def among(points: Floats, geometries: Shapes) -> np.ndarray:
    """Which of some distinct points are vertices of the geometries."""
    index = number(np.vstack([points, shapely.get_coordinates(geometries)]))[1][len(points) :]
    return np.bincount(index, minlength=len(points))[: len(points)] > 0


def wedge(one: Floats, other: Floats) -> Floats:
    """Row by row, the cross product."""
    return one[:, 0] * other[:, 1] - one[:, 1] * other[:, 0]


def edge_keys(edges: Ints) -> NDArray[np.int64]:
    """One integer for each edge, whichever way it runs."""
    return (edges.min(axis=1).astype(np.int64) << 32) | edges.max(axis=1)


def distinct(edges: Ints) -> Ints:
    """Each edge once, and none from a point to itself."""
    edges = edges[edges[:, 0] != edges[:, 1]]
    return edges[np.unique(edge_keys(edges), return_index=True)[1]]


def trace(lines: Shapes) -> tuple[Floats, Ints, Ints]:
    """The points of some lines, their edges as pairs of points, and the line of each edge."""
    coordinates, line = shapely.get_coordinates(lines, return_index=True)
    points, index = number(coordinates)
    inner = line[1:] == line[:-1]
    return points, np.column_stack([index[:-1], index[1:]])[inner], line[1:][inner]


def distance_to_segment(point: Floats, start: Floats, end: Floats) -> Floats:
    """Row by row, the distance from a point to a segment."""
    along = end - start
    offset = point - start
    share = np.einsum("ij,ij->i", offset, along) / np.maximum(np.einsum("ij,ij->i", along, along), 1e-300)
    return np.hypot(*(offset - np.clip(share, 0, 1)[:, None] * along).T)


def faces(geometries: Shapes, snap: float, name: str = "The map") -> Shapes:
    """The faces into which the polygons' outlines cut the plane. Neighbours share their vertices exactly.

    A vertex within `snap` of another vertex or of an edge is joined to it; the earlier geometry's vertex stays put.
    """
    points, edges, _ = trace(shapely.get_rings(polygons(geometries)[0]))
    edges = distinct(edges)
    _check_crossings(points[edges], name)
    for _ in range(_SNAP_ROUNDS):
        edges = _merge_close_points(points, edges, snap)
        edges, split = _split_at_close_points(points, edges, snap)
        lines = shapely.multilinestrings(shapely.linestrings(points[edges])) if len(edges) else shapely.LineString()
        if not lines.is_simple:
            crossed, edges, _ = trace(shapely.get_parts(shapely.union_all(lines)))
            known = len(points)
            points, index = number(np.vstack([points, crossed]))
            edges = distinct(index[known:][edges])
        elif not split:
            break
    return enclosed(points[edges])


def enclosed(segments: np.ndarray) -> Shapes:
    """The faces that segments enclose, given as (n, 2, 2) coordinates. The segments meet only at their ends."""
    return shapely.get_parts(shapely.polygonize(shapely.linestrings(segments.astype(float))))


def check_outlines(geometries: Shapes, name: str) -> None:
    """Refuse polygons whose outlines cross too often to be repaired."""
    points, edges, _ = trace(shapely.get_rings(polygons(geometries)[0]))
    _check_crossings(points[edges], name)


def _check_crossings(segments: Floats, name: str) -> None:
    """Refuse a tangle before it is noded, since n segments can cross n²/2 times.

    The crossings of the longest segments are counted, and those of the rest are estimated from a sample.
    """
    if len(segments) ** 2 / 2 <= limits.CROSSINGS:
        return
    lines = shapely.linestrings(segments)
    tree = shapely.STRtree(lines)
    longest, rest = np.split(lines[np.argsort(-shapely.length(lines))], [_SAMPLE // 4])
    sample = np.random.default_rng(0).choice(rest, _SAMPLE)
    crossings = tree.query(longest, predicate="crosses").shape[1]
    crossings += tree.query(sample, predicate="crosses").shape[1] * len(rest) / _SAMPLE
    limits.check_map(crossings / 2, limits.CROSSINGS, where=name, what="crossings of its outlines")


def _may_be_close(points: Floats, snap: float) -> bool:
    """False if no two points are within `snap`. Two that are share a cell in one of four staggered grids."""
    for shift in ((0, 0), (0, 0.5), (0.5, 0), (0.5, 0.5)):
        cells = np.floor(points / (2.5 * snap) + shift)
        if len(np.unique(cells[:, 0] + 1j * cells[:, 1])) < len(points):
            return True
    return False


def _merge_close_points(points: Floats, edges: Ints, snap: float) -> Ints:
    used = np.unique(edges)
    if snap > 0 and not _may_be_close(points[used], snap):
        return edges
    from scipy.spatial import KDTree  # Importing it takes longer than reading a clean map.

    tree = KDTree(points[used])
    crowded = np.flatnonzero(tree.query(tree.data, k=2, distance_upper_bound=snap)[1][:, 1] < len(used))
    target = np.arange(len(points))
    for position in crowded:
        point = used[position]
        if target[point] == point:
            near = used[tree.query_ball_point(points[point], snap)]
            target[near[(near > point) & (target[near] == near)]] = point
    return distinct(target[edges]) if len(crowded) else edges


def _split_at_close_points(points: Floats, edges: Ints, snap: float) -> tuple[Ints, bool]:
    used = np.unique(edges)
    tree = shapely.STRtree(shapely.points(points[used]))
    edge, point = tree.query(shapely.linestrings(points[edges]), predicate="dwithin", distance=snap)
    point = used[point]
    start = points[edges[edge, 0]]
    end = points[edges[edge, 1]]
    share = np.einsum("ij,ij->i", points[point] - start, end - start) / ((end - start) ** 2).sum(axis=1)
    inside = (share > 0) & (share < 1) & (point != edges[edge, 0]) & (point != edges[edge, 1])
    if not inside.any():
        return edges, False
    every = np.arange(len(edges))
    edge = np.concatenate([every, edge[inside], every])
    share = np.concatenate([np.zeros(len(edges)), share[inside], np.ones(len(edges))])
    order = np.lexsort((share, edge))
    chain = np.concatenate([edges[:, 0], point[inside], edges[:, 1]])[order]
    edge = edge[order]
    return distinct(np.column_stack([chain[:-1], chain[1:]])[edge[1:] == edge[:-1]]), True


def holders(geometries: Shapes, points: Shapes) -> tuple[Ints, Ints]:
    """Every pair of a geometry and a point that it holds, as two arrays of indices."""
    parts, owner = polygons(geometries)
    part, point = shapely.STRtree(points).query(parts, predicate="intersects")
    return owner[part], point


def first_holder(geometries: Shapes, points: Shapes) -> Ints:
    """For each point, the index of the first geometry that holds it, or -1."""
    holder, point = holders(geometries, points)
    first = np.full(len(points), len(geometries))
    np.minimum.at(first, point, holder)
    return np.where(first < len(geometries), first, -1)
