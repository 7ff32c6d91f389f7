"""Simplifying a mosaic's boundaries without changing any face's area or neighbours.

Each step replaces the middle two of four successive vertices A, B, C, D by one vertex E that leaves the area on either
side as it was (segment collapse; Kronenfeld, Stanislawski, Buttenfield and Brockmeyer 2020). Many steps that do not
touch each other are taken at once. Junctions and the sites' outlines never move.
"""

import numpy as np
import shapely

from fem_diffusion.geometry.mosaic import Mosaic
from fem_diffusion.geometry.planar import Floats, Ints, distance_to_segment, wedge

_ROUNDS = 100
_END_CLEARANCE = 0.25
"""A step brings no boundary alongside it nearer than the tolerance, and none beyond its ends nearer than this share."""


class Boundaries:
    """A mosaic's edges while they are being simplified."""

    def __init__(self, mosaic: Mosaic) -> None:
        self._mosaic = mosaic
        points, edges, _ = mosaic.graph
        self.points = points.copy()
        self._edges = edges.copy()
        self._free = np.bincount(edges.ravel(), minlength=len(points)) == 2
        self._free[edges[mosaic.divides(mosaic.site)]] = False
        self._removed = np.zeros(len(points), dtype=bool)
        self._error = np.zeros(len(edges))
        # The original vertices, each with its two segments, are kept to measure how far the edge beside them has moved.
        inner = mosaic.inner_vertices()
        inner = inner[self._free[inner[:, 1]]]
        beside = np.empty(len(points), dtype=np.intp)
        beside[edges] = np.arange(len(edges))[:, None]
        self._originals = points[inner]
        self._edge_of_original = beside[inner[:, 1]]
        self._random = np.random.default_rng(0)

    @property
    def removed(self) -> int:
        """The number of vertices removed so far."""
        return int(self._removed.sum())

    @property
    def moved(self) -> float:
        """The farthest that any boundary has moved, at most."""
        return float(self._error.max(initial=0))

    def simplify(self, tolerance: Floats) -> None:
        """Collapse segments while each boundary stays within the `tolerance` that is given for its points."""
        refused = np.zeros(len(self._edges), dtype=bool)
        for _ in range(_ROUNDS):
            trio, chain = self._chains(refused)
            point, step = _replacement(self.points[chain])
            allowed = tolerance[chain].min(axis=1)
            refused[trio[~(step <= 2 * allowed), 1]] = True
            chosen = np.flatnonzero(step <= 2 * allowed)
            if len(chosen) <= len(self._edges) // 500:
                return
            chosen = chosen[self._apart(chain[chosen], step[chosen] / allowed[chosen])]
            error = self._deviation(trio[chosen], chain[chosen], point[chosen], step[chosen])
            refused[trio[chosen, 1]] = far = error > allowed[chosen]
            if far.all():
                continue
            chosen = chosen[~far]
            error = error[~far]
            trio = trio[chosen]
            chain = chain[chosen]
            point = point[chosen]
            harmful = self._obstructed(trio, chain, point, allowed[chosen])
            refused[trio[harmful, 1]] = True
            go = np.flatnonzero(~harmful)
            go = go[~_clashing(self.points[chain[go]], point[go], allowed[chosen[go]])]
            refused = self._collapse(trio[go], chain[go], point[go], error[go], refused)

    def result(self) -> Mosaic:
        """The mosaic with its boundaries as they now are."""
        return self._mosaic.redrawn(self.points, self._removed)

    def _chains(self, refused: np.ndarray) -> tuple[Ints, Ints]:
        """The edges AB, BC and CD, and the vertices A to D, of every step that could be taken."""
        edges = self._edges
        middle = np.flatnonzero(self._free[edges].all(axis=1) & ~refused)
        # At a vertex with two edges, the sum of their indices less one of them is the other.
        sums = np.bincount(edges.ravel(), np.repeat(np.arange(len(edges)), 2)).astype(np.intp)
        b, c = edges[middle].T
        before = sums[b] - middle
        after = sums[c] - middle
        a = edges[before].sum(axis=1) - b
        d = edges[after].sum(axis=1) - c
        return np.column_stack([before, middle, after])[a != d], np.column_stack([a, b, c, d])[a != d]

    def _apart(self, chain: Ints, cost: Floats) -> Ints:
        """Steps that share no vertex, cheap ones preferred. The seeded jitter breaks ties along even lines."""
        rank = np.argsort(np.argsort((cost + 0.02) * self._random.uniform(1, 2, len(cost))))
        taken = np.zeros(len(self.points), dtype=bool)
        left = np.arange(len(chain))
        chosen = []
        for _ in range(3):
            best = np.full(len(self.points), len(chain))
            np.minimum.at(best, chain[left].ravel(), np.repeat(rank[left], 4))
            chosen.append(left[(best[chain[left]] == rank[left, None]).all(axis=1)])
            taken[chain[chosen[-1]]] = True
            left = left[~taken[chain[left]].any(axis=1)]
        return np.concatenate(chosen)

    def _originals_of(self, trio: Ints) -> tuple[Ints, Ints]:
        """The original vertices beside some steps' edges, and the step of each."""
        step = np.full(len(self._edges), -1)
        step[trio] = np.arange(len(trio))[:, None]
        originals = np.flatnonzero(step[self._edge_of_original] >= 0)
        return originals, step[self._edge_of_original[originals]]

    def _deviation(self, trio: Ints, chain: Ints, point: Floats, size: Floats) -> Floats:
        """For steps of this `size`: how far an original vertex would lie from A, E, D, or E from the original."""
        originals, step = self._originals_of(trio)
        line = np.stack([self.points[chain[:, 0]], point, self.points[chain[:, 3]]], axis=1)
        error = size + self._error[trio].max(axis=1)
        np.minimum.at(error, step, _distance_to_line(point[step], self._originals[originals]))
        np.maximum.at(error, step, _distance_to_line(self._originals[originals, 1], line[step]))
        return error

    def _obstructed(self, trio: Ints, chain: Ints, point: Floats, tolerance: Floats) -> np.ndarray:
        """Which steps would cross, crowd or jump over another boundary."""
        old = self.points[chain]
        new = np.stack([old[:, 0], point, old[:, 3]], axis=1)
        ring = np.concatenate([old, point[:, None]], axis=1)
        boxes = shapely.box(*(ring.min(axis=1) - tolerance[:, None]).T, *(ring.max(axis=1) + tolerance[:, None]).T)
        step, edge = shapely.STRtree(shapely.linestrings(self.points[self._edges])).query(boxes)
        foreign = (trio[step] != edge[:, None]).all(axis=1)
        step = step[foreign]
        ends = self._edges[edge[foreign]]
        old = old[step]
        new = new[step]
        clear = tolerance[step]
        outer = (ends == chain[step, :1]) | (ends == chain[step, 3:])
        start = self.points[ends[:, 0]]
        end = self.points[ends[:, 1]]
        was = np.minimum(*(distance_to_segment(old[:, i], start, end) for i in (1, 2)))
        limit = np.minimum(was, np.where(outer.any(axis=1), _END_CLEARANCE, 1) * clear)
        harm = distance_to_segment(new[:, 1], start, end) < 0.999 * limit
        harm |= _cross(new[:, 0], new[:, 1], start, end) | _cross(new[:, 1], new[:, 2], start, end)
        for place, shared in zip((start, end), outer.T, strict=True):
            alongside = np.prod([((place - old[:, i]) * (old[:, 3] - old[:, 0])).sum(axis=1) for i in (0, 3)], 0) < 0
            limit = np.minimum(_distance_to_line(place, old), np.where(alongside, 1, _END_CLEARANCE) * clear)
            harm |= ~shared & ((_distance_to_line(place, new) < 0.999 * limit) | _inside(place, ring[step]))
        return np.bincount(step[harm], minlength=len(chain)) > 0

    def _collapse(self, trio: Ints, chain: Ints, point: Floats, error: Floats, refused: np.ndarray) -> np.ndarray:
        """Take the steps, with B becoming E. Gives `refused` for the edges that remain."""
        originals, step = self._originals_of(trio)
        first, second = (
            distance_to_segment(self._originals[originals, 1], self.points[chain[step, end]], point[step])
            for end in (0, 3)
        )
        self._edge_of_original[originals] = np.where(first <= second, trio[step, 0], trio[step, 2])
        self.points[chain[:, 1]] = point
        self._removed[chain[:, 2]] = True
        self._edges[trio[:, 2]] = chain[:, [1, 3]]
        self._error[trio] = error[:, None]
        keep = np.ones(len(self._edges), dtype=bool)
        keep[trio[:, 1]] = False
        self._edges = self._edges[keep]
        self._error = self._error[keep]
        self._edge_of_original = (np.cumsum(keep) - 1)[self._edge_of_original]
        touched = np.zeros(len(self.points), dtype=bool)
        touched[chain] = True
        return refused[keep] & ~touched[self._edges].any(axis=1)


def _replacement(chain: Floats) -> tuple[Floats, Floats]:
    """For chains A, B, C, D: the best E, and how far the line A, E, D lies from the chain."""
    a, b, c, d = chain.transpose(1, 0, 2)
    length = np.hypot(*(d - a).T)
    normal = (d - a)[:, ::-1] * [1, -1] / length[:, None]
    height = (wedge(b - a, c - a) + wedge(c - a, d - a)) / length
    best = b.copy()
    least = np.full(len(chain), np.inf)
    for near in (b, c, (b + c) / 2):
        e = near + normal * (height - np.einsum("ij,ij->i", near - a, normal))[:, None]
        line = np.stack([a, e, d], axis=1)
        error = np.max([_distance_to_line(b, line), _distance_to_line(c, line), _distance_to_line(e, chain)], axis=0)
        # An edge far shorter than those that it replaces would cost more triangles than the step saves.
        stub = np.minimum(np.hypot(*(e - a).T), np.hypot(*(e - d).T)) < 0.5 * np.minimum(
            np.hypot(*(b - a).T), np.hypot(*(c - d).T)
        )
        better = (error < least - 1e-7) & ~stub
        best[better] = e[better]
        least[better] = error[better]
    return best, least


def _clashing(chain: Floats, point: Floats, tolerance: Floats) -> np.ndarray:
    """Which steps come too near an earlier one to be taken with it."""
    new = np.stack([chain[:, 0], point, chain[:, 3]], axis=1)
    lines = shapely.linestrings(new)
    one, other = shapely.STRtree(lines).query(lines, predicate="dwithin", distance=tolerance)
    near = _distance_to_line(point[one], new[other]) < tolerance[one]
    near |= shapely.dwithin(lines[one], lines[other], _END_CLEARANCE * tolerance[one])
    return np.bincount(np.maximum(one, other)[near & (one != other)], minlength=len(chain)) > 0


def _distance_to_line(point: Floats, line: Floats) -> Floats:
    distances = [distance_to_segment(point, line[:, i], line[:, i + 1]) for i in range(line.shape[1] - 1)]
    return np.asarray(np.min(distances, axis=0), float)


def _cross(a: Floats, b: Floats, c: Floats, d: Floats) -> np.ndarray:
    """Whether the segments AB and CD cross, other than at an end."""
    return (wedge(b - a, c - a) * wedge(b - a, d - a) < 0) & (wedge(d - c, a - c) * wedge(d - c, b - c) < 0)


def _inside(point: Floats, ring: Floats) -> np.ndarray:
    """Whether each point is in its ring, by the even-odd rule."""
    inside = np.zeros(len(point), dtype=bool)
    for i in range(ring.shape[1]):
        start = ring[:, i - 1] - point
        end = ring[:, i] - point
        inside ^= ((start[:, 1] > 0) != (end[:, 1] > 0)) & ((wedge(start, end) > 0) == (end[:, 1] > start[:, 1]))
    return inside
