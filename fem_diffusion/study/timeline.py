"""A study's time, cut into instants at which something is done and the spans between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.records import Records


@dataclass(frozen=True, eq=False)
class Spans:
    """Stretches of time, end to end, within each of which the activity and the day's covariates are constant."""

    start: np.ndarray
    length: np.ndarray
    activity: np.ndarray


def slack(day: float) -> float:
    """Times that differ by less are one. A day that is a fraction of the unit is seldom written with many digits."""
    return 0.05 * day if day < 1 else 1e-9


def activity_rows(records: Records, times: np.ndarray) -> np.ndarray:
    """The row of the activity table in force at each time, or -1."""
    starts = records.activity["time"].to_numpy(float)
    late = times + slack(records.day_length)
    row = np.searchsorted(starts, late, side="right") - 1
    return np.where((row >= 0) & (late < np.append(starts, np.inf)[row] + records.day_length), row, -1)


def time_covariate(records: Records, times: np.ndarray) -> np.ndarray:
    """What `time` stands for in a formula, at these times of searches or starts of spans."""
    return np.floor(times + 1e-9) if records.time_step is None else np.round(times, 9)


def spans_between(records: Records, times: np.ndarray, *, daily: bool = False) -> Spans:
    """The spans from the first of the ascending `times` to the last, cut at each. If `daily`, at each midnight too."""
    starts = records.activity["time"].to_numpy(float)
    ends = [] if records.seasons else starts + records.day_length  # a joint study has a row for every span
    step = records.time_step or 1.0
    first = np.ceil(times[0]) if step == 1 else times[0]
    cuts = np.concatenate([starts, ends, np.arange(first, times[-1], step) if daily else []])
    cuts = np.unique(cuts[(cuts > times[0]) & (cuts < times[-1])])
    after = np.searchsorted(times, cuts)
    near = slack(min(records.day_length, step if daily else 1.0))
    apart = np.minimum(times[after] - cuts, cuts - times[after - 1]) > near
    cuts = cuts[apart & (np.diff(cuts, prepend=-np.inf) > near)]
    edges = np.union1d(times, cuts)
    activity = np.append(records.activity["activity"].to_numpy(float), 1.0)[activity_rows(records, edges[:-1])]
    return Spans(edges[:-1], np.diff(edges), activity)


@dataclass(frozen=True, eq=False)
class Trapping:
    """Each opening of a trap in each span of it."""

    opening: np.ndarray
    """The row of `Timeline.openings`."""
    span: np.ndarray
    site: np.ndarray
    effort: np.ndarray
    emptied: np.ndarray
    """The instant at which the opening ends."""


def ranges(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For all the ranges `first[i]:last[i]` end to end: i, and the value."""
    counts = np.maximum(last - first, 0)
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


@dataclass(frozen=True, eq=False)
class Timeline:
    """From the first release to the last chance of a recapture."""

    instants: np.ndarray
    """The times of releases and searches, and those at which traps are opened or emptied."""
    spans: Spans
    searches: pd.DataFrame
    """The rows of the search table that could find a marked animal: after the first release, and with some effort."""
    search_instant: np.ndarray
    search_site: np.ndarray
    effort: np.ndarray
    openings: pd.DataFrame
    """Likewise the rows of the trap table."""
    trapping: Trapping

    @classmethod
    def of(cls, data: StudyData, *, daily: bool = False) -> "Timeline":
        """The timeline of a study. It needs captures, and a search or an open trap after the first of them."""
        records = data.records
        sites = pd.Index(list(data.landscape.sites))
        if records.captures.empty:
            raise InputError(f"{data.source}: there are no captures. Name a table of them under data.captures.")
        first = records.captures["time"].min()
        searches = _useful(records.searches, "time", first)
        openings = _useful(records.traps, "end", first)
        if searches.empty and openings.empty:
            key = "data.searches" if records.traps.empty else "data.traps"
            raise InputError(
                f"{data.source}: no site is searched after the first release, so no animal could be found again. "
                f"Check the times in {key}."
            )
        columns = (records.captures["time"], records.searches["time"], openings["start"], openings["end"])
        times = np.concatenate([column.to_numpy(float) for column in columns])
        instants = np.unique(times[times >= first])
        spans = spans_between(records, instants, daily=daily)

        start = openings["start"].to_numpy(float)
        end = openings["end"].to_numpy(float)
        opening, span = ranges(np.searchsorted(spans.start, start), np.searchsorted(spans.start, end))
        trapping = Trapping(
            opening,
            span,
            sites.get_indexer(openings["site"])[opening],
            openings["effort"].to_numpy(float)[opening],
            np.searchsorted(instants, end)[opening],
        )
        return cls(
            instants,
            spans,
            searches,
            np.searchsorted(instants, searches["time"].to_numpy(float)),
            sites.get_indexer(searches["site"]),
            searches["effort"].to_numpy(float),
            openings,
            trapping,
        )

    @cached_property
    def spans_before(self) -> np.ndarray:
        """How many spans lie before each instant."""
        return np.searchsorted(self.spans.start, self.instants)

    @cached_property
    def occasions(self) -> tuple[np.ndarray, np.ndarray]:
        """The instant and the site of every chance of a recapture: the searches, then the traps' other emptyings."""
        instant = np.concatenate([self.search_instant, self.trapping.emptied])
        site = np.concatenate([self.search_site, self.trapping.site])
        first = np.sort(np.unique(np.column_stack([instant, site]), axis=0, return_index=True)[1])
        return instant[first], site[first]


def _useful(table: pd.DataFrame, column: str, first_release: float) -> pd.DataFrame:
    return table[(table[column] > first_release) & (table["effort"] > 0)].reset_index(drop=True)
