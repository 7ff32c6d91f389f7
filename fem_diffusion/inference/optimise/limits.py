"""The search for a profile-likelihood limit: where the best log-likelihood with a quantity held has fallen by 1.92.

The search works on z, the square root of twice that fall, which is nearly linear in the distance from the estimate.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.inference.objective.transform import Transform
from fem_diffusion.inference.optimise.surface import Surface
from fem_diffusion.inference.optimise.trust_region import confirm, maximise
from fem_diffusion.inference.results.wald import Z95, Information, boundary_sides

CLOSE = 0.03
"""How near to 1.96 z must come. The rest is interpolated."""
_TOLERANCE = 1e-3
"""The gain at which the search over the other coefficients stops."""
_FIRST_STEP = 2.0
_LONGEST_STEP = 3.0
"""In the transform's steps. Longer ones would save points, but start the other coefficients too far from their best."""
_MOST_POINTS = 40
_PRESSING = 0.1
_POOR_START = 4.0
"""A fall in log-likelihood at which a second start is worth its evaluation."""


@dataclass(frozen=True, eq=False)
class Peak:
    """An objective and its optimum."""

    surface: Surface
    theta: np.ndarray
    loglik: float
    uncertainty: Information
    gradient: np.ndarray
    """In the transform's coordinates, as is the information. It is not zero on a boundary."""
    information: np.ndarray


class Held(NamedTuple):
    """The optimum with the quantity held `distance` from its estimate, outwards."""

    distance: float
    theta: np.ndarray
    loglik: float
    z: float
    converged: bool = True
    information: np.ndarray | None = None


class Limit(NamedTuple):
    """What a search found."""

    distance: float
    """From the estimate; infinite if there is no limit."""
    points: list[Held]
    """Those that were visited. The last is the limit's."""


@dataclass(frozen=True, eq=False)
class Search:
    """For the upper limit of `vector @ theta`. The vector's largest entry has the size 1."""

    peak: Peak
    vector: np.ndarray
    tolerance: float = _TOLERANCE
    close: float = CLOSE

    @property
    def _transform(self) -> Transform:
        return self.peak.surface.transform

    @cached_property
    def _unit(self) -> float:
        """The distance of one of the transform's steps."""
        return float(np.abs(self.vector * self._transform.unit).max())

    @cached_property
    def _reach(self) -> float:
        """The distance to the bounds, which stand for zero or infinity."""
        return float((self._transform.hard * self.vector).max(axis=0).sum() - self.vector @ self.peak.theta)

    @cached_property
    def _leaves_boundary(self) -> bool:
        """Whether the quantity is a single coefficient, which the search takes away from its boundary."""
        sides = boundary_sides(self._transform, self.peak.theta, self.peak.uncertainty)
        return np.count_nonzero(self.vector) == 1 and bool(sides @ self.vector < 0)

    def _steps(self, distance: float) -> float:
        """A distance on a scale where the profile is smooth. From a boundary, that is the transform's coordinate."""
        if not self._leaves_boundary:
            return distance / self._unit
        start, end = self._transform.x(self.peak.theta + np.outer([0, distance], self.vector))
        return float(self.vector @ (end - start))

    def _distance(self, steps: float) -> float:
        """The inverse of `_steps`, as far as the bounds."""
        if not self._leaves_boundary:
            return min(steps * self._unit, self._reach)
        x = np.clip(self._transform.x(self.peak.theta) + min(steps, 1e3) * self.vector, *self._transform.bounds)
        return float(self.vector @ (self._transform.theta(x) - self.peak.theta))

    @cached_property
    def _outset(self) -> tuple[np.ndarray, float]:
        """By the Hessian at the peak: how `theta` should change with each step, and the steps to the limit."""
        uncertainty = self.peak.uncertainty
        if not self._leaves_boundary:
            error = uncertainty.error(self.vector)
            along = (uncertainty.flat @ uncertainty.flat.T if error is None else uncertainty.covariance) @ self.vector
            steps = Z95 * (error / self._unit if error else 1)
            return self._unit * along / (self.vector @ along), min(steps, _FIRST_STEP)

        # The other coefficients follow as far as the data determine them.
        derivative = self._transform.derivative(self.peak.theta)
        column = self.peak.information @ self.vector
        following = -uncertainty.covariance @ (derivative * column)
        information = max(column @ (self.vector + derivative * following), 1e-3)
        return following, min(self._steps_on_parabola(information), _FIRST_STEP)

    @property
    def _first_fall(self) -> float:
        """How steeply the likelihood falls as it leaves a boundary."""
        return max(float(-self.peak.gradient @ self.vector), 0.0)

    def _steps_on_parabola(self, information: float) -> float:
        """To the limit, if the profile leaves a boundary with this information."""
        square = self._first_fall**2 + information * Z95**2
        return float(Z95**2 / (self._first_fall + np.sqrt(square))) if 0 < square < np.inf else np.inf

    @property
    def origin(self) -> Held:
        """The peak itself, as a point of the profile."""
        return Held(0.0, self.peak.theta, self.peak.loglik, 0.0)

    def hold(self, distance: float, points: list[Held]) -> Held:
        """Maximise with the quantity held. It starts on the line through the nearest two points, or at the nearest."""
        peak = self.peak
        steps = self._steps(distance)
        transform = self._transform.holding(self.vector, self.vector @ peak.theta + distance)
        surface = replace(peak.surface, transform=transform)
        near, *others = sorted(points, key=lambda point: abs(self._steps(point.distance) - steps))
        gap = self._steps(others[0].distance) - self._steps(near.distance) if others else 0.0
        heading = (others[0].theta - near.theta) / gap if abs(gap) > 1e-6 else self._outset[0]
        x = transform.x(near.theta + heading * (steps - self._steps(near.distance)))
        here = surface(x)
        if not here.loglik > peak.loglik - _POOR_START:
            other = surface(transform.x(near.theta))
            if other.loglik > np.nan_to_num(here.loglik, nan=-np.inf):
                x = transform.x(near.theta)
                here = other

        information = near.information
        if information is None and (self._leaves_boundary or peak.uncertainty.error(self.vector) is not None):
            change = self._transform.derivative(peak.theta)[:, None] * transform.jacobian(peak.theta)
            information = change.T @ peak.information @ change
        optimum = maximise(surface, x, tolerance=self.tolerance, information=information, here=here)
        if not optimum.converged or (peak.uncertainty.flat.size and optimum.loglik < peak.loglik - 1):
            optimum = confirm(surface, optimum, tolerance=self.tolerance)
        fall = peak.loglik - optimum.loglik if np.isfinite(optimum.loglik) else np.inf
        z = float(np.sqrt(2 * max(fall, 0)))
        return Held(distance, transform.theta(optimum.x), optimum.loglik, z, optimum.converged, optimum.information)

    def _next(self, points: list[Held]) -> float | None:
        """The distance to try, or None if the last point settles the matter."""
        if len(points) == 1:
            return self._distance(self._outset[1]) if self._reach > 1e-6 else None
        outer = min((point for point in points if point.z > Z95), key=lambda point: point.distance, default=None)
        within = [point for point in points if point.z <= Z95 and (not outer or point.distance < outer.distance)]
        inner = max(within, key=lambda point: point.distance)
        if abs(points[-1].z - Z95) < self.close or (not outer and inner.distance > self._reach - 1e-6):
            return None
        guess = self._crossing(points[-1], points[-2])
        low = self._steps(inner.distance)
        if not outer:
            return self._distance(min(guess, low + min(_LONGEST_STEP, 3 * low)))
        high = self._steps(outer.distance)
        if high - low < 1e-4:
            return None
        return self._distance(guess if low < guess < high else (low + high) / 2)

    def _crossing(self, one: Held, other: Held) -> float:
        """The steps at which the line through two points reaches the limit; infinite if it does not rise."""
        steps = self._steps(one.distance)
        if self._leaves_boundary and other.distance == 0 and steps > 0:
            return self._steps_on_parabola((one.z**2 - 2 * self._first_fall * steps) / steps**2)
        run = steps - self._steps(other.distance)
        rise = one.z - other.z
        return steps + (Z95 - one.z) * run / rise if 0 < run * rise < np.inf else np.inf

    def _held_back(self, point: Held) -> bool:
        """Whether the likelihood has fallen only because another coefficient has met its bound."""
        sides = self._transform.at_bound(point.theta)
        if not sides.any():
            return False
        surface = self.peak.surface
        gradient = surface.objective(point.theta, surface.weights, gradient=True).gradient
        free = self.vector * (sides == 0)
        multiplier = gradient @ free / (free @ free) if free.any() else 0.0
        return bool(((gradient - multiplier * self.vector) * self._transform.unit * sides > _PRESSING).any())

    def run(self, known: Held | None = None) -> Limit:
        """Search outwards from the peak, or go on from a point that is `known`."""
        points = [self.origin] if known is None else [self.origin, known]
        while len(points) < _MOST_POINTS and (distance := self._next(points)) is not None:
            points.append(self.hold(distance, points))
        last = points[-1]
        if (last.z < Z95 and last.distance > self._reach - 1e-6) or self._held_back(last):
            return Limit(np.inf, points)
        if abs(last.z - Z95) > self.close or not last.converged:
            raise InputError("the profile is not smooth there, or the optimiser did not converge")
        others = [point for point in points if abs(point.z - last.z) > 0.02 and np.isfinite(point.z)]
        steps = self._crossing(last, min(others, key=lambda point: abs(point.distance - last.distance)))
        return Limit(self._distance(steps) if np.isfinite(steps) else last.distance, points)
