"""Fitting a model with random effects: measure the local model, go to its optimum, and let the full solver confirm."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fem_diffusion.errors import Caution, InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.blocks import Blocks, Local
from fem_diffusion.inference.checked import enough_nodes, weighed
from fem_diffusion.inference.laplace import Laplace
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.problem import Problem, astray, sketcher
from fem_diffusion.likelihood.accuracy import Solution, aim_after, solve_accurately
from fem_diffusion.likelihood.choice import solver_at
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Resolution, Solver
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.progress import stage
from fem_diffusion.study.design import Design
from fem_diffusion.study.effects import NO_SPREAD, root_of

Spread = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""A `map` that may run its calls elsewhere."""
MAX_ROUNDS, MAX_STEPS, MAX_CHECKS = 10, 8, 3
"""Measurements of the curvature on one mesh; steps after each; and checks of the mesh."""
MAX_CHEAP_ROUNDS, _LEAST_SHARE = 25, 0.02
"""Measurements where they are cheap; and the least share of a round's move that is taken."""
_ROUGH, _FINE = 0.3, 0.01
"""The distance to the local model's optimum (`Local.distance`) at which steps stop."""
_STALE = 0.005
"""The distance, for each effect, after which the curvature is measured again. It is a tenth of a standard error."""
_NO_GAIN = 0.02
"""A predicted gain in log-likelihood that does not count, where no step has found it."""
_UNCHECKED = 1.0
"""The distance after which the mesh is checked again."""
_FIRST_SPREAD, _RADIUS = 0.4, 0.8
_DAMPINGS = 4.0 ** np.arange(9)
"""They are tried in turn, until no coordinate moves further than the radius."""
_DEAR, _CHEAP_CARE = 2e10, 0.02
"""Where an evaluation takes fewer operations than the first, about a second's, those distances shrink by the second."""
_FEW_GROUPS = 5
_MOST_TASKS = 64


class Found(NamedTuple):
    problem: Problem
    laplace: Laplace
    """At the optimum."""
    conditional: float
    """The log-likelihood there, given the effects."""
    solution: Solution
    converged: bool
    gain: float
    """About what a further step would add."""


@dataclass(frozen=True, eq=False)
class _Share:
    """The task of one of several shares of the blocks, for another process."""

    problem: Problem
    mesh: Mesh
    resolution: Resolution
    shares: int
    thetas: np.ndarray

    @cached_property
    def _prepared(self) -> tuple[Blocks, Solver]:
        space = Space(self.problem.design.landscape, self.mesh, self.problem.data.numerics.order)
        return Blocks(self.problem.design), solver_at(space, self.resolution)

    def __call__(self, index: int) -> np.ndarray:
        (blocks, solver), whole = self._prepared, self.problem.plan
        rows = np.flatnonzero(blocks.of_group[whole.segments.group] % self.shares == index)
        plan = Plan(whole.segments.chosen(rows, whole.segments.group[rows]), whole.layout)
        likelihood = Likelihood(blocks.design, plan, solver, nodes=self.problem.nodes)
        return np.array([likelihood(theta, likelihood.units.count, gradient=True).gradient for theta in self.thetas])


@dataclass(frozen=True, eq=False)
class _Climber:
    """The search on one solver."""

    problem: Problem
    blocks: Blocks
    solver: Solver
    spread: Spread | None = None

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.blocks.design, self.problem.plan, self.solver, nodes=self.problem.nodes)

    def at(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood given the effects, and its gradient, in the blocks' coordinates."""
        point = self._likelihood(self.blocks.theta(x), self._likelihood.units.count, gradient=True)
        return point.loglik, point.gradient[self.blocks.active]

    def _gradients(self, xs: np.ndarray) -> np.ndarray:
        solver, blocks = self.solver, self.blocks
        if self.spread and solver.resolution.modes is None and self._likelihood.solved.weights is None:
            shares = min(len(blocks.offsets), _MOST_TASKS)
            task = _Share(self.problem, solver.space.mesh, solver.resolution, shares, blocks.theta(xs))
            return np.asarray(np.sum(list(self.spread(task, range(shares))), axis=0)[:, blocks.active])
        gradients = np.empty(xs.shape)
        with stage("Measuring each group's curvature", len(xs)) as step:
            for i, x in enumerate(xs):
                gradients[i] = self.at(x)[1]
                step()
        return gradients

    def taking_over(self, local: Local) -> Local:
        """With this solver's value and gradient."""
        loglik, gradient = self.at(local.x)
        if not np.isfinite([loglik, *gradient]).all():
            raise InputError(
                f"{self.problem.data.source}: the likelihood of model '{self.problem.name}' cannot be computed near "
                "the fit without random effects. Fit that first, and mend what it warns of."
            )
        return replace(local, loglik=loglik, gradient=gradient)

    def _goal(self, local: Local, damping: float) -> np.ndarray:
        return np.asarray(np.clip(local.laplace(damping).best().theta, *self.problem.chart.hard))

    def _prior_gain(self, before: np.ndarray, after: np.ndarray) -> float:
        """In the log-density of the effects, under the spreads of `after`."""
        design = self.blocks.model
        effects = np.column_stack([before[design.free :], after[design.free :]])
        squares = (np.linalg.lstsq(root_of(design.effects, after), effects, rcond=1e-3)[0] ** 2).sum(axis=0)
        return float(squares[0] - squares[1]) / 2

    def stepped(self, local: Local, tolerance: float) -> tuple[Local, float]:
        """Go towards the local model's optimum, a gradient a step. Also gives the distance that is left."""
        design, mapping, radius = self.blocks.model, self.blocks.mapping, _RADIUS
        with stage("Fitting the groups") as step:
            for count in range(MAX_STEPS + 1):
                step(min(count, 1), detail=f"log-likelihood given the effects {local.loglik:.2f}")
                theta = self._goal(local, 0.0)
                if (left := local.distance(theta)) < tolerance:
                    theta = np.r_[
                        local.theta[: design.fixed], theta[design.fixed : design.free], local.theta[design.free :]
                    ]
                    return replace(local, theta=theta), left
                if count == MAX_STEPS:
                    break
                for damping in _DAMPINGS:
                    if np.abs(mapping @ (theta - local.theta)).max() > radius:
                        theta = self._goal(local, damping)
                change = mapping @ (theta - local.theta)
                loglik, gradient = self.at(local.x + change)
                bend = change @ local.curvature @ change / 2
                shortfall = local.loglik + local.gradient @ change - bend - loglik
                rise = loglik - local.loglik + self._prior_gain(local.theta, theta)
                if np.isfinite(gradient).all() and (rise > 0 or shortfall < abs(bend) + 0.1):
                    local, radius = local.moved(theta, loglik, gradient), min(_RADIUS, 2 * radius)
                else:
                    radius = np.abs(change).max() / 2
        return local, left

    def settled(self, local: Local) -> tuple[Local, float, bool]:
        """Measure and step in turn, until the steps end near where the curvature was measured.

        With little data a round may overshoot. Then a share of its move is tried, from the highest point so far.
        Also gives about what is left to gain, and whether that is nothing.
        """
        dear = self.solver.cost(self.problem.solved) > _DEAR
        care, share, best, reached = 1.0 if dear else _CHEAP_CARE, 1.0, None, local
        for _ in range(MAX_ROUNDS if dear else MAX_CHEAP_ROUNDS):
            measured = local.measure(self._gradients, tilted=True)
            if best is None or measured.height > best.height - care * _ROUGH / 10:
                best, share = measured, min(1.0, 2 * share)
                reached, left = self.stepped(best, care * _FINE)
                if left < _FINE and reached.distance(best.theta) < care * _STALE * (self.blocks.offsets.size + 4):
                    return reached, left, True
                if left > _FINE:  # the steps themselves went to and fro
                    reached = replace(best, theta=self._goal(best, 0.0))
                    share = min(share, 0.5)
            elif (share := share / 4) < _LEAST_SHARE:
                break
            local = reached if share == 1 else self.taking_over(best.towards(reached, share))
        assert best is not None
        laplace = best.laplace()
        # Where even a short move towards the local model's other spreads fell, its peak there is false.
        peak = laplace.mode(laplace.spreads_of(best.theta)) if share < _LEAST_SHARE else laplace.best()
        return best, peak.loglik - best.height, peak.loglik - best.height < _NO_GAIN

    def roughly(self, local: Local) -> Local:
        """The same without the tilt, to come near."""
        local = self.taking_over(local)
        for _ in range(MAX_ROUNDS):
            local, left = self.stepped(local.measure(self._gradients, tilted=False), _ROUGH)
            if left < _ROUGH:
                break
        return local

    def approached(self, start: Local) -> Local:
        """The same from afar. Where columns are dear, linear elements find the way and lend their curvature."""
        cheaper = sketcher(self.solver, self.problem.solved)
        if cheaper is self.solver:
            return self.roughly(start)
        sketch = replace(self, solver=cheaper).roughly(start)
        local = self.taking_over(sketch)
        if astray(sketch.loglik, local.loglik, self._likelihood.units.count) and local.loglik < self.at(start.x)[0]:
            return self.roughly(start)
        local, left = self.stepped(local, _ROUGH)
        return local if left < _ROUGH else self.roughly(local)


def _start(problem: Problem, pooled: Design, found: np.ndarray) -> np.ndarray:
    """From the fit without effects, but off any boundary, which the groups' differences may have caused."""
    design = problem.design
    theta = np.zeros(design.size)
    for name, own in design.linear.items():
        if own.contrasts is not None and (theirs := pooled.linear[name].contrasts) is not None:
            theta[design.slices[name]] = np.linalg.solve(own.contrasts, theirs @ found[pooled.slices[name]])
    theta[[effect.spread for effect in design.effects]] = np.log(_FIRST_SPREAD)
    low, high = problem.chart.soft
    return np.asarray(np.clip(theta, low - 1, high + 1))


def fit_effects(problem: Problem, pooled: Design, found: np.ndarray, spread: Spread | None) -> Found:
    """Laplace's fit, from the coefficients `found` without effects. `spread` may solve the groups elsewhere."""
    design, numerics, blocks = problem.design, problem.data.numerics, Blocks(problem.design)
    solver = problem.solver
    if time := solver.finer(problem.solved).get("time"):
        # A slow group's longest move may be too improbable for the fewest poles, whose noise would mislead the steps.
        solver = solver_at(solver.space, time[1], solver)
    first = _Climber(problem, blocks, solver, spread)
    local = first.approached(Local.unknown(blocks, _start(problem, pooled, found)))
    if (ordered := design.ordered(local.theta)) is not local.theta:
        local = first.roughly(replace(local, theta=ordered))
    problem = problem.with_nodes(enough_nodes(problem.likelihood(solver), local.theta, numerics.tolerance))
    solution, climber = None, partial(_Climber, problem, blocks, spread=spread)
    for count in range(MAX_CHECKS):
        checked = replace(local, theta=design.ordered(local.theta))
        likelihood = problem.likelihood(solver)
        plan, rates = weighed(likelihood, checked.theta), likelihood.solved.design.rates(checked.theta)
        solution = solve_accurately(plan, rates, solver, numerics, aim=aim_after(solution, numerics), before=solution)
        if not count or solution.solver is not solver or checked.theta is not local.theta:
            final = climber(solver := solution.solver)
            local = final.stepped(final.taking_over(checked), _ROUGH)[0]
            local, left, converged = final.settled(local)
        if local.distance(checked.theta) < _UNCHECKED and design.ordered(local.theta) is local.theta:
            break
    assert solution is not None
    return Found(problem, local.laplace(), local.loglik, solution, converged, left)


def spread_warnings(design: Design, theta: np.ndarray, limits: tuple[tuple[float, float], ...]) -> list[str]:
    """Where a spread is zero, or rests on few groups."""
    found: list[str] = []
    for effect, (_, upper) in zip(design.effects, limits, strict=False):
        name, groups = effect.grouping[0], len(effect.levels)
        if theta[effect.spread] <= NO_SPREAD:
            text = (
                f"sd({effect.parameter}) is 0: {effect.parameter} differs by {name} no more than chance would make it, "
                f"so every {name} gets the common estimate. A spread of up to {upper * effect.unit:.2g} fits the data "
                "too. The fit is sound, and the same as one without the term."
            )
            found.append(Caution("boundary", text))
        if groups < _FEW_GROUPS:
            text = (
                f"With only {groups} levels of {name}, their spread tends to be underestimated, and the intervals "
                f"are too narrow. Use {name} as an ordinary term, or `sample` the posterior."
            )
            found.append(Caution("few_data", text))
    return list(dict.fromkeys(found))
