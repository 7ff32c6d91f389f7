"""The area for which a total is wanted, and the ground on which animals are taken to emerge."""

import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.abundance.catches import Catches
from fem_diffusion.errors import InputError, suggest
from fem_diffusion.fem.space import Space
from fem_diffusion.geometry.planar import HECTARE
from fem_diffusion.predict.edits import read_ground
from fem_diffusion.study.landscape import Landscape

_OFF_MAP = 0.01
"""The share of an outline that may lie off the map, as by rounding."""


@dataclass(frozen=True, eq=False)
class Area:
    name: str
    """In words."""
    square_metres: float
    by_class: np.ndarray
    """Its m² of each class of ground, as far as animals emerge on that."""
    sampled: float
    """The share of that ground which is in visited sites."""

    @classmethod
    def of(cls, given: Any, catches: Catches, space: Space) -> "Area":
        """From hectares, a habitat's name, or an outline in any form that a map takes. None is the visited sites."""
        landscape = space.landscape
        pieces = space.pieces
        visited_sites = np.flatnonzero(catches.visited.any(axis=0))
        visited = pieces.area * np.isin(pieces.site, visited_sites)
        if given is None:
            name = "the sites"
            areas = visited
        elif isinstance(given, numbers.Real) and not isinstance(given, bool):
            if not 0 < float(given) < 1e12:
                raise InputError(f"The area is {given!r}. Give a number of hectares above 0.")
            name = "ground like the sites"
            areas = visited * float(given) * HECTARE / visited.sum()
        elif isinstance(given, str) and given in landscape.habitats:
            name = f"the habitat '{given}'"
            areas = pieces.area * (landscape.classes["habitat"].to_numpy()[pieces.habitat] == given)
        else:
            is_file = isinstance(given, str | os.PathLike)
            name = f"the area of {os.path.basename(given)}" if is_file else "the given area"
            covered = _covered(_outline(given, landscape), space) * space.mesh.areas
            shares = space.shares
            areas = np.bincount(shares.piece, covered[shares.triangle] * shares.holds.mean(axis=1), len(pieces.area))
        emerging = emerges_on(catches, landscape)[pieces.habitat]
        if given is not None and not areas @ emerging:
            raise InputError(
                f"Animals are taken to emerge in the reference habitat, '{landscape.reference}', and {name} holds none "
                "of it. Name another area, or set landscape.reference."
            )
        by_class = np.bincount(pieces.habitat, areas * emerging, len(landscape.classes))
        sampled = np.minimum(areas, visited) @ emerging / max(by_class.sum(), 1e-300)
        return cls(name, float(areas.sum()), by_class, float(sampled))


def emerges_on(catches: Catches, landscape: Landscape) -> np.ndarray:
    """Whether animals emerge on each class of ground: in the reference habitat, or with traps everywhere."""
    return np.asarray((landscape.classes["habitat"] == landscape.reference).to_numpy() | catches.trapped)


def _outline(given: Any, landscape: Landscape) -> BaseGeometry:
    if isinstance(given, str | os.PathLike):
        if not os.path.exists(given):
            raise InputError(
                f"The area '{given}' is neither a habitat nor a file. {suggest(str(given), landscape.habitats)} Or "
                "give a number of hectares."
            )
        layer: Any = {"file": os.fspath(given), "habitat": "area"}
    elif isinstance(given, BaseGeometry):
        layer = {"area": given}
    else:
        layer = {"habitat": "area", **(given if isinstance(given, Mapping) else {"file": given})}
    return shapely.union_all([shape for _, shape in read_ground(layer, None, landscape, [], "The area")])


def _covered(outline: BaseGeometry, space: Space) -> np.ndarray:
    """The share of each triangle that is within an outline."""
    mesh = space.mesh
    triangles = shapely.polygons(mesh.points[mesh.triangles])
    shapely.prepare(outline)
    covered = shapely.contains(outline, triangles).astype(float)
    cut = shapely.intersects(outline, triangles) & (covered == 0)
    covered[cut] = shapely.area(shapely.intersection(triangles[cut], outline)) / mesh.areas[cut]
    if (off := 1 - covered @ mesh.areas / max(outline.area, 1e-300)) > _OFF_MAP:
        raise InputError(
            f"{off:.0%} of the area lies off the study's map. Check its coordinate system, widen the map, or give its "
            "size in hectares."
        )
    return np.asarray(covered)
