"""Raster files: GeoTIFF and ASCII grid, as a GIS shows them."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError, require
from fem_diffusion.geometry.planar import Floats, Ints
from fem_diffusion.notes import assumption
from fem_diffusion.readers.maps import sidecars, systems
from fem_diffusion.readers.maps.features import Bounds, Request
from fem_diffusion.readers.maps.grids import Grid
from fem_diffusion.readers.paths import TIFF_SUFFIXES
from fem_diffusion.readers.tables.text import decode

_HEADER = ("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy", "nodata_value")
_AGAIN = "Export it again from your GIS."


@dataclass(frozen=True, eq=False)
class Band:
    """A raster's numbers by row and column, as they are stored."""

    values: np.ndarray
    corner: Floats
    """Where column 0 and row 0 begin."""
    steps: Floats
    """The move in x and y for one column, then for one row."""
    crs: str | None
    cropped: bool = False
    nodata: tuple[float | None, ...] = ()
    hidden: np.ndarray | None = None
    """The cells that a mask hides."""
    scale: float = 1.0
    offset: float = 0.0
    """A measurement is the stored number times `scale`, plus this."""

    def has_data(self, nodata: float | None = None) -> np.ndarray:
        """Which cells have data, given one more value that means none."""
        known = np.abs(self.values) < 1e30 if self.values.dtype.kind == "f" else np.ones(self.values.shape, bool)
        for code in (*self.nodata, nodata):
            if code is not None and abs(code) < 1e30:
                known &= self.values != float(code)
        return known if self.hidden is None else known & ~self.hidden


def is_raster(path: Path) -> bool:
    """Whether a file has a raster's suffix, or begins as an ASCII grid does."""
    with open(path, "rb") as file:
        start = file.read(64).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").lower()
    return path.suffix.lower() in (*TIFF_SUFFIXES, ".asc") or start.startswith((b"ncols ", b"ncols\t"))


def read_raster(path: Path, request: Request, number: int | None, notes: list[str]) -> Grid:
    """One band of a raster of classes, or the part of it in the window."""
    band = read_band(path, request, number, notes)
    return Grid(*_classify(band, request.name), band.corner, band.steps, band.crs, band.cropped)


def read_band(path: Path, request: Request, number: int | None, notes: list[str]) -> Band:
    """One band of any raster, or the part of it in the window."""
    side = sidecars.read_auxiliary(path, number or 1, with_crs=not request.has_crs)
    if path.suffix.lower() in TIFF_SUFFIXES:
        band = _read_tiff(path, request, number, side, notes)
    else:
        band = _read_text(path, request, side, notes)
    if side.nodata is not None and side.nodata not in band.nodata and abs(side.nodata) < 1e30:
        notes.append(f"{request.name}: cells of {side.nodata:g} are no data, as {side.name} says.")
    if old := sidecars.beside(path, f"{path.stem}.aux") or sidecars.beside(path, f"{path.name}.aux"):
        notes.append(
            assumption(
                f"{request.name}: {old.name} cannot be read. If it holds the system or the no-data value, export the "
                "raster again as a GeoTIFF."
            )
        )
    offset = band.offset if side.offset is None else side.offset
    return replace(band, nodata=(*band.nodata, side.nodata), scale=side.scale or band.scale, offset=offset)


def _read_tiff(path: Path, request: Request, number: int | None, side: sidecars.Auxiliary, notes: list[str]) -> Band:
    rasterio = require("rasterio", "raster")
    if any(mark in str(path.absolute()) for mark in "<>"):
        raise InputError(f"{request.name}: its path holds < or >, which GDAL takes as XML. Rename the file or folder.")
    try:
        # Only this one driver runs, and it opens no side file that could link elsewhere.
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.Env(GDAL_PAM_ENABLED="NO"),
            rasterio.open(path.absolute(), driver="GTiff") as raster,
        ):
            return _read_open_tiff(raster, path, request, number, side, notes)
    except InputError:
        raise
    except (rasterio.errors.RasterioError, OSError, ValueError):
        with open(path, "rb") as file:
            start = file.read(2)
        if start in (b"II", b"MM", b""):
            raise InputError(f"{request.name}: is cut short or damaged. Copy it again, or export it again.") from None
        raise InputError(f"{request.name}: is not a valid GeoTIFF, whatever its name says. {_AGAIN}") from None


def _read_open_tiff(
    raster: Any, path: Path, request: Request, number: int | None, side: sidecars.Auxiliary, notes: list[str]
) -> Band:
    name = request.name
    affine = raster.transform
    index = (number or 1) - 1
    alpha = [count for count, use in enumerate(raster.colorinterp, 1) if use.name == "alpha" and count != index + 1]
    if (number is None and raster.count - len(alpha) > 1) or index >= raster.count:
        raise InputError(
            f"{name}: has {raster.count} bands. If one of them holds the data, name it (band = 1). "
            "A picture of a map cannot be used."
        )
    corner = np.array([affine.c, affine.f])
    steps = np.array([[affine.a, affine.d], [affine.b, affine.e]])
    if side.transform is not None:
        corner = side.transform[0]
        steps = side.transform[1:]
    if (affine.is_identity and side.transform is None) or not _is_placed(corner, steps):
        raster.read(index + 1, window=((raster.height - 1, raster.height), (0, 1)))  # A file cut short fails here.
        raise InputError(f"{name}: does not say where its cells lie. Georeference it, and export it as a GeoTIFF.")
    crs = None
    if not request.has_crs:
        own = systems.parse(raster.crs, name) if raster.crs else sidecars.read_prj(path, notes)
        crs = _overruled(own, side, corner, name, notes)
    size = np.array([raster.width, raster.height])
    start, stop = _cell_range(request, crs, corner, steps, size)
    limits.check_map(
        np.prod(raster.block_shapes[0], dtype=float), 8 * limits.RASTER_CELLS, where=name, what="cells a block"
    )
    window = (start[1], stop[1]), (start[0], stop[0])
    values = raster.read(index + 1, window=window).real
    hidden = raster.read(alpha[0], window=window) == 0 if alpha else _masked(path, index + 1, window)
    if hidden is not None and hidden.any():
        notes.append(f"{name}: its mask hides {int(hidden.sum()):,} cells, which are no data.")
    cropped = bool((stop - start < size).any())
    nodata = (raster.nodatavals[index],)
    scale = raster.scales[index]
    offset = raster.offsets[index]
    return Band(values, corner + start @ steps, steps, crs, cropped, nodata, hidden, scale, offset)


def _masked(path: Path, number: int, window: object) -> np.ndarray | None:
    """The cells hidden by a mask within a GeoTIFF, or in the .msk file beside it."""
    rasterio = require("rasterio", "raster")
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
        with rasterio.open(path.absolute(), driver="GTiff") as raster:
            shape = raster.shape
            if "per_dataset" in (flag.name for flag in raster.mask_flag_enums[number - 1]):
                return raster.read_masks(number, window=window) == 0
        if (file := sidecars.beside(path, f"{path.name}.msk")) is None:
            return None
        with suppress(rasterio.errors.RasterioError, OSError), rasterio.open(file.absolute(), driver="GTiff") as mask:
            if mask.shape == shape:
                return mask.read(min(number, mask.count), window=window) == 0
    raise InputError(f"{file.name}: is damaged, or is not the mask of {path.name}. Export the raster again.")


def _overruled(own: str | None, side: sidecars.Auxiliary, at: Floats, name: str, notes: list[str]) -> str | None:
    """A raster's own system, unless its side file states another."""
    if side.crs is None or (own and np.allclose(systems.move(at[None], own, side.crs), at, rtol=1e-9, atol=0)):
        return own
    instead = f", and not in {systems.title(own)}" if own else ""
    notes.append(f"{name}: is in {systems.title(side.crs)}, as {side.name} says{instead}.")
    return side.crs


def _is_placed(corner: Floats, steps: Floats) -> bool:
    return bool((np.abs([*corner, *steps.ravel()]) < 1e9).all() and abs(np.linalg.det(steps)) > 1e-18)


def _read_text(path: Path, request: Request, side: sidecars.Auxiliary, notes: list[str]) -> Band:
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
    crs = None if request.has_crs else _overruled(sidecars.read_prj(path, notes), side, corner, name, notes)
    start, stop = _cell_range(request, crs, corner, steps, size)
    rows = _rows(chain([(number, line)], lines), size, name)
    values = np.array([row[start[0] : stop[0]].copy() for count, row in enumerate(rows) if start[1] <= count < stop[1]])
    cropped = bool((stop - start < size).any())
    return Band(values, corner + start @ steps, steps, crs, cropped, (header.get("nodata_value", -9999),))


def _geometry(header: dict[str, float], name: str) -> tuple[Floats, Floats, Ints]:
    """An ASCII grid's north-west corner, its steps, and its numbers of columns and rows."""
    size = np.array([header.get(key, np.nan) for key in ("ncols", "nrows")])
    cell = np.array([header.get(f"d{axis}", header.get("cellsize", np.nan)) for axis in "xy"])
    if ((size >= 1) & (size < 1e9) & (cell > 0) & (cell < 1e9)).all() and not (size % 1).any():
        west, south = (
            header.get(f"{axis}llcorner", header.get(f"{axis}llcenter", np.nan) - side / 2)
            for axis, side in zip("xy", cell, strict=True)
        )
        corner = np.array([west, south + size[1] * cell[1]])
        steps = np.diag(cell * [1, -1])
        if _is_placed(corner, steps):
            return corner, steps, size.astype(int)
    raise InputError(f"{name}: is not an ASCII grid with ncols, nrows, xllcorner, yllcorner and cellsize. {_AGAIN}")


def _numbers(text: str, line: int, name: str) -> Floats:
    try:
        return np.array(sidecars.spell_not_finite(text).split(), dtype=float)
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
            pending = [rest]
            done = done + whole
            yield from cells.reshape(whole, -1)
    if total != size.prod():
        raise InputError(f"{name}: has {total:,} cells where its header promises {size.prod():,}. {_AGAIN}")


def _classify(band: Band, name: str) -> tuple[np.ndarray, list[str]]:
    """Each cell's index among the classes, -1 for no data, and the classes."""
    known = band.has_data()
    found = np.sort(pd.unique(band.values[known]))
    if (found % 1).any() or len(found) > limits.CLASSES:
        raise InputError(
            f"{name}: holds measurements ({len(found):,} different values), not classes. Reclassify it in your GIS, "
            "with one whole number for each habitat; or name it under [landscape.rasters] to use it in formulas."
        )
    cells = np.array([np.searchsorted(found, row).astype(np.int16) for row in band.values])
    cells[~known] = -1
    return cells, [str(int(value)) for value in found]


def _cell_range(request: Request, crs: str | None, corner: Floats, steps: Floats, size: Ints) -> tuple[Ints, Ints]:
    """The first column and row to read, and those after the last."""
    window: Bounds | None = request.window(crs) if request.window else None
    start = np.zeros(2, dtype=int)
    stop = size
    if window is not None:
        places = (shapely.get_coordinates(shapely.box(*window)) - corner) @ np.linalg.inv(steps)
        start = np.clip(np.floor(places.min(axis=0)), 0, size).astype(int)
        stop = np.clip(np.ceil(places.max(axis=0)), 0, size).astype(int)
        if not (stop > start).all():  # The sites miss the raster. Its middle serves to say by how much.
            start = np.maximum(size // 2 - 300, 0)
            stop = np.minimum(size // 2 + 300, size)
    limits.check_map(np.prod(stop - start, dtype=float), limits.RASTER_CELLS, where=request.name, what="cells")
    return start, stop
