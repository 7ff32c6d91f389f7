"""From the groups' movement and hazards to the numbers that a sweep takes, and back for the gradient.

Lags are values of ∫ q D dt in the first habitat. The mortality of the safest habitat is applied exactly. What is left
of the movement is the same at all times, and is in the response.
"""

from functools import cache

import numpy as np

from fem_diffusion.kernels.between_arrays import PHASES, STRETCH, Coefficients, Sums
from fem_diffusion.kernels.dense import COMPLEX
from fem_diffusion.kernels.sinks import factorise
from fem_diffusion.kernels.vectors import LANES, scratch
from fem_diffusion.likelihood.sites.schedule import Schedule, stretch_poles
from fem_diffusion.likelihood.solver import Gradient
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards
from fem_diffusion.threads import thread_map

_LEAST = 1e-60
"""Strengths and rates of homing are at least this, since the kernels and the gradient divide by them."""
_GONE = 140.0
"""A greater u leaves nothing either. Its exponential would lead to subnormal numbers, which are slow."""
_THREADED = 2e4
"""Entries of factors below which handing them to threads costs more than it saves."""

_poles = cache(stretch_poles)


class StepRates:
    """The rates of all the groups in each step, and room for the gradient in them."""

    def __init__(self, schedule: Schedule, movement: Movement, hazards: Hazards) -> None:
        self.schedule = schedule
        first_span = schedule.first_span
        groups = np.arange(len(movement.k))
        self.span = int(np.argmax(schedule.plan.timeline.spans.activity > 0))
        """A span with activity. Whatever is the same at all times is read from it, and its gradient goes there."""
        self.safest = movement.dying[:, self.span].argmin(axis=1)

        self.lag = np.add.reduceat(movement.spreading[:, :, 0], first_span, axis=1)
        self.homing = np.add.reduceat(movement.homing[:, :, 0], first_span, axis=1)
        self.loss = np.add.reduceat(movement.dying[groups, :, self.safest], first_span, axis=1) + self.homing

        self._in_trap = schedule.step % PHASES == STRETCH
        self._taken = -np.expm1(-hazards.searches[:, schedule.instant, schedule.site])  # Eq. 3's p
        if self._in_trap.any():
            traps = np.add.reduceat(hazards.traps, first_span, axis=1)
            self._taken = np.where(self._in_trap, traps[:, schedule.step // PHASES, schedule.site], self._taken)
        self._k = movement.k[:, self.span, schedule.habitat[schedule.mode]]
        self.strength = np.ascontiguousarray(np.maximum(self._taken * self._k, _LEAST))

        self.by_lag = np.zeros(self.lag.shape)
        self.by_loss = np.zeros(self.lag.shape)
        self.by_homing = np.zeros(self.lag.shape)
        """Apart from its share in the loss."""
        self.by_strength = np.zeros(self.strength.shape)

    def add_gradient(self, gradient: Gradient) -> None:
        """Pass the gradient in these rates on to the movement and the hazards."""
        schedule = self.schedule
        stretch = schedule.stretch_of_span
        groups = np.arange(len(self.lag))
        gradient.movement.spreading[:, :, 0] += self.by_lag[:, stretch]
        gradient.movement.dying[groups, :, self.safest] += self.by_loss[:, stretch]
        if schedule.plan.layout.homing:
            gradient.movement.homing[:, :, 0] += (self.by_loss + self.by_homing)[:, stretch]

        habitats = gradient.movement.k.shape[2]
        cell = (groups[:, None] * habitats + schedule.habitat[schedule.mode]).ravel()
        by_k = np.bincount(cell, (self.by_strength * self._taken).ravel(), len(groups) * habitats)
        gradient.movement.k[:, self.span] += by_k.reshape(-1, habitats)

        # A site's modes are neighbours among the actions of a step.
        first = np.flatnonzero(np.diff(schedule.step, prepend=-1) | np.diff(schedule.site, prepend=-1))
        by_taken = self.by_strength * self._k
        by_hazard = np.add.reduceat(np.where(self._in_trap, by_taken, by_taken * (1 - self._taken)), first, axis=1)
        in_trap = self._in_trap[first]
        search = first[~in_trap]
        gradient.hazards.searches[:, schedule.instant[search], schedule.site[search]] += by_hazard[:, ~in_trap]
        if in_trap.any():
            trap = first[in_trap]
            by_stretch = np.zeros((*self.lag.shape, gradient.hazards.traps.shape[2]))
            by_stretch[:, schedule.step[trap] // PHASES, schedule.site[trap]] = by_hazard[:, in_trap]
            gradient.hazards.traps[:] += by_stretch[:, stretch]


class TeamSteps:
    """A team's `coefficients`, for a response whose `nodes` are in units of 1 / m²."""

    def __init__(self, rates: StepRates, groups: np.ndarray, response: np.ndarray, nodes: np.ndarray) -> None:
        self._rates = rates
        self._groups = groups
        self._nodes = nodes
        schedule = rates.schedule
        self._has_sinks = schedule.has_sinks
        distinct, kind = self._kinds()
        exponent = np.outer(rates.lag[groups].ravel()[distinct], nodes) + rates.loss[groups].ravel()[distinct, None]

        resolvent = np.empty((len(distinct), len(nodes) * self._has_sinks, 2, LANES))
        residues = np.empty((len(distinct), 2, LANES, resolvent.shape[1]))
        if self._has_sinks:
            shifts, weights = _poles()
            self._resolvent = 1 / (exponent[:, None, :] + shifts[:, None])
            weighted = self._resolvent * weights[:, None]
            resolvent[:, :, 0] = self._resolvent.real.transpose(0, 2, 1)
            resolvent[:, :, 1] = self._resolvent.imag.transpose(0, 2, 1)
            residues[:, 0] = weighted.real
            residues[:, 1] = -weighted.imag

        factor_start = np.append(0, np.cumsum(schedule.factor_entries[distinct] if self._has_sinks else 0)) * COMPLEX
        self.coefficients = Coefficients(
            strength=rates.strength[groups].ravel(),
            homing=np.maximum(rates.homing[groups].ravel(), _LEAST),
            kind=kind,
            decay=np.exp(-np.minimum(exponent, _GONE)) * (exponent < _GONE),
            resolvent=resolvent.reshape(len(distinct), -1),
            residues=residues.reshape(len(distinct), -1),
            factor_start=factor_start,
            factors=scratch("sink factors", int(factor_start[-1])),
        )
        if self._has_sinks:
            self._factorise(response, distinct)

    def _kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """The first stretch of each kind, and each stretch's kind. Only factors are worth sharing."""
        rates = self._rates
        schedule = rates.schedule
        stretches = np.arange(len(self._groups) * len(schedule.first_span))
        if not self._has_sinks:
            return stretches, stretches
        (group,) = self._groups
        strength = rates.strength[group]
        keys = zip(
            schedule.opened_kind.tolist(),
            rates.lag[group].tolist(),
            rates.loss[group].tolist(),
            (strength[schedule.actions_of(stretch)].tobytes() for stretch in range(len(stretches))),
            strict=True,
        )
        first: dict[tuple[object, ...], int] = {}
        leader = np.array([first.setdefault(key, stretch) for stretch, key in enumerate(keys)])
        distinct = np.flatnonzero(leader == stretches)
        return distinct, np.searchsorted(distinct, leader)

    def _factorise(self, response: np.ndarray, distinct: np.ndarray) -> None:
        schedule = self._rates.schedule
        own = self.coefficients
        offsets, _ = schedule.for_nodes(len(self._nodes))
        flat = response.reshape(-1)

        def factorise_kind(kind: int) -> None:
            actions = schedule.actions_of(distinct[kind])
            modes = schedule.mode[actions]
            entries = np.empty(schedule.room, np.int64)
            factor = own.factors[own.factor_start[kind] :]
            factorise(flat, own.resolvent[kind], modes, own.strength[actions], schedule.ends, offsets, entries, factor)

        kinds = np.flatnonzero(schedule.factor_entries[distinct]).tolist()
        list((thread_map if len(own.factors) > _THREADED * COMPLEX else map)(factorise_kind, kinds))

    def empty_sums(self, by_response: np.ndarray) -> Sums:
        """Room for an adjoint sweep. `by_response` is added to as it is."""
        stretches = len(self.coefficients.kind)
        return Sums(
            response=by_response,
            strength=np.zeros(len(self.coefficients.strength)),
            homing=np.zeros(stretches),
            decay=np.zeros((stretches, len(self._nodes))),
            resolvent=np.zeros((stretches, COMPLEX * len(self._nodes) * self._has_sinks)),
        )

    def add_gradient(self, sums: Sums) -> None:
        """Add the gradient that some sweeps' `sums` stand for to that in the `StepRates`."""
        rates = self._rates
        groups = self._groups
        own = self.coefficients
        by_exponent = -sums.decay * own.decay[own.kind]
        if self._has_sinks:
            parts = sums.resolvent.reshape(len(own.kind), 2, LANES, -1)
            derivative = (-_poles()[1][:, None] * self._resolvent**2)[own.kind]
            by_exponent += (derivative.real * parts[:, 0] - derivative.imag * parts[:, 1]).sum(axis=1)
        by_group = (len(groups), -1)
        # A lag of 0 stays 0, and its gradient at the infinite node means nothing.
        rates.by_lag[groups] += np.where(rates.lag[groups] > 0, (by_exponent @ self._nodes).reshape(by_group), 0)
        rates.by_loss[groups] += by_exponent.sum(axis=1).reshape(by_group)
        rates.by_homing[groups] += (sums.homing / own.homing**2).reshape(by_group)
        rates.by_strength[groups] -= (sums.strength / own.strength**2).reshape(by_group)
