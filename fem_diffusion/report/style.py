"""The look that all figures share: legible under colour blindness, and in grey print.

Colour never carries a meaning alone: each series has its own dashes and marker too. Nothing here touches pyplot or
Matplotlib's global settings.
"""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from fem_diffusion import text
from fem_diffusion.errors import InputError, require
from fem_diffusion.files import atomic, check_writable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE = "#004488"
YELLOW = "#DDAA33"
RED = "#BB5566"
"""Paul Tol's high-contrast scheme, whose colours differ in lightness too."""
INK = "#222222"
GREY = "#777777"
PALE = "#DDDDDD"
COLOURS = (BLUE, RED, YELLOW, INK, "#44AA99", GREY)
DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))
MARKERS = ("o", "s", "^", "D", "v", "P")
HATCHES = ("", "///", "", "...", "xxx", "\\\\\\")
SEQUENTIAL = "magma_r"
"""The colour map for amounts. It darkens steadily, so that more is darker in print too."""
BAND = 0.22
"""The opacity of an interval's band."""
PICTURES = (".png", ".pdf", ".svg")


def line(index: int, width: float = 1.8) -> dict[str, Any]:
    """The keywords of `Axes.plot` for the series of that number."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)], "linewidth": width}


def points(index: int, size: float = 4.5) -> dict[str, Any]:
    """The same, for markers with no line."""
    marker = MARKERS[index % len(MARKERS)]
    return {"color": COLOURS[index % len(COLOURS)], "marker": marker, "markersize": size, "linestyle": "none"}


def bars(index: int) -> dict[str, Any]:
    """The same, for `Axes.bar`."""
    return {"color": COLOURS[index % len(COLOURS)], "hatch": HATCHES[index % len(HATCHES)], "edgecolor": "white"}


def figure(
    width: float = 6.5, height: float = 4.0, *, layout: Literal["constrained", "compressed"] = "constrained"
) -> "Figure":
    """An empty figure, sized in inches. It shows as the last line of a notebook's cell."""
    require("matplotlib.figure", "plot")
    from fem_diffusion.report.canvas import ShownFigure

    return ShownFigure(figsize=(width, height), dpi=150, layout=layout)


def axes(ax: "Axes | None" = None, width: float = 6.5, height: float = 4.0) -> "Axes":
    """The caller's axes, or those of a new figure, with the top and right lines removed."""
    ax = figure(width, height).subplots() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def figure_of(ax: "Axes") -> "Figure":
    """The figure that holds the axes, even through subfigures."""
    return ax.figure.figure


def plain(label: object, most: int = 40) -> str:
    """A user's name as a label: shortened, and never read as mathematics or, for a leading _, left out of a legend."""
    name = str(label)
    name = name if len(name) <= most else name[: most - 1] + "…"
    return " " * name.startswith("_") + name.replace("$", r"\$")


def name_ticks(axis: Any, names: Any, *, most: int = 40, length: int = 20, **options: Any) -> None:
    """Label the places 0, 1, 2, ... with names. Of more than `most`, only every so many is shown."""
    every = -(-len(names) // most)
    labels = [plain(name, length) for name in names][::every]
    axis.set_ticks(range(0, len(names), every), labels, fontsize="small", **options)


def log_ticks(axis: Any, limits: tuple[float, float]) -> None:
    """Plain numbers on a log axis, as many as its range has room for."""
    ticker = require("matplotlib.ticker", "plot")
    decades = math.log10(limits[1] / limits[0])
    steps = (1,) if decades > 2.5 else (1, 3) if decades > 1.5 else (1, 2, 5)
    axis.set_major_locator(ticker.MaxNLocator(4) if decades < 0.8 else ticker.LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: text.figure(value, 3)))
    axis.set_minor_locator(ticker.NullLocator())


def check_picture(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work, a path to which `save` could not write."""
    check_writable(path)
    if Path(path).suffix.lower() not in PICTURES:
        raise InputError(f"{path}: is not a picture's name. End it in .png, .pdf or .svg.")
    require("matplotlib", "plot")


def save(drawn: "Figure", path: str | os.PathLike[str], *, dpi: int = 200) -> None:
    """Write a figure as PNG, PDF or SVG."""
    check_picture(path)
    with atomic(path) as temporary:
        drawn.savefig(temporary, dpi=dpi, bbox_inches="tight")
