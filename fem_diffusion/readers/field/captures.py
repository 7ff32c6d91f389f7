"""The table of captures, row by row: who, when, where, and whether released."""

import numpy as np

from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.ids import SiteIds, animal_ids
from fem_diffusion.readers.field.positions import read_places, unpack_points
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.spec import Rules, Source
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import fold

YES = frozenset("1 1.0 true t yes y x ja j oui si sí sim wahr vrai kyllä".split())  # noqa: SIM905
NO = frozenset("0 0.0 false f no n nein nej non não falsch faux ei".split())  # noqa: SIM905
_FATES = ("dead", "died", "death", "killed", "removed", "collected", "fate")


def read_captures(table: Table, source: Source, sites: SiteIds, rules: Rules, found: Findings) -> Rows:
    """Rows with `individual`, `released`, and either `site` or `x` and `y`."""
    unpack_points(table)
    roles = Roles(table, source, found)
    core: dict[str, object] = {}
    stopped = Findings()
    with stopped.collecting():
        core["individual"] = animal_ids(roles, rules, found)
    with stopped.collecting():
        times = roles.times()
    with stopped.collecting():
        core |= read_places(roles, sites, exact=rules.position_error is not None)
    stopped.raise_problems()
    core["released"] = _released(table, roles, found)
    _note_species(table)
    return roles.rows(core, times)


def _note_species(table: Table) -> None:
    for title in table.frame:
        if fold(title) in ("species", "taxon") and len(names := table.frame[title][~table.missing(title)].unique()) > 1:
            table.notes.append(
                f"{table.name}: holds several species ({quoted(names)}), which are analysed together. To keep one, "
                f"set select = {toml.value({title: names[0]})} beside the file's name."
            )


def _released(table: Table, roles: Roles, found: Findings) -> np.ndarray:
    titles = roles.take("released", required=False)
    if not titles:
        fates = [title for title in table.frame if fold(title) in _FATES and "released" not in roles.named]
        if fates:
            table.notes.append(
                f"{table.name}: every animal counts as released, whatever '{fates[0]}' says. If some died or were "
                "kept, add a column 'released' with yes or no; otherwise mortality is overestimated."
            )
        elif close := roles.near_miss("released"):
            table.notes.append(
                f"{table.name}: every animal counts as released, and '{close}' as a covariate. If it says whether "
                f'the animal was released, set columns = {{ released = "{close}" }}.'
            )
        return np.ones(len(table.frame), dtype=bool)
    cells, missing = table.frame[titles[0]], table.missing(titles[0])
    words = cells.str.lower()
    if (wrong := ~words.isin(YES | NO) & ~missing).any():
        found.problems.append(
            f"{table.where(cells.index[wrong])}: '{titles[0]}' must be yes or no (or 1 or 0), not "
            f'{quoted(cells[wrong])}. If the column means something else, set columns = {{ released = "" }}.'
        )
    elif missing.any():
        table.notes.append(f"{table.where(cells.index[missing])}: '{titles[0]}' is empty, which counts as released.")
    return ~words.isin(NO).to_numpy()
