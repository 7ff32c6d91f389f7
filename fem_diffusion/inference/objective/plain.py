"""The log-likelihood of a plan's segments, straight from a solver."""

from dataclasses import dataclass

import numpy as np

from fem_diffusion.inference.objective.interface import Objective, Point, Units, Wrapper
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.study.design import Design

OVERHEAD = 3e7
"""Python's own share of a call, about a millisecond, in operations. Without it, a tiny study's budgets have no end."""


@dataclass(frozen=True, eq=False)
class Plain(Objective):
    """Its units are the plan's segments."""

    design: Design
    plan: Plan
    solver: Solver

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        with np.errstate(all="ignore"):
            rates = self.design.rates(theta)
            found = evaluate(self.plan, self.solver, rates, weights=weights, gradient=gradient)
        in_theta = np.empty(0) if found.gradient is None else self.design.pull(found.gradient, theta=theta)
        return Point(found.loglik, found.logs, in_theta)

    @property
    def units(self) -> Units:
        return Units(self.plan.segments.count, self.plan.segments.animals)

    @property
    def cost(self) -> float:
        return OVERHEAD + self.solver.cost(self.plan)


@dataclass(frozen=True, eq=False)
class Corrected(Wrapper):
    """With the numerical error that was measured at a fit's estimates taken out of each unit's log."""

    correction: np.ndarray | float

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        point = self.inner(theta, weights, gradient=gradient)
        logs = point.logs + self.correction
        return Point(float(weights @ logs), logs, point.gradient)
