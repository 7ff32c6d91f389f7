"""The questions about the sites: their file, their ids, their size, and which of them were searched."""

import re

import numpy as np
import shapely

from fem_diffusion.errors import listing
from fem_diffusion.readers.draft.contents import Column, distinct
from fem_diffusion.readers.draft.guesses import PLACE_KINDS, Guess, id_columns
from fem_diffusion.readers.draft.plan import Entry, Plan
from fem_diffusion.readers.draft.questions import METRES, NONE, Free, Question, as_number, rounded
from fem_diffusion.readers.draft.roles import COORDINATES, ask_axes, ask_coordinates, ask_degrees
from fem_diffusion.readers.draft.stream import along_columns, ask_section_table
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.readers.field.ids import loose
from fem_diffusion.readers.maps.sites import size_column
from fem_diffusion.readers.tables.cells import fold
from fem_diffusion.readers.tables.units import AREA_UNITS, unit_of

STREAM = "stream"
TRACKS = "tracks"
RADIAL = "distances"
_USUAL_RADIUS = 30
"""Metres. It is offered unless neighbours are closer than three times as much."""
_SQUARE = re.compile(r"(\d+(?:\.\d+)?) ?[x×] ?\1")
_SIZE = Free(
    "a radius in metres, or the sides of squares as in 5x5",
    lambda text: METRES.accepts(text) or bool(_SQUARE.fullmatch(text)),
)
_UNLIKELY = 1e-3
"""A group of sites is asked about if its lack of captures has less than this chance. More would ask in vain."""


def ask_sites(plan: Plan, fieldwork: str) -> str | None:
    """Which file holds the sites. Returns the word that stands in for one, such as "stream", or else None."""
    captures = plan.first("captures")
    guess = plan.guesses[captures.item] if captures else None
    words = {STREAM: "no file: the captures give numbered sections of a stream, or metres along it"} if captures else {}
    if any(item.is_walk for item in plan.items):
        words[TRACKS] = "the strips along the walked tracks"
    if fieldwork == "batches" and captures:
        words[RADIAL] = "no file: the catches give each trap's distance from the point of release"
    is_closed = captures is not None and captures.item.kind == "mark"
    words[NONE] = "all animals share one closed site" if is_closed else "I will add them later"
    items = [item for item in plan.items if (item.kind in PLACE_KINDS or item.kind == "table") and not item.is_walk]
    default = _likeliest_sites(plan, guess, words)
    text = "Which file holds the sites: the places that were searched, or the traps?"
    chosen = plan.ask_files("sites", text, items, default, words, sure=is_closed and not items)
    if isinstance(chosen, str):
        if chosen == NONE and not is_closed:
            plan.lacking["sites"] = "the searched areas, as polygons or as a table of site, x, y"
        return chosen
    sites, *_ = [plan.add("sites", item) for item in chosen]
    _ask_ids(plan, sites, guess)
    if sites.item.kind == "sections":
        ask_section_table(plan, sites)
        return None
    if sites.item.kind in ("points", "table"):
        sites.keys |= ask_axes(plan, sites)
    ask_degrees(plan, sites)
    _ask_size(plan, sites)
    return None


def _likeliest_sites(plan: Plan, captures: Guess | None, words: dict[str, str]) -> list[Item] | str:
    if traps := _secr_traps(plan):
        return traps
    if captures is not None and captures.links and not (TRACKS in words and captures.item.kind == "points"):
        return [captures.links[0].places]
    if TRACKS in words:
        return TRACKS
    layers = [item for item in plan.unused if item.kind in PLACE_KINDS and not item.is_timed and id_columns(item)]
    if captures is not None and along_columns(captures) and all(item.kind == "lines" for item in layers):
        layers = []  # The line is then that of the stream, and no transect.
    if layers:
        return [max(layers, key=lambda item: (item.mentions("site", "plot", "trap"), "habitat" not in item.frame))]
    if captures is not None and _repeats_its_points(captures.item):
        return [captures.item]
    if captures is not None and RADIAL in words and distance_columns(captures, captures.site):
        return RADIAL
    return STREAM if captures is not None and along_columns(captures) else NONE


def _repeats_its_points(item: Item) -> bool:
    """Whether a table's rows come back to a few points, as to traps."""
    return item.kind == "points" and 2 * len(set(shapely.to_wkb(item.shapes))) <= len(item.shapes)


def _secr_traps(plan: Plan) -> list[Item]:
    """The traps in the captures' own file; or else the trap files, of which those of different grids go together."""
    captures = plan.first("captures")
    traps = [item for item in plan.items if item.kind == "traps"]
    if captures is not None and captures.item.has_rows and plan.guesses[captures.item].links:
        traps = traps if plan.guesses[captures.item].links[0].places in traps else []
    if own := [item for item in traps if captures and item.keys["file"] == captures.item.keys["file"]]:
        return own[:1]
    files = [item for item in traps if item.keys.keys() == {"file"}] or traps[:1]
    chosen: list[Item] = []
    for item in files:
        if all(set(item.frame["site"]).isdisjoint(other.frame["site"]) for other in chosen):
            chosen.append(item)
    return chosen


def _ask_ids(plan: Plan, sites: Entry, captures: Guess | None) -> None:
    item = sites.item
    if item.kind in ("traps", "distances"):
        sites.roles["site"] = ["site"] if item.kind == "traps" else list(item.frame)[:1]
        return
    linked = [link.id_column for link in captures.links if link.places is item] if captures else []
    possible = sorted(id_columns(item), key=lambda column: not column.hints_at("site"))
    guess = [*linked, *(column.title for column in possible)][:1]
    text = "Which column of {file} holds the sites' ids?"
    sure = list(map(fold, guess)) == ["site"] or (bool(linked) and len(possible) == 1)
    words = {COORDINATES: "none: each distinct point is a site"} if item.contents.axes else {}
    answer = plan.ask_columns(sites, "column", text, guess or next(iter(words), None), words, sure=sure)
    sites.roles["site"] = answer if isinstance(answer, list) else []
    if answer == COORDINATES:
        sites.keys["column"] = item.contents.axes
    elif answer and answer != ["site"]:
        sites.keys["column"] = answer[0]


def _ask_size(plan: Plan, sites: Entry) -> None:
    """The width of lines, or the radius or area of points."""
    item = sites.item
    if item.kind == "lines":
        text = f"How wide, in metres, was the strip that was searched along each line of {item.name}?"
        sites.keys["width"] = as_number(plan.interview.ask(Question("sites.width", text, {"5": ""}, "5", METRES)) or "")
    elif not len(item.shapes) or (shapely.get_num_coordinates(item.shapes) == 1).any():
        _, gaps = item.extent()
        ask_radius(plan, sites, float(np.median(gaps)) if len(gaps) else np.inf)


def ask_radius(plan: Plan, sites: Entry, spacing: float) -> None:
    """The size of sites that are points. The radius on offer keeps apart neighbours that stand `spacing` metres off."""
    if not plan.interview.given.keys().isdisjoint(("sites.side", "sites.area")):
        return
    item = sites.item
    usual = None if item.kind == "traps" else size_column(item.contents.table)
    sized = [column.title for column in item.contents.others(sites.taken) if _is_size(column)]
    guess = [usual] if usual else sized[:1]
    placeholder = rounded(min(_USUAL_RADIUS, spacing / 3))
    text = (
        "Within how many metres of a site's point could an animal be caught? The estimates depend on it. "
        "Give a radius, or a column of radii or areas."
    )
    words = {placeholder: "metres: a placeholder, not taken from your data"}
    numeric = [column.title for column in item.contents.others(sites.taken) if column.numbers is not None]
    answer = plan.ask_columns(
        sites, "radius", text, guess or placeholder, words, free=_SIZE, sure=bool(usual), among=[*guess, *numeric]
    )
    if isinstance(answer, list):
        if answer != [usual]:
            sites.keys["area" if _is_area(answer[0]) else "radius"] = answer[0]
    elif square := _SQUARE.fullmatch(answer or ""):
        sites.keys["side"] = as_number(square[1])
    else:
        sites.keys["radius"] = as_number(answer or placeholder)


def _is_area(title: str) -> bool:
    return "area" in fold(title) or unit_of(title) in AREA_UNITS


def _is_size(column: Column) -> bool:
    return column.numbers is not None and (_is_area(column.title) or "radius" in fold(column.title))


def distance_columns(catches: Guess, site: list[str]) -> list[Column]:
    """The columns of a table of catches that could be each trap's distance: one number a trap, and several in all."""
    return [
        column
        for column in catches.contents.others(site)
        if site and column.numbers is not None and len(column.values) > 2
        if catches.contents.determines(site, [column.title])
    ]


def ask_positions(plan: Plan) -> None:
    """Whether the captures' coordinates are exact positions within drawn sites; if not, how to cut a single site."""
    captures = plan.first("captures")
    sites = plan.first("sites")
    if captures is None or sites is None or not len(sites.item.shapes) or not shapely.area(sites.item.shapes).all():
        return
    diagonal, _ = sites.item.extent()
    is_one_area = len(sites.item.shapes) == 1
    has_positions = len(set(shapely.to_wkb(captures.item.shapes))) > 2 * len(sites.item.shapes)
    if not has_positions and not (captures.item.kind == "secr" and is_one_area):
        return
    error = rounded(min(5, diagonal / 50))
    text = f"If {captures.item.name} holds exact positions, what is their error (a standard deviation, in metres)?"
    choices = {error: "metres: a placeholder, not taken from your data", NONE: "use only the site of each capture"}
    answer = plan.interview.ask(Question("position_error", text, choices, error if has_positions else NONE, METRES))
    if answer != NONE:
        plan.data["position_error"] = as_number(answer or error)
        if captures.item.has_rows and "x" not in captures.roles:
            ask_coordinates(plan, captures)
    elif is_one_area:
        cell = rounded(diagonal / 8.5)  # about 6 by 6 cells in a square
        text = "No move can be seen within one site. Into cells of how many metres shall it be cut?"
        sites.keys["cell"] = as_number(plan.interview.ask(Question("sites.cell", text, {cell: ""}, cell, METRES)) or "")


def ask_unvisited(plan: Plan) -> None:
    """With no table of effort every site counts as searched, so ask about any whole group that caught nothing."""
    sites = plan.first("sites")
    entries = [entry for entry in plan.parts.get("captures", []) if len(entry.roles.get("site", [])) == 1]
    if sites is None or not entries or len(sites.roles.get("site", [])) != 1 or len(plan.parts["sites"]) > 1:
        return
    caught = set().union(*(distinct(entry.item.frame[entry.roles["site"][0]]) for entry in entries))
    frame = sites.item.frame
    has_capture = frame[sites.roles["site"][0]].map(loose).isin(caught)
    for column in sites.item.contents.others(sites.taken) if has_capture.any() else []:
        used_levels = has_capture.groupby(frame[column.title]).any()
        in_empty_level = frame[column.title].isin(used_levels.index[~used_levels])
        chance = (1 - has_capture[~in_empty_level].mean() * 0.9) ** in_empty_level.sum()
        if column.may_be_ids and 5 * len(used_levels) <= len(frame) and chance < _UNLIKELY:
            _ask_selection(plan, sites, column.title, used_levels.to_dict(), int(in_empty_level.sum()))
            return


def _ask_selection(plan: Plan, sites: Entry, title: str, has_capture: dict[str, bool], empty_sites: int) -> None:
    empty = listing(level for level, caught in has_capture.items() if not caught)
    kept = [level for level, caught in has_capture.items() if caught]
    text = (
        f"No animal was caught in any of the {empty_sites:,} sites of {sites.item.name} whose '{title}' is {empty}. "
        "Were they searched like the others?"
    )
    choices = {"all": "yes: keep all the sites", title: f"no: keep only those whose '{title}' is {listing(kept)}"}
    if plan.interview.ask(Question("sites.select", text, choices, "all")) != "all":
        sites.keys["select"] = {title: kept}
