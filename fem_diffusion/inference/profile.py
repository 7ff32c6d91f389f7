"""Profile-likelihood limits: where the best log-likelihood with one quantity held has fallen by 1.92."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fem_diffusion.batch import BatchOptions, Outcomes
from fem_diffusion.errors import Caution, InputError, listing, suggest
from fem_diffusion.inference import quantities
from fem_diffusion.inference.information import Z95
from fem_diffusion.inference.quantities import Quantity
from fem_diffusion.inference.refit import Refitter
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.source import Source, batch_from
from fem_diffusion.likelihood.accuracy import check
from fem_diffusion.study.design import Design

CLOSE = 0.03
"""How near to 1.96 the root of the deviance must come. The rest is interpolated."""
HIGHER = 0.05
"""A rise above the fit's log-likelihood that shows the fit not to be the optimum."""
FAR = 1.5
"""A move of some coefficient beyond which the mesh's accuracy is measured again."""
_LONGEST_STEP, _MOST_POINTS, _PRESSING = 3.0, 40, 0.1


class Held(NamedTuple):
    """The optimum with the quantity held `distance` from its estimate, outwards."""

    distance: float
    theta: np.ndarray
    loglik: float
    z: float
    """The root of twice the fall in log-likelihood."""
    converged: bool = True


@dataclass(frozen=True, eq=False)
class _Search:
    """For the upper limit of `vector @ theta`."""

    refitter: Refitter
    vector: np.ndarray
    confirm: bool

    @property
    def fit(self) -> FitResult:
        return self.refitter.fit

    @property
    def reach(self) -> float:
        """The distance to the chart's hard bounds, which stand for zero or infinity."""
        return float((self.fit.chart.hard * self.vector).max(axis=0).sum() - self.vector @ self.fit.theta)

    def _heading(self) -> np.ndarray:
        """How `theta` should change with the distance, by the curvature at the fit."""
        information = self.fit.information
        determined = information.error(self.vector) is not None
        along = (information.covariance if determined else information.flat @ information.flat.T) @ self.vector
        return np.asarray(along / (self.vector @ along))

    def _start(self, distance: float, points: list[Held]) -> np.ndarray:
        """The better of the nearest point and of the line through the nearest two."""
        fit, (near, *others) = self.fit, sorted(points, key=lambda point: abs(point.distance - distance))
        gap = others[0].distance - near.distance if others else 0.0
        heading = (others[0].theta - near.theta) / gap if abs(gap) > 1e-6 else self._heading()
        chart = fit.chart.holding(self.vector, self.vector @ fit.theta + distance)
        starts = [chart.theta(chart.x(near.theta + share * heading * (distance - near.distance))) for share in (1, 0)]
        logliks = [self.refitter.objective(start, fit.plan.segments.count).loglik for start in starts]
        return starts[int(np.argmax(np.nan_to_num(logliks, nan=-np.inf)))]

    def hold(self, distance: float, start: np.ndarray) -> Held:
        found = self.refitter.constrained(
            self.vector, self.vector @ self.fit.theta + distance, start, confirm=self.confirm
        )
        fall = self.fit.loglik - found.loglik if np.isfinite(found.loglik) else np.inf
        return Held(distance, found.theta, found.loglik, float(np.sqrt(2 * max(fall, 0))), found.converged)

    def _next(self, points: list[Held]) -> float | None:
        """The distance to try, or None if the last point settles the matter."""
        last, beyond = points[-1], [point for point in points if point.z > Z95]
        outer = min(beyond, key=lambda point: point.distance, default=None)
        within = [point for point in points if point.z <= Z95 and (not outer or point.distance < outer.distance)]
        inner = max(within, key=lambda point: point.distance)
        if abs(last.z - Z95) < CLOSE or (not outer and inner.distance > self.reach - 1e-6):
            return None
        if len(points) == 1:
            return min(Z95 * (self.fit.information.error(self.vector) or 1), 2.0, self.reach)
        slope = (last.z - points[-2].z) / (last.distance - points[-2].distance)
        guess = last.distance + (Z95 - last.z) / slope if 0 < slope < np.inf else np.inf
        if not outer:
            return min(guess, inner.distance + min(_LONGEST_STEP, 3 * inner.distance), self.reach)
        if outer.distance - inner.distance < 1e-4:
            return None
        return guess if inner.distance < guess < outer.distance else (inner.distance + outer.distance) / 2

    def run(self, first: Held | None = None) -> list[Held]:
        """Points from the fit outwards. The last is at the limit, or at the bound if there is none."""
        points = [Held(0.0, self.fit.theta, self.fit.loglik, 0.0), *([first] if first else [])]
        while len(points) < _MOST_POINTS and (distance := self._next(points)) is not None:
            points.append(self.hold(distance, self._start(distance, points)))
        return points

    def pressed(self, point: Held) -> bool:
        """Whether the likelihood has fallen only because another coefficient has met its hard bound."""
        fit = self.fit
        side = (point.theta > fit.chart.hard[1] - 0.5).astype(int) - (point.theta < fit.chart.hard[0] + 0.5)
        if not side.any():
            return False
        gradient = fit.likelihood(point.theta, fit.plan.segments.count, gradient=True).gradient
        free = self.vector * (side == 0)
        multiplier = gradient @ free / (free @ free) if free.any() else 0.0
        return bool(((gradient - multiplier * self.vector) * side > _PRESSING).any())


def _mesh_error(fit: FitResult, theta: np.ndarray) -> float:
    if np.abs(fit.chart.x(theta) - fit.chart.x(fit.theta)).max() < FAR:
        return np.nan
    # The fit's correction stays as it was, so its change counts as error too.
    there = check(fit.plan, fit.design.rates(theta), fit.solver, fit.data.numerics.tolerance)
    return float(np.hypot(there.accuracy.loglik, there.loglik - fit.likelihood(theta, fit.plan.segments.count).loglik))


@dataclass(frozen=True, eq=False)
class Limit:
    """The task: the upper limit of one row of `vectors`. The reduced model searches, and the full solver confirms."""

    refitter: Refitter
    vectors: np.ndarray

    def __call__(self, index: int, rng: np.random.Generator) -> dict[str, Any]:
        fit, search = self.refitter.fit, _Search(self.refitter, self.vectors[index], confirm=False)
        points = trusted = search.run()
        error = np.nan
        if self.refitter.reduced and len(points) > 1:
            search, top = replace(search, confirm=True), max(points, key=lambda point: point.loglik)
            first = search.hold(points[-1].distance, points[-1].theta)
            error, trusted = abs(first.loglik - points[-1].loglik), search.run(first)
            points = points[:-1] + trusted[1:] if error < 0.1 else trusted
            if top.loglik > fit.loglik + HIGHER:
                trusted = [search.hold(top.distance, top.theta), *trusted]
        last = points[-1]
        unbounded = (last.z < Z95 and last.distance > search.reach - 1e-6) or search.pressed(last)
        if not unbounded and (abs(last.z - Z95) > CLOSE or not last.converged):
            raise InputError("the profile is not smooth there, or the optimiser did not converge")
        others = [point for point in points if abs(point.z - last.z) > 0.1 and np.isfinite(point.z)]
        near = min(others, key=lambda point: abs(point.distance - last.distance), default=last)
        step = 0.0 if unbounded else (Z95 - last.z) * (last.distance - near.distance) / (last.z - near.z)
        return {
            "distance": np.inf if unbounded else last.distance + step,
            "theta": last.theta,
            "curve": np.array(sorted((point.distance, point.loglik) for point in points)),
            "highest": max(point.loglik for point in trusted),
            "reduced_error": error,
            "mesh_error": np.nan if unbounded else _mesh_error(fit, last.theta),
        }


class Targets:
    """The quantities to profile, and the searches that serve them. Lifetime, for one, shares those of mu."""

    def __init__(self, design: Design, names: list[str] | None) -> None:
        every = quantities.parameters(design) + quantities.derived(design)
        known = list(dict.fromkeys(quantity.parameter for quantity in every))
        for name in names or ():
            if name not in known:
                raise InputError(f"The model '{design.name}' estimates no '{name}'. {suggest(str(name), known)}")
        self.quantities = [quantity for quantity in every if not names or quantity.parameter in names]
        self._tasks: dict[tuple[float, ...], int] = {}
        for quantity in self.quantities:
            for side in (-1, 1):
                self._tasks.setdefault(self._key(quantity, side), len(self._tasks))
        self.vectors = np.array(list(self._tasks))

    @staticmethod
    def _key(quantity: Quantity, side: int) -> tuple[float, ...]:
        return tuple(np.round(side * quantity.vector / np.abs(quantity.vector).max(), 10))

    def task(self, quantity: Quantity, side: int) -> int:
        """The search for the lower (-1) or the upper (1) limit."""
        return self._tasks[self._key(quantity, side)]


def run_profile(source: Source, names: list[str] | None, options: BatchOptions) -> tuple[FitResult, Outcomes]:
    vectors = Targets(source.design, names).vectors
    with batch_from(source, "profile", {"parameters": names}, 0, options) as (batch, fit):
        if not batch.pending(len(vectors)) and batch.outcomes(len(vectors)).values:
            return fit, batch.outcomes(len(vectors))
        return fit, batch.run(Limit(Refitter.build(fit), vectors), len(vectors))


def link_at(fit: FitResult, quantity: Quantity, side: int, distance: Any) -> Any:
    return quantity.link(fit.theta) + side * distance * np.abs(quantity.vector).max()


def profile_row(fit: FitResult, targets: Targets, quantity: Quantity, outcomes: Outcomes) -> dict[str, Any]:
    distances = {
        side: outcomes.values.get(targets.task(quantity, side), {}).get("distance", np.inf) for side in (-1, 1)
    }
    lower, upper = (link_at(fit, quantity, side, far) if np.isfinite(far) else None for side, far in distances.items())
    return quantity.row(quantity.link(fit.theta), lower, upper)


def profile_warnings(fit: FitResult, targets: Targets, outcomes: Outcomes) -> list[str]:
    limits = {
        f"the {word} limit of {quantity.label}": targets.task(quantity, side)
        for quantity in targets.quantities
        for side, word in ((-1, "lower"), (1, "upper"))
    }
    found: list[str] = [
        Caution(
            "failed", f"The search for {name} failed: {outcomes.failures[task]}. That limit is unknown, not absent."
        )
        for name, task in limits.items()
        if task in outcomes.failures
    ]
    if missing := len(outcomes.missing):
        found.append(
            Caution(
                "unfinished",
                f"{missing} of the {outcomes.count} searches have not been run, so their limits are unknown, not "
                "absent. Merge every shard, or run `profile` with this file as --out to finish them.",
            )
        )
    done = {name: outcomes.values[task] for name, task in limits.items() if task in outcomes.values}
    if (rise := outcomes.stack("highest").max(initial=fit.loglik) - fit.loglik) > HIGHER:
        found.append(
            Caution(
                "not_optimum",
                f"Profiling found a log-likelihood {rise:.2g} above the fit's, so the fit is not the optimum and "
                "neither its estimates nor these limits should be used. Fit again with several starts, and profile "
                "that fit.",
            )
        )
    if unbounded := [
        name.removeprefix("the ").replace(" of ", " for ", 1) for name in done if np.isinf(done[name]["distance"])
    ]:
        found.append(
            Caution(
                "open_interval",
                f"The data set no {listing(unbounded)}: the likelihood stays within 1.92 of its best up to the "
                "boundary.",
            )
        )
    tolerance = fit.data.numerics.tolerance
    if rough := {name: values["mesh_error"] for name, values in done.items() if values["mesh_error"] > tolerance}:
        found.append(
            Caution(
                "accuracy",
                f"The mesh was made for the estimates, and is less accurate at {listing(rough)}: the log-likelihood's "
                f"error there is up to {max(rough.values()):.2g} (tolerance {tolerance:g}), against the fall of 1.92 "
                "that sets a limit. For sharper limits, profile again with a smaller mesh.tolerance.",
            )
        )
    return found
