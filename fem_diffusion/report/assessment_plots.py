"""Figures of goodness of fit, candidate designs and simulated tracks."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fem_diffusion.diagnose.findings import FAULTS
from fem_diffusion.errors import require
from fem_diffusion.readers.maps import systems
from fem_diffusion.report import style
from fem_diffusion.report.overview import add_legend, draw_habitats, draw_sites
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parameters import DRIFT
from fem_diffusion.text import figure, levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Rows = Sequence[Mapping[str, Any]]
WIDE = ("site", "day", "search")
"""The panels with a cell for each site or day, which take a figure's whole width."""
_ENVELOPE = "#B9C7DC"
_OUTSIDE: dict[str, Any] = {
    "color": style.RED,
    "markeredgecolor": style.INK,
    "markeredgewidth": 0.5,
    "linestyle": "none",
    "zorder": 4,
}
_MOST_TRACKS = 200


def _envelopes(ax: "Axes", name: str, cells: pd.DataFrame) -> None:
    """Counts on a square-root scale, on which a count's scatter hardly depends on its size."""
    upright = name in WIDE
    place = np.arange(len(cells))
    size = 5.0 if len(cells) < 60 else 3.0
    outside = ((cells.observed < cells.lower) | (cells.observed > cells.upper)).to_numpy()
    order = slice(None, None, 1 if upright else -1)
    (ax.bar if upright else ax.barh)(
        place, cells.upper - cells.lower, 0.7, cells.lower, color=_ENVELOPE, label="95% envelope"
    )
    (ax.hlines if upright else ax.vlines)(cells.expected, place - 0.35, place + 0.35, style.BLUE, label="expected")
    inside: dict[str, Any] = {
        "color": style.INK,
        "markersize": size - 0.5,
        "label": "observed",
        "clip_on": False,
        "in_layout": False,
        "zorder": 3,
    }
    ax.plot(*(place[~outside], cells.observed[~outside])[order], "o", **inside)
    beyond: dict[str, Any] = _OUTSIDE | {
        "markersize": size + 1,
        "label": "observed, outside the envelope",
        "clip_on": False,
        "in_layout": False,
    }
    ax.plot(*(place[outside], cells.observed[outside])[order], marker="D", **beyond)
    top = 1.1 * max(cells.upper.max(), cells.observed.max(), 1)
    names, counts = [ax.xaxis, ax.yaxis] if upright else [ax.yaxis, ax.xaxis]
    (ax.set_yscale if upright else ax.set_xscale)("function", functions=(_root, np.square))
    ticks = sorted({round(float(f"{count:.1g}")) for count in np.linspace(0, 0.95, 5) ** 2 * top})
    counts.set_ticks(ticks, [f"{tick:,}" for tick in ticks])
    counts.set_label_text("Recaptures", fontsize="small")
    if upright:
        _ticks_below(ax, cells.label)
        ax.set(xlim=(-0.7, len(cells) - 0.3), ylim=(0, top))
    else:
        style.name_ticks(names, cells.label, length=30)
        ax.set(xlim=(0, top), ylim=(len(cells) - 0.4, -0.6))


def _root(counts: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.maximum(counts, 0)))


def _ticks_below(ax: "Axes", names: Any) -> None:
    """Dates and short names lie level, as many as there is room for. Longer names stand up."""
    length = max(len(str(name)) for name in names)
    level = length <= 3 or (length <= 19 and all(str(name)[:4].isdigit() for name in names))
    room = 100 // (length + 2)
    style.name_ticks(ax.xaxis, names, **({"most": room} if level else {"rotation": 90 * (len(names) > room)}))


def _searches(ax: "Axes", cells: pd.DataFrame, sites: Sequence[str]) -> None:
    """A mark for each search, as large as its recaptures are many. Triangles lie outside the envelope."""
    times = pd.Index(cells.time.unique())
    names = pd.Index(sites).intersection(cells.site.unique(), sort=False)
    x = times.get_indexer(cells.time)
    y = names.get_indexer(cells.site)
    above = cells.observed > cells.upper
    below = cells.observed < cells.lower
    largest = np.clip(min(300 / len(names), 450 / len(times)), 3.5, 11) ** 2
    area = 1.5 + largest * cells.observed / max(cells.observed.max(), 1)
    inside = ~(above | below)
    ax.scatter(x[inside], y[inside], area[inside], style.GREY, linewidths=0, label="within the envelope")
    for chosen, marker, colour, label in ((above, "^", style.RED, "more"), (below, "v", style.YELLOW, "fewer")):
        look: dict[str, Any] = _OUTSIDE | {"color": colour}
        ax.plot(x[chosen], y[chosen], marker=marker, markersize=7, label=label, **look)
    _ticks_below(ax, times)
    style.name_ticks(ax.yaxis, names, most=28)
    ax.set(xlim=(-0.7, len(times) - 0.3), ylim=(len(names) - 0.5 + len(names) / 60, -0.5 - len(names) / 60))
    ax.set_ylabel("Site", fontsize="small")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.99), ncols=3, frameon=False, fontsize="small", borderpad=0)


def plot_goodness(panels: Rows, sites: Sequence[str], ax: "Axes | None" = None, findings: Rows = ()) -> "Figure":
    """Observed against expected recaptures, with each finding named over its panel. In `ax`, the first panel alone."""
    wide, narrow = ([panel for panel in panels if (panel["name"] in WIDE) == kind] for kind in (True, False))
    placed = [(panels[0], ax)] if ax is not None else []
    if ax is None:
        heights = [float(np.clip(0.18 * len(sites), 1.2, 4.6)) if each["name"] == "search" else 1.6 for each in wide]
        heights += [1.7] * -(-len(narrow) // 2)
        drawn = style.figure(9, sum(heights) + 0.75 * len(heights) + 0.3)
        grid = drawn.add_gridspec(len(heights), 2, height_ratios=heights)
        placed = [(panel, drawn.add_subplot(grid[i, :])) for i, panel in enumerate(wide)]
        placed += [(panel, drawn.add_subplot(grid[2 * len(wide) + i])) for i, panel in enumerate(narrow)]
    for panel, own in placed:
        cells = pd.DataFrame(panel["cells"])
        if panel["name"] == "search":
            _searches(own, cells, sites)
        else:
            _envelopes(own, panel["name"], cells)
        title = f"{panel['title']} (p = {figure(panel['p_value'], 2)})"
        look = dict[str, Any]()
        if named := [FAULTS[finding["kind"]].name for finding in findings if finding["panel"] == panel["name"]]:
            title = f"Finding: {'; '.join(named)}\n{title}"
            look = {"color": style.RED, "weight": "bold"}
        style.axes(own).set_title(title, loc="left", size=10, **look)
        own.tick_params(labelsize="small")
    if plain := [own for panel, own in placed if panel["name"] != "search"]:
        options: dict[str, Any] = {"frameon": False, "fontsize": "small"}
        if ax is None:
            drawn.legend(*plain[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, **options)
        else:
            ax.legend(**options)
    return style.figure_of(placed[0][1])


def plot_designs(designs: Rows, ax: "Axes | None" = None) -> "Figure":
    """The standard error to expect of each quantity under each design. One that is not determined has no mark.

    The drift is left out, since its errors are not relative ones.
    """
    errors = [
        {
            f"{row['parameter']} {levels(row['where'])}".strip(): row["se"]
            for row in design["estimates"]
            if row["parameter"] not in DRIFT
        }
        for design in designs
    ]
    labels = list(dict.fromkeys(label for each in errors for label in each))
    ax = style.axes(ax, 7.5, 1.0 + (0.2 + 0.06 * len(designs)) * min(len(labels), 30))
    for i, (design, each) in enumerate(zip(designs, errors, strict=True)):
        y = np.arange(len(labels)) + 0.7 * ((i + 0.5) / len(designs) - 0.5)
        ax.plot(
            [each.get(label) or np.nan for label in labels], y, label=style.plain(design["name"]), **style.points(i)
        )
    for row in range(1, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color=style.PALE, alpha=0.4, linewidth=0, zorder=-1)
    style.name_ticks(ax.yaxis, labels, length=40)
    ax.set(xlim=(0, None), ylim=(len(labels) - 0.5, -0.5), xlabel="Expected standard error (log scale; logit for p)")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return style.figure_of(ax)


def plot_tracks(landscape: Landscape, tracks: pd.DataFrame, ax: "Axes | None" = None) -> "Figure":
    """The first 200 tracks on the map, each ending in a mark of its fate."""
    ax = style.figure(8, 6).subplots() if ax is None else ax
    handles = draw_habitats(landscape, ax) + draw_sites(landscape, ax)
    x, y = systems.move(tracks[["x", "y"]].to_numpy(), landscape.user_crs, landscape.crs).T
    tracks = tracks.assign(x=x, y=y)
    animals = tracks[tracks.individual.isin(tracks.individual.unique()[:_MOST_TRACKS])].groupby("individual")
    paths = [track[["x", "y"]].to_numpy() for _, track in animals]
    colours = [style.BLUE, "#882255", style.INK]
    lines = require("matplotlib.collections", "plot").LineCollection(paths, colors=colours, linewidths=0.6, alpha=0.7)
    ax.add_artist(lines)
    marks: dict[str, Any] = {"color": "white", "markeredgecolor": style.INK, "linestyle": "none", "zorder": 6}
    handles += ax.plot(*animals[["x", "y"]].first().to_numpy().T, marker="*", markersize=9, label="release", **marks)
    for fate, last in animals.tail(1).groupby("fate"):
        handles += ax.plot(last.x, last.y, marker={"alive": "o", "died": "X"}.get(str(fate), "s"), label=fate, **marks)
    add_legend(ax, handles)
    return style.figure_of(ax)
