"""What `Study.simulate`, `Study.tracks` and `Study.design` do with their options."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.api.base import StudyBase
from fem_diffusion.api.designs import summary
from fem_diffusion.errors import InputError, suggest
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.given import Given, lay_out
from fem_diffusion.inference.result import FitResult
from fem_diffusion.likelihood.full import FullSolver
from fem_diffusion.mesh.start import starting_mesh
from fem_diffusion.predict.design import coefficients, expect
from fem_diffusion.predict.design_candidates import widened_model, widened_values
from fem_diffusion.predict.releases import releases_of
from fem_diffusion.predict.simulate import accurate_simulator
from fem_diffusion.predict.walk import walk_study
from fem_diffusion.predict.walk_lattice import Lattice
from fem_diffusion.readers.keys import is_number
from fem_diffusion.results.packing import fingerprint
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.rates import Layout, Rates, Values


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
    return [f"In the fit: {warning}" for warning in given.warnings] if isinstance(given, FitResult) else []


def _rates(data: StudyData, given: Given) -> tuple[Layout, Rates]:
    if isinstance(given, Values):
        return lay_out(data, widened_values(given, data.landscape))
    design = Design(data, widened_model(given.model, data.landscape), given.name)
    return design.layout, given.design.rates_for(design, given.theta)


def _solver(study: StudyBase, data: StudyData, given: Given) -> FullSolver:
    """Where refining starts, for the study or a candidate design made from it."""
    if data.landscape is not study._data.landscape:
        mesh = starting_mesh(replace(data, records=study._data.records))
    elif isinstance(given, FitResult) and fitted_to(given, study._data):
        return FullSolver(given.space, given.pairs)
    else:
        mesh = study._mesh
    return FullSolver(Space(data.landscape, mesh, data.numerics.order))


def simulate(
    study: StudyBase,
    data: StudyData,
    given: Given,
    rng: np.random.Generator,
    method: str,
    cell: float | None,
    home_range: float | None,
) -> tuple[StudyData, list[str]]:
    """Simulated data with the design of `data`, and any warnings."""
    positive(cell=cell, home_range=home_range)
    if method not in ("elements", "walk"):
        raise InputError(f"There is no method '{method}'. {suggest(str(method), ['elements', 'walk'])}")
    if method == "elements" and (cell or home_range):
        raise InputError("A cell and a home range belong to the random walk. Choose the method 'walk'.")
    layout, rates = _rates(data, given)
    if method == "walk":
        lattice = Lattice.of(data.landscape, cell)
        return walk_study(data, layout, rates, lattice, rng, home_range), lattice.warnings
    simulator, warnings = accurate_simulator(data, layout, rates, _solver(study, data, given))
    return simulator(rng), warnings


def starting_cells(
    data: StudyData, lattice: Lattice, release: object, animals: int, rng: np.random.Generator
) -> np.ndarray:
    """Where tracks begin: anywhere in a site, or at a point."""
    starts = releases_of(data, release)
    if len(starts) != 1:
        raise InputError(f"Tracks start from one release, not {len(starts)}. Name one site, or one point (x, y).")
    if starts[0].point is None:
        return lattice.in_sites(np.full(animals, starts[0].site), rng)
    if (place := lattice.at(*starts[0].point)) is None:
        raise InputError(
            f"No cell of {lattice.cell:g} m lies by the release at {starts[0].name}. Give a smaller `cell`."
        )
    return np.tile(place, (animals, 1))


def precision(
    study: StudyBase, data: StudyData, given: Given, model: str | None, name: str
) -> tuple[str, dict[str, Any], list[str]]:
    """The model's name, the design's entry in `Designs`, and any warnings."""
    if isinstance(given, FitResult) and model in (None, given.name):
        design = Design(data, widened_model(given.model, data.landscape), given.name)
        rates = given.design.rates_for(design, given.theta)
    else:
        model, rules = study._model(model)
        design = Design(data, widened_model(rules, data.landscape), model)
        values = given if isinstance(given, Values) else given.design.values(given.theta, data=study._data)
        if pd.isna(values.p).any():
            raise InputError("The fit's p depends on covariates of the search. Use its own model, or give values.")
        rates = widened_values(values, data.landscape).rates(design.timeline)
    theta = coefficients(design, rates)
    simulator, warnings = accurate_simulator(data, design.layout, design.rates(theta), _solver(study, data, given))
    return design.name, summary(name, design, theta, expect(design, theta, simulator.outcomes.solver)), warnings
