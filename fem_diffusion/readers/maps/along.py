"""`columns = { along = ... }`: captures and releases that are placed by their metres along a stream."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.geometry.planar import Floats
from fem_diffusion.notes import problem
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.maps.layouts import stream_of
from fem_diffusion.readers.maps.sections import metres_in
from fem_diffusion.readers.maps.streams import Stream
from fem_diffusion.readers.tables import Table, read_table
from fem_diffusion.readers.tables.cells import as_text

_TABLES = ("captures", "releases", "encounters")
_AXES = {"x": "x on the stream", "y": "y on the stream"}
_NUDGE = 1e-3
"""Metres by which each place is moved on, so that one on the line between two sections lies in the later."""


def with_places_along(tables: Mapping[str, Any], folder: Path, source: str, found: Findings) -> Mapping[str, Any]:
    """A study's tables, with each column of metres along the stream turned into coordinates."""
    data = tables.get("data")
    if not isinstance(data, Mapping):
        return tables
    kinds = [kind for kind in _TABLES if any(map(_is_along, _entries(data.get(kind))))]
    if not kinds:
        return tables
    spec = tables.get("landscape")
    stream = stream_of(spec, folder, source, Findings(found.problems)) if isinstance(spec, Mapping) else None
    if stream is None or len(stream.lines) > 1:
        raise InputError(
            f"{source}: 'data.{kinds[0]}.columns.along' needs a stream of one line. Under [landscape], set "
            "stream = { width = METRES, length = METRES, section = METRES }; on a network, give sections or x and y."
        )
    placed = dict(data)
    for kind in kinds:
        entries = _entries(data[kind])
        for position, entry in enumerate(entries):
            key = f"data.{kind}[{position + 1}]" if entries[1:] else f"data.{kind}"
            entries[position] = _placed(entry, stream, folder, key) if _is_along(entry) else entry
        placed[kind] = entries if entries[1:] else entries[0]
    return {**tables, "data": placed}


def _entries(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _is_along(entry: Any) -> bool:
    columns = entry.get("columns") if isinstance(entry, Mapping) and "file" in entry else None
    return isinstance(columns, Mapping) and bool(columns.get("along"))


def _placed(entry: Mapping[str, Any], stream: Stream, folder: Path, key: str) -> dict[str, Any]:
    """One file's keys, with its table in memory and coordinates in place of the metres."""
    columns = dict(entry["columns"])
    named = str(columns.pop("along"))
    expect = [named, *(name for role in ("individual", "time", "count") for name in ALIASES[role])]
    table = read_table(entry["file"], folder=folder, name=key, options=entry, expect=expect, key=key)
    title = table.column(named, mend=f"Correct '{key}.columns.along'.")
    points = _points(table, title, stream)
    table.frame = table.frame.drop(columns=title)
    for heading, values in zip(_AXES.values(), points.T, strict=True):
        table.frame[heading] = pd.Series([as_text(value) for value in values], table.frame.index, dtype=object)
    return {**entry, "file": table, "columns": columns | _AXES | {"site": ""}}


def _points(table: Table, title: str, stream: Stream) -> Floats:
    """The coordinates of each row on the stream's middle line."""
    (line,) = stream.lines
    along = metres_in(table, title) - stream.start
    if (off := (along < 0) | (along > line.length + _NUDGE)).any():
        text = (
            f"{table.where(table.frame.index[off])}: in '{title}', {quoted(table.frame[title][off])} is not on the "
            f"stream, which runs from {stream.start:g} to {stream.start + line.length:g} m. Correct it, or lengthen "
            "the stream."
        )
        raise InputError(problem(text, table.skipping(table.frame.index[off])))
    points = shapely.line_interpolate_point(line, np.minimum(along + _NUDGE, line.length - _NUDGE))
    return shapely.get_coordinates(stream.frame.back(points))
