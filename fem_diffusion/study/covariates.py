"""The columns that a formula may name, and the table that each comes from."""

from typing import NoReturn

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.timeline import Timeline, activity_rows

_KINDS = {
    "D": ("habitat", "individual", "day"),
    "mu": ("habitat", "individual", "day"),
    "k": ("habitat", "individual"),
    "p": ("site", "search", "individual", "day"),
}
_REASONS = {
    "D": "D belongs to the ground that an animal is on, which need not be a site",
    "mu": "mu belongs to the ground that an animal is on, which need not be a site",
    "k": "k is a lasting preference for a habitat",
    "p": "p belongs to the search of a site, which may span habitats",
}


def sources(data: StudyData) -> dict[str, list[str]]:
    """The names of the columns, by the kind of thing that they describe."""
    records, landscape = data.records, data.landscape
    return {
        "habitat": ["habitat", *landscape.habitat_covariates.columns],
        "individual": list(records.individuals.columns),
        "day": list(records.activity.columns),
        "site": ["site", *landscape.site_covariates.columns],
        "search": [name for name in records.searches.columns if name not in ("time", "site")],
    }


def kind_of(data: StudyData, parameter: str, column: str, where: str) -> str:
    """What `column` describes, provided that `parameter` can depend on it."""
    known = sources(data)
    kinds = [kind for kind, names in known.items() if column in names]
    allowed = [kind for kind in kinds if kind in _KINDS[parameter]]
    choices = [name for kind in _KINDS[parameter] for name in known[kind]]
    if not kinds:
        raise InputError(f"{where}: there is no column '{column}'. {suggest(column, choices)}")
    if not allowed:
        raise InputError(
            f"{where}: '{column}' describes the {kinds[0]}, but {_REASONS[parameter]}. It can depend on covariates of "
            f"the {listing(_KINDS[parameter])}. Here those are: {listing(choices, 20)}."
        )
    if len(allowed) > 1:
        raise InputError(
            f"{where}: the {allowed[0]} and the {allowed[1]} both have a column '{column}'. Rename one of them."
        )
    return allowed[0]


def _days(data: StudyData, times: np.ndarray) -> pd.DataFrame:
    rows = data.records.activity.reset_index(drop=True).reindex(activity_rows(data.records, times))
    return rows.reset_index(drop=True).assign(
        time=np.floor(times + 1e-9), activity=rows["activity"].fillna(1.0).to_numpy()
    )


def frame(data: StudyData, timeline: Timeline, axis: str, kinds: dict[str, str], where: str) -> pd.DataFrame:
    """The columns `kinds`, complete, for each thing on an axis: individual, habitat, span or search."""
    landscape, searches = data.landscape, timeline.searches
    times = searches["time"].to_numpy(float) if axis == "search" else timeline.spans.start
    tables = {
        "individual": data.records.individuals,
        "habitat": landscape.habitat_covariates.assign(habitat=list(landscape.habitats)),
        "day": _days(data, times),
        "site": landscape.site_covariates.assign(site=list(landscape.sites)).iloc[timeline.search_site],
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
    size = len(tables["day" if axis == "span" else axis])
    return pd.DataFrame({name: tables[kind][name].to_numpy() for name, kind in kinds.items()}, index=range(size))


def _refuse_missing(where: str, name: str, kind: str, things: list[object]) -> NoReturn:
    raise InputError(
        f"{where}: '{name}' has no value for the {kind} {listing(dict.fromkeys(things))}. "
        "Fill it in (a level such as 'unknown' will do for text), or take the column out of the formula."
    )
