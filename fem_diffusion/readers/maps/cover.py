"""The habitat map's layers: their classes, and the habitat that each class stands for."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.planar import Shapes
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.maps import grids, placing, rasters, systems
from fem_diffusion.readers.maps.features import Window
from fem_diffusion.readers.maps.layers import Layer, Source, read_layer
from fem_diffusion.readers.paths import local_file
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import as_text, is_numeral
from fem_diffusion.text import counted

BLANK = ""
"""The habitat of a polygon that has no class."""
OTHERS = "*"
"""Under `classes`, all the classes that are not listed."""
_USUAL_COLUMNS = ("habitat", "class", "cover", "landcover", "landuse", "type")


@dataclass(frozen=True, eq=False)
class Cover:
    """One layer of the map."""

    layer: Layer
    habitats: np.ndarray
    """Of each feature."""
    classes: frozenset[str]
    """As the file has them, before renaming."""
    width: float | None = None
    cell: float = 0.0
    """The side of a raster's cell in the layer's units; 0 for polygons."""

    @property
    def cell_metres(self) -> float:
        """The side of a raster's cell on the ground."""
        return self.cell and self.cell * systems.stretch(self.layer.crs, placing.centre(self.layer.shapes))[0]


def read_cover(source: Source, rename: dict[str, str], window: Window | None, *, alone: bool) -> Cover:
    """Read a layer. Unless it is `alone`, one with no habitat column is the habitat that its file is named after."""
    whole = source.keys.label("habitat")
    path = local_file(source.data, source.folder) if source.is_file else None
    if path is not None and rasters.is_raster(path):
        notes: list[str] = []
        band = source.keys.whole("band", 1, 10_000)
        grid = rasters.read_raster(path, source.request("habitat", window), band, notes)
        if whole is not None:
            rename = {OTHERS: whole} | rename
            grid.cells[grid.cells == (grid.classes.index("0") if "0" in grid.classes else -1)] = -1
        idle = [key for key in source.keys.values if key not in ("file", "crs", "habitat", "classes", "band")]
        if idle:
            notes.append(
                f"{source.name}: a raster's classes are its cells' numbers, so {quoted(idle)} has no effect on it."
            )
        return _from_grid(grid, rename, source, notes)
    layer = read_layer(source, "habitat", window)
    classes = _classes(layer, source, alone) if whole is None else pd.Series(whole, index=layer.table.frame.index)
    if (shapely.get_type_id(layer.shapes) == shapely.GeometryType.POINT).all():
        grid = grids.from_centres(shapely.get_coordinates(layer.shapes), classes, layer.crs, layer.name)
        return _from_grid(grid, rename, source, layer.table.notes)
    habitats = {name: _habitat(name, rename) for name in classes.unique()}
    stem = Path(source.name).stem
    if list(habitats) == [stem] and stem not in rename and habitats[stem] != stem:
        layer.table.notes.append(
            f"{layer.name}: the \"*\" under 'classes' makes '{stem}' part of '{habitats[stem]}'. To keep it apart, "
            f"set habitat = {toml.value(stem)} beside the file's name."
        )
    return Cover(layer, classes.map(habitats).to_numpy(dtype=object), frozenset(habitats), source.keys.size("width"))


def _habitat(name: str, rename: dict[str, str]) -> str:
    return rename.get(name, name if name in rename.values() else rename.get(OTHERS, name))


def _from_grid(grid: grids.Grid, rename: dict[str, str], source: Source, notes: list[str]) -> Cover:
    codes, habitats = pd.factorize(np.array([_habitat(name, rename) for name in grid.classes], dtype=object))
    check_count(len(habitats), source.name)
    shapes, code = grid.outlines(codes, source.name)
    table = Table(source.name, pd.DataFrame(index=range(1, len(shapes) + 1)), notes)
    layer = Layer(table, shapes, source.crs or grid.crs, grid.cropped)
    return Cover(layer, habitats[code], frozenset(grid.classes), cell=float(np.hypot(*grid.steps.T).max()))


def check_count(habitats: int, name: str) -> None:
    """Refuse more habitats than any model could tell apart."""
    mend = "Check that 'column' names the classes, or merge them with 'classes'."
    limits.check(habitats, limits.HABITATS, where=name, what="habitats", mend=mend)


def _classes(layer: Layer, source: Source, alone: bool) -> pd.Series:
    """Each feature's class as text; `BLANK` where it has none."""
    table = layer.table
    stem = Path(source.name).stem if source.is_file else "habitat"
    others = [title for title in table.frame if title not in layer.coordinates]
    named = source.keys.label("column")
    column = table.column(named, mend="Correct 'column'.") if named else table.find("habitat")
    if column is None and (not others or not (alone or layer.coordinates)):
        if source.is_file:
            table.notes.append(f"{layer.name}: has no column 'habitat', so all of it is the habitat '{stem}'.")
        return pd.Series(stem, index=table.frame.index)
    if column is None:
        column = others[0] if len(others) == 1 else table.find(*_USUAL_COLUMNS)
        if column is None and source.name.lower().endswith((".kml", ".kmz")):
            column = table.find("folder", "name")
        if column is None:
            choices = listing((f"{title} ({quoted(table.frame[title], 3)})" for title in others), 12)
            raise InputError(
                f"{layer.name}: has no column 'habitat'. Beside the file's name, set column = \"...\" to one of: "
                f'{choices}; or set habitat = "..." if all of it is one habitat.'
            )
        table.notes.append(f"{layer.name}: has no column 'habitat', so the classes were taken from '{column}'.")
    cells = table.frame[column].mask(table.missing(column), BLANK)
    if all(is_numeral(cell) for cell in cells.unique() if cell):
        return table.numbers(column, missing=True).map(as_text) if layer.coordinates else cells
    return table.covariate(column).fillna(BLANK)


def cover_polygons(cover: Cover, crs: str | None, window: Window | None, notes: list[str]) -> tuple[Shapes, np.ndarray]:
    """A layer's single, valid polygons in the working system, and the habitat of each."""
    layer = cover.layer
    bounds = window(layer.crs) if window else None
    if bounds is not None and planar.span(layer.shapes) > 20 * planar.span(shapely.box(*bounds)):
        _drop_far_parts(layer, shapely.box(*bounds))
    shapes = placing.project(layer, crs, notes)
    if not (finite := placing.is_finite(shapes)).all():
        raise InputError(
            f"{layer.where(~finite)}: lies too far from the sites to be drawn in metres. "
            "Check the coordinate systems, or set 'margin' under [landscape]."
        )
    shapes, feature = planar.polygons(placing.as_areas(shapes, layer, cover.width, notes))
    lost = ~np.isin(np.arange(len(layer.shapes)), feature)
    if lost.all():
        raise InputError(f"{layer.name}: has no polygons. If its lines are strips of habitat, give them a 'width'.")
    if lost.any() and not layer.cropped:
        notes.append(f"{layer.where(lost)}: left out {counted(int(lost.sum()), 'feature')} with no area.")
    return shapes, cover.habitats[feature]


def _drop_far_parts(layer: Layer, window: shapely.Polygon) -> None:
    """Crop in the layer's own system, since ground on another continent may have no place in the working one."""
    near = shapely.intersects(shapely.envelope(layer.shapes), window)
    if near.any():
        shapes = np.where(near, layer.shapes, shapely.Polygon())
        crossing = near & ~shapely.covers(window, shapely.envelope(shapes))
        planar.check_outlines(shapes[crossing], layer.name)
        shapes[crossing] = shapely.intersection(shapely.make_valid(shapes[crossing], method="structure"), window)
        layer.shapes = shapes
        layer.cropped = True
