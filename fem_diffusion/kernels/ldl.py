"""Complex LDLᵀ, or with drift LDU, without pivoting, for three poles and eight columns at once.

A factor is stored by columns, each led by its diagonal entry, which holds 1 / D. See `vectors` for the layouts.
Two neighbouring columns with the same rows are *twins*, and are swept together to halve the traffic to the solution.
"""

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel, lean_kernel
from fem_diffusion.kernels.vectors import (
    AT_ONCE,
    ENTRY,
    HALF,
    IMAG,
    LANES,
    POLES,
    QUAD,
    ROW,
    at,
    fold,
    lanes,
    like,
    poles,
    prefetch,
    quad,
    spread,
    store,
)

WORK = 2 * QUAD
AHEAD = 96 * ENTRY
"""How many doubles of a factor are fetched before they are needed."""


@lean_kernel
def factor(
    rows: tuple[np.ndarray, ...],
    drift: np.ndarray,
    pattern: tuple[np.ndarray, ...],
    weights: np.ndarray,
    shifts: np.ndarray,
    links: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Factor the sum over pieces of (z a + b) M + c S + e Cx + f Cy, for each z of `shifts`.

    `weights[piece]` is a, b, c, e and f, and `drift` is `fem.space.Space.drift`. `out` has one row for L, or with
    drift two, for L and Uᵀ. Each has one double to spare, since a store spills its junk lane over the next entry.
    Left-looking: a column waits, in the lists `links` (3 by n, all -1), on the next row that it updates.
    `work` is (len(out), n, WORK) zeros.
    """
    node_of, piece_of, first, column, mass, stiffness, _ = rows
    start, row, _ = pattern
    n = len(start) - 1
    sides = out.shape[0]
    length = out.shape[1]
    zr = quad(shifts, 0)
    zi = quad(shifts, IMAG)
    zero = like(zr, 0.0)
    r = 0
    for j in range(n):
        while r < len(node_of) and node_of[r] == j:
            piece = at(piece_of, r)
            a = weights[piece, 0]
            b = weights[piece, 1]
            c = weights[piece, 2]
            for e in range(at(first, r), at(first, r + 1)):
                if at(column, e) >= j:
                    for side in range(sides):
                        w = (side * n + at(column, e)) * WORK
                        rest = b * mass[e] + c * stiffness[e]
                        if sides > 1:
                            rest += weights[piece, 3] * drift[1 - side, 0, e]
                            rest += weights[piece, 4] * drift[1 - side, 1, e]
                        store(work, w, quad(work, w) + zr * (a * mass[e]) + rest)
                        store(work, w + QUAD, quad(work, w + QUAD) + zi * (a * mass[e]))
            r += 1
        k = at(links, j)
        while k >= 0:
            waiting = at(links, n + k)
            begin = at(links, 2 * n + k)
            end = at(start, k + 1)
            dr = quad(out, at(start, k) * ENTRY)
            di = quad(out, at(start, k) * ENTRY + IMAG)
            scale = 1.0 / (dr * dr + di * di)
            for side in range(sides):
                v = (sides - 1 - side) * length + begin * ENTRY
                lr = quad(out, v)
                li = quad(out, v + IMAG)
                tr = (lr * dr + li * di) * scale
                ti = (li * dr - lr * di) * scale
                for e in range(begin, end):
                    w = (side * n + at(row, e)) * WORK
                    v = side * length + e * ENTRY
                    lr = quad(out, v)
                    li = quad(out, v + IMAG)
                    store(work, w, quad(work, w) - lr * tr + li * ti)
                    store(work, w + QUAD, quad(work, w + QUAD) - lr * ti - li * tr)
            if begin + 1 < end:
                links[2, k], links[1, k] = begin + 1, at(links, at(row, begin + 1))
                links[0, at(row, begin + 1)] = k
            k = waiting
        begin = at(start, j)
        end = at(start, j + 1)
        dr = quad(work, j * WORK)
        di = quad(work, j * WORK + QUAD)
        scale = 1.0 / (dr * dr + di * di)
        dr = dr * scale
        di = zero - di * scale
        for side in range(sides):
            store(out, side * length + begin * ENTRY, dr)
            store(out, side * length + begin * ENTRY + IMAG, di)
            for e in range(begin + 1, end):
                w = (side * n + at(row, e)) * WORK
                v = side * length + e * ENTRY
                lr = quad(work, w)
                li = quad(work, w + QUAD)
                store(out, v, lr * dr - li * di)
                store(out, v + IMAG, lr * di + li * dr)
                store(work, w, zero)
                store(work, w + QUAD, zero)
        if begin + 1 < end:
            links[2, j], links[1, j] = begin + 1, at(links, at(row, begin + 1))
            links[0, at(row, begin + 1)] = j


@lean_kernel
def load(f: np.ndarray, x: np.ndarray, w: np.ndarray) -> None:
    """Give every pole in `x` the real right-hand sides `f`, and clear `w` for the sum of their solutions."""
    n = len(f)
    for i in range(len(x)):
        for j in range(n):
            real = like(poles(x, 0), lanes(f, j * LANES))
            for o in range(0, HALF, AT_ONCE * LANES):
                store(x, (i * n + j) * ROW + o, real)
                store(x, (i * n + j) * ROW + HALF + o, like(real, 0.0))
    for j in range(n):
        store(w, j * LANES, like(lanes(f, 0), 0.0))


@inner_kernel
def forward(pattern: tuple[np.ndarray, ...], values: np.ndarray, x: np.ndarray) -> None:
    """Solve with L in place, for every pole."""
    start, row, twin = pattern
    n = len(start) - 1
    j = 0
    while j < n:
        for line in range(0, ROW, LANES):
            prefetch(x, (j + 8) * ROW + line)
        begin = at(start, j)
        end = at(start, j + 1)
        paired = at(twin, j)
        gap = (end - begin - 1) * ENTRY
        for p in range(0, POLES, AT_ONCE):
            o = p * LANES
            ar = poles(x, j * ROW + o)
            ai = poles(x, j * ROW + o + HALF)
            if paired:
                i = (j + 1) * ROW + o
                v = (begin + 1) * ENTRY + p
                lr = spread(values, v)
                li = spread(values, v + IMAG)
                br = poles(x, i) - lr * ar + li * ai
                bi = poles(x, i + HALF) - lr * ai - li * ar
                store(x, i, br)
                store(x, i + HALF, bi)
                for e in range(begin + 2, end):
                    i = at(row, e) * ROW + o
                    v = e * ENTRY + p
                    prefetch(values, v + gap + AHEAD)
                    prefetch(values, v + AHEAD)
                    lr = spread(values, v)
                    li = spread(values, v + IMAG)
                    re = poles(x, i) - lr * ar + li * ai
                    im = poles(x, i + HALF) - lr * ai - li * ar
                    lr = spread(values, v + gap)
                    li = spread(values, v + gap + IMAG)
                    store(x, i, re - lr * br + li * bi)
                    store(x, i + HALF, im - lr * bi - li * br)
            else:
                for e in range(begin + 1, end):
                    i = at(row, e) * ROW + o
                    v = e * ENTRY + p
                    prefetch(values, v + AHEAD)
                    lr = spread(values, v)
                    li = spread(values, v + IMAG)
                    re = poles(x, i) - lr * ar + li * ai
                    im = poles(x, i + HALF) - lr * ai - li * ar
                    store(x, i, re)
                    store(x, i + HALF, im)
        j += 1 + paired


@inner_kernel
def backward(
    pattern: tuple[np.ndarray, ...], values: np.ndarray, residues: np.ndarray, x: np.ndarray, w: np.ndarray
) -> None:
    """Finish the solve that `forward` began in `x`, and add Re Σ residue · x to `w`."""
    start, row, twin = pattern
    j = len(start) - 2
    while j >= 0:
        for line in range(0, ROW, LANES):
            prefetch(x, (j - 8) * ROW + line)
        begin = at(start, j)
        end = at(start, j + 1)
        paired = at(twin, j - 1) if j else 0
        lead = j - paired
        for p in range(0, POLES, AT_ONCE):
            o = p * LANES
            lr = spread(values, begin * ENTRY + p)
            li = spread(values, begin * ENTRY + p + IMAG)
            re = poles(x, j * ROW + o)
            im = poles(x, j * ROW + o + HALF)
            ar = lr * re - li * im
            ai = lr * im + li * re
            if paired:
                diagonal = at(start, lead) * ENTRY + p
                gap = (end - begin) * ENTRY
                lr = spread(values, diagonal)
                li = spread(values, diagonal + IMAG)
                re = poles(x, lead * ROW + o)
                im = poles(x, lead * ROW + o + HALF)
                br = lr * re - li * im
                bi = lr * im + li * re
                for e in range(end - 1, begin, -1):
                    i = at(row, e) * ROW + o
                    v = e * ENTRY + p
                    prefetch(values, v - gap - AHEAD)
                    prefetch(values, v - AHEAD)
                    re = poles(x, i)
                    im = poles(x, i + HALF)
                    lr = spread(values, v)
                    li = spread(values, v + IMAG)
                    ar = ar - lr * re + li * im
                    ai = ai - lr * im - li * re
                    lr = spread(values, v - gap)
                    li = spread(values, v - gap + IMAG)
                    br = br - lr * re + li * im
                    bi = bi - lr * im - li * re
                store(x, j * ROW + o, ar)
                store(x, j * ROW + o + HALF, ai)
                part = spread(residues, p) * ar - spread(residues, p + IMAG) * ai
                store(w, j * LANES, lanes(w, j * LANES) + fold(part))
                lr = spread(values, diagonal + ENTRY)
                li = spread(values, diagonal + ENTRY + IMAG)
                ar, ai = br - lr * ar + li * ai, bi - lr * ai - li * ar
            else:
                for e in range(end - 1, begin, -1):
                    i = at(row, e) * ROW + o
                    v = e * ENTRY + p
                    prefetch(values, v - AHEAD)
                    re = poles(x, i)
                    im = poles(x, i + HALF)
                    lr = spread(values, v)
                    li = spread(values, v + IMAG)
                    ar = ar - lr * re + li * im
                    ai = ai - lr * im - li * re
            store(x, lead * ROW + o, ar)
            store(x, lead * ROW + o + HALF, ai)
            part = spread(residues, p) * ar - spread(residues, p + IMAG) * ai
            store(w, lead * LANES, lanes(w, lead * LANES) + fold(part))
        j = lead - 1


@lean_kernel
def solve(
    pattern: tuple[np.ndarray, ...],
    factors: np.ndarray,
    residues: np.ndarray,
    transposed: bool,
    x: np.ndarray,
    w: np.ndarray,
) -> None:
    """Both sweeps, for each three poles, of what `load` has prepared."""
    upper = factors.shape[1] - 1
    for i in range(len(factors)):
        forward(pattern, factors[i, upper if transposed else 0], x[i])
        backward(pattern, factors[i, 0 if transposed else upper], residues[i], x[i], w)
