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
from fem_diffusion.simulate.animals import Animals, neighbours
from fem_diffusion.simulate.outcomes import Outcomes
from fem_diffusion.study.data import StudyData

SIMULATIONS = 999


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


def assess_fit(
    fit: FitResult, data: StudyData, theta: np.ndarray, simulations: int, rng: np.random.Generator
) -> Assessment:
    """The goodness of fit of `theta`, estimated from `data`: the fit's own study, or one simulated from it."""
    solver = fit.solver
    if (solver.resolution.modes or 1) > 1 and solver.cost(fit.plan) > CHEAP:
        # Every outcome of every release is needed, and an error of a few percent in each does not change the verdict.
        solver = solver_at(solver.space, replace(solver.resolution, modes=1))
    design = fit.design
    theta = with_drawn_effects(fit, theta, rng)
    outcomes = Outcomes(data, design.layout, solver)
    estimated = neighbours(design, fit.chart, theta)
    return assess(outcomes, Animals.at(design, theta), estimated, (fit.name, fit.model), simulations, rng)
