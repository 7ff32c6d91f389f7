"""A table as text, with the row numbers that its user sees."""

from dataclasses import dataclass, field
from collections.abc import Iterable

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, listing, suggest


@dataclass(eq=False)
class Table:
    """Trimmed text cells ("" where empty), indexed by row number. A column of shapely geometries stays as it is."""

    name: str
    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    crs: str | None = None

    def where(self, rows: Iterable[int]) -> str:
        """The start of a message: "file.csv, rows 3, 8"."""
        return f"{self.name}, rows {listing(rows)}"

    def find(self, *names: str) -> str | None:
        """The first of these columns that the table has, whatever its letter case."""
        folded = {column.casefold(): column for column in self.frame}
        return next((folded[name.casefold()] for name in names if name.casefold() in folded), None)

    def column(self, *names: str, mend: str = "") -> str:
        """As `find`, but a missing column is an error."""
        found = self.find(*names)
        if found is None:
            raise InputError(f"{self.name}: has no column '{names[0]}'. {suggest(names[0], self.frame)} {mend}")
        return found

    def ids(self, column: str) -> pd.Series:
        """A column as text; an empty cell is an error."""
        return self.frame[column]

    def numbers(self, column: str, *, missing: bool = False) -> pd.Series:
        """A column as floats. With `missing`, empty cells and NA are NaN; otherwise they are errors."""
        return self.frame[column].replace(["", "NA"], np.nan).astype(float)

    def covariate(self, column: str) -> pd.Series:
        """A column as floats if it holds numbers, else as text; NaN where missing."""
        try:
            return self.numbers(column, missing=True)
        except ValueError:
            return self.frame[column].replace(["", "NA"], np.nan)
