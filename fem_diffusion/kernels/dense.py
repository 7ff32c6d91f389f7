"""Small dense algebra for the solver between sites: matrix products, and complex numbers with one pole in each lane.

Every array is flat. A matrix is given by two lists of offsets, so that entry (i, k) is at `rows[i] + inner[k]`. That
picks out any rows and columns, and transposes, without a copy.
"""

from typing import Any

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel
from fem_diffusion.kernels.vectors import LANES, at, lanes, like, number, store, total

COMPLEX = 2 * LANES
"""Doubles in a complex number of every pole: the real parts, then the imaginary parts."""

Complex = tuple[Any, Any]


@inner_kernel
def clear(out: np.ndarray, size: int) -> None:
    zero = like(lanes(out, 0), 0.0)
    for o in range(0, size, LANES):
        store(out, o, zero)


@inner_kernel
def add(out: np.ndarray, offset: int, vector: Any) -> None:
    store(out, offset, lanes(out, offset) + vector)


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
    zero = like(lanes(out, 0), 0.0)
    for j in range(0, len(b_rows), 2):
        second_j = min(j + 1, len(b_rows) - 1)
        b0 = at(b_rows, j)
        b1 = at(b_rows, second_j)
        for i in range(0, len(out_rows), 2):
            second_i = min(i + 1, len(out_rows) - 1)
            a0 = at(a_rows, i)
            a1 = at(a_rows, second_i)
            for o in range(0, width, LANES):
                sum00 = sum01 = sum10 = sum11 = zero
                for k in range(len(b_inner)):
                    left0 = lanes(a, a0 + at(a_inner, k) + o)
                    left1 = lanes(a, a1 + at(a_inner, k) + o)
                    right0 = lanes(b, b0 + at(b_inner, k) + o)
                    right1 = lanes(b, b1 + at(b_inner, k) + o)
                    sum00 = sum00 + left0 * right0
                    sum01 = sum01 + left0 * right1
                    sum10 = sum10 + left1 * right0
                    sum11 = sum11 + left1 * right1
                add(out, at(out_rows, i) + j * width + o, sum00)
                if second_j > j:
                    add(out, at(out_rows, i) + second_j * width + o, sum01)
                if second_i > i:
                    add(out, at(out_rows, second_i) + j * width + o, sum10)
                if second_i > i and second_j > j:
                    add(out, at(out_rows, second_i) + second_j * width + o, sum11)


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
