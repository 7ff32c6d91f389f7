"""From the movement and hazards of one terrain's groups to what the solver between sites takes, and back.

Time is told by a clock that runs as ∫ q D dt does in the first habitat. The mortality of the safest habitat is applied
exactly. What is left of the movement is the same at all times and for all the groups: the `weights`.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.sites.marches import Course, Marches
from fem_diffusion.likelihood.solver import Gradient
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards, caught_at_rest

_LATTICE = 0.37
"""A window of lags begins at 2 ** (a whole number + this), on which no round value of D lies."""
_MOST_OCTAVES = 40


def _rounded(values: np.ndarray) -> np.ndarray:
    """To 13 digits, so that values that differ only by rounding share a response, whatever was asked before."""
    mantissa, power = np.frexp(values)
    return np.asarray(np.ldexp(mantissa.round(13), power))


def _since_the_start(by_interval: np.ndarray) -> np.ndarray:
    summed = np.zeros((len(by_interval), by_interval.shape[1] + 1))
    np.cumsum(by_interval, axis=1, out=summed[:, 1:])
    return summed


def lags_of(plan: Plan, groups: np.ndarray, movement: Movement) -> tuple[np.ndarray, float, float]:
    """Each group's lag from each instant to the next; the shortest lag above 0, and the longest of all."""
    lags = np.add.reduceat(movement.spreading[groups, :, 0], plan.timeline.spans_before[:-1], axis=1)
    shortest = lags[lags > 0].min(initial=np.inf)
    longest = lags.sum(axis=1).max()
    if not 0 < shortest <= longest < np.inf:
        raise ArithmeticError
    return lags, shortest, longest


class Lags(NamedTuple):
    """A window of lags, from `unit` to `unit` times 2 ** `octaves`."""

    unit: float
    octaves: int

    @classmethod
    def on_the_lattice(cls, shortest: float, longest: float) -> "Lags":
        """One that many nearby values share, and with it their response."""
        unit = 2.0 ** (math.floor(math.log2(shortest) - _LATTICE) + _LATTICE)
        return cls(unit, min(math.ceil(math.log2(longest / shortest) - 1e-9) + 1, _MOST_OCTAVES))


class TerrainRates:
    """Raises `ArithmeticError` for a D that is 0, infinite or not a number, as a wild trial value may be."""

    def __init__(
        self, marches: Marches, groups: np.ndarray, movement: Movement, hazards: Hazards, held: Lags | None = None
    ) -> None:
        """The window `held` is used if it serves."""
        self.plan = marches.plan
        self.groups = groups
        pieces = self.plan.pieces
        first_span = self.plan.timeline.spans_before[:-1]
        self._habitat = pieces.habitat[marches.mode_piece]
        self._site = pieces.site[marches.mode_piece]
        self._span = int(np.argmax(self.plan.timeline.spans.activity > 0))
        self._k, dying, self._spreading = (array[groups[0], self._span] for array in movement[:3])
        self._safest = int(dying.argmin())

        lags, shortest, longest = lags_of(self.plan, groups, movement)
        serves = held is not None and held.unit <= shortest and longest <= held.unit * 2**held.octaves
        self._unit, self.octaves = held if held and serves else Lags.on_the_lattice(shortest, longest)
        self.clock = _since_the_start(lags / self._unit)
        self.dead = _since_the_start(np.add.reduceat(movement.dying[groups, :, self._safest], first_span, axis=1))

        extra_dying = 0 * dying if self.plan.layout.uniform_mu else dying - dying[self._safest]
        self._per_lag = self._k * self._unit / self._spreading[0]
        self.weights = _rounded(np.stack([self._k, extra_dying * self._per_lag, self._spreading * self._per_lag], 1))
        """By habitat: k, and k times the dying and the spreading in one unit of the clock."""
        self.at_once = 1 / self.weights[self._habitat, 0]
        """The diagonal of G(0)."""

        self._found = caught_at_rest(hazards.searches[groups])[:, :, self._site]  # Eq. 3's p
        self.thinning = np.zeros((*self.clock.shape, marches.size))
        self.thinning[:, :, : len(self._site)] = self._found * self._k[self._habitat]  # Eq. 4

    def pull_course(self, by: Course, gradient: Gradient) -> None:
        """Add the slopes in the clock, the mortality and the chances of capture."""
        groups = self.groups
        before = self.plan.timeline.spans_before
        next_instant = np.searchsorted(before, np.arange(before[-1]), side="right")

        def by_span(by_instant: np.ndarray) -> np.ndarray:
            return np.cumsum(by_instant[:, ::-1], axis=1)[:, ::-1][:, next_instant]

        gradient.movement.spreading[groups, :, 0] += by_span(by.clock) / self._unit
        gradient.movement.dying[groups, :, self._safest] += by_span(by.dead)
        by_hazard = by.thinning[:, :, : len(self._site)] * self._k[self._habitat] * (1 - self._found)
        first_mode = np.flatnonzero(np.diff(self._site, prepend=-1))
        gradient.hazards.searches[groups, :, :-1] += np.add.reduceat(by_hazard, first_mode, axis=2)

    def pull_terrain(self, by: Course, by_weight: np.ndarray, by_at_once: np.ndarray, gradient: Gradient) -> None:
        """Add the slopes in k and in the ratios between habitats. The groups share those, so the first takes them."""
        k = self._k
        slopes = gradient.movement.at(self.groups[0], self._span)
        by_thinning = (by.thinning[:, :, : len(self._site)] * self._found).sum(axis=(0, 1))
        slopes.k[:] += np.bincount(self._habitat, by_thinning - by_at_once * self.at_once**2, len(k))
        slopes.k[:] += (by_weight * self.weights).sum(axis=1) / k
        slopes.spreading[:] += by_weight[:, 2] * self._per_lag
        slopes.spreading[0] -= (by_weight * self.weights)[:, 1:].sum() / self._spreading[0]
        if not self.plan.layout.uniform_mu:
            slopes.dying[:] += by_weight[:, 1] * self._per_lag
            slopes.dying[self._safest] -= by_weight[:, 1] @ self._per_lag
