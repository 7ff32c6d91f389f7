"""Deciding how much of a map's detail to keep. Each vertex costs triangles, and one far from the sites buys little."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import shapely

from fem_diffusion.geometry import planar
from fem_diffusion.geometry.mosaic import Mosaic
from fem_diffusion.geometry.planar import Floats, Shapes
from fem_diffusion.geometry.repairs import absorb, beside_sites
from fem_diffusion.geometry.simplify import Boundaries

AREA_CHANGE = 0.01
"""The share of its area that a habitat may lose or gain by the specks that are dropped by default."""
_DETAILED = 2000
"""A map with more vertices than this, apart from the sites' own, is simplified. More would cost triangles."""
_PER_SITE = 20
"""Further vertices that each site allows."""
_ENOUGH = 0.5
"""Simplifying stops at this share of that number."""
_SHARES = (0.001, 0.003, 0.01, 0.03)
"""The tolerances tried in turn, as shares of the distance to the nearest site plus a site's usual width."""
_FARTHEST = 0.005
"""No tolerance is more than this share of the map's diagonal."""


@dataclass(eq=False)
class Generaliser:
    """Takes detail out of a mosaic, and keeps the account."""

    mosaic: Mosaic
    sites: Shapes
    specks: list[float] = field(default_factory=list)
    """The areas of the specks dropped."""
    removed: int = 0
    """Vertices, by simplifying."""
    near: float = 0.0
    """The most that a boundary has moved beside the sites."""
    far: float = 0.0
    """Likewise 1 km from them."""

    def drop_specks(self, smallest: Callable[[Floats], Floats], room: Floats | None = None) -> None:
        """Dissolve the faces away from the sites whose area is under `smallest` of their place."""
        for _ in range(3):
            mosaic = self.mosaic
            places = shapely.get_coordinates(shapely.centroid(mosaic.faces))
            unwanted = (mosaic.areas < smallest(places)) & (mosaic.label >= 0) & (mosaic.site < 0)
            self.mosaic, dropped = absorb(mosaic, unwanted & ~beside_sites(mosaic), room)
            self.specks.extend(shapely.area(dropped))
            if not len(dropped):
                break
            self.mosaic = self.mosaic.straightened(self.sites)

    def simplify_evenly(self, tolerance: float) -> None:
        """Simplify all boundaries to the same tolerance."""
        boundaries = Boundaries(self.mosaic)
        for power in (3, 2, 1, 0):
            boundaries.simplify(np.full(len(boundaries.points), tolerance / 4**power))
        self._accept(boundaries, tolerance, tolerance)

    def simplify_as_needed(self, *, snap: float, cell: float, tidy: float, specks: bool) -> None:
        """Simplify a detailed map, least near the sites, until it is light enough.

        `cell` is a raster's, or 0. `tidy` is the size of the jags that repairs have left, or 0 if there were none.
        """
        width = min(float(np.sqrt(np.median(shapely.area(self.sites)))), 100)
        allowed = _DETAILED + _PER_SITE * len(self.sites)
        lengths = self._free_edges()
        dense = len(lengths) > allowed / 4 and np.median(lengths) < width / 8
        detailed = dense or len(lengths) > allowed
        if not (detailed or tidy):
            return
        distance = _distance_from(self.sites, width)
        room = np.repeat(AREA_CHANGE * self.mosaic.totals(0)[:, None], 2, axis=1)
        most = max(_FARTHEST * planar.span(self.mosaic.faces), 2 * cell)
        # A round's tolerance is a share of the distance to a site, with a cap in metres. The required rounds take out a
        # raster's steps and the jags of repairs. The optional ones follow while the map is still too detailed.
        required = [(2 * _SHARES[-1], cell)] if cell and detailed else [(1, snap)]
        required += [(_SHARES[-1], tidy)] if tidy and not (cell and detailed) else []
        optional = [(share, most) for share in _SHARES[2 if cell else 0 :]] if detailed else []
        for round_number, (share, cap) in enumerate(required + optional):

            def tolerance(distances: Floats, share: float = share, cap: float = cap) -> Floats:
                return np.minimum(share * (distances + width), cap)

            if round_number >= len(required):
                lengths = self._free_edges()
                if len(lengths) <= _ENOUGH * allowed and not (len(lengths) and np.median(lengths) < width / 4):
                    break
                if specks:
                    self.drop_specks(lambda places: (2 * tolerance(distance(places))) ** 2, room)
            boundaries = Boundaries(self.mosaic)
            boundaries.simplify(tolerance(distance(boundaries.points)))
            self._accept(boundaries, *tolerance(np.array([0.0, 1000.0])))

    def _free_edges(self) -> Floats:
        """The lengths of the edges that are not on a site's outline."""
        return self.mosaic.lengths[~self.mosaic.divides(self.mosaic.site)]

    def _accept(self, boundaries: Boundaries, near: float, far: float) -> None:
        if boundaries.removed:
            result = boundaries.result()
            if shapely.is_valid(result.faces).all() and np.allclose(result.areas, self.mosaic.areas, 1e-6, 1e-4):
                self.mosaic = result
                self.removed += boundaries.removed
                self.near += min(near, boundaries.moved)
                self.far += min(far, boundaries.moved)


def _distance_from(sites: Shapes, width: float) -> Callable[[Floats], Floats]:
    from scipy.spatial import KDTree

    spacing = max(width / 4, shapely.length(sites).sum() / 1e5)
    tree = KDTree(shapely.get_coordinates(shapely.segmentize(sites, spacing)))
    whole = shapely.MultiPolygon(list(planar.polygons(sites)[0]))
    shapely.prepare(whole)
    return lambda points: np.where(shapely.intersects_xy(whole, points), 0, tree.query(points)[0])
