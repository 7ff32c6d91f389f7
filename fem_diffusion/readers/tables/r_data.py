"""R's own files, .rds and .RData. They are only parsed: nothing in them is ever run."""

import bz2
import gzip
import io
import lzma
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing, require, suggest
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.tables.cells import as_text
from fem_diffusion.readers.tables.grid import hits
from fem_diffusion.readers.tables.memory import from_memory
from fem_diffusion.readers.tables.table import Table

R_SUFFIXES = (".rds", ".rdata", ".rda")
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_LATIN1 = 4
"""The flag of a string that R holds in Latin-1."""


@dataclass(frozen=True, eq=False)
class RObject:
    """A vector or a list of R. Anything else, such as a function, has no values."""

    values: Any = ()
    """An array of floats, an array of text, or a list of objects. NA is NaN or None."""
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def words(self, attribute: str) -> list[str]:
        """An attribute as text; empty if there is none."""
        return [as_text(value) for value in self.attributes.get(attribute, RObject()).values]

    def is_a(self, kind: str) -> bool:
        """Whether it has a class."""
        return kind in self.words("class")

    def parts(self) -> dict[str, "RObject"]:
        """A list's elements by name, or by number from 1."""
        names = self.words("names") or [""] * len(self.values)
        return {name or str(at): part for at, (name, part) in enumerate(zip(names, self.values, strict=True), 1)}

    def array(self) -> np.ndarray:
        """The values in their dimensions."""
        return np.reshape(self.values, [int(size) for size in self.words("dim")] or -1, order="F")

    def row_names(self) -> list[str]:
        """A data frame's row names. R stores the names 1 to n as NA and n."""
        names = self.words("row.names")
        if len(names) == 2 and names[0] == "":
            return [str(number + 1) for number in range(abs(int(names[1])))]
        return names


def is_r_file(path: Path) -> bool:
    """Whether a file's name says that R saved it."""
    return path.suffix.lower() in R_SUFFIXES


def read_objects(path: Path, name: str) -> dict[str, RObject]:
    """A file's objects by name. The elements of a plain list are called list$element."""
    rdata = require("rdata", "r")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a suffix that does not suit the contents
            top = _parsed(_unpacked(path.read_bytes(), name), rdata)
    except InputError:
        raise
    except Exception as error:  # the library raises many unrelated types on a damaged file
        raise InputError(
            f"{name}: could not be read as a file of R ({str(error)[:200] or type(error).__name__}). It may be cut "
            "short or damaged. In R, save the one table again, with saveRDS() or write.csv()."
        ) from error
    return dict(_flattened(top if isinstance(top, dict) else {"": top}, path.stem))


def _unpacked(content: bytes, name: str) -> bytes:
    for start, module in _PACKINGS.items():
        if content.startswith(start):
            with module.open(io.BytesIO(content)) as file:
                content = file.read(limits.TABLE_BYTES + 1)
    mend = "In R, save the one object with saveRDS()."
    limits.check(len(content), limits.TABLE_BYTES, where=name, what="bytes or more unpacked", mend=mend)
    return content


@lru_cache(maxsize=1)  # one file often holds both the traps and the captures
def _parsed(content: bytes, rdata: Any) -> RObject | dict[str, RObject]:
    node = rdata.parser.parse_data(content).object
    return _pairs(node) if node.info.type.name == "LIST" else _object(node)


def _target(node: Any) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node


def _pairs(node: Any) -> dict[str, RObject]:
    """A chain of named values, which is how R stores a workspace and an object's attributes."""
    named = {}
    while node is not None and node.info.type.name == "LIST":
        if node.tag is not None:
            named[_text(_target(node.tag).value) or ""] = _object(node.value[0])
        node = node.value[1]
    return named


def _text(node: Any) -> str | None:
    if node.value is None:
        return None
    try:
        return str(node.value.decode("cp1252" if node.info.gp & _LATIN1 else "utf-8"))
    except UnicodeDecodeError:
        return str(node.value.decode("cp1252", errors="replace"))


def _object(node: Any) -> RObject:
    node = _target(node)
    kind = node.info.type.name
    values: Any
    if kind in ("INT", "REAL", "LGL"):
        values = np.ma.filled(np.ma.asarray(node.value).astype(float), np.nan)
    elif kind == "STR":
        values = np.array([_text(item) for item in node.value], dtype=object)
    elif kind == "VEC":
        values = [_object(item) for item in node.value]
    else:
        return RObject()
    return RObject(values, _pairs(node.attributes) | ({"logical": RObject()} if kind == "LGL" else {}))


def _flattened(objects: dict[str, RObject], stem: str, prefix: str = "") -> Iterator[tuple[str, RObject]]:
    for name, item in objects.items():
        if isinstance(item.values, list) and item.words("class") in ([], ["list"]) and prefix.count("$") < 3:
            yield from _flattened(item.parts(), stem, f"{prefix}{name}$" if name else "")
        else:
            yield f"{prefix}{name}" or stem, item


def choose(objects: dict[str, RObject], wanted: str | None, fitting: list[str], name: str, what: str) -> str:
    """The name of the object to read: the `wanted` one, or the only one that is `fitting`."""
    if wanted is not None and wanted not in objects:
        raise InputError(f"{name}: has no object '{wanted}'. {suggest(wanted, objects)}")
    if wanted is None and len(fitting) > 1:
        raise InputError(
            f"{name}: the {what} could be in any of the objects {quoted(fitting, 20)}. "
            f"Name one: {toml.value({'file': Path(name).name, 'object': fitting[0]})}."
        )
    if wanted is None and not fitting:
        mend = (
            "save a tree with write.tree()"
            if any(item.is_a("phylo") for item in objects.values())
            else "save a data frame"
        )
        raise InputError(f"{name}: holds no {what}, only {listing(objects) or 'nothing'}. In R, {mend}.")
    return wanted or fitting[0]


def _is_table(item: RObject) -> bool:
    return item.is_a("data.frame") or (len(item.words("dim")) == 2 and not isinstance(item.values, list))


def _titles(item: RObject) -> list[str]:
    if item.is_a("data.frame"):
        return item.words("names")
    return dimension_names(item, 1) or [f"V{at + 1}" for at in range(item.array().shape[1])]


def dimension_names(item: RObject, axis: int) -> list[str]:
    """The names along one axis of a matrix or array; empty if it has none."""
    names = item.attributes.get("dimnames", RObject()).values
    return [as_text(name) for name in names[axis].values] if axis < len(names) else []


def read_r_table(path: Path, name: str, wanted: str | None, expected: frozenset[str]) -> Table:
    """A data frame or a matrix: the `wanted` one, or the one whose columns have most `expected` names."""
    objects = read_objects(path, name)
    scores = {title: hits(_titles(item), expected) for title, item in objects.items() if _is_table(item)}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    title = choose(objects, wanted, best, name, "table")
    if not _is_table(item := objects[title]):
        raise InputError(f"{name}: '{title}' is not a data frame. {suggest(title, scores)}")
    notes = []
    if wanted is None and len(scores) > 1:
        others = quoted((other for other in scores if other != title), 20)
        notes.append(f"{name}: read the object '{title}', not {others}. To choose another, set 'object'.")
    name = f"{name}, object '{title}'" if len(objects) > 1 else name
    frame = as_frame(item, name, notes)
    rows = item.row_names() or dimension_names(item, 0)
    if rows and not (item.is_a("data.frame") and all(map(str.isdigit, rows))) and "unnamed" not in frame:
        frame.insert(0, "unnamed", rows)
    table = from_memory(frame, name)
    table.notes = notes + table.notes
    table.decimal = "."
    for column in item.values if item.is_a("sf") else ():
        if column.is_a("sfc") and "crs" in column.attributes:
            table.crs = next(
                (part.values[0] for part in column.attributes["crs"].values[::-1] if isinstance(part.values[0], str)),
                None,
            )
    return table


def as_frame(item: RObject, name: str, notes: list[str]) -> pd.DataFrame:
    """A data frame or a matrix, with its factors, dates and geometries."""
    if not item.is_a("data.frame"):
        return pd.DataFrame(item.array(), columns=_titles(item))
    rows = len(item.row_names())
    columns = []
    for title, column in zip(item.words("names"), item.values, strict=True):
        if column.is_a("sfc"):
            columns.append(pd.Series([_geometry(shape) for shape in column.values], name="geometry", dtype=object))
        elif isinstance(column.values, np.ndarray) and len(column.values) == rows:
            columns.append(pd.Series(_column(column), name=title))
        else:
            notes.append(f"{name}: the column '{title}' holds lists or a matrix, and was ignored.")
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame(index=range(rows))
    frame.attrs["units"] = {title: unit for title, column in item.parts().items() if (unit := _unit(column))}
    return frame


def _unit(column: RObject) -> str:
    """The unit of a difftime, or of a column of the package units; "" if it has none."""
    stated = column.attributes.get("units")
    if stated is None or not isinstance(stated.values, list):
        return "".join(column.words("units"))
    above, below = ([as_text(name) for name in part.values] for part in stated.values[:2])
    square = len(above) == 2 and above[0] == above[1]
    return "/".join([f"{above[0]}2" if square else " ".join(above), *below])


def _column(column: RObject) -> Any:
    values = column.values
    if column.is_a("factor"):
        levels = np.array([None, *column.attributes["levels"].values], dtype=object)
        return pd.Categorical(levels[np.nan_to_num(values).astype(int)])
    if column.is_a("Date"):
        return pd.to_datetime(np.floor(values), unit="D", errors="coerce")
    if column.is_a("POSIXct"):
        return _clock_times(values, next(iter(column.words("tzone")), ""))
    if column.is_a("hms"):
        return pd.to_datetime(values, unit="s", errors="coerce").strftime("%H:%M:%S")
    if column.is_a("integer64"):
        whole = values.view(np.int64)
        return [None if number == np.iinfo(np.int64).min else str(number) for number in whole]
    if "logical" in column.attributes:
        return [None if np.isnan(value) else bool(value) for value in values]
    return values


def _clock_times(seconds: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """R's moments in the zone that they name. Without one R uses the computer's, which is unknown, so they stay UTC."""
    moments = pd.to_datetime(np.round(seconds), unit="s", errors="coerce")
    if zone in ("UTC", "GMT"):  # what readxl and lubridate call any clock that they were given
        return moments
    try:
        return moments.tz_localize("UTC").tz_convert(zone or "UTC")
    except (KeyError, ValueError):
        return moments.tz_localize("UTC")


def _geometry(shape: RObject) -> Any:
    """One feature of the package sf."""

    def coordinates(part: RObject) -> Any:
        if isinstance(part.values, list):
            return [coordinates(piece) for piece in part.values]
        return part.array()[..., :2].tolist()

    kinds = ("Point", "MultiPoint", "LineString", "MultiLineString", "Polygon", "MultiPolygon")
    kind = next((kind for kind in kinds if shape.is_a(kind.upper())), None)
    if kind is None or not len(shape.values) or (kind == "Point" and np.isnan(shape.values).any()):
        return None
    return shapely.geometry.shape({"type": kind, "coordinates": coordinates(shape)})
