"""A table as text, with the row numbers that its user sees, and its columns as ids, numbers or covariates."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.readers.findings import at_rows, counted, quoted
from fem_diffusion.readers.tables.cells import MISSING, fold, is_numeral, number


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
        return filter(None, (self.find(name) or bare.get(fold(name)) for name in names))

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
            raise InputError(f"{self.where(cells.index[empty])}: '{column}' is empty. Fill it in, or remove the row.")
        return cells

    def missing(self, column: str) -> pd.Series:
        """Which cells of a column are empty or say NA."""
        cells = self.frame[column]
        return cells.isin([cell for cell in cells.unique() if cell.lower() in MISSING])

    def numbers(self, column: str, *, missing: bool = False) -> pd.Series:
        """A column as floats. With `missing`, empty cells and NA are NaN; otherwise they are errors."""
        values = self.loose_numbers(column)
        wrong = values.isna() & ~self.missing(column) if missing else values.isna()
        if wrong.any():
            cells = self.frame[column][wrong]
            raise InputError(
                f"{self.where(cells.index)}: '{column}' must be a number, not {quoted(cells)}. Correct the cell."
            )
        return values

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
            f"{self.where(examples.index)}: in '{column}', the '{mark}' of {quoted(examples, 3)} could mark decimals "
            'or thousands. Beside the file\'s name, set decimal = "," or decimal = ".".'
        )

    @cached_property
    def _all_marks(self) -> set[str]:
        return _marks(cell for title in self.frame for cell in self.frame[title].unique() if isinstance(cell, str))

    def covariate(self, column: str) -> pd.Series:
        """A column as floats if it holds numbers, else as text; NaN where missing."""
        cells = self.frame[column]
        missing = self.missing(column)
        if column not in self.factors:
            words = ~missing & cells.isin([cell for cell in cells.unique() if not is_numeral(cell)])
            if not words.any():
                return self.numbers(column, missing=True)
            if 2 * words.sum() < (~missing).sum():
                self.notes.append(
                    f"{self.where(cells.index[words])}: '{column}' is mostly numbers, but {quoted(cells[words])} "
                    "makes it a category. If it is a measurement, list such words under 'missing_values'."
                )
        return self._one_spelling(column, cells.map(str).astype(object).mask(missing))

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
            f"{self.where(changed.index)}: in '{column}', {counted(len(changed), 'value')} ({quoted(changed)}) joined "
            "the level that differs only in letter case. To keep them apart, list the column under 'factors'."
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
