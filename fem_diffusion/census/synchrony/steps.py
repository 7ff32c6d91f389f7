"""The steps from one census to the next, and the rules for which of them can be used."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_diffusion.batch import whole
from fem_diffusion.census.counts import Counts
from fem_diffusion.census.options import bounded
from fem_diffusion.census.synchrony.covariates import Covariates
from fem_diffusion.errors import Caution, InputError, listing
from fem_diffusion.readers.findings import quoted
from fem_diffusion.text import counted

_PAPER_STEPS = 14
"""The paper used only series of 15 years or more."""
_PRESENCE = 20
"""A count of 1 at a site whose median is above this may only mean "present"."""


@dataclass(frozen=True, eq=False)
class Steps:
    """Arrays of sites by steps. Where a step is not `used`, the sizes are 1 and the covariates 0."""

    sites: tuple[str, ...]
    times: np.ndarray
    """The time at the end of each step."""
    used: np.ndarray
    before: np.ndarray
    after: np.ndarray
    names: tuple[str, ...]
    covariates: np.ndarray
    """With a last axis for the `names`."""
    demographic: np.ndarray
    """Each site's demographic variance."""

    def of(self, chosen: np.ndarray) -> "Steps":
        """The steps of the sites where `chosen` is true."""
        arrays = {
            name: getattr(self, name)[chosen] for name in ("used", "before", "after", "covariates", "demographic")
        }
        return replace(self, sites=tuple(self.named(chosen)), **arrays)

    def named(self, chosen: np.ndarray) -> list[str]:
        return [site for site, keep in zip(self.sites, chosen, strict=True) if keep]

    def without_covariates(self) -> "Steps":
        return replace(self, names=(), covariates=self.covariates[:, :, :0])


@dataclass
class Messages:
    """What was assumed, what puts the results in doubt, and why each site that was left out was."""

    notes: list[str]
    warnings: list[str]
    left_out: dict[str, str]

    def leave_out(self, steps: Steps, chosen: np.ndarray, reason: str, mend: str) -> Steps:
        """The steps without the `chosen` sites. Leaving out all of them is an error."""
        if chosen.all():
            raise InputError(f"No site can be fitted: each {reason}. {mend}")
        if names := steps.named(chosen):
            self.left_out |= dict.fromkeys(names, reason)
            self.warnings.append(
                Caution(
                    "few_data",
                    f"Left out {len(names):,} of {counted(len(steps.sites), 'site')}, as each {reason}: "
                    f"{listing(names)}. {mend}",
                )
            )
        return steps.of(~chosen)


def usable_steps(
    counts: Counts,
    covariates: Covariates | None,
    demographic_variance: Any,
    messages: Messages,
    *,
    min_count: float,
    min_steps: int,
) -> Steps:
    """The steps with a positive count at both ends and known covariates, at the sites that have enough of them."""
    sizes = _positive(counts, float(bounded("min_count", min_count)), messages)
    names, values = covariates[:2] if covariates else ((), np.empty((len(sizes), sizes.shape[1] - 1, 0)))
    counted_twice = np.isfinite(sizes[:, :-1] + sizes[:, 1:])
    used = counted_twice & np.isfinite(values).all(axis=2)
    if covariates and (lost := counted_twice & ~used).any():
        times = listing(f"{time:g}" for time in counts.times[:-1][lost.any(axis=0)])
        messages.warnings.append(
            Caution(
                "few_data",
                f"{covariates.source}: has no values for the times {times}. Left out the "
                f"{counted(int(lost.sum()), 'step')} from those censuses, also from the fits without covariates.",
            )
        )
    ends = (np.where(used, sizes[:, :-1], 1.0), np.where(used, sizes[:, 1:], 1.0))
    demographic = by_site("demographic_variance", demographic_variance, counts.sites)
    steps = Steps(counts.sites, counts.times[1:], used, *ends, names, np.where(used[..., None], values, 0), demographic)
    least = max(whole("min_steps", min_steps, 1), len(names) + 4)
    reason = f"has fewer than {least} steps between consecutive counts in {counts.name}"
    mend = f"The option 'min_steps' sets this limit, down to {len(names) + 4}."
    steps = messages.leave_out(steps, used.sum(axis=1) < least, reason, mend)
    if names:
        reason = f"has covariates ({listing(names)}) that are constant, or follow from each other, over its steps"
        steps = messages.leave_out(steps, _collinear(steps), reason, "Choose fewer covariates with 'use'.")
    _cautions(steps, messages)
    return steps


def by_site(name: str, value: Any, sites: tuple[str, ...], least: float = 0.0, *, above: bool = False) -> np.ndarray:
    """One number for each site, from one for all, a list, or a map from site."""
    if hasattr(value, "items"):
        given: Mapping[str, Any] = {str(site): item for site, item in value.items()}
        if absent := [site for site in sites if site not in given]:
            raise InputError(f"{name} has no value for {quoted(absent)}. Give one number, or one for each site.")
        value = [given[site] for site in sites]
    array = bounded(name, value, least, above=above)
    if array.shape not in ((), (len(sites),)):
        raise InputError(f"{name} has {array.size} values. Give one, or one for each of the {len(sites)} sites.")
    return np.broadcast_to(array, len(sites)).copy()


def _positive(counts: Counts, min_count: float, messages: Messages) -> np.ndarray:
    """Sites by times, with zeros and counts below `min_count` as gaps."""
    sizes = counts.values.T
    if (sizes < 0).any():
        raise InputError(f"{counts.name}: has negative values. Synchrony needs counts, not deviations from a mean.")
    zero = sizes == 0
    small = (sizes > 0) & (sizes < min_count)
    if zero.any():
        messages.warnings.append(
            Caution(
                "zeros",
                f"{counts.name}: {counted(int(zero.sum()), 'zero count')} ({_cases(counts, zero)}). A zero has no "
                "logarithm, so the steps to and from it are left out: the fits describe sites while they are occupied.",
            )
        )
    if small.any():
        messages.notes.append(
            f"{counts.name}: took {counted(int(small.sum()), 'count')} below {min_count:g} as missing "
            f"({_cases(counts, small)})."
        )
    return np.where(zero | small, np.nan, sizes)


def _cases(counts: Counts, chosen: np.ndarray) -> str:
    return listing((f"{counts.sites[site]} at {counts.times[time]:g}" for site, time in np.argwhere(chosen)), 3)


def _collinear(steps: Steps) -> np.ndarray:
    found = []
    for values, used in zip(steps.covariates, steps.used, strict=True):
        centred = values[used] - values[used].mean(axis=0)
        norms = np.linalg.norm(centred, axis=0)
        constant = (norms <= 1e-12 * np.linalg.norm(values[used], axis=0)).any()
        found.append(constant or np.linalg.svd(centred / norms, compute_uv=False).min() < 1e-4)
    return np.array(found)


def _cautions(steps: Steps, messages: Messages) -> None:
    if short := steps.named(steps.used.sum(axis=1) < _PAPER_STEPS):
        messages.warnings.append(
            Caution(
                "few_data",
                f"Short series, of fewer than {_PAPER_STEPS} steps: {listing(short)}. Their r and K are uncertain, and "
                "their density dependence tends to be overstated.",
            )
        )
    ones = (steps.used & ((steps.before == 1) | (steps.after == 1))).any(axis=1)
    usual = np.nanmedian(np.where(steps.used, steps.before, np.nan), axis=1)
    if odd := steps.named(ones & (usual > _PRESENCE)):
        messages.warnings.append(
            Caution(
                "assumption",
                f"Counts of 1 stand among much larger ones at {listing(odd)}, and weigh heavily on the log scale. "
                "If 1 only means 'present', set the option 'min_count' to 2.",
            )
        )
