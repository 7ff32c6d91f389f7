"""Climbing a costly likelihood with an interpolant of it as a guide, so that one or two evaluations are enough."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_diffusion.inference.chart import Chart
from fem_diffusion.inference.objective import Point
from fem_diffusion.inference.optimise import Climbable, Summit, Surface, climb, next_radius
from fem_diffusion.inference.surrogates import Interpolant, Sum

TOLERANCE = 2e-5
"""The gain at which a climb on an interpolant stops. Its steps cost next to nothing."""
LAST_GAIN = 3e-3
"""A step that should gain less is taken on trust. If the guide's curvature is off by a third, 3e-4 is left."""
_LAST_TILT = 0.04
"""Likewise for a climb on a proxy, whose curvature is off by a tenth at most."""
_MOST_STEPS, _MOST_TILTS = 40, 4
_FENCE = 1.2
"""The remoteness from its points beyond which an interpolant alone is not climbed."""
_NO_LOGS = np.empty(0)


@dataclass(frozen=True, eq=False)
class Guide(Climbable):
    """An interpolated log-likelihood. It is climbed by Newton's method, since its Hessian is known."""

    chart: Chart
    interpolated: Sum

    def __call__(self, x: np.ndarray) -> Point:
        value, gradient = self.interpolated(x)
        return Point(value, _NO_LOGS, gradient)

    def first_curvature(self, x: np.ndarray, here: Point) -> np.ndarray:
        return self.interpolated.curvature(x)

    def next_curvature(self, x: np.ndarray, curvature: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
        return self.first_curvature(x, Point(0.0, _NO_LOGS, fall))


@dataclass(frozen=True, eq=False)
class Fenced(Guide):
    """A guide that has no value far from the interpolant's points, where it could have false peaks."""

    interpolant: Interpolant

    def __call__(self, x: np.ndarray) -> Point:
        if self.interpolant.remoteness(x[None])[0] > _FENCE:
            return Point(-np.inf, _NO_LOGS, np.zeros(len(x)))
        return super().__call__(x)


@dataclass(frozen=True, eq=False)
class _Mended(Guide):
    """A guide plus a quadratic that gives it the true gradient at `centre`. It holds within a radius of that."""

    centre: np.ndarray
    tilt: np.ndarray
    bend: np.ndarray
    radius: float

    def __call__(self, x: np.ndarray) -> Point:
        (value, gradient), step = self.interpolated(x), x - self.centre
        fall = self.bend @ step
        return Point(value + step @ (self.tilt - fall / 2), _NO_LOGS, gradient + self.tilt - fall)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.chart.bounds
        return np.maximum(lower, self.centre - self.radius), np.minimum(upper, self.centre + self.radius)

    def first_curvature(self, x: np.ndarray, here: Point) -> np.ndarray:
        return np.asarray(self.interpolated.curvature(x) + self.bend)

    def top(self) -> tuple[Summit, float]:
        """Its optimum, and the gain from the centre to there."""
        here = self(self.centre)
        summit = climb(self, self.chart.theta(self.centre), tolerance=TOLERANCE, here=here, max_steps=40)
        return summit, summit.loglik + summit.gain - here.loglik


def _learnt(bend: np.ndarray, step: np.ndarray, missed: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """`bend`, changed as little as explains why the gradient fell by `missed` more than expected over a step."""
    values, vectors = np.linalg.eigh(curvature)
    along = vectors @ (np.maximum(np.abs(values), 0.01) * (step @ vectors))
    along /= along @ step + 1e-300
    change = np.outer(missed, along)
    return np.asarray(bend + change + change.T - (missed @ step) * np.outer(along, along))


def shortfall(guide: Guide, surface: Surface, theta: np.ndarray) -> float:
    """How far the surface at `theta` lies below its optimum, as one gradient and the guide's shape foretell it."""
    x = guide.chart.x(theta)
    tilt = surface(x).gradient - guide(x).gradient
    if not np.isfinite(tilt).all():
        return np.inf
    return _Mended(guide.chart, guide.interpolated, x, tilt, np.zeros((len(x), len(x))), 1.0).top()[1]


class Reached(NamedTuple):
    """Where a guided climb ended."""

    theta: np.ndarray
    loglik: float
    converged: bool
    gained: float
    """Since its start."""
    bend: np.ndarray | None = None
    """What it found that the guide's curvature lacks."""


def climb_guided(
    guide: Guide, surface: Climbable, start: Reached, *, here: Point | None = None, last_gain: float = LAST_GAIN
) -> Reached:
    """The surface's optimum from near it. `here` is the surface at the start, if that is known."""
    chart, x, radius = guide.chart, guide.chart.x(start.theta), 1.0
    first = here = here or surface(x)
    if not np.isfinite([here.loglik, *here.gradient]).all():
        return Reached(start.theta, -np.inf, False, np.inf)
    bend = np.zeros((len(x), len(x))) if start.bend is None else start.bend
    for _ in range(_MOST_STEPS):
        top, gain = _Mended(chart, guide.interpolated, x, here.gradient - guide(x).gradient, bend, radius).top()
        step = chart.x(top.theta) - x
        length = np.abs(step).max()
        if gain < last_gain * (min(radius, 1.0) if length > 0.99 * radius else 1.0):
            return Reached(top.theta, here.loglik + gain, True, here.loglik + gain - first.loglik, bend)
        there = surface(x + step)
        if not np.isfinite([there.loglik, *there.gradient]).all():
            radius = length / 4
            continue
        ratio = (there.loglik - here.loglik) / gain
        if ratio > -3:
            bend = _learnt(bend, step, top.here.gradient - there.gradient, top.curvature)
        radius = next_radius(radius, length, ratio)
        if ratio > 0:
            x, here = x + step, there
    return Reached(chart.theta(x), here.loglik, False, here.loglik - first.loglik)


@dataclass(frozen=True, eq=False)
class _Tilted(Climbable):
    """A surface plus a plane."""

    surface: Surface
    level: float
    tilt: np.ndarray

    def __call__(self, x: np.ndarray) -> Point:
        point = self.surface(x)
        return Point(point.loglik + self.level + self.tilt @ x, _NO_LOGS, point.gradient + self.tilt)


def climb_by_proxy(guide: Guide, proxy: Surface, surface: Surface, start: Reached) -> Reached:
    """The same, by climbing a cheaper likelihood of nearly the same shape, tilted to have the surface's gradient."""
    reached, gained = start, 0.0
    for _ in range(_MOST_TILTS):
        x = guide.chart.x(reached.theta)
        here, rough = surface(x), proxy(x)
        tilt = here.gradient - rough.gradient
        reached = climb_guided(guide, _Tilted(proxy, here.loglik - rough.loglik - tilt @ x, tilt), reached, here=here)
        gained += reached.gained
        if reached.gained < _LAST_TILT or not np.isfinite(reached.loglik):
            return reached._replace(gained=gained)
    return reached._replace(converged=False, gained=gained)
