"""A batch run as its file holds it, so that a result can be opened from the file or saved as one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import h5py

from fem_diffusion.batch import Outcomes
from fem_diffusion.batch.store import Job, read_batch, write_batch
from fem_diffusion.hdf5 import read_json, write_json


@dataclass(frozen=True, eq=False)
class Run:
    job: Job
    settings: dict[str, Any]
    outcomes: Outcomes

    @classmethod
    def read(cls, file: h5py.Group) -> Self:
        job, outcomes = read_batch(file)
        settings = read_json(file, "settings") if "settings" in file else {}
        return cls(job, settings, outcomes.first(outcomes.count))

    def write(self, file: h5py.File, conclude: Callable[[h5py.File], None] | None = None) -> None:
        write_json(file, "settings", self.settings)
        write_batch(file, self.job, self.outcomes, conclude)
