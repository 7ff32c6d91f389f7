"""A fitted model as a result: its estimates, and how they are shown."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, Self

import h5py
import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.storage import write_fit
from fem_diffusion.results.estimates import Estimates, estimate_rows
from fem_diffusion.results.layout import Part
from fem_diffusion.results.packing import rules
from fem_diffusion.results.result import Result
from fem_diffusion.study.data import PARAMETERS, Rule
from fem_diffusion.study.model_matrix import label
from fem_diffusion.study.parameters import DRIFT, TABLE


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
        return list(self._result.data.notes)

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
        return list(self._result.warnings)

    @property
    def accuracy(self) -> dict[str, float]:
        """The estimated numerical error of the `loglik` and of the worst `segment`; the `triangles` and `unknowns`."""
        return asdict(self._result.accuracy)

    def _wald(self, chosen: list[quantities.Quantity]) -> Estimates:
        result = self._result
        return Estimates((result.row(quantity) for quantity in chosen), result.data.records.unit)

    @property
    def estimates(self) -> Estimates:
        """The free parameters, with 95% Wald intervals from the log or logit scale."""
        return self._wald(quantities.parameters(self._result.design))

    @property
    def derived(self) -> Estimates:
        """The mean `lifetime`, the mean lifetime `displacement` (Eq. 12) and `D*k`, likewise."""
        return self._wald(quantities.derived(self._result.design))

    @property
    def coefficients(self) -> list[dict[str, Any]]:
        """Rows of `parameter, term, estimate, se` on the log or logit scale, with R's treatment contrasts.

        A contrast with a level that is on a boundary is infinite, and has neither number.
        """
        result, rows = self._result, []
        for name, predictor in result.design.linear.items():
            for i, column in enumerate(predictor.columns):
                assert predictor.contrasts is not None
                vector = np.zeros(len(result.theta))
                vector[result.design.slices[name]] = predictor.contrasts[i]
                estimate, error = float(vector @ result.theta), result.information.error(vector)
                infinite = error is None and (vector.round(9) * result.boundary_sides).any()
                rows.append(
                    {"parameter": name, "term": label(column), "estimate": None if infinite else estimate, "se": error}
                )
        return rows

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
            D (m² a unit of time), mu (a unit of time) k and any drift by habitat, and p or rate by site.

        Example:
            >>> fit.values()["k"]["meadow"]
            1.0
        """
        values, landscape = self._result.design.values(self._result.theta, where), self._result.data.landscape
        ground = self._result.design.landscape.ground
        for name in sorted(set(ground.rasters) - set(where or ())):
            raise InputError(
                f"The fit depends on the raster '{name}', so a habitat has no one value. Choose a value from "
                f"{ground.table[name].min():g} to {ground.table[name].max():g} with `where`, or pass the fit itself."
            )
        maps: dict[str, Any] = {}
        for name in PARAMETERS:
            if name in DRIFT and not self._result.design.layout.drifts:
                continue
            if name == "homing":
                maps |= {name: float(values.homing[0])} if values.homing.any() else {}
                continue
            places = landscape.sites if TABLE[name].by_site else landscape.habitats
            pairs = zip(places, getattr(values, name).reshape(len(places), -1)[:, 0], strict=True)
            if known := {key: float(value) for key, value in pairs if not np.isnan(value)}:
                maps[name] = known
        return maps

    @property
    def classes(self) -> pd.DataFrame:
        """Each animal's chance of each unseen class, given its history: a row an animal, and a column a class."""
        chances = self._result.design.by_class(self._result.class_chances)
        labels = pd.Index([str(i + 1) for i in range(len(chances))], name="class")
        return pd.DataFrame(chances.T, index=self._result.data.records.individuals.index, columns=labels)

    @property
    def groups(self) -> Estimates:
        """The rows of `estimates` that give each group's own values, such as each species' D."""
        return self._wald(quantities.of_groups(self._result.design))

    def plot(self) -> Any:
        """Draw the estimates with their intervals: for a model with random effects, each group's own.

        Returns:
            The Matplotlib figure.

        Example:
            >>> figure = fit.plot()
        """
        from fem_diffusion.report.fit_plots import plot_estimates
        from fem_diffusion.report.group_plots import plot_groups

        return (plot_groups if self._result.design.effects else plot_estimates)(self.estimates, self.time_unit)

    def _extra(self) -> dict[str, Any]:
        extra: dict[str, Any] = {"versions": dict(self._result.versions)}
        if self._result.design.classes > 1:
            rows = zip(self.classes.index, self.classes.to_numpy().tolist(), strict=True)
            extra["individuals"] = [{"individual": name, "classes": chances} for name, chances in rows]
        return extra

    def _about_animals(self) -> list[Part]:
        design = self._result.design
        parts: list[Part] = []
        if design.classes > 1:
            parts.append("Classes are numbered from the least mobile. Their shares are of the marked animals.")
        if design.effects:
            parts.append(
                f"These are for a typical {' and '.join(design.groupings)}. A spread, sd, is on the log or logit "
                "scale, with a profile interval.\nThe likelihood is Laplace's approximation."
            )
            parts.append(estimate_rows(self.groups, self.time_unit, "Each group's own:"))
        return parts

    def _parts(self) -> list[Part]:
        result, accuracy, derived = self._result, self._result.accuracy, self.derived
        model = ", ".join(
            f"{name} {rule}" if isinstance(rule, str) else f"{name} = {rule}"
            for name, rule in self.model.items()
            if name != "correlation"
            if name != "p" or not result.design.timeline.searches.empty
        )
        animals, rows = len(result.data.records.individuals), len(result.data.records.captures)
        caught = f" released, {rows - animals:,} caught" if result.data.records.batches else f", {rows:,} captures"
        return [
            f"Model {result.name}: {model}\n"
            f"{animals:,} animals{caught}. "
            f"k is 1 in {result.design.landscape.reference_in_words}.",
            estimate_rows(self._wald(quantities.parameters(result.design, groups=False)) + derived, self.time_unit),
            *self._about_animals(),
            "Lifetime is 1/mu. Displacement is the mean distance from release to death on uniform ground.\n"
            f"Log-likelihood {result.loglik:.2f}, AIC {result.aic:.2f}, {result.parameters} parameters. "
            f"{'Converged' if result.converged else 'NOT CONVERGED'}. The intervals are Wald's"
            f"{', and the one-sided ones profile limits' if result.boundary_limits else ''}.\n"
            f"Numerical error of the log-likelihood: about {max(accuracy.loglik, 0.001):.2g}, "
            f"on {accuracy.triangles:,} triangles.",
        ]
