"""Random effects: each level of a grouping, such as a species or site, departs from the formula by a normal amount."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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
    """Where the levels' effects are in `theta`."""
    spread: int
    """Where the log of their standard deviation is."""
    signal: int | None = None
    """Where the logit is of the share of their variance that follows `correlation`."""
    correlation: np.ndarray | None = None
    crosses_animals: bool = False
    """Whether one animal meets several of its levels, as of sites or days. Otherwise each animal has one for life."""

    @property
    def name(self) -> str:
        """The grouping as a formula spells it."""
        return ":".join(self.grouping)

    def level_of_group(self, groups: pd.DataFrame) -> np.ndarray:
        """Each row's level, or -1. Unless it `crosses_animals`, the rows may be a design's groups."""
        return np.asarray(self.levels.get_indexer(pd.MultiIndex.from_frame(groups[list(self.grouping)])))

    def rows(self, cells: pd.DataFrame, predictor: Predictor) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's level, and the factor on its effect.

        That is 0 where the grouping has no value, as outside the sites, and for a site or day that the fit lacked. It
        is NaN for an unknown group of animals. Such a group's effect on k is 0 in the reference habitat.
        """
        level = self.level_of_group(cells)
        factor = np.where(level >= 0, self.unit, 0.0 if self.crosses_animals else np.nan)
        factor[cells[list(self.grouping)].isna().any(axis=1).to_numpy()] = 0.0
        if not self.crosses_animals:
            factor[predictor.at_baseline(cells)] = 0.0
        return np.maximum(level, 0), factor

    def root(self, theta: np.ndarray) -> np.ndarray:
        """The matrix that turns independent standard normals into the levels' effects."""
        root = np.eye(len(self.levels))
        if self.correlation is not None and self.signal is not None:
            signal = expit(theta[self.signal])
            values, vectors = np.linalg.eigh(self.correlation)
            root = vectors * np.sqrt(signal * np.maximum(values, 0) + 1 - signal) @ vectors.T
        return np.asarray(np.exp(theta[self.spread]) * root)


def root_of(effects: list[Effect], theta: np.ndarray) -> np.ndarray:
    """`Effect.root` for all the effects, which end `theta`."""
    return np.asarray(block_diag(*(effect.root(theta) for effect in effects)))


class EffectTerm(NamedTuple):
    """A term such as `(1 | species)`, before it has its place in `theta`."""

    parameter: str
    cells: pd.DataFrame
    """The grouping's columns in the parameter's cells."""
    unit: float
    crosses_animals: bool


def _correlation(table: Mapping[str, Mapping[str, float]], levels: pd.MultiIndex, where: str) -> np.ndarray:
    names = [level if isinstance(level, str) else f"{level:.15g}" for (level,) in levels]
    spelt = {name.replace("_", " "): name for name in table}  # a tree writes a space as an underscore
    keys = [name if name in table else spelt.get(name.replace("_", " ")) for name in names]
    if missing := [name for name, key in zip(names, keys, strict=True) if key is None]:
        raise InputError(
            f"{where}: has no {levels.names[0]} {listing(missing)}. Add them, spelt as in the study's tables. "
            f"It has {listing(table, 4)}."
        )
    matrix = np.array([[table[str(a)].get(str(b), 0.0) for b in keys] for a in keys])
    np.fill_diagonal(matrix, 1.0)
    if (matrix == np.eye(len(matrix))).all():
        raise InputError(f"{where}: relates none of the study's groups, so there is no signal to fit. Remove it.")
    return matrix


def lay_out_effects(
    terms: Sequence[EffectTerm], correlations: Mapping[str, Any], start: int, reserved: int, where: str
) -> list[Effect]:
    """From `start` on, `theta` has the spreads, the signals, `reserved` other numbers, and then the effects."""
    related = sorted(correlations)
    first_signal = start + len(terms)
    end = first_signal + len(related) + reserved
    effects = []
    for spread, term in enumerate(terms, start):
        grouping = tuple(term.cells.columns)
        levels = pd.MultiIndex.from_frame(term.cells.dropna()).unique().sort_values()
        if len(levels) < 2:
            cause = "the study has only one" if term.crosses_animals else "all animals have the same"
            raise InputError(
                f"{where}.{term.parameter}: {cause} {listing(grouping)}, so it has no spread. Take the term out."
            )
        part = slice(end, end + len(levels))
        effect = Effect(term.parameter, grouping, levels, term.unit, part, spread, crosses_animals=term.crosses_animals)
        if effect.name in related:
            matrix = _correlation(correlations[effect.name], levels, f"{where}.correlation")
            effect = replace(effect, signal=first_signal + related.index(effect.name), correlation=matrix)
        effects.append(effect)
        end = part.stop
    if (count := sum(len(effect.levels) for effect in effects)) > MAX_EFFECTS:
        raise InputError(f"{where}: has {count:,} random effects, and {MAX_EFFECTS:,} is the most. Use fewer groups.")
    return effects
