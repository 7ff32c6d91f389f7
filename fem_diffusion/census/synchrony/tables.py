"""The tables of a synchrony analysis, from its arrays."""

import numpy as np
import pandas as pd

from fem_diffusion.census.replicates import Draws
from fem_diffusion.census.synchrony.joint import Correlation
from fem_diffusion.census.synchrony.local import LocalFits, effect_tests
from fem_diffusion.census.synchrony.steps import Steps

_PARAMETERS = {"exponential": 3, "gaussian": 3, "constant": 1, "independent": 0}


def local_table(steps: Steps, fits: LocalFits, draws: Draws) -> pd.DataFrame:
    total = fits.sigma2_total
    table = {"site": list(steps.sites), "steps": steps.used.sum(axis=1)}
    table |= {name: getattr(fits, name) for name in ("r", "K", "sigma2", "sigma2_covariates", "sigma2_total")}
    table |= {"explained": fits.sigma2_covariates / np.where(total > 0, total, np.nan), "loglik": fits.loglik}
    if draws:
        table |= {f"{name}_sd": _spread(draws[name]) for name in ("r", "K", "sigma2", "sigma2_total")}
        table["K_sd"] = np.where(np.isnan(fits.K), np.nan, _spread(draws["K"]))
    return pd.DataFrame(table)


def effects_table(steps: Steps, fits: LocalFits, draws: Draws) -> pd.DataFrame:
    errors, p_values = effect_tests(steps, fits)
    table = pd.MultiIndex.from_product([steps.sites, steps.names], names=["site", "covariate"]).to_frame(index=False)
    table = table.assign(estimate=fits.effects.ravel(), se=errors.ravel(), p_value=p_values.ravel())
    table["mean"] = (steps.covariates.sum(axis=1) / steps.used.sum(axis=1, keepdims=True)).ravel()
    return table.assign(sd=_spread(draws["effects"].reshape(len(draws["r"]), -1))) if draws else table


def residuals_table(steps: Steps, fits: LocalFits) -> pd.DataFrame:
    site, step = np.nonzero(steps.used)
    values = {"residual": fits.residuals[site, step], "variance": fits.variances[site, step]}
    return pd.DataFrame({"site": np.array(steps.sites, dtype=object)[site], "time": steps.times[step], **values})


def comparison_table(models: dict[str, Correlation]) -> pd.DataFrame:
    """The AIC counts only the correlation's parameters, since the models share their residuals."""
    rows = [(name, *found[:4], 2 * _PARAMETERS[name] - 2 * found.loglik) for name, found in models.items()]
    return pd.DataFrame(rows, columns=["model", "rho0", "rho_inf", "scale", "loglik", "aic"])


def _spread(values: np.ndarray) -> np.ndarray:
    """The SD of each column over the replicates that have a value."""
    return pd.DataFrame(values).std().to_numpy(dtype=float)
