"""Warnings of the cases in which the paper found the method to fail, and of estimates that mean little."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_diffusion.census.dispersal.modes import Estimator, Line
from fem_diffusion.census.dispersal.replicates import Resampler

_FAR = 3.3
"""Standard deviations from what the replicates give: a false alarm in one data set of 1,000."""


def of_estimates(m: float, a_interval: tuple[float, float], largest_m: float) -> Iterator[str]:
    if a_interval[0] <= 0 <= a_interval[1]:
        yield (
            "The interval of a includes 0. Since m is a slope divided by a, these counts do not determine m, and its "
            "interval may be far too narrow."
        )
    if m < 0:
        yield "The estimate of m is below 0, which no dispersal gives. Report it with its interval, as none detected."
    if m > largest_m:
        yield (
            f"The estimate of m exceeds {largest_m:.3g}, at which a patch would send out all its animals. Check the "
            "connectivity."
        )


def of_model(resampler: Resampler, psi: np.ndarray, line: Line, draws: dict[str, Any], level: float) -> Iterator[str]:
    estimator = resampler.estimator
    failed = ~np.isfinite(draws["M"]).all(axis=(1, 2))
    if failed.any():
        yield f"{failed.sum()} of the {len(failed)} replicates gave no estimate, and the intervals leave them out."
    if len(failed) * (1 - level) < 9.99:
        yield f"{len(failed)} replicates are too few for intervals at this level. Use {10 / (1 - level):.0f} or more."
    if not estimator.weights.all():
        yield "Some modes never vary, as when two sites have the same counts. The regression leaves them out."
    if (radius := _radius(line, draws, ~failed)) >= 1:
        yield (
            f"The counts do not clearly return to an equilibrium (a mode's multiplier is about {radius:.2f}), which "
            "the method needs. A trend or a transient biases both a and m: discard it, or remove the trend."
        )
    elif _transient(resampler, psi):
        yield (
            "The first census lies far from the equilibrium. Such a transient biases both a and m: discard the "
            "censuses before the counts settle (`discard`)."
        )
    if failed.all():
        return
    memory, usual = estimator.memory(psi, line).item(), draws["memory"][~failed]
    if abs(memory - usual.mean()) > _FAR * usual.std():
        yield (
            "The counts depend on more than the census before, as they do under counting error, a trend, or noise "
            "that persists over time. Then a and m are biased, and the intervals too narrow."
        )
    misfit = _misfit(estimator, draws["L"][~failed] - resampler.L)
    if (estimator.weights > 0).sum() > 2 and _misfit(estimator, line.L) > 1.5 * np.quantile(misfit, 0.99):
        yield (
            "The modes' multipliers do not lie on a line. The connectivity may be wrong, or the sites in the wrong "
            "order, and then m is biased. Compare some matrices by their likelihood."
        )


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
