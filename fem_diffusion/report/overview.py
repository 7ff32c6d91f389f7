"""The picture of a study: its habitats and rasters, its sites and traps, the moves and the mesh."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.errors import require
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.report import style
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.text import counted

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FILLS = ("#E8E8E8", "#77AADD", "#EEDD88", "#44BB99", "#EE8866", "#99DDFF", "#FFAABB", "#BBCC33", "#AAAA00")
"""Paul Tol's light scheme, which stays distinct under colour blindness. Further habitats are hatched."""
_HATCHES = ("", "///", "...", "\\\\\\", "xxx")
_MOVE = "#882255"
_MOST_LABELS = 40
_MOST_ARROWS = 300
_MOST_IN_LEGEND = 24
_MOST_RASTERS = 4
_RASTER_PIXELS = 1000


def plot_overview(data: StudyData, mesh: Mesh | None = None, ax: "Axes | None" = None) -> "Figure":
    """Draw the study in `ax`, or in a new figure, which has a close-up too if the sites fill little of the map."""
    landscape = data.landscape
    whole, searched = (shapely.total_bounds(list(part.values())) for part in (landscape.habitats, landscape.sites))
    if ax is None:
        close_up = np.hypot(*(searched[2:] - searched[:2])) < 0.3 * np.hypot(*(whole[2:] - whole[:2]))
        width, height = whole[2:] - whole[:2]
        wide, high = (13, 6) if close_up else (10, float(np.clip(7.5 * height / width + 0.9, 4, 10)))
        rasters = list(landscape.rasters)[:_MOST_RASTERS]
        if rasters:  # the spare width keeps the legend in, since only one row of maps can be compressed
            figure = style.figure(wide + 2, high * 1.35, layout="constrained")
            rows = figure.add_gridspec(2, 1, height_ratios=(2, 1))
            panels = list(rows[0].subgridspec(1, 1 + close_up).subplots(squeeze=False)[0])
            for name, below in zip(
                rasters, rows[1].subgridspec(1, len(rasters)).subplots(squeeze=False)[0], strict=True
            ):
                _draw_raster(landscape, name, below)
        else:
            figure = style.figure(wide, high, layout="compressed")
            panels = list(figure.subplots(1, 1 + close_up, squeeze=False)[0])
    else:
        panels = [ax]
    for panel in panels:
        handles = draw_habitats(landscape, panel)
        handles += _draw_mesh(mesh, panel) if mesh is not None else []
        handles += draw_sites(landscape, panel, labels=panel is panels[-1])
        handles += _draw_traps(data, panel) + _draw_releases(data, panel)
        handles += _draw_positions(data, panel) + draw_moves(data, panel) if panel is panels[-1] else []
    if len(panels) > 1:
        centre = (searched[:2] + searched[2:]) / 2
        half = 0.7 * (searched[2:] - searched[:2]).max()
        panels[1].set(xlim=(centre[0] - half, centre[0] + half), ylim=(centre[1] - half, centre[1] + half))
        panels[0].fill(*shapely.box(*(centre - half), *(centre + half)).exterior.xy, fill=False, lw=0.8, zorder=6)
    add_legend(panels[-1], handles)
    return style.figure_of(panels[0])


def draw_habitats(landscape: Landscape, ax: "Axes") -> list["Artist"]:
    """Fill the habitats, the largest in grey, and set up the axes. Gives the entries for a legend."""
    patches = require("matplotlib.patches", "plot")
    by_area = sorted(landscape.habitats, key=lambda name: -landscape.habitats[name].area)
    handles = []
    for name, shape in landscape.habitats.items():
        layer, fill = divmod(by_area.index(name), len(_FILLS))
        style = {"facecolor": _FILLS[fill], "hatch": _HATCHES[layer % len(_HATCHES)], "edgecolor": "#666666"}
        patch = ax.add_artist(patches.PathPatch(polygon_path([shape]), linewidth=0.3, label=name, **style))
        handles += [patch] if by_area.index(name) < _MOST_IN_LEGEND else []
    if len(by_area) > _MOST_IN_LEGEND:
        handles.append(patches.Patch(color="none", label=f"and {len(by_area) - _MOST_IN_LEGEND} smaller habitats"))
    west, south, east, north = shapely.total_bounds(list(landscape.habitats.values()))
    pad = 0.015 * max(east - west, north - south)
    ax.set(xlim=(west - pad, east + pad), ylim=(south - pad, north + pad), xlabel="x (m)", ylabel="y (m)", aspect=1)
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(axis="x", nbins=int(np.clip(6 * (east - west) / (north - south), 2, 5)))
    ax.tick_params(labelsize="small")
    return handles


def draw_sites(landscape: Landscape, ax: "Axes", *, labels: bool = True) -> list["Artist"]:
    """Outline the sites, with their ids if there are few. Gives the entry for a legend."""
    patches = require("matplotlib.patches", "plot")
    effects = require("matplotlib.patheffects", "plot")
    count = len(landscape.sites)
    label = counted(count, "site")
    outline = patches.PathPatch(polygon_path(list(landscape.sites.values())), fill=False, lw=0.9, zorder=3, label=label)
    if labels and count <= _MOST_LABELS:
        style: dict[str, Any] = {
            "fontsize": "small",
            "path_effects": [effects.withStroke(linewidth=2, foreground="white")],
        }
        for name, shape in landscape.sites.items():
            corners = shapely.get_coordinates(shape)
            top = corners[np.argmax(corners.sum(axis=1))]
            ax.annotate(_short(name), top, (1, 1), textcoords="offset points", parse_math=False, zorder=5, **style)
    return [ax.add_artist(outline)]


def add_legend(ax: "Axes", handles: list["Artist"]) -> None:
    """Put a legend beside the map. Its labels are plain text, whatever they hold."""
    legend = ax.legend(handles, ["-"] * len(handles), loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=_short(str(handle.get_label())), parse_math=False, usetex=False, fontsize="small")


def _short(name: str) -> str:
    return name if len(name) <= 40 else name[:39] + "…"


def polygon_path(shapes: list[BaseGeometry]) -> Any:
    """Polygons as one Matplotlib path, with holes wound the other way so that they stay empty."""
    path = require("matplotlib.path", "plot").Path
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shapes)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    codes = np.full(len(points), path.LINETO)
    codes[np.diff(ring, prepend=-1) > 0] = path.MOVETO
    codes[np.diff(ring, append=len(rings)) > 0] = path.CLOSEPOLY
    return path(points, codes)


def _draw_mesh(mesh: Mesh, ax: "Axes") -> list["Artist"]:
    ends = np.concatenate([mesh.points[mesh.edges], np.full((len(mesh.edges), 1, 2), np.nan)], axis=1).reshape(-1, 2)
    style: dict[str, Any] = {"color": "#333333", "lw": 0.2, "alpha": 0.45, "rasterized": len(mesh) > 20_000}
    return list(ax.plot(*ends.T, scalex=False, scaley=False, label=f"{len(mesh):,} triangles", **style))


def _draw_raster(landscape: Landscape, name: str, ax: "Axes") -> None:
    raster = landscape.rasters[name]
    rows, columns = raster.values.shape
    stride = -(-max(raster.values.shape) // _RASTER_PIXELS)
    extent = (raster.west, raster.west + columns * raster.cell, raster.north - rows * raster.cell, raster.north)
    image = ax.imshow(raster.values[::stride, ::stride], extent=extent, cmap=style.SEQUENTIAL, interpolation="nearest")
    image.set_clip_path(polygon_path([shapely.union_all(list(landscape.habitats.values()))]), ax.transData)
    draw_sites(landscape, ax, labels=False)
    ax.set(xticks=[], yticks=[])
    ax.set_title(_short(name), loc="left", fontsize="medium", parse_math=False)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1))).ax.tick_params(labelsize="small")


def _draw_traps(data: StudyData, ax: "Axes") -> list["Artist"]:
    """A mark on each, since most traps are too small to see."""
    if not len(sites := data.records.traps["site"].unique()):
        return []
    marks: dict[str, Any] = {"color": "white", "markeredgecolor": style.INK, "markersize": 4.5, "zorder": 4.5}
    return list(ax.plot(*data.landscape.points_in(sites).T, "v", label=counted(len(sites), "trap"), **marks))


def _draw_releases(data: StudyData, ax: "Axes") -> list["Artist"]:
    """A star wherever a batch was released."""
    if not data.records.batches:
        return []
    first = data.records.captures.drop_duplicates("individual").reindex(columns=["site", "x", "y"]).drop_duplicates()
    at_points = first["x"].notna()
    places = np.vstack([first.loc[at_points, ["x", "y"]], data.landscape.points_in(first.loc[~at_points, "site"])])
    label = f"{counted(len(data.records.individuals), 'animal')} released in batches"
    marks: dict[str, Any] = {"color": "#EE7733", "markeredgecolor": style.INK, "markeredgewidth": 0.5, "zorder": 5}
    return list(ax.plot(*places.T, "*", markersize=13, label=label, **marks))


def _draw_positions(data: StudyData, ax: "Axes") -> list["Artist"]:
    """A dot for each capture with a position, and a line from each to the animal's next."""
    captures = data.records.captures
    if data.records.position_error is None or "x" not in captures:
        return []
    ends = captures[["x", "y"]].to_numpy(float)
    moves = np.stack([captures.groupby("individual")[["x", "y"]].shift().to_numpy(float), ends], axis=1)
    moves = moves[np.isfinite(moves).all(axis=(1, 2))]
    ends = ends[np.isfinite(ends[:, 0])]
    label = f"{counted(len(moves), 'move')} between positions"
    lines = require("matplotlib.collections", "plot").LineCollection(moves, color=_MOVE, lw=0.5, alpha=0.6, label=label)
    dots = ax.plot(*ends.T, ".", color=style.INK, markersize=2.5, zorder=4, label=counted(len(ends), "position"))
    return [*dots, ax.add_artist(lines)]


def draw_moves(data: StudyData, ax: "Axes") -> list["Artist"]:
    """An arrow for each pair of sites that animals moved between, wider for more moves. Many become plain lines."""
    captures = data.records.captures
    steps = pd.DataFrame({"start": captures.groupby("individual").site.shift(), "end": captures.site})
    if data.records.position_error is not None and "x" in captures:  # those between positions have their own lines
        steps = steps[captures["x"].isna() | captures["x"].shift().isna()]
    steps = steps.dropna()
    counts = steps[steps.start != steps.end].value_counts()
    if counts.empty:
        return []
    places = {name: shape.point_on_surface().coords[0] for name, shape in data.landscape.sites.items()}
    ends = [(places[start], places[end]) for start, end in counts.index]
    widths = 0.6 + 1.8 * np.sqrt((counts.to_numpy() - 1) / max(counts.max() - 1, 9))
    style = {"color": _MOVE, "zorder": 4, "alpha": 0.8}
    if len(ends) > _MOST_ARROWS:
        ax.add_artist(require("matplotlib.collections", "plot").LineCollection(ends, linewidths=widths / 2, **style))
    else:
        arrow = require("matplotlib.patches", "plot").FancyArrowPatch
        shape = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.12", "mutation_scale": 7}
        for (start, end), width in zip(ends, widths, strict=True):
            ax.add_artist(arrow(start, end, linewidth=width, shrinkA=1, shrinkB=1, **shape, **style))
    label = f"{counted(int(counts.sum()), 'move')} between sites"
    return [require("matplotlib.lines", "plot").Line2D([], [], label=label, **style)]
