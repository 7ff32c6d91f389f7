"""A study and a fit in an HDF5 file. `docs/results-format.md` describes the layout."""

import os
from dataclasses import asdict
from typing import Any

import h5py

from fem_diffusion import hdf5
from fem_diffusion.errors import Caution, kind_of
from fem_diffusion.hdf5 import read_json, write_json
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.wald import Information
from fem_diffusion.likelihood.accuracy import Accuracy
from fem_diffusion.likelihood.solver import Resolution
from fem_diffusion.mesh.store import read_mesh, write_mesh
from fem_diffusion.results.packing import later_fields, pack_model, pack_study, unpack, unpack_model, unpack_study
from fem_diffusion.study.stored import as_fitted

_PLAIN = ("name", "loglik", "converged", "versions")
_FORMAT_1 = (*_PLAIN, "data", "model", "mesh", "theta", "information", "probability", "correction", "accuracy")
_WORDING = {
    "The fit has not converged": "not_converged",
    "A segment is too improbable": "unresolved",
    "more segments are too improbable": "unresolved",
    "does not reach the accuracy": "accuracy",
    "are not separately determined": "not_determined",
    "is on the boundary": "boundary",
    "is not determined": "not_determined",
    "The data say little": "vague",
    "starts ended lower": "several_peaks",
    "No animal was ever recaptured": "few_data",
}
"""Format 1 kept no kinds of warning, so they are known by these words."""


def _warnings(summary: dict[str, Any]) -> tuple[str, ...]:
    texts = summary["warnings"]
    guessed = [next((kind for words, kind in _WORDING.items() if words in text), "other") for text in texts]
    return tuple(map(Caution, summary.get("warning_kinds", guessed), texts))


def write_fit(file: h5py.Group, result: FitResult) -> None:
    """Add the groups `study`, `mesh` and `fit`. Any results file that has them can stand for the fit."""
    write_json(file, "study", pack_study(result.data))
    write_mesh(file, result.mesh)
    group = file.create_group("fit")
    information = result.information
    arrays = {
        "theta": result.theta,
        "covariance": information.covariance,
        "flat": information.flat,
        "probability": result.probability,
        "correction": result.correction,
    }
    for name, array in arrays.items():
        group[name] = array
    summary = {name: getattr(result, name) for name in (*_PLAIN, "aic", "warnings", "starts")}
    summary |= {
        "model": pack_model(result.model),
        "accuracy": asdict(result.accuracy),
        "estimates": [result.row(quantity) for quantity in quantities.parameters(result.design)],
        "warning_kinds": [kind_of(warning) for warning in result.warnings],
        "time_unit": result.data.records.unit,
        "later": later_fields(result, (*_FORMAT_1, "warnings", "starts", "resolution")),
        "resolution": result.resolution and asdict(result.resolution),
    }
    write_json(group, "summary", summary)


def read_fit(file: h5py.Group) -> FitResult:
    group = file["fit"]
    summary = read_json(group, "summary")
    data = unpack_study(read_json(file, "study"))
    return FitResult(
        data=data,
        model=as_fitted(data, unpack_model(summary["model"]), summary["name"], len(group["theta"])),
        mesh=read_mesh(file),
        resolution=Resolution(**summary["resolution"]) if summary.get("resolution") else None,
        theta=group["theta"][()],
        information=Information(group["covariance"][()], group["flat"][()]),
        probability=group["probability"][()],
        correction=group["correction"][()],
        accuracy=Accuracy(**summary["accuracy"]),
        warnings=_warnings(summary),
        starts=tuple(summary["starts"]),
        **{name: summary[name] for name in _PLAIN},
        **unpack(summary.get("later", {})),
    )


def load_fit(path: str | os.PathLike[str]) -> FitResult:
    with hdf5.read(path, "fit") as file:
        return read_fit(file)
