"""The rows of a secr file, whose columns go by position and whose header is a comment, a row, or absent."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.readers.findings import at_rows
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import is_numeral, tidy
from fem_diffusion.readers.tables.grid import SAMPLE, Grid, check_size
from fem_diffusion.readers.tables.text import decode, read_delimited
from fem_diffusion.readers.tables.workbook import is_workbook, read_sheet

_CELL = re.compile(r'"([^"]*)"|([^\s,;"#]+)|(#.*)|(?<=[,;])(?=\s*[,;])')
_NAMES = frozenset(["session", "id", "occasion", "detector", "x", "y"])


@dataclass(frozen=True)
class Lines:
    """The data rows, and the words of the last comment or header above them."""

    name: str
    rows: list[tuple[str, ...]]
    numbers: list[int]
    header: list[str]
    headed: bool
    """Whether the header is a row of its own and not a comment."""
    notes: list[str]

    def table(self, rows: Sequence[Sequence[str]], columns: list[str], keys: Keys) -> Table:
        """Rows of equal length as a table."""
        if wrong := [number for number, row in zip(self.numbers, rows, strict=True) if len(row) != len(columns)]:
            raise InputError(
                f"{self.name}, {at_rows(wrong)}: expected {len(columns)} values ({' '.join(columns):.200}). "
                "Give every row the same number, with NA for a missing one."
            )
        check_size(self.name, len(rows), len(columns))
        frame = pd.DataFrame(list(rows), index=self.numbers, columns=columns, dtype=object)
        return Table(self.name, frame, self.notes, decimal=keys.choice("decimal", ".,"))


def read_lines(path: Path, name: str, keys: Keys, *, topic: Sequence[str], peek: bool = False) -> Lines:
    """Read a text file or a sheet; with `peek`, only its start."""
    with path.open("rb") as file:
        content = file.read(65_536 if peek else -1)
    notes: list[str] = []
    if is_workbook(content):
        sheet = keys.label("sheet")
        grid = read_sheet(path, name, sheet=sheet, expected=_NAMES, topic=topic, most=SAMPLE if peek else None)
    else:
        text = decode(content, name, notes, encoding=keys.text("encoding"))
        delimited = path.suffix.lower() == ".csv" or "separator" in keys.values
        separator = keys.choice("separator", [",", ";", "\t", "|", " "])
        grid = read_delimited(text, name, separator=separator, expected=_NAMES) if delimited else _split(text, name)
    grid.skip(keys.row_numbers("skip_rows"))
    return _under_header(grid, [*notes, *grid.notes])


def _under_header(grid: Grid, notes: list[str]) -> Lines:
    """Split a grid into its titles, its header and its data."""
    plain = [position for position, row in enumerate(grid.rows) if not row[0].startswith("#")]
    above = list(takewhile(lambda position: not _is_data(grid.rows[position]), plain))
    headed = bool(above) and not any(map(is_numeral, grid.rows[above[-1]][:3]))
    if headed:
        header = [cell for cell in grid.rows[above[-1]] if cell]
        plain = plain[len(above) :]
        if titles := [grid.numbers[position] for position in above[:-1]]:
            notes.append(f"{grid.name}, {at_rows(titles)}: skipped as a title above the header.")
    else:
        comments = grid.rows[: plain[0]] if plain else grid.rows
        header = re.findall(r"[^\s,;#]+", " ".join(comments[-1])) if comments else []
    rows = [grid.rows[position] for position in plain]
    numbers = [grid.numbers[position] for position in plain]
    width = max((position + 1 for row in rows for position, cell in enumerate(row) if cell), default=0)
    padding = ("",) * width if grid.separator is None else ()
    rows = [(row + padding)[:width] for row in rows]
    return Lines(grid.name, rows, numbers, header, headed, notes)


def _is_data(row: Sequence[str]) -> bool:
    return len(row) > 2 and (is_numeral(row[2]) or row[1] == "NONE")


def _split(text: str, name: str) -> Grid:
    """Cells between blanks, tabs or commas. A comment that fills its line is kept as one cell."""
    check_size(name, text.count("\n") - 1, 1)
    grid = Grid(name, " ")
    for number, line in enumerate(text.split("\n"), 1):
        line = tidy(line)
        cells = (quoted or bare for quoted, bare, comment in _CELL.findall(line) if not comment)
        grid.add(number, (line,) if line.startswith("#") else tuple(cells))
    return grid
