"""The whole analysis: read, fit each site, fit the correlation of the residuals, and bootstrap it all."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np

from fem_diffusion import limits
from fem_diffusion.batch import Batch, BatchOptions, digest, whole
from fem_diffusion.census import positions
from fem_diffusion.census.counts import read_counts
from fem_diffusion.census.options import by_table
from fem_diffusion.census.replicates import Draws, check_count
from fem_diffusion.census.results import check_result_path, notes_and_warnings
from fem_diffusion.census.synchrony.bootstrap import run_bootstrap
from fem_diffusion.census.synchrony.covariates import read_covariates
from fem_diffusion.census.synchrony.local import fit_local
from fem_diffusion.census.synchrony.model import Model
from fem_diffusion.census.synchrony.result import SynchronyFit
from fem_diffusion.census.synchrony.steps import Messages, Steps, usable_steps
from fem_diffusion.census.synchrony.theory import check_shape
from fem_diffusion.errors import Caution, InputError, prefixed, warn
from fem_diffusion.hdf5 import read_json, write_json
from fem_diffusion.readers.tables import TABLE_KEYS
from fem_diffusion.results.packing import pack
from fem_diffusion.results.rounding import same_within_rounding

_OPTIONS = {"sites": positions.KEYS, "covariates": (*TABLE_KEYS, "date_format", "dayfirst")}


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

    Args:
        counts: A table of counts, or what `read_counts` gives.
        demographic_variance: The known variance of one individual's contribution to the next census: a number, or
            a map from site.
        sites: A table of site and x, y in metres, or lon, lat. Without it, all pairs have one correlation.
        covariates: A table of time and one column a covariate, whose value at t acts on the change from t to t + 1.
        shape: How the correlation falls with distance: "exponential" or "gaussian".
        use: The covariates to use; by default all.
        months: The season of a monthly table; by default December to March.
        lag: Takes the covariates of so many censuses earlier.
        without_covariates: Whether to add the same analysis without them.
        min_count: Smaller counts are gaps.
        min_steps: Sites with fewer steps between successive counts are left out.
        options: How the two tables are read, as in `{"sites": {"x": "UTM_E", "y": "UTM_N", "unit": "km"}}` or
            `{"covariates": {"sheet": 2}}`.
        replicates: The size of the parametric bootstrap.
        seed: Of the bootstrap.
        workers: How many processes share the replicates.
        scheduler: A Dask client or address to run them on.
        out: An HDF5 file for the result. Replicates are saved as they finish, so the same call resumes or extends.
        shard: "i/n", for one part of the replicates in a job array.

    Returns:
        A `SynchronyFit`.

    Example:
        >>> sites = {"site": list("ABCDEF"), "x": [0, 1e3, 3e3, 7e3, 12e3, 30e3], "y": [0] * 6}
        >>> truth = dict(r=0.4, K=800, sigma2=0.04, rho0=0.7, rho_inf=0.1, scale=5000)
        >>> counts = fd.census.simulate_synchrony(sites, censuses=200, demographic_variance=0, **truth)
        >>> synchrony = fd.census.fit_synchrony(counts, sites=sites, demographic_variance=0)
        >>> 2500 < synchrony.scale < 10_000
        True
    """
    check_shape(shape)
    running = BatchOptions(workers=workers, scheduler=scheduler, out=out, shard=shard)
    reading = by_table(options, _OPTIONS)
    settings = {"replicates": check_count(replicates, 0), "seed": whole("seed", seed, 0), "shape": shape}
    _check_run(replicates, running)
    data = read_counts(counts)
    messages = Messages(list(data.notes), [], {})
    known = None
    if covariates is not None:
        known = read_covariates(covariates, data, messages.notes, use, months, lag, reading["covariates"])
    elif use or months is not None or lag:
        raise InputError("'use', 'months' and 'lag' apply to covariates. Give a table of them, or leave these out.")
    steps = usable_steps(data, known, demographic_variance, messages, min_count=min_count, min_steps=min_steps)
    reason = "follows the model exactly, as a constant count does"
    steps = messages.leave_out(steps, np.isnan(fit_local(steps).loglik), reason, f"Check the counts in {data.name}.")
    distances = _distances(sites, steps, data.name, messages, reading["sites"])
    settings |= {"demographic_variance": dict(zip(steps.sites, steps.demographic.tolist(), strict=True))}
    settings |= {"months": np.asarray(months).tolist(), "lag": int(lag)}
    settings |= {"min_count": float(min_count), "min_steps": int(min_steps)}
    versions = [steps, steps.without_covariates()] if steps.names and without_covariates else [steps]
    models = [Model(version, distances, shape) for version in versions]
    if replicates:
        inputs = [astuple(steps), distances, shape, len(models)]
        with _bootstrap_batch(inputs, seed, running) as batch:
            draws = run_bootstrap([model.replicates() for model in models], replicates, batch)
            fit = _result(models, draws, settings, messages)
            if shard is None:
                batch.conclude(fit._write_into)
    else:
        fit = _result(models, [{} for _ in models], settings, messages)
        if out is not None:
            fit.save(out)
    warn(fit.warnings)
    return fit


@contextmanager
def _bootstrap_batch(inputs: list[Any], seed: int, running: BatchOptions) -> Iterator[Batch]:
    """The file keeps the inputs beside their digest, since their logarithms differ between processors."""
    packed = pack(inputs)

    def same_inputs(file: Any) -> bool:
        return "inputs" in file and same_within_rounding(read_json(file, "inputs"), packed)

    with Batch(
        kind="synchrony bootstrap", identity=digest(*inputs), seed=seed, options=running, same_inputs=same_inputs
    ) as batch:
        batch.describe(partial(write_json, name="inputs", value=packed))
        yield batch


def _check_run(replicates: int, running: BatchOptions) -> None:
    if running.shard is not None and not replicates:
        raise InputError("A shard is a part of the bootstrap. Give the number of replicates (--replicates).")
    if running.out is not None:
        check_result_path(running.out)


def _distances(sites: Any, steps: Steps, name: str, messages: Messages, options: dict[str, Any]) -> np.ndarray | None:
    if len(steps.sites) > limits.CENSUS_SITES:
        raise InputError(
            f"{name}: has over {limits.CENSUS_SITES:,} sites. Choose a region, or join neighbouring sites."
        )
    if sites is None:
        messages.notes.append("No positions were given, so there is no correlation by distance. Add 'sites' for that.")
        return None
    distances = positions.read_distances(sites, steps.sites, messages.notes, options=options)[1]
    if len(steps.sites) > 1 and not (steps.used.sum(axis=0) > 1).any():
        raise InputError(
            f"{name}: no two sites that can be fitted have a step in common, so their correlation is unknown. "
            "Add series that overlap in time, or leave out 'sites' for the local fits alone."
        )
    return distances


def _result(models: list[Model], draws: list[Draws], settings: dict[str, Any], messages: Messages) -> SynchronyFit:
    """The first model's result, with the second's as `without_covariates`, and all that there is to say."""
    fit, *others = (model.result(own, settings) for model, own in zip(models, draws, strict=True))
    notes, of_input = notes_and_warnings(messages.notes)
    warnings = [*of_input, *messages.warnings, *fit.warnings]
    for plain in others:
        endings = {text[-30:] for text in fit.warnings}  # warnings of one kind end alike
        warnings += prefixed("Without covariates", (text for text in plain.warnings if text[-30:] not in endings))
    if len(fit.replicates) < settings["replicates"]:
        text = (
            f"This shard holds {len(fit.replicates):,} of the {settings['replicates']:,} replicates. Join all the "
            "shards with `fem-diffusion merge`, and repeat this command with that file as --out and no --shard."
        )
        warnings.append(Caution("unfinished", text))
    second = next(iter(others), None)
    return replace(fit, without_covariates=second, notes=notes, warnings=tuple(warnings), left_out=messages.left_out)
