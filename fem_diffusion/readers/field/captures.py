"""The table of captures, row by row: who, when, where, and whether released."""

from dataclasses import replace

import numpy as np

from fem_diffusion.notes import Mend, assumption, warning
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.flags import drop_undone
from fem_diffusion.readers.field.ids import SiteIds, animal_ids
from fem_diffusion.readers.field.positions import read_places, unpack_points
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.spec import Rules, Source
from fem_diffusion.readers.field.wide import unstack_captures
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import NO, YES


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
    core["released"] = _released(roles, found)
    _note_positions(roles, rules)
    return replace(roles.rows(core, times), headings=len(headings))


def _note_positions(roles: Roles, rules: Rules) -> None:
    """Note coordinates that vary within the sites, where the study does not ask for exact positions."""
    table = roles.table
    point = [title for role in "xy" for title in roles.find(role) if title not in roles.used]
    if len(point) == 2 and rules.position_error is None and "site" in roles.taken:
        places = table.frame[[*roles.taken["site"], *point]].drop_duplicates()
        if places.duplicated(roles.taken["site"]).mean() > 0.5:
            text = (
                f"{table.name}: {quoted(point)} look like positions within the sites, but only the sites are used. To "
                "use the positions, set position_error = METRES under [data]."
            )
            table.notes.append(assumption(text, Mend("Use them", {"data.position_error": 3}, asks="metres")))


def _released(roles: Roles, found: Findings) -> np.ndarray:
    """Whether each animal was let go, by the columns `released` and `dead`."""
    released = np.ones(len(roles.table.frame), dtype=bool)
    for title in roles.take("released", required=False):
        released &= ~_says(roles.table, title, "released", NO, found)
    words = roles.source.keys.names("dead_values")
    for title in roles.take("dead", required=words is not None):
        released &= ~(
            _says(roles.table, title, "dead", YES, found) if words is None else _is_among(roles, title, words)
        )
    return released


def _says(table: Table, title: str, role: str, answer: frozenset[str], found: Findings) -> np.ndarray:
    """Which cells of a column of yes and no give this `answer`."""
    cells = table.frame[title]
    missing = table.missing(title)
    words = cells.str.lower()
    if (wrong := ~words.isin(YES | NO) & ~missing).any():
        rarest = str(cells[~missing].value_counts().index[-1])
        text = (
            f"{table.where(cells.index[wrong])}: '{title}' must be yes or no (or 1 or 0), not {quoted(cells[wrong])}. "
            f'To list the words that mean dead or kept, set {toml.columns(dead=title)} and dead_values = ["WORD"]. '
            f"If the column means something else, set {toml.columns(**{role: ''})}."
        )
        fatal = table.mend(f"'{rarest}' means dead or kept", columns={role: "", "dead": title}, dead_values=[rarest])
        found.refuse(text, fatal, table.mend("It means something else", columns={role: ""}))
    elif missing.any():
        table.notes.append(f"{table.where(cells.index[missing])}: '{title}' is empty, which counts as released.")
    return words.isin(answer).to_numpy()


def _is_among(roles: Roles, title: str, words: list[str]) -> np.ndarray:
    cells = roles.table.frame[title]
    listed = cells.str.casefold().isin([word.casefold() for word in words]).to_numpy()
    if not listed.any():
        text = (
            f"{roles.table.name}: '{title}' is never {quoted(words)}, as 'dead_values' says, but {quoted(cells, 10)}."
        )
        roles.table.notes.append(warning(f"{text} So every animal counts as released."))
    return listed
