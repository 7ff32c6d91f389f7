"""Estimates averaged over models, by their AICc weights (Burnham and Anderson 2004)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.errors import Caution, InputError, listing
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.quantities import Quantity
from fem_diffusion.inference.results.wald import Z95
from fem_diffusion.study import nesting
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.covariates import plain_values
from fem_diffusion.study.data import PARAMETERS
from fem_diffusion.study.parcels import IN_SITE
from fem_diffusion.study.usual import is_patch_quality, usual_values

_NEGLIGIBLE = 1e-3
"""Models with less weight are left out. They would move no printed digit, and only add their covariates' levels."""


def averaged(fits: Mapping[str, FitResult], weights: Mapping[str, float]) -> tuple[list[dict[str, Any]], list[str]]:
    """Rows of estimates, and warnings about those that cannot be given.

    Each parameter is averaged on its link scale, at each level of the models' factors and the usual value of their
    numbers. The standard error holds each model's own, and its distance from the average.
    """
    counted = {name: fits[name] for name, weight in weights.items() if weight >= _NEGLIGIBLE}
    shares = np.array([weights[name] for name in counted])
    shares /= shares.sum() or 1.0
    rows: list[dict[str, Any]] = []
    warnings: list[str] = []
    for parameter in PARAMETERS:
        if not any(len(fit.design.linear[parameter].anchors) for fit in counted.values()):
            continue
        try:
            cells = _levels(parameter, list(counted.values()))
        except InputError as error:
            warnings.append(Caution("unchecked", f"There is no average of {parameter}. {error}"))
            continue
        links, errors = np.stack([_in_model(fit, parameter, cells) for fit in counted.values()], axis=1)
        mean = shares @ links
        error_of_mean = np.sqrt(shares @ (errors**2 + (links - mean) ** 2))
        for cell, link, half in zip(cells.to_dict("records") or [{}], mean, Z95 * error_of_mean, strict=True):
            where = plain_values(next(iter(counted.values())).data, cell)
            if parameter != "k" or link or half:  # k is 1 on the reference ground
                rows.append(Quantity(parameter, where, np.empty(0), 0.0).row(link, link - half, link + half))
        if lacking := [name for name, link in zip(counted, links, strict=True) if np.isnan(link).any()]:
            text = (
                f"Some values of {parameter} have no average, since they are on a boundary or not determined in the "
                f"model {listing(lacking)}. Leave that out of the comparison, or report the models one by one."
            )
            warnings.append(Caution("not_determined", text))
    return rows, warnings


def _levels(parameter: str, fits: list[FitResult]) -> pd.DataFrame:
    """The combinations that occur of all the models' factors and habitats, with the numbers at their usual values."""
    kinds: dict[str, str] = {}
    listed: set[str] = set()
    usual: dict[str, Any] = {}
    for fit in fits:
        design = fit.design
        named = nesting.named_columns(design, parameter)
        kinds |= named
        if parameter not in design.formulas:
            listed |= set(named)
            continue
        usual |= usual_values(design, parameter, fit.theta)
        of_the_ground = {name for name, kind in named.items() if kind == "habitat"} - set(design.landscape.rasters)
        listed |= design.linear[parameter].factors | of_the_ground | ({IN_SITE} & set(named))
        if any(is_patch_quality(design, parameter, name) for name in design.linear[parameter].factors):
            listed |= {name for name in named if is_patch_quality(design, parameter, name)}
    with_classes = [fit.design for fit in fits if CLASS in nesting.named_columns(fit.design, parameter)]
    if any(design.classes != fit.design.classes for design in with_classes for fit in fits):
        raise InputError("The models differ in their unseen classes, so no class is the same in all.")
    cells = nesting.occurring_cells(fits[0].design, parameter, {name: kinds[name] for name in kinds if name in listed})
    return cells.assign(**{name: usual[name] for name in kinds if name not in listed})[list(kinds)]


def _in_model(fit: FitResult, parameter: str, cells: pd.DataFrame) -> np.ndarray:
    """(2, cells): a parameter's link and standard error in one fit. Both are NaN where that does not determine it."""
    design = fit.design
    matrix, offset = nesting.fixed_part(design, parameter, cells)
    vectors = np.zeros((len(cells), design.size))
    vectors[:, design.slices[parameter]] = matrix
    errors = np.array([fit.information.error(vector) for vector in vectors], dtype=float)
    unknown = np.isnan(errors) | np.isinf(offset) | design.linear[parameter].needs_dropped_term(cells)
    return np.where(unknown, np.nan, [vectors @ fit.theta + offset, errors])
