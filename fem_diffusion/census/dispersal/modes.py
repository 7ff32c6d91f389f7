"""The eigenvector transform, the Yule–Walker estimates (Eq. 8) and their regression on the eigenvalues.

Series have the axes (times, replicates, patches or modes, classes). One species is the case of one class, where
Appendix A's matrices A, M and L are the numbers a, m and l.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from fem_diffusion.census.dispersal.connectivity import Connectivity
from fem_diffusion.errors import InputError


@dataclass(frozen=True, eq=False)
class Modes:
    """C = B Λ B⁻¹. Modes that share an eigenvalue form a group, since the choice of their eigenvectors is arbitrary."""

    basis: np.ndarray
    """B, orthonormal within each group."""
    inverse: np.ndarray
    eigenvalues: np.ndarray
    """One for each group."""
    group: np.ndarray
    """Each mode's group."""

    @classmethod
    def of(cls, connectivity: Connectivity) -> Self:
        root = np.ones(len(connectivity)) if connectivity.sizes is None else np.sqrt(connectivity.sizes)
        similar = connectivity.matrix * root / root[:, None]
        tolerance = 1e-9 * np.abs(similar).max()
        symmetric = np.abs(similar - similar.T).max() < tolerance / 100
        values, vectors = np.linalg.eigh(similar) if symmetric else np.linalg.eig(similar)
        if not symmetric and np.linalg.cond(vectors) > 1e6:
            raise InputError(
                f"{connectivity.name}: has fewer independent eigenvectors than patches, so its modes cannot be "
                "separated. Change a weight slightly, or use the likelihood (compare_connectivities), which needs none."
            )
        order = np.argsort(-values.real, kind="stable")
        values = values[order]
        basis = vectors[:, order] * root[:, None]
        first, group = np.unique((np.abs(values[:, None] - values) <= tolerance).argmax(axis=1), return_inverse=True)
        for members in (group == i for i in range(len(first))):
            basis[:, members] = np.linalg.qr(basis[:, members]).Q
        eigenvalues = np.where(np.abs(values[first]) > tolerance, values[first], 0)
        return cls(basis, np.linalg.inv(basis), eigenvalues, group)

    def transform(self, series: np.ndarray) -> np.ndarray:
        """ψ = x B, for patches on the last axis but one."""
        return np.moveaxis(np.tensordot(series, self.basis, axes=(-2, 0)), -1, -2)

    def pool(self, moments: np.ndarray) -> np.ndarray:
        """Sums over each group, from (..., modes, classes, classes)."""
        members = (self.group == np.arange(len(self.eigenvalues))[:, None]).astype(float)
        return np.moveaxis(np.tensordot(moments, members, axes=(-3, 1)), -1, -3)


class Line(NamedTuple):
    """The estimates from each replicate, as (replicates, classes, classes)."""

    A: np.ndarray
    slope: np.ndarray
    """M A"""
    L: np.ndarray
    """(replicates, groups, classes, classes)"""

    @property
    def M(self) -> np.ndarray:
        return divide(self.slope, self.A)


@dataclass(frozen=True, eq=False)
class Estimator:
    """The paper's estimator for one layout of patches and censuses."""

    modes: Modes
    complete: np.ndarray
    """Whether each census has a count from every patch."""
    centre: str
    weights: np.ndarray
    """Each group's weight in the regression: its number of modes, or 0 if they never vary."""

    @classmethod
    def of(cls, modes: Modes, complete: np.ndarray, centre: str) -> Self:
        return cls(modes, complete, centre, np.bincount(modes.group).astype(float))

    def centred(self, psi: np.ndarray) -> np.ndarray:
        """Deviations from each patch's mean, or from the mean of all patches."""
        mean = (psi if self.complete.all() else psi[self.complete]).mean(axis=0)
        if self.centre == "overall":
            overall = np.einsum("rnk,n->rk", mean, self.modes.inverse.mean(axis=1))
            mean = overall[:, None] * self.modes.basis.sum(axis=0)[:, None]
        return psi - mean

    def pairs(self, psi: np.ndarray, lag: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The earlier and the later member of each pair of complete censuses."""
        if self.complete.all():
            return psi[:-lag], psi[lag:]
        starts = np.flatnonzero(self.complete[:-lag] & self.complete[lag:])
        return psi[starts], psi[starts + lag]

    def moments(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The sum over time of `one` ⊗ `other`, conjugated, for each group."""
        return self.modes.pool(np.einsum("trni,trnj->rnij", one, other.conj() if np.iscomplexobj(other) else other))

    def fit(self, psi: np.ndarray) -> Line:
        """From centred modes."""
        before, after = self.pairs(psi)
        return self.regress(self.moments(after, before), self.moments(before, before))

    def regress(self, lagged: np.ndarray, variance: np.ndarray) -> Line:
        """L by Eq. 8, then the real line L = A + λ M A of least squares, through complex points if need be."""
        L = np.where(self.weights[:, None, None] > 0, divide(lagged, variance), 0)
        mean = np.average(self.modes.eigenvalues.real, weights=self.weights)
        centred_eigenvalues = self.modes.eigenvalues - mean
        slope = np.einsum("g,rgij->rij", self.weights * centred_eigenvalues.conj(), L).real / (
            self.weights @ np.abs(centred_eigenvalues) ** 2
        )
        return Line(np.average(L.real, axis=1, weights=self.weights) - mean * slope, slope, L)

    def memory(self, psi: np.ndarray, line: Line) -> np.ndarray:
        """The mean excess of the first class's autocorrelation at lag 2 over l², which is 0 for this model."""
        before, after = self.pairs(psi[..., :1], 2)
        second = divide(self.moments(after, before), self.moments(before, before))
        excess = np.where(self.weights > 0, (second - (line.L @ line.L)[..., :1, :1])[..., 0, 0].real, 0)
        return np.average(excess, axis=1, weights=self.weights)


def divide(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left right⁻¹ for stacks of matrices, and NaN where `right` is singular."""
    with np.errstate(all="ignore"):
        if right.shape[-1] == 1:
            return left / np.where(right == 0, np.nan, right)
        usable = (np.abs(np.linalg.det(right)) > 0)[..., None, None]
        return np.where(usable, left @ np.linalg.inv(np.where(usable, right, np.eye(right.shape[-1]))), np.nan)


def autoregress(L: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Turn a first state and the noise after it into ψ[t + 1] = L ψ[t] + ω[t], in place. L has one matrix a mode."""
    for before, after in pairwise(series):
        after += L[..., 0] * before if L.shape[-1] == 1 else np.einsum("nij,rnj->rni", L, before)
    return series
