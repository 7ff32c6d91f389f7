"""One part's share of a joint fit, as a fit of that part's own study."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from fem_diffusion.errors import InputError, prefixed
from fem_diffusion.inference.checked import for_the_study, weighed
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.wald import Information
from fem_diffusion.likelihood.accuracy import solve_accurately
from fem_diffusion.mesh.parts import part_mesh
from fem_diffusion.study.design import Design
from fem_diffusion.study.parts import Own, part_study


class Narrowing(NamedTuple):
    """A part's coefficients, as a linear function of the joint study's."""

    design: Design
    matrix: np.ndarray
    offset: np.ndarray
    spreads: list[int]
    """For each of the part's spreads and signals, which of the joint study's it is."""

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        return np.asarray(thetas @ self.matrix.T + self.offset)


def _cell_pairs(whole: Design, own: Design, rows: Own, parameter: str) -> np.ndarray:
    """Three rows: a cell of the part's predictor, the joint study's for it, and that in the part's reference."""
    if parameter == "share":
        mine, theirs = own.linear["share"].index, whole.linear["share"].index[:, rows.individual]
    else:
        classes = np.arange(own.classes)[:, None]
        groups = [(own.layout.group + classes).ravel(), (whole.layout.group[rows.individual] + classes).ravel()]
        in_own, in_whole = np.unique(groups, axis=1)
        mine, theirs = (
            own.linear[parameter].index[in_own],
            rows.cells(whole.linear[parameter].index, parameter, in_whole),
        )
    base = theirs[:, :, [own.landscape.reference_class]] if parameter == "k" else theirs
    return np.unique([array.ravel() for array in np.broadcast_arrays(mine, theirs, base)], axis=1)


def narrowing(fit: FitResult, number: int) -> Narrowing:
    """For the part with that number."""
    whole, data = fit.design, part_study(replace(fit.data, models={fit.name: fit.model}), number)
    note = (
        f"This is the part {fit.data.parts[number].name} of a joint fit. Its estimates and intervals rest on all the "
        "parts. Its log-likelihood is this part's share, so its AIC means nothing."
    )
    own = Design(replace(data, notes=(*data.notes, note)), data.models[fit.name], fit.name)
    matrix, offset, spreads = np.zeros((own.size, whole.size)), np.zeros(own.size), {}
    for effect in own.effects:
        same = next(
            one for one in whole.effects if (one.parameter, one.grouping) == (effect.parameter, effect.grouping)
        )
        matrix[np.r_[effect.part], same.part.start + same.levels.get_indexer(effect.levels)] = same.unit / effect.unit
        offset[effect.spread] = np.log(same.unit / effect.unit)
        for mine, theirs in ((effect.spread, same.spread), (effect.signal, same.signal)):
            if mine is not None and theirs is not None:
                matrix[mine, theirs], spreads[mine] = 1.0, theirs - whole.fixed
    rows = Own.of(fit.data, whole.timeline, number)
    for name, predictor in own.linear.items():
        if len(predictor.anchors):
            mine, theirs, base = _cell_pairs(whole, own, rows, name)
            links = whole.matrix(name)
            wanted = links[theirs] - (links[base] if name == "k" else 0) - own.matrix(name)[mine] @ matrix
            matrix[own.slices[name]] = np.round(np.linalg.lstsq(predictor.matrix[mine], wanted)[0], 12)
            if np.abs(predictor.matrix[mine] @ matrix[own.slices[name]] - wanted).max() > 1e-6:
                raise InputError(
                    f"{data.source}: the joint model's {name} cannot be written for this part alone. Choose a "
                    "landscape.reference that every part has."
                )
    return Narrowing(own, matrix, offset, [spreads[index] for index in sorted(spreads)])


def part_fit(fit: FitResult, number: int, narrow: Narrowing | None = None) -> FitResult:
    """With the joint fit's estimates and uncertainty, and the part's own map, records and log-likelihood."""
    narrow = narrow or narrowing(fit, number)
    data, flat = narrow.design.data, narrow.matrix @ fit.information.flat
    size = np.linalg.norm(flat, 2) if flat.size else 0.0
    flat = orth(flat, 0.05 / size) if size > 0.05 else flat[:, :0]
    unsolved = replace(
        fit,
        data=data,
        model=narrow.design.model,
        mesh=part_mesh(fit.data, fit.mesh, number),
        resolution=None,
        theta=narrow(fit.theta),
        information=Information(narrow.matrix @ fit.information.covariance @ narrow.matrix.T, flat),
        warnings=tuple(prefixed("In the joint fit", fit.warnings)),
        spread_limits=tuple(fit.spread_limits[index] for index in narrow.spreads),
        part=fit.data.parts[number].name,
    )
    own = Likelihood(narrow.design, unsolved.plan, unsolved.solver, nodes=fit.nodes)
    rates = own.solved.design.rates(unsolved.theta)
    solution = solve_accurately(weighed(own, unsolved.theta), rates, own.solver, data.numerics, aim=1.0)
    solution = for_the_study(own, unsolved.theta, solution)[1]
    return replace(
        unsolved,
        mesh=solution.solver.space.mesh,
        resolution=solution.solver.resolution,
        loglik=solution.loglik,
        probability=solution.probability,
        correction=solution.correction,
        accuracy=solution.accuracy,
    )
