"""Figures of predictions. Each draws in `ax` or in a new figure, and returns the figure."""

import textwrap
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.errors import require
from fem_diffusion.predict.field import Map
from fem_diffusion.predict.tabulation import Table
from fem_diffusion.report import style
from fem_diffusion.report.network_plots import plot_on_map
from fem_diffusion.report.overview import add_legend, draw_habitats, draw_sites
from fem_diffusion.study.landscape import Landscape

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WORDS = {
    "natal": "in the natal site",
    "other": "in other sites",
    "dispersing": "dispersing",
    "left": "left the map",
    "alive": "still alive",
}
_MOST_PANELS = 6
_MOST_LABELS = 40
_MOST_IN_MATRIX = 20
"""The links between more sites than this are drawn on the map."""
DECADES = 4
"""The range of a map's colours, in powers of ten."""


def plot_table(table: Table, ax: "Axes | None" = None) -> "Figure":
    """The figure that suits a table."""
    if "time" in table.keys:
        return plot_occupancy_over_time(table, ax)
    if table.kind == "distances":
        return plot_kernel(table, ax)
    many_links = "target" in table.keys and table.keys["target"].nunique() > _MOST_IN_MATRIX
    if many_links or table.kind in ("patches", "summary"):
        return plot_on_map(table, None, ax)
    if "target" in table.keys:
        return plot_matrix(table, ax)
    return plot_occupancy(table, ax)


def _long(table: Table) -> pd.DataFrame:
    """The keys with `series, value, lower, upper`: of a scenario's change, or else of every quantity."""
    lower, upper = table.limits() if len(table.draws) else (table.estimate, table.estimate)
    shown = [len(table.quantities) - 1] if table.is_change else range(len(table.quantities))
    long = pd.concat(
        table.keys.assign(series=table.quantities[i], value=table.estimate[:, i], lower=lower[:, i], upper=upper[:, i])
        for i in shown
    )
    names = long["fate"] if "fate" in long else long["quantity"] if table.is_change else long["series"]
    places = long["habitat"] if "habitat" in long else [""] * len(long)
    words = [
        f"in {style.plain(place)}" if place else _WORDS.get(name, name)
        for name, place in zip(names, places, strict=True)
    ]
    return long.assign(series=words)


def _measure(table: Table) -> str:
    measure = f"{table.unit}s" if table.kind in ("occupancy", "site_times") else "probability"
    return f"Change in {measure}" if table.is_change else measure.capitalize()


def _title(ax: "Axes", text: str, width: int = 70) -> None:
    ax.set_title(textwrap.fill(text, width), loc="left", fontsize="medium")


def plot_occupancy(table: Table, ax: "Axes | None" = None) -> "Figure":
    """A row for each release: stacked bars of its times or fates, or with intervals or a change, a point for each."""
    long = _long(table)
    sites = pd.Index(table.keys["site"].unique())
    stacked = not table.is_change and not len(table.draws)
    ax = style.axes(ax, 7, 1.7 + (0.22 if stacked else 0.32) * min(len(sites), _MOST_LABELS))
    groups = long.groupby("series", sort=False)
    left = np.zeros(len(sites))
    for i, (name, rows) in enumerate(groups):
        y = sites.get_indexer(rows["site"])
        if stacked:
            ax.barh(y, rows["value"], 0.75, left=left[y], label=name, linewidth=0, **style.bars(i))
            left[y] += rows["value"]
        else:
            y = y + 0.6 * ((i + 0.5) / len(groups) - 0.5)
            ax.hlines(y, rows["lower"], rows["upper"], color=style.points(i)["color"], linewidth=1.3)
            ax.plot(rows["value"], y, label=name, **style.points(i))
    if not stacked:
        ax.axvline(0, color=style.GREY, linewidth=0.8, zorder=0)
        for row in range(1, len(sites), 2):
            ax.axhspan(row - 0.5, row + 0.5, color=style.PALE, alpha=0.4, linewidth=0, zorder=-1)
    style.name_ticks(ax.yaxis, sites)
    intervals = ", with 95% intervals" * bool(len(table.draws))
    ax.set(ylim=(len(sites) - 0.5, -0.5), xlabel=_measure(table) + intervals, ylabel="Release")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    _title(ax, table.title, 60)
    return style.figure_of(ax)


def plot_occupancy_over_time(table: Table, ax: "Axes | None" = None) -> "Figure":
    """The paper's Fig. 5, with any intervals: a panel for each of the first six releases, or in `ax` the first."""
    long = _long(table)
    sites = table.keys["site"].unique()
    panels = [ax] if ax is not None else _panels(min(len(sites), _MOST_PANELS), 3.4, 3.0)
    for panel, site in zip(panels, sites, strict=False):
        for i, (name, rows) in enumerate(long[long["site"] == site].groupby("series", sort=False)):
            panel.plot(rows["time"], rows["value"], label=name, **style.line(i))
            band = {"color": style.line(i)["color"], "alpha": style.BAND, "linewidth": 0}
            panel.fill_between(rows["time"], rows["lower"], rows["upper"], **band)
        style.axes(panel).set(xlabel=f"{table.unit.capitalize()}s since release", ylabel=_measure(table))
        panel.margins(x=0)
        panel.set_ylim(*(() if table.is_change else (0, 1)))
        _title(panel, f"Released in {style.plain(site)}")
        if ax is None:
            panel.label_outer()
    panels[0].legend(frameon=False, fontsize="small")
    if ax is None and len(sites) > len(panels):
        style.figure_of(panels[0]).suptitle(f"The first {len(panels)} of {len(sites)} releases", fontsize="medium")
    return style.figure_of(panels[0])


def plot_kernel(table: Table, ax: "Axes | None" = None) -> "Figure":
    """The share that ends beyond each distance, beside the recaptured animals' own moves, on a log scale."""
    ax = style.axes(ax, 6.5, 4.2)
    mean = table.related.get("overall", table)
    frame = mean.frame()
    if mean is not table and not table.is_change:
        each = table.estimate.reshape(-1, len(frame))
        band: dict[str, Any] = {
            "color": style.PALE,
            "alpha": 0.6,
            "linewidth": 0,
            "label": "the range among the releases",
        }
        ax.fill_between(frame["distance"], each.min(axis=0), each.max(axis=0), **band)
    names = (
        {"before": "before", "after": "after"} if table.is_change else {"beyond": "predicted, from release to death"}
    )
    for i, (name, label) in enumerate(names.items()):
        look = style.line(i)
        label += ", with 95% interval" * bool(len(table.draws))
        ax.plot(frame["distance"], frame[name], marker=style.MARKERS[i], markersize=3.5, label=label, **look)
        if len(table.draws):
            lower, upper = (frame[f"{name}_{side}"] for side in ("lower", "upper"))
            ax.fill_between(frame["distance"], lower, upper, color=look["color"], alpha=style.BAND, linewidth=0)
    least = frame[list(names)].to_numpy().min()
    unseen = ""
    if table.observed is not None and len(table.observed):
        unseen = ". Observed moves are shorter, since they miss what lies beyond the sites and after the last capture."
        moves = np.sort(table.observed)
        seen = f"observed, from first to last capture ({len(moves):,} animals)"
        shares = np.arange(len(moves), 0, -1) / len(moves)
        ax.step(np.append(0, moves), np.append(1, shares), where="pre", color=style.INK, linewidth=1, label=seen)
        least = min(least, shares[-1])
    limits = (max(least / 2, 1e-4), 1.1)
    ax.set(yscale="log", ylim=limits, xlabel="Distance from the release (m)", ylabel="Share that ends farther away")
    ax.set_xlim(left=0)
    style.log_ticks(ax.yaxis, limits)
    ax.legend(frameon=False, fontsize="small")
    _title(ax, f"The dispersal kernel{unseen}", 75)
    return style.figure_of(ax)


def _panels(count: int, width: float, height: float) -> list["Axes"]:
    """Axes with shared scales, each of about that size in inches."""
    rows = 1 + (count > 3)
    across = -(-count // rows)
    figure = style.figure(across * width + 1.2, rows * height + 0.5)
    panels = list(figure.subplots(rows, across, sharex=True, sharey=True, squeeze=False).flat)
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def plot_matrix(table: Table, ax: "Axes | None" = None) -> "Figure":
    """A site-to-site table as colours: on a log scale, or for a scenario's change, blue for more and red for less."""
    colors = require("matplotlib.colors", "plot")
    wide = table.matrix()
    ax = style.axes(ax, 6.5, 2.2 + 3.4 * min(len(wide) / wide.shape[1], 1))
    values = wide.to_numpy()
    top = max(np.abs(values).max(), 1e-12)
    if table.is_change:
        image = ax.imshow(values, cmap="RdBu", norm=colors.CenteredNorm(halfrange=top), aspect="auto")
        rows, columns = np.nonzero(values < -0.1 * top)
        ax.plot(columns, rows, "_", color=style.INK, markersize=min(6, 150 / wide.shape[1]))
    else:
        norm = colors.LogNorm(top / 1e3, top, clip=True)
        image = ax.imshow(np.maximum(values, top / 1e3), cmap=style.SEQUENTIAL, norm=norm, aspect="auto")
    style.name_ticks(ax.yaxis, wide.index)
    style.name_ticks(ax.xaxis, wide.columns, rotation=90 * (wide.shape[1] > 20 or max(map(len, wide.columns)) > 2))
    ax.set(xlabel="Target", ylabel="Release")
    _title(ax, table.title, 60)
    label = _measure(table) + " (a dash marks a fall)" * table.is_change
    ax.figure.colorbar(image, ax=ax, label=label, extend="neither" if table.is_change else "min")
    return style.figure_of(ax)


def plot_map(predicted: Map, ax: "Axes | None" = None, *, layer: int | None = None, cells: int = 500) -> "Figure":
    """The paper's Fig. 4, on a log scale: one `layer`, or up to six, or in `ax` the last. Far, empty ground is cut."""
    count = len(predicted.times)
    layers = np.unique(np.linspace(0, count - 1, _MOST_PANELS).round().astype(int))
    layers = np.array([layer]) if layer is not None else layers[-1:] if ax is not None else layers
    means = predicted.means()[:, layers]
    mesh = predicted.fields["estimate"].space.mesh
    amounts = np.maximum(means, 1e-300) * mesh.areas[:, None]
    top = max(
        np.quantile(*pair[:1], 0.9, weights=pair[1], method="inverted_cdf")
        for pair in zip(means.T, amounts.T, strict=True)
    )
    top = max(top, 1e-30)
    low = top / 10**DECADES
    corners = mesh.points[mesh.triangles[means.max(axis=1) >= min(low, means.max())]].reshape(-1, 2)
    grid = predicted.grid(within=(corners.min(axis=0), corners.max(axis=0)), cells=cells if len(layers) < 3 else 350)
    west, east, south, north = grid.extent
    width = 5.6 if len(layers) == 1 else 3.5
    panels = (
        [ax]
        if ax is not None
        else _panels(len(layers), width, width * np.clip((north - south) / (east - west), 0.4, 1.4))
    )
    norm = require("matplotlib.colors", "plot").LogNorm(low, top, clip=True)
    for panel, i in zip(panels, layers, strict=True):
        image = panel.imshow(np.maximum(grid.values[i], low), extent=grid.extent, cmap=style.SEQUENTIAL, norm=norm)
        _draw_outlines(predicted, panel, labels=len(layers) == 1)
        panel.set(xlim=(west, east), ylim=(south, north), xlabel="x (m)", ylabel="y (m)")
        when = (
            f"{predicted.times[i]:.4g} {predicted.unit}{'s' * int(predicted.times[i] != 1)} after"
            if predicted.kind == "density"
            else f"{predicted.title}, after"
        )
        _title(panel, f"{when} a release at {style.plain(predicted.release.name)} (★)", int(12 * width))
        if ax is None:
            panel.label_outer()
    if ax is None:
        style.figure_of(panels[0]).set_layout_engine("compressed")
    panels[0].figure.colorbar(image, ax=panels, label=predicted.measure.capitalize(), extend="both", aspect=28)
    return style.figure_of(panels[0])


def _draw_outlines(predicted: Map, ax: "Axes", *, labels: bool) -> None:
    landscape = predicted.landscape
    release = predicted.release
    edges = [
        shapely.get_coordinates(ring)
        for ring in shapely.get_rings(shapely.get_parts(list(landscape.habitats.values())))
    ]
    ax.add_artist(
        require("matplotlib.collections", "plot").LineCollection(edges, colors=style.INK, linewidths=0.3, alpha=0.5)
    )
    draw_sites(landscape, ax, labels=labels)
    x, y = release.point or list(landscape.sites.values())[release.site].point_on_surface().coords[0]
    ax.plot(x, y, "*", color="white", markeredgecolor=style.INK, markeredgewidth=0.5, markersize=8, zorder=6)
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=4)
    ax.tick_params(labelsize="small")


def plot_scenario(before: Landscape, after: Landscape) -> "Figure":
    """The map before and after an edit, with the same colour for the same habitat."""
    west, south, east, north = shapely.total_bounds(list(before.habitats.values()))
    figure = style.figure(11, 1 + 4.3 * float(np.clip((north - south) / (east - west), 0.3, 1.4)))
    figure.set_layout_engine("compressed")
    entries: dict[str, Any] = {}
    palette = draw_habitats(replace(before, habitats=after.habitats | before.habitats), style.figure().subplots())
    looks: dict[Any, Any] = {patch.get_label(): patch for patch in palette}
    for panel, title, landscape in zip(figure.subplots(1, 2), ("Before", "After"), (before, after), strict=True):
        patches: list[Any] = draw_habitats(landscape, panel)
        for patch in (patch for patch in patches if patch.get_label() in looks):
            patch.set(facecolor=looks[patch.get_label()].get_facecolor(), hatch=looks[patch.get_label()].get_hatch())
            entries[patch.get_label()] = patch
        draw_sites(landscape, panel)
        _title(panel, title)
    add_legend(panel, list(entries.values()))
    return figure
