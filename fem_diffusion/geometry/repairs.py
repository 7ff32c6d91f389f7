"""Closing a mosaic's gaps, and dissolving its slivers and specks."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fem_diffusion.geometry import planar
from fem_diffusion.geometry.mosaic import BARRIER, UNMAPPED, Mosaic, overlay
from fem_diffusion.geometry.planar import Floats, Shapes

_ELONGATED = 60
"""Perimeter squared over area, for a strip about 13 times as long as it is wide."""


def narrower(shapes: Shapes, width: float) -> np.ndarray:
    """Which polygons are nowhere as wide as `width`."""
    result = shapely.area(shapes) < width * shapely.length(shapes)
    result[result] = shapely.is_empty(shapely.buffer(shapes[result], -width / 2, quad_segs=2))
    return result


def find_gaps(mosaic: Mosaic, width: float, snap: float) -> Shapes:
    """Unmapped ground narrower than `width` between mapped ground: enclosed slivers, and cracks open at an end."""
    mapped = mosaic.dissolve(np.where(mosaic.label == UNMAPPED, -1, 0)).get(0)
    if mapped is None:
        return planar.as_array([])
    grown = mapped.buffer(width / 2, join_style="mitre", mitre_limit=2)
    gaps, _ = planar.polygons(grown.buffer(-width / 2, join_style="mitre", mitre_limit=10).difference(mapped))
    # Buffering is itself inexact, by up to 1% of its distance.
    return gaps[~narrower(gaps, max(0.9 * snap, 0.006 * width))]


def close_gaps(mosaic: Mosaic, gaps: Shapes, sites: Shapes, width: float, snap: float) -> Mosaic:
    """Give each stretch of a gap to a habitat beside it, or else to the barrier beside it."""
    mapped = mosaic.label != UNMAPPED
    faces = mosaic.faces[mapped]
    labels = mosaic.label[mapped]
    face, gap = shapely.STRtree(gaps).query(faces, predicate="dwithin", distance=snap)
    order = np.lexsort((labels[face], labels[face] == BARRIER))
    face = face[order]
    gap = gap[order]
    beside = np.unique(face)
    grown = faces.copy()
    grown[beside] = shapely.buffer(faces[beside], width, join_style="mitre", mitre_limit=2)
    # One habitat's shares are joined first, so that only the edges between habitats reach the overlay.
    shares = []
    owners = []
    left = shapely.union_all(gaps)
    for label in dict.fromkeys(labels[face]):
        reach = shapely.union_all(grown[np.unique(face[labels[face] == label])])
        shares.append(planar.areal(left.intersection(reach)))
        owners.append(label)
        left = planar.areal(left.difference(reach))
    shapes = np.concatenate([faces, planar.as_array(shares), mosaic.faces[~mapped]])
    return overlay(shapes, np.concatenate([labels, owners, mosaic.label[~mapped]]).astype(np.intp), sites, snap).mosaic


def weld(mosaic: Mosaic, loose: np.ndarray, sites: Shapes, width: float, snap: float) -> Mosaic:
    """Shrink to a point each edge under `width` that has a `loose` end: the stubs that repairs leave at junctions.

    No site's corner moves, and an edge stays if it is a passage or the end of a thin face.
    """
    points, edges, sides = mosaic.graph
    lengths = mosaic.lengths
    one, other = np.append(mosaic.label, UNMAPPED)[sides].T
    on_site, on_rim, longest = np.zeros((3, len(points)))
    on_site[edges[mosaic.divides(mosaic.site)]] = 1
    on_rim[edges[(one < 0) != (other < 0)]] = 1
    np.maximum.at(longest, edges.ravel(), np.repeat(lengths, 2))
    fixed = planar.among(points, sites)
    passage = (one == other) | ((one >= 0) & (other >= 0) & on_rim[edges].all(axis=1))
    slight = lengths * longest[edges].min(axis=1) < 0.1 * np.append(mosaic.areas, np.inf)[sides].min(axis=1)
    stubs = edges[(lengths < width) & loose[edges].any(axis=1) & ~passage & slight]
    if not len(stubs):
        return mosaic
    links = coo_array((np.ones(len(stubs)), tuple(stubs.T)), shape=(len(points),) * 2)
    cluster = connected_components(links, directed=False)[1]
    order = np.lexsort((longest, on_rim, on_site, fixed))
    anchor = np.empty(cluster.max() + 1, dtype=np.intp)
    anchor[cluster[order]] = order
    target = points[anchor[cluster]]
    stays = fixed | (np.hypot(*(target - points).T) > 2 * width)
    moved = mosaic.redrawn(np.where(stays[:, None], points, target), np.zeros(len(points), dtype=bool))
    return overlay(shapely.make_valid(moved.faces, method="structure"), mosaic.label, sites, snap).mosaic


def find_slivers(mosaic: Mosaic, width: float, fringe: float) -> np.ndarray:
    """Which faces are thin strips or crumbs. Along a site's outline, anything narrower than `fringe` is one."""
    thin = narrower(mosaic.faces, width) & (mosaic.label >= 0)
    slivers = thin & (
        (shapely.length(mosaic.faces) ** 2 > _ELONGATED * mosaic.areas) | (mosaic.areas < (width / 4) ** 2)
    )
    if fringe:
        beside = beside_sites(mosaic) & (mosaic.label >= 0)
        slivers[beside] |= narrower(mosaic.faces[beside], fringe)
    # A habitat that is mostly thin, such as a hedge, was drawn so on purpose.
    count = int(mosaic.label.max(initial=0)) + 1
    mostly = np.bincount(mosaic.label[slivers], mosaic.areas[slivers], minlength=count) > mosaic.totals(count) / 2
    return slivers & ~mostly[np.maximum(mosaic.label, 0)]


def beside_sites(mosaic: Mosaic) -> np.ndarray:
    """Which faces have an edge on a site's outline."""
    return np.isin(np.arange(len(mosaic.faces)), mosaic.graph[2][mosaic.divides(mosaic.site)])


def absorb(mosaic: Mosaic, unwanted: np.ndarray, room: Floats | None = None) -> tuple[Mosaic, Shapes]:
    """Give each unwanted face, the smallest first, to the habitat that has most of its border. Also gives those faces.

    A face that joins two parts of its own habitat is a corridor, and stays. `room` holds the area that each habitat
    may yet lose and gain, as two columns, and is updated.
    """
    sides = mosaic.graph[2]
    lengths = mosaic.lengths
    borders: dict[int, Counter[int]] = defaultdict(Counter)
    for face, other in (sides.T, sides.T[::-1]):
        chosen = (face >= 0) & (other >= 0) & unwanted[face] & (mosaic.label[other] >= 0)
        for one, beside, length in zip(face[chosen].tolist(), other[chosen].tolist(), lengths[chosen], strict=True):
            borders[one][beside] += length
    label = mosaic.label.copy()
    settled = set()
    for one in sorted(borders, key=lambda index: mosaic.areas[index]):
        own = label[one]
        area = mosaic.areas[one]
        same_habitat = [beside for beside in borders[one] if label[beside] == own]
        if one in settled or len({mosaic.site[beside] for beside in same_habitat}) > 1:
            continue
        for beside, _ in borders[one].most_common():
            receiver = label[beside]
            fits = room is None or (area <= room[own, 0] and area <= room[receiver, 1])
            if receiver != own and mosaic.site[beside] == mosaic.site[one] and fits:
                label[one] = receiver
                settled.add(beside)
                if room is not None:
                    room[own] += -area, area
                    room[receiver] += area, -area
                break
    changed = label != mosaic.label
    return (replace(mosaic, label=label).merged() if changed.any() else mosaic), mosaic.faces[changed]
