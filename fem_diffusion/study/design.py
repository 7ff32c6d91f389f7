"""A model applied to a study: from free coefficients to rates, and back for the gradient."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from fem_diffusion.errors import Caution, InputError
from fem_diffusion.study import covariates, one_animal
from fem_diffusion.study.aliasing import Aliased
from fem_diffusion.study.cells import Cells, is_unused, on_ground
from fem_diffusion.study.classes import CLASS, by_mobility, draw_classes
from fem_diffusion.study.data import PARAMETERS, Model, StudyData
from fem_diffusion.study.effects import Effect, EffectTerm, lay_out_effects, root_of
from fem_diffusion.study.landscape import AREA, Landscape
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.parameters import TABLE, to_natural
from fem_diffusion.study.parcels import IN_SITE
from fem_diffusion.study.quadrature import NODE, AnimalEffect, normal_nodes
from fem_diffusion.study.rates import Rates, Values
from fem_diffusion.study.rules import check_model
from fem_diffusion.study.site_area import check_same_area
from fem_diffusion.study.timeline import Timeline
from fem_diffusion.text import levels


class Design:
    """The map from a model's coefficients, `theta`, to every animal's parameters at every time and place.

    `theta` holds, in turn: each parameter's coefficients; those of the classes' shares (`fixed` ends here); the
    spreads and signals of the random effects; the spreads of `(1 | individual)` (`free` ends here); and the random
    effects themselves.

    An animal belongs to one of the *components* of a mixture: an unseen class, with a node of the quadrature over its
    own effects. A *group* is the animals with the same covariates in one component.
    """

    def __init__(self, data: StudyData, model: Model, name: str, *, pooled: bool = False, quadrature: int = 0) -> None:
        """If `pooled`, the `effects` are left out. `quadrature` is the level of `quadrature.normal_nodes`."""
        self.data = data
        self.model = model
        self.name = name
        formulas = check_model(data, model, name)
        if pooled:
            formulas = {parameter: checked.pooled() for parameter, checked in formulas.items()}
        divided = on_ground(data, formulas)
        self.landscape = divided.landscape
        """The map with this model's classes of ground, which are the last axis of its `Rates` and `Values`."""
        self.daily = any("time" in checked.kinds for checked in formulas.values())
        """Whether a formula has a term in `time`."""
        by_day = [parameter for parameter, checked in formulas.items() if "time" in checked.all_kinds]
        self.timeline = Timeline.of(data, daily=any(parameter != "p" for parameter in by_day))
        self.formulas = {key: checked for key, checked in formulas.items() if not is_unused(self.timeline, key)}
        """Of the parameters that are estimated."""
        self._cells = Cells(divided, model, self.formulas, self.timeline, f"{data.source}: models.{name}")
        self.classes = model.classes or 1
        """The number of unseen classes."""
        self.groupings = self._cells.animal_groupings
        """The covariates of the animal that have random effects, such as the species."""
        self._kinds, self._kind_of_animal = self._cells.kinds_of_animal(
            [key for key in self.formulas if key != "share"]
        )
        self._by_animal = [parameter for parameter, checked in self.formulas.items() if checked.by_animal]
        self._lay_out_components(quadrature)

        groups_of_animal = self.first_group + np.arange(self.components)[:, None]
        self.predictors = {key: self._cells.predictor(key, self.groups, groups_of_animal) for key in PARAMETERS}
        self.linear = self.predictors | (
            {"share": self._cells.share_predictor(self.classes)} if self.classes > 1 else {}
        )
        """`predictors`, and any for the shares, whose index is by class and individual."""
        ends = np.cumsum([0, *(len(predictor.anchors) for predictor in self.linear.values())])
        self.slices = {parameter: slice(*ends[i : i + 2]) for i, parameter in enumerate(self.linear)}
        """Each parameter's part of `theta`."""
        self.fixed = int(ends[-1])
        """The number of fixed effects."""
        terms = [(key, grouping) for key, checked in self.formulas.items() for grouping in checked.formula.random]
        self._lay_out_effects(terms, model.correlation)

    def _lay_out_components(self, quadrature: int) -> None:
        nodes, log_weights = normal_nodes(quadrature, len(self._by_animal))
        self.quadrature = quadrature
        self.components = self.classes * len(nodes)
        """The number of the mixture's components. The nodes of one class follow each other."""
        self.component_class = np.arange(self.classes).repeat(len(nodes))
        """Each one's unseen class, from 0."""
        self.component_z = np.tile(nodes, (self.classes, 1))
        """(components, animal effects): each one's standard normal deviates."""
        self.component_log_weight = np.tile(log_weights, self.classes)
        """The log of each one's share of its class."""
        groups = self._kinds.loc[self._kinds.index.repeat(self.components)].reset_index(drop=True)
        if self.classes > 1:
            groups[CLASS] = [str(number + 1) for number in self.component_class] * len(self._kinds)
        if self._by_animal:
            groups[NODE] = [str(node + 1) for node in range(len(nodes))] * (self.classes * len(self._kinds))
        self.groups = groups
        """The covariates of each group. The components of one kind of animal follow each other."""
        self.first_group = self._kind_of_animal * self.components
        """Each animal's group in the first component."""

    def _lay_out_effects(self, terms: Sequence[tuple[str, tuple[str, ...]]], correlations: Mapping[str, Any]) -> None:
        cells = self._cells
        described = [
            EffectTerm(
                parameter,
                self.linear[parameter].cells[list(grouping)],
                cells.unit(parameter),
                crosses_animals=not set(grouping) <= set(self.groupings),
            )
            for parameter, grouping in terms
        ]
        self.effects = lay_out_effects(described, correlations, self.fixed, len(self._by_animal), cells.where)
        """The random effects that have values in `theta`."""
        self.free = self.effects[0].part.start if self.effects else self.fixed + len(self._by_animal)
        """The number of coefficients before those values."""
        self.size = self.effects[-1].part.stop if self.effects else self.free
        self.animal_effects = [
            AnimalEffect(parameter, cells.unit(parameter), spread)
            for spread, parameter in enumerate(self._by_animal, self.free - len(self._by_animal))
        ]
        """Those of `(1 | individual)`, which have only a spread there."""

    @property
    def spreads(self) -> list[Effect | AnimalEffect]:
        """Every random term, each of which has a `spread` in `theta`."""
        return [*self.effects, *self.animal_effects]

    def _copy(self) -> "Design":
        other = copy(self)
        for cached in ("layout", "_effect_rows", "_node_offsets"):
            other.__dict__.pop(cached, None)
        return other

    def with_quadrature(self, level: int) -> "Design":
        """The same model and `theta`, with another level of nodes for `(1 | individual)`."""
        if level == self.quadrature or not self.animal_effects:
            return self
        other = self._copy()
        other._lay_out_components(level)
        # The cells are the median animal's, so every node of a class has those of the class's first.
        first_node = np.searchsorted(self.component_class, other.component_class)
        source = (np.arange(len(self._kinds))[:, None] * self.components + first_node).ravel()
        other.predictors = {key: replace(own, index=own.index[source]) for key, own in self.predictors.items()}
        other.linear = self.linear | other.predictors
        return other

    def for_groups(self, groups: pd.DataFrame) -> "Design":
        """The same `theta` applied to made-up groups of animals, with the columns of `groups`."""
        other = self._copy()
        other.groups = groups
        other.predictors = {key: self._cells.for_groups(key, own, groups) for key, own in self.predictors.items()}
        other.linear = self.linear | other.predictors
        return other

    @cached_property
    def layout(self) -> Layout:
        """What holds at two unrelated values of `theta` holds at all. It puts every animal in the first component."""
        one, other = np.random.default_rng(0).uniform(0.3, 1.3, (2, self.size))
        return Layout.of(self.timeline, self.first_group, self.rates(one), self.rates(other))

    def landscape_of(self, data: StudyData | None = None) -> Landscape:
        """Any study's map with this model's classes of ground."""
        if data is None:
            return self.landscape
        data.records.check_unit(self.data.records, data.source)
        of_the_ground = [checked for name, checked in self.formulas.items() if not TABLE[name].by_site]
        if any(checked.all_kinds.get(AREA) == "site" for checked in of_the_ground):
            check_same_area(self.data, data)
        return on_ground(data, self.formulas).landscape

    def formula_columns(self, parameter: str) -> list[str]:
        """The columns of a parameter's cells, but for those that only random effects need."""
        return list(self.formulas[parameter].kinds if parameter in self.formulas else self.linear[parameter].cells)

    def observed(self, parameter: str, column: str) -> pd.Series:
        """The values in the study of a covariate that a parameter's formula names, or of `time`."""
        return self._cells.observed(parameter, column)

    def where(self, parameter: str, cell: int) -> dict[str, Any]:
        """The covariates of a cell, as plain values."""
        return covariates.plain_values(self.data, self.linear[parameter].cells.iloc[cell].to_dict())

    @property
    def aliased(self) -> dict[str, tuple[Aliased, ...]]:
        """By parameter, the terms that the study cannot estimate, each with those that it is confounded with."""
        return {parameter: own.aliased for parameter, own in self.linear.items() if own.aliased}

    @property
    def warnings(self) -> list[str]:
        """Each term that a formula asks for and the model lacks."""
        found: list[str] = [one.warning(parameter) for parameter, terms in self.aliased.items() for one in terms]
        for column in self.formulas["k"].dropped if "k" in self.formulas else ():
            text = (
                f"In the formula for k, {column} is left out, since only ratios of k between habitats matter. To let "
                f"them differ, join it to a term of the ground, as in habitat * {column}."
            )
            found.append(Caution("not_determined", text))
        return found

    def require_determined(self, parameter: str, cells: pd.DataFrame) -> None:
        """Refuse cells in which a parameter would depend on a term that is `aliased`."""
        predictor = self.linear[parameter]
        if (needed := predictor.needs_dropped_term(cells)).any():
            row = cells[self.formula_columns(parameter)].iloc[needed.argmax()]
            causes = " ".join(one.warning(parameter) for one in predictor.aliased)
            where = levels(covariates.plain_values(self.data, dict(row)))
            raise InputError(
                f"The model '{self.name}' has no {parameter} for {where}. "
                f"{causes} Choose a combination that the study had."
            )

    # From theta to the rates, and back

    @cached_property
    def _effect_rows(self) -> dict[Effect, tuple[np.ndarray, np.ndarray]]:
        predictors = self.linear
        return {one: one.rows(predictors[one.parameter].cells, predictors[one.parameter]) for one in self.effects}

    @cached_property
    def _node_offsets(self) -> list[np.ndarray]:
        """For each of the `animal_effects`, what a standard deviation of 1 adds to its parameter's `Rates`."""
        offsets = []
        for effect, z in zip(self.animal_effects, self.component_z.T, strict=True):
            predictor = self.predictors[effect.parameter]
            by_group = z[self.groups[NODE].astype(int).to_numpy() - 1]
            acts = ~predictor.at_baseline(predictor.cells)
            offsets.append(acts[predictor.index] * by_group.reshape(-1, *[1] * (predictor.index.ndim - 1)))
        return offsets

    def matrix(self, parameter: str) -> np.ndarray:
        """(cells, all of `theta`): `link`, less its offset."""
        predictor = self.linear[parameter]
        matrix = np.zeros((len(predictor.cells), self.size))
        matrix[:, self.slices[parameter]] = predictor.matrix
        for effect, (level, factor) in self._effect_rows.items():
            if effect.parameter == parameter:
                matrix[np.arange(len(level)), effect.part.start + level] = factor
        return matrix

    def link(self, parameter: str, theta: np.ndarray) -> np.ndarray:
        """A parameter on its link scale in each of its cells. With `(1 | individual)` it is the median animal's."""
        predictor = self.linear[parameter]
        link = predictor.matrix @ theta[self.slices[parameter]] + predictor.offset
        for effect, (level, factor) in self._effect_rows.items():
            if effect.parameter == parameter:
                link += factor * theta[effect.part][level]
        return np.asarray(link)

    def link_in(
        self, parameter: str, cells: pd.DataFrame, theta: np.ndarray, data: StudyData | None = None
    ) -> np.ndarray:
        """`link` in other cells, of a parameter with a formula: NaN in one with a level that the data lack.

        A random effect is 0 where its grouping has no value, and for a site or day that the fit did not have. If the
        cells are of another study, `data`, a site is the fit's own only if its name and outline are the same.
        """
        predictor = self.linear[parameter]
        link = predictor.rows(cells) @ theta[self.slices[parameter]] + predictor.offsets(cells)
        for effect in self.effects:
            if effect.parameter == parameter:
                level, factor = effect.rows(cells, predictor)
                if effect.crosses_animals and data is not None:
                    factor = factor * self._is_own_field_work(cells, effect, data)
                link += factor * theta[effect.part][level]
        return np.asarray(link)

    def _is_own_field_work(self, cells: pd.DataFrame, effect: Effect, data: StudyData) -> np.ndarray:
        """Whether each cell of another study is at one of this study's sites, or on one of its days."""
        shared = self.data.landscape.sites_shared_with(data.landscape)
        if "site" in effect.grouping:
            return cells["site"].isin(shared).to_numpy()
        same_days = "time" not in effect.grouping or data.records.origin == self.data.records.origin
        return np.full(len(cells), bool(shared) and same_days)

    def rates(self, theta: np.ndarray) -> Rates:
        """Every group's parameters."""
        return self.rates_for(self, theta)

    def rates_for(self, other: "Design", theta: np.ndarray) -> Rates:
        """The rates in another study, to which `other` applies the same model. They are for its groups."""
        other.data.records.check_unit(self.data.records, other.data.source)
        if self.daily and other.data.records.origin != self.data.records.origin:
            raise InputError(f"{other.data.source}: starts on another date than the fit, which depends on `time`.")
        links = {key: self._link_for(other, key, theta)[theirs.index] for key, theirs in other.predictors.items()}
        spreads = {effect.parameter: effect.sd(theta) for effect in self.animal_effects}
        for effect, offset in zip(other.animal_effects, other._node_offsets, strict=True):
            links[effect.parameter] += spreads.get(effect.parameter, 0.0) * offset
        return Rates(**links)

    def _link_for(self, other: "Design", parameter: str, theta: np.ndarray) -> np.ndarray:
        """`link` in the cells of `other`."""
        if other is self:
            return self.link(parameter, theta)
        theirs = other.linear[parameter]
        if parameter not in other.formulas:
            return theirs.offset
        if parameter not in self.formulas:
            raise InputError(
                f"{other.data.source}: the fit has no {parameter}, since its own study caught animals in another way. "
                "Fit this study, or give the values as numbers."
            )
        if AREA in self.formulas[parameter].all_kinds:
            check_same_area(self.data, other.data)
        link = self.link_in(parameter, theirs.cells, theta, other.data)
        if np.isnan(link).any():
            raise InputError(
                f"{other.data.source}: the fit has no {parameter} for "
                f"{other.where(parameter, int(np.isnan(link).argmax()))}, "
                "which its own study lacked. Fit this study, or give the values as numbers."
            )
        self.require_determined(parameter, theirs.cells if theirs.occurs is None else theirs.cells[theirs.occurs])
        return link

    def log_shares(self, theta: np.ndarray, other: "Design | None" = None) -> np.ndarray:
        """(components, individuals): the log-chance of each, the history apart. `other` is another study's."""
        other = other or self
        by_class = np.zeros((1, len(other.first_group)))
        if self.classes > 1:
            by_class = log_softmax(self._link_for(other, "share", theta)[other.linear["share"].index], axis=0)
        return np.asarray(by_class[other.component_class] + other.component_log_weight[:, None])

    @property
    def share_kind(self) -> np.ndarray:
        """For each individual, a number that it has in common with those whose `log_shares` are always the same."""
        return self.linear["share"].index[0] if self.classes > 1 else np.zeros(len(self.first_group), int)

    def by_class(self, by_component: np.ndarray) -> np.ndarray:
        """An array with the components first, summed over the nodes of each class."""
        return np.asarray(by_component.reshape(self.classes, -1, *by_component.shape[1:]).sum(axis=1))

    def pull(
        self, gradient: Rates | None, by_odds: np.ndarray | None = None, theta: np.ndarray | None = None
    ) -> np.ndarray:
        """The chain rule: a gradient in the rates, and any in the log-odds of each component, as one in `theta`.

        `by_odds` is (components, individuals). With `animal_effects` the rates are not linear, so it needs `theta`.
        """
        gradients = {} if gradient is None else gradient._asdict()
        if by_odds is not None and self.classes > 1:
            gradients["share"] = self.by_class(by_odds)
        result = np.zeros(self.size)
        by_cell = {}
        for parameter, own in gradients.items():
            predictor = self.linear[parameter]
            by_cell[parameter] = np.bincount(predictor.index.ravel(), own.ravel(), len(predictor.cells))
            result[self.slices[parameter]] = by_cell[parameter] @ predictor.matrix
        for effect, (level, factor) in self._effect_rows.items():
            if effect.parameter in by_cell:
                result[effect.part] = np.bincount(level, factor * by_cell[effect.parameter], len(effect.levels))
        for of_animal, offset in zip(self.animal_effects if gradient else (), self._node_offsets, strict=False):
            assert theta is not None, "the gradient in the spread of (1 | individual) depends on theta"
            result[of_animal.spread] = of_animal.sd(theta) * np.vdot(gradients[of_animal.parameter], offset)
        return result

    def values(
        self, theta: np.ndarray, where: Mapping[str, Any] | None = None, data: StudyData | None = None
    ) -> Values:
        """One animal's parameters, on the map of `data` if that is another.

        `where` gives the covariates of the individual and the day. Without those of the search, p and rate are NaN.
        A group with random effects brings its traits with it. Without one the values are a typical group's, and they
        are those of a typical day and the median animal. Each site has its own effect.
        """
        landscape = self.landscape_of(data)
        chosen = one_animal.chosen_covariates(self._cells, self.groups, self.name, where or {})
        arrays = {}
        for parameter in PARAMETERS:
            if parameter in self.formulas:
                cells = one_animal.cells_of(parameter, self._cells.columns(parameter), landscape, chosen)
                link = self.link_in(parameter, cells, theta, data)
                if TABLE[parameter].by_site:
                    link[self.linear[parameter].needs_dropped_term(cells)] = np.nan
                elif np.isnan(link).any():
                    one_animal.refuse(self._cells, self.name, parameter, self.linear[parameter], cells[np.isnan(link)])
                else:
                    self.require_determined(parameter, cells.iloc[np.unique(landscape.stand_ins)])
                arrays[parameter] = to_natural(parameter, link)
            else:
                arrays[parameter] = one_animal.fixed(parameter, getattr(self.model, parameter), landscape, self.name)
        return Values(**arrays, in_parcels=landscape.ground.parcels is not None)

    # Particular values of theta

    def constant(self, **link: float) -> np.ndarray:
        """The `theta` with one value for all the coefficients of each parameter, such as a bound or a prior's mean.

        One that is not named gets 0. The drift is in units of `Scales.speed`. `random` stands for all that belongs to
        the random effects.
        """
        fixed = [np.full(len(own.anchors), link.get(parameter, 0.0)) for parameter, own in self.linear.items()]
        return np.concatenate([*fixed, np.full(self.size - self.fixed, link.get("random", 0.0))])

    def start(self, **link: float) -> np.ndarray:
        """As `constant`, but with all sites alike: the value given for k is that of the ground that animals avoid."""
        theta = self.constant(**link)
        predictor = self.predictors["k"]
        if "k" in self.formulas and "site" in self.formulas["k"].kinds.values():
            assert predictor.baseline is not None
            cells = predictor.cells
            habitat = [name for name, kind in self.formulas["k"].kinds.items() if kind == "habitat"]
            avoided = cells[habitat].ne([predictor.baseline[name] for name in habitat]).any(axis=1).to_numpy(float)
            if not habitat and IN_SITE in cells:
                avoided = predictor.baseline[IN_SITE] - cells[IN_SITE].to_numpy()
            theta[self.slices["k"]] = np.linalg.lstsq(predictor.matrix, link.get("k", 0.0) * avoided)[0]
        return theta

    def with_new_effects(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`theta` with any random effects drawn afresh."""
        if not self.effects:
            return theta
        return np.append(theta[: self.free], root_of(self.effects, theta) @ rng.standard_normal(self.size - self.free))

    def drawn_groups(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For one simulation: each animal's group, in a component drawn by the shares. One component needs no draw."""
        if self.components == 1:
            return self.first_group
        return np.asarray(self.first_group + draw_classes(np.exp(self.log_shares(theta)), rng))

    def ordered(self, theta: np.ndarray) -> np.ndarray:
        """The `theta` of the same likelihood with the classes numbered from the least mobile."""
        if self.classes == 1:
            return theta
        order = by_mobility(self.rates(theta), self.classes, self.components)
        if (order == np.arange(self.classes)).all():
            return theta
        result = theta.copy()
        for parameter, predictor in self.linear.items():
            if CLASS in predictor.cells:
                cells = predictor.cells
                renumbered = cells.assign(**{CLASS: (order[cells[CLASS].astype(int) - 1] + 1).astype(str)})
                link = predictor.rows(renumbered) @ theta[self.slices[parameter]]
                link += predictor.offsets(renumbered) - predictor.offset
                if parameter == "share":
                    link -= link[:: self.classes].repeat(self.classes)
                result[self.slices[parameter]] = np.linalg.lstsq(predictor.matrix, link)[0]
        for effect in self.effects:
            if effect.parameter == "share":  # there are two classes, which have changed places
                result[effect.part] *= -1
        return result
