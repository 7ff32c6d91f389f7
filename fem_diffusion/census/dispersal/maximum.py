"""The maximum of the state-space likelihood, and its profiles in a, m and the counting error."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from fem_diffusion.census import profile
from fem_diffusion.census.dispersal.statespace import ERROR, A, M, StateSpace
from fem_diffusion.progress import stage

_MOST_STEPS = 300
"""Of one search. It is then reported as not converged."""
_MOST_BRACKET_STEPS = 40
"""Outwards along a profile, each up to three times the last."""
_GRADIENT_TOLERANCE = 2e-3
"""A search ends at this gradient of the log-likelihood, with each parameter in about its standard errors."""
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
        self._scales = self._rough_errors()
        self._held: dict[int, list[Point]] = {A: [], M: [], ERROR: []}
        with stage("Fitting the counts") as step:
            self._local_maxima = []
            for start in self._starts():
                self._local_maxima.append(self._maximise(start))
                step()
            self.best = max(self._local_maxima, key=lambda point: point.loglik)
            self.without_dispersal = self.at(M, 0.0)

    def _rough_errors(self) -> np.ndarray:
        """About the standard error of each parameter when the others are known."""
        modes = self.model.modes
        eigenvalue_rms = np.sqrt(np.average(np.abs(modes.eigenvalues) ** 2, weights=modes.members))
        least_variances = np.average(modes.variances**-2, weights=modes.members) ** -0.5
        return np.array([1, 1 / eigenvalue_rms, least_variances, *np.full(self.model.terms.shape[1], 2.0)]) / np.sqrt(
            modes.size
        )

    def _starts(self) -> list[np.ndarray]:
        """Slow and fast dispersal, each with a small and a large counting error. Any of them may have a peak."""
        model = self.model
        modes = self.model.modes
        broad = modes.values[: max(2, len(modes.values) // 3)]
        autocorrelation = np.vdot(broad[:, :-1], broad[:, 1:]).real / np.vdot(broad, broad).real
        rates = model.upper[M] * np.array([[0.02, 0.15, 0.3], [0.45, 0.6, 0.9]]) ** (2 if model.continuous else 1)
        starts = []
        for error_share in (0.02, 0.6):
            a = np.clip(autocorrelation / (1 - error_share / 2), max(model.lower[A], -0.95), 0.95)
            for similar in rates:
                tried = [model.start(a, m, error_share * modes.variances.min()) for m in similar]
                starts.append(max(tried, key=lambda start: model(start)[0]))
        return starts

    def _maximise(self, start: np.ndarray, held: int | None = None) -> Point:
        model = self.model
        scales = self._scales
        lower = model.lower.copy()
        upper = model.upper.copy()
        if held is not None:
            lower[held] = upper[held] = start[held]

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            loglik, gradient = model(scaled * scales)
            return min(-loglik, 1e12), -gradient * scales

        options = {"maxiter": _MOST_STEPS, "gtol": _GRADIENT_TOLERANCE, "ftol": 1e-13, "maxcor": 20}
        bounds = np.column_stack([lower / scales, upper / scales])
        found = minimize(objective, start / scales, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return Point((found.x * scales).clip(lower, upper), -float(found.fun), found.nit < _MOST_STEPS)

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
        point = self._maximise(start, index)
        self._held[index].append(point)
        if point.loglik > self.best.loglik + _HIGHER:
            self.best = self._maximise(point.parameters)
            self._local_maxima.append(self.best)
        return point

    def correlation(self, one: int, other: int) -> float:
        """That of two estimates, from how each follows the other along its profile."""
        slopes = []
        for held, free in ((one, other), (other, one)):
            near = [point.parameters for point in self.along(held) if point.loglik > self.best.loglik - 4]
            moves = np.array(near) - self.best.parameters
            slopes.append(moves[:, held] @ moves[:, free] / max(moves[:, held] @ moves[:, held], 1e-300))
        return float(np.sign(slopes[0]) * np.sqrt(np.clip(slopes[0] * slopes[1], 0, 0.98)))

    def interval(self, index: int, threshold: float) -> tuple[float, float]:
        """The outermost values of one parameter at which the log-likelihood can reach `threshold`."""
        with stage("Finding an interval") as step:
            lower = self._limit(index, threshold, float(self.model.lower[index]))
            step()
            return lower, self._limit(index, threshold, float(self.model.upper[index]))

    def _limit(self, index: int, threshold: float, bound: float) -> float:
        """Step from the outermost known point above the threshold towards the bound, then find the crossing."""
        side = 1.0 if bound == self.model.upper[index] else -1.0
        known = [*self._local_maxima, *(point for points in self._held.values() for point in points)]
        origin = max(
            (each for each in known if each.loglik > threshold), key=lambda each: side * each.parameters[index]
        )
        first = float(origin.parameters[index])
        if abs(first - bound) < 1e-12:
            return bound
        if origin is not self.best:
            origin = max(origin, self._maximise(origin.parameters, index), key=lambda each: each.loglik)
            self._held[index].append(origin)
        drop = origin.loglik - threshold

        @cache
        def curve(value: float) -> float:
            return self.at(index, value).loglik

        step = 3 * self._scales[index]
        outwards = []
        for _ in range(_MOST_BRACKET_STEPS):
            outwards.append(float(first + side * step if step < abs(bound - first) else bound))
            fall = origin.loglik - curve(outwards[-1])
            if fall > drop or outwards[-1] == bound:
                break
            step *= min(3, 1.15 * np.sqrt(drop / max(fall, 1e-9)))  # a little beyond where a parabola would cross
        tolerance = 2e-3 * abs(outwards[-1] - first)
        end = profile.limit(curve, first, outwards, height=origin.loglik, drop=drop, tolerance=tolerance)
        return outwards[-1] if end is None else end
