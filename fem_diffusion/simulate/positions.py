"""The error of a position: a Gaussian, cut to the site and habitat that hold it. It needs the polygons alone."""

import numpy as np
import shapely

from fem_diffusion.study.landscape import Landscape

_TRIES = 100
"""Draws from a Gaussian. Where all miss, the piece is far thinner than the error, and its centre serves."""


class PositionError:
    """Goes between where an animal is and where it is recorded. Sites are numbers, with -1 for none."""

    def __init__(self, landscape: Landscape, spread: float | None) -> None:
        self.spread = spread or 0.0
        self._habitats, self._sites = (
            np.array(list(outlines.values())) for outlines in (landscape.habitats, landscape.sites)
        )
        self._pieces: dict[int, np.ndarray] = {}

    def _pieces_of(self, site: int) -> np.ndarray:
        if site not in self._pieces:
            if site < 0:
                pieces = shapely.difference(self._habitats, shapely.union_all(self._sites))
            else:
                pieces = shapely.intersection(self._habitats, self._sites[site])
            self._pieces[site] = shapely.buffer(pieces[shapely.area(pieces) > 0], 0)  # without stray lines
            shapely.prepare(self._pieces[site])
        return self._pieces[site]

    def outlines(self, points: np.ndarray, site: np.ndarray) -> np.ndarray:
        """The part of its site, in one habitat, that holds each point, or else is nearest to it."""
        found = np.empty(len(points), object)
        for one in np.unique(site):
            own = np.flatnonzero(site == one)
            pieces = self._pieces_of(int(one))
            holds = shapely.contains_xy(pieces[:, None], *points[own].T)
            piece = holds.argmax(axis=0)
            outside = ~holds.any(axis=0)
            piece[outside] = shapely.distance(pieces[:, None], shapely.points(points[own[outside]])).argmin(axis=0)
            found[own] = pieces[piece]
        return found

    def released(self, positions: np.ndarray, site: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Where animals are that were released at these positions."""
        outline = self.outlines(positions, site)
        points = positions.copy()
        waiting = np.arange(len(points))
        for _ in range(_TRIES):
            trial = positions[waiting] + self.spread * rng.standard_normal((len(waiting), 2))
            inside = shapely.contains_xy(outline[waiting], *trial.T)
            points[waiting[inside]] = trial[inside]
            waiting = waiting[~inside]
            if not len(waiting):
                break
        return points

    def recorded(self, points: np.ndarray, site: np.ndarray, rng: np.random.Generator, cell: float = 0.0) -> np.ndarray:
        """The positions of animals that are caught at these points, or anywhere in a square `cell` round them.

        An error that leaves the piece is mirrored in its edge. So, as with the cut Gaussian that the likelihood reads,
        an even density gives even positions, and a position on the edge stands for half a Gaussian.
        """
        outline = self.outlines(points, site)
        positions = points + cell * rng.uniform(-0.5, 0.5, points.shape) + rng.normal(0, self.spread, points.shape)
        out = np.flatnonzero(~shapely.contains_xy(outline, *positions.T))
        edge = shapely.get_coordinates(shapely.shortest_line(outline[out], shapely.points(positions[out])))[::2]
        positions[out] = 2 * edge - positions[out]
        still_out = out[~shapely.contains_xy(outline[out], *positions[out].T)]
        positions[still_out] = points[still_out]
        return positions
