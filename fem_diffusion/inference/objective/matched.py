"""A cheap objective, corrected to have the true one's value and gradient at a point."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_diffusion.inference.objective.interface import Point, Wrapper
from fem_diffusion.inference.objective.transform import Transform


class Mismatch(NamedTuple):
    """The true objective less the cheap one, at the coordinates `x` of a `transform`."""

    transform: Transform
    x: np.ndarray
    logs: np.ndarray
    gradient: np.ndarray


@dataclass(frozen=True, eq=False)
class Matched(Wrapper):
    """The mismatch is taken to be linear in the coordinates, and its change is shared evenly among the animals."""

    mismatch: Mismatch

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        point = self.inner(theta, weights, gradient=gradient)
        transform, x, offsets, in_all = self.mismatch
        for_one = in_all / self.units.count.sum()
        logs = point.logs + offsets + for_one @ (transform.unbounded_x(theta) - x)
        if not gradient:
            return Point(float(weights @ logs), logs, point.gradient)
        return Point(
            float(weights @ logs), logs, point.gradient + weights.sum() * for_one * transform.derivative(theta)
        )
