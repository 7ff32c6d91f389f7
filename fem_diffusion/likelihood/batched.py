"""The likelihood of all animals at once, with its exact gradient by the adjoint method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fem_diffusion.likelihood.coefficients import Coefficients
from fem_diffusion.likelihood.floor import floored_log
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.sweeps import Sweep
from fem_diffusion.study.rates import Rates
from fem_diffusion.threads import thread_count, thread_map


class Adjoint(NamedTuple):
    """The derivatives in what one sweep was given, step by step."""

    inject: np.ndarray
    carry: np.ndarray
    weights: np.ndarray
    shares: np.ndarray | None = None
    """How much of the log-likelihood rests on each unknown, if the solver was asked to measure that."""


Reverse = Callable[[np.ndarray], Adjoint]
Runner = Callable[[Sweep, np.ndarray, np.ndarray, bool], tuple[np.ndarray, Reverse | None]]
"""Runs a sweep, given `carry` (steps, pieces), `inject` (steps, pieces, lanes) and whether it will be reversed.

Returns the integral of w over each piece after each step, and if so the function that takes derivatives in those.
"""


class Solver(Protocol):
    """What advances densities: the finite elements in full, or a reduced model of them."""

    width: int | None
    """The lanes in a block, or None for any number."""

    def runner(self, weights: np.ndarray) -> Runner:
        """Prepare for moves with these (moves, habitats, 3) weights."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    loglik: float
    probability: np.ndarray
    """By segment."""
    logs: np.ndarray
    """The floored log of each probability."""
    gradient: Rates | None
    shares: np.ndarray | None


class _Group:
    """The evaluation of one group, which fills its own segments' places in the shared arrays."""

    def __init__(self, plan: Plan, rates: Rates, group: int, weights: np.ndarray, probability: np.ndarray) -> None:
        self.weights, self.probability = weights, probability
        self.coefficients = c = Coefficients(plan, rates, group)
        self.group, segments, stop = group, plan.segments, plan.schedule.instant_stop
        self.own = np.flatnonzero(segments.group == group)
        self.still_segment = plan.still.segment[c.terms]
        np.add.at(probability, self.still_segment, c.still)
        self.first, self.last = stop[segments.release_instant], stop[segments.instant]
        self.reach = c.reach[self.last] - c.reach[self.first]
        self.exponent = np.divide(segments.gap**2, 4 * self.reach, out=np.zeros(len(segments)), where=self.reach > 0)

    def _sweep(self, sweep: Sweep, run: Runner, gradient: bool) -> tuple[np.ndarray, Adjoint] | None:
        c, ends = self.coefficients, self.coefficients.ends.ravel()
        shape = (len(sweep.moves), c.carry.shape[1], sweep.keep.shape[1])
        inject = np.bincount(sweep.inject_slot, ends[sweep.inject_end], np.prod(shape)).reshape(shape)
        integrals, reverse = run(sweep, c.carry[sweep.stops], inject, gradient)
        read, own = integrals.ravel()[sweep.read_slot], sweep.segments
        self.probability[own] += sweep.sign * np.bincount(sweep.read_segment, read * ends[sweep.read_end], len(own))
        if not gradient or reverse is None:
            return None
        slope = (sweep.sign * self.weights[own] * floored_log(self.probability[own], self.exponent[own])[1])[
            sweep.read_segment
        ]
        adjoint = reverse(np.bincount(sweep.read_slot, slope * ends[sweep.read_end], np.prod(shape)).reshape(shape))
        on_ends = np.bincount(sweep.read_end, slope * read, len(ends))
        return on_ends + np.bincount(sweep.inject_end, adjoint.inject.ravel()[sweep.inject_slot], len(ends)), adjoint

    def run(self, solver: Solver, logs: np.ndarray, gradient: bool) -> tuple[tuple[np.ndarray, ...], list[np.ndarray]]:
        """The group's gradient, and its sweeps' shares."""
        c, own = self.coefficients, self.own
        sweeps = c.plan.sweeps(solver.width)[self.group]
        runner = solver.runner(c.weights)
        spread = thread_map if solver.width else map
        results = list(spread(lambda sweep: self._sweep(sweep, runner, gradient), sweeps))
        logs[own], by_probability, by_exponent = floored_log(self.probability[own], self.exponent[own])
        if not gradient:
            return (), []
        slopes, shares = c.zero_slopes(), []
        for sweep, result in zip(sweeps, results, strict=True):
            assert result is not None
            slopes.ends += result[0].reshape(c.ends.shape)
            slopes.carry[sweep.stops] += result[1].carry
            slopes.weights[sweep.moves] += result[1].weights
            shares += [] if result[1].shares is None else [result[1].shares]
        slopes.still += (self.weights[own] * by_probability)[np.searchsorted(own, self.still_segment)]
        by_reach = (
            -self.weights[own] * by_exponent * self.exponent[own] / np.where(self.reach[own] > 0, self.reach[own], 1)
        )
        slopes.reach += np.bincount(self.last[own], by_reach, len(c.reach)) - np.bincount(
            self.first[own], by_reach, len(c.reach)
        )
        return c.pull(slopes), [np.sum(shares, axis=0)] if shares else []


def evaluate(
    plan: Plan, solver: Solver, rates: Rates, *, weights: np.ndarray | None = None, gradient: bool = False
) -> Evaluation:
    """The log-likelihood. `weights` replaces the number of animals with each segment."""
    counts = plan.segments.count if weights is None else weights
    probability, logs = (plan.segments.site < 0).astype(float), np.empty(len(counts))
    plan.sweeps(solver.width)
    spread = thread_map if solver.width and plan.groups >= 4 * thread_count() else map
    results = list(
        spread(lambda g: _Group(plan, rates, g, counts, probability).run(solver, logs, gradient), range(plan.groups))
    )
    slopes = Rates(*map(np.stack, zip(*(result[0] for result in results), strict=True))) if gradient else None
    shares = [share for result in results for share in result[1]]
    return Evaluation(
        float(np.sum(counts * logs)), probability, logs, slopes, np.sum(shares, axis=0) if shares else None
    )
