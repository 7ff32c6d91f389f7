"""Counts that are not small deviations from one equilibrium, whichever method is fitted to them."""

from collections.abc import Iterator

import numpy as np

from fem_diffusion.census.dispersal.series import Series
from fem_diffusion.errors import Caution, listing

_MANY_ZEROS = 0.15
"""The share of zeros among all the counts that earns a warning."""
_MOSTLY_ZERO = 0.5
"""Likewise at one site."""
_STRAY = 7.0
"""Standard deviations from its site's mean at which a count is an outlier."""
_HEAVY = 0.05
"""An outlier with this share of all the variance can move the estimates alone."""
_SURE = 4.0
"""Standard errors. Linear counts pass it less than once in 10,000 times."""
_ALTERNATING = -0.93
"""An autocorrelation below this is a two-year cycle, or so near to one that the counts cannot tell."""
_SWINGING = -0.7
"""Below this it is a two-year cycle too, if large swings are damped more than small ones."""
_DELAYED = -0.25
"""A partial autocorrelation at lag 2 below this shows in a plot as cycles."""
_CURVED = 0.1
"""The share of the unexplained variance that a curve must explain to matter."""


def of_counts(series: Series) -> Iterator[Caution]:
    """Warnings of unequal means, of many zeros, of a stray count, and of cycles."""
    yield from _unequal_means(series)
    zeros = [caution for each in series.densities.transpose(2, 0, 1) for caution in _zeros(series, each)]
    yield from zeros[:1]
    if not zeros:
        yield from _stray(series)
        yield from _cycles(series)


def _unequal_means(series: Series) -> Iterator[Caution]:
    densities = series.densities[..., 0]
    means = np.nanmean(densities, axis=0)
    sd = np.nanstd(densities, axis=0)
    if series.centre == "overall" and means.var() > 0.25 * (sd**2).mean():
        yield Caution(
            "assumption",
            "The sites' mean densities differ, which centring on the overall mean mistakes for slow change. "
            'Centre on each site\'s own mean (centre="site").',
        )
    elif np.nanmin(densities) >= 0 and means.max() > 2 * means.min() and np.ptp(means) > sd.max():
        yield Caution(
            "assumption",
            f"The sites' mean densities run from {means.min():.3g} to {means.max():.3g}, but the method takes them to "
            'be equal. If the patches differ in size, give `sizes`; sizes="means" takes them from the counts.',
        )


def _zeros(series: Series, densities: np.ndarray) -> Iterator[Caution]:
    if np.nanmin(densities) < 0:  # deviations, among which 0 is ordinary
        return
    zeros = (densities == 0).sum(axis=0)
    known = (~np.isnan(densities)).sum(axis=0)
    share = zeros.sum() / known.sum()
    empty = [series.counts.sites[j] for j in np.flatnonzero(zeros > _MOSTLY_ZERO * known)]
    if share > _MANY_ZEROS or empty:
        where = f", and most of those at {listing(empty, 5)}" if empty and share < _MOSTLY_ZERO else ""
        yield Caution(
            "zeros",
            f"{share:.0%} of the counts are zero{where}. Such counts are not small deviations from an equilibrium, as "
            "the linear model needs, so a and m cannot be trusted. Join neighbouring sites, or keep to those that stay "
            "occupied. If a zero means that no count was made, empty the cell.",
        )


def _stray(series: Series) -> Iterator[Caution]:
    squares = series.deviations[..., 0] ** 2
    time, site = np.unravel_index(np.nanargmax(squares), squares.shape)
    own = np.delete(series.densities[:, site, 0], time)
    usual = max(np.nanvar(own), np.nanmedian(np.nanmean(squares, axis=0)))
    far = (series.densities[time, site, 0] - np.nanmean(own)) ** 2 > _STRAY**2 * usual
    if far and squares[time, site] > _HEAVY * np.nansum(squares):
        counts = series.counts
        yield Caution(
            "misfit",
            f"{counts.name}: the count of {counts.values[time, site]:g} at '{counts.sites[site]}', time "
            f"{counts.times[time]:g}, is far from that site's others, and weighs heavily on a and m. If it is a slip, "
            "or stands for no count, correct or empty the cell.",
        )


def _cycles(series: Series) -> Iterator[Caution]:
    """Each site's standardised counts are regressed on their own past, all sites together."""
    densities = series.densities[..., 0]
    sd = np.nanstd(densities, axis=0)
    x = (densities - np.nanmean(densities, axis=0)) / np.where(sd > 0, sd, np.nan)
    rows = np.stack([x[2:], x[1:-1], x[:-2]])
    known = ~np.isnan(rows).any(axis=0)
    if known.sum() < 15:
        return
    now, last, before = (np.where(known, row, 0) for row in rows)
    censuses = known.sum() / known.any(axis=0).sum() + 2
    first = np.vdot(now, last) / np.sqrt(np.vdot(now, now) * np.vdot(last, last))
    delayed, delayed_error = _partial_correlation(now, [last], before, known)
    delayed += 2 / censuses  # what centring a short series takes off
    curved, curved_error = _partial_correlation(now, [last], last**2, known)
    is_curved = curved**2 > _CURVED and abs(curved) > _SURE * curved_error
    one_class = series.densities.shape[2] == 1  # two species may cycle within the linear model

    damped, damped_error = _partial_correlation(now, [last, last**2], last**3, known)
    self_sustained = first < _SWINGING and damped > 3 * damped_error
    if first < _ALTERNATING or self_sustained or (is_curved and first < -0.1):
        how = "from high to low and back"
    elif one_class and delayed < min(_DELAYED, -_SURE * delayed_error):
        turn = np.clip(first * (1 - delayed) / (2 * np.sqrt(-delayed)), -1, 0.98)
        how = f"about every {2 * np.pi / np.arccos(turn):.0f} censuses"
    else:
        if is_curved:
            yield Caution(
                "misfit",
                "A count depends on the one before along a curve, not a line. The counts stray too far from an "
                "equilibrium for the linear model, so a and m may be biased.",
            )
        return
    yield Caution(
        "cycles",
        f"The counts cycle, {how}, and do not return to an equilibrium. The linear model, and with it m, cannot be "
        "trusted.",
    )


def _partial_correlation(
    response: np.ndarray, given: list[np.ndarray], term: np.ndarray, known: np.ndarray
) -> tuple[float, float]:
    """The partial correlation with one more term, and its standard error, which allows for sites that move together."""
    design = np.column_stack([np.ones(known.sum()), *(each[known] for each in given)])
    left = np.zeros((2, *known.shape))
    for out, each in zip(left, (response, term), strict=True):
        out[known] = each[known] - design @ np.linalg.lstsq(design, each[known], rcond=None)[0]
    norm = np.prod(np.linalg.norm(left, axis=(1, 2)))
    if not norm > 1e-9:
        return 0.0, np.inf
    by_census = (left[0] * left[1]).sum(axis=1) / norm
    used = known.sum(axis=1) / known.sum()
    error = np.linalg.norm(by_census - used * by_census.sum())
    return float(by_census.sum()), float(max(error, known.sum() ** -0.5))
