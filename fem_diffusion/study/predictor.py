"""One parameter's linear predictor."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.study.formula import Formula

MAX_COLUMNS = 1000

Column = tuple[tuple[str, Any], ...]
"""A product of covariates: each a name with a level, or with None for the number itself."""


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
    columns: tuple[Column, ...] = ()
    """The columns of R's model matrix, with treatment contrasts."""
    contrasts: np.ndarray | None = None
    """Turns the free coefficients into those of `columns`."""
    factors: frozenset[str] = frozenset()
    """The covariates that have levels."""
    baseline: dict[str, Any] | None = None
    """For k, the covariates of the reference habitat. For the shares, the first class."""
    occurs: np.ndarray | None = None
    """In a joint study, whether each cell is found within one part. No animal meets the others."""

    def rows(self, cells: pd.DataFrame) -> np.ndarray:
        """`matrix` for other cells: NaN for one with a level that the data lack."""
        assert self.contrasts is not None
        result = _model_matrix(cells, self.columns, self.baseline) @ self.contrasts
        for name in self.factors:
            result[~cells[name].isin(self.cells[name]).to_numpy()] = np.nan
        return result


def label(column: Column) -> str:
    """A column's name, such as `habitat[forest]:sex[male]`."""
    return ":".join(name if level is None else f"{name}[{level}]" for name, level in column) or "(Intercept)"


def _model_matrix(cells: pd.DataFrame, columns: tuple[Column, ...], baseline: dict[str, Any] | None) -> np.ndarray:
    arrays = {name: cells[name].to_numpy() for name in cells}

    def evaluate(values: dict[str, Any]) -> np.ndarray:
        result = np.ones((len(cells), len(columns)))
        for i, column in enumerate(columns):
            for name, level in column:
                result[:, i] *= values[name] if level is None else values[name] == level
        return result

    return evaluate(arrays) if baseline is None else evaluate(arrays) - evaluate(arrays | baseline)


def independent(matrix: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The columns that are no combination of earlier ones, and an orthonormal basis for them."""
    kept: list[int] = []
    basis = np.empty((len(matrix), 0))
    for i, column in enumerate(matrix.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > 1e-10 * np.linalg.norm(column):
            kept.append(i)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept, basis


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
    formula: Formula,
    cells: pd.DataFrame,
    index: np.ndarray,
    baseline: dict[str, Any] | None,
    where: str,
    occurs: np.ndarray | None = None,
) -> Predictor:
    """The predictor of a formula. With a `baseline`, it is the difference from the cell with those covariates."""
    factors = frozenset(name for name in formula.columns if name in formula.factors or cells[name].dtype.kind != "f")
    levels: dict[str, list[Any]] = {name: sorted(set(cells[name])) if name in factors else [None] for name in cells}
    for name in factors & set(baseline or ()):
        levels[name].sort(key=lambda level, first=(baseline or {})[name]: level != first)  # type: ignore[misc]
    if sum(np.prod([float(len(levels[name])) for name in term]) for term in formula.terms) > MAX_COLUMNS:
        raise InputError(f"{where}: the formula has more than {MAX_COLUMNS} coefficients. Use fewer terms or levels.")
    candidates: list[Column] = []
    for term in formula.terms:
        # A column with a first level comes last, so it is kept only where no lower term stands for it.
        combinations = [tuple(zip(term, chosen, strict=True)) for chosen in product(*(levels[name] for name in term))]
        if () in formula.terms:
            combinations.sort(key=lambda column: sum(level == levels[name][0] for name, level in column))
        candidates += combinations
    full = _model_matrix(cells, tuple(candidates), baseline)
    kept, basis = independent(full if occurs is None else full * occurs[:, None])
    anchors = _anchors(basis)
    contrasts = np.linalg.inv(full[anchors][:, kept])
    matrix = np.round(basis @ np.linalg.inv(basis[anchors]), 12)
    if occurs is not None:
        matrix[~occurs] = np.round(full[~occurs][:, kept] @ contrasts, 12)
    columns = tuple(candidates[i] for i in kept)
    return Predictor(cells, index, matrix, np.zeros(len(cells)), anchors, columns, contrasts, factors, baseline, occurs)
