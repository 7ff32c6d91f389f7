"""A fitted model as a result: its estimates, and how they are shown."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Self

import h5py
import pandas as pd

from fem_diffusion.errors import listing
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.effects import Effects
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.fit_warnings import labels_of
from fem_diffusion.inference.results.storage import write_fit
from fem_diffusion.notes import with_input_warnings
from fem_diffusion.results.estimates import Estimates, estimate_rows
from fem_diffusion.results.layout import Part
from fem_diffusion.results.packing import rules
from fem_diffusion.results.result import Result
from fem_diffusion.study.column_notes import notes_for
from fem_diffusion.study.data import Rule
from fem_diffusion.study.dimensions import dimensions
from fem_diffusion.study.values_file import as_given
from fem_diffusion.text import WIDTH


def _profile_note(labels: list[str]) -> str:
    """What is said under a table in which these quantities have a profile limit."""
    if not labels:
        return ""
    return (
        f"The likelihood is not bell-shaped in {listing(labels)}:\n"
        "a profile limit replaces Wald's there, and the standard errors mislead."
    )


class Fitted(Result):
    """What a fit holds. `fd.Fit` adds all that can be done with one."""

    _KEYS = ("name", "model", "loglik", "aic", "converged", "estimates", "derived", "coefficients", "accuracy")
    _FILE_KIND = "fit"
    _result: FitResult

    @classmethod
    def _of(cls, result: FitResult) -> Self:
        fit = cls.__new__(cls)
        fit._result = result
        return fit

    def _write_into(self, file: h5py.File) -> None:
        write_fit(file, self._result)

    @property
    def notes(self) -> list[str]:
        """Every repair and assumption made in reading the study."""
        return notes_for(self._result.data, self._result.model)

    @property
    def time_unit(self) -> str:
        """The name of one unit of time, such as "day"."""
        return self._result.data.records.unit

    @property
    def name(self) -> str:
        """The model's name."""
        return self._result.name

    @property
    def model(self) -> dict[str, Rule]:
        """The rule for each parameter, as a study file gives it."""
        return rules(replace(self._result.model, earlier_reading=False))

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates."""
        return self._result.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the number of free parameters, less twice the log-likelihood."""
        return self._result.aic

    @property
    def converged(self) -> bool:
        """Whether the search reached an optimum."""
        return self._result.converged

    @property
    def warnings(self) -> list[str]:
        """In words, each reason not to trust a number."""
        return with_input_warnings(self._result.warnings, self.notes)

    @property
    def accuracy(self) -> dict[str, float]:
        """The estimated numerical error of the `loglik` and of the worst `segment`; the `triangles` and `unknowns`."""
        return asdict(self._result.accuracy)

    @cached_property
    def _profiled(self) -> list[str]:
        """The labels of the quantities that have a profile limit in place of Wald's."""
        return labels_of(self._result.design, dict(self._result.profile_limits))

    def _table(self, chosen: list[quantities.Quantity]) -> Estimates:
        note = _profile_note([one.label for one in chosen if one.label in self._profiled])
        return Estimates(map(self._result.row, chosen), self.time_unit, note)

    @property
    def estimates(self) -> Estimates:
        """The free parameters, with 95% intervals: Wald's from the log or logit scale, unless those would mislead."""
        return self._table(quantities.parameters(self._result.design))

    @property
    def derived(self) -> Estimates:
        """Likewise, where each holds: the mean `lifetime`, `displacement`, `roaming` from home, and `D*k`."""
        return self._table(quantities.derived(self._result.design))

    @property
    def coefficients(self) -> list[dict[str, Any]]:
        """Rows of `parameter, term, estimate, se, lower, upper` on the log or logit scale, with R's contrasts.

        A contrast with a level that is on a boundary is infinite, and has no estimate.
        """
        return [dict(row) for row in self._effects.coefficients]

    @cached_property
    def _effects(self) -> Effects:
        return Effects(self._result)

    @property
    def segments(self) -> pd.DataFrame:
        """Each distinct segment, with its count and its probability at the estimates."""
        return self._result.plan.segments.table(self._result.probability, self._result.design.groups)

    def values(self, where: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The estimates as plain values, such as `Study.loglik` takes.

        Args:
            where: The covariates of the animal, day and search, such as `{"sex": "female"}`, for a fit that has any;
                and a value of each raster that it uses.

        Returns:
            D (m² a unit of time), mu (a unit of time) k and any drift by habitat, and p or rate by site. With
            patch quality or `(1 | site)` there are `site_factors` too. With `(1 | individual)` they are the median
            animal's.

        Example:
            >>> fit.values()["k"]["meadow"]
            1.0
        """
        return as_given(self._result.design, self._result.theta, where or {})

    @property
    def classes(self) -> pd.DataFrame:
        """Each animal's chance of each unseen class, given its history: a row an animal, and a column a class."""
        chances = self._result.design.by_class(self._result.class_chances)
        labels = pd.Index([str(i + 1) for i in range(len(chances))], name="class")
        return pd.DataFrame(chances.T, index=self._result.data.records.individuals.index, columns=labels)

    @property
    def groups(self) -> Estimates:
        """The rows of `estimates` that give each group's own values, such as each species' D."""
        return self._table(quantities.of_groups(self._result.design))

    def plot(self) -> Any:
        """Draw the estimates with their intervals: for a model with random effects, each group's own.

        Returns:
            The Matplotlib figure.

        Example:
            >>> figure = fit.plot()
        """
        from fem_diffusion.report.fit_plots import plot_estimates
        from fem_diffusion.report.group_plots import plot_groups

        return (plot_groups if self.groups else plot_estimates)(self.estimates, self.time_unit)

    def _extra(self) -> dict[str, Any]:
        design = self._result.design
        effects = self._effects
        extra: dict[str, Any] = {"ratios": effects.ratios, "versions": dict(self._result.versions)}
        extra |= {name: rows for name in ("sites", "days") if (rows := getattr(effects, name))}
        if design.components > 1:
            animals = {name: {"individual": name} for name in self._result.data.records.individuals.index}
            if design.classes > 1:
                for animal, chances in zip(animals.values(), self.classes.to_numpy().tolist(), strict=True):
                    animal["classes"] = chances
            for row in effects.individuals:
                animals[row["where"]["individual"]][row["parameter"]] = {
                    key: row[key] for key in ("estimate", "lower", "upper")
                }
            extra["individuals"] = list(animals.values())
        return extra

    def _heading(self) -> str:
        result = self._result
        records = result.data.records
        model = ", ".join(
            f"{name} {rule}" if isinstance(rule, str) else f"{name} = {rule}"
            for name, rule in self.model.items()
            if name != "correlation"
            if name != "p" or not result.design.timeline.searches.empty
        )
        animals = len(records.individuals)
        rows = len(records.captures)
        caught = f" released, {rows - animals:,} caught" if records.batches else f", {rows:,} captures"
        reference = result.design.landscape.reference_in_words
        return f"Model {result.name}: {model}\n{animals:,} animals{caught}. k is 1 in {reference}."

    def _about_animals(self) -> list[Part]:
        design = self._result.design
        parts: list[Part] = []
        if design.classes > 1:
            parts.append("Classes are numbered from the least mobile. Their shares are of the marked animals.")
        names = ["day" if effect.name == "time" else effect.name for effect in design.effects]
        if typical := list(dict.fromkeys(names + ["animal"] * bool(design.animal_effects))):
            parts.append(
                f"These are for a typical, or median, {listing(typical)}. A spread, sd, is on the log or logit scale, "
                "with a profile interval." + "\nThe likelihood is Laplace's approximation." * bool(design.effects)
            )
        if groups := self.groups:
            parts.append(estimate_rows(groups, self.time_unit, "Each group's own:"))
        return parts

    def _about_derived(self) -> str:
        """What the derived rows mean, and why any is missing."""
        design = self._result.design
        shown = {one.parameter for one in quantities.derived(design)}
        ground = "along a uniform channel" if dimensions(design.data) == 1 else "on uniform ground"
        active = ", at full activity" if (design.timeline.spans.activity != 1).any() else ""
        lines = ["Lifetime is 1/mu."] if "lifetime" in shown else []
        if "displacement" in shown:
            lines.append(f"Displacement is the mean distance from release to death {ground}{active}.")
        if "roaming" in shown:
            lines.append(
                f"Roaming is the mean distance from home {ground}.\nA first capture is only a stand-in for a home, "
                "and density from home ranges is a job for secr."
            )
        if not quantities.holds_for_life(design, "mu"):
            lines.append("mu differs by day or place, so 1/mu is no animal's lifetime. `predict` gives that.")
        return " ".join(lines) if len(" ".join(lines)) <= WIDTH else "\n".join(lines)

    def _parts(self) -> list[Part]:
        result = self._result
        accuracy = result.accuracy
        lines = [
            self._about_derived(),
            f"Log-likelihood {result.loglik:.2f}, AIC {result.aic:.2f}, {result.parameters} parameters. "
            f"{'Converged' if result.converged else 'NOT CONVERGED'}. The intervals are Wald's"
            f"{', and the one-sided ones profile limits' if result.boundary_limits else ''}.",
            _profile_note(self._profiled),
            f"Numerical error of the log-likelihood: about {max(accuracy.loglik, 0.001):.2g}, "
            f"on {accuracy.triangles:,} triangles.",
        ]
        return [
            self._heading(),
            estimate_rows(self._table(quantities.tabled(result.design)), self.time_unit),
            *self._about_animals(),
            *self._effects._in_brief(),
            "\n".join(filter(None, lines)),
        ]
