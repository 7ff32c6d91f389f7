"""The result of `fit_dispersal`."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fem_diffusion.census.counts import Counts
from fem_diffusion.census.dispersal.connectivity import Connectivity
from fem_diffusion.census.results import CensusResult, estimates_of
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.results.layout import Part, Rows
from fem_diffusion.text import figure

STATE_SPACE = "state-space"
YULE_WALKER = "yule-walker"


@dataclass(frozen=True, eq=False, repr=False)
class DispersalFit(CensusResult):
    """The estimates of Eq. 7, x[t + 1] = (a x[t] + noise)(I + m C), for one step between censuses.

    Attributes:
        a: The share of a deviation from equilibrium that is left after one step without dispersal. `a_lower` and
            `a_upper` are its limits, and likewise for the others.
        m: The fraction that disperses in one step. In continuous time, how often an animal disperses in one step.
        p_value: One-sided, against m = 0.
        modes: Fig. 3b: each `eigenvalue` of C, its number of `modes`, and their Yule–Walker estimate `l`. The
            state-space method adds the `expected` value of that estimate, which counting error and short series lower.
        replicates: `a` and `m` of each replicate of the paper's method, as they came. For the state-space method,
            draws that follow the estimates' intervals and correlation.
        counts: The censuses that were used.
        connectivity: C, in the order of the counts' sites.
        settings: The options that it was made with.
        counting_error: The standard deviation of a count's error, in animals, for a patch of mean size. Like the
            next two, None for the paper's method.
        loglik: The restricted log-likelihood.
        profiles: Points of the profile likelihoods: `parameter`, `value`, and the `fall` below the maximum.
        scale: The scale of the distance kernel in metres, if it was estimated. A limit is None where there is none.

    Example:
        >>> counts = fd.census.simulate_dispersal(fd.census.Connectivity.ring(8), a=0.7, m=0.2, censuses=200)
        >>> found = fd.census.fit_dispersal(counts, "ring")
        >>> [row["parameter"] for row in found.estimates]
        ['a', 'm', 'counting_error']
    """

    a: float
    a_lower: float
    a_upper: float
    m: float
    m_lower: float
    m_upper: float
    p_value: float
    modes: pd.DataFrame
    replicates: pd.DataFrame
    counts: Counts
    connectivity: Connectivity
    settings: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    counting_error: float | None = None
    counting_error_lower: float | None = None
    counting_error_upper: float | None = None
    loglik: float | None = None
    profiles: pd.DataFrame | None = None
    scale: float | None = None
    scale_lower: float | None = None
    scale_upper: float | None = None

    _KEYS = (
        *(name + end for name in ("a", "m", "counting_error", "scale") for end in ("", "_lower", "_upper")),
        *("p_value", "emigration", "loglik", "method", "estimates"),
    )

    @property
    def method(self) -> str:
        """The estimator: "state-space", or the paper's "yule-walker"."""
        return str(self.settings.get("method", YULE_WALKER))

    @property
    def emigration(self) -> float:
        """How many change patch in one step, as a share of all animals: m, less those reflected back to their own."""
        return self.m * self.connectivity.leaving

    @property
    def estimates(self) -> Estimates:
        """a, m and whatever else was estimated. In continuous time, also the two rates per unit of the counts' time."""
        names = [name for name in ("a", "m", "counting_error", "scale") if getattr(self, name) is not None]
        rows = [(name, {}, *(getattr(self, name + end) for end in ("", "_lower", "_upper"))) for name in names]
        if self.settings.get("continuous"):
            step = self.counts.step
            rows.append(("return_rate", {}, *(-math.log(a) / step for a in (self.a, self.a_upper, self.a_lower))))
            rows.append(("dispersal_rate", {}, *(m / step for m in (self.m, self.m_lower, self.m_upper))))
        return estimates_of(rows)

    @property
    def draws(self) -> pd.DataFrame:
        """The `replicates`."""
        return self.replicates

    def _extra(self) -> dict[str, Any]:
        parts = {name: self.modes[name].to_numpy() for name in self.modes if name != "modes"}
        modes = {name: values.real for name, values in parts.items()} | {"modes": self.modes["modes"]}
        modes |= {f"{name}_imaginary": values.imag for name, values in parts.items()}
        return {**self.settings, "sites": self.counts.sites, "modes": pd.DataFrame(modes).to_dict("records")}

    def _parts(self) -> list[Part]:
        settings = self.settings
        labels = {
            "a": "a, growth near equilibrium",
            "m": "m, moves of an animal in a step" if settings.get("continuous") else "m, fraction dispersing",
            "counting_error": "counting error, SD",
            "scale": "scale of the kernel, m",
            "return_rate": "return to equilibrium, per unit of time",
            "dispersal_rate": "dispersal, per unit of time",
        }
        rows = [
            [labels[row["parameter"]], *(figure(row[key]) for key in ("estimate", "lower", "upper"))]
            for row in self.estimates
        ]
        if self.method == STATE_SPACE:
            used = f"{settings['counts']:,} counts"
            how = "profile intervals of the state-space likelihood, which allows for counting error"
        else:
            used = f"{settings['pairs']:,} pairs of censuses"
            how = f"{settings['intervals']} intervals from {len(self.replicates):,} replicates, seed {settings['seed']}"
        return [
            f"Dispersal among {len(self.counts.sites)} sites ({self.connectivity.name}), from {used}. "
            f"a and m are for a time step of {self.counts.step:g}.",
            Rows(["", "estimate", "lower", "upper"], rows, "<>>>"),
            f"{100 * settings['level']:g}% {how}. Test for m > 0: p = {figure(self.p_value, 2)}.",
        ]
