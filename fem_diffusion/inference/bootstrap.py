"""The paper's bootstrap: draw the animals with replacement, refit, and take percentiles."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_diffusion.batch import Batch, BatchOptions, Outcomes, run_batch, whole
from fem_diffusion.errors import Caution, InputError, listing
from fem_diffusion.inference.batch_job import Source, batch_from
from fem_diffusion.inference.refit import Refitter, resampled
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.quantities import Quantity
from fem_diffusion.study.parameters import DRIFT

log = logging.getLogger(__name__)

PILOT, CHECK_EVERY = 4, 200
"""The full solver confirms the first few replicates, then one in so many, and any that is unusual."""
TRUSTED = 0.01
"""The shortfall in log-likelihood above which every replicate is confirmed."""
ENOUGH = 200
_RUNAWAY = np.log(1e3)


@dataclass(frozen=True, eq=False)
class Replicate:
    """The task. Whether a replicate is checked depends on nothing but itself and `confirm_all`."""

    refitter: Refitter
    confirm_all: bool = False

    def __call__(self, index: int, rng: np.random.Generator) -> dict[str, Any]:
        refitter, fit = self.refitter, self.refitter.fit
        confirm = self.confirm_all or index < PILOT or index % CHECK_EVERY == 0
        found = refitter.refit(resampled(fit, rng), confirm=confirm)
        if not found.converged:
            raise InputError("the optimiser did not converge")
        shortfall = np.nan if found.shortfall is None else found.shortfall
        theta = self.refitter.fit.design.ordered(found.theta)
        return {"theta": theta, "loglik": found.loglik, "confirmed": found.confirmed, "shortfall": shortfall}


def shortfalls(outcomes: Outcomes) -> np.ndarray:
    """How far the fast model's optimum lay below the full solver's, in each replicate where both were found."""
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
    options, outcomes = batch.options, batch.outcomes(count)
    if outcomes.values and not batch.pending(count) and not doubtful(outcomes):
        return outcomes
    task = Replicate(Refitter.build(fit))
    if task.refitter.trusted and not _distrusted(outcomes):
        if options.shard is None:
            pilot = batch.run(task, count, only=batch.pending(min(PILOT, count)))
        else:  # every shard sees the same pilot, and so comes to the same decision
            alone = replace(options, shard=None, out=None)
            pilot = run_batch(task, min(PILOT, count), seed=seed, options=alone, kind="pilot")
        task = replace(task, confirm_all=_distrusted(pilot))
    if task.confirm_all or _distrusted(outcomes):
        log.info("The full solver will confirm every replicate")
        task = replace(task, confirm_all=True)
    outcomes = batch.run(task, count)
    return batch.run(replace(task, confirm_all=True), count, only=doubtful(outcomes))


def run_bootstrap(source: Source, replicates: int, seed: int, options: BatchOptions) -> tuple[FitResult, Outcomes]:
    count = whole("replicates", replicates, 1)
    with batch_from(source, "bootstrap", {}, seed, options) as (batch, fit):
        return fit, _run(batch, fit, count, seed)


def _at_boundary(fit: FitResult, quantity: Quantity, link: float) -> bool:
    """Whether a value stands for zero or infinity: it lies over half way from the soft limits to the hard ones."""
    ends = (fit.chart.soft + fit.chart.hard) / 2 * quantity.vector
    return not ends.min(axis=0).sum() <= link - quantity.offset <= ends.max(axis=0).sum()


def percentile_row(fit: FitResult, quantity: Quantity, thetas: np.ndarray) -> dict[str, Any]:
    """A row of `estimates`: the fit's own value, with the replicates' 2.5% and 97.5% points where they mean something.

    Along a direction that the data do not determine, replicates stay where they started, and would look precise.
    """
    estimate, determined = quantity.link(fit.theta), fit.information.error(quantity.vector) is not None
    if len(thetas) < 2 or not (determined or _at_boundary(fit, quantity, estimate)):
        return fit.with_limits(quantity, None, None)
    far = _RUNAWAY * (np.abs(quantity.vector).max() if quantity.parameter in DRIFT else 1.0)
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
