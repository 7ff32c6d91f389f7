"""Repeated evaluation at given values, with a new error check only where no earlier one vouches for the result.

Away from the optimum the mesh's error changes quickly with the parameters. A check measures that slope too, and values
nearby are corrected by it, which lets one check serve several times as far.
"""

from dataclasses import dataclass

import numpy as np

from fem_diffusion.likelihood.accuracy import Solution, solve_accurately, warnings_of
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
_LIKELY, _DOUBT = 1.3, 0.35
"""The true error's slope is taken as 1.3 ± 0.35 times that of the difference from the richer elements."""


def _flat(rates: Rates) -> np.ndarray:
    return np.clip(np.concatenate([array.ravel() for array in rates]), -40, 40)


@dataclass(frozen=True, eq=False)
class _Check:
    point: np.ndarray
    solver: FullSolver
    error: float
    slope: np.ndarray
    """The gradient of the log-likelihood's difference from that of the richer elements."""
    gross: float
    """The segments' errors summed without their signs, which bounds how the error can curve."""

    def distance(self, point: np.ndarray) -> float:
        return float(np.abs(point - self.point).max())

    def drift(self, point: np.ndarray) -> float:
        return float(self.slope @ (point - self.point))

    def vouches(self, point: np.ndarray, tolerance: float) -> bool:
        distance = self.distance(point)
        error = self.error + _DOUBT * abs(self.drift(point)) + self.gross * distance**2 / 2
        return distance <= RADIUS and error <= tolerance


class CheckedLikelihood:
    """The log-likelihood within the tolerance at any values, at the cost of one solve near values already checked."""

    def __init__(self, plan: Plan, start: FullSolver, numerics: Numerics) -> None:
        self.plan, self._start, self._numerics = plan, start, numerics
        self._checks: list[_Check] = []

    def __call__(self, rates: Rates) -> tuple[float, list[str]]:
        """The log-likelihood, and any warnings."""
        point = _flat(rates)
        for check in self._checks:  # the oldest first, so that the same values give the same number again
            if check.vouches(point, self._numerics.tolerance):
                return evaluate(self.plan, check.solver, rates).loglik - _LIKELY * check.drift(point), []
        near = next((check for check in self._checks if check.distance(point) <= NEAR), None)
        solution = solve_accurately(self.plan, rates, near.solver if near else self._start, self._numerics)
        warnings = warnings_of(self.plan, solution, self._numerics)
        if not warnings:
            self._checks = [*self._checks[-MEMORY:], self._remember(rates, solution)]
        return solution.evaluation.loglik, warnings

    def _remember(self, rates: Rates, solution: Solution) -> _Check:
        def gradient(solver: FullSolver) -> np.ndarray:
            slopes = evaluate(self.plan, solver, rates, gradient=True).gradient
            assert slopes is not None
            return np.concatenate([array.ravel() for array in slopes])

        slope = gradient(solution.solver) - gradient(solution.richer)
        gross = float(self.plan.segments.count @ np.abs(solution.errors))
        return _Check(_flat(rates), solution.solver, solution.accuracy.loglik, slope, gross)
