"""Times that state a zone, brought onto the observer's clock, on which a day of field work is one date."""

import re
from collections import Counter
from datetime import timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from fem_diffusion.errors import listing
from fem_diffusion.notes import Mend, assumption, detail
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.field.times import Times
from fem_diffusion.readers.findings import Findings

_HOUR = 3600
_FROM_THE_SUN = 3.5 * _HOUR
"""No country's clock is further from the sun's. A zone that is must be a computer's, and not the observer's."""
_MENDS = (
    Mend("Name the zone of the field work", {"data.time_zone": "Europe/Helsinki"}, asks="a zone, or an offset"),
    Mend("They are local times, whatever they say", {"data.time_zone": "UTC"}),
)
_ADVICE = (
    'Under [data], name the zone of the field work, as in time_zone = "Europe/Helsinki" or "+02:00"; or set '
    'time_zone = "UTC" if times marked as UTC are really local.'
)


def to_local_clock(
    columns: list[Times], zone: tzinfo | None, longitude: float | None, found: Findings, *, literal: bool
) -> None:
    """Move each time to the `zone`, or else to the likeliest one. If `literal`, none is guessed."""
    stated = {times: _offsets(times) for times in columns}
    if zone is not None:
        local = {times: _offsets_in(zone, times.values, offsets) for times, offsets in stated.items()}
    else:
        stated = {times: offsets for times, offsets in stated.items() if np.isfinite(offsets).any()}
        _question_abbreviations(columns, found)
        if not stated:
            return
        bare = any((times.has_clock & np.isnan(stated.get(times, np.nan))).any() for times in columns)
        local = _likeliest(stated, longitude, found, literal=literal, beside_bare_clocks=bare)
    usual = _commonest(np.concatenate(list(local.values())))
    for times, offsets in stated.items():
        move = np.nan_to_num(local[times] - offsets)
        times.readings = {order: values + move for order, values in times.readings.items()}
        times.summer_time = np.nan_to_num(usual - local[times]) * times.has_clock


def _question_abbreviations(columns: list[Times], found: Findings) -> None:
    """Those such as CST stand for several zones, so they move no time. That matters only if they differ."""
    pattern = re.compile(r"\d ?([A-Z]{1,2}[SDE]T)\b")
    names = {name for times in columns for cell in times.cells.unique() for name in pattern.findall(cell)}
    if len(names) > 1:
        text = f"{columns[0].table.name}: the times are in {listing(sorted(names))}, which count as one clock."
        found.warn(f"{text} {_ADVICE}", *_MENDS, kind="time_zone")


def _offsets(times: Times) -> np.ndarray:
    """The offset from UTC that each cell states, or NaN. A column of midnights holds dates, in whatever zone."""
    codes, cells = pd.factorize(times.cells)
    offsets = np.array([0.0 if times.in_utc else dates.utc_offset(cell) for cell in cells])
    # The end of a range, as in 10:00-12:00, looks like an offset.
    ranges = [bool(re.search(r"(?<![T:\d])\d\d?:\d\d ?-\d\d:\d\d$", cell)) for cell in cells]
    offsets[ranges] = np.nan
    return np.where(times.has_clock & np.isfinite(times.values), offsets[codes], np.nan)


def _offsets_in(zone: tzinfo, moments: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """The zone's own offset at each moment. One that states no offset is on the zone's clock already."""

    def offset(moment: float, ahead: float) -> float:
        written = dates.as_datetime(moment)
        if np.isnan(ahead):
            return (written.replace(tzinfo=zone).utcoffset() or timedelta()).total_seconds()
        local = written.replace(tzinfo=timezone(timedelta(seconds=ahead))).astimezone(zone)
        return (local.utcoffset() or timedelta()).total_seconds()

    return np.array([np.nan if np.isnan(pair[0]) else offset(*pair) for pair in zip(moments, stated, strict=True)])


def _commonest(offsets: np.ndarray) -> float:
    return next(iter(Counter(offsets[np.isfinite(offsets)]).most_common(1)), (np.nan,))[0]


def _likeliest(
    stated: dict[Times, np.ndarray],
    longitude: float | None,
    found: Findings,
    *,
    literal: bool,
    beside_bare_clocks: bool,
) -> dict[Times, np.ndarray]:
    """The observer's offset for each time: one that the tables state, else the sun's. Says what was assumed."""
    offsets = np.concatenate(list(stated.values()))
    zones = listing(map(_spelt, np.unique(offsets[np.isfinite(offsets)])))
    what = f"{listing(dict.fromkeys(times.table.name for times in stated), 3)}: the times are in {zones}"
    sun = None if longitude is None else round(((longitude + 180) % 360 - 180) / 15) * _HOUR
    if literal:
        text = f"{what}, but fit the other tables only as they are written, so their zone was ignored. {_ADVICE}"
        found.warn(text, *_MENDS, kind="time_zone")
        return {times: np.full(len(own), np.nan) for times, own in stated.items()}
    own = _commonest(offsets[(offsets != 0) & _suits(offsets, sun)])
    if np.isfinite(own):
        found.guessed |= len(np.unique(offsets[np.isfinite(offsets)])) > 1
        found.notes.append(f"{what}, and {_spelt(own)} was taken for the observer's zone. If not, set 'time_zone'.")
        # An hour's difference is summer time, which is the observer's clock too.
        return {times: np.where((abs(each - own) > _HOUR) | (each == 0), own, each) for times, each in stated.items()}
    found.guessed = True
    midnights = {times: _as_midnights(times.values - each, sun) for times, each in stated.items()}
    local = {times: np.where(np.isnan(each), np.nan, sun or 0) for times, each in stated.items()}
    local |= {times: each for times, each in midnights.items() if each is not None}
    if as_dates := any(each is not None for each in midnights.values()):
        how = "Those that are all at one hour were taken for local midnights, and so for dates"
    elif sun is None:
        how = "The map does not say where on Earth it lies, so they were not moved, and their dates may be wrong"
    else:
        how = f"They were moved to {_spelt(sun)}, the zone of the sun at the sites"
    text = f"{what}. {how}. {_ADVICE}"
    if sun is None or beside_bare_clocks or as_dates:
        found.warn(text, *_MENDS, kind="time_zone")
    else:
        clocks = np.concatenate([times.values % dates.DAY + local[times] - each for times, each in stated.items()])
        redated = ((clocks < 0) | (clocks >= dates.DAY)).any()
        found.notes.append((assumption if redated else detail)(text, *_MENDS))
    return local


def _suits(offsets: np.ndarray, sun: float | None) -> np.ndarray:
    """Which offsets could be those of a clock at the sites. Beside the date line they differ from the sun by a day."""
    if sun is None:
        return np.isfinite(offsets)
    return np.abs((offsets - sun + dates.DAY / 2) % dates.DAY - dates.DAY / 2) <= _FROM_THE_SUN


def _as_midnights(instants: np.ndarray, sun: float | None) -> np.ndarray | None:
    """The offsets that make all these instants of UTC midnights, if they are dates that a computer gave a clock."""
    known = instants[np.isfinite(instants)]
    half = dates.DAY / 2
    # Without the sun, noon in UTC is taken for New Zealand's midnight, since nobody lives twelve hours behind.
    centre = sun if sun is not None else _HOUR + 1
    first = (-known[0] - centre + half) % dates.DAY - half + centre
    offsets = (-instants - first + half) % dates.DAY - half + first
    own = offsets[np.isfinite(offsets)]
    one_hour = np.ptp(own) in (0, _HOUR) and len(np.unique(own)) <= 2 and not (own % 900).any()
    # Summer time comes in spells, so the hour cannot change within a day or back and forth.
    steady = len(np.unique(known)) == len(np.unique(np.round((known + first) / dates.DAY)))
    return offsets if one_hour and steady and _suits(own, sun).all() else None


def _spelt(offset: float) -> str:
    sign = "-" if offset < 0 else "+"
    return f"UTC{sign}{int(abs(offset) // _HOUR):02}:{int(abs(offset) // 60 % 60):02}" if offset else "UTC"
