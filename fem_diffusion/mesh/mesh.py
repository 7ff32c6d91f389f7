"""A triangulation of a landscape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

SIDES = ((1, 2), (0, 2), (0, 1))
"""The corners at the ends of each side of a triangle. Side i faces corner i."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles, each within one habitat and, if the mesh `follows_sites`, within at most one site."""

    points: np.ndarray
    """(n, 2) coordinates in metres, in the landscape's system."""
    triangles: np.ndarray
    """(m, 3) indices into `points`."""
    habitat: np.ndarray
    """Each triangle's index into the landscape's habitats."""
    site: np.ndarray
    """Each triangle's index into the landscape's sites, or -1."""
    origins: np.ndarray | None = None
    """After refinement, the centroid of the first mesh's triangle that each came from."""

    def __len__(self) -> int:
        return len(self.triangles)

    @property
    def follows_sites(self) -> bool:
        """False if the sites are left out of it, to be laid over it as `fem.overlay` does."""
        return bool(self.site.max() >= 0)

    @cached_property
    def _topology(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = (self.triangles[:, ends].astype(np.int64) for ends in zip(*SIDES, strict=True))
        n = len(self.points)
        keys, sides = np.unique(np.minimum(first, second) * n + np.maximum(first, second), return_inverse=True)
        return np.column_stack(np.divmod(keys, n)), sides.reshape(-1, 3)

    @property
    def edges(self) -> np.ndarray:
        """(e, 2) point indices, the lower first."""
        return self._topology[0]

    @property
    def sides(self) -> np.ndarray:
        """(m, 3) indices into `edges`, in the order of `SIDES`."""
        return self._topology[1]

    @cached_property
    def lengths(self) -> np.ndarray:
        """Each edge's length in metres."""
        return np.hypot(*(self.points[self.edges[:, 0]] - self.points[self.edges[:, 1]]).T)

    @cached_property
    def areas(self) -> np.ndarray:
        """Each triangle's area in square metres."""
        a, b, c = (self.points[corner] for corner in self.triangles.T)
        return np.abs((b[:, 0] - a[:, 0]) * (c[:, 1] - a[:, 1]) - (b[:, 1] - a[:, 1]) * (c[:, 0] - a[:, 0])) / 2

    @property
    def marks(self) -> np.ndarray:
        """The point at which each triangle reads a stepped raster. Refinement keeps it, and so the map's pieces."""
        return self.centres if self.origins is None else self.origins

    @property
    def centres(self) -> np.ndarray:
        """Each triangle's centroid."""
        return self.points[self.triangles].mean(axis=1)
