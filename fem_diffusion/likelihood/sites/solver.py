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
from fem_diffusion.likelihood.sites.marches import Course, Marches, Terrain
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
_MOST_OCTAVES = 40
_WIDEST = 2.0**18
"""The greatest ratio of a study's whole active time to its shortest interval. Beyond it, columns need fewer poles."""
_LATTICE = 0.37
"""The windows of lags begin at 2 ** (a whole number + this), which no round value of D lies on."""
_THREADED = 2e7
"""Operations below which handing work to threads costs more than it saves."""


def _rounded(values: np.ndarray) -> np.ndarray:
    """To 13 digits, so that values that differ only by rounding share a response, whatever was asked before."""
    mantissa, power = np.frexp(values)
    return np.asarray(np.ldexp(mantissa.round(13), power))


def _active_gaps(plan: Plan) -> np.ndarray:
    spans = plan.timeline.spans
    gaps = np.add.reduceat(spans.activity * spans.length, plan.timeline.spans_before[:-1])
    return np.asarray(gaps[gaps > 0])


class BetweenSites:
    """A `Solver` for searched sites on a landscape that does not change."""

    def __init__(self, space: Space, resolution: Resolution, fronts: Fronts | None = None) -> None:
        assert resolution.modes is not None
        self.space, self.resolution, self.count = space, resolution, resolution.modes
        self._responses: dict[tuple[bytes, int], np.ndarray] = {}
        if fronts is not None and fronts.space is space and fronts.count == self.count:
            self.fronts = fronts

    @staticmethod
    def covers(plan: Plan) -> bool:
        gaps = _active_gaps(plan)
        steady = plan.layout.terrain is not None and len(gaps) > 0 and gaps.sum() < _WIDEST * gaps.min()
        return bool(steady and plan.timeline.openings.empty and not len(plan.places.points))

    @cached_property
    def fronts(self) -> Fronts:
        return Fronts(self.space, self.count)

    def finer(self, plan: Plan) -> dict[str, tuple[Resolution, Resolution]]:
        own, found = self.resolution, {}
        if own.time < _LEVELS:
            found["time"] = (replace(own, time=own.time + 2), replace(own, time=own.time + 1))
        more = [count for count in COUNTS if count > self.count]
        following = replace(own, modes=more[0]) if more else Resolution(None, 1)
        return found | {"modes": (following, following)}

    def _poles(self, octaves: int) -> int:
        return min(pole_count(octaves, _DIGITS) + QUAD * self.resolution.time, MOST_POLES)

    def cost(self, plan: Plan) -> float:
        marches, gaps = plan.prepared(Marches, self.count), _active_gaps(plan)
        poles = self._poles(math.ceil(math.log2(gaps.sum() / gaps.min())) + 1)
        eliminating = 10 * poles * self.fronts.multiplications * len(marches.terrains)
        return marches.cost + eliminating / (_REUSES if plan.layout.fixed_terrain else 1)

    def probabilities(self, plan: Plan, movement: Movement, hazards: Hazards, gradient: Gradient | None) -> np.ndarray:
        marches, probability = plan.prepared(Marches, self.count), (plan.segments.place < 0).astype(float)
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
        plan, groups = marches.plan, terrain.groups
        before, modes = plan.timeline.spans_before, len(marches.mode_piece)
        habitat, site = plan.pieces.habitat[marches.mode_piece], plan.pieces.site[marches.mode_piece]

        # Time is told by the spreading in the first habitat, and the mortality of the safest is applied exactly.
        span = int(np.argmax(plan.timeline.spans.activity > 0))
        k, dying, spreading = (array[groups[0], span] for array in movement[:3])
        safest = int(dying.argmin())
        gaps = np.add.reduceat(movement.spreading[groups, :, 0], before[:-1], axis=1)
        least, most = gaps[gaps > 0].min(initial=np.inf), gaps.sum(axis=1).max()
        if not 0 < least <= most < np.inf:
            probability[np.isin(plan.segments.group, groups)] = np.nan
            return 0.0
        unit = 2.0 ** (math.floor(math.log2(least) - _LATTICE) + _LATTICE)
        octaves = min(math.ceil(math.log2(most / least) - 1e-9) + 1, _MOST_OCTAVES)
        poles = window(octaves, self._poles(octaves))
        clock, dead = np.zeros((2, len(groups), len(before)))
        np.cumsum(gaps / unit, axis=1, out=clock[:, 1:])
        np.cumsum(np.add.reduceat(movement.dying[groups, :, safest], before[:-1], axis=1), axis=1, out=dead[:, 1:])
        extra_dying = 0 * dying if plan.layout.uniform_mu else dying - dying[safest]
        per_lag = unit / spreading[0]
        weights = _rounded(np.stack([k, k * extra_dying * per_lag, k * spreading * per_lag], axis=1))

        found = -np.expm1(-hazards.searches[groups][:, :, site])  # Eq. 3's p
        thinning = np.zeros((len(groups), len(before), marches.size))
        thinning[:, :, :modes] = found * k[habitat]
        in_response = gradient is not None and (gradient.shares is not None or not plan.layout.fixed_terrain)
        response, factors = self._response(weights, poles, octaves, 1 / weights[habitat, 0], marches.size, in_response)
        course, slope = Course(response, poles.table, clock, dead, thinning), gradient.slope if gradient else None
        spread = thread_map if marches.cost > _THREADED * len(marches.terrains) else map
        results = list(
            spread(lambda one: one.run(course, probability, slope, in_response=in_response), terrain.marches)
        )
        if gradient is None:
            return 0.0

        by_response, by_clock, by_dead, by_thinning = (
            reduce(operator.iadd, (result[i] for result in results if result)) for i in (0, 2, 3, 4)
        )
        slopes, instant = gradient.movement, np.searchsorted(before, np.arange(before[-1]), side="right")
        slopes.spreading[groups, :, 0] += np.cumsum(by_clock[:, ::-1], axis=1)[:, ::-1][:, instant] / unit
        slopes.dying[groups, :, safest] += np.cumsum(by_dead[:, ::-1], axis=1)[:, ::-1][:, instant]
        by_hazard = by_thinning[:, :, :modes] * k[habitat] * (1 - found)
        first_mode = np.flatnonzero(np.diff(site, prepend=-1))
        gradient.hazards.searches[groups, :, :-1] += np.add.reduceat(by_hazard, first_mode, axis=2)
        if not in_response:
            return 0.0

        # The groups of a terrain have the same k and the same ratios, so the first takes the slopes for all.
        by_h = by_response.transpose(2, 0, 3, 1).reshape(marches.size, marches.size, -1)[:modes, :modes]
        by_weight, shares = self._response_slopes(weights, poles, factors, by_h, shares=gradient.shares is not None)
        by_mode_k = (by_thinning[:, :, :modes] * found).sum(axis=(0, 1)) - np.diag(by_h[:, :, -1]) / k[habitat] ** 2
        own = slopes.at(groups[0], span)
        own.k[:] += np.bincount(habitat, by_mode_k, len(k)) + (by_weight * weights).sum(axis=1) / k
        own.spreading[:] += by_weight[:, 2] * k * per_lag
        own.spreading[0] -= (by_weight * weights)[:, 1:].sum() / spreading[0]
        if not plan.layout.uniform_mu:
            own.dying[:] += by_weight[:, 1] * k * per_lag
            own.dying[safest] -= by_weight[:, 1] @ k * per_lag
        return shares

    def _response(
        self, weights: np.ndarray, poles: Window, octaves: int, at_once: np.ndarray, size: int, for_gradient: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """H as the kernels take it, and the factors if they were kept. `at_once` is the diagonal of G(0)."""
        fronts, blocks, key = self.fronts, len(poles.shifts), (weights.tobytes(), octaves)
        keep = for_gradient and 8 * blocks * fronts.factor_size <= FACTOR_BYTES
        known = self._responses
        if key in known and not keep:
            return known[key], None
        factors = scratch("front factors", blocks, fronts.factor_size) if keep else None
        response, modes = aligned(size // LANES, blocks * LANES + 1, size, LANES), np.arange(fronts.modes)
        response[modes // LANES, -1, modes, modes % LANES] = at_once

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

        def restore(block: int) -> tuple[np.ndarray, np.ndarray]:
            shifts, seeds = poles.shifts[block], by_h[:, :, block * LANES : (block + 1) * LANES]
            factor = scratch("own factor", fronts.factor_size) if factors is None else factors[block]
            if factors is None:
                fronts.response(weights, shifts, factor)
            return fronts.slopes(weights, shifts, factor, seeds, shares=shares)

        slopes, parts = zip(*thread_map(restore, range(len(poles.shifts))), strict=True)
        return np.asarray(sum(slopes)), np.abs(sum(parts))
