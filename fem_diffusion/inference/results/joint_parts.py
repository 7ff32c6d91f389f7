"""One part's share of a joint fit, as a fit of that part's own study."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import orth

from fem_diffusion.errors import InputError, prefixed
from fem_diffusion.inference.objective.error_control import for_the_study, weighed
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.wald import Direction, Information, checked_quantities, direction_of
from fem_diffusion.likelihood.accuracy import solve_accurately
from fem_diffusion.mesh.parts import part_mesh
from fem_diffusion.study.design import Design
from fem_diffusion.study.effects import Effect
from fem_diffusion.study.joining import named
from fem_diffusion.study.landscape import Landscape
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


def _cell_pairs(whole: Design, own: Design, number: int, parameter: str) -> np.ndarray:
    """Four rows: a cell of the part's predictor and the joint study's for it; and both in the part's reference."""
    divided = replace(whole.data, landscape=whole.landscape)
    rows = Own.of(divided, whole.timeline, number)
    if parameter == "share":
        mine = own.linear["share"].index
        theirs = whole.linear["share"].index[:, rows.individual]
        return np.unique([mine.ravel(), theirs.ravel()] * 2, axis=1)
    components = np.arange(own.components)[:, None]
    groups = [(own.first_group + components).ravel(), (whole.first_group[rows.individual] + components).ravel()]
    in_own, in_whole = np.unique(groups, axis=1)
    rows = rows._replace(habitat=_ground_in_whole(whole.landscape, own.landscape, whole.data.parts[number].name))
    cells = [own.linear[parameter].index[in_own], rows.cells(whole.linear[parameter].index, parameter, in_whole)]
    bases = [one[:, :, [own.landscape.reference_class]] for one in cells] if parameter == "k" else cells
    return np.unique([array.ravel() for array in np.broadcast_arrays(*cells, *bases)], axis=1)


def _ground_in_whole(whole: Landscape, own: Landscape, part: str) -> np.ndarray:
    """The joint study's class of ground for each of a part's, or for its stand-in."""
    habitats = pd.Index(list(whole.habitats)).get_indexer(list(own.habitats))
    sites = pd.Index(list(whole.sites)).get_indexer([named(part, site) for site in own.sites])
    site = np.append(sites, -1)[own.site_of_class[own.stand_ins]]
    return whole.ground.parcel_of(habitats[own.habitat_of_class], site)


def _same_effect(whole: Design, effect: Effect) -> Effect:
    """The joint study's effect of which a part's is a piece. Its grouping may also name the part."""
    alike = [one for one in whole.effects if one.parameter == effect.parameter]
    return min((one for one in alike if set(effect.grouping) <= set(one.grouping)), key=lambda one: len(one.grouping))


def narrowing(fit: FitResult, number: int) -> Narrowing:
    """For the part with that number."""
    whole = fit.design
    data = part_study(replace(fit.data, models={fit.name: fit.model}), number)
    note = (
        f"This is the part {fit.data.parts[number].name} of a joint fit. Its estimates and intervals rest on all the "
        "parts. Its log-likelihood is this part's share, so its AIC means nothing."
    )
    own = Design(replace(data, notes=(*data.notes, note)), data.models[fit.name], fit.name, quadrature=whole.quadrature)
    matrix = np.zeros((own.size, whole.size))
    offset = np.zeros(own.size)
    spreads = {}
    pairs = {name: _cell_pairs(whole, own, number, name) for name in own.formulas}
    for effect in own.effects:
        same = _same_effect(whole, effect)
        mine, theirs = pairs[effect.parameter][:2]
        level = effect.level_of_group(own.linear[effect.parameter].cells)[mine]
        in_whole = same.level_of_group(whole.linear[effect.parameter].cells)[theirs]
        matrix[effect.part.start + level[level >= 0], same.part.start + in_whole[level >= 0]] = same.unit / effect.unit
        offset[effect.spread] = np.log(same.unit / effect.unit)
        spreads[effect.spread] = same.spread
        if effect.signal is not None and same.signal is not None:
            spreads[effect.signal] = same.signal
    for of_animal in own.animal_effects:
        alike = next(one for one in whole.animal_effects if one.parameter == of_animal.parameter)
        offset[of_animal.spread] = np.log(alike.unit / of_animal.unit)
        spreads[of_animal.spread] = alike.spread
    matrix[list(spreads), list(spreads.values())] = 1.0
    spreads = {index: in_theta - whole.fixed for index, in_theta in spreads.items()}
    for name, predictor in own.linear.items():
        if len(predictor.anchors):
            # A last column holds the offsets. Only ratios of k matter, so both sides are taken from one reference.
            mine, theirs, own_base, base = pairs[name]
            links = np.column_stack([whole.matrix(name), whole.linear[name].offset])
            known = np.column_stack([own.matrix(name) @ matrix, predictor.offset])
            wanted = links[theirs] - known[mine] - (links[base] - known[own_base] if name == "k" else 0)
            basis = predictor.matrix[mine] - (predictor.matrix[own_base] if name == "k" else 0)
            solution = np.linalg.lstsq(basis, wanted)[0].round(12)
            matrix[own.slices[name]] = solution[:, :-1]
            offset[own.slices[name]] = solution[:, -1]
            if np.abs(basis @ solution - wanted).max() > 1e-6:
                raise InputError(
                    f"{data.source}: the joint model's {name} cannot be written for this part alone. Choose a "
                    "landscape.reference that every part has."
                )
    return Narrowing(own, matrix, offset, [spreads[index] for index in sorted(spreads)])


def _profile_limits(fit: FitResult, narrow: Narrowing) -> tuple[tuple[Direction, float | None], ...]:
    """The joint fit's limits that replace Wald's, for those of the part's quantities that they belong to."""
    profiled = dict(fit.profile_limits)
    found = {}
    for quantity in checked_quantities(narrow.design) if profiled else ():
        for own in (-quantity.vector, quantity.vector):
            joint = (own @ narrow.matrix)[: fit.design.free]
            if joint.any() and direction_of(joint) in profiled:
                distance = profiled[direction_of(joint)]
                scale = float(np.abs(joint).max() / np.abs(own).max())
                found[direction_of(own[: narrow.design.free])] = distance and distance * scale
    return tuple(found.items())


def part_fit(fit: FitResult, number: int, narrow: Narrowing | None = None) -> FitResult:
    """With the joint fit's estimates and uncertainty, and the part's own map, records and log-likelihood."""
    narrow = narrow or narrowing(fit, number)
    data = narrow.design.data
    flat = narrow.matrix @ fit.information.flat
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
        spread_limits=tuple(fit.spread_limits[index] for index in narrow.spreads if fit.spread_limits),
        part=fit.data.parts[number].name,
        boundary_limits=(),
        profile_limits=_profile_limits(fit, narrow),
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
