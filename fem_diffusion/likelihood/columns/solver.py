"""The solver on columns: sweeps on the whole finite-element space."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import NO_DRIFT, PRECISE, QUICK, compressed, factor_shapes, pole_entries
from fem_diffusion.kernels.sweep import Adjoint, Matrices, State, Steps, advance, advance_adjoint
from fem_diffusion.kernels.vectors import LANES, POLES, ROW, scratch
from fem_diffusion.likelihood.columns.chances import Chances
from fem_diffusion.likelihood.columns.factors import MoveFactors
from fem_diffusion.likelihood.columns.packing import Packing, Sweep, Work
from fem_diffusion.likelihood.columns.schedule import stretches, summed
from fem_diffusion.likelihood.columns.stabilisation import Stabilised, least_length, turning
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Gradient, Resolution
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards
from fem_diffusion.model.stepper import steps_for
from fem_diffusion.threads import thread_count, thread_map

FACTOR_BYTES = 900_000_000
"""Memory for factors. The kinds of step that do not fit are factored each time that they are taken."""
TAPE_BYTES = 300_000_000
"""Memory, over all threads, for the poles' solutions that a gradient needs. The rest are solved again."""
_MOST_CUTS = 32
"""Steps into which drift may cut a stretch, at the first level. Without a limit, a wild trial could take hours. Each
level doubles it, so the check of the time steps sees what it costs in accuracy."""
_DRIFT_LEVELS = 5


class _SweepGradient(NamedTuple):
    """Of one sweep: in the logs of its sources, read-outs and carry, and in its moves' weights."""

    sources: np.ndarray
    readouts: np.ndarray
    carry: np.ndarray
    weights: np.ndarray
    indicators: np.ndarray


@dataclass(frozen=True, eq=False)
class _Group:
    """The evaluation of one group, which fills its own segments' places in `probability`."""

    matrices: Matrices
    chances: Chances
    carry: np.ndarray
    """(moves + 1, pieces)"""
    factors: MoveFactors
    probability: np.ndarray
    gradient: Gradient | None

    def _state(self, steps: int) -> State:
        """For a gradient it has room for every w, and for as many of the poles' solutions as memory allows."""
        size = self.factors.space.size
        blocks = self.factors.blocks
        taped = 1
        if self.gradient:
            taped = int(np.clip(TAPE_BYTES // (thread_count() * 8 * blocks * size * ROW), 1, steps))
        w = scratch("w", steps + 1 if self.gradient else 1, size, LANES)
        w[0] = 0
        return State(w, scratch("x", taped, blocks, size, ROW), scratch("f", size, LANES), scratch("flights", ROW))

    def _adjoint(self, steps: Steps, sources: int, *, indicators: bool) -> Adjoint:
        size = self.factors.space.size
        by_f, by_w = scratch("adjoint", 2, size, LANES)
        by_w[:] = 0
        return Adjoint(
            y=scratch("y", self.factors.blocks, size, ROW),
            by_f=by_f,
            by_w=by_w,
            by_lane=np.zeros((steps.carry.shape[1], 3, LANES)),
            by_amount=np.empty(sources),
            by_carry=np.zeros(steps.carry.shape),
            by_weight=np.zeros(steps.weights.shape),
            indicators=np.zeros(size if indicators else 0),
        )

    def sweep(self, sweep: Sweep) -> _SweepGradient | None:
        order = np.arange(len(sweep.moves))
        steps = Steps(
            poles=pole_entries(self.factors.blocks * POLES),
            transposed=sweep.backward,
            carry=self.carry[sweep.moves + sweep.backward],
            keep=sweep.keep,
            home=sweep.home,
            weights=self.chances.weights[sweep.moves],
        )
        state = self._state(len(order))
        amounts = self.chances(sweep.sources.terms)
        contacts = (sweep.sources.contacts, amounts, sweep.readouts.contacts)
        owner = sweep.readouts.owner
        readings = np.empty(len(owner))
        for run, factors in self.factors.runs(sweep.moves, order):
            advance(self.matrices, steps, run, factors, *contacts, readings, state)
        # A backward sweep reads the chance of being seen again, which is taken from 1.
        worth = (-1 if sweep.backward else 1) * self.chances(sweep.readouts.terms)
        self.probability[sweep.segments] += np.bincount(owner, worth * readings, len(sweep.segments))
        if self.gradient is None:
            return None

        by_reading = worth * self.gradient.by_probability(sweep.segments, self.probability[sweep.segments])[owner]
        adjoint = self._adjoint(steps, len(amounts), indicators=self.gradient.indicators is not None)
        for run, factors in self.factors.runs(sweep.moves, order[::-1]):
            advance_adjoint(self.matrices, steps, run, factors, *contacts, by_reading, state, adjoint)
        return _SweepGradient(
            sources=adjoint.by_amount * amounts,
            readouts=by_reading * readings,
            carry=adjoint.by_carry * steps.carry,
            weights=adjoint.by_weight,
            indicators=adjoint.indicators,
        )

    def add_gradient(self, packing: Packing, work: Work, found: list[_SweepGradient], group: int) -> None:
        """Take the sweeps' gradients back to the group's movement and hazards."""
        chances = self.chances
        gradient = self.gradient
        assert gradient is not None
        by_carry = np.zeros_like(self.carry)
        by_weight = np.zeros(chances.weights.shape)
        for sweep, by in zip(work.sweeps, found, strict=True):
            chances.gather(sweep.sources.terms, by.sources)
            chances.gather(sweep.readouts.terms, by.readouts)
            by_carry[sweep.moves + sweep.backward] += by.carry
            by_weight[sweep.moves] += by.weights
        chances.gather(packing.carry, by_carry[1:-1].ravel())
        segment = work.at_rest_segment
        by_at_rest = gradient.by_probability(segment, self.probability[segment])
        chances.gather(work.at_rest, by_at_rest * chances(work.at_rest))
        by_hazards = Hazards(*(array[group] for array in gradient.hazards))
        chances.add_gradient(by_weight, gradient.movement.at(group), by_hazards)


def _operations(plan: Plan, cuts: tuple[int, ...]) -> tuple[int, int]:
    """How many solves of a block of columns an evaluation takes, and about how many factorisations."""
    solves = sum(len(sweep.moves) for work in plan.prepared(Packing, cuts).work for sweep in work.sweeps)
    spans = plan.timeline.spans
    return solves, plan.groups * len(np.unique(spans.activity * spans.length))


class Columns:
    """A `Solver` for every design. Its work grows with the releases and the days."""

    def __init__(self, space: Space, resolution: Resolution, held: tuple[int, tuple[int, ...]] | None = None) -> None:
        """`held` is the pole pairs and the steps, if `smooth_at` has chosen them."""
        self.space = space
        self.resolution = resolution
        self._held = held

    def _stabilised(self, movement: Movement) -> Stabilised:
        return Stabilised(movement, least_length(self.space))

    def smooth_at(self, plan: Plan, movement: Movement) -> "Columns":
        movement = self._stabilised(movement).movement
        stronger = self._steps(plan, movement.part(1.1))
        if self._held is None and not stronger[1] and stronger == self._steps(plan, movement.part(0.9)):
            return self
        return self if stronger == self._held else Columns(self.space, self.resolution, stronger)

    def finer(self, plan: Plan) -> dict[str, tuple[Resolution, Resolution]]:
        level = self.resolution.time
        if level and not plan.layout.drifts:
            return {}
        following = replace(self.resolution, time=level + 1)
        return {"time": (following, following if level < _DRIFT_LEVELS else self.resolution)}

    def cost(self, plan: Plan) -> float:
        pairs, cuts = self._held or (PRECISE if self.resolution.time else QUICK, ())
        solves, factorisations = plan.prepared(_operations, cuts)
        entries = np.diff(self.space.pattern.start).astype(float)
        solving = 20 * LANES * entries.sum() + 2 * LANES * len(self.space.rows.column)
        return float(pairs * (solves * solving + factorisations * 16 * (entries**2).sum()))

    def _steps(self, plan: Plan, movement: Movement) -> tuple[int, tuple[int, ...]]:
        """The pole pairs, and the number of steps in each stretch, that keep the drift within what the poles hold."""
        level = self.resolution.time
        least = PRECISE if level else QUICK
        if not plan.layout.drifts:
            return least, ()
        stretch = summed(movement, plan.prepared(stretches))
        # Poles that hold a² t / 4D = 1 hold an imaginary part of 2.
        drift_number = np.nan_to_num(np.minimum(stretch.drift_number, turning(self.space, stretch) / 2).max(axis=0))
        pairs, cuts = steps_for(np.minimum(drift_number, _MOST_CUTS * 2**level) * 2**level, least)
        cuts = np.minimum(cuts, _MOST_CUTS * 2**level).astype(int)
        if self._held is not None:  # they serve unless the drift has outgrown them
            pairs = max(pairs, self._held[0])
            cuts = np.maximum(cuts, self._held[1] if len(self._held[1]) == len(cuts) else 1)
        return pairs, tuple(cuts.tolist()) if cuts.max() > 1 else ()

    def _matrices(self, plan: Plan) -> Matrices:
        space = self.space
        parts = compressed(plan.places.moments(space))
        return Matrices(
            rows=tuple(space.rows),
            drift=space.drift if plan.layout.drifts else NO_DRIFT,
            pattern=tuple(space.pattern),
            parts=parts,
            releases=compressed(plan.places.releases(space)) if plan.layout.homing else parts,
        )

    def probabilities(self, plan: Plan, movement: Movement, hazards: Hazards, gradient: Gradient | None) -> np.ndarray:
        if not plan.layout.drifts:
            return self._sweep_all(plan, movement, hazards, gradient)
        stabilised = self._stabilised(movement)
        own = gradient and gradient._replace(movement=movement.zeros())
        probability = self._sweep_all(plan, stabilised.movement, hazards, own)
        if gradient and own:
            stabilised.add_gradient(own.movement, gradient.movement)
        return probability

    def _sweep_all(self, plan: Plan, movement: Movement, hazards: Hazards, gradient: Gradient | None) -> np.ndarray:
        pairs, cuts = self._steps(plan, movement)
        packing = plan.prepared(Packing, cuts)
        matrices = self._matrices(plan)
        shapes = factor_shapes(self.space, pairs, drifts=plan.layout.drifts, homing=plan.layout.homing)
        probability = (plan.segments.place < 0).astype(float)
        side_by_side = plan.groups >= 3 * thread_count()
        room = FACTOR_BYTES / (thread_count() if side_by_side else 1)

        def solve(group: int) -> np.ndarray | float:
            """Returns the group's error indicators, if they are wanted."""
            work = packing.work[group]
            own_hazards = Hazards(*(array[group] for array in hazards))
            chances = Chances(packing.schedule, plan.pieces, movement.at(group), own_hazards)
            np.add.at(probability, work.at_rest_segment, chances(work.at_rest))
            carry = np.zeros((len(chances.weights) + 1, len(plan.pieces.area)))
            carry[1:-1] = chances(packing.carry).reshape(-1, carry.shape[1])
            factors = MoveFactors(self.space, chances.weights, work.moves, shapes, room)
            evaluation = _Group(matrices, chances, carry, factors, probability, gradient)
            found = [by for by in thread_map(evaluation.sweep, work.sweeps) if by is not None]
            if gradient is not None and gradient.indicators is None:
                evaluation.add_gradient(packing, work, found, group)
            return sum(by.indicators for by in found)

        indicators = list((thread_map if side_by_side else map)(solve, range(plan.groups)))
        if gradient is not None and gradient.indicators is not None:
            gradient.indicators[:] += sum(indicators)
        return probability
