"""One animal's movement on one mesh: where it is after a time, and where it has been.

With A = S + R + C, the moments f = M w of a release evolve by M w' = -A w. Every operator here takes moments and gives
w. Its transpose solves the backward problem, and differs from it only by the drift C.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from fem_diffusion.errors import InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import PRECISE
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.stepper import Passage
from fem_diffusion.study.rates import Values

Operator = Callable[[np.ndarray], np.ndarray]


def drifts(values: Values) -> bool:
    return bool(values.drift_x.any() or values.drift_y.any())


def step_error(values: Values) -> float:
    """What a precise step in time may err by, as a share of the animal that starts it. No finer mesh removes it."""
    return 1e-7 if drifts(values) else 1e-11


def factorise(matrix: sparse.csr_array, *, ordered: bool = True, symmetric: bool = True) -> SuperLU:
    """The factors of a definite matrix, whose unknowns may be `ordered` for elimination already."""
    order = "NATURAL" if ordered else "MMD_AT_PLUS_A"
    pivoting = 0 if symmetric else 0.01
    return splu(matrix.tocsc(), permc_spec=order, diag_pivot_thresh=pivoting, options={"SymmetricMode": True})


class Motion:
    """The model at one set of values. `pairs` is the time-stepper's number of pole pairs."""

    def __init__(self, space: Space, values: Values, pairs: int = PRECISE) -> None:
        self.space = space
        self.values = values
        self.pairs = pairs
        self.D, self.mu, self.k = (array[space.pieces.habitat] for array in (values.D, values.mu, values.k))
        """By piece."""
        self._during: dict[float, Passage] = {}

    @cached_property
    def mass(self) -> sparse.csr_array:
        """M"""
        return self.space.matrix(self.k)

    @cached_property
    def loss(self) -> sparse.csr_array:
        """A, in which a flight home counts as a loss."""
        loss = self.space.matrix(self.k * (self.mu + self.values.homing[0]), self.k * self.D)
        if not drifts(self.values):
            return loss
        habitat = self.space.pieces.habitat
        east = self.k * self.values.drift_x[habitat]
        north = self.k * self.values.drift_y[habitat]
        return sparse.csr_array(loss + self.space.drift_matrix(east, north))

    def amounts(self, w: np.ndarray) -> np.ndarray:
        """(columns, pieces): the integral of the density k w over each piece."""
        return np.asarray((self.space.loads @ w).T * self.k)

    def _passage(self, time: float) -> Passage:
        return Passage(self.space, Movement.during(self.values, time), pairs=self.pairs)

    def after(self, time: float, home: np.ndarray | None = None) -> Operator:
        """To w after a time. `home` is the moments of a release at each column's home; by default the column itself."""
        passage = self._passage(time)
        return lambda f: passage.end(f, homes=f if home is None else home)

    def series(self, f: np.ndarray, times: np.ndarray, home: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """w at each of some ascending, positive times. Equal gaps share their factors."""
        home = f if home is None else home
        gaps = np.diff(times, prepend=0)
        for i, gap in enumerate(gaps):
            if i == 0 or abs(gap - gaps[i - 1]) > 1e-9 * gap:
                advance = self.after(gap, home)
            w = advance(f)
            yield w
            if i + 1 < len(gaps):
                f = self.mass @ w

    def during(
        self, time: float, f: np.ndarray, *, backward: bool = False, home: np.ndarray | None = None
    ) -> np.ndarray:
        """The integral of w from the release to a time, which may be infinite. Backwards, `home` has no default."""
        if np.isinf(time):
            return self._lifetime(f, backward, home)
        if time not in self._during:
            self._during = {time: self._passage(time)}
        homes = f if home is None and not backward else home
        return self._during[time].end_and_mean(f, homes=homes, backward=backward)[1] * time

    def _lifetime(self, f: np.ndarray, backward: bool, home: np.ndarray | None) -> np.ndarray:
        assert not (backward and self.values.homing.any()), "with homing, only the forward problem is solved"
        if f[self.endless >= 0].any():
            raise InputError(
                "A lifetime has no end here: mu is 0 wherever the animal can go, and it cannot leave the map. "
                "Give a number of days, or a mortality above 0."
            )
        w = self.inverse(f, backward=backward)
        if not self.values.homing.any():
            return w
        # Each flight starts a new trip from home, and the trips form a geometric series.
        trip = w if home is None else self.inverse(home)
        return np.asarray(w + trip * (self.flights @ w) / (1 - self.flights @ trip))

    @cached_property
    def flights(self) -> np.ndarray:
        """`flights @ w` is the rate at which animals fly home."""
        return np.asarray(self.values.homing[0] * self.k @ self.space.loads)

    @cached_property
    def endless(self) -> np.ndarray:
        """For each unknown, the number of its part of the map if animals neither die there nor leave; else -1."""
        if self.mu.min() > 0:
            return np.full(self.space.size, -1)
        dofs = self.space.dofs
        part = connected_components(abs(self.mass), directed=False)[1]
        ending = dofs[(self.space.means(self.mu) > 0) | (dofs < 0).any(axis=1)]
        return np.where(np.isin(part, part[ending[ending >= 0]]), -1, part)

    @cached_property
    def definite(self) -> sparse.csr_array:
        """A, made invertible by a change to the `endless` parts alone."""
        return sparse.csr_array(self.loss + sparse.diags_array(self.loss.diagonal() * (self.endless >= 0)))

    @cached_property
    def _factors(self) -> SuperLU:
        return factorise(self.definite, symmetric=not drifts(self.values))

    def inverse(self, f: np.ndarray, *, backward: bool = False) -> np.ndarray:
        return np.asarray(self._factors.solve(f, "T" if backward and drifts(self.values) else "N"))

    def error_weights(self, forward: np.ndarray, backward: np.ndarray, time: float) -> np.ndarray:
        """How much of a result rests on each unknown, from the time integrals of its forward and backward columns."""
        energy = np.abs(self.loss.diagonal()) + self.mass.diagonal() / time
        return np.asarray(energy * np.abs(forward * backward).sum(axis=1))
