"""Traps that are known by their distance from a point of release, and perhaps their bearing."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.notes import assumption
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.maps.layers import Source
from fem_diffusion.readers.maps.sections import metres_in
from fem_diffusion.readers.tables import Table, read_table
from fem_diffusion.readers.tables.cells import as_text

KEYS = ("distance", "bearing")
_GOLDEN_ANGLE = 180 * (3 - np.sqrt(5))
"""Degrees. Turning by it from each trap to the next farther one keeps all of them apart."""


def place_sites(source: Source) -> Table:
    """A table of `site, x, y` in metres from the point. A site may have many rows, as in a table of catches."""
    keys = source.keys
    named = {key: title for key in ("column", *KEYS) if (title := keys.label(key))}
    table = read_table(
        source.data, folder=source.folder, name=source.name, options=keys.values, expect=named.values(), key=keys.path
    )
    titles = {"column": "site", "distance": "distance"} | named
    columns = {key: table.column(title, mend=f"Correct '{key}'.") for key, title in titles.items()}
    sites = pd.DataFrame({"site": table.ids(columns["column"]), "distance": metres_in(table, columns["distance"])})
    if "bearing" in columns:
        sites["bearing"] = table.numbers(columns["bearing"])
    sites = sites.drop_duplicates()
    if (wrong := sites.site.duplicated() | (sites.distance < 0)).any():
        raise InputError(
            f"{table.where(sites.index[wrong])}: the site {quoted(sites.site[wrong])} has a second distance or "
            "bearing, or a distance below 0. Correct it, or give each trap an id of its own."
        )
    if "bearing" not in columns:
        in_order = sites.sort_values(["distance", "site"]).index
        sites["bearing"] = pd.Series(_GOLDEN_ANGLE * np.arange(len(sites)), in_order)
        text = (
            f"{table.name}: gives no bearings, so its sites are spread evenly round the point (0, 0). The direction of "
            "any drift means nothing, and traps that stood in a line shielded each other more than these do."
        )
        table.notes.append(assumption(text))
    angle = np.radians(sites.bearing)
    points = pd.DataFrame({"x": sites.distance * np.sin(angle), "y": sites.distance * np.cos(angle)})
    frame = points.round(6).map(as_text).astype(object).assign(site=sites.site)
    return replace(table, frame=frame, decimal=".")
