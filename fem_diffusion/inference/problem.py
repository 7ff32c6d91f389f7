"""A model to fit on a starting mesh, and the rough climbs from its starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.objective.interpolation import COUNTS, Nodes
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.mixture import plan_in_classes
from fem_diffusion.inference.objective.transform import Chart
from fem_diffusion.inference.optimise.checkpoint import Unfinished
from fem_diffusion.inference.optimise.starts import first_start, scattered_start
from fem_diffusion.inference.optimise.trust_region import Summit, Surface, climb, positive
from fem_diffusion.likelihood.choice import cheapest, solver_at
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.progress import Stage, stage
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.scales import Scales

ROUGH, FINE = 1e-2, 1e-4
"""The gain in log-likelihood at which a climb stops: on the starting mesh, and on the final one."""
DEAR = 5e8
"""Operations in an evaluation, about 20 ms' worth. Above them, cheaper solvers do what they can of the work."""
_SKETCH_STEPS = 60
_SECOND_CHANCE = 1e10
"""Operations in an evaluation above which a second climb, of about twenty gradients, would take too long."""
_ASTRAY = 0.1
"""A difference in the mean log-probability above which the linear elements' optimum is not taken on trust."""


def watching(step: Stage) -> Callable[[int, float], None]:
    return lambda count, loglik: step(min(count, 1), detail=f"log-likelihood {loglik:.3f}")


def sketcher(solver: Solver, plan: Plan) -> Solver:
    """Where columns are dear, linear elements find the way for a sixth of the cost. Elsewhere, the solver itself."""
    space = solver.space
    if solver.resolution.modes is not None or space.order == 1 or solver.cost(plan) < DEAR:
        return solver
    try:
        return solver_at(Space(space.landscape, space.mesh, 1), solver.resolution)
    except InputError:  # an absorbing boundary leaves them no unknown
        return solver


def astray(sketched: float, loglik: float, weights: np.ndarray) -> bool:
    """Whether the linear elements' log-likelihood is too far from the solver's own to be trusted."""
    return not abs(loglik - sketched) < _ASTRAY * weights.sum()


@dataclass(frozen=True, eq=False)
class Problem:
    """A model to fit, on a starting mesh. It can be pickled, so that other processes can try other starts."""

    data: StudyData
    name: str
    model: Model
    mesh: Mesh
    nodes: int | None = COUNTS[0]
    """See `Likelihood.nodes`."""
    pooled: bool = False
    """Whether any random effects are left out."""
    kept: Unfinished | None = None
    """Where the best values go, in case the fit is interrupted."""

    def with_nodes(self, nodes: int | None) -> "Problem":
        other = replace(self, nodes=nodes)
        other.__dict__.update({name: getattr(self, name) for name in ("design", "space", "plan", "solver", "scales")})
        return other

    @cached_property
    def design(self) -> Design:
        return Design(self.data, self.model, self.name, pooled=self.pooled)

    @cached_property
    def space(self) -> Space:
        return Space(self.design.landscape, self.mesh, self.data.numerics.order)

    @cached_property
    def plan(self) -> Plan:
        return plan_in_classes(self.data, self.design.layout, self.space.pieces, self.design.components)

    @cached_property
    def solved(self) -> Plan:
        """The plan that the solver sees."""
        return Nodes.cached(self.plan, self.design, self.nodes).plan

    @cached_property
    def solver(self) -> Solver:
        return cheapest(self.solved, self.space)

    @cached_property
    def sketcher(self) -> Solver:
        return sketcher(self.solver, self.solved)

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.data)

    @cached_property
    def chart(self) -> Chart:
        return Chart.of(self.design, self.scales)

    def likelihood(self, solver: Solver) -> Likelihood:
        return Likelihood(self.design, self.plan, solver, nodes=self.nodes)

    def surface(self, solver: Solver) -> Surface:
        likelihood = self.likelihood(solver)
        return Surface(self.kept.watching(likelihood) if self.kept else likelihood, likelihood.units.count, self.chart)

    @cached_property
    def first_start(self) -> np.ndarray:
        surface = self.surface(self.sketcher)
        return first_start(self.design, self.scales, surface.objective, surface.weights)

    def climb_from(self, seed: int, index: int) -> Summit:
        """A rough climb from start number `index`."""
        with stage(f"Fitting from start {index + 1}" if index else "Fitting") as step:
            start = self.kept.start if self.kept and not index else None
            start = scattered_start(self.design, self.first_start, seed, index) if start is None else start
            if self.sketcher is self.solver:
                return climb(self.surface(self.solver), start, tolerance=ROUGH, watch=watching(step))
            return self._climb_by_sketch(start, watching(step))

    def _climb_by_sketch(self, start: np.ndarray, watch: Callable[[int, float], None]) -> Summit:
        """Climb on linear elements, and go on from their optimum with the solver itself."""
        surface, sketch = self.surface(self.solver), self.surface(self.sketcher)
        rough_climb = partial(climb, surface, tolerance=ROUGH, watch=watch)
        found = climb(sketch, start, tolerance=ROUGH / 10, max_steps=_SKETCH_STEPS, watch=watch)
        x = surface.chart.x(found.theta)
        here, curvature = surface(x), sketch.curvature(x, found.here)
        lost = astray(found.loglik, here.loglik, surface.weights)
        if lost and not here.loglik > surface.objective(start, surface.weights).loglik:
            return rough_climb(start)
        known = None if lost or not np.isfinite(curvature).all() else positive(curvature)
        summit = rough_climb(found.theta, curvature=known, here=here)

        # Linear elements may miss an inner peak and run to a boundary, so those coefficients get a second chance.
        low, high = surface.chart.soft
        outside = (found.theta < low) | (found.theta > high)
        if not outside.any() or self.solver.cost(self.solved) > _SECOND_CHANCE:
            return summit
        other = rough_climb(np.where(outside, start, found.theta))
        return other if other.loglik > summit.loglik + 10 * ROUGH else summit

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
