"""The animals in the sites through the season."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from fem_diffusion.errors import require
from fem_diffusion.report import style
from fem_diffusion.results.estimates import interval
from fem_diffusion.text import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _season(ax: "Axes", rows: pd.DataFrame, series: int, label: str, time_unit: str) -> None:
    dated = isinstance(rows["time"].iloc[0], str)
    time = pd.to_datetime(rows["time"], format="ISO8601") if dated else rows["time"]
    look = style.line(series)
    limits = (rows[side].astype(float) for side in ("lower", "upper"))
    ax.fill_between(time, *limits, color=look["color"], alpha=style.BAND, linewidth=0)
    ax.plot(time, rows["estimate"], marker=style.MARKERS[0], markersize=3, label=label, **look)
    ax.plot(time, rows["caught"], label="caught", **style.points(series + 1, 3.5))
    ax.set(xlabel="" if dated else f"Time ({style.plain(time_unit)}s)", ylabel="Animals")
    if dated:
        dates = require("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def plot_abundance(
    present: list[dict[str, Any]], total: dict[str, Any], time_unit: str, ax: "Axes | None" = None
) -> "Figure":
    """From the rows of `Abundance.present`. Parts get a panel each, unless `ax` is given."""
    table = pd.DataFrame(present)
    parts = list(table.groupby("part", sort=False)) if "part" in table else [("", table)]
    shared = ax is not None
    panels: Any = (
        [ax] * len(parts)
        if shared
        else style.figure(6.5, 1.5 + 2.3 * len(parts)).subplots(len(parts), 1, squeeze=False)[:, 0]
    )
    for number, (panel, (name, rows)) in enumerate(zip(panels, parts, strict=True)):
        label = f"in the sites of {style.plain(name)}" if name else "in the sites"
        _season(style.axes(panel), rows, 2 * number * shared, f"{label}, with 95% interval", time_unit)
    for panel in dict.fromkeys(panels):
        panel.set_ylim(bottom=0)
        panel.legend(frameon=False, fontsize="small")
    panels[0].set_title(f"{figure(total['estimate'])} animals in all (95% interval {interval(total)})", loc="left")
    return style.figure_of(panels[0])
