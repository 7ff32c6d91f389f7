"""Which window of lags serves each group. A lag is a value of ∫ q D dt in the first habitat, in m²."""

import math
from typing import NamedTuple

import numpy as np

_LATTICE = 0.37
"""A window begins at 2 ** (a whole number + this), on which no round value of D lies."""
_ROOM = 1.18
"""The least factor that is left on either side of a centred window: a quarter of an octave."""
_MOST_OCTAVES = 40
_NARROW = 6
"""Groups whose D differ by fewer octaves share one window."""
_BAND = 10
"""Others are sorted into fixed bands of so many octaves, each with a window. Wider bands would need less sparse work
in all, but more nodes for every group."""


class Lags(NamedTuple):
    """A window of lags, from `unit` to `unit` times 2 ** `octaves`."""

    unit: float
    octaves: int

    @classmethod
    def on_the_lattice(cls, shortest: float, longest: float, step: int) -> "Lags":
        """One that many nearby values share, and with it their response. The lattice's `step` is in octaves."""
        unit = 2.0 ** (step * math.floor((math.log2(shortest) - _LATTICE) / step) + _LATTICE)
        return cls(unit, min(step * (math.ceil(math.log2(longest / shortest) / step - 1e-9) + 1), _MOST_OCTAVES))

    def centred(self, shortest: float, longest: float) -> "Lags":
        """One as wide that leaves room on either side of these lags. It moves by half octaves, so that it is shared."""
        if self.holds(shortest / _ROOM, longest * _ROOM):
            return self
        shift = math.log2(shortest * longest / 2.0**self.octaves) / 2 - math.log2(self.unit)
        return self._replace(unit=self.unit * 2.0 ** (round(2 * shift) / 2))

    def holds(self, shortest: float, longest: float) -> bool:
        return self.unit <= shortest and longest <= self.unit * 2.0**self.octaves


def lag_range(lag: np.ndarray, homing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's shortest lag above 0, and its longest, from those of the (groups, stretches).

    An animal that flies home many times in a stretch has diffused only since the last time.
    """
    shortest = np.where(lag > 0, lag / np.maximum(homing, 1), np.inf).min(axis=1)
    return shortest, lag.sum(axis=1)


def windows_for(shortest: np.ndarray, longest: np.ndarray, *, coarse: bool) -> list[Lags]:
    """The window of each of some groups that could share a response. `coarse` ones are wider, and change less often."""
    if shortest.max() <= shortest.min() * 2.0**_NARROW:
        return [Lags.on_the_lattice(shortest.min(), longest.max(), 2 if coarse else 1)] * len(shortest)
    octaves = min(math.ceil(np.log2(longest / shortest).max() - 1e-9) + _BAND, _MOST_OCTAVES)
    bands = np.floor((np.log2(shortest) - _LATTICE) / _BAND)
    return [Lags(2.0 ** (band * _BAND + _LATTICE), octaves) for band in bands.tolist()]
