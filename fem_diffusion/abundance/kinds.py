"""The kinds of animal that are followed apart, and their rates over the whole season at any coefficients."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.abundance.catches import Catches, from_the_start
from fem_diffusion.errors import Caution, InputError
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.study.rates import Rates
from fem_diffusion.study.timeline import Timeline

_BINS = 10
"""Animals that differ in a continuous covariate are followed in so many bins. That biases 1 / p by under 1%."""
_BORROWED = Caution(
    "assumption",
    "The fit has no values for the first round, which no marked animal was at large for: a covariate is missing there, "
    "or has a level of its own. That round is given the values of the next, at each site.",
)
_CLASSES = Caution(
    "assumption",
    "The classes' shares among newly marked animals are taken to be the same all season. If one class is harder to "
    "catch, its share really grows, so the late rounds and the total are too low, by more than their intervals allow.",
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


class Kinds:
    """Groups of like animals, with those that differ only a little in a number taken together."""

    def __init__(self, fit: FitResult, catches: Catches) -> None:
        self.fit = fit
        design = fit.design
        self.warnings: list[str] = [_CLASSES] if design.classes > 1 else []
        self._of_groups = self._whole_season(catches.timeline)
        groups = design.groups
        levels = {name for one in design.predictors.values() for name in one.factors} | set(design.groupings)
        numbers = [name for name in groups if name not in levels and groups[name].nunique() > _BINS]
        self.named = groups.drop(columns=numbers).assign(_all=0)
        keys = [self.named.groupby(list(self.named)).ngroup()]
        bins = max(2, round(_BINS ** (1 / max(len(numbers), 1))))
        keys += [np.ceil(groups[name].groupby(keys[0]).rank(pct=True) * bins) for name in numbers]
        _, first, self._kind = np.unique(np.column_stack(keys), axis=0, return_index=True, return_inverse=True)
        self._kind = self._kind.ravel()
        self._first = first
        self.count = len(first)
        self.label = keys[0].to_numpy()[first]
        """Of each kind, its row of `labels`."""
        self.of_animal = self._kind[design.layout.group + np.arange(design.components)[:, None]]
        """(classes, animals)"""

    def _whole_season(self, timeline: Timeline) -> Callable[[np.ndarray], Rates]:
        design = self.fit.design
        theta = self.fit.theta
        try:
            whole = self.fit.design_for(from_the_start(self.fit.data))
            design.rates_for(whole, theta)
        except InputError:
            self.warnings.append(_BORROWED)
            return lambda theta: _borrowing(design.rates(theta), design.timeline, timeline)
        return lambda theta: design.rates_for(whole, theta)

    @property
    def labels(self) -> list[dict[str, Any]]:
        """The covariates, other than continuous ones, by which totals are given."""
        table: pd.DataFrame = self.named.iloc[self._first[np.unique(self.label, return_index=True)[1]]]
        return [{str(name): row[name] for name in row if name != "_all"} for row in table.to_dict("records")]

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
