"""The likelihood from the landscape's response between the sites.

Where animals are only ever released, read and caught in sites, all that matters of the landscape is the response
G(τ) = Bᵀ exp(-τ M⁻¹A) M⁻¹ B between the sites' modes. With one mu for all habitats, deaths factor out, and the lag τ
is the summed q D dt. So mu, p, the traps' rate, homing and a common factor on D need no sparse work, and neither do
more animals or days. Groups that differ in nothing else share one *operator*.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_diffusion.fem.fronts import Fronts
from fem_diffusion.fem.modes import COUNTS
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.window import MOST_POLES, pole_count, pole_density, window
from fem_diffusion.kernels.dense import COMPLEX
from fem_diffusion.kernels.vectors import QUAD
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.sites.clusters import FEWEST_SITES, Clusters
from fem_diffusion.likelihood.sites.evaluation import Batch, Evaluation
from fem_diffusion.likelihood.sites.lags import Lags, lag_range, windows_for
from fem_diffusion.likelihood.sites.panels import point_count
from fem_diffusion.likelihood.sites.responses import Responses
from fem_diffusion.likelihood.sites.schedule import Schedule, first_spans
from fem_diffusion.likelihood.sites.sweeps import USUAL_NODES, Teams
from fem_diffusion.likelihood.sites.tail import FarMoves, tail_depth
from fem_diffusion.likelihood.solver import Gradient, Resolution
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards

_DIGITS = 3.9
"""Of the poles' accuracy at the first level in time. Each level adds a block of poles."""
_LEVELS = 6
_USUAL_OCTAVES = 7
"""The width of window for which `tail_depth` counts its blocks."""
_MARGIN = 1.1
"""The factor on D within which a solver that is smooth already must stay so."""
_REUSES = 5
"""About how many evaluations share a response that their coefficients cannot change."""
_WIDEST = 2.0**18
"""The greatest ratio of a study's whole active time to its shortest stretch. Beyond it, columns need fewer poles."""
_MOST_MODES = 1500
"""W takes about 200 bytes for each pair of modes, and its gradient several times that."""
_SINK_BYTES = 600_000_000
"""Memory for one group's factors of the open traps."""
_PANEL_BYTES = 150_000_000
"""Memory for the responses at one panel's points."""


def _active_times(plan: Plan) -> np.ndarray:
    """Of the stretches that have any."""
    spans = plan.timeline.spans
    times = np.add.reduceat(spans.activity * spans.length, plan.prepared(first_spans))
    return np.asarray(times[times > 0])


def _octaves(plan: Plan) -> int:
    """Those of a usual window."""
    times = _active_times(plan)
    return math.ceil(math.log2(times.sum() / times.min()) - 1e-9) + 1


def _operators(plan: Plan) -> list[np.ndarray]:
    """The groups of each operator. Those without a segment are left out."""
    assert plan.layout.operator is not None
    groups = np.unique(plan.segments.group)
    operator = plan.layout.operator[groups]
    return [groups[operator == one] for one in np.unique(operator)]


def _teams_of_clusters(plan: Plan, count: int, clusters: tuple[tuple[int, ...], ...]) -> list[Teams]:
    return [Teams(plan, count, sites) for sites in clusters]


class BetweenSites:
    """A `Solver` for searched sites and traps, on a landscape that does not change."""

    def __init__(self, space: Space, resolution: Resolution, like: "BetweenSites | None" = None) -> None:
        """It shares the sparse work of a solver that is `like` it, if that has the same space and modes."""
        assert resolution.modes is not None
        self.space = space
        self.resolution = resolution
        self.count = resolution.modes
        self._held: list[Lags] = []
        """The windows that `smooth_at` chose."""
        self._held_depth: int | None = None
        self._held_movement: Movement | None = None
        if like is not None and like.space is space and like.count == self.count:
            self._responses = like._responses

    @staticmethod
    def covers(plan: Plan, count: int = 1) -> bool:
        """Whether it can serve a plan, with `count` modes on each piece."""
        layout = plan.layout
        if layout.operator is None or len(plan.places.points) or count * (plan.pieces.site >= 0).sum() > _MOST_MODES:
            return False
        # Homing needs the mass in the whole landscape, which is known only if movement loses none.
        if layout.homing and not (layout.uniform_mu and plan.places.landscape.boundary == "reflecting"):
            return False
        times = _active_times(plan)
        if not len(times) or times.sum() >= _WIDEST * times.min():
            return False
        return bool(8 * COMPLEX * plan.prepared(Schedule, count).factor_entries.sum() <= _SINK_BYTES)

    @cached_property
    def _responses(self) -> Responses:
        return Responses(Fronts(self.space, self.count))

    @property
    def fronts(self) -> Fronts:
        return self._responses.fronts

    def finer(self, plan: Plan) -> dict[str, tuple[Resolution, Resolution]]:
        own = self.resolution
        more = [count for count in COUNTS if count > self.count]
        columns = Resolution(None, 1)
        in_time = replace(own, time=own.time + 2), replace(own, time=own.time + 1) if own.time < _LEVELS else columns
        in_modes = replace(own, modes=more[0]) if more else columns
        return {"time": in_time, "modes": (in_modes, in_modes)}

    def smooth_at(self, plan: Plan, movement: Movement) -> "BetweenSites":
        first_span = plan.prepared(first_spans)
        lag = np.add.reduceat(movement.spreading[:, :, 0], first_span, axis=1)
        shortest, longest = lag_range(lag, np.add.reduceat(movement.homing[:, :, 0], first_span, axis=1))
        held = []
        for groups in self._sharing_windows(plan):
            low = shortest[groups].min()
            high = longest[groups].max()
            if not 0 < low <= high < np.inf or any(lags.holds(low / _MARGIN, high * _MARGIN) for lags in self._held):
                continue
            windows = set(windows_for(shortest[groups], longest[groups], coarse=self._interpolates(plan)))
            if len(windows) == 1:
                held.append(windows.pop().centred(low, high))
        exponent = plan.prepared(FarMoves).exponent(movement)
        if not held and self._held_depth is not None and tail_depth(_MARGIN * exponent) <= self._held_depth + 1:
            return self
        smooth = BetweenSites(self.space, self.resolution, self)
        smooth._held = held + self._held[: 4 * len(plan.prepared(_operators))]
        smooth._held_depth = tail_depth(exponent)
        smooth._held_movement = movement.part(_MARGIN)
        return smooth

    def _poles(self, octaves: int, depth: int = 0) -> int:
        for_tail = math.ceil(depth * pole_density(octaves) / pole_density(_USUAL_OCTAVES))
        return min(pole_count(octaves, _DIGITS) + QUAD * (for_tail + self.resolution.time), MOST_POLES)

    def _depth(self, plan: Plan, movement: Movement) -> int:
        """The `tail_depth`. One that `smooth_at` chose is kept until it falls well short."""
        depth = tail_depth(plan.prepared(FarMoves).exponent(movement))
        return self._held_depth if self._held_depth is not None and depth <= self._held_depth + 1 else depth

    def _interpolates(self, plan: Plan) -> bool:
        """Whether the operators are blended from a few responses. That pays sooner if those need never be redone."""
        layout = plan.layout
        if layout.operator_axis is None or self.space.enriched:  # that serves one check, and its points none after
            return False
        points = point_count(0)
        modes = self.count * int((plan.pieces.site >= 0).sum())
        fits = 8 * points * USUAL_NODES * modes**2 <= _PANEL_BYTES / self.count  # several modes mostly serve one check
        return fits and len(plan.prepared(_operators)) > (points / 2 if layout.fixed_axis else 2 * points)

    def _sharing_windows(self, plan: Plan) -> list[np.ndarray]:
        """The sets of groups whose windows are chosen together."""
        operators = plan.prepared(_operators)
        return [np.concatenate(operators)] if self._interpolates(plan) else operators

    def cost(self, plan: Plan) -> float:
        layout = plan.layout
        poles = self._poles(_octaves(plan))
        responses = len(plan.prepared(_operators))
        fixed = layout.fixed_operator
        if self._interpolates(plan):
            responses = point_count(self.resolution.time)
            fixed = fixed or layout.fixed_axis
        eliminating = 10 * poles * self.fronts.multiplications * responses / (_REUSES if fixed else 1)
        teams = plan.prepared(Teams, self.count)
        sweeping = sum(team.cost for groups in plan.prepared(_operators) for team in teams.of(groups))
        return float(eliminating + sweeping * 2 * poles / USUAL_NODES)

    def _clusters(self, plan: Plan, movement: Movement) -> list[Teams]:
        """The teams of each cluster of sites. Those that `smooth_at` chose are kept until the animals outrun them."""
        if plan.places.sites >= 2 * FEWEST_SITES:
            clusters = plan.prepared(Clusters).at(movement, self.resolution.time)
            if self._held_movement is not None:
                clusters = min(plan.prepared(Clusters).at(self._held_movement, self.resolution.time), clusters, key=len)
            if len(clusters) > 1:
                return plan.prepared(_teams_of_clusters, self.count, tuple(clusters))
        return [plan.prepared(Teams, self.count)]

    def probabilities(self, plan: Plan, movement: Movement, hazards: Hazards, gradient: Gradient | None) -> np.ndarray:
        schedule = plan.prepared(Schedule, self.count)
        evaluation = Evaluation(self._responses, schedule, self._clusters(plan, movement), movement, hazards, gradient)
        rates = evaluation.rates

        # A wild trial value may make D or k 0, infinite or not a number.
        shortest, longest = lag_range(rates.lag, rates.homing)
        steady = np.hstack([movement.k[:, rates.span], movement.spreading[:, rates.span], longest[:, None]])
        sound = (np.isfinite(steady) & (steady > 0)).all(axis=1) & (shortest > 0) & np.isfinite(shortest)
        evaluation.probability[~sound[plan.segments.group]] = np.nan

        depth = self._depth(plan, movement)
        batches = self._batches(plan, shortest, longest, sound, depth)
        if batches and self._interpolates(plan):
            evaluation.interpolated(batches, point_count(self.resolution.time + depth))
        elif batches:
            evaluation.direct(batches)
        evaluation.finish_gradient()
        return evaluation.probability

    def _batches(
        self, plan: Plan, shortest: np.ndarray, longest: np.ndarray, sound: np.ndarray, depth: int
    ) -> list[Batch]:
        assert plan.layout.operator is not None
        members: dict[tuple[int, Lags], list[int]] = {}
        for together in self._sharing_windows(plan):
            groups = together[sound[together]]
            if not len(groups):
                continue
            serving = [lags for lags in self._held if lags.holds(shortest[groups].min(), longest[groups].max())]
            windows = serving[:1] * len(groups)
            windows = windows or windows_for(shortest[groups], longest[groups], coarse=self._interpolates(plan))
            for group, lags in zip(groups.tolist(), windows, strict=True):
                members.setdefault((plan.layout.operator[group], lags), []).append(group)
        rests = plan.prepared(Schedule, self.count).rests
        return [
            Batch(np.array(groups), lags.unit, window(lags.octaves, self._poles(lags.octaves, depth), at_rest=rests))
            for (_, lags), groups in members.items()
        ]
