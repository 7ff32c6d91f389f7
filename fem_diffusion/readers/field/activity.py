"""The table of daily activity and the days' covariates."""

import difflib

import numpy as np
import pandas as pd

from fem_diffusion.notes import assumption, rule_mends
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import fold
from fem_diffusion.readers.tables.units import TIME_UNITS
from fem_diffusion.text import counted


def read_activity(table: Table, source: Source, found: Findings) -> Rows:
    """Rows with `activity`, the share q of the day that is fit for movement."""
    roles = Roles(table, source, found)
    times = roles.times()
    free = [fold(title) for title in roles.free]
    meant = any("activity" in name for name in free) or bool(difflib.get_close_matches("activity", free, cutoff=0.8))
    titles = roles.take("activity", required=meant and "activity" not in roles.named)
    if not titles:
        if "activity" not in roles.named:
            table.notes.append(
                f"{table.name}: has no column 'activity', so every day is fully active and its columns are covariates."
            )
        return roles.rows({"activity": np.ones(len(table.frame))}, times)
    cells = table.frame[titles[0]]
    missing = table.missing(titles[0])
    share = table.loose_numbers(titles[0])
    if (wrong := ~share.between(0, 1) & ~missing).any():
        found.problems.append(
            f"{table.where(cells.index[wrong])}: '{titles[0]}' must be a share from 0 to 1, not "
            f"{quoted(cells[wrong])}. Divide hours by those of a full day, and write a percentage with its % sign."
        )
    if missing.any():
        table.notes.append(
            assumption(
                f"{table.where(cells.index[missing])}: '{titles[0]}' is missing on {counted(missing.sum(), 'day')}, "
                "which counts as 1."
            )
        )
    return roles.rows({"activity": share.fillna(1.0).to_numpy()}, times)


def day_length(times: pd.Series, unit: str | None) -> float:
    """How long a row of days holds, in the study's unit: one day, or one longer unit if the rows go by whole ones."""
    days = TIME_UNITS.get(unit or "day", 1.0)
    return 1.0 if times.empty or (days > 1 and not (times % 1).any()) else 1 / days


def one_a_time(rows: Rows, times: pd.Series, unit: str | None, found: Findings) -> pd.DataFrame:
    """The activity with its covariates, in order of time. It should cover the `times` of searches and traps."""
    days = rows.core[["time", "activity"]].join(rows.covariates)
    extra = days.duplicated("time")
    if (differing := extra & ~days.duplicated()).any():
        wrong = rows.core[differing]
        found.problems.append(
            f"{rows.where(wrong)}: the time {quoted(rows.written(wrong))} already has a row with other values. "
            "Keep one row a day."
        )
    elif extra.any():
        found.notes.append(f"{rows.where(rows.core[extra])}: dropped {counted(extra.sum(), 'repeat')} of a day.")
    days = days[~extra].sort_values("time")
    start = times.min()
    end = times.max()
    day = day_length(days.time, unit)
    ends = np.minimum(days.time + day, days.time.shift(-1).fillna(np.inf))
    uncovered = end - start - (ends.clip(start, end) - days.time.clip(start, end)).sum()
    known = unit in TIME_UNITS
    if uncovered > (0.05 * (end - start) if day < 1 else 1e-6):
        name = "days" if known and (day != 1 or TIME_UNITS[str(unit)] == 1) else f"{unit or 'time unit'}s"
        text = (
            f"{rows.table.name}: has no row for {uncovered / day:g} of the {(end - start) / day:g} {name} from the "
            "first search to the last. Their activity is 1."
        )
        if known or uncovered < (end - start) / 2:
            found.assume(text)
        else:
            advice = "A row lasts one unit of time here. To make it last a day, name the unit with 'time_unit'."
            mends = rule_mends("time_unit", hour="The times are hours", minute="Minutes", day="Days")
            found.warn(f"{text} {advice}", *mends)
    return days
