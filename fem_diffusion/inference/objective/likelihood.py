"""The log-likelihood as a function of a model's free coefficients."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from fem_diffusion.inference.objective.interpolation import Nodes
from fem_diffusion.inference.objective.mixture import Histories
from fem_diffusion.inference.units import Units
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.study.design import Design
from fem_diffusion.study.rates import Rates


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


def _histories(plan: Plan, design: Design) -> Histories:
    return Histories.of(plan, design.components, design.share_kind)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """An `Objective` computed by one solver. With random effects it is the likelihood given the effects in `theta`."""

    design: Design
    plan: Plan
    """With classes, a `plan_in_classes`."""
    solver: Solver
    correction: np.ndarray | float = 0.0
    """Added to each segment's log-probability."""
    nodes: int | None = None
    """How many stand for each continuous covariate of the animal. None solves every value."""

    @cached_property
    def solved(self) -> Nodes:
        """The design and the plan that the solver sees."""
        return Nodes.cached(self.plan, self.design, self.nodes)

    @cached_property
    def histories(self) -> Histories | None:
        return self.plan.prepared(_histories, self.design) if self.design.components > 1 else None

    @property
    def units(self) -> Units:
        """What the weights and `Point.logs` refer to."""
        return self.histories.units if self.histories else Units(self.plan.segments.count, self.plan.segments.animals)

    def _evaluate(self, theta: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, Rates | None]:
        """The segments' logs, and the gradient of their sum with any `weights`."""
        solved, pulled = self.solved, None if weights is None else self.solved.pulled(weights)
        with np.errstate(all="ignore"):  # a wild trial point comes back as NaN, and the caller steps back
            rates = solved.design.rates(theta)
            result = evaluate(solved.plan, self.solver, rates, weights=pulled, gradient=weights is not None)
        return solved.interpolated(result.logs) + self.correction, result.gradient

    def segment_logs(self, theta: np.ndarray) -> np.ndarray:
        """The log-probability of each segment of `plan`."""
        return self._evaluate(theta)[0]

    def combined(self, logs: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The units' logs, from the segments'."""
        return self.histories.mixed(logs, self.design.log_shares(theta))[0] if self.histories else logs

    def expected(self, logs: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The number of animals with each segment. With classes it is an expectation, given the segments' logs."""
        if self.histories is None:
            return self.plan.segments.count
        chances = self.histories.mixed(logs, self.design.log_shares(theta))[1]
        return self.histories.segment_weights(self.units.count * chances)

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        histories, by_odds = self.histories, None
        logs, slopes = self._evaluate(theta, weights if gradient and histories is None else None)
        if histories is not None:
            with np.errstate(all="ignore"):
                logs, chances = histories.mixed(logs, log_shares := self.design.log_shares(theta))
            if gradient:
                slopes = self._evaluate(theta, histories.segment_weights(weights * chances))[1]
                by_odds = np.zeros(log_shares.shape)
                by_odds[:, histories.example] = weights * (chances - np.exp(log_shares[:, histories.example]))
        slope = np.empty(0) if slopes is None else self.solved.design.pull(slopes, by_odds, theta)
        return Point(float(np.sum(weights * logs)), logs, slope)
