"""Telling which program a file comes from, and reading it accordingly."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.paths import LAYER_SUFFIXES, local_file
from fem_diffusion.readers.programs import capthist, mark, secr, traps
from fem_diffusion.readers.programs.converted import Converted
from fem_diffusion.readers.programs.lines import Lines, read_lines
from fem_diffusion.readers.tables import TABLE_KEYS, Table, adjusted
from fem_diffusion.readers.tables.cells import number
from fem_diffusion.readers.tables.memory import from_memory
from fem_diffusion.readers.tables.r_data import is_r_file
from fem_diffusion.readers.tables.text import decode


def _path(content: object, folder: Path) -> Path | None:
    """The file, unless it is a map layer, a table in memory, or something that its own reader will refuse."""
    if isinstance(content, str | os.PathLike) and Path(content).suffix.lower() not in LAYER_SUFFIXES:
        with suppress(InputError):
            return local_file(content, folder, max_bytes=limits.TABLE_BYTES)
    return None


def capture_format(source: Source, folder: Path, *, beside_traps: bool) -> str:
    """The format of the captures: table, secr or mark."""
    path = _path(source.content, folder)
    if source.format or source.columns or "header_row" in source.keys.values or path is None:
        return source.format or "table"
    if is_r_file(path):
        with suppress(InputError):
            return "secr" if capthist.holds(path, source.keys, "capthist") else "table"
        return "table"
    with suppress(InputError), path.open("rb") as file:
        if path.suffix.lower() == ".inp" or mark.is_inp(decode(file.read(65_536), "", [])):
            return "mark"
    with suppress(InputError):
        lines = read_lines(path, "", source.keys, topic=secr.TOPIC, peek=True)
        if secr.is_capture_file(lines, beside_traps=beside_traps) and not _is_wide(lines):
            return "secr"
    return "mark" if path.suffix.lower() == ".inp" else "table"


def _is_wide(lines: Lines) -> bool:
    """Whether a file has one column a time. Its zeros for no capture stand where secr has the occasion, from 1."""
    zeros = sum(row[2:3] == ("0",) for row in lines.rows if "NONE" not in row)
    return (not lines.header and 5 * zeros > len(lines.rows)) or _has_numbered_header(lines)


def _has_numbered_header(lines: Lines) -> bool:
    """Whether the first row is a word and then rising numbers, as above a table with one column a time or a site."""
    word, *headings = lines.rows[0] if lines.rows and not lines.headed else [""]
    numbers = np.array([number(cell) for cell in headings])
    numbers = numbers[~np.isnan(numbers)]
    is_title = np.isnan(number(word)) and all(row[0] != word for row in lines.rows[1:])
    return bool(is_title and len(numbers) >= 3 and (np.diff(numbers) > 0).all())


def convert(source: Source, kind: str, folder: Path, trap_file: traps.Traps | None, sites: SiteIds) -> Converted:
    """Read the capture file of secr or MARK."""
    if not isinstance(source.content, str | os.PathLike):
        raise InputError(f"{source.keys.source}: with format = \"{kind}\", 'data.captures' must name a file.")
    name = os.fspath(source.content)
    path = local_file(source.content, folder, max_bytes=limits.TABLE_BYTES)
    if kind == "secr" and is_r_file(path):
        converted = capthist.read_capthist(path, name, source.keys, sites)
    elif kind == "secr":
        converted = secr.read_secr(read_lines(path, name, source.keys, topic=secr.TOPIC), source.keys, trap_file, sites)
    else:
        notes: list[str] = []
        text = decode(path.read_bytes(), name, notes, encoding=source.keys.text("encoding"))
        converted = mark.read_inp(text, name, source.keys, list(sites.known), notes)
    adjusted(converted.captures, source.keys.values)
    if trap_file is not None:
        trap_file.refuse_transects(converted.captures)
    if trap_file is None or trap_file.usage is None or converted.usage is not None:
        return converted
    converted.captures.notes.append(f"{trap_file.name}: the detectors' usage is the effort of the searches.")
    return replace(converted, usage=trap_file.efforts(converted.occasions))


def names_no_places(source: Source, folder: Path) -> bool:
    """Whether the captures are histories alone: a file of MARK, or a capthist without traps."""
    kind = capture_format(source, folder, beside_traps=False)
    path = _path(source.content, folder)
    return kind == "mark" or (
        kind == "secr" and path is not None and is_r_file(path) and not capthist.has_traps(path, source.keys)
    )


def read_trap_sites(sites: Any, folder: Path, source: str, found: Findings) -> tuple[Any, traps.Traps | None]:
    """The value of `landscape.sites` for the map reader, in which secr's traps have become a table in memory."""
    table = sites if isinstance(sites, Mapping) and "file" in sites else {"file": sites}
    keys = Keys(table, None, path="landscape.sites", source=source, problems=found.problems)
    kind = keys.choice("format", ("secr", "table"))
    content = keys.values.get("file")
    files = list(content) if isinstance(content, list | tuple) and content else [content]
    rest = {key: value for key, value in table.items() if key != "format"}
    if kind is None and (matrix := _bare_distances(content, folder, keys)) is not None:
        return rest | {"file": matrix}, None
    if kind != "secr" and not all(_is_trap_file(file, folder, keys, kind) for file in files):
        return (rest if table is sites else sites), None
    read = traps.stack_traps([_read_traps(file, folder, keys, found) for file in files])
    rest = {key: value for key, value in rest.items() if key not in (*TABLE_KEYS, "column", "covariates")}
    located = from_memory(read.sites, read.name)
    located.frame.index = read.sites.index
    located.decimal = "."
    return rest | {"file": adjusted(located, keys.values)}, read


def _read_traps(content: object, folder: Path, keys: Keys, found: Findings) -> traps.Traps:
    if not isinstance(content, str | os.PathLike):
        raise InputError(f"{keys.source}: with format = \"secr\", 'landscape.sites' must name a file.")
    name = os.fspath(content)
    path = local_file(content, folder, max_bytes=limits.TABLE_BYTES)
    if is_r_file(path):
        return capthist.read_traps(path, name, keys, found.notes)
    return traps.read_traps(read_lines(path, name, keys, topic=traps.TOPIC), keys, found.notes)


def _is_trap_file(content: object, folder: Path, keys: Keys, kind: str | None) -> bool:
    """Whether the sites come from a secr trap file, where no key has said what it is."""
    path = _path(content, folder)
    if kind is None and path is not None and "header_row" not in keys.values:
        with suppress(InputError):
            if is_r_file(path):
                return capthist.holds(path, keys, "capthist", "traps")
            lines = read_lines(path, "", keys, topic=traps.TOPIC, peek=True)
            return traps.is_trap_file(lines) and not _heads_its_own_rows(lines) and not _has_scattered_ids(lines)
    return False


def _has_scattered_ids(lines: Lines) -> bool:
    """Whether a bare file's first cells keep coming back, as a detector's never do: a polygon's rows stand together."""
    runs = [first for first, _ in groupby(row[0] for row in lines.rows)]
    return not lines.header and 2 * len(set(runs)) < len(runs)


def _heads_its_own_rows(lines: Lines) -> bool:
    """Whether the first row lists the ids that begin the others, as in a matrix of distances between numbered sites."""
    headings = lines.rows[0][1:]
    ids = tuple(row[0] for row in lines.rows[1 : len(headings) + 1])
    return len(ids) > 2 and headings[: len(ids)] == ids


def _bare_distances(content: object, folder: Path, keys: Keys) -> Table | None:
    """A matrix of distances with no names for its rows and columns, as a table of the sites 1, 2 and so on."""
    path = _path(content, folder)
    if path is None or is_r_file(path) or "header_row" in keys.values:
        return None
    with suppress(InputError):
        if not _is_symmetric(read_lines(path, "", keys, topic=traps.TOPIC, peek=True)):
            return None
        lines = read_lines(path, str(content), keys, topic=traps.TOPIC)
        if all(len(row) == len(lines.rows) for row in lines.rows):
            ids = [str(count) for count in range(1, len(lines.rows) + 1)]
            table = lines.table(lines.rows, ids, keys)
            table.frame.insert(0, "site", pd.Series(ids, table.frame.index, dtype=object))
            table.notes.append(f"{table.name}: has no header, so its rows are the sites 1 to {len(ids)}.")
            return table
    return None


def _is_symmetric(lines: Lines) -> bool:
    """Whether the top left corner of a file without a header is a symmetric matrix with zeros on its diagonal."""
    size = min(len(lines.rows), 5)
    if lines.headed or size < 3 or any(len(row) < size for row in lines.rows[:size]):
        return False
    corner = np.array([[number(cell.replace(",", ".")) for cell in row[:size]] for row in lines.rows[:size]])
    return bool(np.allclose(corner, corner.T, rtol=0.01) and not corner.diagonal().any())
