"""A column of times: numbers or dates, with every reading that its own cells allow."""

import math
import re
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.notes import Mend, assumption, problem
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import is_numeral

_NUMBERED = re.compile(r"([^\W\d_]{1,12})[ ._-]?(\d{1,6})", re.ASCII)
_FORMAT_MEND = 'Beside the file\'s name, set date_format = "{}", or date_format = "number" if they are plain numbers.'


@dataclass(eq=False)
class Times:
    """The times of a table's rows. NaN marks a cell that has been reported as unreadable."""

    table: Table
    column: str
    dated: bool
    """Whether the readings are moments (seconds since 1970) and not the table's own numbers."""
    readings: dict[str, np.ndarray]
    """By order of day, month and year. More than one means that the column alone is ambiguous."""
    declared: bool = False
    """Whether `date_format` has said what the cells are."""
    in_utc: bool = False
    """Whether they are UTC though no cell says so, as Unix times are."""
    summer_time: np.ndarray | float = 0.0
    """The seconds to add to each moment so that differences are true across a change of the clocks."""

    @property
    def values(self) -> np.ndarray:
        """The first reading."""
        return next(iter(self.readings.values()))

    @property
    def cells(self) -> pd.Series:
        """The times as they were written."""
        return self.table.frame[self.column]

    @property
    def has_clock(self) -> np.ndarray:
        """Which have a time of day. Midnight is one, if it is written out beside other hours."""
        timed = self.values % dates.DAY > 0
        if not timed.any():
            return timed
        return timed | self.cells.str.contains(r"\d[:h]\d\d").to_numpy(bool)

    def at_clocks(self, seconds: np.ndarray, written: pd.Series) -> "Times":
        """These days at some times of day, where `seconds` is not NaN. `written` is how messages then spell them."""
        day = dates.DAY if self.dated else 1
        readings = {
            order: np.where(np.isnan(seconds), values, values // day * day + seconds * day / dates.DAY)
            for order, values in self.readings.items()
        }
        return replace(self, table=replace(self.table, frame=written.to_frame(self.column)), readings=readings)


def read_times(table: Table, column: str, source: Source, found: Findings) -> Times:
    """Read a column of times. Unreadable cells are added to the problems."""
    if source.date_format is not None:
        times = _declared(table, column, source.date_format)
        mend = f"They do not match date_format = {source.date_format!r}. Correct the cell or the format."
    else:
        times = _detected(table, column, source.dayfirst)
        kind = "a date, with its year," if times.dated else "a number"
        mend = f'Write {kind} like the other rows, or name the spelling with a key such as date_format = "%d.%m.%Y".'
    wrong = times.cells[np.isnan(times.values)]
    if len(empty := wrong[wrong == ""]):
        found.refuse(
            f"{table.where(empty.index)}: '{column}' is empty. Fill it in, or beside the file's name list the row "
            f"under skip_rows, or set {toml.line('fill_down', column)} if the time is that of the row above.",
            table.skipping(empty.index),
            table.mend("The time is that of the row above", fill_down=[column]),
        )
    if len(wrong := wrong[wrong != ""]):
        found.refuse(
            f"{table.where(wrong.index)}: in '{column}', {quoted(wrong)} is not a time. {mend}",
            table.skipping(wrong.index),
            Mend("Give their spelling", {f"{table.key}.date_format": "%d.%m.%Y"}, asks="a format such as %d.%m.%Y"),
        )
    return times


def as_days(cells: pd.Series) -> list[np.ndarray]:
    """A column's dates in days, under each order that reads most of them. Empty if it holds no dates."""
    codes, unique = pd.factorize(cells)
    spelt = [dates.read_date(str(cell)) for cell in unique]
    counts = {order: sum(order in moments for moments in spelt) for order in dates.ORDERS}
    best = [order for order, count in counts.items() if count == max(counts.values()) > 0]
    return [np.array([moments.get(order, np.nan) for moments in spelt])[codes] / dates.DAY for order in best]


def numbered(cells: list[str]) -> list[float]:
    """The numbers of labels such as V1, V2 or day 1, day 2, which share the commonest prefix. NaN for other cells."""
    matches = [_NUMBERED.fullmatch(cell) for cell in cells]
    prefixes = [match[1].lower() for match in matches if match and not dates.is_month(match[1])]
    usual = max(dict.fromkeys(prefixes[:100]), key=prefixes.count, default=None)
    return [float(match[2]) if match and match[1].lower() == usual else math.nan for match in matches]


def time_headings(titles: list[str], source: Source) -> dict[str, str]:
    """The time that each heading stands for, without the headings that are not times."""
    bare = {title: re.sub(r"^X(?=\d)", "", title) for title in titles}
    starts_with_digit = {title: text for title, text in bare.items() if text[0].isdigit()}
    if source.date_format or any(dates.read_date(text) or is_numeral(text) for text in bare.values()):
        return {title: text for title, text in bare.items() if title in starts_with_digit or dates.read_date(text)}
    numbers = zip(titles, numbered(titles), strict=True)
    return {title: str(int(number)) for title, number in numbers if not np.isnan(number)}


def _declared(table: Table, column: str, spelling: str) -> Times:
    if spelling in ("number", "excel", "unix"):
        values = table.loose_numbers(column).to_numpy()
        if spelling != "number":
            values = np.clip(values, -1e12, 1e12)
            values = dates.from_serials(values + table.serial_shift) if spelling == "excel" else np.round(values)
            values = np.where(np.abs(values) < 1e10, values, np.nan)
        return Times(table, column, spelling != "number", {"": values}, declared=True, in_utc=spelling == "unix")
    codes, cells = pd.factorize(table.frame[column])
    moments = np.array([_formatted(cell, spelling) for cell in cells], dtype=float)
    return Times(table, column, True, {"": moments[codes]}, declared=True)


def _formatted(cell: str, spelling: str) -> float:
    """The moment of a cell in a strptime format. An ISO date, such as a workbook holds, is always understood."""
    if "%Y" not in spelling and "%y" not in spelling:
        cell = f"{cell} 2001"
        spelling = f"{spelling} %Y"
    for text in (cell, f"0{cell}"):  # a spreadsheet drops the leading zero of 010695
        try:
            if not (text.isdigit() and len(text) % 2 and len(text) > 4 and "%j" not in spelling):
                return dates.seconds(datetime.strptime(text, spelling))
        except (ValueError, re.error):
            continue
    iso = dates.read_date(cell) if re.match(r"\d{4}-\d\d-\d\d", cell) else {}
    return iso.get(dates.YEAR_FIRST, math.nan)


def _detected(table: Table, column: str, dayfirst: bool | None) -> Times:
    codes, unique = pd.factorize(table.frame[column])
    cells = list(unique)
    numbers = np.full(len(cells), np.nan)
    numbers[codes] = table.loose_numbers(column).to_numpy()
    spelt = [dates.read_date(cell) for cell in cells]
    serial = (numbers >= dates.SERIALS[0]) & (numbers <= dates.SERIALS[1])
    is_date = np.array([bool(moments) for moments in spelt], dtype=bool)
    plain = ~np.isnan(numbers) & ~is_date & ~serial
    if is_date[codes].sum() <= plain[codes].sum() or not is_date.any():
        if np.isnan(numbers).all() and not np.isnan(labelled := np.array(numbered(cells))).all():
            table.notes.append(f"{table.name}: read the times {quoted(cells, 2)} as the numbers that they end in.")
            numbers = labelled
        _refuse_disguised_dates(table, column, [cell for cell in cells if cell])
        return Times(table, column, False, {"": np.where(np.abs(numbers) < 1e15, numbers, np.nan)[codes]})
    if serial.any():
        system = ", counted from 1904 as the workbook does" if table.serial_shift else ""
        where = table.where(table.frame.index[serial[codes]])
        table.notes.append(f"{where}: read '{column}' as Excel's serial dates{system}.")
        for position, moment in zip(
            np.flatnonzero(serial), dates.from_serials(numbers[serial] + table.serial_shift), strict=True
        ):
            spelt[position] = dict.fromkeys(dates.ORDERS, moment)
    readings = {order: np.array([moments.get(order, np.nan) for moments in spelt]) for order in dates.ORDERS}
    _refuse_mixed_orders(table, column, cells, readings, dayfirst)
    readings = _plausible(table, cells, readings, dayfirst)
    return Times(table, column, True, {order: values[codes] for order, values in readings.items()})


def _plausible(
    table: Table, cells: list[str], readings: dict[str, np.ndarray], dayfirst: bool | None
) -> dict[str, np.ndarray]:
    """The distinct readings that make sense of most cells."""
    if dayfirst is not None:
        order = dates.DAY_FIRST if dayfirst else dates.MONTH_FIRST
        return {order: readings[order]}
    fewest = min(np.isnan(values).sum() for values in readings.values())
    kept: dict[str, np.ndarray] = {}
    for order, values in readings.items():
        repeat = any(np.array_equal(values, other, equal_nan=True) for other in kept.values())
        longer = order == dates.YEAR_FIRST and any(_span(values) >= _span(other) for other in kept.values())
        if np.isnan(values).sum() == fewest and not repeat and not longer:
            kept[order] = values
    dotted = not any(re.match(r"\d\d?[/ -]\d", cell) for cell in cells)
    if dotted and dates.DAY_FIRST in kept and dates.MONTH_FIRST in kept:
        del kept[dates.MONTH_FIRST]
        table.notes.append(
            assumption(f"{table.name}: read dates such as {quoted(cells, 2)} day first. If not, set dayfirst = false.")
        )
    return kept


def _span(values: np.ndarray) -> float:
    return float(np.fmax.reduce(values) - np.fmin.reduce(values))


def _refuse_disguised_dates(table: Table, column: str, cells: list[str]) -> None:
    """Stop at numbers that are probably dates, such as 950616 or 16.06, whose differences are not days."""
    if len(cells) < 2:
        return
    spellings = []
    if all(re.fullmatch(r"\d{5,8}", cell) for cell in cells) and max(map(len, cells)) > 5:
        short = max(map(len, cells)) == 6
        spellings = ["%y%m%d", "%d%m%y", "%m%d%y", "%Y%m"] if short else ["%d%m%Y", "%m%d%Y", "%Y%j"]
    elif all(re.fullmatch(r"\d\d?\.\d\d?", cell) for cell in cells):
        months = {int(cell.partition(".")[2]) for cell in cells}
        padded = any(re.search(r"\.0\d", cell) for cell in cells)
        if max(months) - min(months) < len(months) and (padded or (1 < len(months) < len(cells) / 4)):
            spellings = ["%d.%m"]
    for spelling in spellings:
        if not any(math.isnan(_formatted(cell, spelling)) for cell in cells):
            raise InputError(
                problem(
                    f"{table.name}: in '{column}', {quoted(cells, 3)} could be dates or numbers. "
                    + _FORMAT_MEND.format(spelling),
                    table.mend(f"Dates, spelt {spelling}", date_format=spelling),
                    table.mend("Plain numbers", date_format="number"),
                )
            )


def _refuse_mixed_orders(
    table: Table, column: str, cells: list[str], readings: dict[str, np.ndarray], dayfirst: bool | None
) -> None:
    """Stop at a column that a spreadsheet has half converted, swapping day and month wherever it could."""
    day = readings[dates.DAY_FIRST]
    month = readings[dates.MONTH_FIRST]
    only = [np.flatnonzero(~np.isnan(one) & np.isnan(other)) for one, other in ((day, month), (month, day))]
    if dayfirst is None and len(only[0]) and len(only[1]):
        one, other = (cells[positions[0]] for positions in only)
        rarer = table.frame[column].isin([cells[position] for position in min(only, key=len)])
        raise InputError(
            f"{table.where(table.frame.index[rarer])}: '{column}' mixes dates with the day first ('{one}') and with "
            f"the month first ('{other}'). Write them all in one way."
        )
    values = np.fmax(day, month)
    iso = np.array([bool(re.match(r"\d{4}-|\d{5}$", cell)) for cell in cells]) & ~np.isnan(values)
    typed = np.concatenate(only)
    if not iso.any() or not len(typed) or iso.sum() + len(typed) < (~np.isnan(values)).sum():
        return
    converted = [dates.as_datetime(moment) for moment in values[iso]]
    if all(moment.day <= 12 for moment in converted):
        swapped = [dates.seconds(moment.replace(month=moment.day, day=moment.month)) for moment in converted]
        if _span(np.append(values[typed], swapped)) < _span(values) / 2:
            raise InputError(
                f"{table.name}: '{column}' mixes text such as '{cells[typed[0]]}' with converted dates such as "
                f"'{converted[0].date()}', whose day and month a spreadsheet seems to have swapped. Correct them, or "
                "set 'date_format' to the spelling of the text, to confirm that the converted ones are right."
            )
