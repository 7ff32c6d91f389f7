"""What the optimiser maximises: a function of bounded coordinates, with its gradient.

Throughout, *information* is minus the Hessian.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_diffusion.inference.objective.interface import Objective, Point
from fem_diffusion.inference.objective.transform import Transform

LEAST_INFORMATION = 1e-4
"""What a direction is taken to have at least, so that a step along a flat ridge stays finite."""
_SCORE_STEP = 3e-4
_HESSIAN_STEP = 2e-5
"""For differences: long enough to rise above rounding, and short enough to show that a curved ridge is flat."""
_WEAK = 0.5
_WEAK_STEP = 1e-3
"""A direction with less information than the first is measured again, along itself and with this longer step."""
_LARGEST_SCORE = 10.0
"""A few segments far out in the tail would otherwise swamp the first estimate of the information."""


def make_positive_definite(information: np.ndarray) -> np.ndarray:
    """The matrix with the signs of its negative eigenvalues turned."""
    values, vectors = np.linalg.eigh(information)
    return np.asarray(vectors * np.abs(values) @ vectors.T)


def outer_product(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The information that the units' scores imply (Berndt, Hall, Hall and Hausman 1974)."""
    capped = np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)
    return np.asarray(capped.T @ (weights[:, None] * capped))


def _bfgs(information: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The BFGS update with Powell's damping, given how the gradient fell over a step."""
    expected_fall = information @ step + LEAST_INFORMATION * step
    expected = step @ expected_fall
    if expected <= 0:
        return information
    seen = step @ fall
    if seen < 0.2 * expected:
        weight = 0.8 * expected / (expected - seen)
        fall = weight * fall + (1 - weight) * expected_fall
    removed = np.outer(expected_fall, expected_fall) / expected
    return np.asarray(information - removed + np.outer(fall, fall) / (step @ fall))


class Function(ABC):
    """Anything that can be maximised."""

    @abstractmethod
    def __call__(self, x: np.ndarray) -> Point:
        """The value and the gradient."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest coordinates."""

    def _map(self, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> list[np.ndarray]:
        return [function(x) for x in points]

    def _differences(
        self, x: np.ndarray, function: Callable[[np.ndarray], np.ndarray], here: np.ndarray, size: float
    ) -> np.ndarray:
        """(values, coordinates): a Jacobian by one-sided differences, each away from the nearer bound."""
        steps = np.where(x > np.mean(self.bounds, axis=0), -size, size)
        moved = np.array(self._map(function, x + np.diag(steps))).reshape(len(x), len(here))
        return np.asarray((moved - here).T / steps)

    def information(self, x: np.ndarray, here: Point) -> np.ndarray:
        """By differences of the exact gradient."""
        hessian = self._differences(x, lambda at: self(at).gradient, here.gradient, _HESSIAN_STEP)
        if not np.isfinite(hessian).all():
            return -hessian

        # Over so short a step, rounding could pass for the little information of a weak direction, or hide it.
        values, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
        rotated = np.diag(values)
        lower, upper = self.bounds
        for i in np.flatnonzero(np.abs(values) < _WEAK):
            for step in (_WEAK_STEP, -_WEAK_STEP):
                moved = x + step * vectors[:, i]
                if (lower <= moved).all() and (moved <= upper).all():
                    rotated[i] = rotated[:, i] = (here.gradient - self(moved).gradient) @ vectors / step
                    break
        return np.asarray(vectors @ rotated @ vectors.T)

    def first_information(self, x: np.ndarray, here: Point) -> np.ndarray:
        """Well enough to start a search."""
        return self.information(x, here)

    def next_information(
        self, x: np.ndarray, information: np.ndarray, step: np.ndarray, fall: np.ndarray
    ) -> np.ndarray:
        """The same at `x`, after the gradient has fallen by `fall` over a step."""
        return make_positive_definite(_bfgs(information, step, fall))


@dataclass(frozen=True, eq=False)
class Surface(Function):
    """An objective, with fixed weights, in the coordinates of a transform."""

    objective: Objective
    weights: np.ndarray
    transform: Transform

    @classmethod
    def of(cls, objective: Objective, transform: Transform) -> "Surface":
        """For the study's own records."""
        return cls(objective, objective.units.count, transform)

    def __call__(self, x: np.ndarray) -> Point:
        theta = self.transform.theta(x)
        point = self.objective(theta, self.weights, gradient=True)
        return point._replace(gradient=point.gradient @ self.transform.jacobian(theta))

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.transform.bounds

    def _map(self, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> list[np.ndarray]:
        return self.objective.map(function, points)

    def value(self, theta: np.ndarray) -> Point:
        """Without the gradient, at some coefficients."""
        return self.objective(theta, self.weights)

    def scores(self, x: np.ndarray, here: Point, size: float = _SCORE_STEP) -> np.ndarray:
        """(units, coordinates): the gradients of the units' log-probabilities."""
        return self._differences(x, lambda at: self.value(self.transform.theta(at)).logs, here.logs, size)

    def first_information(self, x: np.ndarray, here: Point) -> np.ndarray:
        if self.objective.units.are_groups:  # they may be fewer than the coefficients
            return make_positive_definite(self.information(x, here))
        if cheaper := self.objective.cheaper():
            cheap = replace(self, objective=cheaper)
            return outer_product(cheap.scores(x, cheap.value(self.transform.theta(x))), self.weights)
        return outer_product(self.scores(x, here), self.weights)

    def information(self, x: np.ndarray, here: Point) -> np.ndarray:
        smooth = self.objective.smooth_near(self.transform.theta(x))
        if smooth is self.objective:
            return super().information(x, here)
        surface = replace(self, objective=smooth)
        return Function.information(surface, x, surface(x))

    def tightened(self, theta: np.ndarray, here: Point) -> "Surface":
        """With the transform `tightened` at an optimum."""
        if not self.transform.past_soft(theta).any():
            return self
        information = self.weights @ self.scores(self.transform.x(theta), here, 0.05) ** 2
        return replace(self, transform=self.transform.tightened(theta, information))
