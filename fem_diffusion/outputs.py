"""Whether an output may take the place of what is there. Only an earlier output of its own kind gives way unasked."""

import csv
import mmap
import os
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from fem_diffusion.errors import InputError
from fem_diffusion.files import check_writable

Place = str | os.PathLike[str]

_NAMED = {
    ".csv": "table",
    ".json": "summary",
    **dict.fromkeys((".tif", ".tiff", ".gpkg"), "map"),
    **dict.fromkeys((".png", ".pdf", ".svg"), "picture"),
    **dict.fromkeys((".html", ".htm"), "page"),
}
_STAMPS = {"summary": b'"warning_kinds"', "map": b"fem-diffusion ", "picture": b"atplotlib", "page": b"fem-diffusion"}
"""Bytes that every such file of ours holds."""
_TABLES = {
    ("individual", "time", "x", "y", "habitat", "site", "fate"): "tracks table",
    ("design", "parameter"): "design table",
    ("parameter", "where"): "estimates table",
    ("time", "estimate", "lower"): "estimates table",
    ("part", "time", "estimate"): "estimates table",
    ("panel", "label"): "goodness-of-fit table",
    ("site", "time", "count"): "census table",
    ("site", "steps"): "census table",
    ("site",): "prediction table",
}
"""Our tables, by their first columns."""
_PREDICTED = {"natal", "target", "fate", "change_error", "beyond", "emigration", "quantity"}
_HDF5 = b"\x89HDF\r\n\x1a\n"

_cleared: ContextVar[Sequence[Place]] = ContextVar("cleared", default=())


def refuse_empty(path: Place) -> None:
    """Refuse an input of no bytes, which would otherwise be blamed for what it lacks."""
    if os.path.isfile(path) and not os.path.getsize(path):
        raise InputError(f"{path}: is empty (0 bytes), as after a failed copy. Copy it again, or make it again.")


def table_kind(header: Sequence[str]) -> str | None:
    """Which of our tables has these columns."""
    if list(header[1:4]) == ["kind", "period", "lyapunov"]:  # the first is whichever parameter was varied
        return "census table"
    return next((kind for start, kind in _TABLES.items() if tuple(header[: len(start)]) == start), None)


def kind_by_name(path: Place) -> str | None:
    """The kind of output that a file's ending stands for."""
    return _NAMED.get(Path(path).suffix.lower())


def _held(path: Place) -> str | None:
    """The kind of output that a file is, or None if it cannot be read as one of this program's."""
    named = kind_by_name(path)
    with (
        suppress(OSError, KeyError, ValueError, csv.Error),
        open(path, "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        if content[: len(_HDF5)] == _HDF5:
            import h5py

            with h5py.File(file, "r") as results:
                return str(results.attrs["kind"]) if results.attrs.get("format") == "fem-diffusion" else None
        if named == "table":
            return _held_table(content[:100_000].decode("utf-8-sig", "replace"))
        if named and content.find(_STAMPS[named]) >= 0:
            return named
    return None


def holds_other_than(path: Place, kind: str | None) -> bool:
    """Whether writing an output of this kind there would lose something else."""
    return os.path.isfile(path) and os.path.getsize(path) > 0 and (kind is None or _held(path) != kind)


def _held_table(start: str) -> str | None:
    """We quote every heading and end lines as Windows does. So may R, in a table of sites, so those need more proof."""
    first, _, rest = start.partition("\r\n")
    second = rest.partition("\r\n")[0]
    if "\n" in first + second or "\r" in first + second:
        return None
    header, row = csv.reader([first, second])
    if first != ",".join('"{}"'.format(name.replace('"', '""')) for name in header):
        return None
    kind = table_kind(header)
    is_matrix = bool(row) and row[0] in header[1:]
    return None if kind == "prediction table" and not is_matrix and _PREDICTED.isdisjoint(header) else kind


def check_output(path: Place, kind: str | None, *, overwrite: bool = False) -> None:
    """Refuse a path that cannot be written, or that holds anything but an earlier output of this `kind`."""
    check_writable(path)
    if overwrite or any(same_file(path, other) for other in _cleared.get()):
        return
    if holds_other_than(path, kind):
        held = _held(path)
        what = f"holds finished work of another kind ({held})" if held else "exists, and is not an earlier result"
        raise InputError(
            f"{path}: {what}. It is untouched. Choose another name, or replace it with --overwrite "
            "(`overwrite=True` in Python)."
        )


@contextmanager
def already_checked(paths: Sequence[Place]) -> Iterator[None]:
    """For a command that has checked these outputs before the work, so that none is refused after it."""
    token = _cleared.set(paths)
    try:
        yield
    finally:
        _cleared.reset(token)


def same_file(first: Place, second: Place) -> bool:
    """Whether two paths lead to one file, by links or by a system that ignores case. Neither need exist."""
    try:
        return os.path.samefile(first, second)
    except (OSError, ValueError):
        return os.path.normcase(os.path.realpath(first)) == os.path.normcase(os.path.realpath(second))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def with_named_files(paths: Iterable[str]) -> set[str]:
    """Those of the paths that are files, and every file that a study file among them names."""
    found: set[str] = set()
    waiting = list(paths)
    while waiting:
        path = waiting.pop()
        if not os.path.isfile(path) or os.path.realpath(path) in found:
            continue
        found.add(os.path.realpath(path))
        if not path.lower().endswith(".toml"):
            continue
        try:
            keys = tomllib.loads(Path(path).read_text("utf-8-sig", "replace"))
        except (OSError, ValueError):
            continue  # its own reader says what is wrong
        waiting += [os.path.join(os.path.dirname(path), text.replace("\\", "/")) for text in _texts(keys)]
    return found
