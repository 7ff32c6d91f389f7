"""Simulated field work: studies, tracks, goodness of fit, and the precision to expect of a design."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.batch import whole
from fem_diffusion.design.candidates import candidate, widened_model, widened_values
from fem_diffusion.design.information import expect, theta_of_fit, theta_of_values
from fem_diffusion.design.results import Designs, read_candidates, summary
from fem_diffusion.diagnose.bootstrap import assess_fit
from fem_diffusion.diagnose.goodness import assess
from fem_diffusion.diagnose.results import GoodnessOfFit
from fem_diffusion.errors import InputError, prefixed, suggest
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.parameter_values import Given, lay_out, log_shares, one_animal
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.likelihood.accuracy import warnings_of
from fem_diffusion.mesh.start import starting_mesh
from fem_diffusion.predict.releases import releases_of
from fem_diffusion.readers.keys import is_number
from fem_diffusion.results.packing import fingerprint
from fem_diffusion.simulate.animals import Animals
from fem_diffusion.simulate.lattice import Lattice
from fem_diffusion.simulate.outcomes import Outcomes
from fem_diffusion.simulate.simulator import accurate_simulator, drawn_layout
from fem_diffusion.simulate.tracks import check_size, follow_walkers
from fem_diffusion.simulate.walk import Habits, Walkers, study_lattice, walk_study
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.parts import single
from fem_diffusion.study.rates import Rates, Values

MAX_SIMULATIONS = 100_000


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole("seed", seed, 0))


def positive(**options: Any) -> None:
    """Refuse an option that is given and is not a number above 0."""
    for name, value in options.items():
        if value is not None and not (is_number(value) and value > 0):
            raise InputError(f"{name} is {value!r}. Give a number above 0.")


def fitted_to(given: Given, data: StudyData) -> bool:
    """Whether `given` is a fit of this map and these records, on whatever mesh."""
    return isinstance(given, FitResult) and (
        given.data is data
        or fingerprint(replace(data, numerics=given.data.numerics), given.model) == fingerprint(given.data, given.model)
    )


def inherited(given: Given) -> list[str]:
    """A fit's warnings, which hold for all that is worked out from it."""
    return prefixed("In the fit", given.warnings) if isinstance(given, FitResult) else []


def _animals(data: StudyData, given: Given) -> tuple[Layout, Rates, np.ndarray]:
    """The layout, rates and classes' log-shares of the study, or of a candidate design made from it."""
    if isinstance(given, Values):
        return *lay_out(data, widened_values(given, data.landscape)), log_shares(data, given)
    design = Design(data, widened_model(given.model, data.landscape), given.name)
    own = given.design
    return design.layout, own.rates_for(design, given.theta), own.log_shares(given.theta, design)


def _landscape(data: StudyData, given: Given) -> Landscape:
    """The map with the classes of ground that the parameters have."""
    return data.landscape if isinstance(given, Values) else given.design.landscape_of(data)


def _space(study: Evaluator, data: StudyData, given: Given, landscape: Landscape) -> Space:
    """Where refining starts, for the study or a candidate design made from it."""
    if data.landscape is not study.data.landscape:
        mesh = starting_mesh(replace(data, records=study.data.records))
    elif isinstance(given, FitResult) and fitted_to(given, study.data):
        mesh = given.mesh
    else:
        mesh = study.mesh
    return Space(landscape, mesh, data.numerics.order)


def simulate(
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
    rng = _generator(seed)
    data = candidate(study.data, design, "design", "The design")
    positive(cell=cell, home_range=home_range)
    if method not in ("elements", "walk"):
        raise InputError(f"There is no method '{method}'. {suggest(str(method), ['elements', 'walk'])}")
    if method == "elements" and (cell or home_range):
        raise InputError("A cell and a home range belong to the random walk. Choose the method 'walk'.")
    (layout, rates, shares) = _animals(data, given)
    landscape = _landscape(data, given)
    if method == "walk":
        lattice = study_lattice(data, landscape, layout.timeline, rates, cell)
        data = walk_study(data, drawn_layout(layout, shares, rng), rates, lattice, rng, home_range)
        warnings = lattice.warnings
    else:
        simulator, warnings = accurate_simulator(data, layout, rates, _space(study, data, given, landscape), shares)
        data = simulator(rng)
    note = f"The recaptures are simulated (method {method}, seed {seed})."
    return replace(data, notes=(*data.notes, note)), warnings + inherited(given)


def starting_cells(
    data: StudyData, lattice: Lattice, release: object, animals: int, rng: np.random.Generator
) -> np.ndarray:
    """Where tracks begin: anywhere in a site, or at a point."""
    starts = releases_of(data, release)
    if len(starts) != 1:
        raise InputError(f"Tracks start from one release, not {len(starts)}. Name one site, or one point (x, y).")
    if starts[0].point is None:
        return lattice.in_sites(np.full(animals, starts[0].site), rng)
    return np.tile(lattice.nearest(np.reshape(starts[0].point, (1, 2))), (animals, 1))


def precision(
    study: Evaluator, data: StudyData, given: Given, model: str | None, name: str
) -> tuple[str, dict[str, Any], list[str]]:
    """The model's name, the design's entry in `Designs`, and any warnings."""
    if isinstance(given, FitResult) and model in (None, given.name):
        design = Design(data, widened_model(given.model, data.landscape), given.name)
        theta = theta_of_fit(design, given)
    else:
        model, rules = study.model(model)
        design = Design(data, widened_model(rules, data.landscape), model)
        if isinstance(given, FitResult) and (given.design.classes > 1 or given.design.landscape.ground.rasters):
            raise InputError("A fit with classes or rasters gives no plain values for another model. Use its own.")
        values = given if isinstance(given, Values) else given.design.values(given.theta, data=study.data)
        for parameter, used in (("p", design.timeline.searches), ("rate", design.timeline.openings)):
            if values is not given and len(used) and pd.isna(getattr(values, parameter)).any():
                raise InputError(
                    f"The fit has no one {parameter} for each site. Use the fit's own model, or give values."
                )
        theta = theta_of_values(design, widened_values(values, data.landscape))
    space = _space(study, data, given, design.landscape)
    rates = design.rates(theta)
    shares = design.log_shares(theta)
    simulator, warnings = accurate_simulator(data, design.layout, rates, space, shares)
    return design.name, summary(name, design, theta, expect(design, theta, simulator)), warnings


def designs(study: Evaluator, given: Given, candidates: object, model: str | None) -> Designs:
    """See `Study.design`."""
    data = study.data
    (changes, source) = read_candidates(candidates)
    plans = {"as it is": data} if len(data.records.captures) or not changes else {}
    plans |= {str(name): candidate(data, keys, str(name), source) for name, keys in changes.items()}
    found = [precision(study, planned, given, model, name) for name, planned in plans.items()]
    warnings = [warning for each in found for warning in each[2]] + inherited(given)
    return Designs(data, found[0][0], [each[1] for each in found], warnings)


def tracks(
    data: StudyData,
    given: Given,
    *,
    release: object,
    days: float,
    animals: int,
    step: float,
    seed: int,
    cell: float | None,
    home_range: float | None,
    where: Mapping[str, Any] | None,
) -> tuple[pd.DataFrame, list[str]]:
    """See `Study.tracks`. Also gives any warnings."""
    rng = _generator(seed)
    positive(days=days, step=step, cell=cell, home_range=home_range)
    given, where, assumed = one_animal(given, where)
    if where and isinstance(given, Values):
        raise InputError("`where` chooses among a fit's covariates, but plain values have none. Leave it out.")
    values = given if isinstance(given, Values) else given.design.values(given.theta, where, data)
    check_size(whole("animals", animals, 1), days, step)
    landscape = _landscape(data, given)
    lattice = Lattice.of(landscape, cell, Habits.alike(values).drift_length / 2)
    place = starting_cells(data, lattice, release, animals, rng)
    walkers = Walkers(lattice, place, np.zeros(animals), home_range, rng)
    return follow_walkers(landscape, values, walkers, days, step), assumed + lattice.warnings + inherited(given)


def goodness_of_fit(study: Evaluator, given: Given, simulations: int, seed: int) -> GoodnessOfFit:
    """See `Study.goodness_of_fit`."""
    data = single(study.data, "the goodness of fit")
    rng = _generator(seed)
    if whole("simulations", simulations, 99) > MAX_SIMULATIONS:
        raise InputError(f"simulations is {simulations:,}. Give at most {MAX_SIMULATIONS:,}.")
    if isinstance(given, FitResult) and fitted_to(given, data) and given.part is None:
        found = assess_fit(given, given.data, given.theta, simulations, rng)
        return GoodnessOfFit(given.data, found, bool(len(given.theta)), inherited(given))
    (layout, rates) = lay_out(data, given)
    (plan, solution) = study.solve(given)
    model = (given.name, given.model) if isinstance(given, FitResult) else study.model(None)
    animals = Animals.of(layout, rates, log_shares(data, given))
    found = assess(Outcomes(data, layout, solution.solver), animals, (), model, simulations, rng)
    return GoodnessOfFit(data, found, False, warnings_of(plan, solution, data.numerics) + inherited(given))
