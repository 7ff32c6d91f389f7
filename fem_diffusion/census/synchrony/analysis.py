"""The whole analysis: read, fit each site, fit the correlation of the residuals, and bootstrap it all."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from fem_diffusion.batch import Batch, BatchOptions, digest, whole
from fem_diffusion.census.counts import read_counts
from fem_diffusion.census.results import check_result_path
from fem_diffusion.census.synchrony.bootstrap import Draws, run_bootstrap
from fem_diffusion.census.synchrony.covariates import read_covariates
from fem_diffusion.census.synchrony.local import fit_local
from fem_diffusion.census.synchrony.model import Model
from fem_diffusion.census.synchrony.result import SynchronyFit
from fem_diffusion.census.synchrony.sites import read_distances
from fem_diffusion.census.synchrony.steps import Messages, Steps, usable_steps
from fem_diffusion.census.synchrony.theory import check_shape
from fem_diffusion.errors import InputError, warn
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.tables import TABLE_KEYS

_MOST_SITES, _MOST_REPLICATES = 2000, 1_000_000
_OPTIONS = {"sites": (*TABLE_KEYS, "column"), "covariates": (*TABLE_KEYS, "date_format", "dayfirst")}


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
    options: Mapping[str, Mapping[str, Any]] | None = None,
    replicates: int = 0,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    shard: str | None = None,
) -> SynchronyFit:
    """Fit each site's stochastic logistic model, and the spatial correlation of the residuals (Engen et al. 2005).

    `counts` is a table, or what `read_counts` gives. `demographic_variance` is known: a number, or a map from site.
    `sites` is a table of site and x, y or lon, lat; without it the correlation is one number for all pairs.
    `covariates` is a table of time and one column a covariate, whose value at t acts on the change from t to t + 1.
    `use` picks among them, `months` picks the season of a monthly table (by default December to March), and `lag`
    takes the values of that many censuses earlier. `without_covariates` adds the same analysis without them.
    Counts below `min_count` are gaps, and sites with fewer than `min_steps` steps are left out. `options` say how
    those two tables are read, as in `{"sites": {"sheet": 2}}`.

    `replicates` is the size of the parametric bootstrap. `out` is an HDF5 file for the result. Replicates are saved
    there as they finish, so the same call resumes a run that was stopped, or takes it further.
    """
    check_shape(shape)
    running, reading = BatchOptions(workers=workers, scheduler=scheduler, out=out, shard=shard), _reading(options)
    settings = {"replicates": whole("replicates", replicates, 0), "seed": whole("seed", seed, 0), "shape": shape}
    _check_run(replicates, running)
    data = read_counts(counts)
    said = Messages(list(data.notes), [], {})
    known = None
    if covariates is not None:
        known = read_covariates(covariates, data, said.notes, use, months, lag, reading["covariates"])
    elif use or months is not None or lag:
        raise InputError("'use', 'months' and 'lag' apply to covariates. Give a table of them, or leave these out.")
    steps = usable_steps(data, known, demographic_variance, said, min_count=min_count, min_steps=min_steps)
    reason = "follows the model exactly, as a constant count does"
    steps = said.leave_out(steps, np.isnan(fit_local(steps).loglik), reason, f"Check the counts in {data.name}.")
    distances = _distances(sites, steps, data.name, said, reading["sites"])
    settings |= {"demographic_variance": dict(zip(steps.sites, steps.demographic.tolist(), strict=True))}
    settings |= {"months": np.asarray(months).tolist(), "lag": int(lag)}
    settings |= {"min_count": float(min_count), "min_steps": int(min_steps)}
    versions = [steps, steps.without_covariates()] if steps.names and without_covariates else [steps]
    models = [Model(version, distances, shape) for version in versions]
    if replicates:
        identity = digest(astuple(steps), distances, shape, len(models))
        with Batch(kind="synchrony bootstrap", identity=identity, seed=seed, options=running) as batch:
            draws = run_bootstrap([model.replicates() for model in models], replicates, batch)
            fit = _result(models, draws, settings, said)
            if shard is None:
                batch.conclude(fit._write_into)
    else:
        fit = _result(models, [{} for _ in models], settings, said)
        if out is not None:
            fit.save(out)
    warn(fit.warnings)
    return fit


def _reading(options: Mapping[str, Any] | None) -> dict[str, dict[str, Any]]:
    keys = Keys(options, _OPTIONS, path="", source="options", problems=[])
    found = {name: keys.table(name, known).values for name, known in _OPTIONS.items()}
    if keys.problems:
        raise InputError(*keys.problems)
    return found


def _check_run(replicates: int, running: BatchOptions) -> None:
    if replicates > _MOST_REPLICATES:
        raise InputError(f"replicates is {replicates:,}. Give at most {_MOST_REPLICATES:,}.")
    if running.shard is not None and not replicates:
        raise InputError("A shard is a part of the bootstrap. Give the number of replicates (--replicates).")
    if running.out is not None:
        check_result_path(running.out)


def _distances(sites: Any, steps: Steps, name: str, said: Messages, options: dict[str, Any]) -> np.ndarray | None:
    if len(steps.sites) > _MOST_SITES:
        raise InputError(f"{name}: has over {_MOST_SITES:,} sites. Choose a region, or join neighbouring sites.")
    if sites is None:
        said.notes.append("No positions were given, so there is no correlation by distance. Add 'sites' for that.")
        return None
    distances = read_distances(sites, steps.sites, said.notes, options=options)[1]
    if len(steps.sites) > 1 and not (steps.used.sum(axis=0) > 1).any():
        raise InputError(
            f"{name}: no two sites that can be fitted have a step in common, so their correlation is unknown. "
            "Add series that overlap in time, or leave out 'sites' for the local fits alone."
        )
    return distances


def _result(models: list[Model], draws: list[Draws], settings: dict[str, Any], said: Messages) -> SynchronyFit:
    """The first model's result, with the second's as `without_covariates`, and all that there is to say."""
    fit, *others = (model.result(own, settings) for model, own in zip(models, draws, strict=True))
    warnings = [*said.warnings, *fit.warnings]
    for plain in others:
        endings = {text[-30:] for text in fit.warnings}  # warnings of one kind end alike
        warnings += [f"Without covariates: {text}" for text in plain.warnings if text[-30:] not in endings]
    if len(fit.replicates) < settings["replicates"]:
        warnings.append(
            f"This shard holds {len(fit.replicates):,} of the {settings['replicates']:,} replicates. Join all the "
            "shards with `fem-diffusion merge`, and repeat this command with that file as --out and no --shard."
        )
    notes, second = tuple(dict.fromkeys(said.notes)), next(iter(others), None)
    return replace(fit, without_covariates=second, notes=notes, warnings=tuple(warnings), left_out=said.left_out)
