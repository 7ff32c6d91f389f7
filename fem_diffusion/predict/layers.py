"""A predicted table as shapes on the map: sites, links between them, and the ground that a scenario changes."""

import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.geometry import planar
from fem_diffusion.predict.tabulation import Table
from fem_diffusion.readers.maps import systems
from fem_diffusion.study.landscape import Landscape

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
        for name, chosen in (("sites", ~is_point), ("points", is_point)):
            if chosen.any():
                layers[name] = (shapes[chosen], frame[chosen])
    if changed := changed_ground(table):
        layers["changed_ground"] = (planar.as_array(changed.values()), pd.DataFrame({"habitat": list(changed)}))
    return {name: (as_layer(shapes, table.landscapes[0]), rows) for name, (shapes, rows) in layers.items()}


def as_layer(shapes: np.ndarray, landscape: Landscape) -> np.ndarray:
    """Shapes in the system of the user's map. Polygons become multipolygons, since a layer has one type."""
    alike = [shapely.MultiPolygon([shape]) if isinstance(shape, shapely.Polygon) else shape for shape in shapes]
    return np.asarray(
        shapely.transform(planar.as_array(alike), lambda xy: systems.move(xy, landscape.crs, landscape.user_crs))
    )
