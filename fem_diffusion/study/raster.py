"""A continuous covariate of the ground, and the steps between its cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

_FEW_VALUES = 100
"""Each value of a stepped raster is a class of ground, so more would slow every evaluation."""
_MOST_CORNERS = {True: 6000, False: 2700}
"""Of the steps that a mesh follows, by whether there are few values. A corner costs two to five triangles."""


@dataclass(frozen=True, eq=False)
class Raster:
    """A continuous covariate of the ground, such as canopy or elevation, on square cells that cover the domain."""

    values: np.ndarray
    """(rows, columns), from the north-west corner. Every cell has a finite value."""
    west: float
    north: float
    cell: float
    """The side of a cell. All three are in the landscape's metres."""

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The value of the cell that holds each point."""
        row = np.clip((self.north - y) // self.cell, 0, self.values.shape[0] - 1).astype(int)
        column = np.clip((x - self.west) // self.cell, 0, self.values.shape[1] - 1).astype(int)
        return np.asarray(self.values[row, column])

    @cached_property
    def steps(self) -> np.ndarray | None:
        """(lines, 2, 2): the straight lines at which the value changes. None if a mesh cannot follow so many."""
        # The rim is two cells wide, so that the lines run on past the edge of the domain.
        values = np.pad(self.values, 2, mode="edge")
        across = values[1:] != values[:-1]
        down = values[:, 1:] != values[:, :-1]
        corner = (across[:, 1:] | across[:, :-1]) & (down[1:] | down[:-1])
        if corner.sum() > _MOST_CORNERS[True] or corner.sum() > _MOST_CORNERS[self._few_values]:
            return None
        cells = np.concatenate([_runs(across), _runs(down.T)[:, :, ::-1]]) - 2
        return np.asarray([self.west, self.north] + cells * [self.cell, -self.cell])

    @cached_property
    def _few_values(self) -> bool:
        return len(np.unique(self.values)) <= _FEW_VALUES

    @property
    def stepped(self) -> bool:
        """Whether it is as good as a map of polygons: a few values, with steps that the mesh follows."""
        return self.steps is not None and self._few_values

    def range_within(self, domain: BaseGeometry) -> tuple[float, float]:
        """The least and the greatest value in those blocks of cells, 128 to a side, that meet the domain."""
        rows, columns = (np.arange(0, size, -(-size // 128)) for size in self.values.shape)
        x = self.west + self.cell * np.append(columns, self.values.shape[1])
        y = self.north - self.cell * np.append(rows, self.values.shape[0])[:, None]
        shapely.prepare(domain)
        inset = 1e-6 * self.cell
        met = shapely.intersects(domain, shapely.box(x[:-1] + inset, y[1:] + inset, x[1:] - inset, y[:-1] - inset))
        low, high = (
            pick.reduceat(pick.reduceat(self.values, rows), columns, axis=1)[met] for pick in (np.minimum, np.maximum)
        )
        return float(low.min()), float(high.max())


def _runs(changes: np.ndarray) -> np.ndarray:
    """The ends, as column and row, of each run of changes between a row of cells and the next."""
    row, column = np.nonzero(np.diff(changes, axis=1, prepend=False, append=False))
    return np.column_stack([column, row + 1]).reshape(-1, 2, 2)


def cut_at_steps(shapes: list[BaseGeometry], rasters: list[Raster]) -> tuple[np.ndarray, np.ndarray]:
    """Polygons cut at all the steps that can be followed: the parts, and the polygon that each is from."""
    lines = [raster.steps for raster in rasters if raster.steps is not None and len(raster.steps)]
    whole = np.array(shapes, dtype=object)
    if not lines:
        return whole, np.arange(len(whole))
    frame = shapely.box(*shapely.total_bounds(whole)).buffer(min(one.cell for one in rasters) / 2, join_style="mitre")
    noded = shapely.union_all([*shapely.linestrings(np.concatenate(lines)), frame.exterior])
    faces = shapely.get_parts(shapely.polygonize([noded]))
    owner, face = shapely.STRtree(faces).query(whole, predicate="intersects")
    parts, pair = shapely.get_parts(shapely.intersection(whole[owner], faces[face]), return_index=True)
    real = shapely.area(parts) > 1e-6 * shapely.length(parts)
    return parts[real], owner[pair[real]]
