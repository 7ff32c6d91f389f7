"""One source of numerical error, measured segment by segment against a solver that is finer in that alone."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_diffusion.likelihood.evaluate import Evaluation, evaluate
from fem_diffusion.likelihood.floor import RESOLVED
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.study.rates import Rates

SEGMENT_TOLERANCE = 0.3
"""The relative error allowed in a segment, for each unit of error allowed in the log-likelihood."""
SEGMENT_FLOOR = 1e-6
"""The least probability to which that applies."""
_WHOLE = 0.1
"""The expected number of animals from which a segment's error counts in full. A mixture has many with far fewer."""
_ALIKE_ON_AVERAGE = 0.05
"""While the segments' logs have changed by less on average, an error that was measured is taken to hold."""
_ALIKE_AT_MOST = 1.0
"""Likewise of the greatest change."""
_SMALL = 0.3
"""A difference in a segment's log up to which it behaves as a first-order error does."""
_NOISE = 1e-12
"""A negative probability larger than this is the mesh's doing, and not rounding."""


class Source(NamedTuple):
    """How far a measured difference can be trusted. The `accuracy` benchmark would show these to be wrong."""

    likely: float
    """The true error is about this multiple of the difference, and is corrected by it."""
    of_sum: float
    """What that may leave of the differences' sum."""
    of_scatter: float
    """Likewise of their root sum of squares, which need not cancel as they did. It also bounds, in standard errors,
    how far they can move an estimate."""
    of_worst: float
    """Likewise of the worst one."""
    allowed: float
    """The share of the tolerance above which the solver is made finer in this respect."""
    absolute: bool = False
    """Whether it errs by an amount, and not by a share, so that it matters most in the least probable segments."""


SOURCES = {
    "mesh": Source(likely=1.35, of_sum=0.3, of_scatter=0.5, of_worst=0.7, allowed=1.0),
    "modes": Source(likely=1.1, of_sum=0.15, of_scatter=0.4, of_worst=0.4, allowed=0.35),
    "time": Source(likely=0.0, of_sum=1.0, of_scatter=0.5, of_worst=1.0, allowed=0.2, absolute=True),
}


def _in_a_mixture(count: np.ndarray, gain: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The animals on each segment, and the error of each of them. `gain` is how far its log lies above `counted_at`.

    A component that holds a small share of an animal adds its probability to the others', and not its log. So the
    share follows the probability, and even one that is all noise can lose no more than itself.
    """
    recounted = count * np.exp(np.minimum(gain, 50))
    minor = (count < _WHOLE) & (recounted < 1)
    felt = np.where(minor, -np.sign(errors) * np.expm1(-np.abs(errors)), errors)
    return np.where(count < _WHOLE, np.minimum(recounted, 1), count), felt


@dataclass(frozen=True, eq=False)
class Difference:
    """One source's error, as it was measured."""

    source: Source
    solver: Solver
    finer: Solver
    logs: np.ndarray
    """The segments' logs by `solver`."""
    fine: Evaluation
    errors: np.ndarray
    """Those less the logs by `finer`; 0 for a segment that neither resolves."""
    larger: np.ndarray
    """The size of each one's larger probability, or the least that can be resolved."""
    relevance: np.ndarray
    """From 0 to 1: how far each segment's own error counts. It does not if it is improbable, or no animal has it."""
    loglik: float
    """What is left, after the correction, in the log-likelihood."""
    segment: float
    """And in the worst segment."""

    @classmethod
    def of(cls, name: str, plan: Plan, rates: Rates, solver: Solver, rough: Evaluation, finer: Solver) -> "Difference":
        source = SOURCES[name]
        count = plan.segments.count
        fine = evaluate(plan, finer, rates)
        scale = plan.segments.scale
        larger = np.maximum(np.maximum(np.abs(rough.probability), np.abs(fine.probability)), RESOLVED / scale)
        errors = np.where(larger * scale > 1.01 * RESOLVED, rough.logs - fine.logs, 0)
        bound = larger * scale > SEGMENT_FLOOR
        # Far out in the tail both may be negative. Then their logs agree, though neither is any good. That is the
        # mesh's fault, and another source's only as far as the two differ.
        negative = (np.maximum(rough.probability, fine.probability) <= 0) & (larger * scale > _NOISE)
        apart = np.abs(rough.probability - fine.probability) / larger
        errors[negative] = -1.0 if name == "mesh" else -apart[negative]
        # In a mixture, the finer solver would give more animals to a segment that it finds more probable.
        animals = count * np.exp(np.clip(-errors, 0, 50))
        felt = errors
        if plan.counted_at is not None:
            count, felt = _in_a_mixture(count, np.maximum(rough.logs, fine.logs) - plan.counted_at, errors)
            animals = count
        loglik = source.of_sum * abs(count @ felt) + source.of_scatter * np.sqrt(count @ felt**2)
        relevance = bound * np.minimum(animals / _WHOLE, 1)
        segment = source.of_worst * np.abs(relevance * errors).max(initial=0)
        return cls(source, solver, finer, rough.logs, fine, errors, larger, relevance, float(loglik), float(segment))

    @property
    def correction(self) -> np.ndarray:
        """What is added to each segment's log. Only a small difference is carried on past the finer solver's."""
        likely = self.source.likely
        return np.asarray(-min(likely, 1) * self.errors - max(likely - 1, 0) * np.clip(self.errors, -_SMALL, _SMALL))

    def correction_of(self, plan: Plan, evaluation: Evaluation) -> np.ndarray:
        """The `correction`, for an evaluation that may be on another mesh or have other modes.

        A segment that came out near 0 has a huge one. On any other value of that segment it would make a probability
        far above 1, which would take over a mixture. So it is cut where the segment has changed, or holds few animals.
        """
        doubtful = (np.abs(self.logs - evaluation.logs) > _ALIKE_AT_MOST) | (plan.segments.count < _WHOLE)
        return np.where(doubtful, np.minimum(self.correction, _SMALL), self.correction)

    def holds_for(self, plan: Plan, evaluation: Evaluation) -> bool:
        """Whether it need not be measured again for an evaluation on another mesh, or at other values."""
        count = plan.segments.count
        weight = np.minimum(count / _WHOLE, 1) if self.source.absolute else self.relevance
        change = weight * np.abs(self.logs - evaluation.logs)
        return bool(count @ change <= _ALIKE_ON_AVERAGE * count.sum() and change.max() <= _ALIKE_AT_MOST)

    def without_finer(self) -> "Difference":
        """The numbers alone, for keeping: the finer solver takes several times the memory of the other."""
        return self if self.finer is self.solver else replace(self, finer=self.solver)

    def too_large(self, tolerance: float) -> bool:
        return max(self.loglik, self.segment / SEGMENT_TOLERANCE) > self.source.allowed * tolerance
