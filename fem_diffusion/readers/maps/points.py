"""A layer of points as a plain table, for the readers of tables."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.readers.maps import vectors
from fem_diffusion.readers.maps.features import Request
from fem_diffusion.readers.paths import LAYER_SUFFIXES, local_file
from fem_diffusion.readers.tables.cells import fold


def read_points(path: str | os.PathLike[str], layer: str | None = None) -> tuple[pd.DataFrame, str | None]:
    """A point layer as a table of x, y and its attributes, with its system as WKT if it states one."""
    file = local_file(path, Path())
    if file.suffix.lower() not in LAYER_SUFFIXES:
        raise InputError(f"{file}: is not a GIS layer. Save it as a GeoPackage, Shapefile, GeoJSON or KML.")
    features = vectors.read_vectors(file, Request(str(file), layer), [])
    counts = shapely.get_num_coordinates(features.shapes)
    if (counts > 1).any():
        raise InputError(f"{file}, feature {np.argmax(counts > 1) + 1}: is not a single point. Give a point layer.")
    if not counts.any():
        return features.attributes, None
    points = np.full((len(counts), 2), np.nan)
    points[counts == 1] = shapely.get_coordinates(features.shapes)
    attributes = features.attributes[[title for title in features.attributes if fold(title) not in ("x", "y")]]
    return attributes.assign(x=points[:, 0], y=points[:, 1]), features.crs
