"""One animal's movement on one mesh: where it is after a time, and where it has been.

With A = S + R, the moments f = M w of a release evolve by M w' = -A w. Every operator here takes moments and gives w,
and is symmetric, so that it also solves the backward problem.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from fem_diffusion.errors import InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import PRECISE, Step
from fem_diffusion.model.movement import Movement
from fem_diffusion.study.rates import Values

Operator = Callable[[np.ndarray], np.ndarray]
STEP_ERROR = 1e-11
"""What a precise step in time may err by, as a share of the animal that starts it. No finer mesh removes it."""


def factorise(matrix: sparse.csr_array, *, ordered: bool = True) -> Operator:
    """The inverse of a positive definite matrix, whose unknowns may be `ordered` for elimination already."""
    order = "NATURAL" if ordered else "MMD_AT_PLUS_A"
    solve: Operator = splu(matrix.tocsc(), permc_spec=order, diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
    return solve


class Motion:
    """The model at one set of values. `pairs` is the time-stepper's number of pole pairs."""

    def __init__(self, space: Space, values: Values, pairs: int = PRECISE) -> None:
        self.space, self.values, self.pairs = space, values, pairs
        self.D, self.mu, self.k = (array[space.pieces.habitat] for array in (values.D, values.mu, values.k))
        """By piece."""
        self._during: dict[float, Operator] = {}

    @cached_property
    def mass(self) -> sparse.csr_array:
        """M"""
        return self.space.matrix(self.k)

    @cached_property
    def loss(self) -> sparse.csr_array:
        """A"""
        return self.space.matrix(self.k * self.mu, self.k * self.D)

    def amounts(self, w: np.ndarray) -> np.ndarray:
        """(columns, pieces): the integral of the density k w over each piece."""
        return np.asarray((self.space.loads @ w).T * self.k)

    def after(self, time: float) -> Operator:
        """To w after a time. The mortality common to all habitats is applied exactly."""
        movement = Movement.during(self.values, time)
        common = movement.dying.min()
        weights = movement._replace(dying=movement.dying - common).weights(self.space.pieces.habitat)
        step = Step(self.space, weights, self.pairs)
        return lambda f: step(f) * np.exp(-common)

    def series(self, f: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
        """w at each of some ascending, positive times. Equal gaps share their factors."""
        gaps = np.diff(times, prepend=0)
        for i, gap in enumerate(gaps):
            if i == 0 or abs(gap - gaps[i - 1]) > 1e-9 * gap:
                advance = self.after(gap)
            w = advance(f)
            yield w
            if i + 1 < len(gaps):
                f = self.mass @ w

    def during(self, time: float) -> Operator:
        """To the integral of w from the release to a time, which may be infinite."""
        if np.isinf(time):
            return self._lifetime
        if time not in self._during:
            step = Step(self.space, Movement.during(self.values, time).weights(self.space.pieces.habitat), self.pairs)
            self._during = {time: lambda f: step(f, mean=True) * time}
        return self._during[time]

    def _lifetime(self, f: np.ndarray) -> np.ndarray:
        if f[self.endless >= 0].any():
            raise InputError(
                "A lifetime has no end here: mu is 0 wherever the animal can go, and it cannot leave the map. "
                "Give a number of days, or a mortality above 0."
            )
        return self.inverse(f)

    @cached_property
    def endless(self) -> np.ndarray:
        """For each unknown, the number of its part of the map if animals neither die there nor leave; else -1."""
        if self.mu.min() > 0:
            return np.full(self.space.size, -1)
        dofs, part = self.space.dofs, connected_components(abs(self.mass), directed=False)[1]
        ending = dofs[(self.space.means(self.mu) > 0) | (dofs < 0).any(axis=1)]
        return np.where(np.isin(part, part[ending[ending >= 0]]), -1, part)

    @cached_property
    def definite(self) -> sparse.csr_array:
        """A, made invertible by a change to the `endless` parts alone."""
        return sparse.csr_array(self.loss + sparse.diags_array(self.loss.diagonal() * (self.endless >= 0)))

    @cached_property
    def inverse(self) -> Operator:
        return factorise(self.definite)

    def blame(self, forward: np.ndarray, backward: np.ndarray, time: float) -> np.ndarray:
        """How much of a result rests on each unknown, from the time integrals of its forward and backward columns."""
        energy = self.loss.diagonal() + self.mass.diagonal() / time
        return np.asarray(energy * np.abs(forward * backward).sum(axis=1))
