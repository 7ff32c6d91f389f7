"""Wald intervals for predictions, from two predictions along each principal axis of the fit's covariance.

Between those and the estimate, the log of each number is taken as linear in the coefficients, or for a probability its
logit. That is the delta method, with each side's own gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.wald import Z95
from fem_diffusion.predict.cohort import Cohort


class Axes(NamedTuple):
    thetas: np.ndarray
    """The coefficients to predict at: 1.96 standard errors up each axis, and then down each."""
    scores: np.ndarray | None
    """(draws, axes): standard normal. None if there are so many axes that `thetas` are plain draws instead."""


def _numbers(cohort: Cohort) -> np.ndarray:
    return np.concatenate([cohort.shares, *(array.ravel() for array in cohort.rates.values())])


def wald_axes(fit: FitResult, cohort_at: Callable[[np.ndarray], Cohort], draws: int) -> Axes | None:
    """Of the coefficients that the cohort depends on. None if the data leave any of those undetermined."""
    centre = _numbers(cohort_at(fit.theta))
    units = np.eye(len(fit.theta))
    moved = (_numbers(cohort_at(fit.theta + unit)) for unit in units)
    used = units[[one.shape != centre.shape or not np.allclose(one, centre, 1e-9, 0) for one in moved]]
    if any(fit.information.error(unit) is None for unit in used):
        return None
    variances, vectors = np.linalg.eigh(used @ fit.information.covariance @ used.T)
    axes = (vectors * np.sqrt(np.maximum(variances, 0))).T @ used

    # A Latin hypercube gives each axis its exact quantiles. Its seed is fixed, as it only stands in for an integral.
    quantiles = ndtri((np.arange(draws) + 0.5) / draws)
    scores = np.random.default_rng(0).permuted(np.tile(quantiles[:, None], len(axes)), axis=0)
    if 2 * len(axes) >= draws:
        return Axes(fit.theta + scores @ axes, None)
    return Axes(fit.theta + Z95 * np.vstack([axes, -axes]), scores)


def interpolate(scores: np.ndarray, centre: np.ndarray, ends: np.ndarray, most: float | np.ndarray) -> np.ndarray:
    """Numbers for each draw, from those at the estimates and at `Axes.thetas`. None is above `most`."""
    weights = np.hstack([np.maximum(scores, 0), np.maximum(-scores, 0)]) / Z95
    known = np.concatenate([centre[None], ends])
    inside = ((known > 0) & (known < most)).all(axis=0)  # a number that reaches a limit is taken as linear itself
    safe = np.where(inside, known, 0.5)
    link = np.where(inside, np.log(safe) - np.log1p(-safe / most), known)
    drawn = link[0] + np.tensordot(weights, link[1:] - link[0], 1)
    return np.where(inside, 1 / (np.exp(-np.clip(drawn, -700, 700)) + 1 / most), drawn)
