"""Random effects: each group, such as a species, departs from the formula's value by a normal amount."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import expit

from fem_diffusion.errors import InputError, listing
from fem_diffusion.study.predictor import Predictor

MAX_EFFECTS = 1500
"""Their covariance is a dense matrix, which the fit factors thousands of times."""
NO_SPREAD = -20.0
"""The log of a spread that stands for zero."""


@dataclass(frozen=True, eq=False)
class Effect:
    """One parameter's random intercept for one grouping."""

    parameter: str
    grouping: tuple[str, ...]
    """One covariate; or several, for an effect of each of their combinations."""
    levels: pd.MultiIndex
    unit: float
    """What an effect of 1 adds on the link scale."""
    part: slice
    """Where the groups' effects are in `theta`."""
    spread: int
    """Where the log of their standard deviation is."""
    signal: int | None = None
    """Where the logit is of the share of their variance that follows `correlation`."""
    correlation: np.ndarray | None = None

    def rows(self, cells: pd.DataFrame, predictor: Predictor) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's group, and the factor on its effect: 0 if no group is named, and NaN for an unknown one.

        The factor is also 0 at the levels of the baseline, such as the reference habitat, where k is 1 for all.
        """
        named = cells[list(self.grouping)]
        group = self.levels.get_indexer(pd.MultiIndex.from_frame(named))
        factor = np.where(named.isna().any(axis=1), 0.0, np.where(group < 0, np.nan, self.unit))
        if predictor.baseline is not None:
            same = [cells[name] == level for name, level in predictor.baseline.items() if name in predictor.factors]
            factor[np.all(same, axis=0)] = 0.0
        return np.maximum(group, 0), factor

    def root(self, theta: np.ndarray) -> np.ndarray:
        """The matrix that turns independent standard normals into the groups' effects."""
        root = np.eye(len(self.levels))
        if self.correlation is not None and self.signal is not None:
            signal = expit(theta[self.signal])
            values, vectors = np.linalg.eigh(self.correlation)
            root = vectors * np.sqrt(signal * np.maximum(values, 0) + 1 - signal) @ vectors.T
        return np.asarray(np.exp(theta[self.spread]) * root)


def root_of(effects: list[Effect], theta: np.ndarray) -> np.ndarray:
    """`Effect.root` for all the effects, which end `theta`."""
    return np.asarray(block_diag(*(effect.root(theta) for effect in effects)))


def _correlation(table: Mapping[str, Mapping[str, float]], levels: pd.MultiIndex, where: str) -> np.ndarray:
    names = [level if isinstance(level, str) else f"{level:.15g}" for (level,) in levels]
    spelt = {name.replace("_", " "): name for name in table}  # a tree writes a space as an underscore
    keys = [name if name in table else spelt.get(name.replace("_", " ")) for name in names]
    if missing := [name for name, key in zip(names, keys, strict=True) if key is None]:
        raise InputError(
            f"{where}: has no {levels.names[0]} {listing(missing)}. Add them, spelt as in the captures. "
            f"It has {listing(table, 4)}."
        )
    matrix = np.array([[table[str(a)].get(str(b), 0.0) for b in keys] for a in keys])
    np.fill_diagonal(matrix, 1.0)
    if (matrix == np.eye(len(matrix))).all():
        raise InputError(f"{where}: relates none of the study's groups, so there is no signal to fit. Remove it.")
    return matrix


def lay_out_effects(
    terms: list[tuple[str, tuple[str, ...], float]],
    groups: pd.DataFrame,
    correlations: Mapping[str, Any],
    start: int,
    where: str,
) -> list[Effect]:
    """From each term's parameter, grouping and unit. After `start`, `theta` has spreads, then signals, then effects."""
    related = sorted(correlations)
    effects = []
    end = start + len(terms) + len(related)
    for i, (parameter, grouping, unit) in enumerate(terms):
        levels = pd.MultiIndex.from_frame(groups[list(grouping)]).unique().sort_values()
        if len(levels) < 2:
            raise InputError(
                f"{where}.{parameter}: all animals have the same {listing(grouping)}, so it has no spread. "
                "Take the term out."
            )
        effect = Effect(parameter, grouping, levels, unit, slice(end, end + len(levels)), start + i)
        if grouping[0] in related:
            matrix = _correlation(correlations[grouping[0]], levels, f"{where}.correlation")
            effect = replace(effect, signal=start + len(terms) + related.index(grouping[0]), correlation=matrix)
        effects.append(effect)
        end += len(levels)
    if (count := sum(len(effect.levels) for effect in effects)) > MAX_EFFECTS:
        raise InputError(f"{where}: has {count:,} random effects, and {MAX_EFFECTS:,} is the most. Use fewer groups.")
    return effects
