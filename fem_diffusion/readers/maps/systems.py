"""Coordinate systems: reading them, judging them, and bringing coordinates into true metres.

A system is held as WKT. None is a system that nobody has stated, and `LOCAL` is metres on a grid of the user's own.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from pyproj.exceptions import ProjError

from fem_diffusion.errors import InputError
from fem_diffusion.geometry.planar import Floats
from fem_diffusion.notes import warning

LOCAL = "local"
LONLAT = pyproj.CRS("EPSG:4326").to_wkt()
SCALE_ERROR = 0.005
"""A system whose lengths are true to this share is used as it is; one that keeps areas, to twice this."""
MOST_TURN = 8.0
"""A system whose x is within so many degrees of east is used as it is. Less would redraw maps in national grids."""
EXAMPLE = 'crs = "EPSG:3067"'

_SPELLING = re.compile(
    r"\d+$|\w+:+[\w.]+(\+\d+)?$|urn:|https?://www\.opengis\.net/def/crs/|\+(proj=|init=epsg:)|\w+\s*\[|WGS ?84$",
    re.IGNORECASE,
)
"""PROJ takes any other text as part of a name, and picks some system that has it."""
_load: Callable[[str | None], Any] = lru_cache(maxsize=64)(pyproj.CRS)


def parse(value: object, where: str) -> str | None:
    """The system that an EPSG code, WKT, a PROJ string or a CRS object names."""
    text = value.to_wkt() if hasattr(value, "to_wkt") else str(value).strip()
    if text.lower() == LOCAL:
        return LOCAL
    text = re.sub(r"^(epsg)\s*:?\s*|^\+init=(epsg):", "EPSG:", text, flags=re.IGNORECASE)
    try:
        crs = _load(text) if _SPELLING.match(text) else None
    except (ProjError, ValueError):
        crs = None
    if crs is not None and (crs.is_engineering or crs.name.lower().startswith("undefined")):
        return None
    if crs is None or not (crs.is_geographic or crs.is_projected):
        raise InputError(
            f"{where}: {text!r:.80} is not a coordinate system for maps. Give an EPSG code, such as {EXAMPLE}, "
            'or crs = "local" for metres on a grid of your own.'
        )
    return (crs.to_2d() if len(crs.axis_info) > 2 else crs).to_wkt()


def is_real(crs: str | None) -> bool:
    """Whether a system is tied to the Earth."""
    return crs is not None and crs != LOCAL


def is_geographic(crs: str | None) -> bool:
    """Whether a system is longitude and latitude."""
    return is_real(crs) and _load(crs).is_geographic


def title(crs: str | None) -> str:
    """A system's name, for messages."""
    if not is_real(crs):
        return "local metres"
    return _load(crs).name + (f" ({code(crs)})" if code(crs) else "")


def code(crs: str | None) -> str | None:
    """A system's code, such as EPSG:3067, if it states one."""
    stated = _load(crs).to_json_dict().get("id")
    return f"{stated['authority']}:{stated['code']}" if stated else None


def same(one: str | None, other: str | None) -> bool:
    """Whether two systems give every place the same x and y."""
    if not (is_real(one) and is_real(other)):
        return is_real(one) == is_real(other)
    return one == other or _load(one).equals(_load(other), ignore_axis_order=True)


@contextmanager
def _offline() -> Iterator[None]:
    """PROJ can be set up to fetch datum grids from the network, which a study must never do."""
    was = pyproj.network.is_network_enabled()
    pyproj.network.set_network_enabled(False)
    try:
        yield
    finally:
        pyproj.network.set_network_enabled(was)


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(_load(source), _load(target), always_xy=True)


def move(points: Floats, source: str | None, target: str | None) -> Floats:
    """(n, 2) points, east first, in another system. A point that has no place there is not finite."""
    if not (is_real(source) and is_real(target)) or same(source, target):
        return points
    with _offline():
        try:
            x, y = np.vstack([points, points[:1]]).T  # pyproj takes an array of one point for a scalar
            return np.column_stack(_transformer(source, target).transform(x, y))[: len(points)]
        except ProjError:
            return np.full(points.shape, np.inf)


def _degrees(points: Floats, crs: str) -> Floats:
    """Longitude and latitude on the system's own datum, which spares the search for a datum shift."""
    base = _load(crs).geodetic_crs
    usual = base.axis_info[0].unit_name == "degree" and base.prime_meridian.longitude == 0
    return move(points, crs, base.to_wkt() if usual else LONLAT)


def longitude(point: Sequence[float], crs: str | None) -> float | None:
    """That of a point, if its system is tied to the Earth."""
    return float(_degrees(np.array([point]), str(crs))[0, 0]) if is_real(crs) else None


def roughly_at(points: Floats, crs: str, at: Floats, at_crs: str) -> bool:
    """Whether some points lie within ten degrees of a place. Shifts of datum are slow to find, and left aside."""
    with np.errstate(invalid="ignore"):
        apart = _degrees(points, crs) - _degrees(at[None], at_crs)
        return bool((np.abs((apart + 180) % 360 - 180) < 10).all(axis=1).any())


def units_in(metres: float, crs: str | None) -> float:
    """How many of a system's own units make so many metres. The kinds of foot count as one."""
    own = _load(crs).axis_info[0].unit_conversion_factor if is_real(crs) and not is_geographic(crs) else 1.0
    return 1.0 if abs(metres / own - 1) < 1e-4 else metres / own


def _on_the_ground(crs: str, at: Floats) -> Floats:
    """(2, 2): the metres to the east and north that one unit of x (the first column) and of y covers at a point."""
    step = 1e-4 if is_geographic(crs) else 10 / _load(crs).axis_info[0].unit_conversion_factor
    lon, lat = _degrees(at + step * np.array([[0, 0], [1, 0], [0, 1]]), crs).T
    bearing, _, length = _load(crs).get_geod().inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
    return length / step * np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])


def stretch(crs: str | None, at: Floats) -> Floats:
    """The most and the least metres on the ground that one unit covers at a point; NaN if it is not on Earth."""
    if crs is None or crs == LOCAL:
        return np.ones(2)
    steps = _on_the_ground(crs, at)
    if not np.isfinite(steps).all():
        return np.full(2, np.nan)
    return np.linalg.svd(steps, compute_uv=False).astype(float)


def turn(crs: str | None, at: Floats) -> float:
    """The degrees by which x misses the east, or y the north, at a point."""
    if crs is None or crs == LOCAL:
        return 0.0
    steps = _on_the_ground(crs, at)
    return float(np.degrees(np.arccos(np.clip(np.diag(steps) / np.hypot(*steps), -1, 1))).max())


def is_true(crs: str | None, at: Floats) -> bool:
    """Whether a system's units are true metres at a point."""
    lengths = stretch(crs, at)
    equal_area = abs(lengths.prod() - 1) < 1e-3  # its errors have opposite signs, and cancel in D
    return bool((np.abs(lengths - 1) < SCALE_ERROR * (1 + equal_area)).all())


def fit_degrees(bounds: Sequence[float]) -> bool:
    """Whether coordinates could be longitude and latitude."""
    west, south, east, north = bounds
    return west >= -180 and east <= 360 and south >= -90 and north <= 90


def may_be_degrees(bounds: Sequence[float]) -> bool:
    """Whether coordinates are likelier to be degrees than a plot measured from its own corner or middle."""
    west, south, east, north = bounds
    size = max(east - west, north - south)
    return fit_degrees(bounds) and bool(size < np.clip(np.abs(bounds).max() / 2, 0.5, 10))


def cannot_be_degrees(points: Floats) -> bool:
    """Whether (n, 2) points are surely not degrees: neither as they stand, nor swapped, nor but for a few slips."""
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return False
    for axes in (points, points[:, ::-1]):
        fitting = axes[(np.abs(axes) <= [360, 90]).all(axis=1)]
        if len(fitting) == len(axes):
            return False
        if 2 * len(fitting) >= len(axes) and like_degrees([*fitting.min(axis=0), *fitting.max(axis=0)]):
            return False
    return True


def named_system(points: Floats, columns: str, name: str, notes: list[str]) -> str | None:
    """The system of points whose `columns` are named as longitude and latitude: WGS 84, unless they cannot be."""
    if not cannot_be_degrees(points):
        return LONLAT
    x, y = np.nanmedian(points, axis=0)
    notes.append(
        warning(
            f"{name}: {columns} hold numbers such as ({x:.8g}, {y:.8g}), which cannot be degrees, so they were read as "
            "metres. If they are degrees and minutes run together, convert them to decimal degrees."
        )
    )
    return None


def like_degrees(bounds: Sequence[float]) -> bool:
    """Whether coordinates are surely not metres: small numbers, far closer to each other than to 0."""
    west, south, east, north = bounds
    size = max(east - west, north - south)
    reach = float(np.abs(bounds).max())
    if size == 0:
        return reach <= 180 and round(west, 2) != west
    return reach <= 180 and size < min(3, reach / 8)


def check_plausible(crs: str | None, bounds: Sequence[float], name: str, notes: list[str]) -> None:
    """Refuse coordinates that cannot be in the system that is stated for them."""
    if crs is None or crs == LOCAL:
        return
    centre = np.reshape(bounds, (2, 2)).mean(axis=0)
    said = f"{name}: is said to be in {title(crs)}, but its coordinates, around ({centre[0]:.8g}, {centre[1]:.8g}),"
    mend = f"Beside the file's name, set the right system (such as {EXAMPLE})"
    if is_geographic(crs):
        own = ', or crs = "local" for metres'
        if not fit_degrees(bounds):
            swapped = fit_degrees([bounds[1], bounds[0], bounds[3], bounds[2]])
            cause = "Longitude and latitude look swapped: x is the longitude." if swapped else f"{mend}{own}."
            raise InputError(f"{said} are not longitude and latitude. {cause}")
    elif like_degrees(bounds):
        raise InputError(f'{said} look like degrees. If they are, set crs = "EPSG:4326" beside the file\'s name.')
    elif _degrees_outside(crs, centre) > 12:
        if not is_true(crs, centre):
            swapped = _degrees_outside(crs, centre[::-1]) < 3
            cause = "Its x and y look swapped: x is the easting." if swapped else f'{mend}, or crs = "local".'
            raise InputError(f"{said} lie far outside the region for which that system is made. {cause}")
        notes.append(warning(f"{said} lie far outside the region for which that system is made. Check the system."))


def _degrees_outside(crs: str, at: Floats) -> float:
    """How far a point lies outside the region for which its system is made."""
    lon, lat = _degrees(at[None], crs)[0]
    region = _load(crs).area_of_use
    if not np.isfinite(lon + lat):
        return np.inf
    if region is None:
        return 0
    half = (region.east - region.west) % 360 / 2 or 180
    across = abs((lon - region.west - half + 180) % 360 - 180) - half
    return max(across * np.cos(np.radians(lat)), region.south - lat, lat - region.north, 0)


def metric(choices: Sequence[str], at: Floats, at_crs: str) -> str:
    """The first of the systems in true metres with x to the east at a point, or else a transverse Mercator there."""
    for crs in dict.fromkeys(choices):
        place = move(at[None], at_crs, crs)[0]
        if not is_geographic(crs) and is_true(crs, place) and turn(crs, place) < MOST_TURN:
            return crs
    lon, lat = np.round(move(at[None], at_crs, LONLAT)[0], 2)
    if not np.isfinite(lon + lat):
        raise InputError(f"The point ({at[0]:.8g}, {at[1]:.8g}) has no place in {title(at_crs)}. Check the system.")
    local = _load(f"+proj=tmerc +lat_0={lat} +lon_0={lon} +k=1 +datum=WGS84 +units=m").to_json_dict()
    return pyproj.CRS({**local, "name": f"a transverse Mercator centred on longitude {lon}, latitude {lat}"}).to_wkt()


def used_near(crs: str, at: Floats) -> list[tuple[str, str]]:
    """The code and name of the projected systems made for the place of a point, the most local first."""
    lon, lat = move(at[None], crs, LONLAT)[0]
    if not np.isfinite(lon + lat):
        return []
    place = pyproj.aoi.AreaOfInterest(max(lon - 3, -180), lat, min(lon + 3, 180), lat)
    found = pyproj.database.query_crs_info("EPSG", [pyproj.enums.PJType.PROJECTED_CRS], place)

    def remoteness(info: pyproj.database.CRSInfo) -> tuple[bool, float]:
        west, south, east, north = info.area_of_use.bounds if info.area_of_use else (-180, -90, 180, 90)
        return not (west <= lon <= east or info.name.startswith("WGS 84 / UTM")), north - south

    return [(f"EPSG:{info.code}", info.name) for info in sorted(found, key=remoteness)]
