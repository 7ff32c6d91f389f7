"""A table of estimates."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from fem_diffusion.results.layout import Part, Rows, as_html, as_text
from fem_diffusion.study.parameters import facts
from fem_diffusion.text import figure, levels


def unit(parameter: str, time: str) -> str:
    """The unit of a quantity, given that of time."""
    return facts(parameter).unit.format(time)


def with_unit(parameter: str, time: str) -> str:
    """A quantity's name on an axis, such as "D (m²/day)"."""
    own = unit(parameter, time)
    return f"{parameter} ({own})" if own else parameter


def interval(row: dict[str, Any]) -> str:
    lower = row["lower"]
    upper = row["upper"]
    if lower is None:
        return "none" if upper is None else f"below {figure(upper)}"
    return f"above {figure(lower)}" if upper is None else f"{figure(lower)} to {figure(upper)}"


def estimate_rows(estimates: Iterable[dict[str, Any]], time_unit: str, title: str = "") -> Rows:
    """Rows of estimates, as they are shown."""
    estimates = list(estimates)
    extra = [name for name in ("rhat", "ess") if estimates and name in estimates[0]]
    rows = [
        [
            row["parameter"],
            levels(row["where"]),
            figure(row["estimate"]),
            interval(row),
            unit(row["parameter"], time_unit),
            *(figure(row[name]) for name in extra),
        ]
        for row in estimates
    ]
    return Rows(["", "where", "estimate", "95% interval", "unit", *extra], rows, "<<><<" + ">" * len(extra), title)


class Estimates(list[dict[str, Any]]):
    """A list of rows of `parameter, where, estimate, lower, upper`, on the natural scale. Printing it gives a table.

    The limits are those of a 95% interval, and a missing one is None. `where` gives the covariates' levels.

    Example:
        >>> [row["parameter"] for row in fit.estimates]
        ['mu', 'k', 'p']
    """

    def __init__(self, rows: Iterable[dict[str, Any]] = (), time_unit: str = "day", note: str = "") -> None:
        super().__init__(rows)
        self._time_unit = time_unit
        self._note = note

    def to_frame(self) -> pd.DataFrame:
        """The same rows for pandas.

        Returns:
            A table with a column for each key.

        Example:
            >>> list(fit.estimates.to_frame())
            ['parameter', 'where', 'estimate', 'lower', 'upper']
        """
        return pd.DataFrame(list(self))

    def _parts(self) -> list[Part]:
        return [estimate_rows(self, self._time_unit), self._note]

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())
