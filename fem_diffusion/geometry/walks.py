"""Strips that overlap, as disjoint pieces of ground, with the share of each piece that each strip covers."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.geometry import planar, repairs
from fem_diffusion.geometry.mosaic import overlay
from fem_diffusion.geometry.planar import Floats, Shapes

STRAY = 0.1
"""Outlines are smoothed by this share of the width. Less would follow a GPS's jitter, at a cost in triangles."""
_THINNEST = 0.25
"""No piece is split off that is on average thinner than this share of the width. Less would make many more sites."""
_LEAST_SHARE = 0.001


def disjoint_pieces(lines: Shapes, strips: Shapes, width: float, length: float) -> Shapes:
    """The ground of all the strips, in pieces about `length` long that are split along the strips' edges."""
    stray = STRAY * width
    ground = shapely.union_all(strips).buffer(stray, join_style="mitre").buffer(-stray, join_style="mitre")
    ground = planar.areal(ground.simplify(stray))
    pieces = _tidied(_stretches(lines, ground, length), width)
    shapely.prepare(strips)
    for strip in strips:
        near = shapely.intersects(strip, pieces)
        pieces = np.concatenate([pieces[~near], _split(pieces[near], strip, _THINNEST * width)])
    pieces = _tidied(pieces, width)
    return pieces[np.argsort(_first_passed(lines, pieces, width), kind="stable")]


def shares(pieces: Shapes, strips: Shapes) -> Floats:
    """(strips, pieces): the share of each piece that each strip covers."""
    strip, piece = shapely.STRtree(pieces).query(strips, predicate="intersects")
    covered = np.zeros((len(strips), len(pieces)))
    covered[strip, piece] = 1
    shapely.prepare(strips)
    partly = ~shapely.contains(strips[strip], pieces[piece])
    strip = strip[partly]
    piece = piece[partly]
    inside = shapely.intersection(strips[strip], pieces[piece])
    covered[strip, piece] = shapely.area(inside) / shapely.area(pieces[piece])
    return np.where(covered >= _LEAST_SHARE, covered.round(3), 0)


def _stretches(lines: Shapes, ground: BaseGeometry, length: float) -> Shapes:
    """The ground nearest to each of some points that are spaced along the lines."""
    centres = np.empty((0, 2))
    for line in shapely.get_parts(lines):
        count = max(1, round(line.length / length))
        places = shapely.line_interpolate_point(line, (np.arange(count) + 0.5) / count, normalized=True)
        for point in shapely.get_coordinates(places):
            if not (np.hypot(*(centres - point).T) < 0.6 * length).any():
                centres = np.vstack([centres, point])
    if len(centres) < 2:
        return planar.polygons(ground)[0]
    origin = centres[0]  # Far from the origin, points in a row would be rounded out of it.
    spread = shapely.multipoints((centres - origin).round(3))
    cells = shapely.voronoi_polygons(spread, extend_to=shapely.transform(ground, lambda points: points - origin))
    cells = shapely.make_valid(shapely.transform(shapely.get_parts(cells), lambda points: points + origin))
    return planar.polygons(shapely.intersection(cells, ground))[0]


def _is_slight(parts: Shapes, thinnest: float) -> np.ndarray:
    return 2 * shapely.area(parts) < thinnest * shapely.length(parts)


def _split(pieces: Shapes, strip: BaseGeometry, thinnest: float) -> Shapes:
    """Each piece, or its parts inside and outside a strip if two are substantial. Slight ones are tidied away later."""
    # No substantial part is smaller than a disc with this radius, so most pieces of well-trodden ground need no try.
    tried = np.flatnonzero(shapely.area(pieces) >= 2 * np.pi * thinnest**2)
    tried = tried[~shapely.contains(strip, pieces[tried])]
    sides = np.column_stack([shapely.intersection(pieces[tried], strip), shapely.difference(pieces[tried], strip)])
    parts, side = planar.polygons(sides.ravel())
    owner = tried[side // 2]
    is_split = np.bincount(owner, ~_is_slight(parts, thinnest), len(pieces)) > 1
    found = np.concatenate([pieces[~is_split], parts[is_split[owner]]])
    return found[np.argsort(np.concatenate([np.flatnonzero(~is_split), owner[is_split[owner]]]), kind="stable")]


def _tidied(pieces: Shapes, width: float) -> Shapes:
    """Pieces that share their vertices exactly, with each slight one joined to a neighbour."""
    none = planar.as_array([])
    snap = min(0.01, width / 500)
    mosaic = overlay(pieces, np.arange(len(pieces)), none, snap).mosaic
    for _ in range(5):
        mosaic, absorbed = repairs.absorb(mosaic, _is_slight(mosaic.faces, _THINNEST * width) & (mosaic.label >= 0))
        if not len(absorbed):
            break
    loose = np.ones(len(mosaic.graph[0]), dtype=bool)
    mosaic = repairs.weld(mosaic, loose, none, STRAY * width, snap).straightened(none)
    kept = (mosaic.label >= 0) & (mosaic.areas > (STRAY * width) ** 2)
    return mosaic.faces[kept]


def _first_passed(lines: Shapes, pieces: Shapes, width: float) -> Floats:
    """For each piece, how far the lines, taken one after another, have run when they first come near it."""
    points = shapely.points(shapely.get_coordinates(shapely.segmentize(lines, width / 2)))
    piece, point = shapely.STRtree(points).query(pieces, predicate="dwithin", distance=width / 2)
    first = np.full(len(pieces), np.inf)
    np.minimum.at(first, piece, point)
    return first
