"""The residual bootstrap (section 3.1) and the Monte Carlo method (3.2), in vectorised chunks, and their intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from fem_diffusion.batch import BatchOptions, run_batch, whole
from fem_diffusion.census.dispersal.modes import Estimator, Line, autoregress
from fem_diffusion.errors import InputError

METHODS = ("bootstrap", "monte-carlo")
MOST_REPLICATES = 1_000_000
Draw = Callable[[int, np.random.Generator], dict[str, np.ndarray]]
"""From a number of replicates, arrays with that many rows."""


def replicate(draw: Draw, count: int, *, size: int, seed: int, options: BatchOptions, kind: str) -> dict[str, Any]:
    """`count` replicates of series that hold `size` numbers each. They depend on the seed, not on the workers."""
    if whole("replicates", count, 20) > MOST_REPLICATES:
        raise InputError(f"replicates is {count:,}. Give at most {MOST_REPLICATES:,}.")
    chunk = int(np.clip(4e6 // size, 1, 250))
    outcomes = run_batch(partial(_chunk, draw, chunk, count), -(-count // chunk), seed=seed, options=options, kind=kind)
    if outcomes.failures:
        raise InputError(*(f"The {kind} failed: {reason}" for reason in dict.fromkeys(outcomes.failures.values())))
    parts = list(outcomes.values.values())
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def _chunk(draw: Draw, chunk: int, count: int, index: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        return draw(min(chunk, count - index * chunk), rng)


@dataclass(frozen=True, eq=False)
class Resampler:
    """Draws series like the observed one, with its first census and its gaps, and estimates from each."""

    estimator: Estimator
    L: np.ndarray
    """The multiplier of each group of modes."""
    first: np.ndarray
    residuals: np.ndarray
    """(pairs, modes, classes), with mean zero."""
    normal: bool

    @classmethod
    def of(cls, estimator: Estimator, psi: np.ndarray, line: Line, method: str) -> Self:
        """The bootstrap runs each mode at its own estimate; the Monte Carlo method runs the fitted model, Eq. 7."""
        modes = estimator.modes
        L = line.L[0] if method == "bootstrap" else line.A + modes.eigenvalues[:, None, None] * line.slope
        before, after = estimator.pairs(psi[:, 0])
        residuals = after - np.einsum("nij,tnj->tni", L[modes.group], before)
        return cls(estimator, L, psi[0, 0], residuals - residuals.mean(axis=0), method != "bootstrap")

    def __call__(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        series = self._noise((len(self.estimator.complete), count), rng)
        series[0] = self.first
        psi = self.estimator.centred(autoregress(self.L[self.estimator.modes.group], series))
        line = self.estimator.fit(psi)
        return {"A": line.A, "M": line.M, "L": line.L, "memory": self.estimator.memory(psi, line)}

    def _noise(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """Whole vectors of residuals, or normal ones with their covariance: either keeps their spatial correlation."""
        if not self.normal:
            return self.residuals[rng.integers(len(self.residuals), size=shape)]
        modes = self.estimator.modes
        in_patches = np.einsum("tnk,np->tpk", self.residuals, modes.inverse).real
        root = np.linalg.qr(in_patches.reshape(len(in_patches), -1), mode="r") / np.sqrt(len(in_patches))
        root = modes.transform(root.reshape(-1, *self.first.shape))
        return np.tensordot(rng.standard_normal((*shape, len(root))), root, axes=1)


def unbiased(estimate: np.ndarray | float, draws: np.ndarray) -> np.ndarray:
    """The draws moved by twice their median bias, so that they centre on the estimate less its own bias.

    Autoregressive estimates are biased by about 1/T, and draws made at the estimate carry that bias twice.
    """
    return draws - 2 * (np.nanmedian(draws, axis=0) - estimate)


def interval(draws: np.ndarray, level: float) -> np.ndarray:
    """The lower and upper percentiles."""
    return np.nanquantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")


def share_not_positive(draws: np.ndarray) -> np.ndarray:
    """The one-sided p-value against a value of 0 or less. It is never below 1 / (replicates + 1)."""
    return (1 + (~(draws > 0)).sum(axis=0)) / (1 + len(draws))
