"""The keys of a study file's `[data]` table."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.tables import TABLE_KEYS

ROLES = {
    "captures": ("individual", "time", "site", "x", "y", "released"),
    "searches": ("time", "site", "effort"),
    "activity": ("time", "activity"),
}
"""What the columns of each table can stand for."""
SECR_KEYS = ("session", "starts", "occasions")
MARK_KEYS = ("groups", "states")
PROGRAM_KEYS = ("covariates", "intervals")
_DATE_KEYS = ("dayfirst", "date_format")
_FORMATS = {"captures": ("table", "secr", "mark"), "searches": ("long", "wide"), "activity": ("table",)}
_CHOICES = {
    "unknown_sites": ("error", "drop"),
    "unmarked": ("error", "drop"),
    "outside": ("error", "drop"),
    "unsearched": ("error", "add", "release", "drop"),
    "repeats": ("first", "last", "error"),
    "repeated_searches": ("once", "sum", "error"),
    "conflicts": ("first", "commonest", "missing", "error"),
    "after_loss": ("error", "drop", "release"),
    "ids": ("exact", "loose"),
    "time_of_day": ("drop", "keep"),
}


@dataclass(frozen=True)
class Rules:
    """What to do about each reality of field records. None means that the user has not chosen."""

    unknown_sites: str | None = None
    unmarked: str | None = None
    outside: str | None = None
    unsearched: str | None = None
    repeats: str | None = None
    repeated_searches: str | None = None
    conflicts: str | None = None
    after_loss: str | None = None
    ids: str | None = None
    time_of_day: str | None = None
    snap: float = 1.0
    """Metres from a site within which a capture counts as inside it."""
    drop_missing: tuple[str, ...] = ()


@dataclass(frozen=True)
class Source:
    """One of the three tables: where it is, and how it is read."""

    kind: str
    content: Any
    """A file's name, or a table in memory."""
    keys: Keys
    columns: dict[str, list[str]]
    """The user's columns for a role. An empty list says that no column plays it."""
    format: str | None
    dayfirst: bool | None
    date_format: str | None


@dataclass(frozen=True)
class DataSpec:
    """The whole `[data]` table."""

    sources: dict[str, Source]
    rules: Rules


def _is_file_table(value: object) -> bool:
    """Whether a value is a table of keys such as { file = ... }, and not a dict of columns."""
    if not isinstance(value, Mapping):
        return False
    return "file" in value or any(isinstance(item, str | os.PathLike) for item in value.values())


def read_spec(study: Keys) -> DataSpec:
    """Check the keys under `data`."""
    data = study.table("data", (*ROLES, *_CHOICES, "snap", "drop_missing", *_DATE_KEYS))
    chosen = {key: data.choice(key, choices) for key, choices in _CHOICES.items()}
    snap = data.size("snap", zero=True)
    rules = Rules(
        **chosen, snap=Rules.snap if snap is None else snap, drop_missing=tuple(data.names("drop_missing") or ())
    )
    searches = data.values.get("searches")
    everything = isinstance(searches, str) and searches.lower() == "all"
    dates = data.flag("dayfirst"), data.text("date_format")
    kinds = [kind for kind in ROLES if kind in data.values and not (everything and kind == "searches")]
    return DataSpec({kind: _source(data, kind, *dates) for kind in kinds}, rules)


def _source(data: Keys, kind: str, dayfirst: bool | None, date_format: str | None) -> Source:
    known = ["file", "columns", "format", *TABLE_KEYS, *_DATE_KEYS]
    if kind == "captures":
        known += ["crs", *SECR_KEYS, *MARK_KEYS, *PROGRAM_KEYS]
    value = data.values[kind]
    table = value if _is_file_table(value) else {"file": value}
    keys = Keys(table, known, path=data.name(kind), source=data.source, problems=data.problems)
    named = keys.table("columns", ROLES[kind])
    columns = {role: [title for title in named.names(role) or [] if title] for role in list(named.values)}
    for role, titles in columns.items():
        if len(titles) > 1 and role not in ("individual", "time", "site"):
            named.refuse(role, "the name of one column")
    own = keys.flag("dayfirst")
    return Source(
        kind,
        keys.values.get("file"),
        keys,
        columns,
        keys.choice("format", _FORMATS[kind]),
        dayfirst if own is None else own,
        keys.text("date_format") or date_format,
    )
