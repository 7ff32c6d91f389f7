"""The columns that together give a row's time: a date or a number, perhaps in parts, and any time of day."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.notes import problem, warning
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.aliases import words_of
from fem_diffusion.readers.field import clocks, dates
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.field.times import Times, as_days, read_times
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import number
from fem_diffusion.text import counted


@dataclass(frozen=True, eq=False)
class TimeColumns:
    """Chooses and reads them, in one table."""

    table: Table
    source: Source
    found: Findings

    def holds_dates(self, title: str) -> bool:
        """Whether a column spells dates, and not just times of day."""
        spelt = any(map(dates.read_date, map(str, self.table.frame[title].iloc[:50])))
        return spelt and clocks.read_clocks(self.table, title) is None

    def holds_serials(self, title: str) -> bool:
        """Whether a column holds a spreadsheet's numbers for dates."""
        return bool(self.table.frame[title].iloc[:50].map(str).map(number).between(*dates.SERIALS).any())

    def for_time(self, choices: list[str], free: list[str]) -> list[str]:
        """Of the `choices`: year, month and day, a date with its time of day, or else the best name."""
        table = self.table
        parts = [title for name in ("year", "month", "day") if (title := table.find(name))]
        if not choices:
            return []
        first = choices[0]
        if self.holds_dates(first):
            return self._with_clock(first, [], free, last=None) if self.source.kind == "traps" else [first]
        if len(parts) == 3 and first == parts[2]:
            return parts
        others = [[title] for title in choices[1:] if self.holds_dates(title) or self.holds_serials(title)]
        dated = others[0] if others else parts if len(parts) == 3 else []
        if choices[1:] and (clocks.read_clocks(table, first) is not None or table.missing(first).all()):
            plain = dated and not table.missing(first).any() and not self.holds_serials(dated[0])
            return [*dated, first] if plain or (dated and self._guesses()) else dated or [choices[1]]
        if not dated:
            return [first]
        own, days, both = (len(table.frame[titles].drop_duplicates()) for titles in ([first], dated, [first, *dated]))
        if both == min(own, days):  # one number to a date: an occasion
            return [first]
        whole_hours = table.frame[first].map(number).between(1, 24).any()  # as likely to be minutes spent
        is_clock = not whole_hours and clocks.read_clocks(table, first, numerals=True) is not None
        return [*dated, first] if is_clock and self._guesses() else dated

    def for_limit(self, role: str, choices: list[str], time: list[str], free: list[str]) -> list[str]:
        """The start or the end of a range: the best of the `choices` that holds times, with its time of day.

        `time` is the table's own column of times, to which bare hours of opening and closing belong.
        """
        table = self.table
        timed = [
            title for title in choices if len(table.frame) and all(map(dates.is_clock, table.frame[title].unique()))
        ]
        dated = [title for title in choices if self.holds_dates(title)]
        if dated := dated or [title for title in choices if self.holds_serials(title)]:
            return self._with_clock(dated[0], timed, free, last=role == "end")
        if self.source.kind == "traps" and time and self.holds_dates(time[0]):
            named = [title for title in choices if clocks.read_clocks(table, title, numerals=True) is not None]
            bare = [title for title in free if clocks.read_clocks(table, title) is not None]
            guessed = named or (bare[role == "end" :] if len(bare) == 2 else [])
            if timed or (guessed and self._guesses()):
                return [time[0], (timed or guessed)[0]]
        return [title for title in choices if table.frame.empty or table.frame[title].map(number).notna().mean() > 0.5][
            :1
        ]

    def _with_clock(self, date: str, named: list[str], free: list[str], *, last: bool | None) -> list[str]:
        if named:
            return [date, named[0]]
        has_own = any((days % 1 > 0).any() for days in as_days(self.table.frame[date].head(200)))
        if self.source.kind != "traps" or has_own:
            return [date]
        clock = clocks.clock_of(self.table, date, free, last=last)
        return [date, clock] if clock and self._guesses() else [date]

    def _guesses(self) -> bool:
        """Whether a column that only seems to hold the time of day may be used."""
        self.found.guessed |= not self.source.literal
        return not self.source.literal

    def read(self, *limits: list[str], name: str) -> Times:
        """The times that each list of columns gives, one list after another. Read together, they are read alike."""
        days, seconds, written = zip(*map(self._split, limits), strict=True)
        zoned = [_with_zone(cells, titles) for cells, titles in zip(written, limits, strict=True)]
        return self.from_cells(pd.concat(days), name).at_clocks(np.concatenate(seconds), pd.concat(zoned))

    def from_cells(self, cells: pd.Series, name: str) -> Times:
        """Any cells as a column of times."""
        return read_times(replace(self.table, frame=cells.to_frame(name)), name, self.source, self.found)

    def _joined(self, titles: list[str]) -> pd.Series:
        first, *others = (self.table.frame[title] for title in titles)
        return first.str.cat(others, sep=" ").str.strip() if others else first

    def _split(self, titles: list[str]) -> tuple[pd.Series, np.ndarray, pd.Series]:
        """The days as text, the times of day in seconds, and both as text."""
        spelling = self.source.date_format or ""
        seconds = None
        if len(titles) > 1 and not re.search("%[HI]", spelling):
            days = self._joined(titles[:-1])
            whole = any(map(dates.read_date, days.head(50))) or (len(titles) == 2 and "%" not in spelling)
            seconds = clocks.read_clocks(self.table, titles[-1], numerals=whole)
        if seconds is None:
            return self._joined(titles), np.full(len(self.table.frame), np.nan), self._joined(titles)
        if self.source.kind == "traps":
            seconds = self._filled(titles[-1], seconds)
        cells = zip(self.table.frame[titles[-1]], seconds, strict=True)
        text = [cell if dates.is_clock(cell) else clocks.spelt(clock) for cell, clock in cells]
        return days, seconds, days.str.cat(text, sep=" ").str.strip()

    def _filled(self, title: str, seconds: np.ndarray) -> np.ndarray:
        """A trap's hours, with the usual one where a row lacks its own. Midnight would be a worse guess."""
        lacking = np.isnan(seconds)
        if not lacking.any():
            return seconds
        usual = np.quantile(seconds[~lacking], 0.5, method="lower")
        rows = self.table.frame.index[lacking]
        text = (
            f"{self.table.where(rows)}: '{title}' gives no time of day in {counted(len(rows), 'row')}, so the column's "
            f"usual one, {clocks.spelt(usual)}, was taken. Fill it in."
        )
        self.table.notes.append(warning(text))
        return np.where(lacking, usual, seconds)

    def refuse_contradictions(self, title: str, values: np.ndarray, usual: list[str]) -> None:
        """Stop at plain numbers that another column of times contradicts: they may be hours, or days of a month."""
        table = self.table
        for other in table.frame.columns.difference([title, *table.ignored], sort=False):
            if not (other in usual or re.search("date|datum|fecha", other, re.IGNORECASE)):
                continue
            readings = as_days(table.frame[other]) or [table.frame[other].map(number).to_numpy(float)] * (
                other in usual
            )
            pairs = [pd.DataFrame({"own": values, "other": days}).dropna() for days in readings]
            if pairs and not any(pair.sort_values(["own", "other"]).other.is_monotonic_increasing for pair in pairs):
                text = (
                    f"{table.name}: '{title}' and '{other}' put the rows in different orders. Say which is the time: "
                    f"for example, set {toml.columns(time=other)} beside the file's name."
                )
                mends = (table.mend(f"The time is '{one}'", columns={"time": one}) for one in (other, title))
                raise InputError(problem(text, *mends))

    def refuse_restarts(self, title: str) -> None:
        """Stop at a guessed column of numbers that may start again each month, year or session."""
        table = self.table
        for name, spelling in (("month", "%m %d"), ("year", "%Y %j"), ("session", None)):
            period = next(table.matching([name]), None)
            if period is None or table.frame[period].nunique() < 2:
                continue
            keys = {"columns": {"time": [period, title]}, "date_format": spelling} if spelling else {"format": "secr"}
            text = (
                f"{table.name}: '{title}' may start again in each '{period}'. If it does, set "
                + " and ".join(toml.line(key, value) for key, value in keys.items())
                + ("" if spelling else " for a file in the layout of secr")
                + f"; if it runs on, set {toml.columns(time=title)}."
            )
            runs_on = table.mend("It runs on", columns={"time": title})
            raise InputError(problem(text, table.mend("It starts again", **keys), runs_on))


def _with_zone(cells: pd.Series, titles: list[str]) -> pd.Series:
    """Times marked as UTC, if their column's name says that they are."""
    if {"utc", "gmt"}.isdisjoint(words_of(" ".join(titles))) or re.search(r"[+-]\d", titles[-1]):
        return cells
    return cells.str.replace(r"(\d:\d\d(:\d\d)?)$", r"\1Z", regex=True)
