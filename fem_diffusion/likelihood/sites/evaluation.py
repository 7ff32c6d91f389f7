"""One evaluation by the solver between sites: get each response, sweep its groups, and pass the gradient back."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_diffusion.fem.window import Window
from fem_diffusion.kernels.vectors import scratch
from fem_diffusion.likelihood.sites import responses as sparse_work
from fem_diffusion.likelihood.sites.coefficients import StepRates
from fem_diffusion.likelihood.sites.panels import Axis
from fem_diffusion.likelihood.sites.responses import Habitats, Responses, remember_factors, room_for_factors
from fem_diffusion.likelihood.sites.schedule import Schedule
from fem_diffusion.likelihood.sites.sweeper import Sweeper
from fem_diffusion.likelihood.sites.sweeps import Teams
from fem_diffusion.likelihood.solver import Gradient
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards
from fem_diffusion.threads import thread_count, thread_map

_KEPT = 64
"""Responses that are kept for a model whose coefficients cannot change them."""
_NOTHING = np.empty(0)


class Batch(NamedTuple):
    """Groups that share a response: they have one operator, and one window of lags."""

    groups: np.ndarray
    unit: float
    window: Window


class Evaluation:
    """`direct` or `interpolated` fills in `probability`, and adds to the `gradient` if there is one."""

    def __init__(
        self,
        responses: Responses,
        schedule: Schedule,
        clusters: list[Teams],
        movement: Movement,
        hazards: Hazards,
        gradient: Gradient | None,
    ) -> None:
        """`schedule` is that of all the sites, and `clusters` has the teams of each cluster of them."""
        self._responses = responses
        self._schedule = schedule
        self._layout = schedule.plan.layout
        self._movement = movement
        self._gradient = gradient
        self._wants_indicators = gradient is not None and gradient.indicators is not None
        self._in_response = gradient is not None and (self._wants_indicators or not self._layout.fixed_operator)
        """Whether the gradient in W is needed."""
        self.probability = (schedule.plan.segments.place < 0).astype(float)
        by_probability = gradient and gradient.by_probability
        self._sweepers = [
            Sweeper(teams, StepRates(teams.schedule, movement, hazards), self.probability, by_probability)
            for teams in clusters
        ]
        self.rates = self._sweepers[0].rates
        """Its lags and homing hold in every cluster."""

    def finish_gradient(self) -> None:
        """Add what the sweeps have gathered to the gradient."""
        if self._gradient is not None:
            for sweeper in self._sweepers:
                sweeper.rates.add_gradient(self._gradient)

    def direct(self, batches: list[Batch]) -> None:
        """Eliminate the landscape for each batch."""
        responses = self._responses
        schedule = self._schedule
        habitats = [self._habitats(batch) for batch in batches]
        weights = [one.weights(batch.unit) for one, batch in zip(habitats, batches, strict=True)]
        keys: list[Hashable] = [
            (one.tobytes(), batch.window.shifts.tobytes(), schedule.rests, schedule.size)
            for one, batch in zip(weights, batches, strict=True)
        ]

        # A mixture needs its value before its gradient, so there the factors are kept for the next call.
        factors = None
        filled = False
        if self._in_response or (schedule.plan.groups > 1 and not self._layout.fixed_operator):
            factors, filled = room_for_factors(responses.fronts, keys, [len(one.window.shifts) for one in batches])

        def solve(index: int) -> np.ndarray:
            batch = batches[index]
            k = habitats[index].k
            own_factors = None if factors is None else factors[index]
            response = responses.known(keys[index])
            if response is None or (own_factors is not None and not filled):
                response = responses.unpack(responses.eliminate(weights[index], batch.window, own_factors), schedule, k)
                responses.keep(keys[index], response, _KEPT if self._layout.fixed_operator else 2 * len(batches) + 2)
            by_response = self._sweep(batch, response)
            if not self._in_response:
                return _NOTHING
            by_packed, by_k = responses.pack_gradient(by_response, schedule, k)
            by_weight, indicators = responses.gradient(
                weights[index], batch.window, own_factors, by_packed, indicators=self._wants_indicators
            )
            by = habitats[index].gradient(batch.unit, by_weight)
            self._add_gradient(batch, by._replace(k=by.k + by_k))
            return indicators

        self._add_indicators(self._each(solve, len(batches)))
        if factors is not None:
            remember_factors(responses.fronts, keys)

    def interpolated(self, batches: list[Batch], points: int) -> None:
        """Blend each batch's response from those at the `points` of its panel."""
        assert self._layout.operator_axis is not None
        habitats = [self._habitats(batch) for batch in batches]
        axis = Axis.through(habitats[0], self._layout.operator_axis)
        panels: dict[Hashable, list[int]] = {}
        for index, batch in enumerate(batches):
            panels.setdefault((axis.panel(habitats[index]), batch.unit, batch.window.shifts.tobytes()), []).append(
                index
            )
        for members in panels.values():
            self._on_panel(axis, [batches[index] for index in members], points, batches[0])

    def _on_panel(self, axis: Axis, batches: list[Batch], count: int, leader: Batch) -> None:
        responses = self._responses
        schedule = self._schedule
        _, unit, window = batches[0]
        points = axis.points(axis.panel(self._habitats(batches[0])), count)
        weights = np.array([point.weights(unit) for point in points])
        key = (weights.tobytes(), window.shifts.tobytes(), schedule.rests)
        known = responses.known(key)
        if known is None:
            known = np.array(thread_map(lambda one: responses.eliminate(one, window), weights))
            responses.keep(key, known, _KEPT)
        stacked = known.reshape(count, -1)
        # The sparse work is reversed only if something can move the axis itself.
        in_points = self._in_response and (self._wants_indicators or not self._layout.fixed_axis)

        def solve(index: int) -> np.ndarray:
            batch = batches[index]
            habitats = self._habitats(batch)
            blend, derivative = axis.blend(habitats, count)
            packed = (blend @ stacked).reshape(-1, len(window.nodes))
            room = scratch("blended response", schedule.size, schedule.size, len(window.nodes))
            by_response = self._sweep(batch, responses.unpack(packed, schedule, habitats.k, room))
            if not self._in_response:
                return _NOTHING
            by_packed, by_k = responses.pack_gradient(by_response, schedule, habitats.k)
            by = axis.gradient(float(derivative @ (stacked @ by_packed.ravel())))
            self._add_gradient(batch, by._replace(k=by.k + by_k))
            return by_packed if in_points else _NOTHING

        found = self._each(solve, len(batches))
        if not in_points:
            return
        blends = np.array([axis.blend(self._habitats(batch), count)[0] for batch in batches])
        for point, own_weights, by_packed in zip(points, weights, np.tensordot(blends.T, found, 1), strict=True):
            by_weight, indicators = responses.gradient(
                own_weights, window, None, by_packed, indicators=self._wants_indicators
            )
            self._add_gradient(leader, axis.gradient(0.0, point.gradient(unit, by_weight)))
            self._add_indicators([indicators])

    def _each(self, solve: Callable[[int], np.ndarray], count: int) -> list[np.ndarray]:
        """`solve` for each of some batches. Where they are many and small they run side by side, else in turn."""
        fronts = self._responses.fronts
        _ = fronts.entries  # once, before any threads
        small = 8 * max(fronts.factor_size, 24 * fronts.modes**2) < sparse_work.FACTOR_BYTES / 20
        return list((thread_map if small and count >= 2 * thread_count() else map)(solve, range(count)))

    def _habitats(self, batch: Batch) -> Habitats:
        habitats = Habitats.of(self._movement.at(batch.groups[0], self.rates.span))
        return habitats._replace(dying=0 * habitats.dying) if self._layout.uniform_mu else habitats

    def _add_gradient(self, batch: Batch, by: Habitats) -> None:
        """The batch's groups share their habitats' rates, so the first takes the whole gradient."""
        assert self._gradient is not None
        where = (batch.groups[0], self.rates.span)
        if self._layout.uniform_mu:
            by = by._replace(dying=0 * by.dying)
        self._habitats(batch).add_gradient(by, self._movement.at(*where), self._gradient.movement.at(*where))

    def _add_indicators(self, found: list[np.ndarray]) -> None:
        if self._gradient is not None and self._gradient.indicators is not None:
            self._gradient.indicators[:] += sum(np.abs(signed) for signed in found)

    def _sweep(self, batch: Batch, response: np.ndarray) -> np.ndarray:
        """Run all of a batch's sweeps, and return the gradient in W if it is needed."""
        sweep = partial(Sweeper.run, groups=batch.groups, nodes=batch.window.nodes / batch.unit)
        if len(self._sweepers) == 1:
            return sweep(self._sweepers[0], response=response, in_response=self._in_response)
        by_response = scratch("gradient in all clusters", *response.shape) if self._in_response else _NOTHING
        by_response[:] = 0

        def sweep_cluster(sweeper: Sweeper) -> np.ndarray:
            among_all = sweeper.teams.schedule.among_all
            own = scratch("response of a cluster", len(among_all), len(among_all), response.shape[2])
            own[:] = response[np.ix_(among_all, among_all)]
            return sweep(sweeper, response=own, in_response=self._in_response).copy()

        for sweeper, by_own in zip(self._sweepers, thread_map(sweep_cluster, self._sweepers), strict=True):
            if self._in_response:
                among_all = sweeper.teams.schedule.among_all
                by_response[np.ix_(among_all, among_all)] += by_own
        return by_response
