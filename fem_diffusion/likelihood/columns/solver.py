"""Sweeps on the whole finite-element space."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import MOST_DRIFT, NO_DRIFT, PRECISE, QUICK, factor_shape, factorise, pole_entries
from fem_diffusion.kernels.sweep import advance, retrace
from fem_diffusion.kernels.vectors import LANES, POLES, ROW, scratch
from fem_diffusion.likelihood.columns.schedule import stretches, summed
from fem_diffusion.likelihood.columns.sweeps import Packing, Sweep
from fem_diffusion.likelihood.columns.terms import Chances
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Gradient, Resolution
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards
from fem_diffusion.threads import thread_count, thread_map

FACTOR_BYTES = 900_000_000
"""Memory for factors. The kinds of step that do not fit are factored each time that they are taken."""
TAPE_BYTES = 300_000_000
"""Memory, over all threads, for the poles' solutions that a gradient needs. The rest are solved again."""
_MOST_CUTS = 32
"""Steps into which drift may cut a stretch, at the first level. Without a limit, a wild trial could take hours."""
_DRIFT_LEVELS = 5


def kinds_of(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first move of each kind, and each move's kind. Weights that differ only by rounding are of one kind."""
    mantissa, power = np.frexp(weights)
    kinds: dict[bytes, int] = {}
    kind = np.array([kinds.setdefault(key.tobytes(), len(kinds)) for key in np.ldexp(mantissa.round(12), power)], int)
    return np.unique(kind, return_index=True)[1], kind


class _Factors:
    """Those of one group's moves."""

    def __init__(self, space: Space, weights: np.ndarray, shape: tuple[int, ...], room: float) -> None:
        self.space = space
        self.weights = weights
        self.shape = shape
        first, kind = kinds_of(weights)
        common = np.argsort(-np.bincount(kind), kind="stable")
        held = min(len(first), max(1, int(room // (8 * math.prod(shape)))))
        self.held = scratch("factors", held, *shape)
        self.slot = np.argsort(common)[kind]
        self._first = first[common]
        thread_map(lambda slot: factorise(space, weights[self._first[slot]], self.held[slot]), range(held))

    def runs(self, moves: np.ndarray, order: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The steps `order` of a sweep in runs, each as the kernels' `steps` and `factors`."""
        slot = self.slot[moves[order]]
        missing = np.where(slot < len(self.held), -1, slot)
        for run in np.split(np.arange(len(order)), np.flatnonzero(np.diff(missing)) + 1):
            if missing[run[0]] < 0:
                yield np.column_stack([order[run], slot[run]]), self.held
            else:
                own = scratch("own factors", 1, *self.shape)
                factorise(self.space, self.weights[self._first[slot[run[0]]]], own[0])
                yield np.column_stack([order[run], 0 * run]), own


class _Slopes(NamedTuple):
    """Of one sweep: in the logs of its inlets, outlets and carry, and in its moves' weights; and the shares."""

    inlets: np.ndarray
    outlets: np.ndarray
    carry: np.ndarray
    weights: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True, eq=False)
class _Group:
    """The evaluation of one group, which fills its own segments' places in `probability`."""

    grid: tuple[Any, ...]
    chances: Chances
    carry: np.ndarray
    """(moves + 1, pieces)"""
    factors: _Factors
    probability: np.ndarray
    gradient: Gradient | None

    def sweep(self, sweep: Sweep) -> _Slopes | None:
        n = self.factors.space.size
        steps = len(sweep.moves)
        blocks = self.factors.shape[0]
        taped = 1
        if self.gradient:
            taped = int(np.clip(TAPE_BYTES // (thread_count() * 8 * blocks * n * ROW), 1, steps))
        w = scratch("w", steps + 1 if self.gradient else 1, n, LANES)
        x = scratch("x", taped, blocks, n, ROW)
        f, h = scratch("f", 2, n, LANES)
        w[0] = 0
        carry = self.carry[sweep.moves + sweep.backward]
        course = (pole_entries(blocks * POLES), sweep.backward, carry, sweep.keep)
        amounts = self.chances(sweep.inlets.terms)
        sign = -1 if sweep.backward else 1
        taps = (sweep.inlets.arrays, amounts, sweep.outlets.arrays)
        readings = np.empty(len(sweep.outlets.owner))
        for run, factors in self.factors.runs(sweep.moves, np.arange(steps)):
            advance(self.grid, course, run, factors, *taps, readings, f, x, w)
        worth = sign * self.chances(sweep.outlets.terms)
        self.probability[sweep.segments] += np.bincount(sweep.outlets.owner, worth * readings, len(sweep.segments))
        if self.gradient is None:
            return None

        seeds = worth * self.gradient.slope(sweep.segments, self.probability[sweep.segments])[sweep.outlets.owner]
        by_amount = np.empty(len(amounts))
        by_carry = 0 * carry
        (by_weight, by_drift) = np.zeros((2, *carry.shape, 3, LANES))
        shares = np.zeros(0 if self.gradient.shares is None else n)
        slopes = (by_amount, by_carry, by_weight, by_drift, shares, self.chances.weights[sweep.moves].copy())
        h[:] = 0
        for run, factors in self.factors.runs(sweep.moves, np.arange(steps)[::-1]):
            retrace(self.grid, course, run, factors, *taps, seeds, (f, x, w, scratch("y", blocks, n, ROW), h), slopes)
        by_weights = np.concatenate([by_weight, by_drift[:, :, 1:]], axis=2).sum(axis=3)
        return _Slopes(by_amount * amounts, seeds * readings, by_carry * carry, by_weights, shares)


class Columns:
    """A `Solver` for every design. Its work grows with the releases and the days."""

    def __init__(self, space: Space, resolution: Resolution, held: tuple[int, tuple[int, ...]] | None = None) -> None:
        """`held` is the pole pairs and the steps, if `smooth_at` has chosen them."""
        self.space = space
        self.resolution = resolution
        self._held = held

    def smooth_at(self, plan: Plan, movement: Movement) -> "Columns":
        weaker, stronger = (self._steps(plan, movement.part(share)) for share in (0.9, 1.1))
        return self if weaker == stronger else Columns(self.space, self.resolution, stronger)

    def finer(self, plan: Plan) -> dict[str, tuple[Resolution, Resolution]]:
        if self.resolution.time >= (_DRIFT_LEVELS if plan.layout.drifts else 1):
            return {}
        following = replace(self.resolution, time=self.resolution.time + 1)
        return {"time": (following, following)}

    def cost(self, plan: Plan) -> float:
        work = plan.prepared(Packing, ()).work
        entries = np.diff(self.space.pattern.start).astype(float)
        steps = sum(len(sweep.moves) for group in work for sweep in group.sweeps)
        kinds = plan.groups * len(np.unique(plan.timeline.spans.activity * plan.timeline.spans.length))
        pairs = PRECISE if self.resolution.time else QUICK
        return float(pairs * (steps * 20 * LANES * entries.sum() + kinds * 16 * (entries**2).sum()))

    def _steps(self, plan: Plan, movement: Movement) -> tuple[int, tuple[int, ...]]:
        """The pole pairs, and the number of steps in each stretch, that keep the drift within what the poles hold."""
        level = self.resolution.time
        if not plan.layout.drifts:
            return PRECISE if level else QUICK, ()
        number = np.nan_to_num(summed(movement, plan.prepared(stretches)).drift_number.max(axis=0))
        if not level and number.max() <= MOST_DRIFT[QUICK]:
            return QUICK, ()
        cuts = np.clip(np.ceil(number * 2**level / MOST_DRIFT[PRECISE]), 1, _MOST_CUTS * 2**level).astype(int)
        return PRECISE, tuple(cuts.tolist()) if cuts.max() > 1 else ()

    def probabilities(self, plan: Plan, movement: Movement, hazards: Hazards, gradient: Gradient | None) -> np.ndarray:
        space = self.space
        drifts = plan.layout.drifts
        (pairs, cuts) = self._held or self._steps(plan, movement)
        packing = plan.prepared(Packing, cuts)
        parts = plan.places.moments(space)
        moments = (parts.indptr.astype(np.int32), parts.indices.astype(np.int32), parts.data)
        grid = (tuple(space.rows), space.drift if drifts else NO_DRIFT, tuple(space.pattern), moments)
        probability = (plan.segments.place < 0).astype(float)
        side_by_side = plan.groups >= 3 * thread_count()
        room = FACTOR_BYTES / (thread_count() if side_by_side else 1)

        def solve(group: int) -> np.ndarray | float:
            work = packing.work[group]
            own_hazards = Hazards(*(array[group] for array in hazards))
            chances = Chances(packing.schedule, plan.pieces, movement.at(group), own_hazards)
            at_rest = chances(work.at_rest)
            np.add.at(probability, work.at_rest_segment, at_rest)
            carry = np.zeros((len(chances.weights) + 1, len(plan.pieces.area)))
            carry[1:-1] = chances(packing.carry).reshape(-1, carry.shape[1])
            weights = chances.weights if work.sweeps else chances.weights[:0]
            factors = _Factors(space, weights, factor_shape(space, pairs, drifts=drifts), room)
            found = thread_map(_Group(grid, chances, carry, factors, probability, gradient).sweep, work.sweeps)
            if gradient is None:
                return 0.0

            by_carry = np.zeros_like(carry)
            by_weight = np.zeros(chances.weights.shape)
            for sweep, slopes in zip(work.sweeps, found, strict=True):
                assert slopes is not None
                chances.add_slopes(sweep.inlets.terms, slopes.inlets)
                chances.add_slopes(sweep.outlets.terms, slopes.outlets)
                by_carry[sweep.moves + sweep.backward] += slopes.carry
                by_weight[sweep.moves] += slopes.weights
            chances.add_slopes(packing.carry, by_carry[1:-1].ravel())
            segment = work.at_rest_segment
            chances.add_slopes(work.at_rest, gradient.slope(segment, probability[segment]) * at_rest)
            chances.pull(by_weight, gradient.movement.at(group), Hazards(*(array[group] for array in gradient.hazards)))
            return sum(slopes.shares for slopes in found if slopes)

        shares = list((thread_map if side_by_side else map)(solve, range(plan.groups)))
        if gradient is not None and gradient.shares is not None:
            gradient.shares[:] += sum(shares)
        return probability
