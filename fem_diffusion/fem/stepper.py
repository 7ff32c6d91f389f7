"""One step in time, of any length, by the rational approximation of the exponential."""

from functools import cache

import numpy as np

from fem_diffusion.fem.rational import exponential
from fem_diffusion.fem.space import Space
from fem_diffusion.kernels import ldl
from fem_diffusion.kernels.vectors import ENTRY, LANES, POLES, ROW, aligned
from fem_diffusion.threads import thread_map

QUICK, PRECISE = POLES, 2 * POLES
"""Pole pairs: for an error of 2e-6 in a step, and of 3e-12."""


@cache
def pole_entries(pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """The shifts and the residues in the kernels' layout, one row for each three poles."""

    def entries(values: np.ndarray) -> np.ndarray:
        grouped = values.reshape(-1, POLES)
        return np.hstack([grouped.real, grouped.imag, np.ones((len(grouped), 1))])

    shifts, residues = exponential(pairs)
    return entries(shifts), entries(residues)


def factor_shape(space: Space, pairs: int) -> tuple[int, int]:
    """The shape of the array that holds a step's factors."""
    return pairs // POLES, len(space.pattern.row) * ENTRY + 1


class Step:
    """The factors that turn moments f = M w at the start of a step into w at its end.

    `weights[piece]` is k, then k ∫ mu dt, then k ∫ q D dt over the step. `out` may hold the factors.
    """

    def __init__(self, space: Space, weights: np.ndarray, pairs: int = PRECISE, out: np.ndarray | None = None) -> None:
        self.space = space
        self.weights = np.ascontiguousarray(weights)
        self.shifts, self.residues = pole_entries(pairs)
        self.factors = np.empty(factor_shape(space, pairs)) if out is None else out
        for shifts, values in zip(self.shifts, self.factors, strict=True):
            links, work = np.full((3, space.size), -1, np.int32), aligned(space.size, ldl.WORK)
            ldl.factor(tuple(space.rows), tuple(space.pattern), self.weights, shifts, links, work, values)

    def solve(self, f: np.ndarray, x: np.ndarray, w: np.ndarray) -> None:
        """Advance a block from `f` to `w`, both (unknowns, LANES).

        `x`, (pairs / POLES, unknowns, ROW), takes each pole's part.
        """
        ldl.solve(tuple(self.space.pattern), self.factors, self.residues, f, x, w)

    def __call__(self, f: np.ndarray) -> np.ndarray:
        """Advance a vector of moments, or any number of them as columns."""
        columns = f.reshape(len(f), -1)
        result = np.empty(columns.shape)

        def advance(start: int) -> None:
            block, w = aligned(2, len(f), LANES)
            count = min(LANES, columns.shape[1] - start)
            block[:, :count] = columns[:, start : start + count]
            self.solve(block, aligned(len(self.factors), len(f), ROW), w)
            result[:, start : start + count] = w[:, :count]

        thread_map(advance, range(0, columns.shape[1], LANES))
        return result.reshape(f.shape)


def step_weights(space: Space, k: np.ndarray, dying: np.ndarray, spreading: np.ndarray) -> np.ndarray:
    """A `Step`'s weights from values by habitat: k, ∫ mu dt and ∫ q D dt (m²)."""
    return np.column_stack([k, k * dying, k * spreading])[space.pieces.habitat]
