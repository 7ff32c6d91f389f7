"""Values on their way to and from R, as plain lists, so that no version of reticulate can change them.

What goes to R is a dict whose `kind` tells `load.R` what to build from the other keys.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.errors import Caution
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.text import levels

Packed = dict[str, Any]

_TYPES: dict[str, tuple[Any, Callable[[Any], Any], Any]] = {
    "logical": (bool | np.bool_, bool, False),
    "double": (Real, float, 0.0),
    "character": (str | os.PathLike | date, str, ""),
    "geometry": (BaseGeometry, lambda shape: shapely.to_wkb(shape, hex=True), "010700000000000000"),
}
"""By type of R vector: what it can hold, how that is sent, and what is sent in place of a missing value."""
_NUMBERING = {"chain": ".chain", "draw": ".iteration", "replicate": ".iteration"}
"""What the R package posterior calls the indices of draws. It counts from 1."""


def table_from_r(names: list[str], columns: list[list[Any]], kinds: list[str], crs: str | None) -> pd.DataFrame:
    """A data frame or an sf layer, from its columns, in which None is NA."""
    built = []
    for name, cells, kind in zip(names, columns, kinds, strict=True):
        if kind == "geometry":
            cells = [None if shape.is_empty else shape for shape in shapely.from_wkb(cells)]
        built.append(pd.Series(cells, name=name, dtype="category" if kind == "factor" else object))
    table = pd.concat(built, axis=1) if built else pd.DataFrame()
    table.attrs["crs"] = crs
    stated = {name: kind.partition("unit:")[2] for name, kind in zip(names, kinds, strict=True)}
    table.attrs["units"] = {name: unit for name, unit in stated.items() if unit not in ("", "1")}
    return table


def pack(value: Any, hold: Callable[[Any], Any]) -> Packed:
    """A value for R. `hold` wraps each object that R has no type for."""
    if value is None:
        return {"kind": "null"}
    if isinstance(value, pd.Series):
        value = value.to_frame()
    if isinstance(value, pd.DataFrame):
        return _table(value, hold)
    if isinstance(value, Estimates) and not value:
        return _table(pd.DataFrame(columns=["parameter", "where", "estimate", "lower", "upper"]), hold)
    if isinstance(value, Mapping):
        return {"kind": "list", "names": list(map(str, value)), "items": [pack(item, hold) for item in value.values()]}
    if isinstance(value, np.ndarray):
        return _vector(value.ravel("F").tolist(), hold) | {"shape": list(value.shape)}
    if isinstance(value, list | tuple | pd.Index) and not hasattr(value, "_fields"):
        if len(value) and all(isinstance(row, Mapping) for row in value):
            return _table(pd.DataFrame(list(value)), hold)
        return _vector(list(value), hold)
    if _type_of([value]):
        return _vector([value], hold)
    return {"kind": "object", "held": hold(value)}


def _is_missing(cell: object) -> bool:
    return cell is None or cell is pd.NA or cell is pd.NaT or (isinstance(cell, float) and cell != cell)


def _type_of(cells: Sequence[Any]) -> str | None:
    """The type of R vector that holds these cells, if one does. Cells that are all missing count as numbers."""
    known = [cell for cell in cells if not _is_missing(cell)]
    if not known:
        return "double" if len(cells) else "character"
    return next((name for name, (held, _, _) in _TYPES.items() if all(isinstance(cell, held) for cell in known)), None)


def _vector(cells: list[Any], hold: Callable[[Any], Any]) -> Packed:
    kind = _type_of(cells)
    if kind is None:
        return {"kind": "list", "items": [pack(cell, hold) for cell in cells]}
    _, send, stand_in = _TYPES[kind]
    missing = [_is_missing(cell) for cell in cells]
    sent = [stand_in if absent else send(cell) for cell, absent in zip(cells, missing, strict=True)]
    if cells and kind == "double" and all(isinstance(cell, Integral) and abs(int(cell)) < 2**31 for cell in cells):
        kind = "integer"
    names = [cell.kind for cell in cells] if cells and all(isinstance(cell, Caution) for cell in cells) else None
    return {"kind": "vector", "type": kind, "cells": sent, "missing": missing, "names": names}


def _table(table: pd.DataFrame, hold: Callable[[Any], Any]) -> Packed:
    """A named index becomes a column. `where` is given in words, and by covariate too."""
    columns: dict[str, list[Any]] = {}
    for name in table.index.names:
        if name in _NUMBERING:
            columns[_NUMBERING[name]] = (table.index.get_level_values(name) + 1).tolist()
        elif name is not None and name not in table:
            columns[str(name)] = table.index.get_level_values(name).tolist()
    columns |= {str(name): column.tolist() for name, column in table.items()}
    places = columns.get("where", [])
    if places and all(isinstance(place, Mapping) for place in places):
        columns["where"] = [levels(place) for place in places]
        for covariate in dict.fromkeys(key for place in places for key in place):
            name = f"where_{covariate}" if covariate in columns else covariate
            columns[name] = [place.get(covariate) for place in places]
    items = [_vector(cells, hold) for cells in columns.values()]
    return {"kind": "table", "names": list(columns), "items": items, "rows": len(table)}
