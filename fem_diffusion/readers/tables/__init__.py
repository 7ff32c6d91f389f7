"""The one reader of tables: delimited text, workbooks, R's files, point layers and tables in memory."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError, suggest
from fem_diffusion.readers import reference
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.paths import LAYER_SUFFIXES, local_file
from fem_diffusion.readers.tables.cells import fold
from fem_diffusion.readers.tables.grid import to_table
from fem_diffusion.readers.tables.memory import from_memory
from fem_diffusion.readers.tables.r_data import is_r_file, read_r_table
from fem_diffusion.readers.tables.table import Table
from fem_diffusion.readers.tables.text import decode, read_delimited
from fem_diffusion.readers.tables.workbook import is_workbook, read_sheet
from fem_diffusion.text import counted

__all__ = ["LAYER_SUFFIXES", "TABLE_KEYS", "Table", "adjusted", "read_table"]

TABLE_KEYS = reference.names("table")
"""The keys that say how a table's file is read."""


def read_table(
    source: Any,
    *,
    folder: Path = Path("."),
    name: str = "the table",
    options: Mapping[str, Any] | None = None,
    expect: Iterable[str] = (),
    topic: Sequence[str] = (),
    words: Iterable[str] = (),
    key: str = "",
) -> Table:
    """Read a file, a DataFrame, a dict of columns or a list of rows. A Table is handed back as it is.

    `name` is used in messages about a table in memory. Of `options`, the `TABLE_KEYS` are read. Three hints help to
    read a file: `expect` lists likely column names, `topic` parts of a likely sheet title, and `words` likely cells.
    `key` is the dotted key of the study file that names the table.
    """
    if isinstance(source, Table):
        return source
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else name
    keys = Keys(options, None, path="", source=name, problems=[])
    sheet = keys.label("sheet")
    layer = keys.label("layer")
    encoding = keys.text("encoding")
    separator = keys.choice("separator", [",", ";", "\t", "|", " ", ":"])
    header_row = keys.whole("header_row", 1, limits.TABLE_ROWS)
    skip = keys.row_numbers("skip_rows")
    header = keys.flag("header") if isinstance(keys.values.get("header"), bool) else keys.names("header")
    if keys.problems:
        raise InputError(*keys.problems)
    if not isinstance(source, str | os.PathLike):
        table = from_memory(source, name)
    elif (path := local_file(source, folder, max_bytes=limits.TABLE_BYTES)).suffix.lower() in LAYER_SUFFIXES:
        table = _from_layer(path, name, layer)
    elif is_r_file(path):
        table = read_r_table(path, name, keys.label("object"), frozenset(map(fold, expect)))
    else:
        names = list(expect)
        expected = frozenset(map(fold, names))
        content = path.read_bytes()
        if is_workbook(content):
            grid = read_sheet(path, name, sheet=sheet, expected=expected, topic=topic)
        else:
            notes: list[str] = []
            text = decode(content, name, notes, encoding=encoding, words=[*names, *words])
            grid = read_delimited(text, name, separator=separator, expected=expected)
            grid.notes.extend(notes)
        grid.skip(skip)
        table = to_table(grid, expected=expected, header_row=header_row, header=header)
    table.key = key
    return adjusted(table, options)


def adjusted(table: Table, options: Mapping[str, Any] | None) -> Table:
    """The table, changed by those `TABLE_KEYS` that apply to a table of any origin."""
    keys = Keys(options, None, path="", source=table.name, problems=[])
    blanks, fill_down, factors = (keys.names(key) or [] for key in ("missing_values", "fill_down", "factors"))
    skip = keys.row_numbers("skip_rows")
    selection = keys.table("select", None)
    wanted = {title: selection.names(title) or [] for title in list(selection.values)}
    table.decimal = keys.choice("decimal", ".,", table.decimal)
    if keys.problems:
        raise InputError(*keys.problems)
    if len(unwanted := table.frame.index.intersection(skip)):
        table.frame = table.frame.drop(unwanted)
        table.notes.append(f"{table.where(unwanted)}: left out, as 'skip_rows' says.")
    table.factors |= {table.column(title, mend="Correct 'factors'.") for title in factors}
    table.true_values = frozenset(keys.names("true_values") or ())
    table.ignored = frozenset(table.column(title, mend="Correct 'ignore'.") for title in keys.names("ignore") or ())
    if blanks:
        table.frame = table.frame.mask(table.frame.isin(blanks), "")
    for title in fill_down:
        _fill_down(table, table.column(title, mend="Correct 'fill_down'."))
    for title, values in wanted.items():
        _select(table, table.column(title, mend="Correct 'select'."), values)
    return table


def _from_layer(path: Path, name: str, layer: str | None) -> Table:
    from fem_diffusion.readers.maps.points import read_points

    frame, crs = read_points(path, layer=layer)
    table = from_memory(frame, name)
    table.crs = crs
    table.from_points = True
    return table


def _fill_down(table: Table, column: str) -> None:
    """Give each empty cell the value above it, as merged cells and field sheets imply."""
    cells = table.frame[column]
    above = np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))
    filled = cells.to_numpy()[above]
    if len(empty := cells.index[cells != filled]):
        table.frame = table.frame.assign(**{column: pd.Series(filled, cells.index, dtype=object)})
        table.notes.append(
            f"{table.where(empty)}: filled {counted(len(empty), 'empty cell')} of '{column}' from above."
        )


def _select(table: Table, column: str, values: list[str]) -> None:
    """Keep the rows that have one of the values, whatever its letter case."""
    cells = table.frame[column].map(str)
    folded = cells.str.casefold()
    wanted = [value.casefold() for value in values]
    for value in values or [""]:
        if not (folded == value.casefold()).any():
            raise InputError(
                f"{table.name}: no row has '{value}' in '{column}', as 'select' asks. {suggest(value, cells.unique())}"
            )
    kept = folded.isin(wanted)
    table.frame = table.frame[kept]
    if not kept.all():
        table.notes.append(
            f"{table.name}: left out {counted((~kept).sum(), 'row')} whose '{column}' is {quoted(cells[~kept], 10)}, "
            "as 'select' says."
        )
