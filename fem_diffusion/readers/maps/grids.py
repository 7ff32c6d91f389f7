"""Grids of classes, and their cells as polygons."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.planar import Floats, Ints, Shapes


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells by row and column, as indices into `classes`; -1 where there is no data."""

    cells: np.ndarray
    classes: list[str]
    corner: Floats
    """Where column 0 and row 0 begin."""
    steps: Floats
    """The move in x and y for one column, then for one row."""
    crs: str | None
    cropped: bool = False

    def outlines(self, codes: Ints, name: str) -> tuple[Shapes, Ints]:
        """The connected areas of equal code and their codes, given a code for each class."""
        cells = np.append(codes, -1).astype(np.int16)[self.cells]
        padded = np.pad(cells, 1, constant_values=-1)
        level = padded[1:] != padded[:-1]
        upright = padded[:, 1:] != padded[:, :-1]
        corners = (level[:, 1:] | level[:, :-1]) & (upright[1:] | upright[:-1])
        limits.check_map(2 * int(corners.sum()), limits.VERTICES, where=name, what="vertices")
        runs = np.concatenate([_runs(corners, level[:, 1:]), _runs(corners.T, upright[1:].T)[..., ::-1]])
        if not len(runs):
            raise InputError(f"{name}: has no data where the sites are. Check its no-data value, and the systems.")
        areas = planar.enclosed(runs)
        column, row = shapely.get_coordinates(shapely.point_on_surface(areas)).astype(int).T
        code = cells[row, column].astype(np.intp)
        return shapely.transform(areas[code >= 0], lambda points: self.corner + points @ self.steps), code[code >= 0]


def _runs(corners: np.ndarray, onward: np.ndarray) -> Ints:
    """The edges that run along rows, from each corner to the next, as pairs of (column, row)."""
    row, column = np.nonzero(corners)
    start = np.flatnonzero(onward[row, column])
    points = np.column_stack([column, row])
    return np.stack([points[start], points[start + 1]], axis=1)


def from_centres(points: Floats, classes: pd.Series, crs: str | None, name: str) -> Grid:
    """The grid whose cells have these centres, as R's `rasterToPoints` writes them. An empty class is no data."""
    row, column, corner, steps = lattice(points, name)
    shape = int(row.max()) + 1, int(column.max()) + 1
    codes, names = pd.factorize(classes.mask(classes == ""))
    limits.check_map(len(names), limits.CLASSES, where=name, what="classes")
    cells = np.full(shape, -1, dtype=np.int16)
    cells[row, column] = codes
    if (clash := cells[row, column] != codes).any():
        raise InputError(f"{name}, row {classes.index[clash][0]}: its cell comes again with another class. Keep one.")
    return Grid(cells, list(names), corner, steps, crs)


def lattice(points: Floats, name: str) -> tuple[Ints, Ints, Floats, Floats]:
    """The row and column of each cell's centre, and the grid's corner and steps."""
    column, width = _ranks(points[:, 0], name)
    row, height = _ranks(points[:, 1], name)
    if not (width or height):
        raise InputError(f"{name}: has one point, so the size of its cells is unknown. Give a whole grid, or polygons.")
    limits.check_map((row.max() + 1.0) * (column.max() + 1.0), limits.RASTER_CELLS, where=name, what="cells")
    steps = np.diag([width or height, height or width])
    return row, column, points.min(axis=0) - steps.sum(axis=0) / 2, steps


def _ranks(values: Floats, name: str) -> tuple[Ints, float]:
    """Each value's place among evenly spaced ones, and their step; 0 if there is only one."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-3 * gaps.max(initial=0)]
    if not len(gaps):
        return np.zeros(len(values), dtype=int), 0.0
    step = float(np.ptp(values) / np.round(gaps / gaps.min()).sum())
    ranks = (values - values.min()) / step
    if np.abs(ranks - np.round(ranks)).max() > 0.05 or ranks.max() > 100 * len(gaps):
        raise InputError(
            f"{name}: its points are not the centres of a regular grid. Give polygons for habitats, a raster, "
            "or a table with x, y and the class or value of every cell."
        )
    return np.round(ranks).astype(int), step
