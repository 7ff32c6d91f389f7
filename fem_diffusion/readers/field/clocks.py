"""Times of day that stand in a column of their own, and the date that each such column belongs to."""

import math
import re
from os.path import commonprefix

import numpy as np

from fem_diffusion.readers.aliases import words_of
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import number

_DAY_ZERO = re.compile(r"(1899-12-3[01]|1900-01-0[01]|1904-01-01|1970-01-01)[ T]?")
"""The dates on which spreadsheets and R put a time of day that has none."""
_CLOCK_WORDS = {"time", "hour", "hours", "h", "hr", "clock", "zeit", "uhrzeit", "hora", "heure"}
_DATE_WORDS = {"date", "day", "datum", "fecha", "of", "on", "at"}
_READABLE = 0.6
"""The share of a column's cells that must be times of day. Less would take remarks that mention the hour for one."""


def read_clocks(table: Table, title: str, *, numerals: bool = False) -> np.ndarray | None:
    """Seconds since midnight, NaN where a cell gives none; or None if the column does not hold times of day.

    With `numerals`, numbers count too: 1900, 19.00, 19, or a spreadsheet's fraction of a day.
    """
    cells = table.frame[title].map(str)
    filled = cells[~table.missing(title)] if title != "geometry" else cells[:0]
    written = list(filled.unique())
    seconds = [dates.read_clock(_DAY_ZERO.sub("", cell) or "0:00") for cell in written]
    if numerals and np.isnan(seconds).all():
        seconds = _from_numerals(written)
    clocks = cells.map(dict(zip(written, seconds, strict=True))).to_numpy(float)
    return clocks if np.isfinite(clocks).sum() >= max(1, _READABLE * len(filled)) else None


def _from_numerals(cells: list[str]) -> list[float]:
    values = np.array([number(cell.replace(",", ".")) for cell in cells])
    known = values[~np.isnan(values)]
    if not len(known) or known.min() < 0 or not known.any():
        return [math.nan] * len(cells)
    if known.max() < 1:
        return list(np.round(values * dates.DAY))
    if known.max() <= 24 and ((np.round(known % 1, 6) >= 0.6).any() or not (known % 0.25).any()):  # decimal hours
        return list(np.round(values * 3600))
    two_places = all(re.fullmatch(r"\d+([.,]\d\d)?|\D*", cell) for cell in cells)
    digits = np.round(values * 100) if known.max() <= 24 and two_places else values
    if np.nanmax(digits) > 2400 or np.nanmax(digits) < 100 or np.nanmax(digits % 100) > 59 or np.nanmax(digits % 1):
        return [math.nan] * len(cells)
    return list(digits // 100 * 3600 + digits % 100 * 60)


def spelt(seconds: float) -> str:
    """A time of day as 19:00."""
    return "" if math.isnan(seconds) else f"{int(seconds // 3600):02}:{int(seconds // 60 % 60):02}"


def names_a_clock(title: str) -> bool:
    """Whether a column's name speaks of a time or an hour."""
    return not _CLOCK_WORDS.isdisjoint(words_of(title))


def named_alike(date: str, other: str) -> bool:
    """Whether two names are of one event, as Setup_date and setup_time or date_collected and collection_hour are."""
    own, others = (set(words_of(title)) - _CLOCK_WORDS - _DATE_WORDS for title in (date, other))

    def has_match(word: str, words: set[str]) -> bool:
        return any(len(commonprefix([word, one])) >= min(4, max(len(word), len(one))) for one in words)  # noqa: RUF071

    return bool(own and others) and all(has_match(word, own) for word in others)


def follows(table: Table, date: str, other: str) -> bool:
    """Whether a column stands directly after another."""
    return bool(table.frame.columns.get_loc(other) == table.frame.columns.get_loc(date) + 1)


def clock_of(table: Table, date: str, free: list[str], *, last: bool | None) -> str | None:
    """Among the `free` columns, that with the times of day of a column of dates: by its name, or else its place.

    `last` says which end of a range the date is, if it is one.
    """
    for title in free:
        if named_alike(date, title) and read_clocks(table, title, numerals=names_a_clock(title)) is not None:
            return title
    plain = [title for title in free if read_clocks(table, title) is not None]
    if last is not None and len(plain) == 2:
        return plain[last]
    return next((title for title in plain if follows(table, date, title)), None)
