"""The result of checking a fit."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from fem_diffusion.diagnose.goodness import LEVEL, Assessment
from fem_diffusion.errors import InputError, suggest
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.influence import robust_estimates
from fem_diffusion.results.estimates import Estimates, estimate_rows
from fem_diffusion.results.layout import Part, Points, Rows
from fem_diffusion.results.result import Result
from fem_diffusion.study.column_notes import notes_for
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.text import figure

_DRAWN = "The effects of sites or days were drawn once from what the data allow, so p varies with the seed."
_ROBUST = (
    "Robust intervals (the sandwich), which allow for scatter among animals that the model lacks. They allow neither\n"
    "for bias, nor for sites or days that differ:"
)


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

    _KEYS = ("p_value", "aspects", "simulations", "panels", "findings", "least_likely", "robust_estimates")

    def __init__(
        self, data: StudyData, model: Model, found: Assessment, warnings: Sequence[str], fit: FitResult | None = None
    ) -> None:
        self._data = data
        self._fit = fit if fit is not None and len(fit.theta) else None
        """The fit, if the parameters were estimated from these data."""
        self.notes = notes_for(data, model)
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

    @cached_property
    def robust_estimates(self) -> Estimates | None:
        """If the check rejects a fit: its estimates with limits from the animals' own scores. Otherwise None."""
        return robust_estimates(self._fit) if self._fit and self.p_value <= LEVEL else None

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
            + ("allowing for the estimated parameters." if self._fit else "at values taken as known."),
            "\n".join(f"Of {aspect['name']} alone: p = {aspect['p_value']:.2g}." for aspect in self.aspects),
            _DRAWN if self._fit and any(effect.crosses_animals for effect in self._fit.design.effects) else "",
            *(part for finding in self.findings for part in _finding(finding)),
            estimate_rows(self.robust_estimates, self.time_unit, _ROBUST) if self.robust_estimates else "",
            Rows(["", "cells outside the 95% envelope", "p"], panels, "<>>"),
            Rows(
                ["animal", "released", "in", "next seen", "in", "probability", "expected"],
                segments,
                "<<<<<>>",
                "The least likely segments, and how many as unlikely the model expects in the whole study:",
            ),
        ]
