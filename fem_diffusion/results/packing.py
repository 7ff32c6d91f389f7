"""A study as plain JSON, for results files and for the fingerprint by which a batch knows its own file.

The fields that format 1 had are always written, in its order. Any later field is written only if it is not at its
default. So a new field needs no code here, and a study that does not use it keeps its fingerprint.
"""

import base64
import dataclasses
import hashlib
import importlib
import json
import pkgutil
from collections.abc import Iterable
from datetime import datetime
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import study
from fem_diffusion.notes import Note
from fem_diffusion.study.column_notes import names_in
from fem_diffusion.study.data import Model, Numerics, StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.records import Records

_MODEL = ("D", "mu", "k", "p")
_NUMERICS = ("tolerance", "order", "max_edge", "refine", "max_triangles", "file")
_TABLES = ("captures", "individuals", "searches", "activity")
_MAP = ("habitats", "sites", "barriers", "habitat_covariates", "site_covariates", "reference", "boundary")
_STUDY = ("landscape", "records", "models", "numerics", "priors", "notes", "source", "column_notes")
_TYPE = "$type"
"""The key that marks an object as standing for something that JSON lacks."""


def _pack_table(table: pd.DataFrame) -> dict[str, Any]:
    kinds = {"f": "number", "b": "flag"}
    columns = [
        {
            "name": name,
            "kind": kinds.get(column.dtype.kind, "text"),
            "values": column.astype(object).where(column.notna(), None).tolist(),
        }
        for name, column in table.items()
    ]
    return {
        "index": None if table.index.dtype.kind == "i" else table.index.tolist(),
        "index_name": table.index.name,
        "columns": columns,
    }


def _unpack_table(packed: dict[str, Any]) -> pd.DataFrame:
    types = {"number": float, "flag": bool, "text": object}
    columns = {column["name"]: np.array(column["values"], dtype=types[column["kind"]]) for column in packed["columns"]}
    index = None if packed["index"] is None else pd.Index(packed["index"], name=packed["index_name"])
    return pd.DataFrame(columns, index=index)


def pack(value: Any) -> Any:
    """Any field of a study as JSON holds it. `unpack` gives it back."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [pack(item) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) and key != _TYPE for key in value):
        return {key: pack(item) for key, item in value.items()}
    kind, content = _described(value)
    return {_TYPE: kind, "value": content}


def _described(value: Any) -> tuple[str, Any]:
    if isinstance(value, dict):
        return "pairs", pack([list(pair) for pair in value.items()])
    if isinstance(value, tuple):
        return "tuple", pack(list(value))
    if isinstance(value, pd.DataFrame):
        return "table", _pack_table(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return "array", [value.dtype.str, list(value.shape), base64.b64encode(value.tobytes()).decode()]
    if isinstance(value, shapely.Geometry):
        return "geometry", shapely.to_wkb(value, hex=True)
    if isinstance(value, datetime):
        return "moment", value.isoformat()
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    return _study_class(type(value).__name__).__name__, pack(fields)


def is_array(packed: Any) -> bool:
    return isinstance(packed, dict) and packed.get(_TYPE) == "array"


def unpack(packed: Any) -> Any:
    if isinstance(packed, list):
        return [unpack(item) for item in packed]
    if not isinstance(packed, dict):
        return packed
    if _TYPE not in packed:
        return {key: unpack(item) for key, item in packed.items()}
    content = packed["value"]
    match packed[_TYPE]:
        case "pairs":
            return dict(unpack(content))
        case "tuple":
            return tuple(unpack(content))
        case "table":
            return _unpack_table(content)
        case "array":
            kind, shape, text = content
            return np.frombuffer(base64.b64decode(text), kind).reshape(shape).copy()
        case "geometry":
            return shapely.from_wkb(content)
        case "moment":
            return datetime.fromisoformat(content)
        case name:
            return _study_class(name)(**unpack(content))


def _study_class(name: str) -> Any:
    """The dataclass of that name in `study/`. Nothing else that a file may name is called."""
    for module in pkgutil.iter_modules(study.__path__, f"{study.__name__}."):
        found = getattr(importlib.import_module(module.name), name, None)
        if isinstance(found, type) and dataclasses.is_dataclass(found):
            return found
    raise ValueError(f"a study has no part called {name!r:.60}")


def _at_default(field: dataclasses.Field[Any], value: Any) -> bool:
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    if isinstance(value, pd.DataFrame):
        return isinstance(default, pd.DataFrame) and value.empty
    return default is not dataclasses.MISSING and bool(pack(value) == pack(default))


def used_fields(thing: Any, always: Iterable[str] = ()) -> dict[str, Any]:
    """A dataclass's fields by name: those named `always`, then any other that is not at its default."""
    found = {name: getattr(thing, name) for name in always}
    for field in dataclasses.fields(thing):
        if field.init and field.name not in found and not _at_default(field, getattr(thing, field.name)):
            found[field.name] = getattr(thing, field.name)
    return found


def later_fields(thing: Any, earlier: tuple[str, ...]) -> dict[str, Any]:
    """The fields in use other than the `earlier` ones, packed."""
    return {name: pack(value) for name, value in used_fields(thing, earlier).items() if name not in earlier}


def rules(model: Model) -> dict[str, Any]:
    """A model as a study file gives it: D, mu, k and p, and whatever else it uses."""
    found = used_fields(model, _MODEL)
    return {name: dict(rule) if isinstance(rule, dict) else rule for name, rule in found.items()}


def pack_model(model: Model) -> Any:
    return pack(rules(model))


def unpack_model(packed: dict[str, Any]) -> Model:
    return Model(**unpack(packed))


def _pack_inputs(data: StudyData) -> dict[str, Any]:
    landscape = data.landscape
    records = data.records
    return {
        "landscape": {
            "habitats": {name: shape.wkb_hex for name, shape in landscape.habitats.items()},
            "sites": {name: shape.wkb_hex for name, shape in landscape.sites.items()},
            "barriers": None if landscape.barriers is None else landscape.barriers.wkb_hex,
            "habitat_covariates": _pack_table(landscape.habitat_covariates),
            "site_covariates": _pack_table(landscape.site_covariates),
            "reference": landscape.reference,
            "boundary": landscape.boundary,
            **later_fields(landscape, (*_MAP, "crs", "user_crs")),
        },
        "records": {
            **{name: _pack_table(getattr(records, name)) for name in _TABLES},
            **later_fields(records, (*_TABLES, "origin")),
        },
        "origin": records.origin and records.origin.isoformat(),
        **({"later": later} if (later := later_fields(data, _STUDY)) else {}),
    }


def likelihood_inputs(data: StudyData, model: Model) -> list[Any]:
    """What determines a likelihood, packed: the map, the records, the model and the accuracy asked for."""
    inputs = _pack_inputs(data)
    inputs["records"].pop("time_unit", None)  # naming the unit changes no number
    if "time" not in names_in(model):
        inputs["records"].pop("time_step", None)
    numerics = pack(used_fields(data.numerics, _NUMERICS)) | {"file": data.numerics.file is not None}
    return [inputs, pack_model(model), numerics]


def fingerprint(data: StudyData, model: Model) -> str:
    """A digest of `likelihood_inputs`."""
    return hashlib.sha256(json.dumps(likelihood_inputs(data, model)).encode()).hexdigest()


def pack_study(data: StudyData) -> dict[str, Any]:
    return _pack_inputs(data) | {
        "crs": data.landscape.crs,
        "user_crs": data.landscape.user_crs,
        "models": {name: pack_model(model) for name, model in data.models.items()},
        "mesh": pack(used_fields(data.numerics, _NUMERICS)) | {"file": None},
        "priors": data.priors,
        "notes": data.notes,
        "note_facts": [_note_facts(note) for note in (*data.notes, *data.column_notes)],
        "column_notes": data.column_notes,
        "source": data.source,
    }


def _note_facts(note: str) -> dict[str, Any] | None:
    return {"level": note.level, "kind": note.kind, "column": note.column} if isinstance(note, Note) else None


def unpack_study(packed: dict[str, Any]) -> StudyData:
    texts = [*packed["notes"], *packed.get("column_notes", ())]
    notes = [Note(text, **facts) if facts else text for text, facts in zip_longest(texts, packed.get("note_facts", ()))]
    landscape = {name: item if name in _MAP else unpack(item) for name, item in packed["landscape"].items()}
    for name in ("habitats", "sites"):
        landscape[name] = {key: shapely.from_wkb(shape) for key, shape in landscape[name].items()}
    for name in ("habitat_covariates", "site_covariates"):
        landscape[name] = _unpack_table(landscape[name])
    landscape["barriers"] = shapely.from_wkb(landscape["barriers"])
    records = {name: (_unpack_table if name in _TABLES else unpack)(item) for name, item in packed["records"].items()}
    return StudyData(
        landscape=Landscape(**landscape, crs=packed["crs"], user_crs=packed["user_crs"]),
        records=Records(**records, origin=packed["origin"] and datetime.fromisoformat(packed["origin"])),
        models={name: unpack_model(model) for name, model in packed["models"].items()},
        numerics=Numerics(**unpack(packed["mesh"])),
        priors=packed["priors"],
        notes=tuple(notes[: len(packed["notes"])]),
        column_notes=tuple(notes[len(packed["notes"]) :]),
        source=packed["source"],
        **unpack(packed.get("later", {})),
    )
