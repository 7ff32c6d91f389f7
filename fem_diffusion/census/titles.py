"""What the titles of a census table's columns mean: counts, coordinates and their unit, or the numbers of the rows."""

import re
from dataclasses import replace

import numpy as np

from fem_diffusion.readers.aliases import ALIASES, is_degrees, words_of
from fem_diffusion.readers.tables import Table, units
from fem_diffusion.readers.tables.cells import fold, number


def _before(own: str, others: list[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*own.split(), *others]))


NAMES = {
    "site": ("site", "colony", "patch", "population", "location", "plot", "site_id"),
    "time": _before("time year date generation census t week month day", ALIASES["time"]),
    # Not the readers' names for a count: in a wide census, "total" is the sum of the sites.
    "count": ("count", "counts", "abundance", "density", "n", "number", "nests", "pairs"),
}
"""The titles under which each column is found without being named, best first."""
LIKELY_SITE = _before("name site_name id", [name for name in ALIASES["site"] if name not in NAMES["site"]])
"""Titles that are taken for the site, with a note, where there is none of those."""
AXES = {
    "x": tuple(name for name in ALIASES["x"] if not is_degrees(name)),
    "y": tuple(name for name in ALIASES["y"] if not is_degrees(name)),
    "lon": tuple(filter(is_degrees, ALIASES["x"])),
    "lat": tuple(filter(is_degrees, ALIASES["y"])),
}
_AFTER_DEGREES = ("deg", "degrees", "dd", "n", "s", "e", "w")
ROW_NUMBERS = ("unnamed", "Unnamed: 0", "X", "...1", "V1", "index", "row")
"""What R, pandas and spreadsheets call an untitled first column."""
_COORDINATE = re.compile(r"utm|coord|koord|wgs|easting|northing|latitud|longitud|\b(x|y|e|n|lat|lon|long|lng)\b")


def length_unit(text: str) -> str | None:
    """The unit of length that a word stands for."""
    unit = units.unit_named(text)
    return unit if unit in units.LENGTH_UNITS else None


def axis_column(table: Table, axis: str) -> str | None:
    """The column of x, y, lon or lat. One with no unit in its title comes first."""
    names = [fold(name) for name in AXES[axis]]
    with_unit = []
    for name in names:
        for title in table.frame:
            ending = fold(title).removeprefix(name)
            if ending != fold(title) and (length_unit(ending) if axis in ("x", "y") else ending in _AFTER_DEGREES):
                with_unit.append(title)
    return table.find(*names, *with_unit)


def is_coordinate(title: str) -> bool:
    """Whether a title looks like that of a coordinate."""
    known = any(fold(title) == fold(name) for names in AXES.values() for name in names)
    return known or bool(_COORDINATE.search(" ".join(words_of(title[:200]))))


def without_ignored(table: Table) -> Table:
    """A census gives a role to columns that it was not told of, so those listed under `ignore` must go."""
    return replace(table, frame=table.frame.drop(columns=list(table.ignored), errors="ignore"))


def row_numbers(table: Table) -> str | None:
    """The untitled first column that numbers the rows, as R's write.csv and pandas add it."""
    title = next(iter(table.frame), None)
    if title not in ROW_NUMBERS:
        return None
    values = np.array([number(str(cell)) for cell in table.frame[title]])
    in_turn = any((values == first + np.arange(len(values))).sum() > 0.9 * len(values) for first in (0, 1))
    of_a_subset = title in ("unnamed", "Unnamed: 0", "...1") and (values % 1 == 0).all()
    return str(title) if in_turn or (of_a_subset and len(set(values)) == len(values)) else None


def drop_row_numbers(table: Table) -> None:
    """Leave that column out, with a note."""
    if title := row_numbers(table):
        table.frame = table.frame.drop(columns=title)
        table.notes.append(f"{table.name}: left out the first column, which only numbers the rows.")
