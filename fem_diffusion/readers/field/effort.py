"""The effort of a search or of a trap's opening, and columns that say that there was none."""

import numpy as np

from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.rows import Roles
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables.cells import NO, YES


def read_effort(roles: Roles, found: Findings) -> np.ndarray:
    """Each row's effort; 1 where the table gives none."""
    table = roles.table
    titles = roles.take("effort", required=False)
    if not titles:
        flag = next(table.matching(["searched", "visited", "surveyed"]), None) if "effort" not in roles.named else None
        if flag and "done" not in roles.named and table.frame[flag].str.lower().isin(NO).any():
            text = (
                f"{table.name}: '{flag}' seems to say that some of the rows were not searched. If so, set "
                f"{toml.columns(effort=flag)}; if every row is a search, set {toml.columns(effort='')}."
            )
            every_row = table.mend("Every row is a search", columns={"effort": ""})
            found.refuse(text, *roles.choices("effort", [flag]), every_row)
        return np.ones(len(table.frame))
    cells = table.frame[titles[0]]
    words = cells.str.lower()
    effort = table.quantity(titles[0])[0].mask(words.isin(YES), 1.0).mask(words.isin(NO), 0.0)
    if (wrong := ~(effort >= 0)).any():
        found.refuse(
            f"{table.where(cells.index[wrong])}: the effort must be a number, 0 or more, not "
            f"{quoted(cells[wrong])}. Correct it; 1 is a standard search.",
            table.skipping(cells.index[wrong]),
        )
    table.question_wild(titles[0], effort.where(effort > 0))
    return effort.mask(wrong, 1.0).to_numpy()
