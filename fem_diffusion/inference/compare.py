"""Akaike weights, and likelihood-ratio tests for nested models."""

from itertools import permutations
from typing import Any

import numpy as np
from scipy.special import chdtrc, softmax

from fem_diffusion.errors import Caution
from fem_diffusion.inference.result import FitResult
from fem_diffusion.study.data import PARAMETERS
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import TABLE

_INFINITE = 1e3
"""Stands on the link scale for a value fixed at a boundary, such as mu = 0."""


def _shared_cells(name: str, designs: tuple[Design, Design]) -> np.ndarray:
    """(2, pairs): the cells of a parameter, in two models, that hold for some animal at one time and place."""
    groups = np.unique([design.layout.group for design in designs], axis=1)
    times = np.union1d(*(design.timeline.spans.start for design in designs))
    cells = []
    for design, group in zip(designs, groups, strict=True):
        index = design.predictors[name].index[group]
        if "span" in TABLE[name].axes:
            index = index[:, np.searchsorted(design.timeline.spans.start, times + 1e-9) - 1]
        cells.append(index.ravel())
    return np.unique(cells, axis=1)


def nested(small: Design, large: Design) -> bool:
    """Whether `large` can give every animal the same parameters as `small` can, whatever their formulas look like."""
    for name in PARAMETERS:
        if not small.predictors[name].index.size:
            continue
        (own, theirs), a, b = _shared_cells(name, (small, large)), small.predictors[name], large.predictors[name]
        shift = np.clip(a.offset[own], -_INFINITE, _INFINITE) - np.clip(b.offset[theirs], -_INFINITE, _INFINITE)
        wanted, basis = np.column_stack([a.matrix[own], shift]), b.matrix[theirs]
        if wanted.size and np.abs(wanted - basis @ np.linalg.lstsq(basis, wanted)[0]).max() > 1e-6:
            return False
    return True


def aic_table(fits: dict[str, FitResult]) -> list[dict[str, Any]]:
    """A row for each model, the best first."""
    names = sorted(fits, key=lambda name: fits[name].aic)
    aic = np.array([fits[name].aic for name in names])
    return [
        {
            "model": name,
            "parameters": len(fits[name].theta),
            "loglik": fits[name].loglik,
            "aic": fits[name].aic,
            "delta": float(fits[name].aic - aic[0]),
            "weight": float(weight),
            "converged": fits[name].converged,
        }
        for name, weight in zip(names, softmax(-aic / 2) if names else (), strict=True)
    ]


def _irregular(small: FitResult, large: FitResult) -> bool:
    """Whether the chi-squared law is in doubt: a value is on a boundary, or is not determined."""
    pairs = zip(small.design.predictors.values(), large.design.predictors.values(), strict=True)
    freed = any(np.isinf(a.offset).any() and not np.isinf(b.offset).any() for a, b in pairs)
    return freed or bool(small.information.flat.size or large.information.flat.size)


def ratio_tests(fits: dict[str, FitResult]) -> tuple[list[dict[str, Any]], list[str]]:
    """A test for each nested pair, and warnings about them."""
    tests = []
    warnings: list[str] = []
    for (null, small), (alternative, large) in permutations(fits.items(), 2):
        if (df := len(large.theta) - len(small.theta)) <= 0 or not nested(small.design, large.design):
            continue
        rise = large.loglik - small.loglik
        statistic, sound = max(2 * rise, 0.0), rise > -max(small.accuracy.loglik + large.accuracy.loglik, 0.05)
        p_value = float(chdtrc(df, statistic)) if sound else None
        tests.append({"null": null, "alternative": alternative, "statistic": statistic, "df": df, "p_value": p_value})
        if not sound:
            warnings.append(
                Caution(
                    "not_optimum",
                    f"Model {alternative} contains model {null}, yet fits worse by {-rise:.2g}, so it is not at its "
                    "optimum and its AIC is too high. Compare again with several starts.",
                )
            )
        elif _irregular(small, large):
            warnings.append(
                Caution(
                    "approximate",
                    f"The test of {null} against {alternative} is only approximate, since a parameter is on a boundary "
                    "or is not determined. Its p-value then tends to be too large.",
                )
            )
    return tests, warnings
