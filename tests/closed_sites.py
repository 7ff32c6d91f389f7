"""Animals that differ, in one closed site, where each history's likelihood has a closed form. Simulated."""

import numpy as np
import pandas as pd
from cjs import DAYS
from scipy.special import expit
from shapely import box

import fem_diffusion as fd


def histories_of(log_mu, logit_p, seed=0):
    """(animals, days): whether each was caught, given each one's own parameters."""
    rng, day = np.random.default_rng(seed), np.arange(DAYS)
    log_mu, logit_p = np.broadcast_arrays(log_mu, logit_p)
    first = rng.integers(DAYS - 2, size=(len(log_mu), 1))
    alive = day - first < rng.exponential(np.exp(-log_mu))[:, None]
    return (day == first) | ((day > first) & alive & (rng.random(alive.shape) < expit(logit_p)[:, None]))


def study_of(caught, models=None, **traits):
    animal, day = np.nonzero(caught)
    captures = {"individual": [f"a{i:04}" for i in animal], "time": day, "site": "all"}
    return fd.Study(
        habitats={"land": box(0, 0, 100, 100)},
        sites={"all": box(0, 0, 100, 100)},
        captures=pd.DataFrame(captures | {name: np.asarray(values)[animal] for name, values in traits.items()}),
        searches=pd.DataFrame({"time": range(DAYS), "site": "all"}),
        models=models or {"constant": {"D": 1000}},
    )


def each_loglik(caught, log_mu, logit_p):
    """By animal, in the last axis, for parameters that broadcast against that."""
    phi, p = np.exp(-np.exp(log_mu)), expit(logit_p)
    first, last = caught.argmax(axis=1), DAYS - 1 - caught[:, ::-1].argmax(axis=1)
    lived, seen, never = last - first, caught.sum(axis=1) - 1, 1.0
    for day in range(DAYS - 2, -1, -1):
        never = np.where(last <= day, 1 - phi + phi * (1 - p) * never, never)
    return lived * np.log(phi) + seen * np.log(p) + (lived - seen) * np.log1p(-p) + np.log(never)


def row(rows, parameter, **where):
    (found,) = (one for one in rows if one["parameter"] == parameter and one["where"] == where)
    return found
