"""A predicted table as shapes on the map: sites, links between them, and the ground that a scenario changes."""

import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.geometry import planar
from fem_diffusion.predict.tabulation import Table
from fem_diffusion.readers.maps import systems

Layer = tuple[np.ndarray, pd.DataFrame]
"""Shapes, each with its row of a table."""
_SLIVER = 0.01
"""Metres. Thinner ground differs between two maps only by rounding."""


def outlines(table: Table) -> dict[str, BaseGeometry]:
    """Every site of its maps, and every point of release, in the map's metres."""
    sites = {name: shape for landscape in table.landscapes for name, shape in landscape.sites.items()}
    return sites | {name: shapely.Point(point) for name, point in table.places.items()}


def middles(table: Table, names: pd.Series) -> np.ndarray:
    """(names, 2): a point in each of these sites or releases."""
    shapes = outlines(table)
    points = shapely.get_coordinates(shapely.point_on_surface(list(shapes.values())))
    return np.asarray(points[pd.Index(list(shapes)).get_indexer(names)])


def changed_ground(table: Table) -> dict[str, BaseGeometry]:
    """For a scenario, the ground that became each habitat."""
    before = table.landscapes[0].habitats
    changed = {}
    for name, shape in table.landscapes[-1].habitats.items() if len(table.landscapes) > 1 else ():
        new = planar.areal(shape - before[name].buffer(_SLIVER)) if name in before else shape
        if not new.is_empty:
            changed[name] = new
    return changed


def layers_of(table: Table) -> dict[str, Layer]:
    """The table's rows as lines or as the sites' outlines, in the coordinate system of the user's map."""
    table = table.related.get("sites", table)
    frame = table.frame()
    layers = {}
    if "target" in frame:
        links = frame[frame["site"] != frame["target"]]
        ends = np.stack([middles(table, links[name]) for name in ("site", "target")], axis=1)
        layers["links"] = (shapely.linestrings(ends), links)
    else:
        shapes = frame["site"].map(outlines(table)).to_numpy()
        is_point = frame["site"].isin(list(table.places)).to_numpy()
        layers["sites"] = (_multiple(shapes[~is_point]), frame[~is_point])
        layers["points"] = (shapes[is_point], frame[is_point])
    changed = changed_ground(table)
    layers["changed_ground"] = (_multiple(planar.as_array(changed.values())), pd.DataFrame({"habitat": list(changed)}))
    landscape = table.landscapes[0]
    return {
        name: (shapely.transform(shapes, lambda xy: systems.move(xy, landscape.crs, landscape.user_crs)), rows)
        for number, (name, (shapes, rows)) in enumerate(layers.items())
        if len(rows) or number == 0
    }


def _multiple(shapes: np.ndarray) -> np.ndarray:
    """Polygons as multipolygons, since a layer has one type."""
    return planar.as_array(shapely.multipolygons(shapely.get_parts(shape)) for shape in shapes)
