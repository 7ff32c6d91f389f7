"""Each group's own estimates under a model with random effects, such as each species'."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from fem_diffusion.report import style
from fem_diffusion.results.estimates import with_unit
from fem_diffusion.study.parameters import link_of
from fem_diffusion.text import levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Rows = Sequence[Mapping[str, Any]]
_MOST_NAMES = 60
_MOST_SERIES = 4


def _is_of(row: Mapping[str, Any], grouping: str, spreads: Rows) -> bool:
    """Whether a row is of one group's own value. That of a group within it, as of a:b within a, is not."""
    named = set(row["where"])
    own = set(grouping.split(":"))
    others = [set(one["where"]["group"].split(":")) for one in spreads if one["parameter"] == f"sd({row['parameter']})"]
    return grouping != "time" and own <= named and not any(own < other <= named for other in others)


def _group(row: Mapping[str, Any], grouping: str) -> str:
    """The name of a row's group."""
    values = (row["where"][name] for name in grouping.split(":"))
    return " / ".join(f"{value:g}" if isinstance(value, float) else value for value in values)


def by_grouping(rows: Rows) -> dict[str, dict[str, list[Mapping[str, Any]]]]:
    """The rows of estimates that are a group's own, by grouping and then by parameter."""
    found: dict[str, dict[str, list[Mapping[str, Any]]]] = {}
    spreads = [row for row in rows if row["parameter"].startswith("sd(")]
    for spread in spreads:
        parameter = spread["parameter"][3:-1]
        name = spread["where"]["group"]
        if own := [row for row in rows if row["parameter"] == parameter and _is_of(row, name, spreads)]:
            found.setdefault(name, {})[parameter] = own
    return found


def _panel(ax: "Axes", rows: Rows, name: str, order: list[Any]) -> None:
    """A series for each value of the covariates that vary within a group."""
    pairs = {key: {(_group(row, name), row["where"].get(key)) for row in rows} for key in rows[0]["where"]}
    labels = [levels({key: row["where"].get(key) for key in pairs if len(pairs[key]) > len(order)}) for row in rows]
    shown = list(dict.fromkeys(labels))[:_MOST_SERIES]
    for i, label in enumerate(shown):
        own = [row for row, its in zip(rows, labels, strict=True) if its == label and row["estimate"] is not None]
        heights = [order.index(_group(row, name)) + 0.7 * ((i + 0.5) / len(shown) - 0.5) for row in own]
        for y, row in zip(heights, own, strict=True):
            if row["lower"] is not None and row["upper"] is not None:
                ax.plot([row["lower"], row["upper"]], [y, y], color=style.COLOURS[i], linewidth=1.2)
        ax.plot([row["estimate"] for row in own], heights, label=style.plain(label), **style.points(i, 4))
    if all(row["estimate"] is None for row in rows):
        ax.text(0.5, 0.5, "not determined", transform=ax.transAxes, ha="center", va="center", color=style.GREY)
        ax.set_xticks([])
    elif len(shown) > 1:
        ax.legend(frameon=False, fontsize="x-small", loc="lower left", bbox_to_anchor=(0, 1))


def _scale_for_positive(ax: "Axes", rows: Rows) -> None:
    """A log axis, unless it would lose an estimate that is on its boundary, at 0, or have none to show."""
    estimates = [row["estimate"] for row in rows if row["estimate"] is not None]
    if min(estimates, default=0) > 0:
        ax.set_xscale("log")
        style.log_ticks(ax.xaxis, ax.get_xlim())
    else:
        right = ax.get_xlim()[1]
        ax.set_xlim(-0.03 * right, right)


def plot_groups(rows: Rows, time_unit: str) -> "Figure":
    """A panel for each random effect, with the groups in the order of the first panel's estimates."""
    found = by_grouping(rows)
    orders = {}
    for name, panels in found.items():
        first = sorted(next(iter(panels.values())), key=lambda row: row["estimate"] or 0)
        orders[name] = list(dict.fromkeys(_group(row, name) for row in first))
    heights = [0.9 + 0.19 * min(len(order), _MOST_NAMES) for order in orders.values()]
    across = max(map(len, found.values()))
    drawn = style.figure(2.0 + 2.4 * across, sum(heights))
    grid = drawn.add_gridspec(len(found), across, height_ratios=heights)
    for down, (name, panels) in enumerate(found.items()):
        for i, (parameter, own) in enumerate(panels.items()):
            ax = style.axes(drawn.add_subplot(grid[down, i]))
            _panel(ax, own, name, orders[name])
            ax.set(ylim=(-0.7, len(orders[name]) - 0.3), xlabel=with_unit(parameter, time_unit))
            if link_of(parameter) == "log":
                _scale_for_positive(ax, own)
            style.name_ticks(ax.yaxis, orders[name], most=_MOST_NAMES, length=30)
            ax.tick_params(labelsize="small", labelleft=not i)
            ax.set_ylabel("" if i else style.plain(name))
    return drawn
