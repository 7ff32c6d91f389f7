"""Survey rounds that last several days, in each of which every site is searched once."""

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.notes import Mend
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.field.searches import check_count
from fem_diffusion.readers.field.spec import Rules
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables.cells import as_text, fold
from fem_diffusion.text import counted

_FEWEST_RETURNS = 5
"""Rounds are suspected only if daily searches would show so many returns to a site. Fewer could be absent by chance."""
_SHARE_OF_RETURNS = 0.25
"""And if under this share of them is seen, which leaves room for the odd site that took two days."""
_LONGEST_PAUSE = 180
"""Days without a capture after which a round's name stands for a new round."""


def searches_by_round(captures: Rows, rounds: str | float, sites: list[str], found: Findings) -> pd.DataFrame:
    """A search of each site on the days of its captures, and on its usual day of each round in which it has none."""
    core = captures.core[captures.core.site.isin(sites)]
    label = _by_column(captures, rounds)[core.index] if isinstance(rounds, str) else _by_pauses(core.time, rounds)
    visits = core[["time", "site"]].assign(round=label).drop_duplicates(["time", "site"])
    days = {name: np.unique(times) for name, times in visits.groupby("round").time}
    check_count(len(days) * len(sites), captures.table.name)
    since_start = visits.time - visits.groupby("round").time.transform("min")
    usual = since_start.groupby(visits.site).median().reindex(sites).fillna(since_start.median())
    seen = set(zip(visits["round"], visits.site, strict=True))
    empty = [
        (times[np.abs(times - times[0] - usual[site]).argmin()], site)
        for name, times in days.items()
        for site in sites
        if (name, site) not in seen
    ]
    twice = len(visits) - len(seen)
    found.assume(
        f"There is no table of searches, so every site ({len(sites)}) is assumed to have been searched once in "
        f"each of {counted(len(days), 'round')}: on the day of its captures, or where it has none "
        f"({len(empty):,} times), on its usual day of the round."
        + (f" Captures on a further day of one round count as a further search ({twice:,})." if twice else "")
    )
    searches = pd.DataFrame([*zip(visits.time, visits.site, strict=True), *empty], columns=["time", "site"])
    return searches.drop_duplicates().assign(effort=1.0)


def _by_column(captures: Rows, name: str) -> pd.Series:
    titles = [title for title in captures.covariates if fold(title) == fold(name)]
    if not titles:
        raise InputError(
            f"{captures.table.name}: has no spare column '{name}', which 'data.rounds' names. It has "
            f"{quoted(captures.covariates, 20) or 'none'}."
        )
    labels = captures.covariates[titles[0]].loc[captures.core.index]
    if labels.isna().any():
        raise InputError(f"{captures.where(captures.core[labels.isna()])}: '{titles[0]}' is empty. Fill in the round.")
    # A name may come again, as "spring" does each year.
    longest = _LONGEST_PAUSE if captures.times.dated else np.inf
    spells = captures.core.time.groupby(labels).transform(_by_pauses, longest)
    return labels.map(as_text) + "/" + spells.astype(str)


def _by_pauses(times: pd.Series, pause: float) -> pd.Series:
    """The number of each time's round, where a gap longer than `pause` starts the next."""
    distinct = np.unique(times)
    starts = distinct[1:][np.diff(distinct) > pause]
    return pd.Series(np.searchsorted(starts, times, side="right"), times.index)


def question_assumed_times(captures: Rows, rules: Rules, found: Findings) -> None:
    """Warn where the captures show that not every site can have been searched at each of their times."""
    core = captures.core[captures.core.site.notna()]
    times = np.unique(core.time)
    if len(times) > max(10, len(core) / 2) and (times % 1 > 0).mean() > 0.5 and rules.time_of_day is None:
        text = (
            f"{captures.table.name}: nearly every capture has a time of its own, so every site counts as searched "
            f"{len(times):,} times, and p is far too low. Round the times to those of the searches: for whole days, "
            'set time_of_day = "drop" under [data]. Or give a table of searches.'
        )
        found.warn(text, Mend("Round the times to whole days", {"data.time_of_day": "drop"}))
        return
    if rules.rounds is False or len(times) < 4 or core.site.nunique() < 2:
        return
    columns = captures.covariates.loc[core.index]
    choices: dict[str | float, pd.Series] = {
        str(title): labels for title, labels in columns.items() if _are_spells(core, labels)
    }
    for rounds, labels in (choices | {pause: _by_pauses(core.time, pause) for pause in _likely_pauses(times)}).items():
        if _once_a_round(core, labels):
            named = f"'{rounds}'" if isinstance(rounds, str) else "spell of field work"
            text = (
                f"{captures.table.name}: hardly any site has captures on two days of one {named}, so each site seems "
                f"to have been searched once a round, and not on all {len(times):,} days. If so, p is underestimated: "
                f"set {toml.line('rounds', rounds)} under [data]. If all were searched each day, set rounds = false."
            )
            mends = Mend("Once a round", {"data.rounds": rounds}), Mend("Every site each day", {"data.rounds": False})
            found.warn(text, *mends)
            return


def _likely_pauses(times: np.ndarray) -> list[float]:
    """The longest gap within a round: that below the widest jump in the gaps' lengths, or else twice the usual one."""
    gaps = np.unique(np.diff(times))
    usual = float(2 * np.quantile(np.diff(times), 0.5, method="lower"))
    before_jump = float(gaps[np.argmax(gaps[1:] / gaps[:-1])]) if len(gaps) > 1 else usual
    return [max(before_jump, usual), usual]


def _are_spells(core: pd.DataFrame, labels: pd.Series) -> bool:
    """Whether a column's values are stretches of time that do not overlap."""
    if labels.isna().any() or not 1 < labels.nunique() < core.time.nunique():
        return False
    spans = core.time.groupby(labels).agg(["min", "max"]).sort_values("min")
    return bool((spans["min"].to_numpy()[1:] >= spans["max"].to_numpy()[:-1]).all())


def _once_a_round(core: pd.DataFrame, labels: pd.Series) -> bool:
    """Whether sites have captures on several days of a round far less often than searches on each day would give."""
    seen = expected = 0.0
    for _, part in core.groupby(labels):
        shares = part.time.value_counts(normalize=True).to_numpy()
        catches = part.site.value_counts().to_numpy()
        expected += (1 - (1 - shares) ** catches[:, None]).sum() - len(catches)
        seen += len(part.drop_duplicates(["time", "site"])) - len(catches)
    return expected >= _FEWEST_RETURNS and seen < _SHARE_OF_RETURNS * expected
