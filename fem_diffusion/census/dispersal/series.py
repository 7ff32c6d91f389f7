"""Counts made ready for analysis: densities by time, patch and class, with what the user should know about them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_diffusion.batch import whole
from fem_diffusion.census.counts import Counts
from fem_diffusion.census.dispersal.connectivity import Connectivity
from fem_diffusion.census.dispersal.modes import Estimator, Modes
from fem_diffusion.census.dispersal.options import choice
from fem_diffusion.census.dispersal.sources import resolve_connectivity
from fem_diffusion.errors import InputError, listing
from fem_diffusion.readers.findings import counted, quoted

CENTRES = ("site", "overall")
FEW_PAIRS = 20
"""The shortest series on which the paper's authors tried the method, and the shortest whose intervals we check."""


@dataclass(frozen=True, eq=False)
class Series:
    counts: Counts
    """The first class's, cut to the censuses from the first complete one to the last."""
    connectivity: Connectivity
    densities: np.ndarray
    """(times, patches, classes), in counts for a patch of mean size; NaN throughout an incomplete census."""
    centre: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def complete(self) -> np.ndarray:
        return ~np.isnan(self.densities[:, 0, 0])

    @property
    def starts(self) -> np.ndarray:
        """The complete censuses that are followed by another."""
        return np.flatnonzero(self.complete[:-1] & self.complete[1:])

    @property
    def deviations(self) -> np.ndarray:
        """The centred densities x."""
        return self.densities - self.densities[self.complete].mean(axis=0 if self.centre == "site" else (0, 1))

    def transformed(self, deviations: np.ndarray | None = None) -> tuple[Estimator, np.ndarray]:
        """The estimator, and the modes ψ as one replicate. Modes that never vary are left out of the regression."""
        estimator = Estimator.of(Modes.of(self.connectivity), self.complete, self.centre)
        psi = estimator.modes.transform(np.nan_to_num(self.deviations if deviations is None else deviations))[:, None]
        before = estimator.pairs(psi)[0]
        variance = estimator.moments(before, before)[0]
        unit = np.sqrt(np.einsum("gii->i", variance).real)
        varying = np.linalg.eigvalsh(variance / unit / unit[:, None]).min(axis=1) > 1e-13
        if varying.sum() < 2:
            raise InputError(
                f"{self.counts.name}: the series are copies or multiples of one another, so they hold no information "
                "on dispersal. Check that each site and class has its own counts."
            )
        return replace(estimator, weights=estimator.weights * varying), psi


def prepare(classes: Sequence[Counts], connectivity: Any, *, centre: str, discard: int, **layout: Any) -> Series:
    """Match the counts of each class to the connectivity. `layout` holds its `sizes`, `scale` and `kernel`."""
    counts, notes = classes[0], [note for each in classes for note in each.notes]
    if len(counts.sites) < 2:
        raise InputError(f"{counts.name}: has only the site {quoted(counts.sites)}. Dispersal needs two or more.")
    values = np.stack([_aligned(each, counts) for each in classes], axis=-1)
    values[: whole("discard", discard, 0)] = np.nan
    kept = _usable(counts, values, discard, notes)
    values = np.where(np.isnan(values).any(axis=(1, 2), keepdims=True), np.nan, values)[kept]
    means = np.nanmean(values[..., 0], axis=0)
    if isinstance(layout.get("sizes"), str) and layout["sizes"] == "means":
        layout["sizes"] = means
    matched = resolve_connectivity(connectivity, counts.sites, **layout)
    densities = values if matched.sizes is None else values / matched.sizes[:, None]
    cut = replace(counts, times=counts.times[kept], values=counts.values[kept])
    series = Series(cut, matched, densities, choice("centre", centre, CENTRES), (), ())
    return replace(series, notes=tuple(dict.fromkeys([*notes, *matched.notes])), warnings=tuple(_doubts(series)))


def _aligned(counts: Counts, first: Counts) -> np.ndarray:
    if set(counts.sites) != set(first.sites) or not np.array_equal(counts.times, first.times):
        raise InputError(
            f"{counts.name}: every class needs the same sites, and the same first and last census. Add the missing "
            "rows, with a count of 0 where none were found."
        )
    return counts.values[:, [counts.sites.index(site) for site in first.sites]].astype(float)


def _usable(counts: Counts, values: np.ndarray, discard: int, notes: list[str]) -> slice:
    """The censuses from the first complete one to the last."""
    gaps = np.isnan(values).any(axis=2)
    complete, needed = ~gaps.any(axis=1), 3 * values.shape[2] + 2
    pairs = int((complete[:-1] & complete[1:]).sum())
    worst = [counts.sites[j] for j in np.argsort(-gaps.sum(axis=0), kind="stable") if gaps[discard:, j].any()]
    if pairs < needed:
        mend = f"Leave out the sites with most gaps ({listing(worst, 5)})." if worst else "Give a longer series."
        raise InputError(
            f"{counts.name}: has {counted(pairs, 'pair')} of successive censuses with a count from every site, and the "
            f"method needs at least {needed}. {mend}"
        )
    if still := [counts.sites[j] for j in np.flatnonzero((np.ptp(values[complete], axis=0) == 0).any(axis=1))]:
        raise InputError(f"{counts.name}: the count never changes at {quoted(still)}. Check it, or leave the site out.")
    if discard:
        notes.append(f"{counts.name}: discarded the first {counted(discard, 'census', 'censuses')}.")
    if len(lost := counts.times[discard:][~complete[discard:]]):
        notes.append(
            f"{counts.name}: left out {counted(len(lost), 'census', 'censuses')} that lacked a site's count (times "
            f"{listing(f'{time:g}' for time in lost)}), which leaves {pairs:,} successive pairs."
        )
    first, last = np.flatnonzero(complete)[[0, -1]]
    return slice(first, last + 1)


def _doubts(series: Series) -> list[str]:
    doubts, known = [], series.densities[series.complete]
    if len(series.starts) < FEW_PAIRS - 1:
        doubts.append(
            f"There are only {len(series.starts)} pairs of successive censuses. With fewer than {FEW_PAIRS} censuses "
            "the estimates are biased, and the intervals may be too narrow."
        )
    means, spread = known.mean(axis=0)[:, 0], known.std(axis=0)[:, 0]
    if series.centre == "overall" and means.var() > 0.25 * (spread**2).mean():
        doubts.append(
            "The sites' mean densities differ, which centring on the overall mean mistakes for slow change. "
            'Centre on each site\'s own mean (centre="site").'
        )
    elif known.min() >= 0 and means.max() > 2 * means.min() and np.ptp(means) > spread.max():
        doubts.append(
            f"The sites' mean densities run from {means.min():.3g} to {means.max():.3g}, but the method takes them to "
            'be equal. If the patches differ in size, give `sizes`; sizes="means" takes them from the counts.'
        )
    return doubts
