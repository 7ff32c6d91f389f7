"""Responses for many operators from a few, where the operators differ along one axis, as species do in log k.

The axis is cut into fixed *panels*. On each, W is a polynomial through its values at Chebyshev points. Those include
the panel's ends, so W is continuous. New values along the axis need no sparse work.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fem_diffusion.likelihood.sites.responses import Habitats

_WIDTH = 4.0
_START = -3.13
"""In log k. One panel holds k from 0.04 to 2.4, and no round value lies on its ends."""
_POINTS = 10
"""On a panel, at the first level in time. Each level adds one, so that the poles' check measures this error too."""


def point_count(level: int) -> int:
    return _POINTS + level


@cache
def _points(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points in [-1, 1], and the Chebyshev series of their Lagrange polynomials and of those's derivatives."""
    points = chebyshev.chebpts2(count)
    series = np.linalg.inv(chebyshev.chebvander(points, count - 1))
    return points, series, chebyshev.chebder(series)


def _logs(habitats: Habitats) -> np.ndarray:
    """In the order of `Layout.operator_axis`."""
    return np.log(np.concatenate([habitats.k, habitats.spreading]))


class Axis(NamedTuple):
    """The line on which the operators' logs lie: `base` + position × `direction`."""

    base: np.ndarray
    direction: np.ndarray
    leading: int
    """The log that is the position: there the direction is 1 and the base is 0."""

    @classmethod
    def through(cls, habitats: Habitats, direction: np.ndarray) -> "Axis":
        leading = int(np.abs(direction).argmax())
        direction = direction / direction[leading]
        logs = _logs(habitats)
        return cls((logs - logs[leading] * direction).round(11) + 0.0, direction, leading)

    def panel(self, habitats: Habitats) -> int:
        return math.floor((_logs(habitats)[self.leading] - _START) / _WIDTH)

    def points(self, panel: int, count: int) -> list[Habitats]:
        """The operators at which a panel's responses are computed."""
        positions = _START + _WIDTH * (panel + (_points(count)[0] + 1) / 2)
        values = np.exp(self.base + positions[:, None] * self.direction).reshape(count, 2, -1)
        return [Habitats(k, spreading, np.zeros(len(k))) for k, spreading in values]

    def blend(self, habitats: Habitats, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The weight of each of its panel's points in an operator's response, and their derivatives in the position."""
        x = 2 * ((_logs(habitats)[self.leading] - _START) / _WIDTH - self.panel(habitats)) - 1
        _, series, derivative = _points(count)
        polynomials = np.cos(np.arange(count) * math.acos(min(max(x, -1), 1)))
        return polynomials @ series, polynomials[:-1] @ derivative * (2 / _WIDTH)

    def gradient(self, by_position: float, by_base: Habitats | None = None) -> Habitats:
        """That in an operator's logs. `by_base` goes to the one `through` which the axis was drawn."""
        by_logs = np.zeros(len(self.base)) if by_base is None else np.concatenate([by_base.k, by_base.spreading])
        by_logs[self.leading] += by_position - by_logs @ self.direction
        k, spreading = by_logs.reshape(2, -1)
        return Habitats(k, spreading, np.zeros(len(k)))
