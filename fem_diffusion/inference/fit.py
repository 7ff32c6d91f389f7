"""Maximum likelihood: climb on a coarse mesh, refine it at the optimum, and climb again until both have settled."""

import platform
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib.metadata import version

import numpy as np

from fem_diffusion._version import __version__
from fem_diffusion.batch.tasks import one_blas_thread
from fem_diffusion.errors import Caution, InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.chart import Chart
from fem_diffusion.inference.information import Information, diagnose
from fem_diffusion.inference.objective import Likelihood
from fem_diffusion.inference.optimise import Summit, Surface, climb, positive
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.starts import first_start, scattered_start
from fem_diffusion.likelihood.accuracy import AIM, Solution, solve_accurately, warnings_of
from fem_diffusion.likelihood.choice import cheapest, solver_at
from fem_diffusion.likelihood.floor import RESOLVED
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.progress import Stage, stage
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.rates import Rates
from fem_diffusion.study.scales import Scales

ROUGH, FINE = 1e-2, 1e-4
"""The gain in log-likelihood at which a climb stops: on the starting mesh, and on the final one."""
MAX_PASSES, MAX_SETTLINGS = 6, 4
_LAST_STEP = 0.01
"""The longest Newton step after which the curvature need not be measured again."""
_NO_MOVE = 0.02
"""A mesh's check holds while no coefficient and no segment's log-probability has changed by more."""
_DEAR = 5e8
"""Operations in an evaluation, about 20 ms' worth. Above them, cheaper solvers do what they can of the work."""
_SKETCH_STEPS = 60
_ASTRAY = 0.1
"""A difference in the mean log-probability above which the linear elements' optimum is not taken on trust."""
_SHARP, _ALIKE = 10.0, 0.02
"""A curvature that leaves no standard error above 0.3; and a root-mean-square difference of log-probabilities."""


def _watching(step: Stage) -> Callable[[int, float], None]:
    return lambda count, loglik: step(min(count, 1), detail=f"log-likelihood {loglik:.3f}")


@dataclass(frozen=True, eq=False)
class Problem:
    """A model to fit, on a starting mesh. It can be pickled, so that other processes can try other starts."""

    data: StudyData
    name: str
    model: Model
    mesh: Mesh

    @cached_property
    def design(self) -> Design:
        return Design(self.data, self.model, self.name)

    @cached_property
    def space(self) -> Space:
        return Space(self.design.landscape, self.mesh, self.data.numerics.order)

    @cached_property
    def plan(self) -> Plan:
        return Plan.of(self.data, self.design.layout, self.space.pieces)

    @cached_property
    def solver(self) -> Solver:
        return cheapest(self.plan, self.space)

    @cached_property
    def sketcher(self) -> Solver:
        """Where columns are dear, linear elements find the way for a sixth of the cost."""
        solver = self.solver
        if solver.resolution.modes is not None or self.space.order == 1 or solver.cost(self.plan) < _DEAR:
            return solver
        try:
            return solver_at(Space(self.design.landscape, self.mesh, 1), solver.resolution)
        except InputError:  # an absorbing boundary leaves them no unknown
            return solver

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.data)

    def surface(self, solver: Solver) -> Surface:
        return Surface(
            Likelihood(self.design, self.plan, solver), self.plan.segments.count, Chart.of(self.design, self.scales)
        )

    @cached_property
    def first_start(self) -> np.ndarray:
        surface = self.surface(self.sketcher)
        return first_start(self.design, self.scales, surface.objective, surface.weights)

    def climb_from(self, seed: int, index: int) -> Summit:
        """A rough climb from start number `index`."""
        with stage(f"Fitting from start {index + 1}" if index else "Fitting") as step:
            start = scattered_start(self.design, self.first_start, seed, index)
            surface, watch = self.surface(self.solver), _watching(step)
            if self.sketcher is self.solver:
                return climb(surface, start, tolerance=ROUGH, watch=watch)
            sketch = self.surface(self.sketcher)
            found = climb(sketch, start, tolerance=ROUGH / 10, max_steps=_SKETCH_STEPS, watch=watch)
            x = surface.chart.x(found.theta)
            here, curvature = surface(x), sketch.curvature(x, found.here)
            astray = not abs(here.loglik - found.loglik) < _ASTRAY * surface.weights.sum()
            if astray and not here.loglik > surface.objective(start, surface.weights).loglik:
                return climb(surface, start, tolerance=ROUGH, watch=watch)
            known = None if astray or not np.isfinite(curvature).all() else positive(curvature)
            return climb(surface, found.theta, tolerance=ROUGH, curvature=known, here=here, watch=watch)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _climb_on(surface: Surface, summit: Summit, tolerance: float, *, known: bool = True) -> Summit:
    """Go on from a summit. Unless it is `known` to be on this surface, that is evaluated afresh."""
    here, curvature = summit.here if known else None, positive(summit.curvature)
    with stage("Fitting more finely") as step:
        return climb(surface, summit.theta, tolerance=tolerance, curvature=curvature, here=here, watch=_watching(step))


def _curvature(problem: Problem, solver: Solver, summit: Summit) -> np.ndarray:
    """The true curvature. Where that is dear, the starting mesh's serves if they agree and the peak is sharp."""
    surface = problem.surface(solver)
    x, weights = surface.chart.x(summit.theta), surface.weights
    sharp = np.linalg.eigvalsh(summit.curvature).min(initial=np.inf) > _SHARP
    if sharp and solver.cost(problem.plan) > _DEAR and solver.space.size > 1.3 * problem.space.size:
        coarse = problem.surface(solver_at(problem.space, solver.resolution, problem.solver))
        there = coarse(x)
        if np.average((there.logs - summit.here.logs) ** 2, weights=weights) < _ALIKE**2:
            curvature = coarse.curvature(x, there)
            if np.linalg.eigvalsh(curvature).min(initial=np.inf) > _SHARP:
                return curvature
    return surface.curvature(x, summit.here)


def _polish(problem: Problem, solver: Solver, summit: Summit) -> Summit:
    """Climb until the true Hessian, not only the climb's own picture of it, shows that nothing is left to gain."""
    surface = problem.surface(solver)
    for _ in range(MAX_PASSES):
        summit = _climb_on(surface, summit, FINE)
        x = surface.chart.x(summit.theta)
        here = summit.here
        with stage("Measuring the curvature"):
            curvature = _curvature(problem, solver, summit)
        step, gain = (
            surface.best_step(x, here.gradient, curvature, _LAST_STEP)[0],
            surface.best_step(x, here.gradient, curvature)[1],
        )
        if gain < 10 * FINE:
            theta = surface.chart.theta(x + step)
            if (there := surface.objective(theta, surface.weights)).loglik > here.loglik:
                summit = replace(summit, theta=theta, here=there._replace(gradient=here.gradient - curvature @ step))
            return replace(summit, curvature=curvature, gain=gain, converged=True)
        summit = replace(summit, curvature=curvature, gain=gain, converged=False)
    return summit


def _settle(problem: Problem, summit: Summit) -> tuple[Summit, Solution, bool]:
    """Refine and climb in turn. Returns the polished optimum, the check that holds for it, and whether both settled."""
    climbed_on, solver, solution = problem.solver, problem.solver, None

    def rates_at_optimum(solver: Solver) -> Rates:
        nonlocal summit, climbed_on
        if solver is not climbed_on:
            summit, climbed_on = _climb_on(problem.surface(solver), summit, ROUGH / 3, known=False), solver
        return problem.design.rates(summit.theta)

    for count in range(MAX_SETTLINGS):
        aim = 1.0 if count else AIM
        solution = solve_accurately(
            problem.plan, rates_at_optimum, solver, problem.data.numerics, aim=aim, before=solution
        )
        if count and solution.solver is solver:  # the optimum has been polished on this very solver
            return summit, solution, summit.converged
        checked, solver = summit, solution.solver
        rates_at_optimum(solver)
        summit = _polish(problem, solver, summit)
        moved = np.abs(summit.theta - checked.theta).max(initial=0)
        if max(moved, np.abs(summit.here.logs - solution.evaluation.logs).max(initial=0)) <= _NO_MOVE:
            return summit, solution, summit.converged
    assert solution is not None
    return summit, solution, False


def finish(problem: Problem, summits: list[Summit]) -> FitResult:
    """The fit, from the best of the rough climbs."""
    data, design, plan = problem.data, problem.design, problem.plan
    summit = max(summits, key=lambda summit: summit.loglik)
    if not np.isfinite(summit.loglik):
        raise InputError(
            f"{data.source}: the likelihood of model '{problem.name}' cannot be computed at its starting values. "
            "Check its fixed values, and its covariates for extreme numbers."
        )
    summit, solution, converged = _settle(problem, summit)
    surface = problem.surface(solution.solver)
    information = Information.of(surface.chart, summit.theta, summit.curvature)
    warnings: list[str] = []
    if not converged:
        text = (
            f"The fit has not converged: the log-likelihood could still rise by {summit.gain:.2g} or more, so do not "
            "rely on these estimates. Try several starts, or a simpler model."
        )
        warnings.append(Caution("not_converged", text))
    warnings += diagnose(design, surface.chart, summit.theta, information) + warnings_of(plan, solution, data.numerics)
    warnings += _other_warnings(problem, summits)
    logs = summit.here.logs + solution.correction
    packages = {name: version(name) for name in ("numpy", "scipy", "numba", "meshpy", "shapely")}
    return FitResult(
        data,
        problem.name,
        problem.model,
        solution.solver.space.mesh,
        solution.solver.resolution,
        summit.theta,
        information,
        summit.loglik + float(plan.segments.count @ solution.correction),
        np.where(logs > np.log(RESOLVED / plan.segments.scale), np.exp(logs), solution.probability),
        solution.correction,
        converged,
        solution.accuracy,
        tuple(warnings),
        tuple(summit.loglik for summit in summits),
        {"fem-diffusion": __version__, "python": platform.python_version(), **packages},
    )


def _other_warnings(problem: Problem, summits: list[Summit]) -> list[str]:
    found: list[str] = []
    reached = np.array([summit.loglik for summit in summits])
    if (lower := reached < reached.max() - 0.5).any():
        text = (
            f"{lower.sum()} of the {len(reached)} starts ended lower than the best, by up to "
            f"{np.ptp(reached):.3g}, so the likelihood may have several peaks. The best one is reported."
        )
        found.append(Caution("several_peaks", text))
    if (problem.plan.segments.place < 0).all():
        text = "No animal was ever recaptured, so the data hold almost nothing about the parameters."
        found.append(Caution("few_data", text))
    return found


def fit_model(
    data: StudyData,
    name: str,
    model: Model,
    *,
    mesh: Mesh,
    starts: int = 1,
    seed: int = 0,
    spread: Callable[[Callable[[int], Summit], Iterable[int]], Iterable[Summit]] = map,
) -> FitResult:
    """Fit a model from `starts` starting points. `spread` is a `map` that may run them elsewhere."""
    if not isinstance(starts, int) or starts < 1 or not isinstance(seed, int) or seed < 0:
        raise InputError(f"starts is {starts!r} and seed {seed!r}. Give whole numbers, from 1 and from 0.")
    problem = Problem(data, name, model, mesh)
    with one_blas_thread():  # idle BLAS threads spin, and take the cores from the kernels
        return finish(problem, list(spread(partial(problem.climb_from, seed), range(starts))))
