"""A dispersal matrix from a table."""

import os

import numpy as np

from fem_diffusion.census.titles import drop_row_numbers
from fem_diffusion.errors import InputError
from fem_diffusion.readers.tables import read_table
from fem_diffusion.readers.tables.cells import is_numeral


def read_matrix(path: str | os.PathLike[str]) -> np.ndarray:
    """A square table under a header of patches, in the header's order. A first column may name the rows."""
    table = read_table(path, topic=("matrix", "dispersal"))
    labels = len(table.frame.columns) - len(table.frame)
    if labels == 2 or (labels == 1 and not is_numeral(table.frame.columns[-1])):
        drop_row_numbers(table)
    titles = list(table.frame)
    count = len(table.frame)
    if len(titles) == count:
        return np.column_stack([table.numbers(title) for title in titles])
    rows = list(table.frame[titles[0]])
    if not count or is_numeral(titles[0]) or len(set(rows)) < count or sorted(rows) != sorted(titles[1:]):
        raise InputError(
            f"{table.name}: is not a square table of patches. Give a header that names the patches, and a row for "
            "each, with or without the same names in the first column."
        )
    return np.column_stack([table.numbers(title) for title in titles[1:]])[[rows.index(name) for name in titles[1:]]]
