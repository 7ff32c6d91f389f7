"""A model applied to a study: from free coefficients to rates, and back for the gradient."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.study import covariates
from fem_diffusion.study.classes import CLASS, by_mobility, class_number, draw_classes
from fem_diffusion.study.data import PARAMETERS, Model, StudyData
from fem_diffusion.study.effects import Effect, lay_out_effects, root_of
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.parameters import DRIFT, TABLE, to_link, to_natural
from fem_diffusion.study.parts import occurring
from fem_diffusion.study.predictor import Predictor, linear_predictor
from fem_diffusion.study.rates import Rates, Values, resolve
from fem_diffusion.study.rules import check_model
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


def _distinct(table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """A table's distinct rows in sorted order, and which of them each row is."""
    if table.columns.empty:
        return pd.DataFrame(index=range(1)), np.zeros(len(table), int)
    code = table.groupby(list(table.columns)).ngroup().to_numpy()
    return table.iloc[np.unique(code, return_index=True)[1]].reset_index(drop=True), code


class Design:
    """The map from a model's coefficients, `theta`, to every animal's parameters at every time and place.

    `theta` holds the coefficients of each parameter in turn, then those of the classes' shares, and last the random
    effects' spreads and signals, and the effects themselves.
    """

    def __init__(self, data: StudyData, model: Model, name: str, *, pooled: bool = False) -> None:
        """If `pooled`, any random effects are left out."""
        self.data = data
        self.model = model
        self.name = name
        self._formulas = check_model(data, model, name)
        if pooled:
            self._formulas = {key: (replace(one, groupings=()), kinds) for key, (one, kinds) in self._formulas.items()}
        self._on_ground = covariates.on_ground(data, self._formulas)
        self.landscape = self._on_ground.landscape
        """The map with this model's classes of ground, which are the last axis of its `Rates` and `Values`."""
        daily = any("time" in kinds for parameter, (_, kinds) in self._formulas.items() if parameter != "p")
        self.daily = any("time" in kinds for _, kinds in self._formulas.values())
        self.timeline = Timeline.of(data, daily=daily)
        self.classes = model.classes or 1
        """The number of unseen classes."""
        self.groupings = tuple(dict.fromkeys(name for one, _ in self._formulas.values() for name in one.groupings))
        """The covariates that have random effects, such as the species."""
        self.groups, self._group = self._like_animals([name for name in self._formulas if name != "share"])
        """The covariates of each group of like animals. The classes of one kind of animal follow each other."""
        self.predictors = {parameter: self._predictor(parameter) for parameter in PARAMETERS}
        self.linear = self.predictors | ({"share": self._share()} if self.classes > 1 else {})
        """`predictors`, and any for the shares, whose index is by class and individual."""
        ends = np.cumsum([0, *(len(predictor.anchors) for predictor in self.linear.values())])
        self.slices = {parameter: slice(*ends[i : i + 2]) for i, parameter in enumerate(self.linear)}
        """Each parameter's part of `theta`."""
        self.fixed = int(ends[-1])
        """The number of fixed effects."""
        terms = [(name, (column,)) for name, (one, _) in self._formulas.items() for column in one.groupings]
        self._lay_out_effects(terms, model.correlation)

    def _like_animals(self, parameters: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
        """The distinct covariates that these formulas name, in each class; and each animal's row in the first class."""
        kinds = {name: kind for parameter in parameters for name, kind in self._formulas[parameter][1].items()}
        traits = {name: kind for name, kind in kinds.items() if kind == "individual"}
        traits |= dict.fromkeys(self.groupings, "individual")
        if self.classes > 1:
            del traits[CLASS]
        where = f"{self.data.source}: models.{self.name}"
        table, row = _distinct(covariates.frame(self.data, self.timeline, "individual", traits, where))
        if self.classes > 1:
            labels = [str(i + 1) for i in range(self.classes)] * len(table)
            table = table.loc[table.index.repeat(self.classes)].reset_index(drop=True).assign(**{CLASS: labels})
        return table, row * self.classes

    def _share(self) -> Predictor:
        cells, row = self._like_animals(["share"])
        index = row + np.arange(self.classes)[:, None]
        where = f"{self.data.source}: models.{self.name}.share"
        return linear_predictor(self._formulas["share"][0], cells, index, {CLASS: "1"}, where)

    def _lay_out_effects(self, terms: Sequence[tuple[str, tuple[str, ...]]], correlations: Mapping[str, Any]) -> None:
        scaled = [(name, grouping, Scales.of(self.data).speed if name in DRIFT else 1.0) for name, grouping in terms]
        where = f"{self.data.source}: models.{self.name}"
        self.effects = lay_out_effects(scaled, self.groups, correlations, self.fixed, where)
        self.free = self.effects[0].part.start if self.effects else self.fixed
        """The number of coefficients before the groups' effects."""
        self.size = self.effects[-1].part.stop if self.effects else self.fixed

    def _copy(self) -> "Design":
        other = copy(self)
        for cached in ("layout", "_effect_rows"):
            other.__dict__.pop(cached, None)
        return other

    def by_blocks(self) -> "Design":
        """The same model with one effect, on each parameter that has any, for each combination of the groupings."""
        other = self._copy()
        other._lay_out_effects(
            [(name, self.groupings) for name in dict.fromkeys(e.parameter for e in self.effects)], {}
        )
        return other

    def for_groups(self, groups: pd.DataFrame) -> "Design":
        """The same `theta` applied to made-up groups of animals, with the columns of `groups`."""
        other = self._copy()
        other.groups = groups
        other.predictors = {}
        for name, own in self.predictors.items():
            if name in self._formulas:
                cells, index = other._cells(name, self._kinds(name), f"{self.data.source}: models.{self.name}.{name}")
                matrix = np.round(own.rows(cells), 12)
                offset = np.zeros(len(cells))
                other.predictors[name] = replace(
                    own, cells=cells, index=index, matrix=matrix, offset=offset, occurs=None
                )
            else:
                other.predictors[name] = replace(own, index=own.index[np.zeros(len(groups), int)])
        other.linear = self.linear | other.predictors
        return other

    def with_new_effects(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`theta` with any random effects drawn afresh."""
        if not self.effects:
            return theta
        return np.append(theta[: self.free], root_of(self.effects, theta) @ rng.standard_normal(self.size - self.free))

    def drawn(
        self, theta: np.ndarray, rng: np.random.Generator, *, new_effects: bool = False
    ) -> tuple[Layout, np.ndarray]:
        """For one simulation: the layout with each animal in a class drawn by the shares, and `theta`.

        With `new_effects` the random effects in `theta` are drawn afresh. A plain model uses no random number.
        """
        theta = self.with_new_effects(theta, rng) if new_effects else theta
        if self.classes == 1:
            return self.layout, theta
        return replace(self.layout, group=self._group + draw_classes(np.exp(self.log_shares(theta)), rng)), theta

    @cached_property
    def layout(self) -> Layout:
        """What holds at two unrelated values of `theta` holds at all. It puts every animal in the first class."""
        design = self.by_blocks() if len(self.groupings) > 1 else self
        one, other = (design.rates(theta) for theta in np.random.default_rng(0).uniform(0.3, 1.3, (2, design.size)))
        return Layout.of(self.timeline, self._group, one, other)

    def formula_columns(self, parameter: str) -> list[str]:
        """The columns of a parameter's cells, but for those that only random effects need."""
        formula = self._formulas.get(parameter)
        return list(formula[1] if formula else self.linear[parameter].cells)

    def _kinds(self, parameter: str) -> dict[str, str]:
        """The columns of a parameter's cells."""
        formula, kinds = self._formulas[parameter]
        return kinds | dict.fromkeys(self.groupings if formula.groupings else (), "individual")

    def _predictor(self, parameter: str) -> Predictor:
        where = f"{self.data.source}: models.{self.name}.{parameter}"
        landscape = self.data.landscape
        rule = getattr(self.model, parameter)
        about = TABLE[parameter]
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
        cells, index = self._cells(parameter, self._kinds(parameter), where)
        baseline = None
        if parameter == "k":
            reference = cells.iloc[index[0, 0, self.landscape.reference_class]]
            baseline = {name: reference[name] for name, kind in kinds.items() if kind == "habitat"}
        groups = self._group + np.arange(self.classes)[:, None]
        occurs = occurring(self.data, self.timeline, parameter, index, groups) if self.data.parts else None
        predictor = linear_predictor(formula, cells, index, baseline, where, occurs)
        if baseline is not None and formula.groupings and not predictor.factors & set(baseline):
            raise InputError(
                f"{where}: only ratios of k between habitats matter, so a random effect needs a term that tells "
                f'them apart. Write "~ habitat + (1 | {formula.groupings[0]})".'
            )
        if parameter in DRIFT:  # in units of the usual speed, so that a step of 1 means as much as in a logarithm
            assert predictor.contrasts is not None
            speed = Scales.of(self.data).speed
            return replace(predictor, matrix=predictor.matrix * speed, contrasts=predictor.contrasts * speed)
        return predictor

    def _cells(self, parameter: str, kinds: dict[str, str], where: str) -> tuple[pd.DataFrame, np.ndarray]:
        tables = []
        codes = []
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

    @cached_property
    def _effect_rows(self) -> dict[Effect, tuple[np.ndarray, np.ndarray]]:
        return {e: e.rows(self.linear[e.parameter].cells, self.linear[e.parameter]) for e in self.effects}

    def matrix(self, parameter: str) -> np.ndarray:
        """(cells, all of `theta`): a parameter's link, less its offset."""
        predictor = self.linear[parameter]
        matrix = np.zeros((len(predictor.cells), self.size))
        matrix[:, self.slices[parameter]] = predictor.matrix
        for effect, (group, factor) in self._effect_rows.items():
            if effect.parameter == parameter:
                matrix[np.arange(len(group)), effect.part.start + group] = factor
        return matrix

    def link(self, parameter: str, theta: np.ndarray) -> np.ndarray:
        """A parameter on its link scale in each of its cells."""
        predictor = self.linear[parameter]
        link = predictor.matrix @ theta[self.slices[parameter]] + predictor.offset
        for effect, (group, factor) in self._effect_rows.items():
            if effect.parameter == parameter:
                link += factor * theta[effect.part][group]
        return np.asarray(link)

    def _link_in(self, parameter: str, cells: pd.DataFrame, theta: np.ndarray) -> np.ndarray:
        """`link` in other cells: NaN in one with a level that the data lack."""
        predictor = self.linear[parameter]
        link = predictor.rows(cells) @ theta[self.slices[parameter]]
        for effect in self.effects:
            if effect.parameter == parameter:
                group, factor = effect.rows(cells, predictor)
                link += factor * theta[effect.part][group]
        return np.asarray(link)

    def log_shares(self, theta: np.ndarray, other: "Design | None" = None) -> np.ndarray:
        """(classes, individuals): each one's log-chance of a class, its history apart. `other` is another study's."""
        if self.classes == 1:
            return np.zeros((1, len((other or self)._group)))
        link = self.link("share", theta) if other in (None, self) else self._link_for(other or self, "share", theta)
        return np.asarray(log_softmax(link[(other or self).linear["share"].index], axis=0))

    def ordered(self, theta: np.ndarray) -> np.ndarray:
        """The `theta` of the same likelihood with the classes numbered from the least mobile."""
        if self.classes == 1 or ((order := by_mobility(self.rates(theta), self.classes)) == range(self.classes)).all():
            return theta
        result = theta.copy()
        for name, predictor in self.linear.items():
            if CLASS in predictor.cells:
                cells = predictor.cells
                moved = cells.assign(**{CLASS: (order[cells[CLASS].astype(int) - 1] + 1).astype(str)})
                link = predictor.rows(moved) @ theta[self.slices[name]]
                if name == "share":
                    link -= link[:: self.classes].repeat(self.classes)
                result[self.slices[name]] = np.linalg.lstsq(predictor.matrix, link)[0]
        for effect in self.effects:
            if effect.parameter == "share":  # there are two classes, which have changed places
                result[effect.part] *= -1
        return result

    def rates(self, theta: np.ndarray) -> Rates:
        return Rates(*(self.link(name, theta)[predictor.index] for name, predictor in self.predictors.items()))

    def rates_for(self, other: "Design", theta: np.ndarray) -> Rates:
        """The rates in another study, to which `other` applies the same model."""
        if other is self:
            return self.rates(theta)
        if other.data.records.origin != self.data.records.origin and self.daily:
            raise InputError(f"{other.data.source}: starts on another date than the fit, which depends on `time`.")
        return Rates(*(self._link_for(other, name, theta)[theirs.index] for name, theirs in other.predictors.items()))

    def _link_for(self, other: "Design", name: str, theta: np.ndarray) -> np.ndarray:
        theirs = other.linear[name]
        link = theirs.offset
        if name in self._formulas and theirs.index.size:
            link = self._link_in(name, theirs.cells, theta)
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
        return link

    def pull(self, gradient: Rates, by_odds: np.ndarray | None = None) -> np.ndarray:
        """A gradient in the rates, and any in the log-odds of each class and individual, as one in `theta`."""
        slopes = gradient._asdict() | ({} if by_odds is None else {"share": by_odds})
        result = np.zeros(self.size)
        by_cell = {}
        for name, slope in slopes.items():
            predictor = self.linear[name]
            by_cell[name] = np.bincount(predictor.index.ravel(), slope.ravel(), len(predictor.cells))
            result[self.slices[name]] = by_cell[name] @ predictor.matrix
        for effect, (group, factor) in self._effect_rows.items():
            if effect.parameter in by_cell:
                result[effect.part] = np.bincount(group, factor * by_cell[effect.parameter], len(effect.levels))
        return result

    def constant(self, **link: float) -> np.ndarray:
        """The `theta` that gives each parameter one value on its link scale, as far as the model allows.

        One that is not named gets 0. The drift is in units of `Scales.speed`. `random` stands for all that belongs to
        the random effects.
        """
        fixed = [np.full(len(p.anchors), link.get(name, 0.0)) for name, p in self.linear.items()]
        return np.concatenate([*fixed, np.full(self.size - self.fixed, link.get("random", 0.0))])

    def where(self, parameter: str, cell: int) -> dict[str, Any]:
        """The covariates of a cell, as plain values."""
        row = self.linear[parameter].cells.iloc[cell]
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
        A group with random effects brings its traits with it, and without one the values are a typical group's.
        """
        landscape = self.landscape_of(data)
        given = dict(where or {})
        if "time" in given:
            given["time"] = self.data.records.time_of(given["time"])
        used = {name: kind for parameter in self._formulas for name, kind in self._kinds(parameter).items()}
        choices = [name for name, kind in used.items() if kind not in ("habitat", "site") or name in landscape.rasters]
        for name in given:
            if name not in choices:
                raise InputError(
                    f"The model '{self.name}' has no covariate '{name}' to choose. {suggest(name, choices)}"
                )
        if CLASS in given and self.classes > 1:
            given[CLASS] = str(class_number(given[CLASS], self.classes) + 1)
        for name in set(given) & set(self.groupings):
            own = self.groups[self.groups[name] == given[name]]
            if own.empty:
                known = map(str, self.groups[name].unique())
                raise InputError(f"The fit has no {name} '{given[name]}'. {suggest(str(given[name]), known)}")
            given = {str(trait): column.iloc[0] for trait, column in own.items() if column.nunique() == 1} | given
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
            link = self._link_in(parameter, cells, theta)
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
