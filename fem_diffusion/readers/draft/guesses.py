"""The best guess at each table's part in the study, from how its columns behave and what they share with others."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import shapely

from fem_diffusion.readers.draft.contents import Column, Contents, distinct
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.readers.maps import distances
from fem_diffusion.readers.tables.cells import fold

PLACE_KINDS = ("polygons", "points", "lines", "traps", "distances", "sections")
SEARCH_WORDS = ("search", "effort", "survey", "visit")
_FIT = 0.8
"""A column names the sites if more than this share of its values are their ids. Less would let in small numbers that
fit by chance; more would lose a column with a few slips."""
_SAME_TIME = 0.3
"""An animal's mark seldom comes twice at one time. A column that does so in more than this share of rows is none."""


@dataclass(frozen=True, eq=False)
class Link:
    """A column of a field table whose values are the ids of some places."""

    column: str
    """Empty where the sites stand in the cells of a wide table."""
    places: Item
    id_column: str
    rank: tuple[float, ...]


def site_ids(places: Item, title: str) -> set[str]:
    """The ids that a column gives to places."""
    if places.kind == "distances":
        return distinct(distances.site_ids(places.contents.table))
    return places.contents.columns[title].values


def id_columns(places: Item) -> list[Column]:
    """The columns that could name an item's places: each value has one place, and each place one value."""
    contents = places.contents
    labels = [column for column in contents.others() if column.may_be_ids]
    if places.kind == "distances":
        return list(contents.columns.values())[:1]
    if places.kind != "points" or len(places.shapes) != len(places.frame):
        return [column for column in labels if column.cells.is_unique or column.hints_at("site")]
    points = pd.Series(shapely.to_wkb(places.shapes), places.frame.index)

    def names_points(column: Column) -> bool:
        pairs = pd.DataFrame({"id": column.cells, "point": points}).dropna().drop_duplicates()
        if not places.is_timed:
            return bool(pairs["id"].is_unique)
        # Rows with times list sites only if these come again, or are called so. They may be first captures.
        one_to_one = pairs["id"].is_unique and pairs["point"].is_unique
        return bool(one_to_one and (column.hints_at("site") or 2 * len(pairs) <= len(column.cells)))

    return [column for column in labels if names_points(column)]


@dataclass(eq=False)
class Guess:
    """What one table of field work seems to hold."""

    item: Item
    places: list[tuple[Item, Column]]
    """Every column of the folder that could name places."""

    @property
    def contents(self) -> Contents:
        """The table's columns."""
        return self.item.contents

    @cached_property
    def links(self) -> list[Link]:
        """Its columns that fit some places' ids, the likeliest first."""
        columns = [column for column in self.contents.others() if self._may_be_sites(column)]
        if self.contents.headings:
            cells = self.item.frame[self.contents.headings].stack()
            columns.append(Column("", cells[cells != "0"]))
        links = [
            Link(column.title, places, ids.title, self._rank_link(column, places, ids))
            for column in columns
            for places, ids in self.places
            if self._fits(column, places, ids)
        ]
        return sorted(links, key=lambda link: link.rank, reverse=True)

    def _may_be_sites(self, column: Column) -> bool:
        if not column.may_be_ids or self._is_named_mark(column):
            return False
        if column.hints_at("site") or column.numbers is None:
            return True
        # Small numbers fit numbered sites by chance.
        one_row_a_time = bool(self.contents.time) and not self.item.frame.duplicated(self.contents.time).any()
        is_other_thing = column.is_serial or column.is_count or column.hints_at("count") or column.hints_at("effort")
        if self.contents.headings:
            return column.cells.is_unique
        return len(column.values) > 1 and not (is_other_thing or one_row_a_time)

    def _fits(self, column: Column, places: Item, ids: Column) -> bool:
        if places is self.item:
            return ids is column
        if places.kind == "table" and (column is self._most_like_a_mark or ids.title in places.contents.number_pair):
            return False
        if self.item.kind == "points" and column.numbers is not None and not column.hints_at("site"):
            return False
        least = 0.5 if column.hints_at("site") else _FIT
        return len(column.values & site_ids(places, ids.title)) > least * len(column.values)

    def _rank_link(self, column: Column, places: Item, ids: Column) -> tuple[float, ...]:
        known = site_ids(places, ids.title)
        return (
            places.kind != "table",
            not places.is_timed or ids.cells.is_unique,
            len(column.values) > 1,
            column.hints_at("site"),
            len(column.values) > 2,
            column.numbers is None,
            places.kind not in ("distances", "sections"),
            fold(column.title) == fold(ids.title) != "id",
            column is not self._most_like_a_mark,
            round(len(column.values & known) / len(column.values), 1),
            ids.hints_at("site") + places.mentions("site", "plot", "trap"),
            len(column.values & known) / len(known),
            not ids.is_serial or fold(ids.title) == "id",
        )

    @cached_property
    def site(self) -> list[str]:
        """The likeliest column of sites."""
        if self.links:
            return [self.links[0].column] if self.links[0].column else []
        hinted = [column for column in self.contents.others() if column.hints_at("site") and column.may_be_ids]
        hinted.sort(key=lambda column: len(column.values) == 1)
        return [] if self.item.kind == "points" else [column.title for column in hinted[:1]]

    @property
    def is_placed(self) -> bool:
        """Whether its rows say where."""
        return bool(self.links or self.site) or self.item.kind == "points"

    @property
    def repeats_visits(self) -> bool:
        """Whether many rows share their time and site, as captures do and searches do not."""
        visit = [*self.contents.time, *self.site]
        return bool(self.site) and self.item.frame.duplicated(visit).mean() > 0.15

    def _is_named_mark(self, column: Column) -> bool:
        return column.title in self._usual_marks and fold(column.title) != "id"

    @cached_property
    def _usual_marks(self) -> list[str]:
        return self.contents.usual("individual")

    def _twice_at_one_time(self, column: Column) -> pd.Series:
        """Which cells repeat an earlier one of the same time."""
        times = self.item.frame.loc[column.cells.index, self.contents.time]
        return times.assign(**{"(mark)": column.cells}).duplicated()

    @cached_property
    def _most_like_a_mark(self) -> Column | None:
        """Numbered animals may fit numbered sites. But a site often has two captures at one time."""
        columns = [column for column in self.contents.others() if column.may_be_ids and self._recurs(column)]
        columns.sort(key=lambda column: (self._twice_at_one_time(column).sum(), -len(column.values)))
        return columns[0] if columns and not self._usual_marks else None

    def _recurs(self, column: Column) -> bool:
        """Whether values come again at later times, and seldom twice at one time, as marks do."""
        again = self._twice_at_one_time(column)
        is_varied = len(column.values) >= (2 if column.hints_at("individual") else max(5, len(column.cells) / 10))
        return bool(is_varied and not column.cells[~again].is_unique and again.mean() < _SAME_TIME)

    def marks(self, taken: list[str]) -> list[Column]:
        """The columns that could hold the animals' marks, the likeliest first."""
        columns = [column for column in self.contents.others(taken) if self._may_be_marks(column)]
        return sorted(columns, key=self._rank_mark, reverse=True)

    def _may_be_marks(self, column: Column) -> bool:
        if self._is_named_mark(column):
            return True
        if not column.may_be_ids or column.is_count or 2 * len(column.cells) < len(self.item.frame):
            return False
        if column.hints_at("effort") or (column.hints_at("count") and "number" not in fold(column.title)):
            return False
        return self._recurs(column) or column.hints_at("individual") or column.cells.is_unique

    def _rank_mark(self, column: Column) -> tuple[int, ...]:
        is_named = self._is_named_mark(column)
        recurs = self._recurs(column)
        return (
            is_named and recurs,
            is_named,
            recurs,
            recurs and self._keeps_a_trait(column),
            column.hints_at("individual"),
            not column.is_serial,
            len(column.values),
        )

    def _keeps_a_trait(self, column: Column) -> bool:
        """Whether the rows that share a value agree in some column of two or three levels, such as the sex."""
        frame = self.item.frame
        repeated = frame[frame[column.title].duplicated(keep=False)]
        traits = [title for title in frame if title != column.title and 2 <= repeated[title].nunique() <= 3]
        return any((repeated.groupby(column.title)[trait].nunique() == 1).mean() > 0.9 for trait in traits)

    def counts(self, taken: list[str]) -> list[Column]:
        """The columns that could count animals, the likeliest first."""
        columns = [
            column
            for column in self.contents.others(taken)
            if column.is_whole and not column.is_serial and not column.hints_at("effort")
        ]
        return sorted(columns, key=lambda column: (column.hints_at("count"), column.is_count), reverse=True)

    @cached_property
    def mark(self) -> Column | None:
        """The likeliest column of marks."""
        return next(iter(self.marks(self.site)), None)

    @cached_property
    def is_marked(self) -> bool:
        """Whether it follows single animals through time."""
        if self.contents.headings:
            lists_sites = bool(self.site) and self.contents.columns[self.site[0]].cells.is_unique
            return bool(self.mark and self._is_named_mark(self.mark)) or not lists_sites
        if self.mark is None or not self.contents.time:
            return False
        if self._is_named_mark(self.mark):
            return True
        # A label that is there at nearly every time, beside counts, is a trap or a batch.
        times = len(self.item.frame[self.contents.time].drop_duplicates())
        is_ever_present = len(self.mark.cells) > 0.7 * times * len(self.mark.values)
        return self._recurs(self.mark) and not (is_ever_present and self._has_counts)

    @cached_property
    def _has_counts(self) -> bool:
        return any(column.is_count or column.hints_at("count") for column in self.counts(self.site))

    @property
    def is_counted(self) -> bool:
        """Whether its rows are numbers of animals, and not single ones."""
        return not self.is_marked and self._has_counts

    @property
    def rank_as_captures(self) -> tuple[int, ...]:
        """The higher, the likelier that it holds the captures."""
        item = self.item
        is_named = item.mentions("capt", "catch")
        return (
            item.kind in ("secr", "mark"),
            "object" not in item.keys or item.has_rows,
            self.is_marked or self.is_counted or is_named,
            not item.mentions(*SEARCH_WORDS, "releas", "weather") or bool(self.mark and self._is_named_mark(self.mark)),
            item.is_timed,
            is_named,
            fold(item.title) == "captures",
            self.is_marked,
            self.is_placed,
            bool(self.mark and self._is_named_mark(self.mark)),
            len(item.frame),
        )

    @cached_property
    def opening(self) -> tuple[list[str], list[str]] | None:
        """The columns of the start and the end, if each row lasts. One of them is empty beside a duration."""
        start = self.contents.usual("start", "traps")
        end = self.contents.usual("end", "traps")
        if not (start and end) and len(self.contents.dated) == 2:
            start = self.contents.dated[:1]
            end = self.contents.dated[1:]
        if self.item.frame.empty:
            return None
        if start and end:
            differ = self.item.frame[start].to_numpy()[:, 0] != self.item.frame[end].to_numpy()[:, 0]
            return (start, end) if differ.mean() > 0.5 or self.item.mentions("trap") else None
        duration = self.contents.usual("duration", "traps")
        # A bare "duration" is as likely to be the minutes of a search.
        if duration and (fold(duration[0]) != "duration" or self.item.mentions("trap")):
            return (start, []) if start else ([], end or self.contents.time)
        return None


def _may_list_places(item: Item) -> bool:
    """Whether an item has places, or at least a pair of columns that may be x and y."""
    if item.kind == "table":
        return not item.is_timed and bool(item.contents.number_pair)
    return item.kind in PLACE_KINDS and not item.is_walk


def guess_tables(items: list[Item]) -> dict[Item, Guess]:
    """A guess for each item that could hold field work."""
    places = [(item, column) for item in filter(_may_list_places, items) for column in id_columns(item)]
    return {item: Guess(item, places) for item in items if item.has_rows or item.kind in ("secr", "mark")}
