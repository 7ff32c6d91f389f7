"""What every simulation makes of its arguments: the seed, the options, and the values or fit given."""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_diffusion.batch import whole
from fem_diffusion.errors import InputError, prefixed
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.parameter_values import Given
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.mesh.start import following_sites, starting_mesh
from fem_diffusion.readers.keys import is_number
from fem_diffusion.results.rounding import same_likelihood
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.rates import Values


def generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole("seed", seed, 0))


def check_positive(**options: Any) -> None:
    """Refuse an option that is given and is not a number above 0."""
    for name, value in options.items():
        if value is not None and not (is_number(value) and value > 0):
            raise InputError(f"{name} is {value!r}. Give a number above 0.")


def fitted_to(given: Given, data: StudyData) -> bool:
    """Whether `given` is a fit of this map and these records, on whatever mesh."""
    return isinstance(given, FitResult) and (
        given.data is data or same_likelihood((data, given.model), (given.data, given.model))
    )


def inherited(given: Given) -> list[str]:
    """A fit's warnings, which hold for all that is worked out from it."""
    return prefixed("In the fit", given.warnings) if isinstance(given, FitResult) else []


def landscape_for(data: StudyData, given: Given) -> Landscape:
    """The map with the classes of ground that the parameters have."""
    return given.landscape_of(data) if isinstance(given, Values) else given.design.landscape_of(data)


def starting_space(study: Evaluator, data: StudyData, given: Given, landscape: Landscape) -> Space:
    """Where refining starts, for the study or a candidate design made from it."""
    if data.landscape is not study.data.landscape:
        mesh = starting_mesh(replace(data, records=study.data.records))
    elif isinstance(given, FitResult) and fitted_to(given, study.data):
        mesh = given.mesh
    else:
        mesh = study.mesh
    if data.records.position_error is not None:  # positions are drawn in the triangles of their site
        mesh = following_sites(landscape, mesh)
    return Space(landscape, mesh, data.numerics.order)
