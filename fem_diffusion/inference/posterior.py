"""The posterior by NUTS. Each chain is a task of a batch, and is held to the full solver on its own draws."""

import logging
import warnings
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from scipy.optimize import minimize

from fem_diffusion.batch import BatchOptions, Outcomes, whole
from fem_diffusion.errors import InputError, require
from fem_diffusion.inference.chains import STATS, write_chains
from fem_diffusion.inference.priors import Priors
from fem_diffusion.inference.refit import Refitter
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.source import Source, batch_from

log = logging.getLogger(__name__)

CHECKS = 8
"""The draws of a chain that the full solver checks."""
GOOD, USABLE = 0.1, 0.3
"""Root-mean-square errors of the log-likelihood: above the first the model is enriched, above the second given up."""
ENRICHMENTS = 3
_MAX_DEPTH = 7


def optional(module: str) -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next release on import
        return require(module, "posterior")


def _size(errors: np.ndarray) -> float:
    return float(np.nan_to_num(np.sqrt(np.mean(errors**2)), nan=np.inf))


@dataclass(frozen=True, eq=False)
class Density:
    """The log-posterior in coordinates z, with `theta = centre + scale @ z`."""

    refitter: Refitter
    priors: Priors
    centre: np.ndarray
    scale: np.ndarray

    def theta(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self.centre + z @ self.scale.T)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        theta = self.theta(z)
        try:
            point = self.refitter.objective(theta, self.refitter.fit.plan.segments.count, gradient=True)
        except (ArithmeticError, np.linalg.LinAlgError):
            return -np.inf, np.zeros(len(z))
        if not np.isfinite([point.loglik, *point.gradient]).all():
            return -np.inf, np.zeros(len(z))
        prior, slope = self.priors(theta)
        return point.loglik + prior, (point.gradient + slope) @ self.scale

    @classmethod
    def near(cls, refitter: Refitter, priors: Priors) -> "Density":
        """Roughly whitened, by the fit's covariance and the priors. Where the data are silent, it is at the priors."""
        fit = refitter.fit
        precision = np.linalg.pinv(fit.information.covariance, hermitian=True, rtol=1e-10)
        covariance = np.linalg.inv(precision + np.diag(priors.sd**-2))
        centre = covariance @ (precision @ fit.theta + priors.mean / priors.sd**2)
        return cls(refitter, priors, centre, np.linalg.cholesky(covariance))

    def whitened(self) -> "Density":
        """Centred on the mode, with unit curvature there."""

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self(z)
            return min(-value, 1e12), -slope

        size = len(self.centre)
        mode = minimize(loss, np.zeros(size), jac=True, method="BFGS", options={"gtol": 0.01, "maxiter": 60}).x
        here = self(mode)[1]
        curvature = np.array([(here - self(mode + step)[1]) / 1e-3 for step in 1e-3 * np.eye(size)])
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return replace(self, centre=self.theta(mode), scale=self.scale @ vectors / np.sqrt(np.maximum(values, 0.25)))


def _mended(density: Density, thetas: np.ndarray, errors: np.ndarray, *, last: bool) -> Density | None:
    """A more accurate density, given the errors at some draws; or None if this one will do."""
    if (size := _size(errors)) <= GOOD:
        return None
    return replace(density, refitter=density.refitter.full()) if size > USABLE else None


def _prepared(refitter: Refitter, priors: Priors) -> Density:
    """Whitened, and enriched until the normal approximation's draws pass, so that few chains must run twice."""
    log.info("Finding the posterior's mode")
    density, rng = Density.near(refitter, priors).whitened(), np.random.default_rng(0)
    for _ in range(ENRICHMENTS):
        thetas = density.theta(rng.normal(size=(CHECKS, len(density.centre))))
        better = _mended(density, thetas, density.refitter.errors(thetas), last=False)
        if better is None or not better.refitter.reduced:
            break
        density = better.whitened()
    return density


@dataclass(frozen=True, eq=False)
class Chain:
    """The task."""

    density: Density
    draws: int
    tune: int

    def __call__(self, index: int, rng: np.random.Generator) -> dict[str, Any]:
        density, round_ = self.density, 0
        while density.refitter.reduced:
            found = self._nuts(density, index, rng)
            thetas = found["theta"][np.linspace(0, self.draws - 1, CHECKS).astype(int)]
            errors = density.refitter.errors(thetas)
            if (better := _mended(density, thetas, errors, last=round_ == ENRICHMENTS)) is None:
                return found | {"errors": errors}
            density, round_ = better, round_ + 1
        log.warning("Chain %d needs the full solver at every step, so it will be slow.", index + 1)
        return self._nuts(density, index, rng) | {"errors": np.full(CHECKS, np.nan)}

    def _nuts(self, density: Density, index: int, rng: np.random.Generator) -> dict[str, Any]:
        nutpie, size, taken = optional("nutpie"), len(density.centre), 0
        trouble: list[Exception] = []

        def logp(z: np.ndarray) -> tuple[float, np.ndarray]:
            try:  # nutpie would turn an exception into a panic
                return (-np.inf, np.zeros(size)) if trouble else density(z)
            except Exception as error:
                trouble.append(error)
                return -np.inf, np.zeros(size)

        def expand(z: np.ndarray) -> dict[str, np.ndarray]:
            nonlocal taken
            if (taken := taken + 1) % 10 == 0:
                log.info("Chain %d: step %d of %d", index + 1, taken, self.tune + self.draws)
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
        settings = {"draws": self.draws, "tune": self.tune, "maxdepth": _MAX_DEPTH, "seed": int(rng.integers(2**63))}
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
        return {"theta": trace["posterior"]["theta"].to_numpy()[0], **stats}


def run_posterior(
    source: Source, priors: Priors, *, chains: int, draws: int, tune: int, seed: int, options: BatchOptions
) -> tuple[FitResult, Outcomes]:
    chains, draws, tune = whole("chains", chains, 2), whole("draws", draws, 10), whole("tune", tune, 10)
    optional("nutpie")
    settings = {"priors": priors.table, "draws": draws, "tune": tune}
    with batch_from(source, "posterior", settings, seed, options) as (batch, fit):
        outcomes = batch.outcomes(chains)
        if batch.pending(chains):
            outcomes = batch.run(Chain(_prepared(Refitter.build(fit), priors), draws, tune), chains, slow=True)
        if not outcomes.values:
            reasons = dict.fromkeys(outcomes.failures.values()) or ["this shard has none"]
            raise InputError(*(f"No chain finished: {reason}. Check the model and its priors." for reason in reasons))
        batch.conclude(partial(write_chains, design=fit.design, outcomes=outcomes))
    return fit, outcomes
