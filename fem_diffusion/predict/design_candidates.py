"""Candidate designs: a study's field work with other numbers marked, sites, search days or releases."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.predict.releases import to_metres
from fem_diffusion.predict.simulate import first_captures
from fem_diffusion.readers.field.searches import everywhere
from fem_diffusion.readers.keys import Keys, is_number
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.rates import Values

KEYS = ("animals", "sites", "days", "searches", "effort", "releases")
_RELEASE_KEYS = ("site", "x", "y", "radius", "time", "animals")
RADIUS = 20.0
"""Of the circle over which a release at a point is spread, in metres."""
MAX_ANIMALS = 1_000_000


def _stop(keys: Keys) -> None:
    if keys.problems:
        raise InputError(*keys.problems)


def _evenly(available: int, wanted: int) -> np.ndarray:
    """`wanted` rows spread evenly over the available ones, which repeat if they are too few."""
    return ((np.arange(wanted) + 0.5) * available / wanted).astype(int)


def _time(data: StudyData, keys: Keys, key: str, given: object) -> float:
    try:
        time = data.records.time_of(given)
    except InputError as error:
        raise InputError(f"{keys.source}: '{keys.name(key)}': {error}") from None
    if not np.isfinite(time):
        raise InputError(f"{keys.source}: '{keys.name(key)}' holds {given!r}. Give a time.")
    return time


def _known_site(landscape: Landscape, keys: Keys, key: str, name: str) -> str:
    if name not in landscape.sites:
        raise InputError(f"{keys.source}: '{keys.name(key)}': no site '{name}'. {suggest(name, landscape.sites)}")
    return name


def _searches(data: StudyData, keys: Keys) -> pd.DataFrame:
    """The study's own searches at the chosen sites and times. A site or a time that it lacks is searched throughout."""
    own = data.records.searches
    done = own[own["effort"] > 0]
    named, days = keys.names("sites"), keys.values.get("days")
    if days is not None and (isinstance(days, str | Mapping) or not np.iterable(days) or not len(list(days))):
        keys.refuse("days", "a list of times")
    complete, effort = keys.choice("searches", ["all"]), keys.positive("effort")
    _stop(keys)
    sites = [_known_site(data.landscape, keys, "sites", name) for name in dict.fromkeys(named or ())]
    sites = sites or list(done["site"].unique()) or list(data.landscape.sites)
    times = np.unique(done["time"] if days is None else [_time(data, keys, "days", day) for day in days])
    grid = everywhere(times.astype(float), sites, keys.source)
    if not complete:
        grid = grid[~(grid["site"].isin(done["site"]) & grid["time"].isin(done["time"]))]
    kept = done[done["site"].isin(sites) & done["time"].isin(times)]
    searches = pd.concat([kept, grid, own[own["effort"] == 0]]).drop_duplicates(["time", "site"])
    return searches.assign(effort=searches["effort"] * (effort or 1.0))


def _place(landscape: Landscape, keys: Keys) -> tuple[Landscape, str]:
    """The site of a release. A point becomes a new site, which is never searched."""
    site, radius = keys.names("site"), keys.positive("radius") or RADIUS
    x, y = keys.values.get("x"), keys.values.get("y")
    _stop(keys)
    if site and len(site) == 1 and x is None and y is None:
        return landscape, _known_site(landscape, keys, "site", site[0])
    if site or not (is_number(x) and is_number(y)):
        raise InputError(f"{keys.source}: '{keys.path}' needs one `site`, or else the numbers `x` and `y`.")
    centre = to_metres(landscape, np.array([[x, y]], float))[0]
    name, circle = f"release at {x:.10g} {y:.10g}", shapely.Point(centre).buffer(radius, quad_segs=2)
    if name in landscape.sites:
        return landscape, name
    where = f"{keys.source}: '{keys.path}': the circle of {radius:g} m round ({x:.10g}, {y:.10g})"
    if not shapely.union_all(list(landscape.habitats.values())).contains(circle):
        raise InputError(f"{where} is not wholly on the map. Give a point in the sites' coordinate system.")
    if touched := [other for other, outline in landscape.sites.items() if outline.intersects(circle)]:
        raise InputError(f"{where} touches the site '{touched[0]}'. Move it, or give that `site`.")
    sites = landscape.sites | {name: circle}
    return replace(landscape, sites=sites, site_covariates=landscape.site_covariates.reindex(list(sites))), name


def _marked(data: StudyData, searches: pd.DataFrame, animals: int | None) -> pd.DataFrame:
    """The first captures that the searches would still make, thinned or repeated evenly to `animals`."""
    first = first_captures(data.records).merge(searches[["time", "site"]], on=["time", "site"])
    if animals is None or first.empty:
        return first
    return first.sort_values(["site", "time"], kind="stable").iloc[_evenly(len(first), animals) if animals else []]


def candidate(data: StudyData, changes: object, name: str, source: str) -> StudyData:
    """The study of a candidate design. Only its first captures mean anything; `docs/simulation.md` has the keys."""
    keys = Keys(changes, KEYS, path=name, source=source, problems=[])
    animals, listed = keys.whole("animals", 0, MAX_ANIMALS), keys.values.get("releases", [])
    if not isinstance(listed, list | tuple):
        keys.refuse("releases", "a list of tables, such as [{ x = 500, y = 800, animals = 50 }]")
    _stop(keys)
    if not keys.values:
        return data
    landscape, searches, known = data.landscape, _searches(data, keys), data.records.individuals
    if searches.empty:
        raise InputError(f"{source}: the design '{name}' has no searches. Give `days`.")
    parts = [_marked(data, searches, animals)]
    if animals and parts[0].empty:
        raise InputError(
            f"{source}: '{keys.name('animals')}' rescales the study's first captures, but there are none at these "
            "sites and days. Say where animals are marked with `releases`."
        )
    for i, table in enumerate(listed):
        release = Keys(table, _RELEASE_KEYS, path=f"{keys.name('releases')}[{i + 1}]", source=source, problems=[])
        count = release.whole("animals", 1, MAX_ANIMALS)
        landscape, site = _place(landscape, release)
        if count is None:
            raise InputError(f"{source}: '{release.path}' needs `animals`, the number released.")
        given = release.values.get("time")
        time = searches["time"].min() if given is None else _time(data, release, "time", given)
        like = known.index[_evenly(len(known), count)] if len(known) else [""] * count
        parts.append(pd.DataFrame({"individual": like, "time": time, "site": site, "released": True}))
    if all(part.empty for part in parts):
        raise InputError(f"{source}: the design '{name}' marks no animal. Add `releases`.")
    first = pd.concat([part for part in parts if len(part)], ignore_index=True)
    return _assemble(data, landscape, searches, first, f"{data.source}, design '{name}'")


def _assemble(
    data: StudyData, landscape: Landscape, searches: pd.DataFrame, first: pd.DataFrame, source: str
) -> StudyData:
    """Number the animals afresh, each with the covariates of the one that it copies."""
    names = pd.Index([f"S{i + 1:0{len(str(len(first)))}}" for i in range(len(first))], name="individual")
    individuals = data.records.individuals.reindex(first["individual"]).set_axis(names)
    searches = pd.concat([searches, first[["time", "site"]].assign(effort=0.0)]).drop_duplicates(["time", "site"])
    records = replace(
        data.records,
        captures=first.assign(individual=names),
        individuals=individuals,
        searches=searches.sort_values("time", kind="stable", ignore_index=True),
    )
    added = landscape is not data.landscape
    numerics = replace(data.numerics, file=None, refine=True) if added and data.numerics.file else data.numerics
    models = {name: widened_model(model, landscape) for name, model in data.models.items()}
    return replace(data, landscape=landscape, records=records, models=models, numerics=numerics, source=source)


def widened_model(model: Model, landscape: Landscape) -> Model:
    """The model with a fixed p for the sites that a design added. They are never searched, so any will do."""
    rule: Any = model.p
    return replace(model, p=dict.fromkeys(landscape.sites, 0.5) | dict(rule)) if isinstance(rule, Mapping) else model


def widened_values(values: Values, landscape: Landscape) -> Values:
    """Likewise for values."""
    added = (0, len(landscape.sites) - len(values.p))
    return replace(values, p=np.pad(values.p, added, mode="edge"), rate=np.pad(values.rate, added, mode="edge"))
