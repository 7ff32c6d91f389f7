"""One time axis for all the tables: the order of day and month, serial dates, times of day and the origin."""

from datetime import datetime

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.field.times import Times
from fem_diffusion.readers.findings import Findings, counted, quoted


def align(tables: dict[str, Rows], time_of_day: str | None, found: Findings) -> datetime | None:
    """Give each table's rows their `time` and their `moment`, which keeps any time of day. Return the origin."""
    columns = [rows.times for rows in tables.values() if not np.isnan(rows.times.values).all()]
    _serials_to_dates(columns, found)
    if len({times.dated for times in columns}) > 1:
        dated, plain = (next(times for times in columns if times.dated == kind) for kind in (True, False))
        raise InputError(
            f"{dated.table.name} holds dates ({quoted(dated.cells, 2)}), but {plain.table.name} holds numbers "
            f"({quoted(plain.cells, 2)}). Use one kind of time in all tables, or set 'date_format' for the second."
        )
    _settle_orders(columns, found)
    if not columns or not columns[0].dated:
        for rows in tables.values():
            rows.core["time"] = rows.core["moment"] = np.round(rows.times.values, 10)[rows.core.index]
        return None
    field = [times for times in columns if "activity" not in tables or times is not tables["activity"].times]
    start = min(np.nanmin(times.values) for times in field or columns) // dates.DAY * dates.DAY
    for rows in tables.values():
        rows.core["moment"] = (rows.times.values[rows.core.index] - start) / dates.DAY
    _times_of_day(tables, time_of_day, found)
    return dates.as_datetime(start)


def _serials_to_dates(columns: list[Times], found: Findings) -> None:
    """Read numbers as Excel's dates, if every time in the study can be a date."""
    plain = [times for times in columns if not times.dated]
    low, high = dates.SERIALS
    if any(times.declared or np.nanmin(times.values) < low or np.nanmax(times.values) > high for times in plain):
        return
    for times in plain:
        times.dated, times.readings = True, {"": dates.from_serials(times.values)}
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
    return (
        f"{times.table.where([times.cells.index[at]])}: the date '{times.cells.iloc[at]}' could be "
        f"{dates.as_datetime(one[at]).date()} ({first}) or {dates.as_datetime(other[at]).date()} ({second}), and no "
        f"other row settles it. Under [data], set dayfirst = true or dayfirst = false{year_first}."
    )


def _times_of_day(tables: dict[str, Rows], rule: str | None, found: Findings) -> None:
    """Keep times of day only where a site was searched more than once a day, unless the user has chosen."""
    keep = rule == "keep"
    if rule is None and "searches" in tables:
        visits = tables["searches"].core[["site", "moment"]].dropna().drop_duplicates()
        keep = bool(visits.assign(moment=np.floor(visits.moment)).duplicated().any())
        if keep:
            found.notes.append(
                f"{tables['searches'].table.name}: a site is searched more than once a day, so times of day were "
                'kept. To use whole days, set time_of_day = "drop" under [data].'
            )
    for kind, rows in tables.items():
        core, day = rows.core, np.floor(rows.core.moment)
        hourly = kind == "activity" and core.moment.nunique() > day.nunique()
        core["time"] = core.moment if keep or hourly else day
        if rule is None and (cut := core.time < core.moment).any():
            found.notes.append(
                f"{rows.table.name}: dropped {counted(cut.sum(), 'time of day', 'times of day')}, since a day's "
                'searches count as one instant. To use them, set time_of_day = "keep" under [data].'
            )
