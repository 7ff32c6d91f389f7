"""What every solver is: a way from movement and hazards to the segments' probabilities, and back for the gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards


@dataclass(frozen=True)
class Resolution:
    """How finely a solver works, apart from its mesh."""

    modes: int | None = None
    """Polynomials on each piece of a site, for the solver between sites. None stands for the solver on columns."""
    time: int = 0
    """From 0 up, each level has more poles, or shorter steps."""


ByProbability = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Given some segments' numbers and probabilities, the log-likelihood's derivative in each of those probabilities."""


class Gradient(NamedTuple):
    """What a solver needs for a gradient, and the arrays to which it adds that."""

    by_probability: ByProbability
    movement: Movement
    hazards: Hazards
    indicators: np.ndarray | None
    """If not None, by unknown: how much of the log-likelihood rests on it. The gradient is then of no use."""


class Solver(Protocol):
    space: Space
    resolution: Resolution

    def probabilities(self, plan: Plan, movement: Movement, hazards: Hazards, gradient: Gradient | None) -> np.ndarray:
        """Of every segment. It may be called from several threads at once."""

    def smooth_at(self, plan: Plan, movement: Movement) -> "Solver":
        """A solver whose poles and steps stay the same near this movement: this one, if it is so already.

        Where they change, the log-likelihood jumps by their error. That is small, but would spoil a Hessian.
        """

    def cost(self, plan: Plan) -> float:
        """About how many floating-point operations that takes."""

    def finer(self, plan: Plan) -> dict[str, tuple[Resolution, Resolution]]:
        """For each source of error but the mesh: a resolution that measures it, and the next one that lessens it."""
