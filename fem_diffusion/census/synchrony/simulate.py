"""Simulated colonies with known dynamics and known synchrony."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_diffusion.batch import whole
from fem_diffusion.census.counts import Counts
from fem_diffusion.census.options import bounded
from fem_diffusion.census.positions import read_distances
from fem_diffusion.census.synchrony.bootstrap import next_sizes, noise_factor
from fem_diffusion.census.synchrony.local import Dynamics
from fem_diffusion.census.synchrony.steps import by_site
from fem_diffusion.census.synchrony.theory import check_shape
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
    """Simulate population sizes by Eq. 3, 7 and 9.

    Args:
        sites: A table of site and x, y in metres, or of site and lon, lat.
        censuses: How many, at the times 0, 1, 2, ...
        r: The growth rate per step. Like the next three, one number or one for each site.
        K: The carrying capacity.
        sigma2: The environmental variance of the log growth in one step.
        demographic_variance: The variance of one individual's contribution to the next census.
        rho0: The correlation of the environmental noise at distance zero.
        rho_inf: That correlation far away.
        scale: The distance over which it falls, in metres.
        shape: "exponential" or "gaussian".
        covariates: By name, a value for each step. They act about their means.
        effects: By the same names, the change in log growth for one unit: one number, or one for each site.
        start: The first sizes; by default K.
        seed: Of the noise.

    Returns:
        `Counts`. Sizes are not rounded, but one that falls below a half is 0 from then on.

    Example:
        >>> sites = {"site": ["A", "B"], "x": [0, 4000], "y": [0, 3000]}
        >>> truth = dict(r=0.4, K=800, sigma2=0.04, demographic_variance=0.2, rho0=0.7, rho_inf=0.1, scale=5000)
        >>> fd.census.simulate_synchrony(sites, censuses=30, **truth).values.shape
        (30, 2)
    """
    check_shape(shape)
    notes: list[str] = []
    names, distances = read_distances(sites, None, notes)
    steps = whole("censuses", censuses, 2) - 1
    values, slopes = _centred(covariates or {}, effects or {}, steps, names)
    rate = by_site("r", r, names, above=True)
    capacity = by_site("K", K, names, above=True)
    variance = by_site("sigma2", sigma2, names)
    dynamics = Dynamics(rate - (variance + (values @ slopes.T).var(axis=0)) / 2, rate / capacity, slopes, variance)
    demographic = by_site("demographic_variance", demographic_variance, names)
    near = float(bounded("rho0", rho0, 0, 1))
    far = float(bounded("rho_inf", rho_inf, 0, near))
    reach = float(bounded("scale", scale, above=True))
    factor = noise_factor(distances, near, far, reach, shape)
    rng = np.random.default_rng(whole("seed", seed, 0))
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
    values = np.empty((steps, len(effects)))
    slopes = np.empty((len(sites), len(effects)))
    for k, name in enumerate(effects):
        series = bounded(f"The covariate '{name}'", covariates[name], -np.inf)
        if series.shape != (steps,):
            raise InputError(f"The covariate '{name}' has {series.size} values. Give one for each of {steps} steps.")
        values[:, k] = series - series.mean()
        slopes[:, k] = by_site(f"The effect of '{name}'", effects[name], sites, -np.inf)
    return values, slopes
