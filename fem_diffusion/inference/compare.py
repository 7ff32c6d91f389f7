"""Akaike weights, and likelihood-ratio tests for nested models."""

from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
from scipy.special import chdtrc, softmax

from fem_diffusion.errors import Caution
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.study.design import Design
from fem_diffusion.study.nesting import nested


def releases(fit: FitResult) -> int:
    """The sample size for AICc, as program MARK counts it: the releases after which an animal could be caught."""
    captures = fit.data.records.captures
    ends = [season.end for season in fit.data.records.seasons] or [fit.design.timeline.instants[-1]]
    return int((captures["released"] & ~captures["time"].isin(ends)).sum())


def _aicc(fit: FitResult) -> float:
    """AIC with the correction for a small sample (Hurvich and Tsai 1989). It is infinite if that is too small."""
    spare = releases(fit) - fit.parameters - 1
    return fit.aic + 2 * fit.parameters * (fit.parameters + 1) / spare if spare > 0 else np.inf


def aic_table(fits: dict[str, FitResult]) -> list[dict[str, Any]]:
    """A row for each model, the best by AIC first."""
    names = sorted(fits, key=lambda name: fits[name].aic)
    if not names:
        return []
    aic = np.array([fits[name].aic for name in names])
    aicc = np.array([_aicc(fits[name]) for name in names])
    weights = softmax(-aic / 2)
    small_sample_weights = softmax(-aicc / 2) if np.isfinite(aicc).any() else np.zeros(len(names))
    return [
        {
            "model": name,
            "parameters": fits[name].parameters,
            "loglik": fits[name].loglik,
            "aic": fits[name].aic,
            "delta": float(aic[i] - aic[0]),
            "weight": float(weights[i]),
            "aicc": float(aicc[i]) if np.isfinite(aicc[i]) else None,
            "aicc_weight": float(small_sample_weights[i]),
            "converged": fits[name].converged,
        }
        for i, name in enumerate(names)
    ]


def _spreads(fit: FitResult) -> int:
    return fit.design.free - fit.design.fixed


def _irregular(small: FitResult, large: FitResult) -> bool:
    """Whether the chi-squared law may not hold: a value is on a boundary, or is not determined."""
    pairs = zip(small.design.predictors.values(), large.design.predictors.values(), strict=True)
    freed = any(np.isinf(a.offset).any() and not np.isinf(b.offset).any() for a, b in pairs)
    return (
        freed
        or _spreads(large) > _spreads(small) + 1
        or bool(small.information.flat.size or large.information.flat.size)
    )


def ratio_tests(fits: dict[str, FitResult]) -> tuple[list[dict[str, Any]], list[str]]:
    """A test for each nested pair, and warnings about them."""
    tests = []
    warnings: list[str] = []
    for (null, small), (alternative, large) in permutations(fits.items(), 2):
        if (df := large.parameters - small.parameters) <= 0 or not nested(small.design, large.design):
            continue
        rise = large.loglik - small.loglik
        statistic = max(2 * rise, 0.0)
        sound = rise > -max(small.accuracy.loglik + large.accuracy.loglik, 0.05)
        p_value = float(chdtrc(df, statistic)) if sound else None
        if p_value is not None and _spreads(large) > _spreads(small) and statistic > 0:
            # A spread of 0 is on a boundary (Self and Liang 1987). With several, this errs towards a larger p.
            p_value = (p_value + (float(chdtrc(df - 1, statistic)) if df > 1 else 0.0)) / 2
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


def class_pairs(fits: dict[str, FitResult]) -> list[tuple[str, str]]:
    """The pairs in which the second model has more classes, and with fewer would contain the first."""
    return [
        (null, alternative)
        for (null, small), (alternative, large) in permutations(fits.items(), 2)
        if small.design.classes < large.design.classes
        and nested(small.design, Design(large.data, replace(large.model, classes=small.design.classes), large.name))
    ]


def class_tests(fits: dict[str, FitResult], simulated: list[dict[str, Any]]) -> tuple[list[dict[str, Any]], list[str]]:
    """A test for each of the `class_pairs`, from the statistics of studies `simulated` from the simpler fit."""
    tests = []
    warnings: list[str] = []
    for null, alternative in class_pairs(fits):
        small = fits[null]
        large = fits[alternative]
        pair = f"{null} against {alternative}"
        own = next((one for one in simulated if (one["null"], one["alternative"]) == (null, alternative)), {})
        statistic = max(2 * (large.loglik - small.loglik), 0.0)
        drawn = np.array(own.get("statistics", []))
        p_value = float((1 + np.sum(drawn >= statistic)) / (1 + len(drawn))) if len(drawn) else None
        row = {"statistic": statistic, "df": large.parameters - small.parameters, "p_value": p_value}
        tests.append({"null": null, "alternative": alternative} | row | {"simulations": len(drawn)})
        if not len(drawn):
            mend = "cannot be simulated with random effects" if large.design.effects else "needs `compare` to simulate"
            text = f"The test of {pair} has no p-value: chi-squared does not hold for classes, and it {mend}."
            warnings.append(Caution("unchecked", text))
        if own.get("failed"):
            warnings.append(Caution("failed", f"In the test of {pair}, {own['failed']} simulations failed."))
    return tests, warnings
