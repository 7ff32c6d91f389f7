"""A map as square cells, made from its polygons alone."""

from dataclasses import dataclass

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.errors import Caution, InputError, listing
from fem_diffusion.kernels.walk import SINK, WALL
from fem_diffusion.study.landscape import Landscape

CELLS_ACROSS_SITE = 16
"""By default. The walk's time grows with its square, and the error at the sites' edges falls with it."""
USUAL_CELLS = 16_000_000
"""The most in a default lattice, which then takes 64 MB."""
MAX_CELLS = 100_000_000
_AREA_ERROR = 0.1
"""The share of a site's or habitat's area that its cells may miss without a warning."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """Each cell is what lies under its centre. A rim of cells lies off the map."""

    cell: float
    """The side of a cell in metres."""
    corner: np.ndarray
    """x and y of the south-west corner."""
    ground: np.ndarray
    """(rows, columns): the class of ground, or WALL or SINK. A smooth raster is rounded to its nearest level."""
    site: np.ndarray
    """(rows, columns): the site, or -1."""
    site_cells: list[np.ndarray]
    """Each site's (cells, 2) rows and columns."""
    site_cover: np.ndarray
    """The area of each site's cells over its own."""
    warnings: list[str]

    @classmethod
    def of(cls, landscape: Landscape, cell: float | None = None, finest: float = np.inf) -> "Lattice":
        """By default a middling site is 16 cells across and the smallest 3, or the cell is `finest` if that is less.

        Memory may allow neither.
        """
        bounds = shapely.total_bounds(list(landscape.habitats.values()))
        extent = bounds[2:] - bounds[:2]
        if cell is None:
            widths = np.sqrt(shapely.area(list(landscape.sites.values()) or list(landscape.habitats.values())))
            wanted = min(np.median(widths) / CELLS_ACROSS_SITE, widths.min() / 3, finest)
            wanted = min([wanted, *(raster.cell / 2 for raster in landscape.ground.rasters.values())])
            cell = float(f"{max(wanted, np.sqrt(extent.prod() / USUAL_CELLS)):.2g}")
        if (extent / cell + 3).prod() > MAX_CELLS:
            raise InputError(f"Cells of {cell:g} m make a lattice of over {MAX_CELLS:,}. Give a larger `cell`.")
        corner = bounds[:2] - cell
        shape = (np.ceil(extent / cell).astype(int) + 2)[::-1]
        kind = np.int16 if len(landscape.classes) < 2**15 else np.int32
        ground = np.full(shape, WALL, kind)
        site = np.full(shape, -1, np.int16)

        def under(outline: BaseGeometry) -> np.ndarray:
            return _cells_under(outline, corner, cell, shape)

        if landscape.boundary == "absorbing":
            ground[:] = SINK
            domain = shapely.get_parts(shapely.union_all(list(landscape.habitats.values())))
            ground[*under(shapely.multipolygons(shapely.polygons(shapely.get_exterior_ring(domain)))).T] = WALL
            if landscape.barriers is not None:
                ground[*under(landscape.barriers.buffer(cell)).T] = WALL
        for index, outline in enumerate(landscape.habitats.values()):
            ground[*under(outline).T] = index
        site_cells = []
        for index, outline in enumerate(landscape.sites.values()):
            cells = under(outline)
            site_cells.append(cells[(ground[*cells.T] >= 0) & (site[*cells.T] < 0)])
            site[*site_cells[-1].T] = index
        cover = np.array([len(cells) for cells in site_cells]) * cell**2 / shapely.area(list(landscape.sites.values()))
        lattice = cls(cell, corner, ground, site, site_cells, cover, _misfits(landscape, cell, ground, site_cells))
        for row in range(len(ground)) if len(landscape.classes) > len(landscape.habitats) else ():
            column = np.flatnonzero(ground[row] >= 0)
            if len(column):
                centres = lattice.centres(np.column_stack([np.full(len(column), row), column]))
                parcel = landscape.ground.parcel_of(ground[row, column], site[row, column])
                ground[row, column] = landscape.ground.class_at(parcel, centres)
        return lattice

    def centres(self, places: np.ndarray) -> np.ndarray:
        """x and y of (..., 2) rows and columns."""
        return np.asarray(self.corner + (places[..., ::-1] + 0.5) * self.cell)

    def in_sites(self, sites: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A random cell of each site."""
        sizes = np.array([len(cells) for cells in self.site_cells])
        return np.asarray(np.vstack(self.site_cells)[(np.cumsum(sizes) - sizes)[sites] + rng.integers(sizes[sites])])

    def nearest(self, points: np.ndarray, outlines: np.ndarray | None = None) -> np.ndarray:
        """The nearest cell on the map among the nine round each point; if it can be, one within the point's outline."""
        middle = np.floor((points - self.corner)[:, ::-1] / self.cell).astype(int)
        near = np.clip(middle[:, None] + np.indices((3, 3)).reshape(2, -1).T - 1, 0, np.array(self.ground.shape) - 1)
        centres = self.centres(near)
        distance = np.linalg.norm(centres - points[:, None], axis=2)
        distance[self.ground[near[..., 0], near[..., 1]] < 0] = np.inf
        for x, y in points[np.isinf(distance.min(axis=1))]:
            raise InputError(
                f"No cell of {self.cell:g} m lies by the release at ({x:.1f}, {y:.1f}). Give a smaller `cell`."
            )
        if outlines is not None:
            distance += 3 * self.cell * ~shapely.contains_xy(outlines[:, None], centres[..., 0], centres[..., 1])
        return np.asarray(near[np.arange(len(points)), distance.argmin(axis=1)])


def _cells_under(outline: BaseGeometry, corner: np.ndarray, cell: float, shape: np.ndarray) -> np.ndarray:
    """The rows and columns of the cells whose centres lie in a polygon, the rim among them."""
    found = [np.empty((0, 2), np.int32)]
    for part in shapely.get_parts(outline):
        if part.is_empty:
            continue
        shapely.prepare(part)
        low, high = np.clip((np.reshape(part.bounds, (2, 2)) - corner) // cell, 0, shape[::-1] - 1).astype(int)
        columns = np.arange(low[0], high[0] + 1)
        rows = np.arange(low[1], high[1] + 1)
        # The nudge gives a centre that lies exactly on an edge to one side of it.
        x = corner[0] + (columns + 0.500013) * cell
        y = corner[1] + (rows + 0.500007) * cell
        found.append((np.argwhere(shapely.contains_xy(part, x, y[:, None])) + low[::-1]).astype(np.int32))
    return np.vstack(found)


def _misfits(landscape: Landscape, cell: float, ground: np.ndarray, site_cells: list[np.ndarray]) -> list[str]:
    """Refuse a lattice that loses a site, and warn of one that distorts a site or a habitat."""
    if lost := [name for name, cells in zip(landscape.sites, site_cells, strict=True) if not len(cells)]:
        raise InputError(f"The site {listing(lost)} holds no cell of {cell:g} m. Give a smaller `cell`.")
    counts = [*np.bincount(ground[ground >= 0], minlength=len(landscape.habitats)), *map(len, site_cells)]
    named = [
        (f"{kind} {name}", outline)
        for kind, outlines in (("habitat", landscape.habitats), ("site", landscape.sites))
        for name, outline in outlines.items()
    ]
    off = [
        name
        for (name, outline), count in zip(named, counts, strict=True)
        if abs(count * cell**2 - outline.area) > _AREA_ERROR * outline.area
    ]
    text = Caution(
        "accuracy",
        f"Cells of {cell:g} m miss the area of {listing(off)} by more than {_AREA_ERROR:.0%}. Give a smaller `cell`.",
    )
    return [text] if off else []
