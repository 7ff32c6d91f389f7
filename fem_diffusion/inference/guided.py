"""A long climb on which the reduced model leads, and the full solver confirms."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.inference.optimise import Summit, Surface, climb, positive
from fem_diffusion.inference.reduction import Reduction
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.study.design import Design

LEGS, LEG_STEPS = 5, 30
AGREED = 0.2
"""The difference between the two log-likelihoods at which the basis needs no more enriching."""


def guided_climb(
    full: Surface,
    design: Design,
    plan: Plan,
    space: Space,
    start: np.ndarray,
    *,
    tolerance: float,
    watch: Callable[[int, float], None],
) -> Summit:
    """As `climb`. A leg on the reduced model counts only if the full solver finds that it led upwards."""
    reduction = Reduction.at(design, plan, space, start) if design.size else None
    if reduction is None:
        return climb(full, start, tolerance=tolerance, watch=watch)
    theta, best, curvature = start, full.objective(start, full.weights).loglik, None
    for _ in range(LEGS):
        guide = replace(full, objective=reduction.likelihood)
        leg = climb(guide, theta, tolerance=tolerance / 10, max_steps=LEG_STEPS, watch=watch)
        if not np.isfinite(leg.loglik):
            break
        true = full.objective(leg.theta, full.weights).loglik
        if not np.isfinite(true):
            break
        if true >= best:
            theta, best = leg.theta, true
        if abs(true - leg.loglik) > AGREED:
            reduction = reduction.including(leg.theta)
        elif leg.converged:
            measured = guide.curvature(full.chart.x(leg.theta), leg.here)
            curvature = positive(measured) if theta is leg.theta and np.isfinite(measured).all() else None
            break
    return climb(full, theta, tolerance=tolerance, curvature=curvature, watch=watch)
