"""A study file with `[parts]`, or the same keys in memory."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_diffusion.errors import InputError, listing
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.keys import Keys, is_number
from fem_diffusion.readers.settings import read_models, read_numerics, read_priors
from fem_diffusion.study.data import Model, Part, StudyData
from fem_diffusion.study.joining import PART, join

MOST_PARTS = 200
_RESERVED = (PART, "individual", "time", "site", "habitat", "class", "released", "x", "y")
Loader = Callable[[Path, dict[str, Model]], StudyData]
"""Reads a part's study file, with these models in place of its own."""


def _keys(table: Keys) -> dict[str, str | float]:
    """The covariates that a part gives its animals."""
    found: dict[str, str | float] = {}
    for key, value in list(table.values.items()):
        if key in _RESERVED:
            table.problems.append(f"{table.source}: '{table.name(key)}' has a meaning already. Choose another name.")
        elif is_number(value):
            found[key] = float(value)
        elif isinstance(value, str | bool):
            found[key] = str(value).lower() if isinstance(value, bool) else value
        else:
            table.refuse(key, "a number, or text in quotes")
    return found


def _part(parts: Keys, name: str, folder: Path, models: dict[str, Model], load: Loader) -> Part:
    where = f"{parts.source}: parts.{name}"
    given = parts.values[name]
    if not name.strip() or "/" in name:
        raise InputError(f"{where}: a part's name may not be empty or hold a /. Rename it.")
    table = parts.table(name, None) if isinstance(given, Mapping) else None
    file = given if table is None else table.values.pop("file", None)
    if isinstance(file, str | os.PathLike) and os.fspath(file):
        try:
            file = load(folder / os.fspath(file).replace("\\", "/"), models)
        except InputError as error:
            raise InputError(*(f"{where}: {problem}" for problem in error.problems)) from None
    data = getattr(file, "_data", file)
    if not isinstance(data, StudyData):
        example = toml.line(name, {"file": f"{name}/study.toml"})
        raise InputError(f"{where}: names no study. Write it as {example}.")
    if data.parts:
        raise InputError(f"{where}: is itself a joint study. List its parts here instead.")
    return Part(name, data, {} if table is None else _keys(table))


def build_joint(tables: Mapping[str, Any], folder: Path, source: str, found: Findings, load: Loader) -> StudyData:
    """From the tables of a joint study's file."""
    if "data" in tables:
        raise InputError(
            f"{source}: has both [parts] and [data]. Move the data to a study file, and list it as a part."
        )
    study = Keys(
        tables, ("parts", "landscape", "models", "mesh", "priors"), path="", source=source, problems=found.problems
    )
    reference = study.table("landscape", ("reference",)).label("reference")
    listed = study.table("parts", None)
    if not 0 < len(listed.values) <= MOST_PARTS:
        raise InputError(
            f"{source}: has {len(listed.values)} parts. List 1 to {MOST_PARTS} under [parts], each as "
            'north = { file = "north/study.toml" }.'
        )
    models = read_models(study, folder)
    numerics = read_numerics(study, folder)
    priors = read_priors(study)
    found.raise_problems()
    parts = []
    for name in listed.values:
        with found.collecting():
            parts.append(_part(listed, name, folder, models, load))
    for key in dict.fromkeys(key for part in parts for key in part.keys):
        if len({type(part.keys[key]) for part in parts if key in part.keys}) > 1:
            values = listing(repr(part.keys[key]) for part in parts if key in part.keys)
            found.problems.append(f"{source}: the parts' '{key}' is {values}. Give numbers in all, or text in all.")
    found.raise_problems()
    joined = join(parts, models, numerics, priors, reference, source)
    return replace(joined, models=read_models(study, folder, joined.records.individuals))  # with trees pruned
