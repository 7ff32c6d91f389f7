"""The kinds of animal that are followed apart, and their rates over the whole season at any coefficients."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fem_diffusion.abundance.catches import from_the_start
from fem_diffusion.errors import Caution, InputError, suggest
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.predict.population import like_kinds
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.quadrature import NODE
from fem_diffusion.study.rates import Rates
from fem_diffusion.study.timeline import Timeline

_MOST_LEVELS = 100
"""Of the covariate by which animals are counted. More would make tables that nobody reads."""
_BORROWED = Caution(
    "assumption",
    "The fit has no values for the first round, which no marked animal was at large for: a covariate is missing there, "
    "or has a level of its own. That round is given the values of the next, at each site.",
)
_CLASSES = Caution(
    "assumption",
    "Unseen differences among newly marked animals are taken to be the same all season. If some are harder to catch, "
    "their share really grows, so the late rounds and the total are too low, by more than their intervals allow.",
)


def _nearest(site: np.ndarray, time: np.ndarray, known_site: np.ndarray, known_time: np.ndarray) -> np.ndarray:
    """For each visit, the known one that is nearest in time, at the same site if there is one."""
    found = np.zeros(len(site), int)
    for one in np.unique(site):
        own = np.flatnonzero((known_site == one) | (one not in known_site))
        found[site == one] = own[np.abs(time[site == one, None] - known_time[own]).argmin(axis=1)]
    return found


def _borrowing(rates: Rates, known: Timeline, whole: Timeline) -> Rates:
    """The rates on a longer timeline."""

    def visits(timeline: Timeline) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        searches = (timeline.search_site, timeline.instants[timeline.search_instant])
        trapping = timeline.trapping
        return searches, (trapping.site, timeline.spans.start[trapping.span])

    span = np.maximum(np.searchsorted(known.spans.start, whole.spans.start, side="right") - 1, 0)
    found = {name: array[:, span] for name, array in rates._asdict().items() if array.ndim == 3}
    for name, wanted, given in zip(("p", "rate"), visits(whole), visits(known), strict=True):
        if len(wanted[0]) and not len(given[0]):
            raise InputError(f"The fit has no {name}, so the first round's catch cannot be used. Take that effort out.")
        found[name] = getattr(rates, name)[:, _nearest(*wanted, *given)]
    return Rates(**found)


def _numbered(table: pd.DataFrame) -> np.ndarray:
    """For each row, the number of its distinct values in sorted order."""
    return table.assign(_all=0).groupby([*table, "_all"]).ngroup().to_numpy()


def _levels(data: StudyData, name: str) -> np.ndarray:
    """Each animal's value of a covariate, as text."""
    individuals = data.records.individuals
    if not isinstance(name, str) or name not in individuals:
        raise InputError(f"The animals have no covariate '{name}' to be counted by. {suggest(str(name), individuals)}")
    if (count := individuals[name].nunique()) > _MOST_LEVELS:
        raise InputError(f"'{name}' has {count:,} values, too many to count animals by. Group them in a new column.")
    text = individuals[name].map(lambda value: f"{value:g}" if isinstance(value, float) else value, "ignore")
    return text.fillna("unknown").to_numpy(object)


class Grouping(NamedTuple):
    labels: list[dict[str, Any]]
    members: np.ndarray
    """(labels, strata): 1 where a stratum has the label."""


class Kinds:
    """Groups of like animals, with those that differ only a little in a number taken together.

    Each kind is followed once. For counting, it is split into *strata* by the covariate `by`, if one is named.
    """

    def __init__(self, fit: FitResult, by: str | None) -> None:
        design = fit.design
        self.fit = fit
        self.warnings: list[str] = [_CLASSES] if design.components > 1 else []
        self.timeline, self._of_groups = self._whole_season()
        self._kind, binned = like_kinds(design, design.groups)
        self.count = int(self._kind.max()) + 1

        group = design.first_group + np.arange(design.components)[:, None]
        named = design.groups.drop(columns=[*binned, NODE], errors="ignore").iloc[group.ravel()].reset_index(drop=True)
        if by is not None:
            named[by] = np.tile(_levels(fit.data, by), design.components)
        label = _numbered(named)
        pairs = np.column_stack([self._kind[group.ravel()], label])
        _, first, stratum = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        self.of_animal = stratum.reshape(group.shape)
        """(components, animals): the stratum."""
        self.of_stratum = pairs[first, 0]
        """The kind."""
        self._named = named.iloc[first].reset_index(drop=True)

    def _whole_season(self) -> tuple[Timeline, Callable[[np.ndarray], Rates]]:
        """The timeline with the first round in it, and the groups' rates on that."""
        design = self.fit.design
        data = from_the_start(self.fit.data)
        try:
            whole = self.fit.design_for(data)
            design.rates_for(whole, self.fit.theta)
        except InputError:
            self.warnings.append(_BORROWED)
            timeline = Timeline.of(
                data, daily=len(design.timeline.spans.start) > len(Timeline.of(self.fit.data).spans.start)
            )
            return timeline, lambda theta: _borrowing(design.rates(theta), design.timeline, timeline)
        return whole.timeline, lambda theta: design.rates_for(whole, theta)

    def grouping(self, columns: Collection[str] | None = None) -> Grouping:
        """The strata by some of their covariates; by default all but the continuous ones."""
        named = self._named if columns is None else self._named[list(columns)]
        label = _numbered(named)
        first = np.unique(label, return_index=True)[1]
        labels = [{str(name): named[name].tolist()[row] for name in named} for row in first]
        return Grouping(labels, (label == np.arange(len(first))[:, None]).astype(float))

    @property
    def seen(self) -> list[str]:
        """The covariates that tell the strata apart and were recorded in the field."""
        return [str(name) for name in self._named if name != CLASS or self.fit.design.classes == 1]

    def rates(self, theta: np.ndarray) -> Rates:
        """Of each kind: the mean over its groups, on the link scales."""
        share = (self._kind == np.arange(self.count)[:, None]) / np.bincount(self._kind)[:, None]
        return Rates(*(np.tensordot(share, np.clip(array, -1e12, 1e12), 1) for array in self._of_groups(theta)))

    def class_logs(self, theta: np.ndarray) -> np.ndarray:
        """(classes, animals): the log of each class's share times the chance of the animal's history in it."""
        fit = self.fit
        classes = self.fit.design.components
        if classes == 1:
            return np.zeros(self.of_animal.shape)
        logs = fit.likelihood.segment_logs(theta).reshape(classes, -1)
        return np.asarray(logs @ fit.plan.segments.animals[: logs.shape[1]] + fit.design.log_shares(theta))
