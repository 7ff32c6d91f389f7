"""Clusters of sites that are too far apart for an animal to cross between them, as separate trapping grids often are.

The work of a sweep grows with the square of its sites, so each cluster is swept alone. That leaves out only the chance
of being caught in another cluster, which is below exp(-distance² / (4 D t)) for the whole study.
"""

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.model.movement import Movement

_EXPONENT = 5.0
_EXPONENT_A_LEVEL = 2.0
"""The least distance² / (4 D t) between clusters. It grows with the level in time, so that check measures its error."""
FEWEST_SITES = 30
"""Smaller clusters are swept together, since each sweep has its overhead."""
_JOINED = 1e-9
"""A distance that stands for none. A sparse graph would read 0 as no edge."""


class Clusters:
    """The ways to part a plan's sites. No way parts the two ends of a segment, or an animal from its home."""

    def __init__(self, plan: Plan) -> None:
        segments = plan.segments
        corners = shapely.bounds(plan.places.outlines).reshape(-1, 2, 2)
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners[:, 1] - centres, axis=1)
        gaps = np.maximum(cdist(centres, centres) - radii - radii[:, None], _JOINED)
        for other in (segments.place, segments.home):
            if other is not None:
                gaps[segments.release_place[other >= 0], other[other >= 0]] = _JOINED
        self._tree = minimum_spanning_tree(sparse.csr_array(gaps))  # from a dense array it would drop tiny gaps
        self._known: dict[int, list[tuple[int, ...]]] = {}

    def at(self, movement: Movement, level: int) -> list[tuple[int, ...]]:
        """The sites of each cluster, for the fastest animals on their fastest ground."""
        spreading = movement.spreading.max(axis=2).sum(axis=1).max()
        reach = np.sqrt(4 * spreading * (_EXPONENT + _EXPONENT_A_LEVEL * level))
        too_long = self._tree.data > reach
        cuts = int(too_long.sum())
        if cuts not in self._known:
            self._known[cuts] = self._parted(too_long)
        return self._known[cuts]

    def _parted(self, cut: np.ndarray) -> list[tuple[int, ...]]:
        tree = self._tree.copy()
        tree.data[cut] = 0
        tree.eliminate_zeros()
        count, cluster = connected_components(tree, directed=False)
        joined: list[list[int]] = [[]]
        for one in range(count):
            if len(joined[-1]) >= FEWEST_SITES:
                joined.append([])
            joined[-1] += np.flatnonzero(cluster == one).tolist()
        return [tuple(sorted(sites)) for sites in joined]
