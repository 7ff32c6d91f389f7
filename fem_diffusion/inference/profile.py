"""The profile-likelihood limits of a fit's quantities, as a batch of searches."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_diffusion.batch import BatchOptions, Outcomes
from fem_diffusion.errors import Caution, InputError, listing, suggest
from fem_diffusion.inference.batch_job import Source, batch_from
from fem_diffusion.inference.optimise.final_check import HIGHER
from fem_diffusion.inference.optimise.limits import Peak, Search
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.quantities import Quantity
from fem_diffusion.inference.results.wald import Z95
from fem_diffusion.study.design import Design

FAR = 1.5
"""A move of some coordinate beyond which the mesh's accuracy is measured again."""


@dataclass(frozen=True, eq=False)
class LimitTask:
    """The upper limit of one row of `vectors`, on the true likelihood."""

    fit: FitResult
    peak: Peak
    vectors: np.ndarray

    def __call__(self, index: int, rng: np.random.Generator) -> dict[str, Any]:
        fit = self.fit
        peak = self.peak
        distance, points = Search(peak, self.vectors[index]).run()

        # An approximation that was made at the estimates is made again at the limit, and the search finished on that.
        objective = peak.surface.objective
        if np.isfinite(distance) and (closer := objective.recentred(points[-1].theta)) is not objective:
            objective = closer
            search = Search(replace(peak, surface=replace(peak.surface, objective=closer)), self.vectors[index])
            distance, last_points = search.run(search.hold(points[-1].distance, points))
            points = [point for point in points if point.z < Z95 / 2] + last_points[1:]

        theta = points[-1].theta
        transform = peak.surface.transform
        far = np.isfinite(distance) and np.abs(transform.x(theta) - transform.x(peak.theta)).max() >= FAR
        curve = np.array(sorted((point.distance, point.loglik + fit.loglik - peak.loglik) for point in points))
        return {
            "distance": distance,
            "theta": objective.with_effects(theta),
            "curve": curve,
            "highest": curve[:, 1].max(),
            "reduced_error": np.nan,  # the searches of format 1 began on a faster model, and kept its error here
            "mesh_error": fit.accuracy_at(theta, objective) if far else np.nan,
        }


class Targets:
    """The quantities to profile, and the searches that serve them. Lifetime, for one, shares those of mu."""

    def __init__(self, design: Design, names: list[str] | None) -> None:
        every = quantities.profiled(design)
        every = [quantity for quantity in every if not isinstance(quantity, quantities.Share)]  # they are not linear
        every = [quantity for quantity in every if not quantity.vector[design.free :].any()]  # a group's own value
        known = list(dict.fromkeys(quantity.parameter for quantity in every))
        for name in names or ():
            if name not in known:
                raise InputError(f"The model '{design.name}' estimates no '{name}'. {suggest(str(name), known)}")
        self.quantities = [quantity for quantity in every if not names or quantity.parameter in names]
        self._tasks: dict[tuple[float, ...], int] = {}
        for quantity in self.quantities:
            for side in (-1, 1):
                self._tasks.setdefault(self._key(quantity, side), len(self._tasks))
        self.quantities = [quantity for quantity in self.quantities if not quantity.withheld]
        self.vectors = np.array(list(self._tasks))[:, : design.free]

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
        return fit, batch.run(LimitTask(fit, fit.peak(), vectors), len(vectors))


def link_at(fit: FitResult, quantity: Quantity, side: int, distance: Any) -> Any:
    return (
        quantity.link(np.append(fit.free_theta, fit.theta[fit.design.free :]))
        + side * distance * np.abs(quantity.vector).max()
    )


def profile_row(fit: FitResult, targets: Targets, quantity: Quantity, outcomes: Outcomes) -> dict[str, Any]:
    distances = {
        side: outcomes.values.get(targets.task(quantity, side), {}).get("distance", np.inf) for side in (-1, 1)
    }
    lower, upper = (link_at(fit, quantity, side, far) if np.isfinite(far) else None for side, far in distances.items())
    if isinstance(quantity, quantities.Spread) and lower is None and targets.task(quantity, -1) in outcomes.values:
        lower = -np.inf  # a spread may well be 0
    return fit.with_limits(quantity, lower, upper)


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
