"""From a model's checked rules to each parameter's predictor, over the distinct combinations of its covariates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.study import covariates
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.model_matrix import ModelMatrix
from fem_diffusion.study.parameters import DRIFT, TABLE, to_link
from fem_diffusion.study.parcels import IN_SITE
from fem_diffusion.study.parts import occurring
from fem_diffusion.study.predictor import Predictor, linear_predictor
from fem_diffusion.study.rates import resolve
from fem_diffusion.study.rules import Checked
from fem_diffusion.study.scales import Scales
from fem_diffusion.study.timeline import Timeline

MAX_CELLS = 1_000_000
"""Each is a row of a dense model matrix."""
_DESCRIBED_BY = {
    "individual": ("individual",),
    "habitat": ("habitat", "site"),
    "span": ("day",),
    "search": ("search", "site", "day"),
    "trapping": ("search", "site", "day"),
}
"""The kinds of covariate that vary along each axis of `Rates`."""


def distinct_rows(table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """A table's distinct rows in sorted order, and which of them each row is."""
    if table.columns.empty:
        return pd.DataFrame(index=range(1)), np.zeros(len(table), int)
    code = table.groupby(list(table.columns), dropna=False).ngroup().to_numpy()
    first = np.unique(code, return_index=True)[1]
    return table.iloc[first].reset_index(drop=True), code


@dataclass(frozen=True, eq=False)
class Cells:
    """What it takes to lay a model's formulas over a study's animals, times and places."""

    data: StudyData
    """With the model's classes of ground."""
    model: Model
    formulas: dict[str, Checked]
    timeline: Timeline
    where: str
    """The model's place, for messages."""

    @property
    def animal_groupings(self) -> tuple[str, ...]:
        """The covariates of the animal that have random effects."""
        kinds = (pair for checked in self.formulas.values() for pair in checked.grouping_kinds.items())
        return tuple(dict.fromkeys(name for name, kind in kinds if kind == "individual"))

    def kinds_of_animal(self, parameters: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
        """The distinct covariates of the animal that some formulas name, and each animal's row."""
        named = {name: kind for parameter in parameters for name, kind in self.formulas[parameter].kinds.items()}
        traits = {name: kind for name, kind in named.items() if kind == "individual"}
        traits |= dict.fromkeys(self.animal_groupings, "individual")
        if self.model.classes:
            traits.pop(CLASS, None)
        return distinct_rows(covariates.frame(self.data, self.timeline, "individual", traits, self.where))

    def columns(self, parameter: str) -> dict[str, str]:
        """The columns of a parameter's cells, each with its kind. Their order decides the meaning of `theta`."""
        checked = self.formulas[parameter]
        grouped = self.animal_groupings if "individual" in checked.grouping_kinds.values() else ()
        return checked.kinds | dict.fromkeys(grouped, "individual") | checked.grouping_kinds

    def table(self, parameter: str, kinds: dict[str, str], groups: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """The distinct combinations of some covariates, and which one each element of the parameter's `Rates` has."""
        where = f"{self.where}.{parameter}"
        tables = []
        codes = []
        for axis in TABLE[parameter].axes:
            chosen = {name: kind for name, kind in kinds.items() if kind in _DESCRIBED_BY[axis]}
            if axis == "individual":
                source = groups[list(chosen)] if chosen else pd.DataFrame(index=groups.index)
            else:
                source = covariates.frame(self.data, self.timeline, axis, chosen, where)
            table, code = distinct_rows(source)
            tables.append(table)
            codes.append(code)
        shape = [len(table) for table in tables]
        if np.prod(shape, dtype=float) > MAX_CELLS:
            raise InputError(f"{where}: the covariates have over {MAX_CELLS:,} combinations. Round the numeric ones.")
        rows = np.indices(shape).reshape(len(shape), -1)
        columns = {name: table[name].array[row] for table, row in zip(tables, rows, strict=True) for name in table}
        cells = pd.DataFrame({name: columns[name] for name in kinds}, index=range(rows.shape[1]))
        return cells, np.asarray(np.ravel_multi_index(np.ix_(*codes), shape))

    def observed(self, parameter: str, column: str) -> pd.Series:
        """A covariate's value for each animal, site, class of ground, stretch of time or search that there is."""
        kind = self.columns(parameter).get(column, "day")
        if kind == "site" and column != IN_SITE:
            return self.data.landscape.site_table[column]
        axis = next(axis for axis in TABLE[parameter].axes or ("individual",) if kind in _DESCRIBED_BY[axis])
        return covariates.frame(self.data, self.timeline, axis, {column: kind}, self.where)[column]

    def predictor(self, parameter: str, groups: pd.DataFrame, groups_of_animal: np.ndarray) -> Predictor:
        """A parameter's predictor. `groups_of_animal` is (components, individuals)."""
        if is_unused(self.timeline, parameter):
            index = np.empty((len(groups), 0), int)
            return Predictor(pd.DataFrame(), index, np.empty((0, 0)), np.empty(0), np.empty(0, int))
        if parameter not in self.formulas:
            return self._fixed(parameter, groups)
        checked = self.formulas[parameter]
        where = f"{self.where}.{parameter}"
        cells, index = self.table(parameter, self.columns(parameter), groups)
        baseline = self._reference_ground(checked) if parameter == "k" else None
        model = ModelMatrix.of(checked.formula, cells, where, baseline, self._site_attributes(parameter))
        occurs = occurring(self.data, self.timeline, parameter, index, groups_of_animal) if self.data.parts else None
        predictor = linear_predictor(model, cells, index, occurs, standardise=not self.model.earlier_reading)
        if parameter == "k" and not predictor.baseline_levels:
            for grouping in checked.groupings_of_animals:
                raise InputError(
                    f"{where}: only ratios of k between habitats matter, so a random effect needs a term that tells "
                    f'them apart. Write "~ habitat + (1 | {grouping})".'
                )
        return predictor.in_units_of(self.unit(parameter))

    def unit(self, parameter: str) -> float:
        """Of its coefficients. The drift's is the usual speed, so that a step of 1 means as much as in a logarithm."""
        return Scales.of(self.data).speed if parameter in DRIFT else 1.0

    def share_predictor(self, classes: int) -> Predictor:
        """That of the log-odds of each class against the first. Its index is (classes, individuals)."""
        kinds, row = self.kinds_of_animal(["share"])
        cells = kinds.loc[kinds.index.repeat(classes)].reset_index(drop=True)
        cells[CLASS] = [str(i + 1) for i in range(classes)] * len(kinds)
        index = row * classes + np.arange(classes)[:, None]
        model = ModelMatrix.of(self.formulas["share"].formula, cells, f"{self.where}.share", baseline={CLASS: "1"})
        return linear_predictor(model, cells, index, standardise=not self.model.earlier_reading)

    def for_groups(self, parameter: str, predictor: Predictor, groups: pd.DataFrame) -> Predictor:
        """The same coefficients applied to other groups of animals."""
        if parameter not in self.formulas:
            return replace(predictor, index=predictor.index[np.zeros(len(groups), int)])
        cells, index = self.table(parameter, self.columns(parameter), groups)
        matrix = np.round(predictor.rows(cells), 12)
        return replace(predictor, cells=cells, index=index, matrix=matrix, offset=predictor.offsets(cells), occurs=None)

    def _fixed(self, parameter: str, groups: pd.DataFrame) -> Predictor:
        """For a number, or numbers by habitat or site."""
        landscape = self.data.landscape
        kind = "site" if TABLE[parameter].by_site else "habitat"
        names = landscape.sites if TABLE[parameter].by_site else landscape.habitats
        rule = getattr(self.model, parameter)
        link = to_link(parameter, resolve(parameter, rule, landscape, f"{self.where}.{parameter}"))
        cells, index = self.table(parameter, {} if (link == link[0]).all() else {kind: kind}, groups)
        offset = link[pd.Index(list(names)).get_indexer(cells[kind])] if kind in cells else link[:1]
        return Predictor(cells, index, np.empty((len(cells), 0)), offset, np.empty(0, int))

    def _reference_ground(self, checked: Checked) -> dict[str, Any]:
        """The covariates of the ground where k is 1. A site's attributes have no value there, and so add nothing."""
        landscape = self.data.landscape
        reference = landscape.mapped_classes.iloc[landscape.reference_class]
        return {
            name: reference[name] if kind == "habitat" or name == IN_SITE else np.nan
            for name, kind in checked.kinds.items()
            if kind in _DESCRIBED_BY["habitat"]
        }

    def _site_attributes(self, parameter: str) -> pd.DataFrame | None:
        """Those that act on the ground, with a row for each site."""
        names = [name for name, kind in self.formulas[parameter].kinds.items() if kind == "site" and name != IN_SITE]
        return self.data.landscape.site_table[names] if names and not TABLE[parameter].by_site else None


def on_ground(data: StudyData, formulas: dict[str, Checked]) -> StudyData:
    """A study with its habitats divided into the classes of ground that some formulas tell apart."""
    of_the_ground = [checked for parameter, checked in formulas.items() if not TABLE[parameter].by_site]
    kinds = {name: kind for checked in of_the_ground for name, kind in checked.all_kinds.items()}
    return covariates.on_ground(data, kinds, {name for checked in of_the_ground for name in checked.formula.factors})


def is_unused(timeline: Timeline, parameter: str) -> bool:
    """Whether no marked animal could be caught in the way that this parameter describes."""
    return bool({"p": timeline.searches.empty, "rate": timeline.openings.empty}.get(parameter, False))
