"""A layer of a map from any source: a GIS file, a table, or geometries in memory."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.planar import Shapes
from fem_diffusion.readers import reference
from fem_diffusion.readers.aliases import ALIASES, is_degrees
from fem_diffusion.readers.findings import at_rows
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.maps import curves, sidecars, systems, vectors
from fem_diffusion.readers.maps.features import Bounds, Features, Request, Window
from fem_diffusion.readers.paths import LAYER_SUFFIXES, TEXT_SUFFIXES, WORKBOOK_SUFFIXES, local_file
from fem_diffusion.readers.tables import TABLE_KEYS, Table, read_table
from fem_diffusion.readers.tables.coordinates import DEGREE, read_coordinates
from fem_diffusion.readers.tables.r_data import R_SUFFIXES
from fem_diffusion.readers.tables.units import LENGTH_UNITS

LAYER_KEYS = reference.names("map", "table")
"""The keys that habitats and sites have in common."""


@dataclass(frozen=True, eq=False)
class Source:
    """Where a layer comes from, and the keys beside its file's name."""

    keys: Keys
    folder: Path
    crs: str | None = None
    """The system that the user has set for this layer."""
    default: str | None = None
    """The system that the user has set for layers that state none."""

    @property
    def data(self) -> Any:
        """A path, or an object in memory."""
        return self.keys.values["file"]

    @property
    def is_file(self) -> bool:
        """Whether `data` is a path."""
        return isinstance(self.data, str | os.PathLike)

    @property
    def name(self) -> str:
        """The layer's name in messages."""
        return os.fspath(self.data) if self.is_file else self.keys.path

    def request(self, topic: str, window: Window | None) -> Request:
        """What to ask of the file."""
        layer = self.keys.label("layer")
        own = (lambda stated: window(self.crs or stated)) if window else None
        return Request(
            self.name,
            layer,
            topic,
            self.keys.text("encoding"),
            own,
            self.crs is not None,
            self.default == systems.LOCAL,
        )


@dataclass(eq=False)
class Layer:
    """Geometries in their own system, one for each row of `table`; None for a row that has none."""

    table: Table
    shapes: Shapes
    crs: str | None
    cropped: bool = False
    coordinates: list[str] = field(default_factory=list)
    """The columns that the geometries were made from."""
    has_rows: bool = False
    """Whether it is a table's file, whose user sees rows and not features."""

    @property
    def name(self) -> str:
        """The layer's name in messages."""
        return self.table.name

    @property
    def bounds(self) -> Bounds:
        """West, south, east and north."""
        return tuple(shapely.total_bounds(self.shapes))

    def where(self, chosen: np.ndarray) -> str:
        """The start of a message about some features, counted from 1 as in the file."""
        rows = at_rows(self.table.frame.index[chosen], 10)
        return f"{self.name}, {rows if self.coordinates or self.has_rows else rows.replace('row', 'feature')}"


def is_geometry(value: object) -> bool:
    """Whether a value is one geometry."""
    return isinstance(value, BaseGeometry)


def is_drawing(value: object) -> bool:
    """Whether a value gives each of some names a geometry, or a list of them."""
    if not isinstance(value, Mapping | pd.Series) or not len(value) or list(value.keys()) == ["geometry"]:
        return False
    lists = [item if isinstance(item, list | tuple) else [item] for _, item in value.items()]
    return all(items and all(map(is_geometry, items)) for items in lists)


def read_layer(source: Source, topic: str, window: Window | None = None) -> Layer:
    """The habitats (`topic` "habitat") or the sites (`topic` "site") of one source."""
    data = source.data
    options = {key: value for key, value in source.keys.values.items() if key in TABLE_KEYS}
    path = local_file(data, source.folder) if source.is_file else None
    if path is not None and path.suffix.lower() in LAYER_SUFFIXES:
        notes: list[str] = []
        layer = _from_features(vectors.read_vectors(path, source.request(topic, window), notes), source.name, options)
        layer.table.notes.extend(notes)
        layer.table.key = source.keys.path
    elif path is not None and path.suffix.lower() not in ("", *TEXT_SUFFIXES, *WORKBOOK_SUFFIXES, *R_SUFFIXES):
        raise InputError(
            f"{source.name}: a '{path.suffix}' file cannot be read as {topic}s. Save it as a GeoPackage, Shapefile "
            f"(name the .shp), GeoJSON, KML{', GeoTIFF' if topic == 'habitat' else ''} or CSV."
        )
    else:
        if is_geometry(data):
            data = {"geometry": [data]}
        elif is_drawing(data):
            pairs = [(name, shape) for name, item in data.items() for shape in ([item] if is_geometry(item) else item)]
            data = pd.DataFrame(pairs, columns=[topic, "geometry"])
        table = _read_table(data, source, topic)
        layer = _from_table(table, source)
        if path is not None and layer.crs is None and source.crs is None:
            layer.crs = _system_beside(path, layer)
    layer.crs = source.crs or layer.crs
    _check(layer)
    return layer


def _read_table(data: Any, source: Source, topic: str) -> Table:
    values = source.keys.values
    named = [value for key in ("column", "x", "y") if isinstance(value := values.get(key), str)]
    expect = [topic, *ALIASES["x"], *ALIASES["y"], "radius", "area", "wkt", *named]
    options = {key: value for key, value in values.items() if key in TABLE_KEYS}
    topics = (topic, "plot", "trap")
    return read_table(
        data, folder=source.folder, name=source.name, options=options, expect=expect, topic=topics, key=source.keys.path
    )


def table_without_places(source: Source, *, points_too: bool = False) -> Table | None:
    """The sites' table, if it can be read and has no outlines, nor (but with `points_too`) coordinates."""
    data = source.keys.values.get("file")
    if data is None or is_geometry(data) or is_drawing(data) or source.keys.values.keys() & {"x", "y"}:
        return None
    if source.is_file and Path(data).suffix.lower() not in ("", *TEXT_SUFFIXES, *WORKBOOK_SUFFIXES, *R_SUFFIXES):
        return None
    with suppress(InputError):  # Its own reader will say what is wrong.
        table = _read_table(data, source, "site")
        has_axes = all(next(table.matching(ALIASES[axis]), None) for axis in "xy")
        if len(table.frame) and (points_too or not has_axes) and _outline_column(table) is None:
            return table
    return None


def _outline_column(table: Table) -> str | None:
    held = (title for title in table.frame if any(map(is_geometry, table.frame[title].head(100))))
    return next(held, None) or table.find("wkt", "geometry", "geom")


def _from_features(features: Features, name: str, options: Mapping[str, Any]) -> Layer:
    # A column that is never empty keeps the features that have no attributes.
    frame = features.attributes.assign(**{"(feature)": "kept"})
    table = read_table(frame, name=name, options=options)
    table.frame = table.frame.iloc[:, :-1]
    return Layer(table, features.shapes[table.frame.index - 1], features.crs, features.cropped)


def _system_beside(path: Path, layer: Layer) -> str | None:
    """The system in a table's .prj file, as QGIS writes one, unless that belongs to a map of the same name."""
    if any(sidecars.beside(path, path.stem + suffix) for suffix in (".shp", ".asc", ".tif")):
        return None
    crs = sidecars.read_prj(path, layer.table.notes)
    if crs is not None:
        layer.table.notes.append(f"{layer.name}: is in {systems.title(crs)}, as the .prj file beside it says.")
    return crs


def _from_table(table: Table, source: Source) -> Layer:
    frame = table.frame
    crs = systems.parse(table.crs, table.name) if table.crs else None
    held = [title for title in frame if any(map(is_geometry, frame[title].head(100)))]
    if outline := _outline_column(table):
        table.frame = frame.drop(columns=held or [outline])
        with np.errstate(all="ignore"):
            shapes = planar.as_array(curves.from_text(list(frame[outline])))
        layer = Layer(table, shapes, crs, has_rows=source.is_file)
        if (wrong := shapely.is_missing(shapes) & (frame[outline] != "").to_numpy()).any():
            raise InputError(f"{layer.where(wrong)}: '{outline}' is not a geometry. Give WKT, or a shapely geometry.")
        if (curved := frame[outline].map(curves.is_curved).to_numpy(dtype=bool)).any():
            table.notes.append(f"{layer.where(curved)}: its curves were drawn as short straight segments.")
        return layer
    x, y = _axes(table, source.keys)
    points, unit = read_coordinates(table, x, y)
    system = source.crs or crs or source.default
    factor = systems.units_in(LENGTH_UNITS[unit], system) if unit and unit in LENGTH_UNITS else 1.0
    if factor != 1:
        points = points * factor
        table.notes.append(f"{table.name}: read '{x}' and '{y}' in {unit}.")
    if (is_degrees(x) or unit == DEGREE) and crs is None and source.crs is None:
        crs = systems.named_system(points, f"'{x}' and '{y}'", table.name, table.notes)
    return Layer(table, shapely.points(points), crs, coordinates=[x, y])


def _axes(table: Table, keys: Keys) -> tuple[str, str]:
    """The columns of x and y."""
    x, y = (
        table.column(given, mend=f"Correct '{axis}'.")
        if (given := keys.text(axis))
        else next(table.matching(ALIASES[axis]), None)
        for axis in "xy"
    )
    if x and y:
        return x, y
    raise InputError(
        f"{table.name}: has no columns x and y, or lon and lat, and no geometry. It has: {listing(table.frame)}. "
        'Beside the file\'s name, say which they are: x = "...", y = "...".'
    )


def _check(layer: Layer) -> None:
    limits.check_map(
        shapely.get_num_coordinates(layer.shapes).sum(), limits.VERTICES, where=layer.name, what="vertices"
    )
    points, owner = shapely.get_coordinates(layer.shapes, return_index=True)
    if not len(points):
        mend = "Check that it and the sites are in the systems that they state." if layer.cropped else "Check the file."
        raise InputError(f"{layer.name}: has no features{' near the sites' if layer.cropped else ''}. {mend}")
    if (wrong := ~(np.abs(points) < 1e10).all(axis=1)).any():
        raise InputError(
            f"{layer.where(owner[wrong])}: a coordinate is not a number, or is absurdly large. Correct it."
        )
    if shapely.has_z(layer.shapes).any():
        layer.shapes = shapely.force_2d(layer.shapes)
