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
def solve(
    factor: np.ndarray, opened: int, ends: Ends, origin: int, target: int, homing: float, values: np.ndarray
) -> None:
    """Turn `values` from η into σ. After the open modes they have those of the end `origin`, and then of `target`."""
    for k in range(opened):
        put(values, k, minus_dot(get(values, k), factor, k * (k + 1) // 2, values, 0, k))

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

    minus = np.float64(-1)
    for k in range(opened):
        put(values, k, scaled(times(get(values, k), get(factor, k * (k + 3) // 2)), minus))
    for p in range(pieces):
        put(values, opened + p, scaled(flow, ends.amount[target, p]))
        row = row_start(opened + ends.row[target, p], opened, ends)
        add_multiple(values, 0, scaled(flow, -ends.amount[target, p]), factor, row, opened)
    for k in range(opened - 1, 0, -1):
        add_multiple(values, 0, scaled(get(values, k), minus), factor, k * (k + 1) // 2, k)


@inner_kernel
def add_outer(
    out: np.ndarray, opened: int, ends: Ends, origin: int, target: int, adjoint: np.ndarray, primal: np.ndarray
) -> None:
    """Add the gradient in H, which is the outer product of two σ, to `out`, which has the shape of a factor.

    `origin` and `target` are the ends of the `adjoint`.
    """
    for j in range(opened):
        add_multiple(out, j * (j + 1) // 2, get(adjoint, j), primal, 0, j + 1)
        add_multiple(out, j * (j + 1) // 2, get(primal, j), adjoint, 0, j)
    for p in range(ends.row.shape[1]):
        row = row_start(opened + ends.row[target, p], opened, ends)
        add_multiple(out, row, get(adjoint, opened + p), primal, 0, opened)
        row = row_start(opened + ends.row[origin, p], opened, ends)
        add_multiple(out, row, get(primal, opened + p), adjoint, 0, opened)
        for q in range(ends.row.shape[1]):
            entry = row_start(opened + max(ends.row[target, p], ends.row[origin, q]), opened, ends) + opened
            put(out, entry, plus_times(get(out, entry), get(adjoint, opened + p), get(primal, opened + q)))
