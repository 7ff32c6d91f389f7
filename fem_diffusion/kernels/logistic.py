"""Maximum likelihood for one stochastic logistic model a site (Engen et al. 2005, Eq. 6 and 7).

Given the environmental variance the model is a weighted regression, so only that variance is searched for. A site's
`rows` hold, for each step: 1, the covariates, minus the size, and last the response.
"""

import math

import numpy as np

from fem_diffusion.kernels.compile import kernel

_COLLINEAR = 1e-10
_GRID = 8


@kernel
def _regress(rows: np.ndarray, demographic: np.ndarray, sigma2: float, gram: np.ndarray, fit: np.ndarray) -> None:
    """Weighted least squares into `fit`, with the last coefficient, the density dependence, at least 0."""
    p = len(fit)
    gram[:] = 0.0
    for t in range(len(rows)):
        weight = 1 / (sigma2 + demographic[t])
        for i in range(p):
            for j in range(i, p + 1):
                gram[i, j] += weight * rows[t, i] * rows[t, j]
    for i in range(p):
        fit[i] = _COLLINEAR * gram[i, i]
    for k in range(p - 1):
        if gram[k, k] <= fit[k]:
            gram[k, k] = np.nan
        for i in range(k + 1, p):
            for j in range(i, p + 1):
                gram[i, j] -= gram[k, i] / gram[k, k] * gram[k, j]
    regulated = gram[p - 1, p - 1] > fit[p - 1] and gram[p - 1, p] > 0
    fit[p - 1] = gram[p - 1, p] / gram[p - 1, p - 1] if regulated else 0.0
    for i in range(p - 2, -1, -1):
        total = gram[i, p]
        for j in range(i + 1, p):
            total -= gram[i, j] * fit[j]
        fit[i] = total / gram[i, i]


@kernel
def _excess(
    rows: np.ndarray, demographic: np.ndarray, sigma2: float, gram: np.ndarray, fit: np.ndarray, residuals: np.ndarray
) -> float:
    """The scoring step for the variance, which is zero at a maximum. Leaves the regression and its residuals."""
    _regress(rows, demographic, sigma2, gram, fit)
    score = information = 0.0
    for t in range(len(rows)):
        residual = rows[t, len(fit)]
        for i in range(len(fit)):
            residual -= fit[i] * rows[t, i]
        residuals[t] = residual
        variance = sigma2 + demographic[t]
        weight = 1 / (variance * variance)
        score += weight * (residual * residual - variance)
        information += weight
    return score / information


@kernel
def _loglik(residuals: np.ndarray, demographic: np.ndarray, sigma2: float) -> float:
    total = 0.0
    for t in range(len(residuals)):
        variance = sigma2 + demographic[t]
        total -= 0.5 * (math.log(2 * math.pi * variance) + residuals[t] * residuals[t] / variance)
    return total


@kernel
def _fit_site(rows: np.ndarray, demographic: np.ndarray, fit: np.ndarray, residuals: np.ndarray) -> tuple[float, float]:
    """The best variance and the log-likelihood: every maximum that a grid brackets is refined, and 0 is tried."""
    gram = np.empty((len(fit), len(fit) + 1))
    excess = _excess(rows, demographic, 1.0, gram, fit, residuals)
    if demographic[0] == 0 or not math.isfinite(excess):
        sigma2 = 0.0
        for residual in residuals:
            sigma2 += residual * residual / len(residuals)
        return sigma2, _loglik(residuals, demographic, sigma2)
    upper = 3 * max(1 + excess, 1e-6)
    at_upper = _excess(rows, demographic, upper, gram, fit, residuals)
    while at_upper > 0:
        upper *= 4
        at_upper = _excess(rows, demographic, upper, gram, fit, residuals)
    best = 0.0
    best_loglik = -np.inf
    for k in range(_GRID):
        lower = upper / 4 if k < _GRID - 1 else 0.0
        at_lower = _excess(rows, demographic, lower, gram, fit, residuals)
        a = upper
        at_a = at_upper
        b = lower
        at_b = at_lower
        if at_lower > 0 >= at_upper:
            for _ in range(100):  # regula falsi, in the Illinois form
                c = b - at_b * (b - a) / (at_b - at_a)
                at_c = _excess(rows, demographic, c, gram, fit, residuals)
                a, at_a = (b, at_b) if at_c * at_b < 0 else (a, at_a / 2)
                b = c
                at_b = at_c
                if abs(at_c) <= 1e-10 * c:
                    break
        if at_lower > 0 >= at_upper or (lower == 0 and at_lower <= 0):
            loglik = _loglik(residuals, demographic, b)
            if loglik > best_loglik:
                best = b
                best_loglik = loglik
        upper = lower
        at_upper = at_lower
    _excess(rows, demographic, best, gram, fit, residuals)
    return best, best_loglik


@kernel
def fit_sites(
    rows: np.ndarray, demographic: np.ndarray, ends: np.ndarray, fits: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """Fit each site j to its steps `ends[j]:ends[j + 1]`. Gives each one's variance and log-likelihood.

    `demographic` is each step's demographic variance over the size. A site that cannot be fitted gets NaN.
    """
    found = np.empty((len(fits), 2))
    for site in range(len(fits)):
        start = ends[site]
        end = ends[site + 1]
        if end - start > fits.shape[1]:
            sigma2, loglik = _fit_site(rows[start:end], demographic[start:end], fits[site], residuals[start:end])
        else:
            sigma2 = loglik = np.nan
        found[site, 0] = sigma2
        found[site, 1] = loglik
    return found
