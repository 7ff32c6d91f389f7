"""What the columns of a table hold: dates, coordinates, counts, row numbers. Names only break ties."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.readers.aliases import ALIASES, words_of
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.field.ids import loose
from fem_diffusion.readers.field.rows import Roles
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.field.times import time_headings
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import MISSING, is_numeral, number

_SAMPLE = 200
"""The rows by which a column is judged to hold dates or numbers. More would only slow a wide table."""
_MOST_VALUES = 25_000
"""The distinct values that are compared between columns: more than a study may have sites."""


def distinct(cells: pd.Series) -> set[str]:
    """A column's values, as ids are compared."""
    return {loose(cell) for cell in cells.unique()[:_MOST_VALUES] if cell.lower() not in MISSING}


@dataclass(frozen=True, eq=False)
class Column:
    """One column, without its missing cells."""

    title: str
    cells: pd.Series

    @cached_property
    def values(self) -> set[str]:
        """Its distinct values, as ids are compared."""
        return distinct(self.cells)

    @cached_property
    def numbers(self) -> pd.Series | None:
        """Its cells as numbers, if nearly all of them are."""
        if self.cells.empty or self.cells.iloc[:_SAMPLE].map(is_numeral).mean() < 0.9:
            return None
        readings = {cell: number(cell, "." if "." in cell else ",") for cell in self.cells.unique()}
        values = self.cells.map(readings).astype(float).dropna()
        return values if len(values) else None

    @cached_property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers from 0 up."""
        return self.numbers is not None and bool(((self.numbers % 1 == 0) & (self.numbers >= 0)).all())

    @cached_property
    def is_measured(self) -> bool:
        """Whether it holds numbers of which some have decimals or a minus sign."""
        return self.numbers is not None and not self.is_whole

    @property
    def is_varied(self) -> bool:
        """Whether it holds numbers of which hardly two are the same, as coordinates do."""
        return self.numbers is not None and len(self.values) > max(3, 0.8 * len(self.cells))

    @cached_property
    def is_serial(self) -> bool:
        """Whether it numbers the rows: no number comes twice, and hardly any is left out."""
        if self.numbers is None or not self.is_whole or len(self.numbers) < 10 or not self.numbers.is_unique:
            return False
        return bool(self.numbers.max() - self.numbers.min() < 1.1 * len(self.numbers))

    @cached_property
    def is_count(self) -> bool:
        """Whether it looks like catches: whole numbers of several sizes, with many zeros or ones."""
        if self.numbers is None or not self.is_whole or len(self.values) < 3:
            return False
        if (self.numbers == 0).mean() > max(0.1, 1.5 / len(self.values)):
            return True
        return bool((self.numbers <= 1).mean() > 0.3 and self.numbers.max() > len(self.values))

    @cached_property
    def holds_dates(self) -> bool:
        """Whether most of its cells are dates."""
        sample = self.cells.iloc[:_SAMPLE].unique()
        return 2 * sum(bool(dates.read_date(cell)) for cell in sample) > len(sample)

    @property
    def may_be_ids(self) -> bool:
        """Whether it holds labels, and not dates or measurements."""
        return bool(self.values) and not self.is_measured and not self.holds_dates

    def lies_within(self, low: float, high: float) -> bool:
        """Whether it holds whole numbers in a range."""
        return self.numbers is not None and self.is_whole and bool(self.numbers.between(low, high).all())

    def hints_at(self, role: str) -> bool:
        """Whether a word of its name is one by which the readers know a role, as "trap" is in "trapNo"."""
        known = [*ALIASES[role], "section"] if role == "site" else ALIASES[role]
        return not set(known).isdisjoint(words_of(self.title))


@dataclass(eq=False)
class Contents:
    """The columns of one table."""

    table: Table
    source: Source
    has_shapes: bool = False
    """Whether its places are the shapes of a layer, whatever its columns say."""

    @cached_property
    def columns(self) -> dict[str, Column]:
        """By title."""
        frame = self.table.frame
        return {title: Column(title, frame[title][~self.table.missing(title)]) for title in frame}

    def usual(self, role: str, kind: str = "captures") -> list[str]:
        """The columns that the reader would take for a role by itself, in a table of this kind."""
        with suppress(InputError):
            return Roles(self.table, replace(self.source, kind=kind), Findings()).find(role)
        return []

    def others(self, *taken: Iterable[str]) -> list[Column]:
        """The columns that are neither times nor coordinates, nor `taken`."""
        used = {*self.time, *self.headings, *self.axes, *(title for titles in taken for title in titles)}
        return [column for title, column in self.columns.items() if title not in used]

    @cached_property
    def dated(self) -> list[str]:
        """The columns of dates."""
        return [title for title, column in self.columns.items() if column.holds_dates]

    @cached_property
    def time(self) -> list[str]:
        """The column, or the columns together, that most likely say when."""
        if usual := self.usual("time") or self.dated[-1:]:
            return usual
        if self.headings:
            return []
        hinted = [title for title, column in self.columns.items() if column.hints_at("time") and column.is_whole]
        return self._year_month_day() or hinted[:1] or self._numbered_days()

    def _numbered_days(self) -> list[str]:
        """A column of Excel's serial dates; or else of a few whole numbers that never fall, as in a diary."""
        if self.has_shapes or self.usual("x") or self.source.keys.values.get("header") is False:
            return []
        repeating = [
            (column.title, column.numbers)
            for column in self.columns.values()
            if column.numbers is not None and column.is_whole and 3 <= len(column.values) <= len(column.cells) / 3
            if not column.hints_at("site") and not column.hints_at("individual")
        ]
        serials = [title for title, days in repeating if days.between(*dates.SERIALS).all() and np.ptp(days) < 3650]
        return [*serials, *(title for title, days in repeating if days.is_monotonic_increasing)][:1]

    def _year_month_day(self) -> list[str]:
        """Three neighbouring columns that make a date, with the year at either end."""
        columns = list(self.columns.values())
        for first, month, last in zip(columns, columns[1:], columns[2:], strict=False):
            for year, day in ((first, last), (last, first)):
                if year.lies_within(1900, 2100) and month.lies_within(1, 12) and day.lies_within(1, 31):
                    return [year.title, month.title, day.title]
        return []

    @cached_property
    def headings(self) -> list[str]:
        """The columns of a wide table, each of which is a time."""
        if self.usual("time") or self.dated or self.has_shapes:
            return []
        headings = list(time_headings(list(self.columns), self.source))
        if self.source.keys.values.get("header") is False:  # Its columns are V1, V2 and so on, whatever they hold.
            is_sparse = self.table.frame.isin(["0", ""]).mean(axis=None) > 0.25
            headings = [title for title in headings if is_sparse and not self.columns[title].cells.is_unique]
        are_measures = len(headings) <= 3 and all(self.columns[title].is_varied for title in headings)  # as c1, c2
        return headings if len(headings) >= 2 and not are_measures else []

    @cached_property
    def axes(self) -> list[str]:
        """The columns of x and y, if it seems to have any."""
        if self.has_shapes:
            return []
        usual = [*self.usual("x"), *self.usual("y")]
        if len(usual) == 2:
            return usual
        numeric = [
            column
            for title, column in self.columns.items()
            if column.numbers is not None and title not in (*self.time, *self.headings)
        ]
        east = [column for column in numeric if column.hints_at("x") and not column.hints_at("y")]
        north = [column for column in numeric if column.hints_at("y") and not column.hints_at("x")]
        if east and north:
            return [_middle(east), _middle(north)]
        return next(([x.title, y.title] for x, y in pairwise(numeric) if _is_far_off(x) and _is_far_off(y)), [])

    @cached_property
    def number_pair(self) -> list[str]:
        """Two neighbouring columns of numbers that differ from row to row, and so could be a point."""
        numeric = [column.title for column in self.others() if column.numbers is not None and not column.is_serial]
        titles = list(self.columns)
        pairs = [[x, y] for x, y in pairwise(titles) if x in numeric and y in numeric]
        if len(pairs) > 1 and pairs[0][0] == titles[0]:  # The first column is then likely to be the id.
            pairs.pop(0)
        return next((pair for pair in pairs if not self.table.frame.duplicated(pair).any()), [])

    def determines(self, titles: list[str], others: list[str]) -> bool:
        """Whether rows that agree in some columns always agree in others."""
        rows = self.table.frame[list(dict.fromkeys([*titles, *others]))].drop_duplicates()
        return not rows.duplicated(titles).any()


def _middle(columns: list[Column]) -> str:
    """Of several columns for one axis, such as two edges and a centre, that which lies between the others."""
    means = pd.Series({column.title: column.numbers.mean() for column in columns if column.numbers is not None})
    return str((means - means.mean()).abs().round(6).idxmin())


def _is_far_off(column: Column) -> bool:
    """Whether numbers lie close together and far from 0, as those of a national grid or of degrees do."""
    assert column.numbers is not None
    low = column.numbers.abs().min()
    high = column.numbers.abs().max()
    in_degrees = column.is_measured and high <= 180 and high - low < 1 and column.cells.str.len().median() >= 6
    return bool(1e4 < low < high < 1.3 * low or (in_degrees and low > 1))
