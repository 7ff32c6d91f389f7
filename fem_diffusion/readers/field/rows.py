"""A field table on its way to being checked, and finding the column that plays each role in it."""

import difflib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.field.spec import ROLES, Source
from fem_diffusion.readers.field.times import Times, as_days, read_times
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import fold, number


@dataclass(eq=False)
class Rows:
    """`core` holds `row` (the number in the file) and the roles; its index points into `covariates` and `times`."""

    table: Table
    core: pd.DataFrame
    covariates: pd.DataFrame
    times: Times
    columns: dict[str, list[str]]
    """The table's columns for each role that one plays."""

    def where(self, part: pd.DataFrame) -> str:
        """The start of a message about some rows of `core`."""
        return self.table.where(part.row)

    def written(self, part: pd.DataFrame) -> pd.Series:
        """The times of some rows as they were written."""
        return self.times.cells.iloc[part.index]


def expected_names(source: Source) -> list[str]:
    """The names that a table's header is likely to hold."""
    named = [title for titles in source.columns.values() for title in titles]
    return [*named, *(name for role in ROLES[source.kind] for name in ALIASES[role]), "year", "month"]


class Roles:
    """Finds the columns of one table, and knows which are left over as covariates."""

    def __init__(self, table: Table, source: Source, found: Findings) -> None:
        self.table, self.source, self.found = table, source, found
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
        return [first] if first else []

    def _candidates(self, role: str) -> Iterator[str]:
        taken = {title for titles in self.named.values() if len(titles) == 1 for title in titles}
        return (title for title in self.table.matching(ALIASES[role]) if title not in taken)

    def refuse_rivals(self, role: str, is_rival: Callable[[pd.Series, pd.Series], bool]) -> None:
        """Stop if the column that was guessed for a role has a rival, which would give another answer."""
        if role in self.named or fold(self.taken[role][0]) == role:
            return
        chosen, *others = self._candidates(role)
        for other in others:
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
        frame, first = self.table.frame, choices[0]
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

    def _holds_dates(self, title: str) -> bool:
        return any(map(dates.read_date, map(str, self.table.frame[title].iloc[:50])))

    def _holds_serials(self, title: str) -> bool:
        serials = self.table.frame[title].iloc[:50].map(str).map(number)
        return bool(serials.between(*dates.SERIALS).any())

    def take(self, role: str, *, required: bool = True) -> list[str]:
        """As `find`, and mark the columns as used. A required role that no column plays is an error."""
        titles = self.find(role)
        if not titles and required:
            example = f'{{ file = "...", columns = {{ {role} = "NAME" }} }}'
            mend = f"Name the column that holds it: {self.source.kind} = {example}."
            if (self.source.kind, role) == ("searches", "site"):
                mend += ' If each row is a search of every site, set columns = { site = "" }.'
            self.table.column(role, mend=mend)
            raise InputError(f"{self.table.name}: no column is left to be '{role}'. {mend}")
        if titles:
            self.taken[role] = titles
        if len(titles) == 1 or role != "individual":  # the parts of an id, such as sex, are covariates too
            self.used.update(titles)
        return titles

    def near_miss(self, role: str) -> str | None:
        """A column that was probably meant for a role which no column plays."""
        if role in self.named:
            return None
        free = {fold(title): title for title in self.table.frame if title not in self.used}
        close = [name for name in free if role in name] or difflib.get_close_matches(role, free, 1, 0.8)
        return free[close[0]] if close else None

    def times(self) -> Times:
        """The column of times, which may be joined from several."""
        titles = self.take("time")
        frame = self.table.frame
        if len(titles) == 1:
            times = read_times(self.table, titles[0], self.source, self.found)
            if "time" not in self.named and not times.dated and not self._holds_serials(titles[0]):
                self._refuse_other_clocks(titles[0], times.values)
                if fold(titles[0]) != "time":
                    self._refuse_restarts(titles[0])
            return times
        joined = frame[titles[0]].str.cat([frame[title] for title in titles[1:]], sep=" ").str.strip()
        name = " + ".join(titles)
        return read_times(replace(self.table, frame=joined.to_frame(name)), name, self.source, self.found)

    def _refuse_other_clocks(self, title: str, values: np.ndarray) -> None:
        """Stop at plain numbers that another column of times contradicts: they may be hours, or days of a month."""
        table, usual = self.table, list(self._candidates("time"))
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
        reserved = {"time", "site", *ROLES[self.source.kind]} - {"x", "y"}
        reserved |= set() if self.source.kind == "searches" else {"habitat"}  # in D, mu and k it is the map's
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
        return Rows(table, frame, pd.DataFrame(covariates, index=frame.index), times, self.taken)
