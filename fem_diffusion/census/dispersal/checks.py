"""Warnings for the methods that take the counts as exact: where the paper found them to fail, and counting error."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri

from fem_diffusion.census.dispersal.modes import Estimator, Line
from fem_diffusion.census.dispersal.resampling import Resampler
from fem_diffusion.census.dispersal.residuals import OFF_THE_LINE, TRANSIENT
from fem_diffusion.census.dispersal.series import Series
from fem_diffusion.census.dispersal.statespace import ERROR
from fem_diffusion.census.dispersal.statespace_fit import maximise
from fem_diffusion.census.profile import allowed_drop
from fem_diffusion.census.replicates import too_few
from fem_diffusion.errors import Caution

EXACT_COUNTS = (
    "This method takes the counts as exact. Counting error lowers a, and with shared weather it looks like dispersal."
)
_FAR = 3.3
"""Standard deviations from what the replicates give: a false alarm in one data set of 1,000."""
_FEW_CENSUSES = 20
"""The shortest series on which the paper's authors tried the method, and the shortest whose intervals we check."""
_ERROR_ALARM = 0.01
"""How often exact counts are said to have errors. Missing real errors is worse, so it is higher than `_FAR` gives."""


def of_length(series: Series) -> Iterator[Caution]:
    if len(series.starts) < _FEW_CENSUSES - 1:
        yield Caution(
            "few_data",
            f"There are only {len(series.starts)} pairs of successive censuses. With fewer than {_FEW_CENSUSES} "
            "censuses the estimates are biased, and the intervals may be too narrow.",
        )


def of_counting_error(series: Series, *, shows_dispersal: bool = False) -> Iterator[Caution]:
    """Whether the state-space model finds counting error, or can explain by it the dispersal that was shown."""
    found = maximise(series)
    exact = found.at(ERROR, 0).loglik
    if 2 * (found.best.loglik - exact) > ndtri(_ERROR_ALARM) ** 2:
        size = np.sqrt(found.best.parameters[ERROR]) * found.model.modes.unit
        yield Caution(
            "counting_error",
            f"The counts seem to have a counting error, with an SD of about {size:.2g}. It lowers a, and can give "
            "dispersal where there is none. The state-space method, which is the default, allows for it.",
        )
    elif shows_dispersal and found.best.loglik - found.without_dispersal.loglik < allowed_drop(0.95):
        yield Caution(
            "counting_error",
            "The counts show dispersal only if they are exact: counting error and shared weather explain them about as "
            "well. Unless you know that they are, use the state-space method, which is the default.",
        )


def of_bias(a: float, a_interval: tuple[float, float]) -> Iterator[Caution]:
    lower, upper = a_interval
    if abs(a - (lower + upper) / 2) > (upper - lower) / 3:
        yield Caution(
            "few_data",
            "The series is short, so the estimate of a is biased. Only its interval is corrected for that. The "
            "state-space method, which is the default, corrects both.",
        )


def of_estimates(m: float, a_interval: tuple[float, float], largest_m: float) -> Iterator[Caution]:
    if a_interval[0] <= 0 <= a_interval[1]:
        yield Caution(
            "not_determined",
            "The interval of a includes 0. Since m is a slope divided by a, these counts do not determine m, and its "
            "interval may be far too narrow.",
        )
    if m < 0:
        yield Caution(
            "boundary",
            "The estimate of m is below 0, which no dispersal gives. Report it with its interval, as none detected.",
        )
    if m > largest_m:
        yield Caution(
            "boundary",
            f"The estimate of m exceeds {largest_m:.3g}, at which a patch would send out all its animals. Check the "
            "connectivity.",
        )


def of_model(
    resampler: Resampler, psi: np.ndarray, line: Line, draws: dict[str, Any], level: float
) -> Iterator[Caution]:
    """What sets the counts apart from their replicates."""
    estimator = resampler.estimator
    failed = ~np.isfinite(draws["M"]).all(axis=(1, 2))
    if failed.any():
        yield Caution(
            "failed",
            f"{failed.sum()} of the {len(failed)} replicates gave no estimate, and the intervals leave them out.",
        )
    yield from too_few(len(failed), level)
    if not estimator.weights.all():
        yield Caution(
            "assumption",
            "Some modes never vary, as when two sites have the same counts. The regression leaves them out.",
        )
    if (radius := _radius(line, draws, ~failed)) >= 1:
        yield Caution(
            "assumption",
            f"The counts do not clearly return to an equilibrium (a mode's multiplier is about {radius:.2f}), which "
            "the method needs. A trend or a transient biases both a and m: discard it, or remove the trend.",
        )
    elif _transient(resampler, psi):
        yield TRANSIENT
    if failed.all():
        return
    memory = estimator.memory(psi, line).item()
    usual = draws["memory"][~failed]
    if abs(memory - usual.mean()) > _FAR * usual.std():
        yield Caution(
            "misfit",
            "The counts depend on more than the census before, as they do under counting error, a trend, or noise "
            "that persists over time. Then a and m are biased, and the intervals too narrow.",
        )
    misfit = _misfit(estimator, draws["L"][~failed] - resampler.L)
    if (estimator.weights > 0).sum() > 2 and _misfit(estimator, line.L) > 1.5 * np.quantile(misfit, 0.99):
        yield OFF_THE_LINE


def _radius(line: Line, draws: dict[str, Any], good: np.ndarray) -> float:
    """The largest multiplier of any mode, less its bias."""
    found = np.abs(np.linalg.eigvals(line.L)).max()
    again = np.median(np.abs(np.linalg.eigvals(draws["L"][good][:200])).max(axis=(1, 2))) if good.any() else found
    return float(found + max(found - again, 0))


def _transient(resampler: Resampler, psi: np.ndarray) -> bool:
    """Whether some mode starts 5 standard deviations from where its noise would have taken it."""
    estimator = resampler.estimator
    later = psi[estimator.complete, 0][estimator.complete.sum() // 2 :]
    memory = np.abs(np.linalg.eigvals(resampler.L)).max(axis=1)[estimator.modes.group, None]
    variance = np.maximum(resampler.residuals.var(axis=0) / np.maximum(1 - memory**2, 1e-9), later.var(axis=0))
    varying = estimator.weights[estimator.modes.group] > 0
    return bool((np.abs(psi[0, 0] - later.mean(axis=0)) ** 2 > 25 * variance)[varying].any())


def _misfit(estimator: Estimator, L: np.ndarray) -> np.ndarray:
    """The regression's sum of squares, for each replicate."""
    line = estimator.regress(L, np.eye(L.shape[-1]))
    fitted = line.A[:, None] + estimator.modes.eigenvalues[:, None, None] * line.slope[:, None]
    return (np.abs(L - fitted) ** 2).sum(axis=(2, 3)) @ estimator.weights
