"""What each animal does to the estimates: limits that hold under misfit, and the records that decide an estimate.

An animal's *influence* is the covariance times its score. To first order, leaving it out moves the estimates by minus
that, and the sum of the influences' outer products is the sandwich covariance (Huber 1967; White 1982).
"""

from dataclasses import dataclass

import numpy as np

from fem_diffusion.errors import Caution, InputError, listing
from fem_diffusion.inference.objective.interface import Point, Wrapper
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.optimise.surface import Surface
from fem_diffusion.inference.optimise.trust_region import maximise
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.wald import Z95, Direction, Information, coefficient_quantities, direction_of
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.study.effects import root_of
from fem_diffusion.text import figure

_STEP = 0.05
"""In standard errors."""
_NOTABLE = 0.3
_DECISIVE = 2.5
"""A few animals decide an estimate if each moves it by the first, in standard errors, and together by the second. In a
sound study all animals' squared influences add up to about 1, so that is rare."""
_WIDE = 0.7
"""An estimate with a larger standard error rests on few records in any case, as its interval shows."""
_TOLERANCE = 0.1
_STEPS = 10
"""The fit without those animals is only a rough one."""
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
    return Estimates(map(robust.row, quantities.tabled(fit.design)), fit.data.records.unit)


def _from_probes(fit: FitResult, likelihood: Likelihood, probes: dict[Direction, np.ndarray]) -> np.ndarray:
    """`influences`, roughly, from the units' logs at the Wald limits, which the final check has already paid for."""
    animals = likelihood.units.animals
    found = np.zeros((fit.design.fixed, animals.shape[1]))
    for row, axis in zip(found, np.eye(fit.design.free), strict=False):
        if direction_of(axis) in probes:
            change = probes[direction_of(axis)] - probes[direction_of(-axis)]
            row[:] = change @ animals * (fit.information.error(axis) or 0.0) / (2 * Z95)
    return np.nan_to_num(found)


@dataclass(frozen=True, eq=False)
class _OfFixedEffects(Wrapper):
    """With any spreads and random effects held."""

    rest: np.ndarray

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        point = self.inner(np.append(theta, self.rest), weights, gradient=gradient)
        return point._replace(gradient=point.gradient[: len(theta)])


def _without(fit: FitResult, likelihood: Likelihood, animals: np.ndarray) -> tuple[np.ndarray, float]:
    """The best `theta` without some animals, and how far below the fit its log-likelihood is with them."""
    fixed, rest = np.split(fit.theta, [fit.design.fixed])
    units = likelihood.units
    weights = units.count - units.animals[:, animals].sum(axis=1)
    surface = Surface(_OfFixedEffects(likelihood, rest), weights, fit.transform.first(len(fixed)))
    optimum = maximise(surface, surface.transform.x(fixed), tolerance=_TOLERANCE, max_steps=_STEPS)
    theta = np.append(surface.transform.theta(optimum.x), rest)
    return theta, likelihood(fit.theta, units.count).loglik - likelihood(theta, units.count).loglik


def influence_warnings(
    fit: FitResult, likelihood: Likelihood, logs: np.ndarray, probes: dict[Direction, np.ndarray]
) -> list[str]:
    """A warning about the estimate that a few animals move most, if the true likelihood agrees that they decide it."""
    records = fit.data.records
    recaptured = int((records.captures["individual"].value_counts() > 1).sum())
    few = max(3, int(_FEW * recaptured))
    # The probes lie two standard errors away, which for a wide estimate is too far to give its derivatives.
    errors = np.sqrt(np.abs(np.diag(fit.information.covariance))) / fit.transform.unit
    from_probes = not fit.design.effects and errors[: fit.design.fixed].max(initial=0) < _WIDE
    every = _from_probes(fit, likelihood, probes) if from_probes else influences(fit, likelihood, logs)
    suspects = []
    for i, influence in enumerate(every):
        error = fit.information.error(np.eye(len(fit.theta))[i]) or 0.0
        for way in (-1, 1) if 0 < error < _WIDE * fit.transform.unit[i] else ():
            animals = np.argsort(-way * influence, kind="stable")[:few]
            animals = animals[way * influence[animals] > _NOTABLE * error]
            suspects.append((way * influence[animals].sum() / error, i, animals))
    shift, i, animals = max(suspects, key=lambda one: one[0], default=(0.0, 0, np.empty(0, int)))
    if shift <= _DECISIVE:
        return []
    without, fall = _without(fit, likelihood, animals)
    if fall <= _DECISIVE**2 / 2 or abs(without[i] - fit.theta[i]) <= _DECISIVE * errors[i] * fit.transform.unit[i]:
        return []
    quantity = coefficient_quantities(fit.design)[i]
    before, after = (figure(float(quantity.natural(quantity.link(theta))), 3) for theta in (fit.theta, without))
    text = (
        f"A few records decide {quantity.label}: without {len(animals)} of the animals it would be about {after} and "
        f"not {before}. The most influential first, they are {listing(records.individuals.index[animals], 40)}. "
        "Check them for a misread mark or site. If they are right, animals differ more than the model allows: "
        "run `suggest`, and report the robust limits (`fit --robust`)."
    )
    return [Caution("influential", text)]
