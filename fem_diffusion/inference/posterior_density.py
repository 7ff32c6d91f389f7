"""The log-posterior as the sampler takes it, in coordinates z that are nearly independent standard normals.

The first are the coefficients and spreads, whitened. Given those, the rest measure the random effects from the mode of
their normal approximation, in its standard deviations. So neither a small spread nor a well-determined group makes a
funnel. This is only a change of variables: the posterior itself is the exact joint one.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from fem_diffusion.inference.objective.expansion import Expansion, group_spreads
from fem_diffusion.inference.objective.interface import Point
from fem_diffusion.inference.objective.laplace import Laplace
from fem_diffusion.inference.optimise.surface import Function
from fem_diffusion.inference.optimise.trust_region import maximise
from fem_diffusion.inference.priors import Priors
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.surrogate.by_group import ByKind
from fem_diffusion.study.effects import root_of

_STEP = 1e-6
_WIDEST = 2.0
"""How much wider than the first guess the posterior is taken to be at most, however flat it is at its mode."""


class _Effects(NamedTuple):
    """The random effects for some z."""

    values: np.ndarray
    standard: np.ndarray
    """The same as independent standard normals."""
    log_density: float
    """Their prior's, with the Jacobian of the change of variables."""
    root: np.ndarray
    factor: np.ndarray


def _effects(expansion: Expansion, free: np.ndarray, deviates: np.ndarray) -> _Effects:
    root = root_of(expansion.design.effects, free)
    information = expansion.information[expansion.effects, expansion.effects]
    factor = np.linalg.cholesky(np.eye(len(root)) + root.T @ information @ root)
    at_zero = expansion(np.append(free, np.zeros(len(root))))[1][expansion.effects]
    half_way = solve_triangular(factor, at_zero @ root, lower=True, check_finite=False)
    standard = solve_triangular(factor, half_way + deviates, lower=True, trans="T", check_finite=False)
    log_density = -standard @ standard / 2 - np.log(np.diag(factor)).sum()
    return _Effects(root @ standard, standard, float(log_density), root, factor)


@dataclass(frozen=True, eq=False)
class Density(Function):
    """The coefficients and spreads are `centre + scale @ z`, for the first of z."""

    fit: FitResult
    priors: Priors
    centre: np.ndarray
    scale: np.ndarray
    expansion: Expansion | None
    """That of the likelihood in any random effects."""
    surrogate: ByKind | None = None
    """If there is one, it stands for the likelihood."""

    @classmethod
    def of(cls, fit: FitResult, priors: Priors) -> "Density":
        """On the true likelihood, centred on the posterior's mode and scaled by its Hessian there."""
        design = fit.design
        fixed = slice(0, design.fixed)
        precision = np.diag(priors.sd**-2)
        weighted = priors.mean / priors.sd**2
        from_data = np.linalg.pinv(fit.information.covariance[fixed, fixed], hermitian=True, rtol=1e-10)
        precision[fixed, fixed] += from_data
        weighted[fixed] += from_data @ fit.theta[fixed]
        covariance = np.linalg.inv(precision)
        centre = covariance @ weighted
        for effect in design.spreads:
            lower, upper = fit.spread_limits[effect.spread - design.fixed]
            upper = min(upper, 3.0 + 2 * lower)
            lower = max(lower, upper / 10)
            centre[effect.spread] = np.log(lower * upper) / 2
            covariance[effect.spread, effect.spread] = (np.log(upper / lower) / 4) ** 2
        expansion = fit.objective.expansion if isinstance(fit.objective, Laplace) else None
        return cls(fit, priors, centre, np.linalg.cholesky(covariance), expansion)._at_mode()

    def _at_mode(self) -> "Density":
        free = len(self.centre)
        mode = maximise(self, np.zeros(self.size), tolerance=0.02, information=np.eye(self.size), max_steps=40)
        falls = [mode.here.gradient - self(mode.x + move).gradient for move in 1e-2 * np.eye(self.size)[:free]]
        information = np.nan_to_num(np.array(falls)[:, :free] / 1e-2)
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        scale = self.scale @ vectors / np.sqrt(np.maximum(values, _WIDEST**-2))
        return replace(self, centre=self.centre + self.scale @ mode.x[:free], scale=scale)

    def whitened_for(self, thetas: np.ndarray) -> "Density":
        """With the centre and scale of some draws."""
        free = thetas[:, : len(self.centre)]
        covariance = np.atleast_2d(np.cov(free.T)) + 0.01 * self.scale @ self.scale.T
        return replace(self, centre=free.mean(axis=0), scale=np.linalg.cholesky(covariance))

    @property
    def size(self) -> int:
        return self.fit.design.size

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self.size, -1e3), np.full(self.size, 1e3)

    def theta(self, z: np.ndarray) -> np.ndarray:
        """All of it, for one z."""
        free = self.centre + self.scale @ z[: len(self.centre)]
        return np.append(free, _effects(self.expansion, free, z[len(free) :]).values) if self.expansion else free

    def _loglik(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        if self.surrogate:
            return self.surrogate(theta)
        point = self.fit.likelihood(theta, self.fit.units.count, gradient=True)
        return point.loglik, point.gradient

    def _with_effects(self, expansion: Expansion, free: np.ndarray, deviates: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood with the effects' density, and its gradient in `free` and then in `deviates`."""
        effects = _effects(expansion, free, deviates)
        theta = np.append(free, effects.values)
        loglik, gradient = self._loglik(theta)
        by_free, by_effect = np.split(gradient, [len(free)])
        by_standard = by_effect @ effects.root - effects.standard
        by_deviates = solve_triangular(effects.factor, by_standard, lower=True, check_finite=False)

        # The effects' mode follows the coefficients linearly, and the spreads in a way that differences give.
        through_mode = effects.root @ cho_solve((effects.factor, True), by_standard, check_finite=False)
        cross = expansion.information[: len(free), expansion.effects]
        by_free = by_free - cross @ through_mode * expansion.transform.derivative(theta)[: len(free)]
        for i in group_spreads(expansion.design):
            moved = _effects(expansion, free + _STEP * (np.arange(len(free)) == i), deviates)
            by_free[i] = (by_effect @ (moved.values - effects.values) + moved.log_density - effects.log_density) / _STEP
        return loglik + effects.log_density, np.append(by_free, by_deviates)

    def __call__(self, x: np.ndarray) -> Point:
        """The log-posterior at z, up to a constant. It is minus infinity where it cannot be computed."""
        count = len(self.centre)
        free = self.centre + self.scale @ x[:count]
        nowhere = Point(-np.inf, np.empty(0), np.zeros(len(x)))
        with np.errstate(all="ignore"):
            try:
                value, gradient = (
                    self._with_effects(self.expansion, free, x[count:]) if self.expansion else self._loglik(free)
                )
            except (ArithmeticError, np.linalg.LinAlgError):
                return nowhere
            prior, by_prior = self.priors(free)
            point = Point(
                value + prior, np.empty(0), np.append((gradient[:count] + by_prior) @ self.scale, gradient[count:])
            )
        return point if point.finite else nowhere
