"""What every prediction starts from: a map, one animal's values, and draws of them."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_diffusion.errors import Caution, InputError, prefixed
from fem_diffusion.inference.parameter_values import Given, one_animal
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.start import starting_mesh
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parameters import DRIFT
from fem_diffusion.study.rates import Values
from fem_diffusion.text import figure, levels

MOVEMENT = ("D", "mu", "k", *DRIFT)
MAX_DRAWS = 400
FEW_DRAWS = 40
"""With fewer, under one draw lies beyond each limit of a 95% interval."""
TOLERANCE = 0.05
"""The relative error allowed in a prediction, for each unit of the study's mesh.tolerance: 0.5% by default."""


@dataclass(frozen=True, eq=False)
class Setting:
    data: StudyData
    mesh: Mesh
    """The one to start from."""
    values: Values
    draws: tuple[Values, ...] = ()
    """From a bootstrap or a posterior."""
    warnings: tuple[str, ...] = ()
    """Those that hold for every prediction."""

    @classmethod
    def of(
        cls,
        data: StudyData,
        given: Given,
        *,
        mesh: Mesh | None = None,
        thetas: np.ndarray | None = None,
        doubts: Sequence[str] = (),
        where: Mapping[str, Any] | None = None,
        max_draws: int = MAX_DRAWS,
    ) -> "Setting":
        """From values, or from a fit with the covariates `where` and any draws `thetas`, thinned evenly.

        `doubts` are the warnings about those draws.
        """
        given, where, assumed = one_animal(given, where)
        if isinstance(given, Values):
            if where:
                raise InputError("`where` chooses among a fit's covariates, but plain values were given. Leave it out.")
            data = replace(data, landscape=given.landscape_of(data))
            return cls(data, starting_mesh(data) if mesh is None else mesh, given, (), tuple(assumed))
        if mesh is None:
            mesh = given.mesh if data.landscape is given.data.landscape else starting_mesh(data)
        if isinstance(max_draws, bool) or not isinstance(max_draws, numbers.Integral) or max_draws < 2:
            raise InputError(f"max_draws is {max_draws!r}. Give a whole number of at least 2.")
        where = _typed(given, where)
        data = replace(data, landscape=given.design.landscape_of(data))
        values = given.design.values(given.theta, where, data)
        found = [*prefixed("In the fit", given.warnings), *doubts, *assumed, *_beyond(given, where, data.landscape)]
        estimated = [getattr(values, name) for name in ("D", "mu", "k") if isinstance(getattr(given.model, name), str)]
        if not all(((array > 0) & (array < np.inf)).all() for array in (*estimated, values.D * values.k)):
            raise InputError(f"The fit has no usable values for {levels(where)}. Choose covariates nearer the data's.")
        if where:
            data = replace(data, notes=tuple(dict.fromkeys((*data.notes, f"The prediction is for {levels(where)}."))))
        if thetas is None:
            return cls(data, mesh, values, (), tuple(found))
        thetas = thetas[np.linspace(0, len(thetas) - 1, min(len(thetas), max_draws)).round().astype(int)]
        if len(thetas) < FEW_DRAWS:
            text = f"The intervals rest on only {len(thetas)} draws, and are too narrow. Use 200 or more."
            found.append(Caution("few_draws", text))
        return cls(data, mesh, values, _drawn(given, values, thetas, where, data), tuple(found))

    @property
    def tolerance(self) -> float:
        """The relative error allowed."""
        return round(TOLERANCE * self.data.numerics.tolerance, 15)

    @property
    def unit(self) -> str:
        """Of time: the records' own, or without any the day."""
        records = self.data.records
        return "day" if records.searches.empty and records.traps.empty and not records.time_unit else records.unit

    def scaled(self, **factors: float) -> "Setting":
        """With parameters multiplied, such as D by the activity."""

        def scale(values: Values) -> Values:
            return replace(values, **{name: getattr(values, name) * factor for name, factor in factors.items()})

        return replace(self, values=scale(self.values), draws=tuple(map(scale, self.draws)))


def _typed(fit: FitResult, where: object) -> dict[str, Any]:
    """Covariates as the fit holds them, each as a number or as text."""
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"`where` is {where!r:.60}. Give each covariate with its value, such as {{'sex': 'female'}}.")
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


def _drawn(
    fit: FitResult, values: Values, thetas: np.ndarray, where: Mapping[str, Any] | None, data: StudyData
) -> tuple[Values, ...]:
    """The values at each row. Their links are linear in theta, so one step along each axis gives them all."""
    steps = [fit.design.values(fit.theta + step, where, data) for step in np.eye(len(fit.theta))]
    arrays = {}
    for name in MOVEMENT:
        centre = getattr(values, name)
        moved = np.reshape([getattr(step, name) for step in steps], (len(steps), len(centre)))
        if name in DRIFT:
            arrays[name] = centre + (thetas - fit.theta) @ (moved - centre)
        else:
            slopes = np.log(np.divide(moved, centre, out=np.ones_like(moved), where=centre > 0))
            arrays[name] = centre * np.exp((thetas - fit.theta) @ slopes)
    return tuple(replace(values, **{name: rows[i] for name, rows in arrays.items()}) for i in range(len(thetas)))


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
