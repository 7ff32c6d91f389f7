"""The log of a probability, continued below what the solver can resolve."""

import numpy as np
from scipy.special import expit

from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.model.movement import Movement

FLOOR = 1e-14
RESOLVED = 10 * FLOOR
"""Above this, the continuation and the poles' own error each change a log by about 0.01 or less."""
IMPOSSIBLE = 45.0
"""No probability is much above exp(-exponent), by the Davies–Gaffney bound. Past this exponent, one that the mesh
puts above the floor is all error, so it is faded out."""
_PLAIN = 1e-8, 15.0
"""Above this probability and below this exponent, the continuation changes a log by less than 1e-12."""


def floored_log(probability: np.ndarray, exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log, and its derivatives in both arguments.

    Below the floor a computed probability is rounding noise, and may be negative. There the log levels off, and then
    follows -`exponent` = -distance² / (4 D t), the tail of free diffusion, so that it still slopes towards a larger D.
    """
    possible = expit(IMPOSSIBLE - exponent)
    positive = np.maximum(probability, 0) * possible
    square = positive**2 + FLOOR**2
    below = FLOOR**2 / square
    beyond = exponent + np.log(FLOOR)
    excess = np.logaddexp(0, beyond)
    by_positive = positive / square * (1 + 2 * below * excess)
    by_exponent = -below * expit(beyond) - by_positive * positive * (1 - possible)
    return np.log(square) / 2 - below * excess, by_positive * possible, by_exponent


class Floor:
    """`floored_log` for a plan's segments, each with the exponent of its own move in the fastest habitat."""

    def __init__(self, plan: Plan, movement: Movement) -> None:
        self.plan = plan
        self.movement = movement
        self._reach = self._during_segments(movement.spreading.max(axis=2))
        self._gap = plan.segments.gap
        if plan.layout.drifts:
            self._carried = np.hypot(movement.east, movement.north)
            self._gap = np.maximum(self._gap - self._during_segments(self._carried.max(axis=2)), 0)
        self._reach[self._reach <= 0] = np.inf
        self._exponent = self._gap**2 / (4 * self._reach)

    def _during_segments(self, by_span: np.ndarray) -> np.ndarray:
        segments = self.plan.segments
        before = self.plan.timeline.spans_before
        summed = np.zeros((len(by_span), by_span.shape[1] + 1))
        np.cumsum(by_span, axis=1, out=summed[:, 1:])
        start = before[segments.release_instant]
        end = before[segments.instant]
        return np.asarray(summed[segments.group, end] - summed[segments.group, start])

    def _by_span(self, by_segment: np.ndarray) -> np.ndarray:
        """The transpose of `_during_segments`."""
        segments = self.plan.segments
        before = self.plan.timeline.spans_before
        groups, spans, _ = self.movement.k.shape
        changes = np.zeros((groups, spans + 1))
        np.add.at(changes, (segments.group, before[segments.release_instant]), by_segment)
        np.add.at(changes, (segments.group, before[segments.instant]), -by_segment)
        return np.cumsum(changes, axis=1)[:, :-1]

    def log(self, probability: np.ndarray, segments: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `floored_log`, for some segments."""
        scale = self.plan.segments.scale[segments]
        exponent = self._exponent[segments]
        if (probability * scale).min(initial=1) > _PLAIN[0] and exponent.max(initial=0) < _PLAIN[1]:
            return np.log(probability), 1 / probability, np.zeros(len(probability))
        logs, by_probability, by_exponent = floored_log(probability * scale, exponent)
        return logs - np.log(scale), by_probability * scale, by_exponent

    def add_gradient(self, by_exponent: np.ndarray, by_movement: Movement) -> None:
        """Add a gradient in the segments' exponents to one in the movement."""
        if not by_exponent.any():
            return
        movement = self.movement
        habitats = np.arange(self.movement.k.shape[2])
        fastest = movement.spreading.argmax(axis=2)[:, :, None] == habitats
        by_movement.spreading[:] -= fastest * self._by_span(by_exponent * self._exponent / self._reach)[:, :, None]
        if self.plan.layout.drifts:
            strongest = self._carried.argmax(axis=2)[:, :, None] == habitats
            by_length = strongest * self._by_span(by_exponent * self._gap / (2 * self._reach))[:, :, None]
            by_length /= np.where(self._carried > 0, self._carried, 1)
            by_movement.east[:] -= by_length * movement.east
            by_movement.north[:] -= by_length * movement.north
