"""Where an animal is, spends its time and dies, by site (the paper's Table 2 and Fig. 5)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.fem.space import Pieces, Space
from fem_diffusion.fem.stepper import PRECISE
from fem_diffusion.predict.cohort import Cohort
from fem_diffusion.predict.following import Follower, by_piece
from fem_diffusion.predict.refinement import Comparison, adjoint_weights, indicators, worst
from fem_diffusion.predict.releases import Release, releases_of
from fem_diffusion.predict.setting import Setting, horizon, moments
from fem_diffusion.predict.tabulation import Table, tabulate

PLACES = ("natal", "other", "dispersing")
CHANCE = ("probability",)
FLOOR = 0.002
"""The share of a release's total below which a number's error is judged as if it were that large."""
PAIR_FLOOR = 0.01
"""The same in a site-to-site table."""

Amounts = Callable[[Follower, Cohort], np.ndarray]
"""Gives (releases, layers, pieces): amounts of animal in each piece of the map."""


@dataclass(frozen=True, eq=False)
class AmountQuestion:
    """Numbers that follow from the amount of animal in each piece of the map."""

    releases: Sequence[Release]
    times: np.ndarray
    """Those of the first layers of the amounts, which are also the layers of the summary."""
    amounts: Amounts
    summary: Callable[[np.ndarray, Pieces], np.ndarray]
    """From the amounts to (releases, layers, numbers)."""
    floor: float = FLOOR

    def _amounts(self, space: Space, cohort: Cohort) -> np.ndarray:
        return self.amounts(Follower(space, self.releases, by_piece(space), PRECISE), cohort)

    def on(self, space: Space, pairs: int) -> Callable[[Cohort], np.ndarray]:
        follower = Follower(space, self.releases, by_piece(space), pairs)
        return lambda cohort: self.summary(self.amounts(follower, cohort), space.pieces)

    def _floor(self, numbers: np.ndarray) -> np.ndarray:
        return np.asarray(self.floor * np.maximum(numbers.sum(axis=-1, keepdims=True), 1e-6))

    def compare(self, plain: Space, richer: Space, cohort: Cohort) -> Comparison:
        coarse = self._amounts(plain, cohort)
        better = self._amounts(richer, cohort)
        rough = self.summary(coarse, plain.pieces)
        fine = self.summary(better, richer.pieces)
        floor = self._floor(fine)
        differences = [worst(rough[:, i], fine[:, i], floor[:, i]) for i in range(len(self.times))]

        def parts() -> np.ndarray:
            i = int(np.argmax(differences))
            weights = adjoint_weights(coarse[:, i], better[:, i], self._floor(better[:, i]))
            return indicators(
                richer,
                cohort,
                self.releases,
                self.times[i],
                lambda motion, batch: richer.loads.T @ (weights[batch] * motion.k).T,
            )

        return Comparison(rough, fine, max(differences), parts)


def _spent(time: float) -> Amounts:
    return lambda follower, cohort: follower.totals(cohort, time).spent[:, None]


def _present(times: np.ndarray) -> Amounts:
    def amounts(follower: Follower, cohort: Cohort) -> np.ndarray:
        layers = [_start(follower.space.pieces, follower.releases)[:, None]] if times[0] == 0 else []
        layers += [follower.at(cohort, times[times > 0])] if times[-1] > 0 else []
        return np.concatenate(layers, axis=1)

    return amounts


def _start(pieces: Pieces, releases: Sequence[Release]) -> np.ndarray:
    """Amounts at time 0, right by site."""
    inside = np.array([pieces.area * (pieces.site == release.site) for release in releases])
    return np.asarray(inside / np.maximum(inside.sum(axis=1, keepdims=True), 1e-300))


def by_place(amounts: np.ndarray, pieces: Pieces, releases: Sequence[Release]) -> np.ndarray:
    """Amounts by piece, summed in each of `PLACES`."""
    outside = pieces.site < 0
    natal = (pieces.site == np.array([release.site for release in releases])[:, None, None]) & ~outside
    return np.stack([(amounts * mask).sum(axis=-1) for mask in (natal, ~natal & ~outside, outside)], axis=-1)


def by_site(amounts: np.ndarray, pieces: Pieces) -> np.ndarray:
    """Amounts by piece, summed in each site."""
    site = pieces.site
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
    question = AmountQuestion(releases, np.array([time]), _spent(time), partial(by_place, releases=releases))
    title = f"Time spent in the natal site, in other sites and dispersing, over {span(setting, time)}"
    return tabulate(setting, question, kind="occupancy", title=title, keys=keys_of(releases), quantities=PLACES)[0]


def lifetime(setting: Setting, release: Any = None) -> Table:
    """The mean days of life on the map."""
    releases = releases_of(setting.data, release)
    question = AmountQuestion(releases, np.array([np.inf]), _spent(np.inf), lambda a, _: a.sum(axis=-1, keepdims=True))
    keys = keys_of(releases)
    return tabulate(setting, question, kind="lifetime", title="The mean lifetime", keys=keys, quantities=("days",))[0]


def occupancy_over_time(setting: Setting, days: Any = 30, release: Any = None) -> Table:
    """The chance of being alive in each of those places at each of `days`. One number is 30 steps from 0 up to it."""
    releases = releases_of(setting.data, release)
    times = moments(days, zero=True) if np.ndim(days) else moments(days)[0] * np.arange(31) / 30
    question = AmountQuestion(releases, times, _present(times), partial(by_place, releases=releases))
    title = "The chance of being in the natal site, in another site or dispersing"
    keys = keys_of(releases, time=times)
    return tabulate(setting, question, kind="occupancy_over_time", title=title, keys=keys, quantities=PLACES, most=1)[0]


def site_times(setting: Setting, days: float | None = None, release: Any = None) -> Table:
    """The days spent in each site, over `days` or a lifetime."""
    releases = releases_of(setting.data, release)
    time = horizon(days)
    question = AmountQuestion(releases, np.array([time]), _spent(time), by_site, PAIR_FLOOR)
    title = f"Time spent in each site, over {span(setting, time)}"
    keys = keys_of(releases, target=list(setting.data.landscape.sites))
    return tabulate(setting, question, kind="site_times", title=title, keys=keys, quantities=("days",))[0]


def transitions(setting: Setting, days: float, release: Any = None, *, mortality: bool = True) -> Table:
    """The chance of being in each site after `days`. Without `mortality`, mu is taken as 0."""
    releases = releases_of(setting.data, release)
    times = moments([days])
    question = AmountQuestion(releases, times, _present(times), by_site, PAIR_FLOOR)
    title = f"The chance of being in each site after {span(setting, times[0])}{'' if mortality else ', if none die'}"
    keys = keys_of(releases, target=list(setting.data.landscape.sites))
    setting = setting.scaled(mu=float(mortality))
    return tabulate(setting, question, kind="transitions", title=title, keys=keys, quantities=CHANCE, most=1)[0]


def deaths(setting: Setting, days: float | None = None, release: Any = None) -> Table:
    """The chance of each fate, within `days` or a lifetime.

    The animal dies in its `natal` site, in an `other` site or `dispersing` in each habitat; it has `left` over an
    absorbing boundary; or it is still `alive`.
    """
    landscape = setting.data.landscape
    releases = releases_of(setting.data, release)
    times = np.array([horizon(days)])
    outside = np.unique(setting.mesh.habitat[setting.mesh.site < 0])
    rest = ["left"] * (landscape.boundary == "absorbing") + ["alive"] * bool(np.isfinite(times[0]))

    def amounts(follower: Follower, cohort: Cohort) -> np.ndarray:
        dead = follower.totals(cohort, times[0]).died[:, None]
        return np.concatenate([dead, follower.at(cohort, times)], axis=1) if len(rest) == 2 else dead

    def summary(amounts: np.ndarray, pieces: Pieces) -> np.ndarray:
        dead = amounts[:, :1]
        dispersing = (pieces.site < 0) & (landscape.habitat_of_class[pieces.habitat] == outside[:, None])
        alive = amounts[:, 1:].sum(axis=(1, 2), keepdims=True)
        ends = [1 - dead.sum(axis=-1, keepdims=True) - alive, alive]
        return np.concatenate([by_place(dead, pieces, releases)[..., :2], dead @ dispersing.T, *ends[: len(rest)]], -1)

    habitats = [list(landscape.habitats)[habitat] for habitat in outside]
    fates = ["natal", "other", *["dispersing"] * len(outside), *rest]
    keys = keys_of(releases, fate=fates, habitat=["", "", *habitats, *[""] * len(rest)])
    question = AmountQuestion(releases, times, amounts, summary)
    title = f"Where animals die, over {span(setting, times[0])}"
    return tabulate(setting, question, kind="deaths", title=title, keys=keys, quantities=CHANCE, most=1)[0]
