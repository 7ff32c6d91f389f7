"""Levels that a joint study's parts spell in different letter case, as F in one and f in another."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from fem_diffusion.errors import listing
from fem_diffusion.notes import assumption, warning
from fem_diffusion.study.data import Part

_OF_RECORDS = ("individuals", "searches", "traps", "activity")
_OF_THE_MAP = ("site_covariates", "habitat_covariates")
_IDS = ("site", "batch")


def _respellings(levels_by_part: Iterable[Iterable[str]]) -> dict[str, str]:
    """For each level that an earlier part spells otherwise, that spelling. None, if any part tells two cases apart."""
    first: dict[str, str] = {}
    found = {}
    for levels in map(list, levels_by_part):
        if len({level.casefold() for level in levels}) < len(levels):
            return {}
        for level in levels:
            if first.setdefault(level.casefold(), level) != level:
                found[level] = first[level.casefold()]
    return found


def _tables(part: Part) -> dict[str, pd.DataFrame]:
    of_records = {name: getattr(part.data.records, name) for name in _OF_RECORDS}
    return of_records | {name: getattr(part.data.landscape, name) for name in _OF_THE_MAP}


def _text(table: pd.DataFrame, column: str) -> list[str]:
    return [level for level in table[column].unique() if isinstance(level, str)] if column in table else []


def with_one_spelling(parts: list[Part], notes: list[str]) -> list[Part]:
    """The parts, with each covariate's levels spelt as the first part spells them. Adds a note of each change."""
    tables = [_tables(part) for part in parts]
    for name in (*_OF_RECORDS, *_OF_THE_MAP):
        for column in dict.fromkeys(column for own in tables for column in own[name] if column not in _IDS):
            if changes := _respellings(_text(own[name], column) for own in tables):
                for own in tables:
                    if column in own[name]:
                        own[name] = own[name].replace({column: changes})
                pairs = listing(f"'{old}' as '{new}'" for old, new in changes.items())
                notes.append(
                    assumption(f"The parts spell levels of '{column}' in different letter case. Took {pairs}.")
                )
    if habitats := _respellings(part.data.landscape.habitats for part in parts):
        pairs = listing(f"'{new}' and '{old}'" for old, new in habitats.items())
        notes.append(
            warning(
                f"The parts' habitats {pairs} differ only in letter case, and are kept apart. If they are the same, "
                "rename them in one part."
            )
        )
    respelt = []
    for part, own in zip(parts, tables, strict=True):
        records = replace(part.data.records, **{name: own[name] for name in _OF_RECORDS})
        landscape = replace(part.data.landscape, **{name: own[name] for name in _OF_THE_MAP})
        respelt.append(replace(part, data=replace(part.data, records=records, landscape=landscape)))
    return respelt
