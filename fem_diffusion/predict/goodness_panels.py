"""The ways of sorting recaptures into cells, whose counts are compared with the model's."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.predict.simulate_outcomes import release_numbers
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.timeline import Timeline
from fem_diffusion.text import figure

TITLES = {
    "site": "Recaptures by site",
    "day": "Recaptures by day",
    "search": "Recaptures by site and day",
    "distance": "Distance moved",
    "interval": "Time to recapture",
    "spread": "Moves by time to recapture",
    "history": "Recaptures by past history",
    "return": "Moves of animals away from their first site",
}
_HISTORIES = ("just marked, stays", "just marked, moves", "seen before, stays", "seen before, moves")
_RETURNS = ("back to it", "nearer to it", "no nearer")


@dataclass(frozen=True, eq=False)
class Releases:
    """Every release of a study, and what is known at that moment."""

    animal: np.ndarray
    number: np.ndarray
    """As `release_numbers` gives it."""
    time: np.ndarray
    site: np.ndarray
    first_site: np.ndarray
    is_first: np.ndarray
    outcome: np.ndarray
    """The search of the next capture, or the number of searches if there was none."""

    @classmethod
    def of(cls, data: StudyData, timeline: Timeline) -> "Releases":
        captures = data.records.captures
        animal = data.records.individuals.index.get_indexer(captures["individual"])
        number, is_first = release_numbers(data, timeline, captures), np.diff(animal, prepend=-1) != 0
        site = number % len(data.landscape.sites)
        search = pd.Index(release_numbers(data, timeline, timeline.searches)).get_indexer(number)
        outcome = np.where(np.roll(is_first, -1), len(timeline.searches), np.roll(search, -1))
        columns = (animal, number, captures["time"].to_numpy(float), site, site[is_first][animal], is_first, outcome)
        return cls(*(column[captures["released"].to_numpy(bool)] for column in columns))


@dataclass(frozen=True, eq=False)
class Panel:
    cells: list[dict[str, Any]]
    """What describes each cell: at least a `label`."""
    sort: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """The cell of a recapture, from arrays of releases and of searches that broadcast; -1 for none."""


def site_distances(data: StudyData) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The distance in metres between the centres of sites."""
    x, y = shapely.get_coordinates(shapely.centroid(list(data.landscape.sites.values()))).T
    return lambda a, b: np.asarray(np.hypot(x[a] - x[b], y[a] - y[b]))


def _cuts(values: np.ndarray, weights: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    """Round upper limits of classes that hold about these cumulative shares of the weight."""
    if not weights.sum() > 0:
        return np.empty(0)
    limits = np.maximum(np.quantile(values, shares, weights=weights, method="inverted_cdf"), 1e-9)
    unit = 10 ** (np.floor(np.log10(limits)) - 1)
    limits = np.unique(np.round(np.ceil(limits / unit - 1e-6) * unit, 9))
    return np.asarray(limits[limits < values[weights > 0].max() - 1e-9])


def _classes(cuts: np.ndarray, unit: str = "") -> list[str]:
    names = [figure(cut) for cut in cuts]
    if not names:
        return ["any"]
    return [f"{text}{unit}" for text in (f"≤ {names[0]}", *(f"{a}–{b}" for a, b in pairwise(names)), f"> {names[-1]}")]


def panels(data: StudyData, timeline: Timeline, releases: Releases, sample: np.ndarray) -> dict[str, Panel]:
    """The panels of `TITLES`. The classes come from `sample`, (releases, draws) outcomes simulated from the model."""
    names, label, between = list(data.landscape.sites), data.records.label, site_distances(data)
    site, time = timeline.search_site, timeline.searches["time"].to_numpy(float)
    days, day = np.unique(np.floor(time + 1e-9), return_inverse=True)

    def moved(release: np.ndarray, search: np.ndarray) -> np.ndarray:
        return np.asarray(releases.site[release] != site[search])

    def distance(release: np.ndarray, search: np.ndarray) -> np.ndarray:
        return between(releases.site[release], site[search])

    def wait(release: np.ndarray, search: np.ndarray) -> np.ndarray:
        return np.asarray(time[search] - releases.time[release] - 1e-9)

    def history(release: np.ndarray, search: np.ndarray) -> np.ndarray:
        return np.asarray(2 * ~releases.is_first[release] + moved(release, search))

    def returning(release: np.ndarray, search: np.ndarray) -> np.ndarray:
        home, start = releases.first_site[release], releases.site[release]
        cell = (site[search] != home) * (1 + (between(home, site[search]) >= between(home, start)))
        return np.where((start != home) & moved(release, search), cell, -1)

    seen = (np.nonzero(sample < len(site))[0], sample[sample < len(site)])
    moves = moved(*seen).astype(float)
    lengths = _cuts(distance(*seen), moves, (0.25, 0.5, 0.75, 0.9, 0.98))
    waits = _cuts(wait(*seen), np.ones(len(moves)), (0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99))
    far, late = _cuts(distance(*seen), moves, (0.6,)), _cuts(wait(*seen), moves, (0.33, 0.67))
    spread = [f"{a}, {b}" for a in _classes(late) for b in _classes(far, " m")]

    def spreading(release: np.ndarray, search: np.ndarray) -> np.ndarray:
        cell = np.searchsorted(late, wait(release, search)) * (len(far) + 1)
        return np.where(moved(release, search), cell + np.searchsorted(far, distance(release, search)), -1)

    def plain(labels: Any) -> list[dict[str, Any]]:
        return [{"label": str(text)} for text in labels]

    searches = [
        {"label": f"{names[s]}, {label(t)}", "site": names[s], "time": label(t)}
        for s, t in zip(site, time, strict=True)
    ]
    return {
        "site": Panel(plain(names), lambda release, search: site[search]),
        "day": Panel(plain(map(label, days)), lambda release, search: day[search]),
        "search": Panel(searches, lambda release, search: search),
        "distance": Panel(
            plain(["same site", *_classes(lengths, " m")]),
            lambda release, search: moved(release, search) * (1 + np.searchsorted(lengths, distance(release, search))),
        ),
        "interval": Panel(
            plain(_classes(waits)), lambda release, search: np.searchsorted(waits, wait(release, search))
        ),
        "spread": Panel(plain(spread), spreading),
        "history": Panel(plain(_HISTORIES), history),
        "return": Panel(plain(_RETURNS), returning),
    }
