"""Matching the names of covariates to the way that the study's formulas spell them."""

import re
from dataclasses import replace

import pandas as pd

from fem_diffusion.readers.tables.cells import fold
from fem_diffusion.study.data import PARAMETERS, Model
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.records import Records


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
