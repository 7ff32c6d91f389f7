"""The one optimiser: a quasi-Newton trust-region method with bounds, which spends as few evaluations as it can.

SciPy's cannot start from a known Hessian. That matters here, since nearly every search has a good one: the outer
product of the scores, or that of the fit which a replicate or a profile starts from.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_diffusion.inference.objective.interface import Point
from fem_diffusion.inference.optimise.box import best_in_box
from fem_diffusion.inference.optimise.surface import LEAST_INFORMATION, Function, make_positive_definite

ROUGH = 1e-2
FINE = 1e-4
"""Gains in log-likelihood at which a search stops. They leave it 0.14 and 0.014 standard errors from the optimum."""
CONVERGED = 10 * FINE
"""The gain that the measured Hessian may still predict at an optimum: 0.045 standard errors."""
_MAX_STEPS = 200
_RESTARTS = 6
_LARGEST_RADIUS = 2.0

Watch = Callable[[int, float], None]
"""Is told each step's number and log-likelihood."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a search ended, in the function's coordinates."""

    x: np.ndarray
    here: Point
    gain: float
    """What a further step is predicted to add."""
    converged: bool
    information: np.ndarray
    """As far as it is known."""

    @property
    def loglik(self) -> float:
        return self.here.loglik


def newton_step(
    function: Function, x: np.ndarray, gradient: np.ndarray, information: np.ndarray, radius: float = 1.0
) -> tuple[np.ndarray, float]:
    """The best step by the quadratic model, within the bounds and the radius; and the gain that it predicts."""
    if not len(x):
        return x, 0.0
    lower, upper = function.bounds
    shortest = np.maximum(lower - x, -radius)
    longest = np.minimum(upper - x, radius)
    blocked = (shortest >= longest) | ((shortest > -1e-12) & (gradient < 0)) | ((longest < 1e-12) & (gradient > 0))
    free = ~blocked

    values, vectors = np.linalg.eigh(information[np.ix_(free, free)])
    values = np.maximum(np.abs(values), max(LEAST_INFORMATION, 1e-14 * np.abs(values).max(initial=0)))
    step = np.zeros(len(x))
    step[free] = vectors @ (gradient[free] @ vectors / values)
    if (step < shortest).any() or (step > longest).any():
        step[free] = best_in_box(gradient[free], vectors * values @ vectors.T, shortest[free], longest[free])
    gain = gradient @ step - values @ (step[free] @ vectors) ** 2 / 2
    return np.clip(step, shortest, longest), float(gain)


def _next_radius(radius: float, length: float, ratio: float) -> float:
    """The longest step to allow, after one of this `length` has gained `ratio` times what was predicted."""
    if ratio < 0.1:
        return length / 2.5
    return min(_LARGEST_RADIUS, max(radius, 2 * length)) if ratio > 0.6 else radius


def maximise(
    function: Function,
    x: np.ndarray,
    *,
    tolerance: float,
    information: np.ndarray | None = None,
    here: Point | None = None,
    max_steps: int = _MAX_STEPS,
    watch: Watch | None = None,
) -> Optimum:
    """Search from `x` until a step would gain less than `tolerance`.

    The `information` and `here`, the function at `x`, save evaluations where they are known.
    """
    if here is None:
        x = np.clip(x, *function.bounds)
        here = function(x)
    if not here.finite:
        return Optimum(x, here._replace(loglik=-np.inf), np.inf, False, np.eye(len(x)))
    if information is None or not np.isfinite(information).all():
        information = np.nan_to_num(function.first_information(x, here), posinf=0, neginf=0)
    else:
        information = make_positive_definite(information)

    radius = 1.0
    for count in range(max_steps + 1):
        if watch:
            watch(count, here.loglik)
        step, gain = newton_step(function, x, here.gradient, information)
        if gain < tolerance or radius < 1e-7 or count == max_steps:
            break
        predicted = gain
        if np.abs(step).max() >= min(radius, 1.0):
            step, predicted = newton_step(function, x, here.gradient, information, radius)
        length = np.abs(step).max()
        there = function(x + step)
        if not there.finite:
            radius = length / 4
            continue
        ratio = (there.loglik - here.loglik) / max(predicted, 1e-300)
        radius = _next_radius(radius, length, ratio)
        fall = here.gradient - there.gradient
        if ratio > 0:
            x = x + step
            here = there
        if ratio > -3:  # a step that went far wrong says nothing of the Hessian here
            information = function.next_information(x, information, step, fall)
        elif predicted < tolerance:  # the function jumps here, as where a far move is not resolved
            break
    return Optimum(x, here, gain, gain < tolerance, information)


def confirm(
    function: Function,
    optimum: Optimum,
    *,
    tolerance: float = CONVERGED,
    measure: Callable[[Optimum], np.ndarray] | None = None,
    watch: Watch | None = None,
) -> Optimum:
    """Restart from the measured Hessian until that, and not only BFGS's picture of it, shows nothing left to gain.

    On a curved ridge, or near a boundary, a stale picture stops a search early. The result has the measured Hessian.
    `measure` replaces the function's own way to that.
    """
    for restart in range(_RESTARTS + 1):
        if not optimum.here.finite:
            break
        information = measure(optimum) if measure else function.information(optimum.x, optimum.here)
        if not np.isfinite(information).all():
            return replace(optimum, converged=False)
        gain = newton_step(function, optimum.x, optimum.here.gradient, information)[1]
        measured = replace(optimum, information=information, gain=gain, converged=gain < tolerance)
        if measured.converged or restart == _RESTARTS:
            return measured
        optimum = maximise(
            function, optimum.x, tolerance=tolerance / 100, information=information, here=optimum.here, watch=watch
        )
        if optimum.loglik - measured.loglik < tolerance / 10:
            # No step finds what the Hessian promises. If that is little, it is the solver's rounding.
            return replace(measured, converged=gain < 10 * tolerance)
    return optimum
