"""The timeline as a row of *events*: its instants, and the steps of time between them.

A step with some activity is a *move*, and needs a solve. Every other event only multiplies the density by a constant
on each piece of the map, so it is applied exactly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.model.movement import Movement
from fem_diffusion.study.timeline import Timeline, ranges


def stretches(plan: Plan) -> np.ndarray:
    """The first span of each run of spans that one solve can serve."""
    layout = plan.layout
    timeline = plan.timeline
    spans = timeline.spans

    def as_before(values: np.ndarray) -> np.ndarray:
        return np.asarray(values == np.roll(values, 1))

    # Two spans' operators commute if they are proportional, or differ only by a mortality that all habitats share.
    no_traps = ~np.isin(np.arange(len(spans.start)), timeline.trapping.span)
    same_losses = as_before(layout.loss_kind) & as_before(spans.activity)
    commute = as_before(layout.movement_kind) & (same_losses | (layout.uniform_mu & no_traps))
    return np.flatnonzero(np.isin(spans.start, timeline.instants) | ~commute)


def summed(movement: Movement, first_span: np.ndarray) -> Movement:
    """The movement in each stretch, from that in each span."""
    sums = (np.add.reduceat(array, first_span, axis=-2) for array in movement[1:])
    return Movement(movement.k[..., first_span, :], *sums)


@dataclass(frozen=True, eq=False)
class Schedule:
    timeline: Timeline
    first_span: np.ndarray
    """Of each stretch."""
    step_stretch: np.ndarray
    """A stretch is one step, or with a strong drift is cut into several equal ones."""
    step_event: np.ndarray
    instant_event: np.ndarray
    move_step: np.ndarray

    @classmethod
    def of(cls, plan: Plan, cuts: tuple[int, ...]) -> "Schedule":
        """`cuts` is the number of steps in each stretch; empty for one in each."""
        timeline = plan.timeline
        first_span = plan.prepared(stretches)
        stretch = np.repeat(np.arange(len(first_span)), cuts or 1)
        start = timeline.spans.start[first_span][stretch]
        step_event = np.arange(len(start)) + np.searchsorted(timeline.instants, start, side="right")
        instant_event = np.arange(len(timeline.instants)) + np.searchsorted(start, timeline.instants)
        active = np.add.reduceat(timeline.spans.activity, first_span) > 0
        return cls(timeline, first_span, stretch, step_event, instant_event, np.flatnonzero(active[stretch]))

    @property
    def events(self) -> int:
        return len(self.step_event) + len(self.instant_event)

    @cached_property
    def step_share(self) -> np.ndarray:
        """(steps, 1): of its stretch."""
        return np.asarray(1 / np.bincount(self.step_stretch)[self.step_stretch, None])

    @cached_property
    def span_stretch(self) -> np.ndarray:
        return np.searchsorted(self.first_span, np.arange(len(self.timeline.spans.start)), side="right") - 1

    @cached_property
    def move_event(self) -> np.ndarray:
        return np.asarray(self.step_event[self.move_step])

    @cached_property
    def catches(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each event and site at which an animal may be caught, with the instant at which that is recorded.

        They are sorted by that instant, and then by site.
        """
        timeline = self.timeline
        trapping = self.timeline.trapping
        stretch = self.span_stretch[trapping.span]
        owner, step = ranges(*(np.searchsorted(self.step_stretch, stretch, side=side) for side in ("left", "right")))
        searches = [timeline.search_instant, timeline.search_site, self.instant_event[timeline.search_instant]]
        traps = [trapping.emptied[owner], trapping.site[owner], self.step_event[step]]
        instant, site, event = np.unique(np.hstack([searches, traps]).astype(int), axis=1)
        return event, site, instant

    @cached_property
    def trap_free(self) -> np.ndarray:
        """(moves, 1): whether no trap is open."""
        return ~np.isin(self.move_event, self.catches[0])[:, None]

    def to_spans(self, by_step: np.ndarray) -> np.ndarray:
        """A gradient in what is summed over a step, as one in its spans' parts."""
        first_step = np.flatnonzero(np.diff(self.step_stretch, prepend=-1))
        return np.asarray(np.add.reduceat(by_step * self.step_share, first_step)[self.span_stretch])
