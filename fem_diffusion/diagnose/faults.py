"""Tests aimed at the ways in which real animals depart from the model, and the choice of those to name.

Each statistic is near to the score of its fault: what a data set would gain in likelihood from a little of it. One
fault shows in the statistics of others too, but most in its own. So the strongest is named first, and the rest are
judged by what they add to it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from fem_diffusion.diagnose.monte_carlo import after_refit, cell_deviates, discrepancy, share_as_large
from fem_diffusion.diagnose.replicates import Chances, Draws
from fem_diffusion.simulate.animals import shifted

_MOBILITY = 1.1 * np.sqrt(3)
"""The test for classes tries a normal spread of 1.1 in log D, by the three-point Gauss–Hermite rule: this far each
way."""
_TYPICAL = 4.0
"""That rule's weight in the middle, where each side has 1."""
_MOST_GAIN = 4.0
"""Of one fate, in log-likelihood. More would let a single misread mark pass for a class of movers."""
_TESTABLE = 0.05
"""The least share of a statistic's variance that a refit must leave. With less, the model has that fault in it."""
_CLEAR = 0.02
"""The p-value at which a fault is named. A greater one names true faults sooner, and false ones more often."""
_ECHO = 1e-3
"""The same for a fault that may be only an echo of one of the whole study that is named already."""
COUNTED = ("site", "day")
"""The faults whose statistics are the counts of the panel with that name."""


class Test(NamedTuple):
    """Of one fault."""

    p: np.ndarray
    """By data set."""
    log_p: float
    """Of the real one, by the normal approximation. It ranks faults that are beyond all the simulations."""
    deviates: np.ndarray
    """The real data set's residuals, by column of the statistic."""
    one_cell: bool = False
    """Whether a single site or day departs by itself."""


def _gain_from_classes(draws: Draws) -> np.ndarray:
    """Each data set's gain in log-likelihood from animals that differ for life in D."""
    parts = [draws.chances(shifted(draws.animals, "D", sign * _MOBILITY)) for sign in (-1, 1)]
    parts.append(draws.own._replace(share=_TYPICAL * draws.own.share))
    return np.asarray(draws.counts @ draws.gain(Chances.mixed(parts), _MOST_GAIN))


def _given_release(draws: Draws, values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Each data set's sum of values over some recaptures, less their mean for the release. So it tells where the
    animals went, and not how many were found."""
    release = draws.recaptures.release
    weight = draws.counts.sum(axis=0) * among
    mean = np.bincount(release, weight * values) / np.maximum(np.bincount(release, weight), 1)
    return np.asarray(draws.counts @ (among * (values - mean[release])))


def _beyond(values: np.ndarray, others: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What `others` do not explain of some values. The real data set may be far out in them, so it has no say."""
    known = after_refit(others, basis)
    centred = values - values[1:].mean(axis=0)
    return np.asarray(values - known @ np.linalg.lstsq(known[1:], centred[1:])[0])


def _of_moves(draws: Draws, basis: np.ndarray) -> dict[str, np.ndarray]:
    found = draws.recaptures
    moved = found.distance > 0
    every = np.ones(len(found), bool)
    weights = draws.counts.sum(axis=0) * moved
    reach = np.quantile(found.distance, 0.8, weights=weights, method="inverted_cdf")

    # A drift weighs a path by its step. The longest steps count no more than long ones.
    step = found.step / np.maximum(found.distance, reach)[:, None]
    direction = np.column_stack([_given_release(draws, axis, moved) for axis in step.T])

    # By Girsanov's formula, a weak pull towards home weighs a path by minus its last squared distance from there.
    from_home = np.minimum(np.hypot(*(found.step - found.homeward).T) / reach, 2)
    nearness = _given_release(draws, -(from_home**2), every)

    # A few far movers inflate D, and make all others seem near to home. So the usual pace is taken out.
    pace = found.distance**2 / found.wait
    pace = np.minimum(pace / np.quantile(pace, 0.8, weights=weights, method="inverted_cdf"), 4)
    home_range = _beyond(nearness, _given_release(draws, pace, every)[:, None], basis)

    homeward = found.homeward / np.maximum(np.hypot(*found.homeward.T), reach)[:, None]
    returns = _given_release(draws, (step * homeward).sum(axis=1), moved)
    return {"direction": direction, "home_range": home_range, "returns": returns, "classes": _gain_from_classes(draws)}


def statistics(draws: Draws, basis: np.ndarray) -> dict[str, np.ndarray]:
    """(data sets, columns) for each fault but those of sites and days. More of one column is more of the fault.

    `returns` is a second test of home ranges, from the directions of moves alone.
    """
    # A loss after marking thins the fates of first releases by a common factor.
    loss = -1.0 * (draws.releases.depth == 0) / np.maximum(draws.table[:, -1], 0.05)
    found = {"marking": draws.counts @ loss[draws.recaptures.release]}
    if (draws.recaptures.distance > 0).any():
        found |= _of_moves(draws, basis)
    return {name: values.reshape(len(values), -1) for name, values in found.items()}


def _worst_cell(counts: np.ndarray, basis: np.ndarray) -> Test | None:
    cells = int(counts.any(axis=0).sum())
    if cells < 2:
        return None
    deviates = cell_deviates(counts, basis)
    worst = np.abs(deviates).max(axis=1)
    p = share_as_large(worst)
    log_p = float(np.log(2 * cells) + log_ndtr(-worst[0]))
    return Test(p, log_p, deviates[0], one_cell=bool(p[0] <= _CLEAR))


def _any_cells(counts: np.ndarray, basis: np.ndarray) -> Test | None:
    """Sites or days may depart one by one, or all a little. This takes the stronger sign, and allows for having two."""
    worst = _worst_cell(counts, basis)
    if worst is None:
        return None
    scatter = np.cbrt(discrepancy(counts, basis))  # the cube root of a sum of squares is nearly normal
    log_p = float(log_ndtr((scatter[1:].mean() - scatter[0]) / (scatter[1:].std() + 1e-12)))
    p = share_as_large(-np.minimum(worst.p, share_as_large(scatter)))
    return worst._replace(p=p, log_p=min(worst.log_p, log_p) + np.log(2))


def _score_test(name: str, values: np.ndarray, basis: np.ndarray) -> Test | None:
    """None if the study cannot show this fault, or the refit would absorb it."""
    left = after_refit(values, basis)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(left[1:].T)))
    free = variances > _TESTABLE * np.var(values[1:] @ axes, axis=0) + 1e-12
    if not free.any():
        return None
    normal = left @ axes[:, free] / np.sqrt(variances[free])
    if name == "direction":
        squares = (normal**2).sum(axis=1)
        return Test(share_as_large(squares), float(-squares[0] / 2), left[0])
    normal = normal[:, 0] * axes[0, 0]
    return Test(share_as_large(normal), float(log_ndtr(-normal[0])), normal[:1])


def tests_of(faults: dict[str, np.ndarray], basis: np.ndarray, *, scatter: bool = False) -> dict[str, Test]:
    """Of all the faults that can be tested. Sites and days are tested by the worst one, and also by their `scatter`."""
    of_cells = _any_cells if scatter else _worst_cell
    found = {
        name: of_cells(values, basis) if name in COUNTED else _score_test(name, values, basis)
        for name, values in faults.items()
    }
    return {name: test for name, test in found.items() if test is not None}


def named(faults: dict[str, np.ndarray], basis: np.ndarray) -> dict[str, Test]:
    """The faults that the real data set shows, the strongest first."""
    left = dict(faults)
    found: dict[str, Test] = {}
    if (returns := left.pop("returns", None)) is not None:
        classes = _score_test("classes", left["classes"], basis)
        if classes is not None and classes.p[0] <= _CLEAR:  # stayers keep near their first site without any home
            left["home_range"] = returns
    while left:
        tests = tests_of(left, basis, scatter=True)
        most = np.log(_ECHO) if set(found) - set(COUNTED) else np.inf
        clear = [name for name, test in tests.items() if test.p[0] <= _CLEAR and test.log_p <= most]
        if not clear:
            break
        name = min(clear, key=lambda name: tests[name].log_p)
        found[name] = tests[name]
        values = left.pop(name)
        if name in COUNTED:
            values = values[:, [np.abs(found[name].deviates).argmax()]]
        left = {other: _beyond(theirs, values, basis) for other, theirs in left.items()}
    return found
