"""Simulated colonies with known dynamics and known synchrony."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_diffusion.batch import whole
from fem_diffusion.census.counts import Counts
from fem_diffusion.census.synchrony.bootstrap import next_sizes, noise_factor
from fem_diffusion.census.synchrony.local import Dynamics
from fem_diffusion.census.synchrony.sites import read_distances
from fem_diffusion.census.synchrony.steps import by_site
from fem_diffusion.census.synchrony.theory import check_shape, numbers
from fem_diffusion.errors import InputError, listing


def simulate_synchrony(
    sites: Any,
    *,
    censuses: int,
    r: Any,
    K: Any,
    sigma2: Any,
    demographic_variance: Any,
    rho0: float,
    rho_inf: float,
    scale: float,
    shape: str = "exponential",
    covariates: Mapping[str, Any] | None = None,
    effects: Mapping[str, Any] | None = None,
    start: Any = None,
    seed: int = 0,
) -> Counts:
    """Sizes at the times 0 to `censuses` - 1, by Eq. 3, 7 and 9, at the positions of the table `sites`.

    The local parameters, each of the `effects`, and `start` (by default K) are one number, or one for each site.
    `covariates` maps the effects' names to a value for each step; they act about their means. Sizes are not rounded,
    but one that falls below a half is 0 from then on.
    """
    check_shape(shape)
    notes: list[str] = []
    names, distances = read_distances(sites, None, notes)
    steps = whole("censuses", censuses, 2) - 1
    values, slopes = _centred(covariates or {}, effects or {}, steps, names)
    rate, capacity = by_site("r", r, names, above=True), by_site("K", K, names, above=True)
    variance = by_site("sigma2", sigma2, names)
    dynamics = Dynamics(rate - (variance + (values @ slopes.T).var(axis=0)) / 2, rate / capacity, slopes, variance)
    demographic = by_site("demographic_variance", demographic_variance, names)
    near = float(numbers("rho0", rho0, 0, 1))
    far, reach = float(numbers("rho_inf", rho_inf, 0, near)), float(numbers("scale", scale, above=True))
    factor, rng = noise_factor(distances, near, far, reach, shape), np.random.default_rng(whole("seed", seed, 0))
    sizes = [capacity if start is None else by_site("start", start, names, above=True)]
    for t in range(steps):
        alive = sizes[-1] > 0
        following = next_sizes(dynamics, np.where(alive, sizes[-1], 1), values[t], demographic, factor, rng)
        sizes.append(np.where(alive & (following >= 0.5), following, 0))
    return Counts(names, np.arange(steps + 1.0), np.array(sizes), "the simulated counts", tuple(notes))


def _centred(
    covariates: Mapping[str, Any], effects: Mapping[str, Any], steps: int, sites: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The covariates as steps by names, and the effects as sites by names."""
    if odd := set(covariates) ^ set(effects):
        raise InputError(f"covariates and effects must have the same names, but only one has {listing(sorted(odd))}.")
    values, slopes = np.empty((steps, len(effects))), np.empty((len(sites), len(effects)))
    for k, name in enumerate(effects):
        series = numbers(f"The covariate '{name}'", covariates[name], -np.inf)
        if series.shape != (steps,):
            raise InputError(f"The covariate '{name}' has {series.size} values. Give one for each of {steps} steps.")
        values[:, k] = series - series.mean()
        slopes[:, k] = by_site(f"The effect of '{name}'", effects[name], sites, -np.inf)
    return values, slopes
