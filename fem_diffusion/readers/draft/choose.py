"""Deciding which item is the captures, the sites and so on, and which of its columns is which."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.field.ids import SiteIds, loose
from fem_diffusion.readers.field.individuals import ids_restart
from fem_diffusion.readers.field.rows import Roles
from fem_diffusion.readers.field.searches import read_searches
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import fold, is_numeral

_SITE_WORDS = ("site", "plot", "trap", "patch", "detector", "station")
_CLASS_WORDS = ("habitat", "class", "cover", "landuse", "lulc", "type", "veg", "biotop")


@dataclass(eq=False)
class Choice:
    """An item with the keys that it needs, and what its user should confirm."""

    item: Item
    keys: dict[str, Any] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    one_habitat: bool = False


def choose(items: list[Item]) -> tuple[dict[str, Choice], list[Choice]]:
    """The sites and the three tables by their keys, and the layers of habitats."""
    placed = [item for item in items if item.kind in ("traps", "polygons", "points") and not _roles(item).get("time")]
    tables = [item for item in items if item.kind in ("table", "points") and item not in placed]
    chosen: dict[str, Choice] = {}
    if sites := _sites(placed, tables):
        chosen["sites"] = sites
    table = sites.item.table if sites else None
    column = table and sites and (sites.keys.get("column") or _find(table, "site"))
    ids = SiteIds(table.frame[column] if table and column else ())
    finders = {"captures": _captures, "searches": _searches, "activity": _activity}
    for kind, words in (("captures", ("capt",)), ("searches", ("search", "effort")), ("activity", ("activ",))):
        free = [item for item in items if item not in (choice.item for choice in chosen.values())]
        fitting = [choice for item in free if item not in placed and (choice := finders[kind](item, ids))]
        if fitting:
            chosen[kind] = max(fitting, key=lambda choice: (choice.item.mentions(*words), not choice.doubts))
    maps = [item for item in items if item.kind in ("raster", "polygons") and item is not (sites and sites.item)]
    return chosen, _habitats(maps)


def _find(table: Table, *names: str) -> str | None:
    with suppress(InputError):
        return table.find(*names)
    return None


def _by_name(item: Item) -> dict[str, list[str]]:
    """The columns that the reader recognises by name."""
    found = {}
    for role in ALIASES:
        with suppress(InputError):
            found[role] = Roles(item.table, item.source("captures"), Findings()).find(role) if item.table else []
    return found


def _roles(item: Item) -> dict[str, list[str]]:
    """The columns that are recognised by name; for the time, also by holding dates."""
    if item.table is None or item.kind == "polygons":
        return {}
    found = _by_name(item)
    dated = [title for title in item.table.frame if _holds_dates(item.table.frame[title])]
    found["time"] = found.get("time") or dated[:1]
    if item.kind == "points" and not item.mentions("capt") and (item.mentions(*_SITE_WORDS) or _one_row_a_place(item)):
        found["time"] = []
    return {role: titles for role, titles in found.items() if titles}


def _one_row_a_place(item: Item) -> bool:
    """Whether a table of points has a column of sites in which no site comes twice."""
    column = item.table and _find(item.table, *ALIASES["site"])
    return bool(item.table and column and item.table.frame[column].is_unique)


def _holds_dates(cells: pd.Series) -> bool:
    sample = [cell for cell in cells.iloc[:100] if isinstance(cell, str) and cell]
    return 2 * sum(bool(dates.read_date(cell)) for cell in sample) > len(sample)


def _distinct(cells: pd.Series) -> set[str]:
    return {loose(cell) for cell in cells.unique()[:5000] if isinstance(cell, str) and cell}


def _sites(placed: list[Item], tables: list[Item]) -> Choice | None:
    """The layer and column whose ids the other tables use, or else whose name says so."""
    named = [
        table.frame[titles[0]] for item in tables if (table := item.table) and (titles := _roles(item).get("site"))
    ]
    columns = named or [table.frame[title] for item in tables if (table := item.table) for title in table.frame]
    used = [ids for ids in map(_distinct, columns) if len(ids) > (0 if named else 1)]
    best: tuple[tuple[float, ...], Item, str] | None = None
    for item in placed:
        for title, cells in item.table.frame.items() if item.table else ():
            own = _distinct(cells)
            if (
                own
                and (cells.is_unique or title == "site")
                and fold(title) not in map(fold, ALIASES["x"] + ALIASES["y"])
            ):
                share = max((len(ids & own) / len(ids) for ids in used), default=0)
                hints = 2 * (fold(title) in map(fold, ALIASES["site"])) + item.mentions(*_SITE_WORDS)
                score = (item.kind == "traps", share > 0.8, hints, share, fold(title) in ("id", "name"), -len(own))
                best = (score, item, title) if best is None or score > best[0] else best
    if best is None:
        return None
    item, title = best[1:]
    sure = any(best[0][:3])
    if not sure and not tables and item.kind == "polygons":
        return None
    doubts = [] if sure else [f"that {item.name} holds the sites, with their ids in '{title}'"]
    return Choice(item, {} if title == "site" else {"column": title}, doubts)


def _columns(item: Item, sites: SiteIds) -> tuple[dict[str, list[str]], list[str]]:
    """The roles' columns, with the site also found by its ids; and the roles that were not found by name."""
    found, table = _roles(item), item.table
    if table is None or "time" not in found:
        return {}, []
    guessed = [] if _find(table, *ALIASES["time"]) else ["time"]
    if "site" not in found and item.kind != "points":
        shares = {
            title: sum(sites.match(cell) is not None for cell in cells.unique())
            for title, cells in table.frame.items()
            if title not in found["time"] and cells.iloc[:1000].map(sites.match).notna().mean() > 0.8
        }
        if shares:
            found["site"] = [max(shares, key=shares.__getitem__)]
            guessed.append("site")
    return found, guessed


def _choice(item: Item, found: dict[str, list[str]], guessed: list[str], roles: tuple[str, ...]) -> Choice:
    """Only what the reader would not find is written, since naming a column silences its doubts about it."""
    usual = _by_name(item)
    columns = {role: found[role] for role in roles if role in found and found[role] != usual.get(role)}
    keys = {"columns": {role: titles[0] if len(titles) == 1 else titles for role, titles in columns.items()}}
    return Choice(item, keys, [f"that '{' + '.join(found[role])}' of {item.name} is the {role}" for role in guessed])


def _captures(item: Item, sites: SiteIds) -> Choice | None:
    if item.kind in ("secr", "mark"):
        return Choice(item)
    found, guessed = _columns(item, sites)
    if item.table is None or not found or not ("site" in found or item.kind == "points"):
        return None
    frame, taken = item.table.frame, {title for titles in found.values() for title in titles}
    free = [title for title in frame if title not in taken and title != "unnamed"]
    if "individual" not in found:
        likely = [title for title in free if re.search(r"id\b|nr\b|no\b|num|code|mark", title, re.IGNORECASE)]
        many = [title for title in free if len(frame) / 10 < frame[title].nunique() and not _measured(frame[title])]
        repeating = [title for title in likely or many if not frame[title].is_unique] or likely
        if not repeating or item.mentions("search", "effort", "weather", "activ"):
            return None
        found["individual"] = [max(repeating, key=lambda title: frame[title].nunique())]
        guessed.append("individual")
    ids = frame[found["individual"][0]]
    restarts = [title for title in free if ids_restart(ids, frame[title].mask(item.table.missing(title)))][:1]
    found["individual"] = found["individual"] + restarts
    choice = _choice(item, found, guessed, ("individual", "time", "site"))
    if restarts:
        choice.keys["factors"] = restarts
        choice.doubts.append(f"that the ids of {item.name} start again for each '{restarts[0]}'")
    return choice


def _measured(cells: pd.Series) -> bool:
    return any(is_numeral(cell) and not cell.isdigit() for cell in cells.iloc[:100])


def _searches(item: Item, sites: SiteIds) -> Choice | None:
    found, guessed = _columns(item, sites)
    if item.table is None or ("individual" in found and not item.mentions("search", "effort")):
        return None
    if "site" in found:
        return _choice(item, found, guessed, ("time", "site", "effort"))
    with suppress(InputError):
        read_searches(replace(item.table, notes=[]), item.source("searches"), sites, Findings())
        return Choice(item)
    return None


def _activity(item: Item, sites: SiteIds) -> Choice | None:
    found, guessed = _columns(item, SiteIds(()))
    if not found or "site" in found or not ("activity" in found or item.mentions("activ", "weather")):
        return None
    return _choice(item, found, guessed, ("time", "activity"))


def _habitats(maps: list[Item]) -> list[Choice]:
    """One layer with a column of classes, or a raster, or else one layer a habitat."""
    classed = [(item, title) for item in maps if item.table and (title := _class_column(item.table, len(maps) == 1))]
    for item, title in sorted(classed, key=lambda pair: pair[1] != "habitat")[:1]:
        doubts = [] if title == "habitat" else [f"that '{title}' of {item.name} holds the habitats"]
        return [Choice(item, {} if title == "habitat" else {"column": title}, doubts)]
    if rasters := [item for item in maps if item.kind == "raster"]:
        return [Choice(rasters[0], doubts=[f"which classes of {rasters[0].name} to merge, under 'classes'"])]
    return [Choice(item, doubts=[f"that all of {item.name} is one habitat"], one_habitat=True) for item in maps]


def _class_column(table: Table, alone: bool) -> str | None:
    """The likeliest column of classes. Among several layers, only a telling name counts."""
    if "habitat" in table.frame:
        return "habitat"
    scores = {}
    for title, cells in table.frame.items():
        levels = [cell for cell in cells.unique() if cell]
        telling = any(word in fold(title) for word in (_CLASS_WORDS if alone else _CLASS_WORDS[:5]))
        if 2 <= len(levels) <= 50 and not _measured(cells) and (telling or (alone and len(levels) < len(cells))):
            scores[title] = (telling, not all(map(is_numeral, levels)), -len(levels))
    return max(scores, key=scores.__getitem__, default=None)
