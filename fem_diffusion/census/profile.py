"""The peak of a profile likelihood and its interval, for every census method."""

import math
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtri

Curve = Callable[[float], float]
"""The highest log-likelihood at a value of one parameter."""
_LOWEST = -1e12
"""Stands for a likelihood of zero, with which the searches cannot reckon."""


def allowed_drop(level: float) -> float:
    """How far below its peak the log-likelihood lies at the ends of an interval."""
    return float(chdtri(1, 1 - level)) / 2


def peaks(heights: np.ndarray, within: float = np.inf) -> list[int]:
    """The points of a grid that are no lower than their neighbours, and less than `within` below the highest."""
    beside = np.pad(heights, 1, constant_values=-np.inf)
    tops = (heights >= np.maximum(beside[:-2], beside[2:])) & (heights > heights.max() - within)
    return [int(top) for top in np.flatnonzero(tops)]


def refine(curve: Curve, grid: np.ndarray, top: int, tolerance: float) -> float:
    """Where the curve is highest between the neighbours of `grid[top]`."""
    bounds = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
    found = minimize_scalar(lambda at: -max(curve(at), _LOWEST), bounds=bounds, options={"xatol": tolerance})
    return float(found.x)


def limit(
    curve: Curve, peak: float, outwards: Iterable[float], *, height: float, drop: float, tolerance: float
) -> float | None:
    """Where the curve last falls `drop` below the `height` that it has at `peak`, or None if it ends above that.

    `outwards` are points ever further from the peak. All are tried, since the curve may rise again.
    """

    @cache
    def excess(at: float) -> float:
        """The root of the fall is nearly straight, so its crossing is found in few steps."""
        fall = 0.0 if at == peak else height - max(curve(at), _LOWEST)
        return math.sqrt(max(fall, 0.0)) - math.sqrt(drop)

    points = [peak, *outwards]
    last = max(k for k, at in enumerate(points) if excess(at) <= 0)
    if last == len(points) - 1:
        return None
    return float(brentq(excess, points[last], points[last + 1], xtol=tolerance))


def limits(
    curve: Curve, peak: float, grid: np.ndarray, *, height: float, drop: float, tolerance: float
) -> tuple[float | None, float | None]:
    """The lower and the upper `limit`, over a rising grid."""
    lower, upper = (
        limit(curve, peak, side, height=height, drop=drop, tolerance=tolerance)
        for side in (grid[grid < peak][::-1], grid[grid > peak])
    )
    return lower, upper
