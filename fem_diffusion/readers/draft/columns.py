"""Judging a table's columns by their names and their contents."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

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
from fem_diffusion.readers.tables.cells import MISSING, fold, is_numeral

_WORDS = {
    "x": "x e east easting eastings lon long lng longitude rechtswert ost",
    "y": "y n north northing northings lat latitude hochwert nord",
    "time": "date day occasion visit survey time datum fecha jour",
    "site": "site plot trap patch detector station section reach transect meadow pond",
    "mark": "id nr no num number code mark marking tag ring band pit name animal individual specimen",
    "count": "count n caught catch released recaptured marked total anzahl individuals",
    "measure": "length width weight mass size wear age temp temperature effort minutes min hours duration dist "
    "distance wind cloud score mm cm g elevation altitude accuracy year month week",
    "other": "observer recorder collector sex species comment comments notes remarks behaviour behavior",
}
_SAME_TIME = 0.3
"""An animal's mark seldom comes twice at one time. A column that does so in more than this share of rows is none."""


def says(title: str, topic: str) -> bool:
    """Whether a column's name has one of the words of a topic."""
    return not set(_WORDS[topic].split()).isdisjoint(words_of(title))


def distinct(cells: pd.Series) -> set[str]:
    """A column's values, as ids are compared."""
    return {loose(cell) for cell in cells.unique()[:5000] if isinstance(cell, str) and cell.lower() not in MISSING}


def is_measured(cells: pd.Series) -> bool:
    """Whether a column holds numbers that are not all whole."""
    return any(is_numeral(cell) and not re.fullmatch(r"\d+([.,]0+)?", cell) for cell in cells.iloc[:100])


def numbers_in(table: Table, title: str) -> pd.Series | None:
    """A column as numbers, if nearly all of it is."""
    with suppress(InputError):
        values = table.loose_numbers(title)
        if values.notna().sum() > 0.9 * (~table.missing(title)).sum():
            return values.dropna()
    return None


@dataclass(eq=False)
class Columns:
    """What the columns of one table stand for."""

    table: Table
    usual: dict[str, list[str]]
    """The columns that the reader finds for each role by their names alone."""
    roles: dict[str, list[str]] = field(default_factory=dict)
    """The columns that are judged to play each role."""
    headings: list[str] = field(default_factory=list)
    """The columns of a wide table, each of which is a time."""

    @property
    def free(self) -> list[str]:
        """The columns with no role yet."""
        taken = {*self.headings, "unnamed", *(title for titles in self.roles.values() for title in titles)}
        return [title for title in self.table.frame if title not in taken]

    def cells(self, role: str) -> pd.Series:
        """The (first) column of a role."""
        return self.table.frame[self.roles[role][0]]

    def named(self, *roles: str) -> dict[str, str | list[str]]:
        """The key `columns`. Only what the reader would not find is written, since a name silences its doubts."""
        differing = {
            role: self.roles[role] for role in roles if self.roles.get(role) not in (None, self.usual.get(role))
        }
        return {role: titles[0] if len(titles) == 1 else titles for role, titles in differing.items()}


def judge(table: Table, source: Source) -> Columns:
    """The columns of times and coordinates. The other roles depend on what the table turns out to be."""
    usual = {}
    for role in ALIASES:
        with suppress(InputError):
            if titles := Roles(table, source, Findings()).find(role):
                usual[role] = titles
    columns = Columns(table, usual, {role: usual[role] for role in ("time", "start", "end") if role in usual})
    if "end" not in usual and "time" not in usual:
        columns.roles.pop("start", None)
    dated = [title for title in columns.free if _holds_dates(table.frame[title])]
    if not columns.roles:
        counted = [title for title in columns.free if says(title, "time") and numbers_in(table, title) is not None]
        headings = time_headings(columns.free, source)
        if len(headings) >= 2 and not dated:
            columns.headings = list(headings)
        elif dated or counted:
            columns.roles["time"] = (dated or counted)[:1]
    if axes := _axes(columns):
        columns.roles |= {"x": [axes[0]], "y": [axes[1]]}
    return columns


def other_dates(columns: Columns) -> list[str]:
    """The columns of dates that have no role."""
    return [title for title in columns.free if _holds_dates(columns.table.frame[title])]


def _holds_dates(cells: pd.Series) -> bool:
    sample = [cell for cell in cells.iloc[:100] if isinstance(cell, str) and cell]
    return 2 * sum(bool(dates.read_date(cell)) for cell in sample) > len(sample)


def _axes(columns: Columns) -> list[str]:
    """The columns of x and y: by name, by a word in the name, or as two neighbours that look like a national grid."""
    if "x" in columns.usual and "y" in columns.usual:
        return [columns.usual["x"][0], columns.usual["y"][0]]
    numbers = {title: values for title in columns.free if (values := numbers_in(columns.table, title)) is not None}
    x, y = (
        [title for title in numbers if says(title, axis) and not says(title, other)] for axis, other in ("xy", "yx")
    )
    if x and y:
        return [x[0], y[0]]
    large = [title for title, values in numbers.items() if 1e5 < values.min() < values.max() < 1.3 * values.min()]
    return large if len(large) == 2 else []


def find_count(columns: Columns) -> str | None:
    """The column of counts: whole numbers under a name that says so. A bare "number" must also look like counts."""
    titles = [*columns.usual.get("count", []), *(title for title in columns.free if _named_as_count(title))]
    for title in titles:
        values = numbers_in(columns.table, title)
        if title in columns.free and values is not None and (values >= 0).all() and not (values % 1).any():
            small_and_often = values.value_counts(normalize=True).iloc[0] > 0.2 or len(values) < 10
            if fold(title) != "number" or small_and_often:
                return title
    return None


def _named_as_count(title: str) -> bool:
    return says(title, "count") or bool(re.match(r"n(trap|mark|recap|rel|cap|caught)", fold(title)))


def find_marks(columns: Columns) -> tuple[str, bool] | None:
    """The likeliest column of animals' marks, and whether it has a mark's name.

    A mark comes again at later times, with the same sex, and seldom twice at one time. A row number never comes again.
    """
    frame = columns.table.frame
    best = None
    times = frame[columns.roles.get("time", [])]
    for title in columns.free:
        cells = frame[title][~columns.table.missing(title)]
        certain = fold(title) in map(fold, ALIASES["individual"]) and fold(title) != "id"
        hinted = certain or says(title, "mark") or bool(re.search(r"(id|nr|nummer|code)$", fold(title)))
        unlike = says(title, "measure") or says(title, "other") or _named_as_count(title) or is_measured(cells)
        if not certain and (len(cells) < len(frame) / 2 or unlike or _holds_dates(cells)):
            continue
        again = times.loc[cells.index].assign(_mark=cells).duplicated()
        varied = cells.nunique() >= (2 if hinted else max(5, len(cells) / 10))
        recurs = varied and not cells[~again].is_unique and again.mean() < _SAME_TIME
        if certain or recurs or hinted:
            score = (
                certain and recurs,
                certain,
                recurs,
                recurs and _keeps_its_sex(frame, title),
                hinted,
                cells.nunique(),
            )
            best = max(best or (score, title), (score, title))
    return best and (best[1], best[0][4])


def _keeps_its_sex(frame: pd.DataFrame, title: str) -> bool:
    """Whether the rows that share a value agree in some column of two or three levels."""
    repeated = frame[frame[title].duplicated(keep=False)]
    traits = [other for other in frame if other != title and 2 <= repeated[other].nunique() <= 3]
    return any((repeated.groupby(title)[trait].nunique() == 1).mean() > 0.9 for trait in traits)
