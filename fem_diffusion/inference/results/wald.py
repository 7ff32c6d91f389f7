"""What the Hessian at the optimum says: Wald intervals, and which coefficients the data do not determine."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.sparse.csgraph import connected_components

from fem_diffusion.inference.objective.transform import Transform
from fem_diffusion.inference.results import contrasts, quantities
from fem_diffusion.inference.results.quantities import Quantity, cell_quantity
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import DERIVED

Z95 = 1.959963984540054
FLAT = 0.04
"""Less information than this, a standard error of 5 on the log scale, counts as none."""
INVOLVED = 0.05
"""How far a coefficient must move along a flat direction to count as part of it."""

Direction = tuple[float, ...]
"""One side of a quantity: its vector, scaled so that the largest entry has the size 1, and rounded."""


def direction_of(vector: np.ndarray) -> Direction:
    """The key under which the upper limit of `vector @ theta` is kept."""
    return tuple((np.round(vector / np.abs(vector).max(), 7) + 0.0).tolist())


@dataclass(frozen=True, eq=False)
class Information:
    """The uncertainty of `theta`."""

    covariance: np.ndarray
    """Within the directions that the data determine."""
    flat: np.ndarray
    """(coefficients, directions): an orthonormal basis of those that they do not."""

    @classmethod
    def of(cls, transform: Transform, theta: np.ndarray, information: np.ndarray) -> "Information":
        """From minus the Hessian in the transform's coordinates."""
        per_step = transform.derivative(theta) * transform.unit
        values, vectors = np.linalg.eigh(np.nan_to_num(information) * np.outer(per_step, per_step))
        vectors = transform.unit[:, None] * vectors
        firm = values > FLAT
        return cls(vectors[:, firm] / values[firm] @ vectors[:, firm].T, np.linalg.qr(vectors[:, ~firm])[0])

    def of_fixed_effects(self, fixed: int, covariance: np.ndarray) -> "Information":
        """With a covariance that may cover random effects too. A spread has profile limits, so none counts as flat."""
        flat = np.zeros((len(covariance), self.flat.shape[1]))
        flat[:fixed] = self.flat[:fixed]
        size = np.linalg.norm(flat, 2) if flat.size else 0.0
        return Information(covariance, orth(flat, 0.3 / size) if size > 0.3 else flat[:, :0])

    def error(self, vector: np.ndarray) -> float | None:
        """The standard error of `vector @ theta`, or None if the data do not determine it."""
        if np.linalg.norm(vector @ self.flat) > INVOLVED * np.linalg.norm(vector):
            return None
        return float(np.sqrt(max(vector @ self.covariance @ vector, 0)))

    def wald(self, quantity: Quantity, theta: np.ndarray) -> dict[str, object]:
        """A row of `estimates` with its 95% Wald interval."""
        link = quantity.link(theta)
        error = self.error(quantity.vector)
        return quantity.row(link, *((None, None) if error is None else (link - Z95 * error, link + Z95 * error)))

    def undetermined(self) -> list[np.ndarray]:
        """The coefficients that the data do not determine, in sets that they cannot tell apart."""
        overlap = self.flat @ self.flat.T
        involved = np.flatnonzero(np.diag(overlap) > INVOLVED**2)
        count, cluster = connected_components(np.abs(overlap[np.ix_(involved, involved)]) > INVOLVED / 2)
        return [involved[cluster == i] for i in range(count)]


def coefficient_quantities(design: Design) -> list[Quantity]:
    """For each fixed coefficient, the parameter's value that it is."""
    return [cell_quantity(design, name, cell) for name, own in design.linear.items() for cell in own.anchors]


def checked_quantities(design: Design) -> list[Quantity]:
    """All that a fit shows with a Wald interval, and whose limits its final check may replace."""
    shown = [*quantities.tabled(design), *coefficient_quantities(design), *contrasts.coefficients(design)]
    return [one for one in shown if one.vector[: design.free].any() and not one.vector[design.free :].any()]


def boundary_sides(transform: Transform, theta: np.ndarray, information: Information) -> np.ndarray:
    """For each coefficient: -1 or 1 if it has run, on its own, to its lower or upper boundary, and otherwise 0."""
    alone = [members[0] for members in information.undetermined() if len(members) == 1]
    return np.asarray(transform.past_soft(theta, by=1) * np.isin(np.arange(len(theta)), alone))


def undetermined_row(
    quantity: Quantity, theta: np.ndarray, sides: np.ndarray, limits: dict[int, float]
) -> dict[str, Any]:
    """The row of a quantity that has no standard error, given the coefficients' boundary `sides` and `limits`.

    On a boundary the estimate is 0, 1, or None for infinity. What is derived from an arbitrary value is None too.
    """
    involved = np.flatnonzero(quantity.vector.round(9))
    ways = set(np.sign(quantity.vector * sides)[involved]) - {0}
    if len(ways) != 1:
        arbitrary = ways or quantity.parameter in DERIVED
        return quantity.row(np.nan if arbitrary else quantity.link(theta), None, None)
    way = ways.pop()
    limit = None
    if len(involved) == 1 and involved[0] in limits:
        limit = quantity.vector[involved[0]] * limits[involved[0]] + quantity.offset
    return quantity.row(way * np.inf, *((limit, None) if way > 0 else (None, limit)))
