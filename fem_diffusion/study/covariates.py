"""The columns that a formula may name, and the table that each comes from."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.study import site_area, transforms
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.formula import Formula
from fem_diffusion.study.landscape import AREA
from fem_diffusion.study.parameters import TABLE
from fem_diffusion.study.parcels import IN_SITE
from fem_diffusion.study.timeline import Timeline, activity_rows, time_covariate


def _tables(data: StudyData, parameter: str) -> dict[str, pd.DataFrame]:
    """The user's own tables, by the kind of thing that they describe. For `rate`, the searches are the openings."""
    records = data.records
    landscape = data.landscape
    return {
        "habitat": landscape.habitat_covariates.assign(habitat=list(landscape.habitats)),
        "individual": records.individuals,
        "day": records.activity,
        "site": landscape.site_table,
        "search": records.traps if parameter == "rate" else records.searches,
    }


def sources(data: StudyData, parameter: str = "p") -> dict[str, list[str]]:
    """The names of the columns, by the kind of thing that they describe."""
    records = data.records
    landscape = data.landscape
    searches = records.traps if parameter == "rate" else records.searches
    own = ("site", "start", "end") if parameter == "rate" else ("site", "time")
    of_sites = ["site", *landscape.site_covariates.columns]
    if site_area.is_measured(data):
        of_sites.append(AREA)
    if not TABLE[parameter].by_site:
        of_sites.append(IN_SITE)
    return {
        "habitat": ["habitat", *landscape.habitat_covariates.columns, *landscape.rasters],
        "individual": list(records.individuals.columns),
        "day": list(records.activity.columns),
        "site": of_sites,
        "search": [name for name in searches.columns if name not in own],
    }


def kind_of(data: StudyData, parameter: str, column: str, where: str) -> str:
    """What `column` describes, provided that `parameter` can depend on it."""
    known = sources(data, parameter)
    scope = TABLE[parameter].scope
    kinds = [kind for kind, names in known.items() if column in names]
    allowed = [kind for kind in kinds if kind in scope.covariates]
    choices = [name for kind in scope.covariates for name in known[kind]]
    if not kinds:
        raise InputError(f"{where}: there is no column '{column}'. {suggest(column, choices)}")
    if not allowed:
        raise InputError(
            f"{where}: '{column}' describes the {kinds[0]}, but {parameter} {scope.reason}. It can "
            f"depend on covariates of the {listing(scope.covariates)}. Here those are: {listing(choices, 20)}."
        )
    if len(allowed) > 1 and "site" in allowed and not TABLE[parameter].by_site:
        allowed.remove("site")  # a layer of sites often repeats a column of the habitats
    if len(allowed) > 1:
        raise InputError(
            f"{where}: the {allowed[0]} and the {allowed[1]} both have a column '{column}'. Rename one of them."
        )
    return allowed[0]


def is_numeric(data: StudyData, parameter: str, column: str, kind: str) -> bool:
    """Whether a covariate holds numbers, and not levels."""
    if (kind == "habitat" and column in data.landscape.rasters) or (kind, column) in (
        ("site", IN_SITE),
        ("day", "time"),
    ):
        return True
    table = _tables(data, parameter)[kind]
    return column in table and table[column].dtype.kind == "f"


def check_shared(data: StudyData, column: str, where: str) -> None:
    """Refuse a covariate that a joint study's parts cannot share."""
    if column == "time":
        raise InputError(
            f"{where}: each part has its own calendar, so a joint model cannot name `time`. Add a column such as the "
            "day of the season to each part's activity table, and name that."
        )
    numeric: dict[bool, str] = {}
    for part in data.parts:
        landscape = part.data.landscape
        records = part.data.records
        if column in landscape.rasters:
            raise InputError(
                f"{where}: '{column}' is a raster, which a joint model cannot use. Cut it into habitats, or fit the "
                "parts one by one with `fit-many`."
            )
        for table in (
            landscape.site_covariates,
            records.individuals,
            records.searches,
            records.traps,
            records.activity,
        ):
            if column in table and table[column].notna().any():
                numeric[table[column].dtype.kind == "f"] = part.name
    if len(numeric) > 1:
        raise InputError(
            f"{where}: '{column}' holds numbers in the part {numeric[True]} and text in {numeric[False]}. Make it the "
            "same in both, as with `factors` in the first."
        )


def days_are_whole(data: StudyData) -> bool:
    """Whether each day of a joint study's time is one day of one part."""
    seasons = data.records.seasons
    apart = all(np.floor(one.end) < np.floor(following.start) for one, following in pairwise(seasons))
    return apart and all(float(season.shift).is_integer() for season in seasons)


def with_fitted_transforms(
    data: StudyData, parameter: str, formula: Formula, kinds: Mapping[str, str], where: str
) -> Formula:
    """The formula, once each transform has learnt its constants from the table that its columns are in."""
    fitted = {}
    for name in formula.variables:
        if (expression := formula.transforms.get(name)) is None:
            continue
        columns = transforms.columns_of(expression)
        for column in columns:
            if column in formula.factors or not is_numeric(data, parameter, column, kinds[column]):
                raise InputError(f"{where}: {name} needs numbers, but '{column}' has levels. Name it on its own.")
        own = {kinds[column] for column in columns if column != IN_SITE}
        if len(own) > 1 and "site" in own and not TABLE[parameter].by_site:
            raise InputError(f"{where}: {name} mixes a site's attribute with other covariates. Join them with `:`.")
        if transforms.learns(expression):
            expression = transforms.fitted(
                expression, _sample(data, parameter, columns, own, f"{where}: {name}"), where
            )
        fitted[name] = expression
    return replace(formula, transforms=fitted)


def _sample(data: StudyData, parameter: str, columns: list[str], kinds: set[str], where: str) -> Mapping[str, Any]:
    """The rows from which a transform of some columns learns: one for each animal, site, day, search or cell."""
    records = data.records
    if len(columns) == 1 and kinds == {"habitat"} and columns[0] in data.landscape.rasters:
        return {columns[0]: data.landscape.rasters[columns[0]].values.ravel()}
    if columns == ["time"]:
        times = pd.concat([records.captures["time"], records.searches["time"], records.traps["end"]]).to_numpy(float)
        if records.time_step is not None:
            return {"time": np.arange(times.min(), times.max() + records.time_step / 2, records.time_step)}
        return {"time": np.arange(np.floor(times.min()), np.floor(times.max()) + 1) if len(times) else times}
    table = _tables(data, parameter)[min(kinds, default="site")]
    if len(kinds) != 1 or not set(columns) <= set(table):
        raise InputError(f"{where} needs columns of one table, or one raster. Make the column yourself, and name it.")
    return {column: table[column] for column in columns}


def on_ground(data: StudyData, kinds: Mapping[str, str], factors: Collection[str]) -> StudyData:
    """A study with its habitats divided by some columns, of which the `factors` are wrapped in `factor()`."""
    landscape = data.landscape
    names = {name for name, kind in kinds.items() if kind == "habitat"}
    of_sites = sorted({name for name, kind in kinds.items() if kind == "site"})
    for name in sorted(names - set(sources(data)["habitat"])):
        raise InputError(
            f"{data.source}: the model depends on '{name}', which this map lacks. Give it under landscape.rasters or "
            "landscape.covariates."
        )
    for name in sorted(names.intersection(factors)):
        if name in landscape.rasters and not landscape.rasters[name].stepped:
            raise InputError(
                f"{data.source}: the raster '{name}' has too many values, or too fine a pattern, for factor({name}). "
                "Use it as a number, or give it as landscape.habitats."
            )
    attributes = landscape.site_table.reindex(columns=[name for name in of_sites if name != IN_SITE])
    for name, column in attributes.items():
        if (missing := _is_missing(column)).any():
            _refuse_missing(data.source, str(name), "site", list(column.index[missing]))
    divided = landscape.using(names, data.numerics.tolerance, of_sites or None)
    return data if divided is landscape else replace(data, landscape=divided)


def days(data: StudyData, times: np.ndarray) -> pd.DataFrame:
    """The covariates of the day at each time."""
    rows = data.records.activity.reset_index(drop=True).reindex(activity_rows(data.records, times))
    activity = rows["activity"].fillna(1.0).to_numpy()
    return rows.reset_index(drop=True).assign(time=time_covariate(data.records, times), activity=activity)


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
    tables = {"individual": data.records.individuals, "habitat": landscape.mapped_classes, "search": searches}
    size = len(tables.get(axis, times))
    if "day" in kinds.values():
        tables["day"] = days(data, times)
    if "site" in kinds.values():
        tables["site"] = landscape.mapped_classes if axis == "habitat" else landscape.site_table.iloc[site]
    for name, kind in kinds.items():
        column = tables[kind][name]
        missing = _is_missing(column)
        if missing.any() and (axis, kind) != ("habitat", "site"):  # the ground outside the sites has no attributes
            timed = kind in ("day", "search")
            things = [data.records.label(time) for time in times[missing]] if timed else list(column.index[missing])
            if kind == "search":
                things = [f"of {site} at {time}" for site, time in zip(searches["site"][missing], things, strict=True)]
            _refuse_missing(where, name, kind, things)
    return pd.DataFrame({name: tables[kind][name].to_numpy() for name, kind in kinds.items()}, index=range(size))


def plain_values(data: StudyData, covariates: Mapping[Any, Any]) -> dict[str, Any]:
    """A cell's covariates as a user gives them: text, numbers and dates, without those that have no value there."""
    found: dict[str, Any] = {}
    for name, value in covariates.items():
        if isinstance(value, str):
            found[name] = value
        elif not pd.isna(value):
            found[name] = data.records.label(value) if name == "time" else float(value)
    return found


def _is_missing(column: pd.Series) -> np.ndarray:
    return np.asarray(~np.isfinite(column) if column.dtype.kind == "f" else column.isna())


def _refuse_missing(where: str, name: str, kind: str, things: list[Any]) -> NoReturn:
    raise InputError(
        f"{where}: '{name}' has no value for the {kind} {listing(dict.fromkeys(things))}. "
        "Fill it in (a level such as 'unknown' will do for text), or take the column out of the formula."
    )
