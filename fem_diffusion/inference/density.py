"""The log-posterior as the sampler takes it: whitened, and with an interpolant in place of the full solver.

The interpolant grows where it will be used. Walkers explore the posterior that it implies, and somewhat beyond. The
full solver is evaluated where they stop, which measures the interpolant's error and then lessens it.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from fem_diffusion.inference.objective.transform import Chart
from fem_diffusion.inference.priors import Priors
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.surrogates import MOST_COEFFICIENTS, Interpolant, Sum, first_points, relevant
from fem_diffusion.progress import Stage, stage

log = logging.getLogger(__name__)

GOOD = 0.1
"""The root-mean-square error of the log-likelihood that is allowed at a chain's draws."""
_AIM = 0.05
"""The same while the interpolant grows. It is less, since the chains' checks are few and so scatter."""
_GROWTH, _MOST_POINTS = 1.5, 1600
"""The interpolant grows by this factor, up to so many points."""
_WALKERS, _WALK = 200, 12
"""How many explore, at least, and their steps for each coefficient."""
_HOTTEST = 3.0
"""Walkers follow the log-posterior divided by up to this, so that the tails are known too."""
_WIDEST = 1.5
"""The greatest standard deviation of the first points, in any direction."""


@dataclass(frozen=True, eq=False)
class Density:
    """The log-posterior in coordinates z, with `theta = centre + scale @ z`."""

    fit: FitResult
    priors: Priors
    centre: np.ndarray
    scale: np.ndarray
    interpolant: Interpolant | None = None
    known: tuple[np.ndarray, np.ndarray] | None = None
    """The coefficients that the interpolant passes through, and the log-likelihood at each."""
    trusted: bool = False
    """Whether it reached its aim."""

    @classmethod
    def of(cls, fit: FitResult, priors: Priors) -> "Density":
        """Deterministic, and worth doing once for all chains."""
        precision = np.linalg.pinv(fit.information.covariance, hermitian=True, rtol=1e-10)
        covariance = np.linalg.inv(precision + np.diag(priors.sd**-2))
        centre = covariance @ (precision @ fit.theta + priors.mean / priors.sd**2)
        with stage("Finding the posterior's mode") as step:
            density = cls(fit, priors, centre, np.linalg.cholesky(covariance))._whitened(step)
        if len(centre) > MOST_COEFFICIENTS:
            return density
        with stage("Building a fast model of the likelihood"):
            return density._grown()

    def theta(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self.centre + z @ self.scale.T)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        theta, fit = self.theta(z), self.fit
        if self.interpolant is not None:
            loglik, gradient = self._sum(self._chart.unbounded_x(theta))
            gradient = gradient * self._chart.slope(theta)
        else:
            try:
                loglik, _, gradient = fit.likelihood(theta, fit.units.count, gradient=True)
            except (ArithmeticError, np.linalg.LinAlgError):
                return -np.inf, np.zeros(len(z))
            if not np.isfinite([loglik, *gradient]).all():
                return -np.inf, np.zeros(len(z))
        prior, slope = self.priors(theta)
        return loglik + float(prior), (gradient + slope) @ self.scale

    @cached_property
    def _chart(self) -> Chart:
        """The interpolant's. D and k keep their log scales, on which the ridge of their product is straight."""
        chart, wider = self.fit.chart, self.fit.design.constant(D=50.0, k=50.0)
        return replace(chart, soft=chart.soft + np.outer([-1, 1], wider))

    @cached_property
    def _sum(self) -> Sum:
        assert self.interpolant is not None
        return self.interpolant.sum(np.ones(1))

    def exact(self, thetas: np.ndarray) -> np.ndarray:
        """The full solver's log-likelihood at each row; minus infinity where it cannot be computed."""
        logliks = np.empty(len(thetas))
        with stage("Evaluating", len(thetas)) as step:
            for i, theta in enumerate(thetas):
                logliks[i] = self.fit.likelihood(theta, self.fit.units.count).loglik
                step()
        return np.where(np.isfinite(logliks), logliks, -np.inf)

    def interpolated(self, thetas: np.ndarray) -> np.ndarray:
        """The interpolant's log-likelihood at each row."""
        assert self.interpolant is not None
        return self.interpolant(self._chart.unbounded_x(thetas))[:, 0]

    def including(self, thetas: np.ndarray, logliks: np.ndarray) -> "Density":
        """With an interpolant that also passes through these values."""
        if self.known is not None:
            thetas, logliks = np.vstack([self.known[0], thetas]), np.append(self.known[1], logliks)
        kept, doubt = relevant(logliks + self.priors(thetas)[0], len(self.centre))
        thetas, logliks = thetas[kept], logliks[kept]
        points = self._chart.unbounded_x(thetas)
        interpolant = Interpolant.through(points, logliks[:, None], self.interpolant, doubt)
        return replace(self, interpolant=interpolant, known=(thetas, logliks))

    def _whitened(self, step: Stage) -> "Density":
        """Centred on the mode, with unit curvature there."""

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self(z)
            step()
            return min(-value, 1e12), -slope

        size = len(self.centre)
        mode = minimize(loss, np.zeros(size), jac=True, method="BFGS", options={"gtol": 0.1, "maxiter": 60}).x
        here = self(mode)[1]
        curvature = np.array([(here - self(mode + move)[1]) / 1e-2 for move in 1e-2 * np.eye(size)])
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return replace(self, centre=self.theta(mode), scale=self.scale @ vectors / np.sqrt(np.maximum(values, 0.25)))

    def _grown(self) -> "Density":
        rng, size = np.random.default_rng(0), len(self.centre)
        directions, widths, _ = np.linalg.svd(self.scale)
        spread = directions * np.minimum(1.3 * widths, _WIDEST)
        thetas = np.vstack([self.centre, self.centre + rng.standard_normal((first_points(size), size)) @ spread.T])
        density, count = self.including(thetas, self.exact(thetas)), len(thetas)
        while count < _MOST_POINTS and not density.trusted:
            more = max(int((_GROWTH - 1) * count), 30)
            walkers, heat = density._walked(max(more, _WALKERS), rng)
            thetas, count = walkers[:more], count + more
            logliks = self.exact(thetas)
            error = np.sqrt(np.mean((density.interpolated(thetas) - logliks)[heat[:more] == 1] ** 2))
            log.debug("Before its %d points, the interpolant was off by %.2g", count, error)
            density = replace(density.including(thetas, logliks), trusted=bool(error <= _AIM))
        usual = walkers[heat == 1]
        return replace(density, centre=usual.mean(axis=0), scale=np.linalg.cholesky(np.atleast_2d(np.cov(usual.T))))

    def _walked(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Rough draws by differential evolution (ter Braak 2006), and what each one's log-posterior was divided by."""
        assert self.known is not None and self.interpolant is not None
        (known, logliks), interpolant, size = self.known, self.interpolant, len(self.centre)
        heat = np.where(np.arange(count) % 2, rng.uniform(1, _HOTTEST, count), 1.0)

        def log_posterior(thetas: np.ndarray) -> np.ndarray:
            """Far from its points the interpolant means nothing, so walkers go only a little beyond them."""
            covered = interpolant.remoteness(self._chart.unbounded_x(thetas)) <= 1
            return np.where(covered, self.interpolated(thetas) + self.priors(thetas)[0], -np.inf)

        walkers = known[rng.choice(len(known), count, p=softmax((logliks + self.priors(known)[0]) / _HOTTEST))]
        here = log_posterior(walkers)
        for _ in range(_WALK * size):
            apart = walkers[rng.permutation(count)] - walkers[rng.permutation(count)]
            move = apart + 0.1 * rng.standard_normal((count, size)) @ self.scale.T
            trials = walkers + move * rng.uniform(0.2, 2, (count, 1)) / np.sqrt(size)
            there = log_posterior(trials)
            taken = there - here > -heat * rng.exponential(size=count)
            walkers[taken], here[taken] = trials[taken], there[taken]
        return walkers, heat
