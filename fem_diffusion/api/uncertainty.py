"""Intervals, posteriors and model comparison.

Every call takes `workers` (local processes) or `scheduler` (a Dask client or address), `out` (a file to save to and
resume from) and `shard`. See `docs/clusters.md`.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

from fem_diffusion.api.base import FitBase, StudyBase
from fem_diffusion.api.comparison import Comparison
from fem_diffusion.api.intervals import Bootstrap, Posterior, Profile
from fem_diffusion.batch import BatchOptions
from fem_diffusion.errors import warn
from fem_diffusion.inference.bootstrap import run_bootstrap
from fem_diffusion.inference.fit import fit_model
from fem_diffusion.inference.many import Entry, fit_entries
from fem_diffusion.inference.posterior import run_posterior
from fem_diffusion.inference.priors import Priors
from fem_diffusion.inference.profile import run_profile
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.source import Source
from fem_diffusion.study.design import Design

CHAINS, DRAWS, TUNE = 4, 500, 150


class Running(TypedDict, total=False):
    """The keywords that say where a batch runs."""

    workers: int | None
    scheduler: Any
    shard: str | None
    out: str | os.PathLike[str] | None


def _names(given: str | Sequence[str] | None) -> list[str] | None:
    return [given] if isinstance(given, str) else list(dict.fromkeys(given or ())) or None


def _profile(source: Source, parameters: str | Sequence[str] | None, running: Running) -> Profile:
    names = _names(parameters)
    return Profile(*run_profile(source, names, BatchOptions(**running)), names)


def _sample(source: Source, changes: Mapping[str, Any] | None, running: Running, **settings: int) -> Posterior:
    priors = Priors.of(source.design, changes)
    return Posterior(*run_posterior(source, priors, options=BatchOptions(**running), **settings), priors.table)


class FitUncertainty(FitBase):
    def bootstrap(self, replicates: int = 1000, *, seed: int = 0, **running: Unpack[Running]) -> Bootstrap:
        """Percentile intervals from refitting to animals drawn with replacement, as in the paper."""
        found = Bootstrap(*run_bootstrap(Source.of(self._result), replicates, seed, BatchOptions(**running)))
        warn(found._own_warnings())
        return found

    def profile(self, parameters: str | Sequence[str] | None = None, **running: Unpack[Running]) -> Profile:
        """Profile-likelihood intervals for every quantity, or for those named, such as `["D", "D*k"]`."""
        found = _profile(Source.of(self._result), parameters, running)
        warn(found._own_warnings())
        return found

    def sample(
        self,
        *,
        seed: int = 0,
        chains: int = CHAINS,
        draws: int = DRAWS,
        tune: int = TUNE,
        priors: Mapping[str, Mapping[str, float]] | None = None,
        **running: Unpack[Running],
    ) -> Posterior:
        """The posterior by NUTS: `draws` a chain, after `tune` to adapt. `priors` is like the study file's table."""
        found = _sample(Source.of(self._result), priors, running, chains=chains, draws=draws, tune=tune, seed=seed)
        warn(found._own_warnings())
        return found


class StudyUncertainty(StudyBase):
    def _source(self, model: str | None) -> Source:
        name, rules = self._model(model)

        def fit() -> FitResult:
            return fit_model(self._data, name, rules, mesh=self._mesh)

        return Source(Design(self._data, rules, name), fit)

    def bootstrap(
        self, model: str | None = None, *, replicates: int = 1000, seed: int = 0, **running: Unpack[Running]
    ) -> Bootstrap:
        """`Fit.bootstrap` for a model, by default the first. It is fitted unless `out` already holds its fit."""
        found = Bootstrap(*run_bootstrap(self._source(model), replicates, seed, BatchOptions(**running)))
        warn(found.warnings)
        return found

    def profile(
        self, model: str | None = None, *, parameters: str | Sequence[str] | None = None, **running: Unpack[Running]
    ) -> Profile:
        """`Fit.profile`, likewise."""
        found = _profile(self._source(model), parameters, running)
        warn(found.warnings)
        return found

    def sample(
        self,
        model: str | None = None,
        *,
        seed: int = 0,
        chains: int = CHAINS,
        draws: int = DRAWS,
        tune: int = TUNE,
        priors: Mapping[str, Mapping[str, float]] | None = None,
        **running: Unpack[Running],
    ) -> Posterior:
        """`Fit.sample`, likewise."""
        found = _sample(self._source(model), priors, running, chains=chains, draws=draws, tune=tune, seed=seed)
        warn(found.warnings)
        return found

    def compare(
        self, models: Sequence[str] | None = None, *, starts: int = 1, seed: int = 0, **running: Unpack[Running]
    ) -> Comparison:
        """Fit every model, or those named: an AIC table with weights, and likelihood-ratio tests for nested pairs."""
        options = BatchOptions(**running)
        names = [self._source(name).design.name for name in _names(models) or self._data.models]
        entries = [Entry(name, self._data, name, self._mesh) for name in names]
        found = Comparison(names, fit_entries(entries, "comparison", starts=starts, seed=seed, options=options))
        warn(found.warnings)
        return found
