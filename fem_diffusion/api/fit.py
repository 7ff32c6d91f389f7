"""A fitted model."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from fem_diffusion.api.assessment import FitAssessment
from fem_diffusion.api.predictions import FitPredictions
from fem_diffusion.api.uncertainty import FitUncertainty
from fem_diffusion.inference import quantities
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.storage import load_fit, save_fit
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.results.packing import rules
from fem_diffusion.study.data import PARAMETERS, Rule
from fem_diffusion.study.predictor import label
from fem_diffusion.text import blocks, bullets

if TYPE_CHECKING:
    from fem_diffusion.api.study import Study


class Fit(FitUncertainty, FitPredictions, FitAssessment):
    """The result of `Study.fit`. Printing it gives a table."""

    @classmethod
    def _of(cls, result: FitResult) -> Self:
        fit = cls.__new__(cls)
        fit._result = result
        return fit

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a saved fit. It needs none of the files that it was made from."""
        return cls._of(load_fit(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the inputs, mesh, model, estimates and versions to one HDF5 file."""
        save_fit(path, self._result)

    @property
    def study(self) -> "Study":
        from fem_diffusion.api.study import Study

        return Study._of(self._result.data)

    @property
    def name(self) -> str:
        return self._result.name

    @property
    def model(self) -> dict[str, Rule]:
        return rules(self._result.model)

    @property
    def loglik(self) -> float:
        return self._result.loglik

    @property
    def aic(self) -> float:
        return self._result.aic

    @property
    def converged(self) -> bool:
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
        return Estimates(
            (result.information.wald(quantity, result.theta) for quantity in chosen), result.data.records.unit
        )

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
        """Rows of `parameter, term, estimate, se` on the log or logit scale, with R's treatment contrasts."""
        result, rows = self._result, []
        for name, predictor in result.design.predictors.items():
            for i, column in enumerate(predictor.columns):
                assert predictor.contrasts is not None
                vector = np.zeros(len(result.theta))
                vector[result.design.slices[name]] = predictor.contrasts[i]
                estimate, error = float(vector @ result.theta), result.information.error(vector)
                rows.append({"parameter": name, "term": label(column), "estimate": estimate, "se": error})
        return rows

    @property
    def segments(self) -> pd.DataFrame:
        """Each distinct segment, with its count and its probability at the estimates."""
        return self._result.plan.segments.table(self._result.probability, self._result.design.groups)

    def values(self, where: Mapping[str, Any] | None = None) -> dict[str, dict[str, float]]:
        """D, mu and k by habitat and p by site, for the covariates `where` of the animal, day and search."""
        values, landscape = self._result.design.values(self._result.theta, where), self._result.data.landscape
        maps = {}
        for name in PARAMETERS:
            pairs = zip(landscape.sites if name == "p" else landscape.habitats, getattr(values, name), strict=True)
            if known := {key: float(value) for key, value in pairs if not np.isnan(value)}:
                maps[name] = known
        return maps

    def to_dict(self) -> dict[str, Any]:
        """What `fem-diffusion fit --json` prints."""
        names = (
            "name",
            "model",
            "loglik",
            "aic",
            "converged",
            "estimates",
            "derived",
            "coefficients",
            "accuracy",
            "warnings",
        )
        result = self._result
        return {name: getattr(self, name) for name in names} | {
            "notes": list(result.data.notes),
            "versions": dict(result.versions),
        }

    def __repr__(self) -> str:
        result, accuracy, derived = self._result, self._result.accuracy, self.derived
        rules = ", ".join(
            f"{name} {rule}" if isinstance(rule, str) else f"{name} = {rule}" for name, rule in self.model.items()
        )
        return blocks(
            f"Model {result.name}: {rules}\n"
            f"{len(result.data.records.individuals):,} animals, {len(result.data.records.captures):,} captures. "
            f"k is 1 in the habitat '{result.data.landscape.reference}'.",
            repr(Estimates(self.estimates + derived, result.data.records.unit)),
            "Lifetime is 1/mu. Displacement is the mean distance from release to death on uniform ground.\n"
            f"Log-likelihood {result.loglik:.2f}, AIC {result.aic:.2f}, {len(result.theta)} parameters. "
            f"{'Converged' if result.converged else 'NOT CONVERGED'}. The intervals are Wald's.\n"
            f"Numerical error of the log-likelihood: about {max(accuracy.loglik, 0.001):.2g}, "
            f"on {accuracy.triangles:,} triangles.",
            bullets("Notes on the input:", result.data.notes),
            bullets("WARNINGS:", result.warnings),
        )
