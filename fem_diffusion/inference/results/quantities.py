"""The numbers that a fit reports. Each is linear in the coefficients on its link scale."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.special import logsumexp, softmax

from fem_diffusion.study.cells import distinct_rows
from fem_diffusion.study.covariates import plain_values
from fem_diffusion.study.data import PARAMETERS
from fem_diffusion.study.design import Design
from fem_diffusion.study.dimensions import dimensions
from fem_diffusion.study.parameters import TABLE, to_natural
from fem_diffusion.study.quadrature import INDIVIDUAL

MOST_LEVELS = 8
"""A numeric covariate with more values than this is reported at its least, middle and greatest."""
_MEAN_DISTANCE = {1: 1.0, 2: np.pi / 2}
"""In so many dimensions: the mean distance, over sqrt(D / rate), after an exponential time with that rate (Eq. 12)."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """A parameter, or something derived from the parameters, at some covariate levels."""

    parameter: str
    where: dict[str, Any]
    vector: np.ndarray
    offset: float
    withheld: bool = field(default=False, kw_only=True)
    """Whether its formula does not hold for the model, so that it is never shown."""

    @property
    def label(self) -> str:
        levels = ", ".join(f"{name} = {level}" for name, level in self.where.items())
        return f"{self.parameter} ({levels})" if levels else self.parameter

    def link(self, theta: np.ndarray) -> Any:
        """Its value on the link scale, for one `theta` or for each row of many."""
        return theta @ self.vector + self.offset

    def near(self, theta: np.ndarray) -> "Quantity":
        """One whose `vector` holds near `theta`."""
        return self

    def natural(self, link: Any) -> Any:
        return to_natural(self.parameter, link)

    def row(self, estimate: float, lower: float | None, upper: float | None) -> dict[str, Any]:
        """A row of `estimates`, from values on the link scale. What is missing or infinite becomes None."""
        row = {"parameter": self.parameter, "where": dict(self.where)}
        links = {"estimate": estimate, "lower": lower, "upper": upper}
        values = {key: np.nan if link is None else float(self.natural(link)) for key, link in links.items()}
        return row | {key: value if np.isfinite(value) else None for key, value in values.items()}


@dataclass(frozen=True, eq=False)
class Share(Quantity):
    """That of one of three or more classes. It alone is not linear: `vector` is its log-odds against the first."""

    odds: np.ndarray
    """(classes, coefficients): each class's log-odds against the first."""
    own: int

    def link(self, theta: np.ndarray) -> Any:
        odds = theta @ self.odds.T
        return odds[..., self.own] - logsumexp(np.delete(odds, self.own, axis=-1), axis=-1)

    def near(self, theta: np.ndarray) -> Quantity:
        others = np.delete(self.odds, self.own, axis=0)
        vector = self.odds[self.own] - softmax(others @ theta) @ others
        return Quantity(self.parameter, self.where, vector, float(self.link(theta) - vector @ theta))


@dataclass(frozen=True, eq=False)
class Spread(Quantity):
    """The standard deviation of a random effect, on its parameter's link scale; or the signal of a grouping."""

    index: int

    def with_limits(self, theta: np.ndarray, limits: tuple[float, float]) -> dict[str, Any]:
        """Its row of `estimates`, from limits on the natural scale."""
        estimate = round(float(to_natural(self.parameter, theta[self.index])), 8)
        values = (value * float(np.exp(self.offset)) for value in (estimate, *limits))
        return self.row(0.0, None, None) | dict(zip(("estimate", "lower", "upper"), values, strict=True))


def cell_quantity(design: Design, parameter: str, cell: int) -> Quantity:
    """A parameter in one cell. Where it has random effects, it is that of a typical group."""
    predictor = design.linear[parameter]
    vector = np.zeros(design.size)
    vector[design.slices[parameter]] = predictor.matrix[cell]
    covariates = design.where(parameter, cell)
    where = {name: covariates[name] for name in design.formula_columns(parameter) if name in covariates}
    return Quantity(parameter, where, vector, float(predictor.offset[cell]))


def in_cells(design: Design, parameter: str, cells: pd.DataFrame, named: Sequence[str] | None = None) -> list[Quantity]:
    """A parameter in any cells, with each random effect whose grouping they have. `where` gives the `named` columns."""
    predictor = design.linear[parameter]
    vectors = np.zeros((len(cells), design.size))
    vectors[:, design.slices[parameter]] = np.round(predictor.rows(cells), 12)
    for effect in design.effects:
        if effect.parameter == parameter and set(effect.grouping) <= set(cells):
            level, factor = effect.rows(cells, predictor)
            vectors[np.arange(len(cells)), effect.part.start + level] = factor
    shown = cells if named is None else cells[list(named)]
    rows = shown.to_dict("records") or [{}] * len(cells)
    return [
        Quantity(parameter, plain_values(design.data, row), vector, float(offset))
        for row, vector, offset in zip(rows, vectors, predictor.offsets(cells), strict=True)
    ]


def _once(found: list[Quantity]) -> list[Quantity]:
    return list({(one.parameter, *one.where.items()): one for one in found}.values())


def _first_alike(design: Design, parameter: str) -> np.ndarray:
    """For each cell, the first that differs from it only in the groupings of random effects."""
    kind = distinct_rows(design.linear[parameter].cells[design.formula_columns(parameter)])[1]
    return np.asarray(np.unique(kind, return_index=True)[1][kind])


def _reported(design: Design, parameter: str) -> np.ndarray:
    """Whether each cell is among those reported."""
    predictor = design.linear[parameter]
    cells = predictor.cells
    chosen = np.ones(len(cells), dtype=bool) if predictor.occurs is None else predictor.occurs.copy()
    ground = design.landscape.ground
    rasters = [name for name in ground.rasters if name in cells]
    for name in set(design.formula_columns(parameter)) - predictor.factors - set(rasters):
        column = cells[name]
        if column.dtype.kind == "f" and column.nunique() > MOST_LEVELS:
            values = np.unique(column.dropna())
            chosen &= (column.isin(values[[0, len(values) // 2, -1]]) | column.isna()).to_numpy()
    for i, name in enumerate(rasters):  # each habitat has its own range of a raster
        earlier = [cells[column] for column in cells if column not in rasters[i:]]
        alike = cells[name].groupby(earlier or np.zeros(len(cells)), dropna=False)
        rank = alike.rank(method="dense").to_numpy() - 1
        count = alike.transform("nunique").to_numpy()
        few = (count <= MOST_LEVELS) & (name not in ground.levels)
        chosen &= few | (rank == 0) | (rank == count // 2) | (rank == count - 1) | (name in predictor.factors)
    return chosen


def _reported_cells(design: Design, parameter: str) -> np.ndarray:
    predictor = design.linear[parameter]
    reported = _reported(design, parameter)
    # No animal or site need have the extremes of several covariates.
    complete = predictor.cells[design.formula_columns(parameter)].notna().all(axis=1).to_numpy()
    if not (reported & complete).any():
        reported[predictor.anchors] = True
    if parameter == "share":  # all classes of the same animals, or none
        reported = reported.reshape(-1, design.classes).any(axis=1).repeat(design.classes)
    return np.asarray(pd.unique(_first_alike(design, parameter)[reported]))


def _in_reported_cells(design: Design, parameter: str) -> list[Quantity]:
    if not len(design.linear[parameter].anchors):
        return []
    found = [cell_quantity(design, parameter, int(cell)) for cell in _reported_cells(design, parameter)]
    return [quantity for quantity in _once(found) if quantity.vector.any() or parameter == "share"]


def _of_parameter(design: Design, parameter: str) -> list[Quantity]:
    """In the reported cells; and at each level of the factors, wherever one level has a row, so that they compare.

    Only one animal need have the greatest wing, say, so the cells alone would give that row for one sex.
    """
    found = _in_reported_cells(design, parameter)
    if not found:
        return found
    predictor = design.linear[parameter]
    kinds = design.formulas[parameter].kinds
    of_the_ground = () if TABLE[parameter].by_site else ("habitat", "site")
    factors = [name for name, kind in kinds.items() if name in predictor.factors and kind not in of_the_ground]
    others = [name for name in kinds if name not in factors]
    numbers = [name for name in others if name not in predictor.factors and kinds[name] not in of_the_ground]
    if not factors or all(predictor.cells[name].nunique() <= MOST_LEVELS for name in numbers):
        return found
    occurring = predictor.cells if predictor.occurs is None else predictor.cells[predictor.occurs]
    shown = predictor.cells.iloc[_reported_cells(design, parameter)]
    cells = occurring[factors].drop_duplicates().merge(shown[others].drop_duplicates(), how="cross")
    cells = cells[list(kinds)].sort_values(list(kinds))
    completed = in_cells(design, parameter, cells[~predictor.needs_dropped_term(cells)])
    completed = [quantity for quantity in completed if quantity.vector.any()]
    return completed if len(completed) > len(found) else found


def _shares(design: Design) -> list[Quantity]:
    found = _in_reported_cells(design, "share") if design.classes > 1 else []
    shares: list[Quantity] = []
    for start in range(0, len(found), design.classes):
        together = found[start : start + design.classes]
        odds = np.array([one.vector for one in together])
        if design.classes == 2:
            shares += [replace(together[0], vector=-odds[1]), together[1]]
        else:
            shares += [Share("share", one.where, odds[max(i, 1)], 0.0, odds, i) for i, one in enumerate(together)]
    return shares


def spreads(design: Design) -> list[Quantity]:
    """The random effects' standard deviations and signals, in their order in `theta`."""
    described = {}
    for effect in design.effects:
        described[effect.spread] = (f"sd({effect.parameter})", effect.name, effect.unit)
        if effect.signal is not None:
            described[effect.signal] = ("signal", effect.name, 1.0)
    for of_animal in design.animal_effects:
        described[of_animal.spread] = (f"sd({of_animal.parameter})", INDIVIDUAL, of_animal.unit)
    return [
        Spread(name, {"group": group}, (np.arange(design.size) == index).astype(float), float(np.log(unit)), index)
        for index, (name, group, unit) in sorted(described.items())
    ]


def of_groups(design: Design) -> list[Quantity]:
    """Each group of animals' own value of each parameter with random effects, at its own traits.

    A covariate with many values that varies within a group is put at its middle one.
    """
    found = []
    for effect in design.effects:
        if effect.crosses_animals:
            continue
        predictor = design.linear[effect.parameter]
        grouping = list(effect.grouping)
        named = list(dict.fromkeys([*grouping, *design.formula_columns(effect.parameter)]))
        cells = predictor.cells[named].copy()
        for column in set(named) - predictor.factors - set(grouping):
            values = np.unique(cells[column].dropna())
            if len(values) > MOST_LEVELS and cells.groupby(grouping)[column].nunique().max() > 1:
                cells[column] = cells[column].mask(cells[column].notna(), values[len(values) // 2])
        cells = cells.drop_duplicates().sort_values(grouping, kind="stable")
        found += in_cells(design, effect.parameter, cells[~predictor.at_baseline(cells)])
    return found


def parameters(design: Design, *, groups: bool = True) -> list[Quantity]:
    """The estimated parameters, then the shares, the spreads and any `groups`' own values.

    Fixed ones, and k in the reference habitat, are left out.
    """
    found = [quantity for name in PARAMETERS for quantity in _of_parameter(design, name)]
    return found + _shares(design) + spreads(design) + (of_groups(design) if groups else [])


def _pairs(design: Design, other: str) -> list[tuple[Quantity, Quantity]]:
    """The reported cells of D and of another parameter that hold for one animal at one place and time."""
    first = design.predictors["D"].index
    second = design.predictors[other].index
    both = _reported(design, "D")[first] & _reported(design, other)[second]
    cells = [_first_alike(design, "D")[first[both]], _first_alike(design, other)[second[both]]]
    return [(cell_quantity(design, "D", a), cell_quantity(design, other, b)) for a, b in np.unique(cells, axis=1).T]


def _catches(design: Design) -> list[Quantity]:
    """rate × area, in m² a unit of time, for traps that are points with a radius: that is, discs."""
    sites = list(design.data.landscape.sites.values())
    index = design.predictors["rate"].index
    if not index.size:
        return []
    area = np.array([float(f"{shape.area:.3g}") for shape in sites])
    is_disc = 4 * np.pi * shapely.area(sites) > 0.93 * shapely.length(sites) ** 2  # the octagon for a disc has 0.95
    site = np.broadcast_to(design.timeline.trapping.site, index.shape)
    chosen = _reported(design, "rate")[index] & is_disc[site]
    if len(sizes := np.unique(area[site[chosen]])) > 3:  # the least, middle and greatest then stand for all
        chosen &= np.isin(area[site], sizes[[0, len(sizes) // 2, -1]])
    cells = _first_alike(design, "rate")[index[chosen]]
    areas = area[site[chosen]]
    several = len(np.unique(areas)) > 1
    found = []
    for i in np.unique([cells, areas], axis=1, return_index=True)[1]:
        rate = cell_quantity(design, "rate", cells[i])
        where = rate.where | ({"area": float(areas[i])} if several else {})
        found.append(Quantity("rate*area", where, rate.vector, rate.offset + np.log(sites[site[chosen][i]].area)))
    return found


def holds_for_life(design: Design, parameter: str) -> bool:
    """Whether each animal has one value of a parameter of the ground, on all days and in all places."""
    index = design.predictors[parameter].index
    return bool((index == index[:, :1, :1]).all())


def _median_animal(design: Design, *parameters: str) -> dict[str, str]:
    """What a mean's `where` must add if some parameters have `(1 | individual)`: it is then not the population's."""
    return {INDIVIDUAL: "median"} if any(one.parameter in parameters for one in design.animal_effects) else {}


def _distances(design: Design, name: str, rate: str, *, holds: bool) -> list[Quantity]:
    """The mean distance that diffusion covers on uniform ground, until an event that comes at some rate."""
    holds = holds and holds_for_life(design, "D") and holds_for_life(design, rate)
    factor = _MEAN_DISTANCE.get(dimensions(design.data) or 0)
    return [
        Quantity(
            name,
            D.where | other.where | _median_animal(design, "D", rate),
            (D.vector - other.vector) / 2,
            (D.offset - other.offset) / 2 + np.log(factor or 1.0),
            withheld=not (holds and factor),
        )
        for D, other in _pairs(design, rate)
    ]


def _derived(design: Design, mortality: list[Quantity]) -> list[Quantity]:
    layout = design.layout
    varies = not holds_for_life(design, "mu")
    found = [
        Quantity("lifetime", mu.where | _median_animal(design, "mu"), -mu.vector, -mu.offset, withheld=varies)
        for mu in mortality
    ]
    if not layout.drifts:
        found += _distances(design, "displacement", "mu", holds=not layout.homing)
    found += [
        Quantity("D*k", D.where | k.where, D.vector + k.vector, D.offset + k.offset)
        for D, k in _pairs(design, "k")
        if k.vector.any()
    ]
    found += _catches(design)
    if layout.homing and not layout.drifts:
        found += _distances(design, "roaming", "homing", holds=True)
    return [quantity for quantity in _once(found) if quantity.vector.any() and np.isfinite(quantity.offset)]


def derived(design: Design) -> list[Quantity]:
    """The mean lifetime 1 / mu, displacement (Eq. 12) and distance from home, where each holds; D·k; rate × area."""
    return [quantity for quantity in _derived(design, _of_parameter(design, "mu")) if not quantity.withheld]


def tabled(design: Design) -> list[Quantity]:
    """The rows of a printed fit's main table."""
    return parameters(design, groups=False) + derived(design)


def profiled(design: Design) -> list[Quantity]:
    """`parameters` and `derived`, with those that are `withheld`, in the order of a stored profile's searches.

    So the rows that only complete a comparison of levels come last.
    """
    in_data = [quantity for name in PARAMETERS for quantity in _in_reported_cells(design, name)]
    first = in_data + _shares(design) + spreads(design) + of_groups(design)
    first += _derived(design, _in_reported_cells(design, "mu"))
    listed = {quantity.label for quantity in first}
    return first + [quantity for quantity in parameters(design) + derived(design) if quantity.label not in listed]
