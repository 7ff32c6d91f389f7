"""One value of each covariate for each animal, from rows that may disagree or be empty."""

import pandas as pd

from fem_diffusion.errors import suggest
from fem_diffusion.notes import Mend, assumption, detail, rule_mends
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.field.spec import Rules
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables.cells import fold
from fem_diffusion.text import counted

_FOR_LIFE = ("sex", "gender", "species")
_OUTCOMES = {
    "first": "Each has the value of its earliest capture",
    "commonest": "Each has its commonest value",
    "missing": "Their value counts as missing",
}


def read_individuals(rows: Rows, rules: Rules, found: Findings) -> pd.DataFrame:
    """The covariates by animal. Animals that lack one of `drop_missing` leave the rows."""
    core = rows.core.sort_values(["individual", "moment"], kind="stable")
    animals = pd.Index(core.individual.unique(), name="individual")
    columns = {title: _column(rows, core, title, rules, found) for title in rows.covariates}
    individuals = pd.DataFrame(columns, index=animals)
    titles = {fold(title): title for title in columns}
    for name in rules.drop_missing:
        if fold(name) not in titles:
            found.problems.append(
                f"{rows.table.name}: has no covariate '{name}', which 'data.drop_missing' names. "
                + suggest(name, columns)
            )
            continue
        lacking = individuals.index[individuals[titles[fold(name)]].isna()]
        if len(lacking):
            gone = rows.core.individual.isin(lacking)
            found.notes.append(
                f"{rows.where(rows.core[gone])}: dropped {counted(len(lacking), 'animal')} with no '{name}' "
                f"({quoted(lacking)})."
            )
            rows.core = rows.core[~gone]
            individuals = individuals.drop(lacking)
    for title in columns:
        if len(lacking := individuals.index[individuals[title].isna()]):
            found.notes.append(
                detail(
                    f"{rows.where(rows.core[rows.core.individual.isin(lacking)])}: '{title}' is missing for "
                    f"{counted(len(lacking), 'animal')} ({quoted(lacking)}), so no formula can use it. To leave them "
                    f"out, set {toml.line('drop_missing', [title])} under [data].",
                    Mend("Leave them out", {"data.drop_missing": [title]}),
                    column=title,
                )
            )
    return individuals


def _column(rows: Rows, core: pd.DataFrame, title: str, rules: Rules, found: Findings) -> pd.Series:
    values = rows.covariates[title].loc[core.index]
    groups = values.groupby(core.individual, sort=False)
    chosen = groups.first()
    kinds = groups.nunique()
    if len(filled := core[values.isna() & core.individual.isin(kinds.index[kinds > 0])]):
        found.notes.append(
            detail(
                f"{rows.where(filled)}: '{title}' is missing in {counted(len(filled), 'row')}, and was taken from the "
                "animal's other captures.",
                column=title,
            )
        )
    torn = kinds.index[kinds > 1]
    if not len(torn):
        return chosen
    part = core[core.individual.isin(torn)]
    what = f"{rows.where(part)}: {counted(len(torn), 'animal')} with more than one '{title}' ({quoted(torn)})"
    mends = rule_mends("conflicts", first="The value at its first capture", commonest="Its commonest value")
    if rules.conflicts is None and title not in rows.table.ignored and ids_restart(core.individual, values):
        parts = {"individual": [*rows.columns["individual"], title]}
        text = (
            f"{what}. The ids seem to start again for each '{title}'. If so, set {toml.columns(**parts)} beside the "
            'file\'s name; if not, set conflicts = "first" under [data].'
        )
        mends.insert(0, rows.table.mend("The ids start again", columns=parts))
        if fold(title) in _FOR_LIFE:
            found.refuse(text, *mends)
        else:
            found.warn(text, *mends)
    elif rules.conflicts == "error":
        text = f'{what}. Correct the rows, or set conflicts = "first" or "commonest" under [data].'
        found.refuse(text, *mends)
    else:
        text = f"{what}. {_OUTCOMES[rules.conflicts or 'first']}; the key 'conflicts' under [data] chooses the rule."
        found.notes.append((detail if rules.conflicts else assumption)(text, *mends, column=title))
    if rules.conflicts == "commonest":
        votes = values.groupby([core.individual, values], sort=False).transform("size")
        return values.where(votes == votes.groupby(core.individual).transform("max")).groupby(core.individual).first()
    return chosen.mask(kinds > 1) if rules.conflicts == "missing" else chosen


def ids_restart(ids: pd.Series, values: pd.Series) -> bool:
    """Whether the same ids seem to have been given out afresh for each level of a covariate.

    They do if two levels share most of the ids of one, and either the column is a sex or a species, or each level's
    ids are numbered almost without gaps.
    """
    levels = values.dropna().unique()
    if not 2 <= len(levels) <= 12:
        return False
    members = sorted((set(ids[values == level]) for level in levels), key=len)[-2:]
    shared = len(members[0] & members[1])
    if shared < 5 or shared < len(members[0]) / 2:
        return False
    if fold(str(values.name)) in _FOR_LIFE:
        return True
    numbers = [pd.Series(list(names)).str.extract(r"(\d{1,9})$")[0].astype(float) for names in members]
    return all(run.notna().all() and run.nunique() >= 0.9 * (run.max() - run.min() + 1) for run in numbers)
