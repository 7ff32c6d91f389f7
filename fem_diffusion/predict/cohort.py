"""Animals that are released together: their kinds, and the rates that each kind meets as time passes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_diffusion.study.parameters import DRIFT
from fem_diffusion.study.rates import Values

MOVEMENT = ("D", "mu", "k", *DRIFT, "homing")
ACTIVE = ("D", *DRIFT, "homing")
"""The parameters that the activity multiplies."""
_STAND_INS = (0.02, 0.5, 0.98)
"""The quantiles of mobility at which kinds stand in for the rest while a mesh is refined. More cost a solve each."""


@dataclass(frozen=True, eq=False)
class Cohort:
    """Time since the release is cut into *stretches*, in each of which the rates are constant. The last has no end.

    One animal with constant rates is a cohort of one kind and one stretch.
    """

    shares: np.ndarray
    """Of the kinds. They add up to 1."""
    starts: np.ndarray
    """Of the stretches. The first is 0."""
    rates: dict[str, np.ndarray]
    """Each of `MOVEMENT` at full activity, as an array that broadcasts to (kinds, stretches, classes of ground)."""
    activity: np.ndarray
    """In each stretch."""

    @classmethod
    def of(cls, *members: Values, shares: Sequence[float] = (1.0,)) -> "Cohort":
        """Kinds whose values never change."""
        rates = {name: np.array([getattr(member, name) for member in members])[:, None] for name in MOVEMENT}
        return cls(np.array(shares, float), np.zeros(1), rates, np.ones(1))

    @property
    def steady(self) -> bool:
        """Whether no rate changes with time."""
        return len(self.starts) == 1

    @property
    def single(self) -> bool:
        """Whether it is one animal with constant rates."""
        return self.steady and len(self.shares) == 1

    def history(self, name: str, kind: int) -> np.ndarray:
        """(stretches, classes of ground): a parameter of one kind, at full activity."""
        array = self.rates[name]
        return np.broadcast_to(array[min(kind, len(array) - 1)], (len(self.starts), array.shape[2]))

    def lengths(self, start: float = 0.0, end: float = np.inf) -> np.ndarray:
        """How much of each stretch lies between two times."""
        ends = np.minimum(np.append(self.starts[1:], np.inf), end)
        return np.asarray(np.maximum(ends - np.maximum(self.starts, start), 0))

    def mean(self, kind: int, weights: np.ndarray) -> Values:
        """One kind's values, with the activity, averaged over the stretches with these weights."""
        weights = weights / weights.sum()
        active = weights * self.activity
        means = {name: (active if name in ACTIVE else weights) @ self.history(name, kind) for name in MOVEMENT}
        return Values(p=np.empty(0), **means)

    def stretches(self, kind: int, start: float, end: float) -> Iterator[tuple[float, Values]]:
        """The length and the values of each stretch between two times."""
        lengths = self.lengths(start, end)
        for stretch in np.flatnonzero(lengths):
            yield lengths[stretch], self.mean(kind, np.arange(len(lengths)) == stretch)

    def surviving(self, kind: int) -> np.ndarray:
        """The share that lives to the start of each stretch, on the safest ground."""
        hazards = self.history("mu", kind).min(axis=1)[:-1] * np.diff(self.starts)
        return np.asarray(np.exp(-np.append(0, np.cumsum(hazards))))

    def lifelong(self, kind: int) -> Values:
        """One kind's values, averaged over its life."""
        mu = np.maximum(self.history("mu", kind).min(axis=1), 1e-12)
        return self.mean(kind, self.surviving(kind) * -np.expm1(-mu * self.lengths()) / mu)

    @cached_property
    def simplified(self) -> "Cohort":
        """A few kinds with constant rates, which need much the same mesh as the whole cohort."""
        if self.steady and len(self.shares) <= len(_STAND_INS):
            return self
        members = [self.lifelong(kind) for kind in range(len(self.shares))]
        mobility = np.array([np.log(one.D / (one.mu + 1e-12) + 1e-300).mean() for one in members])
        levels = np.unique(np.quantile(mobility, _STAND_INS, weights=self.shares, method="inverted_cdf"))
        nearest = np.abs(mobility[:, None] - levels).argmin(axis=1)
        chosen = [members[int(np.argmax(mobility == level))] for level in levels]
        return Cohort.of(*chosen, shares=np.bincount(nearest, self.shares).tolist())

    @cached_property
    def typical(self) -> Values:
        """The lifelong values of the commonest sort of animal."""
        return self.simplified.lifelong(int(self.simplified.shares.argmax()))

    def has(self, *names: str) -> bool:
        """Whether any of these parameters is ever other than 0."""
        return any(self.rates[name].any() for name in names)

    def scaled(self, **factors: float) -> "Cohort":
        """With parameters multiplied."""
        return replace(self, rates=self.rates | {name: self.rates[name] * factor for name, factor in factors.items()})
