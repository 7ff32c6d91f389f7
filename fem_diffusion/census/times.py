"""The times of a census: numbers or dates, which must fall on an even grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing
from fem_diffusion.readers.field.dates import DAY
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.field.times import read_times
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.tables import Table

_HOUR = 3600


def census_times(
    table: Table, column: str, options: Mapping[str, Any] | None = None, site: str | None = None
) -> pd.Series:
    """A column of times as numbers. Dates become calendar years, months, days or hours, by how far apart they lie.

    `site` is the column of sites, if the table is long.
    """
    found = Findings()
    keys = Keys(options, None, path="", source=table.name, problems=found.problems)
    spelling = keys.text("date_format")
    dayfirst = keys.flag("dayfirst")
    source = Source("counts", table, keys, columns={}, format="table", date_format=spelling, dayfirst=dayfirst)
    times = read_times(table, column, source, found)
    found.raise_problems()
    if len(times.readings) > 1:
        raise InputError(
            f"{table.name}: the dates of '{column}' can be read with the day or the month first. Write them as "
            "2004-06-30, or set the option 'dayfirst'."
        )
    values = times.values
    if times.dated and _several_a_day(values, table.frame[site].to_numpy() if site else np.zeros(len(values))):
        values = values + times.summer_time
        values = (values - values.min()) / _HOUR
        table.notes.append(f"{table.name}: read the times of '{column}' as hours since the first.")
    elif times.dated:
        values = _from_dates(table, column, values)
    return pd.Series(values, index=table.frame.index)


def _several_a_day(seconds: np.ndarray, sites: np.ndarray) -> bool:
    """Whether the clock tells censuses apart, and not only the order of the sites or a second count of one."""
    visits = pd.DataFrame({"site": sites, "moment": seconds}).drop_duplicates().sort_values("moment")
    gaps = visits.groupby("site")["moment"].diff().dropna()
    return bool(len(gaps) > 2 and gaps.median() < 0.6 * DAY and (gaps == gaps.median()).mean() > 0.75)


def _from_dates(table: Table, column: str, seconds: np.ndarray) -> np.ndarray:
    days = np.floor(seconds / DAY)
    moments = days.astype("int64").astype("datetime64[D]")
    steps = np.diff(np.unique(days))
    months = moments.astype("datetime64[M]").astype(float)
    years = len(np.unique(months // 12))
    within_half_a_year = len(np.unique(months % 12)) <= 6
    one_season_a_year = (steps > 180).sum() == years - 1
    if years > 2 and within_half_a_year and one_season_a_year:
        values = 1970 + months // 12
        unit = "calendar years"
    elif len(steps) and steps.min() >= 20 and (steps % steps.min()).any():
        values = months - months.min()
        unit = f"months since {moments.min().astype('datetime64[M]')}"
    else:
        values = days - days.min()
        unit = f"days since {moments.min()}"
    table.notes.append(f"{table.name}: read the dates of '{column}' as {unit}.")
    return values


def regular_grid(name: str, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The even grid that holds these times, and each one's place on it. Its step is the shortest between them."""
    distinct = np.unique(times)
    if len(distinct) < 2:
        raise InputError(f"{name}: has counts at fewer than two times. A census needs a series of them.")
    gaps = np.diff(distinct)
    spans = np.rint(gaps / np.median(gaps[gaps < 1.1 * gaps.min()]))  # rounded times, such as 0.33 and 0.67, will do
    step = (distinct[-1] - distinct[0]) / spans.sum()
    uneven = np.abs(gaps / step - spans) > 0.05
    # One misplaced time can set a step so short that the real censuses look like a few among many gaps.
    too_many_steps = spans.sum() >= min(limits.CENSUS_TIMES, 20 * len(distinct))
    mostly_gaps = len(gaps) > 4 and np.median(spans) > 1
    if uneven.any() or too_many_steps or mostly_gaps:
        usual = np.median(gaps)
        odd = (f"{time:.10g}" for time in distinct[1:][np.abs(gaps - usual) > 0.05 * usual])
        raise InputError(
            f"{name}: the censuses are not evenly spaced. They are mostly {usual:g} apart, but not before the times "
            f"{listing(odd, 5)}. Correct those, or number the censuses 1, 2, 3, ... and use that as the time."
        )
    grid = distinct[0] + step * np.arange(int(spans.sum()) + 1)
    return grid, np.append(0, np.cumsum(spans)).astype(int)[np.searchsorted(distinct, times)]
