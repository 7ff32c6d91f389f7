"""The field records: who was caught where and when, and what was searched."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import pandas as pd

from fem_diffusion.errors import InputError


@dataclass(frozen=True, eq=False)
class Records:
    """Validated tables, any of which may have no rows.

    Times are floats: days since `origin`, or the tables' own numbers where there is none. Ids are text. Further columns
    are covariates: a float column is a number, any other is text, and either may have missing values.
    """

    captures: pd.DataFrame
    """`individual, time, site, released`, sorted by individual, then time.

    An animal has one row a time at most, each row has its search, a recapture's search has effort above 0, and only
    an animal's last row can have `released` false.
    """
    individuals: pd.DataFrame
    """Covariates, indexed by individual, in the order of `captures`."""
    searches: pd.DataFrame
    """`time, site, effort` and covariates, sorted by time; one row a time and site. Effort 0 allows a release only."""
    activity: pd.DataFrame
    """`time, activity` and covariates, sorted by time. A row holds for one day, or until the next row if sooner."""
    origin: datetime | None = None
    """The midnight that is time 0, where the tables hold dates."""

    @property
    def unit(self) -> str:
        """The name of one unit of time."""
        return "day" if self.origin is not None else "time unit"

    def label(self, time: float) -> str | int | float:
        """A time as the user wrote it: an ISO date, a date and time, or a number."""
        if self.origin is None:
            return int(time) if float(time).is_integer() else float(time)
        moment = self.origin + timedelta(seconds=round(time * 86400))
        return moment.date().isoformat() if float(time).is_integer() else moment.isoformat()

    def time_of(self, label: object) -> float:
        """The inverse of `label`."""
        try:
            if self.origin is None:
                return float(str(label))
            return (datetime.fromisoformat(str(label)) - self.origin) / timedelta(days=1)
        except (ValueError, TypeError):
            form = "a number" if self.origin is None else f"a date such as {self.label(0)}"
            raise InputError(f"'{label}' is not a time of this study. Give {form}.") from None
