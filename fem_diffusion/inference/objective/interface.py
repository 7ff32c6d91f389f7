"""What fits, profiles, bootstraps and posteriors see of a model: its log-likelihood and that function's gradient.

`Plain` asks a solver. Every other objective wraps one, and has the same interface.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from fem_diffusion.threads import thread_map

Result = TypeVar("Result")
_SIDE_BY_SIDE = (1e8, 1e10)
"""The costs at which whole calls get a thread each. Cheaper ones wait for Python, and costlier ones fill the threads
alone and would need too much memory."""


class Point(NamedTuple):
    """The log-likelihood at one `theta`."""

    loglik: float
    logs: np.ndarray
    """Each unit's log-probability."""
    gradient: np.ndarray
    """Empty unless it was asked for."""

    @property
    def finite(self) -> bool:
        """Whether it could be computed. A wild trial point comes back as NaN, and the optimiser steps back."""
        return bool(np.isfinite(self.loglik) and np.isfinite(self.gradient).all())


@dataclass(frozen=True, eq=False)
class Units:
    """The distinct terms that a log-likelihood sums.

    They are segments; or histories, where an unseen class ties an animal's segments together; or whole groups of
    animals, where a random effect does.
    """

    count: np.ndarray
    """How often each occurs in the study."""
    animals: sparse.csr_array
    """(units, individuals): 1 where the animal has the unit, or belongs to it."""
    are_groups: bool = False

    def resampled(self, rng: np.random.Generator) -> np.ndarray:
        """`count` in one bootstrap replicate, which draws the animals, or else the groups, with replacement."""
        size = len(self.count) if self.are_groups else self.animals.shape[1]
        drawn = np.bincount(rng.integers(size, size=size), minlength=size).astype(float)
        return drawn if self.are_groups else np.asarray(self.animals @ drawn)


class Objective(ABC):
    """A log-likelihood as a function of the coefficients `theta`. No call changes it, and it can be pickled."""

    @abstractmethod
    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        """The sum of the units' logs. `weights` is `units.count` for the study itself."""

    @property
    @abstractmethod
    def units(self) -> Units:
        """What the weights and `Point.logs` refer to."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """About how many floating-point operations a value takes. Budgets count these, so that no result is timed."""

    def map(self, call: Callable[[np.ndarray], Result], points: Iterable[np.ndarray]) -> list[Result]:
        """A function that calls this objective, at each of some points. They run side by side where that pays."""
        pays = _SIDE_BY_SIDE[0] < self.cost < _SIDE_BY_SIDE[1] and not self.units.are_groups
        return thread_map(call, points) if pays else [call(point) for point in points]

    def cheaper(self) -> "Objective | None":
        """One with the same units and nearly the same shape that costs much less, if there is any."""
        return None

    def smooth_near(self, theta: np.ndarray) -> "Objective":
        """One that agrees with this near `theta`, and is smooth enough there for a Hessian by differences."""
        return self

    def within(self, error: float) -> "Objective":
        """One whose values may be off by about `error`, if that saves work."""
        return self

    def recentred(self, theta: np.ndarray, budget: float = np.inf) -> "Objective":
        """With any approximation that holds only near a point made at `theta`.

        It is this one if that holds there already, or would take more operations than the `budget`.
        """
        return self

    def with_effects(self, theta: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """`theta`, followed by any random effects that are integrated out: their modes, or with `rng` a draw."""
        return theta


@dataclass(frozen=True, eq=False)
class Wrapper(Objective):
    """An objective that is computed from another, and by default has its units and its cost."""

    inner: Objective

    @property
    def units(self) -> Units:
        return self.inner.units

    @property
    def cost(self) -> float:
        return self.inner.cost
