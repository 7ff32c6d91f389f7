"""The numbers that a fit reports. Each is linear in the coefficients on its link scale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from scipy.special import logsumexp, softmax

from fem_diffusion.study.data import PARAMETERS
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import to_natural
from fem_diffusion.study.quadrature import INDIVIDUAL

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

    def near(self, theta: np.ndarray) -> "Quantity":
        """One whose `vector` holds near `theta`."""
        return self

    def natural(self, link: Any) -> Any:
        return to_natural(self.parameter, link)

    def row(self, estimate: float, lower: float | None, upper: float | None) -> dict[str, Any]:
        """A row of `estimates`, from values on the link scale. What is missing or infinite becomes None."""
        values = [None if link is None else float(self.natural(link)) for link in (estimate, lower, upper)]
        finite = [value if value is not None and np.isfinite(value) else None for value in values]
        return {"parameter": self.parameter, "where": dict(self.where)} | dict(
            zip(("estimate", "lower", "upper"), finite, strict=True)
        )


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
    predictor, vector = design.linear[parameter], np.zeros(design.size)
    vector[design.slices[parameter]] = predictor.matrix[cell]
    where = design.where(parameter, cell)
    where = {name: where[name] for name in design.formula_columns(parameter) if name in where}
    return Quantity(parameter, where, vector, float(predictor.offset[cell]))


def _once(found: list[Quantity]) -> list[Quantity]:
    return list({(one.parameter, *one.where.items()): one for one in found}.values())


def _reported(design: Design, parameter: str) -> np.ndarray:
    """Whether each cell is among those reported."""
    predictor = design.linear[parameter]
    chosen = np.ones(len(predictor.cells), dtype=bool) if predictor.occurs is None else predictor.occurs.copy()
    rasters = [name for name in design.landscape.ground.rasters if name in predictor.cells]
    for name in set(design.formula_columns(parameter)) - predictor.factors - set(rasters):
        column = predictor.cells[name]
        if column.dtype.kind == "f" and column.nunique() > MOST_LEVELS:
            values = np.unique(column.dropna())
            chosen &= (column.isin(values[[0, len(values) // 2, -1]]) | column.isna()).to_numpy()
    for i, name in enumerate(rasters):  # each habitat has its own range of a raster
        earlier = [column for column in predictor.cells if column not in rasters[i:]]
        groups = predictor.cells[name].groupby([predictor.cells[column] for column in earlier] or np.zeros(len(chosen)))
        rank, count = groups.rank(method="dense").to_numpy() - 1, groups.transform("nunique").to_numpy()
        few = (count <= MOST_LEVELS) & (name not in design.landscape.ground.levels)
        chosen &= few | (rank == 0) | (rank == count // 2) | (rank == count - 1) | (name in predictor.factors)
    return chosen


def _of_parameter(design: Design, parameter: str) -> list[Quantity]:
    reported, predictor = _reported(design, parameter), design.linear[parameter]
    reported[predictor.anchors] |= not reported.any()  # no animal need have the extremes of several covariates
    if parameter == "share":  # all classes of the same animals, or none
        reported = reported.reshape(-1, design.classes).any(axis=1).repeat(design.classes)
    found = _once([cell_quantity(design, parameter, int(cell)) for cell in np.flatnonzero(reported)])
    return [quantity for quantity in found if quantity.vector.any() or parameter == "share"]


def _shares(design: Design) -> list[Quantity]:
    found = _of_parameter(design, "share") if design.classes > 1 else []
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
    """The random effects' standard deviations, and then the signals."""
    found: dict[int, Quantity] = {}
    for effect in design.effects:
        where, offset = {"group": effect.name}, float(np.log(effect.unit))
        for name, index in ((f"sd({effect.parameter})", effect.spread), ("signal", effect.signal)):
            if index is not None:
                vector = (np.arange(design.size) == index).astype(float)
                found[index] = Spread(name, where, vector, 0.0 if name == "signal" else offset, index)
    for of_animal in design.animal_effects:
        vector = (np.arange(design.size) == of_animal.spread).astype(float)
        offset = float(np.log(of_animal.unit))
        found[of_animal.spread] = Spread(
            f"sd({of_animal.parameter})", {"group": INDIVIDUAL}, vector, offset, of_animal.spread
        )
    return [found[index] for index in sorted(found)]


def of_groups(design: Design) -> list[Quantity]:
    """Each group's own value of each parameter with random effects, at its own traits.

    A covariate with many values that varies within a group is put at its middle one.
    """
    found = []
    for effect in (one for one in design.effects if not one.crosses_animals and len(one.grouping) == 1):
        parameter, name, predictor = effect.parameter, effect.grouping[0], design.linear[effect.parameter]
        columns, cells, middles = design.formula_columns(parameter), predictor.cells.copy(), {}
        for column in set(columns) - predictor.factors - {name}:
            if (
                len(values := np.unique(cells[column])) > MOST_LEVELS
                and cells.groupby(name)[column].nunique().max() > 1
            ):
                middle = values[len(values) // 2]
                middles[column] = design.where(parameter, int((cells[column] == middle).argmax()))[column]
                cells[column] = middle
        cells = cells.drop_duplicates([name, *columns]).sort_values(name, kind="stable")
        vectors, (group, factor) = np.zeros((len(cells), design.size)), effect.rows(cells, predictor)
        vectors[:, design.slices[parameter]] = predictor.rows(cells)
        vectors[np.arange(len(cells)), effect.part.start + group] = factor
        for cell, vector in zip(cells.index[factor != 0], vectors[factor != 0], strict=True):
            where = design.where(parameter, cell) | middles
            found.append(Quantity(parameter, {key: where[key] for key in (name, *columns)}, vector, 0.0))
    return found


def parameters(design: Design, *, groups: bool = True) -> list[Quantity]:
    """The estimated parameters, then the shares, the spreads and any `groups`' own values.

    Fixed ones, and k in the reference habitat, are left out.
    """
    found = [quantity for name in PARAMETERS for quantity in _of_parameter(design, name)]
    return found + _shares(design) + spreads(design) + (of_groups(design) if groups else [])


def _pairs(design: Design, other: str) -> list[tuple[Quantity, Quantity]]:
    """The reported cells of D and of another parameter that hold for one animal at one place and time."""
    first, second = design.predictors["D"].index, design.predictors[other].index
    both = _reported(design, "D")[first] & _reported(design, other)[second]
    pairs = np.unique(np.column_stack([first[both], second[both]]), axis=0)
    return [(cell_quantity(design, "D", a), cell_quantity(design, other, b)) for a, b in pairs]


def _catches(design: Design) -> list[Quantity]:
    """rate × area, in m² a unit of time, for traps that are points with a radius: that is, discs."""
    sites, index = list(design.data.landscape.sites.values()), design.predictors["rate"].index
    if not index.size:
        return []
    area = np.array([float(f"{shape.area:.3g}") for shape in sites])
    is_disc = 4 * np.pi * shapely.area(sites) > 0.93 * shapely.length(sites) ** 2  # the octagon for a disc has 0.95
    site = np.broadcast_to(design.timeline.trapping.site, index.shape)
    chosen = _reported(design, "rate")[index] & is_disc[site]
    if len(sizes := np.unique(area[site[chosen]])) > 3:  # the least, middle and greatest then stand for all
        chosen &= np.isin(area[site], sizes[[0, len(sizes) // 2, -1]])
    cells, areas = index[chosen], area[site[chosen]]
    found, several = [], len(np.unique(areas)) > 1
    for cell, first in np.column_stack([cells, site[chosen]])[np.unique([cells, areas], axis=1, return_index=True)[1]]:
        rate = cell_quantity(design, "rate", cell)
        where = rate.where | ({"area": float(area[first])} if several else {})
        found.append(Quantity("rate*area", where, rate.vector, rate.offset + np.log(sites[first].area)))
    return found


def derived(design: Design) -> list[Quantity]:
    """The mean lifetime 1 / mu and displacement (Eq. 12), as if the levels held for life; D·k; and rate × area."""
    found = [Quantity("lifetime", mu.where, -mu.vector, -mu.offset) for mu in _of_parameter(design, "mu")]
    found += [
        Quantity(
            "displacement",
            D.where | mu.where,
            (D.vector - mu.vector) / 2,
            (D.offset - mu.offset) / 2 + np.log(np.pi / 2),
        )
        for D, mu in _pairs(design, "mu")
        if not design.layout.drifts  # Eq. 12 does not hold then
    ]
    found += [
        Quantity("D*k", D.where | k.where, D.vector + k.vector, D.offset + k.offset)
        for D, k in _pairs(design, "k")
        if k.vector.any()
    ]
    found += _catches(design)
    return [quantity for quantity in _once(found) if quantity.vector.any() and np.isfinite(quantity.offset)]
