"""The cheap model first, then the true one.

The cheap model is corrected to have the true value and gradient at the best point so far, and maximised within a trust
region round it (Alexandrov and others 1998). So the search ends at an optimum of the true function, whatever the cheap
one's faults. They cost only time.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_diffusion.inference.objective.interface import Point
from fem_diffusion.inference.optimise.surface import Function, Surface
from fem_diffusion.inference.optimise.trust_region import FINE, Optimum, Watch, maximise

_CORRECTIONS = 12
_FAILURES = 3
"""So many corrections in all, and so many that lead downhill, are tried. Then the true function goes on alone."""
_CHEAP_STEPS = 60


@dataclass(frozen=True, eq=False)
class _Corrected(Function):
    """The cheap function plus a quadratic, which is the model of its error about a centre."""

    cheap: Function
    centre: np.ndarray
    error: float
    error_gradient: np.ndarray
    error_information: np.ndarray
    radius: float = 1.0

    def __call__(self, x: np.ndarray) -> Point:
        point = self.cheap(x)
        step = x - self.centre
        fall = self.error_information @ step
        loglik = point.loglik + self.error + step @ (self.error_gradient - fall / 2)
        return Point(loglik, point.logs, point.gradient + self.error_gradient - fall)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.cheap.bounds
        return np.maximum(lower, self.centre - self.radius), np.minimum(upper, self.centre + self.radius)

    def secant_update(self, x: np.ndarray, error_gradient: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """The least change to `error_information` that explains the error's gradient at `x` (Dennis and Moré 1977)."""
        step = x - self.centre
        missed = self.error_gradient - self.error_information @ step - error_gradient
        along = metric @ step + 0.01 * step
        along /= along @ step + 1e-300
        change = np.outer(missed, along)
        return np.asarray(change + change.T - (missed @ step) * np.outer(along, along))


def _follow_corrections(
    true: Function, cheap: Function, x: np.ndarray, tolerance: float, watch: Watch | None
) -> Optimum:
    """It is `converged` if it settled. Otherwise it is the best point that the true function saw."""
    here = true(x)
    rough = cheap(x)
    if not (here.finite and rough.finite):
        return maximise(true, x, tolerance=tolerance, here=here, watch=watch)
    information = np.nan_to_num(cheap.information(x, rough), posinf=0, neginf=0)
    model = _Corrected(cheap, x, here.loglik - rough.loglik, here.gradient - rough.gradient, 0 * information)
    failures = 0
    for count in range(_CORRECTIONS):
        if watch:
            watch(count, here.loglik)
        found = maximise(
            model, model.centre, tolerance=tolerance / 20, information=information, here=here, max_steps=30
        )
        length = np.abs(found.x - model.centre).max()
        if found.converged and length < 0.99 * model.radius and found.loglik - here.loglik < tolerance:
            return found

        there = true(found.x)
        rough = cheap(found.x)
        error_gradient = there.gradient - rough.gradient
        change = model.secant_update(found.x, error_gradient, found.information) if there.finite else 0.0
        information = found.information + change
        model = replace(model, error_information=model.error_information + change)
        if there.finite and there.loglik > here.loglik:
            here = there
            error = there.loglik - rough.loglik
            model = _Corrected(cheap, found.x, error, error_gradient, model.error_information)
        else:
            model = replace(model, radius=length / 2)
            failures += 1
            if failures == _FAILURES:
                break
    return Optimum(model.centre, here, np.inf, False, information)


def maximise_cheap_first(
    surface: Surface,
    x: np.ndarray,
    *,
    tolerance: float,
    information: np.ndarray | None = None,
    stay_near: bool = False,
    watch: Watch | None = None,
) -> Optimum:
    """`maximise`, led by the objective's cheaper model if it has one.

    The last step, which gains less than `tolerance`, is then taken on trust, so the result's `here` is not exact.
    With `stay_near`, the cheap model is corrected from the start, and cannot lead to a peak that only it has.
    """
    cheaper = surface.objective.cheaper()
    if cheaper is None:
        return maximise(surface, x, tolerance=tolerance, information=information, watch=watch)
    cheap = replace(surface, objective=cheaper)
    if not stay_near:
        led = maximise(
            cheap, x, tolerance=max(tolerance / 10, 30 * FINE), information=information, max_steps=_CHEAP_STEPS
        )
        x = led.x
    found = _follow_corrections(surface, cheap, x, tolerance, watch)
    if found.converged or not found.here.finite:
        return found
    return maximise(surface, found.x, tolerance=tolerance, information=found.information, here=found.here, watch=watch)
