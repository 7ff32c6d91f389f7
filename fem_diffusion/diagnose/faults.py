"""Tests aimed at the ways in which real animals depart from the model, and the choice of those to name.

Each statistic is near to the score of its fault: what a data set would gain in likelihood from a little of it. One
fault shows in the statistics of others too, but most in its own. So the strongest is named first, and the rest are
judged by what they add to it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from fem_diffusion.diagnose.monte_carlo import after_refit, cell_deviates, share_as_large
from fem_diffusion.diagnose.replicates import Chances, Draws
from fem_diffusion.simulate.animals import shifted

_MOBILITY = 1.1 * np.sqrt(3)
_TYPICAL = 4.0
"""The test for classes tries a normal spread of 1.1 in log mobility, by the three-point Gauss–Hermite rule: this far
each way, and so many times as many animals in the middle."""
_MOST_GAIN = 4.0
"""Of one fate, in log-likelihood. More would let a single misread mark pass for a class of movers."""
_TESTABLE = 0.05
"""The least share of a statistic's variance that a refit must leave. With less, the model has that fault in it."""
_CLEAR = 0.02
_ECHO = 1e-3
"""The p-value at which a fault is named; and that for one that may be only an echo of a fault of the whole study."""
_COUNTED = ("site", "day")


class Test(NamedTuple):
    """Of one fault."""

    p: np.ndarray
    """By data set."""
    log_p: float
    """Of the real one, by the normal approximation. It ranks faults that are beyond all the simulations."""
    deviates: np.ndarray
    """The real data set's residuals, by column of the statistic."""


def classes_gain(draws: Draws, parameter: str) -> np.ndarray:
    """Each data set's gain from animals that differ for life in D, or in the contrasts of k."""
    parts = [draws.chances(shifted(draws.animals, parameter, sign * _MOBILITY)) for sign in (-1, 1)]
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
    return np.asarray(values - known @ np.linalg.lstsq(known[1:], (values - values[1:].mean(axis=0))[1:])[0])


def statistics(draws: Draws, basis: np.ndarray) -> dict[str, np.ndarray]:
    """(data sets, columns) for each fault but those of single sites and days. More of one column is more of it.

    `returns` is a second test of home ranges, from the directions of moves alone.
    """
    found = draws.recaptures
    releases = draws.releases
    moved = found.distance > 0
    weight = draws.counts.sum(axis=0)
    # A loss after marking thins the fates of first releases by a common factor.
    loss = -1.0 * (releases.depth == 0) / np.maximum(draws.table[:, -1], 0.05)
    tests = {"marking": draws.counts @ loss[found.release]}
    if moved.any():
        reach = np.quantile(found.distance, 0.8, weights=weight * moved, method="inverted_cdf")
        # A drift weighs a path by its step. The longest steps count no more than long ones.
        step = found.step / np.maximum(found.distance, reach)[:, None]
        tests["direction"] = np.column_stack([_given_release(draws, axis, moved) for axis in step.T])
        # By Girsanov's formula, a weak pull towards home weighs a path by minus its last squared distance from there.
        from_home = np.minimum(np.hypot(*(found.step - found.homeward).T) / reach, 2)
        # A few far movers inflate D, and make all others seem near to home. So the usual pace is taken out.
        pace = found.distance**2 / found.wait
        every = np.ones(len(found), bool)
        pace = np.minimum(pace / np.quantile(pace, 0.8, weights=weight * moved, method="inverted_cdf"), 4)
        tests["home_range"] = _beyond(
            _given_release(draws, -(from_home**2), every), _given_release(draws, pace, every)[:, None], basis
        )
        homeward = found.homeward / np.maximum(np.hypot(*found.homeward.T), reach)[:, None]
        tests["returns"] = _given_release(draws, (step * homeward).sum(axis=1), moved)
        tests["classes"] = classes_gain(draws, "D")
    return {name: values.reshape(len(values), -1) for name, values in tests.items()}


def test(name: str, values: np.ndarray, basis: np.ndarray) -> Test | None:
    """None if the study cannot show this fault, or the refit would absorb it."""
    if name in _COUNTED:
        deviates = cell_deviates(values, basis)
        cells = int(values.any(axis=0).sum())
        worst = np.abs(deviates).max(axis=1)
        log_p = float(np.log(2 * max(cells, 1)) + log_ndtr(-worst[0]))
        return Test(share_as_large(worst), log_p, deviates[0]) if cells > 1 else None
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


def tests_of(faults: dict[str, np.ndarray], basis: np.ndarray) -> dict[str, Test]:
    """Of all the faults that can be tested."""
    found = {name: test(name, values, basis) for name, values in faults.items()}
    return {name: one for name, one in found.items() if one is not None}


def named(faults: dict[str, np.ndarray], basis: np.ndarray) -> dict[str, Test]:
    """The faults that the real data set shows, the strongest first."""
    left = dict(faults)
    found = dict[str, Test]()
    if (returns := left.pop("returns", None)) is not None:
        classes = test("classes", left["classes"], basis)
        if classes is not None and classes.p[0] <= _CLEAR:  # stayers keep near their first site without any home
            left["home_range"] = returns
    while True:
        tests = tests_of(left, basis)
        most = np.log(_ECHO) if set(found) - set(_COUNTED) else 0.0
        clear = [name for name, one in tests.items() if one.p[0] <= _CLEAR and one.log_p <= most]
        if not clear:
            return found
        name = min(clear, key=lambda name: tests[name].log_p)
        found[name] = tests[name]
        values = left.pop(name)
        if name in _COUNTED:
            values = values[:, [np.abs(found[name].deviates).argmax()]]
        left = {other: _beyond(theirs, values, basis) for other, theirs in left.items()}
