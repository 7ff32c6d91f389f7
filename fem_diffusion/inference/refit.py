"""Maximising again near a fit, with other weights or under a constraint, on the fastest model that can be trusted.

That is a polynomial through the segments' logs, if trial replicates that the full solver checks bear it out.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from fem_diffusion.inference.chart import Chart
from fem_diffusion.inference.objective import Objective
from fem_diffusion.inference.optimise import Summit, Surface, climb, outer_curvature, tightened
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.surrogates import Polynomial

log = logging.getLogger(__name__)

TRIALS = 8
TRUSTED = 4e-4
"""The shortfall allowed in a trial: 0.03 standard errors."""
_STEP = 0.01
"""For the scores. Most of the error of so long a step cancels between the solvers, and it is far above rounding."""
_REPLICATE, _PROFILE = 1e-4, 5e-4
"""The gain at which a climb stops."""


@dataclass(frozen=True, eq=False)
class Refit:
    theta: np.ndarray
    loglik: float
    converged: bool
    shortfall: float | None
    """If the full solver checked the fast model's optimum: how much higher its own lay. `theta` is then its own."""


@dataclass(frozen=True, eq=False)
class Refitter:
    """The fastest likelihood that can be trusted near a fit. It can be pickled, and no call changes it."""

    fit: FitResult
    chart: Chart
    logs: np.ndarray
    scores: np.ndarray
    """The segments' log-probabilities at the fit, and their slopes in the chart, from the full solver."""
    fast: Objective | None = None
    trusted: bool = True
    """If not, the fast model only leads the way, and the full solver finishes every replicate."""

    @classmethod
    def build(cls, fit: FitResult) -> "Refitter":
        """Deterministic, and worth doing once for all workers."""
        log.info("Building a fast model of the likelihood")
        count = fit.plan.segments.count
        here = fit.likelihood(fit.theta, count)
        surface = tightened(Surface(fit.likelihood, count, fit.chart), fit.theta, here)
        refitter = cls(fit, surface.chart, here.logs, surface.scores(surface.chart.x(fit.theta), here, _STEP))
        return refitter._smoothed()

    def _trials(self, round_: int) -> list[np.ndarray]:
        animals = self.fit.plan.segments.animals
        count = animals.shape[1]
        return list(np.random.default_rng(round_).multinomial(count, np.full(count, 1 / count), TRIALS) @ animals.T)

    def _tried(self, round_: int) -> tuple[np.ndarray, np.ndarray]:
        """Trial replicates' optima on the fast model, and what the full solver predicts that each could still gain."""
        shortfalls, thetas, chart = [], [], self.chart
        for weights in self._trials(round_):
            summit, full = self._climb(weights), Surface(self.fit.likelihood, weights, chart)
            x = chart.x(summit.theta)
            slope = full(x).gradient
            finite = np.isfinite([summit.loglik, *slope]).all()
            shortfalls.append(full.best_step(x, slope, summit.curvature)[1] if finite else np.inf)
            thetas.append(summit.theta)
        return np.array(shortfalls), np.array(thetas)

    def _smoothed(self) -> "Refitter":
        """With a polynomial in front, if one is possible and passes its trials."""
        fit = self.fit
        terms = min(130, 26 * len(fit.theta))
        polynomial = Polynomial.of(self.objective, fit.plan.segments.count, fit.theta, fit.information, terms)
        if polynomial is None:
            return self
        candidate = replace(self, fast=polynomial)
        if candidate._tried(0)[0].max() <= TRUSTED:
            return candidate
        return replace(candidate, trusted=False)

    @property
    def reduced(self) -> bool:
        """Whether `objective` is a fast model, and not the full solver."""
        return self.fast is not None

    @property
    def objective(self) -> Objective:
        return self.fast or self.fit.likelihood

    def errors(self, thetas: np.ndarray) -> np.ndarray:
        """`objective` less the full solver's log-likelihood, at each row."""
        if not self.reduced:
            return np.zeros(len(thetas))
        count = self.fit.plan.segments.count
        return np.array([self.objective(at, count).loglik - self.fit.likelihood(at, count).loglik for at in thetas])

    def full(self) -> "Refitter":
        """One that uses the full solver alone."""
        return Refitter(self.fit, self.chart, self.logs, self.scores)

    def _climb(self, weights: np.ndarray) -> Summit:
        surface, curvature = Surface(self.objective, weights, self.chart), outer_curvature(self.scores, weights)
        summit = climb(surface, self.fit.theta, tolerance=_REPLICATE, curvature=curvature)
        return self._settled(surface, summit, _REPLICATE)

    def _settled(self, surface: Surface, summit: Summit, tolerance: float) -> Summit:
        """On a ridge or a boundary a climb can stall on a stale curvature, so it restarts while that gains."""
        for _ in range(5 if self.fit.information.flat.size or not summit.converged else 0):
            before, summit = summit, climb(surface, summit.theta, tolerance=tolerance, here=summit.here)
            if summit.loglik - before.loglik < 10 * tolerance:
                break
        return summit

    def _finished(self, summit: Summit, full: Surface, confirm: bool, tolerance: float, start: np.ndarray) -> Refit:
        """The fast model's optimum as it is, or else as the full solver's climb from there leaves it."""
        if not self.reduced or (summit.converged and not confirm):
            return Refit(summit.theta, summit.loglik, summit.converged, None)
        theta, curvature = (summit.theta, summit.curvature) if np.isfinite(summit.loglik) else (start, None)
        here = full(full.chart.x(theta))
        final = climb(full, theta, tolerance=3 * tolerance, curvature=curvature, here=here)
        if not final.converged:
            final = self._settled(full, final, tolerance)
        return Refit(final.theta, final.loglik, final.converged, final.loglik + final.gain - here.loglik)

    def refit(self, weights: np.ndarray, *, confirm: bool = False) -> Refit:
        """The optimum for other numbers of animals with each segment. With `confirm`, the full solver checks it."""
        full = Surface(self.fit.likelihood, weights, self.chart)
        return self._finished(self._climb(weights), full, confirm or not self.trusted, _REPLICATE, self.fit.theta)

    def constrained(self, vector: np.ndarray, value: float, start: np.ndarray, *, confirm: bool = True) -> Refit:
        """The optimum with `vector @ theta == value`, from `start`."""
        chart, count = self.chart.holding(vector, value), self.fit.plan.segments.count
        surface = Surface(self.objective, count, chart)
        summit = self._settled(surface, climb(surface, start, tolerance=_PROFILE), _PROFILE)
        return self._finished(summit, Surface(self.fit.likelihood, count, chart), confirm, _PROFILE, start)
