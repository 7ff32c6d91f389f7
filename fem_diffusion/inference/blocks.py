"""The curvature of a likelihood with random effects, from a few gradients that move all groups at once.

A *block* is one combination of the groupings, such as a species in one year. Its animals depend only on its own offset
to each parameter that has effects, and on the few fixed coefficients that no offsets can stand for.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fem_diffusion.inference.laplace import LEAST_VARIANCE, Laplace, Tilt
from fem_diffusion.study.aliasing import independent
from fem_diffusion.study.design import Design

_SHARED_STEP = 1e-4
_OWN_STEP = 0.15
"""An offset's step, in its standard deviations: short for exact curvatures, yet long enough for second differences to
rise above the solver's small jumps."""


class Blocks:
    """A design in the coordinates of its blocks: the shared coefficients, and then the offsets."""

    def __init__(self, design: Design) -> None:
        self.model, self.design = design, design.by_blocks()
        own, kept = self.design, np.ones(self.design.size, bool)
        kept[own.fixed : own.free] = False
        mapping = np.zeros((own.size, design.size))
        mapping[: own.fixed, : own.fixed] = np.eye(own.fixed)
        for effect in own.effects:
            fixed, matrix = own.slices[effect.parameter], own.matrix(effect.parameter)
            columns = np.r_[effect.part, fixed]
            columns = columns[independent(matrix[:, columns])[0]]
            kept[fixed] = np.isin(np.r_[fixed], columns)
            mapping[columns] = np.linalg.lstsq(matrix[:, columns], design.matrix(effect.parameter))[0]
        self.active = np.flatnonzero(kept)
        """Where the coordinates are in the `theta` of `design`. The rest of that stays 0."""
        self.mapping = np.round(mapping[kept], 12)
        """From the model's own `theta`."""
        self.shared = int(kept[: own.fixed].sum())
        self.offsets = np.arange(self.shared, len(self.active)).reshape(len(own.effects), -1).T
        """(blocks, parameters): where the offsets are among the coordinates."""
        self.of_group = own.effects[0].levels.get_indexer(pd.MultiIndex.from_frame(own.groups[list(own.groupings)]))
        """The block of each group of like animals."""

    def theta(self, x: np.ndarray) -> np.ndarray:
        """That of `design`, for some coordinates or for each row of many."""
        theta = np.zeros((*x.shape[:-1], self.design.size))
        theta[..., self.active] = x
        return theta

    def own(self, matrix: np.ndarray) -> np.ndarray:
        """(blocks, parameters, parameters): each block's part of a matrix over the coordinates."""
        return np.asarray(matrix[self.offsets[:, :, None], self.offsets[:, None]])

    def with_own(self, matrix: np.ndarray, parts: np.ndarray, *, positive: bool) -> np.ndarray:
        """A curvature with other parts for the blocks. If `positive`, their negative eigenvalues change sign."""
        values, vectors = np.linalg.eigh((parts + parts.mT) / 2)
        values, result = np.abs(values) if positive else values, matrix.copy()
        result[self.offsets[:, :, None], self.offsets[:, None]] = vectors * values[:, None] @ vectors.mT
        return result


@dataclass(frozen=True, eq=False)
class Local:
    """The likelihood given the effects, about the model's `theta`. Its arrays run over the blocks' coordinates."""

    blocks: Blocks
    theta: np.ndarray
    loglik: float
    gradient: np.ndarray
    curvature: np.ndarray
    measured: np.ndarray
    tilt: np.ndarray
    """See `Laplace` for these three."""
    origin: np.ndarray
    """The coordinates at which they were measured."""
    variance: float = 0.0
    """The sum of the squared spreads there."""

    @classmethod
    def unknown(cls, blocks: Blocks, theta: np.ndarray) -> "Local":
        """Before any evaluation."""
        zeros, square = np.zeros(len(blocks.active)), np.zeros((len(blocks.active),) * 2)
        return cls(blocks, theta, 0.0, zeros, square, square, zeros, zeros)

    @property
    def x(self) -> np.ndarray:
        return np.asarray(self.blocks.mapping @ self.theta)

    def laplace(self, damping: float = 0.0) -> Laplace:
        """`damping` is added to the curvature, to shorten a step (Levenberg's method)."""
        mapping, damped = self.blocks.mapping, self.curvature + damping * np.eye(len(self.curvature))
        curvature, measured = (mapping.T @ one @ mapping for one in (damped, self.measured))
        tilt = Tilt(self.tilt @ mapping, float(self.tilt @ (self.x - self.origin)), self.variance)
        return Laplace(self.blocks.model, self.theta, self.loglik, self.gradient @ mapping, curvature, measured, tilt)

    @cached_property
    def height(self) -> float:
        """Laplace's log-likelihood, at these fixed coefficients and spreads."""
        laplace = self.laplace()
        return laplace.mode(laplace.spreads_of(self.theta), stay=True).loglik

    def distance(self, theta: np.ndarray) -> float:
        """To another `theta`: about half the sum of squares, in standard errors."""
        step = self.blocks.mapping @ (theta - self.theta)
        return float(abs(step @ self.curvature @ step) + np.sum(step[self.blocks.shared :] ** 2)) / 2

    def _natural(self) -> np.ndarray:
        """`theta` with the spreads and signals on their natural scales, where 0 is near."""
        design = self.blocks.model
        return np.r_[self.theta[: design.fixed], self.laplace().spreads_of(self.theta), self.theta[design.free :]]

    def towards(self, other: "Local", share: float) -> "Local":
        """A share of the way to another. The value and the gradient are still those here."""
        design, here = self.blocks.model, self._natural()
        theta = here + share * (other._natural() - here)
        theta[design.fixed : design.free] = self.laplace().links_of(theta[design.fixed : design.free])
        return replace(self, theta=theta)

    def measure(self, gradients: Callable[[np.ndarray], np.ndarray], *, tilted: bool) -> "Local":
        """With the curvature by differences, given the gradient at each row of coordinates.

        The tilt needs steps both ways. It sums, over the axes of the effects' covariance, the variance there times
        minus half the slope of the curvature.
        """
        blocks, size, shared = self.blocks, len(self.gradient), self.blocks.shared
        variances, axes = np.linalg.eigh(self._covariances())
        variances = np.maximum(variances, LEAST_VARIANCE)
        steps = _OWN_STEP * axes * np.sqrt(variances)[:, None]
        count = steps.shape[2]
        moves = np.zeros((count, size))
        moves[:, blocks.offsets] = steps.transpose(2, 0, 1)
        moves = np.vstack([_SHARED_STEP * np.eye(size)[:shared], moves, -moves[: count if tilted else 0]])
        by_shared, ahead, behind = np.split(self.gradient - gradients(self.x + moves), [shared, shared + count])
        falls = ((ahead - behind) / 2 if tilted else ahead)[:, blocks.offsets].transpose(1, 2, 0)
        curvature = np.zeros((size, size))
        curvature[:shared], curvature[:, :shared] = by_shared / _SHARED_STEP, by_shared.T / _SHARED_STEP
        curvature, own = (curvature + curvature.T) / 2, falls @ np.linalg.inv(steps)
        found = replace(
            self,
            curvature=blocks.with_own(curvature, own, positive=True),
            measured=blocks.with_own(curvature, own, positive=False),
            tilt=np.zeros(size),
            origin=self.x,
        )
        if not tilted:
            return found

        # The steps were sized by the old curvature's variances, so each is weighed by how the new one's differ.
        anew = np.einsum("bia,bij,bja->ba", axes, found._covariances(), axes)
        ratios = (np.maximum(anew, LEAST_VARIANCE) / variances).T
        weights = np.tile(ratios.mean(axis=1, keepdims=True), size)
        weights[:, blocks.offsets] = ratios[:, :, None]
        laplace, tilt = self.laplace(), -(weights * (ahead + behind)).sum(axis=0) / (2 * _OWN_STEP**2)
        return replace(found, tilt=tilt, variance=laplace.variance(laplace.spreads_of(self.theta)))

    def _covariances(self) -> np.ndarray:
        """(blocks, parameters, parameters): that of each block's offsets, given the fixed coefficients."""
        laplace, to_offsets = self.laplace(), self.blocks.mapping[:, self.blocks.model.free :]
        covariance = laplace.mode(laplace.spreads_of(self.theta), stay=True).effects
        return self.blocks.own(to_offsets @ covariance @ to_offsets.T)

    def moved(self, theta: np.ndarray, loglik: float, gradient: np.ndarray) -> "Local":
        """At another `theta`. Each block's curvature learns from the step, by Powell's symmetric update."""
        blocks, step = self.blocks, self.blocks.mapping @ (theta - self.theta)
        s, miss = step[blocks.offsets][:, :, None], (self.gradient - gradient - self.curvature @ step)[blocks.offsets]
        length = s.mT @ s + np.sum(step[: blocks.shared] ** 2) + 1e-4
        change = miss[:, :, None] @ s.mT / length
        change = change + change.mT - (miss[:, None] @ s) * (s @ s.mT) / length**2
        curvature = blocks.with_own(self.curvature, blocks.own(self.curvature) + change, positive=True)
        return replace(self, theta=theta, loglik=loglik, gradient=gradient, curvature=curvature)
