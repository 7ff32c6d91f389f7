"""GeoJSON and KML.

They are parsed here because GDAL guesses a text file's format from its content, and then follows the links in it.
"""

import json
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import pandas as pd
import shapely
from shapely.errors import ShapelyError
from shapely.geometry.base import BaseGeometry

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.planar import Floats
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.maps.features import Features, Request, polygon, positions
from fem_diffusion.readers.tables.text import decode

_DAMAGE = (ArithmeticError, AttributeError, LookupError, RecursionError, ShapelyError, TypeError, ValueError)
_AGAIN = "Export the layer again from your GIS."


def read_geojson(content: bytes, request: Request, notes: list[str]) -> Features:
    """A feature collection, one feature or one geometry."""
    name = request.name
    text = decode(content, name, notes, encoding=request.encoding)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: is not valid GeoJSON ({error}). {_AGAIN}") from None
    if not isinstance(document, dict) or not {"features", "geometry", "coordinates"} & document.keys():
        raise InputError(f"{name}: is JSON, but not GeoJSON, since it has no 'features'. {_AGAIN}")
    features = document.get("features", [document if "geometry" in document else {"geometry": document}])
    if not isinstance(features, list):
        raise InputError(f"{name}: its 'features' are not a list. {_AGAIN}")
    limits.check_map(len(features), limits.FEATURES, where=name, what="features")
    shapes = []
    rows = []
    for count, feature in enumerate(features, 1):
        try:
            shapes.append(None if feature["geometry"] is None else _json_shape(feature["geometry"]))
            rows.append({**(feature.get("properties") or {})})
        except _DAMAGE as error:
            raise InputError(f"{name}, feature {count}: is not valid GeoJSON ({error!r:.100}). {_AGAIN}") from None
    if not any(rows):
        rows = [{"id": feature["id"]} if "id" in feature else {} for feature in features]
    array = planar.as_array(shapes)
    return Features(array, _attributes(rows, name), None if request.has_crs else _json_crs(document, array, request))


def _json_shape(geometry: dict[str, Any]) -> BaseGeometry:
    kind = geometry["type"].lower()
    if kind == "geometrycollection":
        return shapely.GeometryCollection([_json_shape(part) for part in geometry["geometries"]])
    single = kind.removeprefix("multi")
    data = geometry["coordinates"]
    if single != kind:
        parts = [_json_shape({"type": single, "coordinates": part}) for part in data]
        return shapely.MultiPolygon(parts) if single == "polygon" else shapely.GeometryCollection(parts)
    if kind == "polygon":
        return polygon([positions(ring) for ring in data])
    if kind == "linestring":
        return shapely.LineString(positions(data))
    if kind == "point":
        return shapely.Point(*positions([data] if data else []))
    raise ValueError(f"unknown type {kind}")


def _json_crs(document: dict[str, Any], shapes: planar.Shapes, request: Request) -> str | None:
    """The stated system. The standard's default is longitude and latitude, but many files hold metres regardless."""
    stated = document.get("crs")
    name = request.name
    if stated is None:
        placed = shapely.get_num_coordinates(shapes).sum() and not request.local
        return systems.LONLAT if placed and systems.may_be_degrees(shapely.total_bounds(shapes)) else None
    details = stated.get("properties") if isinstance(stated, dict) else {"name": stated}
    if not isinstance(details, dict) or not {"name", "code"} & details.keys():
        raise InputError(
            f"{name}: its 'crs' does not name a system, and a link to one is never followed. "
            f"Beside the file's name, set the system, such as {systems.EXAMPLE}."
        )
    return systems.parse(details.get("name", details.get("code")), name)


def _attributes(rows: list[dict[str, Any]], name: str) -> pd.DataFrame:
    titles = list(dict.fromkeys(title for row in rows for title in row))
    limits.check_map(len(titles) * len(rows), limits.TABLE_CELLS, where=name, what="attribute values")
    return pd.DataFrame({title: [row.get(title) for row in rows] for title in titles}, range(len(rows)), dtype=object)


def read_kml(content: bytes, request: Request, notes: list[str]) -> Features:
    """The placemarks, with their data, `name` and `folder` as attributes. A layer is a folder."""
    name = request.name
    root = xml_root(content, request, notes, "KML", ("kml", "Document", "Folder"))
    if root.find(".//NetworkLink") is not None:
        raise InputError(
            f"{name}: links to another file or a network address (NetworkLink), which a study never opens. "
            "Save the linked places themselves as KML."
        )
    marks = list(_placemarks(root))
    folders = list(dict.fromkeys(folder for folder, _ in marks))
    if request.layer is not None or sum(request.topic in folder.casefold() for folder in folders) == 1:
        chosen = request.choose(folders)
        marks = [(folder, mark) for folder, mark in marks if folder == chosen]
        if request.layer is None and len(folders) > 1:
            notes.append(f"{name}: only the folder '{chosen}' was read. To read another, set 'layer'.")
        folders = [chosen]
    limits.check_map(len(marks), limits.FEATURES, where=name, what="features")
    shapes = []
    rows = []
    for count, (folder, mark) in enumerate(marks, 1):
        try:
            shapes.append(_kml_shape(mark))
        except _DAMAGE as error:
            raise InputError(
                f"{name}, feature {count}: its coordinates are damaged ({error!s:.100}). {_AGAIN}"
            ) from None
        row = {item.get("name", ""): item.findtext("value") for item in mark.iter("Data")}
        row |= {item.get("name", ""): item.text for item in mark.iter("SimpleData")}
        own = {"name": mark.findtext("name"), "folder": folder if len(folders) > 1 else None}
        taken = {title.casefold() for title in row}
        rows.append(row | {title: value for title, value in own.items() if value and title not in taken})
    return Features(planar.as_array(shapes), _attributes(rows, name), systems.LONLAT)


def xml_root(
    content: bytes, request: Request, notes: list[str], kind: str, tags: tuple[str, ...]
) -> ElementTree.Element:
    """A file of XML whose root must have one of the `tags`, without its namespaces."""
    declared = re.match(rb"\s*<\?xml[^>]{0,80}encoding=[\"']((?!utf)[\w-]+)", content, re.IGNORECASE)
    text = decode(
        content, request.name, notes, encoding=request.encoding or (declared[1].decode() if declared else None)
    )
    if "<!ENTITY" in text:
        raise InputError(f"{request.name}: defines XML entities, which {kind} does not use. {_AGAIN}")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{request.name}: is not valid {kind} ({error}). {_AGAIN}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag not in tags:
        raise InputError(f"{request.name}: is XML of the kind <{root.tag:.40}>, not {kind}. {_AGAIN}")
    return root


def _placemarks(root: ElementTree.Element) -> Iterator[tuple[str, ElementTree.Element]]:
    """Each placemark in the file's order, with the name of the folder that holds it."""
    pending = [("", root)]
    while pending:
        folder, element = pending.pop()
        if element.tag == "Placemark":
            yield folder, element
        elif element.tag in ("kml", "Document", "Folder"):
            title = (element.findtext("name") or folder).strip()
            pending.extend((title, child) for child in reversed(element))


def _kml_shape(mark: ElementTree.Element) -> BaseGeometry | None:
    """A placemark's polygons, or else its lines or points: a point beside a polygon only places its label."""
    areas = [
        polygon([_kml_positions(ring) for side in ("outer", "inner") for ring in part.iterfind(f"{side}BoundaryIs/*")])
        for part in mark.iter("Polygon")
    ] or [polygon([_kml_positions(ring)]) for ring in mark.iter("LinearRing")]
    if areas:
        return planar.join(planar.as_array(areas))
    others = [shapely.LineString(_kml_positions(line)) for line in mark.iter("LineString")] or [
        shapely.Point(*_kml_positions(point)[:1]) for point in mark.iter("Point")
    ]
    return shapely.GeometryCollection(others) if len(others) > 1 else others[0] if others else None


def _kml_positions(element: ElementTree.Element) -> Floats:
    text = ",".join(part.strip() for part in (element.findtext("coordinates") or "").split(","))
    rows = [position.split(",") for position in text.split()]
    if any(len(row) not in (2, 3) for row in rows):
        raise ValueError("each position must be longitude,latitude or longitude,latitude,height")
    return positions(rows)
