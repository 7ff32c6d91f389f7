"""The table of captures, row by row: who, when, where, and whether released."""

from dataclasses import replace

import numpy as np

from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.flags import drop_undone
from fem_diffusion.readers.field.ids import SiteIds, animal_ids
from fem_diffusion.readers.field.positions import read_places, unpack_points
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.spec import Rules, Source
from fem_diffusion.readers.field.wide import unstack_captures
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import NO, YES, fold, number

_FATES = ("dead", "died", "death", "killed", "removed", "collected", "fate")


def read_captures(table: Table, source: Source, sites: SiteIds, rules: Rules, found: Findings) -> Rows:
    """Rows with `individual`, `released`, and either `site` or `x` and `y`."""
    unpack_points(table)
    roles = Roles(table, source, found)
    drop_undone(roles)
    roles, headings = unstack_captures(roles, sites)
    table = roles.table
    core: dict[str, object] = {}
    stopped = Findings()
    with stopped.collecting():
        core["individual"] = animal_ids(roles, rules, found)
    with stopped.collecting():
        times = roles.times_and(headings) if headings else roles.times()
    with stopped.collecting():
        core |= read_places(roles, sites, exact=rules.position_error is not None)
    stopped.raise_problems()
    core["released"] = _released(table, roles, found)
    _note_species(table)
    _note_other_designs(roles, rules)
    return replace(roles.rows(core, times), headings=len(headings))


def _note_other_designs(roles: Roles, rules: Rules) -> None:
    """Note columns that suggest batch marks or exact positions, which the study does not ask for."""
    table = roles.table
    counts = [title for title in table.matching(("count", "n", "n_caught", "number_caught")) if title not in roles.used]
    if counts and (table.frame[counts[0]].map(number) > 1).any():
        table.notes.append(
            f"{table.name}: each row counts as one animal, whatever '{counts[0]}' says. If the marks were shared by "
            "batches, list the batches under data.releases; the captures are then batch, time, site and count."
        )
    point = [title for role in "xy" for title in roles.find(role) if title not in roles.used]
    if len(point) == 2 and rules.position_error is None and "site" in roles.taken:
        places = table.frame[[*roles.taken["site"], *point]].drop_duplicates()
        if places.duplicated(roles.taken["site"]).mean() > 0.5:
            table.notes.append(
                f"{table.name}: {quoted(point)} look like positions within the sites, but only the sites are used. To "
                "use the positions, set position_error = METRES under [data]."
            )


def _note_species(table: Table) -> None:
    for title in table.frame:
        if fold(title) in ("species", "taxon") and len(names := table.frame[title][~table.missing(title)].unique()) > 1:
            table.notes.append(
                f"{table.name}: holds several species ({quoted(names)}), which are read as one study. To keep one, "
                f"set select = {toml.value({title: names[0]})} beside the file's name. To let them differ, "
                "give a formula a random effect, such as (1 | species)."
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
    cells = table.frame[titles[0]]
    missing = table.missing(titles[0])
    words = cells.str.lower()
    if (wrong := ~words.isin(YES | NO) & ~missing).any():
        found.problems.append(
            f"{table.where(cells.index[wrong])}: '{titles[0]}' must be yes or no (or 1 or 0), not "
            f'{quoted(cells[wrong])}. If the column means something else, set columns = {{ released = "" }}.'
        )
    elif missing.any():
        table.notes.append(f"{table.where(cells.index[missing])}: '{titles[0]}' is empty, which counts as released.")
    return ~words.isin(NO).to_numpy()
