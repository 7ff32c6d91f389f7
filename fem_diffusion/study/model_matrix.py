"""A formula's columns, as R's `model.matrix` makes them, for any table of covariates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, listing
from fem_diffusion.study.formula import Formula
from fem_diffusion.study.transforms import evaluate

MAX_COLUMNS = 1000
"""Their rank is found by dense Gram–Schmidt."""

Column = tuple[tuple[str, Any], ...]
"""A product of variables. Each has a level; or None for a number; or, for `poly` and `ns`, a `BasisColumn`."""


class BasisColumn(int):
    """One of the columns of `poly` or `ns`, from 0."""


def label(column: Column) -> str:
    """A column's name, such as `habitat[forest]:sex[male]` or `poly(wing, 2)1`."""

    def spelt(name: str, level: Any) -> str:
        if isinstance(level, BasisColumn):
            return f"{name}{level + 1}"
        return name if level is None else f"{name}[{level}]"

    return ":".join(spelt(*part) for part in column) or "(Intercept)"


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """The rule from covariates to columns, with all that it has learnt from the fitted study."""

    formula: Formula
    """With its transforms fitted."""
    factors: frozenset[str]
    """The variables that have levels."""
    levels: dict[str, list[Any]]
    """What each variable has in a `Column`. A factor's first level is the one that the others are compared with."""
    baseline: dict[str, Any] | None = None
    """Covariates at which every column is made 0."""
    sites: pd.DataFrame | None = None
    """The sites' attributes that act on the ground. A column's part in them is centred over these rows."""
    standards: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    """An origin and a unit for numeric variables."""

    @classmethod
    def of(
        cls,
        formula: Formula,
        cells: pd.DataFrame,
        where: str,
        baseline: dict[str, Any] | None = None,
        sites: pd.DataFrame | None = None,
    ) -> "ModelMatrix":
        """For a formula over some cells."""
        plain = [name for name in formula.variables if name not in formula.transforms]
        factors = frozenset(name for name in plain if name in formula.factors or cells[name].dtype.kind != "f")
        levels: dict[str, list[Any]] = {name: [None] for name in formula.variables}
        for name in factors:
            first = (baseline or {}).get(name)
            found = sorted(set(cells[name].dropna()))
            levels[name] = [level for level in found if level == first] + [level for level in found if level != first]
        for name in set(formula.variables) - set(plain):
            values = evaluate(formula.transforms[name], cells)
            _refuse_undefined(name, values, cells[formula.columns_in([name])], where)
            if values.ndim == 2:
                levels[name] = [BasisColumn(i) for i in range(values.shape[1])]
        if sum(prod(len(levels[name]) for name in term) for term in formula.terms) > MAX_COLUMNS:
            raise InputError(f"{where}: the formula has over {MAX_COLUMNS} coefficients. Use fewer terms or levels.")
        return cls(formula, factors, levels, baseline, sites)

    def candidates(self, term: tuple[str, ...]) -> list[Column]:
        """A term's columns. Those with a first level come last, to be kept only where no lower term stands for them."""
        columns = [tuple(zip(term, chosen, strict=True)) for chosen in product(*(self.levels[name] for name in term))]
        if () in self.formula.terms:
            first = {(name, self.levels[name][0]) for name in self.factors}
            columns.sort(key=lambda column: len(first.intersection(column)))
        return columns

    def made_from(self, variables: Iterable[str], columns: Iterable[str]) -> bool:
        """Whether any of some variables is made from any of some covariates."""
        return not set(self.formula.columns_in(variables)).isdisjoint(columns)

    def vanishes(self, variables: Iterable[str], term: tuple[str, ...]) -> bool:
        """Whether the baseline or the centring removes the part of a term that varies with these variables alone."""
        kept = list(variables)
        if self.baseline is not None and not self.made_from(kept, self.baseline):
            return True
        return any(name in self._of_site for name in term) and not any(name in self._of_site for name in kept)

    def standardised(self, cells: pd.DataFrame) -> "ModelMatrix":
        """One whose columns span the same space, with each number from about -1 to 1 in these cells.

        So neither the origin nor the unit of a covariate decides which columns can be told apart. A variable's origin
        can be moved only if each of its terms has the lower term that takes up the change.
        """
        terms = {frozenset(term) for term in self.formula.terms}
        standards = {}
        for name in {name for term in terms for name in term} - self.factors:
            values = self._numbers(name, cells)
            size = np.nanmax(np.abs(values), axis=0)
            width = np.nanmax(values, axis=0) - np.nanmin(values, axis=0)
            unit = np.where(size > 0, size, 1.0)
            own = [term for term in self.formula.terms if name in term]
            if all(set(term) - {name} in terms or self.vanishes(set(term) - {name}, term) for term in own):
                standards[name] = (np.nanmean(values, axis=0), np.where(width > 1e-12 * size, width, unit))
            else:
                standards[name] = (0 * unit, unit)
        return replace(self, standards=standards)

    @property
    def rounding(self) -> float:
        """The error that the covariates' last digits leave in standardised columns, with a margin of some tens."""
        far = max((np.max(np.abs(origin) / unit) for origin, unit in self.standards.values()), default=0.0)
        return 1e-14 * float(far)

    def __call__(self, cells: pd.DataFrame, columns: Sequence[Column]) -> np.ndarray:
        """(cells, columns). A row is NaN where a number is missing or a transform has no value."""
        matrix = self._products(cells, columns)
        return matrix if self.baseline is None else matrix - self._products(cells.assign(**self.baseline), columns)

    def offset(self, cells: pd.DataFrame) -> np.ndarray:
        """The sum of the formula's `offset()` terms in each cell."""
        if not self.formula.offsets:
            return np.zeros(len(cells))
        plain = replace(self, standards={})
        return np.asarray(plain(cells, [((name, None),) for name in self.formula.offsets]).sum(axis=1))

    def has_unknown_level(self, cells: pd.DataFrame) -> np.ndarray:
        """Whether each cell has a level that the fitted study lacks. Outside the sites, their attributes need none."""
        unknown = np.zeros(len(cells), bool)
        for name in self.factors:
            known = cells[name].isin(self.levels[name]) | (cells[name].isna() & (name in self._of_site))
            unknown |= ~known.to_numpy()
        return unknown

    @cached_property
    def _of_site(self) -> frozenset[str]:
        """The variables that are made from the sites' attributes."""
        attributes = () if self.sites is None else self.sites.columns
        return frozenset(name for name in self.formula.variables if self.made_from([name], attributes))

    def _numbers(self, name: str, cells: pd.DataFrame) -> np.ndarray:
        return np.asarray(evaluate(self.formula.transforms.get(name, name), cells))

    def _variables(self, names: Iterable[str], cells: pd.DataFrame) -> dict[str, np.ndarray]:
        found = {}
        for name in names:
            origin, unit = self.standards.get(name, (0.0, 1.0))
            found[name] = (
                cells[name].to_numpy() if name in self.factors else (self._numbers(name, cells) - origin) / unit
            )
        return found

    def _products(self, cells: pd.DataFrame, columns: Sequence[Column]) -> np.ndarray:
        values = self._variables(self.formula.variables, cells)
        matrix = np.ones((len(cells), len(columns)))
        for i, column in enumerate(columns):
            matrix[:, i] = _product(values, [part for part in column if part[0] not in self._of_site])
        if self.sites is not None:
            in_sites = self._variables(self._of_site, self.sites)
            outside = cells[self.sites.columns].isna().all(axis=1).to_numpy()
            for i, column in enumerate(columns):
                if own := [part for part in column if part[0] in self._of_site]:
                    matrix[:, i] *= np.where(outside, 0.0, _product(values, own) - _product(in_sites, own).mean())
        return matrix


def _product(values: dict[str, np.ndarray], parts: Sequence[tuple[str, Any]]) -> Any:
    result: Any = 1.0
    for name, level in parts:
        if isinstance(level, BasisColumn):
            result = result * values[name][:, level]
        else:
            result = result * (values[name] if level is None else values[name] == level)
    return result


def _refuse_undefined(name: str, values: np.ndarray, covariates: pd.DataFrame, where: str) -> None:
    undefined = np.isnan(values).reshape(len(values), -1).any(axis=1) & covariates.notna().all(axis=1).to_numpy()
    if undefined.any():
        rows = covariates[undefined].drop_duplicates().to_dict("records")
        places = listing([" and ".join(f"{column} is {value:g}" for column, value in row.items()) for row in rows], 3)
        raise InputError(
            f"{where}: {name} has no finite value where {places}. Mend the values, or choose a transform that takes "
            "them, such as log1p or sqrt for a column with zeros."
        )
