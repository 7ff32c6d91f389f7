"""Vector files of every kind: GeoJSON, KML, GPX, Shapefile, GeoPackage, and any of them in a zip file.

GDAL sees only a copy under a plain name, once its first bytes have shown that it is what its suffix says. So no
name or content can make GDAL open anything else.
"""

import os
import shutil
import sqlite3
import struct
import tempfile
import warnings
import zipfile
from contextlib import closing, suppress
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.maps.features import Features, Request
from fem_diffusion.readers.maps.gpx import read_gpx
from fem_diffusion.readers.maps.markup import read_geojson, read_kml
from fem_diffusion.readers.paths import local_file

_MARKUP = {".geojson": read_geojson, ".json": read_geojson, ".kml": read_kml, ".gpx": read_gpx}
_ARCHIVES = (".zip", ".kmz", ".shz")
_COMPANIONS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg-wal",)}
_LARGE = 10_000_000
"""Of a file with more bytes than this, only the window is read."""


def read_vectors(path: Path, request: Request, notes: list[str]) -> Features:
    """The features of one layer of a local file with one of the `LAYER_SUFFIXES`."""
    suffix = path.suffix.lower()
    if suffix in _MARKUP:
        limits.check_map(path.stat().st_size, limits.MAP_BYTES, where=request.name, what="bytes")
        return _MARKUP[suffix](path.read_bytes(), request, notes)
    with tempfile.TemporaryDirectory(prefix="fem-diffusion-") as scratch:
        if suffix in _ARCHIVES:
            copy = _unpack(path, Path(scratch), request)
            if copy.suffix in _MARKUP:
                return read_vectors(copy, request, notes)
        else:
            copy = _copy(path, Path(scratch))
        return _read_shapefile(copy, request) if copy.suffix == ".shp" else _read_geopackage(copy, request)


def _copy(path: Path, scratch: Path) -> Path:
    suffix = path.suffix.lower()
    beside = {entry.lower(): entry for entry in os.listdir(path.parent)} | {path.name.lower(): path.name}
    for ending in (suffix, *_COMPANIONS[suffix]):
        if entry := beside.get(path.stem.lower() + ending):
            try:
                shutil.copyfile(local_file(entry, path.parent), scratch / f"layer{ending}")
            except OSError as error:
                raise InputError(
                    f"{entry}: could not be copied to {scratch.parent} ({error}). Free some space there."
                ) from None
    return scratch / f"layer{suffix}"


def _unpack(path: Path, scratch: Path, request: Request) -> Path:
    try:
        with zipfile.ZipFile(path) as archive:
            entries = {
                PurePosixPath(entry.filename.replace("\\", "/")): entry
                for entry in archive.infolist()
                if not entry.filename.rpartition("/")[2].startswith(".")
            }
            main = _main_entry(list(entries), request)
            wanted = [
                (name.suffix.lower(), entry)
                for name, entry in entries.items()
                if (name.parent, name.stem.lower()) == (main.parent, main.stem.lower())
                and name.suffix.lower() in (main.suffix.lower(), *_COMPANIONS.get(main.suffix.lower(), ()))
            ]
            size = sum(entry.file_size for _, entry in wanted)
            limits.check_map(size, limits.UNPACKED_BYTES, where=request.name, what="unpacked bytes")
            for ending, entry in wanted:
                with archive.open(entry) as packed, open(scratch / f"layer{ending}", "wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
    except InputError:
        raise
    except Exception as error:  # Each of zipfile's decompressors has errors of its own.
        raise InputError(
            f"{request.name}: could not be unzipped ({error}). Unzip it, and name the map itself."
        ) from None
    return scratch / f"layer{main.suffix.lower()}"


def _main_entry(names: list[PurePosixPath], request: Request) -> PurePosixPath:
    for suffix in (".shp", ".gpkg", ".kml", ".geojson", ".json"):
        found = [name for name in names if name.suffix.lower() == suffix]
        if len(found) == 1 and suffix != ".shp":
            return found[0]
        if found:
            layers = {name.stem: name for name in found}
            if len(layers) < len(found):
                layers = {str(name.with_suffix("")): name for name in found}
            return layers[request.choose(list(layers))]
    raise InputError(f"{request.name}: holds no Shapefile, GeoPackage, GeoJSON or KML. Unzip it, and name the map.")


def _read_shapefile(path: Path, request: Request) -> Features:
    with open(path, "rb") as file:
        header = file.read(100)
    if len(header) < 100 or header[:4] != b"\0\0\x27\x0a":
        raise InputError(f"{request.name}: is not a Shapefile, or is damaged. Export the layer again from your GIS.")
    if 2 * struct.unpack(">I", header[24:28])[0] > path.stat().st_size:
        raise InputError(f"{request.name}: is cut short, so some features are missing. Copy or export it again.")
    for ending in (".shx", ".dbf"):
        if not path.with_suffix(ending).exists():
            raise InputError(f"{request.name}: its {ending} file is missing. Keep a Shapefile's parts together.")
    _check_parts_agree(path, request.name)
    features = _read_with_gdal(path, None, request)
    if request.encoding is None and not path.with_suffix(".cpg").exists():
        _undo_latin1(features.attributes)
    return features


def _check_parts_agree(path: Path, name: str) -> None:
    """GDAL reads as many features as the shortest part has, without a word."""
    shapes = (path.with_suffix(".shx").stat().st_size - 100) // 8
    with open(path.with_suffix(".dbf"), "rb") as file:
        rows, start, width = struct.unpack("<4xIHH", file.read(12).ljust(12, b"\0"))
    if rows != shapes or start + rows * width > path.with_suffix(".dbf").stat().st_size:
        raise InputError(f"{name}: its .dbf or .shx file is cut short, or belongs to another layer. Export it again.")


def _undo_latin1(attributes: pd.DataFrame) -> None:
    """Without a .cpg file GDAL takes text as Latin-1. Text that is also valid UTF-8 is surely that."""
    for title in attributes:
        if not pd.api.types.is_numeric_dtype(attributes[title]):
            with suppress(UnicodeError):
                attributes[title] = [
                    cell.encode("latin-1").decode() if isinstance(cell, str) else cell for cell in attributes[title]
                ]


def _read_geopackage(path: Path, request: Request) -> Features:
    try:
        with closing(sqlite3.connect(path)) as database:
            schema = database.execute("SELECT name, type, lower(coalesce(sql, '')), rootpage FROM sqlite_master")
            indirect = {name.lower(): (kind, sql) for name, kind, sql, page in schema if kind != "trigger" and not page}
            linked = [
                name
                for name, (kind, sql) in indirect.items()
                if name.startswith("gpkg") or (kind == "table" and not (name.startswith("rtree_") and _is_index(sql)))
            ]
            if linked:
                raise InputError(
                    f"{request.name}: its table '{linked[0]}' links to data elsewhere, which a study never opens. "
                    "Export the layer to a GeoPackage of its own."
                )
            contents = database.execute("SELECT table_name, data_type FROM gpkg_contents").fetchall()
    except (sqlite3.Error, UnicodeError, AttributeError) as error:
        raise InputError(f"{request.name}: is not a GeoPackage, or is damaged ({error}). Export it again.") from None
    kinds = ("features", "attributes") if request.layer or not request.topic else ("features",)
    layer = request.choose([str(name) for name, kind in contents if kind in kinds and name != "layer_styles"])
    if layer.lower() in indirect:
        raise InputError(f"{request.name}: the layer '{layer}' is a query, which a study never runs. Export it first.")
    return _read_with_gdal(path, layer, request)


def _is_index(sql: str) -> bool:
    return "".join(sql.split()).endswith("usingrtree(id,minx,maxx,miny,maxy)") and sql.count("using") == 1


def _read_with_gdal(path: Path, layer: str | None, request: Request) -> Features:
    import pyogrio
    import pyogrio.raw

    options: dict[str, Any] = {"layer": layer, "encoding": request.encoding if layer is None else None}
    try:
        with warnings.catch_warnings(action="ignore"):
            info = pyogrio.read_info(path, **options)
            crs = systems.parse(info["crs"], request.name) if info["crs"] and not request.has_crs else None
            window = request.window(crs) if request.window and path.stat().st_size > _LARGE else None
            if window is None:
                limits.check_map(info["features"], limits.FEATURES, where=request.name, what="features")
                limits.check_map(path.stat().st_size, limits.MAP_BYTES, where=request.name, what="bytes")
            meta, _, packed, columns = pyogrio.raw.read(
                path, bbox=window, force_2d=True, max_features=limits.FEATURES + 1, datetime_as_string=True, **options
            )
            count = len(packed) if packed is not None else len(columns[0]) if len(columns) else 0
            shapes = shapely.from_wkb([None] * count if packed is None else packed, on_invalid="fix")
    except InputError:
        raise
    except (RuntimeError, ValueError, LookupError, shapely.errors.ShapelyError) as error:
        cause = str(error).replace(str(path), request.name)
        raise InputError(f"{request.name}: could not be read ({cause:.200}). Export it again from your GIS.") from None
    limits.check_map(count, limits.FEATURES, where=request.name, what="features")
    attributes = pd.DataFrame(dict(zip(meta["fields"], columns, strict=True)), index=range(count))
    return Features(shapes, attributes, crs, cropped=window is not None)
