"""From a finished search and its final check to the fit that is kept, with its warnings."""

import platform
from importlib.metadata import version
from typing import Any

import numpy as np

from fem_diffusion._version import __version__
from fem_diffusion.errors import Caution
from fem_diffusion.inference.objective.error_control import for_the_study
from fem_diffusion.inference.optimise.final_check import Checked
from fem_diffusion.inference.optimise.limits import Peak
from fem_diffusion.inference.optimise.refine import Fitting
from fem_diffusion.inference.results import fit_warnings
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.influence import influence_warnings
from fem_diffusion.inference.results.wald import boundary_sides, direction_of
from fem_diffusion.likelihood.accuracy import warnings_of
from fem_diffusion.likelihood.floor import RESOLVED
from fem_diffusion.likelihood.raster_errors import raster_warnings
from fem_diffusion.study.design import Design
from fem_diffusion.study.effects import NO_SPREAD
from fem_diffusion.study.parameters import to_natural
from fem_diffusion.study.patches import missing_patch


def _spread_limits(design: Design, peak: Peak, checked: Checked) -> tuple[tuple[float, float], ...]:
    """On the natural scale. A limit that was not found is Wald's, or else the end of the range."""
    signals = {effect.signal for effect in design.effects}
    limits = []
    for i, axis in enumerate(np.eye(design.free)[design.fixed :], design.fixed):
        wald = 2 * (peak.uncertainty.error(axis) or np.inf)
        lower, upper = (peak.theta[i] + way * checked.limits.get(direction_of(way * axis), wald) for way in (-1, 1))
        if i not in signals:
            upper = min(upper, peak.surface.transform.hard[1, i])
        natural = to_natural("signal" if i in signals else "sd", np.array([lower, upper]))
        limits.append((float(natural[0]), float(natural[1])))
    return tuple(limits)


def _profile_limits(design: Design, peak: Peak, checked: Checked) -> dict[str, Any]:
    """The limits of the fixed coefficients that the final check found, as `FitResult` keeps them."""
    others = {direction: far for direction, far in checked.limits.items() if not any(direction[design.fixed :])}
    sides = boundary_sides(peak.surface.transform, peak.theta, peak.uncertainty)[: design.fixed]
    on_boundary = []
    for i in np.flatnonzero(sides).tolist():
        distance = others.pop(direction_of(-sides[i] * np.eye(design.free)[i]), np.inf)
        if np.isfinite(distance):
            on_boundary.append((i, float(peak.theta[i] - sides[i] * distance)))
    in_place_of_wald = tuple((one, float(far) if np.isfinite(far) else None) for one, far in others.items())
    return {"boundary_limits": tuple(on_boundary), "profile_limits": in_place_of_wald}


def _with_exact_ends(design: Design, theta: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A spread that is on its lower bound (`ends` is -1) becomes 0, as do its effects. A signal becomes 0 or 1."""
    theta = theta.copy()
    signals = {effect.signal for effect in design.effects}
    for i in range(design.fixed, design.free):
        if ends[i] < 0 or (ends[i] > 0 and i in signals):
            theta[i] = -NO_SPREAD * ends[i]
    for effect in design.effects:
        theta[effect.part] *= theta[effect.spread] > NO_SPREAD
    return theta


def conclude(fitting: Fitting, peak: Peak, checked: Checked, reached: list[float]) -> FitResult:
    """`reached` has the log-likelihood of each rough search."""
    assert fitting.solution is not None
    likelihood = fitting.likelihood
    design = likelihood.design
    data = design.data
    theta = fitting.whole

    # The log-likelihood is that of the search, with the measured numerical error taken out.
    plan, solution = for_the_study(likelihood, theta, fitting.solution)
    units_are_segments = not fitting.laplace and likelihood.histories is None
    rough_logs = fitting.optimum.here.logs if units_are_segments else likelihood.segment_logs(theta)
    logs = rough_logs + solution.correction
    rough_units = likelihood.combined(rough_logs, theta)
    loglik = peak.loglik + float(likelihood.units.count @ (likelihood.combined(logs, theta) - rough_units))

    covariance = peak.uncertainty.covariance
    if fitting.laplace:
        covariance = fitting.laplace.covariance_with_effects(peak.theta, covariance)
    packages = {name: version(name) for name in ("numpy", "scipy", "numba", "meshpy", "shapely")}
    result = FitResult(
        data=data,
        name=design.name,
        model=design.model,
        mesh=solution.solver.space.mesh,
        resolution=solution.solver.resolution,
        theta=_with_exact_ends(design, theta, peak.surface.transform.at_bound(peak.theta)),
        information=peak.uncertainty.of_fixed_effects(design.fixed, covariance),
        loglik=loglik,
        probability=np.where(logs > np.log(RESOLVED / plan.segments.scale), np.exp(logs), solution.probability),
        correction=solution.correction,
        converged=fitting.optimum.converged and checked.higher is None,
        accuracy=solution.accuracy,
        warnings=(),
        starts=tuple(reached),
        versions={"fem-diffusion": __version__, "python": platform.python_version(), **packages},
        nodes=None if likelihood.solved.weights is None else likelihood.nodes,
        spread_limits=_spread_limits(design, peak, checked),
        quadrature=design.quadrature,
        **_profile_limits(design, peak, checked),
    )
    vars(result).update(design=design)  # which would take time to build again

    rates = design.rates(theta)
    for_influence = fitting.stand_in.likelihood if fitting.stand_in and fitting.stand_in.passed else likelihood
    warnings: list[str] = [
        *missing_patch(data, design.model, rates),
        *fit_warnings.of_search(result, fitting.optimum.gain, fitting.held_by_bounds()),
        *design.warnings,
        *raster_warnings(solution.solver.space, rates, data.numerics.tolerance),
        *fit_warnings.of_determination(result),
        *fit_warnings.of_limits(design, checked.doubtful),
        *fit_warnings.of_spreads(result),
        *influence_warnings(result, for_influence, rough_units, checked.probes),
        *warnings_of(plan, solution, data.numerics),
    ]
    if (likelihood.plan.segments.place < 0).all():
        text = "No animal was ever recaptured, so the data hold almost nothing about the parameters."
        warnings.append(Caution("few_data", text))
    return result.changed(warnings=tuple(warnings))
