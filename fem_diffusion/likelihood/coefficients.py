"""From one group's rates to the numbers that its sweeps take, and back for the gradient."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.sweeps import LEAVE, MEET
from fem_diffusion.study.rates import Rates

_SURE = 40.0
"""Minus the log of the least chance of being missed, which keeps p = 1 finite."""


@dataclass
class Slopes:
    """The log-likelihood's derivatives in the attributes of `Coefficients` with the same names."""

    ends: np.ndarray
    carry: np.ndarray
    weights: np.ndarray
    still: np.ndarray
    reach: np.ndarray


class Coefficients:
    """The exact multipliers of every stop, and the weights of every move."""

    def __init__(self, plan: Plan, rates: Rates, group: int) -> None:
        self.plan = plan
        timeline, schedule, pieces = plan.timeline, plan.schedule, plan.pieces
        spans, legs = timeline.spans, np.flatnonzero(np.diff(schedule.span_leg, prepend=-1))
        self._k, self._logit = np.exp(rates.k[group]), rates.p[group]
        self._spreading = np.exp(rates.D[group]) * (spans.activity * spans.length)[:, None]
        self._dying = np.exp(rates.mu[group]) * spans.length[:, None]
        spreading, dying = np.add.reduceat(self._spreading, legs)[schedule.move_leg], np.add.reduceat(self._dying, legs)

        # The mortality that all habitats share is taken out of a move and applied exactly.
        moving = dying[schedule.move_leg]
        self._safest, self._fastest = moving.argmin(axis=1), spreading.argmax(axis=1)
        dying[schedule.move_leg] = shared = moving.min(axis=1, keepdims=True)
        self.weights = np.stack([np.ones_like(moving), moving - shared, spreading], axis=-1) * self._k[:, None]
        """(moves, habitats, 3), as `fem.stepper.Step` takes them."""
        self.reach = np.concatenate([[0], np.cumsum(spreading.max(axis=1))])
        """∫ q D dt in the fastest habitat, up to each stop."""

        miss = np.zeros(
            (len(timeline.instants), pieces.site.max() + 2)
        )  # the last column serves ground outside the sites
        self._missed = np.minimum(timeline.effort * np.logaddexp(0, self._logit), _SURE)
        miss[timeline.search_instant, timeline.search_site] = -self._missed
        self._found = -np.expm1(miss[:, pieces.site])
        ticks = np.zeros((schedule.stop_ticks[-1] + 1, len(pieces.site)))
        ticks[schedule.instant_tick + 1] = miss[:, pieces.site]
        ticks[schedule.leg_tick + 1] = -dying[:, pieces.habitat]
        log = np.cumsum(ticks, axis=0)

        k, bounds, tick = self._k[pieces.habitat], log[schedule.stop_ticks], schedule.instant_tick
        self.carry = k * np.exp(np.diff(bounds, axis=0))
        """(stops, pieces): turns w on entering a stop into the density on leaving it."""
        self._arrive = k * np.exp(log[tick] - bounds[schedule.instant_stop])
        self.ends = np.empty((2, *self._found.shape))
        """(2, instants, pieces): the density with which a release leaves its stop; what turns w into a capture."""
        self.ends[LEAVE] = np.exp(bounds[schedule.instant_stop + 1] - log[tick + 1])
        self.ends[LEAVE] /= np.bincount(pieces.site + 1, pieces.area)[pieces.site + 1]
        self.ends[MEET] = self._arrive * self._found

        terms = plan.still
        self.terms = np.flatnonzero(plan.segments.group[terms.segment] == group)
        """The group's part of the plan's still terms."""
        self._piece, self._instant = terms.piece[self.terms], terms.instant[self.terms]
        self._from = tick[terms.release_instant[self.terms]] + 1
        self._stayed = terms.share[self.terms] * np.exp(
            log[tick[self._instant], self._piece] - log[self._from, self._piece]
        )
        self.still = self._stayed * self._found[self._instant, self._piece]
        """The value of each of those terms."""

    def zero_slopes(self) -> Slopes:
        return Slopes(
            *(np.zeros_like(array) for array in (self.ends, self.carry, self.weights, self.still, self.reach))
        )

    def pull(self, slopes: Slopes) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The gradient in the group's log D, log mu, log k and logit p."""
        timeline, schedule, pieces = self.plan.timeline, self.plan.schedule, self.plan.pieces
        tick, stop, bounds = schedule.instant_tick, schedule.instant_stop, schedule.stop_ticks
        (leave, meet), carry, still = slopes.ends * self.ends, slopes.carry * self.carry, slopes.still * self.still
        log = np.zeros((bounds[-1] + 1, len(pieces.site)))
        log[bounds[1:]] += carry
        log[bounds[:-1]] -= carry
        log[tick] += meet
        log[tick + 1] -= leave
        np.add.at(log, bounds[stop], -meet)
        np.add.at(log, bounds[stop + 1], leave)
        np.add.at(log, (tick[self._instant], self._piece), still)
        np.add.at(log, (self._from, self._piece), -still)
        ticks = np.cumsum(log[::-1], axis=0)[::-1]

        found = slopes.ends[MEET] * self._arrive
        np.add.at(found, (self._instant, self._piece), slopes.still * self._stayed)
        miss = np.zeros((pieces.site.max() + 2, len(tick)))
        np.add.at(miss, pieces.site, (ticks[tick + 1] - found * (1 - self._found)).T)
        p = (
            -miss[timeline.search_site, timeline.search_instant]
            * timeline.effort
            * expit(self._logit)
            * (self._missed < _SURE)
        )

        to_habitats = np.eye(len(self._k))[pieces.habitat]
        k = (carry.sum(axis=0) + meet.sum(axis=0)) @ to_habitats + (slopes.weights * self.weights).sum(axis=(0, 2))
        moves = np.arange(len(schedule.move_leg))
        dying = -ticks[schedule.leg_tick + 1] @ to_habitats
        moving = slopes.weights[:, :, 1] * self._k
        moving[moves, self._safest] += dying[schedule.move_leg].sum(axis=1) - moving.sum(axis=1)
        dying[schedule.move_leg] = moving
        spreading = np.zeros_like(dying)
        spreading[schedule.move_leg] = slopes.weights[:, :, 2] * self._k
        spreading[schedule.move_leg, self._fastest] += np.cumsum(slopes.reach[::-1])[::-1][1:]
        return spreading[schedule.span_leg] * self._spreading, dying[schedule.span_leg] * self._dying, k, p
