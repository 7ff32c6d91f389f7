"""One parameter's linear predictor."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.study.aliasing import Aliased, aliased_terms, independent
from fem_diffusion.study.model_matrix import Column, ModelMatrix
from fem_diffusion.study.parcels import IN_SITE

_RANK = 1e-10
"""The share of a standardised column that must be its own. It is above what a table's 12 digits leave by rounding."""
_DETERMINED = 1e-6
"""How far a dropped column may be from its usual combination of the kept ones, in a cell that does not need it."""


@dataclass(frozen=True, eq=False)
class Coding:
    """How a formula's free coefficients act in any cell."""

    model: ModelMatrix
    """Standardised."""
    kept: tuple[Column, ...]
    weights: np.ndarray
    """Turns the free coefficients into those of the `kept` columns of `model`."""
    dropped: tuple[Column, ...]
    combinations: np.ndarray
    """(kept, dropped): how each dropped column follows from the kept ones in the fitted study."""
    anchor_offsets: np.ndarray
    """The part of each free coefficient that the formula's `offset()` accounts for."""


@dataclass(frozen=True, eq=False)
class Predictor:
    """A parameter on its link scale in each *cell*, a distinct combination of its covariates.

    The free coefficients are the parameter's own values in a few cells, the `anchors`. So they share one scale whatever
    the covariates' units, and a level that runs to a boundary takes no other with it.
    """

    cells: pd.DataFrame
    index: np.ndarray
    """The cell of each element of the parameter's `Rates` array."""
    matrix: np.ndarray
    """(cells, coefficients)"""
    offset: np.ndarray
    """The fixed part in each cell."""
    anchors: np.ndarray
    coding: Coding | None = None
    """None for a parameter that is given as numbers."""
    contrasts: np.ndarray | None = None
    """Turns the free coefficients, less `Coding.anchor_offsets`, into those of `columns`."""
    occurs: np.ndarray | None = None
    """In a joint study, whether each cell is found within one part. No animal meets the others."""
    aliased: tuple[Aliased, ...] = field(default=())

    @property
    def columns(self) -> tuple[Column, ...]:
        """Those of R's model matrix, with treatment contrasts."""
        return self.coding.kept if self.coding else ()

    @property
    def factors(self) -> frozenset[str]:
        """The covariates that have levels."""
        return self.coding.model.factors if self.coding else frozenset()

    @property
    def baseline(self) -> dict[str, Any] | None:
        """For k, the covariates of the reference habitat. For the shares, the first class."""
        return self.coding.model.baseline if self.coding else None

    @property
    def baseline_levels(self) -> dict[str, Any]:
        """Those of the `baseline` that tell kinds of ground, or classes, apart."""
        named = self.factors | {IN_SITE}
        return {name: level for name, level in (self.baseline or {}).items() if name in named and not pd.isna(level)}

    def at_baseline(self, cells: pd.DataFrame) -> np.ndarray:
        """Whether each cell has the `baseline_levels`, where no animal differs from another."""
        same = [cells[name] == level for name, level in self.baseline_levels.items()]
        return np.asarray(np.all(same, axis=0)) if same else np.zeros(len(cells), bool)

    def rows(self, cells: pd.DataFrame) -> np.ndarray:
        """`matrix` for other cells: NaN for one with a level that the data lack."""
        assert self.coding is not None
        result = self.coding.model(cells, self.coding.kept) @ self.coding.weights
        result[self.coding.model.has_unknown_level(cells)] = np.nan
        return np.asarray(result)

    def offsets(self, cells: pd.DataFrame) -> np.ndarray:
        """`offset` for other cells. It is NaN where `rows` is, even if that has no column."""
        assert self.coding is not None
        offset = np.where(self.coding.model.has_unknown_level(cells), np.nan, self.coding.model.offset(cells))
        return offset - self.rows(cells) @ self.coding.anchor_offsets if self.coding.anchor_offsets.any() else offset

    def needs_dropped_term(self, cells: pd.DataFrame) -> np.ndarray:
        """Whether the value in each cell would depend on a coefficient that the study could not estimate."""
        if self.coding is None or not self.aliased:
            return np.zeros(len(cells), bool)
        coding = self.coding
        implied = coding.model(cells, coding.kept) @ coding.combinations
        return np.asarray((np.abs(coding.model(cells, coding.dropped) - implied) > _DETERMINED).any(axis=1))

    def in_units_of(self, unit: float) -> "Predictor":
        """With free coefficients of which 1 stands for `unit` on the link scale."""
        assert self.coding is not None and self.contrasts is not None
        own = self.coding
        coding = replace(own, weights=own.weights * unit, anchor_offsets=own.anchor_offsets / unit)
        return replace(self, matrix=self.matrix * unit, contrasts=self.contrasts * unit, coding=coding)


def _anchors(basis: np.ndarray) -> np.ndarray:
    """Rows that span the rest well. Saved fits rely on this choice, so ties go to the first row on every machine."""
    rest = basis.copy()
    chosen = []
    for _ in range(basis.shape[1]):
        norms = np.linalg.norm(rest, axis=1)
        chosen.append(int(np.argmax(norms > (1 - 1e-6) * norms.max())))
        direction = rest[chosen[-1]] / norms[chosen[-1]]
        rest -= np.outer(rest @ direction, direction)
    return np.sort(np.array(chosen, dtype=int))


def linear_predictor(
    model: ModelMatrix,
    cells: pd.DataFrame,
    index: np.ndarray,
    occurs: np.ndarray | None = None,
    *,
    standardise: bool = True,
) -> Predictor:
    """The predictor of a formula. Only the cells that `occur` tell its columns apart."""
    candidates = [column for term in model.formula.terms for column in model.candidates(term)]
    working = model.standardised(cells) if standardise else model
    full = working(cells, candidates)
    seen = full if occurs is None else full * occurs[:, None]
    places, basis = independent(seen, _RANK + working.rounding, floor=float(standardise))
    others = sorted(set(range(len(candidates))) - set(places))
    kept = tuple(candidates[i] for i in places)
    dropped = tuple(candidates[i] for i in others)

    anchors = _anchors(basis)
    weights = np.linalg.inv(full[anchors][:, places])
    matrix = np.round(basis @ np.linalg.inv(basis[anchors]), 12)
    if occurs is not None:
        matrix[~occurs] = np.round(full[~occurs][:, places] @ weights, 12)
    offset = model.offset(cells)
    coding = Coding(working, kept, weights, dropped, weights @ full[anchors][:, others], offset[anchors])
    return Predictor(
        cells,
        index,
        matrix,
        offset - matrix @ coding.anchor_offsets,
        anchors,
        coding,
        contrasts=np.linalg.inv(model(cells.iloc[anchors], kept)),
        occurs=occurs,
        aliased=aliased_terms(working, kept, dropped, coding.combinations),
    )
