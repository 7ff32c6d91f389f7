"""The precision to expect of each candidate design."""

from typing import Any

import pandas as pd

from fem_diffusion.design.information import expect, theta_of_fit, theta_of_values
from fem_diffusion.design.results import Designs, read_candidates, summary
from fem_diffusion.errors import InputError
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.parameter_values import Given
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.simulate.field_work import candidate, widened_model, widened_values
from fem_diffusion.simulate.inputs import inherited, starting_space
from fem_diffusion.simulate.simulator import accurate_simulator
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.rates import Values


def _precision(
    study: Evaluator, data: StudyData, given: Given, model: str | None, name: str
) -> tuple[str, dict[str, Any], list[str]]:
    """The model's name, the design's entry in `Designs`, and any warnings."""
    if isinstance(given, FitResult) and model in (None, given.name):
        design = Design(data, widened_model(given.model, data.landscape), given.name)
        theta = theta_of_fit(design, given)
    else:
        model, rules = study.model(model)
        design = Design(data, widened_model(rules, data.landscape), model)
        if isinstance(given, FitResult) and (given.design.components > 1 or given.design.landscape.ground.rasters):
            raise InputError("A fit with classes or rasters gives no plain values for another model. Use its own.")
        values = given if isinstance(given, Values) else given.design.values(given.theta, data=study.data)
        for parameter, used in (("p", design.timeline.searches), ("rate", design.timeline.openings)):
            if values is not given and len(used) and pd.isna(getattr(values, parameter)).any():
                raise InputError(
                    f"The fit has no one {parameter} for each site. Use the fit's own model, or give values."
                )
        theta = theta_of_values(design, widened_values(values, data.landscape))
    space = starting_space(study, data, given, design.landscape)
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
    found = [_precision(study, planned, given, model, name) for name, planned in plans.items()]
    warnings = [warning for each in found for warning in each[2]] + inherited(given)
    return Designs(data, found[0][0], [each[1] for each in found], warnings)
