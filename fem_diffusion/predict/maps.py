"""Predictions that are maps: where an animal is (the paper's Fig. 4), spends its time, and dies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_diffusion.errors import Caution, InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import PRECISE
from fem_diffusion.predict import refinement, wald
from fem_diffusion.predict.cohort import Cohort
from fem_diffusion.predict.field import Field, Map, sampler
from fem_diffusion.predict.following import Follower
from fem_diffusion.predict.motion import step_error
from fem_diffusion.predict.occupancy import span
from fem_diffusion.predict.releases import Release, releases_of
from fem_diffusion.predict.setting import Setting, horizon, moments
from fem_diffusion.predict.tabulation import for_each_draw

FLOOR = 1e-3
"""The share of its peak below which w's error is judged as if it were that large."""
MAX_LAYERS = 400
_AFAR = 0.3
"""The weight, beside a triangle's own error, of the errors that it causes elsewhere."""


@dataclass(frozen=True, eq=False)
class _Question:
    releases: Sequence[Release]
    times: np.ndarray
    kind: str

    def on(self, space: Space, pairs: int = PRECISE) -> Callable[[Cohort], np.ndarray]:
        """It gives a column for each time: first w, which is smooth enough to judge errors by, then a `Field`."""

        def read(w: np.ndarray, factor: np.ndarray, _: slice) -> np.ndarray:
            return np.vstack([w, w[space.rows.node] * factor[space.rows.piece, None]]).T

        follower = Follower(space, self.releases, read, pairs)

        def answer(cohort: Cohort) -> np.ndarray:
            if self.kind == "density":
                return np.asarray(follower.at(cohort, self.times)[0].T)
            totals = follower.totals(cohort, self.times[0])
            return (totals.died if self.kind == "death_map" else totals.spent).T

        return answer

    def compare(self, plain: Space, richer: Space, cohort: Cohort) -> refinement.Comparison:
        """The difference is the mean relative one, both over the animals and over the ground that they reach."""
        rough = self.on(plain)(cohort)
        fine = self.on(richer)(cohort)
        coarse, _ = sampler(plain)
        better, area = sampler(richer)
        k = np.repeat(richer.means(cohort.typical.k[richer.pieces.habitat]), len(area) // len(richer.mesh))

        def weighed(i: int) -> tuple[np.ndarray, np.ndarray]:
            w = better @ fine[: richer.size, i]
            size = np.abs(w) / max(np.abs(w).max(), 1e-300)
            weights = [one / max(one @ np.abs(w), 1e-300) for one in (area * k, area / (size + FLOOR))]
            return coarse @ rough[: plain.size, i] - w, np.mean(weights, axis=0)

        differences = [np.abs(change) @ weight for change, weight in map(weighed, range(len(self.times)))]

        def parts() -> np.ndarray:
            i = int(np.argmax(differences))
            change, weight = weighed(i)
            local = (np.abs(change) * weight).reshape(len(richer.mesh), -1).sum(axis=1)
            load = (better.T @ (np.sign(change) * weight))[:, None]
            afar = refinement.indicators(richer, cohort, self.releases, self.times[i], lambda *_: load.copy())
            return np.asarray(local / local.sum() + _AFAR * afar / max(afar.sum(), 1e-300))

        return refinement.Comparison(rough, fine, float(max(differences)), parts)

    def drawn(self, setting: Setting, space: Space) -> tuple[Field, Field, np.ndarray]:
        """The lower and the upper limit at each node, and each draw's `by_habitat` less that of the estimates.

        Each time is done alone, so as to hold few fields at once.
        """
        layers = []
        totals = []
        for time in self.times:
            answer = replace(self, times=np.array([time])).on(space)

            def one(cohort: Cohort, answer: Callable[[Cohort], np.ndarray] = answer) -> tuple[np.ndarray, np.ndarray]:
                field = Field(space, answer(cohort)[space.size :])
                return field.values.astype(np.float32), field.by_habitat()

            own_field, own_sums = one(setting.cohort)
            fields, sums = map(np.array, zip(*for_each_draw(setting, one), strict=True))
            if setting.scores is not None:
                fields = wald.interpolate(setting.scores, own_field, fields, np.inf)
                sums = wald.interpolate(setting.scores, own_sums, sums, np.inf)
            layers.append(np.quantile(fields, refinement.LIMITS, axis=0))
            totals.append(sums - own_sums)
        lower, upper = (Field(space, values) for values in np.concatenate(layers, axis=-1))
        return lower, upper, np.concatenate(totals, axis=1)


def _too_faint(setting: Setting, times: np.ndarray, alive: np.ndarray) -> tuple[str, ...]:
    """A warning if one step loses so much of the animal that the step's own error matches what is left."""
    cohort = setting.cohort
    safest = np.min([cohort.history("mu", kind).min(axis=1) for kind in range(len(cohort.shares))], axis=0)
    common = np.exp(-np.diff([cohort.lengths(0, time) @ safest for time in times], prepend=0))
    faint = alive * setting.tolerance < step_error(setting.values) * common * np.append(1, alive[:-1])
    if not faint.any():
        return ()
    return (
        Caution(
            "unresolved",
            f"After {span(setting, times[faint][0])}, the animal is almost sure to have died or left, and the density "
            "is too small to resolve. Read that layer and any later one as 0.",
        ),
    )


def _map(setting: Setting, release: Any, times: np.ndarray, kind: str, title: str) -> Map:
    releases = releases_of(setting.data, release)
    if len(releases) != 1:
        raise InputError(f"A map shows one release, not {len(releases)}. Name one site, or one point.")
    if len(times) > MAX_LAYERS:
        raise InputError(f"{len(times):,} times is over the limit of {MAX_LAYERS} for one map. Give fewer.")
    question = _Question(releases, times, kind)
    _, solved = refinement.solve(setting, question)
    fields = {"estimate": Field(solved.richer, solved.fine[solved.richer.size :])}
    found = setting.warnings_until(times[-1]) + solved.warnings
    totals = fields["estimate"].by_habitat()
    if kind == "density":
        found += _too_faint(setting, times, totals.sum(axis=1))
    draws = np.empty((0, *totals.shape))
    if setting.draws:
        ends = refinement.solve_ends(setting, question, solved)
        fields["lower"], fields["upper"], changes = question.drawn(setting, ends.space)
        draws = np.maximum(totals + changes, 0)
        found += ends.warnings
    return Map(kind, title, setting.unit, releases[0], times, fields, draws, solved.accuracy(setting), found)


def density(setting: Setting, release: Any, days: Any) -> Map:
    """The chance per m² of being alive at each place, after each of `days` (Eq. 1–2)."""
    return _map(setting, release, moments(days), "density", "The chance of being there")


def occupancy_map(setting: Setting, release: Any, days: float | None = None) -> Map:
    """The days per m² spent at each place, over `days` or a lifetime."""
    times = np.array([horizon(days)])
    return _map(setting, release, times, "occupancy_map", f"Time spent there, over {span(setting, times[0])}")


def death_map(setting: Setting, release: Any, days: float | None = None) -> Map:
    """The chance per m² of dying at each place, within `days` or a lifetime."""
    times = np.array([horizon(days)])
    return _map(setting, release, times, "death_map", f"The chance of dying there, over {span(setting, times[0])}")
