"""Whether one model is a special case of another, whatever their formulas look like."""

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.study.cells import Cells, on_ground
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.design import Design
from fem_diffusion.study.formula import Formula
from fem_diffusion.study.parameters import TABLE
from fem_diffusion.study.parts import occurring
from fem_diffusion.study.rules import Checked
from fem_diffusion.study.timeline import Timeline

_INFINITE = 1e3
"""Stands on the link scale for a value fixed at a boundary, such as mu = 0."""
_SAME = 1e-6
"""On the link scale: more than rounding, and less than any difference between models."""


def nested(small: Design, large: Design) -> bool:
    """Whether `large` can give every animal the same parameters as `small` can."""
    if small.classes != large.classes or not _random(small) <= _random(large):
        return False
    if any(large.model.correlation.get(name) != table for name, table in small.model.correlation.items()):
        return False
    for parameter, predictor in small.linear.items():
        if not predictor.index.size:
            continue
        try:
            cells = occurring_cells(large, parameter, named_columns(small, parameter) | named_columns(large, parameter))
        except InputError:  # there are too many to list, so the two name quite different covariates
            return False
        own, own_offset = fixed_part(small, parameter, cells)
        basis, offset = fixed_part(large, parameter, cells)
        shift = np.clip(own_offset, -_INFINITE, _INFINITE) - np.clip(offset, -_INFINITE, _INFINITE)
        wanted = np.column_stack([own, shift])
        if np.abs(wanted - basis @ np.linalg.lstsq(basis, wanted)[0]).max() > _SAME:
            return False
    return True


def _random(design: Design) -> set[tuple[str, frozenset[str]]]:
    of_groups = {(effect.parameter, frozenset(effect.grouping)) for effect in design.effects}
    return of_groups | {(effect.parameter, frozenset()) for effect in design.animal_effects}


def named_columns(design: Design, parameter: str) -> dict[str, str]:
    """The columns that a parameter's fixed part depends on, with their kinds. Given numbers are by habitat or site."""
    if parameter in design.formulas:
        return design.formulas[parameter].kinds
    return {name: name for name in design.formula_columns(parameter)}


def occurring_cells(design: Design, parameter: str, kinds: dict[str, str]) -> pd.DataFrame:
    """The combinations of any of a study's covariates that some animal meets at one time and place."""
    data = design.data
    formulas = {parameter: Checked(Formula((), frozenset()), kinds)}
    timeline = Timeline.of(data, daily="time" in kinds)
    cells = Cells(on_ground(data, formulas), design.model, formulas, timeline, data.source)
    animals, row = cells.kinds_of_animal([parameter])
    groups = animals.loc[animals.index.repeat(design.classes)].reset_index(drop=True)
    if design.model.classes:
        groups[CLASS] = [str(number + 1) for number in range(design.classes)] * len(animals)
    if not TABLE[parameter].axes:  # the shares depend on the animal alone
        return groups
    table, index = cells.table(parameter, kinds, groups)
    if not data.parts:
        return table
    groups_of_animal = row * design.classes + np.arange(design.classes)[:, None]
    return table[occurring(cells.data, timeline, parameter, index, groups_of_animal)]


def fixed_part(design: Design, parameter: str, cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the offset of a parameter's link in some cells."""
    predictor = design.linear[parameter]
    if parameter in design.formulas:
        return predictor.rows(cells), predictor.offsets(cells)
    row = np.zeros(len(cells), int)
    for name in predictor.cells:
        row = pd.Index(predictor.cells[name]).get_indexer(cells[name])
    return np.empty((len(cells), 0)), predictor.offset[row]
