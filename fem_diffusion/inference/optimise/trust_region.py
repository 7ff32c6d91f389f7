"""A bounded trust-region climb that spends as few evaluations as it can.

The curvature starts as the outer product of the segments' scores, which is nearly right from the first step, and is
then kept up to date by BFGS.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from fem_diffusion.inference.objective.likelihood import Objective, Point
from fem_diffusion.inference.objective.transform import Chart

_SCORE_STEP, _CURVATURE_STEP = 3e-4, 2e-5
"""For differences: long enough to rise above rounding, and for the curvature short enough to show a flat ridge."""
_LEAST_CURVATURE = 1e-4
_RESTARTS = 5
AGAIN = 1e-4
"""The gain at which a replicate's climb stops: about 0.015 standard errors."""
_FAR = 2.0
"""A move of a coefficient after which the curvature that a climb started with may mislead it."""


@dataclass(frozen=True, eq=False)
class Summit:
    """Where a climb ended."""

    theta: np.ndarray
    here: Point
    """The surface there."""
    gain: float
    """What a further step is predicted to add."""
    converged: bool
    curvature: np.ndarray
    """Minus the Hessian in the chart's coordinates, as far as it is known."""

    @property
    def loglik(self) -> float:
        return self.here.loglik


class Climbable:
    """A log-likelihood in a chart's coordinates."""

    chart: Chart

    def __call__(self, x: np.ndarray) -> Point:
        """The value and the gradient."""
        raise NotImplementedError

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.chart.bounds

    def first_curvature(self, x: np.ndarray, here: Point) -> np.ndarray:
        """Minus the Hessian, well enough to start a climb."""
        raise NotImplementedError

    def next_curvature(self, x: np.ndarray, curvature: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
        """The same at `x`, after the gradient has fallen by `fall` over a step."""
        return positive(_updated(curvature, step, fall))

    def best_step(
        self, x: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, radius: float = 1.0
    ) -> tuple[np.ndarray, float]:
        """The step that the quadratic model favours, within the bounds and the radius, and its predicted gain."""
        if not len(x):
            return x, 0.0
        lower, upper = self.bounds
        low, high = np.maximum(lower - x, -radius), np.minimum(upper - x, radius)
        free = ~(((low > -1e-12) & (gradient < 0)) | ((high < 1e-12) & (gradient > 0)))
        values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)])
        roots, along = np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE)), gradient[free] @ vectors
        step = np.zeros(len(x))
        step[free] = vectors @ (along / roots**2)
        if (step < low).any() or (step > high).any():
            step[free] = lsq_linear(roots[:, None] * vectors.T, along / roots, (low[free], high[free]), method="bvls").x
        return np.clip(step, low, high), float(gradient @ step - np.sum((roots * (step[free] @ vectors)) ** 2) / 2)


@dataclass(frozen=True, eq=False)
class Surface(Climbable):
    """An objective, with fixed weights, in a chart's coordinates."""

    objective: Objective
    weights: np.ndarray
    chart: Chart

    def __call__(self, x: np.ndarray) -> Point:
        theta = self.chart.theta(x)
        point = self.objective(theta, self.weights, gradient=True)
        return point._replace(gradient=point.gradient @ self.chart.jacobian(theta))

    def _differences(
        self, x: np.ndarray, function: Callable[[np.ndarray], np.ndarray], here: np.ndarray, size: float
    ) -> np.ndarray:
        steps = np.where(x > np.mean(self.chart.bounds, axis=0), -size, size)
        columns = [(function(x + move) - here) / step for step, move in zip(steps, np.diag(steps), strict=True)]
        return np.array(columns).reshape(len(x), len(here)).T

    def scores(self, x: np.ndarray, here: Point, size: float = _SCORE_STEP) -> np.ndarray:
        """(segments, coordinates): the slopes of the segments' log-probabilities."""
        return self._differences(x, lambda at: self.objective(self.chart.theta(at), self.weights).logs, here.logs, size)

    def curvature(self, x: np.ndarray, here: Point) -> np.ndarray:
        """Minus the Hessian, by differences of the exact gradient."""
        hessian = self._differences(x, lambda at: self(at).gradient, here.gradient, _CURVATURE_STEP)
        return -(hessian + hessian.T) / 2

    def first_curvature(self, x: np.ndarray, here: Point) -> np.ndarray:
        return outer_curvature(self.scores(x, here), self.weights)


def tightened(surface: Surface, theta: np.ndarray, here: Point) -> Surface:
    """The surface in a chart tightened at `theta`; the same one if no coefficient is past a soft limit."""
    chart = surface.chart
    if ((chart.soft[0] <= theta) & (theta <= chart.soft[1])).all():
        return surface
    information = surface.weights @ surface.scores(chart.x(theta), here, 0.05) ** 2
    return Surface(surface.objective, surface.weights, chart.tightened(theta, information))


def outer_curvature(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The information that the segments' scores imply. A few far out in the tail would swamp it, so they are capped."""
    capped = np.clip(scores, -10, 10)
    return np.asarray(capped.T @ (weights[:, None] * capped))


def _updated(curvature: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, given how the gradient fell over a step."""
    expected = curvature @ step + _LEAST_CURVATURE * step
    bend, seen = step @ expected, step @ fall
    if bend <= 0:
        return curvature
    if seen < 0.2 * bend:
        share = 0.8 * bend / (bend - seen)
        fall = share * fall + (1 - share) * expected
    return np.asarray(curvature - np.outer(expected, expected) / bend + np.outer(fall, fall) / (step @ fall))


def positive(curvature: np.ndarray) -> np.ndarray:
    """The matrix with the signs of its negative eigenvalues turned."""
    values, vectors = np.linalg.eigh(curvature)
    return np.asarray(vectors * np.abs(values) @ vectors.T)


def next_radius(radius: float, length: float, ratio: float) -> float:
    """The longest step to allow, after one of this `length` has gained `ratio` times what was expected."""
    if ratio < 0.1:
        return length / 2.5
    return min(2.0, max(radius, 2 * length)) if ratio > 0.6 else radius


def climb(
    surface: Climbable,
    start: np.ndarray,
    *,
    tolerance: float,
    curvature: np.ndarray | None = None,
    here: Point | None = None,
    max_steps: int = 200,
    watch: Callable[[int, float], None] = lambda step, loglik: None,
) -> Summit:
    """Climb from the coefficients `start` until a step would gain less than `tolerance`.

    `curvature` and `here`, the surface at the start, save evaluations where they are known.
    """
    x, radius = surface.chart.x(start), 1.0
    here = here or surface(x)
    if not np.isfinite([here.loglik, *here.gradient]).all():
        return Summit(surface.chart.theta(x), here._replace(loglik=-np.inf), np.inf, False, np.eye(len(x)))
    if curvature is None:
        curvature = surface.first_curvature(x, here)
    for count in range(max_steps + 1):
        watch(count, here.loglik)
        step, gain = surface.best_step(x, here.gradient, curvature)
        if gain < tolerance or radius < 1e-7 or count == max_steps:
            break
        expected = gain
        if np.abs(step).max() >= min(radius, 1.0):
            step, expected = surface.best_step(x, here.gradient, curvature, radius)
        there, length = surface(x + step), np.abs(step).max()
        if not np.isfinite([there.loglik, *there.gradient]).all():
            radius = length / 4
            continue
        ratio = (there.loglik - here.loglik) / max(expected, 1e-300)
        fall = here.gradient - there.gradient
        radius = next_radius(radius, length, ratio)
        if ratio > 0:
            x, here = x + step, there
        if ratio > -3:
            curvature = surface.next_curvature(x, curvature, step, fall)
    return Summit(surface.chart.theta(x), here, gain, gain < tolerance, curvature)


def climb_again(surface: Surface, start: np.ndarray, *, ridged: bool, curvature: np.ndarray | None = None) -> Summit:
    """The optimum for other data, from a fit's own. That is `ridged` if it had a direction without curvature."""
    summit = climb(surface, start, tolerance=AGAIN, curvature=curvature)
    doubtful = ridged or not summit.converged or np.abs(summit.theta - start).max() > _FAR
    for _ in range(_RESTARTS if doubtful and np.isfinite(summit.loglik) else 0):
        before, curvature = summit, surface.curvature(surface.chart.x(summit.theta), summit.here)
        known = positive(curvature) if np.isfinite(curvature).all() else None
        summit = climb(surface, summit.theta, tolerance=AGAIN / 10, curvature=known, here=summit.here, max_steps=30)
        summit = replace(summit, converged=summit.gain < AGAIN)
        if summit.loglik - before.loglik < 3 * AGAIN:
            break
    return summit


def climb_stubbornly(surface: Climbable, summit: Summit, tolerance: float) -> Summit:
    """On a ridge or a boundary a climb can stall on a stale curvature, so this one starts afresh while that gains."""
    for _ in range(_RESTARTS if np.isfinite(summit.loglik) else 0):
        before, summit = summit, climb(surface, summit.theta, tolerance=tolerance, here=summit.here)
        if summit.loglik - before.loglik < 10 * tolerance:
            break
    return summit
