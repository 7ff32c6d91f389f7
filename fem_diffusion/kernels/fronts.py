"""Eliminating the landscape: the Schur complement of [[z M + A, B], [Bᵀ, 0]] on the sites' modes, and its adjoint.

The method is multifrontal LDLᵀ. A *front* is a dense, symmetric matrix on some rows, in descending order. Its last rows
are its pivots; what is left of the others is added to its parent. The last front has the modes and no pivot.
A front is stored as its lower triangle, row by row. Each entry is four poles' real parts, then their imaginary parts.

`tree` is `fem.fronts.Fronts.tree`, and `entries` its `entries`.
"""

from typing import Any

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel, lean_kernel
from fem_diffusion.kernels.vectors import QUAD, at, lanes, like, quad, scalar, store

CELL = 2 * QUAD
"""Doubles in an entry."""
_PASSES = 2.5
"""What clearing a front and adding it to its parent cost, in eliminations of one pivot. Above it, merging pays."""


@lean_kernel
def merge_columns(parent: np.ndarray, counts: np.ndarray, last: np.ndarray) -> None:
    """Mark the last pivot of each front. A column's front takes in its parent where the extra zeros cost less."""
    pivots = 0
    for j in range(len(last)):
        pivots += 1
        last[j] = j + 1 == len(last) or parent[j] != j + 1
        if not last[j]:
            rest = counts[j] - 1.0
            joined = counts[j + 1] + 0.0
            last[j] = pivots * (joined - rest) * (joined + rest + pivots) > _PASSES * rest * rest + 40
        if last[j]:
            pivots = 0


@lean_kernel
def place_fronts(parent: np.ndarray, sizes: np.ndarray, pivots: np.ndarray, stack: np.ndarray, home: np.ndarray) -> int:
    """Give each front a `home` on one of two stacks, so that none overlaps its children. Returns a stack's length."""
    stack[len(parent) - 1] = 0
    for k in range(len(parent) - 2, -1, -1):
        stack[k] = 1 - stack[parent[k]]
    for k in range(len(parent)):
        home[k] = 0  # until a front is placed, the room that its children hold
    even = odd = most = 0
    for k in range(len(parent)):
        freed = home[k]
        rest = sizes[k] - pivots[k]
        home[k] = odd if stack[k] else even
        kept = rest * (rest + 1) // 2
        most = max(most, home[k] + sizes[k] * (sizes[k] + 1) // 2)
        even, odd = (even - freed, odd + kept) if stack[k] else (even + kept, odd - freed)
        if parent[k] >= 0:
            home[parent[k]] += kept
    return most


@inner_kernel
def _eliminate_one(work: np.ndarray, base: int, p: int, lowest: int, out: np.ndarray, o: int) -> None:
    """Put pivot row p, over its diagonal, in `out` from `o`. Subtract its multiples from the rows `lowest:p`."""
    pivot = base + p * (p + 1) // 2 * CELL
    dr = quad(work, pivot + p * CELL)
    di = quad(work, pivot + p * CELL + QUAD)
    scale = 1.0 / (dr * dr + di * di)
    dr = dr * scale
    di = di * scale
    for i in range(0, p * CELL, CELL):
        ar = quad(work, pivot + i)
        ai = quad(work, pivot + i + QUAD)
        store(out, o + i, ar * dr + ai * di)
        store(out, o + i + QUAD, ai * dr - ar * di)
    for i in range(lowest, p):
        lr = quad(out, o + i * CELL)
        li = quad(out, o + i * CELL + QUAD)
        row = base + i * (i + 1) // 2 * CELL
        for j in range(0, (i + 1) * CELL, CELL):
            ar = quad(work, pivot + j)
            ai = quad(work, pivot + j + QUAD)
            store(work, row + j, quad(work, row + j) - lr * ar + li * ai)
            store(work, row + j + QUAD, quad(work, row + j + QUAD) - lr * ai - li * ar)


@lean_kernel
def eliminate(
    tree: Any,
    entries: Any,
    weights: np.ndarray,
    shifts: np.ndarray,
    place: np.ndarray,
    work: np.ndarray,
    factor: np.ndarray,
    keep: bool,
) -> None:
    """Leave the Schur complement in the last front's home in `work`, and with `keep` the columns of L in `factor`.

    `weights[kind]` is a, b and c for the entries (z a + b) mass + c stiffness. `place` is work space: a number for
    each row, and then one for each row of a front.
    """
    first_row, rows, pivots, home, first_child, children = tree
    first, column, kind, mass, stiffness = entries
    zr = quad(shifts, 0)
    zi = quad(shifts, QUAD)
    zero = like(lanes(work, 0), 0.0)
    relative = len(place) // 2
    o = np.int64(0)
    for k in range(len(pivots)):
        begin = at(first_row, k)
        size = at(first_row, k + 1) - at(first_row, k)
        base = at(home, k)
        rest = size - at(pivots, k)
        for i in range(size):
            place[at(rows, begin + i)] = i
        for i in range(size * (size + 1) // 2):
            store(work, base + i * CELL, zero)
        for c in range(at(first_child, k), at(first_child, k + 1)):
            child = at(children, c)
            source = at(home, child)
            its = at(first_row, child)
            for i in range(at(first_row, child + 1) - its - at(pivots, child)):
                own = at(place, at(rows, its + i))
                place[relative + i] = own * CELL
                row = base + own * (own + 1) // 2 * CELL
                for j in range(i + 1):
                    target = row + at(place, relative + j)
                    store(work, target, lanes(work, target) + lanes(work, source))
                    source += CELL
        for p in range(rest, size):
            node = at(rows, begin + p)
            row = base + p * (p + 1) // 2 * CELL
            for e in range(at(first, node), at(first, node + 1)):
                target = row + at(place, at(column, e)) * CELL
                w = 3 * at(kind, e)
                a = scalar(weights, w) * scalar(mass, e)
                other = scalar(weights, w + 1) * scalar(mass, e) + scalar(weights, w + 2) * scalar(stiffness, e)
                store(work, target, quad(work, target) + zr * a + other)
                store(work, target + QUAD, quad(work, target + QUAD) + zi * a)

        # Two pivots at a time halve the traffic to the front.
        p = size - 1
        while p >= rest:
            o *= keep
            paired = p > rest
            second = o + p * CELL
            _eliminate_one(work, base, p, p - 1 if paired else 0, factor, o)
            if not paired:
                o = second
                break
            _eliminate_one(work, base, p - 1, p - 1, factor, second)
            one = base + p * (p + 1) // 2 * CELL
            two = base + p * (p - 1) // 2 * CELL
            row = base
            for i in range(0, (p - 1) * CELL, CELL):
                lr = quad(factor, o + i)
                li = quad(factor, o + i + QUAD)
                mr = quad(factor, second + i)
                mi = quad(factor, second + i + QUAD)
                for j in range(0, i + CELL, CELL):
                    ar = quad(work, one + j)
                    ai = quad(work, one + j + QUAD)
                    br = quad(work, two + j)
                    bi = quad(work, two + j + QUAD)
                    store(work, row + j, quad(work, row + j) - lr * ar + li * ai - mr * br + mi * bi)
                    store(work, row + j + QUAD, quad(work, row + j + QUAD) - lr * ai - li * ar - mr * bi - mi * br)
                row += i + CELL
            o = second + (p - 1) * CELL
            p = p - 2


@lean_kernel
def restore(
    tree: Any,
    entries: Any,
    place: np.ndarray,
    work: np.ndarray,
    factor: np.ndarray,
    sums: np.ndarray,
    diagonal: np.ndarray,
) -> None:
    """Reverse the elimination, given a symmetric W in the last front's home.

    With X = (z M + A)⁻¹ B, this finds Z = X W Xᵀ wherever the matrix has an entry. It adds Z · mass and Z · stiffness
    to `sums[kind]`, and writes the `diagonal` of Z if there is room for it.
    """
    first_row, rows, pivots, home, first_child, children = tree
    first, column, kind, mass, stiffness = entries
    zero = like(quad(work, 0), 0.0)
    relative = len(place) // 2
    o = len(factor)
    for k in range(len(pivots) - 1, -1, -1):
        begin = at(first_row, k)
        size = at(first_row, k + 1) - at(first_row, k)
        base = at(home, k)
        for i in range(size):
            place[at(rows, begin + i)] = i
        for p in range(size - at(pivots, k), size):
            # The pivot's row is -Z l, where l is its column of L. Each entry of the triangle serves twice.
            o = o - p * CELL
            pivot = base + p * (p + 1) // 2 * CELL
            row = base
            for i in range(0, p * CELL, CELL):
                lr = quad(factor, o + i)
                li = quad(factor, o + i + QUAD)
                zr = quad(work, row + i)
                zi = quad(work, row + i + QUAD)
                rr = zr * lr
                ii = zi * li
                ri = zr * li
                ir = zi * lr
                for j in range(0, i, CELL):
                    zr = quad(work, row + j)
                    zi = quad(work, row + j + QUAD)
                    mr = quad(factor, o + j)
                    mi = quad(factor, o + j + QUAD)
                    rr = rr + zr * mr
                    ii = ii + zi * mi
                    ri = ri + zr * mi
                    ir = ir + zi * mr
                    store(work, pivot + j, quad(work, pivot + j) - zr * lr + zi * li)
                    store(work, pivot + j + QUAD, quad(work, pivot + j + QUAD) - zr * li - zi * lr)
                store(work, pivot + i, ii - rr)
                store(work, pivot + i + QUAD, zero - ri - ir)
                row += i + CELL
            rr = ri = zero
            for i in range(0, p * CELL, CELL):
                lr = quad(factor, o + i)
                li = quad(factor, o + i + QUAD)
                zr = quad(work, pivot + i)
                zi = quad(work, pivot + i + QUAD)
                rr = rr - (zr * lr - zi * li)
                ri = ri - (zr * li + zi * lr)
            store(work, pivot + p * CELL, rr)
            store(work, pivot + p * CELL + QUAD, ri)

            node = at(rows, begin + p)
            if len(diagonal):
                store(diagonal, node * CELL, lanes(work, pivot + p * CELL))
            for e in range(at(first, node), at(first, node + 1)):
                z = lanes(work, pivot + at(place, at(column, e)) * CELL) * (1.0 if at(column, e) == node else 2.0)
                s = 2 * at(kind, e) * CELL
                store(sums, s, lanes(sums, s) + z * scalar(mass, e))
                store(sums, s + CELL, lanes(sums, s + CELL) + z * scalar(stiffness, e))
        for c in range(at(first_child, k), at(first_child, k + 1)):
            child = at(children, c)
            target = at(home, child)
            its = at(first_row, child)
            for i in range(at(first_row, child + 1) - its - at(pivots, child)):
                own = at(place, at(rows, its + i))
                place[relative + i] = own * CELL
                row = base + own * (own + 1) // 2 * CELL
                for j in range(i + 1):
                    store(work, target, lanes(work, row + at(place, relative + j)))
                    target += CELL
