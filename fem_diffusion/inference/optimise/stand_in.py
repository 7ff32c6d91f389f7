"""A cheap objective that stands in for the true one within a few standard errors of the optimum.

It is matched to the true value and gradient there, so only its Hessian can be wrong. True values at two points, each
about two standard errors away, show by how much. Its Hessian is used only after a test against a true gradient.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_diffusion.inference.objective.cheap import EXPENSIVE
from fem_diffusion.inference.objective.interface import Objective
from fem_diffusion.inference.objective.laplace import Laplace
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.matched import Mismatch
from fem_diffusion.inference.objective.transform import Transform
from fem_diffusion.inference.optimise.surface import LEAST_INFORMATION, Surface
from fem_diffusion.inference.optimise.trust_region import Optimum
from fem_diffusion.inference.results.wald import Z95
from fem_diffusion.likelihood.choice import solver_at
from fem_diffusion.likelihood.solver import Solver

_SAVING = 1.4
"""How many times cheaper than the true likelihood a stand-in must be, to repay its test."""
_AGREEMENT = 0.04
"""The share by which its fall from the optimum may be off. A standard error is then off by half as much."""
_SHORT = 1e-3
"""In standard errors: the step over which a true gradient tests the Hessian."""


class StandIn(NamedTuple):
    """The cheap objective, and how far it may be used."""

    objective: Objective
    likelihood: Likelihood
    """The same, given any random effects."""
    passed: bool
    """Whether it agrees with the true one. If not, it may only lead a search that the true one finishes."""


def _candidates(true: Likelihood, first: Solver) -> list[Likelihood]:
    """On the `first` solver's mesh, with one mode in a site, or both. The cheapest comes first."""
    own = true.solver.resolution
    modes = own.modes and 1
    coarse = replace(true, solver=solver_at(first.space, replace(own, modes=modes), first))
    cheap = [one for one in (coarse, coarse.cheaper(), true.cheaper()) if one and _SAVING * one.cost < true.cost]
    return sorted({one.cost: one for one in cheap}.values(), key=lambda one: one.cost)


def _test_points(surface: Surface, optimum: Optimum) -> list[np.ndarray]:
    """Two values of `theta`: along the least determined direction, and along all the principal directions at once."""
    values, vectors = np.linalg.eigh(optimum.information)
    lengths = np.minimum(Z95 / np.sqrt(np.maximum(values, LEAST_INFORMATION)), 1.0)
    steps = [lengths[0] * vectors[:, 0], vectors @ lengths / np.sqrt(len(lengths))]
    points = []
    for step in steps:
        both_ways = np.clip(optimum.x + np.outer([1, -1], step), *surface.bounds)
        least_cut = np.linalg.norm(both_ways - optimum.x, axis=1).argmax()
        points.append(surface.transform.theta(both_ways[least_cut]))
    return points


def find_stand_in(true: Likelihood | Laplace, transform: Transform, optimum: Optimum, first: Solver) -> StandIn | None:
    """The cheapest that passes the test, or else the cheapest. None if there is nothing to save.

    Args:
        true: The objective.
        transform: For all of `theta`, with any random effects.
        optimum: That of `true`.
        first: The solver that the fit began with.
    """
    likelihood = true.likelihood if isinstance(true, Laplace) else true
    if likelihood.cost < EXPENSIVE or not len(optimum.x) or not (candidates := _candidates(likelihood, first)):
        return None
    surface = Surface.of(true, transform.first(len(optimum.x)))
    whole = true.with_effects(surface.transform.theta(optimum.x))
    x = transform.x(whole)
    here = Surface.of(likelihood, transform)(x) if isinstance(true, Laplace) else optimum.here
    points = _test_points(surface, optimum)
    true_falls = [optimum.loglik - surface.value(theta).loglik for theta in points]

    cheapest = None
    for candidate in candidates:
        cheap = candidate.smooth_near(whole)
        rough = Surface.of(cheap, transform)(x)
        if not rough.finite:
            continue
        cheap = replace(cheap, mismatch=Mismatch(transform, x, here.logs - rough.logs, here.gradient - rough.gradient))
        objective = replace(true, likelihood=cheap) if isinstance(true, Laplace) else cheap
        falls = (optimum.loglik - objective(theta, surface.weights).loglik for theta in points)
        if all(abs(fall - right) <= _AGREEMENT * right for fall, right in zip(falls, true_falls, strict=True)):
            return StandIn(objective, cheap, passed=True)
        cheapest = cheapest or StandIn(objective, cheap, passed=False)
    return cheapest


def checked_information(surface: Surface, optimum: Optimum, stand_in: StandIn | None) -> np.ndarray:
    """Minus the Hessian of the true `surface`: the stand-in's, if that foretells how the true gradient changes."""
    if stand_in is None or not stand_in.passed or surface.objective.units.are_groups:  # Laplace's needs no solver
        return surface.information(optimum.x, optimum.here)
    information = replace(surface, objective=stand_in.objective).information(optimum.x, optimum.here)
    values, vectors = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
    errors = vectors / np.sqrt(np.maximum(values, LEAST_INFORMATION))
    step = _SHORT * errors.sum(axis=1)  # as far along every principal direction, so that none is left untested
    lower, upper = surface.bounds
    if values[0] > LEAST_INFORMATION and (lower < optimum.x + step).all() and (optimum.x + step < upper).all():
        missed = optimum.here.gradient - surface(optimum.x + step).gradient - information @ step
        if np.abs(missed @ errors).max() <= _AGREEMENT * _SHORT:
            return information
    return surface.information(optimum.x, optimum.here)
