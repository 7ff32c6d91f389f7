"""The timeline as *moves*, each one solve, and the *stops* between them.

A stop is a run of searches with no movement in between: one instant, or several across days of zero activity. All that
happens in a stop multiplies the density by a constant on each piece of the map, so it is done exactly, with no solve.
The multipliers are kept as a running sum of logs over *ticks*, one for each instant and one for each leg of time.
"""

from dataclasses import dataclass

import numpy as np

from fem_diffusion.study.rates import Layout


@dataclass(frozen=True, eq=False)
class Schedule:
    """Move s leads from stop s to stop s + 1."""

    span_leg: np.ndarray
    """Each span's leg. Neighbouring spans share a leg when one solve can serve them."""
    leg_tick: np.ndarray
    move_leg: np.ndarray
    """The legs with some activity."""
    instant_tick: np.ndarray
    instant_stop: np.ndarray
    stop_ticks: np.ndarray
    """Stop s has the ticks `stop_ticks[s]:stop_ticks[s + 1]`, the last of them that of the move that leaves it."""

    @classmethod
    def of(cls, layout: Layout) -> "Schedule":
        spans, instants = layout.timeline.spans, layout.timeline.instants

        def same(values: np.ndarray) -> np.ndarray:
            return np.asarray(values == np.roll(values, 1))

        # Two spans' operators commute if they are proportional, or differ only by a uniform mortality.
        commute = same(layout.D_regime) & (layout.uniform_mu | (same(layout.mu_regime) & same(spans.activity)))
        begins = np.isin(spans.start, instants) | ~commute
        span_leg = np.cumsum(begins) - 1
        leg_start = spans.start[begins]
        leg_tick = np.arange(len(leg_start)) + np.searchsorted(instants, leg_start, side="right")
        instant_tick = np.arange(len(instants)) + np.searchsorted(leg_start, instants)
        move_leg = np.flatnonzero(np.bincount(span_leg, spans.activity) > 0)
        stop_ticks = np.concatenate([[0], leg_tick[move_leg] + 1, [len(leg_start) + len(instants)]])
        instant_stop = np.searchsorted(stop_ticks, instant_tick, side="right") - 1
        return cls(span_leg, leg_tick, move_leg, instant_tick, instant_stop, stop_ticks)
