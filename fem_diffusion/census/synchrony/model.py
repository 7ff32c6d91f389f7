"""The fit for one set of covariates: each site, then the correlation; and its result, given a bootstrap."""

import math
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.census.replicates import Draws, interval
from fem_diffusion.census.synchrony import cautions, tables
from fem_diffusion.census.synchrony.bootstrap import Layout, Replicates, replicates_of
from fem_diffusion.census.synchrony.joint import Correlation, Profile, Residuals, scale_grid
from fem_diffusion.census.synchrony.local import fit_local
from fem_diffusion.census.synchrony.result import SynchronyFit
from fem_diffusion.census.synchrony.steps import Steps
from fem_diffusion.census.synchrony.theory import SHAPES
from fem_diffusion.errors import Caution

_CURVE = ("rho0", "rho_inf", "scale")


class Model:
    """The local fits, and every model of their residuals' correlation that the data can bear."""

    def __init__(self, steps: Steps, distances: np.ndarray | None, shape: str) -> None:
        self._steps = steps
        self._fits = fit_local(steps)
        self._layout = Layout(distances, shape, None)
        self._warnings = list(cautions.of_sites(steps, self._fits))
        self._intervals: dict[str, Any] = {}
        residuals = Residuals(self._fits)
        pairs = residuals.pairs()
        self._models = {"constant": residuals.common()} if pairs.any() else {}
        if distances is not None:
            self._fit_curves(residuals, distances, distances[pairs], shape)
        self._models["independent"] = Correlation(0.0, 0.0, math.nan, float(self._fits.loglik.sum()), True)
        self._best = next(iter(self._models.values()))

    def _fit_curves(self, residuals: Residuals, distances: np.ndarray, apart: np.ndarray, shape: str) -> None:
        """Put both shapes before the other models, the chosen one first. `apart` is of pairs that overlap in time."""
        if not apart.any() or len(np.unique(np.round(apart / apart.max(), 6))) < 3:
            text = (
                "Sites with environmental noise overlap in time at fewer than 3 different distances, too few for rho0, "
                "rho_inf and the scale. At most one correlation for all pairs can be estimated."
            )
            self._warnings.append(Caution("few_data", text))
            return
        grid = scale_grid(apart)
        self._layout = Layout(distances, shape, grid)
        profiles = {
            name: Profile(residuals, distances, name, grid) for name in sorted(SHAPES, key=lambda n: n != shape)
        }
        self._models = {name: profile.maximum() for name, profile in profiles.items()} | self._models
        limits = self._intervals["scale_profile"] = profiles[shape].interval(self._models[shape])
        self._warnings += cautions.of_correlation(self._models, shape, limits, float(apart.min()))
        if self._at_end(self._models[shape].scale):
            self._warnings.append(
                Caution("boundary", "The scale lies at an end of the range that was searched, so it is no estimate.")
            )

    def _at_end(self, scale: float | None) -> bool:
        """Whether the search, not the data, has set this scale."""
        grid = self._layout.grid
        return scale is not None and grid is not None and bool(np.abs(math.log(scale) - grid[[0, -1]]).min() < 0.01)

    def replicates(self) -> Replicates:
        return replicates_of(self._steps, self._fits, self._layout, self._best)

    def result(self, draws: Draws, settings: dict[str, Any]) -> SynchronyFit:
        steps = self._steps
        fits = self._fits
        models = self._models
        shape = self._layout.shape
        curve = {name: x for name in _CURVE if shape in models and math.isfinite(x := getattr(self._best, name))}
        intervals = self._intervals
        warnings = self._warnings
        if draws:
            warnings = [*warnings, *cautions.of_bootstrap(steps, fits, draws, scaled="scale" in curve)]
            if curve:
                intervals = {name: _percentiles(draws[name]) for name in curve} | intervals
                if "scale" in curve:
                    intervals["scale"] = tuple(None if self._at_end(x) else x for x in intervals["scale"])
            elif "constant" in models:
                intervals = {"common_correlation": _percentiles(draws["rho0"])}
        return SynchronyFit(
            shape=shape,
            rho0=curve.get("rho0"),
            rho_inf=curve.get("rho_inf"),
            scale=curve.get("scale"),
            common_correlation=models["constant"].rho0 if "constant" in models else None,
            loglik=self._best.loglik,
            intervals=intervals,
            local=tables.local_table(steps, fits, draws),
            effects=tables.effects_table(steps, fits, draws),
            residuals=tables.residuals_table(steps, fits),
            distances=self._layout.distances,
            comparison=tables.comparison_table(models),
            replicates=pd.DataFrame({name: draws.get(name, np.empty(0)) for name in _CURVE}),
            without_covariates=None,
            left_out={},
            settings=settings | {"covariates": list(steps.names)},
            notes=(),
            warnings=tuple(warnings),
        )


def _percentiles(values: np.ndarray) -> tuple[float | None, float | None]:
    known = values[np.isfinite(values)]
    lower, upper = interval(known, 0.95).tolist() if len(known) else (None, None)
    return lower, upper
