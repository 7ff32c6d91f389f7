"""Features as a file holds them, and the pieces that the readers of all formats share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.geometry.planar import Floats, Shapes
from fem_diffusion.readers import toml_text as toml

Bounds = tuple[float, float, float, float]
Window = Callable[[str | None], Bounds | None]
"""Gives the part of a large file that is worth reading, in the file's system; None for all of it."""


@dataclass(frozen=True, eq=False)
class Features:
    """Geometries (None where a feature has none), their attributes, and the system that the file states."""

    shapes: Shapes
    attributes: pd.DataFrame
    crs: str | None
    cropped: bool = False


@dataclass(frozen=True)
class Request:
    """What is wanted from a file."""

    name: str
    """The file's name in messages."""
    layer: str | None = None
    topic: str = ""
    """Of several layers, one with this in its name is taken."""
    encoding: str | None = None
    window: Window | None = None
    has_crs: bool = False
    """Whether the user has named the system, so that the file's own need not make sense."""
    local: bool = False
    """Whether the user has said that files which state no system are in local metres."""

    def choose(self, layers: Sequence[str]) -> str:
        """The layer to read."""
        if self.layer is not None:
            named = [name for name in layers if name.casefold() == self.layer.casefold()]
            if not named:
                raise InputError(f"{self.name}: has no layer '{self.layer}'. {suggest(self.layer, layers)}")
            return self.layer if self.layer in named else named[0]
        likely = layers if len(layers) == 1 else [name for name in layers if self.topic in name.casefold()]
        if len(likely) != 1:
            mend = f"Choose one: {toml.line('layer', str(layers[0]))}." if layers else "Save the map again."
            raise InputError(f"{self.name}: has {len(layers)} layers ({listing(layers)}). {mend}")
        return likely[0]


def positions(rows: Any) -> Floats:
    """A list of positions as (n, 2) numbers, without heights."""
    return np.array([(float(row[0]), float(row[1])) for row in rows]).reshape(-1, 2)


def polygon(rings: Sequence[Floats]) -> shapely.Polygon:
    """A shell and its holes. Open rings are closed; one that is too short has no area, which is reported later."""
    if not all(np.isfinite(ring).all() for ring in rings):
        raise ValueError("a coordinate is not a finite number")
    padded = [ring if len(ring) > 3 else np.vstack([ring, ring[[0, 0, 0]]]) for ring in rings if len(ring)]
    return shapely.Polygon(padded[0], padded[1:]) if padded else shapely.Polygon()
