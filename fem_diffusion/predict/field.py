"""A predicted map, and reading it at points, on a grid and by triangle."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse

from fem_diffusion.errors import InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.predict.releases import Release
from fem_diffusion.readers.maps import systems
from fem_diffusion.study.landscape import Landscape

MAX_CELLS = 50_000_000
"""In all the layers of a grid."""
_BATCH = 200_000
_RULE = ((0.445948490915965, 0.223381589678011), (0.091576213509771, 0.109951743655322))
"""The six-point rule of degree 4 for a triangle (Dunavant 1985): a barycentric coordinate and a weight."""
_POINTS = np.vstack([a + (1 - 3 * a) * np.eye(3) for a, _ in _RULE])
_WEIGHTS = np.repeat([weight for _, weight in _RULE], 3)


def sampler(space: Space) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix that evaluates w at six points of each triangle in turn, and the area that each point stands for."""
    values = space.element.values(_POINTS)
    dofs = np.repeat(space.dofs, len(values), axis=0)
    entries = np.tile(values, (len(space.mesh), 1)) * (dofs >= 0)
    first = np.arange(len(dofs) + 1) * dofs.shape[1]
    matrix = sparse.csr_array((entries.ravel(), np.maximum(dofs, 0).ravel(), first), shape=(len(dofs), space.size))
    return matrix, np.outer(space.mesh.areas, _WEIGHTS).ravel()


@dataclass(frozen=True, eq=False)
class Field:
    """Layers of a function that may jump between the pieces of the map. It is never negative."""

    space: Space
    values: np.ndarray
    """(the space's `rows`, layers): a coefficient for each unknown in each piece that it touches."""

    def by_habitat(self) -> np.ndarray:
        """(layers, habitats): the integral over each."""
        rows = self.space.rows
        count = len(self.space.landscape.habitats)
        habitat = self.space.landscape.habitat_of_class[self.space.pieces.habitat[rows.piece]]
        return np.maximum([np.bincount(habitat, rows.load * layer, count) for layer in self.values.T], 0)

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.polygons(self.space.mesh.points[self.space.mesh.triangles]))

    def _locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points that are on the map, with the triangle of each and its barycentric coordinates there."""
        corners = self.space.mesh.points[self.space.mesh.triangles]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        point, triangle = self._tree.query(shapely.points(points))
        local = np.einsum("pi,pij->pj", points[point] - corners[triangle, 0], inverse[triangle])
        barycentric = np.column_stack([1 - local.sum(axis=1), local])
        inside = np.flatnonzero(barycentric.min(axis=1) > -1e-7)
        first = inside[np.diff(point[inside], prepend=-1) > 0]
        return point[first], triangle[first], barycentric[first]

    @cached_property
    def _rows(self) -> sparse.csr_array:
        """(unknowns, pieces): one more than the row of each, or 0."""
        rows = self.space.rows
        shape = (self.space.size, len(self.space.pieces.area))
        return sparse.csr_array((np.arange(len(rows.node)) + 1, (rows.node, rows.piece)), shape)

    def at(self, points: np.ndarray) -> np.ndarray:
        """(points, layers) at (n, 2) points in the landscape's metres; NaN off the map."""
        result = np.full((len(points), self.values.shape[1]), np.nan)
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        for start in range(0, len(finite), _BATCH):
            chosen = finite[start : start + _BATCH]
            found, triangle, barycentric = self._locate(points[chosen])
            result[chosen[found]] = self.within(triangle, barycentric)
        return result

    def within(self, triangle: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        """(points, layers) at points given by their triangles and their coordinates there."""
        mesh = self.space.mesh
        pieces, shares = self.space.pieces_at(
            triangle, (barycentric[:, None] @ mesh.points[mesh.triangles[triangle]])[:, 0]
        )
        point, choice = np.nonzero(shares)
        return self._mixed(
            triangle, self.space.element.values(barycentric), point, pieces[point, choice], shares[point, choice]
        )

    def means(self) -> np.ndarray:
        """(triangles, layers): the mean over each."""
        space = self.space
        shares = self.space.shares
        held = shares.holds @ np.array([part.integrals for part in space.element.on_parts(shares.degree)])
        rows = np.arange(len(held))
        by_row = self._mixed(shares.triangle, held, rows, shares.piece, np.ones(len(held)))
        return np.add.reduceat(by_row, np.searchsorted(shares.triangle, np.arange(len(space.mesh))))

    def _mixed(
        self, triangle: np.ndarray, shapes: np.ndarray, point: np.ndarray, piece: np.ndarray, share: np.ndarray
    ) -> np.ndarray:
        """At points with these triangles and values of the shape functions: the sum of some pieces' shares."""
        dofs = self.space.dofs[triangle[point]]
        total = np.zeros((len(triangle), self.values.shape[1]))
        if not len(point):
            return total
        row = self._rows[np.maximum(dofs, 0).ravel(), piece.repeat(dofs.shape[1])].reshape(dofs.shape)
        entries = shapes[point] * share[:, None] * ((dofs >= 0) & (row > 0))
        where = (point.repeat(dofs.shape[1]), np.maximum(row - 1, 0).ravel())
        matrix = sparse.coo_array((entries.ravel(), where), (len(triangle), len(self.values)))
        return np.asarray(np.maximum(matrix @ self.values, total))


class Grid(NamedTuple):
    """Square cells, north up."""

    west: float
    north: float
    cell: float
    values: np.ndarray
    """(layers, rows, columns) at the cells' centres; NaN off the map."""

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """West, east, south and north, as Matplotlib's `imshow` takes them."""
        _, rows, columns = self.values.shape
        return self.west, self.west + columns * self.cell, self.north - rows * self.cell, self.north


@dataclass(frozen=True, eq=False)
class Map:
    """Amounts per m², in one layer for each time."""

    kind: str
    """The name of the function that made it."""
    title: str
    unit: str
    """Of time."""
    release: Release
    times: np.ndarray
    fields: dict[str, Field]
    """The `estimate`, and with draws the `lower` and `upper` limits of the 95% interval at each place."""
    draws: np.ndarray
    """(draws, layers, habitats): the totals; there may be none."""
    accuracy: dict[str, float]
    warnings: tuple[str, ...]

    @property
    def landscape(self) -> Landscape:
        return self.fields["estimate"].space.landscape

    @property
    def measure(self) -> str:
        """The values' units."""
        return f"{self.unit}s per m²" if self.kind == "occupancy_map" else "probability per m²"

    def names(self, part: str = "estimate") -> list[str]:
        """The name of each layer of a field."""
        stem = self.kind.removesuffix("_map")
        end = "" if part == "estimate" else f"_{part}"
        return [f"{stem}_{'lifetime' if np.isinf(time) else f'{time:.10g}'}{end}" for time in self.times]

    def totals(self) -> np.ndarray:
        """Each layer's integral over the map."""
        return np.asarray(self.fields["estimate"].by_habitat().sum(axis=1))

    def means(self, part: str = "estimate") -> np.ndarray:
        """(triangles, layers): a field's mean over each triangle of the estimate's mesh."""
        field = self.fields[part]
        mesh = self.fields["estimate"].space.mesh
        if field.space.mesh is mesh:
            return field.means()
        values = field.at((_POINTS @ mesh.points[mesh.triangles]).reshape(-1, 2))
        return np.asarray(_WEIGHTS @ values.reshape(len(mesh), len(_WEIGHTS), -1))

    def grid(
        self,
        cell: float | None = None,
        *,
        part: str = "estimate",
        user: bool = False,
        cells: int = 500,
        within: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Grid:
        """A field on cells of about `cell` metres, or on about `cells` along the longer side.

        The grid is in the landscape's metres, or if `user` in the system of the user's map. It covers the whole map,
        or else the box `within` two corners.
        """
        field = self.fields[part]
        landscape = self.landscape
        crs = landscape.user_crs if user else landscape.crs
        metres = self.fields["estimate"].space.mesh.points if within is None else np.array(within)
        if cell is None:
            rough = np.ptp(metres, axis=0).max() / cells
            cell = float(f"{rough:.1g}") if user else rough
        if isinstance(cell, bool) or not isinstance(cell, numbers.Real) or not 1e-6 <= float(cell) <= 1e7:
            raise InputError(f"The cell size is {cell!r}. Give a number of metres above 0.")
        points = systems.move(metres, landscape.crs, crs)
        size = float(cell)
        if not systems.same(crs, landscape.crs):
            size /= float(systems.stretch(crs, points[0]).max())
        low = np.floor(points.min(axis=0) / size + 1e-6)
        high = np.ceil(points.max(axis=0) / size - 1e-6)
        columns, rows = np.maximum(high - low, 1)
        if columns * rows * len(self.times) > MAX_CELLS:
            raise InputError(
                f"Cells of {cell:g} m give {columns * rows * len(self.times):,.0f} values, over the limit of "
                f"{MAX_CELLS:,}. Choose larger cells, or fewer times."
            )
        x, y = np.meshgrid((low[0] + np.arange(columns) + 0.5) * size, (high[1] - np.arange(rows) - 0.5) * size)
        values = field.at(systems.move(np.column_stack([x.ravel(), y.ravel()]), crs, landscape.crs))
        return Grid(low[0] * size, high[1] * size, size, values.T.reshape(-1, *x.shape))
