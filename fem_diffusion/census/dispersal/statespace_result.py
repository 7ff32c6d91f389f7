"""The state-space method from the counts to its result."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fem_diffusion.census.counts import Counts
from fem_diffusion.census.dispersal import patterns
from fem_diffusion.census.dispersal.read_connectivity import ESTIMATE, read_kernel_distances
from fem_diffusion.census.dispersal.result import DispersalFit
from fem_diffusion.census.dispersal.series import Series, prepare
from fem_diffusion.census.dispersal.statespace import ERROR, A, M
from fem_diffusion.census.dispersal.statespace_fit import Estimate, Fitted, FittedKernel, maximise
from fem_diffusion.census.results import notes_and_warnings
from fem_diffusion.errors import InputError


def fit_model(
    counts: Counts, connectivity: Any, *, noise: str = "spatial", continuous: bool, level: float, **layout: Any
) -> Fitted:
    """The fit under one connectivity. `layout` holds the keywords of `prepare`."""
    if layout["scale"] != ESTIMATE:
        series = prepare([counts], connectivity, gaps=True, **layout)
        return Fitted(series, maximise(series, noise, continuous), level)
    if layout["kernel"] == "neighbours":
        raise InputError(
            "The scale of the kernel 'neighbours' cannot be estimated, since its links change by jumps. Choose the "
            "kernel 'exponential' or 'gaussian', or give a scale."
        )
    given = read_kernel_distances(connectivity, counts.sites, layout["options"])

    def at_scale(scale: float) -> Series:
        scaled: dict[str, Any] = layout | {"scale": scale}
        return prepare([counts], given, gaps=True, **scaled)

    return FittedKernel(at_scale, given.matrix, noise, continuous, level)


def as_result(fitted: Fitted, settings: dict[str, Any]) -> DispersalFit:
    """The estimates, with all that there is to say of them."""
    series = fitted.series
    a, m, error = fitted.estimates(A, M, ERROR)
    error = fitted.counts_of(error)
    notes, of_input = notes_and_warnings([*series.notes, *fitted.notes()])
    return DispersalFit(
        *a,
        *m,
        p_value=fitted.p_value,
        modes=_modes(fitted),
        replicates=_draws(fitted, a, m, settings),
        counts=series.counts,
        connectivity=series.connectivity,
        settings=settings | {"pairs": series.pairs, "counts": series.size},
        notes=notes,
        warnings=(*of_input, *patterns.of_counts(series), *fitted.cautions(a, m)),
        counting_error=error.value,
        counting_error_lower=error.lower,
        counting_error_upper=error.upper,
        loglik=fitted.loglik,
        profiles=fitted.profiles(),
        scale=fitted.scale,
        scale_lower=fitted.scale_limits[0],
        scale_upper=fitted.scale_limits[1],
    )


def _modes(fitted: Fitted) -> pd.DataFrame:
    """Each group's autocorrelation (Eq. 8), and about what the model expects of a centred series of this length."""
    modes = fitted.model.modes
    psi = fitted.residuals.completed
    paired = modes.counted[:-1] & modes.counted[1:]
    before = psi[:, :-1][:, paired]
    after = psi[:, 1:][:, paired]
    lagged = np.add.reduceat((after * before.conj()).sum(axis=1), modes.first[:-1])
    variance = np.add.reduceat((np.abs(before) ** 2).sum(axis=1), modes.first[:-1])

    multipliers, noise, error = fitted.model.dynamics(fitted.maximum.best.parameters)
    true_variance = noise / (1 - np.abs(multipliers) ** 2)
    length = int(modes.counted.sum())
    lags = np.arange(1, length)
    persistence = 1 + 2 * (multipliers[:, None] ** lags).real @ (1 - lags / length)
    of_mean = modes.has_mean * (true_variance * persistence + error) / length
    expected = (multipliers * true_variance - of_mean) / (true_variance + error - of_mean)
    return pd.DataFrame(
        {"eigenvalue": modes.eigenvalues, "modes": modes.members, "l": lagged / variance, "expected": expected}
    )


def _draws(fitted: Fitted, a: Estimate, m: Estimate, settings: dict[str, Any]) -> pd.DataFrame:
    """Correlated normal scores, each stretched so that its percentiles are the estimate and its limits."""
    first, second = np.random.default_rng(settings["seed"]).standard_normal((2, settings["replicates"]))
    correlation = fitted.maximum.correlation(A, M)
    scores = {A: first, M: correlation * first + np.sqrt(1 - correlation**2) * second}
    at_limit = ndtri((1 + settings["level"]) / 2)
    at_lower = {A: at_limit, M: at_limit if m.lower > 0 else max(-ndtri(fitted.p_value), 1e-9)}
    draws = {}
    for name, index, (value, lower, upper) in (("a", A, a), ("m", M, m)):
        sd = np.where(scores[index] < 0, (value - lower) / at_lower[index], (upper - value) / at_limit)
        draws[name] = (value + sd * scores[index]).clip(fitted.model.lower[index], fitted.model.upper[index])
    return pd.DataFrame(draws)
