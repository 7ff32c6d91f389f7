"""Excel workbooks, new (.xlsx) and old (.xls)."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from fem_diffusion import limits
from fem_diffusion.errors import InputError, require, suggest
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.tables.cells import as_text, fold
from fem_diffusion.readers.tables.grid import SAMPLE, Grid, hits

_ZIP = b"PK\x03\x04"
_OLD = b"\xd0\xcf\x11\xe0"
_EXCEL_ROWS = 1_048_576
_FROM_1904 = 1462
"""Days from the start of Excel's usual serial dates to that of its other system."""


class Sheets(dict[str, Callable[[], Iterable[Sequence[Any]]]]):
    """For each sheet's title, a function that starts reading its rows."""

    from_1904 = False


def is_workbook(content: bytes) -> bool:
    """Whether a file's first bytes are those of a workbook."""
    return content.startswith((_ZIP, _OLD))


def read_sheet(
    path: Path, name: str, *, sheet: str | None, expected: frozenset[str], topic: Sequence[str], most: int | None = None
) -> Grid:
    """The rows of one sheet, or only the first `most`.

    Unless it is named, it is the sheet whose title holds a word of `topic`, or whose header has most expected names.
    """
    with _opened(path, name) as sheets:
        title, note = (_named(sheets, sheet, name), "") if sheet else _likeliest(sheets, name, expected, topic)
        grid = _grid(f"{name}, sheet '{title}'" if len(sheets) > 1 else name, sheets[title](), most)
    grid.serial_shift = _FROM_1904 if sheets.from_1904 else 0
    grid.notes.extend([note] if note else [])
    return grid


def sheet_titles(path: Path) -> list[str]:
    """The titles of a workbook's sheets."""
    with _opened(path, str(path)) as sheets:
        return list(sheets)


@contextmanager
def _opened(path: Path, name: str) -> Iterator[Sheets]:
    content = path.read_bytes()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions that hold no data
            yield _new_sheets(content, name) if content.startswith(_ZIP) else _old_sheets(content)
    except InputError:
        raise
    except Exception as error:  # the libraries raise many unrelated types on a damaged file
        raise InputError(
            f"{name}: could not be read as an Excel workbook ({str(error)[:200] or type(error).__name__}). It may be "
            "damaged, password-protected or of another kind. Save it again as .xlsx or CSV."
        ) from error


def _new_sheets(content: bytes, name: str) -> Sheets:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.check(size, limits.TABLE_BYTES, where=name, what="bytes unpacked", mend="Save the one sheet as CSV.")
    book = require("openpyxl", "excel").load_workbook(
        io.BytesIO(content), read_only=True, data_only=True, keep_links=False
    )
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # many programs write a wrong size
    sheets = Sheets({sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in book.worksheets})
    sheets.from_1904 = book.epoch.year == 1904
    return sheets


def _old_sheets(content: bytes) -> Sheets:
    xlrd = require("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any) -> Callable[[], Iterator[list[Any]]]:
        return lambda: ([value(cell) for cell in row] for row in sheet.get_rows())

    sheets = Sheets({sheet.name: rows(sheet) for sheet in book.sheets()})
    sheets.from_1904 = book.datemode == 1
    return sheets


def _grid(name: str, rows: Iterable[Sequence[Any]], most: int | None) -> Grid:
    grid = Grid(name)
    cells = 0
    for number, row in enumerate(rows, 1):
        cells += len(row)
        if number > _EXCEL_ROWS or cells > limits.TABLE_CELLS:
            raise InputError(f"{name}: is over the limit of {limits.TABLE_CELLS:,} cells. Save the table alone as CSV.")
        last = max((position for position, value in enumerate(row) if value is not None), default=-1)
        grid.add(number, tuple(map(as_text, row[: last + 1])))
        if len(grid.rows) == most:
            break
    return grid


def _named(sheets: Sheets, sheet: str, name: str) -> str:
    titles = list(sheets)
    if sheet in sheets:
        return sheet
    alike = [title for title in titles if fold(title) == fold(sheet)]
    if len(alike) == 1:
        return alike[0]
    if sheet in map(str, range(1, len(titles) + 1)):
        return titles[int(sheet) - 1]
    raise InputError(f"{name}: has no sheet '{sheet}'. {suggest(sheet, titles)}")


def _likeliest(sheets: Sheets, name: str, expected: frozenset[str], topic: Sequence[str]) -> tuple[str, str]:
    """The title of the sheet to read, and a note if there was a choice."""
    if len(sheets) == 1:
        return next(iter(sheets)), ""
    scores = {}
    for title, rows in sheets.items():
        if start := _grid(name, rows(), SAMPLE).rows:
            names = max(hits(row, expected) for row in start)
            scores[title] = (any(word in title.casefold() for word in topic), names)
    if len(scores) <= 1:
        return next(iter(scores or sheets)), ""
    top = max(scores.values())
    best = [title for title, score in scores.items() if score == top or (top[0] and score[0] and score[1] >= 2)]
    if len(best) > 1:
        raise InputError(
            f"{name}: the table could be on any of the sheets {quoted(best, 20)}. "
            f"Name one: {toml.value({'file': Path(name).name, 'sheet': best[0]})}."
        )
    others = quoted((title for title in scores if title != best[0]), 20)
    return best[0], f"{name}: read the sheet '{best[0]}', not {others}. To choose another, set 'sheet'."
