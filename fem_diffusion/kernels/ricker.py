"""Coupled Ricker maps (Ylikarjula et al. 2000, Eq. 1-3), with the tangent map that gives the Lyapunov exponent."""

import math

import numpy as np

from fem_diffusion.kernels.compile import kernel

FRACTION, NUMBER, SIGMOID, DIFFERENCE = range(4)
"""The forms of emigration: DI1, DI2, DD1 or DD2, and DD3."""
_TIE = 1e-12
_TINY = 1e-300


@kernel
def _by_difference(
    intensity: np.ndarray, size: np.ndarray, change: np.ndarray, out: np.ndarray, d_out: np.ndarray
) -> None:
    """Eq. 3, against the other patch if there are two and else against the mean of all."""
    n = len(size)
    mean = size.sum() / n
    d_mean = change.sum() / n
    for i in range(n):
        other, d_other = (size[1 - i], change[1 - i]) if n == 2 else (mean, d_mean)
        total = size[i] + other + _TINY
        share = (size[i] - other) / total
        out[i] = intensity[i] * size[i] * max(share, 0.0)
        # The rule has a corner at equal sizes, where the perturbation itself decides who leaves.
        leaving = change[i] > d_other if abs(share) < _TIE else share > 0
        d_share = ((1 - share) * change[i] - (1 + share) * d_other) * (size[i] / total)
        d_out[i] = intensity[i] * (share * change[i] + d_share) if leaving else 0.0


@kernel
def _emigrate(
    form: int, patches: np.ndarray, size: np.ndarray, change: np.ndarray, out: np.ndarray, d_out: np.ndarray
) -> None:
    """Each patch's emigrants, and their response to a `change` of the sizes."""
    intensity = patches[2]
    steepness = patches[3]
    inflection = patches[4]
    if form == FRACTION:
        for i in range(len(size)):
            out[i] = intensity[i] * size[i]
            d_out[i] = intensity[i] * change[i]
    elif form == NUMBER:
        for i in range(len(size)):
            out[i] = min(intensity[i], size[i])
            d_out[i] = change[i] if size[i] < intensity[i] else 0.0
    elif form == SIGMOID:
        for i in range(len(size)):
            share = 1 / (1 + math.exp(steepness[i] * (inflection[i] - size[i])))
            out[i] = intensity[i] * share * size[i]
            d_out[i] = intensity[i] * share * (1 + steepness[i] * size[i] * (1 - share)) * change[i]
    else:
        _by_difference(intensity, size, change, out, d_out)


@kernel
def _move(matrix: np.ndarray, out: np.ndarray, size: np.ndarray) -> None:
    """Move the emigrants by the matrix or, if it is empty, in equal shares to all other patches."""
    n = len(size)
    if matrix.size:
        for i in range(n):
            size[i] -= out[i]
        for i in range(n):
            for j in range(n):
                size[j] += matrix[i, j] * out[i]
    elif n == 2:
        size[0], size[1] = size[0] - out[0] + out[1], size[1] - out[1] + out[0]
    elif n > 2:
        total = out.sum()
        share = 1 / (n - 1)
        for i in range(n):
            size[i] = size[i] - out[i] + (total - out[i]) * share


@kernel
def _rescale(tangent: np.ndarray) -> float:
    """Scale the perturbation back to a largest entry of 1, and give the logarithm of its growth."""
    largest = 0.0
    for value in tangent:
        largest = max(largest, abs(value))
    if largest < _TINY:
        for i in range(len(tangent)):
            tangent[i] = math.cos(i)
        return math.log(_TINY)
    scale = 1 / largest
    for i in range(len(tangent)):
        tangent[i] *= scale
    return math.log(largest)


@kernel
def _is_back(size: np.ndarray, anchor: np.ndarray, tolerance: float) -> bool:
    i = 0
    while i < len(size) and abs(size[i] - anchor[i]) <= tolerance * anchor[i]:
        i += 1
    return i == len(size)


@kernel
def advance(
    form: int,
    patches: np.ndarray,
    matrix: np.ndarray,
    size: np.ndarray,
    tangent: np.ndarray,
    steps: int,
    tolerance: float,
    record: np.ndarray,
    shocks: np.ndarray,
) -> tuple[float, int]:
    """Run `steps` generations of reproduction and dispersal in place, and write the first censuses to `record`.

    `shocks` has the environmental noise in each generation's log growth, or no rows.
    The rows of `patches` are r, K, intensity, b and c. Gives the logarithm of the growth of `tangent`, and the first
    generation at which every size is within the relative `tolerance` of its start (0 if none).
    """
    n = len(size)
    anchor = size.copy()
    out = np.empty(n)
    d_out = np.empty(n)
    r = patches[0]
    crowding = patches[0] / patches[1]
    growth = 0.0
    back = 0
    for step in range(steps):
        for i in range(n):
            pressure = crowding[i] * size[i]
            shock = shocks[step, i] if step < len(shocks) else 0.0
            factor = math.exp(r[i] - pressure + shock)  # Eq. 1
            tangent[i] *= factor * (1 - pressure)
            size[i] = size[i] * factor if size[i] * factor > _TINY else 0.0
        _emigrate(form, patches, size, tangent, out, d_out)
        _move(matrix, out, size)
        _move(matrix, d_out, tangent)
        growth += _rescale(tangent)
        if step < len(record):
            for i in range(n):
                record[step, i] = size[i]
        if back == 0 and _is_back(size, anchor, tolerance):
            back = step + 1
    return growth, back
