"""Choosing the sites: a layer, secr's traps, a table of centres, of distances or of sections, or walked tracks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.readers.aliases import ALIASES, AREA_UNITS, unit_of, words_of
from fem_diffusion.readers.draft.columns import distinct, numbers_in, says
from fem_diffusion.readers.draft.plan import Choice, Plan
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.maps import distances, placing, sections, systems
from fem_diffusion.readers.maps.gpx import date_in
from fem_diffusion.readers.maps.sites import size_column
from fem_diffusion.readers.tables.cells import fold

SITE_WORDS = ("site", "plot", "trap", "patch", "detector", "station", "section")
_FIT = 0.8
"""A column names the sites if more than this share of its values are their ids."""


@dataclass(frozen=True, eq=False)
class _Match:
    """A column that could hold the sites' ids, and how well the field tables bear that out."""

    item: Item
    title: str
    fits: bool
    same_name: bool
    hints: int
    share: float

    @property
    def rank(self) -> tuple[float, ...]:
        drawn = self.item.kind not in ("distances", "sections")
        alike = self.fits and self.same_name
        return self.fits, drawn, alike, self.hints, self.share, fold(self.title) in ("id", "name")


def choose_sites(plan: Plan) -> SiteIds:
    """Add the sites to the plan, and return their ids."""
    if traps := [item for item in plan.items if item.kind == "traps"]:
        return _secr_traps(plan, traps)
    events = [item for item in plan.items if item.is_fieldwork]
    walks = [item for item in plan.items if _is_walk(item)]
    matches = [match for item in plan.items if item not in walks for match in _matches(item, events)]
    best = max(matches, key=lambda match: match.rank, default=None)
    sure = best is not None and (best.fits or best.hints > 0)
    if walks and not (best and best.fits and best.hints):
        # The files share one set of keys, so they must agree in their layer.
        plan.parts["tracks"] = [Choice(item) for item in walks if item.keys.get("layer") == walks[0].keys.get("layer")]
        return SiteIds(())
    if not sure and (own := _within_fieldwork(events)):
        plan.add("sites", own)
        _size(plan, own)
        return SiteIds(own.item.frame[own.keys["column"]].unique())
    if best is None or not (sure or (events and best.item.kind in ("points", "polygons"))):
        return SiteIds(())
    item = best.item
    title = best.title
    choice = Choice(item, {} if title == "site" or item.kind == "distances" else {"column": title})
    if not sure or _has_rival(best, matches):
        choice.doubts.append(f"that {item.name} holds the sites, with their ids in '{title}'")
    plan.add("sites", choice)
    if item.kind == "sections":
        _along_stream(plan, choice)
    else:
        _size(plan, choice)
    return SiteIds(_ids(item, title))


def _secr_traps(plan: Plan, traps: list[Item]) -> SiteIds:
    """Trap files of different grids go together. Of several for the same traps, that beside the captures is taken."""
    text = [item for item in traps if "object" not in item.keys]
    if text and any(item.kind == "secr" and "object" not in item.keys for item in plan.items):
        traps = text
    ids: set[str] = set()
    for item in traps:
        if not ids or (item.keys.keys() == {"file"} and ids.isdisjoint(item.frame["site"])):
            ids.update(item.frame["site"])
            plan.add("sites", Choice(item))
    _size(plan, plan.parts["sites"][0])
    return SiteIds(ids)


def _ids(item: Item, title: str) -> pd.Series:
    assert item.table is not None
    return distances.site_ids(item.table) if item.kind == "distances" else item.frame[title]


def _matches(item: Item, events: list[Item]) -> list[_Match]:
    if item.kind not in ("polygons", "lines", "points", "distances", "sections") or not item.lists_places:
        return []
    assert item.columns is not None
    axes = [title for axis in "xy" for title in item.columns.roles.get(axis, [])]
    titles = [title for title in item.frame if title not in axes and (item.frame[title].is_unique or title == "site")]
    used = [pair for event in events if event is not item for pair in event.possible_sites]
    matches = []
    for title in list(item.frame)[:1] if item.kind == "distances" else titles:
        own = distinct(_ids(item, title))
        shares = [(len(ids & own) / len(ids), fold(name) == fold(title)) for name, ids in used]
        fitting = [same for share, same in shares if share > _FIT]
        hints = 2 * (fold(title) in map(fold, ALIASES["site"])) + says(title, "site") + item.mentions(*SITE_WORDS)
        if own:
            matches.append(_Match(item, title, bool(fitting), any(fitting), hints, max(shares, default=(0.0,))[0]))
    return matches


def _has_rival(best: _Match, matches: list[_Match]) -> bool:
    """Whether another column of the same table fits the ids too, and would put them elsewhere."""
    frame = best.item.frame
    others = [match.title for match in matches if match.item is best.item and match.fits]
    return any((frame[title] != frame[best.title]).any() for title in others)


def _within_fieldwork(events: list[Item]) -> Choice | None:
    """The sites of a table whose every row repeats its site's coordinates."""
    found = []
    for item in events:
        titles = [title for title in item.frame if says(title, "site")]
        if item.kind == "points" and titles:
            places = item.frame[titles[:1]].assign(_place=shapely.to_wkb(item.shapes)).drop_duplicates()
            if places[titles[0]].is_unique:
                doubt = f"that {item.name} names every site that was searched, since the sites are taken from it"
                found.append((len(places), Choice(item, {"column": titles[0]}, [doubt])))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def extent(item: Item) -> tuple[float, float]:
    """The diagonal of an item's places, and the usual distance between neighbours, in metres."""
    if not len(item.shapes):
        return 0.0, np.inf
    centres = shapely.centroid(item.shapes[~shapely.is_missing(item.shapes) & ~shapely.is_empty(item.shapes)])
    bounds = shapely.total_bounds(item.shapes)
    metres = float(np.nan_to_num(systems.stretch(item.likely_crs, placing.centre(centres)).min(), nan=1.0))
    gaps = shapely.STRtree(centres).query_nearest(centres, return_distance=True, exclusive=True)[1]
    spacing = float(np.median(gaps)) if len(gaps) else np.inf
    return metres * float(np.hypot(*(bounds[2:] - bounds[:2]))), metres * spacing


def rounded(length: float) -> float:
    """A length to two digits."""
    short = float(f"{length:.2g}")
    return int(short) if short >= 1 and short.is_integer() else short


def _size(plan: Plan, sites: Choice) -> None:
    """Name the columns of the sites' centres and sizes, or else give them a size that keeps neighbours apart."""
    item = sites.item
    assert item.table is not None and item.columns is not None
    if axes := item.columns.named("x", "y"):
        x, y = (item.columns.roles[axis][0] for axis in "xy")
        sites.keys |= {"x": x, "y": y}
        sites.doubts.append(f"that '{x}' and '{y}' of {item.name} are the sites' x (east) and y (north)")
    if item.crs is None and item.likely_crs is not None:
        sites.keys["crs"] = "EPSG:4326"
        sites.doubts.append(f"that {item.name} is in longitude and latitude (WGS 84)")
    elif axes and unit_of(item.columns.roles["x"][0]) not in (None, "m"):
        plan.needed["crs"] = f'"EPSG:2264"  # NEEDED beside the name of {item.name}, whose unit is not metres'
    if item.kind == "distances":
        sites.doubts.append(f"that {item.name} holds straight distances between the sites' centres, in metres")
    if item.kind == "lines":
        sites.keys["width"] = 5
        sites.doubts.append("the sites' width: 5 m is a placeholder for that of the strip searched along each line")
    points = item.kind == "distances" or (shapely.get_num_coordinates(item.shapes) == 1).any()
    if not points or size_column(item.table):
        return
    for title in item.columns.free:
        words = set(words_of(title))
        numbers = numbers_in(item.table, title)
        is_area = bool(words & {"area", "fläche", "flaeche"}) or unit_of(title) in AREA_UNITS
        if (is_area or "radius" in words) and numbers is not None:
            sites.keys["area" if is_area else "radius"] = title
            sites.doubts.append(f"that '{title}' of {item.name} is each site's {'area' if is_area else 'radius'}")
            return
    sites.keys["radius"] = rounded(min(30, extent(item)[1] / 3))
    sites.doubts.append(
        f"the sites' radius: {sites.keys['radius']} m is a placeholder for the distance within which an animal "
        "can be caught, and the estimates depend on it (for squares, write side = METRES in its place)"
    )


def _along_stream(plan: Plan, sites: Choice) -> None:
    assert sites.item.table is not None
    lines = [item for item in plan.unused if item.kind == "lines"]
    has_width = sections.measure_column(sites.item.table, "width") or (lines and "width" in map(fold, lines[0].frame))
    keys = {} if has_width else {"width": 3}
    sites.doubts.append(f"that {sites.item.name} holds the sections of a stream or verge whose banks turn animals back")
    if not has_width:
        sites.doubts.append("the stream's width: 3 m is a placeholder")
    if lines:
        doubt = f"that the sections lie along {lines[0].name}, measured from its first point"
        plan.add("stream", Choice(lines[0], keys, [doubt], optional=True))
    if keys:
        plan.landscape["stream"] = keys


def _is_walk(item: Item) -> bool:
    """Whether an item holds lines with dates."""
    if item.kind != "lines" or item.columns is None:
        return False
    return "time" in item.columns.roles or bool(date_in(item.name)) or item.name.lower().endswith(".gpx")


def size_tracks(plan: Plan) -> None:
    """Give the tracks a width that holds every capture."""
    walks = plan.parts["tracks"]
    captures = plan.first("captures")
    assert walks[0].item.columns is not None
    farthest = _farthest(walks, captures.item) if captures and len(captures.item.shapes) else np.nan
    width = next((width for width in (2, 5, 10, 15, 20, 30, 40, 50, 100, 200) if width >= 2.05 * farthest), 20)
    walks[0].keys["width"] = width
    if column := walks[0].item.columns.named("time").get("time"):
        walks[0].keys["column"] = column
    known = f"; the farthest capture is {placing.metres(farthest)} from its track" if np.isfinite(farthest) else ""
    walks[0].doubts.append(f"the tracks' width: {width} m is a guess at the whole strip that was searched{known}")


def _farthest(walks: list[Choice], captures: Item) -> float:
    """The most metres from a capture to a track of its day, or to any track where the days are spelt otherwise."""
    own = walks[0].item.likely_crs
    metric = own and systems.is_real(own) and systems.metric([own], placing.centre(walks[0].item.shapes), own)

    def moved(item: Item) -> np.ndarray:
        return shapely.transform(item.shapes, lambda xy: systems.move(xy, item.likely_crs or own, metric or None))

    def days(item: Item) -> list[str]:
        assert item.columns is not None
        cells = item.columns.cells("time") if "time" in item.columns.roles else [""] * len(item.shapes)
        return [date_in(cell) or cell or date_in(item.name) for cell in cells]

    lines = np.concatenate([moved(walk.item) for walk in walks])
    walked = np.concatenate([days(walk.item) for walk in walks])
    caught = np.array(days(captures))
    points = moved(captures)
    gaps = []
    for day in set(caught):
        tree = shapely.STRtree(lines[walked == day] if day in walked else lines)
        gaps.extend(tree.query_nearest(points[caught == day], return_distance=True)[1])
    return max(gaps, default=np.nan)
