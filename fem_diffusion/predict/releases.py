"""Where a prediction's animals start: spread over a site, or at a point."""

import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.fem.space import Space
from fem_diffusion.readers.maps import systems
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape

_CELLS = 10_000_000
"""The most numbers in one batch of columns."""


class Release(NamedTuple):
    name: str
    site: int
    """The natal site's index, or -1 for a point outside every site."""
    point: tuple[float, float] | None = None
    """In the landscape's metres."""
    shares: np.ndarray | None = None
    """For a release in many sites at once, the share in each."""


def releases_of(data: StudyData, release: Any = None) -> list[Release]:
    """From a site's id, a point, or a list of those. None is every site.

    A tuple of two numbers is a point, and a list of numbers is of sites.
    """
    sites = {name: index for index, name in enumerate(data.landscape.sites)}
    if release is None:
        return [Release(name, index) for name, index in sites.items()]
    several = np.iterable(release) and not isinstance(release, str) and not _is_point(release)
    found = []
    for item in release if several else [release]:
        if _is_point(item):
            found.append(_at_point(data.landscape, item))
        elif str(item) in sites:
            found.append(Release(str(item), sites[str(item)]))
        else:
            raise InputError(
                f"{data.source}: there is no site '{item!s:.80}' to release in. {suggest(str(item), sites)} "
                "Or give a point: (x, y) in Python, x,y on the command line."
            )
    if not found:
        raise InputError("The list of releases is empty. Name a site or a point.")
    return list({one.name: one for one in found}.values())


def _is_point(item: object) -> bool:
    if isinstance(item, shapely.Point):
        return not item.is_empty
    return isinstance(item, tuple) and len(item) == 2 and all(isinstance(value, numbers.Real) for value in item)


def to_metres(landscape: Landscape, points: np.ndarray) -> np.ndarray:
    """(n, 2) points of the user's system in the landscape's metres. Points that lie only on the latter are kept."""
    west, south, east, north = shapely.total_bounds(list(landscape.habitats.values()))

    def within(xy: np.ndarray) -> bool:
        return bool(((xy >= (west, south)) & (xy <= (east, north))).all(axis=1).any())

    moved = systems.move(points, landscape.user_crs, landscape.crs)
    return points if within(points) and not within(moved) else moved


def _at_point(landscape: Landscape, given: Any) -> Release:
    xy = np.array(given.coords[0][:2] if isinstance(given, shapely.Point) else given, dtype=float)
    name = f"({xy[0]:.10g}, {xy[1]:.10g})"
    x, y = to_metres(landscape, xy[None])[0]
    point = shapely.Point(x, y)
    if not np.isfinite(x + y) or not shapely.dwithin(list(landscape.habitats.values()), point, 1e-7).any():
        raise InputError(
            f"The release at {name} is not on the map. Give x (east), then y (north), in the sites' coordinate "
            f"system, {systems.title(landscape.user_crs)}."
        )
    holders = np.flatnonzero(shapely.dwithin(list(landscape.sites.values()), point, 1e-7))
    return Release(name, int(holders[0]) if len(holders) else -1, (x, y))


def origins(landscape: Landscape, releases: Sequence[Release]) -> np.ndarray:
    """(releases, 2): each one's point, or its site's centroid."""
    return np.array([one.point or landscape.sites[one.name].centroid.coords[0] for one in releases])


def loads(space: Space, releases: Sequence[Release]) -> np.ndarray:
    """(unknowns, releases): the moments of each."""
    f = np.empty((space.size, len(releases)))
    for i, release in enumerate(releases):
        if release.shares is not None:
            site = space.pieces.site
            areas = np.bincount(site + 1, space.pieces.area)[1:]
            f[:, i] = np.append(release.shares / areas, 0)[site] @ space.loads
            continue
        if release.point is None:
            f[:, i] = space.site_release(release.site)
            continue
        row, piece = space.probe(np.array([release.point]))
        if piece[0] < 0:
            raise InputError(f"The release at {release.name} is on the map's very edge. Move it a little inwards.")
        f[:, i] = row.toarray()[0]
    return f


def batches(space: Space, count: int) -> Iterator[slice]:
    """Ranges of columns that are few enough to hold at once."""
    width = max(8, _CELLS // space.size // 8 * 8)
    return (slice(start, start + width) for start in range(0, count, width))
