"""Checking a study against a fit, or against given values."""

from fem_diffusion.batch import whole
from fem_diffusion.diagnose.fit_check import assess_fit
from fem_diffusion.diagnose.goodness import assess
from fem_diffusion.diagnose.results import GoodnessOfFit
from fem_diffusion.errors import InputError
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.parameter_values import Given, lay_out, log_shares
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.likelihood.accuracy import warnings_of
from fem_diffusion.simulate.animals import Animals
from fem_diffusion.simulate.inputs import fitted_to, generator, inherited
from fem_diffusion.simulate.outcomes import Outcomes
from fem_diffusion.study.parts import single

MAX_SIMULATIONS = 100_000


def goodness_of_fit(study: Evaluator, given: Given, simulations: int, seed: int) -> GoodnessOfFit:
    """See `Study.goodness_of_fit`."""
    data = single(study.data, "the goodness of fit")
    rng = generator(seed)
    if whole("simulations", simulations, 99) > MAX_SIMULATIONS:
        raise InputError(f"simulations is {simulations:,}. Give at most {MAX_SIMULATIONS:,}.")
    if isinstance(given, FitResult) and fitted_to(given, data) and given.part is None:
        found = assess_fit(given, given.data, given.theta, simulations, rng)
        return GoodnessOfFit(given.data, given.model, found, inherited(given), given)
    layout, rates = lay_out(data, given)
    plan, solution = study.solve(given)
    name, model = (given.name, given.model) if isinstance(given, FitResult) else study.model(None)
    animals = Animals.of(layout, rates, log_shares(data, given))
    found = assess(Outcomes(data, layout, solution.solver), animals, (), (name, model), simulations, rng)
    return GoodnessOfFit(data, model, found, warnings_of(plan, solution, data.numerics) + inherited(given))
