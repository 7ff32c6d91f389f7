"""Categorical rasters: GeoTIFF, ASCII grid and tables of x, y and class, and their cells as polygons."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.errors import InputError, require
from fem_diffusion.readers.maps import limits, planar, systems
from fem_diffusion.readers.maps.features import Bounds, Request
from fem_diffusion.readers.maps.planar import Floats, Ints, Shapes

DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".geotiff": "GTiff", ".asc": "AAIGrid", ".grd": "AAIGrid"}


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells by row and column, as indices into `classes`; -1 where there is no data."""

    cells: np.ndarray
    classes: list[str]
    corner: Floats
    """Where column 0 and row 0 begin."""
    steps: Floats
    """The move in x and y for one column, then for one row."""
    crs: str | None
    cropped: bool = False

    def outlines(self, codes: Ints, name: str) -> tuple[Shapes, Ints]:
        """The connected areas of equal code and their codes, given a code for each class."""
        cells = np.append(codes, -1).astype(np.int16)[self.cells]
        padded = np.pad(cells, 1, constant_values=-1)
        level, upright = padded[1:] != padded[:-1], padded[:, 1:] != padded[:, :-1]
        corners = (level[:, 1:] | level[:, :-1]) & (upright[1:] | upright[:-1])
        limits.check(2 * int(corners.sum()), limits.VERTICES, where=name, what="vertices")
        runs = np.concatenate([_runs(corners, level[:, 1:]), _runs(corners.T, upright[1:].T)[..., ::-1]])
        if not len(runs):
            raise InputError(f"{name}: has no data where the sites are. Check its no-data value, and the systems.")
        areas = planar.enclosed(runs)
        column, row = shapely.get_coordinates(shapely.point_on_surface(areas)).astype(int).T
        code = cells[row, column].astype(np.intp)
        return shapely.transform(areas[code >= 0], lambda points: self.corner + points @ self.steps), code[code >= 0]


def _runs(corners: np.ndarray, onward: np.ndarray) -> Ints:
    """The edges that run along rows, from each corner to the next, as pairs of (column, row)."""
    row, column = np.nonzero(corners)
    start = np.flatnonzero(onward[row, column])
    points = np.column_stack([column, row])
    return np.stack([points[start], points[start + 1]], axis=1)


def is_ascii_grid(path: Path) -> bool:
    """Whether a text file begins as an ASCII grid does, whatever its suffix."""
    with open(path, "rb") as file:
        return file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith((b"ncols ", b"ncols\t"))


def read_raster(path: Path, request: Request, band: int | None) -> Grid:
    """One band, or the part of it in the window. Only the format's own driver runs, and no mask or overview is read."""
    rasterio = require("rasterio", "raster")
    name, driver = request.name, DRIVERS.get(path.suffix.lower(), "AAIGrid")
    if any(mark in str(path.absolute()) for mark in "<>"):
        raise InputError(f"{name}: its path holds < or >, which GDAL takes as XML. Rename the file or folder.")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.Env(GDAL_PAM_ENABLED="NO"),
            rasterio.open(path.absolute(), driver=driver) as raster,
        ):
            if driver == "AAIGrid":
                _check_text_cells(path, raster.width * raster.height, name)
            return _read_band(raster, request, band)
    except InputError:
        raise
    except (rasterio.errors.RasterioError, OSError, ValueError, np.linalg.LinAlgError) as error:
        kind = "GeoTIFF" if driver == "GTiff" else "ASCII grid"
        raise InputError(f"{name}: is not a valid {kind} ({error!s:.200}). Export it again from your GIS.") from None


def _check_text_cells(path: Path, expected: int, name: str) -> None:
    """GDAL reads a word as 0, and shifts every later cell if one is missing or extra."""
    limits.check(path.stat().st_size, limits.TEXT_BYTES, where=name, what="bytes")
    count = 0
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(file, 1):
            cells = line.replace(",", ".").split()
            if not count and len(cells) == 2 and cells[0][0].isalpha() and cells[0].lower() != "nan":
                continue
            try:
                [float(cell) for cell in set(cells)]
            except ValueError as error:
                raise InputError(
                    f"{name}, line {number}: a cell is not a number ({error!s:.80}). Correct it."
                ) from None
            count += len(cells)
    if count != expected:
        raise InputError(f"{name}: has {count:,} cells where its header promises {expected:,}. Export it again.")


def _read_band(raster: Any, request: Request, band: int | None) -> Grid:
    name, affine = request.name, raster.transform
    if (band is None and raster.count > 1) or (band or 1) > raster.count:
        raise InputError(
            f"{name}: has {raster.count} bands. If one of them holds the classes, name it (band = 1). "
            "A picture of a map cannot be used."
        )
    corner, steps = np.array([affine.c, affine.f]), np.array([[affine.a, affine.d], [affine.b, affine.e]])
    if affine.is_identity or not np.isfinite([*corner, *steps.ravel()]).all() or affine.is_degenerate:
        raise InputError(f"{name}: does not say where its cells lie. Georeference it, and export it as a GeoTIFF.")
    crs = systems.parse(raster.crs, name) if raster.crs and not request.has_crs else None
    size = np.array([raster.width, raster.height])
    start, stop = _cell_range(request.window(crs) if request.window else None, corner, steps, size)
    for count in (np.prod(stop - start, dtype=float), np.prod(raster.block_shapes[0], dtype=float) / 8):
        limits.check(count, limits.RASTER_CELLS, where=name, what="cells")
    values = raster.read(band or 1, window=((start[1], stop[1]), (start[0], stop[0])))
    found = np.sort(pd.unique(values.ravel()))
    real = np.isfinite(found) & (np.abs(found.astype(float)) < 1e30) & (found != raster.nodatavals[(band or 1) - 1])
    if (found[real] % 1).any() or real.sum() > limits.CLASSES:
        raise InputError(
            f"{name}: holds measurements ({real.sum():,} different values), not classes. "
            "Reclassify it in your GIS, with one whole number for each habitat."
        )
    index = np.where(real, np.cumsum(real) - 1, -1).astype(np.int16)
    cells = np.array([index[np.searchsorted(found, row)] for row in values])
    classes = [str(int(value)) for value in found[real]]
    return Grid(cells, classes, corner + start @ steps, steps, crs, cropped=bool((stop - start < size).any()))


def _cell_range(window: Bounds | None, corner: Floats, steps: Floats, size: Ints) -> tuple[Ints, Ints]:
    """The first column and row to read, and those after the last."""
    if window is None:
        return np.zeros(2, dtype=int), size
    places = (shapely.get_coordinates(shapely.box(*window)) - corner) @ np.linalg.inv(steps)
    start = np.clip(np.floor(places.min(axis=0)), 0, size).astype(int)
    stop = np.clip(np.ceil(places.max(axis=0)), 0, size).astype(int)
    # Where the sites miss the raster, its middle serves to say how far off they are.
    return (
        (start, stop) if (stop > start).all() else (np.maximum(size // 2 - 500, 0), np.minimum(size // 2 + 500, size))
    )


def from_centres(points: Floats, classes: pd.Series, crs: str | None, name: str) -> Grid:
    """The grid whose cells have these centres, as R's `rasterToPoints` writes them. An empty class is no data."""
    (column, width), (row, height) = _ranks(points[:, 0], name), _ranks(points[:, 1], name)
    if not (width or height):
        raise InputError(f"{name}: has one point, so the size of its cells is unknown. Give a whole grid, or polygons.")
    shape = int(row.max()) + 1, int(column.max()) + 1
    limits.check(shape[0] * shape[1], limits.RASTER_CELLS, where=name, what="cells")
    codes, names = pd.factorize(classes.mask(classes == ""))
    limits.check(len(names), limits.CLASSES, where=name, what="classes")
    cells = np.full(shape, -1, dtype=np.int16)
    cells[row, column] = codes
    if (clash := cells[row, column] != codes).any():
        raise InputError(f"{name}, row {classes.index[clash][0]}: its cell comes again with another class. Keep one.")
    steps = np.diag([width or height, height or width])
    return Grid(cells, list(names), points.min(axis=0) - steps.sum(axis=0) / 2, steps, crs)


def _ranks(values: Floats, name: str) -> tuple[Ints, float]:
    """Each value's place on an even ladder, and the ladder's step; 0 if it has one rung."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-3 * gaps.max(initial=0)]
    if not len(gaps):
        return np.zeros(len(values), dtype=int), 0.0
    step = float(np.ptp(values) / np.round(gaps / gaps.min()).sum())
    ranks = (values - values.min()) / step
    if np.abs(ranks - np.round(ranks)).max() > 0.05 or ranks.max() > 100 * len(gaps):
        raise InputError(
            f"{name}: its points are not the centres of a regular grid. A habitat map is polygons, a raster, "
            "or a table with x, y and the class of every cell."
        )
    return np.round(ranks).astype(int), step
