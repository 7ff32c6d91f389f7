"""Results as files for spreadsheets and GIS: CSV, GeoTIFF and GeoPackage."""

import csv
import os
import shutil
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.errors import InputError, require
from fem_diffusion.files import atomic, check_writable
from fem_diffusion.outputs import check_output, table_kind
from fem_diffusion.text import guard

TABLES = (".csv",)
RASTERS = (".tif", ".tiff")
LAYERS = (".gpkg",)
Place = str | os.PathLike[str]


def check_name(path: Place, suffixes: Sequence[str], what: str) -> str:
    """Refuse, before any work, a path to which `what` could not be written. Gives its suffix."""
    check_writable(path)
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise InputError(f"{path}: is not a name for {what}. End it in {' or '.join(suffixes)}.")
    if suffix in RASTERS:
        require("rasterio", "raster")
    return suffix


def write_csv(path: Place, table: pd.DataFrame, *, overwrite: bool = False) -> None:
    """Write a table without its index. Text that a spreadsheet would run as a formula gets a leading apostrophe.

    All text is quoted, so that a spreadsheet set to split at semicolons or tabs does not find a formula inside a name.
    """

    def cell(item: object) -> object:
        if not isinstance(item, str):
            return item
        return f"'{item}" if item[:1].isspace() else guard(item)

    check_name(path, TABLES, "a table")
    check_output(path, table_kind(list(table)), overwrite=overwrite)
    text = table.map(cell).rename(columns=cell).to_csv(index=False, lineterminator="\r\n", quoting=csv.QUOTE_NONNUMERIC)
    with atomic(path) as temporary:
        temporary.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # the mark tells Excel


def write_geotiff(
    path: Place,
    bands: Mapping[str, np.ndarray],
    *,
    west: float,
    north: float,
    cell: float,
    crs: str | None,
    tags: Mapping[str, str],
) -> None:
    """Write named (rows, columns) bands of square cells, north up. NaN is no data."""
    rasterio = require("rasterio", "raster")
    height, width = next(iter(bands.values())).shape
    profile = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    transform = rasterio.Affine(cell, 0, west, 0, -cell, north)
    with rasterio.MemoryFile() as memory:
        with memory.open(width=width, height=height, count=len(bands), crs=crs, transform=transform, **profile) as file:
            for number, (name, values) in enumerate(bands.items(), 1):
                file.write(values.astype(np.float32), number)
                file.set_band_description(number, name)
            file.update_tags(**tags)
        with atomic(path) as temporary:
            temporary.write_bytes(memory.read())


def write_geopackage(
    path: Place, layers: Mapping[str, tuple[np.ndarray, pd.DataFrame]], *, crs: str | None, tags: Mapping[str, str]
) -> None:
    """Write named layers, each of shapes of one type with their rows of a table."""
    import pyogrio.errors
    import pyogrio.raw

    # It is built apart, since pyogrio would read a "!" in the user's path as the name of an archive.
    with atomic(path) as temporary, tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        built = Path(folder) / "layers.gpkg"
        warnings.filterwarnings("ignore", "'crs' was not provided")
        for name, (shapes, table) in layers.items():
            fields = [column.to_numpy(float if column.dtype.kind == "f" else object) for _, column in table.items()]
            kind = shapes[0].geom_type if len(shapes) else "Unknown"
            options = {"layer": name, "driver": "GPKG", "geometry_type": kind, "crs": crs, "layer_metadata": dict(tags)}
            try:
                pyogrio.raw.write(str(built), shapely.to_wkb(shapes), fields, list(table), **options)
            except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
                raise OSError(str(error)) from error
        shutil.copyfile(built, temporary)
