"""Checking a study's models against its data, and summarising it."""

from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.priors import study_priors
from fem_diffusion.notes import warnings_among
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.design import Design


def check_models(data: StudyData, check: Any) -> None:
    """Call `check` on each model, and raise all the problems together."""
    problems: list[str] = []
    for name, model in data.models.items():
        try:
            check(data, model, name)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*dict.fromkeys(problems))


def summarise(study: Evaluator) -> dict[str, Any]:
    """See `Study.check`."""
    data = study.data
    captures = study.data.records.captures
    if not captures.empty:
        check_models(data, Design)
    if data.priors and not captures.empty:
        study_priors(data)
    again = (captures["individual"] == captures["individual"].shift()).to_numpy()
    moves = int(np.sum(again & (captures["site"] != captures["site"].shift()).to_numpy()))
    traps = data.records.traps
    notes = list(data.notes)
    times = pd.concat([data.records.searches["time"], traps["start"], traps["end"]])
    if not captures.empty and not again.any():
        notes.append("No animal was recaptured, so nothing can be estimated. Check the column of animals' ids.")
    elif not captures.empty and not moves and len(data.landscape.sites) > 1:
        notes.append("No animal was seen to move between sites, so the data say little about D and k.")
    return {
        "individuals": len(data.records.individuals),
        "captures": len(captures),
        "recaptures": int(again.sum()),
        "moves": moves,
        "not_released": int((~captures["released"]).sum()),
        "sites": len(data.landscape.sites),
        "searches": len(data.records.searches),
        **data.records.design_counts(),
        "period": [data.records.label(time) for time in (times.min(), times.max())] if len(times) else [],
        "habitats": {name: shape.area for name, shape in data.landscape.habitats.items()},
        "reference": data.landscape.reference,
        "models": list(data.models),
        "triangles": len(study.mesh),
        "notes": notes,
        "warnings": warnings_among(notes),
        "time_unit": data.records.unit,
    } | _of_parts(data)


def _of_parts(data: StudyData) -> dict[str, Any]:
    """A joint study's own records begin at each part's first release, so its effort is counted in the parts."""
    rows: list[dict[str, Any]] = [
        {
            "part": part.name,
            "covariates": part.keys,
            "individuals": len(part.data.records.individuals),
            "captures": len(part.data.records.captures),
            "sites": len(part.data.landscape.sites),
            "searches": len(part.data.records.searches),
            **part.data.records.design_counts(),
        }
        for part in data.parts
    ]
    counts = [
        key for key in ("searches", "openings", "trap_days", "traps", "unmarked") if any(key in row for row in rows)
    ]
    return {"parts": rows, "period": []} | {key: sum(row.get(key, 0) for row in rows) for key in counts} if rows else {}
