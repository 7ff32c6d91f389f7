"""The coordinates in which the optimiser works.

On a log scale a boundary such as mu = 0 is infinitely far and flat, so an optimiser can neither reach it nor leave it.
Between two *soft limits* a coordinate is the coefficient itself. Past them it turns linear in the parameter, or in its
reciprocal, and ends at a *bound* that stands for zero or infinity. Both are only working values, from the study's
scales: a fit moves any bound at which the likelihood is still rising.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import DRIFT, TABLE
from fem_diffusion.study.scales import Scales

_EFFECT_RANGE = 40.0
"""The soft limit of a random effect, which is so far out that the coordinate is the effect itself."""


def coefficient_kinds(design: Design) -> list[str]:
    """For each coefficient before the random effects, its entry in the table of parameters."""
    kinds = [name for name, predictor in design.linear.items() for _ in predictor.anchors]
    signals = {effect.signal for effect in design.effects}
    return kinds + ["signal" if i in signals else "sd" for i in range(design.fixed, design.free)]


@dataclass(frozen=True, eq=False)
class Transform:
    """The map between `theta` and the bounded coordinates x."""

    soft: np.ndarray
    """(2, coefficients): the lower and the upper soft limits."""
    hard: np.ndarray
    """Likewise the bounds."""
    unit: np.ndarray
    """The change in each coefficient that is a step of 1 between the soft limits. It is 1 for most."""
    constraint: tuple[np.ndarray, float] | None = None
    """A vector, and the value that its product with `theta` is held to. One coefficient then has no coordinate."""

    @classmethod
    def of(cls, design: Design, scales: Scales) -> "Transform":
        """For all of a design's `theta`."""
        soft = np.outer([-1.0, 1.0], np.full(design.size, _EFFECT_RANGE))
        margin = np.ones((2, design.size))
        unit = np.ones(design.size)
        for i, kind in enumerate(coefficient_kinds(design)):
            fitting = TABLE[kind].fitting
            stored_unit = scales.speed if kind in DRIFT else 1.0
            soft[:, i] = np.array(fitting.usual_range(scales)) / stored_unit
            margin[:, i] = fitting.margin
            unit[i] = fitting.step(scales) / stored_unit
        return cls(soft, soft + unit * margin * [[-1], [1]], unit)

    def first(self, count: int) -> "Transform":
        """For the first coefficients alone."""
        return Transform(self.soft[:, :count], self.hard[:, :count], self.unit[:count])

    def covering(self, lower: np.ndarray, upper: np.ndarray) -> "Transform":
        """With the bounds moved outwards as far as these values need. The soft limits go with them."""
        shift = np.array([np.minimum(lower - self.hard[0], 0), np.maximum(upper - self.hard[1], 0)])
        return replace(self, soft=self.soft + shift, hard=self.hard + shift)

    def widened(self, sides: np.ndarray) -> "Transform":
        """With the lower (-1) or upper (1) bound of some coefficients made an ordinary value, far from the new one."""
        further = (self.hard[1] - self.hard[0]) * sides
        return self.covering(self.hard[0] + further, self.hard[1] + further)

    def tightened(self, theta: np.ndarray, information: np.ndarray) -> "Transform":
        """With each soft limit that `theta` has passed drawn in to where the data begin to speak.

        `information` is that along each coordinate. Without this, a plateau could hide an inner optimum.
        """
        low, high = self.soft
        inward = np.minimum(-np.log(np.clip(information, 1e-8, 1)) / 2 * self.unit, (high - low) / 2)
        return replace(self, soft=np.array([low + inward * (theta < low), high - inward * (theta > high)]))

    def past_soft(self, theta: np.ndarray, by: float = 0.0) -> np.ndarray:
        """-1 or 1 for a coefficient that is `by` steps past its lower or upper soft limit, and otherwise 0."""
        return (theta > self.soft[1] + by * self.unit).astype(int) - (theta < self.soft[0] - by * self.unit)

    def at_bound(self, theta: np.ndarray) -> np.ndarray:
        """-1 or 1 for a coefficient within half a step of its lower or upper bound, and otherwise 0."""
        return (theta > self.hard[1] - self.unit / 2).astype(int) - (theta < self.hard[0] + self.unit / 2)

    def holding(self, vector: np.ndarray, value: float) -> "Transform":
        """For the coefficients with `vector @ theta == value`."""
        return replace(self, constraint=(vector, value))

    @cached_property
    def _free(self) -> np.ndarray:
        """Whether each coefficient has a coordinate."""
        free = np.ones(len(self.unit), dtype=bool)
        if self.constraint is not None:
            size = np.abs(self.constraint[0])
            free[np.flatnonzero(size > 0.99 * size.max())[-1]] = False
        return free

    def x(self, theta: np.ndarray) -> np.ndarray:
        """The coordinates of one `theta`, or of each row of many."""
        return np.asarray(self.unbounded_x(np.clip(theta, *self.hard))[..., self._free])

    def unbounded_x(self, theta: np.ndarray) -> np.ndarray:
        """Every coefficient's coordinate, which past the bounds goes on changing, ever so slightly."""
        low, high = self.soft / self.unit
        steps = theta / self.unit
        return np.asarray(np.logaddexp(steps, low) - np.logaddexp(0, steps - high))

    def derivative(self, theta: np.ndarray) -> np.ndarray:
        """How each of those changes with its coefficient."""
        low, high = self.soft / self.unit
        steps = theta / self.unit
        return np.asarray(expit(steps - low) * expit(high - steps) * -np.expm1(low - high) / self.unit)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest coordinates."""
        return self.x(self.hard[0]), self.x(self.hard[1])

    def theta(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `x`."""
        free = self._free
        low, high = (self.soft / self.unit)[:, free]
        x = np.clip(x, low + 1e-14 * np.maximum(abs(low), 1), high - 1e-14 * np.maximum(abs(high), 1))
        theta = np.zeros(len(free))
        theta[free] = self.unit[free] * (x + np.log(-np.expm1(low - x)) - np.log(-np.expm1(x - high)))
        if self.constraint is not None:
            vector, value = self.constraint
            theta[~free] = (value - vector @ theta) / vector[~free]
        return theta

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """(coefficients, coordinates): how `theta` changes with x."""
        free = self._free
        result = np.eye(len(free))[:, free] / self.derivative(theta)[free]
        if self.constraint is not None:
            vector = self.constraint[0]
            result[~free] = -(vector @ result) / vector[~free]
        return result
