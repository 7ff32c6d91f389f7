"""Regular meshes of a square, for tests against closed forms."""

import numpy as np
import pandas as pd
from shapely import box

from fem_diffusion.fem.space import Space
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.study.landscape import Landscape


def square_mesh(cells, side=1.0):
    """The habitat 0 in the west half and 1 in the east. The site is the south-west quarter."""
    x, y = np.meshgrid(*[np.linspace(0, side, cells + 1)] * 2)
    corner = (np.arange(cells)[:, None] * (cells + 1) + np.arange(cells)).ravel()
    triangles = np.vstack([corner[:, None] + [0, 1, cells + 2], corner[:, None] + [0, cells + 2, cells + 1]])
    points = np.column_stack([x.ravel(), y.ravel()])
    east, north = (points[triangles].mean(axis=1) > side / 2).T
    return Mesh(points, triangles, east.astype(int), np.where(east | north, -1, 0))


def square_space(cells, order=2, side=1.0, boundary="reflecting"):
    habitats = {"west": box(0, 0, side / 2, side), "east": box(side / 2, 0, side, side)}
    sites = {"A": box(0, 0, side / 2, side / 2)}
    tables = pd.DataFrame(index=list(habitats)), pd.DataFrame(index=list(sites))
    return Space(Landscape(habitats, sites, "west", *tables, boundary), square_mesh(cells, side), order)
