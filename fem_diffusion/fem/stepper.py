"""One step in time, of any length, by the rational approximation of the exponential.

`weights` are those of `model.movement.Movement.weights`. `model.stepper` cuts a stretch of time into such steps.
"""

from functools import cache

import numpy as np
from scipy import sparse

from fem_diffusion.fem.rational import exponential
from fem_diffusion.fem.space import Space
from fem_diffusion.kernels import ldl
from fem_diffusion.kernels.homing import solve_with_homing
from fem_diffusion.kernels.sweep import INVERSE_SHIFTS, MEAN_RESIDUES, RESIDUES, SHIFTS
from fem_diffusion.kernels.vectors import ENTRY, LANES, POLES, ROW, aligned, scratch
from fem_diffusion.threads import thread_map

QUICK = POLES
"""Pole pairs for an error of 2e-6 in a step."""
PRECISE = 2 * POLES
"""Pole pairs for an error of 3e-12."""
MOST_DRIFT = {QUICK: 0.1, PRECISE: 1.0}
"""The greatest a² t / 4D of a step. Drift takes the spectrum off the real axis, where the errors are 1e-5 and 6e-8."""
NO_DRIFT = np.empty((2, 2, 0))
DRIFT = slice(3, 5)
"""The drift's columns in the weights."""
HOMING = 5
"""The column of those that take off for home."""


@cache
def pole_entries(pairs: int) -> np.ndarray:
    """The poles' constants in the kernels' layout: z, c, 1 / z and c / z, with one row for each three poles.

    If exp(-x) ≈ Re Σ c / (z + x), exactly so at 0, then its mean over the step, (1 - exp(-x)) / x, has the residues
    c / z. Nothing is divided by x, so that holds without mortality too.
    """
    shifts, residues = exponential(pairs)
    grouped = np.reshape([shifts, residues, 1 / shifts, residues / shifts], (4, -1, POLES))
    return np.concatenate([grouped.real, grouped.imag, np.ones_like(grouped.real[:, :, :1])], axis=-1)


def factor_shapes(space: Space, pairs: int, *, drifts: bool, homing: bool) -> tuple[tuple[int, ...], ...]:
    """The shapes of the arrays that hold a step's triangular factors, and what homing adds to them."""
    blocks = pairs // POLES
    triangular = (blocks, 2 if drifts else 1, len(space.pattern.row) * ENTRY + 1)
    return triangular, (blocks, space.size if homing else 0, ENTRY)


def factorise(space: Space, weights: np.ndarray, triangular: np.ndarray, homing: np.ndarray) -> None:
    """Fill two arrays of the `factor_shapes`, for a step with these weights."""
    blocks, sides, _ = triangular.shape
    pattern = tuple(space.pattern)
    drift = space.drift if sides > 1 else NO_DRIFT
    poles = pole_entries(blocks * POLES)
    weights = np.ascontiguousarray(weights)
    work = scratch("factor work", sides, space.size, ldl.WORK)
    for shifts, values in zip(poles[SHIFTS], triangular, strict=True):
        work[:] = 0
        links = np.full((3, space.size), -1, np.int32)
        ldl.factor(tuple(space.rows), drift, pattern, weights, shifts, links, work, values)
    if homing.size:
        f, w = scratch("homing moments", 2, space.size, LANES)
        x = scratch("homing solutions", blocks, space.size, ROW)
        f[:] = (weights[:, HOMING] @ space.loads)[:, None]
        ldl.load(f, x, w)
        ldl.solve(pattern, triangular, poles[RESIDUES], True, x, w)
        homing[:] = x[:, :, ::LANES]


def compressed(rows: sparse.csr_array) -> tuple[np.ndarray, ...]:
    """A matrix as the kernels take it."""
    return rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data


class Step:
    """The factors that turn moments f = M w at the start of a step into w at its end.

    With drift, the step must be within `MOST_DRIFT`.
    """

    def __init__(self, space: Space, weights: np.ndarray, pairs: int = PRECISE) -> None:
        self.space = space
        self.poles = pole_entries(pairs)
        drifts = bool(weights[:, DRIFT].any())
        shapes = factor_shapes(space, pairs, drifts=drifts, homing=bool(weights[:, HOMING].any()))
        self.factors, self._homing = map(np.empty, shapes)
        factorise(space, weights, self.factors, self._homing)

    def __call__(
        self,
        f: np.ndarray,
        *,
        mean: bool = False,
        transposed: bool = False,
        homes: np.ndarray | None = None,
    ) -> np.ndarray:
        """w at the step's end, or with `mean` its mean over the step. See `solve`."""
        return self.solve(f, mean=mean, transposed=transposed, homes=homes)[-1]

    def solve(
        self,
        f: np.ndarray,
        *,
        mean: bool,
        transposed: bool = False,
        homes: np.ndarray | None = None,
        inflow: np.ndarray | None = None,
    ) -> np.ndarray:
        """w at the step's end and, with `mean`, after that its mean over the step.

        Args:
            f: A vector of moments, or any number of them as columns.
            mean: Whether the mean is wanted.
            transposed: Whether to solve the backward problem.
            homes: With homing, the moments of a release at each column's home. One vector serves them all.
            inflow: Likewise, moments that flow in evenly during the step.
        """
        if homes is None and self._homing.size:
            raise ValueError("A step with homing needs the animals' homes.")
        size = len(f)
        columns = f.reshape(size, -1)
        result = np.empty((1 + mean, *columns.shape))

        def solve_block(start: int) -> None:
            own = slice(start, start + LANES)
            count = len(range(columns.shape[1])[own])

            def in_lanes(array: np.ndarray) -> np.ndarray:
                block = aligned(size, LANES)
                block[:, :count] = np.broadcast_to(array.reshape(size, -1), columns.shape)[:, own]
                return block

            w = aligned(size, LANES)
            x = aligned(len(self.factors), size, ROW)
            by_pole = x.reshape(len(x), size, ENTRY, LANES)
            ldl.load(in_lanes(columns), x, w)
            if inflow is not None:
                by_pole += self.poles[INVERSE_SHIFTS, :, None, :ENTRY, None] * in_lanes(inflow)[:, None]
            self._solve(in_lanes(homes) if homes is not None and self._homing.size else None, transposed, x, w)
            result[0, :, own] = w[:, :count]
            if mean:
                real_part = self.poles[MEAN_RESIDUES, :, :ENTRY] * np.repeat([1, -1], POLES)
                result[1, :, own] = np.einsum("bp,bnpl->nl", real_part, by_pole[..., :count])

        thread_map(solve_block, range(0, columns.shape[1], LANES))
        return result.reshape(len(result), *f.shape)

    def _solve(self, homes: np.ndarray | None, transposed: bool, x: np.ndarray, w: np.ndarray) -> None:
        pattern = tuple(self.space.pattern)
        residues = self.poles[RESIDUES]
        if homes is None:
            ldl.solve(pattern, self.factors, residues, transposed, x, w)
            return
        releases = compressed(sparse.csr_array(homes.T))
        home = np.arange(LANES)
        solve_with_homing(pattern, self.factors, self._homing, residues, transposed, releases, home, aligned(ROW), x, w)
