"""The whole population as a cohort: every kind of animal that was marked, through the fitted season."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.predict.cohort import MOVEMENT, Cohort
from fem_diffusion.predict.season import Season
from fem_diffusion.study.classes import CLASS, class_number
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import DRIFT, to_natural
from fem_diffusion.study.quadrature import NODE, normal_nodes

BINS = 10
"""Animals that differ in a continuous covariate are followed in so many bins. If its effect on a log scale has a
standard deviation of 0.5, that biases a mean by 0.5%. Each further bin may cost as much as one animal."""
_NODE_SPACING = 1.2
"""On the link scale, between the nodes of an animal's own effect. It integrates a prediction to about 0.03%."""
_GREATEST_LINK = 25.0
"""A trend that is continued past the data stops here, short of overflow."""


def like_kinds(design: Design, groups: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """The kind of each of some groups of animals, and the covariates that were put into bins to make the kinds few."""
    levels = {name for one in design.linear.values() for name in one.factors} | set(design.groupings)
    many = [name for name in groups if name not in levels and groups[name].dtype.kind == "f"]
    many = [name for name in many if groups[name].nunique() > BINS]
    exact = groups.drop(columns=many).assign(_all=0)
    keys = [exact.groupby(list(exact)).ngroup()]
    bins = max(2, round(BINS ** (1 / max(len(many), 1))))
    keys += [np.ceil(groups[name].groupby(keys[0]).rank(pct=True) * bins) for name in many]
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel(), many


def movement_columns(design: Design) -> list[str]:
    """The covariates that movement and mortality depend on."""
    return list(dict.fromkeys(str(name) for one in MOVEMENT for name in design.predictors[one].cells))


def day_columns(design: Design) -> list[str]:
    """Those of them that describe the day."""
    of_days = design.data.records.activity.columns
    return [name for name in movement_columns(design) if name in of_days and name not in design.groups]


class Population:
    """The marked animals that have the covariates `where`, as a cohort at any coefficients of a fit."""

    def __init__(self, fit: FitResult, data: StudyData, where: Mapping[str, Any], season: Season) -> None:
        design = fit.design
        self._design = design
        self._data = data
        self._season = season
        self._chosen, groups = _chosen_groups(design, where)
        groups = groups[[name for name in movement_columns(design) if name in groups and name != NODE]]
        self._kind, binned = like_kinds(design, groups)
        marked = self._weights(fit.theta)
        kinds = groups.iloc[np.unique(self._kind, return_index=True)[1]].reset_index(drop=True)
        for name in binned:
            kinds[name] = np.bincount(self._kind, marked * groups[name]) / np.bincount(self._kind, marked)
        self.varying = [str(name) for name in kinds if kinds[name].nunique() > 1]
        """The covariates in which the kinds differ."""
        self._effects = [effect for effect in design.animal_effects if effect.parameter in MOVEMENT]
        self.varying += [f"their own {effect.parameter}" for effect in self._effects]
        widest = max((effect.sd(fit.theta) / effect.unit for effect in self._effects), default=0.0)
        for level in range(8):
            self._nodes, self._log_weights = normal_nodes(level, len(self._effects))
            if len(self._nodes) == 1 or widest * np.ptp(self._nodes[:2, -1]) <= _NODE_SPACING:
                break
        kinds = kinds.loc[kinds.index.repeat(len(self._nodes))].reset_index(drop=True)

        fixed = {name: value for name, value in where.items() if name not in design.groups}
        if "time" in fixed:
            fixed["time"] = fit.data.records.time_of(fixed["time"])
        days = season.covariates(day_columns(design), design).drop(columns=list(fixed), errors="ignore")
        example = {**kinds.iloc[0], **days.iloc[0], **where}
        if "time" in days:
            example["time"] = fit.data.records.label(example["time"])
        self._example = Cohort.of(design.values(fit.theta, example, data))  # it refuses a bad `where`
        ground = data.landscape.classes.reset_index(drop=True).assign(**fixed)
        self._cells = {}
        for name in (name for name in MOVEMENT if name in design.formulas):
            columns = design.predictors[name].cells.columns
            by_kind = design.formulas[name].by_animal or kinds.columns.isin(columns).any()
            by_day = days.columns.isin(columns).any()
            self._cells[name] = _combinations(kinds if by_kind else kinds[:1], days if by_day else days[:1], ground)

    def _weights(self, theta: np.ndarray) -> np.ndarray:
        """The number of marked animals to expect in each chosen group."""
        shares = np.exp(self._design.log_shares(theta))
        group = self._design.first_group + np.arange(len(shares))[:, None]
        return np.maximum(np.bincount(group.ravel(), shares.ravel())[self._chosen], 1e-100)

    def __call__(self, theta: np.ndarray) -> Cohort:
        design = self._design
        shares = np.outer(np.bincount(self._kind, self._weights(theta)), np.exp(self._log_weights)).ravel()
        rates = dict(self._example.rates)
        for name, (cells, shape) in self._cells.items():
            link = _holding_last(design.link_in(name, cells, theta, self._data).reshape(shape))
            for effect, nodes in zip(self._effects, self._nodes.T, strict=True):
                if effect.parameter == name:
                    acts = ~design.predictors[name].at_baseline(cells).reshape(shape)
                    link += effect.sd(theta) * np.resize(nodes, len(link))[:, None, None] * acts
            rates[name] = to_natural(name, link if name in DRIFT else np.minimum(link, _GREATEST_LINK))
        return self._season.applied(replace(self._example, shares=shares / shares.sum(), rates=rates))


def _chosen_groups(design: Design, where: Mapping[str, Any]) -> tuple[np.ndarray, pd.DataFrame]:
    """Which of the design's groups have these covariates, and their own. A number that none has is given to all."""
    groups = design.groups.copy()
    chosen = np.ones(len(groups), bool)
    for name in groups.columns.intersection(list(where)):
        value = where[name]
        if name == CLASS and design.classes > 1:
            value = str(class_number(value, design.classes) + 1)
        is_number = groups[name].dtype.kind == "f" and name not in design.groupings
        decides_class = design.classes > 1 and name in design.linear["share"].cells
        if is_number and not decides_class:
            groups[name] = value
            continue
        chosen &= (groups[name] == value).to_numpy()
        if not chosen.any():
            known = ", ".join(map(str, design.groups[name].unique()[:8]))
            raise InputError(f"No marked animal has {name} = {value}, with the rest of `where`. Choose among {known}.")
    return chosen, groups[chosen].reset_index(drop=True)


def _combinations(*tables: pd.DataFrame) -> tuple[pd.DataFrame, tuple[int, ...]]:
    """Every combination of the rows of some tables, and its shape."""
    shape = tuple(len(table) for table in tables)
    rows = np.indices(shape).reshape(len(shape), -1)
    parts = [table.iloc[row].reset_index(drop=True) for table, row in zip(tables, rows, strict=True)]
    return pd.concat(parts, axis=1), shape


def _holding_last(link: np.ndarray) -> np.ndarray:
    """Where a factor has no level for a day, as after the study, the day before stands for it."""
    known = ~np.isnan(link).any(axis=(0, 2))
    return link[:, np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))]
