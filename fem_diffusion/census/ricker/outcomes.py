"""What a run of coupled Ricker populations, or a series of runs, has shown."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.census.results import CensusResult
from fem_diffusion.errors import listing
from fem_diffusion.text import blocks, bullets, columns, figure

_UNSTABLE = 1e-3
_BINS = 20
_CONSTANT = 1e-8
"""A patch whose range is below this share of its size does not fluctuate."""


@dataclass(frozen=True, eq=False, repr=False)
class RickerRun(CensusResult):
    """The long-run dynamics from one start."""

    kind: str
    """One of equilibrium, cycle, quasiperiodic, chaotic, extinct and undecided."""
    period: int | None
    """Generations until all patches repeat: 1 at equilibrium, None if they never do."""
    lyapunov: float
    """The largest Lyapunov exponent, per generation."""
    transient: int
    """The generations that were discarded before `sizes`."""
    sizes: np.ndarray
    """The censuses, generations by patches."""
    settings: dict[str, Any]

    @cached_property
    def correlations(self) -> np.ndarray:
        """The correlation at lag zero of each pair of patches; NaN for a patch that does not fluctuate."""
        top = self.sizes.max(axis=0)
        varies = (np.ptp(self.sizes, axis=0) > _CONSTANT * top) & (self.period != 1)
        scaled = self.sizes / np.where(varies, top, 1)
        centred = scaled - scaled.mean(axis=0)
        unit = centred / np.where(varies, np.linalg.norm(centred, axis=0), np.nan)
        return np.clip(unit.T @ unit, -1, 1)

    @cached_property
    def _pairs(self) -> np.ndarray:
        return self.correlations[~np.tri(len(self.correlations), dtype=bool) & np.isfinite(self.correlations)]

    @property
    def synchrony(self) -> float | None:
        """The mean of the pairwise correlations; None unless at least two patches fluctuate."""
        return float(self._pairs.mean()) if len(self._pairs) else None

    @property
    def synchrony_sd(self) -> float | None:
        """The standard deviation of the pairwise correlations, which is 0 for one pair."""
        return float(self._pairs.std()) if len(self._pairs) else None

    @property
    def table(self) -> pd.DataFrame:
        """The censuses as a table of counts: site (the patch, from 1), time (the generation) and count."""
        patch, step = np.indices(self.sizes.T.shape).reshape(2, -1)
        return pd.DataFrame({"site": patch + 1, "time": self.transient + 1 + step, "count": self.sizes.T.ravel()})

    def histogram(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of pairs in each of 20 classes of correlation from -1 to 1, and the classes' edges."""
        return np.histogram(self._pairs, bins=_BINS, range=(-1, 1))

    @property
    def warnings(self) -> list[str]:
        """Reasons not to take the classification at its word."""
        found = []
        if self.kind == "undecided":
            found.append(
                f"The dynamics had not settled after {self.transient:,} generations, as happens at a bifurcation. "
                "Try slightly smaller and larger values."
            )
        if len(empty := np.flatnonzero(~self.sizes.any(axis=0))):
            found.append(
                f"These patches are empty at every census: {listing(empty + 1)}. They lose more to dispersal than "
                "they gain, started empty, or crashed below 1e-300, which counts as extinct."
            )
        elif self.period and self.lyapunov > _UNSTABLE:
            found.append(
                "The orbit repeats but is unstable: the least disturbance would end it. Try another start or seed."
            )
        return found

    def to_dict(self) -> dict[str, Any]:
        """The classification, the synchrony and the settings, without the censuses."""
        names = ("kind", "period", "lyapunov", "synchrony", "synchrony_sd", "transient", "warnings")
        counts, edges = self.histogram()
        return {name: getattr(self, name) for name in names} | {
            "histogram": {"edges": edges.round(10).tolist(), "pairs": counts.tolist()},
            "settings": _plain(self.settings),
        }

    def __repr__(self) -> str:
        synchrony = f"{figure(self.synchrony, 3)} (SD {self.synchrony_sd or 0:.3f} among pairs)"
        lines = [
            f"Dynamics: {_label(self)}, after {self.transient:,} generations",
            f"Lyapunov exponent: {figure(self.lyapunov, 2)} per generation",
            f"Synchrony: {'none, as no two patches fluctuate' if self.synchrony is None else synchrony}",
            f"Sizes: {figure(self.sizes.min())} to {figure(self.sizes.max())}, mean {figure(self.sizes.mean())}",
        ]
        return blocks("\n".join(lines), bullets("Warnings", self.warnings))


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcation(CensusResult):
    """One run for each value of a parameter."""

    parameter: str
    values: np.ndarray
    kinds: tuple[str, ...]
    periods: np.ndarray
    """0 where there is none."""
    lyapunov: np.ndarray
    transients: np.ndarray
    sizes: np.ndarray
    """The censuses: values by generations by patches."""
    starts: np.ndarray
    settings: dict[str, Any]

    @cached_property
    def runs(self) -> tuple[RickerRun, ...]:
        """Each value's run, with its correlations and histogram."""
        return tuple(
            RickerRun(
                self.kinds[i],
                int(self.periods[i]) or None,
                float(self.lyapunov[i]),
                int(self.transients[i]),
                self.sizes[i],
                self.settings | {self.parameter: float(value), "start": self.starts[i]},
            )
            for i, value in enumerate(self.values)
        )

    @property
    def table(self) -> pd.DataFrame:
        """A row for each value: kind, period, Lyapunov exponent, and the mean and SD of the pairwise correlations."""
        types = {"period": "Int64", "synchrony": float, "synchrony_sd": float}
        return pd.DataFrame(self._rows()).astype(types)

    def _rows(self) -> list[dict[str, Any]]:
        names = ("kind", "period", "lyapunov", "synchrony", "synchrony_sd")
        return [
            {self.parameter: float(value), **{name: getattr(run, name) for name in names}}
            for value, run in zip(self.values, self.runs, strict=True)
        ]

    @property
    def warnings(self) -> list[str]:
        """The first warning of each kind of dynamics, with the values that have one."""
        warned: dict[str, tuple[str, list[str]]] = {}
        for value, run in zip(self.values, self.runs, strict=True):
            if found := run.warnings:
                warned.setdefault(run.kind, (found[0], []))[1].append(figure(value))
        return [f"At {self.parameter} = {listing(values)}: {text}" for text, values in warned.values()]

    def to_dict(self) -> dict[str, Any]:
        """The rows of `table` and the settings, without the censuses."""
        settings = _plain(self.settings)
        return {"parameter": self.parameter, "rows": self._rows(), "settings": settings, "warnings": self.warnings}

    def __repr__(self) -> str:
        labels = [_label(run) for run in self.runs]
        starts = [i for i, label in enumerate(labels) if i == 0 or label != labels[i - 1]]
        rows = []
        for start, end in zip(starts, [*starts[1:], len(labels)], strict=True):
            known = [run.synchrony for run in self.runs[start:end] if run.synchrony is not None]
            mean = f"{np.mean(known):.2f}" if known else "-"
            rows.append([figure(self.values[start]), figure(self.values[end - 1]), labels[start], mean])
        table = columns([f"{self.parameter} from", "to", "dynamics", "synchrony"], rows, ">><>")
        return blocks(table, bullets("Warnings", self.warnings))


def _plain(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in settings.items()}


def _label(run: RickerRun) -> str:
    return f"{run.period}-cycle" if run.kind == "cycle" else run.kind
