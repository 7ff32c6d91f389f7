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
def mass_form(rows: tuple[np.ndarray, ...], keep: np.ndarray, u: np.ndarray, w: np.ndarray, out: np.ndarray) -> None:
    """Add Σ keep[lane] uᵀ M w to `out[piece]`."""
    node_of, piece_of, first, column, mass, _, _ = rows
    for r in range(len(node_of)):
        own = lanes(u, at(node_of, r) * LANES) * lanes(keep, 0)
        product = like(own, 0.0)
        for e in range(at(first, r), at(first, r + 1)):
            product = product + number(mass, e) * lanes(w, at(column, e) * LANES)
        out[at(piece_of, r)] += total(own * product)


@lean_kernel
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
        own = at(node_of, r) * ROW
        slot = at(piece_of, r) * 3 * LANES
        for p in range(0, POLES, AT_ONCE):
            mr = mi = sr = si = like(spread(shifts, 0), 0.0)
            for e in range(at(first, r), at(first, r + 1)):
                i = at(column, e) * ROW + p * LANES
                m = number(mass, e)
                s = number(stiffness, e)
                re = poles(x, i)
                im = poles(x, i + HALF)
                mr = mr + m * re
                mi = mi + m * im
                sr = sr + s * re
                si = si + s * im
            re = poles(y, own + p * LANES)
            im = poles(y, own + p * LANES + HALF)
            cr = spread(residues, p)
            ci = spread(residues, p + IMAG)
            re, im = cr * re - ci * im, cr * im + ci * re
            mr, mi = re * mr - im * mi, re * mi + im * mr
            store(out, slot, lanes(out, slot) - fold(spread(shifts, p) * mr - spread(shifts, p + IMAG) * mi))
            store(out, slot + LANES, lanes(out, slot + LANES) - fold(mr))
            store(out, slot + 2 * LANES, lanes(out, slot + 2 * LANES) - fold(re * sr - im * si))


@inner_kernel
def diagonal_shares(
    rows: tuple[np.ndarray, ...],
    weights: np.ndarray,
    shifts: np.ndarray,
    residues: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add |Re Σ residue · y K x| of each lane to `out[unknown]`, with only the diagonal of each pole's matrix K."""
    node_of, piece_of, first, _, mass, stiffness, _ = rows
    for r in range(len(node_of)):
        node = at(node_of, r)
        piece = at(piece_of, r)
        e = at(first, r)
        a = weights[piece, 0] * mass[e]
        rest = weights[piece, 1] * mass[e] + weights[piece, 2] * stiffness[e]
        for lane in range(LANES):
            share = 0.0
            for i in range(len(x)):
                for p in range(POLES):
                    o = p * LANES + lane
                    pole = complex(shifts[i, p], shifts[i, IMAG + p]) * a + rest
                    pole *= complex(residues[i, p], residues[i, IMAG + p])
                    pole *= complex(x[i, node, o], x[i, node, HALF + o])
                    share += pole.real * y[i, node, o] - pole.imag * y[i, node, HALF + o]
            out[node] += abs(share)
