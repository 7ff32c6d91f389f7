"""Rows of cells before any header is known, and finding the header among them."""

import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.findings import at_rows
from fem_diffusion.readers.tables.cells import fold, is_numeral
from fem_diffusion.readers.tables.cells import number as as_number
from fem_diffusion.readers.tables.table import Table
from fem_diffusion.text import counted

SAMPLE = 60
"""The number of rows in which the header and the separator are looked for."""
_TOTALS = ("total", "totals", "grandtotal", "summe", "gesamt", "totaal", "totale", "summa", "yhteensä")


@dataclass
class Grid:
    """The rows of a file or a sheet that are not empty, with their numbers."""

    name: str
    separator: str | None = None
    """None for a sheet."""
    rows: list[tuple[str, ...]] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    width: int = 0
    serial_shift: int = 0

    def skip(self, numbers: Iterable[int]) -> None:
        """Leave out the rows that the user has listed, and a last row of totals."""
        unwanted = set(numbers).intersection(self.numbers)
        if unwanted:
            self.rows = [row for number, row in zip(self.numbers, self.rows, strict=True) if number not in unwanted]
            self.numbers = [number for number in self.numbers if number not in unwanted]
            self.notes.append(f"{self.name}, {at_rows(unwanted)}: left out, as 'skip_rows' says.")
        label = next(filter(None, self.rows[-1])) if len(self.rows) > 2 else ""
        if fold(label) in _TOTALS and not any(label in row for row in self.rows[1:-1]):
            self.rows.pop()
            self.notes.append(f"{self.name}, row {self.numbers.pop()}: skipped as a row of totals.")

    def add(self, number: int, cells: tuple[str, ...]) -> None:
        """Append a row unless it is empty."""
        if any(cells):
            self.rows.append(cells)
            self.numbers.append(number)
            if len(cells) > self.width or len(self.rows) % 1000 == 0:
                self.width = max(self.width, len(cells))
                check_size(self.name, len(self.rows) - 1, self.width)


def check_size(name: str, rows: int, columns: int) -> None:
    """Refuse a table that is past the limits."""
    mend = "Keep only the part that the study needs."
    limits.check(rows, limits.TABLE_ROWS, where=name, what="rows or more", mend=mend)
    limits.check(columns, limits.TABLE_COLUMNS, where=name, what="columns", mend=mend)
    limits.check(rows * columns, limits.TABLE_CELLS, where=name, what="cells or more", mend=mend)


def hits(row: Iterable[str], expected: frozenset[str]) -> int:
    """How many of the expected (folded) names a row holds."""
    return len(expected.intersection(fold(cell[:200]) for cell in row))


def is_comment(row: Sequence[str]) -> bool:
    """Whether a row is one cell that starts with #."""
    return row[0].startswith("#") and not any(row[1:])


def find_header(rows: Sequence[Sequence[str]], expected: frozenset[str]) -> int:
    """The position of the header: the row with most expected names, or else the first that is as full as the data."""
    scores = [hits(row, expected) for row in rows[:SAMPLE]]
    if max(scores) >= 2:
        return scores.index(max(scores))
    filled = [sum(map(bool, row)) for row in rows[:SAMPLE]]
    usual = max(statistics.median_high(filled), min(2, max(filled)))
    for position, (count, score) in enumerate(zip(filled, scores, strict=True)):
        nearly = count >= max(2, usual - 1) and (score or not rows[position][0] or usual > 4)
        below = rows[min(position + 1, len(rows) - 1)]
        nearly = nearly or (1 < count == len(below) - 1 and below[0].isdigit())  # R's row names have no heading
        nearly = nearly or (not rows[position][0] and count == len(below) - 1 == len(rows[position]) - 1)
        if (count >= usual or nearly) and not rows[position][0].startswith("# "):
            return position
    return 0


def to_table(
    grid: Grid, *, expected: frozenset[str], header_row: int | None, header: Sequence[str] | bool | None = None
) -> Table:
    """The table under a grid's header. If it has none, `header` is false or gives the columns' names."""
    if not grid.rows:
        raise InputError(f"{grid.name}: is empty. It needs a header row that names the columns.")
    if header is None and header_row is None and _starts_with_data(grid.rows):
        grid.notes.append(f"{grid.name}: has no header, so its columns are called V1, V2 and so on.")
        header = False
    if header is not None and header is not True:
        return _without_header(grid, header or ())
    return _under_header(grid, expected, header_row)


def _starts_with_data(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first row cannot be a header: all numbers, of which some repeat or one is a matrix's diagonal."""
    first = rows[0]
    numbers = len(first) > 2 and all(map(is_numeral, first))
    return numbers and (len(set(first)) < len(first) or _is_distance_matrix(rows))


def _is_distance_matrix(rows: Sequence[Sequence[str]]) -> bool:
    if any(len(row) != len(rows) for row in rows):
        return False
    matrix = np.array([[as_number(cell.replace(",", ".")) for cell in row] for row in rows])
    return not np.diag(matrix).any() and np.allclose(matrix, matrix.T, rtol=0.01)


def _without_header(grid: Grid, names: Sequence[str]) -> Table:
    rows = {number: row for number, row in zip(grid.numbers, grid.rows, strict=True) if not is_comment(row)}
    if len(names) > grid.width:
        raise InputError(f"{grid.name}: has {grid.width} columns, but 'header' names {len(names)}. Correct it.")
    cells = [row + ("",) * (grid.width - len(row)) for row in rows.values()]
    header = [*names, *(f"V{at + 1}" for at in range(len(names), grid.width))]
    if not names and len(cells) > 2 and _is_distance_matrix(cells):
        header = ["site", *(str(at + 1) for at in range(len(cells)))]
        cells = [(site, *row) for site, row in zip(header[1:], cells, strict=True)]
        grid.notes.append(f"{grid.name}: read as the distances between sites numbered from 1 to {len(cells)}.")
    table = named_table(grid.name, pd.DataFrame(cells, index=list(rows), dtype=object), header, list(grid.notes))
    table.separator = grid.separator
    table.serial_shift = grid.serial_shift
    return table


def _under_header(grid: Grid, expected: frozenset[str], header_row: int | None) -> Table:
    if header_row is not None and header_row not in grid.numbers:
        raise InputError(f"{grid.name}, row {header_row}: is empty, so it cannot be the header. Correct 'header_row'.")
    start = find_header(grid.rows, expected) if header_row is None else grid.numbers.index(header_row)
    header = grid.rows[start]
    notes = list(grid.notes)
    if start and header_row is None:
        notes.append(
            f"{grid.name}, {at_rows(grid.numbers[:start])}: skipped as a title above the header in row "
            f"{grid.numbers[start]}. If that is not the header, set 'header_row'."
        )
    body = _body(grid, start, notes)
    if grid.separator is not None:
        header = _fit_header(grid, header, body)
    width = max(len(header), max(map(len, body.values()), default=0))
    check_size(grid.name, len(body), width)
    cells = [row + ("",) * (width - len(row)) for row in body.values()]
    frame = pd.DataFrame(cells, index=list(body), columns=range(width), dtype=object)
    table = named_table(grid.name, frame, header + ("",) * (width - len(header)), notes)
    table.separator = grid.separator
    table.serial_shift = grid.serial_shift
    return table


def _body(grid: Grid, start: int, notes: list[str]) -> dict[int, tuple[str, ...]]:
    """The rows under the header by number, without comments and repeats of the header."""
    header = grid.rows[start]
    body = dict(zip(grid.numbers[start + 1 :], grid.rows[start + 1 :], strict=True))
    skipped = [number for number, row in body.items() if row == header or (len(header) > 1 and is_comment(row))]
    for number in skipped:
        del body[number]
    if skipped:
        what = counted(len(skipped), "comment or repeated header", "comments or repeated headers")
        notes.append(f"{grid.name}, {at_rows(skipped)}: skipped {what}.")
    return body


def _fit_header(grid: Grid, header: tuple[str, ...], body: dict[int, tuple[str, ...]]) -> tuple[str, ...]:
    """The header, moved right if the rows start with R's row names. Other rows that overflow it are errors."""
    long = [number for number, row in body.items() if any(row[len(header) :])]
    if not long:
        return header
    firsts = {row[0] for row in body.values()}
    numbered = len(firsts) == len(body) and all(map(str.isdigit, firsts))
    if grid.separator != "," and numbered and all(len(row) == len(header) + 1 for row in body.values()):
        return ("", *header)
    raise InputError(
        f"{grid.name}, {at_rows(long)}: more cells than the header's {len(header)}. A cell may hold the separator "
        f"{grid.separator!r}, as a decimal comma does. Put such cells in quotes, or set 'separator' or 'header_row'."
    )


def named_table(name: str, frame: pd.DataFrame, header: Sequence[str], notes: list[str]) -> Table:
    """A table from columns numbered from 0 and their names, which may be empty or repeated."""
    names: dict[int, str] = {}
    seen: Counter[str] = Counter()
    taken = set(header)
    for position, title in enumerate(header):
        if not title and position == 0 and len(header) > 1:
            title = "unnamed"
        if not title:
            if (frame[position] != "").any():
                notes.append(f"{name}: column {position + 1} has no name in the header and was ignored.")
            continue
        seen[title] += 1
        names[position] = title if seen[title] == 1 else f"{title}_{position + 1}"
        while seen[title] > 1 and names[position] in taken:
            names[position] += "_"
        if seen[title] > 1:
            notes.append(
                f"{name}: column {position + 1} repeats the name '{title}', and is called '{names[position]}'."
            )
    table = Table(name, frame[list(names)].rename(columns=names), notes)
    table.repeated = frozenset(title for title, count in seen.items() if count > 1)
    return table
