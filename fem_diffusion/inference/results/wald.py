"""What the curvature at the optimum says: Wald intervals, and in words what the data do not determine."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from fem_diffusion.errors import Caution, listing
from fem_diffusion.inference.objective.transform import Chart
from fem_diffusion.inference.results.quantities import Quantity, cell_quantity
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import DRIFT, facts, link_of
from fem_diffusion.text import figure

Z95 = 1.959963984540054
FLAT = 0.04
"""Less curvature than this, a standard error of 5 on the log scale, counts as none."""
VAGUE = 1.5
"""A standard error above this, a factor of 19 each way, earns a warning."""
_INVOLVED = 0.05
DERIVED = ("lifetime", "displacement", "D*k")


@dataclass(frozen=True, eq=False)
class Information:
    """The uncertainty of `theta`."""

    covariance: np.ndarray
    """Within the directions that the data determine."""
    flat: np.ndarray
    """(coefficients, directions): an orthonormal basis of those that they do not."""

    @classmethod
    def of(cls, chart: Chart, theta: np.ndarray, curvature: np.ndarray) -> "Information":
        """From minus the Hessian in the chart's coordinates."""
        inverse = 1 / np.diag(chart.jacobian(theta))
        values, vectors = np.linalg.eigh(curvature * np.outer(inverse, inverse))
        firm = values > FLAT
        return cls(vectors[:, firm] / values[firm] @ vectors[:, firm].T, vectors[:, ~firm])

    def error(self, vector: np.ndarray) -> float | None:
        """The standard error of `vector @ theta`, or None if the data do not determine it."""
        if np.linalg.norm(vector @ self.flat) > _INVOLVED * np.linalg.norm(vector):
            return None
        return float(np.sqrt(vector @ self.covariance @ vector))

    def wald(self, quantity: Quantity, theta: np.ndarray) -> dict[str, object]:
        """A row of `estimates` with its 95% Wald interval."""
        link, error = quantity.link(theta), self.error(quantity.vector)
        return quantity.row(link, *((None, None) if error is None else (link - Z95 * error, link + Z95 * error)))


def _unit(quantity: Quantity) -> np.ndarray:
    """The vector of a coefficient's own quantity, in the units of `theta`. Only the drift's are any others."""
    return np.asarray(quantity.vector / np.abs(quantity.vector).max())


def _side(chart: Chart, theta: np.ndarray, i: int) -> int:
    """-1 or 1 if coefficient i lies well past its lower or upper soft limit, and otherwise 0."""
    return int(theta[i] > chart.soft[1, i] + 1) - int(theta[i] < chart.soft[0, i] - 1)


def boundary_sides(chart: Chart, theta: np.ndarray, information: Information) -> np.ndarray:
    """For each coefficient: -1 or 1 if it has run, on its own, to its lower or upper boundary, and otherwise 0."""
    sides = np.zeros(len(theta), int)
    for members in _undetermined(information):
        if len(members) == 1:
            sides[members] = _side(chart, theta, members[0])
    return sides


def _undetermined(information: Information) -> list[np.ndarray]:
    """The coefficients that the data do not determine, in sets that they cannot tell apart."""
    overlap = information.flat @ information.flat.T
    involved = np.flatnonzero(np.diag(overlap) > _INVOLVED**2)
    count, cluster = connected_components(np.abs(overlap[np.ix_(involved, involved)]) > _INVOLVED / 2)
    return [involved[cluster == i] for i in range(count)]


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
    way, limit = ways.pop(), None
    if len(involved) == 1 and involved[0] in limits:
        limit = quantity.vector[involved[0]] * limits[involved[0]] + quantity.offset
    return quantity.row(way * np.inf, *((limit, None) if way > 0 else (None, limit)))


def _alone(quantity: Quantity, side: int, limit: float | None) -> str:
    """`limit` is the coefficient's one-sided one, if that was found."""
    if not side:
        return Caution(
            "not_determined",
            f"{quantity.label} is not determined: the likelihood hardly changes with it, so its estimate means little "
            "and it has no interval. Fix it to a number or simplify the model; `profile` shows any one-sided limit.",
        )
    end = f"{quantity.natural(side * np.inf):g}".replace("-inf", "minus inf").replace("inf", "infinity")
    known = "It has no Wald interval; `profile` shows any one-sided limit."
    if limit is not None:
        value = quantity.natural(quantity.vector.sum() * limit + quantity.offset)
        known = f"Report only its 95% profile limit: it is {'above' if side > 0 else 'below'} {figure(value, 3)}."
    cause = facts(quantity.parameter).why_high if side > 0 else facts(quantity.parameter).why_low
    return Caution(
        "boundary",
        f"{quantity.label} is on the boundary: the likelihood is highest as it goes to {end}. {known} The likely cause "
        f"is that {cause}.",
    )


def _combinations(flat: np.ndarray) -> np.ndarray:
    """Rows of exponents, in reduced echelon form, that span what is orthogonal to the flat directions."""
    vectors, values, _ = np.linalg.svd(flat)
    rows, done = vectors[:, int((values > 0.5).sum()) :].T.copy(), 0
    for column in range(rows.shape[1]):
        if done < len(rows) and np.abs(rows[done:, column]).max() > _INVOLVED:
            pivot = done + int(np.abs(rows[done:, column]).argmax())
            rows[[done, pivot]] = rows[[pivot, done]]
            rows[done] /= rows[done, column]
            others = np.arange(len(rows)) != done
            rows[others] -= np.outer(rows[others, column], rows[done])
            done += 1
    return np.where(np.abs(rows - np.round(rows)) < 0.08, np.round(rows), np.round(rows, 2))


def _together(
    quantities: list[Quantity], sides: list[int], theta: np.ndarray, information: Information, members: np.ndarray
) -> str:
    determined = []
    for powers in _combinations(information.flat[members]):
        used = [(quantity, power) for quantity, power in zip(quantities, powers, strict=True) if power]
        if any(quantity.parameter in DRIFT for quantity, _ in used):
            continue
        names = [
            (f"odds of {q.label}" if link_of(q.parameter) == "logit" else q.label) + ("" if n == 1 else f"^{n:g}")
            for q, n in used
        ]
        vector = np.sum([power * quantity.vector for quantity, power in used], axis=0)
        value, spread = np.exp(vector @ theta), np.exp(Z95 * np.sqrt(vector @ information.covariance @ vector))
        determined.append(
            f"{' * '.join(names)} = {value:.3g} (95% interval {value / spread:.3g} to {value * spread:.3g})"
        )
    runaway = [
        f"{q.label} {'grows' if side > 0 else 'shrinks'}" for q, side in zip(quantities, sides, strict=True) if side
    ]
    return Caution(
        "not_determined",
        f"{' and '.join(quantity.label for quantity in quantities)} are not separately determined: the data cannot "
        "tell them apart, so their own estimates mean little and have no intervals. "
        + (f"The likelihood keeps rising as {' and '.join(runaway)}, up to the boundary. " if runaway else "")
        + (f"What is determined is the combination {'; '.join(determined)}. " if determined else "")
        + "Fix one of them to a number, or use `profile` for one-sided limits.",
    )


def diagnose(
    design: Design, chart: Chart, theta: np.ndarray, information: Information, limits: dict[int, float]
) -> list[str]:
    """Warnings about estimates on a boundary, parameters that cannot be told apart, and vague ones."""
    coefficients = [cell_quantity(design, name, cell) for name, p in design.linear.items() for cell in p.anchors]
    found = []
    for members in _undetermined(information):
        quantities, sides = [coefficients[i] for i in members], [_side(chart, theta, i) for i in members]
        found.append(
            _alone(quantities[0], sides[0], limits.get(members[0]))
            if len(members) == 1
            else _together(quantities, sides, theta, information, members)
        )
    vague = [quantity.label for quantity in coefficients if (information.error(_unit(quantity)) or 0) > VAGUE]
    if vague:
        advice = "Wald intervals this wide can mislead: use `profile` or `bootstrap`."
        found.append(Caution("vague", f"The data say little about {listing(vague)}. {advice}"))
    return found
