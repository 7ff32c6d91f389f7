"""The rules that turn rows of captures into histories: searches, repeats and losses."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fem_diffusion.errors import listing
from fem_diffusion.notes import Mend, assumption, detail, rule_mends
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.text import counted

_SEARCH_LASTS = 4 / 24
"""Days from a search's time within which a capture on another date belongs to it. More could join two nights."""
_REPEATS = rule_mends("repeats", first="Keep the first site", last="Keep the last site")
_UNSEARCHED = {
    "add": "add the searches",
    "drop": "drop the captures",
    "release": "allow first captures",
    "release_or_drop": "allow first captures, and drop such recaptures",
}


def is_first(core: pd.DataFrame) -> pd.Series:
    """Which rows are an animal's first capture. No row of counts is."""
    if "individual" not in core:
        return pd.Series(False, core.index)
    return core.time == core.groupby("individual").time.transform("min")


def is_among(core: pd.DataFrame, table: pd.DataFrame, time: str = "time") -> np.ndarray:
    """Which rows have the site and the `time` of some row of a table of searches or openings."""
    listed = set(zip(table[time].tolist(), table["site"].tolist(), strict=True))
    return np.array([pair in listed for pair in zip(core.time.tolist(), core.site.tolist(), strict=True)], dtype=bool)


def join_nearest_search(rows: Rows, searches: pd.DataFrame, traps: pd.DataFrame, found: Findings) -> None:
    """Move each capture to the search or emptying of its site, on its day, that is nearest in time."""
    timed = any((times.to_numpy() % 1 > 0).any() for times in (searches.time, traps.start, traps.end))
    if rows.core.empty or not timed:
        return
    emptyings = traps[["end", "site"]].rename(columns={"end": "time"})
    searches = pd.concat([searches[["time", "site"]], emptyings]).drop_duplicates()
    core = rows.core[rows.core.site.notna()].sort_values("time", kind="stable")
    let_go_at_setting = is_first(rows.core)[core.index] & (core.time % 1 > 0) & is_among(core, traps, "start")
    core = core[~let_go_at_setting]
    left, right = (
        pd.DataFrame({"time": frame.time, "site": frame.site.astype(str), "day": np.floor(frame.time).astype(int)})
        for frame in (core, searches.sort_values("time"))
    )
    visits = right.groupby(["site", "day"]).size().reindex(pd.MultiIndex.from_frame(left[["site", "day"]])).to_numpy()
    exact = is_among(left, right)
    if len(vague := core[(visits > 1) & (left.time == left.day) & ~exact]):
        found.refuse(
            f"{rows.where(vague)}: the capture has no time of day, but its site was searched more than once that "
            'day. Add the time, or set time_of_day = "drop" and repeated_searches = "sum" under [data].',
            Mend("Count a day's searches as one", {"data.time_of_day": "drop", "data.repeated_searches": "sum"}),
        )
    nearest = pd.merge_asof(left, right.assign(at=right.time), on="time", by=["site", "day"], direction="nearest")["at"]
    for other in _past_midnight(left, right, traps):
        nearer = ~((nearest - left.time.to_numpy()).abs() <= (other - left.time.to_numpy()).abs())
        nearest = nearest.mask(nearer & other.notna() & (left.time != left.day).to_numpy(), other)
    if len(moved := core[nearest.notna().to_numpy() & ~exact]):
        what = "search or emptying" if len(traps) else "search"
        found.notes.append(
            f"{rows.where(moved)}: moved {counted(len(moved), 'capture')} to that day's nearest {what} of the site."
        )
    rows.core.loc[core.index, "time"] = np.where(nearest.isna(), left.time, nearest)


def _past_midnight(captures: pd.DataFrame, searches: pd.DataFrame, traps: pd.DataFrame) -> Iterator[pd.Series]:
    """Times that a capture may belong to, though on another date: a search close by, and its trap's next emptying."""
    timed = searches[searches.time != searches.day].assign(at=lambda frame: frame.time)
    yield pd.merge_asof(captures, timed, on="time", by="site", direction="nearest", tolerance=_SEARCH_LASTS)["at"]
    nights = (
        traps.loc[traps.end - traps.start <= 1, ["site", "start", "end"]].astype({"site": str}).sort_values("start")
    )
    holder = pd.merge_asof(captures, nights, left_on="time", right_on="start", by="site")
    yield holder.end.where(holder.end >= holder.time)


def drop_repeats(rows: Rows, rule: str | None, found: Findings) -> None:
    """Leave one row an animal and time, in order. It is released only if all of its repeats were."""
    core = rows.core.sort_values(["individual", "time", "moment"], kind="stable")
    key = ["individual", "time"]
    extra = core.duplicated(key, keep="last" if rule == "last" else "first")
    if extra.any():
        groups = core.groupby(key, sort=False)
        site = core.site.fillna("")
        elsewhere = site != site.groupby([core.individual, core.time]).transform("last" if rule == "last" else "first")
        core["released"] = groups.released.transform("all")
        if len(same := core[extra & ~elsewhere]):
            found.notes.append(
                f"{rows.where(same)}: merged {counted(len(same), 'repeat')} of an animal at the same time and site "
                f"({quoted(same.individual)})."
            )
        if len(other := core[elsewhere]):
            what = f"{counted(len(other), 'capture')} of an animal ({quoted(other.individual)}) that was caught at"
            if rule == "error":
                found.refuse(
                    f"{rows.where(other)}: {what} another site at the same time. Correct the id, or set "
                    'repeats = "first" or "last" under [data].',
                    *_REPEATS,
                )
            else:
                found.notes.append(
                    (detail if rule else assumption)(
                        f"{rows.where(other)}: dropped {what} another site at the same time; its {rule or 'first'} "
                        "site was kept. The key 'repeats' under [data] chooses the rule.",
                        *_REPEATS,
                    )
                )
    rows.core = core[~extra]


def match_searches(
    rows: Rows, searches: pd.DataFrame, traps: pd.DataFrame, rule: str | None, found: Findings, *, free_releases: bool
) -> pd.DataFrame:
    """Apply the rule for captures at a site that was not searched then. Return the searches, with any added."""
    core = rows.core
    key = ["time", "site"]
    effort = searches.set_index(key).effort.reindex(pd.MultiIndex.from_frame(core[key])).to_numpy()
    first = is_first(core).to_numpy()
    emptied = is_among(core, traps, "end")
    unsearched = (np.isnan(effort) | ((effort == 0) & ~first)) & ~emptied
    if (rule in ("release", "release_or_drop") or (free_releases and rule is None)) and (
        released := unsearched & first
    ).any():
        searches = searches if free_releases else _add(searches, core[released], 0.0)
        found.notes.append(
            f"{rows.where(core[released])}: took {counted(released.sum(), 'first capture')} without a search as "
            "releases only, at which no other animal could be caught."
        )
        unsearched &= ~first
    unsearched &= core.site.notna().to_numpy()
    if not unsearched.any():
        return searches
    part = core[unsearched]
    cases = (f"site '{site}' at {time}" for site, time in zip(part.site, rows.written(part), strict=True))
    how = "searched or emptied" if len(traps) else "searched"
    what = f"{counted(len(part), 'capture')} at a site that was not {how} then ({listing(dict.fromkeys(cases), 5)})"
    if rule == "add":
        found.notes.append(f"{rows.where(part)}: {what}. A search with effort 1 was added for each site and time.")
        return _add(searches, part, 1.0)
    if rule in ("drop", "release_or_drop"):
        found.notes.append(f"{rows.where(part)}: dropped {what}.")
        rows.core = core[~unsearched]
        return (
            match_searches(rows, searches, traps, "drop", found, free_releases=free_releases)
            if rule == "drop"
            else searches
        )
    rules = dict(_UNSEARCHED)
    if not first[unsearched].any():
        what += '. These are recaptures, which "release" does not cover'
        del rules["release"]
    choices = ", ".join(f'"{name}" ({label})' for name, label in rules.items())
    text = f"{rows.where(part)}: {what}. Correct the capture or add the search to its table, or under [data] set"
    mends = rule_mends("unsearched", **{name: label.capitalize() for name, label in rules.items()})
    found.refuse(f"{text} unsearched = {choices}.", *mends)
    return searches


def _add(searches: pd.DataFrame, captures: pd.DataFrame, effort: float) -> pd.DataFrame:
    """The searches with `effort` at the captures' times and sites. A listed search keeps its covariates."""
    key = ["time", "site"]
    wanted = captures[key].drop_duplicates().assign(_effort=effort)
    both = searches.merge(wanted, on=key, how="outer") if len(searches) else wanted.assign(effort=effort)
    return both.assign(effort=both["_effort"].fillna(both.effort)).drop(columns="_effort")


def end_at_losses(rows: Rows, rule: str | None, found: Findings) -> None:
    """Apply the rule for an animal that is caught after it was not released. The rows must be in order."""
    core = rows.core
    lost = ~core.released
    later = lost.groupby(core.individual).cumsum() > lost
    if not later.any():
        return
    part = core[later]
    what = f"{counted(len(part), 'capture')} of an animal that had not been released ({quoted(part.individual)})"
    if rule == "drop":
        found.notes.append(f"{rows.where(part)}: dropped {what}.")
        rows.core = core[~later]
    elif rule == "release":
        found.notes.append(f"{rows.where(part)}: {what}. It now counts as released at its earlier captures.")
        rows.core = core.assign(released=core.released | core.duplicated("individual", keep="last"))
    else:
        found.refuse(
            f'{rows.where(part)}: {what}. Correct the id, or under [data] set after_loss = "drop" (drop the later '
            'captures) or "release" (it was released after all).',
            *rule_mends("after_loss", drop="Drop the later captures", release="It was released after all"),
        )
