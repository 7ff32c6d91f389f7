"""A table of the numbered sections of a stream or verge: where each begins and ends."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, listing
from fem_diffusion.geometry.planar import Floats
from fem_diffusion.readers.aliases import ALIASES, words_of
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import is_numeral
from fem_diffusion.readers.tables.units import LENGTH_UNITS

KEYS = ("from", "to", "length", "line", "unit")
_WORDS = {
    "from": ("from", "start", "begin", "lower", "von"),
    "to": ("to", "end", "stop", "upper", "bis"),
    "length": ("length", "len", "länge", "laenge", "longueur"),
    "width": ("width", "breite", "largeur"),
}
_SECTION_WORDS = ("section", "segment", "reach", "stream", "river", "creek", "verge", "ditch", "abschnitt")
_LINE_COLUMNS = ("line", "stream", "branch", "river", "tributary", "verge", "reach", "name")


@dataclass(frozen=True, eq=False)
class Sections:
    """One row a section. Lengths are metres."""

    table: Table
    """With the ids in `site`, and the covariates."""
    spans: Floats
    """The distances along its line at which each begins and ends."""
    widths: Floats | None
    lines: np.ndarray
    """The name of each one's line; "" where there is just one."""


def measure_column(table: Table, role: str) -> str | None:
    """The first column of numbers with a word for `role` in its name, as in "from_m" or "Section length (m)"."""
    for title in table.frame:
        if set(words_of(title)) & set(_WORDS[role]) and table.frame[title].map(_starts_as_number).mean() > 0.5:
            return title
    return None


def metres_in(table: Table, title: str, unit: str = "m") -> Floats:
    """A column of lengths in metres. A unit in its name or its cells wins over `unit`."""
    scale = 1.0 if table.unit(title, "m") else LENGTH_UNITS[unit]
    return table.measure(title, "m").to_numpy() * scale


def _starts_as_number(cell: object) -> bool:
    """Whether a cell is a number, perhaps with a unit after it, which is then converted. A date is not."""
    return isinstance(cell, str) and (is_numeral(cell) or is_numeral(cell.rstrip("kcm ")))


def is_sections(table: Table, *, asked: bool = False) -> bool:
    """Whether a table gives places along a line. Plots have lengths too, so unless `asked` a name must say so."""
    if measure_column(table, "from") and measure_column(table, "to") and (asked or not _has_times(table)):
        return True
    names = " ".join([Path(table.name).name, *table.frame]).casefold()
    return bool(measure_column(table, "length")) and (asked or any(word in names for word in _SECTION_WORDS))


def _has_times(table: Table) -> bool:
    """Whether the rows may be spells of time, as those of traps are: the same id then comes again."""
    return not table.frame.iloc[:, 0].is_unique and not measure_column(table, "width")


def read_sections(table: Table, keys: Keys, *, named_lines: bool) -> Sections:
    """The sections, from their two ends; or from their lengths, end to end in the order of the rows."""
    columns = _measure_columns(table, keys)
    if named := keys.label("line"):
        line: str | None = table.column(named, mend="Correct 'line'.")
    else:
        line = table.find(*_LINE_COLUMNS) if named_lines else None
    lines = table.ids(line).to_numpy() if line else np.full(len(table.frame), "", dtype=object)
    unit = keys.choice("unit", LENGTH_UNITS, "m")

    def measured(role: str) -> Floats:
        if role not in columns:
            return np.full(len(lines), keys.size(role) or np.nan)
        return metres_in(table, columns[role], "m" if role == "width" else unit)

    if "from" in columns and "to" in columns:
        spans = np.sort(np.column_stack([measured("from"), measured("to")]), axis=1)
    else:
        length = measured("length")
        start = measured("from") if "from" in columns else pd.Series(length).groupby(lines).cumsum().to_numpy() - length
        spans = np.column_stack([start, start + length])
    widths = measured("width")
    if (wrong := ~(spans[:, 1] - spans[:, 0] > 1e-3) | (widths <= 1e-3)).any():
        raise InputError(
            f"{table.where(table.frame.index[wrong])}: a section needs a length and a width above 0. Give the columns "
            'from and to, or length; or beside the file\'s name say which they are: from = "...", to = "...".'
        )
    column = _id_column(table, keys, [*columns.values(), *filter(None, [line])])
    if "from" not in columns:
        table.notes.append(f"{table.name}: its sections were laid end to end, in the order of its rows.")
    table.frame = table.frame.rename(columns={column: "site"})
    sections = Sections(table, spans.round(6), None if np.isnan(widths).all() else widths, lines)
    _check_apart(sections)
    return sections


def _measure_columns(table: Table, keys: Keys) -> dict[str, str]:
    """The columns of from, to, length and width. A key names the column, or else holds one number for all rows."""
    columns = {}
    for role in _WORDS:
        given = keys.values.get(role)
        if isinstance(given, str):
            columns[role] = table.column(given, mend=f"Correct '{role}'.")
        elif given is None and (title := measure_column(table, role)):
            columns[role] = title
    return columns


def _id_column(table: Table, keys: Keys, taken: list[str]) -> str:
    if named := keys.label("column"):
        column = table.column(named, mend="Correct 'column'.")
    else:
        usual = table.matching(("site", "section", "segment", *ALIASES["site"], "reach", "id"))
        others = [title for title in (*usual, *table.frame) if title not in (*taken, "unnamed")]
        if not others:
            raise InputError(f"{table.name}: has no column of the sections' ids. It has: {listing(table.frame)}.")
        column = others[0]
    if (twice := table.ids(column).duplicated(keep=False)).any():
        raise InputError(
            f"{table.where(table.frame.index[twice])}: the section {quoted(table.frame[column][twice])} comes more "
            f"than once in '{column}'. Give each its own id, or name their column with 'column'."
        )
    if column != "site" and "site" in table.frame:
        table.frame = table.frame.rename(columns={"site": "parent"})
    return column


def _check_apart(sections: Sections) -> None:
    order = np.lexsort((sections.spans[:, 0], sections.lines.astype(str)))
    one = order[:-1]
    other = order[1:]
    overlap = (sections.lines[one] == sections.lines[other]) & (sections.spans[other, 0] < sections.spans[one, 1])
    if overlap.any():
        rows = sections.table.frame.iloc[[one[overlap][0], other[overlap][0]]]
        raise InputError(
            f"{sections.table.where(rows.index)}: the sections {quoted(rows['site'])} overlap. Correct their ends. If "
            "they lie on different branches, give the branches as lines: stream = { file = ..., width = ... }."
        )
