"""The paper's bootstrap: draw the animals with replacement, refit, and take percentiles.

With random effects of groups, such as species, whole groups are drawn, since only they are independent.
"""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from fem_diffusion.batch import Batch, BatchOptions, Outcomes, run_batch, whole
from fem_diffusion.errors import Caution, InputError, listing
from fem_diffusion.inference.batch_job import Source, batch_from
from fem_diffusion.inference.objective.blocks import Blocks
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.quantities import Quantity, Spread
from fem_diffusion.inference.results.wald import Z95
from fem_diffusion.inference.surrogate.replicates import Refitter
from fem_diffusion.study.design import Design
from fem_diffusion.study.effects import NO_SPREAD

log = logging.getLogger(__name__)

PILOT = 4
CHECK_EVERY = 200
"""The true likelihood confirms the first few replicates, then one in so many, and any that is unusual."""
TRUSTED = 0.01
"""The shortfall in log-likelihood above which every replicate is confirmed."""
ENOUGH = 200
"""With fewer replicates, the limits are too rough to report."""
_FEW_GROUPS = 10
_RUNAWAY = np.log(1e3)
"""A limit that lies further than this from a determined estimate is on the way to a boundary."""


@dataclass(frozen=True, eq=False)
class Replicate:
    """The task. Whether a replicate is checked depends on nothing but itself and `confirm_all`."""

    refitter: Refitter
    design: Design
    confirm_all: bool = False

    def __call__(self, index: int, rng: np.random.Generator) -> dict[str, Any]:
        objective = self.refitter.peak.surface.objective
        check = self.confirm_all or index < PILOT or index % CHECK_EVERY == 0
        found = self.refitter.refit(objective.units.resampled(rng), check=check)
        if not found.converged:
            raise InputError("the optimiser did not converge")
        shortfall = np.nan if found.shortfall is None else found.shortfall
        # Each group's own effect is drawn given its records, so that its interval is not only that of the mean.
        theta = self.design.ordered(
            objective.smooth_near(found.theta).with_effects(found.theta, rng) if self.design.effects else found.theta
        )
        return {"theta": theta, "loglik": found.loglik, "confirmed": found.confirmed, "shortfall": shortfall}


def shortfalls(outcomes: Outcomes) -> np.ndarray:
    """How far the surrogate's optimum lay below the true likelihood's, in each replicate where both were found."""
    found = outcomes.stack("shortfall")
    return found[np.isfinite(found)]


def _distrusted(outcomes: Outcomes) -> bool:
    return bool((shortfalls(outcomes) > TRUSTED).any())


def doubtful(outcomes: Outcomes) -> list[int]:
    """The replicates that need confirming, because a check of another has failed."""
    if not _distrusted(outcomes):
        return []
    return [index for index, values in outcomes.values.items() if not values["confirmed"]]


def _run(batch: Batch, fit: FitResult, count: int, seed: int) -> Outcomes:
    options = batch.options
    outcomes = batch.outcomes(count)
    if outcomes.values and not batch.pending(count) and not doubtful(outcomes):
        return outcomes
    task = Replicate(Refitter.build(fit.peak()), fit.design)
    if task.refitter.trusted and not _distrusted(outcomes):
        if options.shard is None:
            pilot = batch.run(task, count, only=batch.pending(min(PILOT, count)))
        else:  # every shard sees the same pilot, and so comes to the same decision
            alone = replace(options, shard=None, out=None)
            pilot = run_batch(task, min(PILOT, count), seed=seed, options=alone, kind="pilot")
        task = replace(task, confirm_all=_distrusted(pilot))
    if task.confirm_all or _distrusted(outcomes):
        log.info("The true likelihood will confirm every replicate")
        task = replace(task, confirm_all=True)
    outcomes = batch.run(task, count)
    return batch.run(replace(task, confirm_all=True), count, only=doubtful(outcomes))


def can_resample(design: Design) -> bool:
    """Whether the study has independent parts to draw. Effects of sites or days, or a phylogeny, tie all together."""
    return not design.effects or len(Blocks.independent(design)) > 1


def run_bootstrap(source: Source, replicates: int, seed: int, options: BatchOptions) -> tuple[FitResult, Outcomes]:
    count = whole("replicates", replicates, 1)
    with batch_from(source, "bootstrap", {}, seed, options) as (batch, fit):
        return fit, _run(batch, fit, count, seed)


def _at_boundary(fit: FitResult, quantity: Quantity, link: float) -> bool:
    """Whether a value stands for zero or infinity: it lies over half way from the soft limits to the hard ones."""
    ends = (fit.transform.soft + fit.transform.hard) / 2 * quantity.vector
    return not ends.min(axis=0).sum() <= link - quantity.offset <= ends.max(axis=0).sum()


def _spread_limits(fit: FitResult, spread: Spread, thetas: np.ndarray, resampled: bool) -> np.ndarray:
    """On the link scale. For a spread, 0 is a limit like any other.

    Groups that are drawn again are more alike than the study's own, so their limits are corrected for that bias by
    Efron's (1981) rule.
    """
    is_zero = thetas[:, spread.index] < fit.transform.hard[0, spread.index] + 0.5
    links = np.where(is_zero, NO_SPREAD, spread.link(thetas))
    below = np.mean(links < spread.link(fit.theta))
    bias = ndtri(np.clip(below, 0.25, 0.75)) if resampled and below else 0.0
    limits = np.quantile(links, ndtr(2 * bias + np.array([-Z95, Z95])))
    return np.where(limits > NO_SPREAD, limits, -np.inf)


def percentile_row(
    fit: FitResult, quantity: Quantity, thetas: np.ndarray, *, resampled: bool = False
) -> dict[str, Any]:
    """A row of `estimates`: the fit's own value, with the replicates' 2.5% and 97.5% points where they mean something.

    Along a direction that the data do not determine, replicates stay where they started, and would look precise.
    """
    if isinstance(quantity, Spread) and len(thetas) > 1:
        return fit.with_limits(quantity, *_spread_limits(fit, quantity, thetas, resampled))
    estimate = quantity.link(fit.theta)
    determined = fit.information.error(quantity.vector) is not None
    if len(thetas) < 2 or not (determined or _at_boundary(fit, quantity, estimate)):
        return fit.with_limits(quantity, None, None)
    far = _RUNAWAY * max(np.abs(quantity.vector * fit.transform.unit).max(), 1.0)
    lower, upper = (
        None if _at_boundary(fit, quantity, link) or (determined and abs(link - estimate) > far) else link
        for link in np.quantile(quantity.link(thetas), [0.025, 0.975])
    )
    return fit.with_limits(quantity, lower, upper)


def bootstrap_warnings(
    fit: FitResult, outcomes: Outcomes, chosen: list[Quantity], *, simulated: bool = False
) -> list[str]:
    """Those of a bootstrap whose animals were resampled, or else `simulated`."""
    found: list[str] = []
    thetas = outcomes.stack("theta")
    if outcomes.failures:
        found.append(
            Caution(
                "failed",
                f"{len(outcomes.failures):,} of the {len(thetas) + len(outcomes.failures):,} replicates failed "
                f"({listing(dict.fromkeys(outcomes.failures.values()), 3)}): numbers {listing(outcomes.failures)}. The "
                "intervals leave them out, and may be too narrow.",
            )
        )
    if missing := len(outcomes.missing):
        found.append(
            Caution(
                "unfinished",
                f"{missing:,} of the {outcomes.count:,} replicates have not been run. Merge every shard, or repeat "
                "the run with this file as --out to finish them.",
            )
        )
    elif len(thetas) < ENOUGH:
        found.append(
            Caution(
                "few_draws",
                f"With {len(thetas)} replicates the limits are rough, and tend to be too narrow. Use "
                f"{'200 or more' if simulated else '1,000'}.",
            )
        )
    if not simulated and (unsure := len(doubtful(outcomes))):
        found.append(
            Caution(
                "accuracy",
                f"A spot check found a replicate {shortfalls(outcomes).max():.2g} short of its best log-likelihood, "
                f"and {unsure:,} are not yet confirmed. Run `bootstrap` with this file as --out to confirm them.",
            )
        )
    if not simulated and fit.design.effects and (groups := len(Blocks.independent(fit.design))) < _FEW_GROUPS:
        text = f"The bootstrap draws whole groups, and with only {groups} its intervals are too narrow. Use `profile`."
        found.append(Caution("few_data", text))
    rows = [percentile_row(fit, quantity, thetas) for quantity in chosen]
    unbounded = [q.label for q, row in zip(chosen, rows, strict=True) if None in (row["lower"], row["upper"])]
    if unbounded and len(thetas) > 1:
        found.append(
            Caution(
                "open_interval",
                f"A limit is missing for {listing(unbounded)}: the replicates run to a boundary there, or the data do "
                "not determine it. The bootstrap is unreliable in such cases, so use `profile`.",
            )
        )
    return found
