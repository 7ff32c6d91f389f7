"""Unused columns that say more about the animals: how many, of which species, and what became of them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.notes import Note
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.field.unused.column import Unused, resembles
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.tables.cells import NO, YES, fold
from fem_diffusion.text import counted

_LOSS = re.compile(
    r"\bdead|\bdied|death|mort(?!a?r)|kill|remov|collected|\bkept|\bfate|euthan|\btot\b|muert|kuol", re.I
)


_BY_CHANCE = 0.01
"""A value marks an animal's end if chance would put it only in last rows less often. More gives false alarms."""


_MOST_LEVELS = 12


def other_count(column: Unused) -> Note | None:
    """Whole numbers that could be the number of animals."""
    rows = column.rows
    values = column.numbers
    if "count" in rows.named or not ((values >= 0) & (values % 1 == 0)).all():
        return None
    by_name = fold(re.sub(r"\s*\(.*\)", "", column.title)) in map(fold, ALIASES["count"])
    if "individual" in rows.core and by_name and (values > 1).any() and fold(column.title) not in ("number", "total"):
        return column.warn(
            f"each row counts as one animal, whatever '{column.title}' says. If the marks were shared by batches, list "
            "the batches under data.releases; the captures are then batch, time, site and count."
        )
    if "count" not in rows.columns or (values == rows.core["count"]).all():
        return None
    count = rows.core["count"]
    # A part or a total of the count: never above it, or never below, and on its scale.
    bounded = (values <= count).all() or (values >= count).all()
    alike = values.sum() >= count.sum() / 50 and values.sum() <= count.sum() * 50
    related = len(values) < 6 or count.nunique() == 1 or (values.nunique() > 1 and values.corr(count) > 0.3)
    # In a table of catches, small numbers that describe neither the day nor the site are counts of something.
    describes = any(values.groupby(rows.core[role]).nunique().max() == 1 for role in ("time", "site"))
    catches = rows.kind != "releases" and values.min() <= 1 and not describes
    if not (by_name or (alike and ((bounded and related) or catches))):
        return None
    what = (
        f"the animals are counted by '{rows.columns['count'][0]}' ({count.sum():,.0f} in all), but '{column.title}' "
        f"({values.sum():,.0f}) could be the count too."
    )
    confirm = rows.table.mend(f"The count is '{rows.columns['count'][0]}'", columns={"count": rows.columns["count"][0]})
    return column.warn(what, confirm, columns={"count": column.title})


def losses(column: Unused) -> Note | None:
    """A value after which no animal is ever caught again, as one that means dead or kept."""
    rows = column.rows
    if "individual" not in rows.core or rows.named & {"released", "dead"}:
        return None
    core = rows.core.sort_values(["individual", "time"])
    cells = column.cells[core.index].str.casefold()
    last = core.time == core.groupby("individual").time.transform("max")
    of_release = resembles(column.title, "released") or bool(re.search("alive|surviv", column.title, re.I))
    named = of_release or bool(_LOSS.search(re.sub(r"[\W_]+", " ", column.title)))
    alive = YES if of_release else NO
    levels = cells[~cells.isin(cells[~last]) & core.released].value_counts().index.drop("", errors="ignore")
    fatal = [level for level in levels if _LOSS.search(level)]
    if cells.nunique() <= _MOST_LEVELS:
        rarer = [level for level in levels if (cells == level).mean() <= 0.5 and not (named and level in alive)]
        # A value that an animal always has may just be a kind that is seldom seen again, unless it is a yes or no.
        flag = cells.isin(YES | NO | {""}).all()
        new = [level for level in rarer if flag or (cells[core.individual.duplicated()] == level).any()]
        fatal += (
            rarer if named else [level for level in new if _chance_of_last(core, last, cells == level) < _BY_CHANCE]
        )
    if named and not fatal and cells.nunique() > 1:  # some of them are caught again, which needs a rule too
        fatal = list(cells.value_counts().index.drop("", errors="ignore")[-1:])
    if not fatal:
        return None
    written = [str(cell) for cell in column.cells[core.index][cells.isin(fatal)].unique()]
    keys: dict[str, Any] = {"columns": {"dead": column.title}}
    if not (set(fatal) <= YES and cells.isin(YES | NO | {""}).all()):
        keys["dead_values"] = written
    what = (
        f"'{column.title}' is {quoted(written)} in {counted(cells.isin(fatal).sum(), 'row')}, which may mean dead or "
        "kept. Those animals count as released, and if they were not, mortality is overestimated."
    )
    return column.warn(what, **keys)


def _chance_of_last(core: pd.DataFrame, last: pd.Series, marked: pd.Series) -> float:
    """That of as many other rows being their animals' last."""
    again = core.individual.duplicated()
    # The later a capture, the likelier it is to be the last, so each is compared with others that are no earlier.
    chance = 1.0
    for _, times in core.time[marked].groupby(again):
        others = core.time[~marked & (again == again[times.index[0]])].sort_values()
        later = np.arange(len(others), 0, -1)
        shares = np.append(last[others.index].to_numpy()[::-1].cumsum()[::-1] / later, 1.0)
        chance *= shares[np.searchsorted(others, times)].prod()
    return float(chance)


def species(column: Unused) -> Note | None:
    """Several species in one table."""
    names = column.cells[column.cells != ""].unique()
    if column.rows.kind != "captures" or fold(column.title) not in ("species", "taxon") or len(names) < 2:
        return None
    select = {column.title: str(names[0])}
    what = (
        f"holds several species ({quoted(names)}), which are read as one study. To keep one, set "
        f"{toml.line('select', select)} beside the file's name. To let them differ, give a formula a random effect, "
        "such as (1 | species)."
    )
    keep = (column.rows.table.mend(f"Keep only {name}", select={column.title: str(name)}) for name in names[:20])
    note = column.warn(what, *keep)
    return Note(note, "assumption", note.mends, note.kind, note.column)


def other_site(column: Unused) -> Note | None:
    """A second site in each row, as where an animal was let go elsewhere."""
    rows = column.rows
    cells = column.cells[column.cells != ""]
    if "individual" not in rows.core or not len(cells) or not all(map(column.sites.match, cells.unique())):
        return None
    sites = cells.map(column.sites.match)
    same = sites == rows.core.site[cells.index]
    of_first = sites == rows.core.sort_values("time").groupby("individual").site.transform("first")[cells.index]
    # Small numbers may be sites by chance, unless they are mostly the row's own.
    if (
        same.all()
        or of_first.all()
        or (column.numbers[cells.index].notna().all() and same.mean() < 0.6)
        or cells.nunique() < 2
    ):
        return None
    return column.warn(
        f"'{column.title}' names another site than the capture's in {counted((~same).sum(), 'row')}. Each animal "
        "counts as released where it was caught. If it was moved, end its history there, and give it a new id."
    )
