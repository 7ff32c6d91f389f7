"""Maximum likelihood for any model: rough searches from the starts, refine and refit, and the final check."""

import numpy as np

from fem_diffusion.batch.tasks import one_blas_thread
from fem_diffusion.errors import InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.conclusion import conclude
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
from fem_diffusion.inference.optimise.trust_region import ROUGH, Optimum
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.wald import Information, checked_quantities
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.results.packing import fingerprint
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.design import Design

_ONLY_A_START = 0.3
"""The gain at which a search without the random effects stops, if no other search will be compared with it."""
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
    return Fitting(likelihood, transform, whole[: design.free], None, laplace)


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
        checked = check_limits(peak, range(design.fixed, design.free), others, fitting.stand_in)
        if checked.higher is None or resumed == _RESUMPTIONS:
            break
        fitting.move_to(checked.higher)
    return peak, checked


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
    tolerance = _ONLY_A_START if design.effects and count == 1 else ROUGH
    searches = Starts(pooled, mesh, COUNTS[0], seed, earlier, kept, tolerance)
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
            fitting.begin_at(best)
        return conclude(fitting, *_finish(fitting), [optimum.loglik for optimum in optima])
