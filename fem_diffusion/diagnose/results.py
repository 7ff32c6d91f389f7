"""The results of checking a fit."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from fem_diffusion.batch import BatchOptions, run_batch, whole
from fem_diffusion.batch.store import Job
from fem_diffusion.diagnose.bootstrap import Replicate
from fem_diffusion.diagnose.fit_check import SIMULATIONS, assess_fit
from fem_diffusion.diagnose.goodness import Assessment
from fem_diffusion.errors import InputError, suggest
from fem_diffusion.inference.batch_job import holds_fit, job_identity
from fem_diffusion.inference.bootstrap import bootstrap_warnings, percentile_row
from fem_diffusion.inference.results.batch_run import Run
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.inference.results.intervals import Drawn
from fem_diffusion.inference.results.quantities import Quantity
from fem_diffusion.inference.results.storage import write_fit
from fem_diffusion.results.layout import Part, Points, Rows
from fem_diffusion.results.result import Result
from fem_diffusion.study.data import StudyData
from fem_diffusion.text import figure


def _finding(finding: dict[str, Any]) -> list[Part]:
    paste = "The model to try next, as lines to add to the study file:\n"
    return [
        Points(f"Finding on {finding['concerns']}:", [finding["text"], finding["advice"]]),
        paste + finding["lines"] if finding["lines"] else "",
    ]


class GoodnessOfFit(Result):
    """Observed against expected recaptures. Printing it gives a summary, and `fd.plots.goodness_of_fit` the panels.

    Example:
        >>> goodness.simulations
        99
    """

    _KEYS = ("p_value", "aspects", "simulations", "panels", "findings", "least_likely")

    def __init__(self, data: StudyData, found: Assessment, estimated: bool, warnings: Sequence[str]) -> None:
        self._data = data
        self._estimated = estimated
        self.notes = list(data.notes)
        self.time_unit = data.records.unit
        self.p_value = found.p_value
        """Of all the panels together. It is at most 0.05 for about 5% of the studies in which the model is true."""
        self.aspects = found.aspects
        """The same apart for `movement`, and for `sites and days`: rows of `name, p_value, threatens`."""
        self.simulations = found.simulations
        """How many studies were simulated for the envelopes."""
        self.panels = found.panels
        """Each has `name, title, p_value, outside` and `cells`: rows of `label, observed, expected, lower, upper`."""
        self.findings = found.findings
        """What departs from the model, the strongest first. Each has a `kind` (classes, home_range, direction,
        marking, site, day or patch), the aspect that it `concerns`, the estimates that it `threatens`, its `panel`,
        `p_value` and `where`, and the `text` and `advice` in words. The `term` to try comes with the `lines` that add
        the next `model` to the study file; all three are None where no further term suits."""
        self.least_likely = found.least_likely
        """Segments, each with its `probability` and the number as improbable that is `expected` in the study."""
        self.warnings = [*found.warnings, *warnings]

    def to_frame(self, panel: str) -> pd.DataFrame:
        """One panel, for pandas.

        Args:
            panel: "site", "day", "search", "distance", "interval", "spread", "history", "return", "persistence" or
                "direction".

        Returns:
            A table of `label, observed, expected, lower, upper`, in numbers of recaptures.

        Example:
            >>> by_site = goodness.to_frame("site")
        """
        cells = {each["name"]: each["cells"] for each in self.panels}
        if panel not in cells:
            raise InputError(f"There is no panel '{panel}'. {suggest(str(panel), cells)}")
        return pd.DataFrame(cells[panel])

    def _as_table(self) -> pd.DataFrame:
        return pd.DataFrame([{"panel": panel["name"], **cell} for panel in self.panels for cell in panel["cells"]])

    def _parts(self) -> list[Part]:
        panels = [
            [panel["title"], f"{panel['outside']} of {len(panel['cells'])}", figure(panel["p_value"], 2)]
            for panel in self.panels
        ]
        names = ("individual", "release_time", "release_site", "time", "site")
        segments = [
            [
                *("never" if row[name] is None else str(row[name]) for name in names),
                *(figure(row[name], 2) for name in ("probability", "expected")),
            ]
            for row in self.least_likely
        ]
        return [
            f"Goodness of fit: p = {self.p_value:.2g}, from {self.simulations:,} simulations, "
            + ("allowing for the estimated parameters." if self._estimated else "at values taken as known."),
            "\n".join(f"Of {aspect['name']} alone: p = {aspect['p_value']:.2g}." for aspect in self.aspects),
            *(part for finding in self.findings for part in _finding(finding)),
            Rows(["", "cells outside the 95% envelope", "p"], panels, "<>>"),
            Rows(
                ["animal", "released", "in", "next seen", "in", "probability", "expected"],
                segments,
                "<<<<<>>",
                "The least likely segments, and how many as unlikely the model expects in the whole study:",
            ),
        ]


class ParametricBootstrap(Drawn):
    """Refits of studies simulated from a fit. Each row also has the replicates' `median`, which shows any bias.

    Example:
        >>> refits = fit.parametric_bootstrap(2, workers=1)
        >>> with_intervals = fit.predict(draws=refits)
    """

    _KEYS = ("replicates", "failed", "p_value")
    _FILE_KIND = "parametric bootstrap"

    @classmethod
    def _make(cls, fit: Fitted, replicates: int, seed: int, options: BatchOptions) -> Self:
        result = fit._result
        if result.data.parts or result.part is not None:
            raise InputError(
                "A joint fit has no parametric bootstrap. Use `bootstrap`, and check each part with `gof`."
            )
        job = Job(cls._FILE_KIND, job_identity(result.data, result.model, result.theta), seed)
        outcomes = run_batch(
            Replicate(result, SIMULATIONS),
            whole("replicates", replicates, 1),
            seed=seed,
            options=options,
            kind=job.kind,
            identity=job.identity,
            same_inputs=partial(holds_fit, fit=result),
            describe=partial(write_fit, result=result),
        )
        return cls(fit, Run(job, {}, outcomes))

    def __init__(self, fit: Fitted, run: Run) -> None:
        super().__init__(fit, run)
        self.replicates = len(run.outcomes.values)
        """How many succeeded."""
        self.failed = len(run.outcomes.failures)
        """How many failed. The intervals leave them out."""
        if not self.replicates:
            reason = next(iter(run.outcomes.failures.values()), "this shard has none to run")
            raise InputError(f"No replicate of the parametric bootstrap succeeded: {reason}. Check the fit's warnings.")

    def _own_warnings(self) -> list[str]:
        return bootstrap_warnings(self._result, self._outcomes, self._quantities, simulated=True)

    @property
    def warnings(self) -> list[str]:
        """In words, each reason not to trust a number, the fit's own included."""
        return [*self._own_warnings(), *self._result.warnings]

    @cached_property
    def p_value(self) -> float:
        """The share of the replicates, and the real study, that fit at least as badly as the real study."""
        result = self._result
        rng = np.random.default_rng(self._run.job.seed)
        observed = assess_fit(result, result.data, result.theta, SIMULATIONS, rng).p_value
        return float((1 + np.sum(self._outcomes.stack("p_value") <= observed)) / (1 + self.replicates))

    def _row(self, quantity: Quantity) -> dict[str, Any]:
        row = percentile_row(self._result, quantity, self._thetas)
        determined = self._result.information.error(quantity.vector) is not None
        return row | {"median": float(quantity.natural(np.median(quantity.link(self._thetas)))) if determined else None}

    def _method(self) -> str:
        return (
            f"Parametric bootstrap: {self.replicates:,} replicates, {self.failed:,} failed. "
            f"Goodness of fit: p = {self.p_value:.2g}."
        )
