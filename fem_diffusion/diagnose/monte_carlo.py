"""Monte Carlo tests that allow for a fit. Every array has a row for each data set, the real one first.

A fit lies closer to its own data than the truth does. So before data sets are compared, the part of each one's
residuals that a refit would remove, their regression on its scores, is taken out (Neyman's C(alpha) construction).
"""

import numpy as np

_SPARSE = 0.5
"""Added to a cell's variance, so that one animal in a nearly empty cell does not decide the test."""
_NOISE = 1e-3
"""A direction of the scores with a smaller standard deviation is rounding noise, or has no information to speak of."""


def basis_of(scores: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span a constant and the (data sets, coefficients) scores."""
    vectors, values, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    constant = np.full(len(scores), 1 / np.sqrt(len(scores)))
    return np.column_stack([constant, vectors[:, values > _NOISE * np.sqrt(len(scores))]])


def after_refit(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What is left of (data sets, columns) values. A data set that pulls the regression to itself gains nothing."""
    leverage = (basis**2).sum(axis=1, keepdims=True)
    return np.asarray((values - basis @ (basis.T @ values)) / np.sqrt(np.maximum(1 - leverage, 1e-6)))


def share_as_large(statistic: np.ndarray) -> np.ndarray:
    """Each data set's Monte Carlo p-value among all of them."""
    order = -np.round(statistic, 9)
    return np.asarray(np.searchsorted(np.sort(order), order, side="right") / len(order))


def discrepancy(counts: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Each data set's sum of squared, standardised residuals after its refit."""
    left = after_refit(counts, basis)
    return np.asarray((left**2 / (np.mean(left**2, axis=0) + _SPARSE)).sum(axis=1))


def cell_deviates(counts: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Each count's residual after the refit, as about a standard normal number even where few are expected."""
    left = after_refit(counts, basis)
    return np.asarray(left / np.sqrt(np.mean(left[1:] ** 2, axis=0) + _SPARSE + np.maximum(left, 0) / 3))
