"""A table as text, with the row numbers that its user sees, and its columns as ids, numbers or covariates."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.notes import Mend, assumption, detail, mends_of, problem, warning
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.findings import at_rows, quoted
from fem_diffusion.readers.tables import units
from fem_diffusion.readers.tables.cells import MISSING, fold, is_numeral, number
from fem_diffusion.readers.tables.outliers import wild_values
from fem_diffusion.text import counted

_UNKNOWN_UNIT = re.compile(r"[(\[] *([^\W\d]+2?) *[)\]]$|^(?i:radius|area|duration|width)[ _.]([^\W\d]{1,3}2?)$")
_MARKS = {"point": ".", "comma": ","}


@dataclass(eq=False)
class Table:
    """Trimmed text cells ("" where empty), indexed by row number. A column of shapely geometries stays as it is."""

    name: str
    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    """The assumptions made so far. Converting a column can add to them."""
    from_points: bool = False
    """Whether the columns x and y come from the geometry of a point layer."""
    crs: str | None = None
    """The system of x and y, where it is known."""
    decimal: str | None = None
    """The decimal mark, where the user has named it."""
    separator: str | None = None
    factors: frozenset[str] = frozenset()
    """Columns that are categories even if they hold numerals."""
    repeated: frozenset[str] = frozenset()
    """Names that the header gives to more than one column."""
    serial_shift: int = 0
    """Days to add to a serial date: not 0 for a workbook that counts from 1904."""
    stored_units: dict[str, str] = field(default_factory=dict)
    """The units that a file of R, or a column's type, gives to some columns."""
    ignored: frozenset[str] = frozenset()
    """Columns that, as the user says, play no role and need no warning."""
    parts: set[str] = field(default_factory=set)
    """Columns that were read as part of another, such as its unit or its minutes."""
    true_values: frozenset[str] = frozenset()
    """Cells that the user vouches for, however odd."""
    key: str = ""
    """The dotted key of the study file that names it; "" if there is none."""

    def mend(self, label: str, **keys: Any) -> Mend:
        """A mend by keys beside the file's name."""
        return Mend(label, {f"{self.key}.{name}": value for name, value in keys.items()})

    def skipping(self, rows: Iterable[int]) -> Mend:
        """The mend that leaves some rows out."""
        return self.mend("Leave these rows out", skip_rows=sorted({int(row) for row in rows}))

    def decimal_mends(self) -> list[Mend]:
        """The mends for a doubtful decimal mark."""
        return [self.mend(f"The {name} marks decimals", decimal=mark) for name, mark in _MARKS.items()]

    def where(self, rows: Iterable[int]) -> str:
        """The start of a message: "file.csv, rows 3, 8"."""
        return f"{self.name}, {at_rows(rows)}"

    def find(self, *names: str) -> str | None:
        """The first of these columns that the table has, whatever its letter case, spaces and punctuation."""
        for name in names:
            found = [name] if name in self.frame else [title for title in self.frame if fold(title) == fold(name)]
            if len(found) > 1 or self.repeated.intersection(found):
                raise InputError(f"{self.name}: more than one column is called '{name}'. Rename all but one of them.")
            if found:
                return found[0]
        return None

    def matching(self, names: Iterable[str]) -> Iterator[str]:
        """The columns that have these names, in their order. A unit in brackets after a name does not matter."""
        bare = {fold(re.sub(r"\s*[(\[][^(\[]*[)\]]$", "", title[:200])): title for title in self.frame}
        titles = (self.find(name) or bare.get(fold(name)) for name in names)
        return (title for title in titles if title and title not in self.ignored)

    def column(self, *names: str, mend: str = "") -> str:
        """As `find`, but a missing column is an error."""
        found = self.find(*names)
        if found is None:
            choices = suggest(names[0], (title[:60] for title in self.frame))
            raise InputError(f"{self.name}: has no column '{names[0]}'. {choices} {mend}".rstrip())
        return found

    def ids(self, column: str) -> pd.Series:
        """A column as text; an empty cell is an error."""
        cells = self.frame[column]
        if (empty := cells == "").any():
            raise InputError(
                problem(
                    f"{self.where(cells.index[empty])}: '{column}' is empty. Fill it in, or remove the row.",
                    self.skipping(cells.index[empty]),
                )
            )
        return cells

    def missing(self, column: str) -> pd.Series:
        """Which cells of a column are empty or say NA."""
        cells = self.frame[column]
        return cells.isin([cell for cell in cells.unique() if cell.lower() in MISSING])

    def numbers(self, column: str, *, missing: bool = False) -> pd.Series:
        """A column as floats. With `missing`, empty cells and NA are NaN; otherwise they are errors."""
        return self.complete(column, self.loose_numbers(column), missing=missing)

    def complete(self, column: str, values: pd.Series, *, missing: bool) -> pd.Series:
        """The `values` of a column, once it is known that each cell gave one or, with `missing`, is empty."""
        wrong = values.isna() & ~self.missing(column) if missing else values.isna()
        if wrong.any():
            cells = self.frame[column][wrong]
            text = f"{self.where(cells.index)}: '{column}' must be a number, not {quoted(cells)}. Correct the cell."
            raise InputError(problem(text, self.skipping(cells.index)))
        return values

    def quantity(self, column: str) -> tuple[pd.Series, str | None]:
        """A column as floats in one unit, NaN where a cell is none; and that unit, if the cells or R state one."""
        cells = self.frame[column]
        beside = self.after(column)
        if beside and "unit" in fold(beside) and all(map(units.unit_named, self.frame[beside][cells != ""].unique())):
            cells = cells.mask(~self.missing(column), cells + " " + self.frame[beside])
            self.parts.add(beside)
        parts = {cell: units.split_unit(cell) for cell in cells.unique()}
        stated = Counter(unit for _, unit in parts.values() if unit)
        if not stated:
            return self.loose_numbers(column), self.stored_units.get(column)
        usual = stated.most_common(1)[0][0]
        ratios = {unit: units.ratio(unit, usual) or np.nan for unit in stated}
        titled = (units.ratio(unit, usual) for unit in (units.unit_of(column), units.time_unit_of(column)) if unit)
        ratios[""] = next(filter(None, titled), 1.0 if len(stated) == 1 else np.nan)
        numerals = cells.map({cell: numeral for cell, (numeral, _) in parts.items()}).astype(object)
        values = replace(self, frame=numerals.to_frame(column)).loose_numbers(column)
        return values * cells.map({cell: ratios[unit] for cell, (_, unit) in parts.items()}).astype(float), usual

    def after(self, column: str) -> str | None:
        """The column that follows another, unless the user has set it aside."""
        following = self.frame.columns[self.frame.columns.get_loc(column) + 1 :][:1]
        return next((title for title in following if title not in {*self.ignored, "geometry"}), None)

    def unit(self, column: str, like: str) -> str | None:
        """The unit that a column's cells, R's attribute or else its name state. `like` is one of the expected kind."""
        titled = units.time_unit_of(column) if like in units.TIME_UNITS else units.unit_of(column)
        if like in units.AREA_UNITS and titled in units.LENGTH_UNITS:
            titled = f"{titled}2"
        return self.quantity(column)[1] or titled

    def measure(self, column: str, wanted: str, *, missing: bool = False) -> pd.Series:
        """A column as floats in the unit `wanted`, such as "m", "m2" or "day", which is assumed if none is stated."""
        unit = self.unit(column, wanted)
        values = self.complete(column, self.quantity(column)[0], missing=missing)
        factor = units.ratio(unit or wanted, wanted)
        if factor is None:
            raise InputError(
                f"{self.name}: '{column}' is in '{unit}', which cannot be converted to {wanted}. Give plain numbers in "
                f"{wanted}, under a name without another unit."
            )
        if factor != 1:
            self.notes.append(f"{self.name}: read '{column}' in {unit}, and converted it to {wanted}.")
        elif unit is None and (unknown := _UNKNOWN_UNIT.search(column)):
            word = unknown[1] or unknown[2]
            text = f"{self.name}: '{column}' was read in {wanted}, since '{word}' is no known unit. If it is one"
            self.notes.append(warning(f"{text}, convert the column; if not, take it out of the column's name."))
        return values * factor

    def question_wild(self, column: str, values: pd.Series, *, covariate: bool = False) -> None:
        """Warn of values that lie wildly apart from the rest of their column."""
        wild = values.isin(wild_values(values.to_numpy(float))).to_numpy()
        if not wild.any():
            return
        cells = self.frame[column][wild]
        codes = [str(cell) for cell in cells.unique()]
        text = (
            f"{self.where(cells.index)}: in '{column}', {quoted(codes)} lies far from the rest, which run from "
            f"{values[~wild].min():.4g} to {values[~wild].max():.4g}. It counts as a measurement. If it means unknown, "
            f"set {toml.line('missing_values', codes)} beside the file's name; if it is right, "
            f"{toml.line('true_values', codes)}."
        )
        mends = [self.mend("It means unknown", missing_values=codes), self.mend("It is right", true_values=codes)]
        if not self.true_values.issuperset(codes):
            self.notes.append(warning(text, *mends, kind="wild_value", column=column if covariate else None))

    def loose_numbers(self, column: str) -> pd.Series:
        """A column as floats, NaN wherever a cell is not a number. A doubtful decimal mark is an error."""
        codes, cells = pd.factorize(self.frame[column].to_numpy())
        point, comma = _readings(cells)
        if self.decimal is not None:
            values = point if self.decimal == "." else comma
        else:
            values = np.where(np.isnan(point), comma, point)
            for mark in ".,":
                doubtful = (np.abs(point - comma) > 0) & np.array([mark in cell for cell in cells], dtype=bool)
                if doubtful.any():
                    settled = self._settle(column, mark, list(cells), doubtful[codes])
                    values[doubtful] = (point if settled == "." else comma)[doubtful]
        return pd.Series(values[codes], index=self.frame.index, name=column)

    def _settle(self, column: str, mark: str, cells: list[str], doubtful: np.ndarray) -> str:
        """The decimal mark for cells such as 1,234, from the cells that can be read in one way only."""
        other = "," if mark == "." else "."
        own = _marks(cells)
        if own == {other} and any(cell.count(mark) + cell.count(other) > 1 and is_numeral(cell) for cell in cells):
            return other
        shown = own or self._all_marks
        hundreds = any(len(cell.lstrip("-")) == 3 and cell.lstrip("-").isdigit() for cell in cells)  # 750 beside 1.250
        if shown == {mark} or (not shown and not hundreds and (mark == "." or self.separator == ";")):
            return mark
        examples = self.frame[column][doubtful]
        raise InputError(
            problem(
                f"{self.where(examples.index)}: in '{column}', the '{mark}' of {quoted(examples, 3)} could mark "
                'decimals or thousands. Beside the file\'s name, set decimal = "," or decimal = ".".',
                *self.decimal_mends(),
            )
        )

    @cached_property
    def _all_marks(self) -> set[str]:
        return _marks(cell for title in self.frame for cell in self.frame[title].unique() if isinstance(cell, str))

    def covariates(self, columns: Iterable[str]) -> dict[str, np.ndarray]:
        """Columns as covariates. One that cannot be read stays text, and stops the study only if a formula uses it."""
        read = {}
        for column in columns:
            try:
                read[column] = self.covariate(column).to_numpy()
            except InputError as error:
                self.notes.extend(problem(text, *mends_of(text), column=column) for text in error.problems)
                read[column] = self._levels(column).to_numpy()
        return read

    def covariate(self, column: str) -> pd.Series:
        """A column as floats if it holds numbers, with or without a unit, else as text; NaN where missing."""
        if column in self.factors:
            return self._levels(column)
        cells = self.frame[column]
        missing = self.missing(column)
        words = ~missing & cells.isin([cell for cell in cells.unique() if not is_numeral(cell)])
        values = self._with_unit(column, cells[words]) if words.any() else self.numbers(column, missing=True)
        if values is not None:
            self.question_wild(column, values, covariate=True)
            return values
        quantities = sum(bool(units.split_unit(cell)[1]) and " " in cell for cell in cells[words])
        if 2 * (words.sum() - quantities) < (~missing).sum():
            odd = [str(cell) for cell in cells[words].unique()]
            text = (
                f"{self.where(cells.index[words])}: '{column}' is mostly numbers, but {quoted(odd)} makes it a "
                "category. If it is a measurement, list such words under 'missing_values'; if not, list the column "
                "under 'factors'."
            )
            mends = [self.mend("They mean unknown", missing_values=odd), self.mend("A category", factors=[column])]
            self.notes.append(warning(text, *mends, column=column))
        return self._levels(column)

    def _with_unit(self, column: str, words: pd.Series) -> pd.Series | None:
        """The numbers of a column whose `words` are all measurements such as "44 mm", unlike codes such as 1a or 2m."""
        written = words.unique()
        stated = {units.split_unit(cell)[1] for cell in written}
        spaced = all(" " in cell for cell in written)
        if "" in stated or not (spaced or (all(map(units.is_known, stated)) and len(written) > 3)):
            return None
        values, unit = self.quantity(column)
        if (values.isna() & ~self.missing(column)).any():
            return None
        text = f"{self.name}: read '{column}' as numbers, in {unit}. If they are levels, list it under 'factors'."
        self.notes.append(assumption(text, self.mend("A category", factors=[column]), column=column))
        return values

    def _levels(self, column: str) -> pd.Series:
        return self._one_spelling(column, self.frame[column].map(str).astype(object).mask(self.missing(column)))

    def _one_spelling(self, column: str, cells: pd.Series) -> pd.Series:
        """Levels that differ only in letter case, under their commonest spelling."""
        usual: dict[str, str] = {}
        counts = Counter(cells.dropna())
        levels = {level: usual.setdefault(level.casefold(), level) for level, _ in counts.most_common()}
        if len(usual) == len(levels) or column in self.factors:
            return cells
        merged = cells.map(levels)
        changed = cells[cells.notna() & (merged != cells)]
        self.notes.append(
            detail(
                f"{self.where(changed.index)}: in '{column}', {counted(len(changed), 'value')} ({quoted(changed)}) "
                "joined the level that differs only in letter case. To keep them apart, list the column under "
                "'factors'.",
                column=column,
            )
        )
        return merged


def _readings(cells: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's value with a decimal point and with a decimal comma."""
    pairs = np.array([(number(cell), number(cell, ",")) for cell in cells], dtype=float).reshape(-1, 2)
    return pairs[:, 0], pairs[:, 1]


def _marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that cells show beyond doubt."""
    marks = set()
    for cell in cells:
        if "." in cell or "," in cell:
            valid = [mark for mark in ".," if not math.isnan(number(cell, mark))]
            marks.update(valid if len(valid) == 1 else [])
    return marks
