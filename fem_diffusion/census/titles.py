"""What the titles of a census table's columns mean: counts, coordinates and their unit, or the numbers of the rows."""

import re

import numpy as np

from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import fold, number

NAMES = {
    "site": ("site", "colony", "patch", "population", "location", "plot", "site_id"),
    "time": ("time", "year", "date", "generation", "census", "t", "week", "month", "day"),
    "count": ("count", "counts", "abundance", "density", "n", "number", "nests", "pairs"),
}
"""The titles under which each column is found without being named."""
LIKELY_SITE = ("name", "site_name", "id")
"""Titles that are taken for the site where there is none of those."""
AXES = {
    "x": ("x", "easting", "east"),
    "y": ("y", "northing", "north"),
    "lon": ("lon", "longitude", "long", "lng", "decimallongitude"),
    "lat": ("lat", "latitude", "decimallatitude"),
}
METRES_IN = {"m": 1.0, "km": 1000.0, "cm": 0.01, "ft": 0.3048, "mi": 1609.344}
UNITS = {
    **{unit: unit for unit in METRES_IN},
    **dict.fromkeys(("metre", "metres", "meter", "meters"), "m"),
    **dict.fromkeys(("kilometre", "kilometres", "kilometer", "kilometers"), "km"),
    **dict.fromkeys(("foot", "feet"), "ft"),
    **dict.fromkeys(("mile", "miles"), "mi"),
}
"""Each spelling of a unit of length."""
_ROW_NUMBERS = ("unnamed", "Unnamed: 0", "X", "...1", "V1", "index", "row")
"""What R, pandas and spreadsheets call an untitled first column."""
_COORDINATE = re.compile(r"utm|coord|koord|wgs|easting|northing|latitud|longitud|\b(x|y|e|n|lat|lon|long|lng)\b")


def _words(title: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title[:200]).casefold())


def unit_of(title: str) -> str | None:
    """The unit of length that ends a title, as in x_km or "Easting (m)"."""
    words = _words(title)
    last = words[-1] if len(words) > 1 else fold(title)[1:] if fold(title)[:1] in "xy" else ""
    return UNITS.get(last)


def axis_column(table: Table, axis: str) -> str | None:
    """The column of x, y, lon or lat, with or without a unit in its title."""
    endings = ("", *(UNITS if axis in ("x", "y") else ("deg", "degrees", "dd")))
    return table.find(*(name + ending for ending in endings for name in AXES[axis]))


def is_coordinate(title: str) -> bool:
    """Whether a title looks like that of a coordinate."""
    known = any(fold(title) in names for names in AXES.values())
    return known or bool(_COORDINATE.search(" ".join(_words(title))))


def row_numbers(table: Table) -> str | None:
    """The untitled first column that numbers the rows, as R's write.csv and pandas add it."""
    title = next(iter(table.frame), None)
    if title not in _ROW_NUMBERS:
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
