"""The result of `suggest`."""

from typing import Any

import h5py
import pandas as pd

from fem_diffusion.diagnose.findings import FAULTS
from fem_diffusion.diagnose.goodness import LEVEL
from fem_diffusion.diagnose.search import KIND, Search, Step, Trial
from fem_diffusion.diagnose.terms import TERMS
from fem_diffusion.errors import Caution, listing, prefixed
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.results.layout import Part, Points, Rows, Verbatim
from fem_diffusion.results.result import Result
from fem_diffusion.study.column_notes import notes_for
from fem_diffusion.study.scales import Scales
from fem_diffusion.text import figure

_ALIKE = 7.0
"""Two terms fit alike if their AICs differ by less. Up to about 7, a model keeps some support."""
_DISAGREE = 1.2
"""Two values of mu disagree if one is so many times the other, which is about one standard error in a fair study."""
_NO_DEATHS = 0.02
"""Values of mu are the same if they differ by less than this over the whole study, whatever their ratio."""
_HEADLINE = ("D", "mu", "emigration")
_TOO_NARROW = (
    "Intervals after a search are too narrow, since the same data chose the model. Report the search, and how far the "
    "estimates moved."
)


def _mu_disagrees(one: Trial, other: Trial) -> bool:
    low, high = sorted(trial.summary["headline"]["mu"] for trial in (one, other))
    return bool(high > _DISAGREE * low and (high - low) * Scales.of(one.fit.data).duration > _NO_DEATHS)


def _alternatives(step: Step) -> list[Trial]:
    """The terms that fit about as well as the one that was taken, and give another mu."""
    best = step.taken
    if best is None:
        return []
    worth = [trial for trial in step.trials[1:] if step.gain(trial) >= step.needed(trial)]
    return [trial for trial in worth if trial.fit.aic < best.fit.aic + _ALIKE and _mu_disagrees(best, trial)]


def _term(trial: Trial) -> str:
    return trial.candidate.term if trial.candidate else ""


def _moved(now: float | None, before: float | None) -> str:
    """A value with its change."""
    if not now or not before or now == before:
        return figure(now, 3)
    ratio = now / before
    return f"{figure(now, 3)} ({f'{ratio - 1:+.0%}' if 0.1 < ratio < 2 else f'x {figure(ratio, 2)}'})"


class Suggestions(Result):
    """The terms that were tried on a fit, and those taken. Printing it gives the tables, and lines to paste.

    Example:
        >>> suggestions.start["model"]
        'edge'
    """

    _KEYS = ("start", "candidates", "chosen", "p_value", "model", "lines", "alternatives", "failures", "stopped")
    _FILE_KIND = KIND

    def __init__(self, search: Search, fit_type: type[Fitted]) -> None:
        self._search = search
        self._last = [search.start, *search.taken][-1]
        trials = [search.start, *(trial for step in search.steps for trial in step.trials)]
        self.notes = notes_for(search.start_fit.data, search.start_fit.model)
        self.time_unit = search.start_fit.data.records.unit
        self.fits: dict[str, Any] = {trial.fit.name: fit_type._of(trial.fit) for trial in trials}
        """Every `Fit`, by its model's name."""
        self.model = self._last.fit.name
        """The name of the last model: the one with all the `chosen` terms."""
        self.fit: Any = self.fits[self.model]
        """Its `Fit`."""
        self.lines = self._last.candidate.lines if self._last.candidate else None
        """Its table for the study file, or None if no term was taken."""
        self.p_value: float | None = self._last.summary.get("p_value")
        """That of its goodness of fit."""
        self.chosen = [_term(trial) for trial in search.taken]
        """The terms that were taken, in order."""
        self.start = self._row(search.start)
        """The fit that the search began with, with the keys of a row of `candidates` that apply."""
        self.candidates = [
            self._candidate_row(number, step, trial)
            for number, step in enumerate(search.steps, 1)
            for trial in step.trials
        ]
        """Rows of `step, term, model, lines, loglik, aic, parameters, converged, estimates`, the best of each step
        first. Each also has its `gain` in log-likelihood and the gain `needed`, the check's `p_value`, the fixed
        parameters that it `frees`, and `D, mu, emigration` for the marked animals as a whole."""
        self.alternatives = [
            {"step": number, "term": _term(trial), "instead_of": _term(step.trials[0]), "model": trial.fit.name}
            for number, step in enumerate(search.steps, 1)
            for trial in _alternatives(step)
        ]
        """Rows of `step, term, instead_of, model`, for terms that fit about as well as one taken and give another
        mu."""
        self.failures = {
            candidate.name: search.failures[candidate.lines]
            for step in search.steps
            for candidate in step.lacking
            if candidate.lines in search.failures
        }
        """By model, the reason for each that could not be fitted or checked."""

    def _row(self, trial: Trial) -> dict[str, Any]:
        fit = trial.fit
        return {
            "model": fit.name,
            "loglik": fit.loglik,
            "aic": fit.aic,
            "parameters": fit.parameters,
            "converged": fit.converged,
            "p_value": trial.summary.get("p_value"),
            **trial.summary.get("headline", dict.fromkeys(_HEADLINE)),
            "estimates": self.fits[fit.name].estimates,
        }

    def _candidate_row(self, number: int, step: Step, trial: Trial) -> dict[str, Any]:
        assert trial.candidate is not None
        return {
            "step": number,
            "term": trial.candidate.term,
            "lines": trial.candidate.lines,
            "frees": list(trial.candidate.frees),
            "gain": step.gain(trial),
            "needed": step.needed(trial),
            **self._row(trial),
        }

    @property
    def estimates(self) -> Estimates:
        """Those of the last model."""
        estimates: Estimates = self.fit.estimates
        return estimates

    @property
    def stopped(self) -> str:
        """Why the search ended: the check "passes", "no_term" is worth its parameters, the "steps" are used up, or it
        is "unfinished"."""
        last_step = self._search.steps[-1]
        if self._search.waiting_in(last_step):
            return "unfinished"
        if self._last.summary["p_value"] > LEVEL:
            return "passes"
        return "steps" if last_step.taken else "no_term"

    @property
    def warnings(self) -> list[str]:
        """In words, each reason not to trust a number."""
        found: list[str] = [Caution("approximate", _TOO_NARROW)] if self.chosen else []
        for step in self._search.steps:
            for other in _alternatives(step):
                pair = (step.trials[0], other)
                text = (
                    f"The terms {' and '.join(map(_term, pair))} fit about equally well, but give mu = "
                    f"{' and '.join(figure(trial.summary['headline']['mu'], 3) for trial in pair)}. The data do not "
                    "say which is right, so report both."
                )
                found.append(Caution("assumption", text))
        for name, reason in self.failures.items():
            found.append(Caution("failed", f"Model {name} failed, and is left out: {reason}"))
        if short := [row["model"] for row in self.candidates if not row["converged"] and row["model"] != self.model]:
            found.append(Caution("not_converged", f"Not converged, so the gain may be more: {listing(short)}."))
        for number, step in enumerate(self._search.steps, 1):
            if slow := [term for term, reason in step.spared.items() if reason == "too_slow"]:
                text = (
                    f"Step {number} leaves out {listing(slow)}: each would take many minutes, and "
                    "perhaps hours. One of them may fit better. To try one, name it among the terms."
                )
                found.append(Caution("unfinished", text))
        if self.stopped == "unfinished":
            found.append(Caution("unfinished", "Some terms have not been tried. Run `suggest` again to go on."))
        summary = self._last.summary
        of_check = map(Caution, summary.get("warning_kinds", ()), summary.get("warnings", ()))
        return found + prefixed(f"Model {self.model}", [*self._last.fit.warnings, *of_check])

    def to_frame(self) -> pd.DataFrame:
        """The candidates, for pandas.

        Returns:
            A table of `candidates`, without their estimates.

        Example:
            >>> suggestions.to_frame()["term"].tolist()
            ['site_p']
        """
        return pd.DataFrame(self.candidates).drop(columns="estimates", errors="ignore")

    def _write_into(self, file: h5py.File) -> None:
        self._search.write(file)

    def _table(self, number: int, step: Step) -> Rows:
        before = self._row(step.before)
        rows = [["(none)", "", "", figure(before["p_value"], 2), *(figure(before[name], 3) for name in _HEADLINE), ""]]
        for row in (row for row in self.candidates if row["step"] == number):
            remarks = [TERMS[row["term"]].meaning]
            remarks += [f"frees {name}" for name in row["frees"] if row["term"] != "free_D"]
            remarks += [] if row["converged"] else ["NOT CONVERGED"]
            numbers = [f"{row['gain']:.1f}", f"{row['needed']:.1f}", figure(row["p_value"], 2)]
            moves = [_moved(row[name], before[name]) for name in _HEADLINE]
            rows.append([row["term"], *numbers, *moves, "; ".join(remarks)])
        header = ["term", "gain", "needed", "check's p", *_HEADLINE, ""]
        return Rows(header, rows, "<>>><<<<", f"Step {number}, from model {step.before.fit.name}:")

    def _verdict(self) -> list[Part]:
        taken = f"Taken: {', '.join(self.chosen)}." if self.chosen else "No term was taken."
        check = f"the check (p = {figure(self.p_value, 2)})"
        why = {
            "passes": f"Model {self.model} passes {check}.",
            "no_term": f"Model {self.model} fails {check}, and no further term that was tried is worth its parameters.",
            "steps": f"Model {self.model} still fails {check}. Ask for more steps to go on from it.",
            "unfinished": "The search is unfinished.",
        }[self.stopped]
        departing = [finding["text"] for finding in self._last.summary.get("findings", ())]
        return [f"{taken} {why}", Points("What still departs:", departing)]

    def _to_paste(self) -> list[Part]:
        parts: list[Part] = [Verbatim("The lines to add to the study file:", self.lines)] if self.lines else []
        lines = {row["model"]: row["lines"] for row in self.candidates}
        for other in self.alternatives:
            title = f"In step {other['step']}, {other['term']} fits about as well as {other['instead_of']}"
            parts.append(Verbatim(f"{title}, with another mu:", lines[other["model"]]))
        return parts + [FAULTS["home_range"].caveat] * ("homing" in self.chosen)

    def _parts(self) -> list[Part]:
        interval = figure(Scales.of(self._search.start_fit.data).interval, 3)
        key = (
            "The gain is in log-likelihood. The gain needed allows for the term's parameters and the number tried.\n"
            "D is the marked animals' geometric mean in the reference habitat, and mu gives their mean survival.\n"
            f"Emigration is the share of the living that are outside their first site after {interval} "
            f"{self.time_unit}{'s' * (interval != '1')}."
        )
        tables = [self._table(number, step) for number, step in enumerate(self._search.steps, 1) if step.trials]
        shown: list[Part] = [*tables, key] if tables else []
        first = self._search.steps[0]
        tried = [*map(_term, first.trials), *(candidate.term for candidate in first.lacking), "free_D"]
        tried += first.spared
        if spared := [i for i, step in enumerate(self._search.steps, 1) if "no_direction" in step.spared.values()]:
            shown.append(
                f"No drift was fitted in step {listing(spared)}: it would be slow, and the moves show no direction. "
                "Name it among the terms to fit it."
            )
        if untried := [term for term in self._search.settings.terms if term not in tried]:
            shown.append(f"Not tried, since the model has them or they do not suit the design: {listing(untried)}.")
        return [*shown, *self._verdict(), *self._to_paste()]
