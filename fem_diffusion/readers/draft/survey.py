"""Opening each of the user's files, sheets and layers to see what it holds."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.draft.columns import Columns, distinct, is_measured, judge, numbers_in, says
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.maps import distances, grids, layers, rasters, sections, systems, vectors
from fem_diffusion.readers.maps.features import Request
from fem_diffusion.readers.paths import LAYER_SUFFIXES, TEXT_SUFFIXES, TIFF_SUFFIXES, WORKBOOK_SUFFIXES, local_file
from fem_diffusion.readers.programs.detect import capture_format, names_no_places, read_trap_sites
from fem_diffusion.readers.tables import Table, read_table
from fem_diffusion.readers.tables.r_data import R_SUFFIXES, is_r_file, read_objects
from fem_diffusion.readers.tables.workbook import sheet_titles

_SUFFIXES = (*TEXT_SUFFIXES, *WORKBOOK_SUFFIXES, *LAYER_SUFFIXES, *TIFF_SUFFIXES, *R_SUFFIXES, ".asc", ".inp")
_MOST_FILES = 500
_MOST_CLASSES = 50
"""A raster of more different whole numbers is taken for measurements."""
_MEASURE_WORDS = ("elev", "height", "canopy", "slope", "ndvi", "altitude", "density", "moisture", "percent")


@dataclass(eq=False)
class Item:
    """One file, sheet, layer or object of R."""

    keys: dict[str, Any]
    """`file`, with `sheet`, `layer` or `object`."""
    kind: str
    """A map: polygons, lines, points, raster or grid (of classes), surface (of measurements). Another program's file:
    mark, secr or traps. A table: distances, sections or table. Or unreadable."""
    table: Table | None = None
    shapes: Any = field(default_factory=list)
    crs: str | None = None
    problem: str = ""
    columns: Columns | None = None

    @property
    def name(self) -> str:
        """The file, with its sheet or layer."""
        return ", ".join(self.keys.values())

    @property
    def title(self) -> str:
        """The name of the sheet or layer, or else of the file."""
        return list(self.keys.values())[-1] if len(self.keys) > 1 else Path(self.keys["file"]).stem

    @property
    def frame(self) -> pd.DataFrame:
        """Its table; empty if it has none."""
        return self.table.frame if self.table else pd.DataFrame()

    @property
    def likely_crs(self) -> str | None:
        """The system that it states, or longitude and latitude if its numbers look so."""
        degrees = len(self.shapes) and systems.like_degrees(shapely.total_bounds(self.shapes))
        return self.crs or (systems.LONLAT if degrees else None)

    @property
    def is_fieldwork(self) -> bool:
        """Whether it is a table whose rows or columns are times."""
        if self.columns is None or self.kind not in ("table", "points"):
            return False
        return bool(self.columns.headings or self.columns.roles.keys() & {"time", "start", "end"})

    @property
    def lists_places(self) -> bool:
        """Whether each of its rows may be a site. Points with times are, if no site comes twice."""
        if self.kind != "points" or not self.is_fieldwork:
            return True
        ids = [title for title in self.frame if says(title, "site")]
        once = self.frame[ids[0]].is_unique if ids else self.mentions("site", "plot", "trap", "patch", "station")
        return once and not self.mentions("capt", "releas")

    @cached_property
    def possible_sites(self) -> list[tuple[str, set[str]]]:
        """The name and values of each column of a field table that may name sites."""
        assert self.columns is not None
        if self.columns.headings:
            cells = [("", distinct(self.frame[self.columns.headings].stack()) - {"0"})]
            cells += [(title, distinct(self.frame[title])) for title in self.columns.free if says(title, "site")]
            return [(title, ids) for title, ids in cells if len(ids) > 1]
        named = [*self.columns.usual.get("site", []), *(title for title in self.frame if says(title, "site"))]
        titles = named or ([] if self.kind == "points" else self.columns.free)
        return [(title, ids) for title in titles if len(ids := distinct(self.frame[title])) > (0 if named else 1)]

    def mentions(self, *words: str) -> bool:
        """Whether the name of the file, sheet or layer holds one of the words."""
        return any(word in self.title.casefold() for word in words)

    def source(self, kind: str) -> Source:
        """The item as one of a study's tables."""
        return Source(kind, self.keys["file"], _keys(self.keys), {}, None, None, None)


def _keys(values: dict[str, Any]) -> Keys:
    return Keys(values, None, path="", source="", problems=[])


def survey(paths: Sequence[Path], folder: Path) -> list[Item]:
    """The items in the files and folders, named relative to `folder`."""
    files = list(dict.fromkeys(file for path in paths for file in _files(path)))
    limits.check(len(files), _MOST_FILES, where=str(paths[0]), what="files", mend="Name the study's files one by one.")
    items = []
    for file in files:
        try:
            name = Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
        except ValueError:  # another drive
            name = file.resolve().as_posix()
        for keys in _parts(file, name):
            try:
                items.extend(_open(keys, folder))
            except InputError as error:
                items.append(Item(keys, "unreadable", problem=error.problems[0]))
    return items


def _files(path: Path) -> list[Path]:
    """A file; or the likely files of a folder and of the folders in it."""
    if not os.path.isdir(path):
        return [local_file(path, Path())]
    found = sorted([*path.glob("*"), *path.glob("[!.]*/*")])
    return [file for file in found if file.suffix.lower() in _SUFFIXES and not file.name.startswith((".", "~$"))]


@dataclass(frozen=True)
class _Census(Request):
    """A request that remembers the layers it was offered."""

    offered: list[str] = field(default_factory=list)

    def choose(self, layers: Sequence[str]) -> str:
        self.offered.extend(layers)
        raise InputError("")


def _parts(file: Path, name: str) -> Iterator[dict[str, Any]]:
    titles = []
    part = "layer"
    census = _Census(name)
    with suppress(InputError):
        if file.suffix.lower() in WORKBOOK_SUFFIXES:
            titles = sheet_titles(local_file(file, Path(), max_bytes=limits.TABLE_BYTES))
            part = "sheet"
        elif is_r_file(file):
            objects = read_objects(local_file(file, Path(), max_bytes=limits.TABLE_BYTES), name).items()
            useful = [title for title, item in objects if item.words("dim") or item.words("class")]
            yield from ({"file": name, "object": title} for title in useful[:_MOST_FILES])
            if useful:
                return
        elif file.suffix.lower() in (".gpkg", ".zip"):
            vectors.read_vectors(local_file(file, Path()), census, [])
    titles = titles or census.offered
    yield from ({"file": name, part: title} for title in titles) if len(titles) > 1 else [{"file": name}]


def _open(keys: dict[str, Any], folder: Path) -> list[Item]:
    """What a file holds. A capthist of R holds both captures and traps."""
    path = local_file(keys["file"], folder)
    source = Item(keys, "").source("captures")
    if rasters.is_raster(path):
        return [_raster(keys, path)]
    if path.suffix.lower() in LAYER_SUFFIXES:
        return [_layer(keys, keys, folder)]
    kind = capture_format(source, folder, beside_traps=False)
    if kind != "table" and names_no_places(source, folder):
        return [Item(keys, "mark")]
    if kind != "table" and not is_r_file(path):
        return [Item(keys, kind)]
    sites, traps = read_trap_sites(keys, folder, "", Findings())
    if traps is not None:
        return [replace(_layer(keys, sites, folder), kind="traps"), *([] if kind == "table" else [Item(keys, kind)])]
    expect = [name for names in ALIASES.values() for name in names]
    table = read_table(keys["file"], folder=folder, options=keys, expect=expect)
    with suppress(InputError):
        return [_layer(keys, keys, folder)]
    item = Item(keys, "table", table)
    columns = item.columns = judge(table, source)
    if distances.is_distances(table) and distances.has_no_diagonal(table):
        item.kind = "distances"
    elif "x" in columns.roles:
        x, y = (table.loose_numbers(columns.roles[axis][0]) for axis in "xy")
        item.kind = "points"
        item.shapes = shapely.points(np.column_stack([x, y])[x.notna() & y.notna()])
        if len(item.shapes) < len(x):  # The reader will name the rows.
            item.shapes = np.resize(item.shapes, len(x))
    elif sections.is_sections(table) and "time" not in columns.roles and _lies_end_to_end(item):
        item.kind = "sections"
        columns.roles = {}
    return [item]


def _lies_end_to_end(item: Item) -> bool:
    """Whether numbers from and to are places along a line, and not times: sections do not share a start."""
    assert item.table is not None
    start = sections.measure_column(item.table, "from")
    return start is None or item.frame[start].is_unique or sections.measure_column(item.table, "width") is not None


def _layer(keys: dict[str, Any], readable: dict[str, Any], folder: Path) -> Item:
    layer = layers.read_layer(layers.Source(_keys(readable), folder), "site")
    kind = ("points", "lines", "polygons")[shapely.get_dimensions(layer.shapes).max()]
    item = Item(keys, kind, layer.table, layer.shapes, layer.crs)
    item.columns = judge(layer.table, item.source("captures"))
    if not layer.coordinates:  # Its places are its shapes, whatever its attributes say.
        item.columns.roles = {role: titles for role, titles in item.columns.roles.items() if role not in ("x", "y")}
    if layer.coordinates and len(item.columns.free) == 1 and not item.is_fieldwork:
        item.kind = _kind_of_grid(item, item.columns.free[0]) or kind
    return item


def _kind_of_grid(item: Item, title: str) -> str | None:
    """What a table of x, y and one more column is, if it holds the cells of a raster and not sites."""
    cells = item.frame[title]
    measured = item.table is not None and numbers_in(item.table, title) is not None and is_measured(cells)
    if len(cells) < 9 or says(title, "site") or (cells.is_unique and not measured):
        return None
    with suppress(InputError):
        grids.lattice(shapely.get_coordinates(item.shapes), item.name)
        return "surface" if measured or cells.nunique() > _MOST_CLASSES or item.mentions(*_MEASURE_WORDS) else "grid"
    return None


def _raster(keys: dict[str, Any], path: Path) -> Item:
    item = Item(keys, "raster")
    measured = item.mentions(*_MEASURE_WORDS) and not item.mentions("class", "habitat")
    with suppress(InputError):  # One that is too large to read whole is judged by its name.
        band = rasters.read_band(path, Request(item.name), None, [])
        values = pd.unique(band.values[band.has_data()])
        measured = bool((values % 1).any()) or len(values) > (5 if measured else _MOST_CLASSES)
    return replace(item, kind="surface") if measured else item
