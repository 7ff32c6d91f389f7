"""The closed forms of Engen et al. (2005): Eq. 9 to 11."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_diffusion.census.options import bounded
from fem_diffusion.errors import InputError, suggest

SHAPES = ("exponential", "gaussian")
_WEAK = 1e-5
_STRONG = 500.0
"""The regulation beyond which Eq. 11 is at its limits to rounding."""


def check_shape(shape: str) -> None:
    if shape not in SHAPES:
        raise InputError(f"There is no correlation shape '{shape}'. {suggest(str(shape), SHAPES)}")


def decay(distance: Any, scale: Any, shape: str) -> np.ndarray:
    """h(z) of Eq. 9."""
    ratio = np.divide(distance, scale)
    return np.exp(-ratio if shape == "exponential" else -0.5 * ratio**2)


def correlation(distance: Any, rho0: Any, rho_inf: Any, scale: Any, shape: str) -> np.ndarray:
    """Eq. 9. Where rho0 equals rho_inf there is no scale, and it may be NaN."""
    return rho_inf + (rho0 - rho_inf) * decay(distance, np.where(np.isnan(scale), 1.0, scale), shape)


def residual_correlation(rho: ArrayLike, *, sigma2: Any, size: Any, demographic_variance: Any) -> Any:
    """Eq. 10: the correlation of two sites' residuals, which demographic noise weakens.

    Args:
        rho: The correlation of their environmental noise.
        sigma2: The environmental variance of the log growth in one step. Like the next two, one number or a pair.
        size: The population size.
        demographic_variance: The variance of one individual's contribution to the next census.

    Returns:
        A correlation for each `rho`.

    Example:
        >>> float(fd.census.residual_correlation(0.8, sigma2=0.01, size=100, demographic_variance=1))
        0.4
    """
    given = {"sigma2": sigma2, "size": size, "demographic_variance": demographic_variance}
    arrays = [bounded(name, value, above=name != "demographic_variance") for name, value in given.items()]
    if any(array.shape not in ((), (2,)) for array in arrays):
        raise InputError("Give sigma2, size and demographic_variance each as one number, or as a pair for two sites.")
    environmental, sizes, demographic = (np.broadcast_to(array, 2) for array in arrays)
    return bounded("rho", rho, -1, 1) * np.sqrt(np.prod(environmental / (environmental + demographic / sizes)))


def residual_scale(environmental_scale: ArrayLike, *, migration: ArrayLike, regulation: ArrayLike) -> Any:
    """Eq. 11: the spatial scale of the residuals, which migration lengthens.

    Args:
        environmental_scale: The scale of the environmental noise, in metres.
        migration: M, the variance along one axis of an animal's displacement from one census to the next, in m²:
            2 D t for a diffusion coefficient D, or 2 d² / π for a mean distance d.
        regulation: γ, the rate of return to K per census, which in the logistic model is r.

    Returns:
        The scale, in metres.

    Example:
        >>> float(fd.census.residual_scale(3000, migration=16e6, regulation=1))
        5000.0
    """
    gamma = np.maximum(bounded("regulation", regulation), _WEAK)
    capped = np.minimum(gamma, _STRONG)
    factor = 1 / gamma - 2 * (1 - capped) / ((1 + (1 - capped) ** 2) * np.expm1(capped) + capped**2)
    spread = bounded("migration", migration) * factor
    return np.sqrt(bounded("environmental_scale", environmental_scale) ** 2 + spread)
