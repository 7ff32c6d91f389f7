"""Choosing the field tables: captures of marked animals or of batches, searches, openings of traps, covariates."""

from contextlib import suppress
from dataclasses import replace

import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.readers.draft.columns import Columns, distinct, find_count, find_marks, numbers_in, other_dates, says
from fem_diffusion.readers.draft.plan import Choice, Plan
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.readers.field.ids import SiteIds, loose
from fem_diffusion.readers.field.individuals import ids_restart
from fem_diffusion.readers.field.searches import read_searches
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.tables.cells import fold

SEARCH_WORDS = ("search", "effort", "survey", "visit")
_CAPTURE_WORDS = ("capt", "mark", "catch", "resight", "histor")
_Tables = list[tuple[Item, Columns]]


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
    programs = [item for item in plan.items if item.kind in ("secr", "mark")]
    if programs:
        own = [item for item in programs if item.keys["file"] in (site.keys["file"] for site in drawn)]
        plan.add(
            "captures",
            Choice(max(own or programs, key=lambda item: ("object" not in item.keys, item.mentions("capt")))),
        )
    elif not _batches(plan, tables):
        _captures(plan, tables, sites)
    for item, columns in tables:
        if item in plan.unused or (item in drawn and "start" in columns.roles):
            _other_table(plan, item, columns, sites)
    _joins(plan)


def _find_site(columns: Columns, sites: SiteIds, chosen: Choice | None) -> None:
    """Give the role of site to the column that holds the sites' ids; of several, to that named as on the map."""
    frame, usual = columns.table.frame, columns.usual.get("site", [])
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


def _choice(item: Item, columns: Columns, *roles: str) -> Choice:
    """A table with the columns that it needs named. Each of those is a guess."""
    placed = ("site",) if "site" in columns.roles else ("x", "y")
    named = columns.named(*(role for role in roles if role != "place"), *(placed if "place" in roles else ()))
    doubts = [f"that '{' + '.join(columns.roles[role])}' of {item.name} is the {role}" for role in named]
    keys: dict[str, object] = {"columns": named}
    if "place" in roles and "site" not in columns.roles and item.crs is None and item.likely_crs is not None:
        keys["crs"] = "EPSG:4326"
        doubts.append(f"that {item.name} is in longitude and latitude (WGS 84)")
    return Choice(item, keys, doubts)


def _is_placed(item: Item, columns: Columns) -> bool:
    return "site" in columns.roles or item.kind == "points"


def _batches(plan: Plan, tables: _Tables) -> bool:
    """Look for releases with one row a batch, and catches of fewer animals with those batches' marks."""
    events = [(item, columns, find_count(columns)) for item, columns in tables if "time" in columns.roles]
    found = []
    for item, columns, count in events:
        sizes = numbers_in(columns.table, count) if count else None
        if sizes is None or sizes.median() < 2:
            continue
        for other, catches, caught in events:
            numbers = numbers_in(catches.table, caught) if caught else None
            fewer = (len(other.frame) if numbers is None else numbers.sum()) < sizes.sum()
            marks = _shared_marks(columns, catches, (count, caught)) if other is not item and fewer else None
            said = item.mentions("releas", "batch") + other.mentions(*_CAPTURE_WORDS)
            single = len(item.frame) == 1 and other is not item and fewer and caught
            if (marks or single) and _is_placed(other, catches) and (caught or said == 2):
                found.append(((bool(caught), said), marks, (item, columns, count), (other, catches, caught)))
    if not found:
        return False
    _, marks, *pair = max(found, key=lambda option: option[0])
    for at, (key, (item, columns, count)) in enumerate(zip(("releases", "captures"), pair, strict=True)):
        columns.roles |= ({"count": [count]} if count else {}) | ({"batch": [marks[at]]} if marks else {})
        plan.add(key, _choice(item, columns, "batch", "time", "count", "place"))
    plan.guesses.append(
        f"that the animals of {pair[0][0].name} were marked in batches, and not released again if caught"
    )
    return True


def _shared_marks(releases: Columns, catches: Columns, counts: tuple[str | None, ...]) -> tuple[str, str] | None:
    for title in releases.free:
        marks = releases.table.frame[title]
        for other in catches.free if marks.is_unique and title not in counts else ():
            seen = distinct(catches.table.frame[other])
            numbers = all(map(str.isdigit, seen))  # Small numbers are in any table, so their names must agree.
            if other not in counts and seen and seen <= distinct(marks) and (not numbers or fold(title) == fold(other)):
                return title, other
    return None


def _captures(plan: Plan, tables: _Tables, sites: SiteIds) -> None:
    """The likeliest table of marked animals, and those that go with it."""
    options = []
    for item, columns in tables:
        if item.mentions(*SEARCH_WORDS, "weather", "activ") and "individual" not in columns.usual:
            continue
        if columns.headings and _is_histories(item, columns, sites):
            options.append((_histories(item, columns), True))
        elif "time" in columns.roles and _is_placed(item, columns) and (marks := find_marks(columns)):
            recurs = not item.frame[marks[0]].is_unique
            if (recurs or item.mentions(*_CAPTURE_WORDS, "releas") or len(tables) == 1 or fold(marks[0]) != "id") and (
                marks[1] or not find_count(columns)
            ):
                options.append((_marked(item, columns, marks[0]), marks[1]))
    if not options:
        _counts_alone(plan, tables)
        return

    def rank(option: tuple[Choice, bool]) -> tuple[bool | int, ...]:
        choice, named = option
        return choice.item.mentions(*_CAPTURE_WORDS), named, not choice.doubts, len(choice.item.frame)

    chosen = [max(options, key=rank)[0]]
    for choice, named in sorted(options, key=rank, reverse=True):
        if named and choice is not chosen[0] and _goes_with(choice, chosen):
            chosen.append(choice)
    plan.parts["captures"] = sorted(
        chosen, key=lambda choice: (choice.item.mentions("recap", "resight"), choice.item.name)
    )
    if len(chosen) > 1:
        names = " and ".join(choice.item.name for choice in plan.parts["captures"][:4])
        plan.guesses.append(f"that {names} hold captures of one set of animals, and are to be stacked")


def _marked(item: Item, columns: Columns, title: str) -> Choice:
    columns.roles["individual"] = [title]
    frame, missing = item.frame, columns.table.missing
    restarts = [other for other in columns.free if ids_restart(frame[title], frame[other].mask(missing(other)))][:1]
    choice = _choice(item, columns, "individual", "time", "place")
    if restarts:
        choice.keys["columns"]["individual"], choice.keys["factors"] = [title, *restarts], restarts
        choice.doubts.append(f"that the ids of {item.name} start again for each '{restarts[0]}'")
    return choice


def _goes_with(choice: Choice, chosen: list[Choice]) -> bool:
    """Whether a table has more captures of the same study, and is no copy of one that is taken."""

    def captures(item: Item) -> set[tuple[str, ...]]:
        assert item.columns is not None
        if "time" not in item.columns.roles:
            return set()
        return set(zip(item.columns.cells("individual").map(loose), item.columns.cells("time"), strict=True))

    own, taken = captures(choice.item), set().union(*(captures(other.item) for other in chosen))
    if not own or not taken or len(own & taken) > min(len(own), len(taken)) / 2:
        return False
    marks, known = ({mark for mark, _ in pairs} for pairs in (own, taken))
    same_header = any(list(choice.item.frame) == list(other.item.frame) for other in chosen)
    pair = sorted(item.mentions("recap", "resight") for item in (choice.item, chosen[0].item)) == [False, True]
    return same_header or pair or len(marks & known) > min(len(marks), len(known)) / 2


def _is_histories(item: Item, columns: Columns, sites: SiteIds) -> bool:
    """Whether a wide table has one row an animal, and not one a site."""
    cells = distinct(item.frame[columns.headings].stack()) - {"0"}
    fixed = [item.frame[title] for title in item.frame if title not in columns.headings]
    listed = [set(map(sites.match, column)) for column in fixed if column.is_unique]
    by_site = any(None not in ids and len(ids) > 0.8 * len(sites.known) for ids in listed)
    if by_site and "individual" not in columns.usual:
        return False
    named = sum(sites.match(cell) is not None for cell in cells)
    return named > 0.8 * len(cells) or "individual" in columns.usual


def _histories(item: Item, columns: Columns) -> Choice:
    if ids := columns.usual.get("individual") or [title for title in columns.free if item.frame[title].is_unique][:1]:
        columns.roles["individual"] = ids
    choice = _choice(item, columns, "individual")
    choice.doubts.append(f"that {item.name} has one row an animal and one column a time, with the site in each cell")
    return choice


def _counts_alone(plan: Plan, tables: _Tables) -> None:
    """Catches that are counted, and not marked singly, say nothing without their releases."""
    for item, columns in tables:
        if "time" in columns.roles and _is_placed(item, columns) and (count := find_count(columns)):
            columns.roles["count"] = [count]
            plan.add("captures", _choice(item, columns, "time", "count", "place"))
            plan.needed["releases"] = (
                f'"releases.csv"  # NEEDED: batch, time, count, and site or x, y; {item.name} has counts and no marks'
            )
            return


def _other_table(plan: Plan, item: Item, columns: Columns, sites: SiteIds) -> None:
    """Add a table of openings, searches, unmarked animals or days."""
    roles, usual = columns.roles, columns.usual
    if "individual" in roles or ("individual" in usual and fold(usual["individual"][0]) != "id"):
        return
    if "start" not in roles and "site" in roles and len(dated := other_dates(columns)) == 1:
        pair = [title for title in item.frame if title in (*roles.get("end", roles.get("time", [])), *dated)]
        roles.pop("time", None)
        roles |= {"start": pair[:1], "end": pair[-1:]}
    lasting = "duration" in usual and fold(usual["duration"][0]) != "duration"
    if item.mentions("unmarked", "encounter") and (count := find_count(columns)):
        roles["count"] = [count]
        _add_once(plan, "encounters", _choice(item, columns, "time", "count", "place"))
    elif "site" in roles and (lasting or ("start" in roles and _spans_time(columns))):
        choice = _choice(item, columns, "start", "end", "site")
        choice.doubts.append(f"that {item.name} lists traps that stayed open, and were emptied at each row's end")
        _add_once(plan, "traps", choice)
    elif "tracks" not in plan.parts and (searches := _searches(item, columns, sites)):
        _add_once(plan, "searches", searches)
    elif "site" not in roles and "time" in roles and item.kind == "table":
        if "activity" in usual or item.mentions("activ"):
            _add_once(plan, "activity", _choice(item, columns, "time"))
        elif columns.cells("time").is_unique and columns.free:
            doubt = f"that {item.name} holds covariates of the days"
            plan.add("covariates", Choice(item, {"by": {"time": roles["time"][0]}}, [doubt], optional=True))


def _spans_time(columns: Columns) -> bool:
    """Whether rows start at another time than they end, and not merely at another hour of a search's day."""
    start, end = columns.cells("start"), columns.cells("end" if "end" in columns.roles else "time")
    return bool((start != end).mean() > 0.5) and not ("time" in columns.roles and "end" in columns.roles)


def _searches(item: Item, columns: Columns, sites: SiteIds) -> Choice | None:
    if "time" in columns.roles and "site" in columns.roles:
        return None if item.mentions(*_CAPTURE_WORDS) else _choice(item, columns, "time", "site")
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
