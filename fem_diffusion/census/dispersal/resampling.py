"""The residual bootstrap (section 3.1) and the Monte Carlo method (3.2), for many series at once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_diffusion.batch import Batch, BatchOptions
from fem_diffusion.census.dispersal.modes import Estimator, Line, autoregress
from fem_diffusion.census.replicates import Draw, Draws, check_count, replicate

METHODS = ("bootstrap", "monte-carlo")
FEWEST_REPLICATES = 20
_CHUNK_NUMBERS = 4e6
"""The most numbers in one chunk of replicates: more need more memory, and fewer more time."""
_CHUNK_SERIES = 250
"""The most series in one, so that short series still give several workers a share."""


def replicate_series(draw: Draw, count: int, *, size: int, seed: int, options: BatchOptions, kind: str) -> Draws:
    """`count` replicates of series that hold `size` numbers each."""
    chunk = int(np.clip(_CHUNK_NUMBERS // size, 1, _CHUNK_SERIES))
    with Batch(kind=kind, identity="", seed=seed, options=options) as batch:
        return replicate(draw, check_count(count, FEWEST_REPLICATES), chunk=chunk, batch=batch)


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


def share_not_positive(draws: np.ndarray) -> np.ndarray:
    """The one-sided p-value against a value of 0 or less. It is never below 1 / (replicates + 1)."""
    return (1 + (~(draws > 0)).sum(axis=0)) / (1 + len(draws))
