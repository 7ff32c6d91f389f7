"""Small simulated colonies, for the tests of spatial synchrony."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion.census import fit_synchrony, simulate_synchrony
from fem_diffusion.errors import ResultWarning

VARIANCE = 0.3
TRUTH = {"rho0": 0.7, "rho_inf": 0.1, "scale": 20e3}


def colonies(count=8, censuses=30, seed=0, gaps=0.0, **changes):
    """The arguments of `fit_synchrony`. The covariate `rain` has the effect 0.1."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 80e3, (2, count))
    sites = pd.DataFrame({"site": [f"s{i}" for i in range(count)], "x": x, "y": y})
    rain = rng.normal(3, 1, censuses - 1)
    model = {"r": 0.6, "K": np.geomspace(40, 2000, count), "sigma2": 0.03, "demographic_variance": VARIANCE}
    weather = {"covariates": {"rain": rain}, "effects": {"rain": 0.1}}
    counts = simulate_synchrony(sites, censuses=censuses, seed=seed, **model | weather | TRUTH | changes)
    counts = replace(counts, values=np.where(rng.random(counts.values.shape) < gaps, np.nan, counts.values))
    covariates = pd.DataFrame({"time": np.arange(censuses - 1), "rain": rain})
    return {"counts": counts.to_frame(), "sites": sites, "covariates": covariates, "demographic_variance": VARIANCE}


def fitted(arguments, **changes):
    """The fit, whose warnings are only listed in it."""
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        return fit_synchrony(**{"without_covariates": False} | arguments | changes)
