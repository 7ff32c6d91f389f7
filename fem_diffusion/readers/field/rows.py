"""A field table on its way to being checked, and finding the column that plays each role in it."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.field.times import Times, as_days, read_times
from fem_diffusion.readers.findings import Findings, at_rows, quoted
from fem_diffusion.readers.tables import Table, read_table
from fem_diffusion.readers.tables.cells import as_text, fold, number

_TOPICS = {
    "captures": ("capt", "catch"),
    "searches": ("search", "effort"),
    "activity": ("activ", "weather"),
    "traps": ("trap", "open", "deploy"),
    "releases": ("releas", "batch"),
    "encounters": ("encount", "unmarked"),
    "covariates": ("covar", "trait"),
}
"""Parts of the titles that each table's sheet is likely to have."""
_JOINED_BY = ("individual", "site", "time")
_OTHER_TIMES = (
    "recapture_date",
    "release_date",
    "marking_date",
    "date_time",
    "night",
    "hour",
    "hours",
    "days",
    "week",
    "year",
)
"""Names that are taken for the time only where a table has one of them, and none of the usual ones."""


@dataclass(eq=False)
class Rows:
    """`core` holds `row` (the number in the file) and the roles; its index points into `covariates` and `times`."""

    table: Table
    core: pd.DataFrame
    covariates: pd.DataFrame
    times: Times
    columns: dict[str, list[str]]
    """The table's columns for each role that one plays."""
    kind: str
    """The table's key under `[data]`."""
    headings: int = 0
    """The number of times that head the columns of a wide table of captures. They are the last of `times`."""
    listed_times: list[float] = field(default_factory=list)
    """Those times, once they are on the study's axis."""

    @property
    def ranged(self) -> bool:
        """Whether each row has a first and a last time. `times` then holds all the last ones, then all the first."""
        return "start" in self.columns and ("end" in self.columns or "time" in self.columns)

    def where(self, part: pd.DataFrame) -> str:
        """The start of a message about some rows of `core`."""
        if "file" not in part:
            return self.table.where(part.row)
        return "; ".join(f"{name}, {at_rows(numbers)}" for name, numbers in part.groupby("file", sort=False).row)

    def repeat(self, counts: np.ndarray) -> np.ndarray:
        """Repeat each row of `core` so many times, and return each copy's number from 0."""
        copies = self.core.index.repeat(counts)
        written = self.times.cells.iloc[copies].to_frame(self.times.column)
        self.times = replace(self.times, table=replace(self.times.table, frame=written))
        self.core, self.covariates = (
            frame.loc[copies].reset_index(drop=True) for frame in (self.core, self.covariates)
        )
        return np.arange(len(copies)) - np.repeat(np.cumsum(counts) - counts, counts)

    def written(self, part: pd.DataFrame) -> pd.Series:
        """The times of some rows as they were written."""
        return self.times.cells.iloc[part.index]


def expected_names(source: Source) -> list[str]:
    """The names that a table's header is likely to hold."""
    named = [title for titles in source.columns.values() for title in titles]
    return [*named, *(name for role in source.roles or _JOINED_BY for name in ALIASES[role]), "year", "month"]


def open_table(source: Source, folder: Path, words: Iterable[str]) -> Table:
    """Read one file of a table. `words` are likely cells, such as the sites' ids."""
    if source.content is None:
        raise InputError(f"{source.keys.source}: '{source.keys.path}' names no file. Add file = \"NAME\" to it.")
    number = source.keys.path.partition("[")[2].rstrip("]")
    table = read_table(
        source.content,
        folder=folder,
        name=f"table {number} of the {source.kind}" if number else f"the table of {source.kind}",
        options=source.keys.values,
        expect=expected_names(source),
        topic=_TOPICS[source.kind],
        words=words,
    )
    for title, value in source.keys.table("constants", None).values.items():
        if table.find(title) or isinstance(value, list | dict):
            raise InputError(
                f"{table.name}: '{source.keys.name('constants')}.{title}' must give one value to a column that the "
                "file does not have. Remove it, or choose another name."
            )
        table.frame = table.frame.assign(**{title: pd.Series(as_text(value), table.frame.index, dtype=object)})
    return table


class Roles:
    """Finds the columns of one table, and knows which are left over as covariates."""

    def __init__(self, table: Table, source: Source, found: Findings) -> None:
        self.table = table
        self.source = source
        self.found = found
        self.used: set[str] = set()
        self.taken: dict[str, list[str]] = {}
        self.named: dict[str, list[str]] = {}
        missing = Findings()
        for role, titles in source.columns.items():
            with missing.collecting():
                mend = f"Correct '{source.keys.name('columns')}.{role}'."
                self.named[role] = [table.column(title, mend=mend) for title in titles]
        missing.raise_problems()

    def find(self, role: str) -> list[str]:
        """The columns that play a role; none if there are none."""
        if role in self.named:
            return self.named[role]
        choices = self._candidates(role)
        first = next(choices, None)
        if role == "time":
            return self._time([first, *choices] if first else [])
        if role in ("start", "end"):
            return self._moment([first, *choices] if first else [])
        return [first] if first else []

    def _candidates(self, role: str) -> Iterator[str]:
        taken = {title for titles in self.named.values() if len(titles) == 1 for title in titles}
        return (title for title in self.table.matching(ALIASES[role]) if title not in taken)

    def refuse_rivals(self, role: str, is_rival: Callable[[pd.Series, pd.Series], bool]) -> None:
        """Stop if the column that was guessed for a role has a rival, which would give another answer."""
        if role in self.named or fold(self.taken[role][0]) == role:
            return
        chosen = self.taken[role][0]
        for other in (title for title in self._candidates(role) if title != chosen):
            if is_rival(self.table.frame[chosen], self.table.frame[other]):
                raise InputError(
                    f"{self.table.name}: the {role} could be in '{chosen}' or in '{other}'. Beside the file's name, "
                    f'say which, as in columns = {{ {role} = "{other}" }}.'
                )

    def _time(self, choices: list[str]) -> list[str]:
        """Year, month and day in three columns, a date beside a time of day, or else the best name."""
        parts = [title for name in ("year", "month", "day") if (title := self.table.find(name))]
        if not choices or self._holds_dates(choices[0]):
            return choices[:1]
        frame = self.table.frame
        first = choices[0]
        others = [[title] for title in choices[1:] if self._holds_dates(title) or self._holds_serials(title)]
        dated = others[0] if others else parts if len(parts) == 3 else []
        if len(parts) == 3 and first == parts[2]:
            return parts
        if choices[1:] and all(map(dates.is_clock, frame[first][~self.table.missing(first)].unique())):
            self.used.add(first)
            joins = dated and not (self.table.missing(first).any() or self._holds_serials(dated[0]))
            return [*dated, first] if joins else dated or [choices[1]]
        counts = [len(frame[titles].drop_duplicates()) for titles in ([first], dated, [first, *dated]) if dated]
        if dated and counts[2] > min(counts):  # not one to a date, so a time of day
            self.used.add(first)
            return dated
        return [first]

    def _moment(self, choices: list[str]) -> list[str]:
        """The start or the end of a range: the best name that holds times, with any time of day beside it."""
        frame = self.table.frame
        clocks = [title for title in choices if len(frame) and all(map(dates.is_clock, frame[title].unique()))]
        dated = [title for title in choices if self._holds_dates(title) and title not in clocks]
        if dated:
            return [dated[0], *clocks[:1]]
        if clocks and self.source.kind == "traps" and (date := self.find("time")) and self._holds_dates(date[0]):
            return [date[0], clocks[0]]
        return [title for title in choices if frame.empty or frame[title].map(number).notna().mean() > 0.5][:1]

    def _holds_dates(self, title: str) -> bool:
        return any(map(dates.read_date, map(str, self.table.frame[title].iloc[:50])))

    def _holds_serials(self, title: str) -> bool:
        serials = self.table.frame[title].iloc[:50].map(str).map(number)
        return bool(serials.between(*dates.SERIALS).any())

    def take(self, role: str, *, required: bool = True) -> list[str]:
        """As `find`, and mark the columns as used. A required role that no column plays is an error."""
        titles = self.find(role)
        if not titles and role == "time" and role not in self.named and not self.table.find("month"):
            others = list(self.table.matching(_OTHER_TIMES))
            titles = others if len(others) == 1 else []
        if not titles and role == "individual" and role not in self.named and self.table.from_points:
            titles = list(self.table.matching(["name"]))  # a GPS waypoint has nothing else
        if not titles and required:
            example = f'{{ file = "...", columns = {{ {role} = "NAME" }} }}'
            mend = f"Name the column that holds it: {self.source.kind} = {example}."
            if self.source.kind in ("searches", "traps") and role == "site":
                mend += ' If each row holds for every site, set columns = { site = "" }.'
            self.table.column(role, mend=mend)
            raise InputError(f"{self.table.name}: no column is left to be '{role}'. {mend}")
        if titles:
            self.taken[role] = titles
        if len(titles) == 1 or role not in (
            "individual",
            "batch",
        ):  # the parts of an id, such as sex, are covariates too
            self.used.update(titles)
        return titles

    def near_miss(self, role: str) -> str | None:
        """A column that was probably meant for a role which no column plays."""
        if role in self.named:
            return None
        free = {fold(title): title for title in self.table.frame if title not in self.used}
        close = [name for name in free if role in name] or difflib.get_close_matches(role, free, 1, 0.8)
        return free[close[0]] if close else None

    def times(self, role: str = "time") -> Times:
        """The column of times, which may be joined from several."""
        titles = self.take(role)
        if len(titles) == 1:
            times = read_times(self.table, titles[0], self.source, self.found)
            if role == "time" and role not in self.named and not times.dated and not self._holds_serials(titles[0]):
                self._refuse_other_clocks(titles[0], times.values)
                if fold(titles[0]) != "time":
                    self._refuse_restarts(titles[0])
            return times
        return self._read(self._joined(titles), " + ".join(titles))

    def periods(self, end: str = "end") -> Times:
        """The last times of all the rows, then their first. Read as one column, they are read in one way."""
        first = self.take("start")
        last = self.take(end)
        return self._read(pd.concat([self._joined(last), self._joined(first)]), f"{first[0]}' or '{last[0]}")

    def times_and(self, headings: list[str]) -> Times:
        """The times of the rows, then those that headed the columns of a wide table."""
        (title,) = self.take("time")
        return self._read(pd.concat([self.table.frame[title], pd.Series(headings, [1] * len(headings), object)]), title)

    def _joined(self, titles: list[str]) -> pd.Series:
        frame = self.table.frame
        if len(titles) == 1:
            return frame[titles[0]]
        return frame[titles[0]].str.cat([frame[title] for title in titles[1:]], sep=" ").str.strip()

    def _read(self, cells: pd.Series, name: str) -> Times:
        return read_times(replace(self.table, frame=cells.to_frame(name)), name, self.source, self.found)

    def _refuse_other_clocks(self, title: str, values: np.ndarray) -> None:
        """Stop at plain numbers that another column of times contradicts: they may be hours, or days of a month."""
        table = self.table
        usual = list(self._candidates("time"))
        for other in table.frame:
            if other == title or not (other in usual or re.search("date|datum|fecha", other, re.IGNORECASE)):
                continue
            dated = as_days(table.frame[other])
            readings = dated or [table.frame[other].map(number).to_numpy(float)] * (other in usual)
            pairs = [pd.DataFrame({"own": values, "other": days}).dropna() for days in readings]
            mend = f'set columns = {{ time = "{other}" }} beside the file\'s name'
            if pairs and not any(pair.sort_values(["own", "other"]).other.is_monotonic_increasing for pair in pairs):
                raise InputError(
                    f"{table.name}: '{title}' and '{other}' put the rows in different orders. Say which is the time: "
                    f"for example, {mend}."
                )
            if dated and all((pair.own - pair.other).std() > 0.5 for pair in pairs):
                table.notes.append(
                    f"{table.name}: the times are the numbers in '{title}', whose intervals are not the days between "
                    f"the dates in '{other}'. To use the dates, {mend}."
                )

    def _refuse_restarts(self, title: str) -> None:
        """Stop at a guessed column of numbers that may start again each month, year or session."""
        for name in ("month", "year", "session"):
            if (period := self.table.find(name)) and self.table.frame[period].nunique() > 1:
                spelling = {"month": "%m %d", "year": "%Y %j"}.get(name)
                joined = f'columns = {{ time = ["{period}", "{title}"] }} and date_format = "{spelling}"'
                raise InputError(
                    f"{self.table.name}: '{title}' may start again in each '{period}'. If it does, set "
                    + (joined if spelling else 'format = "secr" for a file in the layout of secr')
                    + f'; if it runs on, set columns = {{ time = "{title}" }}.'
                )

    def rows(self, core: dict[str, object], times: Times) -> Rows:
        """The table's rows, with every unused column as a covariate."""
        table = self.table
        guessed = {role: titles for role, titles in self.taken.items() if role not in self.named and titles != [role]}
        if guessed:
            taken = ", ".join(f"{quoted(titles)} as {role}" for role, titles in guessed.items())
            table.notes.append(f"{table.name}: took {taken}. To choose other columns, set 'columns'.")
        reserved = {"time", "site", *self.source.roles} - {"x", "y"}
        reserved |= (
            set() if self.source.kind in ("searches", "traps") else {"habitat"}
        )  # in D, mu and k it is the map's
        unused = len(table.frame.columns) - len(self.used)
        limits.check(
            unused, limits.COVARIATES, where=table.name, what="covariates", mend="Leave out the unneeded ones."
        )
        covariates = {}
        for title in table.frame:
            if title not in self.used and title not in ("unnamed", "geometry") and (table.frame[title] != "").any():
                name = f"{title}_column" if title in reserved else title
                with self.found.collecting():
                    covariates[name] = table.covariate(title).to_numpy()
        frame = pd.DataFrame({"row": table.frame.index.to_numpy(dtype=int), **core})
        return Rows(table, frame, pd.DataFrame(covariates, index=frame.index), times, self.taken, self.source.kind)
