"""The parametric bootstrap of the whole procedure: simulate every series, refit every site, refit the correlation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fem_diffusion.batch import Batch
from fem_diffusion.census.replicates import Draws, replicate
from fem_diffusion.census.synchrony.joint import Correlation, Profile, Residuals
from fem_diffusion.census.synchrony.local import Dynamics, LocalFits, fit_local
from fem_diffusion.census.synchrony.steps import Steps
from fem_diffusion.census.synchrony.theory import correlation

CHUNK = 20
"""Replicates to a task. It is fixed, so that a seed gives the same replicates with any number of workers."""
_LOCAL = ("r", "K", "sigma2", "sigma2_total", "effects")


@dataclass(frozen=True, eq=False)
class Layout:
    """What the correlation is fitted over. Without a grid of scales it is one number for all pairs."""

    distances: np.ndarray | None
    shape: str
    grid: np.ndarray | None

    def profile(self, residuals: Residuals) -> Profile | None:
        if self.distances is None or self.grid is None:
            return None
        return Profile(residuals, self.distances, self.shape, self.grid)


def noise_factor(distances: np.ndarray, rho0: float, rho_inf: float, scale: float, shape: str) -> np.ndarray:
    """A square root of the correlation matrix of Eq. 9. Unlike Cholesky's, it exists when that is singular."""
    matrix = correlation(distances, rho0, rho_inf, scale, shape)
    np.fill_diagonal(matrix, 1.0)
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def next_sizes(
    dynamics: Dynamics,
    sizes: np.ndarray,
    covariates: np.ndarray,
    demographic: np.ndarray,
    factor: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """One step of Eq. 3 and 7. The last axis of `sizes` is the site."""
    own, shared = rng.standard_normal((2, *sizes.shape))
    demographic_variance = demographic / sizes
    mean = (
        dynamics.growth - demographic_variance / 2 - dynamics.beta * sizes + (dynamics.effects * covariates).sum(axis=1)
    )
    with np.errstate(over="ignore"):
        return sizes * np.exp(mean + np.sqrt(demographic_variance) * own + np.sqrt(dynamics.sigma2) * (shared @ factor))


@dataclass(frozen=True, eq=False)
class Replicates:
    """Makes one chunk of replicates of one fit."""

    steps: Steps
    fits: LocalFits
    layout: Layout
    factor: np.ndarray

    def __call__(self, rng: np.random.Generator) -> Draws:
        rows = [self._refit(steps) for steps in self.simulated(rng)]
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def simulated(self, rng: np.random.Generator) -> list[Steps]:
        """Each unbroken run of steps starts from its observed count. A size that rounds to 0 is a gap, as in data."""
        steps = self.steps
        smallest = min(steps.before.min(), steps.after.min())
        zero = 0.5 if smallest >= 1 else 1e-6 * smallest
        before, after = np.ones((2, CHUNK, *steps.used.shape))
        used = np.zeros(before.shape, dtype=bool)
        sizes = before[..., 0]
        going = used[..., 0]
        for t in range(steps.used.shape[1]):
            start = np.where(going, sizes, steps.before[:, t])
            sizes = next_sizes(self.fits, start, steps.covariates[:, t], steps.demographic, self.factor, rng)
            going = used[..., t] = steps.used[:, t] & (sizes >= zero) & (sizes < 1e100)
            before[..., t] = np.where(going, start, 1.0)
            after[..., t] = np.where(going, sizes, 1.0)
        return [replace(steps, used=used[k], before=before[k], after=after[k]) for k in range(CHUNK)]

    def _refit(self, steps: Steps) -> dict[str, Any]:
        fits = fit_local(steps)
        residuals = Residuals(fits)
        profile = self.layout.profile(residuals)
        best = profile.maximum() if profile else residuals.common()
        crashed = bool((steps.used != self.steps.used).any())
        return {name: getattr(fits, name) for name in _LOCAL} | best._asdict() | {"crashed": crashed}


def replicates_of(steps: Steps, fits: LocalFits, layout: Layout, best: Correlation) -> Replicates:
    distances = np.zeros((len(steps.sites),) * 2) if layout.distances is None else layout.distances
    return Replicates(steps, fits, layout, noise_factor(distances, *best[:3], layout.shape))


def _of_each(makers: Sequence[Replicates], count: int, rng: np.random.Generator) -> Draws:
    """Always a whole chunk, so that a saved run can be taken further."""
    return {f"{name}_{k}": values for k, make in enumerate(makers) for name, values in make(rng).items()}


def run_bootstrap(makers: Sequence[Replicates], count: int, batch: Batch) -> list[Draws]:
    """The first `count` replicates of each fit; of a shard, those that fall to it."""
    draws: list[Draws] = [{} for _ in makers]
    for key, values in replicate(partial(_of_each, makers), count, chunk=CHUNK, batch=batch).items():
        name, _, k = key.rpartition("_")
        draws[int(k)][name] = values
    return draws
