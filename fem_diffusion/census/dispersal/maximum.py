"""The maximum of the state-space likelihood, and its profiles in a, m and the counting error."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from fem_diffusion.census import profile
from fem_diffusion.census.dispersal.statespace import ERROR, A, M, StateSpace
from fem_diffusion.progress import stage

_MOST_STEPS = 300
_MOST_STRIDES = 40
_SLOPE = 2e-3
"""A search ends at this slope of the log-likelihood, in its own units, which are near standard errors."""
_HIGHER = 0.01
"""A profile that rises this far above the maximum has found a better one."""


class Point(NamedTuple):
    """Parameters, their log-likelihood, and whether the search that found them came to its end."""

    parameters: np.ndarray
    loglik: float
    converged: bool


class Maximum:
    """The best parameters of one model. It keeps every point that it has found, to start later searches near."""

    def __init__(self, model: StateSpace) -> None:
        self.model = model
        self._units = self._rough_errors()
        self._held: dict[int, list[Point]] = {A: [], M: [], ERROR: []}
        with stage("Fitting the counts") as step:
            self._peaks = []
            for start in self._starts():
                self._peaks.append(self._climb(start))
                step()
            self.best = max(self._peaks, key=lambda point: point.loglik)
            self.without_dispersal = self.at(M, 0.0)

    def _rough_errors(self) -> np.ndarray:
        """About the standard error of each parameter when the others are known."""
        modes = self.model.modes
        spread = np.sqrt(np.average(np.abs(modes.eigenvalues) ** 2, weights=modes.members))
        quiet = np.average(modes.variances**-2, weights=modes.members) ** -0.5
        return np.array([1, 1 / spread, quiet, *np.full(self.model.terms.shape[1], 2.0)]) / np.sqrt(modes.size)

    def _starts(self) -> list[np.ndarray]:
        """Slow and fast dispersal, each with a small and a large counting error. Any of them may have a peak."""
        model = self.model
        modes = self.model.modes
        broad = modes.values[: max(2, len(modes.values) // 3)]
        memory = np.vdot(broad[:, :-1], broad[:, 1:]).real / np.vdot(broad, broad).real
        rates = model.upper[M] * np.array([[0.02, 0.15, 0.3], [0.45, 0.6, 0.9]]) ** (2 if model.continuous else 1)
        starts = []
        for share in (0.02, 0.6):
            a = np.clip(memory / (1 - share / 2), max(model.lower[A], -0.95), 0.95)
            for similar in rates:
                tried = [model.start(a, m, share * modes.variances.min()) for m in similar]
                starts.append(max(tried, key=lambda start: model(start)[0]))
        return starts

    def _climb(self, start: np.ndarray, held: int | None = None) -> Point:
        model = self.model
        units = self._units
        lower = model.lower.copy()
        upper = model.upper.copy()
        if held is not None:
            lower[held] = upper[held] = start[held]

        def descent(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            loglik, gradient = model(scaled * units)
            return min(-loglik, 1e12), -gradient * units

        options = {"maxiter": _MOST_STEPS, "gtol": _SLOPE, "ftol": 1e-13, "maxcor": 20}
        bounds = np.column_stack([lower / units, upper / units])
        found = minimize(descent, start / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return Point((found.x * units).clip(lower, upper), -float(found.fun), found.nit < _MOST_STEPS)

    def along(self, index: int) -> list[Point]:
        """The known points of one parameter's profile."""
        return [self.best, *self._held[index]]

    def at(self, index: int, value: float) -> Point:
        """The best parameters when one of them is held at a value."""
        nearest = min(self.along(index), key=lambda point: abs(point.parameters[index] - value))
        start = nearest.parameters.copy()
        start[index] = value
        if index == M:  # the noise that suits one m may be far from that which suits another
            start = max(start, self.model.start(*start[:3]), key=lambda each: self.model(each)[0])
        point = self._climb(start, index)
        self._held[index].append(point)
        if point.loglik > self.best.loglik + _HIGHER:
            self.best = self._climb(point.parameters)
            self._peaks.append(self.best)
        return point

    def correlation(self, one: int, other: int) -> float:
        """That of two estimates, from how each follows the other along its profile."""
        slopes = []
        for held, free in ((one, other), (other, one)):
            near = [point.parameters for point in self.along(held) if point.loglik > self.best.loglik - 4]
            moves = np.array(near) - self.best.parameters
            slopes.append(moves[:, held] @ moves[:, free] / max(moves[:, held] @ moves[:, held], 1e-300))
        return float(np.sign(slopes[0]) * np.sqrt(np.clip(slopes[0] * slopes[1], 0, 0.98)))

    def interval(self, index: int, floor: float) -> tuple[float, float]:
        """The outermost values of one parameter at which the log-likelihood can reach `floor`."""
        with stage("Finding an interval") as step:
            lower = self._limit(index, floor, float(self.model.lower[index]))
            step()
            return lower, self._limit(index, floor, float(self.model.upper[index]))

    def _limit(self, index: int, floor: float, bound: float) -> float:
        """Step from the outermost known point above the floor towards the bound, then find the crossing."""
        side = 1.0 if bound == self.model.upper[index] else -1.0
        known = [*self._peaks, *(point for points in self._held.values() for point in points)]
        origin = max((each for each in known if each.loglik > floor), key=lambda each: side * each.parameters[index])
        first = float(origin.parameters[index])
        if abs(first - bound) < 1e-12:
            return bound
        if origin is not self.best:
            origin = max(origin, self._climb(origin.parameters, index), key=lambda each: each.loglik)
            self._held[index].append(origin)
        drop = origin.loglik - floor

        @cache
        def curve(value: float) -> float:
            return self.at(index, value).loglik

        step = 3 * self._units[index]
        outwards = []
        for _ in range(_MOST_STRIDES):
            outwards.append(float(first + side * step if step < abs(bound - first) else bound))
            fall = origin.loglik - curve(outwards[-1])
            if fall > drop or outwards[-1] == bound:
                break
            step *= min(3, 1.15 * np.sqrt(drop / max(fall, 1e-9)))  # a little beyond where a parabola would cross
        tolerance = 2e-3 * abs(outwards[-1] - first)
        end = profile.limit(curve, first, outwards, height=origin.loglik, drop=drop, tolerance=tolerance)
        return outwards[-1] if end is None else end
