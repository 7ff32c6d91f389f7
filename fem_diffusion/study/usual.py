"""The usual value of each covariate, at which it is held while another one is varied."""

from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import TABLE
from fem_diffusion.study.parcels import IN_SITE


def middle(values: pd.Series, *, has_levels: bool = False) -> Any:
    """The commonest level, or the median among the numbers themselves, so that a day stays a whole day."""
    if has_levels or values.dtype.kind != "f":
        return values.mode().iloc[0]
    return float(values.quantile(interpolation="lower"))


def is_patch_quality(design: Design, parameter: str, column: str) -> bool:
    """Whether a column is an attribute of the sites that acts on the ground."""
    return not TABLE[parameter].by_site and design.formulas[parameter].kinds[column] == "site" and column != IN_SITE


def usual_values(design: Design, parameter: str, theta: np.ndarray) -> dict[str, Any]:
    """For each column of a parameter's formula: the usual animal, day and search, on the reference ground.

    The attributes of a site have no value on the ground, which stands for an average site.
    """
    landscape = design.landscape
    reference = landscape.mapped_classes.iloc[landscape.reference_class]
    found: dict[str, Any] = {}
    for column, kind in design.formulas[parameter].kinds.items():
        if is_patch_quality(design, parameter, column):
            found[column] = np.nan
        elif kind in ("habitat", "site") and not TABLE[parameter].by_site:
            found[column] = reference[column]
        elif column == CLASS and design.classes > 1:
            shares = design.by_class(np.exp(design.log_shares(theta))).sum(axis=1)
            found[column] = str(shares.argmax() + 1)
        else:
            has_levels = column in design.linear[parameter].factors
            found[column] = middle(design.observed(parameter, column), has_levels=has_levels)
    return found
