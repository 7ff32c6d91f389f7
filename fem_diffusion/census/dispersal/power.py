"""What a planned series of censuses could show, by the Monte Carlo method."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fem_diffusion import limits, text
from fem_diffusion.batch import Batch, BatchOptions, whole
from fem_diffusion.census.dispersal.connectivity import Connectivity
from fem_diffusion.census.dispersal.modes import Estimator, Modes, autoregress
from fem_diffusion.census.dispersal.read_connectivity import resolve_connectivity
from fem_diffusion.census.dispersal.resampling import FEWEST_REPLICATES, replicate_series
from fem_diffusion.census.dispersal.series import CENTRES, prepare
from fem_diffusion.census.dispersal.simulate import checked_rates, noise_root, simulate_dispersal
from fem_diffusion.census.dispersal.statespace import M
from fem_diffusion.census.dispersal.statespace_fit import Fitted, maximise
from fem_diffusion.census.options import between, choice, numbers
from fem_diffusion.census.replicates import check_count, interval, replicate
from fem_diffusion.census.results import CensusResult
from fem_diffusion.errors import InputError
from fem_diffusion.progress import silent
from fem_diffusion.results.layout import Part, Rows

_KIND = "power analysis"


@dataclass(frozen=True, eq=False, repr=False)
class DispersalPower(CensusResult):
    """The distribution of the estimate of m, for each planned length of series and each true m.

    Attributes:
        table: `censuses, m`; the estimate's `median, sd, lower, upper`; and the `power` of the one-sided test for
            m > 0 at 1 - level. For the paper's estimator, `detectable` is the smallest m whose `lower` is above 0.
        settings: The options that it was made with.

    Example:
        >>> plan = fd.census.dispersal_power("torus:3x3", a=0.7, m=[0.1, 0.3], censuses=50, replicates=100)
        >>> plan.table["power"].is_monotonic_increasing
        True
    """

    table: pd.DataFrame
    settings: dict[str, Any]

    @property
    def notes(self) -> tuple[str, ...]:
        """What the figures rest on."""
        if (error := self.settings.get("counting_error")) is not None:
            return (f"These are the state-space method's, with a counting error {error:g} times the noise's SD.",)
        return (
            "These are the paper's estimator's, for counts known to be exact. The default method also estimates the "
            "counting error, and so needs more censuses. Give `counting_error` to plan for it.",
        )

    def _extra(self) -> dict[str, Any]:
        return {"rows": self.table.to_dict("records"), **self.settings}

    def _parts(self) -> list[Part]:
        rows = [[f"{int(row[0]):,}", *(text.figure(value, 3) for value in row[1:])] for row in self.table.to_numpy()]
        settings = self.settings
        return [
            f"Estimates of m from {settings['replicates']:,} simulated series: {settings['patches']} patches "
            f"({settings['connectivity']}), a = {settings['a']:g}, seed {settings['seed']}.",
            Rows(list(self.table), rows, ">" * self.table.shape[1]),
            f"{100 * settings['level']:g}% of the estimates lie between lower and upper. Power is that of the "
            f"one-sided test for m > 0 at {100 * (1 - settings['level']):.3g}%.\n"
            "Detectable is the smallest m for which lower is above 0.",
        ]


@dataclass(frozen=True, eq=False)
class _Trial:
    """Stationary series of Eq. 7 with the same noise for each of `rates`, and the estimate of m from each."""

    estimator: Estimator
    root: np.ndarray
    """Turns independent noise into that of the modes."""
    a: float
    rates: tuple[float, ...] = ()

    def __call__(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        modes = self.estimator.modes
        estimates = []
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
        modes = self.estimator.modes
        both = np.outer(kept.conj(), kept)
        covariance = self.root.conj().T @ self.root * both / (1 - self.a**2 * both)
        values, vectors = np.linalg.eigh((modes.inverse.conj().T @ covariance @ modes.inverse).real)
        return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T @ modes.basis


@dataclass(frozen=True, eq=False)
class _StateSpaceTrial:
    """Series with counting error, each fitted by the state-space method."""

    layout: Connectivity
    truth: dict[str, Any]
    centre: str

    def __call__(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        found = []
        for seed in rng.integers(2**62, size=count).tolist():
            counts = simulate_dispersal(self.layout, sigma=1, seed=seed, **self.truth)
            series = prepare([counts], self.layout, centre=self.centre, discard=0, gaps=True)
            with silent():
                fitted = Fitted(series, maximise(series), 0.95)
            found.append((fitted.maximum.best.parameters[M], fitted.p_value))
        return dict(zip(("m", "p_value"), np.array(found).T, strict=True))


def dispersal_power(
    connectivity: Any,
    *,
    a: float,
    m: ArrayLike,
    censuses: ArrayLike,
    correlation: ArrayLike = 0.0,
    counting_error: float | None = None,
    centre: str = "site",
    replicates: int = 1000,
    level: float = 0.95,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
) -> DispersalPower:
    """The precision and the power that a planned series of censuses would give, by simulation.

    Args:
        connectivity: A `Connectivity`, or anything else that `fit_dispersal` takes and that says how many patches.
        a: The true growth near equilibrium, between -1 and 1.
        m: One or several true fractions that disperse in a step.
        censuses: One or several lengths of the series.
        correlation: Of the noise: one number for all pairs of patches, or a matrix. Its size does not matter.
        counting_error: The standard deviation of a count's error, as a multiple of the noise's. If it is given, even
            as 0, the series are fitted by the state-space method. Otherwise by the paper's, which is far quicker.
        centre: "site" or "overall", as for `fit_dispersal`.
        replicates: How many series are simulated for each row.
        level: The share of the estimates between `lower` and `upper`.
        seed: Of the series.
        workers: How many processes share them.
        scheduler: A Dask client or address to run them on.

    Returns:
        A `DispersalPower`.

    Example:
        >>> plan = fd.census.dispersal_power("torus:3x3", a=0.7, m=0.2, censuses=[25, 100], replicates=100)
        >>> plan.table["sd"].is_monotonic_decreasing
        True
    """
    layout = resolve_connectivity(connectivity, None)
    level = between("level", level, 0, 1)
    rates = [checked_rates(layout, a, rate)[1] for rate in numbers("m", m).ravel()]
    lengths = [whole("censuses", length, 6) for length in np.ravel(censuses).tolist()]
    size = max(lengths, default=0) * len(layout)
    limits.check(size, limits.TABLE_CELLS, where="The plan", what="counts", mend="Plan fewer censuses.")
    plan = _Plan(
        layout,
        a,
        correlation,
        choice("centre", centre, CENTRES),
        check_count(replicates, FEWEST_REPLICATES),
        level,
        seed,
        BatchOptions(workers=workers, scheduler=scheduler),
    )
    if counting_error is None:
        rows = [row for length in lengths for row in plan.of_regression(length, rates)]
    else:
        error = between("counting_error", counting_error, 0, closed=True)
        rows = [plan.of_state_space(length, rate, error) for length in lengths for rate in rates]
    table = pd.DataFrame(rows, columns=["censuses", "m", "median", "sd", "lower", "upper", "power", "detectable"])
    settings = {"connectivity": layout.name, "patches": len(layout), "a": a, "replicates": replicates, "level": level}
    settings |= {"correlation": np.array(correlation), "counting_error": counting_error, "centre": centre, "seed": seed}
    return DispersalPower(table, settings)


@dataclass(frozen=True, eq=False)
class _Plan:
    """What all rows of the table share."""

    layout: Connectivity
    a: float
    correlation: ArrayLike
    centre: str
    replicates: int
    level: float
    seed: int
    running: BatchOptions

    def of_regression(self, censuses: int, rates: list[float]) -> list[tuple[float, ...]]:
        modes = Modes.of(self.layout)
        root = noise_root(self.correlation, len(self.layout)) @ modes.basis
        varying = np.bincount(modes.group, np.linalg.norm(root, axis=0)) > 1e-7
        if varying.sum() < 2:
            raise InputError("With this correlation all patches move as one, so m cannot be estimated. Lower it.")
        estimator = Estimator.of(modes, np.ones(censuses, bool), self.centre)
        trial = _Trial(replace(estimator, weights=estimator.weights * varying), root, self.a)

        def estimates(values: ArrayLike) -> np.ndarray:
            draw = replace(trial, rates=tuple(np.ravel(values)))
            size = censuses * len(self.layout)
            found = replicate_series(draw, self.replicates, size=size, seed=self.seed, options=self.running, kind=_KIND)
            return found["m"]

        null, *draws = estimates([0.0, *rates]).T
        detectable = _detectable(estimates, interval(null, self.level)[0], self.layout.largest_m, self.level)
        critical = np.quantile(null, self.level)
        return [
            (censuses, rate, *self._summary(found), np.mean(found > critical), detectable)
            for rate, found in zip(rates, draws, strict=True)
        ]

    def of_state_space(self, censuses: int, rate: float, error: float) -> tuple[float, ...]:
        truth = {"a": self.a, "m": rate, "censuses": censuses, "correlation": self.correlation, "counting_error": error}
        with Batch(kind=_KIND, identity="", seed=self.seed, options=self.running) as batch:
            found = replicate(_StateSpaceTrial(self.layout, truth, self.centre), self.replicates, chunk=10, batch=batch)
        return (censuses, rate, *self._summary(found["m"]), float(np.mean(found["p_value"] < 1 - self.level)), np.nan)

    def _summary(self, found: np.ndarray) -> tuple[float, ...]:
        return (np.median(found), found.std(), *interval(found, self.level))


def _detectable(estimates: Any, null_lower: float, largest_m: float, level: float) -> float:
    """The m at which the lower percentile crosses 0. It lies near minus that percentile under no dispersal."""
    grid = np.unique(np.minimum(abs(null_lower) * np.array([0, 0.7, 1.1, 2.5]), largest_m))
    lower = np.append(null_lower, interval(estimates(grid[1:]), level)[0])
    if not (lower > 0).any():
        return float("nan")
    above = max(int(np.argmax(lower > 0)), 1)
    return float(np.interp(0, lower[above - 1 : above + 1], grid[above - 1 : above + 1]))
