"""What each animal does to the estimates: limits that hold under misfit, and the records that decide an estimate.

An animal's *influence* is the covariance times its score. To first order, leaving it out moves the estimates by minus
that, and the sum of the influences' outer products is the sandwich covariance (Huber 1967; White 1982).
"""

import numpy as np

from fem_diffusion.errors import Caution, InputError, listing
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.wald import Information, coefficient_quantities
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.study.effects import root_of
from fem_diffusion.text import figure

_STEP = 0.05
"""In standard errors."""
_NOTABLE = 0.3
_DECISIVE = 2.5
"""A few animals decide an estimate if each moves it by the first, in standard errors, and together by the second. In a
sound study all animals' squared influences add up to about 1, so that is rare."""
_FEW = 0.05
"""The share of the recaptured animals that counts as a few."""


def influences(fit: FitResult, likelihood: Likelihood, logs: np.ndarray) -> np.ndarray:
    """(fixed coefficients, animals). `logs` are the units' by `likelihood`, at the estimates."""
    units = likelihood.units
    found = np.zeros((fit.design.fixed, units.animals.shape[1]))
    for i, column in enumerate(fit.information.covariance[: len(found)]):
        if column[i] > 0:
            step = _STEP / np.sqrt(column[i])
            found[i] = (likelihood(fit.theta + step * column, units.count).logs - logs) / step @ units.animals
    return np.nan_to_num(found)


def sandwich(fit: FitResult) -> FitResult:
    """The fit with the sandwich covariance of its fixed coefficients in place of the Hessian's."""
    design = fit.design
    fixed = slice(0, design.fixed)
    influence = influences(fit, fit.likelihood, fit.likelihood(fit.theta, fit.units.count).logs)
    covariance = fit.information.covariance.copy()
    covariance[fixed, fixed] = influence @ influence.T
    if design.effects:  # the animals' scores are given the effects, which were themselves drawn at random
        through_effects = np.linalg.lstsq(root_of(design.effects, fit.theta), covariance[design.free :, fixed], 1e-4)[0]
        covariance[fixed, fixed] += through_effects.T @ through_effects
    return fit.changed(information=Information(covariance, fit.information.flat), profile_limits=())


def robust_estimates(fit: FitResult) -> Estimates:
    """The table of estimates, with the sandwich's limits. A spread keeps the profile's."""
    if fit.part is not None:
        raise InputError(f"This is the part {fit.part} of a joint fit. Ask the joint fit for its robust limits.")
    robust = sandwich(fit)
    shown = quantities.parameters(fit.design, groups=False) + quantities.derived(fit.design)
    return Estimates((robust.row(quantity) for quantity in shown), fit.data.records.unit)


def influence_warnings(fit: FitResult, likelihood: Likelihood, logs: np.ndarray) -> list[str]:
    """A warning about the estimate that a few animals move most, if they decide it."""
    records = fit.data.records
    recaptured = int((records.captures["individual"].value_counts() > 1).sum())
    few = max(3, int(_FEW * recaptured))
    decided = []
    for i, influence in enumerate(influences(fit, likelihood, logs)):
        error = fit.information.error(np.eye(len(fit.theta))[i]) or 0.0
        for way in (-1, 1) if error else ():
            animals = np.argsort(-way * influence, kind="stable")[:few]
            animals = animals[way * influence[animals] > _NOTABLE * error]
            if (shift := way * influence[animals].sum() / error) > _DECISIVE:
                decided.append((shift, i, animals, influence[animals].sum()))
    if not decided:
        return []
    _, i, animals, change = max(decided, key=lambda one: one[0])
    coefficients = coefficient_quantities(fit.design)
    quantity = coefficients[i]
    without = fit.theta - change * np.eye(len(fit.theta))[i]
    before, after = (figure(float(quantity.natural(quantity.link(theta))), 3) for theta in (fit.theta, without))
    others = [coefficients[j].label for j in dict.fromkeys(one[1] for one in decided) if j != i]
    text = (
        f"A few records decide {quantity.label}: without {len(animals)} of the animals it would be roughly {after} and "
        f"not {before}, which is outside its interval. The most influential first, they are "
        f"{listing(records.individuals.index[animals], 40)}. "
        + (f"A few records decide {listing(others)} too. " if others else "")
        + "Check them for a misread mark or site. If they are right, animals differ more than the model allows: "
        "run `suggest`, and report the robust limits (`fit --robust`)."
    )
    return [Caution("influential", text)]
