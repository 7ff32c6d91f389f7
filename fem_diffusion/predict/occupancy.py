"""Where an animal is, spends its time and dies, by site (the paper's Table 2 and Fig. 5)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.fem.adapt import triangle_errors
from fem_diffusion.fem.space import Pieces
from fem_diffusion.predict.motion import Motion
from fem_diffusion.predict.refinement import Comparison
from fem_diffusion.predict.releases import Release, batches, loads, releases_of
from fem_diffusion.predict.setting import Setting, horizon, moments
from fem_diffusion.predict.tabulation import Table, pull, tabulate, worst

PLACES = ("natal", "other", "dispersing")
FLOOR = 0.002
"""The share of a release's total below which a number's error is judged as if it were that large."""
PAIR_FLOOR = 0.01
"""The same in a site-to-site table."""


@dataclass(frozen=True, eq=False)
class _Question:
    """Numbers that follow from the amount of animal in each piece of the map."""

    releases: Sequence[Release]
    times: np.ndarray
    integral: bool
    """Whether the amounts are summed up to the one time, or taken at each."""
    summary: Callable[[np.ndarray, Motion], np.ndarray]
    """From (releases, times, pieces) to (releases, times, numbers)."""
    floor: float = FLOOR

    def amounts(self, motion: Motion) -> np.ndarray:
        space = motion.space
        later = self.times[self.times > 0]
        parts = []
        for batch in batches(space, len(self.releases)):
            f = loads(space, self.releases[batch])
            fields = [motion.during(self.times[0], f)] if self.integral else motion.series(f, later)
            start = [_start(space.pieces, self.releases[batch])] if self.times[0] == 0 else []
            parts.append(np.stack(start + [motion.amounts(w) for w in fields], axis=1))
        return np.concatenate(parts)

    def answer(self, motion: Motion) -> np.ndarray:
        return self.summary(self.amounts(motion), motion)

    def _floor(self, numbers: np.ndarray) -> np.ndarray:
        return np.asarray(self.floor * np.maximum(numbers.sum(axis=-1, keepdims=True), 1e-6))

    def compare(self, plain: Motion, richer: Motion) -> Comparison:
        coarse = self.amounts(plain)
        better = self.amounts(richer)
        rough = self.summary(coarse, plain)
        fine = self.summary(better, richer)
        floor = self._floor(fine)
        differences = [worst(rough[:, i], fine[:, i], floor[:, i]) for i in range(len(self.times))]

        def blame() -> np.ndarray:
            i = int(np.argmax(differences))
            space = richer.space
            weights = pull(coarse[:, i], better[:, i], self._floor(better[:, i])) * richer.k
            time = self.times[i]
            shares = np.zeros(space.size)
            for batch in batches(space, len(self.releases)):
                forward = loads(space, self.releases[batch])
                backward = space.loads.T @ weights[batch].T
                backward[richer.endless >= 0] *= np.isfinite(time)
                shares += richer.blame(richer.during(time, forward), richer.during(time, backward, backward=True), time)
            return triangle_errors(space, shares)

        return Comparison(rough, fine, max(differences), blame)

    def table(self, setting: Setting, **labels: Any) -> Table:
        time = self.times[self.times > 0].min(initial=np.inf)
        return tabulate(setting, self.answer, self.compare, releases=self.releases, time=time, **labels)


def _start(pieces: Pieces, releases: Sequence[Release]) -> np.ndarray:
    """Amounts at time 0, right by site."""
    inside = np.array([pieces.area * (pieces.site == release.site) for release in releases])
    return np.asarray(inside / np.maximum(inside.sum(axis=1, keepdims=True), 1e-300))


def _by_place(amounts: np.ndarray, pieces: Pieces, releases: Sequence[Release]) -> np.ndarray:
    outside = pieces.site < 0
    natal = (pieces.site == np.array([release.site for release in releases])[:, None, None]) & ~outside
    return np.stack([(amounts * mask).sum(axis=-1) for mask in (natal, ~natal & ~outside, outside)], axis=-1)


def _by_site(amounts: np.ndarray, motion: Motion) -> np.ndarray:
    site = motion.space.pieces.site
    return np.add.reduceat(amounts, np.searchsorted(site, np.arange(site.max() + 1)), axis=-1)


def keys_of(releases: Sequence[Release], **inner: Any) -> pd.DataFrame:
    """A row for each release and each row of the columns `inner`."""
    outer = pd.DataFrame({"site": [release.name for release in releases]})
    return outer.merge(pd.DataFrame(inner), how="cross") if inner else outer


def span(setting: Setting, time: float) -> str:
    """A length of time in words."""
    return "a lifetime" if np.isinf(time) else f"{time:g} {setting.unit}{'s' * int(time != 1)}"


def occupancy(setting: Setting, days: float | None = None, release: Any = None) -> Table:
    """The days spent in the natal site, in other sites and outside all sites, over `days` or a lifetime."""
    releases = releases_of(setting.data, release)
    time = horizon(days)
    question = _Question(releases, np.array([time]), True, lambda a, m: _by_place(a, m.space.pieces, releases))
    title = f"Time spent in the natal site, in other sites and dispersing, over {span(setting, time)}"
    return question.table(setting, kind="occupancy", title=title, keys=keys_of(releases), quantities=PLACES)


def occupancy_over_time(setting: Setting, days: Any = 30, release: Any = None) -> Table:
    """The chance of being alive in each of those places at each of `days`. One number is 30 steps from 0 up to it."""
    releases = releases_of(setting.data, release)
    times = moments(days, zero=True) if np.ndim(days) else moments(days)[0] * np.arange(31) / 30
    question = _Question(releases, times, False, lambda a, m: _by_place(a, m.space.pieces, releases))
    title = "The chance of being in the natal site, in another site or dispersing"
    keys = keys_of(releases, time=times)
    return question.table(setting, kind="occupancy_over_time", title=title, keys=keys, quantities=PLACES, most=1)


def site_times(setting: Setting, days: float | None = None, release: Any = None) -> Table:
    """The days spent in each site, over `days` or a lifetime."""
    releases = releases_of(setting.data, release)
    time = horizon(days)
    title = f"Time spent in each site, over {span(setting, time)}"
    keys = keys_of(releases, target=list(setting.data.landscape.sites))
    question = _Question(releases, np.array([time]), True, _by_site, PAIR_FLOOR)
    return question.table(setting, kind="site_times", title=title, keys=keys, quantities=("days",))


def transitions(setting: Setting, days: float, release: Any = None, *, mortality: bool = True) -> Table:
    """The chance of being in each site after `days`. Without `mortality`, mu is taken as 0."""
    releases = releases_of(setting.data, release)
    times = moments([days])
    title = f"The chance of being in each site after {span(setting, times[0])}{'' if mortality else ', if none die'}"
    keys = keys_of(releases, target=list(setting.data.landscape.sites))
    question = _Question(releases, times, False, _by_site, PAIR_FLOOR)
    setting = setting.scaled(mu=float(mortality))
    return question.table(setting, kind="transitions", title=title, keys=keys, quantities=("probability",), most=1)


def deaths(setting: Setting, days: float | None = None, release: Any = None) -> Table:
    """The chance of each fate, within `days` or a lifetime.

    The animal dies in its `natal` site, in an `other` site or `dispersing` in each habitat; it has `left` over an
    absorbing boundary; or it is still `alive`.
    """
    landscape = setting.data.landscape
    mesh = setting.mesh
    releases = releases_of(setting.data, release)
    time = horizon(days)
    outside = np.unique(mesh.habitat[mesh.site < 0])
    absorbing = landscape.boundary == "absorbing"
    rest = ["left"] * absorbing + ["alive"] * bool(np.isfinite(time))

    def summary(amounts: np.ndarray, motion: Motion) -> np.ndarray:
        dead = amounts * motion.mu
        pieces = motion.space.pieces
        dispersing = (pieces.site < 0) & (landscape.habitat_of_class[pieces.habitat] == outside[:, None])
        ends = [1 - dead.sum(axis=-1, keepdims=True)]
        if len(rest) == 2:
            alive = _Question(releases, np.array([time]), False, summary).amounts(motion).sum(axis=-1, keepdims=True)
            ends = [ends[0] - alive, alive]
        return np.concatenate([_by_place(dead, pieces, releases)[..., :2], dead @ dispersing.T, *ends[: len(rest)]], -1)

    habitats = [list(landscape.habitats)[habitat] for habitat in outside]
    fates = ["natal", "other", *["dispersing"] * len(outside), *rest]
    keys = keys_of(releases, fate=fates, habitat=["", "", *habitats, *[""] * len(rest)])
    question = _Question(releases, np.array([time]), True, summary)
    title = f"Where animals die, over {span(setting, time)}"
    return question.table(setting, kind="deaths", title=title, keys=keys, quantities=("probability",), most=1)
