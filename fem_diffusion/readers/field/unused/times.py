"""Unused columns that say more about when things happened."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion.notes import Note
from fem_diffusion.readers.aliases import words_of
from fem_diffusion.readers.field import clocks, dates
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.field.times import as_days
from fem_diffusion.readers.field.unused.column import Unused
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.tables.cells import fold
from fem_diffusion.readers.tables.units import time_unit_of

_ZONE = r"UTC|GMT|[A-Z]{1,2}[SDE]T|(UTC|GMT)?[+-]\d\d?:\d\d|(UTC|GMT)[+-]\d\d?|[A-Z][a-z]{3,}/[A-Z]\w{3,}"


_MOST_PERIODS = 50


def hours(column: Unused) -> Note | None:
    """Times of day, where whole days would give another answer."""
    rows = column.rows
    roles = [role for role in ("start", "end", "time") if role in rows.columns]
    dated = {role: rows.columns[role][0] for role in roles}
    near = [role for role, date in dated.items() if clocks.named_alike(date, column.title)]
    near = near or [role for role, date in dated.items() if clocks.follows(rows.table, date, column.title)]
    # Nearly any small whole numbers could be hours, so numerals need a name, a place or a look that speaks for them.
    values = column.numbers.dropna()
    like_hours = column.cells.str.fullmatch(r"0\d\d\d").any() or (rows.kind == "traps" and not (values % 5).any())
    numerals = clocks.names_a_clock(column.title) or ((like_hours or bool(near)) and not values.isin(range(25)).all())
    seconds = clocks.read_clocks(rows.table, column.title, numerals=numerals)
    if seconds is None or not _hours_matter(column, seconds[rows.core.index]):
        return None
    role = next(iter(near or [role for role in roles if len(rows.columns[role]) == 1] or roles))
    pair = [title for title in rows.spare if clocks.read_clocks(rows.table, title, numerals=numerals) is not None]
    if len(roles) == len(pair) == 2 and not clocks.named_alike(dated[role], column.title):
        role = roles[pair.index(column.title)]
    what = f"'{column.title}' holds times of day ({quoted(column.cells, 2)}), which are not used."
    return column.warn(what, columns={role: [*rows.columns[role], column.title]})


def _hours_matter(column: Unused, seconds: np.ndarray) -> bool:
    rows = column.rows
    if rows.kind not in ("captures", "searches", "encounters") or column.hours_kept or "count" in rows.core:
        return True
    hour = seconds / 3600
    overnight = (hour < 4).any() and (hour > 18).any() and not ((hour > 9) & (hour < 16)).any()
    who = "individual" if "individual" in rows.core else "site"
    visits = rows.core.filter([who, "site", "time"]).assign(hour=hour).drop_duplicates()
    twice = visits.drop_duplicates(["individual", "site", "time"]) if who == "individual" else visits
    return bool(overnight or twice.duplicated([who, "time"]).any())


def part_of_time(column: Unused) -> Note | None:
    """What would change the times, but cannot be read: minutes, am and pm, a zone, or hours in an unknown form."""
    rows = column.rows
    cells = column.cells[column.cells != ""]
    if len(cells) and rows.times.has_clock.any() and cells.str.fullmatch(_ZONE).all():
        return column.warn(
            f"'{column.title}' holds time zones, which are not used. Write each after its time: 19:00+02:00."
        )
    halves = cells.str.fullmatch(r"(?i)[ap]\.?m\.?").all() and rows.times.has_clock.any()
    named = clocks.names_a_clock(column.title) or time_unit_of(column.title) == "minute"
    if not len(cells) or not (halves or (named and rows.kind in ("traps", "releases"))):
        return None
    return column.warn(
        f"'{column.title}' ({quoted(cells, 2)}) seems to be part of the time, but is not used. Write each time of day "
        "whole, as 19:30, in one column after its date."
    )


def period(column: Unused) -> Note | None:
    """Years, months or sessions in each of which times that are plain numbers start again."""
    rows = column.rows
    named = time_unit_of(column.title) in ("week", "month", "year") or fold(column.title) in ("session", "season")
    if not named or rows.times.dated or "time" in rows.named or column.cells.nunique() > _MOST_PERIODS:
        return None
    if (
        "age" in words_of(column.title)
        or rows.core.time.groupby(column.cells).nunique().sum() < 1.3 * rows.core.time.nunique()
    ):
        return None
    return column.warn(
        f"the same times come in more than one '{column.title}', and count as the same moments. If they start again "
        "in each, give dates, or make each a part of a joint study."
    )


def other_dates(column: Unused) -> Note | None:
    """Other dates within the field work: of a release, a recapture, the end of a visit, or an outage."""
    rows = column.rows
    readings = as_days(column.cells)
    if not readings and _within_openings(column):
        return _outage(column, [title for title in rows.spare if _within_openings(replace(column, title=title))])
    if not readings or np.isfinite(readings[0]).sum() < (column.cells != "").sum() / 2:
        return None
    role = next(role for role in ("time", "end", "start") if role in rows.columns)
    what = f"'{column.title}' holds dates ({quoted(column.cells[column.cells != ''], 2)})"
    if not rows.times.dated:
        if any(np.nanstd(days - rows.core.time) <= 0.5 for days in readings):
            return None
        what += (
            f", but the times are the numbers in '{rows.times.column}', whose intervals are not the days between them."
        )
        return column.warn(what, columns={role: column.title})
    own = _own_days(rows)
    for days in map(np.floor, readings):
        known = np.isfinite(days)
        within = (days >= np.nanmin(own)) & (days <= np.nanmax(own) + 1)
        if any((days == each)[known].all() for each in own) or not within.any():
            return None
    if rows.kind != "traps":
        return column.warn(f"{what} other than the rows' own, which are not used.", columns={role: column.title})
    return _outage(column, [title for title in rows.spare if as_days(column.of(title))])


def _within_openings(column: Unused) -> bool:
    """Whether a column that is partly empty holds plain times, each within its row's opening."""
    core = column.rows.core
    values = column.numbers
    if column.rows.kind != "traps" or column.rows.times.dated or "start" not in core or values.notna().all():
        return False
    return bool(values.notna().any() and values.between(core.start, core.time)[column.cells != ""].all())


def _outage(column: Unused, timed: list[str]) -> Note | None:
    """The warning for one of the `timed` columns of a table of traps, which are taken in pairs."""
    at = timed.index(column.title)
    what = f"'{column.title}' holds times within the openings ({quoted(column.cells[column.cells != ''], 2)})"
    if at % 2:  # the one before it spoke for both
        return None
    if at + 1 == len(timed):
        return column.warn(f"{what}, which count as unbroken. If a trap stopped then, end its opening there.")
    pairs = {"closed_from": timed[: len(timed) // 2 * 2 : 2], "closed_until": timed[1::2]}
    what += f", as does '{timed[at + 1]}'. If they mark an outage, the traps count as open during it."
    return column.warn(what, partner=timed[at + 1], columns=pairs)


def _own_days(rows: Rows) -> list[np.ndarray]:
    """The dates that a row gives already: its own, that of its field day, and that of its animal's first capture."""
    index = rows.core.index
    days = rows.times.values // dates.DAY
    own = [days[index], days[index] + np.floor(rows.core.time) - np.floor(rows.core.moment)]
    if rows.ranged:
        own.append(days[len(days) // 2 :][index])
    if "individual" in rows.core:
        own.append(pd.Series(own[0], index).groupby(rows.core.individual).transform("min"))
    return [np.asarray(each) for each in own]
