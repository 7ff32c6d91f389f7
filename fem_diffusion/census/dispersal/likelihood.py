"""The full likelihood of Eq. 7 with normal noise, to choose among connectivity matrices.

With P = I + m C, the noise is x[t + 1] P⁻¹ - a x[t]. Given m, both a and the noise's covariance have closed forms or
a short iteration, so only m is searched for.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtrc, chdtri

from fem_diffusion import text
from fem_diffusion.census.counts import read_counts
from fem_diffusion.census.dispersal.options import between, choice
from fem_diffusion.census.dispersal.series import Series, prepare
from fem_diffusion.census.results import CensusResult
from fem_diffusion.errors import InputError, warn

NOISES = ("shared", "independent", "any")
NONE = "no dispersal"


@dataclass(frozen=True, eq=False, repr=False)
class ConnectivityComparison(CensusResult):
    """The candidates and the model without dispersal, best first."""

    table: pd.DataFrame
    """`connectivity, a, m`; m's profile interval `m_lower, m_upper`; `loglik, aic, delta_aic` and Akaike's `weight`."""
    settings: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def best(self) -> str:
        """The name of the candidate with the lowest AIC."""
        return str(self.table["connectivity"].iloc[0])

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with --json."""
        rows = self.table.to_dict("records")
        return {"best": self.best, "rows": rows, **self.settings, "notes": self.notes, "warnings": self.warnings}

    def __repr__(self) -> str:
        rows = [
            [row[0], *map(text.figure, row[1:5]), *(f"{value:.2f}" for value in row[5:])]
            for row in self.table.to_numpy()
        ]
        return text.blocks(
            f"Likelihood of {self.settings['pairs']:,} pairs of censuses, with {self.settings['noise']} noise.",
            text.columns(list(self.table), rows, "<>>>>>>>>"),
            text.bullets("Notes", self.notes),
            text.bullets("Warnings", self.warnings),
        )


class Peak(NamedTuple):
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
        x, starts, sizes = series.deviations[..., 0], series.starts, series.connectivity.sizes
        before, after = x[starts] / np.sqrt(len(starts)), x[starts + 1] / np.sqrt(len(starts))
        moments = before.T @ before, before.T @ after, after.T @ after
        return cls(series.connectivity.matrix, moments, len(starts), noise, 0 if sizes is None else np.log(sizes).sum())

    @property
    def noise_parameters(self) -> int:
        n = len(self.matrix)
        return {"independent": 1, "shared": 2, "any": n * (n + 1) // 2}[self.noise]

    def __call__(self, m: float) -> Peak:
        n = len(self.matrix)
        step = np.eye(n) + m * self.matrix
        if (log_det := np.linalg.slogdet(step).logabsdet) < -25 * n:
            return Peak(-np.inf, np.nan)
        back = np.linalg.inv(step)
        before, cross, after = self.moments[0], self.moments[1] @ back, back.T @ self.moments[2] @ back
        a = np.trace(cross) / np.trace(before)
        for _ in range(100):
            precision, log_variance = self._noise(after - a * (cross + cross.T) + a * a * before)
            a, last = np.vdot(precision, cross) / np.vdot(precision, before), a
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
        grid = largest_m * np.linspace(0, 1, 48) ** 1.5
        heights = np.array([self(m).loglik for m in grid])
        padded = np.pad(heights, 1, constant_values=-np.inf)
        for top in np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:])).tolist():
            bounds = grid[max(top - 1, 0)], grid[min(top + 1, 47)]
            found = minimize_scalar(lambda m: min(-self(m).loglik, 1e300), bounds=bounds, options={"xatol": 1e-7})
            grid, heights = np.append(grid, found.x), np.append(heights, -found.fun)
        order = np.argsort(grid)
        grid, heights = grid[order], heights[order]
        floor = heights.max() - chdtri(1, 1 - level) / 2
        low, high = np.flatnonzero(heights >= floor)[[0, -1]]

        def end(inside: int, outside: int) -> float:
            if not 0 <= outside < len(grid):
                return float(grid[inside])
            return float(brentq(lambda m: max(self(m).loglik - floor, -1e9), grid[inside], grid[outside], xtol=1e-7))

        return float(grid[heights.argmax()]), end(low, low - 1), end(high, high + 1)


def compare_connectivities(
    counts: Any,
    candidates: Mapping[str, Any] | Sequence[Any],
    *,
    noise: str = "shared",
    sizes: Any = None,
    scale: float | None = None,
    kernel: str = "exponential",
    centre: str = "site",
    discard: int = 0,
    level: float = 0.95,
) -> ConnectivityComparison:
    """Fit a and m by maximum likelihood under each candidate connectivity, and rank the candidates by AIC.

    The noise is "shared" (one variance, and one correlation between all patches), "independent", or of "any"
    covariance, which needs long series but cannot mistake shared weather for dispersal. `scale` and `kernel` apply to
    the candidates that give distances. The other options are those of `fit_dispersal`.
    """
    noise, level = choice("noise", noise, NOISES), between("level", level, 0, 1)
    given = dict(candidates) if isinstance(candidates, Mapping) else dict(enumerate(_listed(candidates)))
    if not given:
        raise InputError('There is no connectivity to compare. Give some, as in ["ring", "chain"].')
    read = read_counts(counts, signed=True)
    prepared: dict[str, Series] = {}
    rows: list[tuple[Any, ...]] = []
    for key, candidate in given.items():
        series = prepare([read], candidate, centre=centre, discard=discard, sizes=sizes, scale=scale, kernel=kernel)
        name = str(key) if isinstance(candidates, Mapping) else series.connectivity.name
        prepared[f"{name} ({key})" if name in (*prepared, NONE) else name] = series
    for name, series in prepared.items():
        profile = Profile.of(series, noise)
        with np.errstate(all="ignore"):
            if not rows:
                rows.append(_without_dispersal(profile, series))
            m, lower, upper = profile.maximise(series.connectivity.largest_m, level)
        rows.append((name, profile(m).a, m, lower, upper, profile(m).loglik, profile.noise_parameters + 2))
    table = _ranked(rows, len(read.sites) if centre == "site" else 1)
    best = table[table["connectivity"] != NONE].iloc[0]
    series = prepared[best["connectivity"]]
    warnings = (*series.warnings, *_doubts(series, noise, best))
    warn(warnings)
    notes = tuple(dict.fromkeys(note for each in prepared.values() for note in each.notes))
    settings = {"noise": noise, "level": level, "centre": centre, "discard": discard, "pairs": len(series.starts)}
    return ConnectivityComparison(table, settings, notes, warnings)


def _listed(candidates: Any) -> list[Any]:
    return list(candidates) if isinstance(candidates, list | tuple) else [candidates]


def _without_dispersal(profile: Profile, series: Series) -> tuple[Any, ...]:
    if profile.noise == "any" and profile.pairs < 2 * len(profile.matrix) + 2:
        raise InputError(
            f"{series.counts.name}: noise of any covariance needs {2 * len(profile.matrix) + 2} pairs of censuses for "
            f'these sites, and there are {profile.pairs}. Choose noise="shared".'
        )
    peak = profile(0)
    if not np.isfinite(peak.loglik):
        raise InputError(f"{series.counts.name}: some sites' series are copies of one another. Leave the copies out.")
    return NONE, peak.a, 0.0, np.nan, np.nan, peak.loglik, profile.noise_parameters + 1


def _ranked(rows: list[tuple[Any, ...]], means: int) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=["connectivity", "a", "m", "m_lower", "m_upper", "loglik", "aic"])
    table["aic"] = 2 * (table["aic"] + means - table["loglik"])
    table["delta_aic"] = table["aic"] - table["aic"].min()
    table["weight"] = np.exp(-table["delta_aic"] / 2) / np.exp(-table["delta_aic"] / 2).sum()
    return table.sort_values("aic", kind="stable", ignore_index=True)


def _doubts(series: Series, noise: str, best: pd.Series) -> Iterator[str]:
    if abs(best["a"]) >= 1:
        yield "The estimate of a is outside -1 to 1: the counts do not return to an equilibrium, as the model needs."
    if noise == "any":
        return
    chosen, free, n = Profile.of(series, noise), Profile.of(series, "any"), len(series.connectivity)
    if chosen.pairs < 2 * n + 2:
        yield "The series is too short to check the noise's covariance. Weather shared by neighbours would inflate m."
        return
    with np.errstate(all="ignore"):
        gain = free(free.maximise(series.connectivity.largest_m, 0.95)[0]).loglik - best["loglik"]
    bartlett = 1 - (2 * n * n + n + 2) / (6 * n * (chosen.pairs - 1))
    if chdtrc(free.noise_parameters - chosen.noise_parameters, 2 * gain * bartlett) < 0.005:
        yield (
            f"The noise does not fit the covariance '{noise}', even under the best connectivity. Unequal variances, or "
            'weather shared by neighbours, bias m and the ranking. Choose noise="any".'
        )
