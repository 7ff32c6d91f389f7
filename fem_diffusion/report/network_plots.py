"""Tables drawn on the map: a number for each site, or for each link between two."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.errors import InputError, require, suggest
from fem_diffusion.predict.layers import changed_ground, middles, outlines
from fem_diffusion.predict.tabulation import Table
from fem_diffusion.report import style
from fem_diffusion.report.overview import draw_habitats, draw_sites, polygon_path
from fem_diffusion.report.study_map import view_of
from fem_diffusion.study.landscape import Landscape

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINKS = 400
"""More lines than this hide each other."""
_WEAKEST = 0.02
"""The share of the strongest link below which none is drawn."""
_SHOWN = {"patches": "loss", "summary": "immigrants", "occupancy": "other"}
"""The column that a map shows unless another is asked for."""
_LABELS = {
    "loss": "Share of the time in patches that is lost without it",
    "immigrants": "Immigrants, of 100 born in the network",
    "emigrants": "Emigrants, of 100 born in the network",
    "emigration": "Share of its natives that emigrate",
    "use": "{}s spent there, by 100 born in the network",
    "natal": "{}s in the natal site",
    "other": "{}s in other sites",
    "dispersing": "{}s outside all sites",
    "days": "{}s in the other site",
}
_CHANGED = "#117733"


def base_map(landscape: Landscape, ax: "Axes | None", points: np.ndarray | None = None) -> tuple["Axes", list[Any]]:
    """Pale habitats and the sites' outlines, in a view of those and of any `points`. Also gives a legend's entries."""
    corners = shapely.get_coordinates(list(landscape.sites.values()))
    view = view_of(corners if points is None else np.vstack([corners, points]))
    width, height = view[1] - view[0]
    if ax is None:
        ax = style.figure(7.5, float(np.clip(5.6 * height / width, 2.2, 7)) + 1.5, layout="compressed").subplots()
    habitats = draw_habitats(landscape, ax)
    for patch in habitats:
        patch.set_alpha(0.35)
    draw_sites(landscape, ax)
    ax.set(xlim=view[:, 0], ylim=view[:, 1])
    return ax, habitats if len(habitats) > 1 else []


def _colours(values: np.ndarray, *, signed: bool) -> dict[str, Any]:
    """Blue for more and red for less, or else darker for more."""
    colors = require("matplotlib.colors", "plot")
    top = max(float(np.abs(values).max(initial=0)), 1e-12)
    if signed:
        return {"cmap": "RdBu", "norm": colors.CenteredNorm(halfrange=top)}
    return {"cmap": style.SEQUENTIAL, "norm": colors.Normalize(min(0.0, values.min(initial=0)), top)}


def draw_values(ax: "Axes", points: np.ndarray, values: np.ndarray, label: str, *, signed: bool) -> None:
    """A mark at each point, larger for a greater value. If `signed`, a fall points down and a rise points up."""
    colours = _colours(values, signed=signed)
    largest = float(np.clip(9000 / len(values), 70, 260))
    sizes = largest * (0.12 + 0.88 * np.abs(values) / colours["norm"].vmax)
    for marker, chosen in (("v", values < 0), ("^", values >= 0)) if signed else (("o", np.isfinite(values)),):
        look = {"marker": marker, "edgecolors": style.INK, "linewidths": 0.4, "zorder": 4.5, **colours}
        marks = ax.scatter(points[chosen, 0], points[chosen, 1], s=sizes[chosen], c=values[chosen], **look)
    ax.figure.colorbar(marks, ax=ax, label=textwrap.fill(label, 45), shrink=0.85, aspect=28)


def _draw_links(table: Table, rows: pd.DataFrame, column: str, label: str, ax: "Axes") -> str:
    """A line for each of the stronger pairs of sites, by its stronger way. Gives the words for that."""
    rows = rows[rows["site"] != rows["target"]]
    rows = rows.iloc[np.argsort(-np.abs(rows[column].to_numpy()), kind="stable")]
    pairs = pd.DataFrame(np.sort(rows[["site", "target"]].to_numpy(str), axis=1))
    rows = rows[~pairs.duplicated().to_numpy()]
    total = len(rows)
    rows = rows[rows[column].abs() >= _WEAKEST * rows[column].abs().max()][:_MOST_LINKS][::-1]
    values = rows[column].to_numpy()
    colours = _colours(values, signed=table.is_change)
    ends = np.stack([middles(table, rows[name]) for name in ("site", "target")], axis=1)
    widths = 0.3 + 2.4 * np.abs(values) / colours["norm"].vmax
    lines = require("matplotlib.collections", "plot").LineCollection
    drawn = ax.add_collection(lines(ends, array=values, linewidths=widths, zorder=4, **colours), autolim=False)
    ax.figure.colorbar(drawn, ax=ax, label=textwrap.fill(label, 45), shrink=0.85, aspect=28)
    return f" (the {len(rows):,} {'largest changes' if table.is_change else 'strongest links'} of {total:,})" * (
        len(rows) < total
    )


def plot_on_map(table: Table, column: str | None = None, ax: "Axes | None" = None) -> "Figure":
    """One column of a table, or for a scenario its change, with the ground that changed."""
    by_site = table.related.get("sites", table)
    rows = by_site.frame()
    if not set(by_site.keys) <= {"site", "target", "quantity", "area"}:
        raise InputError(f"{table.kind} has several rows for each site, so it cannot be drawn on the map. Use `plot`.")
    choices = list(rows["quantity"].unique()) if table.is_change else list(by_site.quantities)
    name = column or _SHOWN.get(table.kind, choices[-1])
    if name not in choices:
        raise InputError(f"The table has no column '{name}'. {suggest(str(name), choices)}")
    label = _LABELS.get(name, name.replace("_", " ")).format(table.unit)
    label = f"Change in {label[0].lower()}{label[1:]}" if table.is_change else label[0].upper() + label[1:]
    if table.is_change:
        rows = rows[rows["quantity"] == name]
        name = "change"
    ax, handles = base_map(table.landscapes[0], ax, shapely.get_coordinates(list(outlines(table).values())))
    for habitat, shape in changed_ground(table).items():
        look = {"facecolor": _CHANGED, "edgecolor": _CHANGED, "alpha": 0.55, "linewidth": 1.2, "zorder": 3.5}
        patch = require("matplotlib.patches", "plot").PathPatch(polygon_path([shape]), **look)
        patch.set_label(f"becomes {habitat}")
        handles.append(ax.add_artist(patch))
    title = "Each patch" if table.kind in ("patches", "summary") else table.title
    if "target" in rows:
        title += _draw_links(by_site, rows, name, label, ax)
    else:
        draw_values(ax, middles(by_site, rows["site"]), rows[name].to_numpy(), label, signed=table.is_change)
    ax.set_title(textwrap.fill(title, 60), loc="left", fontsize="medium")
    add_legend_below(ax, handles)
    return style.figure_of(ax)


def plot_sites(landscape: Landscape, values: Mapping[str, float], label: str, *, ax: "Axes | None" = None) -> "Figure":
    """A number for each of some sites."""
    ax, handles = base_map(landscape, ax)
    draw_values(ax, landscape.points_in(values), np.array(list(values.values()), float), label, signed=False)
    add_legend_below(ax, handles)
    return style.figure_of(ax)


def add_legend_below(ax: "Axes", handles: list[Any]) -> None:
    """Under the map, since a colour bar stands beside it."""
    if handles:
        labels = [style.plain(handle.get_label(), 24) for handle in handles]
        below = require("matplotlib.transforms", "plot").offset_copy(ax.transAxes, ax.figure, y=-0.45, units="inches")
        look = {"frameon": False, "fontsize": "small", "ncols": 4, "bbox_transform": below}
        ax.legend(handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), **look)
