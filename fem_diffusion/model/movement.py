"""How a density advances: Eq. 1 within a habitat, and Eq. 2 at an edge.

With the activity q, the density v of an animal that is alive and free follows

    ∂v/∂t = ∇·q (D ∇v - a v) - (mu + the traps' hazard) v + q homing (e ∫v - v),

where e is a release at its home, and w = v / k is continuous across edges. All that matters of a stretch of time is
the integral of each rate over it.
"""

from typing import NamedTuple

import numpy as np

from fem_diffusion.study.rates import Rates, Values
from fem_diffusion.study.timeline import Spans


class Movement(NamedTuple):
    """What happens in a stretch of time, by habitat in the last axis. Also the shape of a gradient."""

    k: np.ndarray
    dying: np.ndarray
    """∫ mu dt"""
    spreading: np.ndarray
    """∫ q D dt, in m²."""
    east: np.ndarray
    """∫ q a dt, in metres."""
    north: np.ndarray
    homing: np.ndarray
    """∫ q homing dt. It is the same in every habitat, and its gradient is the sum over them."""

    @classmethod
    def of(cls, rates: Rates, spans: Spans) -> "Movement":
        """Of each group in each span."""
        length = spans.length[:, None]
        active = spans.activity[:, None] * length
        return cls(
            np.exp(rates.k),
            np.exp(rates.mu) * length,
            np.exp(rates.D) * active,
            rates.drift_x * active,
            rates.drift_y * active,
            np.exp(rates.homing) * active,
        )

    @classmethod
    def during(cls, values: Values, time: float) -> "Movement":
        """Of one animal over a time, at full activity."""
        return cls(
            values.k,
            values.mu * time,
            values.D * time,
            values.drift_x * time,
            values.drift_y * time,
            values.homing * time,
        )

    def at(self, *index: object) -> "Movement":
        """That of some groups, or some spans."""
        return Movement(*(array[index] for array in self))  # type: ignore[index]

    def part(self, share: float | np.ndarray) -> "Movement":
        """That of a share of the time."""
        return Movement(self.k, *(array * share for array in self[1:]))

    def zeros(self) -> "Movement":
        """An empty gradient."""
        return Movement(*np.zeros((len(self), *self.k.shape)))

    @property
    def drift_number(self) -> np.ndarray:
        """a² t / 4D in the habitat where it is greatest: how far drift outruns diffusion."""
        squares = self.east**2 + self.north**2
        ratio = np.divide(squares, 4 * self.spreading, out=np.zeros_like(squares), where=self.spreading > 0)
        return np.asarray(ratio.max(axis=-1))

    def weights(self, habitat: np.ndarray, hazard: np.ndarray | float = 0.0) -> np.ndarray:
        """Eq. 1–2 on the pieces of a map, as `fem.stepper.Step` takes them.

        `habitat` is that of each piece, and `hazard` the integral of the rate at which a trap there catches.
        """
        k, dying, spreading, east, north, homing = (array[..., habitat] for array in self)
        leaving = dying + hazard + homing
        return np.stack([k, k * leaving, k * spreading, k * east, k * north, k * homing], axis=-1)

    def add_gradient(self, by_movement: "Movement", spans: Spans, gradient: Rates) -> None:
        """Add a gradient in these numbers, from `Movement.of`, to one in the rates."""
        active = (spans.activity * spans.length)[:, None]
        gradient.k[:] += by_movement.k * self.k
        gradient.mu[:] += by_movement.dying * self.dying
        gradient.D[:] += by_movement.spreading * self.spreading
        gradient.drift_x[:] += by_movement.east * active
        gradient.drift_y[:] += by_movement.north * active
        gradient.homing[:] += by_movement.homing * self.homing
