"""Repeated evaluation at given values, with the error check repeated only where an earlier one does not vouch for it."""

from dataclasses import dataclass

import numpy as np

from fem_diffusion.likelihood.accuracy import AIM, BEYOND, Solution, solve_accurately, warnings_of
from fem_diffusion.likelihood.batched import evaluate
from fem_diffusion.likelihood.full import FullSolver
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.study.data import Numerics
from fem_diffusion.study.rates import Rates

RADIUS = 0.5
"""The largest change of any log parameter over which a check's error is extrapolated."""
NEAR = 1.5
"""Within this distance a new check starts from an earlier one's mesh."""
MEMORY = 32


def _flat(rates: Rates) -> np.ndarray:
    return np.clip(np.concatenate([array.ravel() for array in rates]), -40, 40)


@dataclass(frozen=True, eq=False)
class _Check:
    point: np.ndarray
    solver: FullSolver
    error: float
    """The signed error of the log-likelihood."""
    slope: np.ndarray
    """That error's gradient."""
    rest: float
    """The remainder of the estimated error."""
    gross: float
    """The segments' errors summed without their signs, which bounds how the error can curve."""
    segment_excess: float

    def distance(self, point: np.ndarray) -> float:
        return float(np.abs(point - self.point).max())

    def vouches(self, point: np.ndarray, tolerance: float) -> bool:
        distance = self.distance(point)
        error = abs(self.error + self.slope @ (point - self.point)) + self.rest + self.gross * distance**2 / 2
        return distance <= RADIUS and error <= tolerance and self.segment_excess * np.exp(distance) <= 1


class CheckedLikelihood:
    """The log-likelihood within the tolerance at any values, at the cost of one solve near values already checked."""

    def __init__(self, plan: Plan, start: FullSolver, numerics: Numerics) -> None:
        self.plan, self._start, self._numerics = plan, start, numerics
        self._checks: list[_Check] = []

    def __call__(self, rates: Rates) -> tuple[float, list[str]]:
        """The log-likelihood, and any warnings."""
        point = _flat(rates)
        for check in self._checks:
            if check.vouches(point, self._numerics.tolerance):
                return evaluate(self.plan, check.solver, rates).loglik, []
        near = next((check for check in self._checks if check.distance(point) <= NEAR), None)
        # A second check nearby means that the caller is exploring, and a finer mesh will vouch for more.
        solver, aim = (near.solver, AIM / 2) if near else (self._start, AIM)
        solution = solve_accurately(self.plan, rates, solver, self._numerics, aim)
        warnings = warnings_of(self.plan, solution, self._numerics)
        if not warnings:
            self._checks = [self._remember(rates, solution), *self._checks[:MEMORY]]
        return solution.evaluation.loglik, warnings

    def _remember(self, rates: Rates, solution: Solution) -> _Check:
        def gradient(solver: FullSolver) -> np.ndarray:
            slopes = evaluate(self.plan, solver, rates, gradient=True).gradient
            assert slopes is not None
            return np.concatenate([array.ravel() for array in slopes])

        count, accuracy = self.plan.segments.count, solution.accuracy
        error = BEYOND * float(count @ solution.errors)
        return _Check(
            _flat(rates),
            solution.solver,
            error,
            BEYOND * (gradient(solution.solver) - gradient(solution.richer)),
            accuracy.loglik - abs(error),
            float(count @ np.abs(solution.errors)),
            accuracy.segment_excess(self._numerics.tolerance),
        )
