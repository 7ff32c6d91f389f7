"""The results of fitting several models, or several studies."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from fem_diffusion.batch import Outcomes
from fem_diffusion.errors import listing
from fem_diffusion.inference import compare
from fem_diffusion.inference.many import fit_of
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.text import blocks, bullets, columns, figure

if TYPE_CHECKING:
    from fem_diffusion.api.fit import Fit


class _Fits:
    _NOUN: str

    def __init__(self, labels: list[str], outcomes: Outcomes) -> None:
        self._results = {labels[index]: fit_of(values) for index, values in outcomes.values.items()}
        self._missing = [labels[index] for index in outcomes.missing]
        self.failures = {labels[index]: reason for index, reason in outcomes.failures.items()}
        """By name, the reason for each fit that failed."""

    @property
    def fits(self) -> "dict[str, Fit]":
        from fem_diffusion.api.fit import Fit

        return {label: Fit._of(result) for label, result in self._results.items()}

    @property
    def warnings(self) -> list[str]:
        """In words, each reason not to trust a number."""
        found = [f"{self._NOUN} {label} failed, and is left out: {why}" for label, why in self.failures.items()]
        if self._missing:
            found.append(f"Not yet fitted: {listing(self._missing)}. Merge every shard, or run the command again.")
        return found + [
            f"{self._NOUN} {label}: {text}" for label, fit in self._results.items() for text in fit.warnings
        ]


class Comparison(_Fits):
    """The models of one study, ranked by AIC. Printing it gives the tables."""

    _NOUN = "Model"

    def __init__(self, labels: list[str], outcomes: Outcomes) -> None:
        super().__init__(labels, outcomes)
        self.models = compare.aic_table(self._results)
        """Rows of `model, parameters, loglik, aic, delta, weight, converged`, the best first."""
        self.tests, self._doubts = compare.ratio_tests(self._results)
        """For each nested pair, a row of `null, alternative, statistic, df, p_value`."""
        self._notes = list(dict.fromkeys(note for fit in self._results.values() for note in fit.data.notes))

    @property
    def warnings(self) -> list[str]:
        return super().warnings + self._doubts

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.models)

    def to_dict(self) -> dict[str, Any]:
        """What `fem-diffusion compare --json` prints."""
        fits = self.fits
        return {
            "models": [row | {"estimates": fits[row["model"]].estimates} for row in self.models],
            "tests": self.tests,
            "failures": self.failures,
            "warnings": self.warnings,
            "notes": self._notes,
        }

    def __repr__(self) -> str:
        models = [
            [
                row["model"] + ("" if row["converged"] else " (NOT CONVERGED)"),
                str(row["parameters"]),
                *(f"{row[name]:.2f}" for name in ("loglik", "aic", "delta")),
                f"{row['weight']:.3f}",
            ]
            for row in self.models
        ]
        tests = [
            [row["null"], row["alternative"], f"{row['statistic']:.2f}", str(row["df"]), figure(row["p_value"], 2)]
            for row in self.tests
        ]
        return blocks(
            columns(["model", "parameters", "log-likelihood", "AIC", "delta AIC", "weight"], models, "<>>>>>"),
            "Likelihood-ratio tests:\n" + columns(["simpler", "fuller", "chi-squared", "df", "p"], tests, "<<>>>")
            if tests
            else "No model is nested in another, so there are no likelihood-ratio tests.",
            bullets("Notes on the input:", self._notes),
            bullets("WARNINGS:", self.warnings),
        )


class StudyFits(_Fits):
    """One fit for each of several studies."""

    _NOUN = "Study"

    def to_frame(self) -> pd.DataFrame:
        """Every estimate, with its `study`."""
        return pd.DataFrame([{"study": name, **row} for name, fit in self.fits.items() for row in fit.estimates])

    def to_dict(self) -> dict[str, Any]:
        """What `fem-diffusion fit-many --json` prints."""
        studies = [{"study": label, **fit.to_dict()} for label, fit in self.fits.items()]
        return {"studies": studies, "failures": self.failures, "warnings": self.warnings}

    def __repr__(self) -> str:
        parts = [
            blocks(
                f"{label}: model {fit.name}, log-likelihood {fit.loglik:.2f}, AIC {fit.aic:.2f}, Wald intervals.\n"
                + repr(Estimates(fit.estimates, fit._result.data.records.unit)),
                bullets("Notes on the input:", fit._result.data.notes),
            )
            for label, fit in self.fits.items()
        ]
        return blocks(*parts, bullets("WARNINGS:", self.warnings))
