"""The numerical error of a likelihood that combines the solver's segments: over components, or between nodes."""

from copy import copy
from dataclasses import replace

import numpy as np

from fem_diffusion.inference.objective.interpolation import COUNTS
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.mixture import Histories, plan_in_classes
from fem_diffusion.likelihood.accuracy import (
    SEGMENT_FLOOR,
    SEGMENT_TOLERANCE,
    Solution,
    check,
    solve_accurately,
    unresolved_in,
)
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.study.data import Numerics
from fem_diffusion.study.rates import Rates

_ALLOWED = 0.2
"""The share of the tolerance that interpolation may use, and likewise quadrature."""
_LEFT = 0.5
"""What may be left of the interpolation's error, after the correction by more nodes."""
_FINEST_QUADRATURE = 7
"""The last level, of about 110 nodes. It serves a spread of 5 for animals with ten recaptures."""
_COUNTS_FOR = 0.02
"""The expected number of animals from which a segment that is too improbable to resolve matters."""


def recounted(plan: Plan, count: np.ndarray, logs: np.ndarray | None = None) -> Plan:
    """The plan with other numbers of animals, by which its errors are weighed. `logs` is its `counted_at`."""
    if count is plan.segments.count:
        return plan
    other = copy(plan)
    other.segments = replace(plan.segments, count=count)
    other.counted_at = logs
    return other


def weighed(likelihood: Likelihood, theta: np.ndarray) -> Plan:
    """The plan that the solver sees, with the number of animals that rests on each segment."""
    count = likelihood.plan.segments.count
    logs = None
    if likelihood.histories is not None:
        logs = likelihood.segment_logs(theta)
        count = likelihood.expected(logs, theta)
    solved = likelihood.solved
    return recounted(solved.plan, solved.shared_out(count), logs if solved.weights is None else None)


def _interpolation_error(likelihood: Likelihood, theta: np.ndarray) -> tuple[np.ndarray, float, float]:
    """In each segment's log; and what a correction for that leaves in the log-likelihood and in the worst segment."""
    if likelihood.solved.weights is None or likelihood.nodes is None:
        return np.zeros(len(likelihood.plan.segments)), 0.0, 0.0
    logs = likelihood.segment_logs(theta)
    finer = replace(likelihood, nodes=likelihood.nodes + max(2, likelihood.nodes // 2)).segment_logs(theta)
    errors = logs - finer
    count = np.maximum(likelihood.expected(logs, theta), likelihood.expected(finer, theta))
    probable = np.maximum(logs, finer) > np.log(SEGMENT_FLOOR / likelihood.plan.segments.scale)
    in_loglik = abs(count @ errors) + np.sqrt(count @ errors**2)
    in_segment = np.abs(errors * np.minimum(count, 1))[probable].max(initial=0)
    return errors, float(_LEFT * in_loglik), float(_LEFT * in_segment)


def enough_nodes(likelihood: Likelihood, theta: np.ndarray, tolerance: float) -> int | None:
    """The fewest nodes, from the likelihood's own, that interpolate well; or None, to solve every animal's own."""
    if likelihood.solved.weights is None:
        return likelihood.nodes
    for count in COUNTS:
        if likelihood.nodes is not None and count >= likelihood.nodes:
            trial = replace(likelihood, nodes=count)
            if trial.solved.weights is None:
                break
            _, in_loglik, in_segment = _interpolation_error(trial, theta)
            if max(in_loglik, in_segment / SEGMENT_TOLERANCE) <= _ALLOWED * tolerance:
                return count
    return None


def _next_quadrature(likelihood: Likelihood) -> Likelihood:
    design = likelihood.design.with_quadrature(likelihood.design.quadrature + 1)
    plan = plan_in_classes(design.data, design.layout, likelihood.plan.pieces, design.components)
    return Likelihood(design, plan, likelihood.solver, nodes=likelihood.nodes)


def _quadrature_error(likelihood: Likelihood, finer: Likelihood, theta: np.ndarray) -> float:
    """In the log-likelihood. Each level about squares the error, so the next one shows nearly all of it."""
    count = likelihood.units.count
    own = likelihood.combined(likelihood.segment_logs(theta) - likelihood.correction, theta)
    errors = own - finer(theta, count).logs
    return float(abs(count @ errors) + np.sqrt(count @ errors**2))


def _with_enough_quadrature(likelihood: Likelihood, theta: np.ndarray, tolerance: float) -> Likelihood:
    """Once the error is below the tolerance and stops falling, it is the solver's noise, which no nodes would mend."""
    before = likelihood
    error_before = np.inf
    while likelihood.design.quadrature < _FINEST_QUADRATURE:
        finer = _next_quadrature(likelihood)
        error = _quadrature_error(likelihood, finer, theta)
        if error <= _ALLOWED * tolerance:
            break
        if error_before / 2 < error and error_before < tolerance:
            return before
        before = likelihood
        error_before = error
        likelihood = finer
    return likelihood


def with_enough_nodes(likelihood: Likelihood, theta: np.ndarray) -> Likelihood:
    """With as many nodes of interpolation and of quadrature as `theta` needs. The same one, if it has them."""
    tolerance = likelihood.design.data.numerics.tolerance
    if likelihood.design.animal_effects:
        likelihood = _with_enough_quadrature(likelihood, theta, tolerance)
    nodes = enough_nodes(likelihood, theta, tolerance)
    return likelihood if nodes == likelihood.nodes else replace(likelihood, nodes=nodes)


def _mattering(plan: Plan, solution: Solution, unresolved: np.ndarray, loglik: float) -> tuple[Plan, Solution]:
    return plan, replace(solution, unresolved=unresolved[plan.segments.count[unresolved] > _COUNTS_FOR], loglik=loglik)


def _interpolated(likelihood: Likelihood, theta: np.ndarray, solution: Solution) -> Solution:
    """A solution at the nodes as one of the study's own segments, with the interpolation's error added."""
    interpolate = likelihood.solved.interpolated
    errors, in_loglik, in_segment = _interpolation_error(likelihood, theta)
    logs = interpolate(solution.evaluation.logs)
    accuracy = solution.accuracy
    return replace(
        solution,
        evaluation=replace(solution.evaluation, logs=logs, probability=np.exp(logs)),
        differences={name: replace(one, errors=interpolate(one.errors)) for name, one in solution.differences.items()},
        correction=interpolate(solution.correction) - errors,
        accuracy=replace(accuracy, loglik=accuracy.loglik + in_loglik, segment=accuracy.segment + in_segment),
        unresolved=unresolved_in(likelihood.plan, logs),
    )


def for_the_study(likelihood: Likelihood, theta: np.ndarray, solution: Solution) -> tuple[Plan, Solution]:
    """A solution of the `weighed` plan as one of the study's own segments, with the wrappers' errors added."""
    if likelihood.solved.weights is None and likelihood.histories is None:
        return likelihood.plan, solution
    likelihood = replace(likelihood, solver=solution.solver)
    if likelihood.solved.weights is not None:
        solution = _interpolated(likelihood, theta, solution)
    if likelihood.design.animal_effects:
        error = _quadrature_error(likelihood, _next_quadrature(likelihood), theta)
        solution = replace(solution, accuracy=replace(solution.accuracy, loglik=solution.accuracy.loglik + error))
    loglik = float(likelihood.units.count @ likelihood.combined(solution.logs, theta))
    plan = recounted(likelihood.plan, likelihood.expected(solution.logs, theta))
    return _mattering(plan, solution, solution.unresolved, loglik)


def correction_gradient(likelihood: Likelihood, theta: np.ndarray) -> np.ndarray:
    """How the correction for the numerical error, which a fit measures at `theta` alone, changes with `theta`."""
    tolerance = likelihood.design.data.numerics.tolerance
    solution = check(weighed(likelihood, theta), likelihood.solved.design.rates(theta), likelihood.solver, tolerance)

    def gradient(solver: Solver) -> np.ndarray:
        return replace(likelihood, solver=solver)(theta, likelihood.units.count, gradient=True).gradient

    total = np.zeros(len(theta))
    for difference in solution.differences.values():
        if difference.source.likely:
            total += difference.source.likely * (gradient(difference.finer) - gradient(difference.solver))
    return np.nan_to_num(total)


def solve_mixture(
    plan: Plan, rates: Rates, log_shares: np.ndarray, solver: Solver, numerics: Numerics
) -> tuple[Plan, Solution]:
    """`solve_accurately` for a `plan_in_classes`, given the shares as (components, individuals)."""
    histories = Histories.of(plan, len(log_shares), np.unique(log_shares, axis=1, return_inverse=True)[1].ravel())
    count = histories.units.count
    logs = evaluate(plan, solver, rates).logs
    chances = histories.mixed(logs, log_shares)[1]
    plan = recounted(plan, histories.segment_weights(count * chances), logs)
    solution = solve_accurately(plan, rates, solver, numerics)
    return _mattering(plan, solution, solution.unresolved, float(count @ histories.mixed(solution.logs, log_shares)[0]))
