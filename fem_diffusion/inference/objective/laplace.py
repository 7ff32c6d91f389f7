"""Laplace's approximation: an objective with the random effects integrated out.

Write the effects as u = R z, where z is standard normal and R follows from the spreads. With ℓ the log-likelihood given
the effects, and H minus its Hessian in them,

    L = ℓ(β, R ẑ) - ½ |ẑ|² - ½ log det(I + Rᵀ H R),

where ẑ maximises the first two terms. Those come from the solver at every call. H is too expensive for that, so it
comes from an `Expansion`, which `recentred` measures again when the search has moved on.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fem_diffusion.inference.objective.blocks import Blocks
from fem_diffusion.inference.objective.expansion import Expansion, Map, group_spreads
from fem_diffusion.inference.objective.interface import Objective, Point, Units
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.plain import OVERHEAD
from fem_diffusion.inference.objective.transform import Transform
from fem_diffusion.inference.optimise.surface import Function
from fem_diffusion.inference.optimise.trust_region import maximise
from fem_diffusion.study.data import Numerics
from fem_diffusion.study.effects import root_of

_ALGEBRA = 6 * OVERHEAD
"""About what a call costs besides the solver."""
_MODE_STEPS = 30
_FARTHEST_START = 4.0
"""The expansion may put the mode anywhere, if it was made far away. The search starts within so many deviations."""
_TELLING_STEP = 1e-4
"""Over a shorter one, the change of the gradient is mostly rounding."""
_ALLOWED = 0.15
"""The share of the numerical tolerance that a stale expansion may use."""
_STEP = 1e-3
"""For central differences of the determinant's term, which needs no solver."""
_LARGEST_LOG_SCALE = 3.0
_LOWEST_EIGENVALUE = -0.7
"""Where ℓ curves upwards, an eigenvalue of Rᵀ H R levels off here. At -1 the approximation would be infinite."""


class _Normal(NamedTuple):
    """What the expansion says of z, for some spreads."""

    root: np.ndarray
    precision: np.ndarray
    factor: tuple[np.ndarray, bool]
    eigenvalues: np.ndarray
    """Those of Rᵀ H R."""
    shares: np.ndarray
    """(units, eigenvalues): how much of each belongs to each unit."""


class _Mode(NamedTuple):
    z: np.ndarray
    logs: np.ndarray
    """Each unit's ℓ - ½ |z|²."""
    gradient: np.ndarray
    """Of the weighted sum of ℓ, in all of `theta`."""


@dataclass(frozen=True, eq=False)
class _Joint(Function):
    """ℓ - ½ |z|² as a function of z. The units are independent, so the mode does not depend on their weights."""

    laplace: "Laplace"
    theta: np.ndarray
    root: np.ndarray
    weights: np.ndarray
    gradients: dict[bytes, np.ndarray] = field(default_factory=dict)
    """`_Mode.gradient` at each z that was tried."""

    def __call__(self, x: np.ndarray) -> Point:
        of_effect = self.laplace.blocks.of_effect
        logs, gradient = self.laplace.given_effects(np.append(self.theta, self.root @ x), self.weights)
        self.gradients[x.tobytes()] = gradient
        logs = logs - np.bincount(of_effect, x**2) / 2
        by_effect = gradient[len(self.theta) :] / self.weights[of_effect]
        return Point(float(logs.sum()), logs, by_effect @ self.root - x)

    def next_information(
        self, x: np.ndarray, information: np.ndarray, step: np.ndarray, fall: np.ndarray
    ) -> np.ndarray:
        """Each unit learns from its own part of the step, so thirty species need no more steps than one."""
        updated = information.copy()
        for own in self.laplace.blocks.members:
            block = np.ix_(own, own)
            if np.abs(step[own]).max() > _TELLING_STEP:
                updated[block] = super().next_information(x[own], information[block], step[own], fall[own])
        return updated

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        far = np.full(len(self.root), 1e3)
        return -far, far


@dataclass(frozen=True, eq=False)
class Laplace(Objective):
    """Its `theta` ends with the spreads, and its units are the independent blocks of effects."""

    likelihood: Likelihood
    expansion: Expansion
    quadratic: bool = False
    """Whether the expansion stands for ℓ too. Such an objective needs no solver, but it ignores the weights."""
    mode_gain: float = 0.01
    """The gain at which the search for ẑ stops. Its last Newton step is taken on trust, and is off by about a fifth."""
    elsewhere: Map | None = None
    """Runs the gradients of a new expansion."""
    _normals: dict[bytes, _Normal] = field(default_factory=dict, init=False, repr=False)
    _modes: dict[bytes, _Mode] = field(default_factory=dict, init=False, repr=False)
    """The last few, which spare time and change no result."""

    @classmethod
    def about(
        cls, likelihood: Likelihood, transform: Transform, theta: np.ndarray, elsewhere: Map | None = None
    ) -> "Laplace":
        """With a first expansion at all of `theta`, which is good enough to find the way."""
        return cls(likelihood, Expansion.measure(likelihood, transform, theta, None, elsewhere), elsewhere=elsewhere)

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks.independent(self.likelihood.design)

    @cached_property
    def units(self) -> Units:
        return self.blocks.as_units()

    @property
    def cost(self) -> float:
        return _ALGEBRA + (0 if self.quadratic else 6 * self.likelihood.cost)  # about two gradients

    def smooth_near(self, theta: np.ndarray) -> "Laplace":
        return self if self.quadratic else self._quadratic

    @cached_property
    def _quadratic(self) -> "Laplace":
        return replace(self, quadratic=True)

    def within(self, error: float) -> "Laplace":
        return replace(self, mode_gain=max(self.mode_gain, 5 * error))

    @cached_property
    def expansion_gradients(self) -> int:
        """About how many a new expansion takes."""
        design = self.likelihood.design
        return design.free + 2 * max(map(len, Blocks.of(design).members))

    def recentred(self, theta: np.ndarray, budget: float = np.inf) -> "Laplace":
        if 3 * self.likelihood.cost * self.expansion_gradients > budget:
            return self
        whole = self.with_effects(theta)
        # A loose tolerance is no reason to keep a stale Hessian, on which the search for the mode would crawl.
        tolerance = min(self.likelihood.design.data.numerics.tolerance, Numerics.tolerance)
        if self.expansion.error_at(whole) <= _ALLOWED * tolerance:
            return self
        return self.expanded_at(whole)

    def expanded_at(self, whole: np.ndarray) -> "Laplace":
        """With a new expansion, at some coefficients and effects."""
        transform = self.expansion.transform.covering(whole, whole)
        return replace(
            self, expansion=Expansion.measure(self.likelihood, transform, whole, self.expansion, self.elsewhere)
        )

    def with_effects(self, theta: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        effects = self._normal(theta).root @ self._mode(theta, self.units.count).z
        if rng is not None:
            values, vectors = np.linalg.eigh(self.expansion.covariance(theta))
            effects += vectors @ (np.sqrt(np.maximum(values, 0)) * rng.standard_normal(len(values)))
        return np.append(theta, effects)

    @cached_property
    def _block_of_unit(self) -> np.ndarray:
        return self.blocks.of_unit(self.likelihood.units)

    def given_effects(self, whole: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's ℓ, and the gradient of their weighted sum."""
        if self.quadratic:
            value, gradient = self.expansion(whole)
            return np.full(len(weights), value / len(weights)), gradient
        count = self.likelihood.units.count
        point = self.likelihood(whole, count * weights[self._block_of_unit], gradient=True)
        return np.bincount(self._block_of_unit, count * point.logs, len(weights)), point.gradient

    @cached_property
    def _spreads(self) -> list[int]:
        return group_spreads(self.likelihood.design)

    def _normal(self, theta: np.ndarray) -> _Normal:
        key = theta[self._spreads].tobytes()
        if (normal := self._normals.get(key)) is None:
            expansion = self.expansion
            effects = expansion.effects
            root = root_of(expansion.design.effects, theta)
            precision = np.eye(len(root)) + root.T @ expansion.information[effects, effects] @ root
            values, vectors = np.linalg.eigh(root.T @ expansion.measured[effects, effects] @ root)
            shares = np.zeros((len(self.blocks), len(root)))
            np.add.at(shares, self.blocks.of_effect, vectors**2)
            if len(self._normals) > 4 * len(self._spreads):
                self._normals.clear()
            normal = self._normals[key] = _Normal(root, precision, cho_factor(precision), values, shares)
        return normal

    def _predicted_mode(self, theta: np.ndarray) -> np.ndarray:
        """ẑ, were ℓ the expansion's quadratic."""
        normal = self._normal(theta)
        at_zero = self.expansion(np.append(theta, np.zeros(len(normal.root))))[1]
        return np.asarray(cho_solve(normal.factor, at_zero[len(theta) :] @ normal.root, check_finite=False))

    def _mode(self, theta: np.ndarray, weights: np.ndarray) -> _Mode:
        key = theta.tobytes() + weights.tobytes()
        if (known := self._modes.get(key)) is not None:
            return known
        normal = self._normal(theta)
        joint = _Joint(self, theta, normal.root, weights)
        z = self._predicted_mode(theta)
        z = z if self.quadratic else np.clip(z, -_FARTHEST_START, _FARTHEST_START)
        here = joint(z)
        step = cho_solve(normal.factor, here.gradient, check_finite=False)
        if not self.quadratic and step @ here.gradient / 2 > self.mode_gain:
            found = maximise(
                joint, z, tolerance=self.mode_gain, information=normal.precision, here=here, max_steps=_MODE_STEPS
            )
            z = found.x
            here = found.here
            step = np.linalg.solve(found.information, here.gradient) * found.converged

        # The last Newton step is taken on the quadratic, for the value and the gradient alike.
        of_effect = self.blocks.of_effect
        fall = self.expansion.information[:, self.expansion.effects] @ (weights[of_effect] * (normal.root @ step))
        whole = np.append(theta, normal.root @ z)
        gradient = joint.gradients[z.tobytes()] - fall * self.expansion.transform.derivative(whole)
        mode = _Mode(z + step, here.logs + np.bincount(of_effect, step * here.gradient) / 2, gradient)
        if len(self._modes) > 3:
            self._modes.clear()
        self._modes[key] = mode
        return mode

    def _log_determinants(self, theta: np.ndarray) -> np.ndarray:
        """Each unit's log det(I + Rᵀ H R)."""
        expansion = self.expansion
        normal = self._normal(theta)
        whole = np.append(theta, normal.root @ self._predicted_mode(theta))
        log_scale = expansion.log_scale_gradient @ (expansion.transform.unbounded_x(whole) - expansion.x)
        scale = np.exp(_LARGEST_LOG_SCALE * np.tanh(log_scale / _LARGEST_LOG_SCALE))[:, None]
        values = normal.eigenvalues
        values = np.where(values > 0, scale * values, _LOWEST_EIGENVALUE * np.tanh(values / _LOWEST_EIGENVALUE))
        return np.asarray(np.sum(normal.shares * np.log1p(values), axis=1))

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        # A unit that a replicate leaves out keeps a trace of weight, from which its own gradient is read.
        weights = self.units.count if self.quadratic else np.maximum(weights, 1e-8)
        mode = self._mode(theta, weights)
        logs = mode.logs - self._log_determinants(theta) / 2
        if not gradient:
            return Point(float(weights @ logs), logs, np.empty(0))

        # At the mode, z need not follow the coefficients (the envelope theorem).
        direct, by_effect = np.split(mode.gradient, [len(theta)])

        def rest(at: np.ndarray) -> float:
            return float(by_effect @ self._normal(at).root @ mode.z - weights @ self._log_determinants(at) / 2)

        lengths = _STEP * self.expansion.transform.unit[: len(theta)]
        differences = [rest(theta + move) - rest(theta - move) for move in np.diag(lengths)]
        return Point(float(weights @ logs), logs, direct + differences / (2 * lengths))

    def covariance_with_effects(self, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """That of all of `theta`, from that of the coefficients and spreads, which the effects' modes follow."""
        quadratic = self.smooth_near(theta)
        moves = _STEP * np.eye(len(theta))
        changes = [quadratic.with_effects(theta + move) - quadratic.with_effects(theta - move) for move in moves]
        jacobian = np.array(changes).T / (2 * _STEP)
        whole = jacobian @ covariance @ jacobian.T
        whole[self.expansion.effects, self.expansion.effects] += self.expansion.covariance(theta)
        return np.asarray(whole)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("likelihood", "expansion", "quadratic", "mode_gain")} | {
            "elsewhere": None,
            "_normals": {},
            "_modes": {},
        }
