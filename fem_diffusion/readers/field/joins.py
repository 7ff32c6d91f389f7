"""Covariates from a table of their own: by animal, by a covariate such as species, by site, by day, or by both."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.notes import problem
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.field.activity import day_length
from fem_diffusion.readers.field.ids import loose, respelt
from fem_diffusion.readers.field.rows import Roles, Rows, open_table
from fem_diffusion.readers.field.spec import DataSpec, Source
from fem_diffusion.readers.field.times import Times
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import as_text, fold
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.records import Records
from fem_diffusion.study.timeline import slack

_ROLES = ("individual", "batch", "site", "time")


@dataclass(frozen=True, eq=False)
class Join:
    """A table of covariates. The core of its rows has a column for each of `by`."""

    by: tuple[str, ...]
    rows: Rows

    @property
    def of_animals(self) -> bool:
        """Whether it describes animals or batches, by their ids or by covariates such as species."""
        return not {"site", "time"} & set(self.by)


def read_joins(spec: DataSpec, tables: list[Rows], folder: Path, found: Findings) -> list[Join]:
    """Read the tables of covariates. Each may be joined by any covariate that the animals have by then."""
    kind, mark = ("releases", "batch") if "releases" in spec.sources else ("captures", "individual")
    described = [rows for rows in tables if rows.kind == kind]
    joins = []
    for source in spec.joins:
        with found.collecting():
            shared = [mark, *(title for rows in described for title in rows.covariates)] if described else []
            joins.append(_read_join(open_table(source, folder, ()), source, shared, found))
            described += [joins[-1].rows] if joins[-1].of_animals else []
    return joins


def to_animals(joins: list[Join], rows: Rows, found: Findings) -> None:
    """Add the covariates of animals to the rows of the captures, or of the batches' releases."""
    for join in (join for join in joins if join.of_animals):
        with found.collecting():
            own = rows.covariates.loc[rows.core.index]
            rows.covariates = _joined(join, rows.core.filter(["individual", "batch"]).join(own), own, found)


def to_sites(joins: list[Join], landscape: Landscape, found: Findings) -> Landscape:
    """The landscape with the covariates of sites."""
    for join in (join for join in joins if join.by == ("site",)):
        with found.collecting():
            own = landscape.site_covariates
            sites = pd.DataFrame({"site": list(landscape.sites)}, index=own.index)
            landscape = replace(landscape, site_covariates=_joined(join, sites, own, found))
    return landscape


def to_times(joins: list[Join], records: Records, found: Findings) -> Records:
    """The records with the covariates of days, and those of searches and openings, which go by their end."""

    def by_visit(join: Join, table: pd.DataFrame, time: str) -> pd.DataFrame:
        daily = records.origin is not None and not (join.rows.core.time % 1).any()
        keys = table[["site"]].assign(time=np.floor(table[time]) if daily else table[time])
        return _joined(join, keys, table, found) if len(table) else table

    for join in (join for join in joins if "time" in join.by):
        with found.collecting():
            if join.by == ("time",):
                records = replace(records, activity=_with_days(join, records), day_length=_day(join, records))
                continue
            searches = by_visit(join, records.searches, "time")
            traps = by_visit(join, records.traps, "end")
            records = replace(records, searches=searches, traps=traps)
    return records


def _read_join(table: Table, source: Source, shared: list[str], found: Findings) -> Join:
    """Read a table of covariates. `shared` lists what the study has to join by, besides site and time."""
    columns = _key_columns(table, source, shared, found)
    roles = Roles(table, replace(source, columns=columns), found)
    core: dict[str, object] = {}
    for role in columns.keys() - {"time"}:
        titles = roles.take(role)
        roles.used.update(titles)
        parts = [table.ids(title) for title in titles]
        parts[0] = respelt(parts[0], source.keys)
        core[role] = ["/".join(cells) for cells in zip(*parts, strict=True)]
    times = roles.times() if "time" in columns else Times(table, "", False, {"": np.zeros(len(table.frame))})
    rows = roles.rows(core, times)
    found.notes.extend(table.notes)
    found.notes.append(f"{table.name}: joined {quoted(rows.covariates, 10) or 'nothing'} by {' and '.join(columns)}.")
    return Join(tuple(columns), rows)


def _key_columns(table: Table, source: Source, shared: list[str], found: Findings) -> dict[str, list[str]]:
    """The table's columns for each thing that it is joined by."""
    roles = Roles(table, source, found)
    keys = source.keys
    known = {fold(name): name for name in [*shared, "site", "time"]}

    def columns(name: str) -> list[str]:
        return roles.find(name) if name in _ROLES else list(table.matching([name]))

    if "by" not in keys.values:
        own = [name for name in known.values() if columns(name)]
        animals = [name for name in own if name in ("individual", "batch")]
        if animals and fold(columns(animals[0])[0]) != "id":
            own = animals
        if len(own) == 1 or own == ["site", "time"]:
            return {name: columns(name) for name in own}
        raise InputError(
            problem(
                f"{table.name}: nothing tells what its rows describe. Beside the file's name, set 'by' to one of "
                f'{quoted(own or known.values(), 20)}; if the column has another name, as in by = {{ site = "NAME" }}.',
                *(table.mend(f"Each row is of one {name}", by=name) for name in own or known.values()),
            )
        )
    named = keys.table("by", None) if isinstance(keys.values["by"], Mapping) else None
    chosen = {}
    for given in list(named.values) if named else keys.names("by") or []:
        role = next((role for role in _ROLES if role in known and fold(given) in map(fold, ALIASES[role])), None)
        name = known.get(fold(given)) or role
        if name is None:
            raise InputError(f"{keys.source}: '{keys.name('by')}' names '{given}'. {suggest(given, known.values())}")
        titles = (named.names(given) or []) if named else list(table.matching([given])) or columns(name)
        titles = titles or ["unnamed" if "unnamed" in table.frame else given]  # R's row names have no heading
        chosen[name] = [table.column(title, mend=f'Name it: by = {{ {name} = "NAME" }}.') for title in titles]
    if not chosen or (len(chosen) > 1 and chosen.keys() & {"site", "time"} and chosen.keys() != {"site", "time"}):
        raise InputError(
            f"{keys.source}: '{keys.name('by')}' must name the animal or its covariates, the site, the time, or the "
            "site and the time."
        )
    return chosen


def _one_each(join: Join) -> pd.DataFrame:
    """The covariates, indexed by what they are joined by."""
    rows = join.rows
    by = list(join.by)
    core = rows.core.dropna(subset=by)
    table = core[by].join(rows.covariates).drop_duplicates()
    if len(wrong := core.loc[table.index[table.duplicated(by)]]):
        raise InputError(
            f"{rows.where(wrong)}: the same {' and '.join(by)} already has a row with other values. Keep one row for "
            "each, or choose among them with 'select'."
        )
    return table.set_index(by)


def _plain(name: str) -> str:
    return loose(name.replace("_", " "))  # as in the names of a tree's tips


def _as_spelt_there(cells: pd.Series, known: pd.Index) -> pd.Series:
    """Names as the joined table spells them, where they differ only in letter case, spaces, underscores or zeros."""
    alike = pd.Series(known, known.map(_plain))
    usual = alike[~alike.index.duplicated(keep=False)].to_dict()
    names = {cell: as_text(cell) for cell in cells.dropna().unique()}
    taken = set(names.values())
    spelt = {cell: name if name in known else usual.get(_plain(name), name) for cell, name in names.items()}
    return cells.map({cell: names[cell] if name in taken else name for cell, name in spelt.items()}).astype(object)


def _joined(join: Join, keys: pd.DataFrame, covariates: pd.DataFrame, found: Findings) -> pd.DataFrame:
    """`covariates` with the table's, for rows whose `keys` have a column for each thing that it is joined by."""
    table = _one_each(join)
    name = join.rows.table.name
    keys = keys[list(join.by)].copy()
    for by in set(join.by) - {"time"}:
        keys[by] = _as_spelt_there(keys[by], table.index.get_level_values(by).unique())
    wanted = pd.MultiIndex.from_frame(keys) if len(join.by) > 1 else pd.Index(keys.iloc[:, 0])
    absent = wanted[~wanted.isin(table.index) & keys.notna().all(axis=1).to_numpy()].unique()
    if len(absent):
        what = f"{name}: has no row for {len(absent):,} of the study's values of {' and '.join(join.by)}"
        examples = quoted(absent.get_level_values("site") if "time" in join.by else absent)
        if not wanted.isin(table.index).any() and "time" not in join.by:
            raise InputError(
                f"{what} ({examples}), and so for none. Correct 'by', or mend the ids with 'strip' or 'pad'."
            )
        found.notes.append(f"{what} ({examples}), so their covariates are missing.")
    return _merged(covariates, table.reindex(wanted).set_axis(keys.index), name)


def _merged(own: pd.DataFrame, more: pd.DataFrame, name: str) -> pd.DataFrame:
    """Both sets of columns. One that is in both has its gaps filled, and must otherwise agree."""
    own = own.copy()
    titles = {fold(title): title for title in own}
    for title, column in more.items():
        if (same := titles.get(fold(title))) is None:
            own[title] = column
            continue
        one, other = (cells.map(as_text).astype(str).str.casefold() for cells in (own[same], column))
        if (differ := (one != other) & (one != "") & (other != "")).any():
            raise InputError(
                f"{name}: its '{title}' differs from the one that the study already has, such as "
                f"'{other[differ].iloc[0]}' for '{one[differ].iloc[0]}'. Correct one, or rename one of the columns."
            )
        if own[same].dtype.kind == "f" and column.dtype.kind == "f":
            own[same] = own[same].fillna(column)
        else:
            spelling = dict(zip(one, own[same].map(as_text), strict=True)) | {"": np.nan}
            text = dict(zip(other, column.map(as_text), strict=True)) | spelling
            own[same] = one.where(one != "", other).map(text).astype(object)
    return own


def _day(join: Join, records: Records) -> float:
    return day_length(pd.concat([records.activity.time, join.rows.core.time]), records.time_unit)


def _with_days(join: Join, records: Records) -> pd.DataFrame:
    """The table of activity with the covariates of the days. In both, a row holds for a day or until the next."""
    activity = records.activity
    day = _day(join, records)
    days = _one_each(join).sort_index().reset_index()
    starts = np.union1d(activity.time, days.time)
    ends = (starts + day)[np.diff(starts, append=np.inf) > day + slack(day)] if day < 1 else starts + day
    times = pd.DataFrame({"time": np.union1d(starts, np.round(ends, 10))})
    own, more = (
        pd.merge_asof(times, table.assign(_listed=1.0), on="time", tolerance=day - slack(day))
        for table in (activity, days)
    )
    listed = own.pop("_listed").notna() | more.pop("_listed").notna()
    merged = _merged(own, more.drop(columns="time"), join.rows.table.name)
    return merged.assign(activity=merged.activity.fillna(1.0))[listed].reset_index(drop=True)
