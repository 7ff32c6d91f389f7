"""The likelihood from the landscape's response between the sites.

Where animals are only ever released, read and thinned in sites, all that matters of the landscape is the response
G(τ) = Bᵀ exp(-τ M⁻¹A) M⁻¹ B between the sites' modes. With one mu for all habitats, deaths factor out, and τ is the
summed q D dt. So mu, p and a common factor on D need no sparse work, and neither do more animals or days.
"""

import math
import operator
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from fem_diffusion.fem.fronts import Fronts
from fem_diffusion.fem.modes import COUNTS
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.window import MOST_POLES, Window, pole_count, window
from fem_diffusion.kernels.vectors import LANES, QUAD, aligned, scratch
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.sites.marches import Course, March, Marches, Terrain
from fem_diffusion.likelihood.sites.terrain import Lags, TerrainRates, lags_of
from fem_diffusion.likelihood.solver import Gradient, Resolution
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards
from fem_diffusion.threads import thread_count, thread_map

FACTOR_BYTES = 500_000_000
"""Memory for the factors that a gradient needs. If they take more, each block of poles is factored again."""
RESPONSE_BYTES = 100_000_000
"""Memory for responses that may serve again."""
_DIGITS = 3.0
"""Of the poles' accuracy at the first level in time. Each level adds a block of poles."""
_LEVELS = 6
_REUSES = 5
"""About how many evaluations share a response, where only mu, p and a common factor on D change."""
_WIDEST = 2.0**18
"""The greatest ratio of a study's whole active time to its shortest interval. Beyond it, columns need fewer poles."""
_NEAR = 0.99, 1.01
"""Factors on D that span the last steps of a fit, and its differences."""
_THREADED = 2e7
"""Operations below which handing work to threads costs more than it saves."""


def _active_gaps(plan: Plan) -> np.ndarray:
    spans = plan.timeline.spans
    gaps = np.add.reduceat(spans.activity * spans.length, plan.timeline.spans_before[:-1])
    return np.asarray(gaps[gaps > 0])


class BetweenSites:
    """A `Solver` for searched sites on a landscape that does not change."""

    def __init__(self, space: Space, resolution: Resolution, fronts: Fronts | None = None) -> None:
        assert resolution.modes is not None
        self.space = space
        self.resolution = resolution
        self.count = resolution.modes
        self._responses: dict[tuple[bytes, int], np.ndarray] = {}
        self._held: dict[int, Lags] = {}
        """The windows that `smooth_at` chose, by each terrain's first group."""
        if fronts is not None and fronts.space is space and fronts.count == self.count:
            self.fronts = fronts

    @staticmethod
    def covers(plan: Plan) -> bool:
        gaps = _active_gaps(plan)
        steady = plan.layout.terrain is not None and len(gaps) > 0 and gaps.sum() < _WIDEST * gaps.min()
        return bool(steady and not plan.layout.homing and plan.timeline.openings.empty and not len(plan.places.points))

    @cached_property
    def fronts(self) -> Fronts:
        return Fronts(self.space, self.count)

    def finer(self, plan: Plan) -> dict[str, tuple[Resolution, Resolution]]:
        own = self.resolution
        found = {}
        if own.time < _LEVELS:
            found["time"] = (replace(own, time=own.time + 2), replace(own, time=own.time + 1))
        more = [count for count in COUNTS if count > self.count]
        following = replace(own, modes=more[0]) if more else Resolution(None, 1)
        return found | {"modes": (following, following)}

    def smooth_at(self, plan: Plan, movement: Movement) -> "BetweenSites":
        held = {}
        for groups, _ in plan.prepared(Marches, self.count).terrains:
            _, shortest, longest = lags_of(plan, groups, movement)
            near = {Lags.on_the_lattice(shortest * a, longest * b) for a in _NEAR for b in _NEAR}
            if len(near) > 1:
                held[int(groups[0])] = Lags(shortest / math.sqrt(2), Lags.on_the_lattice(shortest, longest).octaves)
        if not held:
            return self
        smooth = BetweenSites(self.space, self.resolution, self.fronts)
        smooth._held = held
        return smooth

    def _poles(self, octaves: int) -> int:
        return min(pole_count(octaves, _DIGITS) + QUAD * self.resolution.time, MOST_POLES)

    def cost(self, plan: Plan) -> float:
        marches = plan.prepared(Marches, self.count)
        gaps = _active_gaps(plan)
        poles = self._poles(math.ceil(math.log2(gaps.sum() / gaps.min())) + 1)
        eliminating = 10 * poles * self.fronts.multiplications * len(marches.terrains)
        return marches.cost + eliminating / (_REUSES if plan.layout.fixed_terrain else 1)

    def probabilities(self, plan: Plan, movement: Movement, hazards: Hazards, gradient: Gradient | None) -> np.ndarray:
        marches = plan.prepared(Marches, self.count)
        probability = (plan.segments.place < 0).astype(float)
        _ = self.fronts.entries  # once, before any threads

        def solve(terrain: Terrain) -> np.ndarray | float:
            return self._solve(marches, terrain, movement, hazards, probability, gradient)

        side_by_side = len(marches.terrains) >= thread_count() and self.fronts.factor_size * 8 < FACTOR_BYTES / 20
        shares = list((thread_map if side_by_side else map)(solve, marches.terrains))
        if gradient is not None and gradient.shares is not None:
            gradient.shares[:] += sum(shares)
        return probability

    def _solve(
        self,
        marches: Marches,
        terrain: Terrain,
        movement: Movement,
        hazards: Hazards,
        probability: np.ndarray,
        gradient: Gradient | None,
    ) -> np.ndarray | float:
        """Fill in one terrain's probabilities and slopes. Returns the unknowns' shares, if they are wanted."""
        plan = marches.plan
        try:
            rates = TerrainRates(marches, terrain.groups, movement, hazards, self._held.get(int(terrain.groups[0])))
        except ArithmeticError:
            probability[np.isin(plan.segments.group, terrain.groups)] = np.nan
            return 0.0
        poles = window(rates.octaves, self._poles(rates.octaves))
        in_response = gradient is not None and (gradient.shares is not None or not plan.layout.fixed_terrain)
        response, factors = self._response(rates, poles, marches.size, in_response)
        course = Course(response, poles.table, rates.clock, rates.dead, rates.thinning)

        def run(march: March) -> Course | None:
            return march.run(course, probability, gradient.slope if gradient else None, in_response=in_response)

        spread = thread_map if marches.cost > _THREADED * len(marches.terrains) else map
        found = [slopes for slopes in spread(run, terrain.marches) if slopes]
        if gradient is None:
            return 0.0
        by = Course(*(reduce(operator.iadd, arrays) for arrays in zip(*found, strict=True)))
        rates.pull_course(by, gradient)
        if not in_response:
            return 0.0
        modes = self.fronts.modes
        shares = gradient.shares is not None
        by_h = by.response.transpose(2, 0, 3, 1).reshape(marches.size, marches.size, -1)[:modes, :modes]
        by_weight, own_shares = self._response_slopes(rates.weights, poles, factors, by_h, shares=shares)
        rates.pull_terrain(by, by_weight, np.diag(by_h[:, :, -1]), gradient)
        return own_shares

    def _response(
        self, rates: TerrainRates, poles: Window, size: int, for_gradient: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """H as the kernels take it, and the factors if they were kept."""
        fronts = self.fronts
        blocks = len(poles.shifts)
        weights = rates.weights
        key = (weights.tobytes(), rates.octaves)
        keep = for_gradient and 8 * blocks * fronts.factor_size <= FACTOR_BYTES
        known = self._responses
        if key in known and not keep:
            return known[key], None
        factors = scratch("front factors", blocks, fronts.factor_size) if keep else None
        response = aligned(size // LANES, blocks * LANES + 1, size, LANES)
        modes = np.arange(fronts.modes)
        response[modes // LANES, -1, modes, modes % LANES] = rates.at_once

        def eliminate(block: int) -> None:
            padded = np.zeros((fronts.modes, size, LANES))
            padded[:, : fronts.modes] = fronts.response(
                weights, poles.shifts[block], None if factors is None else factors[block]
            )
            chunks = padded.reshape(fronts.modes, -1, LANES, LANES).transpose(1, 3, 0, 2)
            response[:, block * LANES : (block + 1) * LANES, : fronts.modes] = chunks

        thread_map(eliminate, range(blocks))
        room = int(np.clip(RESPONSE_BYTES // response.nbytes, 2, 64))
        self._responses = dict([*known.items(), (key, response)][-room:])
        return response, factors

    def _response_slopes(
        self, weights: np.ndarray, poles: Window, factors: np.ndarray | None, by_h: np.ndarray, *, shares: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes in the weights, from those in H as (modes, modes, terms); and the unknowns' shares."""
        fronts = self.fronts
        blocks = len(poles.shifts)
        room = factors
        if room is None:
            held = int(np.clip(FACTOR_BYTES // (8 * fronts.factor_size), 1, thread_count()))
            room = scratch("front factors", held, fronts.factor_size)

        def restore(block: int) -> tuple[np.ndarray, np.ndarray]:
            shifts = poles.shifts[block]
            seeds = by_h[:, :, block * LANES : (block + 1) * LANES]
            factor = room[block % len(room)]
            if factors is None:
                fronts.response(weights, shifts, factor)
            return fronts.slopes(weights, shifts, factor, seeds, shares=shares)

        turns = [range(first, min(first + len(room), blocks)) for first in range(0, blocks, len(room))]
        slopes, parts = zip(*(found for turn in turns for found in thread_map(restore, turn)), strict=True)
        return np.asarray(sum(slopes)), np.abs(sum(parts))
