"""One time axis for all the tables: the order of day and month, serial dates, times of day and the origin."""

import re
from datetime import datetime

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.notes import Mend, problem
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.field.nights import field_days, find_day_start
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.field.spec import Rules
from fem_diffusion.readers.field.times import Times
from fem_diffusion.readers.field.zones import to_local_clock
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables.units import TIME_UNITS, time_unit_of
from fem_diffusion.text import counted

_DAILY = ("activity", "covariates")
"""The tables that describe days, and may run from long before the field work."""


def align(tables: list[Rows], rules: Rules, longitude: float | None, found: Findings) -> datetime | None:
    """Give each file's rows their `time`, their `moment`, which keeps any time of day, and any `start`.

    `longitude` is that of the sites, if the map tells it. Returns the origin.
    """
    columns = [rows.times for rows in tables if not np.isnan(rows.times.values).all()]
    _serials_to_dates(columns, found)
    if len({times.dated for times in columns}) > 1:
        dated, plain = (next(times for times in columns if times.dated == kind) for kind in (True, False))
        raise InputError(
            f"{dated.table.name} holds dates ({quoted(dated.cells, 2)}), but {plain.table.name} holds numbers "
            f"({quoted(plain.cells, 2)}). Use one kind of time in all tables, or set 'date_format' for the second."
        )
    _settle_orders(columns, found)
    if not columns or not columns[0].dated:
        for rows in tables:
            _set_times(rows, np.round(rows.times.values, 10))
        return None
    to_local_clock(columns, rules.time_zone, longitude, found, literal=rules.literal)
    field = [rows for rows in tables if rows.kind not in _DAILY and rows.times in columns]
    day_starts = rules.day_starts
    keep = rules.time_of_day == "keep" or (rules.time_of_day is None and _design_needs_hours(field, found))
    if day_starts is None:
        day_starts = 0 if keep else find_day_start(field, found)
    keep = keep or (rules.time_of_day is None and _searched_twice(field, day_starts, found))
    first = min(np.nanmin(field_days(rows, day_starts)) for rows in field or tables if rows.times in columns)
    for rows in tables:
        _set_times(rows, (rows.times.values + keep * rows.times.summer_time - first * dates.DAY) / dates.DAY)
        hourly = rows.kind in _DAILY and rows.core.moment.nunique() > np.floor(rows.core.moment).nunique()
        if not keep and not hourly:
            _drop_hours(rows, field_days(rows, 0 if rows.kind in _DAILY else day_starts) - first, rules, found)
    return dates.as_datetime(first * dates.DAY)


def _set_times(rows: Rows, values: np.ndarray) -> None:
    rows.core["time"] = values[rows.core.index]
    rows.core["moment"] = rows.core.get("moment", rows.core.time)
    if rows.ranged:
        rows.core["start"] = values[len(values) // 2 :][rows.core.index]
    rows.listed_times = [time for time in values[len(values) - rows.headings :] if not np.isnan(time)]


def rounded(times: pd.Series, dated: bool) -> pd.Series:
    """Computed times, rounded as those that were read are, so that equal times compare equal."""
    return (times * dates.DAY).round() / dates.DAY if dated else times.round(10)


def name_unit(tables: list[Rows], given: str | None, found: Findings) -> str | None:
    """The unit of times that are plain numbers: the one `given`, or the one that their columns' names agree on."""
    if dated := [rows for rows in tables if rows.times.dated]:
        if given not in (None, "day"):
            found.problems.append(
                f"{dated[0].table.name}: holds dates, so the unit of time is the day, not the {given}. Remove "
                "'time_unit', or set date_format = \"number\" if they are plain numbers."
            )
        return None
    named = {
        unit: (rows.table.name, titles[0])
        for rows in tables
        for role, titles in rows.columns.items()
        if role in ("time", "start", "end") and len(titles) == 1 and (unit := _unit(rows, titles[0]))
    }
    if len(named) > 1 and given is None and set(named) != {"day", "night"}:
        cases = " and ".join(f"'{title}' in {name}" for name, title in named.values())
        found.refuse(
            f"{cases} seem to be times in different units. Convert one of them; or, if they are in one unit, name "
            f'it under [data], as in time_unit = "{next(iter(named))}".',
            *(Mend(f"All are in {unit}s", {"data.time_unit": unit}) for unit in named),
        )
    for unit, (name, title) in named.items():
        if given in TIME_UNITS and TIME_UNITS.get(unit) != TIME_UNITS[str(given)]:
            text = f"{name}: '{title}' speaks of {unit}s, but was read in {given}s, as 'time_unit' says."
            found.warn(f"{text} If the column is in {unit}s, convert it; if not, rename it.")
    if given is not None or not named:
        return given
    unit, (name, title) = next(iter(named.items()))
    found.notes.append(f"{name}: the unit of time is the {unit}, as '{title}' says. If not, set 'time_unit'.")
    return unit


def _unit(rows: Rows, title: str) -> str | None:
    return rows.table.stored_units.get(title) or time_unit_of(title)


def whole_days(tables: list[Rows], unit: str | None) -> None:
    """Round times that are plain numbers down to the start of their day. Without a unit they are taken as days."""
    day = 1 / min(TIME_UNITS.get(unit or "day", 1.0), 1.0)
    for rows in tables:
        if rows.kind not in _DAILY:
            _set_times(rows, np.floor(rows.times.values / day + 1e-9) * day)


def _serials_to_dates(columns: list[Times], found: Findings) -> None:
    """Read numbers as Excel's dates, if every time in the study can be a date."""
    plain = [times for times in columns if not times.dated]
    low, high = dates.SERIALS
    if any(times.declared or np.nanmin(times.values) < low or np.nanmax(times.values) > high for times in plain):
        return
    for times in plain:
        times.readings = {"": dates.from_serials(times.values + times.table.serial_shift)}
        times.dated = True
        first = int(np.nanargmin(times.values))
        found.notes.append(
            f"{times.table.name}: read '{times.column}' as Excel's serial dates, so that {times.cells.iloc[first]} is "
            f'{dates.as_datetime(times.values[first]).date()}. If they are plain numbers, set date_format = "number".'
        )


def _days(values: np.ndarray) -> set[float]:
    return set(np.unique(values[~np.isnan(values)] // dates.DAY))


def _settle_orders(columns: list[Times], found: Findings) -> None:
    """Choose among a column's readings the only one that agrees with a table whose dates are certain."""
    certain = [(times, _days(times.values)) for times in columns if len(times.readings) == 1]
    problems = []
    for times in [times for times in columns if len(times.readings) > 1]:
        days = {order: _days(values) for order, values in times.readings.items()}
        for other, known in certain:
            fitting = [order for order, own in days.items() if own <= known or known <= own]
            if len(fitting) == 1:
                times.readings = {fitting[0]: times.readings[fitting[0]]}
                found.notes.append(
                    f"{times.table.name}: read dates such as {quoted(times.cells, 1)} {fitting[0]}, the only way in "
                    f"which they agree with {other.table.name}."
                )
                break
        else:
            problems.append(_ambiguity(times))
    if problems:
        raise InputError(*problems)


def _ambiguity(times: Times) -> str:
    (first, one), (second, other) = list(times.readings.items())[:2]
    at = int(np.argmax(np.abs(one - other) > 0))
    year_first = (
        ', or date_format = "%y-%m-%d" (with your own separators)' if dates.YEAR_FIRST in times.readings else ""
    )
    text = (
        f"{times.table.where([times.cells.index[at]])}: the date '{times.cells.iloc[at]}' could be "
        f"{dates.as_datetime(one[at]).date()} ({first}) or {dates.as_datetime(other[at]).date()} ({second}), and no "
        f"other row settles it. Under [data], set dayfirst = true or dayfirst = false{year_first}."
    )
    mends = [
        Mend("The day comes first", {"data.dayfirst": True}),
        Mend("The month comes first", {"data.dayfirst": False}),
    ]
    if year_first:
        separator = re.sub(r"\d", "", times.cells.iloc[at])[:1]
        mends.append(times.table.mend("The year comes first", date_format=separator.join(["%y", "%m", "%d"])))
    return problem(text, *mends)


def _kept(reason: str, found: Findings) -> bool:
    found.notes.append(
        f'{reason}, so times of day were kept. To use whole days, set time_of_day = "drop" under [data].'
    )
    return True


def _searched_twice(tables: list[Rows], day_starts: int, found: Findings) -> bool:
    """Whether a site is searched more than once a day."""
    searches = [rows for rows in tables if rows.kind == "searches" and not rows.ranged]
    visits = [
        rows.core[["site"]].assign(
            moment=rows.times.values[rows.core.index], day=field_days(rows, day_starts)[rows.core.index]
        )
        for rows in searches
    ]
    twice = bool(visits) and pd.concat(visits).dropna().drop_duplicates().duplicated(["site", "day"]).any()
    return twice and _kept(f"{searches[0].table.name}: a site is searched more than once a day", found)


def _design_needs_hours(tables: list[Rows], found: Findings) -> bool:
    """Whether whole days would misstate how long traps were open, or put a catch at the time of its release."""
    timed = [rows for rows in tables if rows.times.has_clock.any()]
    for rows in (rows for rows in timed if rows.kind == "traps"):
        if len(bare := rows.times.cells[~rows.times.has_clock]):
            text = f"{rows.table.where(bare.index)}: {quoted(bare, 2)} has no time of day, as the traps' other times do"
            midnight = Mend("They are midnights", {"data.time_of_day": "keep"})
            advice = 'Add the hours; or, if midnight is right, set time_of_day = "keep" under [data].'
            found.warn(f"{text}, and so counts as midnight. {advice}", midnight)
        return _kept(f"{rows.table.name}: traps are opened or emptied at given hours", found)
    caught = set().union(*(_days(rows.times.values) for rows in timed if rows.kind == "captures"))
    for rows in (rows for rows in tables if rows.kind == "releases" and caught & _days(rows.times.values)):
        return _kept(f"{rows.table.name}: animals are caught on the day of a release", found)
    return False


def _drop_hours(rows: Rows, days: np.ndarray, rules: Rules, found: Findings) -> None:
    _set_times(rows, days)
    if rules.time_of_day is None and (cut := rows.core.time < rows.core.moment).any():
        found.notes.append(
            f"{rows.table.name}: dropped {counted(cut.sum(), 'time of day', 'times of day')}, since a day's "
            'searches count as one instant. To use them, set time_of_day = "keep" under [data].'
        )
