"""Checking that the sites lie on the map, and saying how far off they are and why."""

from dataclasses import replace

import numpy as np
import shapely

from fem_diffusion.errors import InputError, listing
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.mosaic import BARRIER, Mosaic
from fem_diffusion.geometry.planar import Shapes
from fem_diffusion.notes import Mend, assumption, problem
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.maps import placing
from fem_diffusion.readers.maps.offmap import likely_cause
from fem_diffusion.readers.maps.sites import SiteLayer, Sites
from fem_diffusion.text import counted

_OVERHANG = 0.02
"""The share of a drawn site that may be trimmed because it is off the map."""
_IN_BARRIER = 0.5
_FILL = Mend("Unmapped ground is one more habitat", {"landscape.background": "matrix"}, asks="a name for it")


def check_near(
    read: SiteLayer, shapes: Shapes, ground: Shapes, crs: str | None, notes: list[str], *, filled: bool
) -> None:
    """Refuse sites that are off the map's polygons, `ground`, or with no map, far from the other sites.

    Where unmapped ground is `filled`, a site may lie beside the map, so only a plain mistake is refused.
    """
    layer = read.layer
    finite = placing.is_finite(shapes)
    mapped = bool(len(ground))
    boxes = shapely.envelope(planar.only(shapes, finite))
    target = ground if mapped else _cluster(boxes[finite])
    distance = np.full(len(shapes), np.inf)
    extent = planar.span(target)
    (site, _), gaps = shapely.STRtree(target).query_nearest(boxes, return_distance=True, all_matches=False)
    distance[site] = gaps
    if mapped and filled and not shapely.intersects(shapely.box(*shapely.total_bounds(ground)), boxes).any():
        off = np.ones(len(shapes), dtype=bool)
    else:
        off = distance > (max(2 * extent, 2000) if filled else 0)
    if not off.any():
        return
    raw = shapely.get_coordinates(shapely.centroid(layer.shapes[off]))
    cause = likely_cause(raw, layer.crs, target, crs, what="on the map" if mapped else "among the other sites")
    who = f"all {len(off)} sites are" if off.all() and len(off) > 1 else f"site {quoted(read.covariates.index[off])} is"
    gap = " to ".join(dict.fromkeys(placing.metres(end) for end in (distance[off].min(), distance[off].max())))
    message = f"{layer.where(off)}: {who} {'off the map' if mapped else 'far from the other sites'}, by {gap}. {cause}"
    plain = cause.startswith("They would") or distance.max() > max(30 * extent, 100_000)
    if plain or not filled or (off.all() and distance.min() > max(extent, 2000)):
        other = "" if cause or filled else ", or set 'background' to fill unmapped ground"
        text = f"{message.rstrip()} Correct the coordinates or their 'crs'{other}."
        raise InputError(problem(text, _FILL) if other and not off.all() else text)
    notes.append(assumption(f"{message.rstrip()} Check that this is meant."))


def _cluster(boxes: Shapes) -> Shapes:
    """The sites without those that lie far out."""
    if not len(boxes):
        return boxes
    distance = shapely.distance(boxes, shapely.Point(placing.centre(boxes)))
    return boxes[distance <= 5 * np.median(distance)]


def fit_to_domain(sites: Sites, mosaic: Mosaic, notes: list[str]) -> Sites:
    """Trim the sites that overhang the domain a little, and refuse the ones that are off it."""

    def area(chosen: np.ndarray) -> np.ndarray:
        chosen = chosen & (mosaic.site >= 0)
        return np.bincount(mosaic.site[chosen], mosaic.areas[chosen], minlength=len(sites.shapes))

    inside = area(mosaic.label >= 0)
    barred = area(mosaic.label == BARRIER)
    outside = area(mosaic.label < 0)
    if not outside.any() and inside.all():
        return sites
    whole = shapely.area(sites.shapes)
    ground = mosaic.faces[mosaic.label >= 0]
    disc = ~shapely.is_missing(sites.centres)
    centred = planar.first_holder(ground, sites.centres) >= 0
    wrong = np.where(disc, ~centred, (outside - barred > _OVERHANG * whole) | (barred > _IN_BARRIER * whole))
    problems = []
    tree = shapely.STRtree(ground)
    for site in np.flatnonzero(wrong | (inside == 0)).tolist():
        gap = tree.query_nearest(sites.centres[site] if disc[site] else sites.shapes[site], return_distance=True)[1][0]
        where = "in a barrier" if barred[site] > outside[site] / 2 else "off the map"
        amount = (
            f"{placing.metres(gap)} from the nearest habitat" if gap else f"by {outside[site] / whole[site]:.0%} of it"
        )
        mend = "check 'barriers'" if where == "in a barrier" else "set 'background' to fill unmapped ground"
        text = f"{sites.name}: site '{sites.ids[site]}' is {where}, {amount}. Move or redraw it, or {mend}."
        problems.append(text if where == "in a barrier" else problem(text, _FILL))
    if problems:
        more = [f"{sites.name}: {counted(len(problems) - 10, 'more site')} off the map."] if len(problems) > 10 else []
        raise InputError(*problems[:10], *more)
    shapes = sites.shapes.copy()
    trimmed = outside > 0
    for site, shape in mosaic.dissolve(np.where(mosaic.label >= 0, mosaic.site, -1)).items():
        shapes[site] = shape if trimmed[site] else shapes[site]
    notes.append(
        f"{sites.name}: trimmed {counted(int(trimmed.sum()), 'site')} ({listing(sites.ids[trimmed])}) where they are "
        f"off the map or in a barrier, by {placing.square_metres(outside.sum())} in all and at most "
        f"{(outside / whole).max():.1%} of one."
    )
    return replace(sites, shapes=shapes)
