"""A whole simulated study, by either method."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.parameter_values import Given, lay_out, log_shares
from fem_diffusion.simulate.field_work import candidate, widened_model, widened_values
from fem_diffusion.simulate.inputs import check_positive, generator, inherited, landscape_for, starting_space
from fem_diffusion.simulate.simulator import accurate_simulator, drawn_layout
from fem_diffusion.simulate.walk_study import Cohort, study_lattice, walk_study
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates, Values


def _animals(data: StudyData, given: Given) -> tuple[Layout, Rates, np.ndarray]:
    """The layout, rates and classes' log-shares of the study, or of a candidate design made from it."""
    if isinstance(given, Values):
        return *lay_out(data, widened_values(given, data.landscape)), log_shares(data, given)
    design = Design(data, widened_model(given.model, data.landscape), given.name)
    own = given.design
    return design.layout, own.rates_for(design, given.theta), own.log_shares(given.theta, design)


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
    layout, rates, shares = _animals(data, given)
    landscape = landscape_for(data, given)
    if method == "walk":
        cohort = Cohort(rates, drawn_layout(layout, shares, rng).group, {})
        lattice = study_lattice(data, landscape, layout.timeline, cohort, cell)
        data = walk_study(data, layout.timeline, cohort, lattice, rng, home_range)
        warnings = lattice.warnings
    else:
        simulator, warnings = accurate_simulator(
            data, layout, rates, starting_space(study, data, given, landscape), shares
        )
        data = simulator(rng)
    note = f"The recaptures are simulated (method {method}, seed {seed})."
    return replace(data, notes=(*data.notes, note)), warnings + inherited(given)
