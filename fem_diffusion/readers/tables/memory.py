"""Tables held in memory: a DataFrame, a dict of columns or a list of rows."""

import sys
from collections.abc import Mapping
from typing import Any

import pandas as pd
from shapely.geometry.base import BaseGeometry

from fem_diffusion.errors import InputError, listing
from fem_diffusion.readers.tables.cells import as_text
from fem_diffusion.readers.tables.grid import check_size, named_table
from fem_diffusion.readers.tables.table import Table
from fem_diffusion.readers.tables.units import unit_named

_R_INTEGER_NA = -(2**31)
"""What reticulate makes of a missing integer."""


def from_memory(source: Any, name: str) -> Table:
    """A copy as text, with rows counted from 1. A named index becomes a column; categorical columns are factors."""
    frame = _frame(source, name)
    check_size(name, *frame.shape)
    header = [as_text(title) for title in frame.columns]
    columns = [frame.iloc[:, position] for position in range(len(header))]
    cells = pd.DataFrame({position: _cells(column) for position, column in enumerate(columns)}, dtype=object)
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    table = named_table(name, cells[(cells != "").any(axis=1)], header, [])
    table.factors = frozenset(
        title for title, column in zip(header, columns, strict=True) if isinstance(column.dtype, pd.CategoricalDtype)
    )
    stated = frame.attrs.get("units") if isinstance(frame.attrs.get("units"), Mapping) else {}
    table.stored_units = {title: unit_named(str(unit)) or str(unit) for title, unit in stated.items()}
    table.stored_units |= {
        title: "day" for title, cells in zip(header, columns, strict=True) if cells.dtype.kind == "m"
    }
    if (crs := getattr(source, "crs", None)) is not None and hasattr(crs, "to_wkt"):
        table.crs = crs.to_wkt()
    elif isinstance(crs := source.attrs.get("crs") if isinstance(source, pd.DataFrame) else None, str):
        table.crs = crs
    doubtful = [title for title, column in zip(header, columns, strict=True) if column.dtype.kind in "bM"]
    if doubtful and "rpycall" in sys.modules:  # reticulate's own module
        table.notes.append(
            f"{name}: if reticulate converted {listing(doubtful)} from R, it moved any clock times to UTC and turned "
            "any logical NA into true or false. Load the package as docs/r.md shows, which keeps both."
        )
    return table


def _frame(source: Any, name: str) -> pd.DataFrame:
    wanted = "a file name, a DataFrame, a dict of columns or a list of rows (each a dict)"
    rows = isinstance(source, list | tuple) and all(isinstance(row, Mapping) for row in source)
    if not (
        rows or isinstance(source, pd.DataFrame | Mapping) or getattr(getattr(source, "dtype", None), "names", None)
    ):
        raise InputError(f"{name}: must be {wanted}, not {source!r:.60}.")
    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: is not a table ({error}). Give {wanted}.") from error
    frame.attrs = source.attrs if isinstance(source, pd.DataFrame) else {}
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    return frame.reset_index(levels) if levels else frame


def _cells(column: pd.Series) -> list[Any]:
    if column.dtype == "float32":  # 0.1 must stay 0.1
        column = column.astype(str).astype(float)
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.dtype == "int32":
        column = column.astype(object).mask(column == _R_INTEGER_NA)
    return [value if isinstance(value, BaseGeometry) else as_text(value) for value in column.tolist()]
