"""A rational approximation of the exponential: exp(-x) ≈ Re Σ c / (z + x) for all x ≥ 0."""

from functools import cache

import numpy as np
from scipy.linalg import hankel


@cache
def exponential(pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """The shifts z and residues c of `pairs` conjugate pairs of poles. The error is 2e-6 for 3 and 3e-12 for 6.

    The poles are the Carathéodory–Fejér ones (Trefethen, Weideman & Schmelzer 2006). The residues are a near-minimax
    fit that is exact at 0, so that mass is conserved, and at infinity, so that the finest modes die.
    """
    scale = 9.0
    samples = 1024
    cosines = np.cos(2 * np.pi * np.arange(samples) / samples)
    chebyshev = np.fft.fft(np.exp(-scale * (1 - cosines) / (1 + cosines + 1e-16))).real / samples
    roots = np.roots(np.linalg.svd(hankel(chebyshev[1:76]))[2][2 * pairs])
    outer = roots[np.abs(roots) > 1]
    shifts: np.ndarray = scale * ((outer - 1) / (outer + 1)) ** 2
    shifts = np.sort_complex(shifts[shifts.imag > 0])

    def terms(x: np.ndarray) -> np.ndarray:
        inverse = 1 / (shifts + x[:, None])
        return np.hstack([inverse.real, -inverse.imag])

    x = scale * np.tan(np.linspace(0, np.pi / 2, 400, endpoint=False)) ** 2
    design = terms(x)
    target = np.exp(-x)
    weights = np.ones(len(x))
    for _ in range(20):  # Lawson's reweighting turns least squares into minimax
        root = np.sqrt(weights / weights.max())
        root[0] = 1e4
        solution = np.linalg.lstsq(design * root[:, None], target * root, rcond=None)[0]
        weights = weights * np.abs(design @ solution - target) + 1e-300
        weights /= weights.max()
    solution /= design[0] @ solution
    return shifts, solution[:pairs] + 1j * solution[pairs:]
