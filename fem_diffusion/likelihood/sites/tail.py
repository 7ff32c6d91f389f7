"""How many more poles the farthest move needs. Their error is absolute, and a far move's probability is tiny."""

import math

import numpy as np

from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.model.movement import Movement

_DEEPEST = 4
"""More would go below the least probability that can be resolved."""


def tail_depth(exponent: float) -> int:
    """The blocks of poles to add, so that a move with this `FarMoves.exponent` is within about 1%.

    It is fitted to three studies, at values of D over a range of 60. Too few would let a fit follow noise until its
    first check, and too many would slow every evaluation.
    """
    return int(np.clip(0.88 * math.sqrt(exponent) - 0.4, 0, _DEEPEST))


class FarMoves:
    """The segments that end away from where they began."""

    def __init__(self, plan: Plan) -> None:
        segments = plan.segments
        moved = np.flatnonzero(segments.gap > 0)
        ends = (segments.release_instant, segments.release_place, segments.instant, segments.place)
        shape = (len(segments.instants), plan.places.sites) * 2
        move = np.ravel_multi_index(tuple(array[moved] for array in ends), shape)
        order = np.argsort(move, kind="stable")
        moved = moved[order]
        self._first_of_move = np.flatnonzero(np.diff(move[order], prepend=-1))
        self._group = segments.group[moved]
        self._start = plan.timeline.spans_before[segments.release_instant[moved]]
        self._end = plan.timeline.spans_before[segments.instant[moved]]
        self._gap = segments.gap[moved]

    def exponent(self, movement: Movement) -> float:
        """The greatest distance² / (4 D t) of a move, in the fastest habitat.

        Each class of a mixture has the same move, and only the fastest class's probability matters.
        """
        if not len(self._gap):
            return 0.0
        clock = np.zeros((len(movement.spreading), movement.spreading.shape[1] + 1))
        np.cumsum(movement.spreading.max(axis=2), axis=1, out=clock[:, 1:])
        lag = clock[self._group, self._end] - clock[self._group, self._start]
        exponent = np.divide(self._gap**2, 4 * lag, out=np.zeros(len(lag)), where=lag > 0)
        return float(np.minimum.reduceat(exponent, self._first_of_move).max())
