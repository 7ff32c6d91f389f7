"""A column that plays no role, and the warning that names it."""

import difflib
from dataclasses import dataclass

import pandas as pd

from fem_diffusion.notes import Mend, Note, warning
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.tables.cells import fold, number


@dataclass(frozen=True, eq=False)
class Unused:
    """One such column, in a file whose times are on the study's axis."""

    rows: Rows
    title: str
    hours_kept: bool
    """Whether the study's searches or traps have times of day."""
    sites: SiteIds

    @property
    def cells(self) -> pd.Series:
        """Its text, indexed as `rows.core`."""
        return self.of(self.title)

    def of(self, title: str) -> pd.Series:
        """Any column's text, indexed as `rows.core`; "" where missing."""
        table = self.rows.table
        return table.frame[title].mask(table.missing(title), "").reset_index(drop=True).iloc[self.rows.core.index]

    @property
    def numbers(self) -> pd.Series:
        """Its numbers, NaN elsewhere."""
        cells = self.cells
        return cells.map({cell: number(cell) for cell in cells.unique()}).astype(float)

    def warn(self, what: str, *mends: Mend, partner: str | None = None, **keys: object) -> Note:
        """The warning that says `what`. `keys` would use the column, and stand beside the file's name."""
        table = self.rows.table
        if keys:
            lines = " and ".join(toml.line(key, value) for key, value in keys.items())
            what += f" To use it, set {lines} beside the file's name."
            mends = (table.mend(f"Use '{self.title}': {lines}", **keys), *mends)
        titles = [self.title] if partner is None else [self.title, partner]
        text = f"{table.name}: {what} If it does not matter, set {toml.line('ignore', titles)}."
        ignore = table.mend(f"'{self.title}' does not matter", ignore=titles)
        return warning(text, *mends, ignore, kind="unused_column", column=self.title)


def resembles(title: str, role: str) -> bool:
    return role in fold(title) or bool(difflib.get_close_matches(role, [fold(title)], cutoff=0.8))
