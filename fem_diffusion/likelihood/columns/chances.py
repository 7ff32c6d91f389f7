"""Eq. 4–5 between the moves, for one group of animals, and the gradient of all that.

Eq. 4–5 divide the density by 1 - p u after each fruitless search, and the likelihood multiplies by the same number.
Without both, a search only thins its site by 1 - p, and a segment's probability is p u of the density that is left.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_diffusion.fem.space import Pieces
from fem_diffusion.fem.stepper import HOMING
from fem_diffusion.likelihood.columns.schedule import Schedule, summed
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards, caught_at_rest


class Terms(NamedTuple):
    """Products of: a constant; the k of a move; the chance of staying alive and free in a piece through the events
    `start:stop`; and the chance of being caught in an event. -1 stands for no move, or for no capture."""

    constant: np.ndarray
    move: np.ndarray
    piece: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    caught: np.ndarray


class Chances:
    """One group's chances in each event and piece, and the weights of its moves. It also gathers their gradient."""

    def __init__(self, schedule: Schedule, pieces: Pieces, movement: Movement, hazards: Hazards) -> None:
        self.schedule = schedule
        self.pieces = pieces
        steps = summed(movement, schedule.first_span).at(schedule.step_stretch).part(schedule.step_share)
        traps = np.add.reduceat(hazards.traps, schedule.first_span)[schedule.step_stretch] * schedule.step_share
        hazard, dying = np.zeros((2, schedule.events, len(pieces.site)))
        hazard[schedule.instant_event] = hazards.searches[:, pieces.site]
        hazard[schedule.step_event] = traps[:, pieces.site]
        dying[schedule.step_event] = steps.dying[:, pieces.habitat]
        self._hazard = hazard
        self._loss = hazard + dying

        # A move takes its losses into the solve, but for the mortality that all habitats share, which is exact outside.
        moves = steps.at(schedule.move_step)
        at_move = schedule.move_event
        self._safest = moves.dying.argmin(axis=1)
        shared = moves.dying.min(axis=1, keepdims=True) * schedule.trap_free
        self.weights = moves._replace(dying=moves.dying - shared).weights(pieces.habitat, hazard[at_move])
        """(moves, pieces, 6)"""

        # Eq. 4, and Eq. 3's p
        log_stay = -self._loss
        catch = caught_at_rest(hazard, dying)
        log_stay[at_move] = -shared
        catch[at_move] = hazard[at_move]  # a trap catches its hazard times the mean density of the move
        none = np.zeros((1, len(pieces.site)))
        self._log_stay = np.cumsum(np.vstack([none, log_stay]), axis=0)
        self._catch = np.vstack([catch, none + 1])
        self._k = np.vstack([self.weights[:, :, 0], none + 1])
        self._by_log_stay = np.zeros(self._log_stay.shape)
        self._by_log_catch = np.zeros(self._catch.shape)
        self._by_log_k = np.zeros(self._k.shape)

    def __call__(self, terms: Terms) -> np.ndarray:
        stayed = np.exp(self._log_stay[terms.stop, terms.piece] - self._log_stay[terms.start, terms.piece])
        caught = self._catch[terms.caught, terms.piece]
        return np.asarray(terms.constant * self._k[terms.move, terms.piece] * stayed * caught)

    def gather(self, terms: Terms, by_log: np.ndarray) -> None:
        """Gather the gradient in the logs of some terms."""
        np.add.at(self._by_log_stay, (terms.stop, terms.piece), by_log)
        np.add.at(self._by_log_stay, (terms.start, terms.piece), -by_log)
        np.add.at(self._by_log_catch, (terms.caught, terms.piece), by_log)
        np.add.at(self._by_log_k, (terms.move, terms.piece), by_log)

    def add_gradient(self, by_weight: np.ndarray, by_movement: Movement, by_hazards: Hazards) -> None:
        """Add what was gathered, and the gradient in the `weights`, to the group's in its movement and hazards."""
        schedule = self.schedule
        at_move = schedule.move_event
        by_log_stay = np.cumsum(self._by_log_stay[::-1], axis=0)[::-1][1:]
        by_log_catch = self._by_log_catch[:-1]
        k = self._k[:-1]
        by_k = (self._by_log_k[:-1] + (by_weight * self.weights).sum(axis=2)) / k

        # At rest, log stay = -loss, and log catch = log hazard + log((1 - exp(-loss)) / loss).
        loss = np.maximum(self._loss, 1e-4)
        by_loss = by_log_catch * (1 / np.expm1(np.minimum(loss, 700)) - 1 / loss) - by_log_stay
        by_loss[at_move] = by_weight[:, :, 1] * k
        by_hazard = by_loss + by_log_catch / np.where(self._hazard > 0, self._hazard, np.inf)

        habitats = by_movement.k.shape[1]
        to_habitats = _summing(self.pieces.habitat, habitats)
        by_step = Movement(*np.zeros((len(by_movement), len(schedule.step_event), habitats)))
        by_step.dying[:] = by_loss[schedule.step_event] @ to_habitats
        by_shared = -(by_log_stay[at_move] + by_loss[at_move]).sum(axis=1) * schedule.trap_free[:, 0]
        by_step.dying[schedule.move_step, self._safest] += by_shared
        for column, by_rate in enumerate((by_step.spreading, by_step.east, by_step.north), 2):
            by_rate[schedule.move_step] = by_weight[:, :, column] * k @ to_habitats
        # Homing is a loss where the animal takes off, and a gain at its home.
        by_step.homing[schedule.move_step] = (by_weight[:, :, 1] + by_weight[:, :, HOMING]) * k @ to_habitats
        for by_span, own in zip(by_movement[1:], by_step[1:], strict=True):
            by_span += schedule.to_spans(own)
        np.add.at(by_movement.k, schedule.first_span[schedule.step_stretch[schedule.move_step]], by_k @ to_habitats)

        columns = by_hazards.traps.shape[1]
        by_site = by_hazard @ _summing(self.pieces.site % columns, columns)
        by_hazards.searches[:] += by_site[schedule.instant_event]
        by_hazards.traps[:] += schedule.to_spans(by_site[schedule.step_event])


def _summing(label: np.ndarray, labels: int) -> sparse.csr_array:
    """(pieces, labels): the matrix that sums over the pieces with each label."""
    return sparse.csr_array((np.ones(len(label)), label, np.arange(len(label) + 1)), shape=(len(label), labels))
