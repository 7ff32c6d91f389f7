"""The joint likelihood of all sites' residuals, maximised over rho0, rho_inf and the scale (Eq. 9 and 10).

The likelihood often has several maxima in the scale, so it is profiled over a grid of scales and each peak is refined.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_diffusion.census import profile
from fem_diffusion.census.synchrony.local import LocalFits
from fem_diffusion.census.synchrony.theory import decay
from fem_diffusion.kernels.synchrony import best_at_scale
from fem_diffusion.kernels.vectors import LANES

DROP = profile.allowed_drop(0.95)
_SHORTEST = 0.25
"""The grid of scales starts at this share of the least distance."""
_LONGEST = 10.0
"""It ends at this multiple of the largest."""
_RATIO = 1.5
"""Between its neighbouring scales. Less would find narrower peaks, and slow every replicate."""
_ROUGH = 1e-3
"""The tolerance of the searches on that grid, which only have to show where the peaks are."""
_FINE = 1e-8
"""That of every other search."""
_FLAT = 1e-6
"""A curve that gains less log-likelihood than this over a constant correlation has no scale."""
_CONTENDER = 0.5
"""A peak of the grid that is this close to the highest may be the highest once refined."""


class Correlation(NamedTuple):
    """The estimates of Eq. 9. The scale is NaN if the correlation does not fall with distance."""

    rho0: float
    rho_inf: float
    scale: float
    loglik: float
    converged: bool


class Residuals:
    """The standardised residuals, in the kernel's blocks of years."""

    def __init__(self, fits: LocalFits) -> None:
        known = np.isfinite(fits.variances)
        self.constant = -0.5 * float(np.log(2 * np.pi * fits.variances[known]).sum())
        sites, steps = known.shape
        padded = np.zeros((2, sites, -(-steps // LANES) * LANES))
        padded[0, :, :steps] = np.sqrt(np.nan_to_num(fits.sigma2)[:, None] / fits.variances)
        padded[1, :, :steps] = fits.residuals / np.sqrt(fits.variances)
        self.informative = padded[0] > 0
        self.constant -= 0.5 * float((padded[1][~self.informative] ** 2).sum())
        blocks = (padded * self.informative).reshape(2, sites, -1, LANES).transpose(0, 2, 1, 3)
        present = blocks[0].any(axis=2)
        counts = present.sum(axis=1)
        members = np.ascontiguousarray(np.argsort(~present, axis=1, kind="stable")[:, : max(counts.max(), 1)])
        share, score = blocks[:, np.arange(len(members))[:, None], members].reshape(2, len(members), -1)
        self._arrays = (np.ascontiguousarray(share), np.ascontiguousarray(score), members, counts)

    def pairs(self) -> np.ndarray:
        """Which pairs of sites have environmental residuals in a common year, each pair once."""
        return np.triu(self.informative.astype(float) @ self.informative.T > 0, 1)

    def best(self, decayed: np.ndarray, start: Correlation | None, tolerance: float = _FINE) -> Correlation:
        """The maximum for one matrix of h, without a scale."""
        far, near = (start.rho_inf, start.rho0 - start.rho_inf) if start else (0.0, 0.0)
        loglik, far, near, converged = best_at_scale(*self._arrays, decayed, far, near, tolerance)
        far = max(far, 0.0)
        near = max(near, 0.0)
        return Correlation(min(far + near, 1.0), min(far, 1.0), math.nan, loglik + self.constant, converged)

    def common(self) -> Correlation:
        """One correlation for all pairs, whatever their distance."""
        return self.best(np.zeros((len(self.informative),) * 2), None)


class Profile:
    """The log-likelihood as a function of the logarithm of the scale."""

    def __init__(self, residuals: Residuals, distances: np.ndarray, shape: str, grid: np.ndarray) -> None:
        self._residuals = residuals
        self._distances = distances
        self._shape = shape
        self._grid = grid
        self._last: Correlation | None = None
        self._rough = [self._at(log_scale, _ROUGH) for log_scale in grid]
        self._logliks = np.array([point.loglik for point in self._rough])

    def _at(self, log_scale: float, tolerance: float = _FINE) -> Correlation:
        scale = math.exp(log_scale)
        found = self._residuals.best(decay(self._distances, scale, self._shape), self._last, tolerance)
        self._last = found._replace(scale=scale)
        return self._last

    def maximum(self) -> Correlation:
        tops = profile.peaks(self._logliks, _CONTENDER)
        found = [self._refined(k) for k in tops if self._rough[k].rho0 > self._rough[k].rho_inf]
        best = max(found, key=lambda point: point.loglik, default=None)
        common = self._residuals.common()
        return best if best and best.loglik > common.loglik + _FLAT else common

    def _refined(self, k: int) -> Correlation:
        self._last = self._rough[k]
        return self._at(profile.refine(self._loglik, self._grid, k, 3e-4))

    def _loglik(self, log_scale: float) -> float:
        return self._at(log_scale).loglik

    def interval(self, best: Correlation) -> tuple[float | None, float | None]:
        """The outermost scales within `DROP` of the maximum; None on a side where the data set no limit."""
        if math.isnan(best.scale):
            return None, None
        peak = math.log(best.scale)
        ends = profile.limits(self._loglik, peak, self._grid, height=best.loglik, drop=DROP, tolerance=1e-4)
        lower, upper = (None if end is None else math.exp(end) for end in ends)
        return lower, upper


def scale_grid(distances: np.ndarray) -> np.ndarray:
    """The logarithms of the scales to try, for these distances between sites that overlap in time."""
    ends = math.log(_SHORTEST * distances[distances > 0].min()), math.log(_LONGEST * distances.max())
    return np.linspace(*ends, 1 + math.ceil((ends[1] - ends[0]) / math.log(_RATIO)))
