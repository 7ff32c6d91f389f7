"""secr's capture files: session, id, occasion, then a detector or x and y, then covariates."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.findings import counted, quoted
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.programs.converted import RESERVED, Converted, covariate_names, occasion_times
from fem_diffusion.readers.programs.lines import Lines
from fem_diffusion.readers.programs.traps import Traps
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import as_text, fold, is_numeral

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
    table = _table(lines, keys, traps, sites)
    occasion = table.numbers("occasion")
    if (wrong := (occasion % 1 != 0) | (occasion == 0) | (occasion.abs() > limits.SEARCH_TIMES)).any():
        raise InputError(
            f"{table.where(occasion.index[wrong])}: the occasion must be a whole number from 1 to "
            f"{limits.SEARCH_TIMES:,} (negative for an animal not released), not {quoted(table.frame.occasion[wrong])}."
        )
    chosen = _sessions(table, keys)
    frame = table.frame[table.frame.session.isin(chosen)].copy()
    number = occasion[frame.index].abs().astype(int)
    counts = _occasion_counts(table, number, frame.session, keys, traps)
    offsets = occasion_times(keys, int(counts.max()), table.name)
    starts = _starts(table, keys, counts, offsets)
    frame["time"] = [as_text(time) for time in np.round(frame.session.map(starts) + offsets[number - 1], 10)]
    frame["released"] = np.where(occasion[frame.index] > 0, "1", "0")
    dropped = ["occasion", "session"]
    if len(chosen) > 1 and "starts" not in keys.values:
        frame["individual"] = (frame.session + "/" + frame.individual).where(~table.missing("individual"), "")
        dropped.remove("session")
        table.notes.append(
            f"{table.name}: its {len(chosen)} sessions ({listing(chosen)}) are independent repeats, as in secr: an "
            "animal is a new one in each, and 'session' is a covariate. Set 'session' to choose some, or 'starts' to "
            "follow animals from one to the next."
        )
    losses = counted((occasion[frame.index] < 0).sum(), "loss", "losses")
    spacing = "" if "intervals" in keys.values else " One occasion is one unit of time; 'intervals' changes that."
    table.notes.append(f"{table.name}: read as a secr capture file, with {losses} on capture.{spacing}")
    times = pd.concat([pd.Series(np.round(starts[name] + offsets[:count], 10)) for name, count in counts.items()])
    captures = replace(table, frame=frame.drop(columns=dropped), factors=frozenset(["session"]))
    return Converted(captures, times.drop_duplicates())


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
    given, named = keys.names("covariates"), lines.header[3 + len(place) :]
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


def _sessions(table: Table, keys: Keys) -> list[str]:
    present = list(table.ids("session").unique())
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
    stated = keys.whole("occasions", 1, limits.SEARCH_TIMES)
    if traps is not None and traps.usage is not None:
        if stated not in (None, traps.usage.shape[1]):
            raise InputError(f"{traps.name}: its usage covers {traps.usage.shape[1]} occasions. Remove 'occasions'.")
        stated = traps.usage.shape[1]
    if stated is None:
        return last
    if (late := number > stated).any():
        raise InputError(
            f"{table.where(number.index[late])}: the occasion is later than the last one, {stated}. Correct it, or "
            "extend the traps' usage or the key 'occasions'."
        )
    return pd.Series(stated, index=last.index)


def _starts(table: Table, keys: Keys, counts: pd.Series, offsets: np.ndarray) -> dict[str, float]:
    """What is added to the times of each session's occasions."""
    if "starts" not in keys.values:
        if counts.nunique() > 1:
            lengths = listing(f"{name}: {count}" for name, count in counts.items())
            raise InputError(
                f"{table.name}: its sessions end on different occasions ({lengths}). Beside the file's name, set "
                f'session = "{counts.index[0]}" to choose one, occasions = {counts.max()} if all had that many, or '
                "'starts' to give each session's first time."
            )
        return dict.fromkeys(counts.index, 0.0)
    given = keys.table("starts", table.frame.session.unique()).numbers()
    if absent := [name for name in counts.index if name not in given]:
        raise InputError(f"{keys.source}: '{keys.name('starts')}' needs a number for the sessions {listing(absent)}.")
    order = sorted(counts.index, key=given.__getitem__)
    for early, late in pairwise(order):
        if given[early] + offsets[counts[early] - 1] - 1 >= given[late]:
            raise InputError(
                f"{keys.source}: by '{keys.name('starts')}', the session '{late}' starts before '{early}' ends. "
                "Give the starts in the unit of the intervals between occasions."
            )
    return {name: given[name] - 1 for name in counts.index}
