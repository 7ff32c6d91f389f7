"""Opening each of the user's files, sheets and layers to see what it holds."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.maps import layers, rasters, vectors
from fem_diffusion.readers.maps.features import Request
from fem_diffusion.readers.paths import LAYER_SUFFIXES, TEXT_SUFFIXES, TIFF_SUFFIXES, WORKBOOK_SUFFIXES, local_file
from fem_diffusion.readers.programs.detect import capture_format, read_trap_sites
from fem_diffusion.readers.tables import Table, read_table
from fem_diffusion.readers.tables.workbook import sheet_titles

_SUFFIXES = (*TEXT_SUFFIXES, *WORKBOOK_SUFFIXES, *LAYER_SUFFIXES, *TIFF_SUFFIXES, ".asc", ".inp")
_MOST_FILES = 200


@dataclass(eq=False)
class Item:
    """One file, sheet or layer."""

    keys: dict[str, Any]
    """`file`, with `sheet` or `layer`."""
    kind: str
    """raster, mark, secr, traps, polygons, points or table; or unreadable."""
    table: Table | None = None
    shapes: Any = field(default_factory=list)
    crs: str | None = None
    problem: str = ""

    @property
    def name(self) -> str:
        """The file, with its sheet or layer."""
        return ", ".join(self.keys.values())

    def mentions(self, *words: str) -> bool:
        """Whether the name of the file, sheet or layer holds one of the words."""
        title = self.keys.get("sheet") or self.keys.get("layer") or Path(self.keys["file"]).stem
        return any(word in title.casefold() for word in words)

    def source(self, kind: str) -> Source:
        """The item as one of a study's three tables."""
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
                items.append(_open(keys, folder))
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
    titles, part, census = [], "layer", _Census(name)
    with suppress(InputError):
        if file.suffix.lower() in WORKBOOK_SUFFIXES:
            titles, part = sheet_titles(local_file(file, Path(), max_bytes=limits.TABLE_BYTES)), "sheet"
        elif file.suffix.lower() in (".gpkg", ".zip"):
            vectors.read_vectors(local_file(file, Path()), census, [])
    titles = titles or census.offered
    yield from ({"file": name, part: title} for title in titles) if len(titles) > 1 else [{"file": name}]


def _open(keys: dict[str, Any], folder: Path) -> Item:
    path = local_file(keys["file"], folder)
    if rasters.is_raster(path):
        return Item(keys, "raster")
    if path.suffix.lower() in LAYER_SUFFIXES:
        return _layer(keys, keys, folder)
    if (kind := capture_format(Item(keys, "").source("captures"), folder, beside_traps=False)) != "table":
        return Item(keys, kind)
    sites, traps = read_trap_sites(keys, folder, "", Findings())
    if traps is not None:
        return replace(_layer(keys, sites, folder), kind="traps")
    expect = [name for names in ALIASES.values() for name in names]
    item = Item(keys, "table", read_table(keys["file"], folder=folder, options=keys, expect=expect))
    with suppress(InputError):
        placed = _layer(keys, keys, folder)
        item.kind, item.shapes, item.crs = placed.kind, placed.shapes, placed.crs
    return item


def _layer(keys: dict[str, Any], readable: dict[str, Any], folder: Path) -> Item:
    layer = layers.read_layer(layers.Source(_keys(readable), folder), "site")
    points = (shapely.get_num_coordinates(layer.shapes) <= 1).all()
    return Item(keys, "points" if points else "polygons", layer.table, layer.shapes, layer.crs)
