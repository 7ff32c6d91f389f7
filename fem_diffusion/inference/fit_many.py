"""Fitting several models, or several studies, as one batch."""

import io
from dataclasses import dataclass
from functools import partial
from typing import Any

import h5py
import numpy as np

from fem_diffusion.batch import Batch, BatchOptions, digest, whole
from fem_diffusion.batch.store import Job
from fem_diffusion.errors import InputError
from fem_diffusion.hdf5 import read_json, write_json
from fem_diffusion.inference.batch_job import identity
from fem_diffusion.inference.fit import fit_model
from fem_diffusion.inference.results.batch_run import Run
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.storage import read_fit, write_fit
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.start import starting_mesh
from fem_diffusion.study.data import StudyData


@dataclass(frozen=True, eq=False)
class Entry:
    label: str
    data: StudyData
    model: str
    mesh: Mesh | None
    """None leaves the meshing to the worker, which can do it unless the study names a mesh file."""

    @property
    def key(self) -> str:
        given = self.mesh.points if self.mesh is not None and self.data.numerics.file else None
        return digest(identity(self.data, self.data.models[self.model]), given)


def _fit(entries: list[Entry], starts: int | None, index: int, rng: np.random.Generator) -> dict[str, Any]:
    entry = entries[index]
    image = io.BytesIO()
    mesh = starting_mesh(entry.data) if entry.mesh is None else entry.mesh
    model = entry.data.models[entry.model]
    seed = int(rng.integers(2**63))
    result = fit_model(entry.data, entry.model, model, mesh=mesh, starts=starts, seed=seed)
    with h5py.File(image, "w") as file:
        write_fit(file, result)
    return {"loglik": result.loglik, "fit": np.frombuffer(image.getvalue(), np.uint8)}


def fit_of(values: dict[str, Any]) -> FitResult:
    with h5py.File(io.BytesIO(values["fit"].tobytes())) as file:
        return read_fit(file)


def fit_entries(entries: list[Entry], kind: str, *, starts: int | None, seed: int, options: BatchOptions) -> Run:
    """A file may be extended by entries at the end of the list."""
    keys = [entry.key for entry in entries]
    starts = None if starts is None else whole("starts", starts, 1)
    settings = {"labels": [entry.label for entry in entries], "keys": keys}
    job = Job(kind, digest(keys[0], starts or 1), seed)
    with Batch(kind=kind, identity=job.identity, seed=seed, options=options) as batch:
        earlier = []
        if (header := batch.header()) is not None:
            with header:
                earlier = read_json(header, "settings")["keys"]
        for entry, key, old in zip(entries, keys, earlier, strict=False):
            if key != old:
                raise InputError(
                    f"{options.out}: holds a fit of other data or another model in the place of '{entry.label}'. It is "
                    "untouched. Choose another file name, or delete it to start afresh."
                )
        if len(keys) >= len(earlier):
            batch.describe(partial(write_json, name="settings", value=settings))
        return Run(job, settings, batch.run(partial(_fit, entries, starts), len(entries), slow=True))
