"""The model of Eq. 7, and Appendix A's versions of it, as simulators."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm, solve_continuous_lyapunov

from fem_diffusion import limits
from fem_diffusion.batch import whole
from fem_diffusion.census.counts import Counts
from fem_diffusion.census.dispersal.connectivity import Connectivity
from fem_diffusion.census.dispersal.read_connectivity import resolve_connectivity
from fem_diffusion.census.options import between, numbers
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
    counting_error: float = 0.0,
    continuous: bool = False,
    seed: int = 0,
) -> Counts:
    """Simulate counts by Eq. 7: growth, normal noise, dispersal, then the census.

    Args:
        connectivity: A `Connectivity`, or anything else that `fit_dispersal` takes and that says how many patches.
        a: The share of a deviation from equilibrium that is left after one step without dispersal.
        m: The fraction that disperses in one step. In continuous time, how often an animal disperses in one step.
        censuses: How many, at the times 1, 2, 3, ...
        mean: The equilibrium density, in animals for a patch of mean size.
        sigma: The standard deviation of the noise in one step, in the same unit.
        correlation: Of the noise: one number for all pairs of patches, or a matrix.
        density_dependence: m2, m3, ...: a patch whose deviation is y sends out m y + m2 y² + ... more than usual.
        start: The deviations at the first census. By default the series is stationary.
        counting_error: The standard deviation of a normal error in each count, in animals for a patch of mean size.
        continuous: Whether growth, noise and dispersal go on all the time.
        seed: Of the noise and the errors.

    Returns:
        `Counts`, unrounded. Each is a density times its patch's relative size.

    Example:
        >>> fd.census.simulate_dispersal(fd.census.Connectivity.ring(8), a=0.7, m=0.2, censuses=50).values.shape
        (50, 8)
    """
    layout = resolve_connectivity(connectivity, None)
    a, m = checked_rates(layout, a, m, continuous=continuous)
    sigma = between("sigma", sigma, 0)
    error = between("counting_error", counting_error, 0, closed=True)
    powers = numbers("density_dependence", [0, *density_dependence])[1:]
    root = noise_root(correlation, len(layout))
    if not continuous:
        step = _generation(layout, np.array([[a]]), np.array([[m]]), powers, sigma * root[None])
    elif len(powers):
        raise InputError("density_dependence is for separate generations. Leave it out, or `continuous`.")
    else:
        step = _continuous(layout, a, m, sigma * root)
    rng = np.random.default_rng(whole("seed", seed, 0))
    counts = _simulate(layout, step, censuses, mean, start, rng)[0]
    errors = error * np.sqrt(1 if layout.sizes is None else layout.sizes) * rng.standard_normal(counts.values.shape)
    return replace(counts, values=counts.values + errors)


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
    """Simulate several species or stages by X[t + 1] = Y + M Y C, with Y = A X[t] + noise (Appendix A).

    Args:
        connectivity: As for `simulate_dispersal`.
        A: `A[i, j]` is the effect of class j on the growth of class i in one step.
        M: `M[i, j]` is its effect on the dispersal of class i.
        censuses: How many.
        classes: Their names; by default class1, class2, ...
        mean: The equilibrium density in animals: one number, or one for each class.
        sigma: The standard deviation of the noise in one step, likewise.
        seed: Of the noise.

    Returns:
        A map from each class to its `Counts`.

    Example:
        >>> truth = {"A": [[0.6, -0.2], [0.2, 0.7]], "M": [[0.3, 0], [0, 0.1]]}
        >>> list(fd.census.simulate_structured_dispersal("lattice:2x3", censuses=30, **truth))
        ['class1', 'class2']
    """
    growth = numbers("A", A)
    rates = numbers("M", M)
    names = list(classes or (f"class{i + 1}" for i in range(len(np.atleast_1d(growth)))))
    if not growth.shape == rates.shape == (len(set(names)), len(names)):
        raise InputError("A and M each need a row and a column for each class, and the classes different names.")
    layout = resolve_connectivity(connectivity, None)
    roots = _by("sigma", sigma, len(names), "class")[:, None, None] * np.eye(len(layout))
    step = _generation(layout, growth, rates, np.empty(0), roots)
    series = _simulate(layout, step, censuses, mean, None, np.random.default_rng(whole("seed", seed, 0)))
    return dict(zip(names, series, strict=True))


def checked_rates(connectivity: Connectivity, a: Any, m: Any, *, continuous: bool = False) -> tuple[float, float]:
    """a and m, within the ranges that the paper allows."""
    if continuous:
        return between("a", a, 0, 1), between("m", m, 0, 100, closed=True)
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


class _Step(NamedTuple):
    """From one census to the next."""

    advance: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """From the deviations and standard normal numbers, both classes by patches."""
    classes: int
    radius: float
    """The largest multiplier of any mode."""


def _generation(layout: Connectivity, A: np.ndarray, M: np.ndarray, powers: np.ndarray, roots: np.ndarray) -> _Step:
    """Eq. 7 and Appendix A. `roots` turn independent numbers into each class's noise."""

    def advance(X: np.ndarray, normal: np.ndarray) -> np.ndarray:
        Y = A @ X + (normal[:, None] @ roots)[:, 0]
        leaving = M @ Y + sum(rate * Y**power for power, rate in enumerate(powers, 2))
        return np.asarray(Y + leaving @ layout.matrix)

    radius = np.abs(np.linalg.eigvals(A + layout.eigenvalues[:, None, None] * (M @ A))).max()
    if radius >= 1:
        raise InputError(f"The equilibrium is unstable: a mode grows {radius:.3g}-fold each step. Lower A or M.")
    return _Step(advance, len(A), radius)


def _continuous(layout: Connectivity, a: float, m: float, root: np.ndarray) -> _Step:
    """dx = x (log a + m C) dt + noise, solved exactly over one step."""
    rates = np.log(a) * np.eye(len(layout)) + m * layout.matrix
    carried = expm(rates)
    stationary = solve_continuous_lyapunov(rates.T, -root @ root)
    values, vectors = np.linalg.eigh(stationary - carried.T @ stationary @ carried)
    added = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return _Step(lambda X, normal: X @ carried + normal @ added, 1, a)


def _simulate(
    layout: Connectivity, step: _Step, censuses: int, mean: ArrayLike, start: ArrayLike | None, rng: np.random.Generator
) -> list[Counts]:
    n = len(layout)
    k = step.classes
    size = whole("censuses", censuses, 2) * n * k
    limits.check(size, limits.TABLE_CELLS, where="The simulation", what="counts", mend="Ask for fewer censuses.")
    X = np.zeros((k, n)) if start is None else _by("start", start, n, "patch")[None].copy()
    series = np.empty((censuses, k, n))
    with np.errstate(all="ignore"):
        for t in range(-settling_time(step.radius) if start is None else 0, censuses):
            series[max(t, 0)] = X
            X = step.advance(X, rng.standard_normal((k, n)))
    if not np.isfinite(series).all():
        raise InputError("The simulated densities grew without bound. Weaken the density dependence, or the noise.")
    values = (series + _by("mean", mean, k, "class")[:, None]) * (1 if layout.sizes is None else layout.sizes)
    sites = layout.sites or tuple(f"site{j + 1}" for j in range(n))
    return [Counts(sites, np.arange(1.0, censuses + 1), values[:, i], "the simulated counts") for i in range(k)]
