"""The result of a synchrony analysis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fem_diffusion.census.options import bounded
from fem_diffusion.census.results import CensusResult, estimates_of
from fem_diffusion.census.synchrony.theory import correlation
from fem_diffusion.errors import InputError
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.results.layout import Part, Rows
from fem_diffusion.results.result import records
from fem_diffusion.text import figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SynchronyFit(CensusResult):
    """Each site's dynamics, and the spatial correlation of their environmental noise. Distances are in metres.

    Attributes:
        shape: "exponential" or "gaussian".
        rho0: The correlation at distance zero. Like the next two, None without positions or with too few distances.
        rho_inf: The correlation far away.
        scale: The distance over which it falls. Also None if it does not fall.
        common_correlation: One correlation for all pairs of sites, whatever their distance.
        loglik: The joint log-likelihood of the residuals.
        intervals: 95% limits: the bootstrap's percentiles, and under "scale_profile" the profile likelihood's.
        local: Table 1: site, steps, r, K, sigma2, sigma2_covariates, sigma2_total, explained, loglik, and the
            bootstrap's SDs.
        effects: site, covariate, estimate, se, p_value, the covariate's mean, at which r and K hold, and the
            bootstrap's sd.
        residuals: site, time, residual (Eq. 8), variance.
        distances: Between the sites of `local`.
        comparison: Both shapes, a constant correlation and none: model, rho0, rho_inf, scale, loglik, aic.
        replicates: The bootstrap's rho0, rho_inf and scale.
        without_covariates: The same analysis of the same steps, with the covariates left in the noise.
        left_out: The sites that were not fitted, and why.
        settings: The options that it was made with.

    Example:
        >>> sites = {"site": list("ABCDEF"), "x": [0, 1e3, 3e3, 7e3, 12e3, 30e3], "y": [0] * 6}
        >>> truth = dict(r=0.4, K=800, sigma2=0.04, rho0=0.7, rho_inf=0.1, scale=5000)
        >>> counts = fd.census.simulate_synchrony(sites, censuses=60, demographic_variance=0, **truth)
        >>> synchrony = fd.census.fit_synchrony(counts, sites=sites, demographic_variance=0)
        >>> [row["parameter"] for row in synchrony.estimates]
        ['rho0', 'rho_inf', 'scale']
    """

    shape: str
    rho0: float | None
    rho_inf: float | None
    scale: float | None
    common_correlation: float | None
    loglik: float
    intervals: dict[str, tuple[float | None, float | None]]
    local: pd.DataFrame
    effects: pd.DataFrame
    residuals: pd.DataFrame
    distances: np.ndarray | None
    comparison: pd.DataFrame
    replicates: pd.DataFrame
    without_covariates: "SynchronyFit | None"
    left_out: dict[str, str]
    settings: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    _KEYS = (
        *("rho0", "rho_inf", "scale", "shape", "common_correlation", "loglik", "intervals"),
        *("estimates", "comparison", "left_out", "settings"),
    )

    @property
    def estimates(self) -> Estimates:
        """rho0, rho_inf and the scale, or else the common correlation. Limits are the bootstrap's, if it was run."""
        names = ("common_correlation",) if self.rho0 is None else ("rho0", "rho_inf", "scale")
        limits = {"scale": self.intervals.get("scale_profile", (None, None))} | self.intervals
        known = [name for name in names if getattr(self, name) is not None]
        return estimates_of((name, {}, getattr(self, name), *limits.get(name, (None, None))) for name in known)

    @property
    def draws(self) -> pd.DataFrame | None:
        """The `replicates`, if there are any."""
        return self.replicates if len(self.replicates) else None

    @property
    def table(self) -> pd.DataFrame:
        """`local`, with the columns effect_NAME, se_NAME and p_NAME for each covariate."""
        table = self.local.copy()
        for name, rows in self.effects.groupby("covariate", sort=False):
            table[[f"effect_{name}", f"se_{name}", f"p_{name}"]] = rows[["estimate", "se", "p_value"]].to_numpy()
        return table

    def correlation(self, distance: ArrayLike) -> Any:
        """Eq. 9: the correlation of the environmental noise of two sites.

        Args:
            distance: How far apart they are, in metres: a number or an array.

        Returns:
            A correlation for each distance.

        Example:
            >>> sites = {"site": list("ABCDEF"), "x": [0, 1e3, 3e3, 7e3, 12e3, 30e3], "y": [0] * 6}
            >>> truth = dict(r=0.4, K=800, sigma2=0.04, rho0=0.7, rho_inf=0.1, scale=5000)
            >>> counts = fd.census.simulate_synchrony(sites, censuses=60, demographic_variance=0, **truth)
            >>> synchrony = fd.census.fit_synchrony(counts, sites=sites, demographic_variance=0)
            >>> bool(synchrony.correlation(500) > synchrony.correlation(20_000))
            True
        """
        self._need_curve()
        scale = np.nan if self.scale is None else self.scale
        return correlation(bounded("distance", distance), self.rho0, self.rho_inf, scale, self.shape)

    def correlation_quantiles(self, distance: ArrayLike, quantiles: ArrayLike = (0.025, 0.975)) -> np.ndarray:
        """The bootstrap's quantiles of `correlation`.

        Args:
            distance: In metres: a number or an array.
            quantiles: Each from 0 to 1.

        Returns:
            An array with the quantiles along its first axis.

        Example:
            >>> sites = {"site": list("ABCDEF"), "x": [0, 1e3, 3e3, 7e3, 12e3, 30e3], "y": [0] * 6}
            >>> truth = dict(r=0.4, K=800, sigma2=0.04, rho0=0.7, rho_inf=0.1, scale=5000)
            >>> counts = fd.census.simulate_synchrony(sites, censuses=60, demographic_variance=0, **truth)
            >>> synchrony = fd.census.fit_synchrony(counts, sites=sites, demographic_variance=0, replicates=20)
            >>> synchrony.correlation_quantiles([500, 2000, 20_000]).shape
            (2, 3)
        """
        self._need_curve()
        if self.replicates.empty:
            raise InputError("This fit has no bootstrap. Fit again with replicates=1000.")
        at = bounded("distance", distance)[..., None]
        rho0, rho_inf, scale = self.replicates[["rho0", "rho_inf", "scale"]].to_numpy().T
        curves = correlation(at, rho0, rho_inf, scale, self.shape)
        return np.quantile(curves, bounded("quantiles", quantiles, 0, 1), axis=-1, method="weibull")

    def _need_curve(self) -> None:
        if self.rho0 is None:
            raise InputError("This fit has no correlation by distance. That needs the positions of 3 sites or more.")

    def _extra(self) -> dict[str, Any]:
        local: dict[str, Any] = {row["site"]: row | {"effects": {}, "effect_tests": {}} for row in records(self.local)}
        for row in records(self.effects):
            site = local[row.pop("site")]
            name = row.pop("covariate")
            site["effects"][name] = row.pop("estimate")
            site["effect_tests"][name] = row
        return {
            "local": list(local.values()),
            "replicates": len(self.replicates),
            "without_covariates": self.without_covariates.to_dict() if self.without_covariates else None,
        }

    def _parts(self) -> list[Part]:
        plain = self.without_covariates
        return [
            self._local_table(),
            *self._correlation_parts(", with the covariates' effects taken out" if plain else ""),
            *(plain._correlation_parts(", without covariates") if plain else ()),
        ]

    def _local_table(self) -> Rows:
        def cells(name: str, digits: int = 3) -> list[str]:
            values = self.local[name]
            spread = self.local.get(f"{name}_sd", self.local[name] * np.nan)
            return [
                figure(value, digits) + (f" ± {figure(sd, 2)}" if np.isfinite(value + sd) else "")
                for value, sd in zip(values, spread, strict=True)
            ]

        table = [("site", list(self.local["site"])), ("steps", list(map(str, self.local["steps"])))]
        table += [("r", cells("r")), ("K", cells("K", 4))]
        for name, rows in self.effects.groupby("covariate", sort=False):
            stars = ("*" * sum(p < level for level in (0.05, 0.01, 0.001)) for p in rows["p_value"])
            table.append((name, [f"{figure(x, 2)}{mark:<3}" for x, mark in zip(rows["estimate"], stars, strict=True)]))
        key = "Local dynamics"
        if len(self.effects):
            table += [("explained", [f"{share:.0%}" if share >= 0 else "-" for share in self.local["explained"]])]
            table += [("sigma2", cells("sigma2")), ("sigma2_total", cells("sigma2_total"))]
            key += " (* P < 0.05, ** P < 0.01, *** P < 0.001)"
        else:
            table.append(("sigma2", cells("sigma2")))
        key += "; ± is the bootstrap's SD" if len(self.replicates) else ""
        header, body = zip(*table, strict=True)
        return Rows(header, list(zip(*body, strict=True)), "<" + ">" * (len(table) - 1), key)

    def _correlation_parts(self, kind: str) -> list[Part]:
        if self.common_correlation is None:
            return []
        rows = [
            [row.model, *(figure(x, 3) for x in (row.rho0, row.rho_inf)), figure(row.scale), f"{row.aic:.1f}"]
            for row in self.comparison.itertuples()
        ]
        header = ["model", "rho0", "rho_inf", "scale (m)", "AIC"]
        lines = []
        for name, limits in self.intervals.items():
            method = "profile likelihood" if name == "scale_profile" else "bootstrap"
            lower, upper = ("no limit" if limit is None else figure(limit, 3) for limit in limits)
            label = name if self.rho0 is None else f"{name.removesuffix('_profile')} ({self.shape})"
            lines.append(f"95% interval of {label}, by {method}: {lower} to {upper}")
        return [Rows(header, rows, "<>>>>", f"Correlation of the environmental noise{kind}"), "\n".join(lines)]
