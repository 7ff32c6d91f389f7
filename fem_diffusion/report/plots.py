"""Every figure as a Matplotlib function. This module is `fem_diffusion.plots`.

Each takes a result and returns a `Figure`. Where there is an `ax`, it draws in yours. None touches pyplot.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from fem_diffusion.design.results import Designs
from fem_diffusion.diagnose.results import GoodnessOfFit
from fem_diffusion.errors import InputError, suggest
from fem_diffusion.inference.results.comparison import Comparison
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.inference.results.intervals import Drawn, Intervals, Profile
from fem_diffusion.inference.results.study_contents import StudyContents
from fem_diffusion.predict.prediction import Scenario
from fem_diffusion.predict.results import PredictedMap, PredictedTable
from fem_diffusion.report import assessment_plots, fit_plots, prediction_plots
from fem_diffusion.report.dispersal_plots import plot_dispersal as census_dispersal
from fem_diffusion.report.ricker_plots import plot_bifurcation as bifurcation
from fem_diffusion.report.ricker_plots import plot_bifurcation_synchrony as bifurcation_synchrony
from fem_diffusion.report.ricker_plots import plot_ricker as ricker
from fem_diffusion.report.synchrony_plots import plot_correlation as synchrony_correlation
from fem_diffusion.report.synchrony_plots import plot_residual_correlation as synchrony_residual_correlation
from fem_diffusion.report.synchrony_plots import plot_residuals as synchrony_residuals
from fem_diffusion.report.synchrony_plots import plot_scale as synchrony_scale
from fem_diffusion.report.synchrony_plots import plot_synchrony as synchrony

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "bifurcation",
    "bifurcation_synchrony",
    "census_dispersal",
    "comparison",
    "designs",
    "estimates",
    "goodness_of_fit",
    "predicted_map",
    "predicted_table",
    "profile",
    "ricker",
    "scenario",
    "study",
    "synchrony",
    "synchrony_correlation",
    "synchrony_residual_correlation",
    "synchrony_residuals",
    "synchrony_scale",
    "tracks",
    "trade_off",
]


def __dir__() -> list[str]:
    return __all__


def _expect(given: Any, kind: type | tuple[type, ...], wanted: str) -> Any:
    if not isinstance(given, kind):
        raise InputError(f"This figure cannot be drawn from a {type(given).__name__}. Give {wanted}.")
    return given


def study(study: Any, *, mesh: bool = False, ax: "Axes | None" = None) -> "Figure":
    """The habitats, the sites and the moves between them, and if asked the starting mesh.

    Args:
        study: The `Study`.
        mesh: Whether to draw the starting mesh too.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.study(study)
    """
    drawn: Figure = _expect(study, StudyContents, "a Study").plot(ax, mesh=mesh)
    return drawn


def estimates(result: Any) -> "Figure":
    """The estimates and 95% intervals of a fit, a bootstrap, a profile or a posterior.

    Args:
        result: A fit, or any of its intervals.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.estimates(fit)
    """
    fit = _expect(result, (Fitted, Intervals), "a fit, a bootstrap, a profile or a posterior")._result
    return fit_plots.plot_estimates(result.estimates or result.derived, fit.data.records.unit)


def trade_off(result: Any, *, ax: "Axes | None" = None) -> "Figure":
    """The joint uncertainty of D and k in a fit. A bootstrap or a posterior adds its draws.

    Args:
        result: A fit that estimates D and k, or its bootstrap or posterior.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.trade_off(study.fit(k="~ cover", mu=0.25, p=0.4))
    """
    fit = _expect(result, (Fitted, Intervals), "a fit, a bootstrap or a posterior")._result
    return fit_plots.plot_trade_off(fit, result._thetas if isinstance(result, Drawn) else None, ax)


def profile(result: Any) -> "Figure":
    """The profile log-likelihoods.

    Args:
        result: What `profile` returned.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.profile(profile)
    """
    return fit_plots.plot_profile(_expect(result, Profile, "the result of `profile`").points, result.fit.loglik)


def comparison(result: Any, *, ax: "Axes | None" = None) -> "Figure":
    """Models ranked by AIC.

    Args:
        result: What `compare` returned.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.comparison(comparison)
    """
    _expect(result, Comparison, "the result of `compare`")
    return fit_plots.plot_comparison(result.models, ax)


def goodness_of_fit(result: Any, *, panels: str | Sequence[str] | None = None, ax: "Axes | None" = None) -> "Figure":
    """Observed against expected recaptures: every panel or those named, or in `ax` the first of them.

    Args:
        result: What `goodness_of_fit` returned.
        panels: A panel's name, such as "distance", or a list of them; by default all.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.goodness_of_fit(goodness, panels="site")
    """
    known = {panel["name"]: panel for panel in _expect(result, GoodnessOfFit, "the result of `goodness_of_fit`").panels}
    names = [panels] if isinstance(panels, str) else list(panels or known)
    for name in names or ["site"]:
        if name not in known:
            raise InputError(f"There is no panel '{name}'. {suggest(str(name), known)}")
    sites = list(result._data.landscape.sites)
    return assessment_plots.plot_goodness([known[name] for name in names], sites, ax, result.findings)


def designs(result: Any, *, ax: "Axes | None" = None) -> "Figure":
    """The standard errors to expect of candidate designs.

    Args:
        result: What `design` returned.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.designs(designs)
    """
    return assessment_plots.plot_designs(_expect(result, Designs, "the result of `design`").designs, ax)


def tracks(study: Any, tracks: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure":
    """The result of `Study.tracks`, on that study's map.

    Args:
        study: The `Study`.
        tracks: What `Study.tracks` returned.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.tracks(study, study.tracks(fit, release="A", days=1, animals=2, cell=20))
    """
    _expect(study, StudyContents, "a Study, and then its tracks")
    if "fate" not in _expect(tracks, pd.DataFrame, "the result of `tracks`"):
        raise InputError("The table has no column `fate`. Give the result of `tracks`.")
    return assessment_plots.plot_tracks(study._data.landscape, tracks, ax)


def predicted_table(result: Any, *, ax: "Axes | None" = None) -> "Figure":
    """Occupancy, occupancy over time, connectivity or any other table of a prediction or a scenario.

    Args:
        result: A `PredictedTable`.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.predicted_table(prediction.occupancy(5))
    """
    drawn: Figure = _expect(result, PredictedTable, "a predicted table, such as `occupancy()`").plot(ax)
    return drawn


def predicted_map(result: Any, *, layer: int | None = None, ax: "Axes | None" = None) -> "Figure":
    """A density, occupancy or death map: up to six of its times, or the one `layer`, counted from 0.

    Args:
        result: A `PredictedMap`.
        layer: The one time to draw, counted from 0.
        ax: Matplotlib axes to draw in; by default a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.predicted_map(density)
    """
    predicted = _expect(result, PredictedMap, "a predicted map, such as `density()`")._map
    if layer is not None and layer not in range(len(predicted.times)):
        raise InputError(f"There is no layer {layer!r}. Give a number from 0 to {len(predicted.times) - 1}.")
    return prediction_plots.plot_map(predicted, ax, layer=layer)


def scenario(result: Any) -> "Figure":
    """The map before and after a scenario's change.

    Args:
        result: A `Scenario`.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = fd.plots.scenario(scenario)
    """
    _expect(result, Scenario, "the result of `scenario`")
    drawn: Figure = result.plot()
    return drawn
