"""A table of estimates."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from fem_diffusion.inference.quantities import unit
from fem_diffusion.text import columns, figure, levels


def _interval(row: dict[str, Any]) -> str:
    lower, upper = row["lower"], row["upper"]
    if lower is None:
        return "none" if upper is None else f"below {figure(upper)}"
    return f"above {figure(lower)}" if upper is None else f"{figure(lower)} to {figure(upper)}"


class Estimates(list[dict[str, Any]]):
    """Rows of `parameter, where, estimate, lower, upper`, on the natural scale. A missing limit is None."""

    def __init__(self, rows: Iterable[dict[str, Any]] = (), time_unit: str = "day") -> None:
        super().__init__(rows)
        self._time_unit = time_unit

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(list(self))

    def __repr__(self) -> str:
        extra = [name for name in ("rhat", "ess") if self and name in self[0]]
        rows = [
            [
                row["parameter"],
                levels(row["where"]),
                figure(row["estimate"]),
                _interval(row),
                unit(row["parameter"], self._time_unit),
                *(figure(row[name]) for name in extra),
            ]
            for row in self
        ]
        return columns(["", "where", "estimate", "95% interval", "unit", *extra], rows, "<<><<" + ">" * len(extra))
