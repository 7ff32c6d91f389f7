"""Where an animal is released or found: anywhere in a site, or at a position.

A place is made of *parts*, each a density within one piece of the map. A site has one for each of its pieces, and is
spread evenly. A position is a Gaussian, cut to the site and habitat that hold it and scaled to 1. It has one part,
unless rasters divide that ground.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from fem_diffusion.errors import InputError
from fem_diffusion.fem.space import Pieces, Space
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.timeline import ranges

_REACH = 4.0
"""In standard deviations. A Gaussian that lies further than this from every edge is taken as uncut."""
_CUT_POINTS = 400
_MASS_POINTS = 4000
"""Points that stand for a cut Gaussian: to place its centre within about 2% of a standard deviation, and to weigh it
within about 0.2%. The first are located in every mesh, so they cost time."""


def _sunflower(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread points of equal weight for a standard Gaussian, in opposite pairs."""
    order = np.arange(count // 2)
    radius = np.sqrt(-2 * np.log1p(-(order + 0.5) / len(order)))
    angle = order * np.pi * (3 - np.sqrt(5)) / 2
    half = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return np.vstack([half, -half]), np.full(count, 1 / count)


def _hermite() -> tuple[np.ndarray, np.ndarray]:
    """The Gauss–Hermite rule for a standard Gaussian, exact to degree 9."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    return np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2), np.outer(weights, weights).ravel()


class _Parts(NamedTuple):
    """Those of the positions, in their order."""

    position: np.ndarray
    piece: np.ndarray
    share: np.ndarray
    weights: sparse.csr_array
    """(parts, sample points)"""


@dataclass(frozen=True, eq=False)
class Places:
    """The sites in their order, and then the positions. The parts are the pieces, and then those of the positions."""

    landscape: Landscape
    pieces: Pieces
    points: np.ndarray
    """(positions, 2)"""
    point_site: np.ndarray
    """The site that holds each position, or -1."""
    spread: float
    """The Gaussians' standard deviation in metres; 0 for exact points."""
    _moments: "WeakKeyDictionary[Space, sparse.csr_array]" = field(default_factory=WeakKeyDictionary, repr=False)

    @classmethod
    def of(cls, data: StudyData, pieces: Pieces) -> tuple["Places", np.ndarray]:
        """The places of a study, and the place of each capture."""
        captures = data.records.captures
        sites = len(data.landscape.sites)
        place = pd.Index(list(data.landscape.sites)).get_indexer(captures["site"])
        positions = np.empty((0, 3))
        if "x" in captures:
            exact = captures["x"].notna().to_numpy()
            rows = np.column_stack([captures[["x", "y"]].to_numpy(float), place])[exact]
            positions, number = np.unique(rows, axis=0, return_inverse=True)
            place[exact] = sites + number.ravel()
        spread = data.records.position_error or 0.0
        return cls(
            replace(data.landscape, ground=pieces.ground), pieces, positions[:, :2], positions[:, 2].astype(int), spread
        ), place

    @property
    def sites(self) -> int:
        return len(self.landscape.sites)

    @cached_property
    def site(self) -> np.ndarray:
        """Of each place. One more -1 at the end serves the place -1, which is nowhere."""
        return np.concatenate([np.arange(self.sites), self.point_site, [-1]]).astype(int)

    @cached_property
    def outlines(self) -> np.ndarray:
        """Where an animal in each place may be."""
        positions = shapely.buffer(shapely.points(self.points), _REACH * self.spread + 1e-6, quad_segs=2)
        return np.concatenate([np.array(list(self.landscape.sites.values())), positions])

    def _outline_of(self, piece: int) -> shapely.Geometry:
        habitat = list(self.landscape.habitats.values())[self.pieces.ground.habitat_of(self.pieces.habitat[piece])]
        sites = self.outlines[: self.sites]
        site = self.pieces.site[piece]
        outline = habitat & sites[site] if site >= 0 else habitat - shapely.union_all(sites)
        shapely.prepare(outline)
        return outline

    @cached_property
    def _ground(self) -> tuple[np.ndarray, np.ndarray]:
        """The first piece of the site and habitat that hold each position, and the outline of that ground."""
        piece = np.zeros(len(self.points), int)
        outline = np.empty(len(self.points), object)
        nearest = np.full(len(self.points), np.inf)
        keys = np.column_stack([self.pieces.site, self.pieces.ground.habitat_of(self.pieces.habitat)])
        first = np.unique(keys, axis=0, return_index=True)[1]
        for one in first[np.isin(self.pieces.site[first], self.point_site)]:
            shape = self._outline_of(int(one))
            own = np.flatnonzero(self.point_site == self.pieces.site[one])
            distance = shapely.distance(shape, shapely.points(self.points[own]))
            closer = distance < nearest[own]
            piece[own[closer]] = one
            outline[own[closer]] = shape
            nearest[own[closer]] = distance[closer]
        for x, y in self.points[nearest > max(_REACH * self.spread, 0.05)]:
            raise InputError(
                f"The position ({x:.1f}, {y:.1f}) is off the map, or off its site. Mend the record, or widen the map."
            )
        return piece, outline

    @cached_property
    def piece(self) -> np.ndarray:
        """Of each part."""
        return np.concatenate([np.arange(len(self.pieces.area)), self._parts.piece])

    @cached_property
    def share(self) -> np.ndarray:
        """Of an animal that is released in a place, the share that goes to each part."""
        site = self.pieces.site + 1
        return np.concatenate([self.pieces.area / np.bincount(site, self.pieces.area)[site], self._parts.share])

    @cached_property
    def size(self) -> np.ndarray:
        """What turns the mean of v in a part into the chance of being there (Eq. 3), or for a position its density."""
        return np.concatenate([self.pieces.area, self._parts.share])

    def parts(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each part of each of some places: the index into `places`, and the part."""
        return ranges(np.searchsorted(self._place, places), np.searchsorted(self._place, places, side="right"))

    @cached_property
    def _place(self) -> np.ndarray:
        """Of each part."""
        return np.concatenate([self.pieces.site, self.sites + self._parts.position])

    def part_in(self, places: np.ndarray, piece: np.ndarray) -> np.ndarray:
        """The part that each place has in a piece, or -1."""
        keys = self._place * len(self.pieces.area) + self.piece
        wanted = places * len(self.pieces.area) + piece
        part = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[part] == wanted, part, -1)

    @cached_property
    def _parts(self) -> _Parts:
        if not len(self.points):
            return _Parts(np.empty(0, int), np.empty(0, int), np.empty(0), sparse.csr_array((0, 0)))
        ground = self.landscape.ground
        count = len(self.pieces.area)
        samples = self._samples[1].tocoo()
        first = self._ground[0][samples.row]
        classes, shares = ground.shares_at(self.pieces.habitat[first] // ground.kinds, self._samples[0][samples.col])
        sample, choice = np.nonzero(shares)
        piece = self.pieces.find(self.pieces.site[first[sample]], classes[sample, choice])
        keys, part = np.unique(samples.row[sample].astype(np.int64) * count + piece, return_inverse=True)
        weights = samples.data[sample] * shares[sample, choice]
        share = np.bincount(part, weights)
        matrix = sparse.csr_array((weights / share[part], (part, samples.col[sample])), (len(keys), samples.shape[1]))
        return _Parts(keys // count, keys % count, share, matrix)

    def _on_rough_ground(self) -> np.ndarray:
        """Whether a raster varies too sharply under each position for the Gauss–Hermite rule."""
        ground = self.landscape.ground
        rough = np.zeros(len(self.points), bool)
        for name, raster in ground.rasters.items():
            few, many = (
                raster.at(*np.moveaxis(self.points[:, None] + self.spread * offsets, -1, 0)) @ (weights / weights.sum())
                for offsets, weights in (_hermite(), _sunflower(_CUT_POINTS))
            )
            rough |= np.abs(few - many) > (1e-3 * np.ptp(ground.levels[name]) if name in ground.levels else 1e-9)
        return rough

    def moments(self, space: Space) -> sparse.csr_array:
        """(parts, unknowns): the mean of each shape function under each part. A row both releases and reads."""
        if space not in self._moments:
            rows = sparse.csr_array(space.loads / space.pieces.area[:, None])
            if len(self.points):
                probe = space.probe(self._samples[0], reach=0.1)[0]
                rows = sparse.vstack([rows, self._parts.weights @ probe], format="csr")
            self._moments[space] = rows
        return self._moments[space]

    def releases(self, space: Space) -> sparse.csr_array:
        """(places, unknowns): the moments of one animal that is released in each place."""
        part = np.flatnonzero(self._place >= 0)
        shape = (len(self.site) - 1, len(self._place))
        return sparse.csr_array((self.share[part], (self._place[part], part)), shape=shape) @ self.moments(space)

    @cached_property
    def _samples(self) -> tuple[np.ndarray, sparse.csr_array]:
        """Points that stand for the positions, and (positions, points) weights."""
        outline = self._ground[1]
        centres = shapely.points(self.points)
        room = shapely.distance(shapely.boundary(outline), centres) * shapely.contains(outline, centres)
        near_edge = (room < _REACH * self.spread) | self._on_rough_ground()
        uncut = _hermite() if self.spread else (np.zeros((1, 2)), np.ones(1))
        found = []
        for chosen, (offsets, weights) in ((~near_edge, uncut), (near_edge, _sunflower(_CUT_POINTS))):
            owner = np.repeat(np.flatnonzero(chosen), len(weights))
            points = (self.points[chosen, None] + self.spread * offsets).reshape(-1, 2)
            kept = ~near_edge[owner] | shapely.contains_xy(outline[owner], *points.T)
            found.append((owner[kept], points[kept], np.tile(weights, chosen.sum())[kept]))
        # A piece too thin to hold any of those gets the nearest of its points.
        lost = np.setdiff1d(np.arange(len(self.points)), np.concatenate([part[0] for part in found]))
        nearest = shapely.get_coordinates(shapely.shortest_line(outline[lost], centres[lost]))[::2]
        owner, points, weights = map(np.concatenate, zip(*found, (lost, nearest, np.ones(len(lost))), strict=True))
        weights /= np.bincount(owner, weights)[owner]
        return points, sparse.csr_array((weights, (owner, np.arange(len(owner)))))

    def overlap(self, released: np.ndarray, read: np.ndarray) -> np.ndarray:
        """For pairs of parts in one piece: what is read in the second of an animal that lies as in the first."""
        pieces = len(self.pieces.area)
        overlap = np.where(read < pieces, 1.0, self.size[read] / self.pieces.area[self.piece[released]])
        both = np.flatnonzero((released >= pieces) & (read >= pieces))
        if len(both):
            # The product of two Gaussians is a narrower one about their midpoint.
            start, end = (self._parts.position[part[both] - pieces] for part in (released, read))
            one = self.points[start]
            other = self.points[end]
            outline = self._ground[1][end]
            spread = self.spread
            height = np.exp(-((one - other) ** 2).sum(axis=1) / (4 * spread**2)) / (4 * np.pi * spread**2)
            kept = _kept(outline, one, spread) * _kept(outline, other, spread)
            # It is divided among the pieces that they have in common.
            shares = sparse.csr_array((self._parts.share, (self._parts.position, self._parts.piece)))
            common = self.size[read[both]] / (shares[start] * shares[end]).sum(axis=1)
            overlap[both] = common * height * _kept(outline, (one + other) / 2, spread / np.sqrt(2)) / kept
        return overlap

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_moments"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _moments=WeakKeyDictionary())


def _kept(outlines: np.ndarray, centres: np.ndarray, spread: float) -> np.ndarray:
    """The share of each Gaussian that lies within its outline."""
    x, y = np.moveaxis(centres[:, None] + spread * _sunflower(_MASS_POINTS)[0], -1, 0)
    return np.asarray(np.maximum(shapely.contains_xy(outlines[:, None], x, y).sum(axis=1), 1) / _MASS_POINTS)
