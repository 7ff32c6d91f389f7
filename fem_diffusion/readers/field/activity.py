"""The table of daily activity and the days' covariates."""

import numpy as np
import pandas as pd

from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.findings import Findings, counted, quoted
from fem_diffusion.readers.tables import Table


def read_activity(table: Table, source: Source, found: Findings) -> Rows:
    """Rows with `activity`, the share q of the day that is fit for movement."""
    roles = Roles(table, source, found)
    times = roles.times()
    titles = roles.take("activity", required=roles.near_miss("activity") is not None)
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
            f"{table.where(cells.index[missing])}: '{titles[0]}' is missing on {counted(missing.sum(), 'day')}, "
            "which counts as 1."
        )
    return roles.rows({"activity": share.fillna(1.0).to_numpy()}, times)


def one_a_time(rows: Rows, times: pd.Series, found: Findings) -> pd.DataFrame:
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
    if end > start:
        ends = np.minimum(days.time + 1, days.time.shift(-1).fillna(np.inf))
        uncovered = end - start - (ends.clip(start, end) - days.time.clip(start, end)).sum()
        if uncovered > 1e-6:
            found.notes.append(
                f"{rows.table.name}: has no row for {uncovered:g} of the {end - start:g} days from the first search "
                "to the last. Their activity is 1."
            )
    return days
