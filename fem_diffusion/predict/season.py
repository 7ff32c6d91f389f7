"""The days that a cohort lives through: those of the study from its release, and then those after the study."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fem_diffusion.errors import Caution, InputError
from fem_diffusion.predict.cohort import Cohort
from fem_diffusion.study import covariates
from fem_diffusion.study.design import Design
from fem_diffusion.study.records import Records
from fem_diffusion.study.timeline import activity_rows, spans_between

_OUTLIVING = 0.1
"""The share of a cohort that may outlive the study before a warning says that its fate rests on assumed days."""


def period(records: Records) -> tuple[float, float]:
    """The first and the last time of the field work."""
    times = np.concatenate([records.captures["time"], records.searches["time"], records.traps["end"]])
    if not len(times):
        raise InputError("This study has no field work, and so no season to start in. Leave out `start`.")
    return float(times.min()), float(times.max())


class Later(NamedTuple):
    """What to beware of after the study's end."""

    since: float = np.inf
    """The time from the release to that end."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Season:
    """Stretches of the study's time. With `records` of None it is one endless day, at full activity."""

    records: Records | None
    starts: np.ndarray
    activity: np.ndarray

    @classmethod
    def steady(cls) -> "Season":
        return cls(None, np.zeros(1), np.ones(1))

    @classmethod
    def of(cls, records: Records, start: object, *, daily: bool) -> "Season":
        """From `start`, or by default the first release. If `daily`, each day is a stretch.

        After the study come as many days again, over which a trend in time goes on, and then one that lasts for ever.
        """
        first, last = period(records)
        if len(records.captures):
            first = float(records.captures["time"].min())
        time = first if start is None else records.time_of(start)
        if not first <= time <= last:
            raise InputError(
                f"The start is {start}, which is outside the season. Give a time from {records.label(first)} to "
                f"{records.label(last)}."
            )
        spans = spans_between(records, np.unique([time, last, 2 * last - first + 1]), daily=daily)
        studied = spans_between(records, np.array([first, max(last, first + 1)]))
        assumed = (spans.start >= last) & (activity_rows(records, spans.start) < 0)
        usual = np.average(studied.activity, weights=studied.length)
        activity = np.append(np.where(assumed, usual, spans.activity), usual)
        return cls(records, np.append(spans.start, spans.start[-1] + spans.length[-1]), activity)

    @property
    def start(self) -> str | float | None:
        """As the user would write it."""
        return None if self.records is None else self.records.label(self.starts[0])

    def covariates(self, names: Sequence[str], design: Design) -> pd.DataFrame:
        """Those of each stretch. One that was not recorded has its mean, or its commonest level, in the study."""
        if self.records is None:
            return pd.DataFrame(index=range(1))
        days = covariates.days(design.data, self.starts).assign(activity=self.activity)[list(names)]
        studied = covariates.days(design.data, design.timeline.spans.start)
        for name in days.columns[days.isna().any()]:
            is_level = any(name in predictor.factors for predictor in design.predictors.values())
            days[name] = days[name].fillna(studied[name].mode()[0] if is_level else studied[name].mean())
        return days

    def applied(self, cohort: Cohort) -> Cohort:
        """A cohort whose rates are constant, or are by stretch, in this season. Like neighbours become one stretch."""
        changes = np.diff(self.activity) != 0
        for array in cohort.rates.values():
            if array.shape[1] > 1:
                changes |= (array[:, 1:] != array[:, :-1]).any(axis=(0, 2))
        kept = np.append(True, changes)
        rates = {name: array[:, kept] if array.shape[1] > 1 else array for name, array in cohort.rates.items()}
        return replace(cohort, starts=self.starts[kept] - self.starts[0], rates=rates, activity=self.activity[kept])

    def later(self, cohort: Cohort) -> Later:
        """A warning if the rates change with time, and many animals outlive the days that were fitted."""
        if self.records is None or cohort.steady:
            return Later()
        last = period(self.records)[1]
        lengths = cohort.lengths(0, last - self.starts[0])
        hazards = [lengths @ cohort.history("mu", kind).min(axis=1) for kind in range(len(cohort.shares))]
        alive = float(cohort.shares @ np.exp(np.negative(hazards)))
        text = (
            f"Up to {alive:.0%} of the animals outlive the study, which ends at {self.records.label(last)}. What they "
            "do later rests on assumed days: a trend in time goes on, and the weather is the study's mean."
        )
        return Later(last - self.starts[0], (Caution("extrapolation", text),) if alive > _OUTLIVING else ())
