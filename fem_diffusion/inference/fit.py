"""Maximum likelihood for any model: rough searches from the starts, refine and refit, and the final check."""

import platform
from dataclasses import replace
from importlib.metadata import version

import numpy as np

from fem_diffusion._version import __version__
from fem_diffusion.batch.tasks import one_blas_thread
from fem_diffusion.errors import Caution, InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.objective.error_control import for_the_study
from fem_diffusion.inference.objective.expansion import Map
from fem_diffusion.inference.objective.interpolation import COUNTS
from fem_diffusion.inference.objective.laplace import Laplace
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.transform import Transform
from fem_diffusion.inference.optimise import checkpoint
from fem_diffusion.inference.optimise.final_check import Checked, check_limits
from fem_diffusion.inference.optimise.limits import Peak
from fem_diffusion.inference.optimise.refine import Fitting
from fem_diffusion.inference.optimise.starts import Starts, carried_over, start_at, start_count
from fem_diffusion.inference.optimise.surface import Surface
from fem_diffusion.inference.optimise.trust_region import Optimum
from fem_diffusion.inference.results import fit_warnings
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.influence import influence_warnings
from fem_diffusion.inference.results.wald import Information, boundary_sides, checked_quantities, direction_of
from fem_diffusion.likelihood.accuracy import warnings_of
from fem_diffusion.likelihood.floor import RESOLVED
from fem_diffusion.likelihood.raster_errors import raster_warnings
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.results.packing import fingerprint
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.effects import NO_SPREAD
from fem_diffusion.study.parameters import to_natural
from fem_diffusion.study.patches import missing_patch

_RESUMPTIONS = 2
"""How often a fit goes on from a higher point that its final check has found."""


def _require_finite(design: Design, optimum: Optimum) -> None:
    if not np.isfinite(optimum.loglik):
        raise InputError(
            f"{design.data.source}: the likelihood of model '{design.name}' cannot be computed at its starting "
            "values. Check its fixed values, and its covariates for extreme numbers."
        )


def _with_effects(design: Design, starts: Starts, theta: np.ndarray, elsewhere: Map | None) -> Fitting:
    """The start of a fit with random effects, from the estimates `theta` without them."""
    likelihood = Likelihood.of(design, Space(design.landscape, starts.mesh, design.data.numerics.order))
    transform = Transform.of(design, starts.scales)
    whole = carried_over(design, start_at(design, starts.scales), starts.design, starts.design.ordered(theta))
    if starts.earlier and starts.earlier[0].effects:
        whole = carried_over(design, whole, *starts.earlier)
    laplace = Laplace.about(likelihood.cheaper() or likelihood, transform, whole, elsewhere)
    free = whole[: design.free]
    laplace = replace(laplace, likelihood=likelihood).expanded_at(laplace.with_effects(free))
    return Fitting(likelihood, transform, free, None, laplace)


def _peak(fitting: Fitting) -> Peak:
    optimum = fitting.optimum
    transform = fitting.surface.transform
    uncertainty = Information.of(transform, fitting.theta, optimum.information)
    surface = Surface.of(fitting.objective, transform)
    return Peak(surface, fitting.theta, optimum.loglik, uncertainty, optimum.here.gradient, optimum.information)


def _finish(fitting: Fitting) -> tuple[Peak, Checked]:
    """Refine and refit, and check the result."""
    design = fitting.likelihood.design
    others = [one.vector[: design.free] for one in checked_quantities(design) if not one.vector[design.fixed :].any()]
    for resumed in range(_RESUMPTIONS + 1):
        fitting.run()
        _require_finite(design, fitting.optimum)
        peak = _peak(fitting)
        checked = check_limits(peak, range(design.fixed, design.free), others)
        if checked.higher is None or resumed == _RESUMPTIONS:
            break
        fitting.move_to(checked.higher)
    return peak, checked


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


def _result(fitting: Fitting, peak: Peak, checked: Checked, reached: list[float]) -> FitResult:
    assert fitting.solution is not None
    likelihood = fitting.likelihood
    design = likelihood.design
    data = design.data
    transform = peak.surface.transform
    theta = fitting.whole.copy()

    # The log-likelihood is that of the search, with the measured numerical error taken out.
    plan, solution = for_the_study(likelihood, theta, fitting.solution)
    units_are_segments = not fitting.laplace and likelihood.histories is None
    rough_logs = fitting.optimum.here.logs if units_are_segments else likelihood.segment_logs(theta)
    logs = rough_logs + solution.correction
    count = likelihood.units.count
    loglik = float(count @ likelihood.combined(logs, theta))
    covariance = peak.uncertainty.covariance
    if fitting.laplace:
        loglik += peak.loglik - float(count @ likelihood.combined(rough_logs, theta))
        covariance = fitting.laplace.covariance_with_effects(peak.theta, covariance)

    ends = transform.at_bound(peak.theta)
    for i in range(design.fixed, design.free):
        if ends[i] < 0 or (ends[i] > 0 and i in {effect.signal for effect in design.effects}):
            theta[i] = -NO_SPREAD * ends[i]
    for effect in design.effects:
        theta[effect.part] *= theta[effect.spread] > NO_SPREAD

    sides = boundary_sides(transform, peak.theta, peak.uncertainty)[: design.fixed]
    inwards = {int(i): direction_of(-sides[i] * np.eye(design.free)[i]) for i in np.flatnonzero(sides)}
    distances = {i: checked.limits.get(direction, np.inf) for i, direction in inwards.items()}
    in_place_of_wald = {
        direction: distance
        for direction, distance in checked.limits.items()
        if direction not in inwards.values() and not any(direction[design.fixed :])
    }
    packages = {name: version(name) for name in ("numpy", "scipy", "numba", "meshpy", "shapely")}
    result = FitResult(
        data,
        design.name,
        design.model,
        solution.solver.space.mesh,
        solution.solver.resolution,
        theta,
        peak.uncertainty.of_fixed_effects(design.fixed, covariance),
        loglik,
        np.where(logs > np.log(RESOLVED / plan.segments.scale), np.exp(logs), solution.probability),
        solution.correction,
        fitting.optimum.converged and checked.higher is None,
        solution.accuracy,
        (),
        tuple(reached),
        {"fem-diffusion": __version__, "python": platform.python_version(), **packages},
        nodes=None if likelihood.solved.weights is None else likelihood.nodes,
        spread_limits=_spread_limits(design, peak, checked),
        boundary_limits=tuple(
            (i, float(theta[i] - sides[i] * far)) for i, far in distances.items() if np.isfinite(far)
        ),
        profile_limits=tuple((one, float(far) if np.isfinite(far) else None) for one, far in in_place_of_wald.items()),
        quadrature=design.quadrature,
    )
    vars(result).update(design=design)  # which would take time to build again

    rates = design.rates(theta)
    warnings: list[str] = [
        *missing_patch(data, design.model, rates),
        *fit_warnings.of_search(result, fitting.optimum.gain, fitting.held_by_bounds()),
        *design.warnings,
        *raster_warnings(solution.solver.space, rates, data.numerics.tolerance),
        *fit_warnings.of_determination(result),
        *fit_warnings.of_limits(design, checked.doubtful),
        *fit_warnings.of_spreads(result),
        *influence_warnings(result, likelihood, likelihood.combined(rough_logs, theta), checked.probes),
        *warnings_of(plan, solution, data.numerics),
    ]
    if (likelihood.plan.segments.place < 0).all():
        text = "No animal was ever recaptured, so the data hold almost nothing about the parameters."
        warnings.append(Caution("few_data", text))
    return result.changed(warnings=tuple(warnings))


def fit_model(
    data: StudyData,
    name: str,
    model: Model,
    *,
    mesh: Mesh,
    starts: int | None = None,
    seed: int = 0,
    start: FitResult | None = None,
    spread: Map = map,
    apart: bool = False,
) -> FitResult:
    """Fit a model.

    Args:
        data: The study.
        name: The model's name, for messages.
        model: Its rules.
        mesh: The mesh to start on.
        starts: How many starting points to try: by default one, or several for classes.
        seed: For the starts after the first.
        start: A fit of another model to the same study, whose estimates give the first start.
        spread: A `map` that may run the starts elsewhere.
        apart: Whether it runs the gradients for the Hessian of the random effects too.
    """
    count = start_count(model) if starts is None else starts
    if not isinstance(count, int) or count < 1 or not isinstance(seed, int) or seed < 0:
        raise InputError(f"starts is {starts!r} and seed {seed!r}. Give whole numbers, from 1 and from 0.")
    design = Design(data, model, name)
    kept = checkpoint.current.get()
    earlier = (start.design, start.theta) if start else None
    pooled = Design(data, model, name, pooled=True) if design.effects else design
    searches = Starts(pooled, mesh, COUNTS[0], seed, earlier, kept)
    if kept:
        kept.begin(fingerprint(data, model), searches.design.size)

    with one_blas_thread():  # idle BLAS threads spin, and take the cores from the kernels
        optima = [optimum for found in spread(searches, range(count)) for optimum in found]
        best = max(optima, key=lambda optimum: optimum.loglik)
        _require_finite(design, best)
        theta = searches.transform.theta(best.x)
        if design.effects:
            fitting = _with_effects(design, searches, theta, spread if apart else None)
        else:
            fitting = Fitting(searches.likelihood, searches.transform, theta, best.information, checkpoint=kept)
        return _result(fitting, *_finish(fitting), [optimum.loglik for optimum in optima])
