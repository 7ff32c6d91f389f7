"""The posterior by NUTS. Each chain is a task of a batch, and is held to the full solver on its own draws."""

import logging
import warnings
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import softmax

from fem_diffusion.batch import BatchOptions, Outcomes, whole
from fem_diffusion.batch.tasks import one_blas_thread
from fem_diffusion.errors import InputError, require
from fem_diffusion.inference.batch_job import Source, batch_from
from fem_diffusion.inference.density import GOOD, Density
from fem_diffusion.inference.effects_density import EffectsDensity
from fem_diffusion.inference.priors import Priors
from fem_diffusion.inference.results.chains import STATS, write_chains
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.progress import Stage, stage

log = logging.getLogger(__name__)

CHECKS = 8
"""The draws of a chain that the full solver checks."""
_USABLE = 0.6
"""The share of the draws' effective size that weighting them must leave."""
_RERUNS = 2
_REMOTE, _FALSE_PEAK = 16, 2.0
"""The remotest draws that become points, if the polynomials overstate the log-likelihood there by so much."""
_MAX_DEPTH = 7
_PILOT_TUNE = 60


def optional(module: str) -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next release on import
        return require(module, "posterior")


def _resampled(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws' numbers, each about as often as its weight says. They stay in order, so that repeats lower the ESS."""
    marks = (rng.random() + np.arange(len(weights))) / len(weights)
    return np.minimum(np.searchsorted(np.cumsum(weights) / weights.sum(), marks), len(weights) - 1)


@dataclass(frozen=True, eq=False)
class Chain:
    """The task. It runs on the interpolant if there is one, and the full solver checks some of its draws.

    If they are off, it weighs every draw by its error. If that would waste too many, it runs again on an interpolant
    through those draws too, and in the end on the full solver.
    """

    density: Density
    draws: int
    tune: int

    def __call__(self, index: int, rng: np.random.Generator) -> dict[str, Any]:
        density, exact = self.density, {"errors": np.full(CHECKS, np.nan)}
        for _ in range(_RERUNS + 1 if density.interpolant else 0):
            found = _nuts(density, f"Chain {index + 1}", self.draws, self.tune, rng)
            checked = found["theta"][np.linspace(0, self.draws - 1, CHECKS).astype(int)]
            errors = density.interpolated(checked) - density.exact(checked)
            if density.trusted and np.sqrt(np.mean(errors**2)) <= GOOD:
                return found | {"errors": errors}
            logliks = density.exact(found["theta"])
            errors = density.interpolated(found["theta"]) - logliks
            weights = softmax(-np.minimum(errors, 1e9))
            if 1 / (weights @ weights) >= _USABLE * self.draws:
                chosen, found["lp"] = _resampled(weights, rng), found["lp"] - errors
                # The sampler's other statistics stay whole, so that no divergence is lost.
                return found | {name: found[name][chosen] for name in ("theta", "lp")} | exact
            density = density.including(found["theta"], logliks)
        if density.interpolant:
            log.warning("Chain %d needs the full solver at every step, so it will be slow.", index + 1)
        return _nuts(replace(density, interpolant=None), f"Chain {index + 1}", self.draws, self.tune, rng) | exact


@dataclass(frozen=True, eq=False)
class EffectsChain:
    """The task for a model with random effects. The full solver checks some of its draws, and the remotest.

    A polynomial may have a false peak beyond its points. A chain that finds one is run again, with points there too.
    """

    density: EffectsDensity
    draws: int
    tune: int

    def __call__(self, index: int, rng: np.random.Generator) -> dict[str, Any]:
        density = self.density
        for run in range(_RERUNS + 1):
            found = _nuts(density, f"Chain {index + 1}", self.draws, self.tune, rng)
            remote = density.remotest(found["theta"], _REMOTE)
            if run == _RERUNS or density.errors(remote[-2:]).max() < _FALSE_PEAK:
                break
            density = density.including(remote)
        checked = found["theta"][np.linspace(0, self.draws - 1, CHECKS).astype(int)]
        return found | {"errors": density.errors(checked)}


def _pilot(density: EffectsDensity, draws: int) -> np.ndarray:
    return np.asarray(_nuts(density, "A trial chain", draws, _PILOT_TUNE, np.random.default_rng(0))["theta"])


def _nuts(
    density: Density | EffectsDensity, title: str, draws: int, tune: int, rng: np.random.Generator
) -> dict[str, Any]:
    with stage(title, tune + draws) as step:
        return _sampled(density, draws, tune, rng, step)


def _sampled(
    density: Density | EffectsDensity, draws: int, tune: int, rng: np.random.Generator, step: Stage
) -> dict[str, Any]:
    nutpie, size = optional("nutpie"), len(density.centre)
    trouble: list[Exception] = []

    def logp(z: np.ndarray) -> tuple[float, np.ndarray]:
        try:  # nutpie would turn an exception into a panic
            return (-np.inf, np.zeros(size)) if trouble else density(z)
        except Exception as error:
            trouble.append(error)
            return -np.inf, np.zeros(size)

    def expand(z: np.ndarray) -> dict[str, np.ndarray]:
        step()
        return {"theta": density.theta(z)}

    model = optional("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        lambda: logp,
        lambda *seeds: expand,
        [np.dtype(float)],
        [(size,)],
        ["theta"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
    )
    settings = {"draws": draws, "tune": tune, "maxdepth": _MAX_DEPTH, "seed": int(rng.integers(2**63))}
    sampler = nutpie.sample(model, chains=1, cores=1, progress_bar=False, blocking=False, **settings)
    try:
        trace = sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    finally:
        if trouble:
            raise trouble[0]
    stats = {name: trace["sample_stats"][theirs].to_numpy()[0] for name, theirs in STATS.items()}
    thetas = map(density.fit.design.ordered, trace["posterior"]["theta"].to_numpy()[0])
    return {"theta": np.array(list(thetas)), **stats}


def run_posterior(
    source: Source, priors: Priors, *, chains: int, draws: int, tune: int, seed: int, options: BatchOptions
) -> tuple[FitResult, Outcomes]:
    chains, draws, tune = whole("chains", chains, 2), whole("draws", draws, 10), whole("tune", tune, 10)
    optional("nutpie")
    settings = {"priors": priors.table, "draws": draws, "tune": tune}
    with batch_from(source, "posterior", settings, seed, options) as (batch, fit):
        outcomes = batch.outcomes(chains)
        if batch.pending(chains) and fit.design.effects:
            with one_blas_thread():
                task = EffectsChain(EffectsDensity.of(fit, priors, _pilot), draws, tune)
            outcomes = batch.run(task, chains, slow=True)
        elif batch.pending(chains):
            with one_blas_thread():
                density = Density.of(fit, priors)
            outcomes = batch.run(Chain(density, draws, tune), chains, slow=not density.trusted)
        if not outcomes.values:
            reasons = dict.fromkeys(outcomes.failures.values()) or ["this shard has none"]
            raise InputError(*(f"No chain finished: {reason}. Check the model and its priors." for reason in reasons))
        batch.conclude(partial(write_chains, design=fit.design, outcomes=outcomes))
    return fit, outcomes
