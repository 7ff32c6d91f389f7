"""The time-stepper: what a stretch of time does to densities, with drift, open traps and homing.

A density v = k w goes in as its moments f = M w, and comes out as w. The likelihood's compiled sweeps take the same
steps, by the same rule. Only the random walk and the one-animal reference have their own, so that they can check it.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from fem_diffusion.errors import InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import MOST_DRIFT, PRECISE, Step
from fem_diffusion.model.movement import Movement

MOST_STEPS = 5000
"""Into which drift may cut a stretch of time. Each is a solve, so more would take minutes."""
_KEPT = 4
"""Passages whose factors a stepper keeps. Each may take tens of megabytes."""


def steps_for(drift_number: np.ndarray, pairs: int) -> tuple[int, np.ndarray]:
    """The pole pairs, at least `pairs`, and the number of equal steps that hold each of these a² t / 4D."""
    if drift_number.max(initial=0) > MOST_DRIFT[pairs]:
        pairs = PRECISE
    return pairs, np.maximum(np.ceil(drift_number / MOST_DRIFT[pairs]), 1)


class Passage:
    """One stretch of time in which no rate changes. It factorises when it is first used.

    The methods take a vector of moments `f`, or any number of them as columns. With homing they need `homes`: the
    moments of a release at each column's home, or one such vector for all. With `backward`, f is M times what an
    animal at each point can expect at the end, and they give what it can expect at the start.

    Args:
        space: The finite elements.
        movement: That of one kind of animal in this stretch, by class of ground.
        hazard: On each piece, the integral of the rate at which a trap catches.
        pairs: The least number of pole pairs.
    """

    def __init__(
        self, space: Space, movement: Movement, hazard: np.ndarray | float = 0.0, pairs: int = PRECISE
    ) -> None:
        self.space = space
        self.k = movement.k[space.pieces.habitat]
        """By piece."""
        self._pairs, steps = steps_for(movement.drift_number, pairs)
        if not steps <= MOST_STEPS:
            raise InputError(
                "Over this time the drift outruns diffusion too far to compute (a² t / 4D is "
                f"{float(movement.drift_number):.3g}, and the limit {MOST_STEPS:,}). Give a shorter time or a "
                "lifetime, or check the units of the drift and D."
            )
        self.steps = int(steps)
        self._movement = movement.part(1 / self.steps)
        self._hazard = hazard / self.steps
        self._common_dying = float(self._movement.dying.min())

    def _factorised(self, dying: np.ndarray) -> Step:
        weights = self._movement._replace(dying=dying).weights(self.space.pieces.habitat, self._hazard)
        return Step(self.space, weights, self._pairs)

    @cached_property
    def _step(self) -> Step:
        return self._factorised(self._movement.dying)

    @cached_property
    def _step_of_survivors(self) -> Step:
        """Without the mortality that all habitats share."""
        return self._factorised(self._movement.dying - self._common_dying) if self._common_dying else self._step

    @cached_property
    def mass(self) -> sparse.csr_array:
        """M, which turns w into moments."""
        return self.space.matrix(self.k)

    def end(self, f: np.ndarray, *, homes: np.ndarray | None = None, backward: bool = False) -> np.ndarray:
        """w at the end. The mortality that all habitats share is applied exactly, so few survivors lose no digits."""
        w = self._step_of_survivors(f, homes=homes, transposed=backward)
        for _ in range(self.steps - 1):
            w = self._step_of_survivors(self.mass @ w, homes=homes, transposed=backward)
        return np.asarray(w * np.exp(-self._common_dying * self.steps))

    def end_and_mean(
        self,
        f: np.ndarray,
        *,
        homes: np.ndarray | None = None,
        inflow: np.ndarray | None = None,
        backward: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """w at the end, and its mean over the time. `inflow` is moments that are added evenly over the whole time.

        A trap catches its hazard times the integral of k times that mean over its site.
        """
        inflow = None if inflow is None else inflow / self.steps
        w, summed = self._step.solve(f, mean=True, homes=homes, inflow=inflow, transposed=backward)
        for _ in range(self.steps - 1):
            w, mean = self._step.solve(self.mass @ w, mean=True, homes=homes, inflow=inflow, transposed=backward)
            summed += mean
        return w, summed / self.steps


class Stepper:
    """Gives the passages of a timeline, and keeps the last few, since days are often alike."""

    def __init__(self, space: Space, pairs: int = PRECISE) -> None:
        self._pieces = len(space.pieces.area)

        @lru_cache(maxsize=_KEPT)
        def passage(movement: bytes, hazard: bytes) -> Passage:
            arrays = np.frombuffer(movement).reshape(len(Movement._fields), -1)
            return Passage(space, Movement(*arrays), np.frombuffer(hazard), pairs)

        self._passage = passage

    def over(self, movement: Movement, hazard: np.ndarray | float = 0.0) -> Passage:
        """The `Passage` with this movement and these traps."""
        return self._passage(np.array(movement, float).tobytes(), (hazard + np.zeros(self._pieces)).tobytes())
