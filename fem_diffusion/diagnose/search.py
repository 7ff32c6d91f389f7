"""The search for a model that the data accept: fit and check each term that suits, and go on from the best."""

import io
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from itertools import count, islice
from typing import Any, Self

import h5py
import numpy as np
from scipy.special import chdtri

from fem_diffusion.batch import Batch, BatchOptions, Outcomes, whole
from fem_diffusion.batch.store import Job, read_batch, write_batch
from fem_diffusion.diagnose.fit_check import SIMULATIONS, assess_fit
from fem_diffusion.diagnose.goodness import LEVEL
from fem_diffusion.diagnose.headline import headline
from fem_diffusion.diagnose.sparing import Reason, reason_to_spare
from fem_diffusion.diagnose.terms import TERMS, Candidate, Terms
from fem_diffusion.errors import InputError, kind_of, suggest
from fem_diffusion.hdf5 import read_json, write_json
from fem_diffusion.inference.batch_job import holds_fit, job_identity
from fem_diffusion.inference.fit import fit_model
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.storage import read_fit, write_fit
from fem_diffusion.progress import stage
from fem_diffusion.study.data import StudyData
from fem_diffusion.text import plain

KIND = "model search"
FALSE_TERMS = 0.05
"""The most that a step may risk taking a term from a model that is right. More finds weak terms sooner. The `suggest`
benchmark measures both."""
_START = "start"
"""The key of the fit that the search starts from. That of any other is its lines for the study file."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A model that has been fitted and checked."""

    fit: FitResult
    summary: dict[str, Any]
    """Most of the check's `Assessment`, and the `headline` numbers."""
    candidate: Candidate | None = None
    """None for the start."""


@dataclass(frozen=True, eq=False)
class Step:
    """The terms that were tried on one model."""

    before: Trial
    trials: list[Trial]
    """The lowest AIC first."""
    lacking: list[Candidate]
    """Those that failed, or have not yet run."""
    spared: dict[str, Reason]
    """The terms that were left unfitted, to save time."""

    def gain(self, trial: Trial) -> float:
        return trial.fit.loglik - self.before.fit.loglik

    def needed(self, trial: Trial) -> float:
        """The gain that makes a term worth its parameters: a likelihood-ratio test, with Bonferroni's allowance for
        the number of terms tried. AIC alone would add some term to half of all sound models."""
        added = max(trial.fit.parameters - self.before.fit.parameters, 1)
        return float(chdtri(added, FALSE_TERMS / (len(self.trials) + len(self.lacking) + len(self.spared))) / 2)

    @property
    def taken(self) -> Trial | None:
        """The best, if it is worth its parameters."""
        return next((best for best in self.trials[:1] if self.gain(best) >= self.needed(best)), None)


def _fit_and_check(
    before: FitResult, work: Mapping[int, Candidate | None], seed: int, index: int, _: np.random.Generator
) -> dict[str, Any]:
    """A batch's task. It uses the run's own seed, so that its numbers are those of `fit` and `gof`."""
    candidate = work[index]
    fit = before
    image = io.BytesIO()
    if candidate is not None:
        data = replace(before.data, models=before.data.models | {candidate.name: candidate.model})
        with stage(f"Trying {candidate.term}"):
            fit = fit_model(data, candidate.name, candidate.model, mesh=before.mesh, seed=seed, start=before)
        with h5py.File(image, "w") as file:
            write_fit(file, fit)
    check = assess_fit(fit, fit.data, fit.theta, SIMULATIONS, np.random.default_rng(seed))
    summary = {
        "key": _key(candidate),
        "headline": headline(fit),
        "warning_kinds": [kind_of(warning) for warning in check.warnings],
        **{name: getattr(check, name) for name in ("p_value", "aspects", "findings", "warnings", "fault_p_values")},
    }
    contents = {"summary": json.dumps(plain(summary)).encode(), "fit": image.getvalue()}
    return {name: np.frombuffer(content, np.uint8) for name, content in contents.items() if content}


def _key(candidate: Candidate | None) -> str:
    return _START if candidate is None else candidate.lines


@dataclass(frozen=True)
class Settings:
    steps: int
    terms: list[str]

    @classmethod
    def of(cls, steps: int, terms: Iterable[str] | str | None) -> Self:
        """From a user's arguments."""
        if not isinstance(terms, Iterable | None):
            raise InputError(f"terms is {terms!r}. Give names such as ['homing', 'site_k'].")
        asked = list(TERMS) if terms is None else [terms] if isinstance(terms, str) else list(terms)
        for term in asked or [""]:
            if not isinstance(term, str) or term not in TERMS:
                raise InputError(f"There is no term '{term}'. {suggest(str(term), TERMS)}")
        return cls(whole("steps", steps, 1), [term for term in TERMS if term in asked])


@dataclass(frozen=True, eq=False)
class Search:
    """The path that follows from the fits that are finished. A file may hold others, from runs with other settings."""

    start_fit: FitResult
    settings: Settings
    job: Job
    outcomes: Outcomes
    failures: dict[str, str]
    """The reason, by key, for each model that could not be fitted or checked."""

    @cached_property
    def _finished(self) -> dict[str, dict[str, Any]]:
        summaries = ((json.loads(one["summary"].tobytes()), one) for one in self.outcomes.values.values())
        return {summary["key"]: one | {"summary": summary} for summary, one in summaries}

    def _trial(self, candidate: Candidate) -> Trial:
        values = self._finished[candidate.lines]
        with h5py.File(io.BytesIO(values["fit"].tobytes())) as file:
            return Trial(read_fit(file), values["summary"], candidate)

    @cached_property
    def start(self) -> Trial:
        """Its summary is empty until it has been checked."""
        return Trial(self.start_fit, self._finished.get(_START, {}).get("summary", {}))

    def _step_from(self, before: Trial) -> Step:
        terms = Terms(before.fit.data, before.fit.name, before.fit.model)
        candidates = list(filter(None, map(terms.candidate, self.settings.terms)))
        unnamed = [one for one in candidates if self.settings.terms == list(TERMS) and one.lines not in self._finished]
        faults = before.summary.get("fault_p_values", {})
        spared = {one.term: reason for one in unnamed if (reason := reason_to_spare(before.fit, faults, one))}
        candidates = [candidate for candidate in candidates if candidate.term not in spared]
        trials = [self._trial(candidate) for candidate in candidates if candidate.lines in self._finished]
        lacking = [candidate for candidate in candidates if candidate.lines not in self._finished]
        return Step(before, sorted(trials, key=lambda trial: trial.fit.aic), lacking, spared)

    @cached_property
    def steps(self) -> list[Step]:
        """The first is taken even if the start passes the check, since a term's own test is more powerful."""
        steps = [self._step_from(self.start)]
        while len(steps) < self.settings.steps and not self.waiting_in(steps[-1]):
            taken = steps[-1].taken
            if taken is None or taken.summary["p_value"] > LEVEL:
                break
            steps.append(self._step_from(taken))
        return steps

    def waiting_in(self, step: Step) -> list[Candidate | None]:
        """The models that have neither finished nor failed. First comes None, for the start's own check."""
        if not step.before.summary:
            return [None]
        return [candidate for candidate in step.lacking if candidate.lines not in self.failures]

    @property
    def taken(self) -> list[Trial]:
        """No term is taken from a step that is unfinished."""
        return [step.taken for step in self.steps if step.taken and not self.waiting_in(step)]

    def describe(self, file: h5py.File) -> None:
        write_fit(file, self.start_fit)
        write_json(file, "search", asdict(self.settings))

    def conclude(self, file: h5py.File) -> None:
        write_json(file, "failures", self.failures)

    def write(self, file: h5py.File) -> None:
        self.describe(file)
        write_batch(file, self.job, self.outcomes, self.conclude)

    @classmethod
    def read(cls, file: h5py.File) -> Self:
        failures = read_json(file, "failures") if "failures" in file else {}
        return cls(read_fit(file), Settings(**read_json(file, "search")), *read_batch(file), failures)


def _run_step(search: Search, waiting: Sequence[Candidate | None], batch: Batch) -> Search:
    """The search with these models finished or failed. They take the first places in the batch that are free."""
    free = (index for index in count() if index not in search.outcomes.values)
    work = dict(zip(islice(free, len(waiting)), waiting, strict=True))
    task = partial(_fit_and_check, search.steps[-1].before.fit, work, search.job.seed)
    outcomes = batch.run(task, max(search.outcomes.count, max(work) + 1), only=work, slow=len(work) > 1)
    failures = {_key(work[index]): reason for index, reason in outcomes.failures.items() if index in work}
    if _START in failures:
        raise InputError(f"The fit itself could not be checked: {failures[_START]}")
    return replace(search, outcomes=outcomes, failures=search.failures | failures)


def check_searchable(data: StudyData, part: str | None = None) -> None:
    """Refuse a joint study, and a `part` of a joint fit."""
    if data.parts or part is not None:
        raise InputError(
            f"{data.source}: `suggest` checks each model, and a joint fit has no one check. Fit a part's own study "
            "file, and run `suggest` on that."
        )


def run_search(fit: FitResult, settings: Settings, seed: int, options: BatchOptions) -> Search:
    """See `Fit.suggest`."""
    check_searchable(fit.data, fit.part)
    job = Job(KIND, job_identity(fit.data, fit.model, {}), whole("seed", seed, 0))
    same_inputs = partial(holds_fit, fit=fit)
    with Batch(kind=KIND, identity=job.identity, seed=seed, options=options, same_inputs=same_inputs) as batch:
        stored = batch.outcomes(sys.maxsize)
        earlier = stored.first(max(stored.values, default=-1) + 1)
        search = Search(fit, settings, job, earlier, {})
        batch.describe(search.describe)
        while waiting := search.waiting_in(search.steps[-1]):  # each round but the first finishes a step
            search = _run_step(search, waiting, batch)
        batch.conclude(search.conclude)
    return search
