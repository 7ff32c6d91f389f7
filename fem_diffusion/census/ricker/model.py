"""The model: Ricker growth in each patch (Eq. 1), then dispersal by one of five rules, then the census."""

import os
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_diffusion import limits
from fem_diffusion.batch import BatchOptions, spread, whole
from fem_diffusion.census.options import between, numbers
from fem_diffusion.census.ricker.matrix import read_matrix
from fem_diffusion.census.ricker.orbit import Attractor, Orbit, Weather
from fem_diffusion.census.ricker.outcomes import Bifurcation, RickerRun
from fem_diffusion.errors import InputError, listing, suggest, warn
from fem_diffusion.kernels.ricker import DIFFERENCE, FRACTION, NUMBER, SIGMOID
from fem_diffusion.threads import thread_map

RULES = {"DI1": FRACTION, "DI2": NUMBER, "DD1": SIGMOID, "DD2": SIGMOID, "DD3": DIFFERENCE}
_ROWS = {"r": 0, "intensity": 2}
_LARGEST_NOISE = 5
_LARGEST_R = 50
_LARGEST_SIZE = 1e100


@dataclass(frozen=True, kw_only=True, eq=False)
class RickerModel:
    """Ricker populations coupled by dispersal. Time is in generations.

    Args:
        rule: Who leaves. DI1, a constant fraction; DI2, a constant number; DD1 and DD2, a fraction that rises or
            falls with the patch's size (Eq. 2); DD3, a fraction that follows its excess over the others (Eq. 3).
        r: The growth rate per generation. Like `intensity`, `K`, `steepness`, `inflection` and `noise`, it is one
            number or one for each patch.
        intensity: The fraction that leaves (DI1), the number (DI2), or the largest fraction a (DD1, DD2, DD3).
        patches: How many; by default as the matrix or the parameters imply, or else 2.
        K: The carrying capacity, in individuals.
        asymmetry: The last patch's intensity as a share of the first's, with equal steps between.
        steepness: The size of b in Eq. 2, per individual. The rule gives its sign.
        inflection: c in Eq. 2, in individuals; by default each patch's K.
        matrix: `matrix[i, j]` is the share of patch i's emigrants that arrive in j; what a row lacks of 1 dies on
            the way. It may be a file. By default they go in equal shares to all other patches.
        noise: Environmental noise: the standard deviation of a normal term in each generation's log growth.
        noise_correlation: The correlation of that term between any two patches, from 0 to 1.

    Example:
        >>> fd.census.RickerModel(rule="DD2", r=1.6, intensity=0.3).simulate().period
        2
    """

    rule: str
    r: ArrayLike
    intensity: ArrayLike = 0.0
    patches: int | None = None
    K: ArrayLike = 100.0
    asymmetry: float = 1.0
    steepness: ArrayLike = 0.07
    inflection: ArrayLike | None = None
    matrix: ArrayLike | os.PathLike[str] | None = None
    noise: ArrayLike = 0.0
    noise_correlation: float = 0.0

    def __post_init__(self) -> None:
        rule = str(self.rule).strip().upper()
        if rule not in RULES:
            raise InputError(f"There is no dispersal rule '{self.rule}'. {suggest(rule, RULES)}")
        object.__setattr__(self, "rule", rule)
        if isinstance(self.matrix, str | os.PathLike):
            object.__setattr__(self, "matrix", read_matrix(self.matrix))
        _ = self._table, self._noise

    def trajectory(self, generations: int, *, start: ArrayLike | None = None, seed: int = 0) -> np.ndarray:
        """The first censuses, with nothing discarded.

        Args:
            generations: How many follow the start.
            start: The first sizes; by default at random between 1% and 100% of each patch's K.
            seed: Of the random start and of the noise.

        Returns:
            The start and the censuses, generations by patches.

        Example:
            >>> fd.census.RickerModel(rule="DI1", r=1.0).trajectory(2, start=100).tolist()
            [[100.0, 100.0], [100.0, 100.0], [100.0, 100.0]]
        """
        self._check_length(1, generations, least=1)
        first = self._starts(start, seed, 1)[0]
        return np.vstack([first, self._orbit(self._table, first, seed).run(generations, record=True)[2]])

    def simulate(
        self, *, transient: int = 1000, generations: int = 200, start: ArrayLike | None = None, seed: int = 0
    ) -> RickerRun:
        """Run past the transient, and classify the dynamics.

        Args:
            transient: The least generations to discard. Without noise, more are discarded until the outcome is clear.
            generations: How many to record.
            start: The first sizes; by default at random between 1% and 100% of each patch's K.
            seed: Of the random start and of the noise.

        Returns:
            A `RickerRun`.

        Example:
            >>> fd.census.RickerModel(rule="DI1", r=1.0, noise=0.1, noise_correlation=0.5).simulate().kind
            'noisy'
        """
        self._check_length(1, generations)
        settings = self._settings(transient, generations, start, seed)
        orbit = self._orbit(self._table, self._starts(start, seed, 1)[0], seed)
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
        """`simulate` for each of several values of one parameter, each from a random start of its own.

        Args:
            values: Of that parameter.
            parameter: "intensity" or "r".
            transient: The least generations to discard.
            generations: How many to record.
            start: The first sizes of every run, in place of random ones.
            seed: Of the random starts and of the noise.
            workers: How many processes share the values; by default threads do.
            scheduler: A Dask client or address to run them on.

        Returns:
            A `Bifurcation`.

        Example:
            >>> fd.census.RickerModel(rule="DD2", r=1.6).bifurcation([0.2, 0.3]).periods.tolist()
            [1, 2]
        """
        batch = BatchOptions(workers=workers, scheduler=scheduler)
        if parameter not in _ROWS:
            raise InputError(f"A bifurcation diagram cannot run over '{parameter}'. {suggest(parameter, _ROWS)}")
        grid = np.atleast_1d(numbers("values", values))
        if grid.ndim != 1 or not len(grid):
            raise InputError(f"Give the values of {parameter} as a list of numbers.")
        self._check_length(len(grid), generations)
        for extreme in (grid.min(), grid.max()):
            replace(self, **{parameter: extreme})
        settings = self._settings(transient, generations, start, seed)
        starts = self._starts(start, seed, len(grid))
        mapped = thread_map if workers is None and scheduler is None else spread(batch, "bifurcation diagram")
        cases = zip(range(len(grid)), grid, starts, strict=True)
        found = mapped(partial(self._settle_at, parameter, transient, generations, seed), cases)
        kinds, periods, *rest = zip(*found, strict=True)
        lyapunov, transients, sizes = map(np.array, rest)
        lengths = np.array([period or 0 for period in periods])
        settings = settings | {parameter: None}
        diagram = Bifurcation(parameter, grid, kinds, lengths, lyapunov, transients, sizes, starts, settings)
        warn(diagram.warnings)
        return diagram

    def _settle_at(
        self, parameter: str, transient: int, generations: int, seed: int, case: tuple[int, float, np.ndarray]
    ) -> Attractor:
        table = self._table.copy()
        index, value, start = case
        table[_ROWS[parameter]] = value * (self._shares if parameter == "intensity" else 1.0)
        return self._orbit(table, start, seed, index).settle(transient, generations)

    def _orbit(self, table: np.ndarray, start: np.ndarray, seed: int, index: int = 0) -> Orbit:
        """The `index` of a run among several gives it weather of its own."""
        weather = None
        if self._noise.any():
            stream = np.random.SeedSequence(whole("seed", seed, 0), spawn_key=(index,))
            weather = Weather(self._noise, float(self.noise_correlation), np.random.default_rng(stream))
        return Orbit(RULES[self.rule], table, self._matrix, start, weather)

    def _settings(self, transient: int, generations: int, start: ArrayLike | None, seed: int) -> dict[str, Any]:
        whole("transient", transient, 0)
        given = {field.name: getattr(self, field.name) for field in fields(self)} | {"patches": self._count}
        given |= {"transient": transient, "generations": generations, "start": start, "seed": seed}
        return {name: numbers(name, value) if np.ndim(value) else value for name, value in given.items()}

    def _starts(self, start: ArrayLike | None, seed: int, runs: int) -> np.ndarray:
        if start is not None:
            return np.tile(self._by_patch("start", start, most=_LARGEST_SIZE), (runs, 1))
        whole("seed", seed, 0)
        return np.random.default_rng(seed).uniform(0.01, 1, (runs, self._count)) * self._table[1]

    def _check_length(self, runs: int, generations: int, least: int = 3) -> None:
        whole("generations", generations, least)
        if (censuses := runs * generations * self._count) > limits.RICKER_SIZES:
            raise InputError(f"That would record {censuses:,} sizes. Ask for fewer generations, values or patches.")

    @cached_property
    def _count(self) -> int:
        if self.patches is not None:
            if whole("patches", self.patches, 1) > limits.RICKER_PATCHES:
                raise InputError(f"patches is {self.patches:,}. Give at most {limits.RICKER_PATCHES:,}.")
            return self.patches
        names = ("matrix", "K", "r", "intensity", "steepness", "inflection", "noise")
        arrays = (numbers(name, getattr(self, name)) for name in names if getattr(self, name) is not None)
        return next((len(array) for array in arrays if array.ndim and len(array)), 2)

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each patch's intensity relative to the first's."""
        ratio = numbers("asymmetry", self.asymmetry)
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
    def _noise(self) -> np.ndarray:
        sd = self._by_patch("noise", self.noise, most=_LARGEST_NOISE)
        if between("noise_correlation", self.noise_correlation, 0, 1, closed=True) and not sd.any():
            raise InputError("noise_correlation is that of the environmental noise. Give its size too (--noise).")
        return sd

    @cached_property
    def _matrix(self) -> np.ndarray:
        if self.matrix is None:
            return np.empty((0, 0))
        matrix = numbers("matrix", self.matrix)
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
        array = numbers(name, value)
        if array.shape not in ((), (self._count,)):
            raise InputError(f"{name} has {array.size} values. Give one, or one for each of {self._count} patches.")
        if (wrong := (array < 0) | (array > most) | (positive & (array == 0))).any():
            bounds = "above 0" if positive else "of at least 0"
            if most < _LARGEST_SIZE:
                bounds += f" and at most {most:g}"
            shown = listing(f"{number:g}" for number in array[wrong])
            raise InputError(f"{name} is {shown}, which rule {self.rule} cannot use. Give a number {bounds}.")
        return np.broadcast_to(array, self._count).copy()
