"""The sites' positions, and the distances between them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from scipy.spatial.distance import pdist, squareform

from fem_diffusion.census.counts import NAMES
from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.tables import Table, read_table

SITE = (*NAMES["site"], "name", "id")
_DEGREES = (("lon", "longitude", "long", "lng", "decimallongitude"), ("lat", "latitude", "decimallatitude"))
_METRES = (("x", "easting", "east"), ("y", "northing", "north"))


def read_distances(
    source: Any,
    wanted: Sequence[str] | None,
    notes: list[str],
    *,
    options: Mapping[str, Any] | None = None,
) -> tuple[tuple[str, ...], np.ndarray]:
    """The `wanted` sites, or all, and the metres between them: geodesic from lon and lat, or straight from x and y.

    The option `column` is a name to try first for the column of sites.
    """
    column = str((options or {}).get("column", ""))
    titles = (column, *SITE) if column else SITE
    expect = [*titles, *(name for axis in (*_DEGREES, *_METRES) for name in axis)]
    table = read_table(
        source, name="the sites", options=options, expect=expect, topic=("site", "colon"), words=wanted or ()
    )
    names = table.ids(table.column(*titles, mend="Give a table of site, x, y or of site, lon, lat."))
    sites = tuple(dict.fromkeys(names) if wanted is None else wanted)
    if absent := sorted(set(sites) - set(names)):
        raise InputError(
            f"{table.name}: has no row for {quoted(absent)}. Add a position for each site of the counts, or spell "
            f"them alike. {suggest(absent[0], names.unique())}"
        )
    table.frame = table.frame[names.isin(sites)]
    points, geodesic = _positions(table)
    points = _one_each(table, points.assign(site=names)).loc[list(sites)].to_numpy()
    distances = _geodesic(points) if geodesic else squareform(pdist(points))
    if len(pairs := np.argwhere(np.triu(distances == 0, 1))):
        shared = listing((f"'{sites[i]}' and '{sites[j]}'" for i, j in pairs), 3)
        table.notes.append(f"{table.name}: {shared} have the same position. Their correlation is rho0.")
    notes.extend(table.notes)
    return sites, distances


def _positions(table: Table) -> tuple[pd.DataFrame, bool]:
    """Each row's two coordinates, and whether they are longitude and latitude."""
    geodesic = not table.from_points and all(table.find(*axis) for axis in _DEGREES)
    mend = "Give the columns x and y in metres, or lon and lat in degrees."
    titles = [table.column(*axis, mend=mend) for axis in (_DEGREES if geodesic else _METRES)]
    points = pd.DataFrame({axis: table.numbers(title) for axis, title in zip("xy", titles, strict=True)})
    if systems.is_real(table.crs):
        points[["x", "y"]], geodesic = systems.move(points.to_numpy(), table.crs, systems.LONLAT), True
    if geodesic and (wrong := ~(points["x"].between(-180, 360) & points["y"].between(-90, 90))).any():
        raise InputError(
            f"{table.where(points.index[wrong])}: '{titles[0]}' and '{titles[1]}' are not a longitude and a latitude "
            "in degrees. Swap them if they are swapped; if they are metres, call the columns x and y."
        )
    if not geodesic and len(points) and systems.fit_degrees([*points.min(), *points.max()]):
        table.notes.append(
            f"{table.name}: '{titles[0]}' and '{titles[1]}' are taken as metres on a plane, though they are small. If "
            "they are degrees, call the columns lon and lat; if kilometres, the scale is in kilometres too."
        )
    return points, geodesic


def _one_each(table: Table, points: pd.DataFrame) -> pd.DataFrame:
    distinct = points.drop_duplicates()
    if len(twice := distinct[distinct.duplicated("site", keep=False)]):
        raise InputError(
            f"{table.where(twice.index)}: more than one position is given for {quoted(twice['site'])}. "
            "Keep one row for each site."
        )
    return distinct.set_index("site")


def _geodesic(points: np.ndarray) -> np.ndarray:
    if len(points) < 2:
        return np.zeros((len(points), len(points)))
    i, j = np.triu_indices(len(points), 1)
    ends = (axis.tolist() for axis in (*points[i].T, *points[j].T))
    return squareform(pyproj.Geod(ellps="WGS84").inv(*ends)[2])
