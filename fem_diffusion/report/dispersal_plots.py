"""Figures of the dispersal rate from counts, like those of Schneeberger & Jansen (2006), and of the link."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fem_diffusion import census
from fem_diffusion.census.profile import allowed_drop
from fem_diffusion.errors import InputError, require
from fem_diffusion.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SERIES = 12
_MOST_LABELS = 30


def plot_dispersal(result: Any) -> "Figure":
    """Draw what any of the dispersal methods returns, or a `Link`.

    Args:
        result: The result, such as that of `census.fit_dispersal`.

    Returns:
        The Matplotlib figure.

    Example:
        >>> counts = fd.census.simulate_dispersal(fd.census.Connectivity.ring(8), a=0.7, m=0.2, censuses=40)
        >>> figure = fd.plots.census_dispersal(fd.census.fit_dispersal(counts, "ring"))
    """
    layouts: dict[str, Any] = {
        "DispersalFit": ((10.5, 3.4), (_series, _modes, _replicates)),
        "StructuredDispersalFit": ((9, 3.4), (_growth, _rates)),
        "ConnectivityComparison": ((9, 3.4), (_ranks, _candidates)),
        "DispersalPower": ((9, 3.6), (_precision, _power)),
        "Link": ((9.5, 4.2), (_destinations, _fates)),
    }
    if (kind := type(result).__name__) not in layouts:
        raise InputError(f"A {kind} is not a result of the dispersal methods. Give a fit, a comparison or a link.")
    size, panels = layouts[kind]
    if kind == "DispersalFit" and result.profiles is not None:
        panels = (_series, _modes, _profile_of_m, *([] if result.scale is None else [_profile_of_scale]))
        size = (3.5 * len(panels), 3.6)
    drawn = style.figure(*size)
    for panel, ax in zip(panels, drawn.subplots(1, len(panels)), strict=True):
        panel(result, style.axes(ax))
    return drawn


def _series(fit: "census.DispersalFit", ax: "Axes") -> None:
    """Fig. 3a."""
    counts = fit.counts
    for j in range(min(len(counts.sites), _MOST_SERIES)):
        ax.plot(counts.times, counts.values[:, j], color=style.COLOURS[j % len(style.COLOURS)], linewidth=0.6)
    some = f", first {_MOST_SERIES} sites" if len(counts.sites) > _MOST_SERIES else ""
    ax.set(xlabel="Time", ylabel=f"Count{some}")


def _modes(fit: "census.DispersalFit", ax: "Axes") -> None:
    """Fig. 3b. Of complex values it shows the real parts, which lie on the same line."""
    eigenvalues = fit.modes["eigenvalue"].to_numpy()
    found = fit.modes["l"].to_numpy()
    line = np.linspace(eigenvalues.real.min(), 0, 50)
    ax.plot(line[[0, -1]], [fit.a, fit.a], color=style.GREY, linestyle=":", label="No dispersal")
    if fit.settings.get("continuous"):
        ax.plot(line, fit.a * np.exp(fit.m * line), label="a exp(m λ)", **style.line(0))
    else:
        ax.plot(line, fit.a * (1 + fit.m * line), label="a (1 + m λ)", **style.line(0))
    if "expected" in fit.modes:
        ax.plot(
            eigenvalues.real,
            fit.modes["expected"].to_numpy().real,
            label="Expected in the counts",
            **style.line(1, 1.2),
        )
    ax.scatter(eigenvalues.real, found.real, s=22 * np.minimum(fit.modes["modes"], 8), color=style.RED, zorder=3)
    part = ", real part" if np.iscomplex(eigenvalues).any() else ""
    ax.set(xlabel=f"Eigenvalue λ of the connectivity{part}", ylabel=f"The mode's autocorrelation{part}")
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small")


def _replicates(fit: "census.DispersalFit", ax: "Axes") -> None:
    """Fig. 4a."""
    draws = fit.replicates["m"].dropna()
    low, high = np.quantile(draws, [0.002, 0.998]) if len(draws) else (0, 1)
    ax.hist(draws, bins=35, range=(low, high), color=style.GREY, alpha=0.6)
    ax.axvspan(fit.m_lower, fit.m_upper, color=style.BLUE, alpha=style.BAND / 2, label=_level(fit))
    ax.axvline(fit.m, label="Estimate", **style.line(0))
    ax.axvline(0, color=style.INK, linestyle=":", linewidth=1)
    ax.set(xlabel="m, the fraction dispersing", ylabel="Replicates")
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def _profile(fit: "census.DispersalFit", ax: "Axes", name: str, *, log: bool = False) -> None:
    """The root of the fall is nearly straight, so it is what is drawn between the known points."""
    assert fit.profiles is not None
    rows = fit.profiles[fit.profiles["parameter"] == name]
    best = getattr(fit, name)
    known = rows["value"].to_numpy()
    roots = np.sqrt(np.maximum(rows["fall"].to_numpy(), 0))
    values = (np.geomspace if log else np.linspace)(known.min(), known.max(), 300)
    fall = (np.interp(np.log(values), np.log(known), roots) if log else np.interp(values, known, roots)) ** 2
    drop = allowed_drop(fit.settings["level"])
    lower = getattr(fit, f"{name}_lower")
    upper = getattr(fit, f"{name}_upper")
    limits = known.min() if lower is None else lower, known.max() if upper is None else upper
    ax.axvspan(*limits, color=style.BLUE, alpha=style.BAND / 2, label=_level(fit))
    ax.axhline(-drop, color=style.GREY, linestyle=":", linewidth=1)
    ax.plot(values, -fall, **style.line(0))
    ax.plot(best, 0, label="Estimate", **style.points(0))
    ax.set(ylabel="Log-likelihood below its best", ylim=(-2 * drop, 0.15 * drop))
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small")


def _profile_of_m(fit: "census.DispersalFit", ax: "Axes") -> None:
    _profile(fit, ax, "m")
    meaning = "moves in a step" if fit.settings["continuous"] else "the fraction dispersing"
    ax.set_xlabel(f"m, {meaning}" + ("" if fit.scale is None else ", at the best scale"))


def _profile_of_scale(fit: "census.DispersalFit", ax: "Axes") -> None:
    _profile(fit, ax, "scale", log=True)
    ax.set(xlabel="Scale of the kernel (m)", xscale="log")
    style.log_ticks(ax.xaxis, ax.get_xlim())


def _level(result: Any) -> str:
    return f"{100 * result.settings['level']:g}% interval"


def _intervals(ax: "Axes", labels: Any, estimate: Any, lower: Any, upper: Any) -> None:
    rows = np.arange(len(estimate))
    ax.axvline(0, color=style.PALE, linewidth=1)
    ax.hlines(rows, lower, upper, color=style.BLUE, linewidth=1.8)
    ax.plot(estimate, rows, **style.points(0))
    ax.set_yticks(rows, [style.plain(label) for label in labels])
    ax.set_ylim(len(rows) - 0.5, -0.5)


def _entries(fit: "census.StructuredDispersalFit", ax: "Axes", name: str, title: str) -> None:
    rows = fit.estimates[fit.estimates["parameter"] == name]
    _intervals(ax, rows["of"] + " by " + rows["by"], rows["estimate"], rows["lower"], rows["upper"])
    ax.set_xlabel(f"{title}, with {_level(fit)}")


def _growth(fit: "census.StructuredDispersalFit", ax: "Axes") -> None:
    _entries(fit, ax, "A", "Growth A")


def _rates(fit: "census.StructuredDispersalFit", ax: "Axes") -> None:
    _entries(fit, ax, "M", "Dispersal M")


def _ranks(comparison: "census.ConnectivityComparison", ax: "Axes") -> None:
    table = comparison.table
    ax.bar_label(ax.barh(range(len(table)), table["delta_aic"], height=0.6, **style.bars(0)), fmt="%.1f", padding=3)
    ax.set_yticks(range(len(table)), [style.plain(name) for name in table["connectivity"]])
    ax.set(xlabel="AIC above the best", ylim=(len(table) - 0.5, -0.5), xlim=(0, 1.15 * table["delta_aic"].max() + 1))


def _candidates(comparison: "census.ConnectivityComparison", ax: "Axes") -> None:
    table = comparison.table
    _intervals(ax, [""] * len(table), table["m"], table["m_lower"], table["m_upper"])
    ax.set_xlabel(f"m, with {_level(comparison)}")


def _curves(power: "census.DispersalPower", ax: "Axes", values: Any, label: str) -> None:
    for i, (m, rows) in enumerate(power.table.assign(value=values).sort_values("censuses").groupby("m")):
        ax.plot(rows["censuses"], rows["value"], label=f"m = {m:g}", **style.points(i) | style.line(i))
    ax.set(xlabel="Censuses", ylabel=label, ylim=(0, None))


def _precision(power: "census.DispersalPower", ax: "Axes") -> None:
    """Figs. 2 and 5a."""
    _curves(power, ax, power.table["upper"] - power.table["lower"], f"Width of m's {_level(power)}")
    ax.legend(frameon=False)


def _power(power: "census.DispersalPower", ax: "Axes") -> None:
    _curves(power, ax, power.table["power"], "Chance of finding m > 0")
    ax.set_ylim(0, 1.03)


def _name_sites(axis: Any, sites: tuple[str, ...]) -> None:
    every = -(-len(sites) // _MOST_LABELS)
    axis.set_ticks(range(0, len(sites), every), [style.plain(site, 16) for site in sites[::every]], fontsize=8)


def _destinations(link: "census.Link", ax: "Axes") -> None:
    norm = require("matplotlib.colors", "plot").LogNorm(1e-4, 1)
    image = ax.imshow(np.maximum(link.shares, 1e-4), cmap=style.SEQUENTIAL, norm=norm)
    style.figure_of(ax).colorbar(image, ax=ax, label="Share in one step", extend="min", shrink=0.85)
    _name_sites(ax.xaxis, link.sites)
    _name_sites(ax.yaxis, link.sites)
    ax.tick_params(axis="x", labelrotation=90 * (max(map(len, link.sites)) > 2))
    ax.set(xlabel="To site", ylabel="From site")


def _fates(link: "census.Link", ax: "Axes") -> None:
    table = link.table
    left = np.zeros(len(link.sites))
    for i, fate in enumerate(("stay", "move", "lost")):
        ax.barh(range(len(table)), table[fate], left=left, label=fate.capitalize(), linewidth=0, **style.bars(i))
        left += table[fate].to_numpy()
    _name_sites(ax.yaxis, link.sites)
    ax.set(xlabel="Share of the site's animals", xlim=(0, 1), ylim=(len(table) - 0.5, -0.5))
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
