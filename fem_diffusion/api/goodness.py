"""The results of checking a fit."""

import os
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion import hdf5
from fem_diffusion.batch import Outcomes
from fem_diffusion.batch.store import read_batch
from fem_diffusion.errors import InputError, suggest
from fem_diffusion.inference import quantities
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.storage import read_fit
from fem_diffusion.predict.goodness import Assessment
from fem_diffusion.predict.goodness_bootstrap import assess_fit
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.study.data import StudyData
from fem_diffusion.text import blocks, bullets, columns, figure

SIMULATIONS = 999
PARAMETRIC = "parametric bootstrap"
"""The kind of its batch file."""


class GoodnessOfFit:
    """Observed against expected recaptures. Printing it gives a summary, and `fd.plots.goodness_of_fit` the panels."""

    def __init__(self, data: StudyData, found: Assessment, estimated: bool, warnings: Sequence[str]) -> None:
        self._data, self._estimated = data, estimated
        self.p_value = found.p_value
        """Of all the panels together. It is at most 0.05 for about 5% of the studies in which the model is true."""
        self.simulations = found.simulations
        self.panels = found.panels
        """Each has `name, title, p_value, outside` and `cells`: rows of `label, observed, expected, lower, upper`."""
        self.least_likely = found.least_likely
        """Segments, each with its `probability` and the number as improbable that is `expected` in the study."""
        self.warnings = [*found.warnings, *warnings]

    def to_frame(self, panel: str) -> pd.DataFrame:
        """The cells of one panel: `site`, `day`, `search`, `distance`, `interval`, `spread`, `history` or `return`."""
        cells = {each["name"]: each["cells"] for each in self.panels}
        if panel not in cells:
            raise InputError(f"There is no panel '{panel}'. {suggest(str(panel), cells)}")
        return pd.DataFrame(cells[panel])

    def to_dict(self) -> dict[str, Any]:
        """What `fem-diffusion gof --json` prints."""
        names = ("p_value", "simulations", "panels", "least_likely", "warnings")
        return {name: getattr(self, name) for name in names} | {"notes": list(self._data.notes)}

    def __repr__(self) -> str:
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
        return blocks(
            f"Goodness of fit: p = {self.p_value:.2g}, from {self.simulations:,} simulations, "
            + ("allowing for the estimated parameters." if self._estimated else "at values taken as known."),
            columns(["", "cells outside the 95% envelope", "p"], panels, "<>>"),
            "The least likely segments, and how many as unlikely the model expects in the whole study:\n"
            + columns(["animal", "released", "in", "next seen", "in", "probability", "expected"], segments, "<<<<<>>"),
            bullets("Notes on the input:", self._data.notes),
            bullets("WARNINGS:", self.warnings),
        )


class ParametricBootstrap:
    """Refits of studies simulated from a fit. As `at`, it gives predictions their intervals."""

    def __init__(self, result: FitResult, outcomes: Outcomes, seed: int) -> None:
        self._result, self._outcomes, self._seed, asked = result, outcomes, seed, outcomes.count
        self.replicates, self.failed = len(outcomes.values), len(outcomes.failures)
        if not self.replicates:
            reason = next(iter(outcomes.failures.values()), "this shard has none to run")
            raise InputError(f"No replicate of the parametric bootstrap succeeded: {reason}. Check the fit's warnings.")
        self._thetas = outcomes.stack("theta")
        self.warnings = [
            f"{count} of the replicates failed and are left out, which may narrow the intervals: {reason}."
            for reason, count in Counter(outcomes.failures.values()).items()
        ]
        if self.replicates + self.failed < asked:
            self.warnings.append(f"This holds only {self.replicates} of the {asked} replicates. Merge the shards.")
        if self.replicates < 100:
            self.warnings.append(f"{self.replicates} replicates make only rough 95% intervals. Use 200 or more.")
        self.warnings += result.warnings

    @classmethod
    def _load(cls, path: str | os.PathLike[str]) -> "ParametricBootstrap":
        with hdf5.read(path, "batch") as file:
            job, outcomes = read_batch(file)
            return cls(read_fit(file), outcomes, job.seed)

    @cached_property
    def p_value(self) -> float:
        """The share of the replicates, and the real study, that fit at least as badly as the real study."""
        result, rng = self._result, np.random.default_rng(self._seed)
        observed = assess_fit(result, result.data, result.theta, SIMULATIONS, rng).p_value
        return float((1 + np.sum(self._outcomes.stack("p_value") <= observed)) / (1 + self.replicates))

    def _rows(self, chosen: list[quantities.Quantity]) -> Estimates:
        rows, result = [], self._result
        for quantity in chosen:
            estimate, links = quantity.link(result.theta), quantity.link(self._thetas)
            # Where the data do not determine a quantity the refits stay near their start, which is no interval.
            known = result.information.error(quantity.vector) is not None
            lower, middle, upper = np.quantile(links, [0.025, 0.5, 0.975]) if known else (None,) * 3
            median = None if middle is None else quantity.row(middle, None, None)["estimate"]
            rows.append(quantity.row(estimate, lower, upper) | {"median": median})
        return Estimates(rows, result.data.records.unit)

    @property
    def estimates(self) -> Estimates:
        """The fit's estimates with 95% percentile intervals. The replicates' `median` shows any bias."""
        return self._rows(quantities.parameters(self._result.design))

    @property
    def derived(self) -> Estimates:
        return self._rows(quantities.derived(self._result.design))

    def to_dict(self) -> dict[str, Any]:
        names = ("replicates", "failed", "p_value", "estimates", "derived", "warnings")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return blocks(
            f"Parametric bootstrap of model {self._result.name}: {self.replicates:,} replicates, {self.failed:,} "
            f"failed. Goodness of fit: p = {self.p_value:.2g}.",
            repr(Estimates(self.estimates + self.derived, self._result.data.records.unit)),
            bullets("WARNINGS:", self.warnings),
        )
