"""Maximum likelihood: climb on a coarse mesh, refine it at the optimum, and climb again until both have settled."""

import logging
import platform
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib.metadata import version

import numpy as np

from fem_diffusion._version import __version__
from fem_diffusion.errors import InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.chart import Chart
from fem_diffusion.inference.information import Information, diagnose
from fem_diffusion.inference.objective import Likelihood
from fem_diffusion.inference.optimise import Summit, Surface, climb, positive
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.starts import first_start, scattered_start
from fem_diffusion.likelihood.accuracy import AIM, solve_accurately, warnings_of
from fem_diffusion.likelihood.full import FullSolver
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.scales import Scales

log = logging.getLogger(__name__)

ROUGH, FINE = 1e-2, 1e-4
"""The gain in log-likelihood at which a climb stops: on the starting mesh, and on the final one."""
MAX_PASSES = 6
_LAST_STEP = 0.01
"""The longest Newton step after which the curvature need not be measured again."""


def _watch(stage: str, step: int, loglik: float) -> None:
    log.info("%s, step %d: log-likelihood %.3f", stage, step, loglik)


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
    def solver(self) -> FullSolver:
        return FullSolver(Space(self.data.landscape, self.mesh, self.data.numerics.order))

    @cached_property
    def plan(self) -> Plan:
        return Plan(self.data, self.design.layout, self.solver.space.pieces)

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.data)

    def surface(self, solver: FullSolver) -> Surface:
        return Surface(
            Likelihood(self.design, self.plan, solver), self.plan.segments.count, Chart.of(self.design, self.scales)
        )

    @cached_property
    def first_start(self) -> np.ndarray:
        surface = self.surface(self.solver)
        return first_start(self.design, self.scales, surface.objective, surface.weights)

    def climb_from(self, seed: int, index: int) -> Summit:
        """A rough climb from start number `index`."""
        start = scattered_start(self.design, self.first_start, seed, index)
        return climb(self.surface(self.solver), start, tolerance=ROUGH, watch=partial(_watch, f"Start {index + 1}"))

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _polish(surface: Surface, summit: Summit) -> Summit:
    """Climb until the true Hessian, not only the climb's own picture of it, shows that nothing is left to gain."""
    for _ in range(MAX_PASSES):
        summit = climb(
            surface, summit.theta, tolerance=FINE, curvature=summit.curvature, watch=partial(_watch, "Refining")
        )
        log.info("Measuring the curvature")
        x = surface.chart.x(summit.theta)
        here = summit.here
        curvature = surface.curvature(x, here)
        step, gain = (
            surface.best_step(x, here.gradient, curvature, _LAST_STEP)[0],
            surface.best_step(x, here.gradient, curvature)[1],
        )
        if gain < 10 * FINE:
            if (there := surface(x + step)).loglik > here.loglik:
                summit = replace(summit, theta=surface.chart.theta(x + step), here=there)
            return replace(summit, curvature=curvature, gain=gain, converged=True)
        summit = replace(summit, curvature=positive(curvature), gain=gain, converged=False)
    return summit


def finish(problem: Problem, summits: list[Summit]) -> FitResult:
    """The fit, from the best of the rough climbs."""
    data, design, plan = problem.data, problem.design, problem.plan
    summit = max(summits, key=lambda summit: summit.loglik)
    if not np.isfinite(summit.loglik):
        raise InputError(
            f"{data.source}: the likelihood of model '{problem.name}' cannot be computed at its starting values. "
            "Check its fixed values, and its covariates for extreme numbers."
        )
    solution = solve_accurately(plan, design.rates(summit.theta), problem.solver, data.numerics, 0.9 * AIM)
    for _ in range(MAX_PASSES):
        solver = solution.solver
        surface = problem.surface(solver)
        summit = _polish(surface, replace(summit, curvature=positive(summit.curvature)))
        solution = solve_accurately(plan, design.rates(summit.theta), solver, data.numerics)
        if solution.solver is solver:
            break
    converged = summit.converged and solution.solver is solver
    information = Information.of(surface.chart, summit.theta, summit.curvature)
    warnings = (
        []
        if converged
        else [
            f"The fit has not converged: the log-likelihood could still rise by {summit.gain:.2g} or more, so do not rely "
            "on these estimates. Try several starts, or a simpler model."
        ]
    )
    warnings += diagnose(design, surface.chart, summit.theta, information) + warnings_of(plan, solution, data.numerics)
    warnings += _other_warnings(problem, summits)
    packages = {name: version(name) for name in ("numpy", "scipy", "numba", "meshpy", "shapely")}
    return FitResult(
        data,
        problem.name,
        problem.model,
        solution.solver.space.mesh,
        solution.solver.pairs,
        summit.theta,
        information,
        solution.evaluation.loglik,
        solution.evaluation.probability,
        converged,
        solution.accuracy,
        tuple(warnings),
        tuple(summit.loglik for summit in summits),
        {"fem-diffusion": __version__, "python": platform.python_version(), **packages},
    )


def _other_warnings(problem: Problem, summits: list[Summit]) -> list[str]:
    found, reached = [], np.array([summit.loglik for summit in summits])
    if (lower := reached < reached.max() - 0.5).any():
        found.append(
            f"{lower.sum()} of the {len(reached)} starts ended lower than the best, by up to "
            f"{np.ptp(reached):.3g}, so the likelihood may have several peaks. The best one is reported."
        )
    if (problem.plan.segments.site < 0).all():
        found.append("No animal was ever recaptured, so the data hold almost nothing about the parameters.")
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
    return finish(problem, list(spread(partial(problem.climb_from, seed), range(starts))))
