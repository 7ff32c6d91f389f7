"""Traps that stay open: when each was set, and when it was emptied."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.readers.field.calendar import rounded
from fem_diffusion.readers.field.effort import read_effort
from fem_diffusion.readers.field.flags import drop_undone
from fem_diffusion.readers.field.histories import is_among, is_first
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.searches import at_every_site, check_count, everywhere
from fem_diffusion.readers.field.spec import Rules, Source
from fem_diffusion.readers.findings import Findings, counted, quoted
from fem_diffusion.readers.tables import Table


def read_openings(table: Table, source: Source, sites: SiteIds, rules: Rules, found: Findings) -> Rows:
    """Rows with `site` and `effort`. Their time is the end; they have a start too, or else a `duration`."""
    roles = Roles(table, source, found)
    drop_undone(roles)
    timing = {title for role in ("start", "end", "time", "duration", "effort") for title in roles.find(role)}
    if roles.named.get("site") == [] or timing | roles.used == set(table.frame):
        roles = at_every_site(roles, sites, "an opening")
    core: dict[str, object] = {"site": sites.cells(roles)}
    start = roles.find("start")
    end = "end" if roles.find("end") or roles.find("time") in ([], start) else "time"
    if start and roles.find(end):
        if rules.open_for is not None:
            found.problems.append(f"{table.name}: gives the start and the end of each opening. Remove 'open_for'.")
        times = roles.periods(end)
    elif titles := roles.take("duration", required=False):
        times = roles.times("start" if start else end)
        core["duration"] = roles.table.numbers(titles[0]).to_numpy()
    elif rules.open_for is not None:
        times = roles.times("start" if start else end)
        core["duration"] = rules.open_for
    else:
        raise InputError(
            f"{table.name}: needs the time when each trap was opened and when it was emptied, but has the columns "
            f'{quoted(table.frame, 10)}. Beside the file\'s name, set columns = {{ start = "NAME", end = "NAME" }}; '
            "or, if every opening is equally long, set open_for = LENGTH under [data]."
        )
    core["effort"] = read_effort(roles, found)
    return roles.rows(core, times)


def complete(rows: Rows, every: float | None, found: Findings) -> None:
    """Give each opening of one file its `start`, and cut it at the checks that come `every` so long."""
    core = rows.core
    dated = rows.times.dated
    if "duration" in core and "start" in rows.columns:
        core = core.assign(start=core.time, time=rounded(core.time + core.duration, dated))
    elif "duration" in core:
        core = core.assign(start=rounded(core.time - core.duration, dated))
    core = core.drop(columns="duration", errors="ignore").dropna(subset=["start", "time"])
    start = rows.columns.get("start", [])
    end = rows.columns.get("end", [])
    if len(start) > 1 and start[:-1] == end[:-1] and (overnight := core.time <= core.start).any():
        core = core.assign(time=rounded(core.time + overnight, dated))
        found.notes.append(
            f"{rows.table.name}: {counted(overnight.sum(), 'opening')} run past midnight. '{start[0]}' was taken for "
            "the date on which each starts."
        )
    if len(wrong := core[core.time <= core.start]):
        found.problems.append(
            f"{rows.where(wrong)}: the trap's opening does not end ({quoted(rows.written(wrong))}) after it starts. "
            "Correct the times; for a trap that is set and emptied on one day, give the times of day too."
        )
    rows.core = core = core[core.time > core.start]
    if every is not None:
        pieces = np.ceil((core.time - core.start) / every - 1e-9)
        check_count(pieces.sum(), rows.table.name)
        step = rows.repeat(pieces.to_numpy(int))
        core = rows.core
        ends = np.minimum(rounded(core.start + (step + 1) * every, dated), core.time)
        rows.core = core.assign(start=rounded(core.start + step * every, dated), time=ends, moment=ends)


def one_at_a_time(rows: Rows, found: Findings) -> pd.DataFrame:
    """The openings with their covariates. Those of one trap may not overlap."""
    core = rows.core.sort_values(["site", "start", "time"], kind="stable")
    traps = core[["site", "start", "time", "effort"]].rename(columns={"time": "end"}).join(rows.covariates)
    if (again := traps.duplicated()).any():
        found.notes.append(f"{rows.where(core[again])}: dropped {counted(again.sum(), 'repeat')} of an opening.")
    if (idle := traps.effort == 0).any():
        found.notes.append(f"{rows.where(core[idle])}: left out {counted(idle.sum(), 'opening')} with effort 0.")
    traps = traps[~again & ~idle]
    busy_until = traps.groupby("site").end.cummax().groupby(traps.site).shift()
    if len(wrong := core.loc[traps.index[traps.start < busy_until]]):
        found.problems.append(
            f"{rows.where(wrong)}: the trap {quoted(wrong.site)} is opened while an earlier opening still lasts. "
            "Correct the times: each opening starts when the one before it ended, or later."
        )
    return traps


def before_checks(checks: pd.DataFrame, starts: pd.Series, dated: bool) -> pd.DataFrame:
    """An opening for each row of `time, site, effort`, from the start that `starts` gives for its time."""
    start = rounded(checks.time.map(starts).astype(float), dated)
    traps = pd.DataFrame({"site": checks.site, "start": start, "end": checks.time, "effort": checks.effort})
    return traps[traps.end > traps.start]


def always_open(
    times: np.ndarray, sites: Sequence[str], *, since: float | None, length: float | None, dated: bool, name: str
) -> pd.DataFrame:
    """Every site as a trap that is emptied at each of the ascending `times`.

    It is open for `length` before each, or else since the one before. The first opening starts at `since`, or is as
    long as the usual one.
    """
    usual = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    earlier = np.append(times[:1] - usual if since is None else [since], times[:-1])[: len(times)]
    if length is not None:
        earlier = np.maximum(times - length, np.append(-np.inf, times[:-1])[: len(times)])
    return before_checks(everywhere(times, sites, name), pd.Series(earlier, times), dated)


def settle_while_open(
    rows: Rows, traps: pd.DataFrame, searches: pd.DataFrame, rule: str | None, found: Findings
) -> pd.DataFrame:
    """Apply the rule for a capture that is dated in the middle of an opening. Return the openings."""
    core = rows.core
    if core.empty or traps.empty:
        return traps
    asked = core[core.site.notna() & ~is_among(core, searches[searches.effort > 0])]
    asked = asked[["time", "site"]].astype({"site": str}).sort_values("time")
    openings = traps[["site", "start", "end"]].astype({"site": str}).sort_values("start")
    holder = pd.merge_asof(asked, openings, left_on="time", right_on="start", by="site", allow_exact_matches=False)
    ends = holder.end.set_axis(asked.index)[lambda end: end > asked.time]
    part = core.loc[ends.index]
    if rule in (None, "error"):
        part = part[~is_first(core)[part.index]]  # A release may be at any time.
    if part.empty:
        return traps
    what = f"{counted(len(part), 'capture')} dated in the middle of a trap's opening ({quoted(rows.written(part), 3)})"
    if rule == "split":
        found.notes.append(f"{rows.where(part)}: {what}. The trap is taken to have been emptied then.")
        return _split(traps, part)
    if rule == "end":
        found.notes.append(f"{rows.where(part)}: moved {what} to the opening's end.")
    else:
        found.problems.append(
            f"{rows.where(part)}: {what}, but a catch counts when the trap is emptied. If the traps were emptied "
            'daily, set every = 1 beside their file\'s name. Or, under [data], set while_open = "split" (the trap '
            'was emptied then) or "end" (the animal stayed in it until the end).'
        )
    rows.core.loc[part.index, "time"] = ends[part.index]
    return traps


def _split(traps: pd.DataFrame, checks: pd.DataFrame) -> pd.DataFrame:
    """The openings, cut at the time and site of each check."""
    starts = pd.concat([traps[["site", "start"]], checks[["site", "time"]].rename(columns={"time": "start"})])
    starts = starts.astype({"site": str}).drop_duplicates().sort_values("start")
    pieces = pd.merge_asof(starts, traps.astype({"site": str}).sort_values("start"), on="start", by="site")
    return pieces.assign(end=np.fmin(pieces.end, pieces.groupby("site").start.shift(-1)))


def note_dated_by_start(rows: Rows, traps: pd.DataFrame, found: Findings) -> None:
    """Note captures that carry the date on which their trap was set, as a night's catch often does."""
    if traps.empty or rows.kind != "captures" or is_first(rows.core).all():
        return
    if is_among(rows.core, traps, "start").all() and not is_among(rows.core, traps, "end").all():
        found.notes.append(
            f"{rows.table.name}: every capture has the time at which its trap was opened, and none that of a last "
            "emptying. A catch counts at the end of an opening. If the captures are dated by the evening on which the "
            "traps were set, make the openings a night earlier, or the captures a night later."
        )
