"""A finished fit, as plain data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.inference.objective.error_control import for_the_study, weighed
from fem_diffusion.inference.objective.interface import Objective, Units
from fem_diffusion.inference.objective.laplace import Laplace
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.mixture import plan_in_classes
from fem_diffusion.inference.objective.transform import Transform
from fem_diffusion.inference.optimise.limits import Peak
from fem_diffusion.inference.optimise.surface import Surface, outer_product
from fem_diffusion.inference.results.quantities import Quantity, Spread
from fem_diffusion.inference.results.wald import (
    Z95,
    Direction,
    Information,
    boundary_sides,
    direction_of,
    undetermined_row,
)
from fem_diffusion.likelihood.accuracy import Accuracy, check, settle_resolution
from fem_diffusion.likelihood.choice import cheapest, solver_at
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.floor import RESOLVED
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Resolution, Solver
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.scales import Scales

_SCORE_STEP = 0.01
"""Far above the solvers' rounding. The scores only start searches, so their own error matters little."""


@dataclass(frozen=True, eq=False)
class FitResult:
    """All that is saved of a fit. The solver and the rest are rebuilt from it on demand, and are not pickled."""

    data: StudyData
    name: str
    model: Model
    mesh: Mesh
    resolution: Resolution | None
    """That of the solver. None for a fit of format 1, whose solver is chosen again."""
    theta: np.ndarray
    information: Information
    loglik: float
    probability: np.ndarray
    """By segment."""
    correction: np.ndarray
    """For the numerical error, in each segment's log-probability. `loglik` and `probability` include it."""
    converged: bool
    accuracy: Accuracy
    warnings: tuple[str, ...]
    starts: tuple[float, ...]
    """The log-likelihood reached from each start, on the starting mesh."""
    versions: dict[str, str]
    nodes: int | None = None
    """See `Likelihood.nodes`."""
    spread_limits: tuple[tuple[float, float], ...] = ()
    """The 95% profile limits of the random effects' spreads, and then of their signals."""
    part: str | None = None
    """Its name, if this is one part's share of a joint fit. The estimates are then not this study's own optimum."""
    boundary_limits: tuple[tuple[int, float], ...] = ()
    """Coefficients that are on a boundary, each with its one-sided 95% profile limit."""
    profile_limits: tuple[tuple[Direction, float | None], ...] = ()
    """Where a Wald limit would mislead: how far away the profile's is, or None if there is none."""
    quadrature: int = 0
    """The level of the nodes for `(1 | individual)`."""

    def changed(self, **fields: Any) -> "FitResult":
        """With other values in some fields that do not shape the model, such as its warnings."""
        other = replace(self, **fields)
        vars(other).update(design=self.design)
        return other

    @property
    def parameters(self) -> int:
        """How many are free. The effects of groups are in `theta`, but only their spreads count."""
        return self.design.free if self.spread_limits else len(self.theta)

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.loglik

    @cached_property
    def design(self) -> Design:
        return Design(self.data, self.model, self.name, quadrature=self.quadrature)

    def design_for(self, data: StudyData) -> Design:
        """The same model, applied to any study."""
        return self.design if data is self.data else Design(data, self.model, self.name, quadrature=self.quadrature)

    @cached_property
    def transform(self) -> Transform:
        """For all of `theta`. Its bounds leave room for the estimates and their intervals."""
        transform = Transform.of(self.design, Scales.of(self.data))
        fixed = np.arange(len(self.theta)) < self.design.fixed
        room = 4 * np.sqrt(np.maximum(np.diag(self.information.covariance), 0))
        lower = np.where(fixed, self.theta - room, transform.hard[0])
        return transform.covering(lower, np.where(fixed, self.theta + room, transform.hard[1]))

    @property
    def free_theta(self) -> np.ndarray:
        """The coefficients and spreads, which are what `objective` takes."""
        return np.asarray(np.clip(self.theta, *self.transform.hard)[: self.design.free])

    @cached_property
    def space(self) -> Space:
        return Space(self.design.landscape, self.mesh, self.data.numerics.order)

    @cached_property
    def plan(self) -> Plan:
        return plan_in_classes(self.data, self.design.layout, self.space.pieces, self.design.components)

    @cached_property
    def solver(self) -> Solver:
        if self.resolution is not None:
            return solver_at(self.space, self.resolution)
        solver = cheapest(self.plan, self.space)
        rates = self.design.rates(self.theta)
        tolerance = self.data.numerics.tolerance
        return settle_resolution(self.plan, rates, solver, evaluate(self.plan, solver, rates), tolerance)[0]

    @cached_property
    def likelihood(self) -> Likelihood:
        """Given any random effects, by the fit's own solver and mesh. At the estimates it gives the stored values."""
        likelihood = Likelihood(self.design, self.plan, self.solver, nodes=self.nodes)
        logs = likelihood.segment_logs(self.theta)
        resolved = self.probability * self.plan.segments.scale > RESOLVED
        correction = np.where(resolved, np.log(np.where(resolved, self.probability, 1)) - logs, self.correction)
        # A probability that is all noise does not come out the same again, and must not be made to: at other values
        # its correction would blow it up.
        correction = np.where(np.abs(correction - self.correction) < 1, correction, self.correction)
        return replace(likelihood, correction=correction)

    @cached_property
    def objective(self) -> Objective:
        """The log-likelihood of `free_theta`, with any random effects integrated out."""
        if not self.design.effects:
            return self.likelihood
        theta = np.clip(self.theta, *self.transform.hard)
        return Laplace.about(self.likelihood, self.transform, theta).expanded_at(theta)

    def peak(self) -> Peak:
        """The objective with its optimum, as a profile or a bootstrap starts from it."""
        theta = self.free_theta
        surface = Surface.of(self.objective, self.transform.first(len(theta)))
        here = surface.value(theta)
        if self.spread_limits:  # the stored uncertainty does not say which of those are flat
            x = surface.transform.x(theta)
            here = surface(x)
            information = surface.information(x, here)
            uncertainty = Information.of(surface.transform, theta, information)
            return Peak(surface, theta, here.loglik, uncertainty, here.gradient, information)
        surface = surface.tightened(theta, here)
        scores = surface.scores(surface.transform.x(theta), here, _SCORE_STEP)
        information = outer_product(scores, surface.weights)
        if not self.information.flat.size:
            jacobian = surface.transform.jacobian(theta)
            information = jacobian.T @ np.linalg.solve(self.information.covariance, jacobian)
        return Peak(surface, theta, here.loglik, self.information, surface.weights @ scores, information)

    @property
    def units(self) -> Units:
        """The independent parts of `likelihood`: its weights are `units.count`."""
        return self.likelihood.units

    def likelihood_for(self, data: StudyData, solver: Solver) -> Likelihood:
        """That of other recaptures of the same animals, such as simulated ones. It has `units` of its own."""
        plan = plan_in_classes(data, self.design.layout, self.space.pieces, self.design.components)
        return Likelihood(self.design, plan, solver, nodes=self.nodes)

    def accuracy_at(self, free: np.ndarray, objective: Objective, added: float = 0.0) -> float:
        """The numerical error of an objective of this fit plus `added`, at other coefficients than the estimates."""
        theta = objective.with_effects(free)
        count = objective.units.count
        closer = objective.recentred(free)
        stale = 0.0 if closer is objective else closer(free, count).loglik - objective(free, count).loglik
        own = replace(self.likelihood, correction=0.0)
        there = check(weighed(own, theta), own.solved.design.rates(theta), self.solver, self.data.numerics.tolerance)
        there = for_the_study(own, theta, there)[1]
        shift = there.loglik - self.likelihood(theta, self.units.count).loglik
        return float(np.hypot(there.accuracy.loglik, shift + stale - added))

    def row(self, quantity: Quantity) -> dict[str, Any]:
        """A row of `estimates`: with Wald's limits where the final check bore them out, and else the profile's."""
        if isinstance(quantity, Spread):
            return quantity.with_limits(self.theta, self.spread_limits[quantity.index - self.design.fixed])
        near = quantity.near(self.theta)
        if (error := self.information.error(near.vector)) is None:
            return undetermined_row(near, self.theta, self.boundary_sides, dict(self.boundary_limits))
        link = near.link(self.theta)
        return near.row(link, *(self.limit(near.vector, link, way, error) for way in (-1, 1)))

    def limit(self, vector: np.ndarray, link: float, way: int, error: float) -> float | None:
        """The lower (-1) or upper (1) 95% limit of `vector @ theta`, which is `link` and has that standard error."""
        profiled = dict(self.profile_limits)
        is_fixed = vector.any() and not vector[self.design.free :].any()
        if profiled and is_fixed and (direction := direction_of(way * vector[: self.design.free])) in profiled:
            distance = profiled[direction]
            return None if distance is None else link + way * distance * float(np.abs(vector).max())
        return link + way * Z95 * error

    def with_limits(self, quantity: Quantity, lower: float | None, upper: float | None) -> dict[str, Any]:
        """The same row with other limits, given on the link scale."""
        return quantity.row(0.0, lower, upper) | {"estimate": self.row(quantity)["estimate"]}

    @cached_property
    def boundary_sides(self) -> np.ndarray:
        """For each coefficient: -1 or 1 if it is on its lower or upper boundary, and otherwise 0."""
        return boundary_sides(self.transform, self.theta, self.information)

    @cached_property
    def class_chances(self) -> np.ndarray:
        """(classes, individuals): each animal's chance of each class, given its history."""
        if (histories := self.likelihood.histories) is None:
            return np.ones((1, len(self.data.records.individuals)))
        chances = histories.mixed(self.likelihood.segment_logs(self.theta), self.design.log_shares(self.theta))[1]
        return chances[:, histories.history]

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
