"""Eight columns taken through many steps in one call, so that threads do not wait for Python's lock in between.

`grid` is the space's rows, its drift matrices, the pattern of its factors, and the moments of the places' parts.
`course` is the poles' constants, whether the steps are transposed, and each step's carry and keep.
*Taps* are where a lane meets a part: the first tap of each step, and each tap's lane, part, and whether it concerns
the mean over the step and not its end. Animals go in through one set of taps, and are read through another.
"""

from typing import Any

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel, lean_kernel
from fem_diffusion.kernels.ldl import load, solve
from fem_diffusion.kernels.products import diagonal_shares, mass_form, moments, weight_slopes
from fem_diffusion.kernels.vectors import HALF, IMAG, LANES, POLES, at

SHIFTS, RESIDUES, INVERSE_SHIFTS, MEAN_RESIDUES = range(4)
"""The rows of the poles' constants."""


@inner_kernel
def _inject(grid: Any, poles: np.ndarray, taps: Any, amounts: np.ndarray, s: int, x: np.ndarray) -> None:
    first, lane, part, mean = taps
    start, node, value = grid[3]
    for t in range(first[s], first[s + 1]):
        for i in range(len(x)):
            for p in range(POLES):
                real = amounts[t] * poles[INVERSE_SHIFTS, i, p] if mean[t] else amounts[t]
                imaginary = amounts[t] * poles[INVERSE_SHIFTS, i, IMAG + p] if mean[t] else 0.0
                for e in range(at(start, part[t]), at(start, part[t] + 1)):
                    x[i, at(node, e), p * LANES + lane[t]] += real * value[e]
                    x[i, at(node, e), HALF + p * LANES + lane[t]] += imaginary * value[e]


@inner_kernel
def _read(grid: Any, poles: np.ndarray, taps: Any, s: int, x: np.ndarray, w: np.ndarray, out: np.ndarray) -> None:
    first, lane, part, mean = taps
    start, node, value = grid[3]
    for t in range(first[s], first[s + 1]):
        reading = 0.0
        for e in range(at(start, part[t]), at(start, part[t] + 1)):
            if not mean[t]:
                reading += value[e] * w[at(node, e), lane[t]]
                continue
            for i in range(len(x)):
                for p in range(POLES):
                    real = poles[MEAN_RESIDUES, i, p] * x[i, at(node, e), p * LANES + lane[t]]
                    imaginary = poles[MEAN_RESIDUES, i, IMAG + p] * x[i, at(node, e), HALF + p * LANES + lane[t]]
                    reading += value[e] * (real - imaginary)
        out[t] = reading


@lean_kernel
def advance(
    grid: Any,
    course: Any,
    steps: np.ndarray,
    factors: np.ndarray,
    inlets: Any,
    amounts: np.ndarray,
    outlets: Any,
    readings: np.ndarray,
    f: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
) -> None:
    """Take some `steps`: rows of a step's number and of its index into `factors`.

    Step s leads from `w[s]` to `w[s + 1]`, and leaves its poles' solutions in `x[s]`. Where either array is too short,
    its last place serves.
    """
    poles, transposed, carry, keep = course
    for i in range(len(steps)):
        s = steps[i, 0]
        solutions = x[min(s, len(x) - 1)]
        after = w[min(s + 1, len(w) - 1)]
        moments(grid[0], carry[s], keep[s], w[min(s, len(w) - 1)], f)
        load(f, solutions, after)
        _inject(grid, poles, inlets, amounts, s, solutions)
        solve(grid[2], factors[steps[i, 1]], poles[RESIDUES], transposed, solutions, after)
        _read(grid, poles, outlets, s, solutions, after, readings)


@lean_kernel
def retrace(
    grid: Any,
    course: Any,
    steps: np.ndarray,
    factors: np.ndarray,
    inlets: Any,
    amounts: np.ndarray,
    outlets: Any,
    seeds: np.ndarray,
    work: Any,
    slopes: Any,
) -> None:
    """The adjoint of `advance`, which has kept every w. `steps` descend, and `seeds` are the slopes in the readings.

    `work` is f, x and w as `advance` left them, and the adjoint's own solutions y and h. `slopes` are those in the
    amounts, in the carry, in the weights of M and S, and in those of the drift; then the unknowns' shares, if there is
    room for them, and the steps' weights that those need.
    """
    rows, drift, pattern, _ = grid
    poles, transposed, carry, keep = course
    f, x, w, y, h = work
    by_amount, by_carry, by_weight, by_drift, shares, weights = slopes
    side = 1 if transposed else 0
    drift_rows = (rows[0], rows[1], rows[2], rows[3], drift[side, 0], drift[side, 1], rows[6])
    for i in range(len(steps)):
        s = steps[i, 0]
        own = factors[steps[i, 1]]
        solutions = x[min(s, len(x) - 1)]
        later = min(s + 1, len(keep) - 1)
        if s >= len(x) - 1 and s < len(keep) - 1:  # a later step took their place
            moments(rows, carry[s], keep[s], w[s], f)
            load(f, solutions, w[s + 1])
            _inject(grid, poles, inlets, amounts, s, solutions)
            solve(pattern, own, poles[RESIDUES], transposed, solutions, w[s + 1])
        moments(rows, carry[later], keep[later], h, f)
        load(f, y, h)
        _inject(grid, poles, outlets, seeds, s, y)
        solve(pattern, own, poles[RESIDUES], not transposed, y, h)
        _read(grid, poles, inlets, s, y, h, by_amount)
        mass_form(rows, keep[s], h, w[s], by_carry[s])
        for j in range(len(y)):
            weight_slopes(rows, poles[SHIFTS, j], poles[RESIDUES, j], solutions[j], y[j], by_weight[s])
            if own.shape[1] > 1:
                weight_slopes(drift_rows, poles[SHIFTS, j], poles[RESIDUES, j], solutions[j], y[j], by_drift[s])
        if len(shares):
            diagonal_shares(rows, weights[s], poles[SHIFTS], poles[RESIDUES], solutions, y, shares)
