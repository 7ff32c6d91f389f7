"""The numbers that a fit reports. Each is linear in the coefficients on its link scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_diffusion.study.data import PARAMETERS
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import to_natural

MOST_LEVELS = 8
"""A numeric covariate with more values than this is reported at its least, middle and greatest."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """A parameter, or something derived from the parameters, at some covariate levels."""

    parameter: str
    where: dict[str, Any]
    vector: np.ndarray
    offset: float

    @property
    def label(self) -> str:
        levels = ", ".join(f"{name} = {level}" for name, level in self.where.items())
        return f"{self.parameter} ({levels})" if levels else self.parameter

    def link(self, theta: np.ndarray) -> Any:
        """Its value on the link scale, for one `theta` or for each row of many."""
        return theta @ self.vector + self.offset

    def natural(self, link: Any) -> Any:
        return to_natural(self.parameter, link)

    def row(self, estimate: float, lower: float | None, upper: float | None) -> dict[str, Any]:
        """A row of `estimates`, from values on the link scale. What is missing or infinite becomes None."""
        values = [None if link is None else float(self.natural(link)) for link in (estimate, lower, upper)]
        finite = [value if value is not None and np.isfinite(value) else None for value in values]
        return {"parameter": self.parameter, "where": dict(self.where)} | dict(
            zip(("estimate", "lower", "upper"), finite, strict=True)
        )


def cell_quantity(design: Design, parameter: str, cell: int) -> Quantity:
    predictor, vector = design.predictors[parameter], np.zeros(design.size)
    vector[design.slices[parameter]] = predictor.matrix[cell]
    return Quantity(parameter, design.where(parameter, cell), vector, float(predictor.offset[cell]))


def _reported(design: Design, parameter: str) -> np.ndarray:
    """Whether each cell is among those reported."""
    predictor = design.predictors[parameter]
    chosen = np.ones(len(predictor.cells), dtype=bool)
    for name in set(predictor.cells) - predictor.factors:
        column = predictor.cells[name]
        if column.dtype.kind == "f" and column.nunique() > MOST_LEVELS:
            values = np.unique(column)
            chosen &= column.isin(values[[0, len(values) // 2, -1]]).to_numpy()
    return chosen


def parameters(design: Design) -> list[Quantity]:
    """The estimated parameters. Fixed ones, and k in the reference habitat, are left out."""
    cells = [(name, int(cell)) for name in PARAMETERS for cell in np.flatnonzero(_reported(design, name))]
    return [quantity for cell in cells if (quantity := cell_quantity(design, *cell)).vector.any()]


def _pairs(design: Design, other: str) -> list[tuple[Quantity, Quantity]]:
    """The reported cells of D and of another parameter that hold for one animal at one place and time."""
    first, second = design.predictors["D"].index, design.predictors[other].index
    both = _reported(design, "D")[first] & _reported(design, other)[second]
    pairs = np.unique(np.column_stack([first[both], second[both]]), axis=0)
    return [(cell_quantity(design, "D", a), cell_quantity(design, other, b)) for a, b in pairs]


def derived(design: Design) -> list[Quantity]:
    """The mean lifetime 1 / mu, the mean lifetime displacement (Eq. 12) and D·k, as if the levels held for life."""
    found = [
        Quantity("lifetime", mu.where, -mu.vector, -mu.offset) for mu in parameters(design) if mu.parameter == "mu"
    ]
    found += [
        Quantity(
            "displacement",
            D.where | mu.where,
            (D.vector - mu.vector) / 2,
            (D.offset - mu.offset) / 2 + np.log(np.pi / 2),
        )
        for D, mu in _pairs(design, "mu")
    ]
    found += [
        Quantity("D*k", D.where | k.where, D.vector + k.vector, D.offset + k.offset)
        for D, k in _pairs(design, "k")
        if k.vector.any()
    ]
    return [quantity for quantity in found if quantity.vector.any() and np.isfinite(quantity.offset)]
