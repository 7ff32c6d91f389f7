"""Eq. 4–5 between the moves, for one group of animals, and the slopes of all that.

Eq. 4–5 divide the density by 1 - p u after each fruitless search, and the likelihood multiplies by the same number.
Without both, a search only thins its site by 1 - p, and a segment's probability is p u of the density that is left.
"""

from typing import NamedTuple

import numpy as np

from fem_diffusion.fem.space import Pieces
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
    """One group's chances in each event and piece, and the weights of its moves. It also gathers their slopes."""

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
        """(moves, pieces, 5)"""

        # Eq. 4, and Eq. 3's p
        log_stay = -self._loss
        catch = caught_at_rest(hazard, dying)
        log_stay[at_move] = -shared
        catch[at_move] = hazard[at_move]  # a trap catches its hazard times the mean density of the move
        none = np.zeros((1, len(pieces.site)))
        self._log_stay = np.cumsum(np.vstack([none, log_stay]), axis=0)
        self._catch, self._k = np.vstack([catch, none + 1]), np.vstack([self.weights[:, :, 0], none + 1])
        self._slopes = [np.zeros_like(array) for array in (self._log_stay, self._catch, self._k)]

    def __call__(self, terms: Terms) -> np.ndarray:
        stayed = np.exp(self._log_stay[terms.stop, terms.piece] - self._log_stay[terms.start, terms.piece])
        caught = self._catch[terms.caught, terms.piece]
        return np.asarray(terms.constant * self._k[terms.move, terms.piece] * stayed * caught)

    def add_slopes(self, terms: Terms, by_log: np.ndarray) -> None:
        """Gather the slopes in the logs of some terms."""
        by_stay, by_catch, by_k = self._slopes
        np.add.at(by_stay, (terms.stop, terms.piece), by_log)
        np.add.at(by_stay, (terms.start, terms.piece), -by_log)
        np.add.at(by_catch, (terms.caught, terms.piece), by_log)
        np.add.at(by_k, (terms.move, terms.piece), by_log)

    def pull(self, by_weight: np.ndarray, movement: Movement, hazards: Hazards) -> None:
        """Add the gathered slopes, and those in the `weights`, to the group's slopes in its movement and hazards."""
        schedule = self.schedule
        pieces = self.pieces
        at_move = self.schedule.move_event
        by_stay = np.cumsum(self._slopes[0][::-1], axis=0)[::-1][1:]
        by_log_catch = self._slopes[1][:-1]
        k = self._k[:-1]
        by_k = (self._slopes[2][:-1] + (by_weight * self.weights).sum(axis=2)) / k

        # At rest, log stay = -loss, and log catch = log hazard + log((1 - exp(-loss)) / loss).
        loss = np.clip(self._loss, 1e-4, 700)
        by_loss = by_log_catch * (1 / np.expm1(loss) - 1 / np.maximum(self._loss, 1e-4)) - by_stay
        by_loss[at_move] = by_weight[:, :, 1] * k
        by_hazard = by_loss + by_log_catch / np.where(self._hazard > 0, self._hazard, np.inf)

        to_habitats = (pieces.habitat[:, None] == np.arange(movement.k.shape[1])).astype(float)
        by_step = np.zeros((len(movement), len(schedule.step_event), to_habitats.shape[1]))
        by_step[1] = by_loss[schedule.step_event] @ to_habitats
        by_shared = -(by_stay[at_move] + by_loss[at_move]).sum(axis=1) * schedule.trap_free[:, 0]
        by_step[1, schedule.move_step, self._safest] += by_shared
        by_step[2:5, schedule.move_step] = (np.moveaxis(by_weight[:, :, 2:], 2, 0) * k) @ to_habitats
        for slopes, own in zip(movement[1:], by_step[1:], strict=True):
            slopes += schedule.to_spans(own)
        np.add.at(movement.k, schedule.first_span[schedule.step_stretch[schedule.move_step]], by_k @ to_habitats)

        by_site = np.zeros((hazards.traps.shape[1], schedule.events))
        np.add.at(by_site, pieces.site, by_hazard.T)
        hazards.searches[:] += by_site.T[schedule.instant_event]
        hazards.traps[:] += schedule.to_spans(by_site.T[schedule.step_event])
