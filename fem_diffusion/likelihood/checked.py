"""Repeated evaluation at given values, with a new error check only where no earlier one vouches for the result.

Away from the optimum the mesh's error changes quickly with the parameters. A check measures that slope too, and values
nearby are corrected by it, which lets one check, and one mesh, serve several times as far.
"""

from dataclasses import dataclass

import numpy as np

from fem_diffusion.likelihood.accuracy import DOUBT, LIKELY, Solution, check, solve_accurately, warnings_of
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
class _Anchor:
    """A checked point."""

    point: np.ndarray
    solver: FullSolver
    error: float
    """What is not corrected."""
    slope: np.ndarray
    """The gradient of the log-likelihood's difference from that of the richer elements."""
    gross: float
    """The segments' errors summed without their signs, which bounds how that difference can curve."""
    offset: float
    """The part of the difference at the point itself that is corrected."""

    def distance(self, point: np.ndarray) -> float:
        return float(np.abs(point - self.point).max())

    def drift(self, point: np.ndarray) -> float:
        return self.offset + float(self.slope @ (point - self.point))

    def vouches(self, point: np.ndarray, tolerance: float) -> bool:
        distance = self.distance(point)
        error = self.error + DOUBT * abs(self.drift(point)) + self.gross * distance**2 / 3
        return distance <= RADIUS and error <= tolerance


class CheckedLikelihood:
    """The log-likelihood within the tolerance at any values, at the cost of one solve near values already checked."""

    def __init__(self, plan: Plan, start: FullSolver, numerics: Numerics) -> None:
        self.plan, self._start, self._numerics = plan, start, numerics
        self._anchors: list[_Anchor] = []

    def __call__(self, rates: Rates) -> tuple[float, list[str]]:
        """The log-likelihood, and any warnings."""
        plan, numerics, point = self.plan, self._numerics, _flat(rates)
        for anchor in self._anchors:  # the oldest first, so that the same values give the same number again
            if anchor.vouches(point, numerics.tolerance):
                return evaluate(plan, anchor.solver, rates).loglik - LIKELY * anchor.drift(point), []
        near = min(self._anchors, key=lambda anchor: anchor.distance(point), default=None)
        solver, solution = self._start, None
        if near and near.distance(point) <= NEAR:
            solver, solution = near.solver, check(plan, rates, near.solver, numerics.tolerance)
            offset = float(plan.segments.count @ solution.errors)
            if solution.scatter + DOUBT * abs(offset) <= 0.8 * numerics.tolerance and not len(solution.unresolved):
                self._remember(self._anchor(rates, solution, corrected=True))
                return solution.evaluation.loglik - LIKELY * offset, []
        solution = solve_accurately(plan, rates, solver, numerics, solution)
        if not (warnings := warnings_of(plan, solution, numerics)):
            self._remember(self._anchor(rates, solution, corrected=bool(solution.correction.any())))
        return solution.loglik, warnings

    def _remember(self, anchor: _Anchor) -> None:
        self._anchors = [*self._anchors[-MEMORY:], anchor]

    def _anchor(self, rates: Rates, solution: Solution, *, corrected: bool) -> _Anchor:
        def gradient(solver: FullSolver) -> np.ndarray:
            slopes = evaluate(self.plan, solver, rates, gradient=True).gradient
            assert slopes is not None
            return np.concatenate([array.ravel() for array in slopes])

        slope = gradient(solution.solver) - gradient(solution.richer)
        gross = float(self.plan.segments.count @ np.abs(solution.errors))
        offset = corrected * float(self.plan.segments.count @ solution.errors)
        error = solution.scatter if corrected else solution.accuracy.loglik
        return _Anchor(_flat(rates), solution.solver, error, slope, gross, offset)
