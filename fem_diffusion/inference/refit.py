"""Maximising again near a fit, with other weights, on the cheapest likelihood that can be trusted.

An interpolant of the units' logs leads the way. It also finishes, if the full solver bears out its trial replicates.
Where the full solver is dear, linear elements give the interpolant most of its points, and take most other steps.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from fem_diffusion.batch.tasks import one_blas_thread
from fem_diffusion.inference.chart import Chart
from fem_diffusion.inference.guided import (
    TOLERANCE,
    Fenced,
    Guide,
    Reached,
    climb_by_proxy,
    climb_guided,
    shortfall,
)
from fem_diffusion.inference.limits import SCORE_STEP, scores_at
from fem_diffusion.inference.objective import Objective, Point
from fem_diffusion.inference.optimise import Summit, Surface, climb, climb_again, outer_curvature
from fem_diffusion.inference.problem import sketcher
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.surrogates import MOST_COEFFICIENTS, Interpolant, Samples, first_points, relevant
from fem_diffusion.progress import stage

log = logging.getLogger(__name__)

TRIALS = 8
TRUSTED = 4e-4
"""The shortfall allowed in a trial: 0.03 standard errors."""
_ROUGHLY = 0.015
"""The gain at which a first climb on the proxy stops. The full solver then takes it further."""
_GROWTH, _ROUNDS = 1.6, 5
"""An interpolant grows by this factor at most so often."""
_MOST_POINTS = 900
_ERROR_ROUNDS = 3
_CHEAPER = 4
"""Linear elements are used where they take so many times fewer operations."""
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
class Proxy:
    """A rough `Objective`, corrected so that at the fit each unit's log has the true value and slope."""

    rough: Objective
    chart: Chart
    levels: np.ndarray
    slopes: np.ndarray
    """(units, coordinates). With the levels, the correction as a plane in the chart."""

    @classmethod
    def of(cls, rough: Objective, fit: FitResult, chart: Chart, scores: np.ndarray) -> "Proxy":
        count, x = fit.units.count, chart.x(fit.theta)
        here = rough(fit.theta, count)
        slopes = scores - Surface(rough, count, chart).scores(x, here, SCORE_STEP)
        return cls(rough, chart, fit.likelihood(fit.theta, count).logs - here.logs - slopes @ x, slopes)

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        point = self.rough(theta, weights, gradient=gradient)
        logs = point.logs + self.levels + self.slopes @ self.chart.x(theta)
        slope = point.gradient + weights @ self.slopes * self.chart.slope(theta) if gradient else point.gradient
        return Point(float(weights @ logs), logs, slope)


def resampled(fit: FitResult, rng: np.random.Generator) -> np.ndarray:
    """The number of animals with each unit, in one replicate."""
    animals = fit.units.animals
    count = animals.shape[1]
    return np.asarray(animals @ np.bincount(rng.integers(count, size=count), minlength=count))


def _on_linear_elements(fit: FitResult) -> Objective | None:
    """The likelihood on the same triangles with linear elements, if that saves enough."""
    plan = fit.likelihood.solved.plan
    solver = sketcher(fit.solver, plan)
    return replace(fit.likelihood, solver=solver) if _CHEAPER * solver.cost(plan) < fit.solver.cost(plan) else None


@dataclass(frozen=True, eq=False)
class Refitter:
    """It can be pickled, and no call changes it."""

    fit: FitResult
    chart: Chart
    scores: np.ndarray
    """(units, coordinates): the slopes of the units' logs at the fit."""
    interpolant: Interpolant | None = None
    proxy: Proxy | None = None
    """If there is one, it does most of the work that the interpolant leaves."""
    trusted: bool = False
    """Whether the interpolant may finish a replicate without the full solver."""

    @classmethod
    def build(cls, fit: FitResult) -> "Refitter":
        """Deterministic, and worth doing once for all workers."""
        with stage("Building a fast model of the likelihood"), one_blas_thread():
            surface, scores = scores_at(fit)
            plain = cls(fit, surface.chart, scores)
            if len(fit.theta) > MOST_COEFFICIENTS:
                return plain
            rough = _on_linear_elements(fit)
            if rough is None:
                return plain._grown(fit.likelihood)[0]
            proxy = Proxy.of(rough, fit, surface.chart, scores)
            grown, samples = replace(plain, proxy=proxy)._grown(proxy)
            return grown._corrected(proxy, samples) if grown.trusted else grown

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
            if refitter._passes(source, round_):
                return replace(refitter, trusted=True), samples
            more = min(int((_GROWTH - 1) * len(samples.points)), _MOST_POINTS - len(samples.points))
            if round_ == _ROUNDS or more < 1:
                break
            weights = (np.maximum(count + _STRETCH * (resampled(fit, rng) - count), 0) for _ in range(more))
            optima = np.array([chart.x(refitter._led(own, 1e-2, 12)[1].theta) for own in weights])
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
            if refitter._passes(fit.likelihood, round_):
                return refitter
            done, size = size, 2 * size
            if done >= len(order):
                break
        return replace(self, trusted=False)

    def _passes(self, judge: Objective, round_: int) -> bool:
        """Whether, by the `judge`, every trial replicate ends near enough to its optimum."""
        rng = np.random.default_rng([1, round_])
        with stage("Trying it", TRIALS) as step:
            for _ in range(TRIALS):
                weights = resampled(self.fit, rng)
                guide, summit = self._led(weights)
                short = shortfall(guide, Surface(judge, weights, self.chart), summit.theta)
                log.debug("A trial replicate fell short by %.2g", short)
                if not short <= TRUSTED:
                    return False
                step()
        return True

    def _led(self, weights: np.ndarray, tolerance: float = TOLERANCE, steps: int = 60) -> tuple[Guide, Summit]:
        assert self.interpolant is not None
        guide = Guide(self.chart, self.interpolant.sum(weights))
        fenced = Fenced(self.chart, guide.interpolated, self.interpolant)
        return guide, climb(fenced, self.fit.theta, tolerance=tolerance, max_steps=steps)

    def _finished(self, guide: Guide, weights: np.ndarray, start: Reached, *, near: bool) -> Reached:
        """The full solver's optimum. Unless the start is known to be `near` it, the proxy goes first."""
        full = Surface(self.fit.likelihood, weights, self.chart)
        if self.proxy is None or near:
            return climb_guided(guide, full, start)
        proxy = Surface(self.proxy, weights, self.chart)
        return climb_by_proxy(guide, proxy, full, climb_guided(guide, proxy, start, last_gain=_ROUGHLY))

    def _unguided(self, weights: np.ndarray) -> Refit:
        surface = Surface(self.fit.likelihood, weights, self.chart)
        ridged, curvature = bool(self.fit.information.flat.size), outer_curvature(self.scores, weights)
        summit = climb_again(surface, self.fit.theta, ridged=ridged, curvature=curvature)
        return Refit(summit.theta, summit.loglik, summit.converged, True, None)

    def refit(self, weights: np.ndarray, *, confirm: bool = False) -> Refit:
        """The optimum for other numbers of animals with each unit.

        The full solver checks it if asked to `confirm`, and if it lies away from the interpolant's points.
        """
        if self.interpolant is None:
            return self._unguided(weights)
        guide, summit = self._led(weights)
        usual = self.interpolant.remoteness(self.chart.x(summit.theta)[None])[0] <= 1
        trusted = bool(self.trusted and summit.converged and usual)
        if trusted and not confirm:
            return Refit(summit.theta, summit.loglik, True, False, None)
        reached = self._finished(guide, weights, Reached(summit.theta, summit.loglik, False, 0.0), near=trusted)
        found = Refit(reached.theta, reached.loglik, True, True, None) if reached.converged else self._unguided(weights)
        # An optimum that would never have been trusted says nothing about those that are.
        return replace(found, shortfall=min(reached.gained, 1e3)) if trusted else found
