"""A study's likelihood under a model, by one solver: the wrappers that the model needs, put together."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.inference.objective.cheap import cheap_solver
from fem_diffusion.inference.objective.interface import Objective, Point, Units
from fem_diffusion.inference.objective.interpolation import COUNTS, Interpolated, Nodes
from fem_diffusion.inference.objective.matched import Matched, Mismatch
from fem_diffusion.inference.objective.mixture import Histories, Mixture, plan_in_classes
from fem_diffusion.inference.objective.plain import Corrected, Plain
from fem_diffusion.likelihood.choice import cheapest
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.model.movement import Movement
from fem_diffusion.study.design import Design


def _histories(plan: Plan, design: Design) -> Histories:
    return Histories.of(plan, design.components, design.share_kind)


@dataclass(frozen=True, eq=False)
class Likelihood(Objective):
    """The effects of any groups, sites or days are part of `theta` here. `Laplace` integrates them out."""

    design: Design
    plan: Plan
    """A `plan_in_classes`."""
    solver: Solver
    correction: np.ndarray | float = 0.0
    """Added to each segment's log-probability."""
    nodes: int | None = None
    """How many stand for each continuous covariate of the animal. None solves every value."""
    mismatch: Mismatch | None = None
    """What is added to the units' logs, if this stands in for a finer likelihood."""

    @classmethod
    def of(cls, design: Design, space: Space, nodes: int | None = COUNTS[0]) -> "Likelihood":
        """By the cheapest solver that can serve."""
        plan = plan_in_classes(design.data, design.layout, space.pieces, design.components)
        solver = cheapest(Nodes.cached(plan, design, nodes).plan, space)
        return cls(design, plan, solver, nodes=nodes)

    @cached_property
    def solved(self) -> Nodes:
        """The design and the plan that the solver sees."""
        return Nodes.cached(self.plan, self.design, self.nodes)

    @cached_property
    def histories(self) -> Histories | None:
        return self.plan.prepared(_histories, self.design) if self.design.components > 1 else None

    @cached_property
    def _by_segment(self) -> Objective:
        objective: Objective = Plain(self.solved.design, self.solved.plan, self.solver)
        if self.solved.weights is not None:
            objective = Interpolated(objective, self.plan, self.solved)
        return Corrected(objective, self.correction)

    @cached_property
    def _whole(self) -> Objective:
        whole = Mixture(self._by_segment, self.design, self.histories) if self.histories else self._by_segment
        return whole if self.mismatch is None else Matched(whole, self.mismatch)

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        return self._whole(theta, weights, gradient=gradient)

    @cached_property
    def units(self) -> Units:
        return self._whole.units

    @cached_property
    def cost(self) -> float:
        return self._whole.cost

    @cached_property
    def _cheap_solver(self) -> Solver | None:
        return cheap_solver(self.solver, self.solved.plan)

    def cheaper(self) -> "Likelihood | None":
        return None if self._cheap_solver is None or self.mismatch else replace(self, solver=self._cheap_solver)

    def smooth_near(self, theta: np.ndarray) -> "Likelihood":
        plan = self.solved.plan
        solver = self.solver.smooth_at(plan, Movement.of(self.solved.design.rates(theta), plan.timeline.spans))
        return self if solver is self.solver else replace(self, solver=solver)

    def segment_logs(self, theta: np.ndarray) -> np.ndarray:
        """The log-probability of each segment of `plan`."""
        return self._by_segment(theta, self.plan.segments.count).logs

    def combined(self, logs: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The units' logs, from the segments'."""
        return self.histories.mixed(logs, self.design.log_shares(theta))[0] if self.histories else logs

    def expected(self, logs: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The number of animals with each segment. In a mixture it is an expectation, given the segments' logs."""
        if self.histories is None:
            return self.plan.segments.count
        chances = self.histories.mixed(logs, self.design.log_shares(theta))[1]
        return self.histories.segment_weights(self.units.count * chances)
