"""Where on the mesh the log-likelihood's error arises: the adjoint solution, weighed by the segments' own errors."""

import numpy as np

from fem_diffusion.fem.adapt import triangle_errors
from fem_diffusion.likelihood.differences import SEGMENT_TOLERANCE, Difference
from fem_diffusion.likelihood.evaluate import indicators_by_unknown
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.study.rates import Rates

_LARGEST = 0.2
"""A segment's error counts as at most this, or one wild segment would take all the new triangles."""
_FEW = 16
"""So many segments fill two blocks of columns, so refining for them alone costs little."""
_TINY = 1e-300


def error_indicators(plan: Plan, rates: Rates, mesh: Difference) -> np.ndarray:
    """Each triangle's part in the error that is left. A segment is weighed by the derivative of that in its own."""
    count = plan.segments.count
    source = mesh.source
    errors = np.clip(mesh.errors, -_LARGEST, _LARGEST)
    by_sum = source.of_sum * count * np.sign(count @ errors)
    by_scatter = source.of_scatter * count * errors / (np.sqrt(count @ errors**2) + _TINY)
    # The 4-norm is a smooth stand-in for the worst segment.
    relevant = mesh.relevance * errors
    by_worst = source.of_worst * mesh.relevance * relevant**3 / (np.sum(relevant**4) ** 0.75 + _TINY)
    weights = mesh.loglik * (by_sum + by_scatter) + mesh.segment * by_worst / SEGMENT_TOLERANCE**2
    by_unknown = indicators_by_unknown(plan, mesh.finer, rates, weights / mesh.larger)
    return triangle_errors(mesh.finer.space, np.nan_to_num(by_unknown))


def few_at_fault(plan: Plan, mesh: Difference, tolerance: float) -> Plan | None:
    """The plan of a few recaptures that have nearly all of a large error, as long moves do; or None."""
    segments = plan.segments
    squares = segments.count * mesh.errors**2
    worst = np.sort(np.argsort(-squares)[:_FEW])
    worst = worst[(squares[worst] > (0.1 * tolerance) ** 2) & (segments.place[worst] >= 0)]
    large = mesh.loglik > 3 * tolerance and squares[worst].sum() > 0.9 * squares.sum()
    if not large or len(segments) < 4 * len(worst):
        return None
    return Plan(segments.chosen(worst, segments.group[worst]), plan.layout)
