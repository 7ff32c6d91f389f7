"""Ids that stand for no one animal, such as a 0 written for every unmarked one."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from fem_diffusion.notes import Mend, rule_mends
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.field.spec import Rules
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.tables.cells import fold
from fem_diffusion.text import counted

_WORD = re.compile(
    r"(un|not?|non|ohne|sans|sin|ei)(mark|tag|ring|band|id|num|read|known|bekannt|marq|marc|merk).*"
    r"|missing|escaped?|lost(tag|mark)?|illegible|new|neu|nil|unk|unkn|blank|wild|inconnu|desconocido|tuntematon|tbd"
)
_CODE = re.compile(r"0+(\.0+)?|-\d+|9{2,}|x+|u|um|nm|nn|nd|nt|no|\W+", re.IGNORECASE)
_FEWEST_IDS = 6
"""Among fewer ids, none can be said to be unlike the rest."""
_USUAL_SHARE = 0.8
"""So many of the ids must look alike for another to stand out. Less would question studies with two kinds of mark."""


def _unlike_the_rest(ids: Collection[str]) -> set[str]:
    """The ids without letters where nearly all have some, without digits likewise, or far out of the numbers' run."""
    names = pd.Series(list(ids), dtype=object)
    if len(names) < _FEWEST_IDS:
        return set()
    odd = pd.Series(False, names.index)
    for pattern in (r"\d", r"[^\W\d_]"):
        has = names.str.contains(pattern)
        odd |= ~has & (has.mean() >= _USUAL_SHARE)
    numbers = pd.to_numeric(names.where(names.str.fullmatch(r"-?\d{1,15}")))
    if numbers.notna().mean() >= _USUAL_SHARE:
        plain = numbers[~names.str.fullmatch(_CODE.pattern)]
        span = plain.max() - plain.min()
        odd |= (numbers < 0) | (numbers > plain.max() + span) | (numbers < plain.min() - span)
    return set(names[odd])


def plain_placeholders(ids: Collection[str]) -> list[str]:
    """The ids that read as "no mark", and do not look like the others."""
    suspects = [name for name in ids if _WORD.fullmatch(fold(name)) or _CODE.fullmatch(name)]
    odd = _unlike_the_rest(ids) if suspects else set()
    return [
        name for name in suspects if name in odd or (len(name) > 4 and name.isalpha() and _WORD.fullmatch(fold(name)))
    ]


def check_placeholders(rows: Rows, rules: Rules, found: Findings) -> None:
    """Apply the rule for rows whose id is a placeholder, and note any id that behaves like one."""
    core = rows.core
    listed = core.individual.str.casefold().isin([name.casefold() for name in rules.unmarked_ids])
    if listed.any():
        found.notes.append(
            f"{rows.where(core[listed])}: dropped {counted(listed.sum(), 'row')}, as 'unmarked_ids' says."
        )
        rows.core = core = core[~listed]
    if rules.ids == "exact":
        return
    sizes = core.individual.value_counts()
    for name in plain_placeholders(sizes.index):
        part = core[core.individual == name]
        if rules.unmarked == "drop":
            found.notes.append(
                f"{rows.where(part)}: dropped {counted(len(part), 'row')} with the placeholder '{name}'."
            )
        elif len(part) > 1:
            found.refuse(
                f"{rows.where(part)}: the id '{name}' looks like a placeholder for animals without a mark, which "
                f'would count as one animal caught {len(part)} times. Under [data], set unmarked = "drop" to '
                'leave them out, or ids = "exact" if it is one animal.',
                *rule_mends("unmarked", drop="Leave these rows out"),
                *rule_mends("ids", exact="It is one animal"),
            )
        else:
            continue
        rows.core = rows.core[rows.core.individual != name]
    for name, reason in list(_behaving_oddly(rows.core).items())[:5]:
        found.warn(
            f"{rows.where(rows.core[rows.core.individual == name])}: the id '{name}' {reason}. If it stands for "
            f"several animals, such as unmarked ones, D is overestimated: set {toml.line('unmarked_ids', [name])} "
            'under [data]. If it is one, set ids = "exact".',
            Mend("It stands for several animals", {"data.unmarked_ids": [name]}),
            *rule_mends("ids", exact="It is one animal"),
        )


def _behaving_oddly(core: pd.DataFrame) -> dict[str, str]:
    """The ids whose histories are hard to believe of one animal, each with the reason."""
    core = core.sort_values(["individual", "moment"], kind="stable")
    sizes = core.individual.value_counts()
    if len(sizes) < _FEWEST_IDS:
        return {}
    again = core.individual == core.individual.shift()
    moved = again & (core.site.fillna("") != core.site.fillna("").shift())
    moves = moved.groupby(core.individual).sum()
    clashes = (moved & (core.time == core.time.shift())).groupby(core.individual).sum()
    reasons = {}
    odd = _unlike_the_rest(sizes.index)
    often = max(3, np.quantile(sizes, 0.9))
    for name in sizes.index[sizes >= often]:
        if (name in odd and len(odd) <= 3) or (sizes[name] == sizes.max() and _CODE.fullmatch(name)):
            reasons[name] = f"does not look like the others, and is caught {sizes[name]} times"
    for counts, least, what in ((moves, 6, "changes site"), (clashes, 3, "is at two sites at once")):
        (name, most), (_, second) = counts.nlargest(2).items()
        if most >= max(least, 2 * second + 1):
            reasons[name] = f"{what} {most} times, and no other animal more than {second}"
    return reasons
