"""Maximising again near a fit, with other weights, on the cheapest likelihood that can be trusted.

There are up to three: an interpolant of the units' logs; linear elements, plus an interpolant of their error; and the
full solver. The first always leads the way. Trial replicates, which the full solver checks, decide which one finishes.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from fem_diffusion.batch.tasks import one_blas_thread
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.chart import Chart
from fem_diffusion.inference.guided import (
    LAST_GAIN,
    TOLERANCE,
    Fenced,
    Guide,
    Reached,
    climb_by_proxy,
    climb_guided,
    shortfall,
)
from fem_diffusion.inference.limits import scores_at
from fem_diffusion.inference.objective import Objective, Point
from fem_diffusion.inference.optimise import Summit, Surface, climb, climb_stubbornly, outer_curvature
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.surrogates import MOST_COEFFICIENTS, Interpolant, Samples, first_points, relevant
from fem_diffusion.likelihood.choice import solver_at
from fem_diffusion.progress import stage

log = logging.getLogger(__name__)

TRIALS = 8
TRUSTED = 4e-4
"""The shortfall allowed in a trial: 0.03 standard errors."""
_REPLICATE = 1e-4
"""The gain at which a climb without a guide stops."""
_GROWTH, _ROUNDS = 1.6, 5
"""An interpolant grows by this factor at most so often."""
_MOST_POINTS = 900
_ERROR_ROUNDS = 3
_COSTLY, _CHEAPER = 1e9, 4
"""Linear elements are used where a likelihood takes more operations, and they take so many times fewer."""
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
class Corrected:
    """A rough `Objective`, plus an interpolant of its error."""

    rough: Objective
    chart: Chart
    error: Interpolant

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        point, x = self.rough(theta, weights, gradient=gradient), self.chart.x(theta)
        logs = point.logs + self.error(x[None])[0]
        value, slope = self.error.sum(weights)(x)
        slope = point.gradient + slope * self.chart.slope(theta) if gradient else point.gradient
        return Point(point.loglik + value, logs, slope)


def resampled(fit: FitResult, rng: np.random.Generator) -> np.ndarray:
    """The number of animals with each unit, in one replicate."""
    animals = fit.units.animals
    count = animals.shape[1]
    return np.asarray(animals @ np.bincount(rng.integers(count, size=count), minlength=count))


def _on_linear_elements(fit: FitResult) -> Objective | None:
    """The likelihood on the same triangles with linear elements, if that saves enough."""
    cost = fit.solver.cost(fit.plan)
    if cost < _COSTLY or fit.data.numerics.order == 1:
        return None
    solver = solver_at(Space(fit.data.landscape, fit.mesh, 1), fit.solver.resolution)
    return replace(fit.likelihood, solver=solver) if _CHEAPER * solver.cost(fit.plan) < cost else None


@dataclass(frozen=True, eq=False)
class Refitter:
    """It can be pickled, and no call changes it."""

    fit: FitResult
    chart: Chart
    scores: np.ndarray
    """(units, coordinates): the slopes of the units' logs at the fit."""
    interpolant: Interpolant | None = None
    corrected: Corrected | None = None
    """If there is one, it goes on from the interpolant's optimum."""
    trusted: bool = False
    """Whether those two may finish a replicate without the full solver."""

    @classmethod
    def build(cls, fit: FitResult) -> "Refitter":
        """Deterministic, and worth doing once for all workers."""
        with stage("Building a fast model of the likelihood"), one_blas_thread():
            surface, scores = scores_at(fit)
            plain = cls(fit, surface.chart, scores)
            if len(fit.theta) > MOST_COEFFICIENTS:
                return plain
            rough = _on_linear_elements(fit)
            grown, samples = plain._grown(rough or fit.likelihood)
            return grown._corrected(rough, samples) if rough and grown.interpolant else grown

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
        fit, chart, alone = self.fit, self.chart, self.trusted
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
            corrected = None if alone else Corrected(rough, chart, error)
            refitter = replace(self, interpolant=interpolant, corrected=corrected, trusted=True)
            if refitter._passes(fit.likelihood, round_):
                return refitter
            done, size = size, 2 * size
            if done >= len(order):
                break
        return replace(refitter, corrected=Corrected(rough, chart, error), trusted=False)

    def _passes(self, judge: Objective, round_: int) -> bool:
        """Whether, by the `judge`, every trial replicate ends near enough to its optimum."""
        rng = np.random.default_rng([1, round_])
        with stage("Trying it", TRIALS) as step:
            for _ in range(TRIALS):
                weights = resampled(self.fit, rng)
                guide, summit = self._cheap(weights)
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

    def _cheap(self, weights: np.ndarray) -> tuple[Guide, Reached]:
        """The optimum without the full solver; only roughly, if that has to finish in any case."""
        guide, summit = self._led(weights)
        reached = Reached(summit.theta, summit.loglik, summit.converged, 0.0)
        if self.corrected is None:
            return guide, reached
        proxy = Surface(self.corrected, weights, self.chart)
        return guide, climb_guided(guide, proxy, reached, last_gain=LAST_GAIN * (1 if self.trusted else 5))

    def _confirmed(self, guide: Guide, weights: np.ndarray, start: Reached) -> Reached:
        full = Surface(self.fit.likelihood, weights, self.chart)
        if self.corrected is None:
            return climb_guided(guide, full, start)
        return climb_by_proxy(guide, Surface(self.corrected, weights, self.chart), full, start)

    def _unguided(self, weights: np.ndarray) -> Refit:
        surface = Surface(self.fit.likelihood, weights, self.chart)
        summit = climb(surface, self.fit.theta, tolerance=_REPLICATE, curvature=outer_curvature(self.scores, weights))
        if self.fit.information.flat.size or not summit.converged:
            summit = climb_stubbornly(surface, summit, _REPLICATE)
        return Refit(summit.theta, summit.loglik, summit.converged, True, None)

    def refit(self, weights: np.ndarray, *, confirm: bool = False) -> Refit:
        """The optimum for other numbers of animals with each unit.

        The full solver checks it if asked to `confirm`, and if it lies away from the interpolant's points.
        """
        if self.interpolant is None:
            return self._unguided(weights)
        guide, reached = self._cheap(weights)
        usual = self.interpolant.remoteness(self.chart.x(reached.theta)[None])[0] <= 1
        if self.trusted and reached.converged and usual and not confirm:
            return Refit(reached.theta, reached.loglik, True, False, None)
        expected = reached.converged and usual
        reached = self._confirmed(guide, weights, reached)
        found = Refit(reached.theta, reached.loglik, True, True, None) if reached.converged else self._unguided(weights)
        # An optimum that would never have been trusted says nothing about those that are.
        return replace(found, shortfall=min(reached.gained, 1e3) if expected else None)
