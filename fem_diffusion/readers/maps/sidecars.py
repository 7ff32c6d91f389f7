"""The small files beside a map that say what the map itself does not: its system, its place, its no-data value.

They are parsed here, because GDAL would follow the links that such a file can hold.
"""

import os
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.geometry.planar import Floats
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.paths import local_file
from fem_diffusion.readers.tables.text import decode


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """What a raster's .aux.xml file says of one band. A GIS lets it overrule the raster itself."""

    name: str = ""
    crs: str | None = None
    transform: Floats | None = None
    """The corner, the step for a column and the step for a row, as three rows of x and y."""
    nodata: float | None = None
    scale: float | None = None
    offset: float | None = None


def beside(path: Path, name: str) -> Path | None:
    """The file of this name, in any letter case, in the folder of `path`."""
    entries = [entry for entry in sorted(os.listdir(path.parent)) if entry.lower() == name.lower()]
    return local_file(entries[0], path.parent, max_bytes=limits.MAP_BYTES) if entries else None


def read_prj(path: Path, notes: list[str]) -> str | None:
    """The system in the .prj file beside a map, if there is one."""
    file = beside(path, f"{path.stem}.prj") or beside(path, f"{path.name}.prj")
    text = decode(file.read_bytes(), file.name, []).strip() if file else ""
    if file is None or not text:
        return None
    if not re.match(r"projection\s+\w", text, re.IGNORECASE):
        return systems.parse(text, file.name)
    crs = _from_keywords(text, file.name)
    notes.append(f"{file.name}: is in ArcInfo's old form of keywords, and was read as {systems.title(crs)}.")
    return crs


def _from_keywords(text: str, name: str) -> str:
    """A system in ArcInfo's form, which GDAL reads only as part of a Shapefile."""
    import pyogrio.raw

    with tempfile.TemporaryDirectory(prefix="fem-diffusion-") as scratch:
        layer = Path(scratch) / "layer.shp"
        point = shapely.to_wkb([shapely.Point(0, 0)])
        pyogrio.raw.write(layer, point, [], [], geometry_type="Point", crs="EPSG:4326")
        layer.with_suffix(".prj").write_text("\n".join(line.strip() for line in text.splitlines()) + "\n", "utf-8")
        try:
            stated = pyogrio.read_info(layer)["crs"]
        except (RuntimeError, ValueError):
            stated = None
    crs = systems.parse(stated, name) if stated else None
    if crs is None:
        raise InputError(
            f"{name}: is in ArcInfo's old form of keywords, and names no system that is known. "
            f"Beside the map's name, set the system, such as {systems.EXAMPLE}."
        )
    return crs


def read_auxiliary(path: Path, band: int, *, with_crs: bool) -> Auxiliary:
    """The .aux.xml file beside a raster; empty if there is none."""
    file = beside(path, f"{path.name}.aux.xml")
    text = decode(file.read_bytes(), file.name, []).strip() if file else ""
    if file is None or not text:
        return Auxiliary()
    try:
        if "<!ENTITY" in text:
            raise ValueError("it defines XML entities")
        root = ElementTree.fromstring(text)
        given = root.findtext("GeoTransform")
        transform = np.array(given.split(","), dtype=float).reshape(2, 3).T if given else None
        cells = (root.findtext(f"PAMRasterBand[@band='{band}']/{tag}") for tag in ("NoDataValue", "Scale", "Offset"))
        nodata, scale, offset = (float(spell_not_finite(cell)) if cell else None for cell in cells)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(
            f"{file.name}: is damaged ({error!s:.100}), and may hold the system or no-data value of {path.name}. "
            "Export the raster again from your GIS."
        ) from None
    if root.find(".//SourceGCPs/*") is not None or root.find("GCPList/*") is not None:
        raise InputError(
            f"{file.name}: places {path.name} by control points, which cannot be read. "
            "In your GIS, export the raster as a new GeoTIFF (rectify or warp it)."
        )
    stated = (root.findtext("SRS") or root.findtext(".//SpatialReference/WKT") or "").strip()
    crs = systems.parse(stated, file.name) if stated and with_crs else None
    return Auxiliary(file.name, crs, transform, nodata, scale, offset)


def spell_not_finite(text: str) -> str:
    """Text with "nan" for each way in which Windows programs and R spell infinity or a missing number."""
    if not re.search("[#(Nn]", text):
        return text
    return re.sub(r"[-+]?(1[.,]#(INF|IND|QNAN|SNAN)\d*(e[-+]\d+)?|nan\(\w*\))|\bNA\b", "nan", text, flags=re.I)
