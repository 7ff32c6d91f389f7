"""The one reader of tables: delimited text, workbooks, point layers and tables in memory."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.findings import counted
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.paths import local_file
from fem_diffusion.readers.tables.cells import fold
from fem_diffusion.readers.tables.grid import to_table
from fem_diffusion.readers.tables.memory import from_memory
from fem_diffusion.readers.tables.table import Table
from fem_diffusion.readers.tables.text import decode, read_delimited
from fem_diffusion.readers.tables.workbook import is_workbook, read_sheet

__all__ = ["LAYER_SUFFIXES", "TABLE_KEYS", "Table", "read_table"]

TABLE_KEYS = (
    *("sheet", "layer", "encoding", "separator", "decimal", "header_row"),
    *("skip_rows", "missing_values", "fill_down", "factors"),
)
"""The keys that say how a table's file is read."""
LAYER_SUFFIXES = (".shp", ".zip", ".gpkg", ".geojson", ".json", ".kml", ".kmz")


def read_table(
    source: Any,
    *,
    folder: Path = Path("."),
    name: str = "the table",
    options: Mapping[str, Any] | None = None,
    expect: Iterable[str] = (),
    topic: Sequence[str] = (),
    words: Iterable[str] = (),
) -> Table:
    """Read a file, a DataFrame, a dict of columns or a list of rows. A Table is handed back as it is.

    `name` is used in messages about a table in memory. Of `options`, the `TABLE_KEYS` are read. Three hints help to
    read a file: `expect` lists likely column names, `topic` parts of a likely sheet title, and `words` likely cells.
    """
    if isinstance(source, Table):
        return source
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else name
    keys = Keys(options, None, path="", source=name, problems=[])
    sheet, layer = (next(iter(keys.names(key) or []), None) for key in ("sheet", "layer"))
    encoding, decimal = keys.text("encoding"), keys.choice("decimal", ".,")
    separator = keys.choice("separator", [",", ";", "\t", "|", " ", ":"])
    header_row = keys.whole("header_row", 1, limits.TABLE_ROWS)
    blanks, fill_down, factors = (keys.names(key) or [] for key in ("missing_values", "fill_down", "factors"))
    skip = keys.row_numbers("skip_rows")
    if keys.problems:
        raise InputError(*keys.problems)
    if not isinstance(source, str | os.PathLike):
        table = from_memory(source, name)
    elif (path := local_file(source, folder, max_bytes=limits.TABLE_BYTES)).suffix.lower() in LAYER_SUFFIXES:
        table = _from_layer(path, name, layer)
    else:
        names = list(expect)
        expected, content = frozenset(map(fold, names)), path.read_bytes()
        if is_workbook(content):
            grid = read_sheet(path, name, sheet=sheet, expected=expected, topic=topic)
        else:
            notes: list[str] = []
            text = decode(content, name, notes, encoding=encoding, words=[*names, *words])
            grid = read_delimited(text, name, separator=separator, expected=expected)
            grid.notes.extend(notes)
        grid.skip(skip)
        table = to_table(grid, expected=expected, header_row=header_row)
    if len(unwanted := table.frame.index.intersection(skip)):  # of a layer, or a table in memory
        table.frame = table.frame.drop(unwanted)
        table.notes.append(f"{table.where(unwanted)}: left out, as 'skip_rows' says.")
    table.decimal = decimal
    table.factors |= {table.column(title, mend="Correct 'factors'.") for title in factors}
    if blanks:
        table.frame = table.frame.mask(table.frame.isin(blanks), "")
    for title in fill_down:
        _fill_down(table, table.column(title, mend="Correct 'fill_down'."))
    return table


def _from_layer(path: Path, name: str, layer: str | None) -> Table:
    from fem_diffusion.readers.maps import read_points  # maps reads tables too

    frame, crs = read_points(path, layer=layer)
    table = from_memory(frame, name)
    table.crs, table.from_points = crs, True
    return table


def _fill_down(table: Table, column: str) -> None:
    """Give each empty cell the value above it, as merged cells and field sheets imply."""
    cells = table.frame[column]
    above = cells.index.to_series().where(cells != "").ffill()
    empty = cells.index[(cells == "") & above.notna()]
    if len(empty):
        table.frame.loc[empty, column] = cells[above[empty].astype(int)].to_numpy()
        table.notes.append(
            f"{table.where(empty)}: filled {counted(len(empty), 'empty cell')} of '{column}' from above."
        )
