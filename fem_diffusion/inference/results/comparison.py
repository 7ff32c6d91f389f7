"""The results of fitting several models, or several studies."""

from typing import Any

import h5py
import pandas as pd

from fem_diffusion.errors import Caution, listing, prefixed
from fem_diffusion.inference import compare
from fem_diffusion.inference.averaging import averaged
from fem_diffusion.inference.fit_many import fit_of
from fem_diffusion.inference.results.batch_run import Run
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.notes import reworded
from fem_diffusion.results.estimates import Estimates, estimate_rows
from fem_diffusion.results.layout import Part, Rows
from fem_diffusion.results.result import Result
from fem_diffusion.study.column_notes import notes_for
from fem_diffusion.text import figure


class _Fits(Result):
    _NOUN: str

    def __init__(self, run: Run, fit_type: type[Fitted]) -> None:
        labels = run.settings["labels"]
        outcomes = run.outcomes
        self._run = run
        self._results = {labels[index]: fit_of(values) for index, values in outcomes.values.items()}
        self._missing = [labels[index] for index in outcomes.missing]
        self.fits: dict[str, Any] = {label: fit_type._of(result) for label, result in self._results.items()}
        """Each `Fit`, by name."""
        self.failures = {labels[index]: reason for index, reason in outcomes.failures.items()}
        """By name, the reason for each fit that failed."""
        units = {fit.time_unit for fit in self.fits.values()}
        self.time_unit = units.pop() if len(units) == 1 else None

    @property
    def estimates(self) -> Estimates:
        """The rows of every fit. Each one's `where` also names its `model` or `study`."""
        key = self._NOUN.lower()
        rows = [row | {"where": {key: name} | row["where"]} for name, fit in self.fits.items() for row in fit.estimates]
        return Estimates(rows, self.time_unit or "time unit")

    @property
    def warnings(self) -> list[str]:
        """In words, each reason not to trust a number."""
        found: list[str] = []
        for label, why in self.failures.items():
            found.append(Caution("failed", f"{self._NOUN} {label} failed, and is left out: {why}"))
        if self._missing:
            text = f"Not yet fitted: {listing(self._missing)}. Merge every shard, or run the command again."
            found.append(Caution("unfinished", text))
        for label, fit in self._results.items():
            found += prefixed(f"{self._NOUN} {label}", fit.warnings)
        return found

    def _write_into(self, file: h5py.File) -> None:
        self._run.write(file)


class Comparison(_Fits):
    """The models of one study, ranked by AIC. Printing it gives the tables.

    Example:
        >>> comparison.tests[0]["df"]
        1
    """

    _NOUN = "Model"
    _KEYS = ("tests", "averaged", "failures")
    _FILE_KIND = "comparison"

    def __init__(self, run: Run, fit_type: type[Fitted]) -> None:
        super().__init__(run, fit_type)
        self.models = compare.aic_table(self._results)
        """Rows of `model, parameters, loglik, aic, delta, weight, aicc, aicc_weight, converged`, the best first."""
        self.tests, self._cautions = compare.ratio_tests(self._results)
        """For each nested pair, a row of `null, alternative, statistic, df, p_value`.

        Where the classes differ in number, the p-value is from the row's `simulations`, and not from chi-squared.
        """
        tests, cautions = compare.class_tests(self._results, run.settings.get("class_tests", []))
        self.tests += tests
        self._cautions += cautions
        rows, self._not_averaged = averaged(self._results, {row["model"]: row["aicc_weight"] for row in self.models})
        self.averaged = Estimates(rows, self.time_unit or "time unit")
        """The parameters averaged over the models by their AICc weights, with intervals that allow for the choice."""
        self.notes = list(
            dict.fromkeys(note for fit in self._results.values() for note in notes_for(fit.data, fit.model))
        )

    @property
    def warnings(self) -> list[str]:
        """In words, each reason not to trust a number."""
        return super().warnings + self._cautions + self._not_averaged

    def to_frame(self) -> pd.DataFrame:
        """The ranking for pandas.

        Returns:
            A table of `models`.

        Example:
            >>> sorted(comparison.to_frame()["model"])
            ['edge', 'sexes']
        """
        return pd.DataFrame(self.models)

    def _extra(self) -> dict[str, Any]:
        return {"models": [row | {"estimates": self.fits[row["model"]].estimates} for row in self.models]}

    def _parts(self) -> list[Part]:
        models = [
            [
                row["model"] + ("" if row["converged"] else " (NOT CONVERGED)"),
                str(row["parameters"]),
                *(f"{row[name]:.2f}" for name in ("loglik", "aic", "delta")),
                f"{row['weight']:.3f}",
                "-" if row["aicc"] is None else f"{row['aicc']:.2f}",
                f"{row['aicc_weight']:.3f}",
            ]
            for row in self.models
        ]
        tests = [
            [row["null"], row["alternative"], f"{row['statistic']:.2f}", str(row["df"]), figure(row["p_value"], 2)]
            for row in self.tests
        ]
        simulated = [
            f"The p of {row['null']} against {row['alternative']} is from {row['simulations']} simulated studies, so "
            f"it cannot be below {1 / (row['simulations'] + 1):.2g}."
            for row in self.tests
            if row.get("simulations")
        ]
        title = "Averaged over the models by their AICc weights, with numeric covariates at their medians:"
        return [
            Rows(
                ["model", "parameters", "log-likelihood", "AIC", "delta AIC", "weight", "AICc", "weight"],
                models,
                "<>>>>>>>",
            ),
            Rows(["simpler", "fuller", "chi-squared", "df", "p"], tests, "<<>>>", "Likelihood-ratio tests:")
            if tests
            else "No model is nested in another, so there are no likelihood-ratio tests.",
            *simulated,
            estimate_rows(self.averaged, self.time_unit or "time unit", title)
            if len(models) > 1 and self.averaged
            else "",
        ]


class StudyFits(_Fits):
    """One fit for each of several studies.

    Example:
        >>> many.fits["north"].converged
        True
    """

    _NOUN = "Study"
    _KEYS = ("failures",)
    _FILE_KIND = "many-studies"

    @property
    def notes(self) -> list[str]:
        """Every repair and assumption made in reading the studies."""
        return [reworded(note, f"Study {label}: {note}") for label, fit in self.fits.items() for note in fit.notes]

    def to_frame(self) -> pd.DataFrame:
        """Every estimate, for pandas.

        Returns:
            A table of `study, parameter, where, estimate, lower, upper`.

        Example:
            >>> table = many.to_frame()
        """
        return pd.DataFrame([{"study": name, **row} for name, fit in self.fits.items() for row in fit.estimates])

    def _extra(self) -> dict[str, Any]:
        return {"studies": [{"study": label, **fit.to_dict()} for label, fit in self.fits.items()]}

    def _parts(self) -> list[Part]:
        parts: list[Part] = []
        for label, fit in self.fits.items():
            title = f"{label}: model {fit.name}, log-likelihood {fit.loglik:.2f}, AIC {fit.aic:.2f}, Wald intervals."
            parts.append(estimate_rows(fit.estimates, fit.time_unit, title))
        return parts
