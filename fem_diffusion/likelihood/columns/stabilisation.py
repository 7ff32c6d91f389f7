"""Artificial diffusion, where a drift is too strong for the mesh.

Above a cell Péclet number a h / 2D of a few, the elements' solution oscillates. A fit would gain from those false
peaks, and run to D = 0 on ever shorter steps. So D is kept above what even the smaller triangles need. That bound falls
as the mesh is refined, and is lower on the richer elements, so its effect is measured as part of the mesh's error.
"""

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.segments import NEGLIGIBLE
from fem_diffusion.model.movement import Movement
from fem_diffusion.study.rates import Rates

_MOST_PECLET = 12.0
"""The greatest cell Péclet number. Below half of it nothing is added. More lets false peaks grow. Less would hide a
small true D from a fit on its first mesh: with 4, one of a² t / 4D = 12 was lost."""
_RICHER = 4.0
"""How many times lower the bound is on the richer elements. The difference is then three quarters of the effect, which
is what the correction for the mesh's error assumes."""


def least_length(space: Space) -> float:
    """The least D / a, in metres, that a space is taken to resolve."""
    spacing = np.sqrt(2 * np.quantile(space.mesh.areas, 0.25)) / space.order
    return float(spacing / (2 * _MOST_PECLET) / (_RICHER if space.enriched else 1))


def turning(space: Space, movement: Movement) -> np.ndarray:
    """A bound on the imaginary part of the spectrum. On a coarse mesh it is far less than a² t / 4D suggests."""
    mesh = space.mesh
    thinnest = np.min(2 * mesh.areas / mesh.lengths[mesh.sides].max(axis=1))
    degree = space.element.degree
    return np.asarray(0.8 * degree * (degree + 1) * np.hypot(movement.east, movement.north).max(axis=-1) / thinnest)


def resolved_drift(plan: Plan, space: Space, rates: Rates) -> float:
    """The least D / a that any animals have, as a share of what needs no artificial diffusion. At most 1."""
    if not plan.layout.drifts:
        return 1.0
    groups = np.flatnonzero(np.bincount(plan.segments.group, plan.segments.count) > NEGLIGIBLE)
    movement = Movement.of(rates.of_groups(groups), plan.timeline.spans)
    return float(Stabilised(movement, least_length(space)).ratio.min(initial=1))


class Stabilised:
    """A `movement` whose spreading levels off smoothly at `length` times its drift."""

    def __init__(self, movement: Movement, length: float) -> None:
        self._original = movement
        self._length = length
        self._speed = np.hypot(movement.east, movement.north)
        least = length * self._speed
        self._raised = movement.spreading < 2 * least
        self.ratio = np.divide(movement.spreading, 2 * least, out=np.ones_like(least), where=self._raised)
        spreading = np.where(self._raised, least * (1 + self.ratio**2), movement.spreading)
        self.movement = movement._replace(spreading=spreading)

    def add_gradient(self, by_stabilised: Movement, by_original: Movement) -> None:
        """Add a gradient in `movement` to one in the original."""
        for total, own in zip(by_original, by_stabilised._replace(spreading=0 * self.ratio), strict=True):
            total += own
        by_original.spreading[:] += by_stabilised.spreading * self.ratio
        by_speed = by_stabilised.spreading * (1 - self.ratio**2) * self._length
        by_speed /= np.where(self._raised, self._speed, 1)
        by_original.east[:] += by_speed * self._original.east
        by_original.north[:] += by_speed * self._original.north
