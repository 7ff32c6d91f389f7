"""Cheaper likelihoods of nearly the true shape, for fits that need columns, and the climb that uses one."""

from dataclasses import dataclass, replace

import numpy as np

from fem_diffusion.inference.objective.likelihood import Likelihood, Point
from fem_diffusion.inference.objective.transform import Chart
from fem_diffusion.inference.optimise.trust_region import AGAIN, Climbable, Summit, Surface, climb, positive
from fem_diffusion.inference.problem import sketcher
from fem_diffusion.likelihood.choice import FIRST, cheapest
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Gradient, Resolution, Solver
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards

_CHEAPER = 4
"""A proxy is used where it takes so many times fewer operations."""
_LAST_GAIN, _LAST_GAIN_ON_A_RIDGE = 2e-3, 8e-3
"""A climb on a mended proxy that gains less is taken on trust. If its curvature is off by half, a quarter is left."""
_MOST_MENDS = 10
_REACH = 1.0
"""How far, in any coordinate, a mended proxy is climbed from where it was mended. Its quadratic misleads beyond."""


def _steady(plan: Plan) -> Plan:
    return Plan(plan.segments, replace(plan.layout, terrain=np.arange(plan.groups), fixed_terrain=False))


class ActiveDeaths:
    """A `Solver` that lets the habitats differ in mortality only while animals are active, by as much in all.

    Then mu by habitat no longer needs columns when the activity varies. In the sites' main habitat mu stays exact.
    """

    def __init__(self, inner: Solver) -> None:
        self.inner, self.space, self.resolution = inner, inner.space, inner.resolution

    def probabilities(self, plan: Plan, movement: Movement, hazards: Hazards, gradient: Gradient | None) -> np.ndarray:
        spans, pieces = plan.timeline.spans, plan.pieces
        main = int(np.bincount(pieces.habitat, pieces.area * (pieces.site >= 0)).argmax())
        pace = (spans.activity / np.average(spans.activity, weights=spans.length))[:, None]
        common = movement.dying[:, :, [main]]
        changed = movement._replace(dying=common + pace * (movement.dying - common))
        probability = self.inner.probabilities(plan.prepared(_steady), changed, hazards, gradient)
        if gradient is not None:
            by_dying = gradient.movement.dying
            by_common = ((1 - pace) * by_dying).sum(axis=2)
            by_dying *= pace
            by_dying[:, :, main] += by_common
        return probability

    def smooth_at(self, plan: Plan, movement: Movement) -> "ActiveDeaths":
        return ActiveDeaths(self.inner.smooth_at(plan.prepared(_steady), movement))

    def cost(self, plan: Plan) -> float:
        return self.inner.cost(plan.prepared(_steady))

    def finer(self, plan: Plan) -> dict[str, tuple[Resolution, Resolution]]:
        return {}


def proxy_of(likelihood: Likelihood) -> Likelihood | None:
    """Between the sites if only the activity stands in the way, and else on linear elements; None if neither pays."""
    plan, full = likelihood.solved.plan, likelihood.solver
    layout, solvers = plan.layout, [sketcher(full, plan)]
    if layout.terrain is None and not (layout.drifts or layout.movement_kind.any() or layout.loss_kind.any()):
        between = cheapest(plan.prepared(_steady), full.space, FIRST)
        if between.resolution.modes is not None:
            solvers.insert(0, ActiveDeaths(between))
    solver = next((one for one in solvers if _CHEAPER * one.cost(plan) < full.cost(plan)), None)
    return None if solver is None else replace(likelihood, solver=solver)


@dataclass(frozen=True, eq=False)
class _Mended(Climbable):
    """A surface plus a quadratic about a centre."""

    chart: Chart
    surface: Surface
    centre: np.ndarray
    level: float
    tilt: np.ndarray
    bend: np.ndarray
    reach: float

    def __call__(self, x: np.ndarray) -> Point:
        point, step = self.surface(x), x - self.centre
        fall = self.bend @ step
        loglik = point.loglik + self.level + step @ (self.tilt - fall / 2)
        return Point(loglik, point.logs, point.gradient + self.tilt - fall)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.chart.bounds
        return np.maximum(lower, self.centre - self.reach), np.minimum(upper, self.centre + self.reach)

    def learnt(self, x: np.ndarray, tilt: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The bend, changed as little as explains the `tilt` that was found at `x`."""
        step = x - self.centre
        missed, along = self.tilt - self.bend @ step - tilt, curvature @ step + 0.01 * step
        along /= along @ step + 1e-300
        change = np.outer(missed, along)
        return np.asarray(self.bend + change + change.T - (missed @ step) * np.outer(along, along))


def climb_by_proxy(proxy: Surface, full: Surface, start: np.ndarray, curvature: np.ndarray, *, ridged: bool) -> Summit:
    """The full surface's optimum, by climbing the proxy, mended each time to have the full one's gradient.

    If that does not settle, the result is the best point that the full surface saw, and is not `converged`.
    """
    chart, mended, last_gain = full.chart, None, _LAST_GAIN_ON_A_RIDGE if ridged else _LAST_GAIN
    summit = climb(proxy, start, tolerance=30 * AGAIN, curvature=curvature, max_steps=60)
    best = Summit(start, summit.here._replace(loglik=-np.inf), np.inf, False, curvature)
    for _ in range(_MOST_MENDS):
        x = chart.x(summit.theta)
        here, rough = full(x), proxy(x)
        if not np.isfinite([here.loglik, *here.gradient, *rough.gradient]).all():
            break
        tilt = here.gradient - rough.gradient
        if mended is None:  # the true curvature, since on a ridge a stale one stops a climb early
            bend, curvature = np.zeros((len(x), len(x))), proxy.curvature(x, rough)
        else:
            bend = mended.learnt(x, tilt, summit.curvature)
            curvature = summit.curvature + bend - mended.bend
        if mended is None or here.loglik > best.loglik:
            best = replace(summit, here=here, converged=False)
            mended = _Mended(chart, proxy, x, here.loglik - rough.loglik, tilt, bend, _REACH)
        else:  # it misled: go from the best point again, and less far
            mended = replace(mended, bend=bend, reach=np.abs(x - mended.centre).max() / 2)
        summit = climb(mended, best.theta, tolerance=AGAIN, curvature=positive(curvature), here=best.here, max_steps=30)
        inside = np.abs(chart.x(summit.theta) - mended.centre).max() < 0.99 * mended.reach
        if summit.converged and inside and summit.loglik - best.loglik < last_gain:
            return summit
    return best
