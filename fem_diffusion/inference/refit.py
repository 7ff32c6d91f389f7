"""Maximising again near a fit, with other weights, on the cheapest likelihood that can be trusted.

An interpolant of the units' logs leads the way. It also finishes, if the full solver bears out its trial replicates.
Where the full solver is dear, a proxy gives the interpolant most of its points, and takes most other steps.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from fem_diffusion.batch.tasks import one_blas_thread
from fem_diffusion.inference.limits import scores_at
from fem_diffusion.inference.objective.likelihood import Objective, Point
from fem_diffusion.inference.objective.transform import Chart
from fem_diffusion.inference.optimise.trust_region import (
    AGAIN,
    Climbable,
    Summit,
    Surface,
    climb,
    climb_again,
    outer_curvature,
    positive,
)
from fem_diffusion.inference.proxies import climb_by_proxy, proxy_of
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.surrogates import MOST_COEFFICIENTS, Interpolant, Samples, Sum, first_points, relevant
from fem_diffusion.likelihood.choice import solver_at
from fem_diffusion.progress import stage

log = logging.getLogger(__name__)

TRIALS = 8
TRUSTED = 4e-4
"""The shortfall allowed in a trial: 0.03 standard errors."""
_LAST_STEP = 2e-3
"""A Newton step that should gain less is taken on trust. If the curvature is off by 40%, 3e-4 is left."""
_WIDE = 1.0
"""A standard error above which a climb may stall on a curved ridge, and so is checked by the true curvature."""
_HOPELESS = 0.5
"""A shortfall, after two rounds of growth, at which the interpolant is given up."""
_FENCE = 1.2
"""The remoteness from its points beyond which it is not climbed."""
_GROWTH, _ROUNDS = 1.6, 5
"""An interpolant grows by this factor at most so often."""
_MOST_POINTS = 900
_ERROR_ROUNDS = 3
_WIDEST = 1.2
"""The greatest standard deviation of the first points, in any direction of the chart."""
_STRETCH, _JITTER = 1.25, 0.3
"""Later points are the optima of replicates that differ this much more from the data than real ones do, moved at
random by so many standard errors, so that the slope away from a boundary is known too."""


@dataclass(frozen=True, eq=False)
class Refit:
    theta: np.ndarray
    loglik: float
    converged: bool
    confirmed: bool
    """Whether the full solver finished it."""
    shortfall: float | None
    """If the full solver checked a cheaper optimum: how much higher its own lay. `theta` is then its own."""


@dataclass(frozen=True, eq=False)
class _Interpolated(Climbable):
    """It is climbed by Newton's method. Far from its points it could have false peaks, so there it has no value."""

    chart: Chart
    interpolant: Interpolant
    total: Sum

    def __call__(self, x: np.ndarray) -> Point:
        if self.interpolant.remoteness(x[None])[0] > _FENCE:
            return Point(-np.inf, np.empty(0), np.zeros(len(x)))
        value, gradient = self.total(x)
        return Point(value, np.empty(0), gradient)

    def first_curvature(self, x: np.ndarray, here: Point) -> np.ndarray:
        return self.total.curvature(x)

    def next_curvature(self, x: np.ndarray, curvature: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
        return self.total.curvature(x)


def resampled(fit: FitResult, rng: np.random.Generator) -> np.ndarray:
    """The number of animals with each unit, in one replicate."""
    animals = fit.units.animals
    count = animals.shape[1]
    return np.asarray(animals @ np.bincount(rng.integers(count, size=count), minlength=count))


def _smooth(fit: FitResult) -> Objective:
    """The likelihood, between the sites with more poles. With few it has small steps in D, where the poles change."""
    solver = fit.solver
    if solver.resolution.modes is None:
        return fit.likelihood
    finer = replace(solver.resolution, time=max(solver.resolution.time, 1))
    return replace(fit.likelihood, solver=solver_at(solver.space, finer, solver))


@dataclass(frozen=True, eq=False)
class Refitter:
    """It can be pickled, and no call changes it."""

    fit: FitResult
    chart: Chart
    scores: np.ndarray
    """(units, coordinates): the slopes of the units' logs at the fit."""
    interpolant: Interpolant | None = None
    proxy: Objective | None = None
    """If there is one, it does most of the work that the interpolant leaves."""
    trusted: bool = False
    """Whether the interpolant may finish a replicate without the full solver."""

    @classmethod
    def build(cls, fit: FitResult) -> "Refitter":
        """Deterministic, and worth doing once for all workers."""
        with stage("Building a fast model of the likelihood"), one_blas_thread():
            surface, scores = scores_at(fit)
            plain = cls(fit, surface.chart, scores, proxy=proxy_of(fit.likelihood))
            if len(fit.theta) > MOST_COEFFICIENTS:
                return plain
            grown, samples = plain._grown(plain.proxy or _smooth(fit))
            return grown._corrected(plain.proxy, samples) if plain.proxy and grown.trusted else grown

    def _grown(self, source: Objective) -> tuple["Refitter", Samples]:
        """With an interpolant of `source` that has grown, where replicates land, until it passes its trials."""
        fit, chart, rng = self.fit, self.chart, np.random.default_rng(0)
        count, centre = fit.units.count, chart.x(fit.theta)
        values, vectors = np.linalg.eigh(outer_curvature(self.scores, count))
        spread = vectors / np.sqrt(np.maximum(values, _WIDEST**-2))

        def scattered(points: np.ndarray, errors: float) -> np.ndarray:
            lower, upper = chart.bounds
            moved = points + errors * rng.standard_normal(points.shape) @ spread.T
            return np.clip(
                np.where(moved < lower, 2 * lower - moved, np.minimum(moved, 2 * upper - moved)), lower, upper
            )

        points = np.vstack([centre, scattered(np.tile(centre, (first_points(len(centre)), 1)), _STRETCH)])
        samples, refitter = Samples.of(source, count, chart, points), self
        for round_ in range(_ROUNDS + 1):
            if len(samples.points) < 2:
                break
            refitter = replace(self, interpolant=refitter._through(*samples))
            if (shortfall := refitter._shortfall(source, round_)) <= TRUSTED:
                return replace(refitter, trusted=True), samples
            if round_ >= 2 and shortfall > _HOPELESS:
                return self, samples
            more = min(int((_GROWTH - 1) * len(samples.points)), _MOST_POINTS - len(samples.points))
            if round_ == _ROUNDS or more < 1:
                break
            weights = (np.maximum(count + _STRETCH * (resampled(fit, rng) - count), 0) for _ in range(more))
            optima = np.array([chart.x(refitter._led(own, 1e-2, 12).theta) for own in weights])
            samples = samples.joined(Samples.of(source, count, chart, scattered(optima, _JITTER)))
        return refitter, samples

    def _through(self, points: np.ndarray, logs: np.ndarray) -> Interpolant:
        kept, doubt = relevant(logs @ self.fit.units.count, points.shape[1])
        return Interpolant.through(points[kept], logs[kept], self.interpolant, doubt)

    def _corrected(self, rough: Objective, samples: Samples) -> "Refitter":
        """From one that serves `rough`: with its error interpolated too, from as few of the points as will do."""
        fit, chart = self.fit, self.chart
        kept, doubt = relevant(samples.logs @ fit.units.count, len(fit.theta))
        points, logs = samples.points[kept], samples.logs[kept]
        usual = np.argsort(doubt, kind="stable")[: len(kept) * 9 // 10 + 1]
        order, done, size = usual[Samples(points[usual], logs[usual]).far_apart()], 0, first_points(points.shape[1])
        errors, error = Samples(points[:0], logs[:0]), None

        def difference(theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
            exact = fit.likelihood(theta, weights)
            return exact._replace(logs=exact.logs - rough(theta, weights).logs)

        for round_ in range(_ERROR_ROUNDS):
            errors = errors.joined(Samples.of(difference, fit.units.count, chart, points[order[done:size]]))
            error = Interpolant.through(*errors, before=error)
            interpolant = self._through(points, logs + error(points))
            refitter = replace(self, interpolant=interpolant)
            if refitter._shortfall(fit.likelihood, round_) <= TRUSTED:
                return refitter
            done, size = size, 2 * size
            if done >= len(order):
                break
        return replace(refitter, trusted=False)

    def _shortfall(self, judge: Objective, round_: int) -> float:
        """How far, by the `judge`, the trial replicates end below their optimum. They stop at the first that fails."""
        rng, worst = np.random.default_rng([1, round_]), 0.0
        with stage("Trying it", TRIALS) as step:
            while step.done < TRIALS and worst <= TRUSTED:
                weights = resampled(self.fit, rng)
                summit, surface = self._led(weights), Surface(judge, weights, self.chart)
                slope = surface(x := self.chart.x(summit.theta)).gradient
                finite = np.isfinite([summit.loglik, *slope]).all()
                worst = max(worst, surface.best_step(x, slope, summit.curvature)[1] if finite else np.inf)
                step()
        log.debug("The trial replicates fell short by %.2g", worst)
        return worst

    def _led(self, weights: np.ndarray, tolerance: float = AGAIN / 5, steps: int = 60) -> Summit:
        """The interpolant's optimum."""
        assert self.interpolant is not None
        surface = _Interpolated(self.chart, self.interpolant, self.interpolant.sum(weights))
        return climb(surface, self.fit.theta, tolerance=tolerance, max_steps=steps)

    def _climbed(self, weights: np.ndarray, start: np.ndarray) -> Refit:
        """The full solver's optimum, from a start that may be far from it."""
        full, curvature = Surface(self.fit.likelihood, weights, self.chart), outer_curvature(self.scores, weights)
        information, summit = self.fit.information, None
        ridged = bool(information.flat.size or information.covariance.diagonal().max() > _WIDE**2)
        if self.proxy is not None:
            summit = climb_by_proxy(Surface(self.proxy, weights, self.chart), full, start, curvature, ridged=ridged)
            start, curvature = summit.theta, summit.curvature
        if summit is None or not summit.converged:
            summit = climb_again(full, start, ridged=ridged, curvature=curvature)
        return Refit(summit.theta, summit.loglik, summit.converged, True, None)

    def refit(self, weights: np.ndarray, *, confirm: bool = False) -> Refit:
        """The optimum for other numbers of animals with each unit.

        The full solver checks it if asked to `confirm`, and if it lies away from the interpolant's points.
        """
        if self.interpolant is None:
            return self._climbed(weights, self.fit.theta)
        led = self._led(weights)
        x = self.chart.x(led.theta)
        if not (self.trusted and led.converged) or self.interpolant.remoteness(x[None])[0] > 1:
            return self._climbed(weights, led.theta)
        if not confirm:
            return Refit(led.theta, led.loglik, True, False, None)
        full = Surface(self.fit.likelihood, weights, self.chart)
        here, curvature = full(x), positive(led.curvature)
        if not np.isfinite([here.loglik, *here.gradient]).all():
            return self._climbed(weights, self.fit.theta)
        step, gain = full.best_step(x, here.gradient, curvature)
        found = Refit(self.chart.theta(x + step), here.loglik + gain, True, True, None)
        if gain > _LAST_STEP:
            found = self._climbed(weights, found.theta if gain < _HOPELESS else led.theta)
        return replace(found, shortfall=found.loglik - here.loglik)
