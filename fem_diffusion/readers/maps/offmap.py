"""Finding the site that holds a point, and the likely reason why a point is far from where it should be."""

from collections.abc import Iterator

import numpy as np
import shapely
from numpy.typing import ArrayLike

from fem_diffusion.errors import InputError
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.outlines import disc_holds
from fem_diffusion.geometry.planar import Floats, Shapes
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.maps.systems import LONLAT
from fem_diffusion.study.landscape import Landscape

_ON_OUTLINE = 1e-6
_SYSTEMS_TRIED = 40


def locate(
    landscape: Landscape, x: ArrayLike, y: ArrayLike, crs: object = None, *, snap: float = 0.0
) -> tuple[np.ndarray, Floats]:
    """The id of the site within `snap` metres of each point, or None, and the distance to the nearest site.

    With no `crs`, the points are in the system that the sites came in. On a shared edge, the earlier site has it.
    """
    raw, source = _given(landscape, x, y, crs)
    points = systems.move(raw, source, landscape.crs)
    shapes = planar.as_array(landscape.sites.values())
    known = np.flatnonzero((np.abs(points) < 1e12).all(axis=1))
    site = np.full(len(points), len(shapes))
    distance = np.full(len(points), np.inf)
    (point, nearest), gaps = shapely.STRtree(shapes).query_nearest(shapely.points(points[known]), return_distance=True)
    np.minimum.at(site, known[point], nearest)
    distance[known[point]] = np.where(gaps <= _ON_OUTLINE, 0, gaps)
    rim = 0.03 * np.sqrt(np.append(shapely.area(shapes), 0) / np.pi)[site]
    for index in np.flatnonzero((distance > 0) & (distance < rim)):
        if disc_holds(shapes[site[index]], points[index]):
            distance[index] = 0
    ids = np.array([*landscape.sites, None], dtype=object)
    return ids[np.where(distance <= snap, site, -1)], distance


def explain_offset(landscape: Landscape, x: ArrayLike, y: ArrayLike, crs: object = None) -> str:
    """A sentence on the likely reason why points miss the sites, or "" if they are simply beside them."""
    raw, source = _given(landscape, x, y, crs)
    return likely_cause(raw, source, planar.as_array(landscape.sites.values()), landscape.crs, what="among the sites")


def _given(landscape: Landscape, x: ArrayLike, y: ArrayLike, crs: object) -> tuple[Floats, str | None]:
    source = landscape.user_crs if crs is None else systems.parse(crs, "'crs'")
    if landscape.crs is None and systems.is_geographic(source):
        raise InputError(
            "the coordinates are longitude and latitude, but the sites are in local metres. "
            f"Under [landscape], set the sites' system, such as {systems.EXAMPLE}."
        )
    return np.column_stack([np.asarray(x, dtype=float), np.asarray(y, dtype=float)]), source


def likely_cause(raw: Floats, crs: str | None, target: Shapes, target_crs: str | None, *, what: str) -> str:
    """Why points, said to be in `crs`, are far from the `target`: the first misreading that puts most of them there."""
    raw = raw[np.isfinite(raw).all(axis=1)]
    raw = raw[:: len(raw) // 200 + 1]
    low, high = shapely.total_bounds(target).reshape(2, 2)
    slack = 0.1 * planar.span(target)

    def lands(points: Floats, source: str | None) -> bool:
        moved = systems.move(points, source, target_crs)
        return bool(((moved >= low - slack) & (moved <= high + slack)).all(axis=1).mean() > 0.5)

    if not len(raw) or lands(raw, crs):
        return ""
    for points, source, cause in _misreadings(raw, crs, target_crs, (low + high) / 2):
        if lands(points, source):
            return f"They would lie {what} if {cause}."
    moved = systems.move(raw, crs, target_crs)
    if np.isfinite(moved).all() and (np.median(np.hypot(*(moved - (low + high) / 2).T)) < 30 * slack):
        return ""
    return f"The likely cause is a mistyped coordinate, or another coordinate system than {systems.title(crs)}."


def _misreadings(
    raw: Floats, crs: str | None, real: str | None, at: Floats
) -> Iterator[tuple[Floats, str | None, str]]:
    """Other readings of the points, the likeliest first, each with its system and its description."""
    swapped = raw[:, ::-1]
    swap = "x and y were swapped (x is the easting or longitude)"
    yield swapped, crs, swap
    if systems.is_geographic(crs):
        yield raw * [-1, 1], crs, "the longitude had the other sign (west is negative)"
        yield raw * [1, -1], crs, "the latitude had the other sign (south is negative)"
    else:
        for factor, unit in ((1000, "kilometres"), (0.3048, "feet"), (1200 / 3937, "US feet"), (0.01, "centimetres")):
            yield raw * factor, crs, f"their unit were {unit}, which must first be converted"
    if real is None:
        return
    for code, title in _systems_near(real, at):
        other = systems.parse(code, code)
        if not any(systems.roughly_at(points, str(other), at, real) for points in (raw, swapped)):
            continue
        cause = f'they were in another system, such as {title}: then set crs = "{code}" beside the file\'s name'
        yield raw, other, cause
        yield swapped, other, f"{swap}, and {cause}"


def _systems_near(crs: str, at: Floats) -> Iterator[tuple[str, str]]:
    yield "EPSG:4326", "longitude and latitude"
    if code := systems.code(crs):
        yield code, "the map's own"
    yield "EPSG:3857", "Web Mercator"
    lon, lat = systems.move(at[None], crs, LONLAT)[0]
    for shift in (0, -1, 1):
        zone = int((lon + 180) // 6 + shift) % 60 + 1
        yield f"EPSG:{(32600 if lat >= 0 else 32700) + zone}", f"UTM zone {zone}"
    yield from systems.used_near(crs, at)[:_SYSTEMS_TRIED]
