"""Maximum likelihood: climb on a coarse mesh, refine it at the optimum, and climb again until both have settled."""

import platform
from dataclasses import replace
from functools import partial
from importlib.metadata import version

import numpy as np

from fem_diffusion._version import __version__
from fem_diffusion.batch.tasks import one_blas_thread
from fem_diffusion.errors import Caution, InputError
from fem_diffusion.inference.boundaries import boundary_limits
from fem_diffusion.inference.checked import enough_nodes, for_the_study, weighed
from fem_diffusion.inference.effects_fit import Spread, fit_effects, spread_warnings
from fem_diffusion.inference.optimise import checkpoint as unfinished
from fem_diffusion.inference.optimise.starts import start_count
from fem_diffusion.inference.optimise.trust_region import Summit, Surface, climb, positive
from fem_diffusion.inference.problem import DEAR, FINE, ROUGH, Problem, watching
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.wald import Information, diagnose
from fem_diffusion.likelihood.accuracy import Solution, aim_after, solve_accurately, warnings_of
from fem_diffusion.likelihood.choice import solver_at
from fem_diffusion.likelihood.floor import RESOLVED
from fem_diffusion.likelihood.ground import raster_warnings
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.model.movement import Movement
from fem_diffusion.progress import stage
from fem_diffusion.results.packing import fingerprint
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.rates import Rates

MAX_PASSES, MAX_SETTLINGS = 6, 4
_LAST_STEP = 0.01
"""The longest Newton step after which the curvature need not be measured again."""
_NO_MOVE = 0.02
"""A mesh's check holds while no coefficient and no segment's log-probability has changed by more."""
_SHARP, _ALIKE = 2.0, 0.02
"""A curvature that leaves no standard error above 0.7; and a root-mean-square difference of log-probabilities."""


def _climb_on(surface: Surface, summit: Summit, tolerance: float, *, known: bool = True) -> Summit:
    """Go on from a summit. Unless it is `known` to be on this surface, that is evaluated afresh."""
    here, curvature = summit.here if known else None, positive(summit.curvature)
    with stage("Fitting more finely") as step:
        return climb(surface, summit.theta, tolerance=tolerance, curvature=curvature, here=here, watch=watching(step))


def _smooth(problem: Problem, solver: Solver, theta: np.ndarray) -> Solver:
    solved = problem.likelihood(solver).solved
    return solver.smooth_at(solved.plan, Movement.of(solved.design.rates(theta), solved.plan.timeline.spans))


def _curvature(problem: Problem, solver: Solver, summit: Summit) -> np.ndarray:
    """The true curvature. Where that is dear, the starting mesh's serves if they agree and the peak is sharp."""
    surface = problem.surface(solver)
    x, weights = surface.chart.x(summit.theta), surface.weights
    sharp = np.linalg.eigvalsh(summit.curvature).min(initial=np.inf) > _SHARP
    if sharp and solver.cost(problem.solved) > DEAR and solver.space.size > 1.3 * problem.space.size:
        first = solver_at(problem.space, solver.resolution, problem.solver)
        coarse = problem.surface(_smooth(problem, first, summit.theta))
        there = coarse(x)
        if np.average((there.logs - summit.here.logs) ** 2, weights=weights) < _ALIKE**2:
            curvature = coarse.curvature(x, there)
            if np.linalg.eigvalsh(curvature).min(initial=np.inf) > _SHARP:
                return curvature
    return surface.curvature(x, summit.here)


def _polish(problem: Problem, solver: Solver, summit: Summit) -> Summit:
    """Climb until the true Hessian, not only the climb's own picture of it, shows that nothing is left to gain."""
    smooth = solver
    for _ in range(MAX_PASSES):
        summit = _climb_on(problem.surface(smooth), summit, FINE)
        if (near := _smooth(problem, solver, summit.theta)) is not smooth:
            smooth, summit = near, _climb_on(problem.surface(near), summit, FINE, known=False)
        surface = problem.surface(smooth)
        x = surface.chart.x(summit.theta)
        here = summit.here
        with stage("Measuring the curvature"):
            curvature = _curvature(problem, smooth, summit)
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
        return problem.likelihood(solver).solved.design.rates(summit.theta)

    for count in range(MAX_SETTLINGS):
        plan, aim = weighed(problem.likelihood(solver), summit.theta), aim_after(solution, problem.data.numerics)
        solution = solve_accurately(plan, rates_at_optimum, solver, problem.data.numerics, aim=aim, before=solution)
        if count and solution.solver is solver:  # the optimum has been polished on this very solver
            return summit, solution, summit.converged
        checked, solver = summit, solution.solver
        rates_at_optimum(solver)
        summit = _polish(problem, solver, summit)
        moved = np.abs(summit.theta - checked.theta).max(initial=0)
        likelihood = problem.likelihood(solver)
        before = likelihood.combined(likelihood.solved.interpolated(solution.evaluation.logs), checked.theta)
        if max(moved, np.abs(summit.here.logs - before).max(initial=0)) <= _NO_MOVE:
            return summit, solution, summit.converged
    assert solution is not None
    return summit, solution, False


def _best(problem: Problem, summits: list[Summit]) -> Summit:
    summit = max(summits, key=lambda summit: summit.loglik)
    if not np.isfinite(summit.loglik):
        raise InputError(
            f"{problem.data.source}: the likelihood of model '{problem.name}' cannot be computed at its starting "
            "values. Check its fixed values, and its covariates for extreme numbers."
        )
    return summit


def _prepared(problem: Problem, summit: Summit) -> tuple[Problem, Summit]:
    """With enough nodes for the optimum, and with the classes in their order."""
    for _ in range(MAX_SETTLINGS):
        theta = problem.design.ordered(summit.theta)
        before = problem.likelihood(problem.solver)
        nodes = enough_nodes(before, theta, problem.data.numerics.tolerance)
        same = nodes == problem.nodes or before.solved.weights is None
        problem = problem.with_nodes(nodes)
        if same and theta is summit.theta:
            break
        curvature = positive(summit.curvature) if theta is summit.theta else None
        with stage("Fitting") as step:
            surface = problem.surface(problem.solver)
            summit = climb(surface, theta, tolerance=ROUGH, curvature=curvature, watch=watching(step))
    return problem, summit


def finish(problem: Problem, summits: list[Summit]) -> FitResult:
    """The fit, from the best of the rough climbs."""
    summit = _best(problem, summits)
    for _ in range(2):  # classes that are nearly alike may change places on a finer mesh
        problem, summit = _prepared(problem, summit)
        summit, solution, converged = _settle(problem, summit)
        if problem.design.ordered(summit.theta) is summit.theta:
            break
    information = Information.of(problem.chart, summit.theta, summit.curvature)
    logs = summit.here.logs if problem.design.components == 1 else None
    surface, gain = problem.surface(solution.solver), None if converged else summit.gain
    limits = boundary_limits(surface, summit, information, solution.solver.cost(problem.solved)) if converged else ()
    return _result(problem, summits, summit.theta, information, solution, gain, logs, limits)


def _finish_effects(problem: Problem, pooled: Problem, summits: list[Summit], spread: Spread | None) -> FitResult:
    found = fit_effects(
        replace(problem, kept=None), pooled.design, pooled.design.ordered(_best(pooled, summits).theta), spread
    )
    laplace, theta = found.laplace, found.laplace.theta
    with stage("Finding the spreads' limits"):
        information, limits = laplace.uncertainty()
    gain = None if found.converged else found.gain
    result = _result(found.problem, summits, theta, information, found.solution, gain, None)
    return replace(
        result,
        loglik=result.loglik + laplace.mode(laplace.spreads_of(theta), stay=True).loglik - found.conditional,
        warnings=(*result.warnings, *spread_warnings(problem.design, theta, limits)),
        spread_limits=limits,
    )


def _result(
    problem: Problem,
    summits: list[Summit],
    theta: np.ndarray,
    information: Information,
    solution: Solution,
    gain: float | None,
    logs: np.ndarray | None,
    limits: tuple[tuple[int, float], ...] = (),
) -> FitResult:
    """`gain` is what is left to gain, or None if the fit has converged. `logs` are the segments', if they are known."""
    data, likelihood = problem.data, problem.likelihood(solution.solver)
    plan, solution = for_the_study(likelihood, theta, solution)
    warnings: list[str] = []
    if gain is not None:
        text = (
            f"The fit has not converged: the log-likelihood could still rise by {gain:.2g} or more, so do not "
            "rely on these estimates. Try several starts, or a simpler model."
        )
        warnings.append(Caution("not_converged", text))
    warnings += raster_warnings(solution.solver.space, problem.design.rates(theta), data.numerics.tolerance)
    warnings += diagnose(problem.design, problem.chart, theta, information, dict(limits))
    warnings += warnings_of(plan, solution, data.numerics)
    warnings += _other_warnings(problem, summits)
    logs = (likelihood.segment_logs(theta) if logs is None else logs) + solution.correction
    packages = {name: version(name) for name in ("numpy", "scipy", "numba", "meshpy", "shapely")}
    return FitResult(
        data,
        problem.name,
        problem.model,
        solution.solver.space.mesh,
        solution.solver.resolution,
        theta,
        information,
        float(likelihood.units.count @ likelihood.combined(logs, theta)),
        np.where(logs > np.log(RESOLVED / plan.segments.scale), np.exp(logs), solution.probability),
        solution.correction,
        gain is None,
        solution.accuracy,
        tuple(warnings),
        tuple(summit.loglik for summit in summits),
        {"fem-diffusion": __version__, "python": platform.python_version(), **packages},
        nodes=None if likelihood.solved.weights is None else problem.nodes,
        boundary_limits=limits,
    )


def _other_warnings(problem: Problem, summits: list[Summit]) -> list[str]:
    found: list[str] = []
    reached = np.array([summit.loglik for summit in summits])
    lower = reached < reached.max() - 0.5
    if lower.any() and (problem.design.classes == 1 or (~lower).sum() == 1):  # with classes, lower peaks are usual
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
    starts: int | None = None,
    seed: int = 0,
    spread: Spread = map,
    apart: bool = False,
) -> FitResult:
    """Fit a model from `starts` starting points: by default one, or several for classes.

    `spread` is a `map` that may run them elsewhere, and with `apart` the groups of random effects too.
    """
    starts = start_count(model) if starts is None else starts
    if not isinstance(starts, int) or starts < 1 or not isinstance(seed, int) or seed < 0:
        raise InputError(f"starts is {starts!r} and seed {seed!r}. Give whole numbers, from 1 and from 0.")
    problem = Problem(data, name, model, mesh, kept=unfinished.current.get())
    with one_blas_thread():  # idle BLAS threads spin, and take the cores from the kernels
        first = replace(problem, nodes=1, pooled=True) if problem.design.effects else problem
        if problem.kept:
            problem.kept.begin(fingerprint(data, model), first.design.size)
        summits = list(spread(partial(first.climb_from, seed), range(starts)))
        if first is problem:
            return finish(problem, summits)
        return _finish_effects(problem, first, summits, spread if apart else None)
