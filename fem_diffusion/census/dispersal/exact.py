"""The likelihood of Eq. 7 with normal noise, for counts that are exact.

With P = I + m C, the noise is x[t + 1] P⁻¹ - a x[t]. Given m, both a and the noise's covariance have closed forms or
a short iteration, so only m is searched for.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from fem_diffusion.census import profile
from fem_diffusion.census.dispersal.series import Series
from fem_diffusion.errors import Caution, InputError


class Peak(NamedTuple):
    """The best a for one m, and its log-likelihood."""

    loglik: float
    a: float


@dataclass(frozen=True, eq=False)
class Profile:
    """The log-likelihood of the counts, given each pair's first census, at its best for each m."""

    matrix: np.ndarray
    moments: tuple[np.ndarray, np.ndarray, np.ndarray]
    """The means of x[t]ᵀ x[t], x[t]ᵀ x[t + 1] and x[t + 1]ᵀ x[t + 1]."""
    pairs: int
    noise: str
    log_sizes: float
    """Turns the density of the densities into that of the counts."""

    @classmethod
    def of(cls, series: Series, noise: str) -> "Profile":
        x = series.deviations[..., 0]
        starts = series.starts
        sizes = series.connectivity.sizes
        before = x[starts] / np.sqrt(len(starts))
        after = x[starts + 1] / np.sqrt(len(starts))
        moments = before.T @ before, before.T @ after, after.T @ after
        return cls(series.connectivity.matrix, moments, len(starts), noise, 0 if sizes is None else np.log(sizes).sum())

    @property
    def noise_parameters(self) -> int:
        n = len(self.matrix)
        return {"independent": 1, "shared": 2, "any": n * (n + 1) // 2}[self.noise]

    @np.errstate(all="ignore")
    def __call__(self, m: float) -> Peak:
        n = len(self.matrix)
        step = np.eye(n) + m * self.matrix
        if (log_det := np.linalg.slogdet(step).logabsdet) < -25 * n:
            return Peak(-np.inf, np.nan)
        back = np.linalg.inv(step)
        before = self.moments[0]
        cross = self.moments[1] @ back
        after = back.T @ self.moments[2] @ back
        a = np.trace(cross) / np.trace(before)
        for _ in range(100):
            precision, log_variance = self._noise(after - a * (cross + cross.T) + a * a * before)
            last = a
            a = np.vdot(precision, cross) / np.vdot(precision, before)
            if not abs(a - last) > 1e-7:
                break
        loglik = -self.pairs * ((log_variance + n * (1 + np.log(2 * np.pi))) / 2 + log_det + self.log_sizes)
        return Peak(float(loglik) if np.isfinite(loglik) else -np.inf, float(a))

    def _noise(self, scatter: np.ndarray) -> tuple[np.ndarray, float]:
        """The inverse and the log determinant of the noise's best covariance."""
        n = len(scatter)
        if self.noise == "any":
            values, vectors = np.linalg.eigh(scatter)
            values = np.where(values > 1e-13 * values[-1], values, np.nan)
            return vectors / values @ vectors.T, np.log(values).sum()
        regional = scatter.sum() / n if self.noise == "shared" else np.trace(scatter) / n
        local = (np.trace(scatter) - regional) / (n - 1)
        return np.eye(n) / local + (1 / regional - 1 / local) / n, np.log(regional) + (n - 1) * np.log(local)

    def maximise(self, largest_m: float, level: float) -> tuple[float, float, float]:
        """The best m from 0 to `largest_m`, and its profile interval. There can be several peaks, so a grid leads."""

        def curve(m: float) -> float:
            return self(m).loglik

        grid = largest_m * np.linspace(0, 1, 48) ** 1.5
        heights = np.array([curve(m) for m in grid])
        tops = [profile.refine(curve, grid, top, 1e-7) for top in profile.peaks(heights) if np.isfinite(heights[top])]
        best = max([float(grid[heights.argmax()]), *tops], key=curve)
        drop = profile.allowed_drop(level)
        lower, upper = profile.limits(
            curve, best, np.union1d(grid, tops), height=curve(best), drop=drop, tolerance=1e-7
        )
        return best, 0.0 if lower is None else lower, largest_m if upper is None else upper


def without_dispersal(likelihood: Profile, series: Series) -> Peak:
    """The peak at m = 0. Counts that cannot bear the model are refused."""
    needed = 2 * len(likelihood.matrix) + 2
    if likelihood.noise == "any" and likelihood.pairs < needed:
        raise InputError(
            f"{series.counts.name}: noise of any covariance needs {needed} pairs of censuses for these sites, and "
            f"there are {likelihood.pairs}. Leave out `noise`."
        )
    peak = likelihood(0)
    if not np.isfinite(peak.loglik):
        raise InputError(f"{series.counts.name}: some sites' series are copies of one another. Leave the copies out.")
    return peak


def cautions(series: Series, noise: str, best: Peak) -> Iterator[Caution]:
    """Warnings of an unstable equilibrium, and of noise that is not of the chosen kind."""
    if abs(best.a) >= 1:
        yield Caution(
            "assumption",
            "The estimate of a is outside -1 to 1: the counts do not return to an equilibrium, as the model needs.",
        )
    if noise == "any":
        return
    chosen = Profile.of(series, noise)
    free = Profile.of(series, "any")
    n = len(series.connectivity)
    if chosen.pairs < 2 * n + 2:
        yield Caution(
            "unchecked",
            "The series is too short to check the noise's covariance. Weather shared by neighbours would inflate m.",
        )
        return
    gain = free(free.maximise(series.connectivity.largest_m, 0.95)[0]).loglik - best.loglik
    bartlett = 1 - (2 * n * n + n + 2) / (6 * n * (chosen.pairs - 1))
    if chdtrc(free.noise_parameters - chosen.noise_parameters, 2 * gain * bartlett) < 0.005:
        yield Caution(
            "misfit",
            f"The noise does not fit the covariance '{noise}', even under the best connectivity. Unequal variances, or "
            'weather shared by neighbours, bias m and the ranking. Leave out `noise`, or choose noise="any".',
        )
