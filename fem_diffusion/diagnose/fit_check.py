"""The check of a fit against its own study, which must allow for all that was estimated from it.

The coefficients, and the effects of groups of animals, are allowed for by their scores (see `monte_carlo.py`). An
animal's own effect is integrated out, given its past. Effects of sites and days are too many for the first way, and
cross the animals, which rules out the second. At their estimates the model would fit too well. But one draw from
their distribution given the data stands to the data as the true effects do, so a check at that draw has its nominal
level (Johnson 2007, Bayesian Analysis 2: 719).
"""

from dataclasses import replace

import numpy as np

from fem_diffusion.diagnose.goodness import Assessment, assess
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.likelihood.choice import CHEAP, solver_at
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.solver import Resolution, Solver
from fem_diffusion.simulate.animals import Animals, neighbours
from fem_diffusion.simulate.outcomes import Outcomes
from fem_diffusion.study.data import StudyData

SIMULATIONS = 999
_NEAR_ENOUGH = 0.02
"""The typical error of a probability, as a share, that leaves the verdict as it is. A count of 2,500 has as much by
chance."""
_ALL_OUTCOMES = 8
"""Between the sites, all the outcomes take about so many times the work of the study's own segments. It only chooses
a solver, and the `real_models` benchmark shows the time."""
_UNLIKELY = 1e-4
"""Segments less likely than this add nothing to the counts that are expected."""


def with_drawn_effects(fit: FitResult, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`theta` with any effects of sites and days drawn by Laplace's approximation, given all else in it."""
    crossing = np.zeros(len(theta), bool)
    for effect in fit.design.effects:
        crossing[effect.part] = effect.crosses_animals
    if not crossing.any():
        return theta
    covariance = fit.information.covariance
    between = covariance[crossing][:, ~crossing]
    explained = between @ np.linalg.pinv(covariance[~crossing][:, ~crossing], hermitian=True) @ between.T
    variances, axes = np.linalg.eigh(covariance[crossing][:, crossing] - explained)
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T  # the symmetric root is the same on every machine
    drawn = theta.copy()
    drawn[crossing] += root @ rng.standard_normal(len(root))
    return drawn


def _is_near_enough(fit: FitResult, solver: Solver) -> bool:
    """Whether a solver agrees with the fit's own on the study's segments."""
    likely = fit.probability > _UNLIKELY
    if not likely.any():
        return False
    difference = evaluate(fit.plan, solver, fit.design.rates(fit.theta)).logs[likely] - np.log(fit.probability[likely])
    return bool(np.average(difference**2, weights=fit.plan.segments.count[likely]) < _NEAR_ENOUGH**2)


def _cheap_solver(fit: FitResult) -> Solver:
    """The check needs every outcome of every release, which is slow with several modes in each of many sites.

    One mode may serve, though not for slow animals in large sites. Columns need no modes.
    """
    solver = fit.solver
    cost = _ALL_OUTCOMES * solver.cost(fit.plan)
    if (solver.resolution.modes or 1) == 1 or cost <= CHEAP:
        return solver
    one_mode = solver_at(solver.space, replace(solver.resolution, modes=1), solver)
    if _is_near_enough(fit, one_mode):
        return one_mode
    columns = solver_at(solver.space, Resolution(None, 1))
    return columns if columns.cost(fit.plan) < cost else solver


def assess_fit(
    fit: FitResult, data: StudyData, theta: np.ndarray, simulations: int, rng: np.random.Generator
) -> Assessment:
    """The goodness of fit of `theta`, estimated from `data`: the fit's own study, or one simulated from it."""
    design = fit.design
    theta = with_drawn_effects(fit, theta, rng)
    outcomes = Outcomes(data, design.layout, _cheap_solver(fit))
    estimated = neighbours(design, fit.transform, theta)
    return assess(outcomes, Animals.at(design, theta), estimated, (fit.name, fit.model), simulations, rng)
