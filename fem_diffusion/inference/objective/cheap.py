"""Solvers that give nearly the true likelihood for a fraction of the cost.

They lead the optimiser. A reported number comes from one only after a test against the true likelihood.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.choice import FIRST, cheapest, solver_at
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Gradient, Resolution, Solver
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards

EXPENSIVE = 5e8
"""Operations in a value, about 20 ms' worth. Below them, setting up another solver costs more than it saves."""
SAVING = 4
"""How many times fewer operations a cheap solver must take, since the optimiser then needs more steps in all."""


def _steady(plan: Plan) -> Plan:
    return Plan(plan.segments, replace(plan.layout, operator=np.arange(plan.groups), fixed_operator=False))


class ActiveDeaths:
    """A `Solver` that lets the habitats differ in mortality only while animals are active, by as much in all.

    Then mu by habitat no longer needs columns when the activity varies. In the sites' main habitat mu stays exact.
    """

    def __init__(self, inner: Solver) -> None:
        self.inner = inner
        self.space = inner.space
        self.resolution = inner.resolution

    def probabilities(self, plan: Plan, movement: Movement, hazards: Hazards, gradient: Gradient | None) -> np.ndarray:
        spans = plan.timeline.spans
        pieces = plan.pieces
        main = int(np.bincount(pieces.habitat, pieces.area * (pieces.site >= 0)).argmax())
        pace = (spans.activity / np.average(spans.activity, weights=spans.length))[:, None]
        common = movement.dying[:, :, [main]]
        changed = movement._replace(dying=common + pace * (movement.dying - common))
        probability = self.inner.probabilities(plan.prepared(_steady), changed, hazards, gradient)
        if gradient is not None:
            by_dying = gradient.movement.dying
            by_common = ((1 - pace) * by_dying).sum(axis=2)
            by_dying *= pace
            by_dying[:, :, main] += by_common
        return probability

    def smooth_at(self, plan: Plan, movement: Movement) -> "ActiveDeaths":
        return ActiveDeaths(self.inner.smooth_at(plan.prepared(_steady), movement))

    def cost(self, plan: Plan) -> float:
        return self.inner.cost(plan.prepared(_steady))

    def finer(self, plan: Plan) -> dict[str, tuple[Resolution, Resolution]]:
        return {}


def cheap_solver(solver: Solver, plan: Plan) -> Solver | None:
    """With one mode in a site; between the sites if only the activity stands in the way; or on linear elements.

    None if none of those pays.
    """
    cost = solver.cost(plan)
    space = solver.space
    if solver.resolution.modes == 1 or cost < EXPENSIVE:
        return None
    if solver.resolution.modes is not None:
        one_mode = solver_at(space, replace(solver.resolution, modes=1), solver)
        return one_mode if SAVING * one_mode.cost(plan) < cost else None
    layout = plan.layout
    candidates: list[Solver] = []
    if (one_mode := cheapest(plan, space, FIRST)).resolution.modes is not None:
        candidates.append(one_mode)
    if layout.operator is None and not (layout.drifts or layout.movement_kind.any() or layout.loss_kind.any()):
        between = cheapest(plan.prepared(_steady), space, FIRST)
        if between.resolution.modes is not None:
            candidates.append(ActiveDeaths(between))
    with suppress(InputError):  # an absorbing boundary may leave linear elements no unknown
        candidates.append(solver_at(Space(space.landscape, space.mesh, 1), solver.resolution))
    return next((one for one in candidates if SAVING * one.cost(plan) < cost), None)
