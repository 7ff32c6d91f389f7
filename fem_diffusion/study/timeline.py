"""A study's time, cut into instants of searching and the spans between them."""

from dataclasses import dataclass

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


def activity_rows(records: Records, times: np.ndarray) -> np.ndarray:
    """The row of the activity table in force at each time, or -1."""
    starts = records.activity["time"].to_numpy(float)
    row = np.searchsorted(starts, times + 1e-9, side="right") - 1
    return np.where((row >= 0) & (times + 1e-9 < np.append(starts, np.inf)[row] + 1), row, -1)


def spans_between(records: Records, times: np.ndarray, *, daily: bool = False) -> Spans:
    """The spans from the first of the ascending `times` to the last, cut at each. If `daily`, at each midnight too."""
    starts = records.activity["time"].to_numpy(float)
    cuts = np.concatenate([starts, starts + 1, np.arange(np.ceil(times[0]), times[-1]) if daily else []])
    cuts = np.unique(cuts[(cuts > times[0]) & (cuts < times[-1])])
    after = np.searchsorted(times, cuts)
    cuts = cuts[
        (np.minimum(times[after] - cuts, cuts - times[after - 1]) > 1e-9) & (np.diff(cuts, prepend=-np.inf) > 1e-9)
    ]
    edges = np.union1d(times, cuts)
    activity = np.append(records.activity["activity"].to_numpy(float), 1.0)[activity_rows(records, edges[:-1])]
    return Spans(edges[:-1], np.diff(edges), activity)


@dataclass(frozen=True, eq=False)
class Timeline:
    """From the first release to the last search."""

    instants: np.ndarray
    """The times of searches and releases."""
    spans: Spans
    searches: pd.DataFrame
    """The rows of the search table that could find a marked animal: after the first release, and with some effort."""
    search_instant: np.ndarray
    search_site: np.ndarray
    effort: np.ndarray

    @classmethod
    def of(cls, data: StudyData, *, daily: bool = False) -> "Timeline":
        """The timeline of a study. It needs captures, and a search after the first of them."""
        if data.records.captures.empty:
            raise InputError(f"{data.source}: there are no captures. Name a table of them under data.captures.")
        searches, first = data.records.searches, data.records.captures["time"].min()
        instants = np.unique(searches["time"][searches["time"] >= first].to_numpy(float))
        useful = searches[(searches["time"] > first) & (searches["effort"] > 0)].reset_index(drop=True)
        if useful.empty:
            raise InputError(
                f"{data.source}: no site is searched after the first release, so no animal could be found again. "
                "Check the times in data.searches."
            )
        return cls(
            instants,
            spans_between(data.records, instants, daily=daily),
            useful,
            np.searchsorted(instants, useful["time"].to_numpy(float)),
            pd.Index(list(data.landscape.sites)).get_indexer(useful["site"]),
            useful["effort"].to_numpy(float),
        )
