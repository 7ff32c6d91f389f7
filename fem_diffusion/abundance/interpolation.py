"""What the model says at many coefficients near a fit, from solutions at only a few."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from fem_diffusion.abundance.area import Area
from fem_diffusion.abundance.catches import Catches
from fem_diffusion.abundance.exposure import Reach, nominal_catch, reach_of
from fem_diffusion.abundance.kinds import Kinds
from fem_diffusion.errors import Caution, InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.accuracy import BEYOND
from fem_diffusion.progress import stage
from fem_diffusion.study.rates import Rates
from fem_diffusion.study.scales import Scales

_DIRECTIONS = 6
"""The most in which the draws' spread is followed, at two solutions each. The hazards of capture follow every one."""
_CLASS_DIRECTIONS = 20
"""The same for each animal's chances of the classes, which cost only a likelihood."""
_SLIGHT = 0.01
"""A standard deviation on the link scale that is not worth two more solutions."""
_STEP = 1.5
"""In standard deviations, each way. Between those and the fit the logs are taken as straight."""
_LARGE = 2000
"""Unknowns above which the changes are found on linear elements."""
_TINY = 1e-6
"""Added before a log is taken, since a cell may have a value of 0."""
_ROUGH = 0.02
"""The numerical error that earns a warning. It is small beside any interval of abundance."""
_NUDGE = 1e-3
"""The step that gives the rates' gradients. They are linear in all but the spread of an animal's own effect."""


class _Piecewise(NamedTuple):
    """A vector that changes by one gradient on each side of the fit, in each direction."""

    middle: np.ndarray
    scores: np.ndarray
    """(draws, directions)"""
    gradients: np.ndarray
    """(2 × directions, the vector): first for scores above 0."""

    @classmethod
    def of(cls, middle: np.ndarray, scores: np.ndarray, change: Callable[[int, float], np.ndarray]) -> "_Piecewise":
        gradients = [change(i, step) / step for step in (_STEP, -_STEP) for i in range(scores.shape[1])]
        return cls(middle, scores, np.reshape(gradients, (len(gradients), len(middle))))

    def at(self, draw: int) -> np.ndarray:
        score = self.scores[draw]
        return np.asarray(self.middle + np.append(np.maximum(score, 0), np.minimum(score, 0)) @ self.gradients)


def _directions(moves: np.ndarray, effect: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The main ways in which `moves @ effect` varies: each draw's scores, and the move of `theta` for a score of 1."""
    values, vectors = np.linalg.eigh(effect @ effect.T)
    scores, sizes, _ = np.linalg.svd(moves @ (vectors * np.sqrt(np.maximum(values, 0))), full_matrices=False)
    scores = scores[:, sizes / np.sqrt(len(moves)) > _SLIGHT][:, :most] * np.sqrt(len(moves))
    return scores, scores.T @ moves / len(moves)


def _flat(reach: Reach) -> np.ndarray:
    return np.log(np.maximum(np.concatenate([array.ravel() for array in reach]), 0) + _TINY)


class Interpolation:
    """The estimator's inputs at each row of `thetas`, the first of which is the fit's own."""

    def __init__(self, kinds: Kinds, catches: Catches, area: Area, thetas: np.ndarray) -> None:
        self.kinds = kinds
        self.catches = catches
        self.area = area
        fit = kinds.fit
        self._moves = thetas - fit.theta
        self._rates = kinds.rates(fit.theta)
        moved = [kinds.rates(fit.theta + _NUDGE * move) for move in np.eye(len(fit.theta))]
        self._gradients = Rates(
            *(
                np.reshape([(one[i] - own) / _NUDGE for one in moved], (len(moved), *own.shape))
                for i, own in enumerate(self._rates)
            )
        )
        self._linear = fit.space
        if fit.space.size > _LARGE and fit.space.order > 1:
            try:
                self._linear = Space(fit.space.landscape, fit.mesh, 1)
            except InputError:  # an absorbing boundary leaves linear elements no unknown
                self._linear = fit.space
        self._reaches = []
        self._at_the_fit: list[tuple[Reach, Reach]] = []
        """For each kind, by the fit's elements and by linear ones."""
        with stage("Following the animals that were not caught", kinds.count) as step:
            for kind in range(kinds.count):
                self._reaches.append(self._follow(kind))
                step()
        logs = kinds.class_logs(fit.theta).ravel()
        scores, ways = _directions(self._moves, np.eye(len(fit.theta)), _CLASS_DIRECTIONS * (fit.design.components > 1))
        self._classes = _Piecewise.of(
            logs, scores, lambda i, by: kinds.class_logs(fit.theta + by * ways[i]).ravel() - logs
        )

    def _reach(self, space: Space, kind: int, move: np.ndarray | None = None) -> Reach:
        rates = self._rates.of_groups(slice(kind, kind + 1))
        if move is not None:
            rates = Rates(*(a + np.tensordot(move, b[:, kind], 1) for a, b in zip(rates, self._gradients, strict=True)))
        return reach_of(self.catches, self.area, space, rates)

    def _follow(self, kind: int) -> _Piecewise:
        fit = self.kinds.fit
        own = self._reach(fit.space, kind)
        linear = own if self._linear is fit.space else self._reach(self._linear, kind)
        self._at_the_fit.append((own, linear))
        centre = _flat(linear)
        speed = Scales.of(fit.data).speed
        weights = {"p": 0.2, "drift_x": 1 / speed, "drift_y": 1 / speed}  # p hardly acts but through the hazards
        effects = []
        for name, gradients in self._gradients._asdict().items():
            size = gradients[:, kind].size // max(len(gradients), 1)
            effects.append(
                gradients[:, kind].reshape(len(gradients), size) * weights.get(name, 1) / np.sqrt(max(size, 1))
            )
        scores, ways = _directions(self._moves, np.hstack(effects), _DIRECTIONS)
        return _Piecewise.of(
            _flat(own), scores, lambda i, by: _flat(self._reach(self._linear, kind, by * ways[i])) - centre
        )

    def _unflat(self, logs: np.ndarray) -> Reach:
        shapes = self._at_the_fit[0][0]
        values = np.maximum(np.exp(logs) - _TINY, 0)
        parts = np.split(values, np.cumsum([array.size for array in shapes])[:-1], axis=1)
        found = Reach(*(part.reshape(len(logs), *like.shape) for part, like in zip(parts, shapes, strict=True)))
        return found if self.catches.trapped else found._replace(last=np.minimum(found.last, 1))

    def at(self, draw: int) -> tuple[Reach, np.ndarray, np.ndarray]:
        """Each stratum's `Reach` and nominal catch, and each animal's chance of being in each class."""
        rates = self._rates
        move = self._moves[draw]
        p = rates.p + move @ self._gradients.p.swapaxes(0, 1)
        rate = rates.rate + move @ self._gradients.rate.swapaxes(0, 1)
        reach = self._unflat(np.array([one.at(draw) for one in self._reaches]))
        chances = softmax(self._classes.at(draw).reshape(self.kinds.of_animal.shape), axis=0)
        nominal = nominal_catch(self.catches, rates._replace(p=p, rate=rate))
        kind = self.kinds.of_stratum
        return Reach(*(array[kind] for array in reach)), nominal[kind], chances

    def cautions(self) -> list[str]:
        """A warning if elements of one more order change what the commonest kind of animal gives."""
        fit = self.kinds.fit
        chances = self.at(0)[2]
        kind = int(np.bincount(self.kinds.of_stratum[self.kinds.of_animal].ravel(), chances.ravel()).argmax())
        own, linear = self._at_the_fit[kind]

        def difference(one: Reach, other: Reach) -> float:
            pairs = ((one.efficiency, other.efficiency), (one.last, other.last))
            sums = [[(self.catches.caught * array).sum() for array in pair] for pair in pairs]
            return max(abs(rough - fine) / max(fine, _TINY) for rough, fine in sums)

        # One order more removes most of the error, so linear elements bound it, and may spare the costliest solve.
        if own is not linear and (BEYOND - 1) * difference(linear, own) <= _ROUGH:
            return []
        error = difference(own, self._reach(Space(fit.space.landscape, fit.mesh, fit.space.order, enriched=True), kind))
        text = f"The fit's mesh leaves an error of about {error:.0%} in the abundance. Fit with a smaller tolerance."
        return [Caution("accuracy", text)] if error > _ROUGH else []
