"""Figures as pictures inside a page."""

import base64
import io
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fem_diffusion.errors import require
from fem_diffusion.predict.field import Map
from fem_diffusion.report.prediction_plots import plot_map
from fem_diffusion.text import figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS = 150
_PIXELS = 92
"""To the inch: in a picture, and on the page."""
_DECADES = 5
_CELLS = 300
"""Along a density map. Finding each in the mesh is most of the time that the map takes."""


class Picture(NamedTuple):
    source: str
    width: int
    height: int


def _packed(canvas: Any) -> Picture:
    """A PNG of 256 colours as a data URI. Unlike SVG, it can carry no markup from a user's names."""
    image = require("PIL.Image", "plot")
    packed = io.BytesIO()
    pixels = np.asarray(canvas.buffer_rgba())
    inked = pixels.view(np.uint32)[..., 0] != 0xFFFFFFFF
    rows, columns = (np.flatnonzero(inked.any(axis=axis)) for axis in (1, 0))
    whole = image.fromarray(pixels[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]).convert("RGB")
    reduced = whole.quantize(256, image.Quantize.FASTOCTREE, dither=image.Dither.NONE)
    colours = np.reshape(reduced.getpalette(), (-1, 3))
    colours[colours.min(axis=1) > 250] = 255  # the paper stays white
    reduced.putpalette(colours.ravel().tolist())
    reduced.save(packed, "png")
    source = "data:image/png;base64," + base64.b64encode(packed.getvalue()).decode()
    return Picture(source, *(round(side * _PIXELS / _DOTS) for side in whole.size))


def picture(drawn: "Figure") -> Picture:
    """The figure, without its empty margins."""
    drawn.set_dpi(_DOTS)
    canvas = require("matplotlib.backends.backend_agg", "plot").FigureCanvasAgg(drawn)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's tables show such names in full
        canvas.draw()
    return _packed(canvas)


def frames(density: Map) -> list[dict[str, Any]]:
    """A `picture` of each time, with its `label` and the share still `alive`. All share a view and colour scale."""
    drawn = plot_map(density, layer=len(density.times) - 1, cells=60)  # only its view and outlines are kept
    ax = drawn.axes[0]
    west, east = ax.get_xlim()
    south, north = ax.get_ylim()
    image = ax.images[0]
    grid = density.grid(within=(np.array([west, south]), np.array([east, north])), cells=_CELLS)
    top = max(float(density.means()[:, 0].max()), 1e-30)
    image.set(extent=grid.extent, clim=(top / 10**_DECADES, top))
    ax.set(xlim=(west, east), ylim=(south, north))
    ax.set_title("", loc="left")
    found = []
    for time, values, alive in zip(density.times, grid.values, density.totals(), strict=True):
        image.set_data(np.maximum(values, top / 10**_DECADES))
        label = f"{figure(time)} {density.unit}{'s' * int(time != 1)}"
        found.append({"picture": picture(drawn), "label": label, "alive": float(alive)})
        drawn.set_layout_engine("none")
    return found
