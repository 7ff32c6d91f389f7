"""A whole simulated study, by either method."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.parameter_values import Given, lay_out, log_shares
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.simulate.field_work import candidate, widened_model, widened_values
from fem_diffusion.simulate.inputs import check_positive, generator, inherited, landscape_for, starting_space
from fem_diffusion.simulate.simulator import accurate_simulator, drawn_layout
from fem_diffusion.simulate.walk_study import Cohort, OwnEffect, study_lattice, walk_study
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates, Values
from fem_diffusion.study.timeline import Timeline

_LEAST_QUADRATURE = 2
"""The finite elements draw an animal's own effect from the nodes of the quadrature. At this level they are half a
standard deviation apart. More nodes would mean more kinds of release to solve."""


def _design_for(data: StudyData, fit: FitResult) -> Design:
    """The fit's model in its study, or in a candidate design made from that."""
    level = max(fit.design.quadrature, _LEAST_QUADRATURE)
    return Design(data, widened_model(fit.model, data.landscape), fit.name, quadrature=level)


def _animals(data: StudyData, given: Given) -> tuple[Layout, Rates, np.ndarray]:
    """The layout, the rates, and the log-shares of the components of any mixture."""
    if isinstance(given, Values):
        return *lay_out(data, widened_values(given, data.landscape)), log_shares(data, given)
    design = _design_for(data, given)
    own = given.design
    return design.layout, own.rates_for(design, given.theta), own.log_shares(given.theta, design)


def _cohort(data: StudyData, given: Given, rng: np.random.Generator) -> tuple[Timeline, Cohort]:
    """For the walk. An animal's own effects are drawn from the normal itself, so that they test the quadrature."""
    own_effects = {}
    if isinstance(given, FitResult) and given.design.animal_effects:
        design = _design_for(data, given)
        median_animal = given.theta.copy()
        for effect in given.design.animal_effects:
            predictor = design.predictors[effect.parameter]
            by_animal = effect.sd(given.theta) * rng.standard_normal(len(data.records.individuals))
            acts = ~predictor.at_baseline(predictor.cells)
            own_effects[effect.parameter] = OwnEffect(by_animal, acts[predictor.index])
            median_animal[effect.spread] = -np.inf
        given = replace(given, theta=median_animal)
    layout, rates, shares = _animals(data, given)
    return layout.timeline, Cohort(rates, drawn_layout(layout, shares, rng).group, own_effects)


def simulate_study(
    study: Evaluator,
    given: Given,
    *,
    seed: int,
    design: Mapping[str, Any] | None,
    method: str,
    cell: float | None,
    home_range: float | None,
) -> tuple[StudyData, list[str]]:
    """See `Study.simulate`. Gives the data, whose last note says that they are simulated, and any warnings."""
    rng = generator(seed)
    data = candidate(study.data, design, "design", "The design")
    check_positive(cell=cell, home_range=home_range)
    if method not in ("elements", "walk"):
        raise InputError(f"There is no method '{method}'. {suggest(str(method), ['elements', 'walk'])}")
    if method == "elements" and (cell or home_range):
        raise InputError("A cell and a home range belong to the random walk. Choose the method 'walk'.")
    landscape = landscape_for(data, given)
    if method == "walk":
        timeline, cohort = _cohort(data, given, rng)
        lattice = study_lattice(data, landscape, timeline, cohort, cell)
        data = walk_study(data, timeline, cohort, lattice, rng, home_range)
        warnings = lattice.warnings
    else:
        layout, rates, shares = _animals(data, given)
        space = starting_space(study, data, given, landscape)
        simulator, warnings = accurate_simulator(data, layout, rates, space, shares)
        data = simulator(rng)
    note = f"The recaptures are simulated (method {method}, seed {seed})."
    return replace(data, notes=(*data.notes, note)), warnings + inherited(given)
