"""Products of the pieces' matrices with eight columns at once. `rows` is a `fem.assembly.Rows`."""

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel, lean_kernel
from fem_diffusion.kernels.vectors import (
    AT_ONCE,
    HALF,
    IMAG,
    LANES,
    POLES,
    ROW,
    at,
    fold,
    lanes,
    like,
    number,
    poles,
    spread,
    store,
    total,
)


@inner_kernel
def moments(rows: tuple[np.ndarray, ...], carry: np.ndarray, keep: np.ndarray, w: np.ndarray, f: np.ndarray) -> None:
    """f = Σ over pieces of carry[piece] keep[lane] M w."""
    node_of, piece_of, first, column, mass, _, _ = rows
    kept = lanes(keep, 0)
    moment = like(kept, 0.0)
    for r in range(len(node_of)):
        product = like(kept, 0.0)
        for e in range(at(first, r), at(first, r + 1)):
            product = product + number(mass, e) * lanes(w, at(column, e) * LANES)
        if r > 0 and at(node_of, r) != at(node_of, r - 1):
            moment = like(kept, 0.0)
        moment = moment + product * kept * number(carry, at(piece_of, r))
        store(f, at(node_of, r) * LANES, moment)


@inner_kernel
def moments_adjoint(
    rows: tuple[np.ndarray, ...],
    carry: np.ndarray,
    keep: np.ndarray,
    w: np.ndarray,
    by_f: np.ndarray,
    by_w: np.ndarray,
    by_carry: np.ndarray,
) -> None:
    """From the gradient in the f of `moments`: fill in that in its w, and add to that in its carry."""
    node_of, piece_of, first, column, mass, _, _ = rows
    kept = lanes(keep, 0)
    moment = like(kept, 0.0)
    for r in range(len(node_of)):
        product = like(kept, 0.0)
        for e in range(at(first, r), at(first, r + 1)):
            product = product + number(mass, e) * lanes(by_f, at(column, e) * LANES)
        product = product * kept
        by_carry[at(piece_of, r)] += total(product * lanes(w, at(node_of, r) * LANES))
        if r > 0 and at(node_of, r) != at(node_of, r - 1):
            moment = like(kept, 0.0)
        moment = moment + product * number(carry, at(piece_of, r))
        store(by_w, at(node_of, r) * LANES, moment)


@lean_kernel
def weight_gradient(
    rows: tuple[np.ndarray, ...],
    shifts: np.ndarray,
    residues: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    out: np.ndarray,
) -> None:
    """Subtract Re Σ residue · yᵀ (z M, M, S) x from `out[piece, :, lane]`: the gradient in `ldl.factor`'s weights."""
    node_of, piece_of, first, column, mass, stiffness, _ = rows
    for r in range(len(node_of)):
        own = at(node_of, r) * ROW
        slot = at(piece_of, r) * 3 * LANES
        for p in range(0, POLES, AT_ONCE):
            # This row of M x and of S x, in real and imaginary parts.
            mr = mi = sr = si = like(spread(shifts, 0), 0.0)
            for e in range(at(first, r), at(first, r + 1)):
                other = at(column, e) * ROW + p * LANES
                xr = poles(x, other)
                xi = poles(x, other + HALF)
                mr = mr + number(mass, e) * xr
                mi = mi + number(mass, e) * xi
                sr = sr + number(stiffness, e) * xr
                si = si + number(stiffness, e) * xi
            yr = poles(y, own + p * LANES)
            yi = poles(y, own + p * LANES + HALF)
            real = spread(residues, p) * yr - spread(residues, p + IMAG) * yi
            imaginary = spread(residues, p) * yi + spread(residues, p + IMAG) * yr
            mass_real = real * mr - imaginary * mi
            mass_imaginary = real * mi + imaginary * mr
            shifted = spread(shifts, p) * mass_real - spread(shifts, p + IMAG) * mass_imaginary
            store(out, slot, lanes(out, slot) - fold(shifted))
            store(out, slot + LANES, lanes(out, slot + LANES) - fold(mass_real))
            store(out, slot + 2 * LANES, lanes(out, slot + 2 * LANES) - fold(real * sr - imaginary * si))


@inner_kernel
def error_indicators(
    rows: tuple[np.ndarray, ...],
    weights: np.ndarray,
    shifts: np.ndarray,
    residues: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add |Re Σ residue · y K x| of each lane to `out[unknown]`, with only the diagonal of each pole's matrix K.

    `work` has room for one number a lane.
    """
    node_of, piece_of, first, _, mass, stiffness, _ = rows
    for r in range(len(node_of)):
        node = at(node_of, r)
        piece = at(piece_of, r)
        diagonal = at(first, r)
        held = weights[piece, 0] * mass[diagonal]
        lost = weights[piece, 1] * mass[diagonal] + weights[piece, 2] * stiffness[diagonal]
        summed = like(lanes(work, 0), 0.0)
        for block in range(len(x)):
            for p in range(0, POLES, AT_ONCE):
                kr = spread(shifts[block], p) * held + lost
                ki = spread(shifts[block], p + IMAG) * held
                cr = spread(residues[block], p)
                ci = spread(residues[block], p + IMAG)
                own = (block * x.shape[1] + node) * ROW + p * LANES
                real = poles(x, own) * poles(y, own) - poles(x, own + HALF) * poles(y, own + HALF)
                imaginary = poles(x, own) * poles(y, own + HALF) + poles(x, own + HALF) * poles(y, own)
                summed = summed + fold((cr * kr - ci * ki) * real - (cr * ki + ci * kr) * imaginary)
        store(work, 0, summed)
        for lane in range(LANES):
            out[node] += abs(work[lane])
