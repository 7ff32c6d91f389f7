"""The model: Ricker growth in each patch (Eq. 1), then dispersal by one of five rules, then the census."""

import os
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_diffusion.batch import BatchOptions, spread, whole
from fem_diffusion.census.ricker.matrix import read_matrix
from fem_diffusion.census.ricker.orbit import Attractor, Orbit
from fem_diffusion.census.ricker.outcomes import Bifurcation, RickerRun
from fem_diffusion.errors import InputError, listing, suggest, warn
from fem_diffusion.kernels.ricker import DIFFERENCE, FRACTION, NUMBER, SIGMOID
from fem_diffusion.threads import thread_map

RULES = {"DI1": FRACTION, "DI2": NUMBER, "DD1": SIGMOID, "DD2": SIGMOID, "DD3": DIFFERENCE}
_ROWS = {"r": 0, "intensity": 2}
_LARGEST_R, _LARGEST_SIZE, _MOST_PATCHES, _MOST_CENSUSES = 50, 1e100, 10_000, 2e8


@dataclass(frozen=True, kw_only=True, eq=False)
class RickerModel:
    """Coupled Ricker populations. Time is in generations. Each parameter is a number, or one number for each patch."""

    rule: str
    """DI1, a constant fraction; DI2, a constant number; DD1 and DD2, a fraction that rises or falls with the patch's
    size (Eq. 2); DD3, a fraction that follows its excess over the other patches (Eq. 3)."""
    r: ArrayLike
    intensity: ArrayLike = 0.0
    """The fraction that leaves (DI1), the number (DI2), or the largest fraction a (DD1, DD2, DD3)."""
    patches: int | None = None
    """By default as many as the matrix or the parameters imply, or else 2."""
    K: ArrayLike = 100.0
    asymmetry: float = 1.0
    """The last patch's intensity as a share of the first's, with equal steps between."""
    steepness: ArrayLike = 0.07
    """The size of b in Eq. 2, per individual. The rule gives its sign."""
    inflection: ArrayLike | None = None
    """c in Eq. 2; by default each patch's K."""
    matrix: ArrayLike | os.PathLike[str] | None = None
    """`matrix[i, j]` is the share of patch i's emigrants that arrive in j; what a row lacks of 1 dies on the way.
    It may be a file. By default they go in equal shares to all other patches."""

    def __post_init__(self) -> None:
        rule = str(self.rule).strip().upper()
        if rule not in RULES:
            raise InputError(f"There is no dispersal rule '{self.rule}'. {suggest(rule, RULES)}")
        object.__setattr__(self, "rule", rule)
        if isinstance(self.matrix, str | os.PathLike):
            object.__setattr__(self, "matrix", read_matrix(self.matrix))
        _ = self._table

    def trajectory(self, generations: int, *, start: ArrayLike | None = None, seed: int = 0) -> np.ndarray:
        """The start and the next `generations` censuses, generations by patches, with nothing discarded."""
        self._check_length(1, generations, least=1)
        first = self._starts(start, seed, 1)[0]
        return np.vstack([first, self._orbit(self._table, first).run(generations, record=True)[2]])

    def simulate(
        self, *, transient: int = 1000, generations: int = 200, start: ArrayLike | None = None, seed: int = 0
    ) -> RickerRun:
        """Discard at least `transient` generations, record `generations`, and classify the dynamics.

        Without `start`, each patch starts at random between 1% and 100% of its K.
        """
        self._check_length(1, generations)
        settings = self._settings(transient, generations, start, seed)
        orbit = self._orbit(self._table, self._starts(start, seed, 1)[0])
        run = RickerRun(*orbit.settle(transient, generations), settings)
        warn(run.warnings)
        return run

    def bifurcation(
        self,
        values: ArrayLike,
        *,
        parameter: str = "intensity",
        transient: int = 1000,
        generations: int = 200,
        start: ArrayLike | None = None,
        seed: int = 0,
        workers: int | None = None,
        scheduler: Any = None,
    ) -> Bifurcation:
        """`simulate` for each of the `values` of "intensity" or "r", each from a random start of its own.

        The values are shared among threads, or else among `workers` processes or the workers of a Dask `scheduler`.
        """
        batch = BatchOptions(workers=workers, scheduler=scheduler)
        if parameter not in _ROWS:
            raise InputError(f"A bifurcation diagram cannot run over '{parameter}'. {suggest(parameter, _ROWS)}")
        grid = np.atleast_1d(_numbers("values", values))
        if grid.ndim != 1 or not len(grid):
            raise InputError(f"Give the values of {parameter} as a list of numbers.")
        self._check_length(len(grid), generations)
        for extreme in (grid.min(), grid.max()):
            replace(self, **{parameter: extreme})
        settings = self._settings(transient, generations, start, seed)
        starts = self._starts(start, seed, len(grid))
        mapped = thread_map if workers is None and scheduler is None else spread(batch, "bifurcation diagram")
        found = mapped(partial(self._settle_at, parameter, transient, generations), zip(grid, starts, strict=True))
        kinds, periods, *rest = zip(*found, strict=True)
        lyapunov, transients, sizes = map(np.array, rest)
        lengths, settings = np.array([period or 0 for period in periods]), settings | {parameter: None}
        diagram = Bifurcation(parameter, grid, kinds, lengths, lyapunov, transients, sizes, starts, settings)
        warn(diagram.warnings)
        return diagram

    def _settle_at(self, parameter: str, transient: int, generations: int, case: tuple[float, np.ndarray]) -> Attractor:
        table, (value, start) = self._table.copy(), case
        table[_ROWS[parameter]] = value * (self._shares if parameter == "intensity" else 1.0)
        return self._orbit(table, start).settle(transient, generations)

    def _orbit(self, table: np.ndarray, start: np.ndarray) -> Orbit:
        return Orbit(RULES[self.rule], table, self._matrix, start)

    def _settings(self, transient: int, generations: int, start: ArrayLike | None, seed: int) -> dict[str, Any]:
        whole("transient", transient, 0)
        given = {field.name: getattr(self, field.name) for field in fields(self)} | {"patches": self._count}
        given |= {"transient": transient, "generations": generations, "start": start, "seed": seed}
        return {name: _numbers(name, value) if np.ndim(value) else value for name, value in given.items()}

    def _starts(self, start: ArrayLike | None, seed: int, runs: int) -> np.ndarray:
        if start is not None:
            return np.tile(self._by_patch("start", start, most=_LARGEST_SIZE), (runs, 1))
        whole("seed", seed, 0)
        return np.random.default_rng(seed).uniform(0.01, 1, (runs, self._count)) * self._table[1]

    def _check_length(self, runs: int, generations: int, least: int = 3) -> None:
        whole("generations", generations, least)
        if (censuses := runs * generations * self._count) > _MOST_CENSUSES:
            raise InputError(f"That would record {censuses:,} sizes. Ask for fewer generations, values or patches.")

    @cached_property
    def _count(self) -> int:
        if self.patches is not None:
            if whole("patches", self.patches, 1) > _MOST_PATCHES:
                raise InputError(f"patches is {self.patches:,}. Give at most {_MOST_PATCHES:,}.")
            return self.patches
        names = ("matrix", "K", "r", "intensity", "steepness", "inflection")
        arrays = (_numbers(name, getattr(self, name)) for name in names if getattr(self, name) is not None)
        return next((len(array) for array in arrays if array.ndim and len(array)), 2)

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each patch's intensity relative to the first's."""
        ratio = _numbers("asymmetry", self.asymmetry)
        if ratio.ndim or not 0 <= ratio <= 1:
            raise InputError(f"asymmetry is {self.asymmetry}. Give one number from 0 to 1; 1 is symmetric dispersal.")
        return np.linspace(1, ratio, self._count)

    @cached_property
    def _table(self) -> np.ndarray:
        """The kernel's rows: r, K, intensity, b and c."""
        _ = self._matrix
        capacity = self._by_patch("K", self.K, most=_LARGEST_SIZE, positive=True)
        intensity = self._by_patch("intensity", self.intensity, most=_LARGEST_SIZE if self.rule == "DI2" else 1)
        steepness = self._by_patch("steepness", self.steepness, most=_LARGEST_SIZE) * (-1 if self.rule == "DD2" else 1)
        middle = capacity if self.inflection is None else self.inflection
        rows = [self._by_patch("r", self.r, most=_LARGEST_R, positive=True), capacity, intensity * self._shares]
        return np.array([*rows, steepness, self._by_patch("inflection", middle, most=_LARGEST_SIZE)])

    @cached_property
    def _matrix(self) -> np.ndarray:
        if self.matrix is None:
            return np.empty((0, 0))
        matrix = _numbers("matrix", self.matrix)
        if matrix.shape != (self._count, self._count):
            raise InputError(
                f"The dispersal matrix has shape {matrix.shape}. Give a row and a column for each of the "
                f"{self._count} patches."
            )
        if len(wrong := np.flatnonzero((matrix < 0).any(axis=1) | (matrix.sum(axis=1) > 1 + 1e-6))):
            raise InputError(
                f"The dispersal matrix, rows {listing(wrong + 1)}: a row holds the shares of that patch's emigrants "
                "that arrive in each patch. Give shares of at least 0 that sum to at most 1."
            )
        return np.ascontiguousarray(matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1))

    def _by_patch(self, name: str, value: ArrayLike, *, most: float, positive: bool = False) -> np.ndarray:
        array = _numbers(name, value)
        if array.shape not in ((), (self._count,)):
            raise InputError(f"{name} has {array.size} values. Give one, or one for each of {self._count} patches.")
        if (wrong := (array < 0) | (array > most) | (positive & (array == 0))).any():
            bounds = ("above 0" if positive else "of at least 0") + (f" and at most {most:g}" * (most < _LARGEST_SIZE))
            shown = listing(f"{number:g}" for number in array[wrong])
            raise InputError(f"{name} is {shown}, which rule {self.rule} cannot use. Give a number {bounds}.")
        return np.broadcast_to(array, self._count).copy()


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{name} is {str(value)[:60]}. Give finite numbers.")
    return array
