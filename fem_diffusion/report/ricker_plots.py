"""Figures of coupled Ricker populations, like those of Ylikarjula et al. (2000)."""

from typing import TYPE_CHECKING

import numpy as np

from fem_diffusion.census.ricker import Bifurcation, RickerRun
from fem_diffusion.errors import InputError
from fem_diffusion.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INTENSITY = {"DI1": "Fraction dispersing", "DI2": "Number dispersing"}
_KINDS = ("equilibrium", "cycle", "quasiperiodic", "chaotic", "undecided", "extinct", "noisy")
_SHOWN = 40
"""Generations in the plot of a run."""


def plot_bifurcation(diagram: Bifurcation, *, patch: int = 1, ax: "Axes | None" = None) -> "Figure":
    """The long-run sizes of one patch, counted from 1, against the parameter (Figs. 2 and 3).

    Args:
        diagram: What `RickerModel.bifurcation` returned.
        patch: The patch whose sizes are drawn, counted from 1.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> diagram = fd.census.RickerModel(rule="DD2", r=1.6).bifurcation([0.2, 0.3])
        >>> figure = fd.plots.bifurcation(diagram)
    """
    count = diagram.sizes.shape[2]
    if patch not in range(1, count + 1):
        raise InputError(f"There is no patch {patch}. Give a number from 1 to {count}.")
    ax = style.axes(ax)
    sizes = diagram.sizes[:, :, patch - 1]
    values = np.repeat(diagram.values, sizes.shape[1])
    ax.plot(values, sizes.ravel(), ".", color=style.BLUE, markersize=1.2, markeredgewidth=0, rasterized=True)
    ax.set(xlabel=_parameter(diagram), ylabel=f"Size of patch {patch}", ylim=(0, 1.05 * max(sizes.max(), 1e-9)))
    return style.figure_of(ax)


def plot_bifurcation_synchrony(diagram: Bifurcation, *, ax: "Axes | None" = None) -> "Figure":
    """The mean and SD of the pairwise correlations against the parameter (Fig. 4).

    Args:
        diagram: What `RickerModel.bifurcation` returned.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> diagram = fd.census.RickerModel(rule="DD2", r=1.6).bifurcation([0.2, 0.3])
        >>> figure = fd.plots.bifurcation_synchrony(diagram)
    """
    ax = style.axes(ax)
    table = diagram.table
    ax.axhline(0, color=style.PALE, linewidth=1)
    ax.plot(diagram.values, table["synchrony"], label="Mean", **style.points(0, 2.5))
    if diagram.sizes.shape[2] > 2:
        ax.plot(diagram.values, table["synchrony_sd"], label="SD", **style.points(2, 2.5))
        ax.legend(frameon=False, loc="lower right", ncols=2)
    ax.set(xlabel=_parameter(diagram), ylabel="Pairwise correlation", ylim=(-1.08, 1.08))
    return style.figure_of(ax)


def plot_ricker(result: RickerRun | Bifurcation, *, patch: int = 1) -> "Figure":
    """A run's censuses and histogram of correlations; or a diagram's sizes, Lyapunov exponents and synchrony.

    Args:
        result: What `RickerModel.simulate` or `RickerModel.bifurcation` returned.
        patch: The patch whose sizes are drawn, counted from 1.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.ricker(fd.census.RickerModel(rule="DD2", r=1.6).simulate())
    """
    if isinstance(result, RickerRun):
        drawn = style.figure(9, 3.6)
        left, right = drawn.subplots(1, 2, width_ratios=(2, 1))
        _censuses(result, style.axes(left))
        _histogram(result, style.axes(right))
    else:
        drawn = style.figure(7, 7.5)
        top, middle, bottom = drawn.subplots(3, sharex=True, height_ratios=(2, 1, 1))
        plot_bifurcation(result, patch=patch, ax=top)
        _exponents(result, style.axes(middle))
        plot_bifurcation_synchrony(result, ax=bottom)
        top.set_xlabel("")
    drawn.suptitle(f"Rule {result.settings['rule']}, {result.settings['patches']} patches")
    return drawn


def _parameter(diagram: Bifurcation) -> str:
    if diagram.parameter == "r":
        return "Growth rate r"
    return _INTENSITY.get(diagram.settings["rule"], "Largest fraction dispersing, a")


def _censuses(run: RickerRun, ax: "Axes") -> None:
    sizes = run.sizes[:_SHOWN, :4]
    for patch, series in enumerate(sizes.T):
        ax.plot(run.transient + 1 + np.arange(len(sizes)), series, label=f"Patch {patch + 1}", **style.line(patch))
    ax.set(xlabel="Generation", ylabel="Size", ylim=(0, 1.2 * max(sizes.max(), 1e-9)))
    ax.ticklabel_format(useOffset=False)
    ax.legend(frameon=False, ncols=4, loc="upper center")


def _histogram(run: RickerRun, ax: "Axes") -> None:
    counts, edges = run.histogram()
    ax.bar(edges[:-1], counts, np.diff(edges), align="edge", **style.bars(0))
    ax.set(
        xlabel="Pairwise correlation", ylabel="Pairs of patches", xlim=(-1, 1), ylim=(0, max(counts.max(), 1) * 1.05)
    )
    ax.locator_params(axis="y", integer=True)
    if not counts.any():
        ax.text(0, 0.5, "No two patches fluctuate", ha="center", color=style.GREY)


def _exponents(diagram: Bifurcation, ax: "Axes") -> None:
    ax.axhline(0, color=style.PALE, linewidth=1)
    for index, kind in enumerate(_KINDS):
        if (chosen := np.array(diagram.kinds) == kind).any():
            marks = style.points(index, 2.5)
            ax.plot(diagram.values[chosen], np.maximum(diagram.lyapunov[chosen], -2), label=kind, **marks)
    ax.set(ylabel="Lyapunov exponent\n(cut at -2)" if diagram.lyapunov.min() < -2 else "Lyapunov exponent")
    ax.legend(frameon=False, ncols=6, loc="lower center", bbox_to_anchor=(0.5, 1), markerscale=2, handletextpad=0)
