"""The growth rate a and the dispersal rate m from one species' counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion import text
from fem_diffusion.batch import BatchOptions
from fem_diffusion.census.counts import Counts, read_counts
from fem_diffusion.census.dispersal import checks
from fem_diffusion.census.dispersal.connectivity import Connectivity
from fem_diffusion.census.dispersal.options import between, choice
from fem_diffusion.census.dispersal.replicates import (
    METHODS,
    Resampler,
    interval,
    replicate,
    share_not_positive,
    unbiased,
)
from fem_diffusion.census.dispersal.series import prepare
from fem_diffusion.census.results import CensusResult
from fem_diffusion.errors import warn


@dataclass(frozen=True, eq=False, repr=False)
class DispersalFit(CensusResult):
    """The estimates of Eq. 7, x[t + 1] = (a x[t] + noise)(I + m C), for one step between censuses."""

    a: float
    """The share of a deviation from equilibrium that is left after one step without dispersal."""
    a_lower: float
    a_upper: float
    m: float
    """The fraction that disperses in one step."""
    m_lower: float
    m_upper: float
    p_value: float
    """One-sided, against m = 0."""
    modes: pd.DataFrame
    """Fig. 3b: each `eigenvalue` of C, its number of `modes`, and their Yule–Walker estimate `l`."""
    replicates: pd.DataFrame
    """`a` and `m` of each replicate, as they came."""
    counts: Counts
    connectivity: Connectivity
    settings: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def emigration(self) -> float:
        """The share of all animals that change patch in one step: m, less those reflected back to their own."""
        return self.m * self.connectivity.leaving

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with --json."""
        names = ("a", "a_lower", "a_upper", "m", "m_lower", "m_upper", "p_value", "emigration", "notes", "warnings")
        parts = {"eigenvalue": self.modes["eigenvalue"].to_numpy(), "l": self.modes["l"].to_numpy()}
        modes = {name: values.real for name, values in parts.items()} | {"modes": self.modes["modes"]}
        modes |= {f"{name}_imaginary": values.imag for name, values in parts.items()}
        return {
            **{name: getattr(self, name) for name in names},
            **self.settings,
            "sites": self.counts.sites,
            "modes": pd.DataFrame(modes).to_dict("records"),
        }

    def __repr__(self) -> str:
        settings = self.settings
        rows = [
            ["a, growth near equilibrium", *map(text.figure, (self.a, self.a_lower, self.a_upper))],
            ["m, fraction dispersing", *map(text.figure, (self.m, self.m_lower, self.m_upper))],
        ]
        return text.blocks(
            f"Dispersal among {len(self.counts.sites)} sites ({self.connectivity.name}), from {settings['pairs']:,} "
            f"pairs of censuses. Rates are for a time step of {self.counts.step:g}.",
            text.columns(["", "estimate", "lower", "upper"], rows, "<>>>"),
            f"{100 * settings['level']:g}% {settings['intervals']} intervals from {len(self.replicates):,} replicates, "
            f"seed {settings['seed']}. Test for m > 0: p = {text.figure(self.p_value, 2)}.",
            text.bullets("Notes", self.notes),
            text.bullets("Warnings", self.warnings),
        )


def fit_dispersal(
    counts: Any,
    connectivity: Any,
    *,
    sizes: Any = None,
    scale: float | None = None,
    kernel: str = "exponential",
    centre: str = "site",
    discard: int = 0,
    intervals: str = "bootstrap",
    replicates: int = 1000,
    level: float = 0.95,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
) -> DispersalFit:
    """Estimate a and m by the method of Schneeberger & Jansen (2006).

    `counts` is what `read_counts` takes or returns. `connectivity` is a `Connectivity`, a `Link`, "ring", "chain",
    "island", "lattice:3x4", "torus:3x4", a matrix or a file; distances and positions need `scale`, and take `kernel`.
    `sizes` are the patches' sizes: a list, a map, a table `site, size`, or "means" for the mean counts. `centre` is
    "site" or, as in the paper, "overall". `discard` drops a transient of so many censuses. `intervals` is "bootstrap"
    or "monte-carlo".
    """
    level, method = between("level", level, 0, 1), choice("intervals", intervals, METHODS)
    options, layout = BatchOptions(workers=workers, scheduler=scheduler), {"scale": scale, "kernel": kernel}
    series = prepare(
        [read_counts(counts, signed=True)], connectivity, centre=centre, discard=discard, sizes=sizes, **layout
    )
    estimator, psi = series.transformed()
    line = estimator.fit(psi)
    resampler = Resampler.of(estimator, psi, line, method)
    draws = replicate(resampler, replicates, size=psi.size, seed=seed, options=options, kind=method)
    a, m = line.A.item(), line.M.item()
    raw = pd.DataFrame({"a": draws["A"].ravel(), "m": draws["M"].ravel()})
    centred = unbiased(np.array([a, m]), raw.to_numpy())
    (a_lower, m_lower), (a_upper, m_upper) = interval(centred, level).tolist()
    used = estimator.weights > 0
    modes = {"eigenvalue": estimator.modes.eigenvalues, "modes": estimator.weights.astype(int), "l": line.L.ravel()}
    settings = {"intervals": method, "level": level, "replicates": replicates, "seed": seed, "centre": centre}
    warnings = (
        *series.warnings,
        *checks.of_estimates(m, (a_lower, a_upper), series.connectivity.largest_m),
        *checks.of_model(resampler, psi, line, draws, level),
    )
    warn(warnings)
    return DispersalFit(
        *(a, a_lower, a_upper, m, m_lower, m_upper),
        p_value=float(share_not_positive(centred[:, 1])),
        modes=pd.DataFrame({name: values[used] for name, values in modes.items()}),
        replicates=raw,
        counts=series.counts,
        connectivity=series.connectivity,
        settings=settings | {"discard": discard, "pairs": len(series.starts)},
        notes=series.notes,
        warnings=warnings,
    )
