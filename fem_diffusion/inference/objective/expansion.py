"""The likelihood given the random effects, expanded about one point: what Laplace's approximation needs of it.

Each exact gradient moves one effect in every block at once, so 30 species cost no more than two. Steps both ways give
the Hessian H, and with no more work the gradient of the term -½ log det(I + Σ H), which holds third derivatives.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fem_diffusion.inference.objective.blocks import Blocks
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.transform import Transform
from fem_diffusion.inference.optimise.surface import Surface, make_positive_definite
from fem_diffusion.progress import stage
from fem_diffusion.study.design import Design
from fem_diffusion.study.effects import root_of
from fem_diffusion.threads import thread_count

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""A `map` that may run its calls in other processes."""

_COEFFICIENT_STEP = 1e-3
_EFFECT_STEP = 0.15
"""An effect's step, in its standard deviations: short for exact Hessians, yet long enough for second differences to
rise above the solver's rounding."""
_LEAST_SPREAD = 0.05
"""A smaller spread counts as this one in sizing the steps."""


def _gradient(surface: Surface, x: np.ndarray) -> np.ndarray:
    return surface(x).gradient


def _gradients(surface: Surface, points: np.ndarray, elsewhere: Map | None) -> np.ndarray:
    if elsewhere:
        return np.array(list(elsewhere(partial(_gradient, surface), points)))
    gradients = np.empty(points.shape)
    with stage("Measuring the Hessian of the random effects", len(points)) as step:
        for first in range(0, len(points), thread_count()):
            rows = slice(first, first + thread_count())
            gradients[rows] = surface.objective.map(partial(_gradient, surface), points[rows])
            step(len(points[rows]))
    return gradients


def group_spreads(design: Design) -> list[int]:
    """Where the spreads and signals of `design.effects` are in `theta`. The likelihood given the effects has none."""
    return sorted({i for effect in design.effects for i in (effect.spread, effect.signal) if i is not None})


@dataclass(frozen=True, eq=False)
class Expansion:
    """Its arrays run over the coordinates x of all of `theta`. An effect's coordinate is the effect itself."""

    design: Design
    transform: Transform
    x: np.ndarray
    loglik: float
    gradient: np.ndarray
    measured: np.ndarray
    """Minus the Hessian."""
    log_scale_gradient: np.ndarray
    """(independent blocks, coordinates). A block's H is taken to grow by the factor exp(this @ step), which gives the
    determinant's term its true gradient."""
    complete: bool = False
    """Whether that was measured. Until then H is taken to be constant."""

    @property
    def effects(self) -> slice:
        return slice(self.design.free, None)

    @cached_property
    def information(self) -> np.ndarray:
        """`measured`, but level wherever it curves upwards in the effects, so that they always have a mode."""
        if not self.complete:  # it is far from the optimum, and must not lead further away
            return make_positive_definite(self.measured)
        values, vectors = np.linalg.eigh(self.measured[self.effects, self.effects])
        information = self.measured.copy()
        information[self.effects, self.effects] = vectors * np.maximum(values, 0) @ vectors.T
        return information

    def covariance(self, theta: np.ndarray) -> np.ndarray:
        """That of the effects given the data, at the coefficients and spreads in `theta`."""
        root = root_of(self.design.effects, theta)
        precision = np.eye(len(root)) + root.T @ self.information[self.effects, self.effects] @ root
        return np.asarray(root @ cho_solve(cho_factor(precision), root.T))

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The quadratic's value, and its gradient in `theta`."""
        step = self.transform.unbounded_x(theta) - self.x
        fall = self.information @ step
        value = self.loglik + step @ (self.gradient - fall / 2)
        return float(value), (self.gradient - fall) * self.transform.derivative(theta)

    def error_at(self, theta: np.ndarray) -> float:
        """About how far the determinant's term is off at all of `theta`, since it is right only to first order."""
        if not self.complete:
            return np.inf
        step = self.transform.unbounded_x(theta) - self.x
        own = self.information[self.effects, self.effects]
        mean_square = abs(step @ self.information @ step) / max(np.trace(own), 1.0)  # on the link scale
        return float(np.sum(self.covariance(theta) * own) * mean_square / 4)

    @classmethod
    def measure(
        cls,
        likelihood: Likelihood,
        transform: Transform,
        theta: np.ndarray,
        before: "Expansion | None" = None,
        elsewhere: Map | None = None,
    ) -> "Expansion":
        """At all of `theta`. It is `complete` only with an expansion from `before`, which sizes the steps."""
        design = likelihood.design
        effects = slice(design.free, None)
        surface = Surface.of(likelihood.smooth_near(theta), transform)
        x = transform.x(theta)
        here = surface(x)
        sizing = theta.copy()
        for effect in design.effects:
            sizing[effect.spread] = max(theta[effect.spread], np.log(_LEAST_SPREAD))

        coefficients = np.setdiff1d(np.arange(design.free), group_spreads(design))
        lengths = np.where(x > np.mean(transform.bounds, axis=0), -_COEFFICIENT_STEP, _COEFFICIENT_STEP)[coefficients]
        blocks = Blocks.of(design)
        # Steps one way only must be short: the intercept's information is a small difference of large terms.
        short = (_COEFFICIENT_STEP / _EFFECT_STEP) ** 2 * np.eye(design.size - design.free)
        covariance = before.covariance(sizing) if before else short
        steps = [_principal_steps(covariance[np.ix_(own, own)]) for own in blocks.members]
        count = max(len(own) for own in blocks.members)
        moves = np.zeros((count, design.size))
        for own, block_steps in zip(blocks.members, steps, strict=True):
            moves[: len(own), design.free + own] = block_steps.T
        all_moves = [np.eye(design.size)[coefficients] * lengths[:, None], moves, -moves[: count if before else 0]]
        falls = here.gradient - _gradients(surface, x + np.vstack(all_moves), elsewhere)
        by_coefficient, ahead, behind = np.split(falls, [len(coefficients), len(coefficients) + count])

        measured = np.zeros((design.size, design.size))
        measured[coefficients] = by_coefficient / lengths[:, None]
        measured[effects, : design.free] = measured[: design.free, effects].T
        by_effect = (ahead - behind) / 2 if before else ahead
        for own, block_steps in zip(blocks.members, steps, strict=True):
            rows = design.free + own
            measured[np.ix_(rows, rows)] = np.linalg.solve(block_steps.T, by_effect[: len(own), rows])
        found = cls(
            design, transform, x, here.loglik, here.gradient, (measured + measured.T) / 2, np.zeros((1, design.size))
        )
        return replace(found, complete=True)._completed(sizing, blocks, steps, -(ahead + behind)) if before else found

    def _completed(
        self, theta: np.ndarray, blocks: Blocks, steps: list[np.ndarray], second_differences: np.ndarray
    ) -> "Expansion":
        """The determinant's gradient is half the sum, over the principal axes of the effects' covariance, of the
        variance along the axis times the second derivative of the gradient along it."""
        covariance = self.covariance(theta)
        free = self.design.free
        # (blocks, axes): the variance along each step, over the step's square.
        ratios = np.full((len(blocks), len(second_differences)), np.nan)
        for row, effects, block_steps in zip(ratios, blocks.members, steps, strict=True):
            variances = np.einsum("ia,ij,ja->a", block_steps, covariance[np.ix_(effects, effects)], block_steps)
            row[: len(effects)] = variances / np.sum(block_steps**2, axis=0) ** 2
        own_ratios = np.nan_to_num(ratios[blocks.of_effect].T)
        mean_ratios = np.nanmean(ratios, axis=0)[:, None]
        of_coefficients, of_effects = np.split(second_differences, [free], axis=1)

        # A coefficient's differences are sums over all blocks. As far as the effects can stand for it, as they wholly
        # can for an intercept, each block's part of the sum is known, and gets that block's own ratio.
        standing_in = np.linalg.lstsq(self.measured[free:, free:], self.measured[free:, :free], rcond=1e-4)[0]
        by_effect = (own_ratios * of_effects).sum(axis=0) / 2
        unexplained = (mean_ratios * (of_coefficients - of_effects @ standing_in)).sum(axis=0) / 2

        # If a unit's H grows by the factor s, its term changes by -½ tr(covariance H) log s.
        units = Blocks.independent(self.design)
        member = units.of_effect == np.arange(len(units))[:, None]
        degrees_of_freedom = member @ np.sum(covariance * self.information[free:, free:], axis=1) + 1e-6
        own = member * by_effect
        by_coefficient = own @ standing_in + np.outer(degrees_of_freedom / degrees_of_freedom.sum(), unexplained)
        return replace(self, log_scale_gradient=-2 * np.hstack([by_coefficient, own]) / degrees_of_freedom[:, None])


def _principal_steps(covariance: np.ndarray) -> np.ndarray:
    """A step along each principal axis of one block's effects, as the columns."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(_EFFECT_STEP * axes * np.sqrt(np.maximum(variances, 1e-6)))
