"""Choosing the field tables: the captures, and then searches, openings of traps, covariates."""

from contextlib import suppress
from dataclasses import replace

import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.readers.draft.captures import CAPTURE_WORDS, SEARCH_WORDS, choose_captures
from fem_diffusion.readers.draft.columns import Columns, distinct, find_count, other_dates, says
from fem_diffusion.readers.draft.plan import Choice, Plan, table_choice
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.searches import read_searches
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.tables.cells import fold


def choose_fieldwork(plan: Plan, sites: SiteIds) -> None:
    """Add the tables of `[data]` to the plan."""
    drawn = [choice.item for key in ("sites", "tracks") for choice in plan.parts.get(key, [])]
    tables = [
        (item, item.columns)
        for item in plan.items
        if item.columns
        and item.is_fieldwork
        and not (item in drawn and item.lists_places and "start" not in item.columns.roles)
    ]
    for _, columns in tables:
        _find_site(columns, sites, plan.first("sites"))
    choose_captures(plan, tables, sites)
    for item, columns in tables:
        if item in plan.unused or (item in drawn and "start" in columns.roles):
            _other_table(plan, item, columns, sites)
    _joins(plan)


def _find_site(columns: Columns, sites: SiteIds, chosen: Choice | None) -> None:
    """Give the role of site to the column that holds the sites' ids; of several, to that named as on the map."""
    frame = columns.table.frame
    usual = columns.usual.get("site", [])
    on_map = fold(chosen.keys.get("column", "site")) if chosen else "site"
    scores = {}
    for title in columns.free:
        cells = frame[title].iloc[:1000]
        fits = cells.map({cell: sites.match(cell) for cell in cells.unique()}).notna().mean() > 0.8
        named = title in usual or says(title, "site") or fold(title) == on_map != "id"
        if named or (fits and _may_name_sites(columns, title)):
            scores[title] = (fits, named, fold(title) == on_map, title in usual, cells.nunique())
    if scores and (max(scores.values())[0] or usual or "x" not in columns.roles):
        columns.roles["site"] = [max(scores, key=scores.__getitem__)]


def _may_name_sites(columns: Columns, title: str) -> bool:
    """Whether a column of no telling name may hold sites. Small numbers fit numbered sites by chance."""
    other_role = any(title in titles for titles in columns.usual.values()) and fold(title) != "id"
    if other_role or says(title, "count") or says(title, "measure") or "x" in columns.roles or columns.headings:
        return False
    values = distinct(columns.table.frame[title])
    one_row_a_time = "time" in columns.roles and columns.cells("time").is_unique
    return not all(map(str.isdigit, values)) or (len(values) > 1 and not one_row_a_time)


def _other_table(plan: Plan, item: Item, columns: Columns, sites: SiteIds) -> None:
    """Add a table of openings, searches, unmarked animals or days."""
    roles = columns.roles
    usual = columns.usual
    if "individual" in roles or ("individual" in usual and fold(usual["individual"][0]) != "id"):
        return
    if "start" not in roles and "site" in roles and len(dated := other_dates(columns)) == 1:
        pair = [title for title in item.frame if title in (*roles.get("end", roles.get("time", [])), *dated)]
        roles.pop("time", None)
        roles |= {"start": pair[:1], "end": pair[-1:]}
    lasting = "duration" in usual and fold(usual["duration"][0]) != "duration"
    if item.mentions("unmarked", "encounter") and (count := find_count(columns)):
        roles["count"] = [count]
        _add_once(plan, "encounters", table_choice(item, columns, "time", "count", "place"))
    elif "site" in roles and (lasting or ("start" in roles and _spans_time(columns))):
        choice = table_choice(item, columns, "start", "end", "site")
        choice.doubts.append(f"that {item.name} lists traps that stayed open, and were emptied at each row's end")
        _add_once(plan, "traps", choice)
    elif "tracks" not in plan.parts and (searches := _searches(item, columns, sites)):
        _add_once(plan, "searches", searches)
    elif "site" not in roles and "time" in roles and item.kind == "table":
        if "activity" in usual or item.mentions("activ"):
            _add_once(plan, "activity", table_choice(item, columns, "time"))
        elif columns.cells("time").is_unique and columns.free:
            doubt = f"that {item.name} holds covariates of the days"
            plan.add("covariates", Choice(item, {"by": {"time": roles["time"][0]}}, [doubt], optional=True))


def _spans_time(columns: Columns) -> bool:
    """Whether rows start at another time than they end, and not merely at another hour of a search's day."""
    start = columns.cells("start")
    end = columns.cells("end" if "end" in columns.roles else "time")
    return bool((start != end).mean() > 0.5) and not ("time" in columns.roles and "end" in columns.roles)


def _searches(item: Item, columns: Columns, sites: SiteIds) -> Choice | None:
    if "time" in columns.roles and "site" in columns.roles:
        return None if item.mentions(*CAPTURE_WORDS) else table_choice(item, columns, "time", "site")
    with suppress(InputError):
        read_searches(replace(columns.table, notes=[]), item.source("searches"), sites, Findings())
        return Choice(item)
    if "time" in columns.roles and item.mentions(*SEARCH_WORDS):
        doubt = f"that every site was searched at each time in {item.name}"
        return Choice(item, {"columns": columns.named("time") | {"site": ""}}, [doubt])
    return None


def _add_once(plan: Plan, key: str, choice: Choice) -> None:
    """Add a table, if it is the first of its kind, continues one, or is better named than the one there."""
    first = plan.first(key)
    if first is None:
        plan.add(key, choice)
    elif list(first.item.frame) == list(choice.item.frame):
        rows = pd.concat([other.item.frame for other in (*plan.parts[key], choice)])
        if rows.duplicated().sum() < len(choice.item.frame) / 2:
            plan.add(key, choice)
    elif choice.item.mentions(key[:5], "effort") and not first.item.mentions(key[:5], "effort"):
        plan.parts[key] = [choice]


def _joins(plan: Plan) -> None:
    """Add each table with one row an animal, species or site, as covariates."""
    captures = plan.first("captures")
    if captures is None or captures.item.columns is None:
        return
    known = captures.item.columns
    targets: dict[str, pd.Series] = {role: known.cells(role) for role in ("individual", "site") if role in known.roles}
    targets |= {title: captures.item.frame[title] for title in known.free}
    for item in plan.unused:
        if item.kind != "table" or item.is_fieldwork or not 2 <= item.frame.shape[1] <= max(len(item.frame), 12):
            continue
        title = item.frame.columns[0]
        own = distinct(item.frame[title])
        for by, cells in targets.items() if item.frame[title].is_unique else ():
            alike = fold(title) in (fold(str(cells.name)), fold(by)) or not all(map(str.isdigit, own))
            if alike and len(own & distinct(cells)) > 0.8 * len(distinct(cells)):
                doubt = f"that {item.name} holds covariates of each {by}, named in '{title}'"
                plan.add("covariates", Choice(item, {"by": {by: title}}, [doubt], optional=True))
                break
