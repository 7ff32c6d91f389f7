"""A cohort's season as a weighted sum of animals with constant mortality.

Take kinds of animal whose mortality is the same on all ground, and whose movement differs, between kinds and between
days, only by a common factor. They share one operator B. The time that they spend anywhere, and their
deaths, are then functions g(B) of it. Each g is fitted by Σ c / (x + m), so that g(B) = Σ c (B + m)⁻¹: a sum over
animals that move by B and die at the rates m. Some weights c are negative.

So some twenty solves serve any number of kinds and days. The m come from one fixed series, so draws can share them too.
"""

from typing import NamedTuple

import numpy as np

from fem_diffusion.predict.cohort import Cohort
from fem_diffusion.study.parameters import DRIFT
from fem_diffusion.study.rates import Values

MIXTURE_ERROR = 1e-5
"""Allowed in each g, as a share of g(0). It is 0.5% of the least number whose relative error is controlled."""
_RATIO = 2**0.5
"""Between neighbouring m. At 1.7 a steep rise in mortality is not met, and a lower ratio only adds solves."""
_RANGES = ((0.5, 32), (0.25, 64), (1 / 16, 256), (1 / 256, 1024))
"""The least and greatest m to try, as multiples of the kinds' own least and greatest mortality over D."""
_RARE = 1e-3
"""The share of the animals at each extreme that those leave out. A wider range takes them in if it must."""
_FEW_KINDS = 12
"""Up to so many kinds with constant rates are quicker to solve one by one."""
_NAMES = ("D", "k", "homing")

OperatorKey = tuple[tuple[float, ...], ...]
"""The logs of `_NAMES` in each class of ground, when time is scaled so that D is 1 in the first."""


class Mixture(NamedTuple):
    operator: OperatorKey
    mortalities: np.ndarray
    spent: np.ndarray
    """The weight of each steady animal's time in the cohort's time."""
    died: np.ndarray
    """The weight of each steady animal's time in the cohort's deaths."""


def steady_values(operator: OperatorKey, mortality: float) -> Values:
    """Those of one animal of a mixture."""
    named = dict(zip(_NAMES, np.exp(operator), strict=True))
    return Values(mu=np.full(len(operator[0]), mortality), p=np.empty(0), **named)


def operator_of(cohort: Cohort, kind: int) -> OperatorKey | None:
    """None if the kind drifts, dies faster on some ground, or moves in different ways on different days."""
    mu = cohort.history("mu", kind)
    if cohort.has(*DRIFT) or (np.ptp(mu, axis=1) > 1e-12 * mu[:, 0]).any():
        return None
    scale = cohort.history("D", kind)[:, :1]
    scaled = [cohort.history(name, kind) / (1 if name == "k" else scale) for name in _NAMES]
    if not all(np.allclose(array, array[0], rtol=1e-9, atol=0) for array in scaled):
        return None
    with np.errstate(divide="ignore"):
        return tuple(tuple(np.log(array[0]).round(9).tolist()) for array in scaled)


def split(cohort: Cohort, time: float) -> tuple[list[Mixture], list[int]]:
    """For totals up to a time, which may be infinite: the mixtures, and the kinds that must be followed one by one."""
    kinds = range(len(cohort.shares))
    if cohort.steady and len(kinds) <= _FEW_KINDS:
        return [], list(kinds)
    pools: dict[OperatorKey | None, list[int]] = {}
    for kind in kinds:
        pools.setdefault(operator_of(cohort, kind), []).append(kind)
    mixtures = []
    rest = []
    for operator, pool in pools.items():
        worthwhile = not cohort.steady or len(pool) > _FEW_KINDS
        if operator is not None and worthwhile and (mixture := _fit(cohort, pool, operator, time)):
            mixtures.append(mixture)
        else:
            rest += pool
    return mixtures, rest


def _totals(cohort: Cohort, kind: int, time: float, x: np.ndarray) -> np.ndarray:
    """(x, 2): the time spent and the deaths, of a mode of B that decays at the rate x."""
    lengths = cohort.lengths(0, time)
    mu = cohort.history("mu", kind)[:, 0]
    loss = np.maximum(x[:, None] * cohort.history("D", kind)[:, 0] * cohort.activity + mu, 1e-100)
    decay = loss * lengths
    left = np.exp(-np.cumsum(np.column_stack([np.zeros(len(x)), decay[:, :-1]]), axis=1))
    spent = left * -np.expm1(-decay) / loss
    return np.column_stack([spent.sum(axis=1), spent @ mu])


def _fit(cohort: Cohort, kinds: list[int], operator: OperatorKey, time: float) -> Mixture | None:
    """None if no range of m gives the accuracy, as when many animals are still alive at a finite `time`."""
    lifelong = [cohort.lifelong(kind) for kind in kinds]
    if not all(one.mu[0] > 1e-9 and one.D[0] > 0 for one in lifelong):
        return None
    ratios = [(one.mu[0] + 1 / time) / one.D[0] for one in lifelong]
    own = np.quantile(ratios, [_RARE, 1 - _RARE], weights=cohort.shares[kinds], method="inverted_cdf")
    for below, above in _RANGES:
        first, last = np.log([below * min(own), above * max(own)]) / np.log(_RATIO)
        m = _RATIO ** np.arange(np.floor(first), last)
        x = np.append(0, np.geomspace(m[0] / 100, m[-1] * 1000, 12 * len(m)))
        exact = np.tensordot(cohort.shares[kinds], [_totals(cohort, kind, time, x) for kind in kinds], 1)
        basis = m / (x[:, None] + m)
        weights = np.linalg.lstsq(basis, exact, rcond=1e-9)[0]
        if (np.abs(basis @ weights - exact) <= MIXTURE_ERROR * exact[0]).all():
            return Mixture(operator, m, m * weights[:, 0], m * weights[:, 1])
    return None
