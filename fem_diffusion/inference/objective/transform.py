"""The coordinates in which the likelihood is climbed.

On a log scale a boundary such as mu = 0 is infinitely far and flat, so an optimiser can neither reach it nor leave it.
Between two soft limits a coordinate is the coefficient itself. Past them it turns linear in the parameter, or in its
reciprocal, and ends at a hard bound that stands for zero or infinity.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import DRIFT
from fem_diffusion.study.scales import Scales

_BEYOND_SOFT = {"D": (7.0, 5.0), "mu": (14.0, 2.0), "k": (14.0, 14.0), "p": (10.0, 12.0), "rate": (10.0, 7.0)}
_BEYOND_SOFT |= {"homing": (14.0, 4.0)}
_BEYOND_SOFT |= dict.fromkeys(DRIFT, (2.0, 2.0)) | {"share": (8.0, 8.0), "random": (1.0, 1.0)}
"""How far the hard bounds lie below and above the soft limits, on the link scale."""


@dataclass(frozen=True, eq=False)
class Chart:
    """The map between `theta` and the bounded coordinates x."""

    soft: np.ndarray
    """(2, coefficients): the lower and the upper limits."""
    hard: np.ndarray
    constraint: tuple[np.ndarray, float] | None = None
    """A vector and the value that its product with `theta` is held to. One coefficient then has no coordinate."""

    @classmethod
    def of(cls, design: Design, scales: Scales) -> "Chart":
        limits = {
            "D": np.log(
                [scales.site_area / scales.duration / 1000, max(0.1 * scales.area / scales.interval, 10 * scales.D)]
            ),
            "mu": np.log([0.5 / scales.duration, 10 / scales.interval]),
            "k": np.log([1e-4, 1e4]),
            "p": np.array([-7.0, 3.0]),
            "rate": np.log([1e-3 / scales.duration, 30 * max(scales.rate, 1 / scales.interval)]),
            "homing": np.log([0.1 / scales.duration, 30 / scales.interval]),
            "share": np.array([-5.0, 5.0]),
            "random": np.array([-40.0, 40.0]),
            **dict.fromkeys(DRIFT, np.array([-20.0, 20.0])),
        }
        soft, beyond = (
            np.array([design.constant(**{name: pair[side] for name, pair in table.items()}) for side in (0, 1)])
            for table in (limits, _BEYOND_SOFT)
        )
        return cls(soft, soft + beyond * [[-1], [1]])

    def tightened(self, theta: np.ndarray, information: np.ndarray) -> "Chart":
        """With each soft limit that `theta` has passed drawn in to where the data begin to speak.

        `information` is the curvature along each coordinate. Without this, a plateau could hide an inner optimum.
        """
        low, high = self.soft
        inward = np.minimum(-np.log(np.clip(information, 1e-8, 1)) / 2, (high - low) / 2)
        return replace(self, soft=np.array([low + inward * (theta < low), high - inward * (theta > high)]))

    def holding(self, vector: np.ndarray, value: float) -> "Chart":
        """The chart of the coefficients with `vector @ theta == value`."""
        return replace(self, constraint=(vector, value))

    @cached_property
    def _free(self) -> np.ndarray:
        free = np.ones(self.soft.shape[1], dtype=bool)
        if self.constraint is not None:
            size = np.abs(self.constraint[0])
            free[np.flatnonzero(size > 0.99 * size.max())[-1]] = False
        return free

    def x(self, theta: np.ndarray) -> np.ndarray:
        """The coordinates of one `theta`, or of each row of many."""
        return np.asarray(self.unbounded_x(np.clip(theta, *self.hard))[..., self._free])

    def unbounded_x(self, theta: np.ndarray) -> np.ndarray:
        """Every coefficient's coordinate, which past the hard bounds goes on changing, ever so slightly."""
        low, high = self.soft
        return np.asarray(np.logaddexp(theta, low) - np.logaddexp(0, theta - high))

    def slope(self, theta: np.ndarray) -> np.ndarray:
        """How each of those changes with its coefficient."""
        low, high = self.soft
        return np.asarray(expit(theta - low) * expit(high - theta) * -np.expm1(low - high))

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.x(self.hard[0]), self.x(self.hard[1])

    def theta(self, x: np.ndarray) -> np.ndarray:
        free = self._free
        low, high = self.soft[:, free]
        theta = np.zeros(len(free))
        theta[free] = x + np.log(-np.expm1(low - x)) - np.log(-np.expm1(x - high))
        if self.constraint is not None:
            vector, value = self.constraint
            theta[~free] = (value - vector @ theta) / vector[~free]
        return theta

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """(coefficients, coordinates): how `theta` changes with x."""
        free = self._free
        result = np.eye(len(free))[:, free] / self.slope(theta)[free]
        if self.constraint is not None:
            vector = self.constraint[0]
            result[~free] = -(vector @ result) / vector[~free]
        return result
