"""Measuring the log-likelihood's numerical error, and refining the mesh where that error arises."""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import PRECISE, QUICK
from fem_diffusion.likelihood.batched import Evaluation, evaluate
from fem_diffusion.likelihood.floor import RESOLVED
from fem_diffusion.likelihood.full import FullSolver
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.mesh.refine import reduce_error
from fem_diffusion.study.data import Numerics
from fem_diffusion.study.rates import Rates

log = logging.getLogger(__name__)

SEGMENT_TOLERANCE = 0.3
"""The relative error allowed in a segment, for each unit of error allowed in the log-likelihood."""
SEGMENT_FLOOR = 1e-6
"""The least probability to which that applies."""
BEYOND = 1.5
"""Elements of one more order remove at least two thirds of the error, even at a corner."""
SCATTER = 0.2
"""The part of the segments' errors that the richer elements keep, and that need not cancel as the rest did."""
LIKELY, DOUBT = 1.4, 0.3
"""The true error is 1.4 ± 0.3 times the difference from the richer elements: less where smooth, more at corners."""
SEGMENT_DOUBT = 0.7
"""The share of the worst segment's error that may outlast that correction. It was at most 0.54 where measured."""
LARGE = 5000
"""From this many releases, the segments' small errors of one sign are corrected rather than refined away."""
AIM = 0.85
"""The share of the tolerance at which an estimated error passes."""
IN_TIME = 0.35
"""The share of the tolerance that the quick stepper may use. The precise one costs double, more than a finer mesh."""
MAX_ROUNDS = 10


@dataclass(frozen=True)
class Accuracy:
    """Estimated numerical errors."""

    loglik: float
    segment: float
    """The largest relative error of a segment above 1e-6."""
    triangles: int
    unknowns: int

    def segment_excess(self, tolerance: float) -> float:
        return self.segment / (SEGMENT_TOLERANCE * tolerance)

    def excess(self, tolerance: float) -> float:
        """The worse of the two errors, as a multiple of what is allowed."""
        return max(self.loglik / tolerance, self.segment_excess(tolerance))


class _TimeError(NamedTuple):
    loglik: float
    segment: float
    logs: np.ndarray
    """The segments' log-probabilities when it was measured."""


@dataclass(frozen=True, eq=False)
class Solution:
    """An evaluation, with its solver and a check by richer elements on the same mesh."""

    solver: FullSolver
    evaluation: Evaluation
    richer: FullSolver
    errors: np.ndarray
    """Each segment's log-probability less that of the check; 0 for one that neither resolves."""
    unresolved: np.ndarray
    accuracy: Accuracy
    in_time: _TimeError
    scatter: float
    """The part of the log-likelihood's error that no correction removes."""
    correction: np.ndarray
    """What is added to each segment's log-probability: 0, unless the problem is `LARGE`."""
    loglik: float
    """With that correction."""

    @property
    def probability(self) -> np.ndarray:
        return np.asarray(self.evaluation.probability * np.exp(self.correction))


def _errors(plan: Plan, rough: Evaluation, fine: Evaluation) -> tuple[np.ndarray, float, float]:
    """The segments' differences, and the errors that they imply in the log-likelihood and in the worst segment."""
    count, larger = plan.segments.count, np.maximum(rough.probability, fine.probability)
    difference = np.where(larger > RESOLVED, rough.logs - fine.logs, 0)
    total = BEYOND * abs(count @ difference) + SCATTER * np.sqrt(count @ difference**2)
    return difference, float(total), BEYOND * float(np.abs(difference[larger > SEGMENT_FLOOR]).max(initial=0))


def _in_time(
    plan: Plan, rates: Rates, solver: FullSolver, evaluation: Evaluation, tolerance: float
) -> tuple[FullSolver, Evaluation, _TimeError]:
    """The time-stepper's error, with the precise stepper in place of the quick one if that error would matter."""
    if solver.pairs == QUICK:
        precise = FullSolver(solver.space, PRECISE)
        exact = evaluate(plan, precise, rates)
        _, total, worst = _errors(plan, evaluation, exact)
        if max(total, worst / SEGMENT_TOLERANCE) <= IN_TIME * tolerance:
            return solver, evaluation, _TimeError(total, worst, evaluation.logs)
        solver, evaluation = precise, exact
    return solver, evaluation, _TimeError(0.0, 0.0, evaluation.logs)


def check(plan: Plan, rates: Rates, solver: FullSolver, tolerance: float, before: Solution | None = None) -> Solution:
    """Evaluate and measure the error. An earlier check's error in time holds while no segment has changed much."""
    space = solver.space
    log.info("Checking the mesh of %s triangles", f"{len(space.mesh):,}")
    evaluation = evaluate(plan, solver, rates)
    if before is not None and np.abs(before.in_time.logs - evaluation.logs).max(initial=0) < 0.5:
        in_time = before.in_time
    else:
        solver, evaluation, in_time = _in_time(plan, rates, solver, evaluation, tolerance)
    richer = FullSolver(Space(space.landscape, space.mesh, space.order, enriched=True), solver.pairs)
    finer = evaluate(plan, richer, rates)
    errors, total, worst = _errors(plan, evaluation, finer)
    accuracy = Accuracy(total + in_time.loglik, worst + in_time.segment, len(space.mesh), space.size)
    unresolved = np.flatnonzero(np.minimum(evaluation.logs, finer.logs) < np.log(RESOLVED))
    offset, correction = abs(float(plan.segments.count @ errors)), np.zeros_like(errors)
    scatter = accuracy.loglik - BEYOND * offset
    corrected = replace(accuracy, loglik=scatter + DOUBT * offset, segment=SEGMENT_DOUBT * worst + in_time.segment)
    if plan.segments.count.sum() >= LARGE and accuracy.excess(tolerance) > AIM and corrected.excess(tolerance) <= 1:
        accuracy, correction = corrected, -LIKELY * errors
    loglik = evaluation.loglik + float(plan.segments.count @ correction)
    return Solution(solver, evaluation, richer, errors, unresolved, accuracy, in_time, scatter, correction, loglik)


def triangle_errors(richer: Space, shares: np.ndarray) -> np.ndarray:
    """Each triangle's part of what rests on the surplus unknowns of an enriched space."""
    surplus = richer.dofs[:, richer.element.plain :]
    parts = shares / np.maximum(np.bincount(surplus[surplus >= 0], minlength=richer.size), 1)
    return np.asarray(np.append(parts, 0)[surplus].sum(axis=1))


def _emphasis(plan: Plan, solution: Solution, tolerance: float) -> np.ndarray:
    """How much each segment's error matters: to the log-likelihood, and as one of the worst segments."""
    size, accuracy = np.clip(np.abs(solution.errors), 1e-12, 0.2), solution.accuracy
    bound = size * np.where(solution.evaluation.probability > SEGMENT_FLOOR / 2, 1, 1e-3)
    parts = (
        (accuracy.loglik / tolerance, plan.segments.count * size),
        (accuracy.segment_excess(tolerance), bound**3),
    )
    return np.asarray(sum(excess**2 * weights / (weights @ size) for excess, weights in parts))


def improved(plan: Plan, rates: Rates, solution: Solution, numerics: Numerics, aim: float = AIM) -> FullSolver | None:
    """A solver on a mesh refined where the error arises. None if the error is within `aim` times the tolerance, or
    the mesh may not grow."""
    excess, richer = solution.accuracy.excess(aim * numerics.tolerance), solution.richer.space
    if not excess > 1 or not numerics.refine or solution.correction.any():
        return None
    solver = FullSolver(richer, solution.solver.pairs, shares=True)
    shares = evaluate(plan, solver, rates, weights=_emphasis(plan, solution, numerics.tolerance), gradient=True).shares
    if shares is None:
        return None
    # The sum of very many errors falls faster than they do, so a bold step overshoots. On a big mesh another round
    # would cost more than that.
    least = 0.45 if plan.segments.count.sum() >= LARGE and solution.accuracy.unknowns < 15_000 else 0.1
    share = float(np.clip(0.6 / excess, least, 0.5))
    errors = triangle_errors(richer, shares)
    mesh = reduce_error(richer.mesh, errors, share, order=richer.order, max_triangles=numerics.max_triangles)
    return (
        FullSolver(Space(richer.landscape, mesh, richer.order), solver.pairs) if len(mesh) > len(richer.mesh) else None
    )


def solve_accurately(
    plan: Plan, rates: Rates, solver: FullSolver, numerics: Numerics, first: Solution | None = None
) -> Solution:
    """Evaluate, starting with `solver`, and refine until the estimated errors are within the tolerance.

    `first` is the check of `solver`, if that is known.
    """
    solution = first or check(plan, rates, solver, numerics.tolerance)
    for _ in range(MAX_ROUNDS):
        if (finer := improved(plan, rates, solution, numerics)) is None:
            break
        solution = check(plan, rates, finer, numerics.tolerance, solution)
    return solution


def warnings_of(plan: Plan, solution: Solution, numerics: Numerics) -> list[str]:
    """In words, where a solution falls short of the accuracy asked for."""
    found = [
        f"A segment is too improbable to resolve (below {RESOLVED:g}): {plan.segments.describe(segment)}. The "
        "log-likelihood holds only a rough stand-in for it. Check the record for a misread mark or site, and the "
        "parameter values."
        for segment in solution.unresolved[:10]
    ]
    if len(solution.unresolved) > 10:
        found.append(f"{len(solution.unresolved) - 10} more segments are too improbable to resolve.")
    accuracy = solution.accuracy
    if accuracy.excess(numerics.tolerance) > 1:
        mend = "Raise mesh.max_triangles, or simplify the map." if numerics.refine else "Set mesh.refine = true."
        found.append(
            f"The mesh of {accuracy.triangles:,} triangles does not reach the accuracy asked for. The log-likelihood's "
            f"error is about {accuracy.loglik:.2g} (tolerance {numerics.tolerance:g}), and the worst segment's "
            f"{accuracy.segment:.1%} (tolerance {SEGMENT_TOLERANCE * numerics.tolerance:.1%}). The largest error is "
            f"that of {plan.segments.describe(int(np.abs(solution.errors).argmax()))}. {mend}"
        )
    return found
