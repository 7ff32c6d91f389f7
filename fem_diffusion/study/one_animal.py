"""The steps of `Design.values`: from the covariates that a user chooses to one animal's parameters on a map."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.study.cells import Cells
from fem_diffusion.study.classes import CLASS, class_number
from fem_diffusion.study.covariates import plain_values
from fem_diffusion.study.data import Rule, StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parameters import TABLE
from fem_diffusion.study.predictor import Predictor
from fem_diffusion.study.quadrature import NODE
from fem_diffusion.study.rates import resolve
from fem_diffusion.text import levels


def chosen_covariates(cells: Cells, groups: pd.DataFrame, model: str, where: Mapping[str, Any]) -> dict[str, Any]:
    """`where` checked and as the cells hold it, with the traits of any group that it names."""
    chosen = dict(where)
    used = {name: kind for parameter in cells.formulas for name, kind in cells.columns(parameter).items()}
    rasters = cells.data.landscape.rasters
    choices = [name for name, kind in used.items() if kind not in ("habitat", "site") or name in rasters]
    for name in chosen:
        if name not in choices:
            raise InputError(f"The model '{model}' has no covariate '{name}' to choose. {suggest(name, choices)}")
    if "time" in chosen:
        chosen["time"] = cells.data.records.time_of(chosen["time"])
    classes = cells.model.classes or 1
    if CLASS in chosen and classes > 1:
        chosen[CLASS] = str(class_number(chosen[CLASS], classes) + 1)
    for name in [name for name in cells.animal_groupings if name in chosen]:
        own = groups[groups[name] == chosen[name]].drop(columns=NODE, errors="ignore")
        if own.empty:
            known = map(str, groups[name].unique())
            raise InputError(f"The fit has no {name} '{chosen[name]}'. {suggest(str(chosen[name]), known)}")
        chosen = {str(trait): column.iloc[0] for trait, column in own.items() if column.nunique() == 1} | chosen
    return chosen


def cells_of(parameter: str, kinds: dict[str, str], landscape: Landscape, chosen: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each site or class of ground, with the chosen covariates. Those not chosen have no value."""
    places = landscape.site_table if TABLE[parameter].by_site else landscape.classes
    of_the_place = [name for name, kind in kinds.items() if kind in ("habitat", "site") and name not in chosen]
    others = {name: chosen.get(name, np.nan) for name in kinds if name not in of_the_place}
    for name in set(of_the_place) - set(places):  # another map's sites may lack a covariate of p
        others[name] = np.nan
    return places.assign(**others)


def refuse(cells: Cells, model: str, parameter: str, predictor: Predictor, failed: pd.DataFrame) -> NoReturn:
    """Say what must be chosen, or chosen otherwise, for a parameter of the ground to have a value in some cells."""
    problems = []
    for name, kind in cells.columns(parameter).items():
        fitted = predictor.cells[name].dropna()
        options = _options(cells.data, name, fitted, name in predictor.factors)
        asked = failed[name].dropna()
        if asked.empty and name in cells.formulas[parameter].kinds and kind in ("individual", "day"):
            changes = "changes with the day" if name == "time" else f"depends on {name}"
            problems.append(f"{parameter} {changes}. Choose with `where`: --where {name}={options}")
        elif name in predictor.factors and not asked.isin(fitted).all():
            lacking = listing(asked[~asked.isin(fitted)].unique())
            problems.append(f"{parameter} has no value where {name} is {lacking}. The fit has {name}={options}")
    if not problems:
        own = failed[list(cells.formulas[parameter].kinds)].iloc[0]
        problems.append(f"the formula for {parameter} has no value for {levels(plain_values(cells.data, dict(own)))}")
    raise InputError(*(f"In the model '{model}', {problem}." for problem in problems))


def _options(data: StudyData, name: str, fitted: pd.Series, is_factor: bool) -> str:
    """The values that a covariate had, as a user would type them."""

    def typed(value: Any) -> str:
        plain = plain_values(data, {name: value})[name]
        return f"{plain:g}" if isinstance(plain, float) else str(plain)

    first, *others = map(typed, sorted(set(fitted)))
    if not others:
        return first
    return f"{first} (or {listing(others, 6)})" if is_factor else f"{first} (to {others[-1]})"


def fixed(parameter: str, rule: Rule, landscape: Landscape, model: str) -> np.ndarray:
    """The values of a parameter that was not estimated: NaN if that is because the study does not catch in that way."""
    if isinstance(rule, str):
        return np.full(len(landscape.sites), np.nan)
    values = resolve(parameter, rule, landscape, f"models.{model}")
    return values if TABLE[parameter].by_site else values[landscape.habitat_of_class]
