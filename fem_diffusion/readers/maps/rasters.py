"""Categorical raster files: GeoTIFF and ASCII grid."""

import os
import warnings
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError, require
from fem_diffusion.geometry.planar import Floats, Ints
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.maps.features import Bounds, Request
from fem_diffusion.readers.maps.grids import Grid
from fem_diffusion.readers.paths import TIFF_SUFFIXES, local_file
from fem_diffusion.readers.tables.text import decode

_HEADER = ("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy", "nodata_value")
_AGAIN = "Export it again from your GIS."


def is_raster(path: Path) -> bool:
    """Whether a file has a raster's suffix, or begins as an ASCII grid does."""
    with open(path, "rb") as file:
        start = file.read(64).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").lower()
    return path.suffix.lower() in (*TIFF_SUFFIXES, ".asc") or start.startswith((b"ncols ", b"ncols\t"))


def read_raster(path: Path, request: Request, band: int | None) -> Grid:
    """One band of a raster, or the part of it in the window."""
    if path.suffix.lower() not in TIFF_SUFFIXES:
        return _read_text(path, request)
    rasterio = require("rasterio", "raster")
    if any(mark in str(path.absolute()) for mark in "<>"):
        raise InputError(f"{request.name}: its path holds < or >, which GDAL takes as XML. Rename the file or folder.")
    try:
        # Only this one driver runs, and it reads no mask, overview or other side file that could link elsewhere.
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.Env(GDAL_PAM_ENABLED="NO"),
            rasterio.open(path.absolute(), driver="GTiff") as raster,
        ):
            return _read_band(raster, request, band)
    except InputError:
        raise
    except (rasterio.errors.RasterioError, OSError, ValueError) as error:
        raise InputError(f"{request.name}: is not a valid GeoTIFF ({error!s:.200}). {_AGAIN}") from None


def _read_band(raster: Any, request: Request, band: int | None) -> Grid:
    name, affine = request.name, raster.transform
    if (band is None and raster.count > 1) or (band or 1) > raster.count:
        raise InputError(
            f"{name}: has {raster.count} bands. If one of them holds the classes, name it (band = 1). "
            "A picture of a map cannot be used."
        )
    corner, steps = np.array([affine.c, affine.f]), np.array([[affine.a, affine.d], [affine.b, affine.e]])
    if affine.is_identity or not _is_placed(corner, steps):
        raise InputError(f"{name}: does not say where its cells lie. Georeference it, and export it as a GeoTIFF.")
    crs = systems.parse(raster.crs, name) if raster.crs and not request.has_crs else None
    size = np.array([raster.width, raster.height])
    start, stop = _cell_range(request, crs, corner, steps, size)
    limits.check_map(
        np.prod(raster.block_shapes[0], dtype=float), 8 * limits.RASTER_CELLS, where=name, what="cells a block"
    )
    values = raster.read(band or 1, window=((start[1], stop[1]), (start[0], stop[0])))
    cells, classes = _classify(values, raster.nodatavals[(band or 1) - 1], name)
    return Grid(cells, classes, corner + start @ steps, steps, crs, cropped=bool((stop - start < size).any()))


def _is_placed(corner: Floats, steps: Floats) -> bool:
    return bool((np.abs([*corner, *steps.ravel()]) < 1e9).all() and abs(np.linalg.det(steps)) > 1e-18)


def _read_text(path: Path, request: Request) -> Grid:
    """An ASCII grid. GDAL would read a word as 0, and shift every later cell if one were missing."""
    name = request.name
    limits.check_map(path.stat().st_size, limits.MAP_BYTES, where=name, what="bytes")
    lines = enumerate(decode(path.read_bytes(), name, []).replace(",", ".").split("\n"), 1)
    header: dict[str, float] = {}
    for number, line in lines:
        words = line.lower().split(maxsplit=2)
        if words and not (len(words) == 2 and words[0] in _HEADER):
            break
        header |= {words[0]: _numbers(words[1], number, name)[0]} if words else {}
    else:
        line = ""
    corner, steps, size = _geometry(header, name)
    crs = None if request.has_crs else _system_beside(path)
    start, stop = _cell_range(request, crs, corner, steps, size)
    rows = _rows(chain([(number, line)], lines), size, name)
    values = np.array([row[start[0] : stop[0]].copy() for count, row in enumerate(rows) if start[1] <= count < stop[1]])
    cells, classes = _classify(values, header.get("nodata_value", -9999), name)
    return Grid(cells, classes, corner + start @ steps, steps, crs, cropped=bool((stop - start < size).any()))


def _geometry(header: dict[str, float], name: str) -> tuple[Floats, Floats, Ints]:
    """An ASCII grid's north-west corner, its steps, and its numbers of columns and rows."""
    size = np.array([header.get(key, np.nan) for key in ("ncols", "nrows")])
    cell = np.array([header.get(f"d{axis}", header.get("cellsize", np.nan)) for axis in "xy"])
    if ((size >= 1) & (size < 1e9) & (cell > 0) & (cell < 1e9)).all() and not (size % 1).any():
        west, south = (
            header.get(f"{axis}llcorner", header.get(f"{axis}llcenter", np.nan) - side / 2)
            for axis, side in zip("xy", cell, strict=True)
        )
        corner, steps = np.array([west, south + size[1] * cell[1]]), np.diag(cell * [1, -1])
        if _is_placed(corner, steps):
            return corner, steps, size.astype(int)
    raise InputError(f"{name}: is not an ASCII grid with ncols, nrows, xllcorner, yllcorner and cellsize. {_AGAIN}")


def _numbers(text: str, line: int, name: str) -> Floats:
    try:
        return np.array(text.split(), dtype=float)
    except ValueError as error:
        raise InputError(f"{name}, line {line}: a cell is not a number ({error!s:.80}). Correct it.") from None


def _rows(lines: Iterator[tuple[int, str]], size: Ints, name: str) -> Iterator[Floats]:
    """The grid's rows, however they are broken into lines."""
    pending: list[Floats] = []
    total = done = 0
    for number, line in lines:
        pending.append(_numbers(line, number, name))
        total += len(pending[-1])
        if whole := total // size[0] - done:
            cells, rest = np.split(np.concatenate(pending), [whole * size[0]])
            pending, done = [rest], done + whole
            yield from cells.reshape(whole, -1)
    if total != size.prod():
        raise InputError(f"{name}: has {total:,} cells where its header promises {size.prod():,}. {_AGAIN}")


def _system_beside(path: Path) -> str | None:
    for entry in sorted(os.listdir(path.parent)):
        if entry.lower() == f"{path.stem.lower()}.prj":
            text = decode(local_file(entry, path.parent, max_bytes=100_000).read_bytes(), entry, [])
            return systems.parse(text, entry) if text.strip() else None
    return None


def _classify(values: np.ndarray, nodata: float | None, name: str) -> tuple[np.ndarray, list[str]]:
    """Each cell's index among the classes, -1 for no data, and the classes."""
    found = np.sort(pd.unique(values.real.ravel()))
    real = (np.abs(found.astype(float)) < 1e30) & (found != nodata)
    if (found[real] % 1).any() or real.sum() > limits.CLASSES:
        raise InputError(
            f"{name}: holds measurements ({real.sum():,} different values), not classes. "
            "Reclassify it in your GIS, with one whole number for each habitat."
        )
    index = np.where(real, np.cumsum(real) - 1, -1).astype(np.int16)
    return np.array([index[np.searchsorted(found, row)] for row in values]), [str(int(value)) for value in found[real]]


def _cell_range(request: Request, crs: str | None, corner: Floats, steps: Floats, size: Ints) -> tuple[Ints, Ints]:
    """The first column and row to read, and those after the last."""
    window: Bounds | None = request.window(crs) if request.window else None
    start, stop = np.zeros(2, dtype=int), size
    if window is not None:
        places = (shapely.get_coordinates(shapely.box(*window)) - corner) @ np.linalg.inv(steps)
        start = np.clip(np.floor(places.min(axis=0)), 0, size).astype(int)
        stop = np.clip(np.ceil(places.max(axis=0)), 0, size).astype(int)
        if not (stop > start).all():  # The sites miss the raster. Its middle serves to say by how much.
            start, stop = np.maximum(size // 2 - 300, 0), np.minimum(size // 2 + 300, size)
    limits.check_map(np.prod(stop - start, dtype=float), limits.RASTER_CELLS, where=request.name, what="cells")
    return start, stop
