"""The keys of a study file's `[data]` table."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from fem_diffusion import limits
from fem_diffusion.readers import reference
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.tables import TABLE_KEYS
from fem_diffusion.readers.tables.units import time_unit_of

ROLES = {
    "captures": ("individual", "time", "site", "x", "y", "released"),
    "searches": ("time", "site", "effort"),
    "activity": ("time", "activity"),
    "traps": ("site", "start", "end", "effort"),
    "releases": ("batch", "time", "site", "x", "y", "count"),
    "encounters": ("time", "site", "x", "y", "count"),
}
"""What the columns of each table can stand for. Beside releases, the captures have the roles of the releases."""
SECR_KEYS = ("session", "starts", "occasions")
MARK_KEYS = ("groups", "states")
PROGRAM_KEYS = ("covariates", "intervals")
ID_KEYS = ("strip", "pad", "prefix", "suffix")
_OUTAGE = ("closed_from", "closed_until")
_DATE_KEYS = ("dayfirst", "date_format")
_OWN_KEYS = {
    "captures": ("crs", "dead_values", *ID_KEYS, *SECR_KEYS, *MARK_KEYS, *PROGRAM_KEYS),
    "searches": ("every", "crs"),
    "traps": ("every",),
    "releases": ("crs",),
    "encounters": ("crs",),
}
_OTHER_ROLES = {
    "captures": ("done", "dead"),
    "searches": ("start", "end", "done", "x", "y"),
    "traps": ("duration", "done", "time", *_OUTAGE),
}
"""Roles that a column may be given, though their names stay free for covariates."""
_FORMATS = {
    "captures": ("table", "wide", "secr", "mark"),
    "searches": ("long", "wide"),
    "traps": ("table", "long", "wide"),
}
_CHOICES = {key.name: key.choices for key in (*reference.KEYS["times"], *reference.KEYS["rules"]) if key.choices}


@dataclass(frozen=True)
class Rules:
    """What to do about each reality of field records. None means that the user has not chosen."""

    unknown_sites: str | None = None
    unmarked: str | None = None
    outside: str | None = None
    unsearched: str | None = None
    while_open: str | None = None
    repeats: str | None = None
    repeated_searches: str | None = None
    conflicts: str | None = None
    after_loss: str | None = None
    ids: str | None = None
    time_of_day: str | None = None
    snap: float | None = None
    """Metres from a site within which a capture counts as inside it."""
    drop_missing: tuple[str, ...] = ()
    unmarked_ids: tuple[str, ...] = ()
    position_error: float | None = None
    """Metres."""
    open_for: float | None = None
    """How long a trap is open before each check, where no table gives the starts."""
    day_starts: int | None = None
    """The hour at which one day of field work ends and the next begins."""
    time_zone: tzinfo | None = None
    rounds: str | float | None = None
    """The captures' column of survey rounds, or the time without captures that parts two rounds. False denies any."""
    literal: bool = False
    """Whether times are taken as written, with no guess at their zone."""


@dataclass(frozen=True)
class Source:
    """One file of a table: where it is, and how it is read."""

    kind: str
    content: Any
    """A file's name, or a table in memory."""
    keys: Keys
    columns: dict[str, list[str]]
    """The user's columns for a role. An empty list says that no column plays it."""
    format: str | None
    dayfirst: bool | None
    date_format: str | None
    batches: bool = False
    """Whether it holds the captures of a study with batch marks."""
    literal: bool = False
    """Whether only columns that are plainly times of day are read as such."""

    @property
    def roles(self) -> tuple[str, ...]:
        """What its columns can stand for."""
        return ROLES.get("releases" if self.batches else self.kind, ())


@dataclass(frozen=True)
class DataSpec:
    """The whole `[data]` table."""

    sources: dict[str, list[Source]]
    """The files of each table, which are stacked."""
    rules: Rules
    assumed: frozenset[str] = frozenset()
    """The tables that are given as "all"."""
    time_unit: str | None = None
    joins: tuple[Source, ...] = ()
    """The tables of further covariates."""

    @property
    def has_traps(self) -> bool:
        """Whether some sites are traps that stay open."""
        return "traps" in self.sources or "traps" in self.assumed

    @property
    def free_releases(self) -> bool:
        """Whether an animal may be first released where there was no search."""
        designs = {"releases", "encounters"} & set(self.sources)
        return self.has_traps or self.rules.position_error is not None or bool(designs)


def _is_file_table(value: object) -> bool:
    """Whether a value is a table of keys such as { file = ... }, and not a dict of columns."""
    if not isinstance(value, Mapping):
        return False
    return "file" in value or any(isinstance(item, str | os.PathLike) for item in value.values())


def _files(value: Any) -> list[Any]:
    """The files that a key names. A list of rows, each a dict, is one table."""
    if not isinstance(value, list | tuple):
        return [value]
    rows = all(
        isinstance(item, Mapping) and "file" not in item and not any(isinstance(cell, list) for cell in item.values())
        for item in value
    )
    return [value] if rows else list(value)


def read_spec(study: Keys) -> DataSpec:
    """Check the keys under `data`."""
    data = study.table("data", reference.names("data", "times", "rules"))
    chosen = {key: data.choice(key, choices) for key, choices in _CHOICES.items()}
    rules = Rules(
        **chosen,
        snap=data.size("snap", zero=True),
        drop_missing=tuple(data.names("drop_missing") or ()),
        unmarked_ids=tuple(data.names("unmarked_ids") or ()),
        position_error=data.size("position_error"),
        open_for=data.positive("open_for"),
        day_starts=data.whole("day_starts", 0, 23),
        time_zone=_zone(data),
        rounds=_rounds(data),
    )
    words = {kind: value for kind in ("searches", "traps") if isinstance(value := data.values.get(kind), str)}
    assumed = frozenset(kind for kind, word in words.items() if word.lower() == "all")
    sources = {kind: _sources(data, kind) for kind in ROLES if kind in data.values and kind not in assumed}
    joins = _sources(data, "covariates") if "covariates" in data.values else []
    unit = data.text("time_unit")
    spec = DataSpec(sources, rules, assumed, unit and (time_unit_of(unit) or unit.strip()), tuple(joins))
    for key in ("open_for", "while_open"):
        if key in data.values and not spec.has_traps:
            data.problems.append(f"{data.source}: 'data.{key}' applies to traps. Remove it, or set 'data.traps'.")
    if rules.rounds and ("searches" in sources or (spec.has_traps and "searches" not in assumed)):
        data.problems.append(f"{data.source}: 'data.rounds' stands in for a table of searches. Keep only one of them.")
    if len(assumed) == 2:
        data.problems.append(f"{data.source}: 'searches' and 'traps' cannot both be \"all\". Give one of them a table.")
    return spec


def _rounds(data: Keys) -> str | float | None:
    if data.values.get("rounds") is False:
        return False
    return data.text("rounds") if isinstance(data.values.get("rounds"), str) else data.positive("rounds")


def _zone(data: Keys) -> tzinfo | None:
    name = data.text("time_zone")
    if name is None:
        return None
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])(1[0-4]|0?\d)(?::?([0-5]\d))?", name):
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        data.refuse("time_zone", 'a zone such as "Australia/Sydney", or an offset such as "+10:00"')
        return None


def _sources(data: Keys, kind: str) -> list[Source]:
    files = _files(data.values[kind])
    where = f"{data.source}, '{data.name(kind)}'"
    limits.check(len(files), limits.STACKED_FILES, where=where, what="files", mend="Join them into fewer.")
    paths = [f"{data.name(kind)}[{number}]" for number in range(1, len(files) + 1)]
    return [
        _source(data, kind, file, path if files[1:] else data.name(kind))
        for file, path in zip(files, paths, strict=True)
    ]


def keys_beside(kind: str) -> list[str]:
    """The keys that may stand beside a file of one of the tables."""
    if kind == "covariates":
        return ["file", "by", *TABLE_KEYS, *_DATE_KEYS, *ID_KEYS]
    return ["file", "columns", "format", "constants", *TABLE_KEYS, *_DATE_KEYS, *_OWN_KEYS.get(kind, ())]


def _source(data: Keys, kind: str, value: Any, path: str) -> Source:
    table = value if _is_file_table(value) else {"file": value}
    keys = Keys(table, keys_beside(kind), path=path, source=data.source, problems=data.problems)
    batches = kind == "captures" and "releases" in data.values
    named = keys.table("columns", (*ROLES.get("releases" if batches else kind, ()), *_OTHER_ROLES.get(kind, ())))
    columns = {role: [title for title in named.names(role) or [] if title] for role in list(named.values)}
    for role, titles in columns.items():
        if len(titles) > 1 and role not in ("individual", "batch", "time", "start", "end", "site", *_OUTAGE):
            named.refuse(role, "the name of one column")
    dayfirst = data.flag("dayfirst")
    own = keys.flag("dayfirst")
    return Source(
        kind,
        keys.values.get("file"),
        keys,
        columns,
        keys.choice("format", ("table",) if batches else _FORMATS.get(kind, ("table",))),
        dayfirst if own is None else own,
        keys.text("date_format") or data.text("date_format"),
        batches,
    )
