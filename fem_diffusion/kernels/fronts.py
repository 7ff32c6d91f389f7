"""Eliminating the landscape: the Schur complement of [[z M + A, B], [Bᵀ, 0]] on the sites' modes, and its adjoint.

The method is multifrontal LDLᵀ. A *front* is a dense, symmetric matrix on some rows, in descending order. Its last rows
are its pivots; what is left of the others is added to its parent. The last front has the modes and no pivot.
A front is stored as its lower triangle, row by row. Each entry is four poles' real parts, then their imaginary parts.
"""

from typing import NamedTuple

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel, lean_kernel
from fem_diffusion.kernels.dense import Complex, add, clear, minus_times, reciprocal, times
from fem_diffusion.kernels.vectors import QUAD, at, lanes, like, quad, scalar, store

CELL = 2 * QUAD
"""Doubles in an entry."""
PANEL = 8
"""Pivots that share one pass over a front. More would push their own rows out of the cache."""


class Tree(NamedTuple):
    """The fronts, each before its parent."""

    first_row: np.ndarray
    """Front k has `rows[first_row[k]:first_row[k + 1]]`."""
    rows: np.ndarray
    pivots: np.ndarray
    """How many each front has."""
    home: np.ndarray
    """Each front's offset in the work space."""
    first_child: np.ndarray
    children: np.ndarray


class Entries(NamedTuple):
    """The matrix's upper triangle, by unknown."""

    first: np.ndarray
    column: np.ndarray
    kind: np.ndarray
    """The habitat, or one more for an entry of B, which takes the place of the stiffness."""
    mass: np.ndarray
    stiffness: np.ndarray


@lean_kernel
def merge_columns(parent: np.ndarray, counts: np.ndarray, passes: float, overhead: float, last: np.ndarray) -> None:
    """Mark the last pivot of each front. A column's front takes in its parent where the extra zeros cost less.

    A front of its own costs as much as `passes` eliminations of one pivot, and an `overhead`.
    """
    pivots = 0
    for j in range(len(last)):
        pivots += 1
        last[j] = j + 1 == len(last) or parent[j] != j + 1
        if not last[j]:
            rest = counts[j] - 1.0
            joined = counts[j + 1] + 0.0
            last[j] = pivots * (joined - rest) * (joined + rest + pivots) > passes * rest * rest + overhead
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
        even += -freed if stack[k] else kept
        odd += kept if stack[k] else -freed
        if parent[k] >= 0:
            home[parent[k]] += kept
    return most


@inner_kernel
def _get(values: np.ndarray, offset: int) -> Complex:
    return quad(values, offset), quad(values, offset + QUAD)


@inner_kernel
def _put(values: np.ndarray, offset: int, z: Complex) -> None:
    store(values, offset, z[0])
    store(values, offset + QUAD, z[1])


@inner_kernel
def _row(i: int) -> int:
    """The offset of a row in its front."""
    return (i * (i + 1) >> 1) * CELL


@inner_kernel
def _place_rows(tree: Tree, k: int, place: np.ndarray) -> int:
    """Note where front k holds each of its rows, and return their number."""
    begin = at(tree.first_row, k)
    size = at(tree.first_row, k + 1) - begin
    for i in range(size):
        place[at(tree.rows, begin + i)] = i
    return size


@inner_kernel
def _pass_on(tree: Tree, k: int, place: np.ndarray, work: np.ndarray, upwards: bool) -> None:
    """Add what is left of its children to front k; or, downwards, copy the same entries to them."""
    in_parent = len(place) // 2
    for c in range(at(tree.first_child, k), at(tree.first_child, k + 1)):
        child = at(tree.children, c)
        own = at(tree.home, child)
        begin = at(tree.first_row, child)
        for i in range(at(tree.first_row, child + 1) - begin - at(tree.pivots, child)):
            position = at(place, at(tree.rows, begin + i))
            place[in_parent + i] = position * CELL
            row = at(tree.home, k) + _row(position)
            for j in range(i + 1):
                if upwards:
                    add(work, row + at(place, in_parent + j), lanes(work, own))
                else:
                    store(work, own, lanes(work, row + at(place, in_parent + j)))
                own += CELL


@inner_kernel
def _eliminate_one(front: np.ndarray, p: int, lowest: int, factor: np.ndarray, column: int) -> None:
    """Put row p, over its diagonal, in `factor` from `column`. Subtract its multiples from the rows `lowest:p`."""
    pivot = _row(p)
    inverse = reciprocal(_get(front, pivot + p * CELL))
    for i in range(0, p * CELL, CELL):
        _put(factor, column + i, times(_get(front, pivot + i), inverse))
    for i in range(lowest, p):
        multiplier = _get(factor, column + i * CELL)
        row = _row(i)
        for j in range(0, (i + 1) * CELL, CELL):
            _put(front, row + j, minus_times(_get(front, row + j), multiplier, _get(front, pivot + j)))


@inner_kernel
def _subtract_panel(front: np.ndarray, rows: int, lowest: int, top: int, factor: np.ndarray) -> None:
    """Subtract the pivots `lowest:top` from an even number of the first `rows`, two rows by two columns at a time.

    `factor` begins with the column of the last of those pivots.
    """
    for i in range(0, rows, 2):
        row0 = _row(i)
        row1 = _row(i + 1)
        for j in range(0, (i + 1) * CELL, 2 * CELL):
            z00 = _get(front, row0 + j)
            z01 = _get(front, row0 + j + CELL)
            z10 = _get(front, row1 + j)
            z11 = _get(front, row1 + j + CELL)
            left = i * CELL
            right = _row(top - 1) + j
            for length in range((top - 1) * CELL, (lowest - 1) * CELL, -CELL):
                left0 = _get(factor, left)
                left1 = _get(factor, left + CELL)
                right0 = _get(front, right)
                z00 = minus_times(z00, left0, right0)
                z10 = minus_times(z10, left1, right0)
                right1 = _get(front, right + CELL)
                z01 = minus_times(z01, left0, right1)
                z11 = minus_times(z11, left1, right1)
                left += length
                right -= length
            _put(front, row0 + j, z00)
            if j < i * CELL:  # else it lies beyond the diagonal
                _put(front, row0 + j + CELL, z01)
            _put(front, row1 + j, z10)
            _put(front, row1 + j + CELL, z11)


@lean_kernel
def eliminate(
    tree: Tree,
    entries: Entries,
    weights: np.ndarray,
    shifts: np.ndarray,
    place: np.ndarray,
    work: np.ndarray,
    factor: np.ndarray,
    keep: bool,
) -> None:
    """Leave the Schur complement in the last front's home in `work`, and with `keep` the columns of L in `factor`.

    `weights[kind]` is a, b and c for the entries (z a + b) mass + c stiffness. `place` is work space: a number for
    each row, and then one for each row of a front. Without `keep`, `factor` needs room for one panel.
    """
    real_shift = quad(shifts, 0)
    imaginary_shift = quad(shifts, QUAD)
    column = np.int64(0)
    for k in range(len(tree.pivots)):
        size = _place_rows(tree, k, place)
        rest = size - at(tree.pivots, k)
        front = work[at(tree.home, k) :]
        clear(front, _row(size))
        _pass_on(tree, k, place, work, np.bool_(True))
        for p in range(rest, size):
            unknown = at(tree.rows, at(tree.first_row, k) + p)
            for e in range(at(entries.first, unknown), at(entries.first, unknown + 1)):
                target = _row(p) + at(place, at(entries.column, e)) * CELL
                own = 3 * at(entries.kind, e)
                mass = scalar(entries.mass, e)
                shifted = scalar(weights, own) * mass
                other = scalar(weights, own + 1) * mass + scalar(weights, own + 2) * scalar(entries.stiffness, e)
                store(front, target, quad(front, target) + real_shift * shifted + other)
                store(front, target + QUAD, quad(front, target + QUAD) + imaginary_shift * shifted)

        top = size
        while top > rest:
            # A panel's pivots are subtracted one by one from its own rows, and then all together from the others.
            lowest = max(top - PANEL, rest)
            together = lowest - lowest % 2 if top - lowest > 1 else 0
            panel = column = column * keep
            for p in range(top - 1, lowest - 1, -1):
                _eliminate_one(front, p, together, factor, column)
                column += p * CELL
            _subtract_panel(front, together, lowest, top, factor[panel:])
            top = lowest


@inner_kernel
def _multiply_pair(front: np.ndarray, i: int, known: int, p: int, factor: np.ndarray, column: int) -> None:
    """Set the entries i and i + 1 of the rows p and p + 1 to -Z l, over the first `known` rows, which are even.

    `column` is the offset of pivot p's l in `factor`. That of the next pivot lies just before it.
    """
    zero = like(quad(front, 0), 0.0)
    z00 = z01 = z10 = z11 = (zero, zero)
    next_column = column - (p + 1) * CELL
    # Up to the diagonal the two rows of Z are stored as rows, and beyond it as columns.
    first = _row(i)
    second = _row(i + 1)
    for j in range(0, known * CELL, CELL):
        left0 = _get(factor, column + j)
        left1 = _get(factor, next_column + j)
        right0 = _get(front, first)
        z00 = minus_times(z00, left0, right0)
        z10 = minus_times(z10, left1, right0)
        right1 = _get(front, second)
        z01 = minus_times(z01, left0, right1)
        z11 = minus_times(z11, left1, right1)
        first += CELL if j < i * CELL else j + CELL
        second += CELL if j <= i * CELL else j + CELL
    _put(front, _row(p) + i * CELL, z00)
    _put(front, _row(p) + (i + 1) * CELL, z01)
    _put(front, _row(p + 1) + i * CELL, z10)
    _put(front, _row(p + 1) + (i + 1) * CELL, z11)


@inner_kernel
def _restore_one(front: np.ndarray, p: int, known: int, factor: np.ndarray, column: int) -> None:
    """Complete row p as -Z l, where l is its column of L. The part of the first `known` rows is in it already."""
    pivot = _row(p)
    zero = like(quad(front, 0), 0.0)
    for i in range(known, p):
        # Each entry of the triangle serves twice.
        row = _row(i)
        multiplier = _get(factor, column + i * CELL)
        diagonal = _get(front, row + i * CELL)
        by_real = (diagonal[0] * multiplier[0], diagonal[0] * multiplier[1])
        by_imaginary = (diagonal[1] * multiplier[0], diagonal[1] * multiplier[1])
        for j in range(0, i * CELL, CELL):
            z = _get(front, row + j)
            other = _get(factor, column + j)
            by_real = (by_real[0] + z[0] * other[0], by_real[1] + z[0] * other[1])
            by_imaginary = (by_imaginary[0] + z[1] * other[0], by_imaginary[1] + z[1] * other[1])
            _put(front, pivot + j, minus_times(_get(front, pivot + j), z, multiplier))
        _put(front, pivot + i * CELL, (by_imaginary[1] - by_real[0], zero - by_real[1] - by_imaginary[0]))
    diagonal = (zero, zero)
    for i in range(0, p * CELL, CELL):
        diagonal = minus_times(diagonal, _get(front, pivot + i), _get(factor, column + i))
    _put(front, pivot + p * CELL, diagonal)


@lean_kernel
def restore(
    tree: Tree,
    entries: Entries,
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
    column = len(factor)
    for k in range(len(tree.pivots) - 1, -1, -1):
        size = _place_rows(tree, k, place)
        rest = size - at(tree.pivots, k)
        front = work[at(tree.home, k) :]
        for lowest in range(rest, size, PANEL):
            # The rows before a panel act on its pivots two by two. A last odd pivot is left to itself.
            top = min(lowest + PANEL, size)
            paired = top - (top - lowest) % 2
            known = lowest - lowest % 2
            for i in range(0, known if paired > lowest else 0, 2):
                own = column
                for p in range(lowest, paired, 2):
                    _multiply_pair(front, i, known, p, factor, own - p * CELL)
                    own -= (2 * p + 1) * CELL
            for p in range(lowest, top):
                column -= p * CELL
                _restore_one(front, p, known if p < paired else 0, factor, column)

        for p in range(rest, size):
            unknown = at(tree.rows, at(tree.first_row, k) + p)
            if len(diagonal):
                store(diagonal, unknown * CELL, lanes(front, _row(p) + p * CELL))
            for e in range(at(entries.first, unknown), at(entries.first, unknown + 1)):
                other = at(entries.column, e)
                z = lanes(front, _row(p) + at(place, other) * CELL) * (1.0 if other == unknown else 2.0)
                add(sums, 2 * at(entries.kind, e) * CELL, z * scalar(entries.mass, e))
                add(sums, (2 * at(entries.kind, e) + 1) * CELL, z * scalar(entries.stiffness, e))
        _pass_on(tree, k, place, work, np.bool_(False))
