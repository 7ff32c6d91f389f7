"""The habitats' and sites' boundaries in the form that the mesher takes."""

from dataclasses import dataclass

import numpy as np
import shapely

from fem_diffusion.geometry import planar
from fem_diffusion.geometry.mosaic import Mosaic
from fem_diffusion.geometry.planar import Floats, Ints, Shapes


@dataclass(frozen=True, eq=False)
class Linework:
    """Distinct points, and segments that meet only at their ends, with a seed inside each face that they enclose."""

    points: Floats
    segments: Ints
    seeds: Floats
    habitat: Ints
    """Of each seed's face; -1 for a hole in the domain."""
    site: Ints
    """Of each seed's face; -1 outside the sites."""


def linework(habitats: Shapes, sites: Shapes, snap: float) -> Linework:
    """Node the boundaries, joining what is closer than `snap` metres."""
    faces = planar.faces(np.concatenate([sites, habitats]), snap)
    seeds = shapely.point_on_surface(faces)
    mosaic = Mosaic(faces, planar.first_holder(habitats, seeds), planar.first_holder(sites, seeds))
    mosaic = mosaic.merged().straightened(sites)
    points, segments, _ = planar.trace(shapely.get_rings(mosaic.faces[mosaic.label >= 0]))
    inner = shapely.get_coordinates(shapely.point_on_surface(mosaic.faces))
    return Linework(points, planar.distinct(segments), inner, mosaic.label, mosaic.site)
