"""A smooth function through the full solver's values at some points, which stands in for it between them.

It is Gaussian-process regression about a quadratic, in the chart's coordinates.
Where the points lie close, it acts as a polynomial of as
high a degree as they allow. Where they follow a ridge or a boundary, so does it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from fem_diffusion.inference.objective.likelihood import Objective
from fem_diffusion.inference.objective.transform import Chart
from fem_diffusion.progress import stage

MOST_COEFFICIENTS = 24
"""With more, even a quadratic needs so many points that the full solver alone is quicker."""
_LENGTH, _LENGTHS = 10.0, (1.0, 300.0)
"""The distance, in standard deviations of the points, over which the function changes its shape: the
first guess, and the range."""
_NOISE, _NOISES = 1e-9, (1e-11, 1e-2)
"""The share of the variance that is not smooth, likewise. Rounding sets the least."""
_DEEPEST = 8.0
"""Points that lie further below the peak than this many times the range of the usual draws would only bend the rest."""
_TUNING_POINTS, _TUNING_STEPS = 200, 12
"""The lengths are tuned on so many points. The work grows with their cube, and the gain soon levels off."""


class Samples(NamedTuple):
    """Points of a chart, and the units' logs at each."""

    points: np.ndarray
    logs: np.ndarray

    @classmethod
    def of(cls, objective: Objective, weights: np.ndarray, chart: Chart, points: np.ndarray) -> "Samples":
        """The points where the likelihood cannot be computed are left out."""
        logs = np.empty((len(points), len(weights)))
        with stage("Evaluating", len(points)) as step:
            for row, x in zip(logs, points, strict=True):
                row[:] = objective(chart.theta(x), weights).logs
                step()
        kept = np.isfinite(logs).all(axis=1)
        return cls(points[kept], logs[kept])

    def joined(self, other: "Samples") -> "Samples":
        return Samples(*map(np.vstack, zip(self, other, strict=True)))

    def far_apart(self) -> np.ndarray:
        """An order of the points in which each differs most, in its logs, from all before it."""
        order, apart = [0], cdist(self.logs, self.logs)
        nearest = apart[0]
        for _ in self.points[1:]:
            order.append(int(nearest.argmax()))
            nearest = np.minimum(nearest, apart[order[-1]])
        return np.array(order)


def relevant(log_density: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Which points of a peak in so many coordinates to interpolate, and their doubt: the lower, the more."""
    depth = (log_density.max() - log_density) / (size + 4)
    kept = np.flatnonzero(depth < _DEEPEST)
    return kept, 1 + (2 * depth[kept]) ** 6


class Smoothness(NamedTuple):
    lengths: np.ndarray
    noise: float


def first_points(size: int) -> int:
    """How many points an interpolant in so many coordinates should start with."""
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
    amounts: np.ndarray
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
        amounts = solve_triangular(factor, values - basis @ along, lower=True, trans="T", check_finite=False)
        logs = np.log(np.abs(np.append(np.diag(factor), np.diag(triangle))))
        return cls(solve_triangular(triangle, along, check_finite=False), amounts, factor, basis, 2 * logs.sum())


def _tuned(
    points: np.ndarray, terms: np.ndarray, values: np.ndarray, doubt: np.ndarray, start: Smoothness
) -> Smoothness:
    """The lengths and noise under which the values are most probable, by restricted maximum likelihood."""
    chosen = np.unique(np.linspace(0, len(points) - 1, _TUNING_POINTS + terms.shape[1]).astype(int))
    points, terms, values, doubt = points[chosen], terms[chosen], values[chosen], doubt[chosen]
    if values.shape[1] > len(points):  # only the products between points matter
        values = np.asarray(np.linalg.qr(values.T, mode="r")).T
    freedom = len(points) - terms.shape[1]
    powers = np.append(np.ones(points.shape[1]), 4)  # so that a step of 1 matters about as much in the noise

    def loss(guess: np.ndarray) -> tuple[float, np.ndarray]:
        lengths, noise = np.exp(guess[:-1]), np.exp(guess[-1] * powers[-1])
        kernel, scaled = _kernel(points, points, lengths), points / lengths
        solved = _Solved.of(kernel, noise * doubt, terms, values)
        size = np.sum((solved.factor.T @ solved.amounts) ** 2) + 1e-300
        root = solve_triangular(solved.factor, np.eye(len(points)), lower=True, check_finite=False)
        root -= solved.basis @ (solved.basis.T @ root)
        by_kernel = root.T @ root / freedom - solved.amounts @ solved.amounts.T / size
        by_square = by_kernel * kernel**3
        by_length = 2 * (by_square.sum(axis=1) @ scaled**2 - np.sum(scaled * (by_square @ scaled), axis=0))
        value = np.log(size) + solved.log_determinant / freedom
        return float(value), np.append(by_length, noise * doubt @ np.diag(by_kernel)) * powers

    bounds = np.log([*[_LENGTHS] * points.shape[1], _NOISES]) / powers[:, None]
    # Where the noise is far too small it has no slope, so a few sizes are tried first.
    guesses = [np.log(np.append(start.lengths, noise)) / powers for noise in (start.noise, 1e-7, 1e-5)]
    guess = min(guesses, key=lambda guess: loss(guess)[0])
    options = {"maxfun": _TUNING_STEPS, "maxls": 4, "gtol": 0.02}
    best = minimize(loss, guess, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    *lengths, noise = np.exp(best.x * powers)
    return Smoothness(np.array(lengths), float(noise))


@dataclass(frozen=True, eq=False)
class Sum:
    """One weighted sum of an interpolant's functions."""

    centre: np.ndarray
    scale: np.ndarray
    """It takes a point, less the centre, to where all lengths are 1."""
    points: np.ndarray
    """So scaled."""
    amounts: np.ndarray
    level: float
    slope: np.ndarray
    bend: np.ndarray
    """With the level and the slope, the quadratic about the centre."""

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        step = x - self.centre
        apart, turn = self.points - step @ self.scale, self.bend @ step
        inverse = 1 / (1 + np.einsum("ij,ij->i", apart, apart))
        terms = self.amounts * np.sqrt(inverse)
        value = self.level + step @ (self.slope + turn / 2) + terms.sum()
        return float(value), self.slope + turn + self.scale @ ((terms * inverse) @ apart)

    def curvature(self, x: np.ndarray) -> np.ndarray:
        """Minus the Hessian."""
        apart = self.points - (x - self.centre) @ self.scale
        inverse = 1 / (1 + np.einsum("ij,ij->i", apart, apart))
        terms = self.amounts * np.sqrt(inverse) * inverse
        matrix = terms.sum() * np.eye(len(x)) - 3 * (apart.T * (terms * inverse)) @ apart
        return np.asarray(self.scale @ matrix @ self.scale.T - self.bend)


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Many functions at once, such as each segment's log-probability. It serves any weighted sum of them."""

    centre: np.ndarray
    whiten: np.ndarray
    points: np.ndarray
    """Less the centre, and whitened."""
    smoothness: Smoothness
    amounts: np.ndarray
    """(points, functions)"""
    trend: np.ndarray
    """(the terms of a quadratic, functions)"""

    @classmethod
    def through(
        cls,
        points: np.ndarray,
        values: np.ndarray,
        before: "Interpolant | None" = None,
        doubt: np.ndarray | None = None,
    ) -> "Interpolant":
        """Through the (points, functions) `values`. Tuning starts from the smoothness of the one `before`.

        `doubt` multiplies the noise at each point, for points that need not be met closely.
        """
        doubt = np.ones(len(points)) if doubt is None else doubt
        centre, size = points.mean(axis=0), points.shape[1]
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(points.T)) + 1e-12 * np.eye(size))
        whiten = directions / np.sqrt(variances)
        points = (points - centre) @ whiten
        terms = _terms(points)
        used = terms.shape[1] if len(points) > 1.2 * terms.shape[1] else 1  # with few points, a constant alone
        start = before.smoothness if before else Smoothness(np.full(size, _LENGTH), _NOISE)
        lengths, noise = smoothness = _tuned(points, terms[:, :used], values, doubt, start)
        solved = _Solved.of(_kernel(points, points, lengths), noise * doubt, terms[:, :used], values)
        trend = np.pad(solved.trend, ((0, terms.shape[1] - used), (0, 0)))
        return cls(centre, whiten, points, smoothness, solved.amounts, trend)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(points, functions)"""
        points = (points - self.centre) @ self.whiten
        return np.asarray(
            _terms(points) @ self.trend + _kernel(points, self.points, self.smoothness.lengths) @ self.amounts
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

    def sum(self, weights: np.ndarray) -> Sum:
        lengths, whiten, form = self.smoothness.lengths, self.whiten, np.zeros((len(self.centre) + 1,) * 2)
        form[self._upper] = self.trend @ weights
        quadratic = form[0, 0], whiten @ form[0, 1:], whiten @ (form + form.T)[1:, 1:] @ whiten.T
        return Sum(self.centre, whiten / lengths, self.points / lengths, self.amounts @ weights, *quadratic)
