"""The joint posterior of a model with random effects, as the sampler takes it.

The log-likelihood is a sum over blocks, and each block's is a function of a few coordinates. So one polynomial a block
stands in for the solver, and every evaluation of the solver adds a point to all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import expit, logit

from fem_diffusion.inference.blocks import Blocks
from fem_diffusion.inference.optimise.trust_region import positive
from fem_diffusion.inference.priors import SPREAD_PRIOR, Priors
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.progress import stage
from fem_diffusion.study.effects import root_of

_DEGREE, _MOST_TERMS = 5, 130
"""The degree is the highest up to this that has so few terms."""
_WIDER = 1.3
"""The points spread this much more than the posterior, and every fourth by its cube, to know the tails too."""
_HEADROOM, _SHARP = 1.5, 5.0
"""How far a block's polynomial may rise above its highest point, and how sharply it levels off there."""
_BEND, _WALL = 5.0, 5.5
"""In the points' standard deviations: where the higher terms level off, and where the density is made to fall."""
_AIM, _ROUNDS = 0.1, 4
"""The root-mean-square error of the log-likelihood at which the polynomials are good, and how often they may grow."""
_PILOT = 120
_STEP = 1e-6


def _terms(shared: int, size: int) -> np.ndarray:
    """(terms, factors): coordinates, or `size` for a factor of 1. With many shared ones, those stay near quadratic."""
    for degree in range(_DEGREE, 2, -1):
        terms = list(combinations_with_replacement(range(size + 1), degree)) if size < 12 else []
        if 0 < len(terms) <= _MOST_TERMS:
            return np.array(terms)
    own = range(shared, size + 1)
    terms = [(*pair, size, size) for pair in combinations_with_replacement(range(size + 1), 2)]
    terms += [(i, *pair, size) for i in range(shared) for pair in combinations_with_replacement(own, 2)]
    return np.unique(terms + list(combinations_with_replacement(own, 4)), axis=0)


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Each block's log-likelihood."""

    index: np.ndarray
    """(blocks, its coordinates): where they are among all. The shared ones come first."""
    terms: np.ndarray
    centre: np.ndarray
    whiten: np.ndarray
    table: np.ndarray
    """(blocks, terms)"""
    ceiling: np.ndarray
    """For each block. Far from its points a polynomial may rise without end, which no likelihood does."""

    @classmethod
    def through(cls, blocks: Blocks, xs: np.ndarray, logliks: np.ndarray, usual: np.ndarray) -> "Polynomials":
        """By least squares on (points, blocks) `logliks`, with most care for where the `usual` coordinates are."""
        index = np.hstack([np.tile(np.arange(blocks.shared), (len(blocks.offsets), 1)), blocks.offsets])
        centre = usual[:, index].mean(axis=0)
        apart = (usual[:, index] - centre).transpose(1, 0, 2)
        whiten = np.linalg.inv(np.linalg.cholesky(apart.mT @ apart / len(usual) + 1e-8 * np.eye(index.shape[1])))
        empty = cls(
            index, _terms(blocks.shared, index.shape[1]), centre, whiten, np.empty(0), logliks.max(axis=0) + _HEADROOM
        )
        ys = np.array([empty.whitened(x) for x in xs])
        care = 1 / (1 + (ys**2).mean(axis=2) / 2) ** 1.5
        table = []
        for y, weight, own in zip(ys.transpose(1, 0, 2), care.T, logliks.T, strict=True):
            table.append(np.linalg.lstsq(weight[:, None] * empty._factors(y)[0].prod(axis=2), weight * own)[0])
        return replace(empty, table=np.array(table))

    def whitened(self, x: np.ndarray) -> np.ndarray:
        return np.asarray((self.whiten @ (x[self.index] - self.centre)[:, :, None])[:, :, 0])

    @cached_property
    def _picks(self) -> np.ndarray:
        """`terms`, with those above the second degree taking the bent coordinates."""
        size = self.index.shape[1]
        higher = (self.terms < size).sum(axis=1, keepdims=True) > 2
        return np.asarray(self.terms + (size + 1) * (higher & (self.terms < size)))

    def _factors(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bent = np.tanh(y / _BEND)
        return np.hstack([y, np.ones((len(y), 1)), _BEND * bent])[:, self._picks], 1 - bent**2

    @cached_property
    def _scatter(self) -> np.ndarray:
        return np.asarray(np.eye(2 * self.index.shape[1] + 1)[self._picks.ravel()])

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Their sum, and its gradient."""
        y, size = self.whitened(x) + 1e-30, self.index.shape[1]
        factors, bending = self._factors(y)
        values = self.table * factors.prod(axis=2)
        slopes = (values[:, :, None] / factors).reshape(len(y), -1) @ self._scatter
        above = _SHARP * (values.sum(axis=1) - self.ceiling)
        slopes *= expit(-above)[:, None]
        beyond = y - np.clip(y, -_WALL, _WALL)
        by_y = slopes[:, :size] + slopes[:, size + 1 :] * bending - 8 * beyond
        gradient = np.bincount(self.index.ravel(), (by_y[:, None] @ self.whiten).ravel(), len(x))
        return float(values.sum() - np.logaddexp(0, above).sum() / _SHARP - 4 * np.sum(beyond**2)), gradient


class Points(NamedTuple):
    """What the polynomials go through: the blocks' coordinates, and the (points, blocks) log-likelihoods."""

    xs: np.ndarray
    logliks: np.ndarray

    def including(self, fit: FitResult, blocks: Blocks, thetas: np.ndarray) -> "Points":
        own = _by_block(fit, blocks, thetas)
        known = np.isfinite(own).all(axis=1)
        return Points(np.vstack([self.xs, thetas[known] @ blocks.mapping.T]), np.vstack([self.logliks, own[known]]))


@dataclass(frozen=True, eq=False)
class EffectsDensity:
    """The log-posterior in coordinates z that are nearly independent standard normals.

    The first are the spreads and signals. Given those, the others measure the coefficients and effects from the mode
    of a normal approximation, in its standard deviations. So a small spread makes no funnel.
    """

    fit: FitResult
    priors: Priors
    blocks: Blocks
    polynomials: Polynomials
    middle: np.ndarray
    """A usual `theta`."""
    widths: np.ndarray
    """Of the spreads' logs and the signals' logits."""
    points: Points
    usual: np.ndarray
    """See `Polynomials.through`."""

    @classmethod
    def of(
        cls, fit: FitResult, priors: Priors, pilot: Callable[["EffectsDensity", int], np.ndarray]
    ) -> "EffectsDensity":
        """Deterministic, and worth doing once for all chains. `pilot` gives a number of draws of `theta`."""
        design, blocks, rng = fit.design, Blocks(fit.design), np.random.default_rng(0)
        size = blocks.shared + blocks.offsets.shape[1]
        count, spreads = len(_terms(blocks.shared, size)), slice(design.fixed, design.free)
        thetas = _first_draws(fit, max(int(1.5 * count), 40), rng)
        points = Points(np.empty((0, len(blocks.active))), np.empty((0, len(blocks.offsets))))
        chosen, error = thetas, np.inf
        for round_ in range(_ROUNDS + 1):
            middle = thetas.mean(axis=0)
            wider = middle + _WIDER ** np.resize([1, 1, 1, 3], (len(chosen), 1)) * (chosen - middle)
            points = points.including(fit, blocks, wider)
            usual = (middle + _WIDER * (thetas - middle)) @ blocks.mapping.T
            polynomials = Polynomials.through(blocks, *points, usual)
            density = cls(fit, priors, blocks, polynomials, middle, thetas[:, spreads].std(axis=0), points, usual)
            if error <= _AIM or round_ == _ROUNDS:
                break
            thetas = pilot(density, max(_PILOT, count))
            chosen = thetas[rng.permutation(len(thetas))[: max(2 * count // 3, 20)]]
            error = float(np.std(density.errors(chosen[:10])))
        return density

    def including(self, thetas: np.ndarray) -> "EffectsDensity":
        """With polynomials through these points too."""
        points = self.points.including(self.fit, self.blocks, thetas)
        return replace(self, points=points, polynomials=Polynomials.through(self.blocks, *points, self.usual))

    def remotest(self, thetas: np.ndarray, count: int) -> np.ndarray:
        """The rows in which some block lies farthest from its usual place, as it does at a false peak."""
        far = [np.abs(self.polynomials.whitened(x)).max() for x in thetas @ self.blocks.mapping.T]
        return np.asarray(thetas[np.argsort(far)[-count:]])

    @property
    def centre(self) -> np.ndarray:
        return self.middle

    def errors(self, thetas: np.ndarray) -> np.ndarray:
        """The polynomials' log-likelihood less the full solver's, at each row."""
        fast = [self.polynomials(self.blocks.mapping @ theta)[0] for theta in thetas]
        return np.asarray(fast - _by_block(self.fit, self.blocks, thetas).sum(axis=1))

    @cached_property
    def _linear(self) -> np.ndarray:
        """Where the coefficients and the effects are in `theta`."""
        design = self.fit.design
        return np.r_[: design.fixed, design.free : design.size]

    @cached_property
    def _normal(self) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood as a quadratic in the coefficients and effects: its curvature, and its slope at 0."""
        mapping, x = self.blocks.mapping[:, self._linear], self.blocks.mapping @ self.middle
        slope = self.polynomials(x)[1]
        curvature = np.array([slope - self.polynomials(x + move)[1] for move in _STEP * np.eye(len(x))]) / _STEP
        curvature = positive((curvature + curvature.T) / 2)
        return mapping.T @ curvature @ mapping, (slope + curvature @ x) @ mapping

    def _mapped(self, z: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, np.ndarray, np.ndarray]:
        """`theta`; the log-prior with the Jacobian; and for gradients that prior's slope, the scales and the factor."""
        design, (curvature, slope), theta = self.fit.design, self._normal, self.middle.copy()
        fixed, count = design.fixed, len(self.widths)
        theta[fixed : design.free] += self.widths * z[:count]
        scales = np.eye(len(slope))
        scales[fixed:, fixed:] = root_of(design.effects, theta)
        mean, precision = np.zeros(len(slope)), np.ones(len(slope))
        mean[:fixed], precision[:fixed] = self.priors.mean[:fixed], self.priors.sd[:fixed] ** -2
        factor = np.linalg.cholesky(scales.T @ curvature @ scales + np.diag(precision))
        standard = cho_solve((factor, True), slope @ scales + precision * mean, check_finite=False)
        standard += solve_triangular(factor, z[count:], lower=True, trans="T", check_finite=False)
        theta[self._linear] = scales @ standard
        logs, logits = np.split(theta[fixed : design.free], [len(design.effects)])
        prior = np.sum(logs - (np.exp(logs) / SPREAD_PRIOR) ** 2 / 2) + np.sum(np.log(expit(logits) * expit(-logits)))
        prior -= precision @ (standard - mean) ** 2 / 2 + np.log(np.diag(factor)).sum()
        return theta, float(prior), -precision * (standard - mean), scales, factor

    def theta(self, z: np.ndarray) -> np.ndarray:
        return self._mapped(z)[0]

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        if np.abs(self.widths * z[: len(self.widths)]).max() > 25:
            return -np.inf, np.zeros(len(z))
        try:
            theta, prior, by_prior, scales, factor = self._mapped(z)
            moved = [self._mapped(z + _STEP * (np.arange(len(z)) == i))[:2] for i in range(len(self.widths))]
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(z))
        loglik, slope = self.polynomials(self.blocks.mapping @ theta)
        slope = slope @ self.blocks.mapping
        by_spreads = [(slope @ (there - theta) + own - prior) / _STEP for there, own in moved]
        by_rest = solve_triangular(factor, slope[self._linear] @ scales + by_prior, lower=True, check_finite=False)
        return loglik + prior, np.append(by_spreads, by_rest)


def _first_draws(fit: FitResult, count: int, rng: np.random.Generator) -> np.ndarray:
    """From the fit's normal approximation, widened where it says nothing: at a boundary, or a spread of zero."""
    design, information, (low, high) = fit.design, fit.information, fit.chart.soft
    values, vectors = np.linalg.eigh(information.covariance + information.flat @ information.flat.T)
    thetas = rng.standard_normal((count, design.size)) * np.sqrt(np.clip(values, 0, None)) @ vectors.T
    thetas += np.clip(fit.theta, low, high)
    for i, (lower, upper) in enumerate(fit.spread_limits):
        if i < len(design.effects):
            part, upper = design.effects[i].part, min(upper, 2 * SPREAD_PRIOR)
            thetas[:, part] += 0.25 * upper * rng.standard_normal(thetas[:, part].shape)
            thetas[:, design.fixed + i] = np.log(rng.uniform(min(lower, upper / 2), upper, count))
        else:
            thetas[:, design.fixed + i] = logit(rng.random(count))
    return np.asarray(thetas)


def _by_block(fit: FitResult, blocks: Blocks, thetas: np.ndarray) -> np.ndarray:
    """(rows, blocks): the full solver's log-likelihood."""
    units, logliks = fit.units, []
    block = blocks.of_group[fit.design.layout.group[units.animals.indices[units.animals.indptr[:-1]]]]
    with stage("Evaluating every group", len(thetas)) as step:
        for theta in thetas:
            logliks.append(
                np.bincount(block, units.count * fit.likelihood(theta, units.count).logs, len(blocks.offsets))
            )
            step()
    return np.array(logliks)
