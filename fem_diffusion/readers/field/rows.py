"""A field table on its way to being checked, and finding the column that plays each role in it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError, suggest
from fem_diffusion.notes import Mend, problem
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.field.time_columns import TimeColumns
from fem_diffusion.readers.field.times import Times
from fem_diffusion.readers.findings import Findings, at_rows, quoted
from fem_diffusion.readers.tables import Table, read_table
from fem_diffusion.readers.tables.cells import as_text, fold, is_numeral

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
    spare: list[str] = field(default_factory=list)
    """The table's columns that play no role, and that the user has not set aside."""
    named: frozenset[str] = frozenset()
    """The roles for which the user has named a column, or said that there is none."""
    outages: list["Rows"] = field(default_factory=list)
    """In a table of traps, the ranges in which one was out of order."""

    @property
    def ranged(self) -> bool:
        """Whether each row has a first and a last time. `times` then holds all the last ones, then all the first."""
        return "start" in self.columns and ("end" in self.columns or "time" in self.columns)

    def where(self, part: pd.DataFrame) -> str:
        """The start of a message about some rows of `core`."""
        if "file" not in part:
            return self.table.where(part.row)
        return "; ".join(f"{name}, {at_rows(numbers)}" for name, numbers in part.groupby("file", sort=False).row)

    def skipping(self, part: pd.DataFrame) -> list[Mend]:
        """The mend that leaves out some rows of `core`, unless they come from several files."""
        return [] if "file" in part else [self.table.skipping(part.row)]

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
        key=source.keys.path,
    )
    table = replace(table, notes=list(table.notes), key=source.keys.path)  # one in memory may be read again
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
        self._times = TimeColumns(table, source, found)
        missing = Findings()
        for role, titles in source.columns.items():
            with missing.collecting():
                mend = f"Correct '{source.keys.name('columns')}.{role}'."
                self.named[role] = [table.column(title, mend=mend) for title in titles]
        missing.raise_problems()

    @property
    def free(self) -> list[str]:
        """The columns that the user has neither named for a role nor set aside."""
        named = {title for titles in self.named.values() for title in titles}
        return [title for title in self.table.frame if title not in {*named, *self.table.ignored, "geometry"}]

    def find(self, role: str) -> list[str]:
        """The columns that play a role; none if there are none."""
        if role in self.named:
            return self.named[role]
        if role == "time":
            return self._times.for_time(list(self._candidates(role)), self.free)
        if role in ("start", "end"):
            return self._times.for_limit(role, list(self._candidates(role)), self.find("time"), self.free)
        return list(islice(self._candidates(role), 1))

    def _candidates(self, role: str) -> Iterator[str]:
        taken = {title for titles in self.named.values() if len(titles) == 1 for title in titles}
        return (title for title in self.table.matching(ALIASES.get(role, ())) if title not in taken)

    def choices(self, role: str, titles: Iterable[str]) -> list[Mend]:
        """A mend for each of some columns, which gives it a role."""
        return [self.table.mend(f"The {role} is in '{title}'", columns={role: title}) for title in titles]

    def refuse_alternatives(self, role: str, is_alternative: Callable[[pd.Series, pd.Series], bool]) -> None:
        """Stop if the column that was guessed for a role has an alternative, which would give another answer."""
        if role in self.named or fold(self.taken[role][0]) == role:
            return
        chosen = self.taken[role][0]
        for other in (title for title in self._candidates(role) if title != chosen):
            if is_alternative(self.table.frame[chosen], self.table.frame[other]):
                text = (
                    f"{self.table.name}: the {role} could be in '{chosen}' or in '{other}'. Beside the file's name, "
                    f"say which, as in {toml.columns(**{role: other})}."
                )
                raise InputError(problem(text, *self.choices(role, (other, chosen))))

    def take(self, role: str, *, required: bool = True) -> list[str]:
        """As `find`, and mark the columns as used. A required role that no column plays is an error."""
        titles = self.find(role)
        if not titles and role == "time" and role not in self.named and not self.table.find("month"):
            others = list(self.table.matching(_OTHER_TIMES))
            titles = others if len(others) == 1 else []
        if not titles and role == "individual" and role not in self.named and self.table.from_points:
            titles = list(self.table.matching(["name"]))  # a GPS waypoint has nothing else
        if not titles and required:
            raise InputError(self._lacks(role))
        if titles:
            self.taken[role] = titles
        if len(titles) == 1 or role not in ("individual", "batch"):  # the parts of an id, such as sex, are covariates
            self.used.update(titles)
        return titles

    def _lacks(self, role: str) -> str:
        table = self.table
        mends = self.choices(role, [title for title in self.free if title not in self.used])
        advice = (
            f'Name the column that holds it: {self.source.kind} = {{ file = "...", columns = {{ {role} = "NAME" }} }}.'
        )
        if self.source.kind in ("searches", "traps") and role == "site":
            advice += ' If each row holds for every site, set columns = { site = "" }.'
            mends.append(table.mend("Each row holds for every site", columns={"site": ""}))
        if any(is_numeral(title) or dates.read_date(title) for title in table.frame):
            advice += " If the first row is not a header, set header = false; the columns are then V1, V2 and so on."
            mends.append(table.mend("The table has no header", header=False))
        if table.find(role):
            return problem(f"{table.name}: no column is left to be '{role}'. {advice}", *mends)
        close = suggest(role, (title[:60] for title in table.frame))
        return problem(f"{table.name}: has no column '{role}'. {close} {advice}", *mends)

    def times(self, role: str = "time") -> Times:
        """The column of times, which may be joined from several."""
        titles = self.take(role)
        times = self._times.read(titles, name=" + ".join(titles))
        if role == "time" and role not in self.named:
            choices = list(self._candidates(role))
            self.used.update(choices[:1])  # a column called time is no covariate, even if it is only the hour
            if len(titles) == 1 and not times.dated and not self._times.holds_serials(titles[0]):
                self._times.refuse_contradictions(titles[0], times.values, choices)
                if fold(titles[0]) != "time":
                    self._times.refuse_restarts(titles[0])
        return times

    def periods(self, end: str = "end") -> Times:
        """The last times of all the rows, then their first."""
        first = self.take("start")
        last = self.take(end)
        return self._times.read(last, first, name=f"{first[0]}' or '{last[0]}")

    def times_and(self, headings: list[str]) -> Times:
        """The times of the rows, then those that headed the columns of a wide table."""
        (title,) = self.take("time")
        cells = pd.concat([self.table.frame[title], pd.Series(headings, [1] * len(headings), object)])
        return self._times.from_cells(cells, title)

    def rows(self, core: dict[str, object], times: Times) -> Rows:
        """The table's rows, with every column that plays no role as a covariate."""
        table = self.table
        guessed = {role: titles for role, titles in self.taken.items() if role not in self.named and titles != [role]}
        if guessed:
            taken = ", ".join(f"{quoted(titles)} as {role}" for role, titles in guessed.items())
            table.notes.append(f"{table.name}: took {taken}. To choose other columns, set 'columns'.")
        reserved = {"time", "site", *self.source.roles} - {"x", "y"}
        if self.source.kind not in ("searches", "traps"):
            reserved.add("habitat")  # in D, mu and k it is the map's
        left = [title for title in table.frame if title not in self.used]
        limits.check(len(left), limits.COVARIATES, where=table.name, what="covariates", mend="Leave out some.")
        filled = [
            title for title in table.frame if title not in ("unnamed", "geometry") and (table.frame[title] != "").any()
        ]
        read = table.covariates(title for title in filled if title not in self.used)
        covariates = {f"{title}_column" if title in reserved else title: values for title, values in read.items()}
        frame = pd.DataFrame({"row": table.frame.index.to_numpy(dtype=int), **core})
        rows = Rows(table, frame, pd.DataFrame(covariates, index=frame.index), times, self.taken, self.source.kind)
        playing = {title for titles in self.taken.values() for title in titles} | self.used - set(
            self._candidates("time")
        )
        rows.spare = [title for title in filled if title in self.free and title not in playing | table.parts]
        rows.named = frozenset(self.named)
        return rows
