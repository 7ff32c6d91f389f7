"""Whether a study's animals move in a plane or along a line, as in a stream."""

import numpy as np
import shapely

from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape

_ELONGATION = 10.0
"""A map is narrow if its area would hold so many squares as wide as its widest place. A landscape holds one or two."""
_SITES_TRIED = 10


def dimensions(data: StudyData) -> int | None:
    """2 for a plane, or 1 for a channel whose sites reach from bank to bank.

    It is None for a narrow map with smaller sites, where either may hold, and for a joint study of both kinds.
    """
    found = {_of_map(landscape) for landscape in [part.data.landscape for part in data.parts] or [data.landscape]}
    return found.pop() if len(found) == 1 else None


def _of_map(landscape: Landscape) -> int | None:
    habitats = list(landscape.habitats.values())
    area = shapely.area(habitats).sum()
    west, south, east, north = shapely.total_bounds(habitats)
    if area * _ELONGATION > (east - west) ** 2 + (north - south) ** 2:  # which spares most maps the work below
        return 2
    domain = shapely.union_all(habitats)
    mean_width = 2 * area / domain.length
    widest = 2 * shapely.maximum_inscribed_circle(domain, mean_width / 4).length
    if area < _ELONGATION * widest**2:
        return 2
    sites = np.array(list(landscape.sites.values()))
    sample = shapely.buffer(sites[:: -(-len(sites) // _SITES_TRIED)], mean_width / 10)
    cuts = shapely.get_num_geometries(shapely.difference(domain, sample)) > shapely.get_num_geometries(domain)
    return 1 if cuts.any() else None  # a site that cuts the map in two reaches from bank to bank
