"""Several files as one table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.field.times import Times
from fem_diffusion.readers.findings import Findings, counted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import as_text, fold


def stack(parts: list[Rows], found: Findings) -> Rows:
    """The rows of all the files, whose times are already on one axis. Each row remembers its `file`."""
    if len(parts) == 1:
        return parts[0]
    name = " + ".join(part.table.name for part in parts[:3]) + (f" + {len(parts) - 3} more" if parts[3:] else "")
    core = pd.concat([part.core.assign(file=part.table.name) for part in parts], ignore_index=True)
    written = pd.concat([part.written(part.core) for part in parts], ignore_index=True)
    table = Table(name, written.to_frame("time"))
    times = Times(table, "time", any(part.times.dated for part in parts), {"": core.moment.to_numpy()})
    sizes = ", ".join(f"{counted(len(part.core), 'row')} of {part.table.name}" for part in parts[:10])
    found.notes.append(
        f"The {parts[0].kind} are stacked from {len(parts)} files: {sizes}{', ...' if parts[10:] else '.'}"
    )
    listed = [time for part in parts for time in part.listed_times]
    return replace(parts[0], table=table, core=core, covariates=_covariates(parts), times=times, listed_times=listed)


def _covariates(parts: list[Rows]) -> pd.DataFrame:
    """The covariates of all the files, each under its first spelling. One that is text in any file is text in all."""
    titles: dict[str, str] = {}
    frames = []
    for part in parts:
        own = {title: titles.setdefault(fold(title), title) for title in part.covariates}
        names = own if len(set(own.values())) == len(own) else {}
        frames.append(part.covariates.loc[part.core.index].rename(columns=names))
    stacked = pd.concat([frame.astype(object) for frame in frames], ignore_index=True)
    for title, column in stacked.items():
        if all(frame[title].dtype.kind == "f" for frame in frames if title in frame):
            stacked[title] = column.astype(float)
            continue
        text = column.map(as_text, na_action="ignore").astype(object)
        own_levels = [set(frame[title].dropna().map(as_text)) for frame in frames if title in frame]
        if all(len({level.casefold() for level in levels}) == len(levels) for levels in own_levels):
            usual: dict[str, str] = {}
            text = text.map({level: usual.setdefault(level.casefold(), level) for level in text.dropna().unique()})
        stacked[title] = text.astype(object).where(text.notna(), np.nan)
    return stacked
