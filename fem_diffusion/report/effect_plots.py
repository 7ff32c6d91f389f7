"""Figures of what the covariates do, and of each site's, day's and animal's own values."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion.errors import require
from fem_diffusion.report import style
from fem_diffusion.results.estimates import with_unit
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parameters import link_of
from fem_diffusion.text import levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Rows = Sequence[Mapping[str, Any]]
_MOST_PANELS = 12
_MOST_NAMES = 12
_MOST_SITE_NAMES = 40


def _by(rows: Rows, *keys: str) -> dict[tuple[Any, ...], list[Mapping[str, Any]]]:
    found: dict[tuple[Any, ...], list[Mapping[str, Any]]] = {}
    for row in rows:
        found.setdefault(tuple(row[key] for key in keys), []).append(row)
    return found


def _limits(rows: Rows) -> np.ndarray:
    """(3, rows): the estimates and their limits, with NaN for none."""
    return np.array([[row[key] for row in rows] for key in ("estimate", "lower", "upper")], dtype=float)


def plot_effects(points: Rows, days: Rows, animals: Rows, time_unit: str) -> "Figure":
    """From the rows of an `Effects`: those of its `estimates` and `curves`, its `days` and its `individuals`."""
    panels = [(_covariate, rows) for rows in _by(points, "parameter", "covariate").values()]
    panels += [(_days, rows) for rows in _by(days, "parameter").values()]
    panels += [(_animals, rows) for rows in _by(animals, "parameter").values()]
    panels = panels[:_MOST_PANELS]
    across = 2 if len(panels) == 4 else min(len(panels), 3)
    down = -(-len(panels) // across)
    drawn = style.figure(3.2 * across + 0.6, 2.7 * down)
    for i, (draw, rows) in enumerate(panels):
        ax = style.axes(drawn.add_subplot(down, across, i + 1))
        parameter = rows[0]["parameter"]
        logarithmic = link_of(parameter) == "log" and (_limits(rows) > 0).any()
        if logarithmic:
            ax.set_yscale("log")
        draw(ax, rows)
        if logarithmic:
            style.log_ticks(ax.yaxis, ax.get_ylim())
        elif link_of(parameter) == "logit":
            ax.set_ylim(bottom=0)
        ax.set_ylabel(with_unit(parameter, time_unit))
        ax.tick_params(labelsize="small")
    return drawn


def _on_axis(ax: "Axes", values: Sequence[Any]) -> Any:
    """Numbers as they are, and dates as dates."""
    if not isinstance(values[0], str):
        return values
    dates = require("matplotlib.dates", "plot")
    ticker = require("matplotlib.ticker", "plot")
    days = [datetime.fromisoformat(value) for value in values]
    form = "%d %b" if days[0].year == days[-1].year else "%b %Y"
    ax.xaxis.set(major_locator=ticker.MaxNLocator(4, integer=True), major_formatter=dates.DateFormatter(form))
    return days


def _with_bars(ax: "Axes", x: Any, rows: Rows, index: int, size: float = 4.5, label: str = "") -> None:
    estimate, lower, upper = _limits(rows)
    ax.vlines(x, lower, upper, color=style.COLOURS[index], linewidth=1.2)
    ax.plot(x, estimate, label=label, **style.points(index, size))


def _covariate(ax: "Axes", rows: Rows) -> None:
    """A curve with a band, or a point with a bar at each level; one series for each level of any interacting factor."""
    covariate = rows[0]["covariate"]
    wheres = pd.DataFrame([row["where"] for row in rows])
    varying = [name for name in wheres if name != covariate and wheres[name].nunique() > 1]
    labels = [levels({name: row["where"][name] for name in varying}) for row in rows]
    names = list(dict.fromkeys(wheres[covariate]))
    series = list(dict.fromkeys(labels))
    for i, label in enumerate(series):
        own = [row for row, its in zip(rows, labels, strict=True) if its == label]
        values = [row["where"][covariate] for row in own]
        if rows[0]["has_levels"]:
            shift = 0.5 * ((i + 0.5) / len(series) - 0.5)
            _with_bars(ax, [names.index(value) + shift for value in values], own, i, label=style.plain(label))
        else:
            x = _on_axis(ax, values)
            estimate, lower, upper = _limits(own)
            ax.fill_between(x, lower, upper, color=style.COLOURS[i], alpha=style.BAND, linewidth=0)
            ax.plot(x, estimate, label=style.plain(label), **style.line(i))
    if rows[0]["has_levels"]:
        texts = [f"{name:g}" if isinstance(name, float) else name for name in names]
        style.name_ticks(ax.xaxis, texts, most=_MOST_NAMES, rotation=90 * (sum(map(len, map(str, texts))) > 30))
        ax.set_xlim(-0.6, len(names) - 0.4)
    ax.set_xlabel(style.plain(covariate))
    if len(series) > 1:
        ax.legend(frameon=False, fontsize="x-small")


def _days(ax: "Axes", rows: Rows) -> None:
    _with_bars(ax, _on_axis(ax, [row["where"]["time"] for row in rows]), rows, 0, size=3)
    ax.set_xlabel("day")


def _animals(ax: "Axes", rows: Rows) -> None:
    estimate, lower, upper = _limits(sorted(rows, key=lambda row: row["estimate"]))
    rank = np.arange(1, len(rows) + 1)
    ax.vlines(rank, lower, upper, color=style.BLUE, alpha=style.BAND, linewidth=min(200 / len(rows), 1.2))
    ax.plot(rank, estimate, **style.line(0))
    ax.set_xlabel("animals, in order")


def map_sites(landscape: Landscape, rows: Rows, time_unit: str) -> "Figure":
    """A map for each parameter, with a disc on each site, since most sites are too small to show a colour."""
    colours = require("matplotlib.colors", "plot")
    collections = require("matplotlib.collections", "plot")
    panels = list(_by(rows, "parameter").values())
    west, south, east, north = shapely.total_bounds(list(landscape.sites.values()))
    margin = 0.07 * max(east - west, north - south)
    shape = (north - south + 2 * margin) / (east - west + 2 * margin)
    across = 1 if shape < 0.5 else min(len(panels), 2)
    down = -(-len(panels) // across)
    drawn = style.figure(5.6 * across + 1, (float(np.clip(4.8 * shape, 1.2, 7)) + 0.8) * down, layout="compressed")
    outlines = shapely.get_parts([*landscape.habitats.values(), *landscape.sites.values()])
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(outlines)]
    for i, own in enumerate(panels):
        ax = drawn.add_subplot(down, across, i + 1)
        parameter = own[0]["parameter"]
        names = [row["where"]["site"] for row in own]
        x, y = landscape.points_in(names).T
        estimate = np.ma.masked_less_equal(np.ma.masked_invalid(_limits(own)[0]), 0)
        middle = float(np.ma.median(estimate)) if estimate.count() else 1.0
        ends = (min(estimate.filled(middle).min(), middle / 1.05), max(estimate.filled(middle).max(), middle * 1.05))
        norm = (colours.LogNorm if link_of(parameter) == "log" else colours.Normalize)(*ends)
        ax.add_collection(collections.LineCollection(rings, colors="#BBBBBB", linewidths=0.5))
        size = float(np.clip(2500 / len(names), 25, 110))
        discs = ax.scatter(
            x, y, size, estimate, cmap=style.SEQUENTIAL, norm=norm, edgecolors=style.INK, zorder=3, lw=0.5
        )
        for name, *place in zip(names, x, y, strict=True) if len(names) <= _MOST_SITE_NAMES else ():
            ax.annotate(style.plain(name, 14), tuple(place), (5, 5), textcoords="offset points", fontsize="x-small")
        ax.set(xlim=(west - margin, east + margin), ylim=(south - margin, north + margin), aspect=1)
        ax.set(xlabel="x (m)", ylabel="y (m)")
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize="small")
        bar = drawn.colorbar(discs, label=with_unit(parameter, time_unit), shrink=0.8)
        if link_of(parameter) == "log":
            style.log_ticks(bar.ax.yaxis, ends)
    return drawn
