"""A model applied to a study: from free coefficients to rates, and back for the gradient."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.study import covariates
from fem_diffusion.study.data import PARAMETERS, Model, StudyData
from fem_diffusion.study.formula import Formula, parse
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.parameters import DRIFT, TABLE, to_link, to_natural
from fem_diffusion.study.predictor import Predictor, linear_predictor
from fem_diffusion.study.rates import Rates, Values, resolve
from fem_diffusion.study.scales import Scales
from fem_diffusion.study.timeline import Timeline

MAX_CELLS = 1_000_000
_DESCRIBED_BY = {
    "individual": ("individual",),
    "habitat": ("habitat",),
    "span": ("day",),
    "search": ("search", "site", "day"),
    "trapping": ("search", "site", "day"),
}
"""The kinds of covariate that vary along each axis of `Rates`."""
_NOT_IN_USE = {
    "p": "p is the chance of capture in a search, and this study has only traps. Give the formula to rate.",
    "rate": "rate belongs to traps that stay open, and this study has no data.traps. Give the formula to p.",
}


def _distinct(table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """A table's distinct rows in sorted order, and which of them each row is."""
    if table.columns.empty:
        return pd.DataFrame(index=range(1)), np.zeros(len(table), int)
    code = table.groupby(list(table.columns)).ngroup().to_numpy()
    return table.iloc[np.unique(code, return_index=True)[1]].reset_index(drop=True), code


def _idle(data: StudyData, parameter: str) -> bool:
    """Whether the study lacks the way of catching animals that this parameter describes."""
    records = data.records
    if parameter == "rate":
        return bool(records.traps.empty)
    return parameter == "p" and not records.traps.empty and not (records.searches["effort"] > 0).any()


def check_model(data: StudyData, model: Model, name: str) -> dict[str, tuple[Formula, dict[str, str]]]:
    """Check a model's rules. Returns each formula with the kinds of its columns."""
    formulas = {}
    problems: list[str] = []
    for parameter in PARAMETERS:
        rule, where = getattr(model, parameter), f"{data.source}: models.{name}.{parameter}"
        try:
            if not isinstance(rule, str):
                resolve(parameter, rule, data.landscape, where)
                continue
            formula = parse(rule, where)
            if _idle(data, parameter):
                if formula.columns:
                    raise InputError(f"{where}: {_NOT_IN_USE[parameter]}")
                continue
            kinds = {column: covariates.kind_of(data, parameter, column, where) for column in formula.columns}
            if parameter == "k":
                terms = tuple(term for term in formula.terms if any(kinds[column] == "habitat" for column in term))
                formula = Formula(((), *terms), formula.factors)
            formulas[parameter] = formula, {column: kinds[column] for column in formula.columns}
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return formulas


class Design:
    """The map from a model's free coefficients, `theta`, to every animal's parameters at every time and place."""

    def __init__(self, data: StudyData, model: Model, name: str) -> None:
        self.data, self.model, self.name = data, model, name
        self._formulas = check_model(data, model, name)
        self._on_ground = covariates.on_ground(data, self._formulas)
        self.landscape = self._on_ground.landscape
        """The map with this model's classes of ground, which are the last axis of its `Rates` and `Values`."""
        daily = any("time" in kinds for parameter, (_, kinds) in self._formulas.items() if parameter != "p")
        self.daily = any("time" in kinds for _, kinds in self._formulas.values())
        self.timeline = Timeline.of(data, daily=daily)
        traits = {
            name: kind for _, kinds in self._formulas.values() for name, kind in kinds.items() if kind == "individual"
        }
        where = f"{data.source}: models.{name}"
        self.groups, group = _distinct(covariates.frame(data, self.timeline, "individual", traits, where))
        """The covariates of each group of like animals."""
        self.predictors = {parameter: self._predictor(parameter) for parameter in PARAMETERS}
        ends = np.cumsum([0, *(len(predictor.anchors) for predictor in self.predictors.values())])
        self.slices = {parameter: slice(*ends[i : i + 2]) for i, parameter in enumerate(PARAMETERS)}
        """Each parameter's part of `theta`."""
        self.size = int(ends[-1])
        self._group = group
        self.classes = 1
        """The number of unseen classes."""
        self.groupings: tuple[str, ...] = ()
        """The covariates that have random effects, such as the species."""

    def drawn(
        self, theta: np.ndarray, rng: np.random.Generator, *, new_effects: bool = False
    ) -> tuple[Layout, np.ndarray]:
        """For one simulation: the layout with each animal in a class drawn by the shares, and `theta`.

        With `new_effects` the random effects in `theta` are drawn afresh. A plain model uses no random number.
        """
        return self.layout, theta

    @cached_property
    def layout(self) -> Layout:
        """What holds at two unrelated values of `theta` holds at all."""
        one, other = (self.rates(theta) for theta in np.random.default_rng(0).uniform(0.3, 1.3, (2, self.size)))
        return Layout.of(self.timeline, self._group, one, other)

    def _predictor(self, parameter: str) -> Predictor:
        where, landscape = f"{self.data.source}: models.{self.name}.{parameter}", self.data.landscape
        rule, about = getattr(self.model, parameter), TABLE[parameter]
        useless = {"p": self.timeline.searches.empty, "rate": self.timeline.openings.empty}.get(parameter, False)
        if useless:
            self._formulas.pop(parameter, None)
            index = np.empty((len(self.groups), 0), int)
            return Predictor(pd.DataFrame(), index, np.empty((0, 0)), np.empty(0), np.empty(0, int))
        if parameter not in self._formulas:
            kind, names = ("site", landscape.sites) if about.by_site else ("habitat", landscape.habitats)
            fixed = to_link(parameter, resolve(parameter, rule, landscape, where))
            cells, index = self._cells(parameter, {} if (fixed == fixed[0]).all() else {kind: kind}, where)
            offset = fixed[pd.Index(list(names)).get_indexer(cells[kind])] if kind in cells else fixed[:1]
            return Predictor(cells, index, np.empty((len(cells), 0)), offset, np.empty(0, int))
        formula, kinds = self._formulas[parameter]
        cells, index = self._cells(parameter, kinds, where)
        baseline = None
        if parameter == "k":
            reference = cells.iloc[index[0, 0, self.landscape.reference_class]]
            baseline = {name: reference[name] for name, kind in kinds.items() if kind == "habitat"}
        predictor = linear_predictor(formula, cells, index, baseline, where)
        if parameter in DRIFT:  # in units of the usual speed, so that a step of 1 means as much as in a logarithm
            assert predictor.contrasts is not None
            speed = Scales.of(self.data).speed
            return replace(predictor, matrix=predictor.matrix * speed, contrasts=predictor.contrasts * speed)
        return predictor

    def _cells(self, parameter: str, kinds: dict[str, str], where: str) -> tuple[pd.DataFrame, np.ndarray]:
        tables, codes = [], []
        for axis in TABLE[parameter].axes:
            own = _DESCRIBED_BY[axis]
            chosen = {name: kind for name, kind in kinds.items() if kind in own}
            source = (
                self.groups[list(chosen)]
                if axis == "individual"
                else covariates.frame(self._on_ground, self.timeline, axis, chosen, where)
            )
            table, code = _distinct(source)
            tables.append(table)
            codes.append(code)
        shape = [len(table) for table in tables]
        if np.prod(shape, dtype=float) > MAX_CELLS:
            raise InputError(f"{where}: the covariates have over {MAX_CELLS:,} combinations. Round the numeric ones.")
        rows = np.indices(shape).reshape(len(shape), -1)
        parts = [table.iloc[row].reset_index(drop=True) for table, row in zip(tables, rows, strict=True)]
        return pd.concat(parts, axis=1)[list(kinds)], np.ravel_multi_index(np.ix_(*codes), shape)

    def link(self, parameter: str, theta: np.ndarray) -> np.ndarray:
        """A parameter on its link scale in each of its cells."""
        predictor = self.predictors[parameter]
        return np.asarray(predictor.matrix @ theta[self.slices[parameter]] + predictor.offset)

    def rates(self, theta: np.ndarray) -> Rates:
        return Rates(*(self.link(name, theta)[predictor.index] for name, predictor in self.predictors.items()))

    def rates_for(self, other: "Design", theta: np.ndarray) -> Rates:
        """The rates in another study, to which `other` applies the same model."""
        if other is self:
            return self.rates(theta)
        if other.data.records.origin != self.data.records.origin and self.daily:
            raise InputError(f"{other.data.source}: starts on another date than the fit, which depends on `time`.")
        arrays = []
        for name, theirs in other.predictors.items():
            own, link = self.predictors[name], theirs.offset
            if name in self._formulas and theirs.index.size:
                link = own.rows(theirs.cells) @ theta[self.slices[name]]
            elif name in other._formulas:
                raise InputError(
                    f"{other.data.source}: the fit has no {name}, since its own study caught animals in another way. "
                    "Fit this study, or give the values as numbers."
                )
            if np.isnan(link).any():
                raise InputError(
                    f"{other.data.source}: the fit has no {name} for "
                    f"{other.where(name, int(np.isnan(link).argmax()))}, "
                    "which its own study lacked. Fit this study, or give the values as numbers."
                )
            arrays.append(link[theirs.index])
        return Rates(*arrays)

    def pull(self, gradient: Rates) -> np.ndarray:
        """A gradient in the rates, as one in `theta`."""
        pairs = zip(self.predictors.values(), gradient, strict=True)
        return np.concatenate([np.bincount(p.index.ravel(), g.ravel(), len(p.cells)) @ p.matrix for p, g in pairs])

    def constant(self, **link: float) -> np.ndarray:
        """The `theta` that gives each parameter one value on its link scale, as far as the model allows.

        One that is not named gets 0. The drift is in units of `Scales.speed`.
        """
        return np.concatenate([np.full(len(p.anchors), link.get(name, 0.0)) for name, p in self.predictors.items()])

    def where(self, parameter: str, cell: int) -> dict[str, Any]:
        """The covariates of a cell, as plain values."""
        row = self.predictors[parameter].cells.iloc[cell]
        return {
            str(name): self.data.records.label(value)
            if name == "time"
            else value
            if isinstance(value, str)
            else float(value)
            for name, value in row.items()
        }

    def landscape_of(self, data: StudyData | None = None) -> Landscape:
        """Any study's map with this model's classes of ground."""
        return self.landscape if data is None else covariates.on_ground(data, self._formulas).landscape

    def values(
        self, theta: np.ndarray, where: Mapping[str, Any] | None = None, data: StudyData | None = None
    ) -> Values:
        """One animal's parameters, on the map of `data` if that is another.

        `where` gives the covariates of the individual and the day. Without those of the search, p and rate are NaN.
        """
        landscape, given = self.landscape_of(data), dict(where or {})
        if "time" in given:
            given["time"] = self.data.records.time_of(given["time"])
        used = {name: kind for _, kinds in self._formulas.values() for name, kind in kinds.items()}
        choices = [name for name, kind in used.items() if kind not in ("habitat", "site") or name in landscape.rasters]
        for name in given:
            if name not in choices:
                raise InputError(
                    f"The model '{self.name}' has no covariate '{name}' to choose. {suggest(name, choices)}"
                )
        arrays = {}
        for parameter in PARAMETERS:
            if parameter not in self._formulas:
                rule = getattr(self.model, parameter)
                arrays[parameter] = (
                    np.full(len(landscape.sites), np.nan)
                    if isinstance(rule, str)
                    else resolve(parameter, rule, landscape, f"models.{self.name}").repeat(
                        1 if TABLE[parameter].by_site else landscape.ground.kinds
                    )
                )
                continue
            by_site = TABLE[parameter].by_site
            cells = landscape.site_covariates.assign(site=list(landscape.sites)) if by_site else landscape.classes
            predictor = self.predictors[parameter]
            cells = cells.assign(
                **{name: given.get(name, np.nan) for name in predictor.cells if name in given or name not in cells}
            )
            link = predictor.rows(cells) @ theta[self.slices[parameter]]
            if not by_site and np.isnan(link).any():
                options = "; ".join(
                    f"{name}: {listing(sorted(set(column)), 6)}" for name, column in predictor.cells.items()
                )
                raise InputError(
                    f"In the model '{self.name}', {parameter} depends on covariates, and has no value in the habitat "
                    f"{listing(cells.index[np.isnan(link)].unique())} for {given or 'an unspecified animal'}. "
                    f"Choose among the fitted ones with `where` ({options})."
                )
            arrays[parameter] = to_natural(parameter, link)
        return Values(**arrays)
