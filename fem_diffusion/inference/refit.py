"""Maximising again near a fit: with other weights, or under a constraint."""

from dataclasses import dataclass

import numpy as np

from fem_diffusion.inference.objective import Objective
from fem_diffusion.inference.optimise import Surface, climb
from fem_diffusion.inference.result import FitResult


@dataclass(frozen=True, eq=False)
class Refit:
    theta: np.ndarray
    loglik: float
    converged: bool
    shortfall: float | None
    """If the full solver checked the fast model's optimum: how much higher its own lay. `theta` is then its own."""


@dataclass(frozen=True, eq=False)
class Refitter:
    """The fastest likelihood that can be trusted near a fit. It can be pickled, and no call changes it."""

    fit: FitResult

    @classmethod
    def build(cls, fit: FitResult) -> "Refitter":
        """Deterministic, and worth doing once for all workers."""
        return cls(fit)

    @property
    def reduced(self) -> bool:
        """Whether `objective` is a reduced model, and not the full solver."""
        return False

    @property
    def objective(self) -> Objective:
        return self.fit.likelihood

    def errors(self, thetas: np.ndarray) -> np.ndarray:
        """`objective` less the full solver's log-likelihood, at each row."""
        count = self.fit.plan.segments.count
        return np.array([self.objective(at, count).loglik - self.fit.likelihood(at, count).loglik for at in thetas])

    def enriched(self, thetas: np.ndarray) -> "Refitter":
        """One that is also accurate around each row."""
        return self

    def full(self) -> "Refitter":
        """One that uses the full solver alone."""
        return self

    def refit(self, weights: np.ndarray, *, confirm: bool = False) -> Refit:
        """The optimum for other numbers of animals with each segment. With `confirm`, the full solver checks it."""
        summit = climb(Surface(self.objective, weights, self.fit.chart), self.fit.theta, tolerance=1e-4)
        return Refit(summit.theta, summit.loglik, summit.converged, None)

    def constrained(self, vector: np.ndarray, value: float, start: np.ndarray, *, confirm: bool = True) -> Refit:
        """The optimum with `vector @ theta == value`, from `start`."""
        surface = Surface(self.objective, self.fit.plan.segments.count, self.fit.chart.holding(vector, value))
        summit = climb(surface, start, tolerance=1e-3)
        return Refit(summit.theta, summit.loglik, summit.converged, None)
