"""The whole analysis: read, fit each site, fit the correlation of the residuals, and bootstrap it all."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.census.counts import read_counts
from fem_diffusion.census.synchrony import doubts, tables
from fem_diffusion.census.synchrony.bootstrap import Layout, replicates_of, run_bootstrap
from fem_diffusion.census.synchrony.covariates import read_covariates
from fem_diffusion.census.synchrony.joint import Correlation, Profile, Residuals, scale_grid
from fem_diffusion.census.synchrony.local import fit_local
from fem_diffusion.census.synchrony.result import SynchronyFit
from fem_diffusion.census.synchrony.sites import read_distances
from fem_diffusion.census.synchrony.steps import Messages, Steps, usable_steps
from fem_diffusion.census.synchrony.theory import SHAPES, check_shape
from fem_diffusion.errors import InputError, warn
from fem_diffusion.inference.batch import BatchOptions, whole

_CURVE = ("rho0", "rho_inf", "scale")
_MOST_SITES = 2000


def fit_synchrony(
    counts: Any,
    *,
    demographic_variance: Any,
    sites: Any = None,
    covariates: Any = None,
    shape: str = "exponential",
    use: Sequence[str] | None = None,
    months: Sequence[int] | None = None,
    lag: int = 0,
    without_covariates: bool = True,
    min_count: float = 0,
    min_steps: int = 8,
    replicates: int = 0,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    options: Mapping[str, Any] | None = None,
) -> SynchronyFit:
    """Fit each site's stochastic logistic model, and the spatial correlation of the residuals (Engen et al. 2005).

    `counts` is a table, or what `read_counts` gives. `demographic_variance` is known: a number, or a map from site.
    `sites` is a table of site and x, y or lon, lat; without it the correlation is one number for all pairs.
    `covariates` is a table of time and one column a covariate, whose value at t acts on the change from t to t + 1.
    `use` picks among them, `months` picks the season of a monthly table (by default December to March), and `lag`
    takes the values of that many censuses earlier. `without_covariates` adds the same analysis without them.
    Counts below `min_count` are gaps, and sites with fewer than `min_steps` steps are left out. `replicates` is the
    size of the parametric bootstrap. `options` say how the tables of sites and covariates are read.
    """
    check_shape(shape)
    batch = BatchOptions(workers=workers, scheduler=scheduler)
    settings = {"replicates": whole("replicates", replicates, 0), "seed": whole("seed", seed, 0), "shape": shape}
    data = read_counts(counts)
    said = Messages(list(data.notes), [], {})
    known = None
    if covariates is not None:
        known = read_covariates(covariates, data, said.notes, use=use, months=months, lag=lag, options=options)
    elif use or months is not None or lag:
        raise InputError("'use', 'months' and 'lag' apply to covariates. Give a table of them, or leave these out.")
    steps = usable_steps(data, known, demographic_variance, said, min_count=min_count, min_steps=min_steps)
    reason = "follows the model exactly, as a constant count does"
    steps = said.leave_out(steps, np.isnan(fit_local(steps).loglik), reason, f"Check the counts in {data.name}.")
    if len(steps.sites) > _MOST_SITES:
        raise InputError(f"{data.name}: has over {_MOST_SITES:,} sites. Choose a region, or join neighbouring sites.")
    distances = None if sites is None else read_distances(sites, steps.sites, said.notes, options=options)[1]
    if distances is None:
        said.notes.append("No positions were given, so there is no correlation by distance. Add 'sites' for that.")
    elif not (steps.used.sum(axis=0) > 1).any():
        raise InputError(
            f"{data.name}: no two sites that can be fitted have a step in common, so their correlation is unknown. "
            "Add series that overlap in time, or leave out 'sites' for the local fits alone."
        )
    settings |= {"demographic_variance": dict(zip(steps.sites, steps.demographic.tolist(), strict=True))}
    settings |= {"covariates": list(steps.names), "months": np.asarray(months).tolist(), "lag": int(lag)}
    settings |= {"min_count": float(min_count), "min_steps": int(min_steps)}
    fit = _analyse(steps, distances, settings, batch)
    if steps.names and without_covariates:
        plain = _analyse(steps.without_covariates(), distances, settings | {"covariates": []}, batch)
        others = [f"Without covariates: {text}" for text in plain.warnings if not _is_said(text, fit.warnings)]
        fit = replace(fit, without_covariates=plain, warnings=(*fit.warnings, *others))
    notes, warnings = tuple(dict.fromkeys(said.notes)), (*said.warnings, *fit.warnings)
    warn(warnings)
    return replace(fit, notes=notes, warnings=warnings, left_out=said.left_out)


def _is_said(text: str, warnings: Sequence[str]) -> bool:
    """Whether a warning of the same kind, which ends alike, has been given."""
    return any(other[-30:] == text[-30:] for other in warnings)


def _analyse(steps: Steps, distances: np.ndarray | None, settings: dict[str, Any], batch: BatchOptions) -> SynchronyFit:
    """One set of covariates, with the warnings that come of the fit."""
    fits, shape = fit_local(steps), settings["shape"]
    residuals, warnings = Residuals(fits), doubts.local_doubts(steps, fits)
    models, intervals, grid = _fit_models(residuals, distances, shape, warnings)
    models["independent"] = Correlation(0.0, 0.0, math.nan, float(fits.loglik.sum()), True)
    best = models.get(shape) or models.get("constant") or models["independent"]
    draws = {}
    if count := settings["replicates"]:
        task = replicates_of(steps, fits, Layout(distances, shape, grid), best, count)
        draws = run_bootstrap(task, settings["seed"], batch)
        warnings += doubts.bootstrap_doubts(steps, fits, draws, scaled=math.isfinite(best.scale))
        if shape in models:
            intervals = {n: _percentiles(draws[n]) for n in _CURVE if math.isfinite(getattr(best, n))} | intervals
        elif "constant" in models:
            intervals = {"common_correlation": _percentiles(draws["rho0"])}
    rho0, rho_inf, scale = (value if shape in models and math.isfinite(value) else None for value in best[:3])
    return SynchronyFit(
        shape=shape,
        rho0=rho0,
        rho_inf=rho_inf,
        scale=scale,
        common_correlation=models["constant"].rho0 if "constant" in models else None,
        loglik=best.loglik,
        intervals=intervals,
        local=tables.local_table(steps, fits, draws),
        effects=tables.effects_table(steps, fits, draws),
        residuals=tables.residuals_table(steps, fits),
        distances=distances,
        comparison=tables.comparison_table(models),
        replicates=pd.DataFrame({name: draws.get(name, np.empty(0)) for name in _CURVE}),
        without_covariates=None,
        left_out={},
        settings=settings,
        notes=(),
        warnings=tuple(warnings),
    )


def _fit_models(
    residuals: Residuals, distances: np.ndarray | None, shape: str, warnings: list[str]
) -> tuple[dict[str, Correlation], dict[str, Any], np.ndarray | None]:
    """The correlation models that the data can bear, the profile interval of the chosen one, and its grid of scales."""
    pairs = residuals.pairs()
    models = {"constant": residuals.common()} if pairs.any() else {}
    if distances is None:
        return models, {}, None
    apart = distances[pairs]
    if not apart.any() or len(np.unique(np.round(apart / apart.max(), 6))) < 3:
        warnings.append(
            "Sites with environmental noise overlap in time at fewer than 3 different distances, too few for rho0, "
            "rho_inf and the scale. At most one correlation for all pairs can be estimated."
        )
        return models, {}, None
    grid = scale_grid(apart)
    profiles = {name: Profile(residuals, distances, name, grid) for name in sorted(SHAPES, key=lambda n: n != shape)}
    models = {name: profile.maximum() for name, profile in profiles.items()} | models
    limits = profiles[shape].interval(models[shape])
    warnings += doubts.spatial_doubts(models, shape, limits, float(apart.min()))
    return models, {"scale_profile": limits}, grid


def _percentiles(values: np.ndarray) -> tuple[float | None, float | None]:
    known = values[np.isfinite(values)]
    lower, upper = np.quantile(known, [0.025, 0.975], method="weibull").tolist() if len(known) else (None, None)
    return lower, upper
