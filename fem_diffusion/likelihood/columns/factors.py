"""The factors of one group's moves. Like moves share theirs, and the commonest are kept while memory lasts."""

import math
from collections.abc import Iterator

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import factorise
from fem_diffusion.kernels.sweep import Factors
from fem_diffusion.kernels.vectors import scratch
from fem_diffusion.threads import thread_map


def kinds_of(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first move of each kind, and each move's kind. Weights that differ only by rounding are of one kind."""
    mantissa, power = np.frexp(weights)
    rounded = np.ldexp(mantissa.round(12), power)
    kinds: dict[bytes, int] = {}
    kind = np.array([kinds.setdefault(move.tobytes(), len(kinds)) for move in rounded], int)
    return np.unique(kind, return_index=True)[1], kind


class MoveFactors:
    """For the moves `used`, with the `factor_shapes`, in `room` bytes."""

    def __init__(
        self, space: Space, weights: np.ndarray, used: np.ndarray, shapes: tuple[tuple[int, ...], ...], room: float
    ) -> None:
        self.space = space
        self.blocks = shapes[0][0]
        self._shapes = shapes
        first, kind = kinds_of(weights[used])
        commonest = np.argsort(-np.bincount(kind), kind="stable")
        self._weights = weights[used[first[commonest]]]
        self._slot = np.zeros(len(weights), int)
        self._slot[used] = np.argsort(commonest)[kind]
        fitting = int(room // (8 * sum(map(math.prod, shapes))))
        self._kept = min(len(first), max(1, fitting))
        self._factors = self._room("kept", self._kept)
        thread_map(lambda slot: self._factorise(slot, self._factors, slot), range(self._kept))

    def _room(self, name: str, count: int) -> Factors:
        triangular, homing = self._shapes
        return Factors(scratch(f"{name} factors", count, *triangular), scratch(f"{name} homing", count, *homing))

    def _factorise(self, slot: int, into: Factors, place: int) -> None:
        factorise(self.space, self._weights[slot], into.triangular[place], into.homing[place])

    def runs(self, moves: np.ndarray, order: np.ndarray) -> Iterator[tuple[np.ndarray, Factors]]:
        """The steps `order` of a sweep in runs, each as the kernels' `run` and `factors`."""
        slot = self._slot[moves[order]]
        missing = np.where(slot < self._kept, -1, slot)
        for run in np.split(np.arange(len(order)), np.flatnonzero(np.diff(missing)) + 1):
            if missing[run[0]] < 0:
                yield np.column_stack([order[run], slot[run]]), self._factors
            else:
                own = self._room("own", 1)
                self._factorise(slot[run[0]], own, 0)
                yield np.column_stack([order[run], 0 * run]), own
