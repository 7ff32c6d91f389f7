"""One source of numerical error, measured segment by segment against a solver that is finer in that alone."""

from dataclasses import dataclass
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
_NOISE = 1e-12
"""A negative probability larger than this is the mesh's doing, and not rounding."""


class Source(NamedTuple):
    """How far a measured difference can be trusted. The `accuracy` benchmark would show these to be wrong."""

    likely: float
    """The true error is about this multiple of the difference, and is corrected by it."""
    doubt: float
    """What that may leave of the differences' sum."""
    scatter: float
    """Likewise of their root sum of squares, which need not cancel as they did. It also bounds, in standard errors, how
    far they can move an estimate."""
    segment_doubt: float
    """Likewise of the worst one."""
    allowed: float
    """The share of the tolerance above which the solver is made finer in this respect."""


SOURCES = {
    "mesh": Source(likely=1.35, doubt=0.3, scatter=0.5, segment_doubt=0.7, allowed=1.0),
    "modes": Source(likely=1.1, doubt=0.15, scatter=0.4, segment_doubt=0.4, allowed=0.35),
    "time": Source(likely=0.0, doubt=1.0, scatter=0.5, segment_doubt=1.0, allowed=0.2),
}


@dataclass(frozen=True, eq=False)
class Difference:
    """One source's error, as it was measured."""

    source: Source
    solver: Solver
    finer: Solver
    logs: np.ndarray
    """The segments' logs by `solver`."""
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
        # Far out in the tail both may be negative. Then their logs agree, though neither is any good.
        errors[(np.maximum(rough.probability, fine.probability) <= 0) & (larger * scale > _NOISE)] = -1.0
        loglik = source.doubt * abs(count @ errors) + source.scatter * np.sqrt(count @ errors**2)
        # In a mixture, the finer solver would give more animals to a segment that it finds more probable.
        animals = count * np.exp(np.clip(-errors, 0, 50))
        relevance = bound * np.minimum(animals / _WHOLE, 1)
        segment = source.segment_doubt * np.abs(relevance * errors).max(initial=0)
        return cls(source, solver, finer, rough.logs, errors, larger, relevance, float(loglik), float(segment))

    @property
    def correction(self) -> np.ndarray:
        """What is added to each segment's log. Only a small difference is carried on past the finer solver's."""
        likely = self.source.likely
        return np.asarray(-min(likely, 1) * self.errors - max(likely - 1, 0) * np.clip(self.errors, -0.3, 0.3))

    def too_large(self, tolerance: float) -> bool:
        return max(self.loglik, self.segment / SEGMENT_TOLERANCE) > self.source.allowed * tolerance
