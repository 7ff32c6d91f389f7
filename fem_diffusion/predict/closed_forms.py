"""The paper's formulas for a circular patch in uniform matrix (Eq. 6–11 and 13) and for uniform ground (Eq. 12).

Lengths are metres, D is m² a day and mu is a day. `D`, `mu` and `k` are the matrix's. The patch has k = 1, and the
same D and mu unless `D_patch` and `mu_patch` are given. Every argument may be an array, and they broadcast.
The Bessel functions are exponentially scaled, so that nothing overflows however large the patch or the distance.

They hold only without drift, on ground that is uniform outside the patches.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import i0e, i1e, k0e, k1e

from fem_diffusion.errors import InputError

__all__ = [
    "connectivity",
    "displacement_mean",
    "displacement_variance",
    "emigration",
    "immigration",
    "time_in_other_patches",
    "time_in_patch",
]

_TINY = 1e-60
"""The value of α r that stands for no mortality, where the formulas have a limit."""


def _checked(name: str, value: ArrayLike, *, zero: bool = False, infinite: bool = False) -> np.ndarray:
    words = "of 0 or more" if zero else "above 0"
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r:.80}. Give numbers {words}.") from None
    good = (array >= 0 if zero else array > 0) & (infinite | np.isfinite(array))
    if not good.all():
        raise InputError(f"{name} holds {array[~good].flat[0]:g}. Give {'' if infinite else 'finite '}numbers {words}.")
    return array


def _alpha(r: np.ndarray, D: ArrayLike, mu: ArrayLike, suffix: str = "") -> np.ndarray:
    """α = √(mu / D), a metre."""
    return np.maximum(np.sqrt(_checked(f"mu{suffix}", mu, zero=True) / _checked(f"D{suffix}", D)), _TINY / r)


class _Circle(NamedTuple):
    """The terms that Eq. 7–11 share. β1 and β2 (Eq. 8–9) are divided by exp(α_M s)."""

    x: np.ndarray
    """α_M r"""
    decay: np.ndarray
    """exp(-α_M s)"""
    beta1: np.ndarray
    beta2: np.ndarray
    contrast: np.ndarray
    """δ_H I1(α_H r) / (δ_M I0(α_H r))"""
    mu_patch: np.ndarray

    @classmethod
    def of(cls, r: np.ndarray, s: np.ndarray, D: Any, mu: Any, k: Any, D_patch: Any, mu_patch: Any) -> "_Circle":
        D_patch = D if D_patch is None else D_patch
        mu_patch = mu if mu_patch is None else mu_patch
        outer = _alpha(r, D, mu)
        inner = _alpha(r, D_patch, mu_patch, "_patch")
        x = outer * r
        y = outer * (r + np.where(np.isinf(s), 0, s))
        decay = np.exp(-outer * s)
        beta1 = i1e(x) * k0e(y) * decay**2 + i0e(y) * k1e(x)
        beta2 = i0e(y) * k0e(x) - i0e(x) * k0e(y) * decay**2
        contrast = inner * D_patch * i1e(inner * r) / (_checked("k", k) * outer * D * i0e(inner * r))
        return cls(x, decay, beta1, beta2, contrast, inner**2 * D_patch)


def immigration(r: ArrayLike, s: ArrayLike, *, D: ArrayLike, mu: ArrayLike) -> Any:
    """Eq. 6: the chance of reaching a patch of radius `r` before dying, from a distance `s` outside its edge.

    Args:
        r: The patch's radius, in metres.
        s: The distance from the patch's edge, in metres.
        D: Diffusion in the matrix, in m² a day.
        mu: Mortality in the matrix, a day.

    Returns:
        The probability.

    Example:
        >>> print(fd.closed_forms.immigration(50, 200, D=9e4, mu=0.1).round(3))
        0.487
    """
    r = _checked("r", r)
    s = _checked("s", s, zero=True)
    alpha = _alpha(r, D, mu)
    return np.where(np.equal(mu, 0), 1.0, k0e(alpha * (r + s)) / k0e(alpha * r) * np.exp(-alpha * s))[()]


def emigration(
    r: ArrayLike,
    s: ArrayLike,
    *,
    D: ArrayLike,
    mu: ArrayLike,
    k: ArrayLike,
    D_patch: ArrayLike | None = None,
    mu_patch: ArrayLike | None = None,
) -> Any:
    """Eq. 7–9: the chance of getting a distance `s` from a patch of radius `r` before dying, from its edge.

    Args:
        r: The patch's radius, in metres.
        s: The distance from the patch's edge, in metres.
        D: Diffusion in the matrix, in m² a day.
        mu: Mortality in the matrix, a day.
        k: The preference for the matrix, relative to the patch.
        D_patch: Diffusion in the patch; by default `D`.
        mu_patch: Mortality in the patch; by default `mu`.

    Returns:
        The probability.

    Example:
        >>> print(fd.closed_forms.emigration(50, 200, D=9e4, mu=0.1, k=0.01).round(3))
        0.807
    """
    circle = _Circle.of(_checked("r", r), _checked("s", s, zero=True), D, mu, k, D_patch, mu_patch)
    return np.minimum(circle.decay / (circle.x * (circle.beta1 + circle.contrast * circle.beta2)), 1.0)


def time_in_patch(
    r: ArrayLike,
    s: ArrayLike = np.inf,
    *,
    D: ArrayLike,
    mu: ArrayLike,
    k: ArrayLike,
    D_patch: ArrayLike | None = None,
    mu_patch: ArrayLike | None = None,
) -> Any:
    """Eq. 10: the days spent in a patch of radius `r`, from its edge, before dying or getting a distance `s` away.

    Without `s` it is Eq. 11: the days in the patch over a whole life.

    Args:
        r: The patch's radius, in metres.
        s: The distance from the patch's edge, in metres.
        D: Diffusion in the matrix, in m² a day.
        mu: Mortality in the matrix, a day.
        k: The preference for the matrix, relative to the patch.
        D_patch: Diffusion in the patch; by default `D`.
        mu_patch: Mortality in the patch; by default `mu`.

    Returns:
        The expected time, in days.

    Example:
        >>> print(fd.closed_forms.time_in_patch(50, D=9e4, mu=0.1, k=0.01).round(3))
        2.993
    """
    s = _checked("s", s, zero=True, infinite=True)
    circle = _Circle.of(_checked("r", r), s, D, mu, k, D_patch, mu_patch)
    kept = circle.contrast * circle.beta2
    with np.errstate(divide="ignore"):
        always_returns = np.divide(1.0, mu if mu_patch is None else mu_patch)
    return np.where(np.isinf(s) & np.equal(mu, 0), always_returns, kept / (circle.mu_patch * (kept + circle.beta1)))[()]


def _spread(D: ArrayLike, mu: ArrayLike) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return _checked("D", D) / _checked("mu", mu, zero=True)


def displacement_mean(*, D: ArrayLike, mu: ArrayLike) -> Any:
    """Eq. 12: the mean distance in metres from release to death, on uniform ground.

    Args:
        D: Diffusion, in m² a day.
        mu: Mortality, a day.

    Returns:
        The distance, in metres.

    Example:
        >>> print(fd.closed_forms.displacement_mean(D=9e4, mu=0.1).round(3))
        1490.188
    """
    return np.pi / 2 * np.sqrt(_spread(D, mu))


def displacement_variance(*, D: ArrayLike, mu: ArrayLike) -> Any:
    """Eq. 12: the variance of that distance, in m².

    Args:
        D: Diffusion, in m² a day.
        mu: Mortality, a day.

    Returns:
        The variance, in m².

    Example:
        >>> print(fd.closed_forms.displacement_variance(D=9e4, mu=0.1).round(3))
        1379339.01
    """
    return _spread(D, mu) * (4 - np.pi**2 / 4)


def connectivity(
    r: ArrayLike,
    distances: ArrayLike,
    s: ArrayLike,
    *,
    D: ArrayLike,
    mu: ArrayLike,
    k: ArrayLike,
    D_patch: ArrayLike | None = None,
    mu_patch: ArrayLike | None = None,
) -> Any:
    """Eq. 13: for each patch i, S_i = Σ P_I(r_j, d_ij) T(r_j, s) over the other patches.

    The other arguments broadcast against `r`. P_I takes the radius of the target j, as in the paper's text; its
    equation prints r_i.

    Args:
        r: Each patch's radius, in metres.
        distances: The square matrix of metres between the patches' edges.
        s: The distance from a patch's edge, in metres, at which an animal has left it.
        D: Diffusion in the matrix, in m² a day.
        mu: Mortality in the matrix, a day.
        k: The preference for the matrix, relative to the patch.
        D_patch: Diffusion in the patch; by default `D`.
        mu_patch: Mortality in the patch; by default `mu`.

    Returns:
        S for each patch, in days.

    Example:
        >>> print(fd.closed_forms.connectivity([50, 80], [[0, 400], [400, 0]], 100, D=9e4, mu=0.1, k=0.01).round(3))
        [0.787 0.418]
    """
    r = _checked("r", r)
    distances = _checked("distances", distances, zero=True)
    if r.ndim != 1 or distances.shape != (len(r), len(r)):
        raise InputError(
            f"r has the shape {r.shape} and distances {distances.shape}. Give n radii and an n by n matrix."
        )
    stay = time_in_patch(r, s, D=D, mu=mu, k=k, D_patch=D_patch, mu_patch=mu_patch)
    arrive = immigration(r, distances, D=np.atleast_1d(D)[..., None, :], mu=np.atleast_1d(mu)[..., None, :])
    return np.where(np.eye(len(r), dtype=bool), 0, arrive * stay[..., None, :]).sum(axis=-1)


def time_in_other_patches(
    r: ArrayLike,
    distances: ArrayLike,
    s: ArrayLike,
    *,
    D: ArrayLike,
    mu: ArrayLike,
    k: ArrayLike,
    D_patch: ArrayLike | None = None,
    mu_patch: ArrayLike | None = None,
) -> Any:
    """The paper's Λ = P_E S (Fig. 6B): roughly the days that an animal born in each patch spends in the others.

    Args:
        r: Each patch's radius, in metres.
        distances: The square matrix of metres between the patches' edges.
        s: The distance from a patch's edge, in metres, at which an animal has left it.
        D: Diffusion in the matrix, in m² a day.
        mu: Mortality in the matrix, a day.
        k: The preference for the matrix, relative to the patch.
        D_patch: Diffusion in the patch; by default `D`.
        mu_patch: Mortality in the patch; by default `mu`.

    Returns:
        Λ for each patch, in days.

    Example:
        >>> apart = [[0, 400], [400, 0]]
        >>> print(fd.closed_forms.time_in_other_patches([50, 80], apart, 100, D=9e4, mu=0.1, k=0.01).round(3))
        [0.68  0.323]
    """
    values: dict[str, Any] = {"D": D, "mu": mu, "k": k, "D_patch": D_patch, "mu_patch": mu_patch}
    return connectivity(r, distances, s, **values) * emigration(r, s, **values)
