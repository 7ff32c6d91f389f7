"""The animals in the sites through the season."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from fem_diffusion.errors import require
from fem_diffusion.report import style
from fem_diffusion.results.estimates import interval
from fem_diffusion.text import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_GROUPS = 4
"""Of more, as of species, only the sum is drawn."""


def _times(rows: pd.DataFrame, ax: "Axes", time_unit: str) -> pd.Series:
    """The rounds' times, with the axis set up for them."""
    if not isinstance(rows["time"].iloc[0], str):
        ax.set_xlabel(f"Time ({style.plain(time_unit)}s)")
        return rows["time"]
    dates = require("matplotlib.dates", "plot")
    locator = dates.AutoDateLocator(maxticks=8)
    ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    return pd.to_datetime(rows["time"], format="ISO8601")


def _season(ax: "Axes", rows: pd.DataFrame, series: int, label: str, time_unit: str) -> None:
    time = _times(rows, ax, time_unit)
    look = style.line(series)
    limits = (rows[side].astype(float) for side in ("lower", "upper"))
    ax.fill_between(time, *limits, color=look["color"], alpha=style.BAND, linewidth=0)
    ax.plot(
        time, rows["estimate"], marker=style.MARKERS[series % len(style.MARKERS)], markersize=3, label=label, **look
    )
    if "caught" in rows:
        ax.plot(time, rows["caught"], "x", color=style.INK, markersize=4, label="caught")
    ax.set_ylabel("Animals")


def _recruitment(ax: "Axes", rows: pd.DataFrame, time_unit: str) -> None:
    time = _times(rows, ax, time_unit)[1:]
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.vlines(time, *(rows[side][1:].astype(float) for side in ("lower", "upper")), color=style.BLUE, linewidth=1.2)
    ax.plot(time, rows["estimate"][1:], **style.points(0))
    ax.set_ylabel("New on a hectare")


def plot_abundance(
    tables: Mapping[str, pd.DataFrame], total: dict[str, Any], time_unit: str, ax: "Axes | None" = None
) -> "Figure":
    """From `Abundance.tables`. Unless `ax` is given, each part has a panel, or one study its groups and recruitment."""
    present = tables["present"]
    joint = "part" in present
    parts = list(present.groupby("part", sort=False)) if joint else [("", present)]
    groups = list(tables["present_by_group"].groupby("where")) if len(tables["present_by_group"]) and not joint else []
    groups = groups if 1 < len(groups) <= _MOST_GROUPS else []
    panels = [ax] * len(parts)
    if ax is None:
        count = len(parts) if joint else 2 + bool(groups)
        panels = style.figure(6.5, 1 + 2.1 * count).subplots(count, 1, sharex=not joint, squeeze=False)[:, 0].tolist()
    drawn = [style.axes(panel) for panel in panels]
    for number, (name, rows) in enumerate(parts):
        label = f"in the sites of {style.plain(name)}" if name else "in the sites"
        _season(drawn[number], rows, number * (ax is not None), f"{label}, with 95% interval", time_unit)
    if ax is None and not joint:
        for number, (where, rows) in enumerate(groups, 1):
            _season(drawn[1], rows, number, style.plain(where), time_unit)
        _recruitment(drawn.pop(), tables["recruitment"], time_unit)
        for panel in drawn:
            panel.set_xlabel("")
    for panel in dict.fromkeys(drawn):
        panel.set_ylim(0, 1.25 * panel.get_ylim()[1])  # room for the legend
        panel.legend(frameon=False, fontsize="small", loc="upper left", ncols=3)
    title = f"{figure(total['estimate'], 3)} animals were there to be caught (95% interval {interval(total)})"
    drawn[0].set_title(title, loc="left", fontsize="medium")
    return style.figure_of(drawn[0])
