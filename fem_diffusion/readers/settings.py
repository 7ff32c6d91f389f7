"""The tables of a study file that name no data: `[models]`, `[mesh]` and `[priors]`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers import reference
from fem_diffusion.readers.correlation import read_correlations
from fem_diffusion.readers.keys import Keys, is_number
from fem_diffusion.readers.paths import local_file
from fem_diffusion.study.data import MAX_CLASSES, PARAMETERS, Model, Numerics, Rule
from fem_diffusion.study.formula import parse

_KEYS = reference.names("models")


def read_models(study: Keys, folder: Path, animals: pd.DataFrame | None = None) -> dict[str, Model]:
    """The models by name. Whether their columns exist is checked later, against the data."""
    models = study.table("models", None)
    limits.check(len(models.values), limits.MODELS, where=study.source, what="models", mend="Split the study file.")
    found = {}
    for name, table in models.values.items():
        if isinstance(table, Model):
            found[name] = table
        elif name in _KEYS and not isinstance(table, Mapping):
            study.problems.append(f"{study.source}: 'models.{name}' belongs to no model. Put it under [models.NAME].")
        else:
            found[name] = _model(models.table(name, _KEYS), folder, animals)
    return found or {"default": Model(k="~ habitat")}


def _model(rules: Keys, folder: Path, animals: pd.DataFrame | None) -> Model:
    given: dict[str, Any] = {key: _rule(rules, key) for key in list(rules.values) if key in PARAMETERS}
    if classes := rules.whole("classes", 1, MAX_CLASSES):
        given["classes"] = classes
    if rules.text("share"):
        given["share"] = _rule(rules, "share")
    if "correlation" in rules.values:
        try:
            where = f"{rules.source}: {rules.name('correlation')}"
            given["correlation"] = read_correlations(
                rules.values["correlation"], Model(**given), folder, where, animals
            )
        except InputError as error:
            rules.problems.extend(error.problems)
    return Model(**given)


def _rule(rules: Keys, key: str) -> Rule:
    value = rules.values[key]
    if isinstance(value, str):
        try:
            parse(value, f"{rules.source}: {rules.name(key)}")
        except InputError as error:
            rules.problems.extend(error.problems)
        return value
    if is_number(value):
        return float(value)
    if isinstance(value, Mapping) and value:
        return rules.table(key, None).numbers()
    rules.refuse(key, 'a formula such as "~ habitat", a number, or a table of numbers')
    return "~ 1"


def read_numerics(study: Keys, folder: Path) -> Numerics:
    """The mesh settings. A saved mesh is used as it is, unless `refine` says otherwise."""
    if isinstance(study.values.get("mesh"), Numerics):
        return study.values["mesh"]
    mesh = study.table("mesh", reference.names("mesh"))
    given: dict[str, Any] = {
        "tolerance": mesh.positive("tolerance"),
        "order": mesh.whole("order", 1, 2),
        "max_edge": mesh.positive("max_edge"),
        "refine": mesh.flag("refine"),
        "max_triangles": mesh.whole("max_triangles", 2, 20_000_000),
    }
    name = mesh.values.get("file")
    if isinstance(name, os.PathLike) or mesh.text("file"):
        try:
            given["file"] = str(local_file(mesh.values["file"], folder).resolve())
        except InputError as error:
            study.problems.extend(f"{study.source}, 'mesh.file': {problem}" for problem in error.problems)
        given["refine"] = bool(given["refine"])
    return Numerics(**{key: value for key, value in given.items() if value is not None})


def read_priors(study: Keys) -> dict[str, dict[str, float]]:
    """Numbers by key, by parameter."""
    priors = study.table("priors", PARAMETERS)
    return {name: priors.table(name, None).numbers() for name in priors.values}
