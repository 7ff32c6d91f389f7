"""Maximising again near a fit with other weights, as a bootstrap does a thousand times.

A surrogate of the units' logs leads the way. It also finishes, if the true likelihood bears out its trial replicates.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from fem_diffusion.batch.tasks import one_blas_thread
from fem_diffusion.inference.objective.interface import Objective, Point
from fem_diffusion.inference.optimise.cheap_first import maximise_cheap_first
from fem_diffusion.inference.optimise.limits import Peak
from fem_diffusion.inference.optimise.surface import Function, Surface, outer_product
from fem_diffusion.inference.optimise.trust_region import (
    CONVERGED,
    FINE,
    ROUGH,
    Optimum,
    confirm,
    maximise,
    newton_step,
)
from fem_diffusion.inference.results.wald import Z95
from fem_diffusion.inference.surrogate.gaussian_process import (
    MOST_COEFFICIENTS,
    GaussianProcess,
    WeightedSum,
    first_points,
    relevant,
)
from fem_diffusion.inference.surrogate.growth import Samples, Trial, grow
from fem_diffusion.progress import stage

TRIALS = 8
TRUSTED = 4e-4
"""The shortfall in log-likelihood that is allowed in a trial: 0.03 standard errors."""
LAST_GAIN = 4e-3
"""A last step that should gain less is taken on trust. If its Hessian is off by 40%, 6e-4 is left."""
_WIDE = 1.0
_FAR = 2.0
"""A standard error, and a move of a coordinate, above which a search may stall on a curved ridge. It is then confirmed
by the measured Hessian."""
_FENCE = 1.2
"""The remoteness from its points beyond which the surrogate could have false peaks, and so is given no value."""
_WIDEST = 1.2
"""The greatest standard deviation of the first points, in any direction."""
_STRETCH = 1.25
_JITTER = 0.3
"""Later points are the optima of replicates that differ this much more from the data than real ones do, moved at random
by so many standard errors, so that the gradient away from a boundary is known too."""


@dataclass(frozen=True, eq=False)
class Refit:
    """One replicate's optimum."""

    theta: np.ndarray
    loglik: float
    converged: bool
    confirmed: bool
    """Whether the true likelihood finished it."""
    shortfall: float | None = None
    """If that checked the surrogate's optimum: how much higher its own lay. `theta` is then its own."""


@dataclass(frozen=True, eq=False)
class _OnSurrogate(Function):
    """A replicate's log-likelihood by the surrogate, whose exact Hessian makes the search Newton's."""

    surface: Surface
    process: GaussianProcess
    total: WeightedSum

    def __call__(self, x: np.ndarray) -> Point:
        if self.process.remoteness(x[None])[0] > _FENCE:
            return Point(-np.inf, np.empty(0), np.zeros(len(x)))
        value, gradient = self.total(x)
        return Point(value, np.empty(0), gradient)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.surface.bounds

    def information(self, x: np.ndarray, here: Point) -> np.ndarray:
        return self.total.information(x)

    def next_information(
        self, x: np.ndarray, information: np.ndarray, step: np.ndarray, fall: np.ndarray
    ) -> np.ndarray:
        return self.total.information(x)


def _on_surrogate(peak: Peak, process: GaussianProcess, weights: np.ndarray, tolerance: float = FINE / 5) -> Optimum:
    function = _OnSurrogate(peak.surface, process, process.sum(weights))
    return maximise(function, peak.surface.transform.x(peak.theta), tolerance=tolerance, max_steps=60)


@dataclass(frozen=True, eq=False)
class _ForReplicates:
    """A `Purpose`: the units' logs by an objective, wherever the replicates' optima fall."""

    peak: Peak
    objective: Objective

    def _scattered(self, points: np.ndarray, errors: float, rng: np.random.Generator) -> np.ndarray:
        """Moved at random by so many standard errors, and reflected at the bounds."""
        values, vectors = np.linalg.eigh(self.peak.information)
        root = vectors / np.sqrt(np.maximum(values, _WIDEST**-2))
        moved = points + errors * rng.standard_normal(points.shape) @ root.T
        lower, upper = self.peak.surface.bounds
        return np.clip(np.where(moved < lower, 2 * lower - moved, np.minimum(moved, 2 * upper - moved)), lower, upper)

    def first_points(self) -> np.ndarray:
        centre = self.peak.surface.transform.x(self.peak.theta)
        copies = np.tile(centre, (first_points(len(centre)), 1))
        return np.vstack([centre, self._scattered(copies, _STRETCH, np.random.default_rng(0))])

    def true_values(self, point: np.ndarray) -> np.ndarray:
        surface = self.peak.surface
        return self.objective(surface.transform.theta(point), surface.weights).logs

    def through(self, samples: Samples, before: GaussianProcess | None) -> GaussianProcess:
        kept, noise_factor = relevant(samples.values @ self.peak.surface.weights, samples.points.shape[1])
        return GaussianProcess.through(samples.points[kept], samples.values[kept], before, noise_factor)

    def trial(self, surrogate: GaussianProcess, rng: np.random.Generator) -> Trial[GaussianProcess]:
        peak = self.peak
        units = self.objective.units
        worst = 0.0
        with stage("Trying it", TRIALS) as step:
            while step.done < TRIALS and worst <= TRUSTED:
                weights = units.resampled(rng)
                led = _on_surrogate(peak, surrogate, weights)
                true = Surface(self.objective, weights, peak.surface.transform)
                here = true(led.x)
                usable = here.finite and led.here.finite
                worst = max(worst, newton_step(true, led.x, here.gradient, led.information)[1] if usable else np.inf)
                step()

        def propose(count: int) -> np.ndarray:
            stretched = (units.count + _STRETCH * (units.resampled(rng) - units.count) for _ in range(count))
            optima = [_on_surrogate(peak, surrogate, np.maximum(weights, 0), 1e-2).x for weights in stretched]
            return self._scattered(np.array(optima), _JITTER, rng)

        return Trial(surrogate, worst / TRUSTED, propose)


@dataclass(frozen=True, eq=False)
class _ForCheapError(_ForReplicates):
    """The same from a cheap objective's samples. Only its error, which is smoother, needs true values."""

    cheap: Objective
    known: Samples

    @cached_property
    def _in_turn(self) -> np.ndarray:
        """The usual points, each as different in its logs as can be from all before it."""
        logliks = self.known.values @ self.peak.surface.weights
        usual = np.argsort(-logliks, kind="stable")[: len(logliks) * 9 // 10 + 1]
        apart = cdist(self.known.values[usual], self.known.values[usual])
        order = [0]
        nearest = apart[0]
        for _ in usual[1:]:
            order.append(int(nearest.argmax()))
            nearest = np.minimum(nearest, apart[order[-1]])
        return np.asarray(self.known.points[usual[order]])

    def first_points(self) -> np.ndarray:
        return self._in_turn[: first_points(len(self.peak.theta))]

    def true_values(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(super().true_values(point) - _ForReplicates(self.peak, self.cheap).true_values(point))

    def through(self, samples: Samples, before: GaussianProcess | None) -> GaussianProcess:
        error = GaussianProcess.through(*samples)
        self.__dict__["_used"] = len(samples.points)
        return super().through(Samples(self.known.points, self.known.values + error(self.known.points)), before)

    def trial(self, surrogate: GaussianProcess, rng: np.random.Generator) -> Trial[GaussianProcess]:
        unused = self._in_turn[self.__dict__["_used"] :]
        return super().trial(surrogate, rng)._replace(propose=lambda count: unused[:count])


@dataclass(frozen=True, eq=False)
class Refitter:
    """It can be pickled, and no call changes it."""

    peak: Peak
    scores: np.ndarray
    """(units, coordinates): the gradients of the units' logs at the fit."""
    surrogate: GaussianProcess | None = None
    trusted: bool = False
    """Whether the surrogate may finish a replicate without the true likelihood."""

    @classmethod
    def build(cls, peak: Peak) -> "Refitter":
        """Deterministic, and worth doing once for all workers."""
        surface = peak.surface
        with stage("Building a fast model of the likelihood"), one_blas_thread():
            plain = cls(peak, surface.scores(surface.transform.x(peak.theta), surface.value(peak.theta), 0.01))
            # Replicates of whole groups scatter too widely for a surrogate to pay.
            if len(peak.theta) > MOST_COEFFICIENTS or surface.objective.units.are_groups:
                return plain
            cheap = surface.objective.cheaper()
            grown = grow(_ForReplicates(peak, cheap or surface.objective))
            if cheap and grown.trusted:
                corrected = grow(_ForCheapError(peak, surface.objective, cheap, grown.samples))
                grown = corrected._replace(surrogate=corrected.surrogate or grown.surrogate)
            return replace(plain, surrogate=grown.surrogate, trusted=grown.trusted)

    def _on_true(self, weights: np.ndarray, x: np.ndarray) -> Refit:
        """The true optimum, from a start that may be far from it."""
        peak = self.peak
        surface = replace(peak.surface, weights=weights)
        are_groups = surface.objective.units.are_groups
        information = peak.information if are_groups else outer_product(self.scores, weights)
        is_led = surface.objective.cheaper() is not None
        tolerance = LAST_GAIN if is_led else CONVERGED if are_groups else FINE
        optimum = maximise_cheap_first(surface, x, tolerance=tolerance, information=information)
        in_the_tail = (np.abs(optimum.x - x) > Z95 * np.sqrt(peak.uncertainty.covariance.diagonal())).any()
        if are_groups and (in_the_tail or not optimum.converged):  # too far for the fit's own expansion
            surface = replace(surface, objective=surface.objective.recentred(surface.transform.theta(optimum.x)))
            optimum = maximise(surface, optimum.x, tolerance=tolerance)
        on_ridge = peak.uncertainty.flat.size or peak.uncertainty.covariance.diagonal().max() > _WIDE**2
        may_have_stalled = not (is_led or are_groups) and (on_ridge or np.abs(optimum.x - x).max() > _FAR)
        if may_have_stalled or not optimum.converged:
            optimum = confirm(surface, optimum, tolerance=TRUSTED / 2)
        return Refit(surface.transform.theta(optimum.x), optimum.loglik, optimum.gain < ROUGH, True)

    def refit(self, weights: np.ndarray, *, check: bool = False) -> Refit:
        """The optimum for other weights. The true likelihood finishes it if asked to `check`, or if it is unusual."""
        transform = self.peak.surface.transform
        if self.surrogate is None:
            return self._on_true(weights, transform.x(self.peak.theta))
        led = _on_surrogate(self.peak, self.surrogate, weights)
        if not (self.trusted and led.converged) or self.surrogate.remoteness(led.x[None])[0] > 1:
            return self._on_true(weights, led.x)
        if not check:
            return Refit(transform.theta(led.x), led.loglik, True, False)

        true = replace(self.peak.surface, weights=weights)
        here = true(led.x)
        if not here.finite:
            return self._on_true(weights, transform.x(self.peak.theta))
        step, gain = newton_step(true, led.x, here.gradient, led.information)
        found = Refit(transform.theta(led.x + step), here.loglik + gain, True, True)
        if gain > LAST_GAIN:
            found = self._on_true(weights, led.x)
        return replace(found, shortfall=found.loglik - here.loglik)
