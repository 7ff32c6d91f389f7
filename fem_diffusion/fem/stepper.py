"""One step in time, of any length, by the rational approximation of the exponential."""

from functools import cache

import numpy as np

from fem_diffusion.fem.rational import exponential
from fem_diffusion.fem.space import Space
from fem_diffusion.kernels import ldl
from fem_diffusion.kernels.sweep import MEAN_RESIDUES, RESIDUES, SHIFTS
from fem_diffusion.kernels.vectors import ENTRY, LANES, POLES, ROW, aligned
from fem_diffusion.threads import thread_map

QUICK = POLES
PRECISE = 2 * POLES
"""Pole pairs: for an error of 2e-6 in a step, and of 3e-12."""
MOST_DRIFT = {QUICK: 0.1, PRECISE: 1.0}
"""The greatest a² t / 4D of a step. Drift takes the spectrum off the real axis, where the errors are 1e-5 and 6e-8."""
NO_DRIFT = np.empty((2, 2, 0))


@cache
def pole_entries(pairs: int) -> np.ndarray:
    """The poles' constants in the kernels' layout: z, c, 1 / z and c / z, with one row for each three poles.

    If exp(-x) ≈ Re Σ c / (z + x), exactly so at 0, then its mean over the step, (1 - exp(-x)) / x, has the residues
    c / z. Nothing is divided by x, so that holds without mortality too.
    """
    shifts, residues = exponential(pairs)
    return _entries(shifts, residues, 1 / shifts, residues / shifts)


def _entries(*constants: np.ndarray) -> np.ndarray:
    grouped = np.reshape(constants, (len(constants), -1, POLES))
    return np.concatenate([grouped.real, grouped.imag, np.ones_like(grouped.real[:, :, :1])], axis=-1)


def factor_shape(space: Space, pairs: int, *, drifts: bool) -> tuple[int, int, int]:
    """The shape of the array that holds a step's factors."""
    return pairs // POLES, 2 if drifts else 1, len(space.pattern.row) * ENTRY + 1


def factorise(space: Space, weights: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, whose shape is a `factor_shape`, for a step with these (pieces, 5) weights."""
    sides = out.shape[1]
    rows = tuple(space.rows)
    pattern = tuple(space.pattern)
    drift = space.drift if sides > 1 else NO_DRIFT
    weights = np.ascontiguousarray(weights)
    for shifts, values in zip(pole_entries(len(out) * POLES)[SHIFTS], out, strict=True):
        links = np.full((3, space.size), -1, np.int32)
        work = aligned(sides, space.size, ldl.WORK)
        ldl.factor(rows, drift, pattern, weights, shifts, links, work, values)


class Step:
    """The factors that turn moments f = M w at the start of a step into w at its end.

    `weights` come from `model.movement.Movement.weights`. With drift, keep the step within `MOST_DRIFT`.
    """

    def __init__(self, space: Space, weights: np.ndarray, pairs: int = PRECISE) -> None:
        self.space = space
        self.poles = pole_entries(pairs)
        self.factors = np.empty(factor_shape(space, pairs, drifts=bool(weights[:, 3:].any())))
        factorise(space, weights, self.factors)

    def __call__(self, f: np.ndarray, *, mean: bool = False, transposed: bool = False) -> np.ndarray:
        """Advance a vector of moments, or any number of them as columns.

        With `mean`, give the mean of w over the step. The `transposed` step solves the backward problem.
        """
        return self._solve(f, self.poles[MEAN_RESIDUES if mean else RESIDUES], transposed)

    def mean_of_inflow(self, f: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The mean of w over a step in which the moments f flow in evenly. At its end w is `self(f, mean=True)`."""
        shifts, residues = exponential(len(self.factors) * POLES)
        return self._solve(f, _entries(residues / shifts**2)[0], transposed)

    def _solve(self, f: np.ndarray, residues: np.ndarray, transposed: bool) -> np.ndarray:
        columns = f.reshape(len(f), -1)
        result = np.empty(columns.shape)

        def advance(start: int) -> None:
            (block, w) = aligned(2, len(f), LANES)
            x = aligned(len(self.factors), len(f), ROW)
            count = min(LANES, columns.shape[1] - start)
            block[:, :count] = columns[:, start : start + count]
            ldl.load(block, x, w)
            ldl.solve(tuple(self.space.pattern), self.factors, residues, transposed, x, w)
            result[:, start : start + count] = w[:, :count]

        thread_map(advance, range(0, columns.shape[1], LANES))
        return result.reshape(f.shape)
