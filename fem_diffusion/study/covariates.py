"""The columns that a formula may name, and the table that each comes from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.formula import Formula
from fem_diffusion.study.parameters import TABLE
from fem_diffusion.study.parts import check_column
from fem_diffusion.study.timeline import Timeline, activity_rows


def sources(data: StudyData, parameter: str = "p") -> dict[str, list[str]]:
    """The names of the columns, by the kind of thing that they describe. For `rate`, the searches are the openings."""
    records = data.records
    landscape = data.landscape
    searches = records.traps if parameter == "rate" else records.searches
    own = ("site", "start", "end") if parameter == "rate" else ("site", "time")
    return {
        "habitat": ["habitat", *landscape.habitat_covariates.columns, *landscape.rasters],
        "individual": list(records.individuals.columns),
        "day": list(records.activity.columns),
        "site": ["site", *landscape.site_covariates.columns],
        "search": [name for name in searches.columns if name not in own],
    }


def kind_of(data: StudyData, parameter: str, column: str, where: str) -> str:
    """What `column` describes, provided that `parameter` can depend on it."""
    if data.parts:
        check_column(data, column, where)
    known = sources(data, parameter)
    possible = TABLE[parameter].scope.covariates
    kinds = [kind for kind, names in known.items() if column in names]
    allowed = [kind for kind in kinds if kind in possible]
    choices = [name for kind in possible for name in known[kind]]
    if not kinds:
        raise InputError(f"{where}: there is no column '{column}'. {suggest(column, choices)}")
    if not allowed:
        raise InputError(
            f"{where}: '{column}' describes the {kinds[0]}, but {parameter} {TABLE[parameter].scope.reason}. It can "
            f"depend on covariates of the {listing(possible)}. Here those are: {listing(choices, 20)}."
        )
    if len(allowed) > 1:
        raise InputError(
            f"{where}: the {allowed[0]} and the {allowed[1]} both have a column '{column}'. Rename one of them."
        )
    return allowed[0]


def on_ground(data: StudyData, formulas: Mapping[str, tuple[Formula, dict[str, str]]]) -> StudyData:
    """A study with its habitats divided into the classes of ground that some formulas tell apart."""
    landscape = data.landscape
    names = {name for _, kinds in formulas.values() for name, kind in kinds.items() if kind == "habitat"}
    for name in sorted(names - set(sources(data)["habitat"])):
        raise InputError(
            f"{data.source}: the model depends on '{name}', which this map lacks. Give it under landscape.rasters or "
            "landscape.covariates."
        )
    for name in sorted({name for formula, _ in formulas.values() for name in formula.factors} & names):
        if name in landscape.rasters and not landscape.rasters[name].stepped:
            raise InputError(
                f"{data.source}: the raster '{name}' has too many values, or too fine a pattern, for factor({name}). "
                "Use it as a number, or give it as landscape.habitats."
            )
    divided = landscape.using(names, data.numerics.tolerance)
    return data if divided is landscape else replace(data, landscape=divided)


def _days(data: StudyData, times: np.ndarray) -> pd.DataFrame:
    rows = data.records.activity.reset_index(drop=True).reindex(activity_rows(data.records, times))
    return rows.reset_index(drop=True).assign(
        time=np.floor(times + 1e-9), activity=rows["activity"].fillna(1.0).to_numpy()
    )


def frame(data: StudyData, timeline: Timeline, axis: str, kinds: dict[str, str], where: str) -> pd.DataFrame:
    """The columns `kinds`, complete, for each thing on an axis: individual, habitat, span, search or trapping."""
    landscape = data.landscape
    searches = timeline.searches
    site = timeline.search_site
    times = timeline.spans.start
    if axis == "span":  # the gap after a joint study's part needs no covariates of its own
        times = np.where(np.isin(times, [season.end for season in data.records.seasons]), np.roll(times, 1), times)
    elif axis == "search":
        times = searches["time"].to_numpy(float)
    elif axis == "trapping":
        trapping = timeline.trapping
        searches = timeline.openings.iloc[trapping.opening]
        site = trapping.site
        times = times[trapping.span]
    tables = {
        "individual": data.records.individuals,
        "habitat": landscape.mapped_classes,
        "day": _days(data, times),
        "site": landscape.site_covariates.assign(site=list(landscape.sites)).iloc[site],
        "search": searches,
    }
    for name, kind in kinds.items():
        column = tables[kind][name]
        missing = (~np.isfinite(column) if column.dtype.kind == "f" else column.isna()).to_numpy()
        if missing.any():
            timed = kind in ("day", "search")
            things = [data.records.label(time) for time in times[missing]] if timed else list(column.index[missing])
            if kind == "search":
                things = [f"of {site} at {time}" for site, time in zip(searches["site"][missing], things, strict=True)]
            _refuse_missing(where, name, kind, things)
    size = len(tables[axis if axis in tables else "day"])
    return pd.DataFrame({name: tables[kind][name].to_numpy() for name, kind in kinds.items()}, index=range(size))


def _refuse_missing(where: str, name: str, kind: str, things: list[object]) -> NoReturn:
    raise InputError(
        f"{where}: '{name}' has no value for the {kind} {listing(dict.fromkeys(things))}. "
        "Fill it in (a level such as 'unknown' will do for text), or take the column out of the formula."
    )
