"""The closed forms of Engen et al. (2005): Eq. 9 to 11."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_diffusion.errors import InputError, suggest

SHAPES = ("exponential", "gaussian")
_WEAK, _STRONG = 1e-5, 500.0
"""The regulation beyond which Eq. 11 is at its limits to rounding."""


def check_shape(shape: str) -> None:
    if shape not in SHAPES:
        raise InputError(f"There is no correlation shape '{shape}'. {suggest(str(shape), SHAPES)}")


def numbers(name: str, value: Any, least: float = 0.0, most: float = np.inf, *, above: bool = False) -> np.ndarray:
    """An argument as finite floats within bounds. With `above`, `least` itself is refused."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not (np.isfinite(array) & ((array > least) if above else (array >= least)) & (array <= most)).all():
        lower = "" if least == -np.inf else f" {'above' if above else 'of at least'} {least:g}"
        upper = f" and at most {most:g}" if most < np.inf else ""
        raise InputError(f"{name} is {str(value)[:60]}. Give a finite number{lower}{upper}.")
    return array


def decay(distance: Any, scale: Any, shape: str) -> np.ndarray:
    """h(z) of Eq. 9."""
    ratio = np.divide(distance, scale)
    return np.exp(-ratio if shape == "exponential" else -0.5 * ratio**2)


def correlation(distance: Any, rho0: Any, rho_inf: Any, scale: Any, shape: str) -> np.ndarray:
    """Eq. 9. Where rho0 equals rho_inf there is no scale, and it may be NaN."""
    return rho_inf + (rho0 - rho_inf) * decay(distance, np.where(np.isnan(scale), 1.0, scale), shape)


def residual_correlation(rho: ArrayLike, *, sigma2: Any, size: Any, demographic_variance: Any) -> Any:
    """Eq. 10: the correlation of two sites' residuals, when that of their environmental noise is `rho`.

    Each keyword is one number for both sites, or a pair: the environmental variance, the population size, and the
    demographic variance.
    """
    given = {"sigma2": sigma2, "size": size, "demographic_variance": demographic_variance}
    arrays = [numbers(name, value, above=name != "demographic_variance") for name, value in given.items()]
    if any(array.shape not in ((), (2,)) for array in arrays):
        raise InputError("Give sigma2, size and demographic_variance each as one number, or as a pair for two sites.")
    environmental, sizes, demographic = (np.broadcast_to(array, 2) for array in arrays)
    return numbers("rho", rho, -1, 1) * np.sqrt(np.prod(environmental / (environmental + demographic / sizes)))


def residual_scale(environmental_scale: ArrayLike, *, migration: ArrayLike, regulation: ArrayLike) -> Any:
    """Eq. 11: the spatial scale of the residuals, in the unit of the scale of the environmental noise.

    `migration` is M, the variance along one axis of an animal's displacement from one census to the next: 2 D t for a
    diffusion coefficient D, or 2 d² / π for a mean distance d. `regulation` is γ, the rate of return to K per census,
    which in the logistic model is r.
    """
    gamma = np.maximum(numbers("regulation", regulation), _WEAK)
    capped = np.minimum(gamma, _STRONG)
    factor = 1 / gamma - 2 * (1 - capped) / ((1 + (1 - capped) ** 2) * np.expm1(capped) + capped**2)
    spread = numbers("migration", migration) * factor
    return np.sqrt(numbers("environmental_scale", environmental_scale) ** 2 + spread)
