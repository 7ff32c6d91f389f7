"""The posterior. Each chain is a task of a batch, and is held to the true likelihood on its own draws."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from fem_diffusion import hdf5
from fem_diffusion.batch import BatchOptions, Outcomes, whole
from fem_diffusion.batch.tasks import one_blas_thread
from fem_diffusion.errors import InputError
from fem_diffusion.inference.batch_job import Source, batch_from
from fem_diffusion.inference.nuts import optional, run_chain
from fem_diffusion.inference.posterior_density import Density
from fem_diffusion.inference.priors import Priors
from fem_diffusion.inference.results.chains import write_chains
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.surrogate.by_group import ByKind, Kinds
from fem_diffusion.inference.surrogate.gaussian_process import MOST_COEFFICIENTS, first_points
from fem_diffusion.inference.surrogate.growth import Grown, Samples, Trial, grow
from fem_diffusion.progress import stage
from fem_diffusion.results.rounding import same_within_rounding
from fem_diffusion.study.design import Design
from fem_diffusion.study.scales import Scales

log = logging.getLogger(__name__)

CHECKS = 8
"""The draws of a chain at which the true likelihood is computed."""
GOOD = 0.1
"""The root-mean-square error of the log-likelihood that is allowed there."""
_AIM = 0.05
"""The same while the surrogate grows. It is less, since the chains' checks are few and so scatter."""
_USABLE = 0.6
"""The share of the draws' effective size that weighting them must leave."""
_RERUNS = 2
_PILOT_DRAWS = 120
_PILOT_TUNE = 40
_STRETCHES = (1.0, 1.3, 1.0, 1.7)
"""New points are a pilot chain's draws, moved outwards by these factors in turn, so that the tails are known too."""
_STEPS_A_DRAW = 10
_LONG = 60
"""Seconds of work of which the user is told beforehand."""


def _errors(density: Density, true: Samples) -> np.ndarray:
    """The surrogate's log-likelihood less the true one."""
    assert density.surrogate is not None
    return np.asarray([density.surrogate(theta)[0] for theta in true.points] - true.values.sum(axis=1))


def _checked(density: Density, thetas: np.ndarray, count: int) -> np.ndarray:
    """`_errors` at evenly spaced draws; infinite where the true likelihood cannot be computed."""
    assert density.surrogate is not None
    true = Samples.of(density.surrogate.kinds.logliks, thetas[np.linspace(0, len(thetas) - 1, count).astype(int)])
    return np.pad(_errors(density, true), (0, count - len(true.points)), constant_values=np.inf)


@dataclass(frozen=True, eq=False)
class _ForChains:
    """A `Purpose`: the log-likelihood wherever the posterior lies, which pilot chains find."""

    density: Density
    kinds: Kinds

    def first_points(self) -> np.ndarray:
        density = self.density
        directions, widths, _ = np.linalg.svd(density.scale)
        narrowed = replace(density, scale=directions * np.minimum(widths, 1.2))
        deviates = 1.3 * np.random.default_rng(0).standard_normal((first_points(self.kinds.sizes.max()), density.size))
        return np.array([narrowed.theta(z) for z in [np.zeros(density.size), *deviates]])

    def true_values(self, point: np.ndarray) -> np.ndarray:
        return self.kinds.logliks(point)

    def through(self, samples: Samples, before: Density | None) -> Density:
        density = before or self.density
        return replace(density, surrogate=ByKind.through(self.kinds, samples, density.surrogate))

    def trial(self, surrogate: Density, rng: np.random.Generator) -> Trial[Density]:
        thetas = run_chain(surrogate, "A trial chain", _PILOT_DRAWS, _PILOT_TUNE, rng)["theta"]
        error = np.sqrt(np.mean(_checked(surrogate, thetas, 2 * CHECKS) ** 2))

        def propose(count: int) -> np.ndarray:
            drawn = thetas
            if count > len(thetas):
                drawn = run_chain(surrogate, "A trial chain", count, _PILOT_TUNE, rng)["theta"]
            drawn = rng.permutation(drawn)[:count]
            middle = drawn.mean(axis=0)
            return np.asarray(middle + np.resize(_STRETCHES, (count, 1)) * (drawn - middle))

        return Trial(surrogate.whitened_for(thetas), float(error / _AIM), propose)


def _resampled(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws' numbers, each about as often as its weight says. They stay in order, so that repeats lower the ESS."""
    marks = (rng.random() + np.arange(len(weights))) / len(weights)
    return np.minimum(np.searchsorted(np.cumsum(weights) / weights.sum(), marks), len(weights) - 1)


@dataclass(frozen=True, eq=False)
class Chain:
    """The task. It runs on the surrogate if there is one, and the true likelihood checks some of its draws.

    If they are off, it weighs every draw by its error. If that would waste too many, it runs again on a surrogate
    through those draws too, and in the end on the true likelihood.
    """

    density: Density
    grown: Grown[Density] | None
    draws: int
    tune: int

    def _draws(self, title: str, rng: np.random.Generator) -> dict[str, Any]:
        unchecked = {"errors": np.full(CHECKS, np.nan)}
        density, samples, trusted = self.grown or (None, None, False)
        for _ in range(_RERUNS + 1 if density else 0):
            assert density is not None and density.surrogate is not None and samples is not None
            kinds = density.surrogate.kinds
            found = run_chain(density, title, self.draws, self.tune, rng)
            if trusted and np.sqrt(np.mean((errors := _checked(density, found["theta"], CHECKS)) ** 2)) <= GOOD:
                return found | {"errors": errors}

            true = Samples.of(kinds.logliks, found["theta"])
            errors = _errors(density, true)
            weights = softmax(-errors)
            if len(weights) == self.draws and 1 / (weights @ weights) >= _USABLE * self.draws:
                chosen = _resampled(weights, rng)
                # The sampler's other statistics stay whole, so that no divergence is lost.
                return found | {"theta": found["theta"][chosen], "lp": (found["lp"] - errors)[chosen]} | unchecked
            samples = samples.joined(true)
            density = replace(density, surrogate=ByKind.through(kinds, samples, density.surrogate))
        if density:
            log.warning("%s needs the true likelihood at every step, so it will be slow.", title)
        return (
            run_chain(replace(density or self.density, surrogate=None), title, self.draws, self.tune, rng) | unchecked
        )

    def __call__(self, index: int, rng: np.random.Generator) -> dict[str, Any]:
        found = self._draws(f"Chain {index + 1}", rng)
        return found | {"theta": np.array([self.density.fit.design.ordered(theta) for theta in found["theta"]])}


def _announce(fit: FitResult, values: float, what: str) -> None:
    """Say how long so many values of the true likelihood will take, if that is long."""
    begun = time.perf_counter()
    fit.likelihood(fit.theta + 1e-3, fit.units.count)
    if (seconds := values * (time.perf_counter() - begun)) > _LONG:
        log.warning("%s will take about %.0f minutes of one worker's time.", what, np.ceil(seconds / 60))


def chain_task(fit: FitResult, priors: Priors, chains: int, draws: int, tune: int) -> Chain:
    """Deterministic, and worth doing once for all chains."""
    with one_blas_thread():
        with stage("Finding the posterior's mode"):
            density = Density.of(fit, priors)
        kinds = Kinds.of(fit.likelihood, fit.transform)
        grown = None
        if (size := kinds.sizes.max()) <= MOST_COEFFICIENTS:
            _announce(fit, 4 * first_points(size), "Building a fast model of the likelihood")
            with stage("Building a fast model of the likelihood"):
                grown = grow(_ForChains(density, kinds))
        if grown is None or grown.surrogate is None:
            _announce(fit, 3 * _STEPS_A_DRAW * chains * (draws + tune), "The chains need the true likelihood, and")
        return Chain(density, grown, draws, tune)


def priors_for(design: Design, changes: Mapping[str, Any] | None, options: BatchOptions) -> Priors:
    """A run's priors. A file of format 1 or 2 resumes with the defaults that it began with."""
    priors = Priors.of(design, changes)
    scales = Scales.of(design.data)
    if options.out is None or scales.interval == scales.stored_interval or not hdf5.is_hdf5(options.out):
        return priors
    older = Priors.of(design, changes, replace(scales, interval=scales.stored_interval))
    with hdf5.read(options.out, "batch") as file:
        stored = hdf5.read_json(file, "settings").get("priors") if "settings" in file else None
    return older if same_within_rounding(stored, older.table) else priors


def run_posterior(
    source: Source, priors: Priors, *, chains: int, draws: int, tune: int, seed: int, options: BatchOptions
) -> tuple[FitResult, Outcomes]:
    chains = whole("chains", chains, 2)
    draws = whole("draws", draws, 10)
    tune = whole("tune", tune, 10)
    optional("nutpie")
    settings = {"priors": priors.table, "draws": draws, "tune": tune}
    with batch_from(source, "posterior", settings, seed, options) as (batch, fit):
        outcomes = batch.outcomes(chains)
        if pending := batch.pending(chains):
            task = chain_task(fit, priors, len(pending), draws, tune)
            is_quick = task.grown is not None and task.grown.trusted and not fit.design.effects
            outcomes = batch.run(task, chains, slow=not is_quick)
        if not outcomes.values:
            reasons = dict.fromkeys(outcomes.failures.values()) or ["this shard has none"]
            raise InputError(*(f"No chain finished: {reason}. Check the model and its priors." for reason in reasons))
        batch.conclude(partial(write_chains, design=fit.design, outcomes=outcomes))
    return fit, outcomes
