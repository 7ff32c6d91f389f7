"""What the files of both programs become: a table of captures, and the times of their occasions."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.keys import Keys, is_number
from fem_diffusion.readers.tables import Table

RESERVED = ("individual", "time", "site", "released", "x", "y")


@dataclass(frozen=True, eq=False)
class Converted:
    """`captures` has the columns individual, time, released, then site or x and y, then covariates."""

    captures: Table
    occasions: pd.Series
    """The time of each searched occasion, indexed by its number from 0 within its session."""
    sessions: dict[str, np.ndarray] = field(default_factory=dict)
    """The times of the occasions of each chosen session of secr."""
    usage: pd.DataFrame | None = None
    """`time, site, effort`, where not every detector was used alike on every occasion."""

    def opened(self, length: float | None) -> pd.Series:
        """When the traps were set for each occasion, by its time: `length` before it, or at the occasion before.

        A session's first opening is as long as the usual one.
        """
        times = self.occasions.sort_values()
        gaps = times.diff().fillna(np.inf).to_numpy()
        within = (times.index > 0) & np.isfinite(gaps)
        usual = np.median(gaps[within]) if within.any() else 1.0
        lengths = np.where(within, gaps, usual) if length is None else length
        return pd.Series(times.to_numpy() - np.minimum(lengths, gaps), times.to_numpy())


def occasion_times(keys: Keys, occasions: int, name: str, session: str | None = None) -> np.ndarray:
    """The times of the occasions, from 1, spaced by the key `intervals`, which may be a table by session."""
    limits.check(occasions, limits.SEARCH_TIMES, where=name, what="occasions", mend="Check the occasion numbers.")
    given = keys.values.get("intervals", 1)
    if isinstance(given, Mapping) and session is not None:
        given = {str(title): gaps for title, gaps in given.items()}.get(session)
        name = f"session '{session}' of {name}"
    intervals = list(given) if isinstance(given, list | tuple) else [given] * (occasions - 1)
    if len(intervals) != occasions - 1 or not all(is_number(gap) and 0 < gap < 1e9 for gap in intervals):
        raise InputError(
            f"{keys.source}: '{keys.name('intervals')}' must be one number above 0, or a list of {occasions - 1} such "
            f"numbers for the {occasions} occasions of {name}, not {given!r:.60}."
        )
    return np.round(1 + np.cumsum([0.0, *intervals]), 10)


def covariate_names(given: list[str] | None, count: int, name: str, taken: tuple[str, ...] = RESERVED) -> list[str]:
    """The names of `count` covariates: those given, or cov1, cov2 and so on."""
    names = [f"cov{position + 1}" for position in range(count)] if given is None else given
    if len(names) != count or len({*names, *taken}) < len(names) + len(taken):
        raise InputError(
            f"{name}: its rows hold {count} covariates, which cannot be called {names!r:.200}. Set 'covariates' to a "
            f"list of {count} different names, none of them {', '.join(taken)}."
        )
    return names
