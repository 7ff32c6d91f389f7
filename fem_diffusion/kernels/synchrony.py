"""The joint likelihood of standardised residuals (Engen et al. 2005, Eq. 9 and 10), and its maximum at a given scale.

In one year, sites i and j have the correlation w_i w_j (far + near h_ij): w² is the environmental share of a residual's
variance, `far` is rho_inf and `near` is rho0 - rho_inf. Years advance in blocks, one to a lane. Block b has the sites
`members[b, :counts[b]]`, and `share[b]` and `score[b]` hold their w and residuals, which are 0 in a year they miss.
"""

import math

import numpy as np

from fem_diffusion.kernels.compile import kernel
from fem_diffusion.kernels.vectors import LANES, lanes, like, store

_SINGULAR = 1e-9
_MOST_STEPS = 300


@kernel
def _invert(matrix: np.ndarray, n: int, column: np.ndarray) -> float:
    """Sweep a packed lower triangle into minus its inverse. Gives the lanes' summed log determinants, or NaN."""
    logdet = 0.0
    product = 1.0
    for k in range(n):
        row = k * (k + 1) // 2
        for j in range(n):
            store(column, j * LANES, lanes(matrix, (row + j if j <= k else j * (j + 1) // 2 + k) * LANES))
        for lane in range(LANES):
            if not column[k * LANES + lane] > _SINGULAR:
                return np.nan
            product *= column[k * LANES + lane]
        if product < 1e-200:
            logdet = logdet + math.log(product)
            product = 1.0
        inverse = 1.0 / lanes(column, k * LANES)
        at = 0
        for i in range(n):
            factor = lanes(column, i * LANES) * inverse
            for j in range(i + 1):
                store(matrix, at, lanes(matrix, at) - factor * lanes(column, j * LANES))
                at += LANES
        for j in range(n):
            store(matrix, (row + j if j <= k else j * (j + 1) // 2 + k) * LANES, lanes(column, j * LANES) * inverse)
        store(matrix, (row + k) * LANES, 0.0 - inverse)
    return logdet + math.log(product)


@kernel
def _solve(matrix: np.ndarray, n: int, vector: np.ndarray, out: np.ndarray) -> None:
    """The inverse, from a swept matrix, times a vector."""
    at = 0
    for i in range(n):
        own = lanes(vector, i * LANES)
        total = like(own, 0.0)
        for j in range(i):
            entry = lanes(matrix, at)
            total = total - entry * lanes(vector, j * LANES)
            store(out, j * LANES, lanes(out, j * LANES) - entry * own)
            at += LANES
        store(out, i * LANES, total - lanes(matrix, at) * own)
        at += LANES


@kernel
def _dot(left: np.ndarray, right: np.ndarray, n: int) -> float:
    total = 0.0
    for i in range(n * LANES):
        total += left[i] * right[i]
    return total


@kernel
def _add_block(
    share: np.ndarray,
    score: np.ndarray,
    members: np.ndarray,
    decay: np.ndarray,
    far: float,
    near: float,
    matrix: np.ndarray,
    work: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `sums` the log-likelihood, its slopes in far and near, and the 3 entries of the average information."""
    n = len(members)
    at = 0
    solved = work[0]
    by_far = work[1]
    by_near = work[2]
    spare = work[3]
    for i in range(n):
        own = lanes(share, i * LANES)
        for j in range(i):
            store(matrix, at, own * lanes(share, j * LANES) * (far + near * decay[members[i], members[j]]))
            at += LANES
        store(matrix, at, like(own, 1.0))
        at += LANES
    logdet = _invert(matrix, n, spare)
    _solve(matrix, n, score, solved)
    sums[0] -= 0.5 * (logdet + _dot(score, solved, n))
    zero = like(lanes(spare, 0), 0.0)
    slope_far = zero
    slope_near = zero
    at = 0
    for i in range(n):
        own = lanes(share, i * LANES)
        own_solved = lanes(solved, i * LANES)
        own_far = zero
        own_near = zero
        for j in range(i):
            weight = own * lanes(share, j * LANES)
            other = lanes(solved, j * LANES)
            weighed = weight * decay[members[i], members[j]]
            surplus = own_solved * other + lanes(matrix, at)
            slope_far = slope_far + surplus * weight
            slope_near = slope_near + surplus * weighed
            own_far = own_far + weight * other
            own_near = own_near + weighed * other
            store(by_far, j * LANES, lanes(by_far, j * LANES) + weight * own_solved)
            store(by_near, j * LANES, lanes(by_near, j * LANES) + weighed * own_solved)
            at += LANES
        store(by_far, i * LANES, own_far)
        store(by_near, i * LANES, own_near)
        at += LANES
    store(spare, 0, slope_far)
    store(spare, LANES, slope_near)
    for lane in range(LANES):
        sums[1] += spare[lane]
        sums[2] += spare[LANES + lane]
    _solve(matrix, n, by_far, spare)
    sums[3] += 0.5 * _dot(by_far, spare, n)
    sums[4] += 0.5 * _dot(by_near, spare, n)
    _solve(matrix, n, by_near, spare)
    sums[5] += 0.5 * _dot(by_near, spare, n)


@kernel
def _newton(far: float, near: float, sums: np.ndarray) -> tuple[float, float, float]:
    """The step to the top of the local quadratic within far >= 0, near >= 0, far + near <= 1, and its gain."""
    g = sums[1]
    h = sums[2]
    a = sums[3] * (1 + 1e-10) + 1e-12
    b = sums[4]
    c = sums[5] * (1 + 1e-10) + 1e-12
    x = (c * g - b * h) / (a * c - b * b)
    y = (a * h - b * g) / (a * c - b * b)
    if far + x >= 0 and near + y >= 0 and far + x + near + y <= 1:
        return x, y, 0.5 * (g * x + h * y)
    best = (0.0, 0.0, 0.0)
    for x0, y0, dx, dy in ((-far, -near, 1.0, 0.0), (-far, -near, 0.0, 1.0), (1 - far, -near, -1.0, 1.0)):
        slope = (g - a * x0 - b * y0) * dx + (h - b * x0 - c * y0) * dy
        along = min(max(slope / (a * dx * dx + 2 * b * dx * dy + c * dy * dy), 0.0), 1.0)
        x = x0 + along * dx
        y = y0 + along * dy
        gain = g * x + h * y - 0.5 * (a * x * x + 2 * b * x * y + c * y * y)
        if gain > best[2]:
            best = (x, y, gain)
    return best


@kernel
def best_at_scale(
    share: np.ndarray,
    score: np.ndarray,
    members: np.ndarray,
    counts: np.ndarray,
    decay: np.ndarray,
    far: float,
    near: float,
    tolerance: float,
) -> tuple[float, float, float, bool]:
    """The largest log-likelihood without its constants, the far and near that give it, and whether it was reached.

    The search starts from the given far and near, and stops when a step promises less than `tolerance`.
    """
    most = members.shape[1] + 1
    matrix = np.empty(most * (most + 1) // 2 * LANES)
    work = np.zeros((4, most * LANES))
    sums = np.empty(6)
    best = -np.inf
    x = far
    y = near
    far = 0.0
    near = 0.0
    for _ in range(_MOST_STEPS):
        sums[:] = 0.0
        for b in range(len(counts)):
            _add_block(share[b], score[b], members[b, : counts[b]], decay, far + x, near + y, matrix, work, sums)
        if sums[0] > best:
            best = sums[0]
            far = far + x
            near = near + y
            x, y, gain = _newton(far, near, sums)
            if gain < tolerance:
                return best + gain, far + x, near + y, True
        elif abs(x) + abs(y) < 1e-12:
            return best, far, near, True
        else:
            x = x / 2
            y = y / 2
    return best, far, near, False
