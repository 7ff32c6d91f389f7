"""Choosing among connectivity matrices by their likelihood, as the paper's discussion proposes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fem_diffusion.batch.tasks import one_blas_thread
from fem_diffusion.census.counts import Counts, read_counts
from fem_diffusion.census.dispersal import checks, exact, patterns
from fem_diffusion.census.dispersal.read_connectivity import ESTIMATE, gives_distances, read_given
from fem_diffusion.census.dispersal.result import STATE_SPACE
from fem_diffusion.census.dispersal.series import Series, prepare
from fem_diffusion.census.dispersal.statespace import A, M
from fem_diffusion.census.dispersal.statespace_result import fit_model
from fem_diffusion.census.options import between, choice
from fem_diffusion.census.results import CensusResult, estimates_of, notes_and_warnings
from fem_diffusion.errors import Caution, InputError, warn
from fem_diffusion.progress import stage
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.results.layout import Part, Rows
from fem_diffusion.results.result import records
from fem_diffusion.text import figure

EXACT = "exact-counts"
NOISES = {STATE_SPACE: ("spatial", "shared", "independent"), EXACT: ("shared", "independent", "any")}
"""Each method's kinds of noise, with its default first."""
NONE = "no dispersal"


@dataclass(frozen=True, eq=False, repr=False)
class ConnectivityComparison(CensusResult):
    """The candidates and the model without dispersal, best first.

    Attributes:
        table: `connectivity, a, m`; m's profile interval `m_lower, m_upper`; `loglik, aic, delta_aic` and Akaike's
            `weight`.
        settings: The options that it was made with.

    Example:
        >>> counts = fd.census.simulate_dispersal(fd.census.Connectivity.ring(8), a=0.7, m=0.3, censuses=200)
        >>> list(fd.census.compare_connectivities(counts, ["ring", "island"]).table["connectivity"])
        ['ring', 'no dispersal', 'island']
    """

    table: pd.DataFrame
    settings: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    _KEYS = ("best", "estimates")

    @property
    def best(self) -> str:
        """The name of the candidate with the lowest AIC."""
        return str(self.table["connectivity"].iloc[0])

    @property
    def estimates(self) -> Estimates:
        """m under each candidate."""
        return estimates_of(
            ("m", {"connectivity": row["connectivity"]}, row["m"], row["m_lower"], row["m_upper"])
            for row in records(self.table)
        )

    def _extra(self) -> dict[str, Any]:
        return {"rows": records(self.table), **self.settings}

    def _parts(self) -> list[Part]:
        settings = self.settings
        rows = [[row[0], *map(figure, row[1:5]), *(f"{value:.2f}" for value in row[5:])] for row in self.table.values]
        if settings.get("method") == STATE_SPACE:
            title = f"State-space likelihood of {settings['counts']:,} counts, with counting error and"
        else:
            title = f"Likelihood of {settings['pairs']:,} pairs of censuses, with"
        return [f"{title} {settings['noise']} noise.", Rows(list(self.table), rows, "<>>>>>>>>")]


class _Candidate(NamedTuple):
    """One connectivity's fit. Each row has a, m, m's limits, the log-likelihood and the number of parameters."""

    series: Series
    row: tuple[float, ...]
    without_dispersal: tuple[float, ...]
    remarks: list[str]
    """The notes and warnings to give if it is the best."""


def compare_connectivities(
    counts: Any,
    candidates: Mapping[str, Any] | Sequence[Any],
    *,
    method: str | None = None,
    noise: str | None = None,
    continuous: bool = False,
    sizes: Any = None,
    scale: float | str | None = None,
    kernel: str = "exponential",
    options: Mapping[str, Mapping[str, Any]] | None = None,
    centre: str = "site",
    discard: int = 0,
    level: float = 0.95,
) -> ConnectivityComparison:
    """Fit a and m under each candidate connectivity, and rank the candidates by AIC beside "no dispersal".

    Args:
        counts: A table of counts, or what `read_counts` gives.
        candidates: A list of connectivities, or a map from their names. Each is what `fit_dispersal` takes.
        method: "state-space", the default, allows for counting error, gaps and short series. "exact-counts" does
            not. Naming one of its kinds of `noise` chooses it too.
        noise: "spatial" lets neighbours share their weather, and is only for the state-space method. "shared" has one
            correlation between all patches, and "independent" none. "any" covariance is only for exact counts.
        continuous: Whether growth and dispersal go on all the time.
        sizes: The patches' sizes, as for `fit_dispersal`.
        scale: The scale of dispersal in metres, or "estimate", for those candidates that give positions or distances.
        kernel: How their links weaken with distance: "exponential", "gaussian" or "neighbours".
        options: How a table of positions is read, as for `fit_dispersal`.
        centre: "site" gives each site its own equilibrium, and "overall" gives all one.
        discard: How many censuses to drop at the start.
        level: Of the intervals.

    Returns:
        A `ConnectivityComparison`.

    Example:
        >>> counts = fd.census.simulate_dispersal(fd.census.Connectivity.ring(8), a=0.7, m=0.3, censuses=200)
        >>> fd.census.compare_connectivities(counts, ["ring", "chain", "island"]).best
        'ring'
    """
    level = between("level", level, 0, 1)
    read = read_counts(counts, signed=True)
    if not isinstance(candidates, Mapping | list | tuple):
        candidates = [candidates]
    keyed = dict(candidates) if isinstance(candidates, Mapping) else dict(enumerate(candidates))
    if not keyed:
        raise InputError('There is no connectivity to compare. Give some, as in ["ring", "chain"].')
    given = {key: read_given(candidate, read.sites, options) for key, candidate in keyed.items()}
    scales = {key: scale if gives_distances(each) else None for key, each in given.items()}
    remarks: list[str] = []
    if scale is not None and not any(map(gives_distances, given.values())):
        remarks.append("No candidate gives positions or distances, so the scale was not used.")
    layout: dict[str, Any] = {
        "sizes": sizes,
        "kernel": kernel,
        "options": options,
        "centre": centre,
        "discard": discard,
    }

    if method is None and noise is None and not continuous and scale != ESTIMATE:
        layouts = (prepare([read], each, gaps=True, scale=scales[key], **layout) for key, each in given.items())
        if lopsided := [each.connectivity.name for each in layouts if not each.has_orthogonal_modes]:
            method = EXACT
            text = f"{lopsided[0]}: its modes are not orthogonal, so the comparison cannot allow for counting error."
            remarks.append(Caution("counting_error", text))
    method, noise = _method(method, noise, continuous)

    fits: dict[str, _Candidate] = {}
    with one_blas_thread(), stage("Comparing connectivities", len(given)) as step:
        for key, each in given.items():
            if method == EXACT:
                fit = _of_exact_counts(prepare([read], each, scale=scales[key], **layout), noise, level)
            else:
                fit = _of_state_space(
                    read, each, noise=noise, continuous=continuous, level=level, scale=scales[key], **layout
                )
            name = str(key) if isinstance(candidates, Mapping) else fit.series.connectivity.name
            fits[f"{name} ({key})" if name in (*fits, NONE) else name] = fit
            step()

    table = _ranked(fits, means=len(read.sites) if centre == "site" else 1)
    best = fits[next(name for name in table["connectivity"] if name != NONE)]
    remarks += [note for fit in fits.values() for note in fit.series.notes]
    notes, warnings = notes_and_warnings([*remarks, *patterns.of_counts(best.series), *best.remarks])
    warn(warnings)
    settings = {"method": method, "noise": noise, "continuous": bool(continuous), "level": level, "centre": centre}
    settings |= {"discard": discard, "pairs": best.series.pairs, "counts": best.series.size}
    return ConnectivityComparison(table, settings, notes, warnings)


def _method(method: str | None, noise: str | None, continuous: bool) -> tuple[str, str]:
    if method is None:
        method = EXACT if noise in NOISES[EXACT] and not continuous else STATE_SPACE
    kinds = NOISES[choice("method", method, NOISES)]
    if continuous and method == EXACT:
        raise InputError("The likelihood of exact counts is for separate generations. Leave out `method`.")
    if noise is not None and noise not in kinds:
        choice("noise", noise, dict.fromkeys(kind for each in NOISES.values() for kind in each))
        raise InputError(f"The method '{method}' has no noise '{noise}'. Choose from: {', '.join(kinds)}.")
    return method, noise or kinds[0]


def _of_state_space(counts: Counts, connectivity: Any, **options: Any) -> _Candidate:
    fitted = fit_model(counts, connectivity, **options)
    a, m = fitted.estimates(A, M)
    null = fitted.without_dispersal
    remarks = [*fitted.notes(), *fitted.cautions(a, m)]
    row = (a.value, *m, fitted.loglik, fitted.parameters)
    return _Candidate(
        fitted.series, row, (null.parameters[A], 0, np.nan, np.nan, null.loglik, fitted.parameters - 1), remarks
    )


def _of_exact_counts(series: Series, noise: str, level: float) -> _Candidate:
    profile = exact.Profile.of(series, noise)
    null = exact.without_dispersal(profile, series)
    m, lower, upper = profile.maximise(series.connectivity.largest_m, level)
    peak = profile(m)
    parameters = profile.noise_parameters + 2
    remarks = [checks.EXACT_COUNTS, *checks.of_length(series), *exact.cautions(series, noise, peak)]
    if series.has_orthogonal_modes:
        remarks += checks.of_counting_error(series, shows_dispersal=lower > 0)
    row = (peak.a, m, lower, upper, peak.loglik, parameters)
    return _Candidate(series, row, (null.a, 0, np.nan, np.nan, null.loglik, parameters - 1), remarks)


def _ranked(fits: dict[str, _Candidate], means: int) -> pd.DataFrame:
    """The model without dispersal may have the weather of any candidate, so that weather is never taken for it."""
    null = max((fit.without_dispersal for fit in fits.values()), key=lambda row: row[-2] - row[-1])
    rows = [(NONE, *null), *((name, *fit.row) for name, fit in fits.items())]
    table = pd.DataFrame(rows, columns=["connectivity", "a", "m", "m_lower", "m_upper", "loglik", "parameters"])
    table["aic"] = 2 * (table.pop("parameters") + means - table["loglik"])
    table["delta_aic"] = table["aic"] - table["aic"].min()
    evidence = np.exp(-table["delta_aic"] / 2)
    table["weight"] = evidence / evidence.sum()
    return table.sort_values("aic", kind="stable", ignore_index=True)
