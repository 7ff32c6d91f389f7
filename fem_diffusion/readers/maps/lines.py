"""Layers of lines, in true metres: streams, verges and walked tracks."""

from dataclasses import dataclass

import numpy as np
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.planar import Shapes
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.maps import placing, systems
from fem_diffusion.readers.maps.layers import Layer


@dataclass(frozen=True)
class Frame:
    """The system that some lines came in, and one in true metres to draw in."""

    own: str
    working: str | None

    def back(self, shapes: Shapes) -> Shapes:
        """Shapes drawn in metres, in the lines' own system. The user's other coordinates are likely to be in it."""
        return shapely.transform(shapes, lambda points: systems.move(points, self.working, self.own))


def in_metres(layers: list[Layer], default: str | None, found: Findings) -> tuple[list[Shapes], Frame]:
    """Each layer's features, which must be lines, in one system of true metres."""
    settled = Findings(notes=found.notes)
    placing.settle_systems(layers, default, settled, quiet=False)
    settled.raise_problems()
    working = placing.working_system([], layers[0])
    moved = [placing.project(layer, working, []) for layer in layers]
    for layer, shapes in zip(layers, moved, strict=True):
        length = np.nan_to_num(shapely.length(shapes), posinf=0)
        if (wrong := (shapely.get_dimensions(shapes) != 1) | (length == 0)).any():
            raise InputError(f"{layer.where(wrong)}: is not a line. Give lines only, or leave it out with 'skip_rows'.")
    joined = [planar.as_array(shapely.multilinestrings(shapely.get_parts(shape)) for shape in each) for each in moved]
    return joined, Frame(layers[0].crs or systems.LOCAL, working)
