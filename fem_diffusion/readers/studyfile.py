"""From a study file, or the same keys in memory, to checked study data."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.maps import read_landscape
from fem_diffusion.readers.paths import local_file
from fem_diffusion.readers.settings import read_models, read_numerics, read_priors
from fem_diffusion.readers.tables import read_table
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.records import Records


def load_study(path: str | os.PathLike[str]) -> StudyData:
    """Read a study file and everything that it names."""
    file = local_file(path, Path("."))
    t = tomllib.loads(file.read_text())
    return build_study(
        t["landscape"],
        t.get("data", {}),
        models=t.get("models"),
        mesh=t.get("mesh"),
        priors=t.get("priors"),
        folder=file.parent,
        source=str(file),
    )


def build_study(
    landscape: Mapping[str, Any],
    data: Mapping[str, Any] | None = None,
    *,
    models: Any = None,
    mesh: Any = None,
    priors: Any = None,
    folder: Path = Path("."),
    source: str = "the study",
) -> StudyData:
    """Build a study from the study file's tables, in which any file may be an object in memory."""
    found = Findings()
    study = Keys(
        {"models": models, "mesh": mesh, "priors": priors}, None, path="", source=source, problems=found.problems
    )
    land = read_landscape(landscape, folder=folder, source=source, notes=found.notes)
    frames = {}
    for key, columns in {
        "captures": ["individual", "time", "site"],
        "searches": ["time", "site"],
        "activity": ["time", "activity"],
    }.items():
        table = read_table((data or {}).get(key, {column: [] for column in columns}), folder=folder)
        frames[key] = pd.DataFrame(
            {c: table.ids(c) if c in ("individual", "site") else table.covariate(c) for c in table.frame}
        )
    origin = None
    if frames["searches"].time.dtype != float:
        origin = pd.to_datetime(frames["searches"].time).min().to_pydatetime()
        for frame in frames.values():
            frame["time"] = (pd.to_datetime(frame.time) - origin) / pd.Timedelta(days=1)
    captures = frames["captures"].sort_values(["individual", "time"], ignore_index=True)
    searches = frames["searches"].sort_values("time", kind="stable", ignore_index=True)
    if "effort" not in searches:
        searches.insert(2, "effort", 1.0)
    individuals = captures.drop(columns=["time", "site"]).drop_duplicates("individual").set_index("individual")
    records = Records(
        captures[["individual", "time", "site"]].assign(released=True),
        individuals,
        searches,
        frames["activity"],
        origin,
    )
    result = StudyData(
        land, records, read_models(study), read_numerics(study, folder), read_priors(study), tuple(found.notes), source
    )
    found.raise_problems()
    return result
