"""Animals that walk on a lattice with a bias at edges: a simulator that shares nothing with the finite elements."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.kernels.walk import ALIVE, walk
from fem_diffusion.simulate.lattice import Lattice
from fem_diffusion.study.rates import Values

MAX_JUMPS = 2e11
"""About an hour's work."""
MAX_FLIGHTS = 100_000
"""Home, by one animal. Each is a return from the kernel, and so many take about a minute."""
_JUMPS_AT_ONCE = 5e7
"""The kernel returns about once a second, so that it can be interrupted."""


class Habits(NamedTuple):
    """The parameters of movement on their natural scales, as (groups, classes of ground)."""

    D: np.ndarray
    mu: np.ndarray
    k: np.ndarray
    drift_x: np.ndarray
    drift_y: np.ndarray
    homing: np.ndarray = np.zeros((1, 1))

    @classmethod
    def alike(cls, values: Values) -> "Habits":
        """Of one group."""
        return cls(*(getattr(values, name)[None] for name in cls._fields))

    @property
    def drift_length(self) -> float:
        """The least D / a in metres: the width of the layer in which drift heaps animals against an edge."""
        with np.errstate(divide="ignore"):
            return float((self.D / np.maximum(np.abs(self.drift_x), np.abs(self.drift_y))).min())


class Walkers:
    """Animals on a lattice.

    With a `home_range` in metres, each is drawn back towards its first place. On uniform ground its position then
    settles to a normal distribution with that standard deviation in x and y.

    An animal that flies home starts again in the cell that `release_at_home` gives it: by default its first.
    """

    def __init__(
        self,
        lattice: Lattice,
        place: np.ndarray,
        group: np.ndarray,
        home_range: float | None,
        rng: np.random.Generator,
        release_at_home: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        if home_range is not None and home_range < 3 * lattice.cell:
            raise InputError(
                f"A home range of {home_range:g} m is under three cells of {lattice.cell:g} m. Give a smaller `cell`."
            )
        self.lattice = lattice
        self.group = group.astype(np.int64)
        self.rng = rng
        self.home = place.astype(np.int64)
        self.place = place.astype(np.int64)
        self.fate = np.full(len(place), ALIVE)
        self.lived = np.zeros(len(place))
        self._pull = 0.0 if home_range is None else (lattice.cell / home_range) ** 2 / 2
        self._release_at_home = release_at_home or (lambda animals: self.home[animals])

    def check(self, habits: Habits, length: float) -> None:
        """Refuse a walk of this `length` in time that would take hours, or whose cells cannot carry the drift."""
        cell = self.lattice.cell
        if cell > habits.drift_length:
            raise InputError(
                f"Cells of {cell:g} m are too coarse for this drift. Give a `cell` of at most D / drift, which is "
                f"{habits.drift_length:.3g} m."
            )
        lifetime = length / max(1, habits.mu.min() * length)
        jumps = 4 * habits.D.max(axis=1)[self.group].sum() / cell**2 * lifetime
        if jumps > MAX_JUMPS:
            raise InputError(
                f"The walk would take about {jumps:.1g} jumps of {cell:g} m. Give a larger `cell`, or fewer animals."
            )
        if (flights := habits.homing.max() * lifetime) > MAX_FLIGHTS:
            raise InputError(f"An animal would fly home about {flights:.1g} times in the walk. Give a lower `homing`.")

    def advance(
        self, chosen: np.ndarray, habits: Habits, length: float, activity: float = 1.0, traps: np.ndarray | None = None
    ) -> None:
        """Move the free and living among the `chosen`.

        `traps` is (groups, sites + 1): the rate at which each site catches.
        """
        lattice = self.lattice
        north = habits.drift_y
        east = habits.drift_x
        hop = activity * habits.D / lattice.cell**2
        push = activity * np.stack([north, -north, east, -east], axis=-1) / (2 * lattice.cell)
        traps = np.zeros((len(hop), len(lattice.site_cells) + 1)) if traps is None else traps
        rates = [np.array(array, float, order="C") for array in (hop, push, habits.k, habits.mu, traps)]
        homing = activity * np.broadcast_to(habits.homing[:, 0], len(hop))

        # Flights home come at a rate that does not depend on the place, so the walk goes from one to the next.
        animals = np.flatnonzero(chosen & (self.fate == ALIVE))
        left = np.full(len(self.place), float(length))
        while len(animals):
            walking = left.copy()
            homers = animals[homing[self.group[animals]] > 0]
            next_flight = self.rng.standard_exponential(len(homers)) / homing[self.group[homers]]
            walking[homers] = np.minimum(left[homers], next_flight)
            self._walk(animals, rates, walking)
            left -= walking
            animals = homers[(left[homers] > 0) & (self.fate[homers] == ALIVE)]
            if len(animals):
                self.place[animals] = self._release_at_home(animals)

    def _walk(self, animals: np.ndarray, rates: list[np.ndarray], lengths: np.ndarray) -> None:
        jumps = 4 * rates[0].max(axis=1)[self.group[animals]] * lengths[animals] + 1
        call = np.cumsum(jumps) // _JUMPS_AT_ONCE
        state = (self.group, self.home, self.place, self.fate, self.lived, self.rng)
        for some in np.split(animals, np.flatnonzero(np.diff(call)) + 1):
            walk(self.lattice.ground, self.lattice.site, *rates, self._pull, lengths, some, *state)
