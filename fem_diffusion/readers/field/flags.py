"""Columns that say of a row that nothing happened: a search that was not done, or an animal that was not seen."""

import re

import numpy as np
import pandas as pd

from fem_diffusion.notes import assumption, detail
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.histories import is_among
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables.cells import NO, YES, as_text, fold
from fem_diffusion.text import counted

_DONE = re.compile(
    r"(was|is|site|plot|trap|search|survey|visit)?"
    r"(searched|visited|surveyed|sampled|done|completed|conducted|operational|operating|working|functional)"
    r"|trap(set|open|active|deployed|used|running)"
)
_SEEN = re.compile(r"(was|is)?(caught|captured|detected|seen|observed|sighted)")
FAILURE = re.compile(
    r"\b(not?|nicht|non|pas|ei)[ _-]?(search|visit|survey|sampl|done|set|open|check|run|work|access|data|trap)"
    r"|\bun(search|visit|survey|sampl|set|check)|cancel|skip|missed|abort|closed|inactive|broken|fail|stolen|\blost\b"
    r"|destroy|flooded|malfunction|rained off|\boff\b",
    re.IGNORECASE,
)
_SPENT = re.compile(r"min|hour|duration|length|dist|observer|person|visit|spent|effort|night|traps", re.IGNORECASE)
_CHANCE = 0.02
"""Rows without a capture are questioned if chance would leave so many empty less often. More gives false alarms."""
_MOST_LEVELS = 6


def reads_as_flag(title: str, kind: str) -> bool:
    """Whether a column's name plainly says whether a row of this kind of table happened."""
    pattern = {"captures": _SEEN, "searches": _DONE, "traps": _DONE}.get(kind)
    return pattern is not None and bool(pattern.fullmatch(fold(title)))


def drop_undone(roles: Roles) -> None:
    """Leave out the rows that a column of yes and no marks as not done: the one named `done`, or one plainly so."""
    table = roles.table
    titles = roles.named.get("done")
    if titles is None:
        free = roles.free
        plain = [title for title in free if reads_as_flag(title, roles.source.kind)]
        titles = [
            title for title in plain if table.frame[title][~table.missing(title)].str.lower().isin(YES | NO).all()
        ]
        titles = [title for title in titles if table.frame[title].str.lower().isin(NO).any()]
    for title in titles:
        words = table.frame[title].str.lower()
        missing = table.missing(title)
        if (wrong := ~words.isin(YES | NO) & ~missing).any():
            roles.found.problems.append(
                f"{table.where(words.index[wrong])}: '{title}' must be yes or no (or 1 or 0), not "
                f'{quoted(table.frame[title][wrong])}. For other words, use select = {{ {toml.key(title)} = "WORD" }}.'
            )
        undone = words.isin(NO).to_numpy()
        if undone.any():
            table.notes.append(
                (detail if "done" in roles.named else assumption)(
                    f"{table.where(words.index[undone])}: left out {counted(undone.sum(), 'row')} whose '{title}' is "
                    f"{quoted(table.frame[title][undone])}."
                    + (" Rows where it is empty were kept." if missing.any() else "")
                    + ' If the column means something else, set columns = { done = "" }.'
                )
            )
        table.frame = table.frame[~undone]
        roles.used.add(title)


def note_fruitless_levels(rows: Rows, captures: pd.DataFrame, found: Findings) -> None:
    """Note a covariate of the searches or openings that, at one of its values, goes with no capture at all."""
    if rows.covariates.empty:
        return
    core = rows.core[rows.core.effort > 0]
    fruitful = is_among(core, captures)
    if not fruitful.any():
        return
    for title, column in rows.covariates.loc[core.index].items():
        if title not in rows.spare:
            continue
        ignore = rows.table.mend(f"'{title}' does not matter", ignore=[title])
        measured = column.dtype.kind == "f" and column.nunique() > _MOST_LEVELS
        if (
            measured
            and _SPENT.search(str(title))
            and len(idle := core[(column == 0) & ~fruitful]) == (column == 0).sum() > 0
        ):
            found.warn(
                f"{rows.where(idle)}: '{title}' is 0 and nothing was caught, yet the rows count in full. If it "
                f"measures the effort, set {toml.columns(effort=title)} beside the file's name; if not, list it "
                "under 'ignore'.",
                rows.table.mend("It is the effort", columns={"effort": title}),
                ignore,
                kind="unused_column",
                column=str(title),
            )
        if measured:
            continue
        codes, values = pd.factorize(column, use_na_sentinel=False)
        levels = [as_text(value) for value in values]
        sizes = np.bincount(codes)
        catches = np.bincount(codes, fruitful)
        by_chance = (1 - fruitful.sum() / np.maximum(len(core) - sizes, fruitful.sum())) ** sizes
        suspects = []
        for code in np.flatnonzero(catches == 0):
            level = levels[code]
            few = len(levels) <= _MOST_LEVELS
            says_no = (len(levels) <= 3 and level.lower() in NO) or bool(
                FAILURE.search(f"{level} {title}" if level.lower() in YES else level)
            )
            if says_no or (few and by_chance[code] < _CHANCE):
                suspects.append(code)
        if suspects:
            part = core[np.isin(codes, suspects)]
            kept = [level for code, level in enumerate(levels) if code not in suspects]
            found.warn(
                f"{rows.where(part)}: nothing was caught in the {counted(len(part), 'row')} whose '{title}' is "
                f"{quoted(levels[code] for code in suspects)}. They count as "
                f"{rows.kind.replace('traps', 'openings')} all the same. If that value means that the work was "
                f"not done, capture is underestimated: set select = {toml.value({title: kept})} beside the file's "
                "name. If not, list it under 'ignore'.",
                rows.table.mend("That work was not done", select={title: kept}),
                ignore,
                kind="unused_column",
                column=str(title),
            )
