"""The ways of sorting recaptures into cells, whose counts are compared with the model's."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fem_diffusion.diagnose.releases import Recaptures, Releases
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
    "persistence": "Moves by the move before",
    "direction": "Direction of moves",
}
COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")
HISTORIES = ("just marked, stays", "just marked, moves", "seen before, stays", "seen before, moves")
RETURNS = ("back to it", "nearer to it", "no nearer")
PERSISTENCE = ("stayed, then stays", "stayed, then moves", "moved, then stays", "moved, then moves")
_STAYING = 0.4
"""With exact positions, the share of the model's recaptures that are near enough to their release to count as stays."""


@dataclass(frozen=True, eq=False)
class Panel:
    cells: list[dict[str, Any]]
    """What describes each cell: at least a `label`."""
    sort: Callable[[Recaptures], np.ndarray]
    """The cell of each recapture; -1 for none."""


@dataclass(frozen=True, eq=False)
class Counts:
    """The recaptures in one panel."""

    cells: list[dict[str, Any]]
    by_data_set: np.ndarray
    """(data sets, cells), the real study first."""
    expected: np.ndarray

    @property
    def labels(self) -> list[str]:
        return [cell["label"] for cell in self.cells]

    def rows(self) -> list[dict[str, Any]]:
        """Each cell with what was `observed` and `expected`, and the `lower` and `upper` limit of its 95% envelope."""
        lower, upper = np.quantile(self.by_data_set[1:], [0.025, 0.975], axis=0, method="inverted_cdf")
        columns = zip(self.cells, self.by_data_set[0], self.expected, lower, upper, strict=True)
        return [
            cell | {"observed": int(seen), "expected": float(mean), "lower": int(low), "upper": int(high)}
            for cell, seen, mean, low, high in columns
        ]


def compass_point(step: np.ndarray) -> np.ndarray:
    """The index into `COMPASS` of steps east and north."""
    return np.asarray(np.round(np.arctan2(step[..., 0], step[..., 1]) / (np.pi / 4)).astype(int) % len(COMPASS))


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


def _plain(labels: Iterable[object]) -> list[dict[str, Any]]:
    return [{"label": str(text)} for text in labels]


class Sorting:
    """The panels of `TITLES`. Their classes of distance and time suit a `sample` of simulated recaptures."""

    def __init__(self, releases: Releases, sample: Recaptures, weights: np.ndarray) -> None:
        self.releases = releases
        self.near = None
        if releases.exact.any() and len(near := _cuts(sample.distance, weights, (_STAYING,))):
            self.near = float(near[0])
        moves = weights * self.moved(sample)
        self._lengths = _cuts(sample.distance, moves, (0.25, 0.5, 0.75, 0.9, 0.98))
        self._waits = _cuts(sample.wait, weights, (0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99))
        self._far = _cuts(sample.distance, moves, (0.6,))
        self._late = _cuts(sample.wait, moves, (0.33, 0.67))

    def _apart(self, site: np.ndarray, point: np.ndarray, release: np.ndarray) -> np.ndarray:
        """Whether places differ from those of some releases: as sites, or with exact positions by more than a stay."""
        if self.near is None:
            return np.asarray(site != self.releases.site[release])
        return np.asarray(np.hypot(*(point - self.releases.point[release]).T) > self.near)

    def moved(self, found: Recaptures) -> np.ndarray:
        return self._apart(found.site, found.point, found.release)

    def _distance(self, found: Recaptures) -> np.ndarray:
        return np.asarray(self.moved(found) * (1 + np.searchsorted(self._lengths, found.distance)))

    def _spread(self, found: Recaptures) -> np.ndarray:
        cell = np.searchsorted(self._late, found.wait) * (len(self._far) + 1)
        return np.where(self.moved(found), cell + np.searchsorted(self._far, found.distance), -1)

    def _history(self, found: Recaptures) -> np.ndarray:
        return np.asarray(2 * (self.releases.depth[found.release] > 0) + self.moved(found))

    def _return(self, found: Recaptures) -> np.ndarray:
        releases = self.releases
        away = self._apart(releases.site, releases.point, releases.first)[found.release]
        no_nearer = np.hypot(*(found.homeward - found.step).T) >= np.hypot(*found.homeward.T)
        cell = self._apart(found.site, found.point, releases.first[found.release]) * (1 + no_nearer)
        return np.where(away & self.moved(found), cell, -1)

    def _persistence(self, found: Recaptures) -> np.ndarray:
        releases = self.releases
        had_moved = self._apart(releases.site, releases.point, releases.before)[found.release]
        return np.where(releases.depth[found.release] > 0, 2 * had_moved + self.moved(found), -1)

    def _direction(self, found: Recaptures) -> np.ndarray:
        return np.where(self.moved(found), compass_point(found.step), -1)

    def panels(self) -> dict[str, Panel]:
        data = self.releases.data
        timeline = self.releases.timeline
        names = list(data.landscape.sites)
        label = data.records.label
        time = timeline.instants[timeline.occasions[0]]
        site = timeline.occasions[1]
        days, day = np.unique(np.floor(time + 1e-9), return_inverse=True)
        order = np.argsort(time, kind="stable")
        occasions = [
            {"label": f"{names[s]}, {label(t)}", "site": names[s], "time": label(t)}
            for s, t in zip(site[order], time[order], strict=True)
        ]
        rank = np.argsort(order)
        lengths = _classes(self._lengths, " m")
        stays = "same site"
        if self.near is not None:
            stays, *lengths = _classes(np.append(self.near, self._lengths), " m")
        spread = [f"{a}, {b}" for a in _classes(self._late) for b in _classes(self._far, " m")]
        return {
            "site": Panel(_plain(names), lambda found: found.site),
            "day": Panel(_plain(map(label, days)), lambda found: day[found.occasion]),
            "search": Panel(occasions, lambda found: rank[found.occasion]),
            "distance": Panel(_plain([stays, *lengths]), self._distance),
            "interval": Panel(_plain(_classes(self._waits)), lambda found: np.searchsorted(self._waits, found.wait)),
            "spread": Panel(_plain(spread), self._spread),
            "history": Panel(_plain(HISTORIES), self._history),
            "return": Panel(_plain(RETURNS), self._return),
            "persistence": Panel(_plain(PERSISTENCE), self._persistence),
            "direction": Panel(_plain(COMPASS), self._direction),
        }
