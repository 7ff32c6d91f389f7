"""Predictions that are maps: where an animal is (the paper's Fig. 4), spends its time, and dies."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fem_diffusion.errors import Caution, InputError
from fem_diffusion.fem.adapt import triangle_errors
from fem_diffusion.fem.space import Space
from fem_diffusion.predict import refinement
from fem_diffusion.predict.field import Field, Map, sampler
from fem_diffusion.predict.motion import Motion, step_error
from fem_diffusion.predict.occupancy import span
from fem_diffusion.predict.releases import Release, loads, releases_of
from fem_diffusion.predict.setting import Setting, horizon, moments
from fem_diffusion.study.rates import Values
from fem_diffusion.threads import thread_map

log = logging.getLogger(__name__)

FLOOR = 1e-3
"""The share of its peak below which w's error is judged as if it were that large."""
MAX_LAYERS = 400


@dataclass(frozen=True, eq=False)
class _Question:
    release: Release
    times: np.ndarray
    integral: bool

    def answer(self, motion: Motion) -> np.ndarray:
        """(unknowns, times): w, or its integral."""
        f = loads(motion.space, [self.release])
        return motion.during(self.times[0], f) if self.integral else np.hstack(list(motion.series(f, self.times)))

    def compare(self, plain: Motion, richer: Motion) -> refinement.Comparison:
        """The difference is the mean relative one, both over the animals and over the ground that they reach."""
        space = richer.space
        rough = self.answer(plain)
        fine = self.answer(richer)
        (coarse, _) = sampler(plain.space)
        (better, area) = sampler(space)
        k = np.repeat(space.means(richer.k), len(area) // len(space.mesh))

        def weighed(i: int) -> tuple[np.ndarray, np.ndarray]:
            w = better @ fine[:, i]
            size = np.abs(w) / max(np.abs(w).max(), 1e-300)
            weights = [area * k, area / (size + FLOOR)]
            return coarse @ rough[:, i] - w, np.mean([one / max(one @ np.abs(w), 1e-300) for one in weights], axis=0)

        differences = [np.abs(change) @ weight for change, weight in map(weighed, range(len(self.times)))]

        def blame() -> np.ndarray:
            i = int(np.argmax(differences))
            change, weight = weighed(i)
            local = (np.abs(change) * weight).reshape(len(space.mesh), -1).sum(axis=1)
            afar = self._sources(richer, better, np.sign(change) * weight, self.times[i])
            return np.asarray(local / local.sum() + 0.3 * afar / max(afar.sum(), 1e-300))

        return refinement.Comparison(rough, fine, float(max(differences)), blame)

    def _sources(self, motion: Motion, sample: sparse.csr_array, weight: np.ndarray, time: float) -> np.ndarray:
        """Each triangle's part in errors that show elsewhere, as those of a patch's corners do."""
        forward = loads(motion.space, [self.release])
        backward = (sample.T @ weight)[:, None]
        backward[motion.endless >= 0] *= np.isfinite(time)
        shares = motion.blame(motion.during(time, forward), motion.during(time, backward, backward=True), time)
        return triangle_errors(motion.space, shares)

    def drawn(
        self, setting: Setting, space: Space, factor: Callable[[Values], np.ndarray]
    ) -> tuple[Field, Field, np.ndarray]:
        """The lower and the upper limit at each node, and each draw's `by_habitat` less that of the estimates.

        Each time is done alone, so as to hold few fields at once.
        """
        layers = []
        totals = []
        for time in self.times:
            log.info("Predicting for %s draws, at time %g", len(setting.draws), time)
            question = _Question(self.release, np.array([time]), self.integral)

            def one(values: Values, question: _Question = question) -> tuple[np.ndarray, np.ndarray]:
                field = Field.of(space, question.answer(Motion(space, values)), factor(values))
                return field.values.astype(np.float32), field.by_habitat()

            fields, sums = zip(*thread_map(one, setting.draws), strict=True)
            layers.append(np.quantile(fields, refinement.LIMITS, axis=0))
            totals.append(np.array(sums) - one(setting.values)[1])
        lower, upper = (Field(space, values) for values in np.concatenate(layers, axis=-1))
        return lower, upper, np.concatenate(totals, axis=1)


def _too_faint(setting: Setting, times: np.ndarray, alive: np.ndarray) -> tuple[str, ...]:
    """A warning if one step loses so much of the animal that the step's own error rivals what is left."""
    common = np.exp(-setting.values.mu.min() * np.diff(times, prepend=0))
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


def _map(
    setting: Setting, release: Any, times: np.ndarray, factor: Callable[[Values], np.ndarray], kind: str, title: str
) -> Map:
    releases = releases_of(setting.data, release)
    if len(releases) != 1:
        raise InputError(f"A map shows one release, not {len(releases)}. Name one site, or one point.")
    if len(times) > MAX_LAYERS:
        raise InputError(f"{len(times):,} times is over the limit of {MAX_LAYERS} for one map. Give fewer.")
    question = _Question(releases[0], times, kind != "density")
    solved = refinement.solve(setting, question.compare, releases, times[0])
    fields = {"estimate": Field.of(solved.richer, solved.fine, factor(setting.values))}
    found = solved.warnings
    totals = fields["estimate"].by_habitat()
    if not question.integral:
        found += _too_faint(setting, times, totals.sum(axis=1))
    draws = np.empty((0, *totals.shape))
    if setting.draws:
        space, _, more = refinement.solve_ends(setting, question.compare, solved)
        fields["lower"], fields["upper"], changes = question.drawn(setting, space, factor)
        draws = np.maximum(totals + changes, 0)
        found = found + more
    accuracy = solved.accuracy(setting)
    return Map(kind, title, setting.unit, releases[0], times, fields, draws, accuracy, setting.warnings + found)


def density(setting: Setting, release: Any, days: Any) -> Map:
    """The chance per m² of being alive at each place, after each of `days` (Eq. 1–2)."""
    return _map(setting, release, moments(days), lambda values: values.k, "density", "The chance of being there")


def occupancy_map(setting: Setting, release: Any, days: float | None = None) -> Map:
    """The days per m² spent at each place, over `days` or a lifetime."""
    times = np.array([horizon(days)])
    title = f"Time spent there, over {span(setting, times[0])}"
    return _map(setting, release, times, lambda values: values.k, "occupancy_map", title)


def death_map(setting: Setting, release: Any, days: float | None = None) -> Map:
    """The chance per m² of dying at each place, within `days` or a lifetime."""
    times = np.array([horizon(days)])
    title = f"The chance of dying there, over {span(setting, times[0])}"
    return _map(setting, release, times, lambda values: values.k * values.mu, "death_map", title)
