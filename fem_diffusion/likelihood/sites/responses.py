"""The sparse work: from a landscape's rates to its response W between the sites' modes, and back for the gradient."""

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from fem_diffusion.fem.fronts import Fronts
from fem_diffusion.fem.window import Window
from fem_diffusion.kernels.vectors import LANES, aligned, scratch
from fem_diffusion.likelihood.sites.schedule import Schedule
from fem_diffusion.model.movement import Movement
from fem_diffusion.threads import thread_count, thread_map

FACTOR_BYTES = 500_000_000
"""Memory for the factors that a gradient needs. If they take more, each block of poles is factored again."""
RESPONSE_BYTES = 150_000_000
"""Memory for responses that may serve again."""


def _rounded(values: np.ndarray) -> np.ndarray:
    """To 13 digits, so that values that differ only by rounding share a response, whatever was asked before."""
    mantissa, power = np.frexp(values)
    return np.asarray(np.ldexp(mantissa.round(13), power))


class Habitats(NamedTuple):
    """All that a response depends on, by habitat. Also the shape of a gradient, which is in their logs."""

    k: np.ndarray
    spreading: np.ndarray
    """D over that of the first habitat."""
    dying: np.ndarray
    """The mortality beyond that of the safest habitat, for each m² of lag."""

    @classmethod
    def of(cls, movement: Movement) -> "Habitats":
        """From one group's movement in a span with activity."""
        lag = movement.spreading[0]
        return cls(movement.k, movement.spreading / lag, (movement.dying - movement.dying.min()) / lag)

    def weights(self, unit: float) -> np.ndarray:
        """As `Fronts.response` takes them, for a lag of one `unit`."""
        return _rounded(
            self.k[:, None] * np.column_stack([np.ones_like(self.k), unit * self.dying, unit * self.spreading])
        )

    def gradient(self, unit: float, by_weight: np.ndarray) -> "Habitats":
        """From that in the `weights`. That in the dying is not in its log, since it may be 0."""
        by_log = by_weight * self.weights(unit)
        return Habitats(by_log.sum(axis=1), by_log[:, 2], by_weight[:, 1] * self.k * unit)

    def add_gradient(self, by: "Habitats", movement: Movement, out: Movement) -> None:
        """Pass a `gradient` on to the movement that `of` was given."""
        lag = movement.spreading[0]
        out.k[:] += by.k / movement.k
        out.spreading[:] += by.spreading / movement.spreading
        out.spreading[0] -= (by.spreading.sum() + by.dying @ self.dying) / lag
        out.dying[:] += by.dying / lag
        out.dying[movement.dying.argmin()] -= by.dying.sum() / lag


class _LatestFactors(threading.local):
    """What the memory for factors holds in this thread: the latest call's."""

    fronts: Callable[[], Fronts | None] = staticmethod(lambda: None)
    keys: list[Hashable]


_latest = _LatestFactors()


def room_for_factors(fronts: Fronts, keys: list[Hashable], blocks: list[int]) -> tuple[list[np.ndarray] | None, bool]:
    """Memory for the factors of some responses, or None if they are too large; and whether it holds them already.

    Unless it does, fill it and then call `remember_factors`.
    """
    if 8 * sum(blocks) * fronts.factor_size > FACTOR_BYTES:
        return None, False
    filled = _latest.fronts() is fronts and _latest.keys == keys
    if not filled:
        _latest.keys = []
    room = scratch("front factors", sum(blocks), fronts.factor_size)
    return np.split(room, np.cumsum(blocks)[:-1]), filled


def remember_factors(fronts: Fronts, keys: list[Hashable]) -> None:
    _latest.fronts = weakref.ref(fronts)
    _latest.keys = keys


class Responses:
    """Those of one space and number of modes. *Packed*, a response is (cells, nodes); see `Fronts.cells`."""

    def __init__(self, fronts: Fronts) -> None:
        self.fronts = fronts
        self._known: dict[Hashable, np.ndarray] = {}

    def known(self, key: Hashable) -> np.ndarray | None:
        return self._known.get(key)

    def keep(self, key: Hashable, response: np.ndarray, most: int) -> None:
        """Keep a response, and the latest others that the memory allows, up to `most` in all."""
        room = int(np.clip(RESPONSE_BYTES // response.nbytes, 2, most))
        # The dictionary is replaced and never changed, so other threads may read it meanwhile.
        self._known = dict([*self._known.items(), (key, response)][-room:])

    def eliminate(self, weights: np.ndarray, window: Window, factors: np.ndarray | None = None) -> np.ndarray:
        """The packed response. `factors` receives those of each block of poles."""

        def block_of_h(block: int) -> np.ndarray:
            return self.fronts.response(weights, window.shifts[block], None if factors is None else factors[block])

        h = np.hstack(thread_map(block_of_h, range(len(window.shifts))))
        return np.asarray(h @ window.rotation @ window.interpolation)

    def gradient(
        self,
        weights: np.ndarray,
        window: Window,
        factors: np.ndarray | None,
        by_packed: np.ndarray,
        *,
        indicators: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient in the weights, from that in the packed response; and perhaps the signed `indicators`."""
        fronts = self.fronts
        blocks = len(window.shifts)
        by_h = by_packed @ window.interpolation.T @ window.rotation.T
        room = factors
        if room is None:
            held = int(np.clip(FACTOR_BYTES // (8 * fronts.factor_size), 1, thread_count()))
            room = scratch("spare front factors", held, fronts.factor_size)

        def restore(block: int) -> tuple[np.ndarray, np.ndarray]:
            shifts = window.shifts[block]
            factor = room[block % len(room)]
            if factors is None:
                fronts.response(weights, shifts, factor)
            return fronts.gradient(
                weights, shifts, factor, by_h[:, block * LANES : (block + 1) * LANES], indicators=indicators
            )

        turns = [range(first, min(first + len(room), blocks)) for first in range(0, blocks, len(room))]
        by_weight, parts = zip(*(found for turn in turns for found in thread_map(restore, turn)), strict=True)
        return np.asarray(sum(by_weight)), np.asarray(sum(parts))

    def unpack(
        self, packed: np.ndarray, schedule: Schedule, k: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """W as the kernels take it, with the two parts that are known exactly."""
        modes = self.fronts.modes
        response = aligned(schedule.size, schedule.size, packed.shape[1]) if out is None else out
        if schedule.size == modes:
            np.take(packed, self.fronts.cells, axis=0, out=response, mode="clip")
        else:  # movement conserves the mass in the whole landscape, so only the node 0 has any
            response[:modes, :modes] = packed[self.fronts.cells]
            response[-1] = response[:, -1] = 0
            response[-1, :modes, 0] = response[:modes, -1, 0] = schedule.root
        if schedule.rests:  # G(0) = 1 / k
            response[np.arange(modes), np.arange(modes), -1] += 1 / _rounded(k)[schedule.habitat]
        return response

    def pack_gradient(
        self, by_response: np.ndarray, schedule: Schedule, k: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of `unpack`: the gradient in the packed response, and in log k."""
        modes = self.fronts.modes
        row, column = (modes - 1 - index for index in np.tril_indices(modes))
        by_packed = by_response[row, column]
        by_packed += by_response[column, row]
        by_packed[np.diag(self.fronts.cells)] /= 2
        at_rest = np.diag(by_response[:modes, :modes, -1]) * schedule.rests
        return by_packed, -np.bincount(schedule.habitat, at_rest, len(k)) / k
