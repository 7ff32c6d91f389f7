"""One set of poles for all the lags of a study: exp(-τ x) ≈ Σ c_r(τ) h_r(x), for τ from 1 to 2 ** octaves and x ≥ 0.

The h_r are the real and imaginary parts of 1 / (z + x), for poles z on a hyperbola (Weideman & Trefethen 2007). The
coefficients are fitted by least squares, which needs about half as many poles as quadrature along the hyperbola does.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fem_diffusion.kernels.between import NODES
from fem_diffusion.kernels.vectors import LANES, QUAD

MOST_POLES = 48


class Window(NamedTuple):
    shifts: np.ndarray
    """(blocks, 8): four poles' real parts, then their imaginary parts. The terms r come in the same order."""
    table: np.ndarray
    """The coefficients, as `kernels.between` takes them. One more term, the last, serves a lag of 0."""


def pole_count(octaves: int, digits: float) -> int:
    """About how many poles give an error of 10 ** -digits, in whole blocks. `tests/fem` holds this rule to that."""
    blocks = int(np.ceil(digits * (max(octaves, 2) + 3.6) / 5.2 / QUAD))
    return min(QUAD * max(2, blocks), MOST_POLES)


def _poles(octaves: int, count: int) -> np.ndarray:
    """The three constants were fitted to the best hyperbolas for 2 to 12 octaves and 8 to 24 poles."""
    longest = 2.0**octaves
    size = np.exp(2.15 - 0.075 * min(octaves, 14) + 0.5 * np.log(count / 8)) / longest
    angle = 0.62 * np.exp(-octaves / 8) + 0.004 * (count - 8)
    reach = 1.2 + 0.04 * min(octaves, 14) + np.log(longest)
    return np.asarray(size * (1 + np.sin(1j * (np.arange(count) + 0.5) / count * reach - angle)))


@lru_cache(maxsize=16)
def window(octaves: int, count: int) -> Window:
    poles = _poles(octaves, count).reshape(-1, QUAD)
    x = np.concatenate([[0], np.geomspace(0.02 / 2.0**octaves, 3e3, 60 + 3 * count), [3e4, 1e6]])
    care = np.where(x == 0, 1e3, 1.0)[:, None]  # at 0 the fit is all but exact, so that mass is conserved
    inverse = 1 / (poles + x[:, None, None])
    design = np.concatenate([inverse.real, inverse.imag], axis=2).reshape(len(x), -1)
    scale = np.linalg.norm(design, axis=0)
    left, values, right = np.linalg.svd(care * design / scale, full_matrices=False)
    rank = int(np.sum(values > 1e-17 * values[0]))

    exponent = np.outer(2.0 ** (np.arange(octaves * NODES + 1) / NODES), x)
    decay = np.exp(-np.minimum(exponent, 200))
    targets = np.stack([decay, -exponent * decay * np.log(2) / NODES], axis=1) * care[:, 0]
    table = np.zeros((len(targets) + 1, 2, 2 * count + LANES))
    table[:-1, :, : 2 * count] = (targets @ left[:, :rank] / values[:rank]) @ right[:rank] / scale
    table[-1, 0, 2 * count] = 1
    return Window(np.hstack([poles.real, poles.imag]), table)
