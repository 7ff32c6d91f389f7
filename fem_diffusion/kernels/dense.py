"""Small dense algebra for the solver between sites: matrix products, and complex numbers with one pole in each lane.

Every array is flat. A matrix is given by two lists of offsets, so that entry (i, k) is at `rows[i] + inner[k]`. That
picks out any rows and columns, and transposes, without a copy.
"""

from typing import Any

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel, target_features
from fem_diffusion.kernels.vectors import LANES, QUAD, at, lanes, like, number, quad, store, total

COMPLEX = 2 * LANES
"""Doubles in a complex number of every pole: the real parts, then the imaginary parts."""

Complex = tuple[Any, Any]

_REGISTER = LANES if "+avx512f" in target_features() else QUAD
"""Doubles in the widest vector of which twelve sums fit in the registers."""
_register = lanes if _REGISTER == LANES else quad


@inner_kernel
def clear(out: np.ndarray, size: int) -> None:
    zero = like(lanes(out, 0), 0.0)
    for o in range(0, size, LANES):
        store(out, o, zero)


@inner_kernel
def add(out: np.ndarray, offset: int, vector: Any) -> None:
    store(out, offset, lanes(out, offset) + vector)


@inner_kernel
def add_scaled(out: np.ndarray, start: int, factor: float, values: np.ndarray, offset: int, size: int) -> None:
    for o in range(0, size, LANES):
        add(out, start + o, lanes(values, offset + o) * factor)


@inner_kernel
def add_constant(out: np.ndarray, start: int, value: float, size: int) -> None:
    for o in range(start, start + size, LANES):
        add(out, o, like(lanes(out, o), value))


@inner_kernel
def sum_of(values: np.ndarray, offset: int, size: int) -> float:
    summed = lanes(values, offset)
    for o in range(offset + LANES, offset + size, LANES):
        summed = summed + lanes(values, o)
    return float(total(summed))


@inner_kernel
def add_product(
    out: np.ndarray,
    out_rows: np.ndarray,
    a: np.ndarray,
    a_rows: np.ndarray,
    a_inner: np.ndarray,
    b: np.ndarray,
    b_inner: np.ndarray,
    width: int,
) -> None:
    """out[i, :width] += Σ_k a[i, k] b[k, :width]. `out_rows` and `b_inner` give the ranges of i and k."""
    last = len(out_rows) - 1
    zero = like(lanes(out, 0), 0.0)
    for i in range(0, len(out_rows), 4):
        # Four rows at once fill the registers. Past the end, the last row is repeated and then left out.
        row0 = at(a_rows, i)
        row1 = at(a_rows, min(i + 1, last))
        row2 = at(a_rows, min(i + 2, last))
        row3 = at(a_rows, min(i + 3, last))
        for o in range(0, width, LANES):
            sum0 = sum1 = sum2 = sum3 = zero
            for k in range(len(b_inner)):
                right = lanes(b, at(b_inner, k) + o)
                column = at(a_inner, k)
                sum0 = sum0 + number(a, row0 + column) * right
                sum1 = sum1 + number(a, row1 + column) * right
                sum2 = sum2 + number(a, row2 + column) * right
                sum3 = sum3 + number(a, row3 + column) * right
            add(out, at(out_rows, i) + o, sum0)
            if i + 1 <= last:
                add(out, at(out_rows, i + 1) + o, sum1)
            if i + 2 <= last:
                add(out, at(out_rows, i + 2) + o, sum2)
            if i + 3 <= last:
                add(out, at(out_rows, i + 3) + o, sum3)


@inner_kernel
def _plus_three(sums: Any, left: Any, right: Any) -> Any:
    return sums[0] + left[0] * right, sums[1] + left[1] * right, sums[2] + left[2] * right


@inner_kernel
def _add_three(out: np.ndarray, rows: np.ndarray, i: int, offset: int, sums: Any) -> None:
    store(out, at(rows, i) + offset, _register(out, at(rows, i) + offset) + sums[0])
    if i + 1 < len(rows):
        store(out, at(rows, i + 1) + offset, _register(out, at(rows, i + 1) + offset) + sums[1])
    if i + 2 < len(rows):
        store(out, at(rows, i + 2) + offset, _register(out, at(rows, i + 2) + offset) + sums[2])


@inner_kernel
def add_lanewise_product(
    out: np.ndarray,
    out_rows: np.ndarray,
    a: np.ndarray,
    a_rows: np.ndarray,
    a_inner: np.ndarray,
    b: np.ndarray,
    b_rows: np.ndarray,
    b_inner: np.ndarray,
    width: int,
) -> None:
    """out[i, j, :width] += Σ_k a[i, k, :width] b[j, k, :width]. The length of `b_rows` gives the range of j."""
    zero = like(_register(out, 0), 0.0)
    last_i = len(out_rows) - 1
    last_j = len(b_rows) - 1
    for j in range(0, len(b_rows), 4):
        # Three values of i and four of j fill the registers. Past the end, the last is repeated and then left out.
        b0 = at(b_rows, j)
        b1 = at(b_rows, min(j + 1, last_j))
        b2 = at(b_rows, min(j + 2, last_j))
        b3 = at(b_rows, min(j + 3, last_j))
        for i in range(0, len(out_rows), 3):
            a0 = at(a_rows, i)
            a1 = at(a_rows, min(i + 1, last_i))
            a2 = at(a_rows, min(i + 2, last_i))
            for o in range(0, width, _REGISTER):
                sums0 = sums1 = sums2 = sums3 = (zero, zero, zero)
                for k in range(len(b_inner)):
                    in_a = at(a_inner, k) + o
                    in_b = at(b_inner, k) + o
                    left = (_register(a, a0 + in_a), _register(a, a1 + in_a), _register(a, a2 + in_a))
                    sums0 = _plus_three(sums0, left, _register(b, b0 + in_b))
                    sums1 = _plus_three(sums1, left, _register(b, b1 + in_b))
                    sums2 = _plus_three(sums2, left, _register(b, b2 + in_b))
                    sums3 = _plus_three(sums3, left, _register(b, b3 + in_b))
                _add_three(out, out_rows, i, j * width + o, sums0)
                if j + 1 <= last_j:
                    _add_three(out, out_rows, i, (j + 1) * width + o, sums1)
                if j + 2 <= last_j:
                    _add_three(out, out_rows, i, (j + 2) * width + o, sums2)
                if j + 3 <= last_j:
                    _add_three(out, out_rows, i, (j + 3) * width + o, sums3)


@inner_kernel
def get(values: np.ndarray, index: int) -> Complex:
    return lanes(values, index * COMPLEX), lanes(values, index * COMPLEX + LANES)


@inner_kernel
def put(values: np.ndarray, index: int, z: Complex) -> None:
    store(values, index * COMPLEX, z[0])
    store(values, index * COMPLEX + LANES, z[1])


@inner_kernel
def times(y: Complex, z: Complex) -> Complex:
    return y[0] * z[0] - y[1] * z[1], y[0] * z[1] + y[1] * z[0]


@inner_kernel
def plus_times(x: Complex, y: Complex, z: Complex) -> Complex:
    """x + y z"""
    return x[0] + y[0] * z[0] - y[1] * z[1], x[1] + y[0] * z[1] + y[1] * z[0]


@inner_kernel
def minus_times(x: Complex, y: Complex, z: Complex) -> Complex:
    """x - y z"""
    return x[0] - y[0] * z[0] + y[1] * z[1], x[1] - y[0] * z[1] - y[1] * z[0]


@inner_kernel
def negative(z: Complex) -> Complex:
    return 0.0 - z[0], 0.0 - z[1]


@inner_kernel
def scaled(z: Complex, factor: float) -> Complex:
    return z[0] * factor, z[1] * factor


@inner_kernel
def plus_scaled(y: Complex, z: Complex, factor: float) -> Complex:
    """y + z × a real factor"""
    return y[0] + z[0] * factor, y[1] + z[1] * factor


@inner_kernel
def reciprocal(z: Complex) -> Complex:
    scale = 1.0 / (z[0] * z[0] + z[1] * z[1])
    return z[0] * scale, 0.0 - z[1] * scale


@inner_kernel
def real_sum(y: Complex, z: Complex) -> float:
    """Re Σ y z, over the poles."""
    return float(total(y[0] * z[0] - y[1] * z[1]))


@inner_kernel
def minus_dot(z: Complex, a: np.ndarray, a_start: int, b: np.ndarray, b_start: int, count: int) -> Complex:
    """z - Σ_k a[a_start + k] b[b_start + k]"""
    real, imaginary = z
    more_real = more_imaginary = like(real, 0.0)  # four sums need not wait for each other
    for k in range(count):
        left = get(a, a_start + k)
        right = get(b, b_start + k)
        real = real - left[0] * right[0]
        more_real = more_real + left[1] * right[1]
        imaginary = imaginary - left[0] * right[1]
        more_imaginary = more_imaginary - left[1] * right[0]
    return real + more_real, imaginary + more_imaginary


@inner_kernel
def add_multiple(out: np.ndarray, out_start: int, z: Complex, a: np.ndarray, a_start: int, count: int) -> None:
    """out[out_start + k] += z a[a_start + k]"""
    for k in range(count):
        put(out, out_start + k, plus_times(get(out, out_start + k), z, get(a, a_start + k)))
