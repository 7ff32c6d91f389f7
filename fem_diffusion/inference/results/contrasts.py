"""What each covariate does to a parameter, while the others are held at their usual values."""

from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.inference.results.quantities import Quantity, in_cells
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.design import Design
from fem_diffusion.study.model_matrix import label
from fem_diffusion.study.parameters import link_of
from fem_diffusion.study.parcels import IN_SITE
from fem_diffusion.study.usual import is_patch_quality, middle, usual_values

CURVE_POINTS = 25
"""Enough for a spline to look smooth."""
MOST_SERIES = 6
"""A covariate is followed at each level of the factors that it interacts with, up to so many: a plot has no more
colours. Beyond that it is followed at their usual levels."""


@dataclass(frozen=True, eq=False)
class Coefficient(Quantity):
    """That of a column of R's model matrix, on the link scale."""

    term: str
    variables: tuple[str, ...]

    def natural(self, link: Any) -> Any:
        return link


@dataclass(frozen=True, eq=False)
class Contrast(Quantity):
    """A parameter at one value of a covariate against another. `where` has the factors that it interacts with."""

    covariate: str
    level: Any
    versus: Any
    has_levels: bool

    @property
    def kind(self) -> str:
        """What the comparison is, which follows from the link."""
        return {"log": "ratio", "logit": "odds ratio", "identity": "difference"}[link_of(self.parameter)]

    def natural(self, link: Any) -> Any:
        with np.errstate(over="ignore"):
            return link if self.kind == "difference" else np.exp(link)


@dataclass(frozen=True, eq=False)
class Series:
    """A parameter at each level of one covariate, or along its range."""

    parameter: str
    covariate: str
    has_levels: bool
    by: dict[str, Any]
    """The levels of the factors that the covariate interacts with."""
    points: list[Quantity]
    contrasts: list[Contrast]


def coefficients(design: Design) -> list[Coefficient]:
    """Every formula's coefficients, with R's treatment contrasts."""
    found = []
    for parameter, predictor in design.linear.items():
        if predictor.coding is None or predictor.contrasts is None:
            continue
        for column, contrast in zip(predictor.columns, predictor.contrasts, strict=True):
            vector = np.zeros(design.size)
            vector[design.slices[parameter]] = contrast
            offset = -float(contrast @ predictor.coding.anchor_offsets)
            variables = tuple(name for name, _ in column)
            found.append(Coefficient(parameter, {}, vector, offset, label(column), variables))
    return found


def at_usual_values(design: Design, theta: np.ndarray) -> list[Quantity]:
    """Each parameter with a formula, with its covariates at their usual values. k, which is 1 there, is left out."""
    found = []
    for parameter in design.formulas:
        cells = pd.DataFrame([usual_values(design, parameter, theta)], index=[0])
        if parameter != "share":
            found += _determined(design, parameter, cells)
    return [quantity for quantity in found if quantity.vector.any()]


def all_series(design: Design, theta: np.ndarray) -> list[Series]:
    """For each covariate of each formula."""
    found = []
    for parameter, checked in design.formulas.items():
        usual = usual_values(design, parameter, theta)
        in_terms = checked.formula.columns_in(name for term in checked.formula.terms for name in term)
        for covariate in in_terms:
            if (parameter, covariate) != ("share", CLASS):
                found += _of_covariate(design, parameter, covariate, usual)
    return found


def _determined(design: Design, parameter: str, cells: pd.DataFrame) -> list[Quantity]:
    """The parameter in those of some cells where the study determines it."""
    found = in_cells(design, parameter, cells[~design.linear[parameter].needs_dropped_term(cells)])
    return [quantity for quantity in found if np.isfinite(quantity.vector).all() and np.isfinite(quantity.offset)]


def _of_covariate(design: Design, parameter: str, covariate: str, usual: dict[str, Any]) -> list[Series]:
    predictor = design.linear[parameter]
    assert predictor.coding is not None
    model = predictor.coding.model
    terms = [term for term in model.formula.terms if model.made_from(term, [covariate])]
    partners = sorted({name for term in terms for name in term if name in model.factors} - {covariate})
    combinations = list(product(*(model.levels[name] for name in partners)))
    if len(combinations) > MOST_SERIES:
        combinations = [tuple(usual[name] for name in partners)]

    held = dict(usual)
    if any(is_patch_quality(design, parameter, name) for name in (covariate, *partners)):  # then it is in some site
        for name in usual:
            if is_patch_quality(design, parameter, name):
                held[name] = middle(design.observed(parameter, name), has_levels=name in model.factors)
            elif name == IN_SITE:
                held[name] = 1.0

    has_levels = covariate in model.factors or covariate == IN_SITE
    found = []
    for combination in combinations:
        by = dict(zip(partners, combination, strict=True))

        def at(values: Any, by: dict[str, Any] = by) -> list[Quantity]:
            cells = pd.DataFrame([held | by | {covariate: value} for value in values])
            return _determined(design, parameter, cells)

        if has_levels:
            points = at([0.0, 1.0] if covariate == IN_SITE else model.levels[covariate])
            pairs = [(points[0], point) for point in points[1:]]
        else:
            observed = design.observed(parameter, covariate)
            points = at(_along(observed, whole=covariate == "time"))
            pairs = list(pairwise(at(_steps(observed, points))))
        contrasts = [_contrast(covariate, has_levels, partners, *pair) for pair in pairs]
        contrasts = [contrast for contrast in contrasts if contrast.vector.any()]
        if contrasts:
            found.append(Series(parameter, covariate, has_levels, contrasts[0].where, points, contrasts))
    return found


def _contrast(covariate: str, has_levels: bool, partners: list[str], versus: Quantity, own: Quantity) -> Contrast:
    return Contrast(
        own.parameter,
        {name: own.where[name] for name in partners if name in own.where},
        np.round(own.vector - versus.vector, 10),
        own.offset - versus.offset,
        covariate,
        own.where[covariate],
        versus.where[covariate],
        has_levels,
    )


def _along(observed: pd.Series, *, whole: bool) -> np.ndarray:
    values = np.linspace(observed.min(), observed.max(), CURVE_POINTS)
    return np.unique(values.round() if whole else values)


def _steps(observed: pd.Series, curve: list[Quantity]) -> np.ndarray:
    """The values between which a number's effect is stated: its quartiles.

    Where the formula lets the curve turn, one step could hide the effect, so there are two, from the tails inwards.
    """
    changes = np.diff([point.vector for point in curve], axis=0).round(10)
    turns = len(curve) > 2 and (np.linalg.matrix_rank(changes, 1e-7) > 1 or (changes @ changes[0] < 0).any())
    steps = np.unique(observed.quantile([0.1, 0.5, 0.9] if turns else [0.25, 0.75], interpolation="nearest"))
    return steps if len(steps) > 1 else np.array([observed.min(), observed.max()])
