"""Field work that runs across midnight, whose two dates are one night."""

import numpy as np
import pandas as pd

from fem_diffusion.notes import Mend
from fem_diffusion.readers.field.clocks import spelt
from fem_diffusion.readers.field.dates import DAY
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.findings import Findings

_HOUR = 3600
_LEAST_REST = 6
"""Hours of daylight without a record that mark work as nocturnal. Fewer would cut work that goes on round the clock."""
_MENDS = (Mend("A night is one search", {"data.day_starts": 12}), Mend("Days part at midnight", {"data.day_starts": 0}))


def field_days(rows: Rows, day_starts: int) -> np.ndarray:
    """A file's times as whole days since 1970, where each day runs from the hour `day_starts`."""
    return (rows.times.values - rows.times.has_clock * day_starts * _HOUR) // DAY


def find_day_start(tables: list[Rows], found: Findings) -> int:
    """The hour at which to part the days: 0, unless the work clearly rests by day and runs across midnight."""
    timed = [rows for rows in tables if rows.times.has_clock.any()]
    hours = np.unique(
        [hour for rows in timed for hour in np.unique(rows.times.values[rows.times.has_clock] % DAY / _HOUR)]
    )
    hours = hours[~np.isnan(hours)]
    if len(hours) < 2:
        return 0
    gaps = np.diff(hours)
    over_midnight = hours[0] + 24 - hours[-1]
    morning = hours[gaps.argmax()]
    evening = hours[gaps.argmax() + 1]
    name = timed[0].table.name
    if gaps.max() < max(_LEAST_REST, 2 * over_midnight) or not morning < 12 < evening:
        if over_midnight <= 1 and ((hours < 3) | (hours > 21)).sum() > len(hours) / 2:
            found.warn(
                f"{name}: most times lie round midnight, so one night is split between two dates, each of which "
                "counts as a search. To make a night one search, set day_starts = 12 under [data].",
                *_MENDS,
            )
        return 0
    period = " to ".join(spelt(round(hour * _HOUR)) for hour in (evening, morning))
    what = f"{name}: the times run across midnight, from {period}"
    if not _agree(tables, 12):
        found.warn(
            f"{what}, so one night is split between two dates, each of which counts as a search. To make a night "
            "one search, list it under the date of its evening, and set day_starts = 12 under [data].",
            *_MENDS,
        )
        return 0
    found.assume(
        f"{what}, so each night counts as one day, under the date of its evening. To part the days at midnight, "
        "set day_starts = 0 under [data].",
        *_MENDS,
    )
    return 12


def _agree(tables: list[Rows], day_starts: int) -> bool:
    """Whether, with days that start at this hour, no more captures miss the listed searches than before."""

    def visits(kinds: tuple[str, ...], hour: int) -> set[tuple[float, str]]:
        parts = [rows for rows in tables if rows.kind in kinds and "site" in rows.core]
        frames = [rows.core.assign(day=field_days(rows, hour)[rows.core.index]) for rows in parts]
        return {
            (day, site) for frame in frames for day, site in zip(frame.day, frame.site, strict=True) if pd.notna(day)
        }

    listed = [rows for rows in tables if rows.kind in ("searches", "traps")]
    if not listed or any(rows.ranged and rows.kind == "searches" for rows in listed):
        return True
    if any(rows.kind == "traps" for rows in listed):
        return False
    missed = [len(visits(("captures",), hour) - visits(("searches",), hour)) for hour in (day_starts, 0)]
    return missed[0] <= missed[1]
