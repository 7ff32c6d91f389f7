"""Products of the pieces' matrices with eight columns at once. `rows` is a `fem.assembly.Rows`."""

import numpy as np

from fem_diffusion.kernels.compile import kernel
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
)


@kernel
def moments(
    rows: tuple[np.ndarray, ...], carry: np.ndarray, keep: np.ndarray, inject: np.ndarray, w: np.ndarray, f: np.ndarray
) -> None:
    """f = Σ over pieces of carry[piece] keep[lane] M w + inject[piece, lane] load."""
    node_of, piece_of, first, column, mass, _, load = rows
    kept = lanes(keep, 0)
    total = like(kept, 0.0)
    for r in range(len(node_of)):
        product = like(kept, 0.0)
        for e in range(at(first, r), at(first, r + 1)):
            product = product + number(mass, e) * lanes(w, at(column, e) * LANES)
        if r > 0 and at(node_of, r) != at(node_of, r - 1):
            total = like(kept, 0.0)
        piece = at(piece_of, r)
        total = total + product * kept * number(carry, piece) + lanes(inject, piece * LANES) * number(load, r)
        store(f, at(node_of, r) * LANES, total)


@kernel
def integrate(rows: tuple[np.ndarray, ...], w: np.ndarray, out: np.ndarray) -> None:
    """Add the integral of each lane of w over each piece to `out[piece, lane]`."""
    node_of, piece_of, _, _, _, _, load = rows
    for r in range(len(node_of)):
        o = at(piece_of, r) * LANES
        store(out, o, lanes(out, o) + number(load, r) * lanes(w, at(node_of, r) * LANES))


@kernel
def mass_form(rows: tuple[np.ndarray, ...], u: np.ndarray, w: np.ndarray, out: np.ndarray) -> None:
    """Add uᵀ M w to `out[piece, lane]`."""
    node_of, piece_of, first, column, mass, _, _ = rows
    for r in range(len(node_of)):
        own = lanes(u, at(node_of, r) * LANES)
        product = like(own, 0.0)
        for e in range(at(first, r), at(first, r + 1)):
            product = product + number(mass, e) * lanes(w, at(column, e) * LANES)
        o = at(piece_of, r) * LANES
        store(out, o, lanes(out, o) + own * product)


@kernel
def weight_slopes(
    rows: tuple[np.ndarray, ...],
    shifts: np.ndarray,
    residues: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    out: np.ndarray,
) -> None:
    """Subtract Re Σ residue · yᵀ (z M, M, S) x from `out[piece, :, lane]`: the slopes of `ldl.factor`'s weights."""
    node_of, piece_of, first, column, mass, stiffness, _ = rows
    for r in range(len(node_of)):
        own, slot = at(node_of, r) * ROW, at(piece_of, r) * 3 * LANES
        for p in range(0, POLES, AT_ONCE):
            mr = mi = sr = si = like(spread(shifts, 0), 0.0)
            for e in range(at(first, r), at(first, r + 1)):
                i, m, s = at(column, e) * ROW + p * LANES, number(mass, e), number(stiffness, e)
                re, im = poles(x, i), poles(x, i + HALF)
                mr, mi, sr, si = mr + m * re, mi + m * im, sr + s * re, si + s * im
            re, im = poles(y, own + p * LANES), poles(y, own + p * LANES + HALF)
            cr, ci = spread(residues, p), spread(residues, p + IMAG)
            re, im = cr * re - ci * im, cr * im + ci * re
            mr, mi = re * mr - im * mi, re * mi + im * mr
            store(out, slot, lanes(out, slot) - fold(spread(shifts, p) * mr - spread(shifts, p + IMAG) * mi))
            store(out, slot + LANES, lanes(out, slot + LANES) - fold(mr))
            store(out, slot + 2 * LANES, lanes(out, slot + 2 * LANES) - fold(re * sr - im * si))


@kernel
def diagonal_shares(
    rows: tuple[np.ndarray, ...],
    weights: np.ndarray,
    shifts: np.ndarray,
    residues: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add Re Σ residue · y K x, with only the diagonal of each pole's matrix K, to `out[unknown, lane]`."""
    node_of, piece_of, first, _, mass, stiffness, _ = rows
    for r in range(len(node_of)):
        node, piece, e = at(node_of, r), at(piece_of, r), at(first, r)
        a, rest = weights[piece, 0] * mass[e], weights[piece, 1] * mass[e] + weights[piece, 2] * stiffness[e]
        for p in range(0, POLES, AT_ONCE):
            kr, ki = spread(shifts, p) * a + rest, spread(shifts, p + IMAG) * a
            cr, ci = spread(residues, p), spread(residues, p + IMAG)
            kr, ki = kr * cr - ki * ci, kr * ci + ki * cr
            i = node * ROW + p * LANES
            xr, xi, yr, yi = poles(x, i), poles(x, i + HALF), poles(y, i), poles(y, i + HALF)
            share = kr * (xr * yr - xi * yi) - ki * (xr * yi + xi * yr)
            store(out, node * LANES, lanes(out, node * LANES) + fold(share))
