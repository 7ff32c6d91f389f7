"""Several files as one table."""

import re
from dataclasses import replace
from os.path import commonprefix

import numpy as np
import pandas as pd

from fem_diffusion.notes import rule_mends
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.ids import loose
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.field.times import Times
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import as_text, fold
from fem_diffusion.text import counted


def stack(parts: list[Rows], found: Findings) -> Rows:
    """The rows of all the files, whose times are already on one axis. Each row remembers its `file`."""
    if len(parts) == 1:
        return parts[0]
    name = " + ".join(part.table.name for part in parts[:3]) + (f" + {len(parts) - 3} more" if parts[3:] else "")
    core = pd.concat([part.core.assign(file=part.table.name) for part in parts], ignore_index=True)
    written = pd.concat([part.written(part.core) for part in parts], ignore_index=True)
    table = Table(name, written.to_frame(parts[0].times.column), key=parts[0].table.key)
    times = Times(table, parts[0].times.column, any(part.times.dated for part in parts), {"": core.moment.to_numpy()})
    sizes = ", ".join(f"{counted(len(part.core), 'row')} of {part.table.name}" for part in parts[:10])
    found.notes.append(
        f"The {parts[0].kind} are stacked from {len(parts)} files: {sizes}{', ...' if parts[10:] else '.'}"
    )
    listed = [time for part in parts for time in part.listed_times]
    outages = [outage for part in parts for outage in part.outages]
    spare = [title for part in parts for title in part.spare]
    return replace(
        parts[0],
        spare=spare,
        outages=outages,
        table=table,
        core=core,
        covariates=_covariates(parts),
        times=times,
        listed_times=listed,
    )


def _covariates(parts: list[Rows]) -> pd.DataFrame:
    """The covariates of all the files, each under its first spelling. One that is text in any file is text in all."""
    titles: dict[str, str] = {}
    frames = []
    for part in parts:
        own = {title: titles.setdefault(fold(title), title) for title in part.covariates}
        names = own if len(set(own.values())) == len(own) else {}
        frames.append(part.covariates.loc[part.core.index].rename(columns=names))
    stacked = pd.concat([frame.astype(object) for frame in frames], ignore_index=True)
    for title, column in stacked.items():
        if all(frame[title].dtype.kind == "f" for frame in frames if title in frame):
            stacked[title] = column.astype(float)
            continue
        text = column.map(as_text, na_action="ignore").astype(object)
        own_levels = [set(frame[title].dropna().map(as_text)) for frame in frames if title in frame]
        if all(len({level.casefold() for level in levels}) == len(levels) for levels in own_levels):
            usual: dict[str, str] = {}
            text = text.map({level: usual.setdefault(level.casefold(), level) for level in text.dropna().unique()})
        stacked[title] = text.astype(object).where(text.notna(), np.nan)
    return pd.DataFrame({title: column.to_numpy() for title, column in stacked.items()}, index=stacked.index)


def match_ids(parts: list[Rows], rule: str | None, found: Findings) -> None:
    """Spell the animals' ids in each file of captures as the files before it do."""
    known: dict[str, None] = {}
    for part in parts:
        own = list(part.core.individual.unique())
        if known and rule != "exact":
            alike = pd.Series(list(known), [loose(name) for name in known])
            usual = alike[~alike.index.duplicated(keep=False)].to_dict()
            changed = {name: usual[loose(name)] for name in own if name not in known and loose(name) in usual}
            if changed:
                name = next(iter(changed))
                found.notes.append(
                    f"{part.table.name}: matched {counted(len(changed), 'id')} to those of the files before it by "
                    f"ignoring letter case, spaces and zeros, such as '{name}' to '{changed[name]}'. If they are "
                    'different animals, set ids = "exact" under [data].'
                )
                part.core["individual"] = part.core.individual.replace(changed)
                own = [changed.get(name, name) for name in own]
            if not known.keys() & set(own):
                _question_strangers(part, own, list(known), found)
        known |= dict.fromkeys(own)


def _ends(ids: list[str]) -> tuple[str, str]:
    """What all the ids start with and end with, short of any digit."""
    start = commonprefix(ids)  # noqa: RUF071
    end = commonprefix([name[::-1] for name in ids])[::-1]  # noqa: RUF071
    if len(ids) > 2 and (tail := re.search(r"[-_/. ]\d+$", end)):  # such as a year
        return re.sub(r"\d+$", "", start), end[tail.start() :]
    return re.sub(r"\d+$", "", start), re.sub(r"^\d+", "", end)


def _question_strangers(part: Rows, own: list[str], known: list[str], found: Findings) -> None:
    """Report a file that shares no animal with those before it. An ending of its own is the likely cause."""
    if not own:
        return
    start, end = _ends(own)
    usual_start, usual_end = _ends(known)
    bare = {loose(name.removeprefix(usual_start).removesuffix(usual_end)) for name in known}
    matches = [name for name in own if loose(name.removeprefix(start).removesuffix(end)) in bare]
    one_sided = not (start and usual_start and start != usual_start) and not (end and usual_end and end != usual_end)
    keys = {
        "strip": [text for text, usual in ((start, usual_start), (end, usual_end)) if text and text != usual],
        "prefix": usual_start if start != usual_start else "",
        "suffix": usual_end if end != usual_end else "",
    }
    mend = ", ".join(toml.line(key, value) for key, value in keys.items() if value)
    what = f"{part.table.name}: none of its ids ({quoted(own, 2)}) is in the files before it ({quoted(known, 2)})"
    if mend and one_sided and 2 * len(matches) > len(own):
        found.refuse(
            f"{what}, but most differ only in how they start or end. If they are the same animals, set {mend} "
            'beside the file\'s name; if not, set ids = "exact" under [data].',
            part.table.mend("They are the same animals", **{key: value for key, value in keys.items() if value}),
            *rule_mends("ids", exact="They are other animals"),
        )
    else:
        found.assume(
            f"{what}, so all its animals are new ones. If they are not, mend the ids with 'strip', 'pad', "
            "'prefix' or 'suffix' beside the file's name."
        )
