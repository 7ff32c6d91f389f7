"""What a run of coupled Ricker populations, or a series of runs, has shown."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.census.results import CensusResult
from fem_diffusion.errors import Caution, kind_of, listing
from fem_diffusion.results.layout import Part, Rows
from fem_diffusion.text import figure

_UNSTABLE = 1e-3
_BINS = 20
_CONSTANT = 1e-8
"""A patch whose range is below this share of its size does not fluctuate."""


@dataclass(frozen=True, eq=False, repr=False)
class RickerRun(CensusResult):
    """The long-run dynamics from one start.

    Attributes:
        kind: "equilibrium", "cycle", "quasiperiodic", "chaotic", "extinct" or "undecided"; with noise, "noisy".
        period: Generations until all patches repeat: 1 at equilibrium, None if they never do.
        lyapunov: The largest Lyapunov exponent, per generation. Above 0, small differences grow.
        transient: The generations that were discarded before `sizes`.
        sizes: The censuses, generations by patches.
        settings: The model and the options that it was run with.

    Example:
        >>> run = fd.census.RickerModel(rule="DD2", r=1.6, intensity=0.3).simulate()
        >>> run.kind, round(run.synchrony)
        ('cycle', -1)
    """

    kind: str
    period: int | None
    lyapunov: float
    transient: int
    sizes: np.ndarray
    settings: dict[str, Any]

    _KEYS = ("kind", "period", "lyapunov", "synchrony", "synchrony_sd", "transient")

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
        """How the pairs of patches are spread over 20 classes of correlation from -1 to 1.

        Returns:
            The number of pairs in each class, and the classes' edges.

        Example:
            >>> pairs, edges = fd.census.RickerModel(rule="DI1", r=3, patches=4).simulate().histogram()
            >>> int(pairs.sum())
            6
        """
        return np.histogram(self._pairs, bins=_BINS, range=(-1, 1))

    @property
    def warnings(self) -> list[str]:
        """Reasons not to take the classification at its word."""
        found: list[str] = []
        if self.kind == "undecided":
            text = (
                f"The dynamics had not settled after {self.transient:,} generations, as happens at a bifurcation. "
                "Try slightly smaller and larger values."
            )
            found.append(Caution("not_converged", text))
        if len(empty := np.flatnonzero(~self.sizes.any(axis=0))):
            text = (
                f"These patches are empty at every census: {listing(empty + 1)}. They lose more to dispersal than "
                "they gain, started empty, or crashed below 1e-300, which counts as extinct."
            )
            found.append(Caution("zeros", text))
        elif self.period and self.lyapunov > _UNSTABLE:
            text = "The orbit repeats but is unstable: the least disturbance would end it. Try another start or seed."
            found.append(Caution("assumption", text))
        return found

    def _extra(self) -> dict[str, Any]:
        counts, edges = self.histogram()
        histogram = {"edges": edges.round(10).tolist(), "pairs": counts.tolist()}
        return {"histogram": histogram, "settings": _plain(self.settings)}

    def _parts(self) -> list[Part]:
        synchrony = f"{figure(self.synchrony, 3)} (SD {self.synchrony_sd or 0:.3f} among pairs)"
        lines = [
            f"Dynamics: {_label(self)}, after {self.transient:,} generations",
            f"Lyapunov exponent: {figure(self.lyapunov, 2)} per generation",
            f"Synchrony: {'none, as no two patches fluctuate' if self.synchrony is None else synchrony}",
            f"Sizes: {figure(self.sizes.min())} to {figure(self.sizes.max())}, mean {figure(self.sizes.mean())}",
        ]
        return ["\n".join(lines)]


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcation(CensusResult):
    """One run for each value of a parameter.

    Attributes:
        parameter: "intensity" or "r".
        values: Its values. The next four have an entry for each, as a `RickerRun` has.
        kinds: The kind of dynamics.
        periods: In generations, and 0 where there is none.
        lyapunov: Per generation.
        transients: The generations that were discarded.
        sizes: The censuses: values by generations by patches.
        starts: The first sizes: values by patches.
        settings: The model and the options that it was run with.

    Example:
        >>> fd.census.RickerModel(rule="DD2", r=1.6).bifurcation([0.2, 0.3]).kinds
        ('equilibrium', 'cycle')
    """

    parameter: str
    values: np.ndarray
    kinds: tuple[str, ...]
    periods: np.ndarray
    lyapunov: np.ndarray
    transients: np.ndarray
    sizes: np.ndarray
    starts: np.ndarray
    settings: dict[str, Any]

    _KEYS = ("parameter",)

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
        return [
            Caution(kind_of(text), f"At {self.parameter} = {listing(values)}: {text}")
            for text, values in warned.values()
        ]

    def _extra(self) -> dict[str, Any]:
        return {"rows": self._rows(), "settings": _plain(self.settings)}

    def _parts(self) -> list[Part]:
        labels = [_label(run) for run in self.runs]
        starts = [i for i, label in enumerate(labels) if i == 0 or label != labels[i - 1]]
        rows = []
        for start, end in zip(starts, [*starts[1:], len(labels)], strict=True):
            known = [run.synchrony for run in self.runs[start:end] if run.synchrony is not None]
            mean = f"{np.mean(known):.2f}" if known else "-"
            rows.append([figure(self.values[start]), figure(self.values[end - 1]), labels[start], mean])
        return [Rows([f"{self.parameter} from", "to", "dynamics", "synchrony"], rows, ">><>")]


def _plain(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in settings.items()}


def _label(run: RickerRun) -> str:
    return f"{run.period}-cycle" if run.kind == "cycle" else run.kind
