"""Candidate designs: a study's field work with other numbers marked, sites, days or releases."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.predict.releases import to_metres
from fem_diffusion.readers.field.searches import everywhere
from fem_diffusion.readers.keys import Keys, is_number
from fem_diffusion.simulate.records import first_captures
from fem_diffusion.study.classes import Mixture
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parameters import TABLE
from fem_diffusion.study.rates import Values
from fem_diffusion.study.records import Records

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


def _searches(data: StudyData, sites: list[str], times: np.ndarray | None, *, complete: bool) -> pd.DataFrame:
    """The study's own searches at the chosen sites and times. A site or a time that it lacks is searched throughout."""
    own = data.records.searches
    done = own[own["effort"] > 0]
    times = np.unique(done["time"]) if times is None else times
    grid = everywhere(times.astype(float), sites, data.source)
    if not complete:
        grid = grid[~(grid["site"].isin(done["site"]) & grid["time"].isin(done["time"]))]
    kept = done[done["site"].isin(sites) & done["time"].isin(times)]
    return pd.concat([kept, grid, own[own["effort"] == 0]]).drop_duplicates(["time", "site"])


def _openings(data: StudyData, sites: list[str], times: np.ndarray | None, *, complete: bool) -> pd.DataFrame:
    """The openings of traps at the chosen sites.

    With `times`, each is set at the first, and emptied at each later one. A site without a trap copies the trap that is
    open longest.
    """
    own = data.records.traps[data.records.traps["effort"] > 0]
    if complete and times is None:
        times = np.unique(own[["start", "end"]])
    longest = (own["end"] - own["start"]).groupby(own["site"]).sum().idxmax()
    parts = []
    for site in sites:
        rows = own[own["site"] == (site if site in own["site"].to_numpy() else longest)].assign(site=site)
        if times is not None:  # each new opening has the effort and the covariates of the last one to begin before it
            like = np.maximum(np.searchsorted(rows["start"], times[:-1], side="right") - 1, 0)
            rows = rows.iloc[like].assign(start=times[:-1], end=times[1:])
        parts.append(rows)
    return pd.concat([own[:0], *parts]).sort_values("start", kind="stable", ignore_index=True)


def _field_work(data: StudyData, keys: Keys) -> Records:
    """The records with the candidate's searches and traps. A site that has neither gets what the study has most of."""
    records = data.records
    named = keys.names("sites")
    days = keys.values.get("days")
    if days is not None and (isinstance(days, str | Mapping) or not np.iterable(days) or not len(list(days))):
        keys.refuse("days", "a list of times")
    complete = bool(keys.choice("searches", ["all"]))
    effort = keys.positive("effort") or 1.0
    _stop(keys)
    searched, trapped = (
        list(table["site"][table["effort"] > 0].unique()) for table in (records.searches, records.traps)
    )
    sites = [_known_site(data.landscape, keys, "sites", name) for name in dict.fromkeys(named or ())]
    sites = sites or list(dict.fromkeys(searched + trapped)) or list(data.landscape.sites)
    new = [site for site in sites if site not in searched + trapped]
    commoner = trapped if len(trapped) > len(searched) else searched
    commoner.extend(new)
    times = None if days is None else np.unique([_time(data, keys, "days", day) for day in days])
    for name, used, make in (("searches", searched, _searches), ("traps", trapped, _openings)):
        if used:
            table = make(data, [site for site in sites if site in used], times, complete=complete)
            records = replace(records, **{name: table.assign(effort=table["effort"] * effort)})
    return records


def _occasions(records: Records) -> pd.DataFrame:
    """`time, site` of each search, and of each emptying of a trap."""
    emptyings = records.traps.rename(columns={"end": "time"})
    return pd.concat([table[["time", "site"]] for table in (records.searches, emptyings)]).drop_duplicates()


def _place(landscape: Landscape, keys: Keys, *, exact: bool) -> tuple[Landscape, dict[str, Any]]:
    """The columns that place a release. A point is a position if the study may have such, or else a new site."""
    site = keys.names("site")
    radius = keys.positive("radius")
    x = keys.values.get("x")
    y = keys.values.get("y")
    _stop(keys)
    if site and len(site) == 1 and x is None and y is None:
        return landscape, {"site": _known_site(landscape, keys, "site", site[0])}
    if site or not (is_number(x) and is_number(y)):
        raise InputError(f"{keys.source}: '{keys.path}' needs one `site`, or else the numbers `x` and `y`.")
    if radius or not exact:
        landscape, name = _with_circle(landscape, keys, x, y, radius or RADIUS)
        return landscape, {"site": name}
    east, north = to_metres(landscape, np.array([[x, y]], float))[0]
    if not shapely.intersects_xy(list(landscape.habitats.values()), east, north).any():
        raise InputError(
            f"{keys.source}: '{keys.path}': the point ({x:.10g}, {y:.10g}) is not on the map. Give it in the sites' "
            "coordinate system."
        )
    holder = next((name for name, shape in landscape.sites.items() if shapely.intersects_xy(shape, east, north)), None)
    return landscape, {"site": holder, "x": east, "y": north}


def _with_circle(landscape: Landscape, keys: Keys, x: Any, y: Any, radius: float) -> tuple[Landscape, str]:
    """The map with a site round a point, which is never searched, and that site's name."""
    centre = to_metres(landscape, np.array([[x, y]], float))[0]
    name = f"release at {x:.10g} {y:.10g}"
    circle = shapely.Point(centre).buffer(radius, quad_segs=2)
    if name in landscape.sites:
        return landscape, name
    where = f"{keys.source}: '{keys.path}': the circle of {radius:g} m round ({x:.10g}, {y:.10g})"
    if not shapely.union_all(list(landscape.habitats.values())).contains(circle):
        raise InputError(f"{where} is not wholly on the map. Give a point in the sites' coordinate system.")
    if touched := [other for other, outline in landscape.sites.items() if outline.intersects(circle)]:
        raise InputError(f"{where} touches the site '{touched[0]}'. Move it, or give that `site`.")
    sites = landscape.sites | {name: circle}
    return replace(landscape, sites=sites, site_covariates=landscape.site_covariates.reindex(list(sites))), name


def _marked(data: StudyData, planned: Records, animals: int | None) -> pd.DataFrame:
    """The first captures that the field work would still make, thinned or repeated evenly to `animals`.

    Batches, and releases apart from any search or trap, stay as they are.
    """
    first = first_captures(data.records)
    old = _occasions(data.records)
    new = _occasions(planned)
    was, still = (
        pd.MultiIndex.from_frame(first[["time", "site"]]).isin(pd.MultiIndex.from_frame(one)) for one in (old, new)
    )
    first = first[still | ~was | planned.batches]
    if animals is None or first.empty:
        return first
    return first.sort_values(["site", "time"], kind="stable").iloc[_evenly(len(first), animals) if animals else []]


def candidate(data: StudyData, changes: object, name: str, source: str) -> StudyData:
    """The study of a candidate design. Only its first captures mean anything; `docs/simulation.md` has the keys."""
    keys = Keys(changes, KEYS, path=name, source=source, problems=[])
    animals = keys.whole("animals", 0, MAX_ANIMALS)
    listed = keys.values.get("releases", [])
    if not isinstance(listed, list | tuple):
        keys.refuse("releases", "a list of tables, such as [{ x = 500, y = 800, animals = 50 }]")
    _stop(keys)
    if not keys.values:
        return data
    landscape = data.landscape
    planned = _field_work(data, keys)
    known = data.records.individuals
    if planned.searches.empty and planned.traps.empty:
        raise InputError(f"{source}: the design '{name}' has no searches or open traps. Give `days`.")
    start = min([*planned.searches["time"], *planned.traps["start"]])
    exact = planned.position_error is not None
    parts = [_marked(data, planned, animals)]
    if animals and parts[0].empty:
        raise InputError(
            f"{source}: '{keys.name('animals')}' rescales the study's first captures, but there are none at these "
            "sites and days. Say where animals are marked with `releases`."
        )
    for i, table in enumerate(listed):
        release = Keys(table, _RELEASE_KEYS, path=f"{keys.name('releases')}[{i + 1}]", source=source, problems=[])
        count = release.whole("animals", 1, MAX_ANIMALS)
        landscape, place = _place(landscape, release, exact=exact or planned.batches)
        if count is None:
            raise InputError(f"{source}: '{release.path}' needs `animals`, the number released.")
        given = release.values.get("time")
        time = start if given is None else _time(data, release, "time", given)
        like = known.index[_evenly(len(known), count)] if len(known) else [""] * count
        parts.append(pd.DataFrame({"individual": like, "time": time, "released": True, "added": i + 1} | place))
    if all(part.empty for part in parts):
        raise InputError(f"{source}: the design '{name}' marks no animal. Add `releases`.")
    first = pd.concat([part for part in parts if len(part)], ignore_index=True)
    return _assemble(data, landscape, planned, first, f"{data.source}, design '{name}'")


def _assemble(data: StudyData, landscape: Landscape, planned: Records, first: pd.DataFrame, source: str) -> StudyData:
    """Number the animals afresh, each with the covariates of the one that it copies."""
    names = pd.Index([f"S{i + 1:0{len(str(len(first)))}}" for i in range(len(first))], name="individual")
    individuals = planned.individuals.reindex(first["individual"]).set_axis(names)
    searches = planned.searches
    if planned.batches and "added" in first:  # a batch is animals with one release, and the same covariates
        added = first["added"].notna().to_numpy()
        numbers = first["added"][added].to_numpy(int)
        copied = individuals["batch"][added].fillna("")
        individuals.loc[added, "batch"] = [
            f"release {i} {like}".strip() for i, like in zip(numbers, copied, strict=True)
        ]
    if not planned.batches and planned.traps.empty:
        releases = first[["time", "site"]].dropna().assign(effort=0.0)
        searches = pd.concat([searches, releases]).drop_duplicates(["time", "site"])
    records = replace(
        planned,
        captures=first.drop(columns="added", errors="ignore").assign(individual=names),
        individuals=individuals,
        searches=searches.sort_values("time", kind="stable", ignore_index=True),
    )
    added = landscape is not data.landscape
    numerics = replace(data.numerics, file=None, refine=True) if added and data.numerics.file else data.numerics
    models = {name: widened_model(model, landscape) for name, model in data.models.items()}
    return replace(data, landscape=landscape, records=records, models=models, numerics=numerics, source=source)


def widened_model(model: Model, landscape: Landscape) -> Model:
    """The model with a fixed p and rate for the sites that a design added. Nothing is caught there, so any will do."""
    rules: dict[str, Any] = {"p": model.p, "rate": model.rate}
    for name, rule in rules.items():
        if isinstance(rule, Mapping):
            rules[name] = dict.fromkeys(landscape.sites, 0.5) | dict(rule)
    return replace(model, **rules)


def widened_values(values: Values, landscape: Landscape) -> Values:
    """Likewise for values."""
    added = (0, len(landscape.sites) - len(values.p))
    if values.in_parcels and any(added):
        raise InputError(
            "site_factors cannot go with releases at new points, which add sites to the map. Release in the study's "
            "own sites, or give a fit in place of the values."
        )

    def widened(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
        return {name: np.pad(own, added, mode="edge") if TABLE[name].by_site else own for name, own in arrays.items()}

    if isinstance(values, Mixture):
        values = replace(values, differing=tuple(map(widened, values.differing)))
    return replace(values, **widened({"p": values.p, "rate": values.rate}))
