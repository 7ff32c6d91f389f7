"""The areas of a raster's cells within triangles, against Shapely's intersections."""

import numpy as np
import pytest
from shapely import Polygon, box

from fem_diffusion.kernels.cover import cover

CELLS = 4
LEVELS = 5
AWKWARD = [
    [(0, 0), (4, 0), (0, 4)],  # along the cells' edges and through their corners
    [(1, 1), (1, 2), (2, 2)],  # half of one cell, clockwise
    [(0.2, 1.5), (3.9, 1.5001), (3.9, 1.5)],  # a sliver
    [(2.1, 2.1), (2.2, 2.1), (2.1, 2.3)],  # within one cell
]


@pytest.mark.parametrize("seed", range(4))
def test_each_level_gets_its_share_of_the_area(seed):
    rng = np.random.default_rng(seed)
    values = rng.uniform(0, LEVELS - 1, (CELLS, CELLS))  # by row from the south, and by column
    corners = np.concatenate([AWKWARD, rng.uniform(0, CELLS, (12, 3, 2))])
    breaks = np.array([-np.inf, *range(1, CELLS), np.inf])
    index = np.arange(CELLS, dtype=np.int64)[None]
    means = np.zeros((len(corners), 1, 1))
    keys = np.zeros((len(corners) * LEVELS, 2), np.int64)
    areas = np.zeros((len(keys), 1))
    grid = (breaks, breaks, index, CELLS * index, values.ravel())
    count = cover(corners[:, None].copy(), grid, np.array([LEVELS]), means, keys, areas)
    found = np.zeros((len(corners), LEVELS))
    np.add.at(found, tuple(keys[:count].T), areas[:count, 0])

    cells = [box(x, y, x + 1, y + 1) for y in range(CELLS) for x in range(CELLS)]
    overlaps = np.array([[Polygon(triangle).intersection(cell).area for cell in cells] for triangle in corners])
    # A cell's value lies between two levels, which share it linearly.
    shares = np.maximum(1 - np.abs(values.reshape(-1, 1) - np.arange(LEVELS)), 0)
    assert found == pytest.approx(overlaps @ shares, abs=1e-12)
    assert means.ravel() == pytest.approx(overlaps @ values.ravel(), abs=1e-12)
