"""Each site's stochastic logistic model (Eq. 2 to 8)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from fem_diffusion.census.synchrony.steps import Steps
from fem_diffusion.kernels.logistic import fit_sites

_EXACT = 1e-16
"""A total variance below this is an exact fit, which has no likelihood."""


@dataclass(frozen=True, eq=False)
class Dynamics:
    """E ln N' = ln N + growth - demographic / 2N - beta N + effects . y, with variance sigma2 + demographic / N."""

    growth: np.ndarray
    beta: np.ndarray
    effects: np.ndarray
    sigma2: np.ndarray


@dataclass(frozen=True, eq=False)
class LocalFits(Dynamics):
    """The estimates of each site, NaN where it could not be fitted, and the residuals of Eq. 8, 0 where unused."""

    r: np.ndarray
    """At the mean of the covariates, since Eq. 4 has environmental noise of mean zero."""
    sigma2_covariates: np.ndarray
    loglik: np.ndarray
    residuals: np.ndarray
    variances: np.ndarray
    """Of the residuals; infinite where a step is unused."""

    @property
    def K(self) -> np.ndarray:
        """r / beta, where both are positive."""
        return self.r / np.where((self.r > 0) & (self.beta > 0), self.beta, np.nan)

    @property
    def sigma2_total(self) -> np.ndarray:
        return self.sigma2 + self.sigma2_covariates


def fit_local(steps: Steps) -> LocalFits:
    """Maximise Eq. 6 at each site, with beta and sigma2 at least 0."""
    used = steps.used
    lengths = steps.used.sum(axis=1)
    design, means = _centred_design(steps)
    demographic = steps.demographic[:, None] / steps.before
    response = np.log(steps.after / steps.before) + demographic / 2
    rows = np.concatenate([design, response[..., None]], axis=2)[used]
    fits = np.full(means.shape, np.nan)
    packed = np.zeros(len(rows))
    sigma2, loglik = fit_sites(rows, demographic[used], np.append(0, np.cumsum(lengths)), fits, packed).T
    failed = ~(np.isfinite(loglik) & (sigma2 + steps.demographic > _EXACT))
    fits[failed] = sigma2[failed] = loglik[failed] = np.nan
    residuals = np.zeros(used.shape)
    residuals[used] = packed
    kept = used & ~failed[:, None]
    effects = fits[:, 1:-1]
    beta = fits[:, -1]
    explained = ((design[..., 1:-1] * effects[:, None]).sum(axis=2) ** 2).sum(axis=1) / np.maximum(lengths, 1)
    return LocalFits(
        growth=fits[:, 0] - (fits * means).sum(axis=1),
        beta=beta,
        effects=effects,
        sigma2=sigma2,
        r=fits[:, 0] - beta * means[:, -1] + (sigma2 + explained) / 2,
        sigma2_covariates=explained,
        loglik=loglik,
        residuals=np.where(kept, residuals, 0.0),
        variances=np.where(kept, sigma2[:, None] + demographic, np.inf),
    )


def _centred_design(steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """1, the covariates and minus the size, the last two about their means over each site's steps; and those means."""
    used = steps.used[..., None]
    design = np.concatenate([np.ones(used.shape), steps.covariates, -steps.before[..., None]], axis=2) * used
    means = design.sum(axis=1) / np.maximum(used.sum(axis=1), 1)
    means[:, 0] = 0
    return (design - means[:, None]) * used, means


def effect_tests(steps: Steps, fits: LocalFits) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors of the effects, and the P-values of their t tests: exact without demographic variance."""
    design = _centred_design(steps)[0] / np.sqrt(fits.variances)[..., None]
    errors = np.empty(fits.effects.shape)
    freedom = np.empty((len(design), 1))
    for site, (rows, length) in enumerate(zip(design, steps.used.sum(axis=1), strict=True)):
        free = rows if fits.beta[site] > 0 else rows[:, :-1]
        norms = np.linalg.norm(free, axis=0)
        freedom[site] = length - free.shape[1]
        unscaled_errors = np.linalg.norm(np.linalg.pinv(free / norms), axis=1) / norms
        errors[site] = unscaled_errors[1 : 1 + len(steps.names)] * np.sqrt(length / freedom[site])
    return errors, 2 * stdtr(freedom, -np.abs(fits.effects) / errors)
