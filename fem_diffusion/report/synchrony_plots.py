"""Figures of spatial synchrony, like Figs. 2 to 4 of Engen et al. (2005)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fem_diffusion.census.synchrony import SynchronyFit, residual_correlation
from fem_diffusion.errors import InputError
from fem_diffusion.report import style
from fem_diffusion.text import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KILOMETRES_FROM = 5000


def plot_correlation(fit: SynchronyFit, *, ax: "Axes | None" = None) -> "Figure":
    """The correlation against distance, with the bootstrap's 10%, 50% and 90% quantiles (Fig. 2).

    Ticks along the foot mark the distances between the sites.

    Args:
        fit: What `census.fit_synchrony` returned.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.synchrony_correlation(synchrony)
    """
    ax = style.axes(ax)
    distance, unit, label = _distance_axis(fit)
    models = {"With covariates": fit, "Without covariates": fit.without_covariates}
    for index, (name, model) in enumerate(models.items()):
        if model is None or model.rho0 is None:
            continue
        name = name if fit.without_covariates else "Estimate"
        ax.plot(distance / unit, model.correlation(distance), label=name, **style.line(index, 2.5))
        if len(model.replicates):
            curves = model.correlation_quantiles(distance, (0.1, 0.5, 0.9))
            thin = ax.plot(distance / unit, curves.T, **style.line(index, 0.7))
            thin[0].set_label("Bootstrap: 10%, 50%, 90%")
    apart = _apart(fit) / unit
    ax.plot(apart, np.full(len(apart), 0.015), "|", color=style.GREY, alpha=0.5, transform=ax.get_xaxis_transform())
    ax.set(xlabel=label, ylabel="Correlation of environmental noise", title=f"{fit.shape.capitalize()} correlation")
    ax.set_ylim(-0.05 * (top := max(ax.get_ylim()[1], 0.1)), top)
    ax.legend(frameon=False)
    return style.figure_of(ax)


def plot_scale(fit: SynchronyFit, *, ax: "Axes | None" = None) -> "Figure":
    """The bootstrap distribution of the scale, and its estimate (Fig. 3).

    Args:
        fit: What `census.fit_synchrony` returned.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.synchrony_scale(synchrony)
    """
    unit, label = _distance_axis(fit)[1:]
    scales = fit.replicates["scale"].dropna().to_numpy() / unit
    if not len(scales):
        raise InputError("This fit has no bootstrap replicates with a scale. Fit again with replicates=1000.")
    ax = style.axes(ax)
    ax.hist(scales, np.geomspace(scales.min() / 1.1, scales.max() * 1.1, 31).tolist(), **style.bars(0))
    if fit.scale is not None:
        ax.axvline(fit.scale / unit, label=f"Estimate, {figure(fit.scale / unit, 3)}", **style.line(1))
        ax.legend(frameon=False)
    ax.set(xscale="log", xlabel=label.replace("Distance", "Scale"), ylabel="Replicates", title="Bootstrap of the scale")
    style.log_ticks(ax.xaxis, ax.get_xlim())
    return style.figure_of(ax)


def plot_residual_correlation(
    fit: SynchronyFit,
    *,
    sizes: Sequence[float] = (10_000, 100, 30, 10),
    sigma2: float | None = None,
    demographic_variances: Sequence[float] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """The correlation of residuals, Eq. 10, for populations of several sizes (Fig. 4).

    The variances are by default the medians over the sites. The first demographic variance has thick lines.

    Args:
        fit: What `census.fit_synchrony` returned.
        sizes: The population sizes to draw a curve for, in animals.
        sigma2: The environmental variance a step; by default the sites' median.
        demographic_variances: The demographic variances to draw for; by default the sites' median.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.synchrony_residual_correlation(synchrony)
    """
    ax = style.axes(ax)
    distance, unit, label = _distance_axis(fit)
    sigma2 = float(fit.local["sigma2"][fit.local["sigma2"] > 0].median()) if sigma2 is None else sigma2
    variances = demographic_variances or [float(np.median(list(fit.settings["demographic_variance"].values())))]
    for index, size in enumerate(sizes):
        for rank, variance in enumerate(variances):
            curve = residual_correlation(
                fit.correlation(distance), sigma2=sigma2, size=size, demographic_variance=variance
            )
            line = style.line(index) | ({"linewidth": 0.7} if rank else {"label": f"N = {figure(size)}"})
            ax.plot(distance / unit, curve, **line)
    shown = ", thin ".join(figure(variance, 3) for variance in variances)
    ax.set(xlabel=label, ylabel="Correlation of residuals", title=f"σ² = {figure(sigma2, 2)}, demographic {shown}")
    ax.set_ylim(0, 1.08 * max(ax.get_ylim()[1], 0.01))
    ax.legend(frameon=False)
    return style.figure_of(ax)


def plot_residuals(fit: SynchronyFit, *, ax: "Axes | None" = None) -> "Figure":
    """Each site's standardised residuals through time, and their mean, which strays from 0 under synchrony.

    Args:
        fit: What `census.fit_synchrony` returned.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.synchrony_residuals(synchrony)
    """
    ax = style.axes(ax)
    table = fit.residuals
    scores = table.assign(z=table["residual"] / np.sqrt(table["variance"])).pivot(index="time", columns="site")["z"]
    ax.axhline(0, color=style.PALE, linewidth=1)
    ax.plot(scores.index, scores, ".", color=style.GREY, markersize=3)[0].set_label("One site")
    ax.plot(scores.index, scores.mean(axis=1), label="Mean", **style.line(0))
    ax.set(xlabel="Time", ylabel="Residual / SD", title="Residuals of the local models")
    ax.margins(y=0.15)
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False, ncols=2, loc="upper right")
    return style.figure_of(ax)


def plot_synchrony(fit: SynchronyFit) -> "Figure":
    """All the figures that the fit has the data for.

    Args:
        fit: What `census.fit_synchrony` returned.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.synchrony(synchrony)
    """
    curve = fit.rho0 is not None
    wanted = (True, curve, curve, curve and fit.replicates["scale"].notna().any())
    plots = (plot_residuals, plot_correlation, plot_residual_correlation, plot_scale)
    chosen = [plot for plot, possible in zip(plots, wanted, strict=True) if possible]
    rows, across = (2, 2) if len(chosen) == 4 else (1, len(chosen))
    drawn = style.figure(5 * across, 3.8 * rows)
    for plot, ax in zip(chosen, drawn.subplots(rows, across, squeeze=False).flat, strict=True):
        plot(fit, ax=ax)
    return drawn


def _apart(fit: SynchronyFit) -> np.ndarray:
    if fit.distances is None or fit.rho0 is None:
        raise InputError(
            "This fit has no correlation by distance to plot. That needs the positions of 3 sites or more."
        )
    return fit.distances[np.triu_indices(len(fit.distances), 1)]


def _distance_axis(fit: SynchronyFit) -> tuple[np.ndarray, float, str]:
    """Distances in metres, the unit to show them in, and the axis's label."""
    farthest = _apart(fit).max()
    unit, name = (1000.0, "km") if farthest > _KILOMETRES_FROM else (1.0, "m")
    return farthest * np.linspace(0, 1, 200) ** 2, unit, f"Distance ({name})"
