"""The models that a call names: one with some of its rules replaced, or several to compare."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_diffusion.api.fit import Fit
from fem_diffusion.batch import BatchOptions, whole
from fem_diffusion.diagnose.class_count import simulate_class_tests
from fem_diffusion.errors import InputError, suggest
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.fit_many import Entry, fit_entries
from fem_diffusion.inference.results.comparison import Comparison
from fem_diffusion.inference.results.intervals import names_of
from fem_diffusion.readers.correlation import read_correlations
from fem_diffusion.study.data import PARAMETERS, Model
from fem_diffusion.study.design import Design


def model_with(study: Evaluator, name: str | None, rules: Mapping[str, Any], correlation: object) -> tuple[str, Model]:
    """The name and the model that `Study.fit` is asked for. A bad model is refused here, before any meshing."""
    known = [field.name for field in fields(Model) if field.name != "earlier_reading"]
    for key in rules:
        if key not in known:
            raise InputError(f"A model has no rule '{key}'. {suggest(key, known)}")
    given = {key: _storable(rule) if key in PARAMETERS else rule for key, rule in rules.items() if rule is not None}
    if not given and correlation is None:
        name, model = study.model(name)
    elif name is None:
        name = "custom"
        model = Model(**given)
    else:
        model = replace(study.model(name)[1], **given)
        name += " (changed)"
    if correlation is not None:
        related = read_correlations(correlation, model, Path(), "correlation", study.data.records.individuals)
        model = replace(model, correlation=related)
    Design(study.data, model, name)
    return name, model


def _storable(rule: Any) -> Any:
    """A rule with NumPy's numbers as Python's and its keys as text, so that it can be saved."""
    if isinstance(rule, Mapping):
        return {str(key): _storable(value) for key, value in rule.items()}
    return rule.item() if isinstance(rule, np.generic) else rule


def compare_models(
    study: Evaluator,
    models: Sequence[str] | None,
    simulations: int,
    starts: int | None,
    seed: int,
    options: BatchOptions,
) -> Comparison:
    """See `Study.compare`."""
    names = [study.source(name).design.name for name in names_of(models) or study.data.models]
    entries = [Entry(name, study.data, name, study.mesh) for name in names]
    count = whole("simulations", simulations, 0) if options.shard is None else 0
    run = fit_entries(entries, "comparison", starts=starts, seed=seed, options=options)
    found = Comparison(run, Fit)
    if simulated := simulate_class_tests(found._results, study.mesh, count, seed, options):
        found = Comparison(replace(run, settings=run.settings | {"class_tests": simulated}), Fit)
        if options.out is not None:
            found.save(options.out, overwrite=True)
    return found
