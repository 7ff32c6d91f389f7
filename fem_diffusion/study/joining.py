"""Several studies as one: their maps side by side, and their seasons one after another.

No animal can pass between parts, so the likelihood of the whole is the product of theirs. Formulas, classes and random
effects then see one study, and `likelihood/parts.py` solves each part on its own mesh.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely.affinity import translate

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.notes import reworded
from fem_diffusion.study.data import Model, Numerics, Part, StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.records import Records, Season
from fem_diffusion.study.spellings import with_one_spelling
from fem_diffusion.study.timeline import Timeline, activity_rows

PART = "part"
_APART = 100.0
"""Metres between two maps."""


def named(part: str, name: Any) -> Any:
    """The name that a part's site or animal has in the whole."""
    return f"{part}/{name}" if isinstance(name, str) else name


def _stacked(tables: list[pd.DataFrame], *, keep_index: bool = False) -> pd.DataFrame:
    """One under another. A column that some lack has missing values there, and one that is text in any is text."""
    filled = [table for table in tables if len(table)] or tables[:1]
    texts = {name for table in filled for name in table if table[name].dtype.kind not in "fb"}
    whole = pd.concat(filled, ignore_index=not keep_index)
    for name in texts:
        whole[name] = pd.Series([None if pd.isna(x) else str(x) for x in whole[name]], whole.index, dtype=object)
    return whole


def _habitat_covariates(parts: list[Part], source: str) -> pd.DataFrame:
    table = _stacked([part.data.landscape.habitat_covariates for part in parts], keep_index=True)
    by_habitat = table.groupby(level=0, sort=False)
    for column in table:
        if differing := [name for name, count in by_habitat[column].nunique().items() if count > 1]:
            raise InputError(
                f"{source}: the parts give the habitat {listing(differing)} different values of '{column}'. Give it "
                "the same in each, or another name in one part."
            )
    return by_habitat.first() if len(table.columns) else table[~table.index.duplicated()]


def _reference(parts: list[Part], given: str | None, source: str) -> str:
    """By default the habitat that most parts have, and among those the one that is most often a part's own."""
    maps = [part.data.landscape for part in parts]
    names = list(dict.fromkeys(name for one in maps for name in one.habitats))
    if given is not None and given not in names:
        raise InputError(f"{source}: landscape.reference is '{given}', which no part has. {suggest(given, names)}")
    own = list(dict.fromkeys(one.reference for one in maps))
    return given or max(
        own, key=lambda name: (sum(name in one.habitats for one in maps), sum(name == one.reference for one in maps))
    )


def _placed(parts: list[Part]) -> tuple[list[Part], tuple[float, ...]]:
    """Each map moved by whole metres to the east of the one before, and the x at which each one's strip begins."""
    placed: list[Part] = []
    strips = []
    edge = 0.0
    base = 0.0
    for part in parts:
        west, south, east, _ = shapely.total_bounds(list(part.data.landscape.habitats.values()))
        if not placed:
            edge = west
            base = south
        placed.append(replace(part, east=float(round(edge - west)), north=float(round(base - south))))
        strips.append(float(edge - _APART / 2))
        edge += east - west + _APART
    return placed, tuple(strips)


def _landscape(parts: list[Part], strips: tuple[float, ...], covariates: pd.DataFrame, reference: str) -> Landscape:
    absorbs = any(part.data.landscape.boundary == "absorbing" for part in parts)
    habitats: dict[str, list[Any]] = {name: [] for name in covariates.index}
    sites: dict[str, Any] = {}
    barriers = []
    tables = []
    for part in parts:
        own = part.data.landscape
        shift = (part.east, part.north)
        for name, outline in own.habitats.items():
            habitats[name] += list(shapely.get_parts(translate(outline, *shift)))
        sites |= {named(part.name, name): translate(outline, *shift) for name, outline in own.sites.items()}
        tables.append(own.site_covariates.set_axis([named(part.name, name) for name in own.sites]))
        if absorbs and own.boundary != "absorbing":  # a barrier's edge reflects
            barriers.append(translate(shapely.union_all(list(own.habitats.values())).boundary, *shift))
        elif own.barriers is not None:
            barriers.append(translate(own.barriers, *shift))
    return Landscape(
        {name: shapely.multipolygons(pieces) for name, pieces in habitats.items()},
        sites,
        reference,
        covariates,
        _stacked(tables, keep_index=True),
        "absorbing" if absorbs else "reflecting",
        barriers=shapely.union_all(barriers) if barriers else None,
        strips=strips,
    )


def _tables(part: Part, timeline: Timeline, shift: float, source: str) -> dict[str, pd.DataFrame]:
    """A part's records from its first release on, in the names, places and times of the whole."""
    records = part.data.records
    first = timeline.instants[0]
    last = timeline.instants[-1]
    if taken := [name for name in (PART, *part.keys) if name in records.individuals]:
        raise InputError(
            f"{source}: parts.{part.name} gives its animals the covariate {listing(taken)}, which its captures have "
            "already. Rename one of them."
        )
    captures = records.captures.assign(individual=[named(part.name, name) for name in records.captures["individual"]])
    if "x" in captures:
        captures = captures.assign(x=captures["x"] + part.east, y=captures["y"] + part.north)
    individuals = records.individuals.assign(**{PART: part.name}, **part.keys)
    # Each span gets a row, and so does the gap that follows, so that no row reaches into another part.
    starts = timeline.spans.start
    activity = records.activity.reset_index(drop=True).reindex(activity_rows(records, np.append(starts, last)))
    tables = {
        "captures": captures,
        "individuals": individuals.rename(index=lambda name: named(part.name, name)),
        "searches": records.searches[records.searches["time"] > first],
        "traps": timeline.openings.assign(start=timeline.openings["start"].clip(lower=first)),
        "activity": activity.assign(time=np.append(starts, last), activity=activity["activity"].fillna(1.0)),
    }
    for kind in ("captures", "searches", "traps", "activity"):
        table = tables[kind]
        changes = {name: table[name] + shift for name in (("start", "end") if kind == "traps" else ("time",))}
        if kind != "activity":
            changes["site"] = pd.Series([named(part.name, name) for name in table["site"]], table.index, dtype=object)
        tables[kind] = table.assign(**changes)
    return tables


def _common(values: Mapping[str, Any], what: str, source: str) -> Any:
    if len(set(values.values())) > 1:
        found = listing(f"{value} in {name}" for name, value in values.items())
        raise InputError(f"{source}: the parts differ in {what}: {found}. Make it the same in all.")
    return next(iter(values.values()), None)


def _records(parts: list[Part], source: str, notes: list[str]) -> Records:
    tables = []
    seasons = []
    start = 0.0
    for part in parts:
        timeline = Timeline.of(replace(part.data, source=f"{source}: parts.{part.name}"))
        shift = float(start - timeline.instants[0])
        tables.append(_tables(part, timeline, shift, source))
        first, last = timeline.instants[[0, -1]] + shift
        seasons.append(Season(float(first), float(last), shift, part.data.records.origin))
        start = last + min(1.0, timeline.spans.length[-1])
    own = {part.name: part.data.records for part in parts}
    units = {name: one.unit for name, one in own.items() if one.origin is not None or one.time_unit}
    unit = _common(units, "their unit of time", source)
    if unit and (unnamed := [name for name in own if name not in units]):
        notes.append(f"The times of the part {listing(unnamed)} are plain numbers, and are taken to be in {unit}s.")
    errors = {name: one.position_error or "none" for name, one in own.items() if "x" in one.captures}
    error = _common(errors, "data.position_error", source)
    whole = {kind: _stacked([one[kind] for one in tables], keep_index=kind == "individuals") for kind in tables[0]}
    return Records(
        whole["captures"],
        whole["individuals"],
        whole["searches"],
        whole["activity"],
        traps=whole["traps"],
        position_error=None if error == "none" else error,
        time_unit=unit,
        seasons=tuple(seasons),
        day_length=max(one.day_length for one in own.values()),
        time_step=min((one.time_step for one in own.values() if one.time_step), default=None),
    )


def join(
    parts: list[Part],
    models: dict[str, Model],
    numerics: Numerics,
    priors: dict[str, dict[str, float]],
    reference: str | None,
    source: str,
) -> StudyData:
    """The joint study of some parts. `reference` names the habitat with k = 1."""
    notes = [reworded(note, f"In the part {part.name}: {note}") for part in parts for note in part.data.notes]
    waiting = [reworded(note, f"In the part {part.name}: {note}") for part in parts for note in part.data.column_notes]
    parts = with_one_spelling(parts, notes)
    covariates = _habitat_covariates(parts, source)
    reference = _reference(parts, reference, source)
    kept = []
    for part in parts:
        own = part.data.landscape
        if replace(part.data.numerics, max_edge=None) != Numerics() or part.data.priors:
            notes.append(
                f"Of [mesh] and [priors] in the part {part.name}, only max_edge is used. The rest is the joint study's."
            )
        if reference not in own.habitats:
            notes.append(
                f"The part {part.name} lacks the reference habitat '{reference}', so it tells only ratios of k."
            )
        shared = {"reference": reference if reference in own.habitats else own.reference}
        landscape = replace(own, habitat_covariates=covariates.loc[list(own.habitats)], **shared)  # type: ignore[arg-type]
        bare = StudyData(landscape, part.data.records, {}, Numerics(max_edge=part.data.numerics.max_edge))
        kept.append(replace(part, data=bare))
    placed, strips = _placed(kept)
    landscape = _landscape(placed, strips, covariates, reference)
    records = _records(placed, source, notes)
    return StudyData(landscape, records, models, numerics, priors, tuple(notes), source, tuple(placed), tuple(waiting))
