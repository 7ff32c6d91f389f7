"""Laplace's approximation to the likelihood of a model with random effects, on a local model of the likelihood.

Given their effects, the groups are independent. So one evaluation moves every group's effect at once, and a few exact
gradients give the curvature of all. On that quadratic, the effects and the fixed coefficients have closed forms, and
only the spreads are searched for.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit, logit

from fem_diffusion.inference.results.wald import FLAT, Z95, Information
from fem_diffusion.study.design import Design
from fem_diffusion.study.effects import NO_SPREAD, root_of

MOST_SPREAD = 10.0
_DAMPING = 0.005
"""Curvature added to the fixed coefficients', so that a step along a flat direction stays finite."""
_LEAST_PRECISION = 0.5
"""Of an effect, as a share of that without data. Where the likelihood curves upwards, it could otherwise reach 0."""
LEAST_VARIANCE = 4e-4
"""An effect with a smaller variance has its curvature and tilt measured as if it had this one."""
_NO_GAIN = 1e-4
"""A spread or a signal is put at the end of its range if that loses less."""


class Mode(NamedTuple):
    """The local model's optimum for some spreads."""

    theta: np.ndarray
    loglik: float
    """With the effects integrated out."""
    effects: np.ndarray
    """Their covariance, given the fixed coefficients."""
    curvature: np.ndarray
    """That of `loglik` in the fixed coefficients."""


class Tilt(NamedTuple):
    """How the approximation's determinant term changes with `theta`, as it does because the curvature changes."""

    slope: np.ndarray
    rise: float
    """Since the point where it was measured."""
    variance: float
    """The sum of the squared spreads there."""

    def at(self, variance: float) -> tuple[np.ndarray, float]:
        """The slope and the rise for other spreads. They shrink with those, and never exceed what was measured."""
        share = min((variance + LEAST_VARIANCE) / (self.variance + LEAST_VARIANCE), 1.0)
        return share * self.slope, share * self.rise


@dataclass(frozen=True, eq=False)
class Laplace:
    """The likelihood given the effects, as a quadratic about `theta`. Its arrays run over all of `theta`."""

    design: Design
    theta: np.ndarray
    loglik: float
    gradient: np.ndarray
    curvature: np.ndarray
    """For stepping, so it may be damped. It does not decide where the optimum is."""
    measured: np.ndarray
    """The curvature for the determinant and the covariance."""
    tilt: Tilt

    def spreads_of(self, theta: np.ndarray) -> np.ndarray:
        """The spreads and then the signals, on their natural scales."""
        own, count = theta[self.design.fixed : self.design.free], len(self.design.effects)
        return np.concatenate([np.where(own[:count] > NO_SPREAD, np.exp(own[:count]), 0), expit(own[count:]).round(8)])

    def variance(self, spreads: np.ndarray) -> float:
        return float(np.sum(spreads[: len(self.design.effects)] ** 2))

    def links_of(self, spreads: np.ndarray) -> np.ndarray:
        count = len(self.design.effects)
        with np.errstate(divide="ignore"):
            return np.clip(np.append(np.log(spreads[:count]), logit(spreads[count:])), NO_SPREAD, -NO_SPREAD)

    @cached_property
    def _parts(self) -> tuple[slice, slice]:
        return slice(0, self.design.fixed), slice(self.design.free, None)

    def mode(self, spreads: np.ndarray, *, stay: bool = False) -> Mode:
        """With the best fixed coefficients, or if they `stay`, with those of `theta` and the measured curvature."""
        (b, u), theta, curvature = self._parts, self.theta.copy(), self.measured if stay else self.curvature
        theta[b.stop : u.start] = self.links_of(spreads)
        root, now, cross = root_of(self.design.effects, theta), self.theta[u], curvature[b, u]
        precision, measured = (np.eye(len(root)) + root.T @ one[u, u] @ root for one in (curvature, self.measured))
        if stay:
            values, vectors = np.linalg.eigh(precision)
            precision = vectors * np.maximum(values, _LEAST_PRECISION) @ vectors.T
        covariance = root @ np.linalg.solve(precision, root.T)
        pull = self.gradient[u] + curvature[u, u] @ now  # the slope where the effects are 0
        effects = covariance @ pull
        loglik = self.loglik - (self.gradient[u] + pull) @ now / 2 + pull @ effects / 2
        tilt, rise = self.tilt.at(self.variance(spreads))
        loglik += rise + tilt[u] @ (effects - now)
        loglik -= np.log(np.maximum(np.linalg.eigvalsh(measured), _LEAST_PRECISION)).sum() / 2
        slope = self.gradient[b] + tilt[b] + cross @ (now - effects - covariance @ tilt[u])
        marginal = curvature[b, b] - cross @ covariance @ cross.T
        values, vectors = np.linalg.eigh(marginal)
        step = 0 * slope if stay else vectors @ (slope @ vectors / (np.abs(values) + _DAMPING))
        theta[b] += step
        theta[u] = effects - covariance @ (step @ cross)
        return Mode(theta, float(loglik + slope @ step / 2), covariance, marginal)

    def _search(self, start: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        if (bounds[0] == bounds[1]).all():
            return np.asarray(bounds[0])

        def loss(spreads: np.ndarray) -> float:
            return self.loglik - self.mode(spreads).loglik

        options = {"eps": 1e-6, "ftol": 1e-8, "gtol": 1e-3, "maxiter": 60}
        return np.asarray(minimize(loss, start, method="L-BFGS-B", bounds=bounds.T, options=options).x)

    def _bounds(self, spreads: np.ndarray) -> np.ndarray:
        """A spread may only grow so far at once, since the quadratic is local. At 0 its slope would vanish."""
        is_spread = np.arange(len(spreads)) < len(self.design.effects)
        return np.array([is_spread * 1e-3, np.where(is_spread, np.minimum(1.5 * spreads + 0.2, MOST_SPREAD), 1)])

    def best(self) -> Mode:
        """With the best spreads too."""
        bounds = self._bounds(now := self.spreads_of(self.theta))
        spreads = self._search(np.maximum(now, 0.1), bounds)
        best = self.mode(spreads)
        for i in range(len(spreads)):
            zeroed = np.where(np.arange(len(spreads)) == i, 0, spreads)
            if (mode := self.mode(zeroed)).loglik > best.loglik - _NO_GAIN:
                spreads, best = zeroed, mode
        return best

    def _limit(self, i: int, side: int) -> tuple[float, Mode]:
        """Where the profile of spread or signal i has fallen by 1.92, or else the end of its range."""
        spreads = self.spreads_of(self.theta)
        least, bounds = self.mode(spreads).loglik - Z95**2 / 2, self._bounds(spreads + 0.2)

        def profile(value: float) -> Mode:
            bounds[:, i] = value
            return self.mode(self._search(np.clip(np.maximum(spreads, 0.1), *bounds), bounds))

        inner, end = spreads[i], 0.0 if side < 0 else MOST_SPREAD if i < len(self.design.effects) else 1.0
        while inner != end:
            outer = min(1.5 * inner + 0.2, end)
            if profile(outer).loglik < least:
                end = brentq(lambda value: profile(value).loglik - least, inner, outer, xtol=1e-3)
                break
            inner = outer
        return float(end), profile(end)

    def uncertainty(self) -> tuple[Information, tuple[tuple[float, float], ...]]:
        """That of `theta`, and the 95% profile limits of the spreads and signals.

        The covariance includes how far the estimates move between those limits (after Kass and Steffey 1989).
        """
        (b, u), size, spreads = self._parts, len(self.theta), self.spreads_of(self.theta)
        mode = self.mode(spreads, stay=True)
        values, vectors = np.linalg.eigh(mode.curvature)
        firm, follows = values > FLAT, np.eye(size)[:, b]
        follows[u] = -mode.effects @ self.measured[u, b]
        covariance = follows @ (vectors[:, firm] / values[firm] @ vectors[:, firm].T) @ follows.T
        covariance[u, u] += mode.effects
        limits = []
        for i in range(len(spreads)):
            (lower, below), (upper, above) = self._limit(i, -1), self._limit(i, 1)
            limits.append((lower, upper))
            moved = (above.theta - below.theta) / (2 * Z95)
            moved[b.stop : u.start] *= np.arange(len(spreads)) == i
            covariance += np.outer(moved, moved)
        return Information(covariance, np.eye(size)[:, b] @ vectors[:, ~firm]), tuple(limits)
