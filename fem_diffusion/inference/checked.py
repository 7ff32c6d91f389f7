"""Error control for likelihoods that combine the solver's segments: over classes, or between nodes."""

from copy import copy
from dataclasses import replace

import numpy as np

from fem_diffusion.inference.objective.interpolation import COUNTS
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.mixture import Histories
from fem_diffusion.likelihood.accuracy import (
    SEGMENT_FLOOR,
    SEGMENT_TOLERANCE,
    Solution,
    solve_accurately,
    unresolved_in,
)
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.study.data import Numerics
from fem_diffusion.study.rates import Rates

_ALLOWED = 0.2
"""The share of the tolerance that interpolating may use."""
_DOUBT = 0.5
"""What may be left of its error, after the correction by two more nodes."""
_COUNTS_FOR = 0.02
"""The expected number of animals from which a segment that is too improbable to resolve matters."""


def recounted(plan: Plan, count: np.ndarray) -> Plan:
    """The plan with other numbers of animals, by which its errors are weighed."""
    if count is plan.segments.count:
        return plan
    other = copy(plan)
    other.segments = replace(plan.segments, count=count)
    return other


def weighed(likelihood: Likelihood, theta: np.ndarray) -> Plan:
    """The plan that the solver sees, with the number of animals that rests on each segment."""
    count = likelihood.plan.segments.count
    if likelihood.histories is not None:
        count = likelihood.expected(likelihood.segment_logs(theta), theta)
    return recounted(likelihood.solved.plan, likelihood.solved.shared_out(count))


def _interpolation_error(likelihood: Likelihood, theta: np.ndarray) -> tuple[np.ndarray, float, float]:
    """In each segment's log; and what a correction for that leaves in the log-likelihood and in the worst segment."""
    if likelihood.solved.weights is None or likelihood.nodes is None:
        return np.zeros(len(likelihood.plan.segments)), 0.0, 0.0
    logs = likelihood.segment_logs(theta)
    finer = replace(likelihood, nodes=likelihood.nodes + max(2, likelihood.nodes // 2)).segment_logs(theta)
    errors, count = logs - finer, np.maximum(likelihood.expected(logs, theta), likelihood.expected(finer, theta))
    bound = np.maximum(logs, finer) > np.log(SEGMENT_FLOOR / likelihood.plan.segments.scale)
    in_loglik = abs(count @ errors) + np.sqrt(count @ errors**2)
    return errors, float(_DOUBT * in_loglik), float(_DOUBT * np.abs(errors[bound]).max(initial=0))


def enough_nodes(likelihood: Likelihood, theta: np.ndarray, tolerance: float) -> int | None:
    """The fewest nodes, from the likelihood's own, that interpolate well; or None, to solve every animal's own."""
    for count in COUNTS:
        if likelihood.nodes is not None and count >= likelihood.nodes:
            trial = replace(likelihood, nodes=count)
            if trial.solved.weights is None:
                break
            _, in_loglik, in_segment = _interpolation_error(trial, theta)
            if max(in_loglik, in_segment / SEGMENT_TOLERANCE) <= _ALLOWED * tolerance:
                return count
    return None


def _mattering(plan: Plan, solution: Solution, unresolved: np.ndarray, loglik: float) -> tuple[Plan, Solution]:
    return plan, replace(solution, unresolved=unresolved[plan.segments.count[unresolved] > _COUNTS_FOR], loglik=loglik)


def for_the_study(likelihood: Likelihood, theta: np.ndarray, solution: Solution) -> tuple[Plan, Solution]:
    """A solution of the `weighed` plan as one of the study's own segments, with the interpolation's error added."""
    solved, plan, unresolved = likelihood.solved, likelihood.plan, solution.unresolved
    if solved.weights is None and likelihood.histories is None:
        return plan, solution
    if solved.weights is not None:
        errors, in_loglik, in_segment = _interpolation_error(replace(likelihood, solver=solution.solver), theta)
        logs, accuracy = solved.interpolated(solution.evaluation.logs), solution.accuracy
        solution = replace(
            solution,
            evaluation=replace(solution.evaluation, logs=logs, probability=np.exp(logs)),
            differences={
                name: replace(one, errors=solved.interpolated(one.errors)) for name, one in solution.differences.items()
            },
            correction=solved.interpolated(solution.correction) - errors,
            accuracy=replace(accuracy, loglik=accuracy.loglik + in_loglik, segment=accuracy.segment + in_segment),
        )
        unresolved = unresolved_in(plan, logs)
    loglik = float(likelihood.units.count @ likelihood.combined(solution.logs, theta))
    return _mattering(recounted(plan, likelihood.expected(solution.logs, theta)), solution, unresolved, loglik)


def solve_mixture(
    plan: Plan, rates: Rates, log_shares: np.ndarray, solver: Solver, numerics: Numerics
) -> tuple[Plan, Solution]:
    """`solve_accurately` for a `plan_in_classes`, given the shares as (classes, individuals)."""
    histories = Histories.of(plan, len(log_shares), np.unique(log_shares, axis=1, return_inverse=True)[1].ravel())
    count = histories.units.count
    chances = histories.mixed(evaluate(plan, solver, rates).logs, log_shares)[1]
    plan = recounted(plan, histories.segment_weights(count * chances))
    solution = solve_accurately(plan, rates, solver, numerics)
    return _mattering(plan, solution, solution.unresolved, float(count @ histories.mixed(solution.logs, log_shares)[0]))
