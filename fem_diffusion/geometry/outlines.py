"""Making outlines for sites: discs round points, and cells within a large area."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion import limits
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.generalise import Generaliser
from fem_diffusion.geometry.mosaic import overlay
from fem_diffusion.geometry.planar import Floats, Shapes

SIDES = 8
_ANGLES = (np.arange(SIDES) + 0.5) * 2 * np.pi / SIDES
_REACH = np.sqrt(2 * np.pi / SIDES / np.sin(2 * np.pi / SIDES))
"""The distance to the corners of the polygon that has a unit circle's area."""


def discs(centres: Floats, radii: Floats) -> Shapes:
    """Regular octagons with exactly the discs' areas. Their second moments are 0.2% above the discs'."""
    corners = _REACH * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
    return shapely.polygons(centres[:, None] + radii[:, None, None] * corners)


def squares(centres: Floats, side: float) -> Shapes:
    """Squares that face north."""
    return shapely.box(*(centres - side / 2).T, *(centres + side / 2).T)


def disc_holds(shape: BaseGeometry, point: Floats) -> bool:
    """Whether a site is one of the `discs`, and the circle that it stands for holds the point."""
    corners = shapely.get_coordinates(shape)[:-1]
    if len(corners) != SIDES:
        return False
    centre = corners.mean(axis=0)
    radius = np.sqrt(shape.area / np.pi)
    regular = np.allclose(np.hypot(*(corners - centre).T), _REACH * radius, rtol=1e-6)
    return regular and bool(np.hypot(*(point - centre)) <= radius)


def split_discs(shapes: Shapes, centres: Floats, name: str) -> Shapes:
    """Give ground that lies in several discs to the one with the nearest centre."""
    tree = shapely.STRtree(shapes)
    result = shapes.copy()
    overlapping = []
    pairs = 0
    for one, shape in enumerate(shapes):
        others = tree.query(shape, predicate="intersects")
        overlapping.append(others[others != one])
        pairs += len(others) - 1
        limits.check(pairs // 2, limits.DISC_OVERLAPS, where=name, what="overlaps of discs", mend="Lower the radius.")
    for one, others in enumerate(overlapping):
        if len(others):
            middle = (centres[others] + centres[one]) / 2
            away = centres[others] - centres[one]
            away *= 2 * planar.span(shapes[one]) / np.hypot(*away.T)[:, None]
            side = away[:, ::-1] * [1, -1]
            corners = [middle + side, middle + side + away, middle - side + away, middle - side]
            taken = shapely.intersection(shapes[others], shapely.polygons(np.stack(corners, axis=1)))
            parts, _ = planar.polygons(shapes[one].difference(shapely.union_all(planar.polygons(taken)[0])))
            result[one] = planar.join(parts[shapely.area(parts) > 1e-6 * shapes[one].area])
    return result


def simplified(shapes: Shapes, tolerance: float) -> Shapes:
    """Sites with fewer vertices and the same areas. Those that share an edge still do."""
    none = planar.as_array([])
    work = Generaliser(overlay(shapes, np.arange(len(shapes)), none, planar.snap_distance(shapes, shapes)).mosaic, none)
    work.simplify_evenly(tolerance)
    result = work.mosaic.dissolve(work.mosaic.label)
    return planar.as_array(result.get(index, shape) for index, shape in enumerate(shapes))


def cut(shape: BaseGeometry, cell: float) -> list[BaseGeometry]:
    """Equal rectangles no wider than `cell`, by rows from the south-west, within a shape. Scraps join a neighbour."""
    west, south, east, north = shape.bounds
    x, y = (
        np.linspace(low, high, max(1, int(np.ceil((high - low) / cell - 0.01))) + 1)
        for low, high in ((west, east), (south, north))
    )
    boxes = shapely.box(x[:-1], y[:-1, None], x[1:], y[1:, None]).ravel()
    if len(boxes) == 1:
        return [shape]
    parts, _ = planar.polygons(shapely.intersection(boxes, shape))
    areas = shapely.area(parts)
    tree = shapely.STRtree(parts)
    owner = np.arange(len(parts))
    for scrap in sorted(np.flatnonzero(areas < areas.max() / 4), key=lambda index: areas[index]):
        near = tree.query(parts[scrap], predicate="dwithin", distance=1e-6)
        near = near[owner[near] != owner[scrap]]
        border = shapely.length(shapely.intersection(parts[near], parts[scrap].buffer(1e-6).boundary))
        if border.max(initial=0) > 1e-4:
            owner[owner == owner[scrap]] = owner[near[np.argmax(border)]]
    cells = [shapely.union_all(parts[owner == index]) for index in np.unique(owner)]
    return [part for part in cells if part.area > 1e-9 * areas.max()]
