"""The `[landscape]` table of a study file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyogrio.raw
import pyproj
import shapely

from fem_diffusion.study.landscape import Landscape


def _layer(value: Any, folder: Path, key: str) -> tuple[pd.DataFrame, str | None]:
    if isinstance(value, Mapping):
        return pd.DataFrame({key: list(value), "geometry": list(value.values())}), None
    meta, _, shapes, fields = pyogrio.raw.read(folder / value)
    table = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)))
    return table.assign(geometry=shapely.from_wkb(shapes)), pyproj.CRS(meta["crs"]).to_wkt()


def read_landscape(spec: Mapping[str, Any], *, folder: Path, source: str, notes: list[str]) -> Landscape:
    """Read a clean map."""
    cover, crs = _layer(spec["habitats"], folder, "habitat")
    table = _layer(spec["sites"], folder, "site")[0].set_index("site")
    habitats = {str(name): shapely.union_all(rows.geometry) for name, rows in cover.groupby("habitat")}
    sites = dict(table.pop("geometry"))
    searched = shapely.union_all(list(sites.values()))
    reference = spec.get("reference") or max(habitats, key=lambda name: (habitats[name] & searched).area)
    covariates = pd.DataFrame(spec.get("covariates", {}), index=pd.Index(list(habitats), name="habitat"))
    return Landscape(habitats, sites, reference, covariates, table, spec.get("boundary", "reflecting"), crs, crs)
