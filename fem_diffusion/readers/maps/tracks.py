"""`landscape.tracks`: searches that were walked. The strips along them give both the sites and the searches."""

import os
from collections.abc import Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing
from fem_diffusion.geometry import planar, strips, walks
from fem_diffusion.geometry.planar import Floats, Shapes
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.maps.gpx import date_in
from fem_diffusion.readers.maps.layers import Layer, Source, read_layer
from fem_diffusion.readers.maps.lines import in_metres
from fem_diffusion.readers.maps.options import is_table, read_system
from fem_diffusion.readers.maps.placing import metres, square_metres
from fem_diffusion.readers.tables import TABLE_KEYS, Table
from fem_diffusion.text import counted

KEYS = ("file", "width", "column", "cell", "crs", *TABLE_KEYS)
_STRETCHES = 60
"""By default the ground is cut into at most about so many stretches. More would show shorter moves, more slowly."""
_MOST_WALKS = 2_000
"""Each is cut into all the sites that it meets, so more would take minutes to read."""


def with_tracks(tables: Mapping[str, Any], folder: Path, source: str, found: Findings) -> Mapping[str, Any]:
    """A study's tables, with `landscape.tracks` turned into `landscape.sites` and `data.searches`."""
    spec = tables.get("landscape")
    data = tables.get("data") or {}
    if not isinstance(spec, Mapping) or spec.get("tracks") is None or not isinstance(data, Mapping):
        return tables
    for name, table, key in (("landscape", spec, "sites"), ("data", data, "searches")):
        if table.get(key) is not None:
            raise InputError(f"{source}: 'landscape.tracks' gives the sites and the searches. Remove '{name}.{key}'.")
    entry = spec["tracks"] if is_table(spec["tracks"], KEYS) else {"file": spec["tracks"]}
    keys = Keys(entry, KEYS, path="landscape.tracks", source=source, problems=found.problems)
    default = read_system(Keys(spec, None, path="landscape", source=source, problems=found.problems), found)
    width = keys.size("width")
    if width is None or "file" not in keys.values:
        found.problems.append(
            f"{source}: '{keys.path}' needs the files, and the whole width in metres of the strip that was searched "
            'along each track: tracks = { file = "*.gpx", width = 20 }.'
        )
    found.raise_problems()
    assert width is not None
    sites, searches, crs = _read_tracks(Source(keys, folder, read_system(keys, found), default), width, found)
    drawn = {key: value for key, value in spec.items() if key != "tracks"} | {"sites": {"file": sites, "crs": crs}}
    if spec.get("habitats") is None:  # A walked strip is no patch of habitat.
        ground = spec.get("background") or "ground"
        drawn = {"background": ground, "patch": ground} | drawn
    snap = max(1.0, 2 * walks.STRAY * width)
    return {**tables, "landscape": drawn, "data": {"snap": snap, **data, "searches": searches}}


def _read_tracks(source: Source, width: float, found: Findings) -> tuple[Table, Table, str]:
    """The table of sites with their outlines, that of searches, and the outlines' system."""
    layers = [read_layer(each, "track") for each in _each_file(source)]
    name = listing((layer.name for layer in layers), 2)
    times = np.concatenate([_times(layer, source.keys.label("column")) for layer in layers])
    efforts = np.concatenate([_efforts(layer) for layer in layers])
    limits.check(len(times), _MOST_WALKS, where=name, what="tracks", mend="Join those of each day.")
    shapes, frame = in_metres(layers, source.default, found)
    found.notes.extend(note for layer in layers for note in layer.table.notes)
    lines = shapely.simplify(np.concatenate(shapes), walks.STRAY * width)
    limits.check(
        planar.span(lines) / width, 20_000, where=name, what="widths from end to end", mend="Look for a stray point."
    )
    searched = strips.widen(lines, width, ends="square")
    area = shapely.union_all(searched).area
    length = source.keys.size("cell") or max(2 * width, min(area / width / _STRETCHES, 10 * width))
    limits.check(area / length / min(width, length), limits.SITES, where=name, what="sites", mend="Raise 'cell'.")
    pieces = walks.disjoint_pieces(lines, searched, width, length)
    covered = walks.shares(pieces, searched)
    ids = np.array([f"strip-{number}" for number in range(1, len(pieces) + 1)], dtype=object)
    found.notes.append(_account(name, width, length, pieces, covered))
    outlines = pd.DataFrame({"site": ids, "geometry": frame.back(pieces)}, index=range(1, len(ids) + 1))
    return Table(name, outlines), _searches(name, times, ids, covered * efforts[:, None]), frame.own


def _matching(folder: Path, pattern: Path) -> list[Path]:
    """The paths, from `folder`, that match a pattern with * in any of its names. Case is ignored in those."""
    found = [Path()]
    for part in pattern.parts:
        if "*" not in part:
            found = [path / part for path in found]
            continue
        names = [(path, name) for path in found if (folder / path).is_dir() for name in os.listdir(folder / path)]
        found = sorted(
            path / name for path, name in names if fnmatchcase(name.lower(), part.lower()) and name[0] != "."
        )
        limits.check(len(found), 100 * _MOST_WALKS, where=str(pattern), what="matches", mend="Narrow the pattern.")
    return [path for path in found if (folder / path).exists()]


def _each_file(source: Source) -> list[Source]:
    """One source for each file of a list, or of a pattern such as walks/*.gpx or walks/*/*.gpx."""
    given = source.data
    files = []
    for item in given if isinstance(given, list | tuple) else [given]:
        if isinstance(item, str | os.PathLike) and "*" in os.fspath(item):
            matching = _matching(source.folder, Path(os.fspath(item).replace("\\", "/")))
            if not matching:
                raise InputError(f"{item}: no file has such a name. Paths are relative to the study file.")
            files += [path.as_posix() for path in matching]
        else:
            files.append(item)
    if not files:
        raise InputError(f"{source.keys.source}: '{source.keys.name('file')}' lists no file. Name the tracks.")
    keys = source.keys
    each = (
        Keys(keys.values | {"file": file}, None, path=keys.path, source=keys.source, problems=keys.problems)
        for file in files
    )
    return [replace(source, keys=own) for own in each]


def _times(layer: Layer, named: str | None) -> np.ndarray:
    """When each line was walked, as text: from a column, or else the date in the name of its file or folder."""
    table = layer.table
    column = table.column(named, mend="Correct 'column'.") if named else next(table.matching(ALIASES["time"]), None)
    names = table.frame[title] if (title := table.find("name")) else [""] * len(table.frame)
    path = Path(layer.name)
    in_path = date_in(path.name) or date_in(path.parent.name)
    in_names = np.array([date_in(name) or in_path for name in names], dtype=object)
    times = in_names if column is None else np.where(table.missing(column), in_names, table.frame[column])
    if (undated := times == "").any():
        raise InputError(
            f"{layer.where(undated)}: does not say when it was walked. Give it a column 'date' (or name one with "
            "'column'), or put the date in the file's name, as in walk-2023-06-12."
        )
    return times


def _efforts(layer: Layer) -> Floats:
    column = layer.table.find("effort")
    efforts = layer.table.numbers(column).to_numpy() if column else np.ones(len(layer.shapes))
    if (efforts < 0).any():
        raise InputError(f"{layer.where(efforts < 0)}: '{column}' is below 0. Correct it.")
    return efforts


def _searches(name: str, times: np.ndarray, ids: np.ndarray, efforts: Floats) -> Table:
    """One row a time and site. The efforts of several walks at one time add up."""
    total = pd.DataFrame(efforts).groupby(times, sort=False).sum()
    time, site = np.nonzero(total.to_numpy())
    cells = {"time": total.index[time], "site": ids[site], "effort": [f"{e:.6g}" for e in total.to_numpy()[time, site]]}
    return Table(name, pd.DataFrame(cells, index=range(1, len(site) + 1), dtype=object), decimal=".")


def _account(name: str, width: float, length: float, pieces: Shapes, covered: Floats) -> str:
    walked = covered * shapely.area(pieces)
    partial = walked[covered < 0.95].sum() / walked.sum()
    account = (
        f"{name}: the strips of {metres(width)} along {counted(len(covered), 'track')} cover "
        f"{square_metres(shapely.area(pieces).sum())}, which was cut into {counted(len(pieces), 'site')} about "
        f"{metres(length)} long (set 'cell' to change that). Each walk searches its own strip."
    )
    if partial < 0.005:
        return account
    return f"{account} On {partial:.0%} of its ground a walk covers only part of a site, and that share is its effort."
