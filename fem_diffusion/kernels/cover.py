"""The exact area of each cell of some rasters within each triangle."""

import numpy as np

from fem_diffusion.kernels.compile import kernel


@kernel
def _clip_to_row(corners: np.ndarray, low: float, high: float, sides: np.ndarray) -> tuple[float, float]:
    """Fill `sides` with each side's least x, greatest x and signed height between two y. Returns the range of x."""
    west = np.inf
    east = -np.inf
    for side in range(3):
        xa = corners[side, 0]
        ya = corners[side, 1]
        xb = corners[(side + 1) % 3, 0]
        yb = corners[(side + 1) % 3, 1]
        start = min(max(ya, low), high)
        end = min(max(yb, low), high)
        sides[side, 0] = 0.0
        sides[side, 1] = 0.0
        sides[side, 2] = end - start
        if end != start:
            one = xa + (xb - xa) * ((start - ya) / (yb - ya))
            other = xa + (xb - xa) * ((end - ya) / (yb - ya))
            sides[side, 0] = min(one, other)
            sides[side, 1] = max(one, other)
            west = min(west, one, other)
            east = max(east, one, other)
    return west, east


@kernel
def _area_beyond(sides: np.ndarray, x: float) -> float:
    """The area of the triangle within the row, to the east of x."""
    area = 0.0
    for side in range(3):
        west = sides[side, 0]
        east = sides[side, 1]
        height = sides[side, 2]
        if x <= west:
            area += height * ((west + east) / 2 - x)
        elif x < east:
            area += height * (east - x) ** 2 / (2 * (east - west))
    return abs(area)


@kernel
def cover(
    corners: np.ndarray,
    grid: tuple[np.ndarray, ...],
    shape: np.ndarray,
    means: np.ndarray,
    keys: np.ndarray,
    areas: np.ndarray,
) -> int:
    """Share the parts of triangles, `corners[triangle, part]`, among the blends of levels, of which there are `shape`.

    `grid` is the breaks in x and in y; for each raster, its column and the start of its row in each interval of those;
    and all rasters' values in levels. `means[triangle, part, raster]` gets the integrals of those values. Each blend
    met gives a row of `keys` (triangle, blend) and of `areas` (by part). Returns their number, even if they don't fit.
    """
    xs, ys, column, row, values = grid
    slot = np.full(shape.prod(), -1)
    sides = np.empty((3, 3))
    count = 0
    for t in range(len(corners)):
        first = count
        for part in range(corners.shape[1]):
            own = corners[t, part]
            south = min(own[0, 1], own[1, 1], own[2, 1])
            north = max(own[0, 1], own[1, 1], own[2, 1])
            for j in range(np.searchsorted(ys, south, side="right") - 1, np.searchsorted(ys, north)):
                west, east = _clip_to_row(own, ys[j], ys[j + 1], sides)
                if west >= east:
                    continue
                left = _area_beyond(sides, west)
                for i in range(np.searchsorted(xs, west, side="right") - 1, np.searchsorted(xs, east)):
                    rest = _area_beyond(sides, xs[i + 1])
                    area = left - rest
                    left = rest
                    for r in range(len(shape)):
                        means[t, part, r] += area * values[row[r, j] + column[r, i]]
                    for choice in range(1 << len(shape)):
                        blend = 0
                        share = area
                        for r in range(len(shape)):
                            value = values[row[r, j] + column[r, i]]
                            above = (choice >> r) & 1
                            blend = blend * shape[r] + int(value) + above
                            share *= value - int(value) if above else 1 - (value - int(value))
                        if share > 0:
                            if slot[blend] < first:
                                slot[blend] = count
                                count = count + 1
                            if slot[blend] < len(keys):
                                keys[slot[blend], 0] = t
                                keys[slot[blend], 1] = blend
                                areas[slot[blend], part] += share
    return count
