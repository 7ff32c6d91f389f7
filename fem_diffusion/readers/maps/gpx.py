"""GPX files from a GPS: tracks and routes as lines, one a walk, or else waypoints."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any
from xml.etree import ElementTree

import pandas as pd
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.geometry import planar
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.maps.features import Features, Request
from fem_diffusion.readers.maps.markup import xml_root

_PAUSE = timedelta(hours=6)
"""After a longer pause a track goes on as another walk, as a GPS's log does on the next day."""
_Fix = tuple[float, float, datetime | None]


def read_gpx(content: bytes, request: Request, notes: list[str]) -> Features:
    """The walks, with their `name` and `date`. Waypoints are read if there are no walks, or the layer says so."""
    root = xml_root(content, request, notes, "GPX", ("gpx",))
    try:
        found = [] if request.layer == "waypoints" else list(_walks(root, request.name, notes))
        found = found or [_waypoint(point) for point in root.iterfind("wpt")]
    except (KeyError, ValueError, OverflowError) as error:
        raise InputError(
            f"{request.name}: a point's place or time is damaged ({error!s:.80}). Export it again from the GPS."
        ) from None
    attributes = pd.DataFrame([row for _, row in found], index=range(len(found)), dtype=object)
    return Features(planar.as_array(shape for shape, _ in found), attributes, systems.LONLAT)


def _fix(point: ElementTree.Element) -> _Fix:
    """A point's longitude, latitude and time. In GPX, a time that states no zone is UTC."""
    lon = float(point.attrib["lon"])
    lat = float(point.attrib["lat"])
    text = (point.findtext("time") or "").strip()
    if not (abs(lon) <= 360 and abs(lat) <= 90):
        raise ValueError(f"longitude {lon}, latitude {lat}")
    time = datetime.fromisoformat(text) if text else None
    return lon, lat, time and (time if time.tzinfo else time.replace(tzinfo=UTC))


def _waypoint(point: ElementTree.Element) -> tuple[Any, dict[str, Any]]:
    """Its time keeps the clock and the zone, which are read with those of all other tables."""
    lon, lat, time = _fix(point)
    return shapely.Point(lon, lat), {"name": point.findtext("name")} | ({"date": time.isoformat()} if time else {})


def _local_date(fix: _Fix) -> str:
    """That of a point with a time. UTC is moved to the zone of the sun."""
    lon, _, time = fix
    assert time is not None
    return f"{time if time.utcoffset() else time + timedelta(hours=round(lon / 15)):%Y-%m-%d}"


def _walks(root: ElementTree.Element, name: str, notes: list[str]) -> Iterator[tuple[Any, dict[str, Any]]]:
    tracks = [track for track in root.iterfind("trk") if track.find("trkseg/trkpt") is not None]
    if tracks and root.find("rte") is not None:
        notes.append(f"{name}: left out its routes, which are plans, since it has the tracks that were walked.")
    for track in tracks or root.iterfind("rte"):
        walks: list[list[list[_Fix]]] = [[]]
        last = None
        for segment in track.findall("trkseg") or [track]:
            walks[-1].append([])
            for fix in map(_fix, (*segment.iterfind("trkpt"), *segment.iterfind("rtept"))):
                if last and fix[2] and abs(fix[2] - last) > _PAUSE:
                    walks.append([[]])
                walks[-1][-1].append(fix)
                last = fix[2] or last
        title = track.findtext("name") or ""
        for walk in walks:
            lines = [[fix[:2] for fix in part] for part in walk if len({fix[:2] for fix in part}) > 1]
            start = next((fix for part in walk for fix in part if fix[2]), None)
            date = _local_date(start) if start else date_in(title)
            if lines:
                yield shapely.MultiLineString(lines), {"name": title, "date": date}
            elif any(walk):
                notes.append(f"{name}: left out a walk of '{title}' that never leaves its first point.")


def date_in(name: str) -> str:
    """The date within a name such as walk-2023-06-12 or 20230612_route; "" if there is none."""
    found = re.search(r"(?<!\d)((?:19|20)\d\d)[-_. ]?(0[1-9]|1[0-2])[-_. ]?([0-3]\d)(?!\d)", name)
    return "-".join(found.groups()) if found else ""
