"""Unused columns that say more about the field work: how long it lasted, and whether the traps worked."""

import numpy as np

from fem_diffusion.notes import Note
from fem_diffusion.readers.aliases import ALIASES, words_of
from fem_diffusion.readers.field import clocks
from fem_diffusion.readers.field.flags import FAILURE
from fem_diffusion.readers.field.unused.column import Unused, resembles
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.tables.cells import fold
from fem_diffusion.readers.tables.units import TIME_UNITS, time_unit_of
from fem_diffusion.text import counted


def time_open(column: Unused) -> Note | None:
    """Hours or days for which a trap worked, or did not, other than the length of its opening."""
    rows = column.rows
    unit = time_unit_of(column.title)
    values = column.numbers
    if (
        rows.kind != "traps"
        or unit not in ("hour", "day", "night")
        or not (values > 0).any()
        or "effort" in rows.columns
    ):
        return None
    if unit == "hour" and "hours" not in words_of(column.title) and len(words_of(column.title)[-1]) > 3:
        return None  # the hour of something
    length = rows.core.time - rows.core.start if "start" in rows.core else rows.core.duration.fillna(np.inf)
    days = values * TIME_UNITS[str(unit)]
    if (days > np.ceil(length) + 1).any() or ((days - length).abs() < TIME_UNITS[str(unit)]).all():
        return None  # a number of the day, or the length over again
    what = (
        f"'{column.title}' ({quoted(column.cells, 2)}) is not the length of the openings, which count in full. If it "
        "is the time that a trap worked, it is the effort."
    )
    return column.warn(what, columns={"effort": column.title})


def openings(column: Unused) -> Note | None:
    """The start or the length of each row, in a table of searches."""
    names = {fold(name) for role in ("start", "end", "duration") for name in ALIASES[role]} - {"duration"}
    if column.rows.kind != "searches" or fold(column.title) not in names:
        return None
    if clocks.read_clocks(column.rows.table, column.title, numerals=column.numbers.max() > 99) is not None:
        return None
    return column.warn(
        f"with the column '{column.title}', its rows look like the openings of traps. A search is an instant, however "
        "long a trap was open. To model traps that stay open, name the file as data.traps (site, start, end) in place "
        "of data.searches."
    )


def effort(column: Unused) -> Note | None:
    """How long or how hard a site was searched, or how long a trap was open."""
    rows = column.rows
    if rows.kind not in ("searches", "traps") or "effort" in {*rows.columns, *rows.named}:
        return None
    values = column.numbers
    unit = time_unit_of(column.title)
    spent = unit in ("minute", "hour") or fold(column.title) == "duration"
    varies = values.nunique() > 1 and (values >= 0).all()
    if not (resembles(column.title, "effort") or (spent and varies and rows.kind == "searches")):
        return None
    what = f"every row has effort 1, and '{column.title}' is only a covariate, though it may be the effort."
    return column.warn(what, columns={"effort": column.title})


def trouble(column: Unused) -> Note | None:
    """Remarks that a trap was out of order."""
    cells = column.cells
    said = cells[cells.isin([cell for cell in cells.unique() if FAILURE.search(cell)])]
    if column.rows.kind != "traps" or not 0 < len(said) <= len(cells) / 2:
        return None
    return column.warn(
        f"'{column.title}' says {quoted(said, 3)} in {counted(len(said), 'row')}, whose traps count as open all the "
        "while. If they were not, shorten those openings."
    )
