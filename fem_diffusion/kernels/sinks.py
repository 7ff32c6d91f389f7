"""The sources that open traps and homing add during one stretch of time, solved for at each pole of the exponential.

At the pole ζ_r the field on the modes is y = η + H σ, where H = Σ_i W_i / (ζ_r + u_i) and η is the field without
sources. A trap is the source σ = -κ y on its modes, with κ = hazard × k. Homing reads the field at one *end*, the
whole landscape, and puts ν = (the homing) × (that reading) in at the other, the home. Backwards in time the ends swap.

So the matrix 1 / κ + H on the open modes is factored as L D Lᵀ, with the modes of all the ends as a border. Row j of
the factor holds L, and 1 / D on the diagonal. With homing it has one more column, for the whole landscape, which holds
the Schur complement: the response between the ends while the traps are open.
"""

from typing import NamedTuple

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel, lean_kernel
from fem_diffusion.kernels.dense import (
    COMPLEX,
    add_multiple,
    add_product,
    clear,
    get,
    minus_dot,
    minus_times,
    negative,
    plus_scaled,
    plus_times,
    put,
    reciprocal,
    scaled,
    times,
)
from fem_diffusion.kernels.vectors import at, like, scalar


class Ends(NamedTuple):
    """The ends of a flight home: each site, and last the whole landscape. Without homing the arrays are empty."""

    border: np.ndarray
    """The modes that they use. The first is that of the whole landscape."""
    row: np.ndarray
    """(ends, most pieces): indices into `border`."""
    amount: np.ndarray
    """(ends, most pieces): the weight of each of those modes; 0 for padding."""


class Offsets(NamedTuple):
    """Lists of evenly spaced offsets, long enough for every use."""

    doubles: np.ndarray
    complexes: np.ndarray
    modes: np.ndarray
    """Of the modes in a field. Each has a double for every node."""
    fields: np.ndarray
    """Of whole fields, such as the rows of W. There is one for each mode."""


@inner_kernel
def row_start(row: int, opened: int, ends: Ends) -> int:
    """The number of entries before a row of the factor."""
    width = opened + min(len(ends.border), 1)
    triangle = min(row, width)
    return triangle * (triangle + 1) // 2 + (row - triangle) * width


@inner_kernel
def list_entries(modes: np.ndarray, ends: Ends, offsets: Offsets, out: np.ndarray) -> int:
    """Write the offset in W of each entry of the factor, and return their number."""
    count = 0
    for j in range(len(modes) + len(ends.border)):
        row = at(offsets.fields, at(modes, j) if j < len(modes) else at(ends.border, j - len(modes)))
        for k in range(min(j + 1, len(modes))):
            out[count] = row + at(offsets.modes, at(modes, k))
            count += 1
        if j >= len(modes):
            out[count] = row + at(offsets.modes, at(ends.border, 0))
            count += 1
    return count


@lean_kernel
def factorise(
    response: np.ndarray,
    resolvent: np.ndarray,
    modes: np.ndarray,
    strength: np.ndarray,
    ends: Ends,
    offsets: Offsets,
    entries: np.ndarray,
    factor: np.ndarray,
) -> None:
    """Fill one stretch's `factor`. `resolvent` is 1 / (ζ_r + u_i) by node, `strength` is κ, and `entries` is room."""
    opened = len(modes)
    count = list_entries(modes, ends, offsets, entries)
    by_node = offsets.complexes[: len(resolvent) // COMPLEX]
    clear(factor, count * COMPLEX)
    add_product(factor, offsets.complexes[:count], response, entries, offsets.doubles, resolvent, by_node, COMPLEX)

    for j in range(opened + len(ends.border)):
        row = row_start(j, opened, ends)
        for k in range(min(j, opened + 1)):
            put(factor, row + k, minus_dot(get(factor, row + k), factor, k * (k + 1) // 2, factor, row, k))
        pivot = get(factor, row + min(j, opened))
        for k in range(min(j, opened)):
            entry = get(factor, row + k)
            multiplier = times(entry, get(factor, k * (k + 3) // 2))
            pivot = minus_times(pivot, entry, multiplier)
            put(factor, row + k, multiplier)
        if j < opened:
            put(factor, row + j, reciprocal((pivot[0] + 1 / scalar(strength, j), pivot[1])))


@inner_kernel
def solve_lower(factor: np.ndarray, opened: int, values: np.ndarray, starts: np.ndarray) -> None:
    """Multiply by L⁻¹ the `values` of some columns, which begin at `starts`. Each row of L is read once for all."""
    for k in range(opened):
        for start in starts:
            put(values, start + k, minus_dot(get(values, start + k), factor, k * (k + 1) // 2, values, start, k))


@inner_kernel
def solve_upper(factor: np.ndarray, opened: int, values: np.ndarray, starts: np.ndarray) -> None:
    """Likewise by the transpose of L⁻¹."""
    for k in range(opened - 1, 0, -1):
        for start in starts:
            add_multiple(values, start, negative(get(values, start + k)), factor, k * (k + 1) // 2, k)


@inner_kernel
def solve_middle(
    factor: np.ndarray, opened: int, ends: Ends, origin: int, target: int, homing: float, values: np.ndarray
) -> None:
    """What lies between those two, for one column: -1 / D, and the flow home. The three turn η into σ.

    After the open modes, `values` has those of the end `origin` at first, and those of `target` at last.
    """
    pieces = ends.row.shape[1]
    home = min(origin, target)
    zero = like(get(values, 0)[0], 0.0)
    flow = loop = (zero, zero)
    for p in range(pieces):
        row = row_start(opened + ends.row[origin, p], opened, ends)
        reading = minus_dot(get(values, opened + p), factor, row, values, 0, opened)
        flow = plus_scaled(flow, reading, homing * ends.amount[origin, p])
        row = row_start(opened + ends.row[home, p], opened, ends)
        loop = plus_scaled(loop, get(factor, row + opened), -homing * ends.amount[home, p])
    flow = times(flow, reciprocal((loop[0] + 1.0, loop[1])))

    for k in range(opened):
        put(values, k, negative(times(get(values, k), get(factor, k * (k + 3) // 2))))
    for p in range(pieces):
        put(values, opened + p, scaled(flow, ends.amount[target, p]))
        row = row_start(opened + ends.row[target, p], opened, ends)
        add_multiple(values, 0, scaled(flow, -ends.amount[target, p]), factor, row, opened)


@inner_kernel
def add_outer(
    out: np.ndarray, opened: int, adjoint: np.ndarray, starts: np.ndarray, primal: np.ndarray, primal_starts: np.ndarray
) -> None:
    """Add the gradient in H on the open modes to `out`, which has the shape of a factor.

    It is the outer product of the two sweeps' σ, summed over the columns whose σ begin at the `starts`. Those
    count complex numbers, and the `primal_starts` doubles.
    """
    for j in range(opened):
        row = j * (j + 1) // 2
        for i in range(len(starts)):
            add_multiple(out, row, get(adjoint, at(starts, i) + j), primal[at(primal_starts, i) :], 0, j + 1)
            add_multiple(out, row, get(primal[at(primal_starts, i) :], j), adjoint, at(starts, i), j)


@inner_kernel
def add_outer_of_ends(
    out: np.ndarray, opened: int, ends: Ends, origin: int, target: int, adjoint: np.ndarray, primal: np.ndarray
) -> None:
    """Likewise on the border, for one column. `origin` and `target` are the ends of the `adjoint`."""
    for p in range(ends.row.shape[1]):
        row = row_start(opened + ends.row[target, p], opened, ends)
        add_multiple(out, row, get(adjoint, opened + p), primal, 0, opened)
        row = row_start(opened + ends.row[origin, p], opened, ends)
        add_multiple(out, row, get(primal, opened + p), adjoint, 0, opened)
        for q in range(ends.row.shape[1]):
            entry = row_start(opened + max(ends.row[target, p], ends.row[origin, q]), opened, ends) + opened
            put(out, entry, plus_times(get(out, entry), get(adjoint, opened + p), get(primal, opened + q)))
