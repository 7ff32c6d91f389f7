"""Geometries written as text (WKT), with the curves that some GIS programs save turned into straight segments."""

import re
import tempfile
import warnings
from pathlib import Path

import shapely
from shapely.geometry.base import BaseGeometry

_STRAIGHT = re.compile(r"(MULTI)?(POINT|LINESTRING|POLYGON)", re.IGNORECASE)
_CURVED = re.compile(
    r"(CIRCULARSTRING|COMPOUNDCURVE|CURVEPOLYGON|MULTICURVE|MULTISURFACE)[A-Z\d\s(),.+-]+", re.IGNORECASE
)


def is_curved(cell: object) -> bool:
    """Whether a cell is WKT of a kind that may hold arcs."""
    return isinstance(cell, str) and bool(_CURVED.fullmatch(cell))


def from_text(cells: list[object]) -> list[BaseGeometry | None]:
    """Each cell's geometry, or None where it is not one. A shapely geometry stays as it is."""
    straightened = iter(_straightened([str(cell) for cell in cells if is_curved(cell)]))
    return [next(straightened) if is_curved(cell) else _straight(cell) for cell in cells]


def _straight(cell: object) -> BaseGeometry | None:
    if isinstance(cell, BaseGeometry):
        return cell
    return shapely.from_wkt(cell, on_invalid="fix") if isinstance(cell, str) and _STRAIGHT.match(cell) else None


def _straightened(curves: list[str]) -> list[BaseGeometry | None]:
    """GDAL draws each arc in steps of about 4 degrees, which loses 0.1% of a disc's area."""
    if not curves:
        return []
    import pyogrio.raw

    with tempfile.TemporaryDirectory(prefix="fem-diffusion-") as scratch, warnings.catch_warnings(action="ignore"):
        table = Path(scratch) / "curves.csv"
        table.write_text("row,WKT\n" + "".join(f'1,"{" ".join(curve.split())}"\n' for curve in curves), "utf-8")
        packed = pyogrio.raw.read(table, force_2d=True, columns=[])[2]
    return list(shapely.from_wkb(packed, on_invalid="fix"))
