"""The paper's estimator: the regression of each mode's autocorrelation on its eigenvalue (section 3)."""

from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.batch import BatchOptions
from fem_diffusion.census.dispersal import checks, patterns
from fem_diffusion.census.dispersal.resampling import Resampler, replicate_series, share_not_positive, unbiased
from fem_diffusion.census.dispersal.result import DispersalFit
from fem_diffusion.census.dispersal.series import Series
from fem_diffusion.census.replicates import interval
from fem_diffusion.census.results import notes_and_warnings


def fit_regression(series: Series, settings: dict[str, Any], running: BatchOptions) -> DispersalFit:
    """a and m from Eq. 8, with the intervals that `settings` ask for."""
    level = settings["level"]
    method = settings["intervals"]
    estimator, psi = series.transformed()
    line = estimator.fit(psi)
    a = line.A.item()
    m = line.M.item()

    resampler = Resampler.of(estimator, psi, line, method)
    count = settings["replicates"]
    seed = settings["seed"]
    draws = replicate_series(resampler, count, size=psi.size, seed=seed, options=running, kind=method)
    replicates = pd.DataFrame({"a": draws["A"].ravel(), "m": draws["M"].ravel()})
    centred = unbiased(np.array([a, m]), replicates.to_numpy())
    (a_lower, m_lower), (a_upper, m_upper) = interval(centred, level).tolist()

    notes, of_input = notes_and_warnings([*series.notes, checks.EXACT_COUNTS])
    warnings = (
        *of_input,
        *checks.of_length(series),
        *patterns.of_counts(series),
        *checks.of_estimates(m, (a_lower, a_upper), series.connectivity.largest_m),
        *checks.of_bias(a, (a_lower, a_upper)),
        *checks.of_model(resampler, psi, line, draws, level),
        *checks.of_counting_error(series, shows_dispersal=m_lower > 0),
    )
    used = estimator.weights > 0
    modes = {"eigenvalue": estimator.modes.eigenvalues, "modes": estimator.weights.astype(int), "l": line.L.ravel()}
    return DispersalFit(
        *(a, a_lower, a_upper, m, m_lower, m_upper),
        p_value=float(share_not_positive(centred[:, 1])),
        modes=pd.DataFrame({name: values[used] for name, values in modes.items()}),
        replicates=replicates,
        counts=series.counts,
        connectivity=series.connectivity,
        settings=settings | {"pairs": len(series.starts)},
        notes=notes,
        warnings=warnings,
    )
