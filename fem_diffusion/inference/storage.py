"""A study and a fit in an HDF5 file. `docs/results-format.md` describes the layout."""

import hashlib
import json
import os
from dataclasses import asdict
from datetime import datetime
from typing import Any

import h5py
import numpy as np
import pandas as pd
import shapely

from fem_diffusion import hdf5
from fem_diffusion.inference import quantities
from fem_diffusion.inference.information import Information
from fem_diffusion.inference.result import FitResult
from fem_diffusion.likelihood.accuracy import Accuracy
from fem_diffusion.mesh.store import read_mesh, write_mesh
from fem_diffusion.study.data import Model, Numerics, StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.records import Records

_TABLES = ("captures", "individuals", "searches", "activity")


def write_json(group: h5py.Group, name: str, value: Any) -> None:
    """A dataset of ASCII JSON."""
    group.create_dataset(
        name, data=np.frombuffer(json.dumps(value).encode(), np.uint8), compression="gzip", fletcher32=True
    )


def read_json(group: h5py.Group, name: str) -> Any:
    return json.loads(group[name][()].tobytes())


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


def _pack_inputs(data: StudyData) -> dict[str, Any]:
    landscape, records = data.landscape, data.records
    return {
        "landscape": {
            "habitats": {name: shape.wkb_hex for name, shape in landscape.habitats.items()},
            "sites": {name: shape.wkb_hex for name, shape in landscape.sites.items()},
            "barriers": None if landscape.barriers is None else landscape.barriers.wkb_hex,
            "habitat_covariates": _pack_table(landscape.habitat_covariates),
            "site_covariates": _pack_table(landscape.site_covariates),
            "reference": landscape.reference,
            "boundary": landscape.boundary,
        },
        "records": {name: _pack_table(getattr(records, name)) for name in _TABLES},
        "origin": records.origin and records.origin.isoformat(),
    }


def fingerprint(data: StudyData, model: Model) -> str:
    """A digest of what determines a likelihood: the map, the records, the model and the accuracy asked for."""
    numerics = asdict(data.numerics) | {"file": data.numerics.file is not None}
    return hashlib.sha256(json.dumps([_pack_inputs(data), asdict(model), numerics]).encode()).hexdigest()


def _pack_study(data: StudyData) -> dict[str, Any]:
    return _pack_inputs(data) | {
        "crs": data.landscape.crs,
        "user_crs": data.landscape.user_crs,
        "models": {name: asdict(model) for name, model in data.models.items()},
        "mesh": asdict(data.numerics) | {"file": None},
        "priors": data.priors,
        "notes": data.notes,
        "source": data.source,
    }


def _unpack_study(packed: dict[str, Any]) -> StudyData:
    fields = dict(packed["landscape"])
    for name in ("habitats", "sites"):
        fields[name] = {key: shapely.from_wkb(shape) for key, shape in fields[name].items()}
    for name in ("habitat_covariates", "site_covariates"):
        fields[name] = _unpack_table(fields[name])
    fields["barriers"] = shapely.from_wkb(fields["barriers"])
    origin = packed["origin"] and datetime.fromisoformat(packed["origin"])
    return StudyData(
        Landscape(**fields, crs=packed["crs"], user_crs=packed["user_crs"]),
        Records(**{name: _unpack_table(packed["records"][name]) for name in _TABLES}, origin=origin),
        {name: Model(**rules) for name, rules in packed["models"].items()},
        Numerics(**packed["mesh"]),
        packed["priors"],
        tuple(packed["notes"]),
        packed["source"],
    )


def write_fit(file: h5py.Group, result: FitResult) -> None:
    """Add the groups `study`, `mesh` and `fit`. Any results file that has them can stand for the fit."""
    write_json(file, "study", _pack_study(result.data))
    write_mesh(file, result.mesh)
    group, information = file.create_group("fit"), result.information
    arrays = {
        "theta": result.theta,
        "covariance": information.covariance,
        "flat": information.flat,
        "probability": result.probability,
        "correction": result.correction,
    }
    for name, array in arrays.items():
        group[name] = array
    summary = {
        name: getattr(result, name)
        for name in ("name", "pairs", "loglik", "aic", "converged", "warnings", "starts", "versions")
    }
    estimates = [information.wald(quantity, result.theta) for quantity in quantities.parameters(result.design)]
    write_json(
        group,
        "summary",
        summary | {"model": asdict(result.model), "accuracy": asdict(result.accuracy), "estimates": estimates},
    )


def read_fit(file: h5py.Group) -> FitResult:
    group = file["fit"]
    summary = read_json(group, "summary")
    return FitResult(
        data=_unpack_study(read_json(file, "study")),
        model=Model(**summary["model"]),
        mesh=read_mesh(file),
        theta=group["theta"][()],
        information=Information(group["covariance"][()], group["flat"][()]),
        probability=group["probability"][()],
        correction=group["correction"][()],
        accuracy=Accuracy(**summary["accuracy"]),
        warnings=tuple(summary["warnings"]),
        starts=tuple(summary["starts"]),
        **{name: summary[name] for name in ("name", "pairs", "loglik", "converged", "versions")},
    )


def save_fit(path: str | os.PathLike[str], result: FitResult) -> None:
    with hdf5.create(path, "fit") as file:
        write_fit(file, result)


def load_fit(path: str | os.PathLike[str]) -> FitResult:
    with hdf5.read(path, "fit") as file:
        return read_fit(file)
