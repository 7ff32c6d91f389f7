"""Counts made ready for analysis: densities by time, patch and class, with what the user should know about them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_diffusion.batch import whole
from fem_diffusion.census.counts import Counts
from fem_diffusion.census.dispersal.connectivity import Connectivity
from fem_diffusion.census.dispersal.modes import Estimator, Modes
from fem_diffusion.census.dispersal.read_connectivity import resolve_connectivity
from fem_diffusion.census.options import choice
from fem_diffusion.errors import InputError, listing
from fem_diffusion.readers.findings import quoted
from fem_diffusion.text import counted

CENTRES = ("site", "overall")
_FEWEST_CENSUSES = 5
"""With fewer, the counting error and the noise cannot be told apart however many sites there are."""


@dataclass(frozen=True, eq=False)
class Series:
    """The censuses that a method can use, and the connectivity in the order of their sites."""

    counts: Counts
    """The first class's, cut to the censuses from the first usable one to the last."""
    connectivity: Connectivity
    densities: np.ndarray
    """(times, patches, classes), in counts for a patch of mean size. NaN is a count that is missing or not used."""
    centre: str
    notes: tuple[str, ...]

    @property
    def complete(self) -> np.ndarray:
        """Whether each census has a count from every site."""
        return ~np.isnan(self.densities).any(axis=(1, 2))

    @property
    def starts(self) -> np.ndarray:
        """The complete censuses that are followed by another."""
        return np.flatnonzero(self.complete[:-1] & self.complete[1:])

    @property
    def size(self) -> int:
        """How many counts of the first class are used."""
        return int((~np.isnan(self.densities[..., 0])).sum())

    @property
    def pairs(self) -> int:
        """How many censuses have some site that is counted at the next one too."""
        return int((~np.isnan(np.diff(self.densities[..., 0], axis=0))).any(axis=1).sum())

    @property
    def root_sizes(self) -> np.ndarray:
        """The root of each patch's relative size."""
        sizes = self.connectivity.sizes
        return np.ones(len(self.connectivity)) if sizes is None else np.sqrt(sizes)

    @property
    def has_orthogonal_modes(self) -> bool:
        """They are where every link carries the same flow both ways, and in a one-way ring."""
        C = self.connectivity.matrix * self.root_sizes / self.root_sizes[:, None]
        return bool(np.allclose(C @ C.T, C.T @ C, atol=1e-3 * np.abs(C).max() ** 2))

    @property
    def deviations(self) -> np.ndarray:
        """The centred densities x."""
        return np.asarray(self.densities - np.nanmean(self.densities, axis=0 if self.centre == "site" else (0, 1)))

    def transformed(self, deviations: np.ndarray | None = None) -> tuple[Estimator, np.ndarray]:
        """The paper's estimator, and the modes ψ as one replicate. It leaves out the modes that never vary."""
        estimator = Estimator.of(Modes.of(self.connectivity), self.complete, self.centre)
        psi = estimator.modes.transform(np.nan_to_num(self.deviations if deviations is None else deviations))[:, None]
        before = estimator.pairs(psi)[0]
        variance = estimator.moments(before, before)[0]
        unit = np.sqrt(np.einsum("gii->i", variance).real)
        varying = np.linalg.eigvalsh(variance / unit / unit[:, None]).min(axis=1) > 1e-13
        self.check_varying(varying)
        return replace(estimator, weights=estimator.weights * varying), psi

    def check_varying(self, varying: np.ndarray) -> None:
        """Refuse counts in which fewer than two groups of modes vary, since a line needs two points."""
        if varying.sum() < 2:
            raise InputError(
                f"{self.counts.name}: the series are copies or multiples of one another, so they hold no information "
                "on dispersal. Check that each site and class has its own counts."
            )


def prepare(
    classes: Sequence[Counts], connectivity: Any, *, centre: str, discard: int, gaps: bool = False, **layout: Any
) -> Series:
    """Match the counts of each class to the connectivity. `layout` holds its `sizes`, `scale`, `kernel` and `options`.

    Unless the method can bear `gaps`, a census that lacks any count is left out.
    """
    counts = classes[0]
    notes = [note for each in classes for note in each.notes]
    if len(counts.sites) < 2:
        raise InputError(f"{counts.name}: has only the site {quoted(counts.sites)}. Dispersal needs two or more.")
    values = np.stack([_aligned(each, counts) for each in classes], axis=-1)
    values[: whole("discard", discard, 0)] = np.nan
    if discard:
        notes.append(f"{counts.name}: discarded the first {counted(discard, 'census', 'censuses')}.")
    if gaps:
        _check_length(counts, values)
    else:
        notes.extend(_drop_incomplete(counts, values, discard))
    _check_change(counts, values)
    first, last = np.flatnonzero(~np.isnan(values).all(axis=(1, 2)))[[0, -1]]
    kept = slice(first, last + 1)
    if isinstance(layout.get("sizes"), str) and layout["sizes"] == "means":
        layout["sizes"] = np.nanmean(values[..., 0], axis=0)
    matched = resolve_connectivity(connectivity, counts.sites, **layout)
    densities = values[kept] if matched.sizes is None else values[kept] / matched.sizes[:, None]
    cut = replace(counts, times=counts.times[kept], values=counts.values[kept])
    messages = tuple(dict.fromkeys([*notes, *matched.notes]))
    return Series(cut, matched, densities, choice("centre", centre, CENTRES), messages)


def _aligned(counts: Counts, first: Counts) -> np.ndarray:
    if set(counts.sites) != set(first.sites) or not np.array_equal(counts.times, first.times):
        raise InputError(
            f"{counts.name}: every class needs the same sites, and the same first and last census. Add the missing "
            "rows, with a count of 0 where none were found."
        )
    return counts.values[:, [counts.sites.index(site) for site in first.sites]].astype(float)


def _check_length(counts: Counts, values: np.ndarray) -> None:
    known = ~np.isnan(values[..., 0])
    if (censuses := int(known.any(axis=1).sum())) < _FEWEST_CENSUSES:
        raise InputError(
            f"{counts.name}: has {counted(censuses, 'census', 'censuses')}, and the method needs at least "
            f"{_FEWEST_CENSUSES}. Give a longer series."
        )
    if few := [counts.sites[j] for j in np.flatnonzero(known.sum(axis=0) < 2)]:
        raise InputError(
            f"{counts.name}: has fewer than two counts at {quoted(few)}. Add counts, or leave these sites out of the "
            "counts (--site) and of the connectivity."
        )
    if (known[:-1] & known[1:]).sum() < 2 * _FEWEST_CENSUSES - 2:
        raise InputError(
            f"{counts.name}: hardly any site was counted at two successive censuses. Check the times, or number the "
            "censuses 1, 2, 3, ... and use that as the time."
        )


def _drop_incomplete(counts: Counts, values: np.ndarray, discard: int) -> Iterator[str]:
    """Empty the censuses that lack a count, and say so."""
    gaps = np.isnan(values).any(axis=2)
    complete = ~gaps.any(axis=1)
    needed = 3 * values.shape[2] + 2
    pairs = int((complete[:-1] & complete[1:]).sum())
    worst = [counts.sites[j] for j in np.argsort(-gaps.sum(axis=0), kind="stable") if gaps[discard:, j].any()]
    if pairs < needed:
        mend = "Give a longer series."
        if worst:
            mend = f"Leave out the sites with most gaps ({listing(worst, 5)}), or use the state-space method."
        raise InputError(
            f"{counts.name}: has {counted(pairs, 'pair')} of successive censuses with a count from every site, and the "
            f"method needs at least {needed}. {mend}"
        )
    values[~complete] = np.nan
    if len(lost := counts.times[discard:][~complete[discard:]]):
        yield (
            f"{counts.name}: left out {counted(len(lost), 'census', 'censuses')} that lacked a site's count (times "
            f"{listing(f'{time:g}' for time in lost)}), which leaves {pairs:,} successive pairs."
        )


def _check_change(counts: Counts, values: np.ndarray) -> None:
    """Refuse a site with one count throughout. Two or three counts may be equal by chance."""
    enough = (~np.isnan(values)).sum(axis=0) >= _FEWEST_CENSUSES
    constant = np.nanmax(values, axis=0) == np.nanmin(values, axis=0)
    if still := [counts.sites[j] for j in np.flatnonzero((constant & (enough | constant.all())).any(axis=1))]:
        raise InputError(f"{counts.name}: the count never changes at {quoted(still)}. Check it, or leave the site out.")
