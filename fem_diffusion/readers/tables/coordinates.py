"""Columns of x and y: in any unit of length, or in degrees with their minutes and hemisphere."""

import re

import numpy as np
import pandas as pd

from fem_diffusion.notes import assumption
from fem_diffusion.readers.aliases import is_degrees
from fem_diffusion.readers.tables import units
from fem_diffusion.readers.tables.cells import is_numeral
from fem_diffusion.readers.tables.table import Table

DEGREE = "degree"


def read_coordinates(table: Table, x: str, y: str, *, missing: bool = False) -> tuple[np.ndarray, str | None]:
    """(n, 2) points that grow to the east and north, and their unit if the table states it: `DEGREE` or a length."""
    east, unit = read_axis(table, x, missing=missing)
    north, own = read_axis(table, y, missing=missing)
    factor = units.ratio(own, unit) if unit and own else None
    return np.column_stack([east, north * (factor or 1)]), unit or own


def read_axis(table: Table, column: str, *, missing: bool = False) -> tuple[pd.Series, str | None]:
    """The same for one column."""
    cells = table.frame[column]
    values, unit = table.quantity(column)
    if unit in units.LENGTH_UNITS:
        return table.complete(column, values, missing=missing), unit
    angles = {cell: degrees(cell) for cell in cells.unique() if not is_numeral(cell)}
    spelt = any(angle is not None for angle in angles.values())
    values = table.complete(
        column, table.loose_numbers(column).fillna(cells.map(angles).astype(float)), missing=missing
    )
    if spelt:
        table.notes.append(f"{table.name}: read '{column}' as degrees, with any minutes and seconds.")
    if not values.abs().max() <= 180:
        return values, units.unit_of(column)
    values, last = _with_minutes(table, column, values)
    beside = table.after(last)
    titled = re.search(r"[ _(\[°](W|S|(?i:west|south))[)\]]?$", column)
    lettered = beside is not None and is_degrees(column) and set(table.frame[beside]) in ({"W"}, {"S"})
    if values.min() > 0 and (titled or lettered):
        cause = "its name" if titled else f"'{beside}'"
        table.parts.update([] if titled else [str(beside)])
        table.notes.append(assumption(f"{table.name}: '{column}' was made negative, as {cause} says west or south."))
        return -values, DEGREE
    return values, DEGREE if spelt or last != column else units.unit_of(column)


def _with_minutes(table: Table, column: str, values: pd.Series) -> tuple[pd.Series, str]:
    """Whole degrees with the minutes and seconds in the columns after them, and the last of these columns."""
    last = column
    if (values % 1 > 0).any() or not is_degrees(column):
        return values, last
    sign = np.where(table.frame[column].str.startswith(("-", "−")), -1, 1)
    for unit, parts in (("minute", 60), ("second", 3600)):
        title = table.after(last)
        if title is None or units.time_unit_of(title) != unit:
            break
        values = values + sign * table.numbers(title, missing=True).fillna(0) / parts
        table.notes.append(f"{table.name}: added the {unit}s in '{title}' to '{column}'.")
        table.parts.add(title)
        last = title
    return values, last


def degrees(cell: str) -> float | None:
    """An angle written with minutes or a hemisphere, such as 48°12'3.5"N or W9 24.211. South and west are negative."""
    found = re.fullmatch(
        r"([NSEW+−-]?) ?(\d{1,3}(?:[.,]\d+)?) ?[°º˚d: ]?"
        r"(?:(?<!\d) ?(\d\d?(?:[.,]\d+)?) ?['′’´m: ]?(?:(?<!\d) ?(\d\d?(?:[.,]\d+)?) ?(?:[\"″”s]|''|′′)?)?)?"
        r" ?([NSEW]?)",
        cell,
    )
    if found is None or (found[1] and found[5]):
        return None
    whole, minutes, seconds = (float((part or "0").replace(",", ".")) for part in found.groups()[1:4])
    if minutes >= 60 or seconds > 60 or whole > 360 or (found[3] and whole % 1) or (found[4] and minutes % 1):
        return None
    sign = -1 if (found[1] or found[5] or "+") in "SW−-" else 1
    return sign * (whole + minutes / 60 + seconds / 3600)
