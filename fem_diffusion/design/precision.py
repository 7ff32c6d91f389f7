"""The precision to expect of each candidate design."""

import numpy as np
import pandas as pd

from fem_diffusion.design.information import expect
from fem_diffusion.design.results import Designs, read_candidates, summary
from fem_diffusion.design.truth import theta_of_fit, theta_of_values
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
from fem_diffusion.study.timeline import Timeline


def _plain_values(fit: FitResult, data: StudyData, timeline: Timeline) -> Values:
    """A fit's estimates in `data`, its study, as values for another model."""
    if fit.design.components > 1 or fit.design.landscape.ground.rasters:
        raise InputError(
            "A fit with classes, (1 | individual) or rasters gives no plain values for another model. Use its own."
        )
    values = fit.design.values(fit.theta, data=data)
    for parameter, used in (("p", timeline.searches), ("rate", timeline.openings)):
        if len(used) and pd.isna(getattr(values, parameter)).any():
            raise InputError(f"The fit has no one {parameter} for each site. Use the fit's own model, or give values.")
    return values


def _truth(study: Evaluator, data: StudyData, given: Given, model: str | None) -> tuple[Design, np.ndarray]:
    """The model that would be fitted to the planned `data`, and its true coefficients."""
    if isinstance(given, FitResult) and model in (None, given.name):
        rules = widened_model(given.model, data.landscape)
        design = Design(data, rules, given.name, quadrature=given.design.quadrature)
        return design, theta_of_fit(design, given)
    name, rules = study.model(model)
    design = Design(data, widened_model(rules, data.landscape), name)
    values = given if isinstance(given, Values) else _plain_values(given, study.data, design.timeline)
    return design, theta_of_values(design, widened_values(values, data.landscape))


def designs(study: Evaluator, given: Given, candidates: object, model: str | None) -> Designs:
    """See `Study.design`."""
    changes, source = read_candidates(candidates)
    plans = {"as it is": study.data} if len(study.data.records.captures) or not changes else {}
    plans |= {str(name): candidate(study.data, keys, str(name), source) for name, keys in changes.items()}
    truths = {name: _truth(study, planned, given, model) for name, planned in plans.items()}  # refuses before any work
    entries = []
    warnings = []
    for name, (design, theta) in truths.items():
        space = starting_space(study, design.data, given, design.landscape)
        shares = design.log_shares(theta)
        simulator, inaccurate = accurate_simulator(design.data, design.layout, design.rates(theta), space, shares)
        entries.append(summary(name, design, theta, expect(design, theta, simulator)))
        warnings += inaccurate
    return Designs(study.data, design.name, entries, warnings + inherited(given))
