"""Figures of a fit: its estimates, the trade-off between D and k, profiles, and the ranking of models."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.quantities import Quantity
from fem_diffusion.inference.results.wald import Z95
from fem_diffusion.report import style
from fem_diffusion.report.group_plots import by_grouping
from fem_diffusion.results.estimates import unit as unit_of
from fem_diffusion.results.estimates import with_unit
from fem_diffusion.study.data import PARAMETERS
from fem_diffusion.study.parameters import DERIVED, facts, link_of
from fem_diffusion.text import figure, levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Rows = Sequence[Mapping[str, Any]]
_SPREADS = [f"sd({name})" for name in (*PARAMETERS, "share")]
MEANINGS = {name: facts(name).meaning for name in (*PARAMETERS, "share", *_SPREADS, "signal", *DERIVED)}
MOST_PAIRS = 4
_MOST_LEVELS = 30
_MOST_DRAWS = 2000


def plot_estimates(rows: Rows, time_unit: str) -> "Figure":
    """A panel for each parameter. A line runs to the edge on the side where an interval has no limit."""
    of_groups = [row for panels in by_grouping(rows).values() for own in panels.values() for row in own]
    rows = [row for row in rows if row["estimate"] is not None and row not in of_groups]
    groups = {name: own for name in MEANINGS if (own := [row for row in rows if row["parameter"] == name])}
    if not groups:
        raise InputError("The model fixes every parameter, so there are no estimates to draw.")
    heights = [0.1 + 0.24 * min(len(own), _MOST_LEVELS) for own in groups.values()]
    drawn = style.figure(7.5, sum(heights) + 0.62 * len(groups))
    panels = drawn.subplots(len(groups), height_ratios=heights, squeeze=False)[:, 0]
    for ax, (name, own) in zip(panels, groups.items(), strict=True):
        known = [row[key] for row in own for key in ("estimate", "lower", "upper") if row[key]] or [1.0]
        linear = link_of(name) == "logit" or name.startswith("sd(")
        limits = (0.0 if linear else min(known) / 1.3, 1.0 if link_of(name) == "logit" else max(known) * 1.3)
        if link_of(name) == "identity":
            reach = 1.3 * float(np.abs(known).max())
            linear = True
            limits = (-reach, reach)
        for y, row in enumerate(own):
            ends = [
                edge if row[key] is None else row[key] for key, edge in zip(("lower", "upper"), limits, strict=True)
            ]
            bounded = row["lower"] is not None and row["upper"] is not None
            ax.plot(ends, [y, y], color=style.BLUE, linestyle="-" if bounded else ":", linewidth=1.6)
            ax.plot(row["estimate"], y, **style.points(0), markerfacecolor=style.BLUE if bounded else "white")
        style.axes(ax).set(xscale="linear" if linear else "log", xlim=limits, ylim=(len(own) - 0.4, -0.6))
        if not linear:
            style.log_ticks(ax.xaxis, limits)
        style.name_ticks(ax.yaxis, [levels(row["where"]) or "all" for row in own], most=_MOST_LEVELS, length=40)
        ax.set_title(f"{MEANINGS[name]}, {with_unit(name, time_unit)}", loc="left", fontsize="medium")
        ax.tick_params(labelsize="small")
    return drawn


def trade_off_pairs(result: FitResult) -> list[tuple[Quantity, Quantity]]:
    """Each estimated D with the estimated k that holds for the same animal in the same habitat."""
    free = quantities.parameters(result.design, groups=False)
    products = {tuple(each.vector) for each in quantities.derived(result.design) if each.parameter == "D*k"}
    Ds, ks = ([each for each in free if each.parameter == name] for name in ("D", "k"))
    return [(D, k) for D in Ds for k in ks if tuple(D.vector + k.vector) in products]


def correlation(result: FitResult, D: Quantity, k: Quantity) -> float | None:
    """Of log D with log k, or None if the data do not determine both."""
    first, second = (result.information.error(each.vector) for each in (D, k))
    return float(D.vector @ result.information.covariance @ k.vector / (first * second)) if first and second else None


def plot_trade_off(result: FitResult, thetas: np.ndarray | None = None, ax: "Axes | None" = None) -> "Figure":
    """The joint uncertainty of D and k: a panel for each of the first four pairs, or in `ax` the first."""
    if not (pairs := trade_off_pairs(result)[:MOST_PAIRS]):
        raise InputError(f"The model '{result.name}' does not estimate both D and k, so they have no trade-off.")
    across = min(len(pairs), 2)
    down = -(-len(pairs) // 2)
    panels = [ax] if ax is not None else []
    if ax is None:
        drawn = style.figure(6.0 if across == 1 else 9.0, 4.0 * down)
        panels = [drawn.add_subplot(down, across, i + 1) for i in range(len(pairs))]
    for panel, pair in zip(panels, pairs, strict=False):
        _trade_off(style.axes(panel), result, *pair, thetas)
    return style.figure_of(panels[0])


def _trade_off(ax: "Axes", result: FitResult, D: Quantity, k: Quantity, thetas: np.ndarray | None) -> None:
    information = result.information
    vectors = np.array([D.vector, k.vector])
    centre = np.array([D.link(result.theta), k.link(result.theta)])
    reach = np.full(2, np.log(30))
    if correlation(result, D, k) is not None:
        covariance = vectors @ information.covariance @ vectors.T
        angle = np.linspace(0, 2 * np.pi, 200)
        values, axes = np.linalg.eigh(covariance)
        circle = (axes * np.sqrt(np.maximum(values, 0))) @ [np.cos(angle), np.sin(angle)]
        for share, dashes in ((0.95, "-"), (0.5, "--")):
            outline = np.exp(centre[:, None] + np.sqrt(-2 * np.log(1 - share)) * circle)
            ax.plot(*outline, dashes, color=style.BLUE, linewidth=1.6, label=f"{share:.0%} region (Wald)")
        reach = 3.6 * np.sqrt(np.diag(covariance))
    low = centre - reach
    high = centre + reach
    if thetas is not None:
        logs = np.array([each.link(thetas[:: -(-len(thetas) // _MOST_DRAWS)]) for each in (D, k)])
        dots: dict[str, Any] = {"color": style.GREY, "markersize": 3, "markeredgewidth": 0, "alpha": 0.6, "zorder": 1}
        ax.plot(*np.exp(logs), "o", label=f"{logs.shape[1]:,} draws", **dots)
        low = np.minimum(low, logs.min(axis=1) - 0.05)
        high = np.maximum(high, logs.max(axis=1) + 0.05)
    x = np.exp([low[0], high[0]])
    product = np.exp(centre.sum())
    ax.plot(x, product / x, ":", color=style.RED, linewidth=1.6, label=f"D·k = {figure(product, 3)}")
    if error := information.error(D.vector + k.vector):
        spread = np.exp(Z95 * error)
        band: dict[str, Any] = {"color": style.RED, "alpha": 0.12, "linewidth": 0, "zorder": 0}
        ax.fill_between(x, product / x / spread, product / x * spread, label="95% interval of D·k", **band)
    ax.plot(*np.exp(centre), "P", color=style.INK, markeredgecolor="white", markersize=9, label="estimate")
    y = np.exp([low[1], high[1]])
    unit = unit_of("D", result.data.records.unit)
    ax.set(xscale="log", yscale="log", xlim=x, ylim=y)
    ax.set(xlabel=f"{style.plain(D.label, 50)} ({unit})", ylabel=style.plain(k.label, 50))
    style.log_ticks(ax.xaxis, tuple(x))
    style.log_ticks(ax.yaxis, tuple(y))
    ax.legend(frameon=False, fontsize="small", loc="upper right")


def plot_profile(points: pd.DataFrame, best: float) -> "Figure":
    """Each quantity's profile log-likelihood, below its maximum, with the level of the 95% interval."""
    if points.empty:
        raise InputError("The profile holds no points. Run `profile` again to finish it.")
    curves = points.groupby("quantity", sort=False)
    across = min(len(curves), 3)
    down = -(-len(curves) // 3)
    drawn = style.figure(3.1 * across + 0.4, 2.5 * down)
    for i, (label, rows) in enumerate(curves):
        ax = style.axes(drawn.add_subplot(down, across, i + 1))
        ax.axhline(-(Z95**2) / 2, color=style.RED, linestyle="--", linewidth=1)
        ax.plot(rows["value"], rows["loglik"] - best, marker="o", markersize=3, **style.line(0))
        ax.set(ylim=(-4, 0.3), xlabel=style.plain(label), ylabel="" if i % 3 else "Log-likelihood")
        if link_of(str(label).partition(" (")[0]) != "identity":
            ax.set_xscale("log")
            style.log_ticks(ax.xaxis, ax.get_xlim())
        ax.tick_params(labelsize="small")
    return drawn


def plot_comparison(models: Rows, ax: "Axes | None" = None) -> "Figure":
    """Each model's AIC above the best, with its Akaike weight."""
    ax = style.axes(ax, 6.5, 0.9 + 0.34 * len(models))
    deltas = [row["delta"] for row in models]
    bars = ax.barh(range(len(models)), deltas, 0.6, color=style.BLUE)
    ax.bar_label(bars, [f"{row['delta']:.1f} (weight {row['weight']:.2f})" for row in models], padding=4, size="small")
    style.name_ticks(ax.yaxis, [row["model"] for row in models], length=30)
    ax.set(xlim=(0, 1.4 * max([*deltas, 4])), ylim=(len(models) - 0.4, -0.6), xlabel="AIC above the best model's")
    return style.figure_of(ax)
