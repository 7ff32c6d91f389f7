"""What the model says at many coefficients near a fit, from solutions at only a few."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from fem_diffusion.abundance.catches import Catches
from fem_diffusion.abundance.exposure import Reach, nominal_catch, reach_of
from fem_diffusion.abundance.kinds import Kinds
from fem_diffusion.errors import Caution, InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.progress import stage
from fem_diffusion.study.rates import Rates
from fem_diffusion.study.scales import Scales

_DIRECTIONS = 6
_CLASS_DIRECTIONS = 20
"""The most in which the draws' spread is followed. The hazards of capture follow every one."""
_SLIGHT = 0.01
"""A standard deviation on the link scale that is not worth two more solutions."""
_STEP = 1.5
"""In standard deviations, each way. Between those and the fit the logs are taken as straight."""
_DEAR = 2000
"""Unknowns above which the changes are found on linear elements."""
_TINY = 1e-6
_ROUGH = 0.02


class _Bends(NamedTuple):
    """A vector that changes by one slope on each side of the fit, in each direction."""

    middle: np.ndarray
    scores: np.ndarray
    """(draws, directions)"""
    slopes: np.ndarray
    """(2 × directions, the vector): first for scores above 0."""

    @classmethod
    def of(cls, middle: np.ndarray, scores: np.ndarray, change: Callable[[int, float], np.ndarray]) -> "_Bends":
        slopes = [change(i, step) / step for step in (_STEP, -_STEP) for i in range(scores.shape[1])]
        return cls(middle, scores, np.reshape(slopes, (len(slopes), len(middle))))

    def at(self, draw: int) -> np.ndarray:
        score = self.scores[draw]
        return np.asarray(self.middle + np.append(np.maximum(score, 0), np.minimum(score, 0)) @ self.slopes)


def _directions(moves: np.ndarray, effect: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The main ways in which `moves @ effect` varies: each draw's scores, and the move of `theta` for a score of 1."""
    values, vectors = np.linalg.eigh(effect @ effect.T)
    scores, sizes, _ = np.linalg.svd(moves @ (vectors * np.sqrt(np.maximum(values, 0))), full_matrices=False)
    scores = scores[:, sizes / np.sqrt(len(moves)) > _SLIGHT][:, :most] * np.sqrt(len(moves))
    return scores, scores.T @ moves / len(moves)


def _flat(reach: Reach) -> np.ndarray:
    return np.log(np.maximum(np.concatenate([array.ravel() for array in reach]), 0) + _TINY)


class Near:
    """The estimator's inputs at each row of `thetas`, the first of which is the fit's own."""

    def __init__(self, kinds: Kinds, catches: Catches, thetas: np.ndarray) -> None:
        self.kinds = kinds
        self.catches = catches
        fit = kinds.fit
        self._moves = thetas - fit.theta
        self._rates = kinds.rates(fit.theta)
        moved = [kinds.rates(fit.theta + move) for move in np.eye(len(fit.theta))]
        self._slopes = Rates(
            *(
                np.reshape([one[i] - own for one in moved], (len(moved), *own.shape))
                for i, own in enumerate(self._rates)
            )
        )
        self._sketch = fit.space
        if fit.space.size > _DEAR and fit.space.order > 1:
            try:
                self._sketch = Space(fit.space.landscape, fit.mesh, 1)
            except InputError:  # an absorbing boundary leaves linear elements no unknown
                self._sketch = fit.space
        self._bends = []
        with stage("Following the animals that were not caught", kinds.count) as step:
            for kind in range(kinds.count):
                self._bends.append(self._follow(kind))
                step()
        logs = kinds.class_logs(fit.theta).ravel()
        scores, ways = _directions(self._moves, np.eye(len(fit.theta)), _CLASS_DIRECTIONS * (fit.design.components > 1))
        self._classes = _Bends.of(logs, scores, lambda i, by: kinds.class_logs(fit.theta + by * ways[i]).ravel() - logs)

    def _reach(self, space: Space, kind: int, move: np.ndarray | None = None) -> Reach:
        rates = self._rates.of_groups(slice(kind, kind + 1))
        if move is not None:
            rates = Rates(*(a + np.tensordot(move, b[:, kind], 1) for a, b in zip(rates, self._slopes, strict=True)))
        return reach_of(self.catches, space, rates)

    def _follow(self, kind: int) -> _Bends:
        fit = self.kinds.fit
        self._like = self._reach(fit.space, kind)
        sketched = _flat(self._like if self._sketch is fit.space else self._reach(self._sketch, kind))
        speed = Scales.of(fit.data).speed
        weights = {"p": 0.2, "drift_x": 1 / speed, "drift_y": 1 / speed}  # p hardly acts but through the hazards
        effects = []
        for name, slopes in self._slopes._asdict().items():
            size = slopes[:, kind].size // max(len(slopes), 1)
            effects.append(slopes[:, kind].reshape(len(slopes), size) * weights.get(name, 1) / np.sqrt(max(size, 1)))
        scores, ways = _directions(self._moves, np.hstack(effects), _DIRECTIONS)
        return _Bends.of(
            _flat(self._like), scores, lambda i, by: _flat(self._reach(self._sketch, kind, by * ways[i])) - sketched
        )

    def _unflat(self, logs: np.ndarray) -> Reach:
        values = np.maximum(np.exp(logs) - _TINY, 0)
        parts = np.split(values, np.cumsum([array.size for array in self._like])[:-1], axis=1)
        found = Reach(*(part.reshape(len(logs), *like.shape) for part, like in zip(parts, self._like, strict=True)))
        return found if self.catches.trapped else found._replace(last=np.minimum(found.last, 1))

    def at(self, draw: int) -> tuple[Reach, np.ndarray, np.ndarray]:
        """Each kind's `Reach` and nominal catch, and each animal's chance of being in each class."""
        rates = self._rates
        move = self._moves[draw]
        p = rates.p + move @ self._slopes.p.swapaxes(0, 1)
        rate = rates.rate + move @ self._slopes.rate.swapaxes(0, 1)
        reach = self._unflat(np.array([one.at(draw) for one in self._bends]))
        chances = softmax(self._classes.at(draw).reshape(self.kinds.of_animal.shape), axis=0)
        return reach, nominal_catch(self.catches, rates._replace(p=p, rate=rate)), chances

    def doubts(self) -> list[str]:
        """A warning if elements of one more order change what the commonest kind of animal gives."""
        fit = self.kinds.fit
        (reach, _, chances) = self.at(0)
        kind = int(np.bincount(self.kinds.of_animal.ravel(), chances.ravel()).argmax())
        finer = self._reach(Space(fit.space.landscape, fit.mesh, fit.space.order, enriched=True), kind)
        caught = self.catches.caught
        sums = [
            (caught * one).sum() for one in (reach.efficiency[kind], finer.efficiency, reach.last[kind], finer.last)
        ]
        error = max(abs(a - b) / max(b, _TINY) for a, b in (sums[:2], sums[2:]))
        text = f"The fit's mesh leaves an error of about {error:.0%} in the abundance. Fit with a smaller tolerance."
        return [Caution("accuracy", text)] if error > _ROUGH else []
