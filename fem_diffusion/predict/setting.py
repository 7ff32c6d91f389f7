"""What every prediction starts from: a map, a cohort of animals, and draws of their rates."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from fem_diffusion.errors import Caution, InputError, listing, prefixed
from fem_diffusion.inference.parameter_values import Given, one_animal
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.fit_warnings import of_wald_draws
from fem_diffusion.inference.results.intervals import Drawn
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.start import following_sites, starting_mesh
from fem_diffusion.notes import with_input_warnings
from fem_diffusion.predict.cohort import MOVEMENT, Cohort
from fem_diffusion.predict.population import Population, day_columns
from fem_diffusion.predict.season import Later, Season
from fem_diffusion.predict.wald import wald_axes
from fem_diffusion.study.classes import Mixture
from fem_diffusion.study.column_notes import notes_for
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parameters import DRIFT
from fem_diffusion.study.rates import Values
from fem_diffusion.text import figure, levels

MAX_DRAWS = 400
FEW_DRAWS = 40
"""With fewer, under one draw lies beyond each limit of a 95% interval."""
TOLERANCE = 0.05
"""The relative error allowed in a prediction, for each unit of the study's mesh.tolerance: 0.5% by default."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """Whom a prediction is for, and where its intervals come from. `Fit.predict` describes each field."""

    where: Mapping[str, Any] | None = None
    population: bool = False
    start: object = None
    drawn: Drawn | None = None
    wald: bool | None = None
    max_draws: int = MAX_DRAWS

    def __post_init__(self) -> None:
        if not isinstance(self.where, Mapping | None):
            raise InputError(
                f"`where` is {self.where!r:.60}. Give each covariate with its value, such as {{'sex': 'female'}}."
            )
        if isinstance(self.max_draws, bool) or not isinstance(self.max_draws, numbers.Integral) or self.max_draws < 2:
            raise InputError(f"max_draws is {self.max_draws!r}. Give a whole number of at least 2.")
        if self.wald and self.drawn is not None:
            raise InputError(f"Both Wald intervals and those of a {self.drawn._FILE_KIND} are asked for. Choose one.")
        if self.start is not None and "time" in (self.where or {}):
            raise InputError("`start` follows the season, and `where` freezes it at one time. Give one or the other.")

    @property
    def for_all(self) -> bool:
        """Whether it is for the population. A start implies that."""
        return bool(self.population) or self.start is not None


@dataclass(frozen=True, eq=False)
class Setting:
    data: StudyData
    mesh: Mesh
    """The one to start from."""
    cohort: Cohort
    draws: tuple[Cohort, ...] = ()
    """From a bootstrap or a posterior, or those that Wald intervals need."""
    warnings: tuple[str, ...] = ()
    """Those that hold for every prediction."""
    scores: np.ndarray | None = None
    """For Wald intervals: see `wald.Axes`."""
    intervals: str | None = None
    """Where they come from: "wald", "bootstrap" and so on."""
    start: str | float | None = None
    """The time of the release, as the user would write it, if the cohort lives through the season."""
    later: Later = field(default_factory=Later)

    def __post_init__(self) -> None:
        object.__setattr__(self, "mesh", following_sites(self.data.landscape, self.mesh))  # a fit's mesh may not

    @classmethod
    def of(cls, data: StudyData, given: Given, mesh: Mesh | None, request: Request) -> "Setting":
        """From plain values or a fit, on the map of `data`."""
        if isinstance(given, Values):
            return cls._of_values(data, given, starting_mesh(data) if mesh is None else mesh, request)
        if mesh is None:
            mesh = given.mesh if data.landscape is given.data.landscape else starting_mesh(data)
        if data.records.unit == "time unit" != given.data.records.unit:  # a map alone takes the fit's unit
            data = replace(data, records=replace(data.records, time_unit=given.data.records.unit))
        data = replace(data, landscape=given.design.landscape_of(data))
        where = _typed(given, request.where)
        season = Season.steady()
        if request.for_all:
            changing = [name for name in day_columns(given.design) if name not in where]
            if changing or request.start is not None:
                season = Season.of(given.data.records, request.start, daily=bool(changing))
            population = Population(given, data, where, season)
            cohort_at: Callable[[np.ndarray], Cohort] = population
            cohort = population(given.theta)
            assumed: list[str] = []
            notes = [_population_in_words(population.varying, where)]
        else:
            _, where, assumed = one_animal(given, where)
            if any(effect.parameter in MOVEMENT for effect in given.design.animal_effects):
                text = "This is for the median animal. For all animals, add --population (`population=True` in Python)."
                assumed.append(Caution("assumption", text))
            cohort_at = _one_animal(given, data, where)
            cohort = cohort_at(given.theta)
            notes = [f"The prediction is for {levels(where)}."] if where else []
        _check_usable(given, cohort, where)
        data = replace(data, notes=tuple(dict.fromkeys((*notes_for(data, given.model), *notes))))
        found = (
            *prefixed("In the fit", with_input_warnings(given.warnings, notes_for(given.data, given.model))),
            *assumed,
            *_beyond(given, where, data.landscape),
        )
        setting = cls(data, mesh, cohort, warnings=found, start=season.start, later=season.later(cohort))
        return setting._with_draws(given, cohort_at, request)

    @classmethod
    def _of_values(cls, data: StudyData, given: Values, mesh: Mesh, request: Request) -> "Setting":
        data = replace(data, landscape=given.landscape_of(data))
        if request.wald:
            raise InputError("Plain values have no uncertainty, and so no Wald intervals. Give a fit.")
        if request.for_all and isinstance(given, Mixture) and not request.where:
            cohort = Cohort.of(*given.members, shares=given.shares)
            assumed: list[str] = []
        else:
            values, where, assumed = one_animal(given, request.where)
            if where:
                raise InputError("`where` chooses among a fit's covariates, but plain values were given. Leave it out.")
            assert isinstance(values, Values)
            cohort = Cohort.of(values)
        season = Season.steady() if request.start is None else Season.of(data.records, request.start, daily=False)
        cohort = season.applied(cohort)
        return cls(data, mesh, cohort, warnings=tuple(assumed), start=season.start, later=season.later(cohort))

    def _with_draws(self, fit: FitResult, cohort_at: Callable[[np.ndarray], Cohort], request: Request) -> "Setting":
        scores = None
        if request.drawn is not None:
            thetas = request.drawn._thetas
            thetas = thetas[np.linspace(0, len(thetas) - 1, min(len(thetas), request.max_draws)).round().astype(int)]
            source = request.drawn._FILE_KIND
            found = request.drawn._passed_on()
        elif request.for_all if request.wald is None else request.wald:
            axes = wald_axes(fit, cohort_at, request.max_draws)
            if axes is None:
                text = (
                    "The fit leaves movement or mortality undetermined, so these numbers may mean little, and have no "
                    "Wald intervals. Give a posterior, simplify the model, or fix a parameter."
                )
                return replace(self, warnings=(*self.warnings, Caution("not_determined", text)))
            thetas, scores = axes
            source = "wald"
            found = of_wald_draws(fit)
        else:
            return self
        count = len(thetas if scores is None else scores)
        if count < FEW_DRAWS:
            text = f"The intervals rest on only {count} draws, and are too narrow. Use 200 or more."
            found = [*found, Caution("few_draws", text)]
        draws = tuple(map(cohort_at, thetas))
        return replace(self, draws=draws, scores=scores, intervals=source, warnings=(*self.warnings, *found))

    @property
    def values(self) -> Values:
        """The animal's, or those of a typical one."""
        return self.cohort.typical

    @property
    def tolerance(self) -> float:
        """The relative error allowed."""
        return round(TOLERANCE * self.data.numerics.tolerance, 15)

    @property
    def unit(self) -> str:
        """Of time: the records' own, or without any the day."""
        records = self.data.records
        return "day" if records.searches.empty and records.traps.empty and not records.time_unit else records.unit

    def warnings_until(self, time: float) -> tuple[str, ...]:
        """Those of a prediction that looks so far ahead."""
        return self.warnings + (self.later.warnings if time > self.later.since + 1e-9 else ())

    def changed(self, change: Callable[[Cohort], Cohort]) -> "Setting":
        """With one change to the cohort and to each of its draws."""
        return replace(self, cohort=change(self.cohort), draws=tuple(map(change, self.draws)))

    def scaled(self, **factors: float) -> "Setting":
        """With parameters multiplied, such as D by the activity."""
        return self.changed(lambda cohort: cohort.scaled(**factors))


def _population_in_words(varying: list[str], where: Mapping[str, Any]) -> str:
    chosen = f" with {levels(where)}" if where else ""
    mixed = f" Its animals differ in {listing(varying)}, in the proportions of those marked." if varying else ""
    return f"The prediction is for the population{chosen}.{mixed}"


def _check_usable(fit: FitResult, cohort: Cohort, where: Mapping[str, Any]) -> None:
    rates = cohort.rates
    estimated = [rates[name] for name in ("D", "mu", "k") if isinstance(getattr(fit.model, name), str)]
    if not all(((array > 0) & (array < np.inf)).all() for array in (*estimated, rates["D"] * rates["k"])):
        raise InputError(f"The fit has no usable values for {levels(where)}. Choose covariates nearer the data's.")


def _one_animal(fit: FitResult, data: StudyData, where: Mapping[str, Any]) -> Callable[[np.ndarray], Cohort]:
    """The animal at any coefficients. Its links are linear in those, so one step along each axis gives them all."""
    design = fit.design
    if "time" not in where and (daily := [one for one in MOVEMENT if "time" in design.formula_columns(one)]):
        days = design.predictors[daily[0]].cells["time"]
        first, last = map(fit.data.records.label, (days.min(), days.max()))
        raise InputError(
            f"In the model '{fit.name}', {daily[0]} changes with the day: give --where time={first} (to {last}) to "
            f"hold one day's values, or --start {first} (`start=` in Python) to follow the season."
        )
    centre = Cohort.of(design.values(fit.theta, where, data))

    @cache
    def gradients() -> dict[str, np.ndarray]:
        steps = [design.values(fit.theta + step, where, data) for step in np.eye(len(fit.theta))]
        found = {}
        for name in MOVEMENT:
            own = centre.rates[name][0, 0]
            moved = np.reshape([getattr(step, name) for step in steps], (len(steps), len(own)))
            ratio = np.divide(moved, own, out=np.ones_like(moved), where=own > 0)
            found[name] = moved - own if name in DRIFT else np.log(ratio)
        return found

    def cohort_at(theta: np.ndarray) -> Cohort:
        if np.array_equal(theta, fit.theta):
            return centre
        rates = {}
        for name, own in centre.rates.items():
            change = (theta - fit.theta) @ gradients()[name]
            rates[name] = own + change if name in DRIFT else own * np.exp(change)
        return replace(centre, rates=rates)

    return cohort_at


def _typed(fit: FitResult, where: Mapping[str, Any] | None) -> dict[str, Any]:
    """Covariates as the fit holds them, each as a number or as text."""
    kinds = {name: cells.dtype.kind for one in fit.design.linear.values() for name, cells in one.cells.items()}
    typed = {}
    for name, value in (where or {}).items():
        try:
            typed[name] = float(value) if kinds.get(name) == "f" and name != "time" else str(value)
        except (TypeError, ValueError):
            raise InputError(f"The covariate '{name}' is a number, but is given as '{value}'. Give a number.") from None
    return typed


def _beyond(fit: FitResult, where: Mapping[str, Any], landscape: Landscape) -> list[str]:
    """A warning for each numeric covariate that is outside the range of the data."""
    records = fit.data.records
    found = {}
    for predictor in (fit.design.predictors[name] for name in MOVEMENT):
        for name in predictor.cells.columns.intersection(list(where)).difference(list(predictor.factors)):
            value = records.time_of(where[name]) if name == "time" else where[name]
            seen = predictor.cells[name]
            if not seen.min() <= value <= seen.max():
                low, high = map(records.label if name == "time" else figure, (seen.min(), seen.max()))
                found[name] = Caution(
                    "extrapolation",
                    f"{levels({name: where[name]})} is outside the range of the data, {low} to {high}, so the "
                    "prediction is an extrapolation.",
                )
    for name in set(landscape.ground.rasters) - set(where):
        here = landscape.ground.table[name]
        seen = fit.design.landscape.ground.table[name]
        if max(seen.min() - here.min(), here.max() - seen.max()) > 0.05 * np.ptp(seen):
            found[name] = Caution(
                "extrapolation",
                f"On this map '{name}' runs from {figure(here.min())} to {figure(here.max())}, and on the fit's from "
                f"{figure(seen.min())} to {figure(seen.max())}, so the prediction is an extrapolation.",
            )
    return list(found.values())


def horizon(days: object) -> float:
    """A checked length of time. None is a lifetime, which is infinite."""
    if days is None or (isinstance(days, float) and days == np.inf):
        return np.inf
    return float(moments([days])[0])


def moments(days: Any, *, zero: bool = False) -> np.ndarray:
    """One or more checked times since the release, ascending and distinct."""
    given = list(days) if np.ndim(days) == 1 else [days]
    for day in given or [days]:
        number = isinstance(day, numbers.Real) and not isinstance(day, bool)
        if not number or not (1e-9 <= day <= 1e9 or (zero and day == 0)):
            raise InputError(f"The time is {day!s:.60}. Give a number of days above 0 (from 1e-9 to 1e9).")
    return np.unique(np.array(given, dtype=float))
