"""The search for a profile-likelihood limit: where the best log-likelihood with a quantity held has fallen by 1.92."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.inference.objective.likelihood import Objective
from fem_diffusion.inference.objective.transform import Chart
from fem_diffusion.inference.optimise.trust_region import (
    Surface,
    climb,
    climb_stubbornly,
    outer_curvature,
    positive,
    tightened,
)
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.wald import Z95, Information, boundary_sides

CLOSE = 0.03
"""How near to 1.96 the root of the deviance must come. The rest is interpolated."""
_TOLERANCE = 5e-4
"""The gain at which a climb stops."""
_LONGEST_STEP, _MOST_POINTS, _PRESSING = 3.0, 40, 0.1
_SCORE_STEP = 0.01
"""Far above the solvers' rounding. The scores only start the climbs, so their own error matters little."""
_POOR_START = 4.0
"""A fall in log-likelihood at which a second start is worth its evaluation."""


@dataclass(frozen=True, eq=False)
class Peak:
    """A likelihood and its optimum."""

    surface: Surface
    theta: np.ndarray
    loglik: float
    information: Information
    slope: np.ndarray
    """In the chart's coordinates, as is the curvature. It is not zero on a boundary."""
    curvature: np.ndarray

    @classmethod
    def of(cls, fit: FitResult) -> "Peak":
        surface, scores = scores_at(fit)
        curvature = outer_curvature(scores, surface.weights)
        if not fit.information.flat.size:
            jacobian = surface.chart.jacobian(fit.theta)
            curvature = jacobian.T @ np.linalg.solve(fit.information.covariance, jacobian)
        return cls(surface, fit.theta, fit.loglik, fit.information, surface.weights @ scores, curvature)


def scores_at(fit: FitResult) -> tuple[Surface, np.ndarray]:
    """A fit's likelihood in a chart that suits its optimum, and there the (units, coordinates) slopes of the logs."""
    here = fit.likelihood(fit.theta, fit.units.count)
    surface = tightened(Surface(fit.likelihood, fit.units.count, fit.chart), fit.theta, here)
    return surface, surface.scores(surface.chart.x(fit.theta), here, _SCORE_STEP)


class Held(NamedTuple):
    """The optimum with the quantity held `distance` from its estimate, outwards."""

    distance: float
    theta: np.ndarray
    loglik: float
    z: float
    """The root of twice the fall in log-likelihood."""
    converged: bool = True
    curvature: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Search:
    """For the upper limit of `vector @ theta`. The vector's largest entry has the size 1."""

    peak: Peak
    vector: np.ndarray

    @property
    def _chart(self) -> Chart:
        return self.peak.surface.chart

    @property
    def _objective(self) -> Objective:
        return self.peak.surface.objective

    @cached_property
    def _reach(self) -> float:
        """The distance to the chart's hard bounds, which stand for zero or infinity."""
        return float((self._chart.hard * self.vector).max(axis=0).sum() - self.vector @ self.peak.theta)

    @cached_property
    def _leaving(self) -> int | None:
        """The coefficient, if the quantity is a single one that the search takes away from its boundary."""
        sides, involved = (
            boundary_sides(self._chart, self.peak.theta, self.peak.information),
            np.flatnonzero(self.vector),
        )
        return int(involved[0]) if len(involved) == 1 and sides @ self.vector < 0 else None

    def _way(self, distance: float) -> float:
        """The distance on a scale where the profile is smooth: from a boundary, that is the chart's."""
        if self._leaving is None:
            return distance
        start, end = self._chart.x(self.peak.theta + np.outer([0, distance], self.vector))
        return float(self.vector @ (end - start))

    def _distance(self, way: float) -> float:
        """The inverse of `_way`, as far as the bounds."""
        if self._leaving is None:
            return min(way, self._reach)
        x = np.clip(self._chart.x(self.peak.theta) + min(way, 1e3) * self.vector, *self._chart.bounds)
        return float(self.vector @ (self._chart.theta(x) - self.peak.theta))

    def _outset(self) -> tuple[np.ndarray, float]:
        """By the curvature at the peak: how `theta` should change along the way, and how long that should be."""
        peak, information = self.peak, self.peak.information
        if self._leaving is None:
            error = information.error(self.vector)
            along = (information.flat @ information.flat.T if error is None else information.covariance) @ self.vector
            return along / (self.vector @ along), min(Z95 * (error or 1), 2.0)
        # The other coefficients follow as far as the data determine them.
        slope, curvature = self._chart.slope(peak.theta), peak.curvature @ self.vector
        following = -information.covariance @ (slope * curvature)
        bend = max(curvature @ (self.vector + slope * following), 1e-3)
        return following, min(self._parabola(bend), 2.0)

    @property
    def _first_fall(self) -> float:
        """How steeply the likelihood falls as it leaves a boundary."""
        return max(float(-self.peak.slope @ self.vector), 0.0)

    def _parabola(self, bend: float) -> float:
        """The way to the limit, if the profile leaves a boundary with this curvature."""
        square = self._first_fall**2 + bend * Z95**2
        return float(Z95**2 / (self._first_fall + np.sqrt(square))) if 0 < square < np.inf else np.inf

    def _hold(self, distance: float, points: list[Held]) -> Held:
        """It starts on the line through the nearest two points, or else at the nearest."""
        peak, way = self.peak, self._way(distance)
        chart = self._chart.holding(self.vector, self.vector @ peak.theta + distance)
        surface = Surface(self._objective, peak.surface.weights, chart)
        near, *others = sorted(points, key=lambda point: abs(self._way(point.distance) - way))
        gap = self._way(others[0].distance) - self._way(near.distance) if others else 0.0
        heading = (others[0].theta - near.theta) / gap if abs(gap) > 1e-6 else self._outset()[0]
        x = chart.x(near.theta + heading * (way - self._way(near.distance)))
        here = surface(x)
        if not here.loglik > peak.loglik - _POOR_START:
            other = surface(chart.x(near.theta))
            if other.loglik > np.nan_to_num(here.loglik, nan=-np.inf):
                x, here = chart.x(near.theta), other

        curvature = near.curvature
        if curvature is None and (self._leaving is not None or peak.information.error(self.vector) is not None):
            curvature = self._held_curvature(chart)
        summit = climb(surface, chart.theta(x), tolerance=_TOLERANCE, curvature=curvature, here=here)
        if not summit.converged or (peak.information.flat.size and summit.loglik < peak.loglik - 1):
            summit = climb_stubbornly(surface, summit, _TOLERANCE)
        fall = peak.loglik - summit.loglik if np.isfinite(summit.loglik) else np.inf
        z = float(np.sqrt(2 * max(fall, 0)))
        return Held(distance, summit.theta, summit.loglik, z, summit.converged, summit.curvature)

    def _held_curvature(self, holding: Chart) -> np.ndarray:
        """The peak's, in the coordinates that are left."""
        change = self._chart.slope(self.peak.theta)[:, None] * holding.jacobian(self.peak.theta)
        return positive(change.T @ self.peak.curvature @ change)

    def _next(self, points: list[Held]) -> float | None:
        """The distance to try, or None if the last point settles the matter."""
        last, beyond = points[-1], [point for point in points if point.z > Z95]
        outer = min(beyond, key=lambda point: point.distance, default=None)
        within = [point for point in points if point.z <= Z95 and (not outer or point.distance < outer.distance)]
        inner = max(within, key=lambda point: point.distance)
        if abs(last.z - Z95) < CLOSE or (not outer and inner.distance > self._reach - 1e-6):
            return None
        if len(points) == 1:
            return self._distance(self._outset()[1])
        guess, low = self._crossing(last, points[-2]), self._way(inner.distance)
        if not outer:
            return self._distance(min(guess, low + min(_LONGEST_STEP, 3 * low)))
        high = self._way(outer.distance)
        if high - low < 1e-4:
            return None
        return self._distance(guess if low < guess < high else (low + high) / 2)

    def _crossing(self, one: Held, other: Held) -> float:
        """The way at which the line through two points reaches the limit; infinite if it does not rise."""
        if self._leaving is not None and other.distance == 0 and (way := self._way(one.distance)) > 0:
            return self._parabola((one.z**2 - 2 * self._first_fall * way) / way**2)
        run, rise = self._way(one.distance) - self._way(other.distance), one.z - other.z
        return self._way(one.distance) + (Z95 - one.z) * run / rise if 0 < run * rise < np.inf else np.inf

    def _pressed(self, point: Held) -> bool:
        """Whether the likelihood has fallen only because another coefficient has met its hard bound."""
        low, high = self._chart.hard
        side = (point.theta > high - 0.5).astype(int) - (point.theta < low + 0.5)
        if not side.any():
            return False
        gradient = self._objective(point.theta, self.peak.surface.weights, gradient=True).gradient
        free = self.vector * (side == 0)
        multiplier = gradient @ free / (free @ free) if free.any() else 0.0
        return bool(((gradient - multiplier * self.vector) * side > _PRESSING).any())

    def run(self) -> tuple[float, list[Held]]:
        """The distance to the limit, infinite if there is none, and the points visited. The last is the limit's."""
        points = [Held(0.0, self.peak.theta, self.peak.loglik, 0.0)]
        while len(points) < _MOST_POINTS and (distance := self._next(points)) is not None:
            points.append(self._hold(distance, points))
        last = points[-1]
        if (last.z < Z95 and last.distance > self._reach - 1e-6) or self._pressed(last):
            return np.inf, points
        if abs(last.z - Z95) > CLOSE or not last.converged:
            raise InputError("the profile is not smooth there, or the optimiser did not converge")
        others = [point for point in points if abs(point.z - last.z) > 0.02 and np.isfinite(point.z)]
        way = self._crossing(last, min(others, key=lambda point: abs(point.distance - last.distance)))
        return self._distance(way) if np.isfinite(way) else last.distance, points
