"""The result of a synchrony analysis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fem_diffusion.census.results import CensusResult
from fem_diffusion.census.synchrony.theory import correlation, numbers
from fem_diffusion.errors import InputError
from fem_diffusion.text import blocks, bullets, columns, figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SynchronyFit(CensusResult):
    """Each site's dynamics, and the spatial correlation of their environmental noise. Distances are in metres."""

    shape: str
    rho0: float | None
    """The correlation at distance zero. Like the next two, None without positions or with too few distances."""
    rho_inf: float | None
    scale: float | None
    """Also None if the correlation does not fall with distance."""
    common_correlation: float | None
    """One correlation for all pairs of sites, whatever their distance."""
    loglik: float
    """The joint log-likelihood of the residuals."""
    intervals: dict[str, tuple[float | None, float | None]]
    """95% limits: the bootstrap's percentiles, and under "scale_profile" the profile likelihood's."""
    local: pd.DataFrame
    """Table 1: site, steps, r, K, sigma2, sigma2_covariates, sigma2_total, explained, loglik; and bootstrap SDs."""
    effects: pd.DataFrame
    """site, covariate, estimate, se, p_value, the covariate's mean, at which r and K hold; and the bootstrap's sd."""
    residuals: pd.DataFrame
    """site, time, residual (Eq. 8), variance."""
    distances: np.ndarray | None
    """Between the sites of `local`."""
    comparison: pd.DataFrame
    """The fits of both shapes, of a constant correlation and of none: model, rho0, rho_inf, scale, loglik, aic."""
    replicates: pd.DataFrame
    """The bootstrap's rho0, rho_inf and scale."""
    without_covariates: "SynchronyFit | None"
    """The same analysis of the same steps, with the covariates left in the noise."""
    left_out: dict[str, str]
    """The sites that were not fitted, and why."""
    settings: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """`local`, with the columns effect_NAME, se_NAME and p_NAME for each covariate."""
        table = self.local.copy()
        for name, rows in self.effects.groupby("covariate", sort=False):
            table[[f"effect_{name}", f"se_{name}", f"p_{name}"]] = rows[["estimate", "se", "p_value"]].to_numpy()
        return table

    def correlation(self, distance: ArrayLike) -> Any:
        """Eq. 9: the correlation of the environmental noise of two sites this far apart."""
        self._need_curve()
        scale = np.nan if self.scale is None else self.scale
        return correlation(numbers("distance", distance), self.rho0, self.rho_inf, scale, self.shape)

    def correlation_quantiles(self, distance: ArrayLike, quantiles: ArrayLike = (0.025, 0.975)) -> np.ndarray:
        """The bootstrap's quantiles of `correlation`, along the first axis."""
        self._need_curve()
        if self.replicates.empty:
            raise InputError("This fit has no bootstrap. Fit again with replicates=1000.")
        at = numbers("distance", distance)[..., None]
        rho0, rho_inf, scale = self.replicates[["rho0", "rho_inf", "scale"]].to_numpy().T
        curves = correlation(at, rho0, rho_inf, scale, self.shape)
        return np.quantile(curves, numbers("quantiles", quantiles, 0, 1), axis=-1, method="weibull")

    def _need_curve(self) -> None:
        if self.rho0 is None:
            raise InputError("This fit has no correlation by distance. That needs the positions of 3 sites or more.")

    def to_dict(self) -> dict[str, Any]:
        """Everything but the residuals, distances and replicates, as JSON can hold it."""
        local: dict[str, Any] = {row["site"]: row | {"effects": {}, "effect_tests": {}} for row in _records(self.local)}
        for row in _records(self.effects):
            site, name = local[row.pop("site")], row.pop("covariate")
            site["effects"][name], site["effect_tests"][name] = row.pop("estimate"), row
        first = ("rho0", "rho_inf", "scale", "shape", "common_correlation", "loglik", "intervals")
        return {
            **{name: getattr(self, name) for name in first},
            "local": list(local.values()),
            "comparison": _records(self.comparison),
            "replicates": len(self.replicates),
            "without_covariates": self.without_covariates.to_dict() if self.without_covariates else None,
            **{name: getattr(self, name) for name in ("left_out", "settings", "notes", "warnings")},
        }

    def __repr__(self) -> str:
        plain = self.without_covariates
        return blocks(
            self._local_table(),
            self._correlation_table(", with the covariates' effects taken out" if plain else ""),
            plain._correlation_table(", without covariates") if plain else "",
            bullets("Notes", self.notes),
            bullets("Warnings", self.warnings),
        )

    def _local_table(self) -> str:
        def cells(name: str, digits: int = 3) -> list[str]:
            values, spread = self.local[name], self.local.get(f"{name}_sd", self.local[name] * np.nan)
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
        return f"{key}\n{columns(header, zip(*body, strict=True), '<' + '>' * (len(table) - 1))}"

    def _correlation_table(self, kind: str) -> str:
        if self.common_correlation is None:
            return ""
        rows = [
            [row.model, *(figure(x, 3) for x in (row.rho0, row.rho_inf)), figure(row.scale), f"{row.aic:.1f}"]
            for row in self.comparison.itertuples()
        ]
        lines = [
            f"Correlation of the environmental noise{kind}",
            columns(["model", "rho0", "rho_inf", "scale (m)", "AIC"], rows, "<>>>>"),
        ]
        for name, limits in self.intervals.items():
            method = "profile likelihood" if name == "scale_profile" else "bootstrap"
            lower, upper = ("no limit" if limit is None else figure(limit, 3) for limit in limits)
            label = name if self.rho0 is None else f"{name.removesuffix('_profile')} ({self.shape})"
            lines.append(f"95% interval of {label}, by {method}: {lower} to {upper}")
        return "\n".join(lines)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")
