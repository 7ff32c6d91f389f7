"""What a planned series of censuses could show, by the Monte Carlo method."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fem_diffusion import limits, text
from fem_diffusion.batch import BatchOptions, whole
from fem_diffusion.census.dispersal.modes import Estimator, Modes, autoregress
from fem_diffusion.census.dispersal.options import between, choice, numbers
from fem_diffusion.census.dispersal.replicates import interval, replicate
from fem_diffusion.census.dispersal.series import CENTRES
from fem_diffusion.census.dispersal.simulate import checked_rates, noise_root
from fem_diffusion.census.dispersal.sources import resolve_connectivity
from fem_diffusion.census.results import CensusResult
from fem_diffusion.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class DispersalPower(CensusResult):
    """The distribution of the estimate of m, for each planned length of series and each true m."""

    table: pd.DataFrame
    """`censuses, m`; the estimate's `median, sd, lower, upper`; the `power` of the one-sided test for m > 0 at
    1 - level; and the smallest m that is `detectable`, in the paper's sense that `lower` is above 0 (NaN if none)."""
    settings: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with --json."""
        return {"rows": self.table.to_dict("records"), **self.settings}

    def __repr__(self) -> str:
        rows = [[f"{int(row[0]):,}", *(text.figure(value, 3) for value in row[1:])] for row in self.table.to_numpy()]
        settings = self.settings
        return text.blocks(
            f"Estimates of m from {settings['replicates']:,} simulated series: {settings['patches']} patches "
            f"({settings['connectivity']}), a = {settings['a']:g}, seed {settings['seed']}.",
            text.columns(list(self.table), rows, ">" * self.table.shape[1]),
            f"{100 * settings['level']:g}% of the estimates lie between lower and upper. Power is that of the "
            f"one-sided test for m > 0 at {100 * (1 - settings['level']):.3g}%.\n"
            "Detectable is the smallest m for which lower is above 0.",
        )


@dataclass(frozen=True, eq=False)
class _Trial:
    """Stationary series of Eq. 7 with the same noise for each of `rates`, and the estimate of m from each."""

    estimator: Estimator
    root: np.ndarray
    """Turns independent noise into that of the modes."""
    a: float
    rates: tuple[float, ...] = ()

    def __call__(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        modes, estimates = self.estimator.modes, []
        normal = rng.standard_normal((len(self.estimator.complete), count, len(self.root)))
        noise = np.tensordot(normal, self.root, axes=1)
        for m in self.rates:
            kept = 1 + m * modes.eigenvalues[modes.group]
            series = noise * kept
            series[0] = normal[0] @ self._stationary_root(kept)
            psi = autoregress(self.a * kept[:, None, None], series[..., None])
            estimates.append(self.estimator.fit(self.estimator.centred(psi)).M.ravel())
        return {"m": np.column_stack(estimates)}

    def _stationary_root(self, kept: np.ndarray) -> np.ndarray:
        """Turns independent noise into a draw of the modes from their stationary distribution."""
        modes, both = self.estimator.modes, np.outer(kept.conj(), kept)
        covariance = self.root.conj().T @ self.root * both / (1 - self.a**2 * both)
        values, vectors = np.linalg.eigh((modes.inverse.conj().T @ covariance @ modes.inverse).real)
        return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T @ modes.basis


def dispersal_power(
    connectivity: Any,
    *,
    a: float,
    m: ArrayLike,
    censuses: ArrayLike,
    correlation: ArrayLike = 0.0,
    centre: str = "site",
    replicates: int = 1000,
    level: float = 0.95,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
) -> DispersalPower:
    """The precision and power of `fit_dispersal` for each of the numbers of `censuses` and each true `m`.

    The noise is normal, with one `correlation` between patches or a matrix of them. Its size does not matter.
    """
    layout, level = resolve_connectivity(connectivity, None), between("level", level, 0, 1)
    rates = [checked_rates(layout, a, rate)[1] for rate in numbers("m", m).ravel()]
    modes, options, rows = Modes.of(layout), BatchOptions(workers=workers, scheduler=scheduler), []
    root = noise_root(correlation, len(layout)) @ modes.basis
    for length in np.ravel(censuses).tolist():
        size = whole("censuses", length, 6) * len(layout)
        limits.check(size, limits.TABLE_CELLS, where="The plan", what="counts", mend="Plan fewer censuses.")
        estimator = Estimator.of(modes, np.ones(length, bool), choice("centre", centre, CENTRES))
        varying = np.bincount(modes.group, np.linalg.norm(root, axis=0)) > 1e-7
        if varying.sum() < 2:
            raise InputError("With this correlation all patches move as one, so m cannot be estimated. Lower it.")
        trial = _Trial(replace(estimator, weights=estimator.weights * varying), root, a)

        def estimates(values: ArrayLike, trial: _Trial = trial, size: int = size) -> np.ndarray:
            draw = replace(trial, rates=tuple(np.ravel(values)))
            return replicate(draw, replicates, size=size, seed=seed, options=options, kind="power analysis")["m"]

        null, *draws = estimates([0.0, *rates]).T
        detectable = _detectable(estimates, interval(null, level)[0], layout.largest_m, level)
        for rate, found in zip(rates, draws, strict=True):
            power = np.mean(found > np.quantile(null, level))
            rows.append((length, rate, np.median(found), found.std(), *interval(found, level), power, detectable))
    table = pd.DataFrame(rows, columns=["censuses", "m", "median", "sd", "lower", "upper", "power", "detectable"])
    settings = {"connectivity": layout.name, "patches": len(layout), "a": a, "replicates": replicates, "level": level}
    return DispersalPower(table, settings | {"correlation": np.array(correlation), "centre": centre, "seed": seed})


def _detectable(estimates: Any, null_lower: float, largest_m: float, level: float) -> float:
    """The m at which the lower percentile crosses 0. It lies near minus that percentile under no dispersal."""
    grid = np.unique(np.minimum(abs(null_lower) * np.array([0, 0.7, 1.1, 2.5]), largest_m))
    lower = np.append(null_lower, interval(estimates(grid[1:]), level)[0])
    if not (lower > 0).any():
        return float("nan")
    above = max(int(np.argmax(lower > 0)), 1)
    return float(np.interp(0, lower[above - 1 : above + 1], grid[above - 1 : above + 1]))
