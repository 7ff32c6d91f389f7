"""One closed site, where the model is Cormack-Jolly-Seber's and its likelihood has a closed form. Simulated."""

import numpy as np
import pandas as pd
from scipy.special import expit
from shapely import box

import fem_diffusion as fd

DAYS = 7


def histories(animals=150, survival=0.7, p=0.5, seed=0):
    """(animals, days): whether each was caught."""
    rng, caught = np.random.default_rng(seed), np.zeros((animals, DAYS), bool)
    for row in caught:
        first = rng.integers(DAYS - 1)
        alive = np.cumprod(rng.random(DAYS - first - 1) < survival)
        row[first:] = [True, *(alive * (rng.random(len(alive)) < p))]
    return caught


def closed_study(caught, models=None, **keys):
    animal, day = np.nonzero(caught)
    captures = {"individual": [f"a{i:04}" for i in animal], "time": day, "site": "all"}
    return fd.Study(
        habitats={"land": box(0, 0, 100, 100)},
        sites={"all": box(0, 0, 100, 100)},
        captures=pd.DataFrame(captures | {"sex": np.where(animal % 2, "female", "male")}),
        searches=pd.DataFrame({"time": range(DAYS), "site": "all"}),
        models=models or {"constant": {"D": 1000}},
        **keys,
    )


def exact_loglik(caught, log_mu, logit_p, weights=None):
    """For numbers, or for arrays of one shape."""
    phi, p = np.exp(-np.exp(log_mu)), expit(logit_p)
    first, last = caught.argmax(axis=1), DAYS - 1 - caught[:, ::-1].argmax(axis=1)
    weights = np.ones(len(caught)) if weights is None else weights
    lived, seen = weights @ (last - first), weights @ (caught.sum(axis=1) - 1)
    total, never = lived * np.log(phi) + seen * np.log(p) + (lived - seen) * np.log1p(-p), 1.0
    for day in range(DAYS - 2, -1, -1):
        never = 1 - phi + phi * (1 - p) * never
        total = total + weights[last == day].sum() * np.log(never)
    return total
