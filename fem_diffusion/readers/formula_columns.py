"""The columns that the study's formulas name: their spelling, and the notes that matter only for those."""

import re
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.notes import Note, detail, warning
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables.cells import fold
from fem_diffusion.study.column_notes import applies, names_in
from fem_diffusion.study.data import PARAMETERS, Model
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.records import Records
from fem_diffusion.text import plain_name


def respell(
    landscape: Landscape, records: Records, models: dict[str, Model], notes: list[str]
) -> tuple[Landscape, Records]:
    """Rename each column that a formula names in another letter case or with other punctuation, as SEX for sex."""
    rules = (getattr(model, name) for model in models.values() for name in (*PARAMETERS, "share"))
    words = {word for rule in rules if isinstance(rule, str) for word in re.findall(r"[^\W\d][\w.]*", rule)}
    if any(model.classes for model in models.values()):
        words.discard("class")  # it stands for the unseen classes
    site = landscape.site_covariates
    habitat = landscape.habitat_covariates
    tables = (site, habitat, records.individuals, records.searches, records.activity, records.traps)
    titles = {title for table in tables for title in table}
    free = titles - words - {"time", "site", "effort", "activity", "start", "end"}
    names = {}
    for word in sorted(words - titles - {"habitat", "site"}):
        alike = [title for title in free if fold(title) == fold(word)]
        if len(alike) == 1 and alike[0] not in names:
            names[alike[0]] = word
            notes.append(f"The column '{alike[0]}' is called '{word}', as the formulas spell it.")
    if not names:
        return landscape, records

    def renamed(table: pd.DataFrame) -> pd.DataFrame:
        return table.rename(columns=names)

    individuals, searches, activity, traps = map(renamed, tables[2:])
    return (
        replace(landscape, site_covariates=renamed(site), habitat_covariates=renamed(habitat)),
        replace(records, individuals=individuals, searches=searches, activity=activity, traps=traps),
    )


def sort_notes(
    found: Findings, landscape: Landscape, sites: object, models: dict[str, Model]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The study's notes, and those about columns that none of its models uses, which a later formula may need.

    A problem in a column is raised here, if a formula uses the column. All unused columns share one note.
    `sites` is the value of `landscape.sites`.
    """
    used = {name for model in models.values() for name in names_in(model)}
    notes = [note if isinstance(note, Note) else detail(note) for note in dict.fromkeys(found.notes)]
    current = [note for note in notes if applies(note, used)]
    if problems := [note for note in current if note.level == "problem"]:
        raise InputError(*problems)
    waiting = [_as_warning(note) for note in notes if not applies(note, used)]
    named = {*used, *(plain_name(note.column) for note in current if note.column)}
    sizes = [sites.get(key) for key in ("radius", "area")] if isinstance(sites, Mapping) else []
    own = [title for title in landscape.site_covariates if title not in sizes]
    of_sites = [title for title in own if not fold(title).startswith(("radius", "area", "parent"))]
    unused: dict[str, list[str]] = {}
    for file, title in (*found.spare, *(("the sites", title) for title in of_sites)):
        if plain_name(title) not in named:
            unused.setdefault(file, []).append(title)
    if unused:
        lists = "; ".join(f"{quoted(titles, 30)} of {file}" for file, titles in unused.items())
        current.append(detail(f"No role or formula uses {lists}."))
    return tuple(current), tuple(waiting)


def _as_warning(note: Note) -> Note:
    if note.level != "problem":
        return note
    return warning(f"{note} Until then it is a category.", *note.mends, column=note.column)
