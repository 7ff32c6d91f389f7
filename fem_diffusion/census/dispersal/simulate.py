"""The model of Eq. 7, and Appendix A's versions of it, as simulators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_diffusion import limits
from fem_diffusion.batch import whole
from fem_diffusion.census.counts import Counts
from fem_diffusion.census.dispersal.connectivity import Connectivity
from fem_diffusion.census.dispersal.options import between, numbers
from fem_diffusion.census.dispersal.sources import resolve_connectivity
from fem_diffusion.errors import InputError


def simulate_dispersal(
    connectivity: Any,
    *,
    a: float,
    m: float,
    censuses: int,
    mean: float = 100.0,
    sigma: float = 10.0,
    correlation: ArrayLike = 0.0,
    density_dependence: Sequence[float] = (),
    start: ArrayLike | None = None,
    seed: int = 0,
) -> Counts:
    """Counts from Eq. 7, unrounded: growth, normal noise of standard deviation `sigma`, dispersal, then the census.

    `mean` is the equilibrium density, and a count is a density times the patch's relative size. The noise has one
    `correlation` between all patches, or a matrix of them. `density_dependence` holds m2, m3, ...: a patch whose
    deviation is y sends out m y + m2 y² + ... more than at equilibrium. The series is stationary, unless `start` gives
    the deviations at the first census.
    """
    layout = resolve_connectivity(connectivity, None)
    A, M = (np.full((1, 1), value) for value in checked_rates(layout, a, m))
    powers = numbers("density_dependence", [0, *density_dependence])[1:]
    return _simulate(layout, A, M, powers, censuses, mean, between("sigma", sigma, 0), correlation, start, seed)[0]


def simulate_structured_dispersal(
    connectivity: Any,
    *,
    A: ArrayLike,
    M: ArrayLike,
    censuses: int,
    classes: Sequence[str] | None = None,
    mean: ArrayLike = 100.0,
    sigma: ArrayLike = 10.0,
    seed: int = 0,
) -> dict[str, Counts]:
    """Counts of several species or stages, from X[t + 1] = Y + M Y C with Y = A X[t] + noise (Appendix A).

    `A[i, j]` and `M[i, j]` are the effects of class j on the growth and on the dispersal of class i. `mean` and `sigma`
    are numbers, or one for each class.
    """
    growth, rates = numbers("A", A), numbers("M", M)
    names = list(classes or (f"class{i + 1}" for i in range(len(np.atleast_1d(growth)))))
    if not growth.shape == rates.shape == (len(set(names)), len(names)):
        raise InputError("A and M each need a row and a column for each class, and the classes different names.")
    layout = resolve_connectivity(connectivity, None)
    series = _simulate(layout, growth, rates, np.empty(0), censuses, mean, sigma, 0.0, None, seed)
    return dict(zip(names, series, strict=True))


def checked_rates(connectivity: Connectivity, a: Any, m: Any) -> tuple[float, float]:
    """a and m, within the ranges that the paper allows."""
    rate = numbers("m", m)
    if rate.ndim or not 0 <= rate <= connectivity.largest_m * (1 + 1e-12):
        raise InputError(
            f"m is {m}. Give one number from 0 to {connectivity.largest_m:.4g}, at which a patch of "
            f"{connectivity.name} sends out all its animals."
        )
    return between("a", a, -1, 1), float(rate)


def settling_time(radius: float) -> int:
    """The steps after which a process with this largest multiplier has forgotten its start."""
    return int(np.clip(np.log(1e-3) / np.log(max(radius, 0.1)), 10, 100_000))


def noise_root(correlation: ArrayLike, patches: int) -> np.ndarray:
    """The symmetric square root of the noise's correlation matrix."""
    given = numbers("correlation", correlation)
    matrix = np.where(np.eye(patches), 1.0, given) if given.ndim == 0 else given
    if matrix.shape == (patches, patches) and np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1):
        values, vectors = np.linalg.eigh(matrix)
        if values.min() > -1e-9:
            return vectors * np.sqrt(np.where(values > 1e-12, values, 0)) @ vectors.T
    raise InputError(f"correlation must be a number from 0 to 1, or a correlation matrix of the {patches} patches.")


def _by(name: str, value: ArrayLike, count: int, each: str) -> np.ndarray:
    array = numbers(name, value)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} has {array.size} values. Give one, or one for each {each}.")
    return np.broadcast_to(array, count)


def _simulate(
    layout: Connectivity,
    A: np.ndarray,
    M: np.ndarray,
    powers: np.ndarray,
    censuses: int,
    mean: ArrayLike,
    sigma: ArrayLike,
    correlation: ArrayLike,
    start: ArrayLike | None,
    seed: int,
) -> list[Counts]:
    n, k = len(layout), len(A)
    limits.check(whole("censuses", censuses, 2) * n * k, limits.TABLE_CELLS, where="The simulation", what="counts",
                 mend="Ask for fewer censuses.")  # fmt: skip
    radius = np.abs(np.linalg.eigvals(A + layout.eigenvalues[:, None, None] * (M @ A))).max()
    if radius >= 1:
        raise InputError(f"The equilibrium is unstable: a mode grows {radius:.3g}-fold each step. Lower A or M.")
    rng, root = np.random.default_rng(whole("seed", seed, 0)), noise_root(correlation, n)
    X = np.zeros((k, n)) if start is None else _by("start", start, n, "patch")[None].copy()
    series, spread = np.empty((censuses, k, n)), _by("sigma", sigma, k, "class")[:, None]
    with np.errstate(all="ignore"):
        for t in range(-settling_time(radius) if start is None else 0, censuses):
            series[max(t, 0)] = X
            Y = A @ X + spread * (rng.standard_normal((k, n)) @ root)
            X = Y + (M @ Y + sum(rate * Y**power for power, rate in enumerate(powers, 2))) @ layout.matrix
    if not np.isfinite(series).all():
        raise InputError("The simulated densities grew without bound. Weaken the density dependence, or the noise.")
    values = (series + _by("mean", mean, k, "class")[:, None]) * (1 if layout.sizes is None else layout.sizes)
    sites = layout.sites or tuple(f"site{j + 1}" for j in range(n))
    return [Counts(sites, np.arange(1.0, censuses + 1), values[:, i], "the simulated counts") for i in range(k)]
