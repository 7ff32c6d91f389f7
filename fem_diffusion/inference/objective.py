"""The log-likelihood as a function of a model's free coefficients."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fem_diffusion.inference.units import Units
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.study.design import Design


class Point(NamedTuple):
    """The log-likelihood at one `theta`."""

    loglik: float
    logs: np.ndarray
    """Each unit's log-probability."""
    gradient: np.ndarray
    """Empty unless it was asked for."""


class Objective(Protocol):
    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        """`weights` is the number of animals with each of the `Units`. Several threads may call it at once."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    """An `Objective` computed by one solver."""

    design: Design
    plan: Plan
    solver: Solver
    correction: np.ndarray | float = 0.0
    """Added to each segment's log-probability."""

    @property
    def units(self) -> Units:
        """What the weights and `Point.logs` refer to."""
        return Units(self.plan.segments.count, self.plan.segments.animals)

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        with np.errstate(all="ignore"):  # a wild trial point comes back as NaN, and the caller steps back
            result = evaluate(self.plan, self.solver, self.design.rates(theta), weights=weights, gradient=gradient)
        slope = np.empty(0) if result.gradient is None else self.design.pull(result.gradient)
        return Point(result.loglik + float(np.sum(weights * self.correction)), result.logs + self.correction, slope)
