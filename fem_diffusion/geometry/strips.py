"""Lines with a width: the ground that they cover, and its sections."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.geometry import planar
from fem_diffusion.geometry.planar import Floats, Shapes

_NEAR_CORNER = 0.02
"""A cut ends at a corner of the bank within this share of the width. A shorter edge would cost many triangles."""


def widen(lines: Shapes | BaseGeometry, width: Floats | float, *, ends: str = "flat") -> Shapes:
    """Strips along lines, with few vertices: sharp bends, and ends that are "flat" or "square" (a half width on)."""
    return shapely.buffer(lines, np.divide(width, 2), cap_style=ends, join_style="mitre", mitre_limit=2)


def network(lines: Shapes, widths: Floats) -> Shapes:
    """The ground of each line of a network. At a junction it goes to the wider line, or else the longer."""
    strips = widen(lines, widths)
    ends = np.concatenate([shapely.get_point(lines, 0), shapely.get_point(lines, -1)])
    caps = [
        cross_cut(line, at * line.length, width / 2) for at in (0, 1) for line, width in zip(lines, widths, strict=True)
    ]
    owner = np.tile(np.arange(len(lines)), 2)
    for one, other in shapely.STRtree(ends).query(ends, predicate="dwithin", distance=widths[owner] / 2).T:
        if one < other:  # Flat ends that meet at an angle leave a notch.
            joint = shapely.union(caps[one], caps[other]).convex_hull.buffer(0.002, join_style="mitre")
            strips[owner[other]] = planar.areal(strips[owner[other]].union(joint))
    rank = np.argsort(np.lexsort((-shapely.length(lines), -widths)))
    tree = shapely.STRtree(strips)
    grounds = strips.copy()
    for index, strip in enumerate(strips):
        near = tree.query(strip, predicate="intersects")
        parts, _ = planar.polygons(strip.difference(shapely.union_all(strips[near[rank[near] < rank[index]]])))
        grounds[index] = planar.join(parts[shapely.area(parts) > 1e-4 * widths[index] ** 2])
    return grounds


def cross_cut(line: shapely.LineString, distance: float, reach: float) -> shapely.LineString:
    """A segment square to a line, `reach` to either side, at a distance along it. At a bend it halves the angle."""
    step = reach if 0 < distance < line.length else 1e-3 * reach
    places = np.clip(distance + np.array([-step, 0, step]), 0, line.length)
    before, middle, after = shapely.get_coordinates(shapely.line_interpolate_point(line, places))
    across = (after - before)[::-1] * [1, -1] * reach / np.hypot(*(after - before))
    return shapely.LineString([middle - across, middle + across])


def sections(line: shapely.LineString, ground: BaseGeometry, width: float, spans: Floats) -> Shapes:
    """The ground of a line between each pair of distances along it. Sections that follow each other share an edge."""
    inner = [at for at in np.unique(spans.round(6)) if 1e-3 < at < line.length - 1e-3]
    cuts = [cross_cut(line, at, 1.2 * width) for at in inner]
    local = [_bank_to_bank(cut, ground, width) for cut in cuts]
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all([ground.boundary, *local]))))
    seeds = shapely.point_on_surface(faces)
    inside = shapely.intersects(ground, seeds)
    faces = faces[inside]
    along = shapely.line_locate_point(line, seeds[inside])
    return planar.as_array(shapely.union_all(faces[(along >= start) & (along <= end)]) for start, end in spans)


def _bank_to_bank(cut: shapely.LineString, ground: BaseGeometry, width: float) -> BaseGeometry:
    """The part of a cut that crosses its own strip, but not the next loop of a meander."""
    parts = shapely.get_parts(cut.intersection(ground))
    parts = parts[(shapely.length(parts) > 0) & (shapely.distance(parts, cut.centroid) < 1e-6)]
    if not len(parts):
        return shapely.LineString()
    ends = shapely.get_coordinates(parts[0])[[0, -1]]
    corners = shapely.get_coordinates(ground)
    ends += 1e-4 * (ends - ends[::-1])  # Just past the banks, so that it surely crosses them.
    for end in ends:
        gaps = np.hypot(*(corners - end).T)
        if gaps.min() < _NEAR_CORNER * width:
            end[:] = corners[np.argmin(gaps)]
    return shapely.LineString(ends)


def banks(lines: Shapes, widths: Floats, ground: BaseGeometry) -> BaseGeometry:
    """Ground beside the strips, but not beyond their free ends."""
    return planar.areal(shapely.union_all(network(lines, 2 * widths)).difference(ground))
