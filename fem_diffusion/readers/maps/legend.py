"""The habitats' names: their order, who wins an overlap, and their covariates."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from fem_diffusion.errors import listing, suggest
from fem_diffusion.notes import assumption
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.keys import Keys, is_number
from fem_diffusion.readers.maps.cover import OTHERS, Cover
from fem_diffusion.readers.maps.options import Options
from fem_diffusion.readers.tables.cells import as_text

UNCLASSIFIED = "unclassified"


def in_order(names: Iterable[str]) -> list[str]:
    """Distinct names alphabetically, with 2 before 10."""
    return sorted(set(names), key=lambda name: (re.sub(r"\d+", lambda run: run[0].zfill(20), name.casefold()), name))


def check_names(options: Options, covers: Sequence[Cover], found: Findings) -> set[str]:
    """Check the names in the keys against the map. Gives all the names that could be habitats, before cropping."""
    classes = {name for cover in covers for name in cover.classes}
    listed = {name: habitat for _, rename in options.habitats for name, habitat in rename.items()}
    kept = {name for name in (*options.barriers, *options.priority) if listed.get(name) == name}
    listed = {name: habitat for name, habitat in listed.items() if name not in kept}
    known = {name for cover in covers for name in cover.habitats} | set(listed.values())
    known |= {name for name in (options.background, options.patch) if name is not None}
    known = {name or options.background or UNCLASSIFIED for name in known}
    partial = any(cover.layer.cropped for cover in covers)
    if absent := [name for name in listed if name not in classes and name != OTHERS]:
        start = f"{options.source}: under 'classes', {quoted(absent, 10)} is not on the map"
        choices = suggest(absent[0], in_order(classes - {""}))
        if len(absent) == len(listed) and not partial:
            found.problems.append(f"{start}. Write each habitat with its classes, such as forest = [41, 42]. {choices}")
        else:
            found.notes.append(f"{start}{' near the sites' if partial else ''}. {choices}")
    for key, names in (("barriers", options.barriers), ("priority", options.priority)):
        for name in names:
            if name not in known:
                message = f"{options.source}: 'landscape.{key}' names '{name}', which is not on the map"
                message += f"{' near the sites' if partial else ''}. {suggest(name, in_order(known))}"
                (found.notes if partial else found.problems).append(message)
    return known


def note_lost(options: Options, habitats: Collection[str], notes: list[str]) -> None:
    """Note each habitat that the user has named, and that has no ground on the clean map."""
    named = [habitat for _, rename in options.habitats for habitat in rename.values()]
    for layer, rename in options.habitats:
        if (habitat := layer.keys.label("habitat")) is not None:
            named.append(rename.get(habitat, habitat))
    if lost := [name for name in named if name not in habitats and name not in options.barriers]:
        notes.append(
            assumption(
                f"{options.source}: the habitat {quoted(lost, 10)} has no ground in the domain. It is absent, beyond "
                "the margin, renamed by 'classes', or under another habitat (see 'priority')."
            )
        )


def covariates(keys: Keys, habitats: Sequence[str], known: Collection[str] | None, found: Findings) -> pd.DataFrame:
    """The table `landscape.covariates`. A name that is `known` but not among the habitats is passed over."""
    columns = {}
    for title in keys.values:
        given = keys.table(title, None)
        start = f"{keys.source}: '{given.path}'"
        if title == "habitat":
            found.problems.append(f"{start} would hide the habitats' own names. Call it something else.")
        for name in given.values:
            if known is not None and name not in known:
                found.problems.append(f"{start} names '{name}', which is not a habitat. {suggest(name, habitats)}")
        if absent := [name for name in habitats if name not in given.values]:
            found.problems.append(f"{start} has no value for the habitat {quoted(absent, 10)}. Add one.")
            continue
        values = [given.values[name] for name in habitats]
        if all(map(is_number, values)):
            columns[title] = np.array(values, dtype=float)
        elif all(isinstance(value, str | bool | np.bool_) and value != "" for value in values):
            columns[title] = np.array([as_text(value) for value in values], dtype=object)
        else:
            found.problems.append(f"{start} must hold all numbers or all text, not {listing(map(repr, values)):.200}.")
    return pd.DataFrame(columns, index=pd.Index(habitats, name="habitat"))
