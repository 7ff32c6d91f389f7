"""One check over the whole timeline, for what no single cell shows: a mistyped year, or day and month swapped."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.findings import Findings, quoted

_BREAK = 10
"""A gap of so many usual gaps parts two spells of field work. Less would part a season at every week of rain."""
_FAR = 3
"""A brief spell is stray if it lies so many lengths of the main one from any other."""
_YEAR = 365.25


def check_timeline(tables: list[Rows], origin: datetime | None, found: Findings) -> None:
    """Note times that do not fit with the rest, in all the field tables together."""
    columns = [rows.core[title] for rows in tables for title in ("time", "start") if title in rows.core]
    times = np.unique(np.concatenate([np.empty(0), *(column.dropna() for column in columns)]))
    times = times if origin is None else np.unique(np.floor(times))
    swapped = {} if origin is None else _swapped(times, origin)
    if swapped:
        assert origin is not None
        first, other = ((origin + timedelta(days=day)).date() for day in next(iter(swapped.items())))
        _note(
            tables,
            np.array(list(swapped)),
            origin,
            f"may have day and month swapped, as spreadsheets do: {first} would be {other}, close to the other dates",
            found,
        )
    strays = np.setdiff1d(_strays(times, dated=origin is not None), list(swapped))
    _note(tables, strays, origin, "is far from all the others", found)
    for rows in tables:
        if origin is not None and "individual" in rows.core and not swapped and not len(strays):
            _note_long_absences(rows, found)


def _note(tables: list[Rows], times: np.ndarray, origin: datetime | None, what: str, found: Findings) -> None:
    for rows in tables if len(times) else ():
        own = rows.core.filter(["time", "start"])
        part = rows.core[(own if origin is None else np.floor(own)).isin(times).any(axis=1)]
        part = part[~rows.written(part).isin(rows.table.true_values).to_numpy()]
        if len(part):
            right = rows.table.mend("They are right", true_values=[str(cell) for cell in rows.written(part).unique()])
            labels = list(rows.written(part))
            if "start" in part and origin is not None:
                labels = [
                    str((origin + timedelta(days=day)).date()) for day in times if day in np.floor(own).to_numpy()
                ]
            found.warn(
                f"{rows.where(part)}: the time {quoted(labels)} {what}. Check it in '{rows.times.column}', since "
                "a wrong month or year can change the estimates greatly. If it is right, list it under "
                "'true_values'.",
                right,
            )


def _strays(times: np.ndarray, *, dated: bool) -> np.ndarray:
    """The times of brief spells far from the rest, and of those that would continue the main one in another year."""
    if len(times) < 3:
        return times[:0]
    gaps = np.diff(times)
    usual = np.quantile(gaps, 0.5, method="lower")
    spells = np.split(times, np.flatnonzero(gaps > _BREAK * usual) + 1)
    main = max(spells, key=len)
    reach = max(_FAR * (main[-1] - main[0]), 2 * _BREAK * usual)
    strays = [times[:0]]
    brief = [len(spell) <= max(1, len(main) / 4) for spell in spells]
    between = [np.inf, *gaps[gaps > _BREAK * usual], np.inf]
    for at, spell in enumerate(spells):
        if spell is main:
            continue
        far = min(between[at : at + 2]) > reach
        if (brief[at] and far and sum(brief) <= 3) or (dated and len(spells) == 2 and _continues(spell, main, usual)):
            strays.append(spell)
    return np.concatenate(strays)


def _continues(spell: np.ndarray, main: np.ndarray, usual: float) -> bool:
    """Whether a spell, moved by whole years, would fill in or adjoin the main one; or lies years from it."""
    years = round((np.median(main) - np.median(spell)) / _YEAR)
    moved = spell + round(years * _YEAR)
    after = np.searchsorted(main, moved).clip(1, len(main) - 1)
    apart = np.minimum(np.abs(moved - main[after - 1]), np.abs(moved - main[after]))
    return abs(years) >= 3 or (years != 0 and 0 < apart.min() <= 3 * usual + 1)


def _swapped(days: np.ndarray, origin: datetime) -> dict[float, float]:
    """The days that, with day and month exchanged, make their year's field work far shorter; each with that reading."""
    calendar = pd.Series([origin + timedelta(days=day) for day in days], index=days, dtype=object)
    found: dict[float, float] = {}
    if all(date.day == 1 for date in calendar):  # times that give only the month
        return found
    for _, dates in calendar.groupby([date.year for date in calendar]):
        other = {
            day: float((date.replace(month=date.day, day=date.month) - origin).days)
            for day, date in dates.items()
            if date.day <= 12 and date.day != date.month
        }
        certain = dates.index.difference(list(other)).to_numpy()
        if len(certain):
            other = {
                day: swap
                for day, swap in other.items()
                if np.abs(certain - day).min() >= 14 and np.abs(certain - swap).min() < np.abs(certain - day).min()
            }
        mended = [other.get(day, day) for day in dates.index]
        if len(dates) >= 3 and np.ptp(mended) < np.ptp(dates.index) / (2 if len(dates) > 4 and len(certain) else 5):
            found |= other
    return found


def _note_long_absences(rows: Rows, found: Findings) -> None:
    """Note the odd animal that is away for a year, where hundreds of days separate no others' captures."""
    if not rows.core.time.max() - rows.core.time.min() > 0.8 * _YEAR:
        return
    core = rows.core.sort_values(["individual", "time"])
    away = core.groupby("individual").time.diff()
    long = away > 0.8 * _YEAR
    if 0 < long.sum() <= min(5, 0.05 * (away > 0).sum()) and away[~long].max() < _YEAR / 5:
        part = core[long | long.shift(-1, fill_value=False)]
        found.warn(
            f"{rows.where(part)}: {quoted(part.individual)} is recaptured after {away[long].min():,.0f} days or "
            f"more, and no other animal after more than {away[~long].max():,.0f}. Check the year, and whether ids "
            "were used again in another season."
        )
