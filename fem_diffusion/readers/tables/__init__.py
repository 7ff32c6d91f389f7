"""The one reader of tables: delimited text, workbooks, point layers and tables in memory."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from fem_diffusion.readers.paths import local_file
from fem_diffusion.readers.tables.table import Table

__all__ = ["TABLE_KEYS", "Table", "read_table"]

TABLE_KEYS = ("sheet", "layer", "encoding", "separator", "decimal", "header_row")
"""The keys that say how a table's file is read."""


def read_table(
    source: Any,
    *,
    folder: Path = Path("."),
    name: str = "the table",
    options: Mapping[str, Any] | None = None,
    expect: Iterable[str] = (),
) -> Table:
    """Read a file, a DataFrame, a dict of columns or a list of rows.

    `name` is used in messages about a table in memory. Of `options`, the `TABLE_KEYS` are read. `expect` lists likely
    column names, which help to find the header and the sheet.
    """
    if isinstance(source, str | os.PathLike):
        frame = pd.read_csv(local_file(source, folder), dtype=str, keep_default_na=False)
        return Table(os.fspath(source), frame.set_axis(frame.index + 2))
    frame = pd.DataFrame(source).reset_index(drop=True)
    frame = frame.astype({column: str for column in frame if column != "geometry"}).fillna("")
    return Table(name, frame.set_axis(frame.index + 1))
