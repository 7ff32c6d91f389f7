"""Opening each of the user's files, sheets and layers to see what it holds."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.draft.contents import Contents
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.maps import distances, grids, layers, placing, rasters, sections, systems, vectors
from fem_diffusion.readers.maps.features import Request
from fem_diffusion.readers.maps.gpx import date_in
from fem_diffusion.readers.paths import LAYER_SUFFIXES, TEXT_SUFFIXES, TIFF_SUFFIXES, WORKBOOK_SUFFIXES, local_file
from fem_diffusion.readers.programs.detect import capture_format, names_no_places, read_trap_sites
from fem_diffusion.readers.tables import Table, read_table
from fem_diffusion.readers.tables.cells import is_numeral, number
from fem_diffusion.readers.tables.coordinates import read_axis
from fem_diffusion.readers.tables.r_data import R_SUFFIXES, is_r_file, read_objects
from fem_diffusion.readers.tables.workbook import sheet_titles
from fem_diffusion.text import counted

_SUFFIXES = (*TEXT_SUFFIXES, *WORKBOOK_SUFFIXES, *LAYER_SUFFIXES, *TIFF_SUFFIXES, *R_SUFFIXES, ".asc", ".inp")
_MOST_FILES = 500
_MOST_FOLDERS = 5_000
"""More than a study has. It keeps `init` from walking a whole disk."""
_MOST_CLASSES = 50
"""A raster of more different whole numbers is taken for measurements."""
_KINDS = {
    "polygons": "polygon",
    "lines": "line",
    "points": "point",
    "traps": "detector",
    "distances": "row of distances",
    "sections": "section",
    "table": "row",
    "grid": "cell",
}
_WHOLE_FILES = {
    "raster": "a raster of classes",
    "surface": "a raster of measurements",
    "mark": "capture histories with no places",
    "secr": "captures of secr",
}


@dataclass(eq=False)
class Item:
    """One file, sheet, layer or object of R."""

    keys: dict[str, Any]
    """`file`, with `sheet`, `layer` or `object`, and `header` if it has none."""
    kind: str
    """A map: polygons, lines, points, raster or grid (of classes), surface (of measurements). Another program's file:
    mark, secr or traps. A table: distances, sections or table. Or unreadable."""
    table: Table | None = None
    shapes: Any = field(default_factory=list)
    crs: str | None = None
    problem: str = ""
    has_own_shapes: bool = False
    """Whether it is a layer, as against a table with columns of coordinates."""

    def __post_init__(self) -> None:
        self.contents = Contents(self.table or Table(self.name, pd.DataFrame()), self.source(), self.has_own_shapes)

    @property
    def name(self) -> str:
        """The file, with its sheet or layer."""
        return ", ".join(value for value in self.keys.values() if isinstance(value, str))

    @property
    def title(self) -> str:
        """The name of the sheet or layer, or else of the file."""
        parts = [self.keys[key] for key in ("sheet", "layer", "object") if key in self.keys]
        return parts[0] if parts else Path(self.keys["file"]).stem

    @property
    def summary(self) -> str:
        """What it holds, in a few words."""
        if self.kind in _WHOLE_FILES:
            return _WHOLE_FILES[self.kind]
        noun = _KINDS[self.kind]
        rows = counted(len(self.frame), noun, noun.replace("row of", "rows of") if " " in noun else None)
        return f"{rows}: {', '.join(self.frame.columns[:8])}" if len(self.frame.columns) else rows

    @property
    def frame(self) -> pd.DataFrame:
        """Its table; empty if it has none."""
        return self.contents.table.frame

    @property
    def likely_crs(self) -> str | None:
        """The system that it states, or longitude and latitude if its numbers look so."""
        degrees = len(self.shapes) and systems.like_degrees(shapely.total_bounds(self.shapes))
        return self.crs or (systems.LONLAT if degrees else None)

    @property
    def has_rows(self) -> bool:
        """Whether it could be a table of field work."""
        return self.kind in ("table", "points")

    @property
    def is_timed(self) -> bool:
        """Whether it is a table whose rows or columns are times."""
        return self.has_rows and bool(self.contents.time or self.contents.headings or self.contents.usual("end"))

    @property
    def is_walk(self) -> bool:
        """Whether it holds lines with dates."""
        is_dated = self.contents.time or date_in(self.name) or self.keys["file"].lower().endswith(".gpx")
        return self.kind == "lines" and bool(is_dated)

    def mentions(self, *words: str) -> bool:
        """Whether the name of the file, sheet or layer holds one of the words."""
        return any(word in self.title.casefold() for word in words)

    def source(self, kind: str = "captures") -> Source:
        """The item as one of a study's tables."""
        return Source(kind, self.keys["file"], _keys(self.keys), {}, None, None, None)

    def extent(self) -> tuple[float, np.ndarray]:
        """The diagonal of its places, and each one's distance to its nearest neighbour, in metres."""
        if not len(self.shapes):
            return 0.0, np.empty(0)
        shapes = self.shapes[~shapely.is_missing(self.shapes) & ~shapely.is_empty(self.shapes)]
        centres = shapely.points(np.unique(shapely.get_coordinates(shapely.centroid(shapes)), axis=0))
        west, south, east, north = shapely.total_bounds(shapes)
        scale = float(np.nan_to_num(systems.stretch(self.likely_crs, placing.centre(centres)).min(), nan=1.0))
        _, gaps = shapely.STRtree(centres).query_nearest(
            centres, return_distance=True, exclusive=True, all_matches=False
        )
        return scale * float(np.hypot(east - west, north - south)), scale * gaps


def _keys(values: dict[str, Any]) -> Keys:
    return Keys(values, None, path="", source="", problems=[])


def survey(paths: Sequence[Path], folder: Path) -> list[Item]:
    """The items in the files and folders, named relative to `folder`."""
    files = list(dict.fromkeys(file for path in paths for file in islice(_files(path), _MOST_FILES + 1)))
    limits.check(len(files), _MOST_FILES, where=str(paths[0]), what="files or more", mend="Name the study's files.")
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


def _files(path: Path) -> Iterator[Path]:
    """A file; or the likely files of a folder and of all the folders in it, but for hidden ones and Python's own."""
    if not os.path.isdir(path):
        yield local_file(path, Path())
        return
    for count, (folder, inner, names) in enumerate(os.walk(path), 1):
        limits.check(count, _MOST_FOLDERS, where=str(path), what="folders or more", mend="Name the study's folder.")
        inner[:] = sorted(
            name for name in inner if not name.startswith((".", "__")) and not _is_environment(Path(folder, name))
        )
        files = (Path(folder, name) for name in sorted(names) if not name.startswith((".", "~$")))
        yield from (file for file in files if file.suffix.lower() in _SUFFIXES)


def _is_environment(folder: Path) -> bool:
    return any(os.path.exists(folder / sign) for sign in ("pyvenv.cfg", "conda-meta", "activate.R"))


@dataclass(frozen=True)
class _LayerLister(Request):
    """A request that remembers the layers it was offered."""

    offered: list[str] = field(default_factory=list)

    def choose(self, layers: Sequence[str]) -> str:
        self.offered.extend(layers)
        raise InputError("")


def _parts(file: Path, name: str) -> list[dict[str, Any]]:
    """The keys of each sheet, layer or object of a file."""
    with suppress(InputError):
        if file.suffix.lower() in WORKBOOK_SUFFIXES:
            titles = sheet_titles(local_file(file, Path(), max_bytes=limits.TABLE_BYTES))
            if len(titles) > 1:
                return [{"file": name, "sheet": title} for title in titles]
        elif is_r_file(file):
            objects = read_objects(local_file(file, Path(), max_bytes=limits.TABLE_BYTES), name).items()
            if titles := [title for title, item in objects if item.words("dim") or item.words("class")]:
                return [{"file": name, "object": title} for title in titles[:_MOST_FILES]]
    if file.suffix.lower() in (".gpkg", ".zip"):
        lister = _LayerLister(name)
        with suppress(InputError):
            vectors.read_vectors(local_file(file, Path()), lister, [])
        if len(lister.offered) > 1:
            return [{"file": name, "layer": title} for title in lister.offered]
    return [{"file": name}]


def _open(keys: dict[str, Any], folder: Path) -> list[Item]:
    """What a file holds. A capthist of R holds both captures and traps."""
    path = local_file(keys["file"], folder)
    if rasters.is_raster(path):
        return [_raster(keys, path)]
    if path.suffix.lower() in LAYER_SUFFIXES:
        return [_layer(keys, keys, folder)]
    source = Item(keys, "").source()
    kind = capture_format(source, folder, beside_traps=False)
    if kind != "table" and names_no_places(source, folder):
        return [Item(keys, "mark")]
    if kind != "table" and not is_r_file(path):
        return [Item(keys, kind)]
    sites, traps = read_trap_sites(keys, folder, "", Findings())
    if traps is not None:
        detectors = replace(_layer(keys, sites, folder), kind="traps")
        return [detectors] if kind == "table" else [detectors, Item(keys, kind)]
    expect = [name for names in ALIASES.values() for name in names]
    table = read_table(sites["file"], folder=folder, options=keys, expect=expect)
    if path.suffix.lower() == ".txt" and _is_prose(table):
        return [Item(keys, "unreadable", problem="holds text, and no table.")]
    if _lacks_header(table):
        keys = keys | {"header": False}
        table = read_table(keys["file"], folder=folder, options=keys)
    with suppress(InputError):
        return [_layer(keys, keys, folder)]
    return [_table(Item(keys, "table", table))]


def _is_prose(table: Table) -> bool:
    """Whether lines of words were cut at their spaces or commas. A table has a whole column of numbers or dates."""
    if table.separator not in (" ", ",", ":", None):
        return False
    head = table.frame.head(50)
    shares = (head[title].map(lambda cell: is_numeral(cell) or bool(dates.read_date(cell))).mean() for title in head)
    is_ragged = len(head) < 3 or head.shape[1] < 2 or (head.iloc[:, -1] == "").any()
    return bool(is_ragged and not (len(head) >= 2 and any(share > 0.9 for share in shares)))


def _lacks_header(table: Table) -> bool:
    """Whether the first row is data. A number or date above others of its kind is, unless it heads a wide table."""
    titles = [
        title.rpartition("_")[0] if title.rpartition("_")[0] in table.repeated else title for title in table.frame
    ]
    if any(map(is_numeral, table.repeated)):
        return True
    values = [title for title in titles if is_numeral(title) or dates.read_date(title)]
    dated = [title for title in values if not is_numeral(title) and title in table.frame]
    above_dates = any(table.frame[title].head(5).map(dates.read_date).map(bool).all() for title in dated)
    return above_dates or (len(values) == len(titles) and not dated and not distances.is_distances(table))


def _table(item: Item) -> Item:
    """A table without coordinates under their usual names, as distances, points or sections if it is any of them."""
    table = item.contents.table
    if distances.is_distances(table) and distances.has_no_diagonal(table):
        item.kind = "distances"
    elif item.contents.axes:
        item.kind = "points"
        item.shapes = points_of(table, item.contents.axes)
    elif sections.is_sections(table) and not item.contents.time and _lies_end_to_end(table):
        item.kind = "sections"
    return item


def points_of(table: Table, axes: list[str]) -> np.ndarray:
    """The points of the rows that have numbers in both columns. The reader will name the other rows."""
    coordinates = np.column_stack([_coordinate(table, title) for title in axes])
    return shapely.points(coordinates[np.isfinite(coordinates).all(axis=1)])


def _coordinate(table: Table, title: str) -> pd.Series:
    with suppress(InputError):
        return read_axis(table, title, missing=True)[0]
    return table.frame[title].map(number)


def _lies_end_to_end(table: Table) -> bool:
    """Whether numbers from and to are places along a line, and not times: sections do not share a start."""
    start = sections.measure_column(table, "from")
    return start is None or table.frame[start].is_unique or sections.measure_column(table, "width") is not None


def _layer(keys: dict[str, Any], readable: dict[str, Any], folder: Path) -> Item:
    layer = layers.read_layer(layers.Source(_keys(readable), folder), "site")
    kind = ("points", "lines", "polygons")[shapely.get_dimensions(layer.shapes).max()]
    item = Item(keys, kind, layer.table, layer.shapes, layer.crs, has_own_shapes=not layer.coordinates)
    if layer.coordinates and not item.is_timed:
        item.kind = _kind_of_grid(item) or kind
    return item


def _kind_of_grid(item: Item) -> str | None:
    """What a table of x, y and one more column is, if it holds the cells of a raster and not sites."""
    others = item.contents.others()
    if len(others) != 1 or len(item.frame) < 9:
        return None
    (column,) = others
    if column.hints_at("site") or (column.cells.is_unique and not column.is_measured):
        return None
    with suppress(InputError):
        grids.lattice(shapely.get_coordinates(item.shapes), item.name)
        return "surface" if column.is_measured or len(column.values) > _MOST_CLASSES else "grid"
    return None


def _raster(keys: dict[str, Any], path: Path) -> Item:
    with suppress(InputError):  # One that is too large to read whole is taken for classes.
        band = rasters.read_band(path, Request(keys["file"]), None, [])
        values = pd.unique(band.values[band.has_data()])
        if (values % 1).any() or len(values) > _MOST_CLASSES:
            return Item(keys, "surface")
    return Item(keys, "raster")
