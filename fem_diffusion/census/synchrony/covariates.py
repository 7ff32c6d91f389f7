"""The table of covariates: yearly or monthly, common to all sites or each site's own."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fem_diffusion.census.counts import Counts
from fem_diffusion.census.times import census_times
from fem_diffusion.census.titles import NAMES, ROW_NUMBERS, without_ignored
from fem_diffusion.errors import InputError, listing
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.tables import Table, read_table
from fem_diffusion.readers.tables.cells import fold, is_numeral

WINTER = (12, 1, 2, 3)
"""The months of the paper's NAO index."""
_ROW_NUMBERS = frozenset(map(fold, (*ROW_NUMBERS, "id")))


class Covariates(NamedTuple):
    """`values[site, step, k]` acts on the change from census `step` to the next. NaN where it is not known."""

    names: tuple[str, ...]
    values: np.ndarray
    source: str


def read_covariates(
    source: Any,
    counts: Counts,
    notes: list[str],
    use: Sequence[str] | None,
    months: Sequence[int] | None,
    lag: int,
    options: Mapping[str, Any],
) -> Covariates:
    """The covariates of each step of the counts. With a `lag`, those of that many censuses earlier."""
    if not isinstance(lag, Integral):
        raise InputError(f"lag is {lag!r}. Give a whole number of censuses.")
    table = read_table(
        source, name="the covariates", options=options, expect=NAMES["time"], topic=("covariate",), words=counts.sites
    )
    table = without_ignored(table)
    time = table.column(*NAMES["time"], mend="Give a table of time, and one column for each covariate.")
    site = table.find(*NAMES["site"])
    month = table.find("month")
    month = None if month == time else month
    keys = pd.DataFrame({"time": _times(table, time, options), "site": table.ids(site) if site else ""})
    if month and months is None and not keys.duplicated().any():
        table.notes.append(f"{table.name}: has one row for each time, so '{month}' is not used.")
    elif months is not None and not month:
        raise InputError(f"{table.name}: has no column 'month' to choose months from. Add it, or leave out 'months'.")
    names = _names(table, use, (time, site, month))
    values = pd.DataFrame({name: _numbers(table, name) for name in names})
    if month and (months is not None or keys.duplicated().any()):
        keys, values = _seasons(table, keys.assign(month=table.numbers(month)), values, months)
    else:
        keys, values = _distinct(table, keys, values)
    arranged = _arranged(keys.assign(time=keys["time"] + lag * counts.step), values, counts, by_site=bool(site))
    if np.isnan(arranged).any(axis=2).all():
        raise InputError(
            f"{table.name}: has no values for the {'sites and ' * bool(site)}times of the counts, {counts.times[0]:g} "
            f"to {counts.times[-2]:g}. Write the times, and any sites, as {counts.name} does."
        )
    notes.extend(table.notes)
    return Covariates(tuple(names), arranged, table.name)


def _times(table: Table, column: str, options: Mapping[str, Any] | None) -> pd.Series:
    """Dates must come down to calendar years: days or months since a table's first would not match another's."""
    notes_before = len(table.notes)
    times = census_times(table, column, options)
    if any(" since " in note for note in table.notes[notes_before:]):
        raise InputError(
            f"{table.name}: the dates of '{column}' are not yearly. For a monthly index, give the columns year and "
            "month; otherwise number the censuses alike in the counts and the covariates."
        )
    return times


def _names(table: Table, use: Sequence[str] | None, keys: Sequence[str | None]) -> list[str]:
    chosen = [use] if isinstance(use, str) else use
    if not chosen:
        others = [title for title in table.frame if title not in keys]
        chosen = [title for title in others if _is_covariate(table, title)]
        if skipped := [title for title in others if title not in chosen]:
            table.notes.append(
                f"{table.name}: left out {quoted(skipped)}, as text, empty cells or row numbers are no covariate. "
                "Code a category as 0 and 1."
            )
    if not chosen:
        raise InputError(f"{table.name}: has no covariates. Add a column of numbers for each, beside the time.")
    return list(dict.fromkeys(table.column(name, mend="Correct 'use'.") for name in chosen))


def _is_covariate(table: Table, title: str) -> bool:
    cells = table.frame[title]
    numbering = fold(title) in _ROW_NUMBERS and cells.str.isdecimal().all() and cells.is_unique
    return not numbering and any(isinstance(cell, str) and is_numeral(cell) for cell in cells.unique())


def _numbers(table: Table, name: str) -> pd.Series:
    try:
        values = table.numbers(name, missing=True)
    except InputError as error:
        raise InputError(f"{error} If it is not a covariate, name those that are under 'use' (--use).") from None
    if (coded := values.isin([-99.9, -99.99, -999, -999.9, -9999])).any():
        raise InputError(
            f"{table.where(values.index[coded])}: '{name}' is {values[coded].iloc[0]:g}, a usual code for a missing "
            "value. Empty the cell, or list the code under 'missing_values'."
        )
    table.question_wild(name, values)
    return values


def _distinct(table: Table, keys: pd.DataFrame, values: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    kept = ~pd.concat([keys, values], axis=1, ignore_index=True).duplicated()
    keys = keys[kept]
    values = values[kept]
    if len(twice := keys[keys.duplicated(keep=False)]):
        raise InputError(
            f"{table.where(twice.index)}: these rows give different values for the same time "
            f"({quoted(f'{time:g}' for time in twice['time'])}). Keep one row for each time."
        )
    return keys, values


def _seasons(
    table: Table, keys: pd.DataFrame, values: pd.DataFrame, months: Sequence[int] | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The mean over a season's months, under the year of its first. A season that lacks a month has no value."""
    season = list(WINTER if months is None else np.atleast_1d(months).tolist())
    if not season or not set(season) <= set(range(1, 13)) or len(set(season)) < len(season):
        raise InputError(f"months is {listing(season, 12) or 'empty'}. Give distinct months from 1 to 12, in order.")
    if (wrong := ~keys["month"].isin(range(1, 13))).any():
        raise InputError(f"{table.where(keys.index[wrong])}: the month is not a number from 1 to 12. Correct it.")
    keys, values = _distinct(table, keys, values)
    later = dict(zip(season, np.cumsum(np.diff(season, prepend=season[0]) < 0), strict=True))
    if max(later.values()) > 1:
        raise InputError(f"months is {listing(season, 12)}. Give them in the order of the calendar, as in 12, 1, 2, 3.")
    years = (keys["time"] - keys["month"].map(later)).rename("time")
    groups = values.groupby([years, keys["site"]])
    means = groups.mean().where(groups.count() == len(season))
    span = f"from month {season[0]} of year t to month {season[-1]} of {'t + 1' if later[season[-1]] else 't'}"
    table.notes.append(
        f"{table.name}: is monthly. The value of year t is the mean of months {listing(season, 12)}, {span}. "
        "The options 'months' and 'lag' choose another season."
    )
    return means.index.to_frame(index=False), means.reset_index(drop=True)


def _arranged(keys: pd.DataFrame, values: pd.DataFrame, counts: Counts, *, by_site: bool) -> np.ndarray:
    place = (keys["time"].to_numpy(dtype=float) - counts.times[0]) / counts.step
    step = np.rint(np.clip(place, -1, len(counts.times))).astype(int)
    known = (np.abs(place - step) < 0.05) & (step >= 0) & (step < len(counts.times) - 1)
    arranged = np.full((len(counts.sites), len(counts.times) - 1, values.shape[1]), np.nan)
    if by_site:
        site = pd.Index(counts.sites).get_indexer(keys["site"])
        known &= site >= 0
        arranged[site[known], step[known]] = values.to_numpy()[known]
    else:
        arranged[:, step[known]] = values.to_numpy()[known]
    return arranged
