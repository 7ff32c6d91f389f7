"""The state-space model fitted under one connectivity, or under a distance kernel whose scale is estimated too."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from fem_diffusion.census import profile
from fem_diffusion.census.dispersal.maximum import Maximum, Point
from fem_diffusion.census.dispersal.residuals import Residuals
from fem_diffusion.census.dispersal.series import Series
from fem_diffusion.census.dispersal.statespace import A, CountedModes, M, StateSpace
from fem_diffusion.errors import Caution
from fem_diffusion.progress import stage
from fem_diffusion.text import figure

_FEW_CENSUSES = 10
"""About the shortest series on which the benchmark `census_counting` checks the intervals."""
_FEW_COUNTS = 100
"""Likewise for the counts of all sites together."""
_SCALES = 9
"""Points of the grid of scales. More would find narrower peaks, in proportionally more time."""


class Estimate(NamedTuple):
    """A value and the limits of its interval."""

    value: float
    lower: float
    upper: float


def maximise(series: Series, noise: str = "spatial", continuous: bool = False, *, free: bool = True) -> Maximum:
    """The maximum. If `free`, "spatial" noise that does not fit gives way to a variance for each eigenvalue."""
    modes = CountedModes(series)
    largest_m = series.connectivity.largest_m
    found = Maximum(StateSpace(modes, noise, largest_m=largest_m, continuous=continuous))
    if free and noise == "spatial" and not Residuals(found.model, found.best.parameters).variances_fit():
        return Maximum(StateSpace(modes, "free", largest_m=largest_m, continuous=continuous))
    return found


class Fitted:
    """The estimates and their intervals under one connectivity."""

    scale: float | None = None
    scale_limits: tuple[float | None, float | None] = (None, None)

    def __init__(self, series: Series, maximum: Maximum, level: float) -> None:
        self.series = series
        self.maximum = maximum
        self.model = maximum.model
        self._drop = profile.allowed_drop(level)
        self._maxima = [maximum]
        """One for each scale of the kernel that was tried. An interval spans those of all."""

    @property
    def loglik(self) -> float:
        return self.maximum.best.loglik

    @property
    def parameters(self) -> int:
        """How many were estimated, besides the means."""
        return len(self.model.lower) + (self.scale is not None)

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.model, self.maximum.best.parameters)

    @cached_property
    def without_dispersal(self) -> Point:
        """The best parameters with m = 0."""
        return max((maximum.without_dispersal for maximum in self._maxima), key=lambda point: point.loglik)

    @property
    def p_value(self) -> float:
        """Of the one-sided test of the likelihood ratio."""
        gain = max(self.loglik - self.without_dispersal.loglik, 0) / self.residuals.inflation[M]
        return float(ndtr(-np.sqrt(2 * gain)))

    def estimates(self, *indices: int) -> list[Estimate]:
        """Of some of a, m and the counting error's variance. A profile may find a better maximum, and begin again."""
        for _ in range(3):
            before = self.loglik
            limits = [self._interval(index) for index in indices]
            if self.loglik == before:
                break
        values = [float(self.maximum.best.parameters[index]) for index in indices]
        return [Estimate(x, min(lower, x), max(upper, x)) for x, (lower, upper) in zip(values, limits, strict=True)]

    def _interval(self, index: int) -> tuple[float, float]:
        threshold = self.loglik - self._drop * self.residuals.inflation[M if index == M else A]
        ends = np.array(
            [maximum.interval(index, threshold) for maximum in self._maxima if maximum.best.loglik > threshold]
        )
        return float(ends.min()), float(ends.max())

    def profiles(self) -> pd.DataFrame:
        """The points of m's profile that the searches have visited."""
        points = {point.parameters[M]: point.loglik for point in self.maximum.along(M)}
        rows = [("m", m, (self.loglik - points[m]) / self.residuals.inflation[M]) for m in sorted(points)]
        return pd.DataFrame(rows, columns=["parameter", "value", "fall"])

    def counts_of(self, error: Estimate) -> Estimate:
        """The variance of the counting error as a standard deviation, in the unit of the counts."""
        return Estimate(*(float(np.sqrt(variance) * self.model.modes.unit) for variance in error))

    def notes(self) -> Iterator[str]:
        if self.model.noise == "free":
            yield "The variance of the noise does not change smoothly from mode to mode, so it was left free."
        if max(inflation := self.residuals.inflation) > 1:
            of_a, of_m = (f"{np.sqrt(each) - 1:.0%}" for each in inflation)
            yield (
                "The modes' noise is correlated, as when the sites differ in variance. To allow for that, the "
                f"interval of a is about {of_a} wider, and that of m {of_m}."
            )

    def cautions(self, a: Estimate, m: Estimate) -> Iterator[Caution]:
        """Reasons not to trust these estimates."""
        model = self.model
        modes = model.modes
        if not self.maximum.best.converged:
            yield Caution("not_converged", "The search for the best likelihood stopped short. Check the counts' plot.")
        if not modes.all_vary:
            yield Caution(
                "assumption", "Some modes never vary, as when two sites have the same counts. They are left out."
            )
        if not self.series.has_orthogonal_modes:
            yield Caution(
                "approximate",
                f"{self.series.connectivity.name}: its one-way links make the modes overlap. The likelihood takes them "
                "to be separate, so the intervals and the AIC are approximate.",
            )
        if modes.counted.sum() < _FEW_CENSUSES or modes.size < _FEW_COUNTS:
            yield Caution(
                "few_data",
                f"There are only {modes.counted.sum()} censuses of {len(self.series.counts.sites)} sites. With fewer "
                f"than {_FEW_CENSUSES} censuses or {_FEW_COUNTS} counts, the intervals are only rough.",
            )
        if a.lower <= max(0, model.lower[A]) <= a.upper:
            yield Caution(
                "not_determined",
                "The interval of a includes 0. Counts that keep nothing of a deviation from one census to the next do "
                "not determine m, nor the counting error.",
            )
        elif m.lower == 0 and m.upper == model.upper[M]:
            yield Caution("not_determined", "These counts do not determine m: its interval holds every possible value.")
        elif m.value == model.upper[M]:
            yield Caution(
                "boundary",
                f"The estimate of m is at its largest possible value, {m.value:.3g}. Check the connectivity.",
            )
        if max(a.upper, -a.lower) >= model.upper[A]:
            yield Caution(
                "assumption",
                f"The interval of a reaches {'1' if a.upper >= model.upper[A] else '-1'}, so the counts do not clearly "
                "return to an equilibrium, which the method needs. A trend, a transient or a cycle biases a and m.",
            )
        yield from self.residuals.cautions()


class FittedKernel(Fitted):
    """The same, at the best scale of a distance kernel. The intervals allow for the scale's uncertainty."""

    def __init__(
        self, at_scale: Callable[[float], Series], distances: np.ndarray, noise: str, continuous: bool, level: float
    ) -> None:
        self._tried: dict[float, Maximum] = {}

        def curve(log_scale: float) -> float:
            if log_scale not in self._tried:
                self._tried[log_scale] = maximise(at_scale(np.exp(log_scale)), noise, continuous, free=False)
                step(detail=f"scale {figure(np.exp(log_scale), 3)}")
            return self._tried[log_scale].best.loglik

        nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
        grid = np.linspace(np.log(np.median(nearest) / 4), np.log(2 * distances.max()), _SCALES)
        with stage("Trying scales") as step:
            logliks = np.array([curve(each) for each in grid])
            for top in profile.peaks(logliks, within=3):
                profile.refine(curve, grid, top, 0.02)
            best_scale = max(self._tried, key=curve)
            super().__init__(at_scale(np.exp(best_scale)), self._tried[best_scale], level)
            drop = self._drop * max(self.residuals.inflation)
            ends = profile.limits(curve, best_scale, grid, height=curve(best_scale), drop=drop, tolerance=0.02)
            between = [
                best_scale + share * (end - best_scale) for end in ends if end is not None for share in (0.4, 0.75)
            ]
            for each in between:
                curve(each)
        self._maxima = [self._tried[each] for each in (best_scale, *grid, *between)]
        self.scale = float(np.exp(best_scale))
        lower, upper = (None if end is None else float(np.exp(end)) for end in ends)
        # Without dispersal, only the weather speaks of a scale.
        shown = self.loglik - self.without_dispersal.loglik > self._drop * self.residuals.inflation[M]
        self.scale_limits = (lower, upper) if shown else (None, None)

    def profiles(self) -> pd.DataFrame:
        """Also those of the scale's."""
        table = super().profiles()
        inflation = max(self.residuals.inflation)
        rows = [
            ("scale", np.exp(at), (self.loglik - self._tried[at].best.loglik) / inflation) for at in sorted(self._tried)
        ]
        return pd.concat([table, pd.DataFrame(rows, columns=table.columns)], ignore_index=True)

    def cautions(self, a: Estimate, m: Estimate) -> Iterator[Caution]:
        yield from super().cautions(a, m)
        if None in self.scale_limits:
            cause = "they show no clear dispersal" if m.lower == 0 else "its interval is open"
            yield Caution("not_determined", f"These counts do not determine the scale of the kernel: {cause}.")
