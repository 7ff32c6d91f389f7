"""What is done part by part in a joint study: the likelihood at given values, and simulation."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_diffusion import hdf5
from fem_diffusion.api.saved_runs import drawn_from, part_draws
from fem_diffusion.batch import whole
from fem_diffusion.errors import InputError, kind_of, listing, prefixed
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.parameter_values import Given, resolve_given
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.inference.results.intervals import Intervals
from fem_diffusion.inference.results.joint_parts import part_fit
from fem_diffusion.inference.results.storage import load_fit
from fem_diffusion.outputs import refuse_empty
from fem_diffusion.simulate.study import simulate_study
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.joining import join
from fem_diffusion.study.parts import own_values, part_number, part_study
from fem_diffusion.study.rates import read_values

_ADDED = 2.0
"""The parts' errors may add up to so many tolerances. Beyond that each is solved again, more finely."""


def for_part(data: StudyData, number: int, at: object) -> object:
    """`at` as one part takes it: a joint fit's share, or the values of its own habitats and sites."""
    part = data.parts[number]

    def own(values: Mapping[str, Any]) -> dict[str, Any]:
        found = {name: own_values(data, part, name, value) for name, value in values.items()}
        if isinstance(classes := found.get("classes"), list | tuple):
            found["classes"] = [own(one) if isinstance(one, Mapping) else one for one in classes]
        return found

    if isinstance(at, str | os.PathLike):
        refuse_empty(at)
        at = load_fit(at) if hdf5.is_hdf5(at) else read_values(at)
    fit = at._result if isinstance(at, Fitted | Intervals) else at
    if isinstance(fit, FitResult) and fit.data.parts:
        return part_fit(fit, part_number(fit.data, part.name))
    return own(at) if isinstance(at, Mapping) else at


def with_draws_for_part(data: StudyData, name: str, at: object) -> object:
    """As `for_part`, but a joint fit's bootstrap or posterior keeps its draws."""
    number = part_number(data, name)
    drawn = drawn_from(at)
    if drawn is None:
        return for_part(data, number, at)
    return part_draws(drawn, name) if drawn._result.data.parts else drawn


def _given(studies: list[Evaluator], data: StudyData, at: object, values: Mapping[str, Any]) -> list[Given]:
    named = {name: value for name, value in values.items() if value is not None}
    if at is not None and named:
        raise InputError(f"Both `at` and {listing(named)} are given. Give one or the other.")
    found = []
    for number, study in enumerate(studies):
        try:
            found.append(resolve_given(for_part(data, number, named if at is None else at), study.data.landscape))
        except InputError as error:
            raise InputError(*(f"{study.data.source}: {problem}" for problem in error.problems)) from None
    return found


def _studies(data: StudyData) -> list[Evaluator]:
    return [Evaluator(part_study(data, number)) for number in range(len(data.parts))]


def evaluate(data: StudyData, at: object, values: Mapping[str, Any]) -> dict[str, Any]:
    """See `Study.evaluate`. Each row also names its `part`, and `parts` has each one's log-likelihood."""
    studies = _studies(data)
    names = [part.name for part in data.parts]
    numerics = data.numerics
    given = _given(studies, data, at, values)
    found = [study.evaluate(one) for study, one in zip(studies, given, strict=True)]
    if sum(one["accuracy"]["loglik"] for one in found) > _ADDED * numerics.tolerance:
        finer = _studies(replace(data, numerics=replace(numerics, tolerance=_ADDED * numerics.tolerance / len(names))))
        found = [study.evaluate(one) for study, one in zip(finer, given, strict=True)]
    parts = dict(zip(names, found, strict=True))
    warnings = [text for name, one in parts.items() for text in prefixed(f"In the part {name}", one["warnings"])]
    rows = {
        key: [{"part": name, **row} for name, one in parts.items() for row in one[key]]
        for key in ("segments", "individuals")
    }
    return {
        "loglik": sum(one["loglik"] for one in found),
        "parts": [{"part": name, "loglik": one["loglik"]} for name, one in parts.items()],
        **rows,
        "accuracy": {
            key: (max if key == "segment" else sum)([one["accuracy"][key] for one in found])
            for key in found[0]["accuracy"]
        },
        "warnings": warnings,
        "warning_kinds": [kind_of(warning) for warning in warnings],
        "time_unit": data.records.unit,
        "notes": list(data.notes),
    }


def simulate(
    data: StudyData, at: object, values: Mapping[str, Any], *, seed: int, **options: Any
) -> tuple[StudyData, list[str]]:
    """See `Study.simulate`. Each part has its own stream of random numbers."""
    if options["design"] is not None:
        raise InputError(f"{data.source}: a candidate design is for one part. Choose one, with --part or .part(name).")
    studies = _studies(data)
    parts = []
    warnings = []
    seeds = np.random.SeedSequence(whole("seed", seed, 0)).generate_state(len(studies)).tolist()
    for part, study, given, own in zip(data.parts, studies, _given(studies, data, at, values), seeds, strict=True):
        simulated, found = simulate_study(study, given, seed=own, **options)
        parts.append(replace(part, data=replace(part.data, records=simulated.records)))
        warnings += prefixed(f"In the part {part.name}", found)
    joined = join(parts, data.models, data.numerics, data.priors, data.landscape.reference, data.source)
    return replace(joined, notes=(*joined.notes, f"The recaptures are simulated, with the seed {seed}.")), warnings
