"""A batch's results file. `docs/results-format.md` describes the layout."""

import hashlib
import io
import json
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import h5py
import numpy as np

from fem_diffusion import hdf5
from fem_diffusion.batch.lock import only_writer
from fem_diffusion.batch.tasks import Outcomes
from fem_diffusion.errors import InputError

Path = str | os.PathLike[str]
SameInputs = Callable[[h5py.Group], bool]
"""Whether an open file was made from this job's inputs but for rounding, as on another processor."""


def digest(*parts: Any) -> str:
    """An identity made from arrays and from whatever JSON can hold."""
    return hashlib.sha256(json.dumps(parts, default=lambda array: array.tolist()).encode()).hexdigest()


@dataclass(frozen=True)
class Job:
    """What two runs must share for their results to belong together."""

    kind: str
    identity: str
    seed: int

    def difference(self, other: "Job") -> str | None:
        """How a file made by `other` differs, in words."""
        if other.kind != self.kind:
            return f"holds a {other.kind} run, not a {self.kind} run"
        if other.identity != self.identity:
            return "was made from other data, another model or other settings"
        return None if other.seed == self.seed else f"was made with the seed {other.seed}, not {self.seed}"


def _write_outcomes(group: h5py.Group, outcomes: Outcomes) -> None:
    indices = sorted(outcomes.values)
    group["index"] = np.array(indices, dtype=np.int64)
    group["failures"] = json.dumps(outcomes.failures)
    values = group.create_group("values")
    for key in dict.fromkeys(key for index in indices for key in outcomes.values[index]):
        arrays = {index: np.asarray(outcomes.values[index][key]) for index in indices if key in outcomes.values[index]}
        if len(arrays) == len(indices) and len({array.shape for array in arrays.values()}) == 1:
            stacked = np.array(list(arrays.values()))
            values.create_dataset(key, data=stacked, fletcher32=bool(stacked.size))
        else:
            for index, array in arrays.items():
                values.create_dataset(f"{key}/{index}", data=array, fletcher32=array.size > 1)


def write_batch(
    file: h5py.File, job: Job, outcomes: Outcomes, conclude: Callable[[h5py.File], None] | None = None
) -> None:
    """Add the group `batch`, and any groups that `conclude` makes from it."""
    group = file.create_group("batch")
    group.attrs.update(asdict(job), seed=str(job.seed), count=outcomes.count)
    _write_outcomes(group, outcomes)
    before = set(file)
    if conclude:
        conclude(file)
    group.attrs["conclusions"] = json.dumps(sorted(set(file) - before))


def read_batch(file: h5py.Group) -> tuple[Job, Outcomes]:
    """The group `batch` of an open file."""
    group = file["batch"]
    values: dict[int, dict[str, Any]] = {int(index): {} for index in group["index"][()]}
    for key, item in group["values"].items():
        if isinstance(item, h5py.Group):
            pairs = [(int(index), dataset[()]) for index, dataset in item.items()]
        else:
            pairs = list(zip(values, item[()], strict=True))
        for index, value in pairs:
            values[index][key] = value
    failures = {int(index): reason for index, reason in json.loads(group["failures"][()]).items()}
    job = Job(str(group.attrs["kind"]), str(group.attrs["identity"]), int(group.attrs["seed"]))
    return job, Outcomes(int(group.attrs["count"]), values, failures)


def _job_within_rounding(found: Job, job: Job, file: h5py.Group, same_inputs: SameInputs | None) -> Job:
    """The file's job, with the identity of `job` if only rounding sets the two apart."""
    if found.kind == job.kind and found.identity != job.identity and same_inputs and same_inputs(file):
        return replace(found, identity=job.identity)
    return found


def _image(write: Callable[[h5py.File], None]) -> bytes:
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        write(file)
    return image.getvalue()


def _copy_header(source: h5py.Group, target: h5py.Group) -> None:
    conclusions = json.loads(source["batch"].attrs.get("conclusions", "[]")) if "batch" in source else []
    for name in source:
        if name not in ("batch", *conclusions):
            source.copy(name, target)


class Store:
    """A file that is replaced whole at each save, so a kill or a full disk leaves the last save intact."""

    def __init__(self, path: Path, job: Job, same_inputs: SameInputs | None = None) -> None:
        """Read what is there, or refuse it."""
        self.path = path
        self.job = job
        self.outcomes = Outcomes()
        self.header: bytes | None = None
        """An HDF5 image of the file's other groups, which describe the job."""
        self._seen = self._signature()
        if self._seen is None:
            return
        advice = "It is untouched. Choose another file name, or delete it to start afresh."
        try:
            with hdf5.read(path, "batch") as file:
                found, self.outcomes = read_batch(file)
                found = _job_within_rounding(found, job, file, same_inputs)
                self.header = _image(lambda image: _copy_header(file, image))
        except InputError as error:
            cause = str(error).rpartition(". ")[0]
            raise InputError(f"{cause}, so a {job.kind} run cannot resume from it. {advice}") from None
        if difference := job.difference(found):
            raise InputError(f"{path}: {difference}. {advice}")

    def _signature(self) -> tuple[int, int] | None:
        if not os.path.isfile(self.path) or not (status := os.stat(self.path)).st_size:
            return None
        return status.st_ino, status.st_size

    def describe(self, write: Callable[[h5py.File], None]) -> None:
        self.header = _image(write)

    def save(self, outcomes: Outcomes, conclude: Callable[[h5py.File], None] | None = None) -> None:
        """`conclude` adds groups that follow from the outcomes. The next save drops them."""
        if self._signature() not in (self._seen, None):
            raise InputError(f"{self.path}: another run has written this file meanwhile. Give each run its own file.")
        with hdf5.create(self.path, self.job.kind) as file:
            if self.header:
                with h5py.File(io.BytesIO(self.header)) as header:
                    _copy_header(header, file)
            write_batch(file, self.job, outcomes, conclude)
        self._seen = self._signature()


def merge_files(paths: Sequence[Path], out: Path, same_inputs: SameInputs | None = None) -> tuple[str, Outcomes]:
    """Add the shards of one job to `out`. Returns the job's kind, and all that `out` then holds.

    `same_inputs` compares a file with the first.
    """
    with hdf5.read(paths[0], "batch") as file:
        job = read_batch(file)[0]
        header = _image(lambda image: _copy_header(file, image))
    with only_writer(out):
        store = Store(out, job, same_inputs)
        store.header = store.header or header
        merged = store.outcomes
        for path in paths:
            with hdf5.read(path, "batch") as file:
                theirs, part = read_batch(file)
                theirs = _job_within_rounding(theirs, job, file, same_inputs)
            if difference := job.difference(theirs):
                raise InputError(f"{path}: {difference}, unlike {paths[0]}. Merge only the shards of one run.")
            merged.count = max(merged.count, part.count)
            merged.add([(index, why) for index, why in part.failures.items() if index not in merged.values])
            merged.add([(index, values) for index, values in part.values.items() if index not in merged.values])
        store.save(merged)
    return job.kind, merged.first(merged.count)
