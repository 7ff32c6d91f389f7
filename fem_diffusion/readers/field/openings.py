"""Traps that stay open: when each was set, and when it was emptied."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.notes import Mend, assumption, problem, rule_mends, warning
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field import clocks, dates
from fem_diffusion.readers.field.calendar import rounded
from fem_diffusion.readers.field.effort import read_effort
from fem_diffusion.readers.field.flags import drop_undone
from fem_diffusion.readers.field.histories import is_among, is_first
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.searches import at_every_site, check_count, everywhere, unstack
from fem_diffusion.readers.field.spec import Rules, Source
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.units import TIME_UNITS, time_unit_of
from fem_diffusion.text import counted


def read_openings(table: Table, source: Source, sites: SiteIds, rules: Rules, found: Findings) -> Rows:
    """Rows with `site` and `effort`. Their time is the end; they have a start too, or else a `duration`."""
    roles = Roles(table, source, found)
    drop_undone(roles)
    if (
        source.format in (None, "wide")
        and not any(map(roles.find, ("start", "end")))
        and (wide := unstack(roles, sites))
    ):
        roles = Roles(wide, replace(source, columns={}), found)
    timing = {title for role in ("start", "end", "time", "duration", "effort") for title in roles.find(role)}
    if roles.named.get("site") == [] or timing | roles.used == set(roles.table.frame):
        roles = at_every_site(roles, sites, "an opening")
    core: dict[str, object] = {"site": sites.cells(roles)}
    start = roles.find("start")
    end = "end" if roles.find("end") or roles.find("time") in ([], start) else "time"
    if start and roles.find(end):
        if rules.open_for is not None:
            found.problems.append(f"{table.name}: gives the start and the end of each opening. Remove 'open_for'.")
        times = roles.periods(end)
    elif roles.take("duration", required=False) or rules.open_for is not None:
        times = roles.times("start" if start else end)
        core["duration"] = rules.open_for or np.nan  # a column is read once the study's unit is known
    else:
        text = (
            f"{table.name}: needs the time when each trap was opened and when it was emptied, but has the columns "
            f'{quoted(table.frame, 10)}. Beside the file\'s name, set columns = {{ start = "NAME", end = "NAME" }} or '
            'columns = { duration = "NAME" }; or, if every opening is equally long, set open_for = LENGTH under [data].'
        )
        equal = Mend("Every opening is equally long", {"data.open_for": 1}, asks="its length")
        raise InputError(problem(text, *roles.choices("duration", filter(time_unit_of, roles.free)), equal))
    core["effort"] = read_effort(roles, found)
    outages = _read_outages(roles, core["site"])
    return replace(roles.rows(core, times), outages=outages)


def _read_outages(roles: Roles, sites: object) -> list[Rows]:
    """For each pair of columns `closed_from` and `closed_until`, the rows that have a range in them."""
    table = roles.table
    firsts = roles.take("closed_from", required=bool(roles.named.get("closed_until")))
    lasts = roles.take("closed_until", required=bool(firsts))
    if len(firsts) != len(lasts):
        raise InputError(f"{table.name}: 'closed_from' and 'closed_until' must name equally many columns.")
    outages = []
    for first, last in zip(firsts, lasts, strict=True):
        closed = ~(table.missing(first) & table.missing(last)).to_numpy()
        source = replace(roles.source, kind="outages", columns={"start": [first], "end": [last]})
        own = Roles(replace(table, frame=table.frame.loc[closed, [first, last]]), source, roles.found)
        if closed.any():
            outages.append(own.rows({"site": np.asarray(sites)[closed]}, own.periods()))
    return outages


def complete(rows: Rows, every: float | None, unit: str | None, found: Findings) -> None:
    """Give each opening of one file its `start`, and cut it at the checks that come `every` so long.

    `unit` is the study's unit of time, if it is known.
    """
    core = rows.core
    dated = rows.times.dated
    if "duration" in rows.columns:
        core = core.assign(duration=_durations(rows, unit)[core.index])
    if "duration" in core and "start" in rows.columns:
        core = core.assign(start=core.time, time=rounded(core.time + core.duration, dated))
    elif "duration" in core:
        core = core.assign(start=rounded(core.time - core.duration, dated))
    core = core.drop(columns="duration", errors="ignore").dropna(subset=["start", "time"])
    start = rows.columns.get("start", [])
    end = rows.columns.get("end", [])
    if len(start) > 1 and start[:-1] == end[:-1] and (overnight := core.time <= core.start).any():
        core = core.assign(time=rounded(core.time + overnight, dated))
        text = f"{counted(overnight.sum(), 'opening')} run past midnight. '{start[0]}' was taken for the date on which"
        found.assume(f"{rows.table.name}: {text} each starts.")
    if len(wrong := core[core.time <= core.start]):
        text = (
            f"{rows.where(wrong)}: the trap's opening does not end ({quoted(rows.written(wrong))}) after it starts. "
            "Correct the times; for a trap that is set and emptied on one day, give the times of day too."
        )
        found.refuse(text, *rows.skipping(wrong))
    rows.core = core = core[core.time > core.start]
    if "effort" in rows.columns:
        rows.core = core = core.assign(effort=_effort_per_time(rows, unit))
    if every is not None:
        pieces = np.ceil((core.time - core.start) / every - 1e-9)
        check_count(pieces.sum(), rows.table.name)
        step = rows.repeat(pieces.to_numpy(int))
        core = rows.core
        ends = np.minimum(rounded(core.start + (step + 1) * every, dated), core.time)
        rows.core = core.assign(start=rounded(core.start + step * every, dated), time=ends, moment=ends)


def _durations(rows: Rows, unit: str | None) -> np.ndarray:
    """The column of durations, in the study's unit."""
    table = rows.table
    (title,) = rows.columns["duration"]
    seconds = clocks.read_clocks(table, title)
    if seconds is not None and np.isfinite(seconds).all() and unit in TIME_UNITS:
        return seconds / dates.DAY / TIME_UNITS[str(unit)]
    own = table.unit(title, "day")
    if unit not in TIME_UNITS and own is not None and TIME_UNITS.get(own) != 1:
        text = f"{table.name}: '{title}' is in {own}s, so the other times were taken to be too. Set 'time_unit'."
        table.notes.append(warning(text, *rule_mends("time_unit", **{"day": "They are days", own: f"In {own}s"})))
    durations = table.measure(title, str(unit) if unit in TIME_UNITS else own or "day")
    table.question_wild(title, durations)
    return durations.to_numpy()


def _effort_per_time(rows: Rows, unit: str | None) -> pd.Series:
    """Effort multiplies the rate all the while that a trap is open, so it must not count that time again."""
    table = rows.table
    (title,) = rows.columns["effort"]
    effort = rows.core.effort
    length = rows.core.time - rows.core.start
    own = table.unit(title, "day")
    if own in TIME_UNITS:
        length = length * TIME_UNITS.get(unit or str(own), TIME_UNITS[str(own)]) / TIME_UNITS[str(own)]
        # Trap-nights and trap-days are counted whole, however the hours fall.
        whole = TIME_UNITS[str(own)] == 1 and not (effort % 1).any()
        text = f"'{title}' is in {own}s, so it was divided by the length of each opening, which counts already."
        table.notes.append(assumption(f"{table.name}: {text}"))
        return (effort / (np.maximum(length.round(), 1) if whole else length)).round(10)
    busy = effort > 0
    per_time = (effort / length)[busy]
    repeats = length[busy].nunique() > 1 and effort[busy].nunique() > 1 and per_time.std() < 0.1 * per_time.mean()
    repeats = repeats or (np.allclose(effort, length) and not np.allclose(effort, 1))
    if repeats and "effort" not in rows.named:
        text = (
            f"{table.name}: '{title}' repeats the length of each opening, which counts already, so long openings count "
            f"twice. To leave it out, set {toml.columns(effort='')} beside the file's name; to keep it, "
            f"{toml.columns(effort=title)}."
        )
        mends = (
            table.mend("It is the length", columns={"effort": ""}),
            table.mend("It is not", columns={"effort": title}),
        )
        table.notes.append(warning(text, *mends))
    return effort


def without_outages(traps: pd.DataFrame, outages: list[Rows], sites: SiteIds, found: Findings) -> pd.DataFrame:
    """The openings less the times at which their traps were out of order."""
    before = (traps.end - traps.start).sum()
    for rows in outages:
        for name, start, end in rows.core[["site", "start", "time"]].dropna().itertuples(index=False):
            hit = (traps.site == sites.match(name)) & (traps.start < end) & (traps.end > start) & (start < end)
            traps = pd.concat([traps[~hit], traps[hit].assign(end=start), traps[hit].assign(start=end)])
            traps = traps[traps.end > traps.start]
    if outages:
        lost = before - (traps.end - traps.start).sum()
        found.notes.append(f"{outages[0].table.name}: the outages took {lost:g} from the traps' time open.")
    return traps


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
        found.refuse(
            f"{rows.where(wrong)}: the trap {quoted(wrong.site)} is opened while an earlier opening still lasts. "
            "Correct the times: each opening starts when the one before it ended, or later.",
            *rows.skipping(wrong),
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
        found.refuse(
            f"{rows.where(part)}: {what}, but a catch counts when the trap is emptied. If the traps were emptied "
            'daily, set every = 1 beside their file\'s name. Or, under [data], set while_open = "split" (the trap '
            'was emptied then) or "end" (the animal stayed in it until the end).',
            *rule_mends("while_open", split="The trap was emptied then", end="The animal stayed in it until the end"),
            Mend("The traps were emptied daily", {"data.traps.every": 1}),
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
        found.warn(
            f"{rows.table.name}: every capture has the time at which its trap was opened, and none that of a last "
            "emptying. A catch counts at the end of an opening. If the captures are dated by the evening on which "
            "the traps were set, make the openings a night earlier, or the captures a night later."
        )
