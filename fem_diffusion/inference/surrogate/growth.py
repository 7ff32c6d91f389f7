"""The one way in which a surrogate is made: it grows where it will be used, until the true likelihood bears it out.

One that never passes is not `trusted`. Its user then falls back on the true likelihood.
"""

import logging
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from fem_diffusion.progress import stage

log = logging.getLogger(__name__)

Surrogate = TypeVar("Surrogate")

ROUNDS = 7
_GROWTH = 0.55
"""The share by which the points grow in a round. Less would spare a few, but need more trials."""
_MOST_POINTS = 1200
"""The work of fitting a Gaussian process grows with their cube."""
_NEAR = 10
"""Growth stops if two rounds have not halved the error, unless that is within so many times what is allowed."""
_HOPELESS = 1000
"""An error, as a multiple of what is allowed, that after two rounds of growth will not be mended by more."""


class Samples(NamedTuple):
    """Points, and the values of some functions at each."""

    points: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> "Samples":
        """The points where the functions cannot be computed are left out."""
        rows = []
        with stage("Evaluating", len(points)) as step:
            for point in points:
                rows.append(function(point))
                step()
        values = np.array(rows)
        kept = np.isfinite(values).all(axis=1)
        return cls(points[kept], values[kept])

    def joined(self, other: "Samples") -> "Samples":
        return Samples(*map(np.vstack, zip(self, other, strict=True)))


class Trial(NamedTuple, Generic[Surrogate]):
    """A surrogate put to its use, and judged by the true likelihood."""

    surrogate: Surrogate
    excess: float
    """Its error, as a multiple of what is allowed."""
    propose: Callable[[int], np.ndarray]
    """Gives a number of new points, from where it was used and a little beyond."""


class Purpose(Protocol[Surrogate]):
    """What a surrogate is for."""

    def first_points(self) -> np.ndarray: ...

    def true_values(self, point: np.ndarray) -> np.ndarray: ...

    def through(self, samples: Samples, before: Surrogate | None) -> Surrogate: ...

    def trial(self, surrogate: Surrogate, rng: np.random.Generator) -> Trial[Surrogate]: ...


class Grown(NamedTuple, Generic[Surrogate]):
    surrogate: Surrogate | None
    """None if it is of no use at all."""
    samples: Samples
    trusted: bool


def grow(purpose: Purpose[Surrogate]) -> Grown[Surrogate]:
    """It takes no seed from the user, so that every worker and shard grows the same one."""
    samples = Samples.of(purpose.true_values, purpose.first_points())
    surrogate = None
    errors = []
    for round_ in range(ROUNDS + 1 if len(samples.points) > 2 else 0):
        rng = np.random.default_rng([1, round_])
        surrogate, excess, propose = purpose.trial(purpose.through(samples, surrogate), rng)
        log.debug("With %d points, the surrogate's error is %.2g times what is allowed", len(samples.points), excess)
        if excess <= 1:
            return Grown(surrogate, samples, True)
        if round_ >= 2 and not excess < _HOPELESS:
            return Grown(None, samples, False)
        more = min(max(int(_GROWTH * len(samples.points)), 20), _MOST_POINTS - len(samples.points))
        errors.append(excess)
        stalled = len(errors) > 3 and min(errors[-2:]) > max(min(errors[:-2]) / 2, _NEAR)
        if round_ == ROUNDS or stalled or more < 1 or not len(points := propose(more)):
            break
        samples = samples.joined(Samples.of(purpose.true_values, points))
    return Grown(surrogate, samples, False)
