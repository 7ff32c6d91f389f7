"""Gaussian-process regression about a quadratic, through the true likelihood's values at some points.

Where the points lie close, it acts as a polynomial of as high a degree as they allow. Where they follow a ridge or a
boundary, so does it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

MOST_COEFFICIENTS = 24
"""With more, even a quadratic needs so many points that the true likelihood alone is quicker."""
_LENGTH = 10.0
_LENGTHS = (1.0, 300.0)
"""The distance, in standard deviations of the points, over which the function changes its shape: the
first guess, and the range."""
_NOISE = 1e-9
_NOISES = (1e-11, 1e-2)
"""The share of the variance that is not smooth, likewise. Rounding sets the least."""
_DEEPEST = 8.0
"""Points further below the peak than this many times the range of the usual draws would only distort the rest."""
_TUNING_POINTS = 200
_TUNING_STEPS = 12
"""The lengths are tuned on so many points. The work grows with their cube, and the gain soon levels off."""


def relevant(log_density: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Which points of a peak in so many coordinates to use, and a factor on their noise: the lower, the more."""
    depth = (log_density.max() - log_density) / (size + 4)
    kept = np.flatnonzero(depth < _DEEPEST)
    return kept, 1 + (2 * depth[kept]) ** 6


class Smoothness(NamedTuple):
    lengths: np.ndarray
    noise: float


def first_points(size: int) -> int:
    """How many points a process in so many coordinates should start with."""
    return max(10 * size, 3 * (size + 1) * (size + 2) // 4)


def _kernel(points: np.ndarray, others: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The inverse multiquadric."""
    return np.asarray((1 + cdist(points / lengths, others / lengths, "sqeuclidean")) ** -0.5)


def _terms(points: np.ndarray) -> np.ndarray:
    """Those of a quadratic, at each point."""
    padded = np.column_stack([np.ones(len(points)), points])
    first, second = np.triu_indices(padded.shape[1])
    return np.asarray(padded[:, first] * padded[:, second])


class _Solved(NamedTuple):
    """Regression on the terms and the kernel, by generalised least squares."""

    trend: np.ndarray
    weights: np.ndarray
    factor: np.ndarray
    basis: np.ndarray
    """Orthonormal, of the terms divided by the factor."""
    log_determinant: float

    @classmethod
    def of(cls, kernel: np.ndarray, noise: np.ndarray, terms: np.ndarray, values: np.ndarray) -> "_Solved":
        factor = cholesky(kernel + np.diag(noise), lower=True, check_finite=False)
        terms, values = (solve_triangular(factor, each, lower=True, check_finite=False) for each in (terms, values))
        basis, triangle = np.linalg.qr(terms)
        along = basis.T @ values
        weights = solve_triangular(factor, values - basis @ along, lower=True, trans="T", check_finite=False)
        logs = np.log(np.abs(np.append(np.diag(factor), np.diag(triangle))))
        return cls(solve_triangular(triangle, along, check_finite=False), weights, factor, basis, 2 * logs.sum())


def _tuned(
    points: np.ndarray, terms: np.ndarray, values: np.ndarray, noise_factor: np.ndarray, start: Smoothness
) -> Smoothness:
    """The lengths and noise under which the values are most probable, by restricted maximum likelihood."""
    chosen = np.unique(np.linspace(0, len(points) - 1, _TUNING_POINTS + terms.shape[1]).astype(int))
    points, terms, values, noise_factor = (array[chosen] for array in (points, terms, values, noise_factor))
    if values.shape[1] > len(points):  # only the products between points matter
        values = np.asarray(np.linalg.qr(values.T, mode="r")).T
    freedom = len(points) - terms.shape[1]
    powers = np.append(np.ones(points.shape[1]), 4)  # so that a step of 1 matters about as much in the noise

    def loss(guess: np.ndarray) -> tuple[float, np.ndarray]:
        lengths = np.exp(guess[:-1])
        noise = np.exp(guess[-1] * powers[-1])
        kernel = _kernel(points, points, lengths)
        scaled = points / lengths
        solved = _Solved.of(kernel, noise * noise_factor, terms, values)
        size = np.sum((solved.factor.T @ solved.weights) ** 2) + 1e-300
        root = solve_triangular(solved.factor, np.eye(len(points)), lower=True, check_finite=False)
        root -= solved.basis @ (solved.basis.T @ root)
        by_kernel = root.T @ root / freedom - solved.weights @ solved.weights.T / size
        by_square = by_kernel * kernel**3
        by_length = 2 * (by_square.sum(axis=1) @ scaled**2 - np.sum(scaled * (by_square @ scaled), axis=0))
        value = np.log(size) + solved.log_determinant / freedom
        return float(value), np.append(by_length, noise * noise_factor @ np.diag(by_kernel)) * powers

    bounds = np.log([*[_LENGTHS] * points.shape[1], _NOISES]) / powers[:, None]
    # Where the noise is far too small it has no gradient, so a few sizes are tried first.
    guesses = [np.log(np.append(start.lengths, noise)) / powers for noise in (start.noise, 1e-7, 1e-5)]
    guess = min(guesses, key=lambda guess: loss(guess)[0])
    options = {"maxfun": _TUNING_STEPS, "maxls": 4, "gtol": 0.02}
    from scipy.optimize import minimize  # here, since a plain fit need not wait for its import

    best = minimize(loss, guess, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    *lengths, noise = np.exp(best.x * powers)
    return Smoothness(np.array(lengths), float(noise))


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """One weighted sum of a process's functions."""

    centre: np.ndarray
    scale: np.ndarray
    """It takes a point, less the centre, to where all lengths are 1."""
    points: np.ndarray
    """So scaled."""
    weights: np.ndarray
    level: float
    gradient: np.ndarray
    hessian: np.ndarray
    """With the level and the gradient, the quadratic about the centre."""

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        step = x - self.centre
        apart = self.points - step @ self.scale
        change = self.hessian @ step
        inverse = 1 / (1 + np.einsum("ij,ij->i", apart, apart))
        terms = self.weights * np.sqrt(inverse)
        value = self.level + step @ (self.gradient + change / 2) + terms.sum()
        return float(value), self.gradient + change + self.scale @ ((terms * inverse) @ apart)

    def information(self, x: np.ndarray) -> np.ndarray:
        """Minus the Hessian."""
        apart = self.points - (x - self.centre) @ self.scale
        inverse = 1 / (1 + np.einsum("ij,ij->i", apart, apart))
        terms = self.weights * np.sqrt(inverse) * inverse
        matrix = terms.sum() * np.eye(len(x)) - 3 * (apart.T * (terms * inverse)) @ apart
        return np.asarray(self.scale @ matrix @ self.scale.T - self.hessian)


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """Many functions at once, such as each segment's log-probability. It serves any weighted sum of them."""

    centre: np.ndarray
    whiten: np.ndarray
    points: np.ndarray
    """Less the centre, and whitened."""
    smoothness: Smoothness
    weights: np.ndarray
    """(points, functions)"""
    trend: np.ndarray
    """(the terms of a quadratic, functions)"""

    @classmethod
    def through(
        cls,
        points: np.ndarray,
        values: np.ndarray,
        before: "GaussianProcess | None" = None,
        noise_factor: np.ndarray | None = None,
    ) -> "GaussianProcess":
        """Through the (points, functions) `values`. Tuning starts from the smoothness of the one `before`.

        `noise_factor` multiplies the noise at each point, for points that need not be met closely.
        """
        noise_factor = np.ones(len(points)) if noise_factor is None else noise_factor
        centre = points.mean(axis=0)
        size = points.shape[1]
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(points.T)) + 1e-12 * np.eye(size))
        whiten = directions / np.sqrt(variances)
        points = (points - centre) @ whiten
        terms = _terms(points)
        used = terms.shape[1] if len(points) > 1.2 * terms.shape[1] else 1  # with few points, a constant alone
        start = before.smoothness if before else Smoothness(np.full(size, _LENGTH), _NOISE)
        lengths, noise = smoothness = _tuned(points, terms[:, :used], values, noise_factor, start)
        solved = _Solved.of(_kernel(points, points, lengths), noise * noise_factor, terms[:, :used], values)
        trend = np.pad(solved.trend, ((0, terms.shape[1] - used), (0, 0)))
        return cls(centre, whiten, points, smoothness, solved.weights, trend)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(points, functions)"""
        points = (points - self.centre) @ self.whiten
        return np.asarray(
            _terms(points) @ self.trend + _kernel(points, self.points, self.smoothness.lengths) @ self.weights
        )

    @cached_property
    def _usual_gap(self) -> float:
        apart = cdist(self.points, self.points)
        return float(np.quantile(np.partition(apart, 1, axis=1)[:, 1], 0.9))

    def remoteness(self, points: np.ndarray) -> np.ndarray:
        """Each point's distance from the nearest of its own. Nine in ten of those have a neighbour within 1."""
        return np.asarray(cdist((points - self.centre) @ self.whiten, self.points).min(axis=1) / self._usual_gap)

    @cached_property
    def _upper(self) -> tuple[np.ndarray, np.ndarray]:
        return np.triu_indices(len(self.centre) + 1)

    def sum(self, factors: np.ndarray) -> WeightedSum:
        """Of the functions, each times its factor."""
        lengths = self.smoothness.lengths
        whiten = self.whiten
        form = np.zeros((len(self.centre) + 1,) * 2)
        form[self._upper] = self.trend @ factors
        quadratic = form[0, 0], whiten @ form[0, 1:], whiten @ (form + form.T)[1:, 1:] @ whiten.T
        return WeightedSum(self.centre, whiten / lengths, self.points / lengths, self.weights @ factors, *quadratic)
