"""The report's predictions, each as accurate as the page can show."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.intervals import Drawn
from fem_diffusion.mesh.start import starting_mesh
from fem_diffusion.predict import maps, occupancy
from fem_diffusion.predict.population import movement_columns
from fem_diffusion.predict.setting import Request, Setting
from fem_diffusion.predict.tabulation import Table
from fem_diffusion.report.field_work import by_site
from fem_diffusion.report.pictures import frames, picture
from fem_diffusion.report.prediction_plots import plot_table
from fem_diffusion.report.sentences import in_words
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.usual import middle

MAX_DRAWS = 200
MOST_RELEASES = 16
"""The sites whose occupancy is shown. Each needs a fine mesh round it, and `predict` gives them all."""
_MOST_KINDS = 6
"""Each kind of animal takes about as long as the first. With more, the page follows only the usual one."""
_OF_NUMBERS = 0.4
"""As `mesh.tolerance`: an error of 2% in numbers that are shown to two digits."""
_OF_COLOURS = 1.0
"""Likewise, one of 5% in colours that span five decades."""


def _usual_animal(fit: FitResult) -> dict[str, Any]:
    """The commonest level, or the middle value, of each covariate of the animal that its movement has."""
    design = fit.design
    animals = fit.data.records.individuals
    names = [name for name in movement_columns(design) if name in design.groups and name in animals]
    where = {}
    for name in sorted(names, key=lambda name: name not in design.groupings):  # a species brings its own traits
        where[name] = middle(animals[name], has_levels=name in design.groupings)
        animals = animals[animals[name] == where[name]]
    if design.classes > 1 and CLASS in movement_columns(design):
        where[CLASS] = str(design.by_class(np.exp(design.log_shares(fit.theta))).sum(axis=1).argmax() + 1)
    return where


def _slider_times(last: float) -> list[float]:
    """About six round times, evenly spaced on a log scale, that end at `last`."""
    times = np.outer(10.0 ** (np.floor(np.log10(last)) + np.arange(-2, 1)), (1, 2, 5)).ravel()
    return [*(float(f"{time:.2g}") for time in times if last / 50 <= time < 0.75 * last), last]


class Predictions:
    """For the population, or those of it with the covariates `where`, through the fitted season."""

    def __init__(
        self, fit: FitResult, drawn: Drawn | None, where: Mapping[str, Any] | None, release: str, days: float
    ) -> None:
        self._fit = fit
        self._drawn = drawn
        self._mesh = starting_mesh(fit.data)
        """The fit's own is often far finer than a picture needs."""
        self.release = release
        self.days = days
        self.where = dict(where or {})
        self._plain = self._setting(_OF_COLOURS, drawn=None, wald=False)
        if len(self._plain.cohort.shares) > _MOST_KINDS and not set(self.where) & set(fit.design.groups):
            self.where = _usual_animal(fit) | self.where
            self._plain = self._setting(_OF_COLOURS, drawn=None, wald=False)

    def _setting(self, tolerance: float, *, drawn: Drawn | None, wald: bool) -> Setting:
        fit = self._fit
        request = Request(where=self.where, population=True, drawn=drawn, wald=wald, max_draws=MAX_DRAWS)
        setting = Setting.of(fit.data, fit, self._mesh, request)
        numerics = replace(fit.data.numerics, tolerance=max(fit.data.numerics.tolerance, tolerance))
        return replace(setting, data=replace(setting.data, numerics=numerics))

    @property
    def subject(self) -> dict[str, Any]:
        """Whom they are for: the covariates in `words`, whether kinds are `mixed`, and the `start` in words."""
        start = None if self._plain.start is None else in_words({"time": self._plain.start})
        return {"words": in_words(self.where), "mixed": len(self._plain.cohort.shares) > 1, "start": start}

    def lifetime(self) -> dict[str, Any]:
        """The mean life, for a fit whose mortality changes with the day or the ground."""
        setting = self._setting(_OF_NUMBERS, drawn=self._drawn, wald=self._drawn is None)
        table = occupancy.lifetime(setting, self.release)
        lower, upper = table.limits().ravel() if len(table.draws) else (None, None)
        by_ground = bool(np.ptp(setting.cohort.rates["mu"], axis=2).any())
        row = {"estimate": table.estimate.item(), "lower": lower, "upper": upper}
        return row | {"by_ground": by_ground, "warnings": list(table.warnings)}

    def occupancy(self) -> dict[str, Any]:
        setting = self._setting(_OF_NUMBERS, drawn=self._drawn, wald=False)
        marked = by_site(self._fit.data)["marked"]
        chosen = {*marked.nlargest(MOST_RELEASES).index, self.release}
        times = occupancy.occupancy(setting, self.days, [name for name in marked.index if name in chosen])
        course = occupancy.occupancy_over_time(setting, self.days, self.release)
        both: tuple[Table, Table] = (times, course)
        return {
            "rows": times.frame().to_dict("records"),
            "draws": len(times.draws),
            "accuracy": max((table.accuracy for table in both), key=lambda accuracy: accuracy["error"]),
            "pictures": [picture(plot_table(table)) for table in both],
            "warnings": [*times.warnings, *course.warnings],
        }

    def density(self) -> dict[str, Any]:
        lifetime = 1 / max(self._plain.values.mu.min(), 1e-300)
        found = maps.density(self._plain, self.release, _slider_times(min(self.days, float(f"{5 * lifetime:.1g}"))))
        return {"frames": frames(found), "accuracy": found.accuracy, "warnings": list(found.warnings)}
