"""One sum of exponentials for all the lags of a study: G(τ) ≈ Σ_i W_i exp(-x_i τ), for τ from 1 to 2 ** octaves.

The sparse work gives H_r = Bᵀ (z_r M + A)⁻¹ B at poles z_r on a hyperbola (Weideman & Trefethen 2007). The real and
imaginary parts of 1 / (z_r + x) span a space of functions that holds exp(-τ x), for all x ≥ 0, within a small error.
Interpolation in that space, at some *nodes* x_i, gives the W_i as combinations of the H_r.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from fem_diffusion.fem.rational import exponential
from fem_diffusion.kernels.vectors import LANES, QUAD

MOST_POLES = 96
INFINITE = 1e30
"""The node that any lag above 0 empties. It holds what the others lack of G(0)."""
STRETCH_PAIRS = 6
"""Pairs of poles for one stretch of time with open traps or homing. Their error, 3e-12, is below that of any window."""
_RESOLVENTS = 0.03
"""Their weight beside the exponential's, when a function must be left out."""
_ROUNDING = 1e-15
"""Combinations of the poles' functions that are smaller than this are only rounding."""


class Window(NamedTuple):
    shifts: np.ndarray
    """(blocks, 8): four poles' real parts, then their imaginary parts. The H_r come in the same order."""
    nodes: np.ndarray
    """In whole vectors. The first is 0, so that mass is conserved. Spare ones are `INFINITE`."""
    rotation: np.ndarray
    interpolation: np.ndarray
    """W = (H @ rotation) @ interpolation. The second magnifies by up to 1e15 just those directions in which the first
    leaves next to nothing, so their product would lose every digit."""


def pole_density(octaves: int) -> float:
    """The poles that each digit of accuracy takes."""
    return (max(octaves, 2) + 3.6) / 5.2


def pole_count(octaves: int, digits: float) -> int:
    """About how many poles give an error of 10 ** -digits, in whole blocks. `tests/likelihood` holds it to that."""
    blocks = int(np.ceil(digits * pole_density(octaves) / QUAD))
    return min(QUAD * max(2, blocks), MOST_POLES)


def _poles(octaves: int, count: int) -> np.ndarray:
    """The three constants were fitted to the best hyperbolas for 2 to 12 octaves and 8 to 24 poles."""
    longest = 2.0**octaves
    size = np.exp(2.15 - 0.075 * min(octaves, 14) + 0.5 * np.log(count / 8)) / longest
    angle = 0.62 * np.exp(-octaves / 8) + 0.004 * (min(count, 48) - 8)
    reach = 1.2 + 0.04 * min(octaves, 14) + np.log(longest)
    return np.asarray(size * (1 + np.sin(1j * (np.arange(count) + 0.5) / count * reach - angle)))


def pole_functions(shifts: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(x, 2 × poles): what H is for a landscape whose only eigenvalue is x."""
    inverse = 1 / (shifts[:, :QUAD] + 1j * shifts[:, QUAD:] + x[:, None, None])
    return np.concatenate([inverse.real, inverse.imag], axis=2).reshape(len(x), -1)


def _needed(u: np.ndarray) -> np.ndarray:
    """Side by side, the functions of u = τ x that a sweep takes. Errors in the resolvents largely cancel."""
    resolvents = [_RESOLVENTS / (shift + u) for shift in exponential(STRETCH_PAIRS)[0]]
    return np.hstack([np.exp(-np.minimum(u, 200)), *np.real(resolvents), *np.imag(resolvents)])


@lru_cache(maxsize=32)
def window(octaves: int, count: int, *, at_rest: bool) -> Window:
    """With `at_rest` a lag of 0 is served too: the last node's W is minus the others' sum, and lacks only G(0)."""
    poles = _poles(octaves, count).reshape(-1, QUAD)
    shifts = np.hstack([poles.real, poles.imag])
    x = np.append(0, np.geomspace(0.002 / 2.0**octaves, 1e5, 30 * count))
    functions = pole_functions(shifts, x)
    scale = np.linalg.norm(functions, axis=0)
    basis, sizes, directions = np.linalg.svd(functions / scale, full_matrices=False)
    rank = int(np.sum(sizes > _ROUNDING * sizes[0]))

    # Where the last node needs a lane, leave out the function that is needed least.
    kept = np.eye(rank)
    if at_rest and rank % LANES == 0:
        needed = _needed(np.outer(x, np.geomspace(1, 2.0**octaves, 2 * count)))
        kept = np.linalg.svd(basis[:, :rank].T @ needed, full_matrices=False)[0][:, :-1]
    basis = basis[:, :rank] @ kept

    # Pivoting picks points at which the interpolation magnifies errors little (approximate Fekete points).
    favoured = basis * np.where(x == 0, 1e3, 1.0)[:, None]
    chosen = np.sort(qr(favoured.T, pivoting=True, mode="r")[1][: basis.shape[1]])
    nodes = np.full(-(-rank // LANES) * LANES, INFINITE)
    nodes[: len(chosen)] = x[chosen]
    interpolation = np.zeros((rank, len(nodes)))
    interpolation[:, : len(chosen)] = kept @ np.linalg.inv(basis[chosen]) / sizes[:rank, None]
    if at_rest:
        interpolation[:, -1] = -interpolation.sum(axis=1)
    return Window(shifts, nodes, np.ascontiguousarray((directions[:rank] / scale).T), interpolation)
