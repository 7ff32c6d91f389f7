"""Appendix A: several species or stages, and dispersal that depends on density."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion import text
from fem_diffusion.batch import BatchOptions, whole
from fem_diffusion.census.counts import read_counts
from fem_diffusion.census.dispersal import checks, patterns
from fem_diffusion.census.dispersal.connectivity import Connectivity
from fem_diffusion.census.dispersal.modes import Estimator, Line, divide
from fem_diffusion.census.dispersal.resampling import METHODS, Resampler, replicate_series, share_not_positive, unbiased
from fem_diffusion.census.dispersal.series import Series, prepare
from fem_diffusion.census.options import between, choice
from fem_diffusion.census.replicates import interval
from fem_diffusion.census.results import CensusResult, notes_and_warnings
from fem_diffusion.errors import Caution, InputError, warn
from fem_diffusion.results.layout import Part, Rows

MOST_DEGREE = 3


@dataclass(frozen=True, eq=False, repr=False)
class StructuredDispersalFit(CensusResult):
    """Appendix A's matrices, for one step between censuses. Entry [i, j] is the effect of class j on class i.

    Attributes:
        classes: The species or stages; or the powers x, x^2, ... of the deviation, for which A and M have one row.
        A: Growth: the Jacobian at equilibrium.
        M: Dispersal. Its diagonal holds the fraction of each class that disperses.
        estimates: A table of `parameter` (A or M), `of`, `by`, `estimate, lower, upper`, and the two-sided `p_value`.
        connectivity: C, in the order of the counts' sites.
        settings: The options that it was made with.

    Example:
        >>> counts = fd.census.simulate_dispersal(fd.census.Connectivity.ring(8), a=0.7, m=0.2, censuses=200)
        >>> fd.census.fit_density_dependent_dispersal(counts, "ring", replicates=200).classes
        ('x', 'x^2')
    """

    classes: tuple[str, ...]
    A: np.ndarray
    M: np.ndarray
    estimates: pd.DataFrame
    connectivity: Connectivity
    settings: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    _KEYS = ("classes", "A", "M", "estimates")

    def _extra(self) -> dict[str, Any]:
        """Its a and m are the first entries of A and M."""
        first = self.estimates[self.estimates["parameter"] == "M"].iloc[0]
        limits = {"m_lower": first["lower"], "m_upper": first["upper"]}
        return {"a": self.A[0, 0], "m": self.M[0, 0], **limits, **self.settings}

    def _parts(self) -> list[Part]:
        settings = self.settings
        rows = [[*row[:3], *map(text.figure, row[3:6]), text.figure(row[6], 2)] for row in self.estimates.to_numpy()]
        return [
            f"Growth (A) and dispersal (M) among {len(self.connectivity)} sites ({self.connectivity.name}), from "
            f"{settings['pairs']:,} pairs of censuses.",
            Rows(["", "of", "by", "estimate", "lower", "upper", "p"], rows, "<<<>>>>"),
            f"{100 * settings['level']:g}% {settings['intervals']} intervals from {settings['replicates']:,} "
            f"replicates, seed {settings['seed']}. p is two-sided, against 0.",
        ]


def fit_structured_dispersal(
    counts: Mapping[str, Any],
    connectivity: Any,
    *,
    sizes: Any = None,
    scale: float | None = None,
    kernel: str = "exponential",
    options: Mapping[str, Mapping[str, Any]] | None = None,
    centre: str = "site",
    discard: int = 0,
    intervals: str = "bootstrap",
    replicates: int = 1000,
    level: float = 0.95,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
) -> StructuredDispersalFit:
    """Growth and dispersal of several species or stages, from L = (I + λ M) A. The counts are taken as exact.

    Args:
        counts: A map from each class to its table of counts.
        connectivity: What `fit_dispersal` takes.
        sizes: The patches' sizes: a list, a map from site, a table `site, size`, or "means".
        scale: For positions, the scale of dispersal in metres; for distances, in their unit.
        kernel: How links weaken with distance: "exponential", "gaussian" or "neighbours".
        options: How a table of positions is read, as for `fit_dispersal`.
        centre: "site" gives each site its own equilibrium, and "overall" gives all one.
        discard: How many censuses to drop at the start.
        intervals: "bootstrap" or "monte-carlo".
        replicates: How many give the intervals.
        level: Of the intervals.
        seed: Of the replicates.
        workers: How many processes share them.
        scheduler: A Dask client or address to run them on.

    Returns:
        A `StructuredDispersalFit`.

    Example:
        >>> ring = fd.census.Connectivity.ring(8)
        >>> truth = {"A": [[0.6, -0.2], [0.2, 0.7]], "M": [[0.3, 0], [0, 0.1]]}
        >>> counts = fd.census.simulate_structured_dispersal(ring, censuses=300, **truth)
        >>> fd.census.fit_structured_dispersal(counts, ring, replicates=200).M.shape
        (2, 2)
    """
    if not isinstance(counts, Mapping) or not counts:
        raise InputError('Give the counts of each class by its name, as in {"young": counts, "adults": counts}.')
    level = between("level", level, 0, 1)
    method = choice("intervals", intervals, METHODS)
    running = BatchOptions(workers=workers, scheduler=scheduler)
    layout: dict[str, Any] = {"scale": scale, "kernel": kernel, "options": options}
    classes = [read_counts(each, signed=True) for each in counts.values()]
    series = prepare(classes, connectivity, centre=centre, discard=discard, sizes=sizes, **layout)
    estimator, psi = series.transformed()
    line = estimator.fit(psi)
    resampler = Resampler.of(estimator, psi, line, method)
    draws = replicate_series(resampler, replicates, size=psi.size, seed=seed, options=running, kind=method)
    cautions = list(checks.of_model(resampler, psi, line, draws, level))
    if np.prod(interval(np.linalg.det(draws["A"]), level)) <= 0:
        singular = (
            "A is not clearly invertible: some mix of the classes is forgotten within one step. Since M is a slope "
            "divided by A, these counts do not determine M, and its intervals may be far too narrow."
        )
        cautions.append(Caution("not_determined", singular))
    settings = {"intervals": method, "level": level, "replicates": replicates, "seed": seed, "discard": discard}
    result = _result(tuple(map(str, counts)), {"A": line.A[0], "M": line.M[0]}, draws, series, settings, cautions)
    warn(result.warnings)
    return result


def fit_density_dependent_dispersal(
    counts: Any,
    connectivity: Any,
    *,
    degree: int = 2,
    sizes: Any = None,
    scale: float | None = None,
    kernel: str = "exponential",
    options: Mapping[str, Mapping[str, Any]] | None = None,
    centre: str = "site",
    discard: int = 0,
    replicates: int = 1000,
    level: float = 0.95,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
) -> StructuredDispersalFit:
    """Dispersal m1 y + m2 y² + ..., where y is a patch's deviation from equilibrium before dispersal.

    The p-value of the highest power tests this model against the one a degree lower. The bootstrap resamples pairs of
    successive censuses, since a polynomial model can run away. The counts are taken as exact.

    Args:
        counts: A table of counts, or what `read_counts` gives.
        connectivity: What `fit_dispersal` takes.
        degree: The highest power: 2 or 3.
        sizes: The patches' sizes: a list, a map from site, a table `site, size`, or "means".
        scale: For positions, the scale of dispersal in metres; for distances, in their unit.
        kernel: How links weaken with distance: "exponential", "gaussian" or "neighbours".
        options: How a table of positions is read, as for `fit_dispersal`.
        centre: "site" gives each site its own equilibrium, and "overall" gives all one.
        discard: How many censuses to drop at the start.
        replicates: How many give the intervals.
        level: Of the intervals.
        seed: Of the replicates.
        workers: How many processes share them.
        scheduler: A Dask client or address to run them on.

    Returns:
        A `StructuredDispersalFit`.

    Example:
        >>> ring = fd.census.Connectivity.ring(8)
        >>> counts = fd.census.simulate_dispersal(ring, a=0.7, m=0.2, density_dependence=[0.003], censuses=300)
        >>> fd.census.fit_density_dependent_dispersal(counts, ring, replicates=200).M.shape
        (1, 2)
    """
    if whole("degree", degree, 2) > MOST_DEGREE:
        raise InputError(f"degree is {degree}. Give 2 or 3: counts do not determine higher powers.")
    level = between("level", level, 0, 1)
    running = BatchOptions(workers=workers, scheduler=scheduler)
    layout: dict[str, Any] = {"sizes": sizes, "scale": scale, "kernel": kernel, "options": options}
    series = prepare([read_counts(counts, signed=True)], connectivity, centre=centre, discard=discard, **layout)
    unit = np.nanstd(series.deviations)
    powers = (series.deviations / unit) ** np.arange(1, degree + 1)
    estimator, psi = series.transformed(powers - np.nanmean(powers, axis=0))
    polynomial = _Polynomial.of(estimator, psi, unit)
    found = {name: values[0] for name, values in polynomial.weighted(np.ones((1, len(series.starts)))).items()}
    draws = replicate_series(polynomial, replicates, size=psi.size, seed=seed, options=running, kind="bootstrap")
    a_lower, a_upper = interval(draws["A"][:, 0, 0], level)
    cautions = list(checks.of_estimates(found["M"][0, 0], (a_lower, a_upper), series.connectivity.largest_m))
    if len(series.starts) < 50 * degree:
        short = f"With fewer than {50 * degree} censuses, the intervals of this model may be too narrow."
        cautions.append(Caution("few_data", short))
    cautions += checks.of_counting_error(series)
    settings = {"intervals": "bootstrap", "level": level, "replicates": replicates, "seed": seed, "discard": discard}
    result = _result(("x", "x^2", "x^3")[:degree], found, draws, series, settings, cautions)
    warn(result.warnings)
    return result


@dataclass(frozen=True, eq=False)
class _Polynomial:
    """Appendix A with the powers of the deviation as classes.

    Only the first row of L is linear in λ: dispersal moves animals, not their squares. The other rows of A, which turn
    the slope into M, therefore come from the moments of y = a x + noise, not from the regression.
    """

    estimator: Estimator
    lagged: np.ndarray
    """Each pair of censuses' term in the Yule–Walker sums."""
    variance: np.ndarray
    unit: float
    """The deviations' standard deviation, which is 1 here."""

    @classmethod
    def of(cls, estimator: Estimator, psi: np.ndarray, unit: float) -> "_Polynomial":
        before, after = (part.swapaxes(0, 1) for part in estimator.pairs(psi))
        return cls(estimator, estimator.moments(after, before), estimator.moments(before, before), unit)

    def __call__(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        pairs = len(self.lagged)
        return self.weighted(rng.multinomial(pairs, np.full(pairs, 1 / pairs), size=count).astype(float))

    def weighted(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """The first rows of A and M, in the counts' own unit, for each weighting of the pairs."""
        line = self.estimator.regress(*(np.tensordot(weights, terms, axes=1) for terms in (self.lagged, self.variance)))
        units = self.unit ** np.arange(line.A.shape[-1])
        return {"A": line.A[:, :1] / units, "M": divide(line.slope[:, :1], self._growth(line)) / units}

    def _growth(self, line: Line) -> np.ndarray:
        """The matrix that takes (x, x², x³) to the expectation of (y, y², y³), up to constants."""
        a = line.A[:, 0, 0]
        degree = line.A.shape[-1]
        A = np.eye(degree) * a[:, None, None] ** np.arange(1, degree + 1)
        A[:, 0] = line.A[:, 0]
        if degree == 3:
            weights = self.estimator.weights
            eigenvalues = self.estimator.modes.eigenvalues
            kept = np.abs(1 + eigenvalues * (line.slope[:, :1, 0] / line.A[:, :1, 0])) ** 2
            noise = 1 / np.average(kept / np.maximum(1 - a[:, None] ** 2 * kept, 1e-3), axis=1, weights=weights)
            A[:, 1, 2] = 2 * a * line.A[:, 0, 1]
            A[:, 2, 0] = 3 * a * noise
        return A


def _result(
    classes: tuple[str, ...],
    found: dict[str, np.ndarray],
    draws: dict[str, np.ndarray],
    series: Series,
    settings: dict[str, Any],
    cautions: list[Caution],
) -> StructuredDispersalFit:
    rows = []
    for name, matrix in found.items():
        centred = unbiased(matrix, draws[name])
        lower, upper = interval(centred, settings["level"])
        p = np.minimum(2 * np.minimum(share_not_positive(centred), share_not_positive(-centred)), 1)
        for i, j in np.ndindex(matrix.shape):
            rows.append((name, classes[i], classes[j], matrix[i, j], lower[i, j], upper[i, j], p[i, j]))
    estimates = pd.DataFrame(rows, columns=["parameter", "of", "by", "estimate", "lower", "upper", "p_value"])
    settings = settings | {"centre": series.centre, "pairs": len(series.starts)}
    notes, of_input = notes_and_warnings([*series.notes, checks.EXACT_COUNTS])
    warnings = (*of_input, *checks.of_length(series), *patterns.of_counts(series), *cautions)
    return StructuredDispersalFit(
        classes, found["A"], found["M"], estimates, series.connectivity, settings, notes, warnings
    )
