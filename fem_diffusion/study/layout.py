"""What holds for all the values that a model can take, and lets the solvers share work."""

from dataclasses import dataclass

import numpy as np

from fem_diffusion.study.rates import Rates, Values
from fem_diffusion.study.timeline import Timeline

_DIGITS = 9
"""Link values that agree to so many decimals differ only by rounding."""


def _rounded(array: np.ndarray) -> np.ndarray:
    return np.round(np.clip(array, -1e12, 1e12), _DIGITS) + 0.0  # adding 0 turns -0 into 0


def _kinds(axis: int, *arrays: np.ndarray) -> np.ndarray:
    """For each place along an axis, a number that it shares with the places where all the arrays are the same."""
    rows = np.hstack([_rounded(np.moveaxis(array, axis, 0)).reshape(array.shape[axis], -1) for array in arrays])
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows], dtype=int)


def _along(direction: np.ndarray, moves: np.ndarray) -> bool:
    """Whether every row of `moves` is a multiple of a unit vector."""
    return not _rounded(moves - np.outer(moves @ direction, direction)).any()


def _axis(operator: np.ndarray, other: np.ndarray) -> tuple[np.ndarray | None, bool]:
    """`Layout.operator_axis` and `fixed_axis`, from each group's operator at two unrelated values."""
    between_groups = np.vstack([operator - operator[0], other - other[0]])
    if not np.isfinite(between_groups).all() or not _rounded(between_groups).any():
        return None, False
    widest = between_groups[np.abs(between_groups).sum(axis=1).argmax()]
    direction = widest / np.linalg.norm(widest)
    if not _along(direction, between_groups):
        return None, False
    return direction, _along(direction, other - operator)


@dataclass(frozen=True, eq=False)
class Layout:
    timeline: Timeline
    group: np.ndarray
    """Each individual's group."""
    movement_kind: np.ndarray
    """Spans with the same number have the same D, k, drift and homing."""
    loss_kind: np.ndarray
    """Spans with the same number have the same mu, and the same rate in each trap."""
    uniform_mu: bool
    """Whether mortality is the same in all habitats."""
    drifts: bool
    operator: np.ndarray | None
    """Groups with the same number differ in movement only by a common factor on D, and in mu only by what all
    habitats share. None if a group's own movement changes with time in any other way."""
    fixed_operator: bool
    """Whether no coefficient can change anything else."""
    homing: bool = False
    """Whether any animal flies home. The groups of one operator may differ in how often."""
    operator_axis: np.ndarray | None = None
    """The one direction, in the habitats' log k and then their log ratios of D, in which the operators differ at any
    values. None if there are several, or none."""
    fixed_axis: bool = False
    """Whether the coefficients can move the operators only in that direction."""

    @classmethod
    def of(cls, timeline: Timeline, group: np.ndarray, rates: Rates, other: Rates) -> "Layout":
        """From a model's rates at two unrelated values of its coefficients."""
        uniform_mu = bool((_rounded(rates.mu) == _rounded(rates.mu[:, :, :1])).all())
        drifts = bool(rates.drift_x.any() or rates.drift_y.any())

        def operator_of(one: Rates) -> np.ndarray:
            """All that a common factor on D, and a common mortality, leave as it is."""
            parts = [one.k, one.D - one.D[:, :, :1]]
            if not uniform_mu:
                parts += [one.mu, one.D, np.broadcast_to(timeline.spans.activity[:, None], one.D.shape)]
            return np.concatenate(parts, axis=2)

        trapping = timeline.trapping
        catching = np.zeros((*rates.mu.shape[:2], trapping.site.max(initial=0) + 1))
        catching[:, trapping.span, trapping.site] = rates.rate
        operator = operator_of(rates)
        steady = not drifts and not _kinds(1, operator).any() and (uniform_mu or timeline.spans.activity[0] > 0)
        axis = _axis(operator[:, 0], operator_of(other)[:, 0]) if steady and uniform_mu else (None, False)
        return cls(
            timeline,
            group,
            _kinds(1, rates.D, rates.k, rates.drift_x, rates.drift_y, rates.homing),
            _kinds(1, rates.mu, catching),
            uniform_mu,
            drifts,
            _kinds(0, operator[:, :1]) if steady else None,
            bool((_rounded(operator) == _rounded(operator_of(other))).all()),
            bool(np.isfinite(rates.homing).any()),
            *axis,
        )

    @classmethod
    def alike(cls, timeline: Timeline, animals: int, values: Values) -> "Layout":
        """For animals that all have the same values: these, or any others with as uniform a mu, and the same terms."""
        uniform_mu = bool(np.ptp(values.mu) == 0)
        drifts = bool(values.drift_x.any() or values.drift_y.any())
        spans = np.zeros(len(timeline.spans.start), int)
        activity = timeline.spans.activity
        steady = not drifts and (uniform_mu or activity.min() == activity.max() > 0)
        operator = np.zeros(1, int) if steady else None
        return cls(
            timeline,
            np.zeros(animals, int),
            spans,
            spans,
            uniform_mu,
            drifts,
            operator,
            fixed_operator=False,
            homing=bool(values.homing.any()),
        )
