"""secr's capture files: session, id, occasion, then a detector or x and y, then covariates."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.notes import assumption
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.programs.converted import RESERVED, Converted, covariate_names, occasion_times
from fem_diffusion.readers.programs.lines import Lines
from fem_diffusion.readers.programs.traps import Traps
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import as_text, fold, is_numeral
from fem_diffusion.text import counted

TOPIC = ("capt",)
_FIRST = ["session", "individual", "occasion"]


def _own_header(lines: Lines) -> bool:
    names = [fold(word) for word in lines.header[:3]]
    return len(names) == 3 and names[0] == "session" and names[1].endswith("id") and names[2].startswith("occ")


def is_capture_file(lines: Lines, *, beside_traps: bool) -> bool:
    """Whether a file has secr's header; or no header at all, and either secr's traps or few sessions."""
    rows = [row for row in lines.rows[:50] if "NONE" not in row[1:2]]
    if _own_header(lines) or lines.headed or not rows:
        return _own_header(lines)
    shaped = all(len(row) >= 4 and row[2].lstrip("-").isdigit() for row in rows)
    return shaped and (beside_traps or 5 * len({row[0] for row in rows}) <= len(rows))


def read_secr(lines: Lines, keys: Keys, traps: Traps | None, sites: SiteIds) -> Converted:
    """The captures of the chosen sessions on one time axis."""
    return on_one_axis(_table(lines, keys, traps, sites), keys, traps, None)


def on_one_axis(table: Table, keys: Keys, traps: Traps | None, occasions: dict[str, int] | None) -> Converted:
    """The same from a table with session, individual and occasion. An object of R knows its sessions' `occasions`."""
    occasion = table.numbers("occasion")
    if (wrong := (occasion % 1 != 0) | (occasion == 0) | (occasion.abs() > limits.SEARCH_TIMES)).any():
        raise InputError(
            f"{table.where(occasion.index[wrong])}: the occasion must be a whole number from 1 to "
            f"{limits.SEARCH_TIMES:,} (negative for an animal not released), not {quoted(table.frame.occasion[wrong])}."
        )
    chosen = _sessions(table, keys, list(occasions) if occasions and "starts" in keys.values else None)
    frame = table.frame[table.frame.session.isin(chosen)].copy()
    number = occasion[frame.index].abs().astype(int)
    counts = pd.Series(occasions)[chosen] if occasions else _occasion_counts(table, number, frame.session, keys, traps)
    sessions = _session_times(table, keys, counts, lengths_known=occasions is not None)
    frame["time"] = [as_text(sessions[name][at - 1]) for name, at in zip(frame.session, number, strict=True)]
    frame["released"] = np.where(occasion[frame.index] > 0, "1", "0")
    dropped = ["occasion", "session"]
    if len(chosen) > 1 and "starts" not in keys.values:
        frame["individual"] = (frame.session + "/" + frame.individual).where(~table.missing("individual"), "")
        dropped.remove("session")
        table.notes.append(
            assumption(
                f"{table.name}: its {len(chosen)} sessions ({listing(chosen)}) are independent repeats, as in secr: "
                "an animal is a new one in each, and 'session' is a covariate. Set 'session' to choose some, or "
                "'starts' to follow animals from one to the next."
            )
        )
    losses = counted((occasion[frame.index] < 0).sum(), "loss", "losses")
    kind = "capthist" if occasions else "capture file"
    spacing = "" if "intervals" in keys.values else " One occasion is one unit of time; 'intervals' changes that."
    table.notes.append(f"{table.name}: read as a secr {kind}, with {losses} on capture.{spacing}")
    times = pd.concat([pd.Series(own) for own in sorted(sessions.values(), key=len, reverse=True)])
    captures = replace(table, frame=frame.drop(columns=dropped), factors=table.factors | {"session"})
    return Converted(captures, times.drop_duplicates(), sessions)


def _table(lines: Lines, keys: Keys, traps: Traps | None, sites: SiteIds) -> Table:
    kept = [position for position, row in enumerate(lines.rows) if "NONE" not in row[1:2]]
    if not kept:
        raise InputError(f"{lines.name}: holds no captures. Each needs a row with session, id, occasion and detector.")
    if empty := [row[0] for row in lines.rows if "NONE" in row[1:2]]:
        lines.notes.append(f"{lines.name}: the sessions {quoted(empty)} have no captures, and say nothing of movement.")
    rows = [lines.rows[position] for position in kept]
    lines = replace(lines, rows=rows, numbers=[lines.numbers[position] for position in kept])
    width = max(4, int(pd.Series(map(len, rows)).mode().max()))
    place = ["x", "y"] if width > 4 and _by_position(lines, traps, sites) else ["site"]
    given = keys.names("covariates")
    named = lines.header[3 + len(place) :]
    count = width - 3 - len(place)
    if given is None and _own_header(lines) and len(named) == count:
        given = named
    names = covariate_names(given, count, lines.name, (*RESERVED, "session", "occasion"))
    return lines.table(rows, [*_FIRST, *place, *names], keys)


def _by_position(lines: Lines, traps: Traps | None, sites: SiteIds) -> bool:
    """Whether the fourth and fifth columns are x and y, and not a detector and a covariate."""
    if _own_header(lines) and len(lines.header) > 3:
        return [fold(word) for word in lines.header[3:5]] == ["x", "y"]
    rows = [row for row in lines.rows[:200] if len(row) > 4]
    if not all(is_numeral(row[3]) and is_numeral(row[4]) for row in rows):
        return False
    if traps is not None and "x" in traps.sites:
        points = {(as_text(x), as_text(y)) for x, y in zip(traps.sites.x, traps.sites.y, strict=True)}
        if all(row[3:5] in points for row in rows):
            return True
    return 2 * sum(sites.match(row[3]) is not None for row in rows) < len(rows)


def _sessions(table: Table, keys: Keys, known: list[str] | None) -> list[str]:
    present = known or list(table.ids("session").unique())
    chosen = keys.names("session") or present
    for name in chosen:
        if name not in present:
            raise InputError(f"{table.name}: has no captures in the session '{name}'. {suggest(name, present)}")
    if left := [name for name in present if name not in chosen]:
        rows = counted(table.frame.session.isin(left).sum(), "row")
        table.notes.append(f"{table.name}: left out {rows} of the sessions {listing(left)}, as 'session' says.")
    return list(dict.fromkeys(chosen))


def _occasion_counts(table: Table, number: pd.Series, session: pd.Series, keys: Keys, traps: Traps | None) -> pd.Series:
    """The number of occasions of each session: from the key, the usage, or else its last capture."""
    last = number.groupby(session, sort=False).max()
    given = keys.values.get("occasions")
    if isinstance(given, Mapping) and (traps is None or traps.usage is None):
        own = keys.table("occasions", table.frame.session.unique())
        counts = pd.Series({name: own.whole(name, 1, limits.SEARCH_TIMES) or last[name] for name in last.index})
        if len(short := counts.index[counts < last]):
            raise InputError(
                f"{table.name}: the sessions {quoted(short)} have captures after their end. Correct 'occasions'."
            )
        return counts
    stated = None if given == "last" else keys.whole("occasions", 1, limits.SEARCH_TIMES)
    if traps is not None and traps.usage is not None:
        if stated not in (None, traps.usage.shape[1]):
            raise InputError(f"{traps.name}: its usage covers {traps.usage.shape[1]} occasions. Remove 'occasions'.")
        stated = traps.usage.shape[1]
    if stated is None:
        return last
    if (late := number > stated).any() and traps is not None and traps.usage is not None and stated == 1:
        raise InputError(
            f"{traps.name}: its usage is one number a detector, and so one occasion, but {table.name} has "
            f"{number.max()}. Put spaces between the numbers of the occasions, and a / before any covariate."
        )
    if late.any():
        raise InputError(
            f"{table.where(number.index[late])}: the occasion is later than the last one, {stated}. Correct it, or "
            "extend the traps' usage or the key 'occasions'."
        )
    return pd.Series(stated, index=last.index)


def _session_times(table: Table, keys: Keys, counts: pd.Series, *, lengths_known: bool) -> dict[str, np.ndarray]:
    """The times of each session's occasions."""
    if isinstance(keys.values.get("intervals"), Mapping):
        own = {name: occasion_times(keys, count, table.name, name) for name, count in counts.items()}
    else:
        longest = occasion_times(keys, int(counts.max()), table.name)
        own = {name: longest[:count] for name, count in counts.items()}
    if "starts" not in keys.values:
        return _as_repeats(table, keys, own, lengths_known=lengths_known or "occasions" in keys.values)
    given = keys.table("starts", {*table.frame.session, *own}).numbers()
    if absent := [name for name in own if name not in given]:
        raise InputError(f"{keys.source}: '{keys.name('starts')}' needs a number for the sessions {listing(absent)}.")
    times = {name: np.round(given[name] - 1 + offsets, 10) for name, offsets in own.items()}
    for early, late in pairwise(sorted(own, key=given.__getitem__)):
        if times[early][-1] >= times[late][0]:
            raise InputError(
                f"{keys.source}: by '{keys.name('starts')}', the session '{late}' starts before '{early}' ends. "
                "Give the starts in the unit of the intervals between occasions."
            )
    return times


def _as_repeats(table: Table, keys: Keys, own: dict[str, np.ndarray], *, lengths_known: bool) -> dict[str, np.ndarray]:
    """Sessions laid over one another, so that they all end together.

    The likelihood starts at an animal's first capture, so it does not see the occasions before a shorter session.
    """
    longest = max(own.values(), key=len)
    times = {name: np.round(offsets + longest[-1] - offsets[-1], 10) for name, offsets in own.items()}
    lengths = listing(f"{name}: {len(offsets)}" for name, offsets in own.items())
    uneven = any(len(offsets) < len(longest) for offsets in own.values())
    choose = f"Beside the file's name, set session = {toml.value(next(iter(own)))} to choose one, "
    if uneven and not lengths_known:
        raise InputError(
            f"{table.name}: its sessions end on different occasions ({lengths}). {choose}occasions = {len(longest)} if "
            "all had that many, occasions = \"last\" if each ended with its last capture, or 'starts' to give each "
            "session's first time."
        )
    if any(not np.allclose(offsets, longest[-len(offsets) :]) for offsets in times.values()):
        raise InputError(
            f"{table.name}: its sessions differ in the times between their occasions, so they cannot be repeats of one "
            f"design. {choose}or 'starts' to give each session's first time."
        )
    if uneven:
        table.notes.append(
            assumption(
                f"{table.name}: its sessions differ in length ({lengths}), so the shorter ones start later and all "
                f"end at the time {longest[-1]:g}. That does not change the likelihood, unless a formula depends on "
                "the time."
            )
        )
    return {name: longest[-len(offsets) :] for name, offsets in own.items()}
