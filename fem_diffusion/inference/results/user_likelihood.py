"""A fit's log-likelihood for users' own optimisers and samplers."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fem_diffusion.batch import whole
from fem_diffusion.errors import Caution, InputError, warn
from fem_diffusion.inference.objective.error_control import correction_gradient
from fem_diffusion.inference.objective.interface import Objective
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.wald import FLAT
from fem_diffusion.progress import stage
from fem_diffusion.study.model_matrix import label
from fem_diffusion.study.parameters import link_of

_LARGEST_CHANGE = 2.0
"""Of the correction for the numerical error."""


class LogLikelihood:
    """The log-likelihood as a smooth function of the coefficients, on the fit's own mesh. It can be pickled.

    The coefficients are those of `Fit.coefficients`, on the log or logit scale, and then the logs of any spreads.
    Random effects are integrated out. The mesh was made for the estimates, so `check` any draws that lie far from them.

    Attributes:
        names: Of the coefficients, such as "k: cover[matrix]".
        estimate: The fit's coefficients.
        covariance: Theirs, from the Hessian. A direction that the data do not determine has a standard error of 5.

    Example:
        >>> loglik = fit.likelihood()
        >>> round(loglik(loglik.estimate) - fit.loglik, 2) + 0.0
        0.0
    """

    def __init__(self, fit: FitResult) -> None:
        design = fit.design
        estimated = {name: one for name, one in design.linear.items() if one.columns}
        spreads = quantities.spreads(design)
        self.names = [f"{name}: {label(column)}" for name, one in estimated.items() for column in one.columns]
        self.names += [f"{link_of(spread.parameter)} {spread.label}" for spread in spreads]
        from_theta = block_diag(*(one.contrasts for one in estimated.values()), np.eye(len(spreads)))
        self._fit = fit
        self._to_theta = np.linalg.inv(from_theta)
        anchor_offsets = [one.coding.anchor_offsets for one in estimated.values() if one.coding]
        self._offset = from_theta @ np.concatenate([*(-one for one in anchor_offsets), [one.offset for one in spreads]])
        self.estimate = from_theta @ fit.free_theta + self._offset

        free = slice(0, design.free)
        flat = fit.information.flat[free]
        covariance = fit.information.covariance[free, free] + flat @ flat.T / FLAT
        covariance += np.diag(np.diag(covariance) < 1e-12) / FLAT  # a spread of zero
        self.covariance = from_theta @ covariance @ from_theta.T
        self._centre = fit.free_theta
        self._error_gradient = self._measure_error_gradient()

    def _measure_error_gradient(self) -> np.ndarray:
        """The mesh's error changes by a tenth or two within a standard error, and nearly linearly."""
        fit = self._fit
        gradient = correction_gradient(fit.likelihood, fit.theta)
        if not fit.design.effects:
            return gradient
        modes = self._objective.smooth_near(self._centre).with_effects
        steps = 1e-3 * np.eye(len(self._centre))
        return np.array([gradient @ (modes(self._centre + step) - modes(self._centre - step)) / 2e-3 for step in steps])

    def _change_of_correction(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """And its gradient. It levels off far from the estimates, where a straight line would mean nothing."""
        level = np.tanh(self._error_gradient @ (theta - self._centre) / _LARGEST_CHANGE)
        return float(_LARGEST_CHANGE * level), (1 - level**2) * self._error_gradient

    @cached_property
    def _objective(self) -> Objective:
        objective = self._fit.objective
        return objective if objective.units.are_groups else objective.smooth_near(self._fit.theta)

    @cached_property
    def _shift(self) -> float:
        """So that the estimates give the fit's own value, whatever release made it."""
        return self._fit.loglik - self._objective(self._fit.free_theta, self._objective.units.count).loglik

    def _theta(self, coefficients: Any) -> np.ndarray:
        given = np.asarray(coefficients, dtype=float)
        if given.shape != self.estimate.shape:
            raise InputError(
                f"The coefficients have the shape {given.shape}. Give one number for each of {self.names}."
            )
        return np.asarray(self._to_theta @ (given - self._offset))

    def _evaluate(self, coefficients: Any, *, gradient: bool) -> tuple[float, np.ndarray]:
        theta = self._theta(coefficients)
        nowhere = -np.inf, np.zeros(len(theta))
        transform = self._fit.transform.first(len(theta))
        # Far beyond the bounds that stand for zero and infinity, the solvers would overflow.
        if not (np.abs(theta - np.clip(theta, *transform.hard)) < 20 * transform.unit).all():
            return nowhere
        try:
            point = self._objective(theta, self._objective.units.count, gradient=gradient)
        except (ArithmeticError, np.linalg.LinAlgError):
            return nowhere
        if not point.finite:
            return nowhere
        change, by_theta = self._change_of_correction(theta)
        value = point.loglik + self._shift + change
        return value, (point.gradient + by_theta) @ self._to_theta if gradient else point.gradient

    def __call__(self, coefficients: Any) -> float:
        """The log-likelihood, or minus infinity where it cannot be computed."""
        return self._evaluate(coefficients, gradient=False)[0]

    def value_and_gradient(self, coefficients: Any) -> tuple[float, np.ndarray]:
        """The log-likelihood and its exact gradient, for about the time of three values.

        Args:
            coefficients: One number for each of `names`.

        Returns:
            The value, and an array like `coefficients`.

        Example:
            >>> loglik = fit.likelihood()
            >>> value, gradient = loglik.value_and_gradient(loglik.estimate)
        """
        return self._evaluate(coefficients, gradient=True)

    def check(self, draws: Any, *, count: int = 10) -> dict[str, Any]:
        """Measure the numerical error at some draws against a finer solution. It warns if that exceeds the tolerance.

        Args:
            draws: An array with a row of coefficients for each draw.
            count: How many to check. They are spread evenly from the nearest to the estimates to the farthest.

        Returns:
            How many were `checked`, their root-mean-square `error` and the `worst`, the `tolerance`, and whether the
            first is within it: `accurate`.

        Example:
            >>> loglik = fit.likelihood()
            >>> loglik.check([loglik.estimate], count=1)["checked"]
            1
        """
        rows = np.atleast_2d(np.asarray(draws, dtype=float))
        rows = rows.reshape(-1, rows.shape[-1])
        if not len(rows) or not np.isfinite(rows).all():
            raise InputError("The draws are empty, or hold a number that is not finite. Give rows of coefficients.")
        thetas = np.array([self._theta(row) for row in rows])
        apart = rows - self.estimate
        order = np.argsort(np.sum(apart * np.linalg.solve(self.covariance, apart.T).T, axis=1), kind="stable")
        chosen = order[np.unique(np.linspace(len(rows) - 1, 0, whole("count", count, 1)).astype(int))]
        errors = np.empty(len(chosen))
        with stage("Checking draws", len(chosen)) as step:
            for i, theta in enumerate(thetas[chosen]):
                errors[i] = self._fit.accuracy_at(theta, self._objective, self._change_of_correction(theta)[0])
                step()
        error = float(np.sqrt(np.mean(errors**2)))
        tolerance = self._fit.data.numerics.tolerance
        if not error <= tolerance:
            text = (
                f"At the draws that were checked, the log-likelihood is off by about {error:.2g} (tolerance "
                f"{tolerance:g}). Fit again with a smaller mesh.tolerance, and use that fit's likelihood."
            )
            warn([Caution("accuracy", text)])
        found = {"checked": len(chosen), "error": error, "worst": float(errors.max()), "tolerance": tolerance}
        return found | {"accurate": error <= tolerance}
