"""From the `[data]` table to checked records: read each file, align their times, then apply the field rules."""

from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.notes import detail
from fem_diffusion.readers.field import batches, histories, joins, openings, positions
from fem_diffusion.readers.field.activity import day_length, one_a_time, read_activity
from fem_diffusion.readers.field.calendar import align, name_unit, whole_days
from fem_diffusion.readers.field.captures import read_captures
from fem_diffusion.readers.field.flags import note_fruitless_levels
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.individuals import read_individuals
from fem_diffusion.readers.field.placeholders import check_placeholders
from fem_diffusion.readers.field.plausible import check_timeline
from fem_diffusion.readers.field.rows import Rows, open_table
from fem_diffusion.readers.field.schedule import Schedule
from fem_diffusion.readers.field.searches import each_day, read_searches
from fem_diffusion.readers.field.spec import MARK_KEYS, PROGRAM_KEYS, SECR_KEYS, DataSpec, Source
from fem_diffusion.readers.field.stacking import match_ids, stack
from fem_diffusion.readers.field.unused import question_unused
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.programs.converted import Converted
from fem_diffusion.readers.programs.detect import capture_format, convert
from fem_diffusion.readers.programs.traps import Traps
from fem_diffusion.readers.tables.cells import fold
from fem_diffusion.readers.tables.units import TIME_UNITS
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.records import Records
from fem_diffusion.text import counted

_COLUMNS: dict[str, dict[str, type]] = {
    "captures": {"individual": str, "time": float, "site": str, "released": bool},
    "searches": {"time": float, "site": str, "effort": float},
    "activity": {"time": float, "activity": float},
    "traps": {"site": str, "start": float, "end": float, "effort": float},
    "encounters": {"time": float, "site": str, "count": float},
}
_MOST_STEPS = 200
"""A trend in times of an unknown unit has at most so many steps. More would only slow the solver."""
_FORMAT_KEYS = {"secr": (*SECR_KEYS, *PROGRAM_KEYS), "mark": (*MARK_KEYS, *PROGRAM_KEYS)}


def read_records(
    spec: DataSpec, landscape: Landscape | None, traps: Traps | None, folder: Path, found: Findings
) -> tuple[Records | None, Landscape | None]:
    """The records, and the landscape with any covariates that were joined to its sites.

    A guess at a zone or at a column of hours never stops a study that loads without it. It gets a warning instead.
    """

    def attempt(*, literal: bool) -> tuple[Findings, Records | None, Landscape | None]:
        own = Findings()
        reader = RecordReader(replace(spec, rules=replace(spec.rules, literal=literal)), landscape, traps, folder, own)
        records = None
        with own.collecting():
            records = reader.read()
        return own, records, reader.landscape

    own, records, joined = attempt(literal=False)
    if own.problems and own.guessed and not (plain := attempt(literal=True))[0].problems:
        own, records, joined = plain
    found.problems.extend(own.problems)
    found.notes.extend(own.notes)
    found.spare.extend(own.spare)
    return records, joined


class RecordReader:
    """Reads a study's records, going as far as it can past each problem, and even without a landscape."""

    def __init__(self, spec: DataSpec, landscape: Landscape | None, traps: Traps | None, folder: Path, found: Findings):
        self.spec = spec
        self.rules = spec.rules
        self.landscape = landscape
        self.trap_file = traps
        self.folder = folder
        self.found = found
        self.sites = SiteIds(landscape.sites if landscape else traps.sites.site if traps else ())
        self.tables: dict[str, Rows] = {}
        self.converted: Converted | None = None
        self.joins: list[joins.Join] = []

    def read(self) -> Records | None:
        """The records, or None if a problem stopped the work. Other problems are left in the findings."""
        files, usable = self._read_files()
        tables = [rows for _, rows in files]
        if usable:
            self.joins = joins.read_joins(self.spec, tables, self.folder, self.found)
        origin, unit = self._align(tables)
        if self.landscape is None or not usable:
            return None
        readable = all(rows.core.time.notna().all() for rows in tables if rows.kind in ("searches", "traps"))
        for rows in tables:
            rows.core = rows.core[rows.core.time.notna() & (rows.core.get("individual", True) != "")]
        if not self.converted:
            check_timeline([rows for rows in tables if rows.kind != "activity"], origin, self.found)
        match_ids([rows for rows in tables if "individual" in rows.core], self.rules.ids, self.found)
        self._account_for_columns(tables)
        self._stack(files, unit)
        if "captures" in self.tables and "releases" not in self.tables:
            check_placeholders(self.tables["captures"], self.rules, self.found)
        records = self._assemble(self.landscape, origin, unit, readable)
        self.landscape = joins.to_sites(self.joins, self.landscape, self.found)
        records = joins.to_times(self.joins, records, self.found)
        self._review(records)
        return replace(records, time_step=_time_step(records))

    def _read_files(self) -> tuple[list[tuple[Source, Rows]], bool]:
        """The rows of each file that can be read, and whether those are enough to go on with."""
        files = []
        usable = self.landscape is not None
        for source in (source for sources in self.spec.sources.values() for source in sources):
            # Where a rule pools a day's searches, hours that are only guessed must not part them again.
            literal = self.rules.literal or (source.kind == "searches" and self.rules.repeated_searches is not None)
            try:
                files.append((source, self._located(self._rows(replace(source, literal=literal)))))
            except InputError as error:
                self.found.problems.extend(error.problems)
                usable = usable and source.kind == "activity"
        return files, usable

    def _align(self, tables: list[Rows]) -> tuple[datetime | None, str | None]:
        """Put all times on one axis. Returns its origin, if they are dates, and its unit, if that is known."""
        timed = [*tables, *(outage for rows in tables for outage in rows.outages)]
        timed += [join.rows for join in self.joins if "time" in join.by]
        longitude = None
        if self.landscape is not None:
            longitude = systems.longitude(next(iter(self.landscape.sites.values())).bounds[:2], self.landscape.crs)
        origin = align(timed, self.rules, longitude, self.found)
        unit = name_unit(timed, self.spec.time_unit, self.found)
        if origin is None and self.rules.time_of_day == "drop":
            whole_days(timed, unit)
        return origin, "day" if origin else unit

    def _account_for_columns(self, tables: list[Rows]) -> None:
        """Question the columns that play no role in any of the tables that their file gives."""
        playing = {(rows.table.name, title) for rows in tables for titles in rows.columns.values() for title in titles}
        hours = any(rows.times.dated and (rows.core.time % 1).any() for rows in tables if rows.kind != "activity")
        keyed = [*self.rules.drop_missing, str(self.rules.rounds), *(name for join in self.joins for name in join.by)]
        for rows in tables:
            rows.spare = [title for title in rows.spare if (rows.table.name, title) not in playing]
            rows.spare = [title for title in rows.spare if fold(title) not in map(fold, keyed)]
            self.found.notes.extend(question_unused(rows, self.sites, hours_kept=hours))
        for rows in (*tables, *(join.rows for join in self.joins)):
            self.found.spare.extend((rows.table.name, title) for title in rows.spare)

    def _stack(self, files: list[tuple[Source, Rows]], unit: str | None) -> None:
        """Turn ranges into openings or searches, and join each table's files."""
        for source, rows in files:
            if rows.kind == "traps":
                openings.complete(rows, source.keys.positive("every"), unit, self.found)
                self.found.notes.extend(rows.table.notes)
            elif rows.kind == "searches":
                each_day(rows, source.keys.positive("every"), self.found)
        for kind in dict.fromkeys(rows.kind for _, rows in files):
            self.tables[kind] = stack([rows for _, rows in files if rows.kind == kind], self.found)

    def _rows(self, source: Source) -> Rows:
        if source.kind == "captures":
            return self._captures(source)
        table = open_table(source, self.folder, self.sites.known)
        if source.kind == "searches":
            return read_searches(table, source, self.sites, self.found)
        if source.kind == "traps":
            return openings.read_openings(table, source, self.sites, self.rules, self.found)
        if source.kind == "activity":
            return read_activity(table, source, self.found)
        return batches.read_counts(table, source, self.sites, self.found, exact=source.kind == "releases")

    def _captures(self, source: Source) -> Rows:
        kind = "table" if source.batches else capture_format(source, self.folder, beside_traps=bool(self.trap_file))
        for key in source.keys.values.keys() & {*SECR_KEYS, *MARK_KEYS, *PROGRAM_KEYS} - set(
            _FORMAT_KEYS.get(kind, ())
        ):
            self.found.problems.append(
                f"{source.keys.source}: '{source.keys.name(key)}' does not apply to captures with the format "
                f"\"{kind}\". Remove it, or set 'format'."
            )
        if kind not in _FORMAT_KEYS:
            table = open_table(source, self.folder, self.sites.known)
            if source.batches:
                return batches.read_counts(table, source, self.sites, self.found, exact=bool(self.rules.position_error))
            return read_captures(table, source, self.sites, self.rules, self.found)
        if len(self.spec.sources["captures"]) > 1:
            raise InputError(
                f"{source.content}: is a file of secr or MARK, whose occasions are its own, so it cannot be stacked "
                "with other files. Join their rows into one file, or make each a part of a joint study."
            )
        self.converted = convert(source, kind, self.folder, self.trap_file, self.sites)
        table = self.converted.captures
        roles = ["individual", "time", "released", *(["site"] if "site" in table.frame else ["x", "y"])]
        source = replace(source, columns={role: [role] for role in roles}, date_format="number", format="table")
        return read_captures(table, source, self.sites, replace(self.rules, ids=self.rules.ids or "exact"), self.found)

    def _located(self, rows: Rows) -> Rows:
        if "x" in rows.core and self.landscape is not None:
            positions.to_map_units(rows, self.landscape)
        self.found.notes.extend(rows.table.notes)
        if rows.core.empty:
            self.found.assume(f"{rows.table.name}: has a header but no rows.")
        exact = rows.kind == "releases" or (rows.kind == "captures" and self.rules.position_error is not None)
        if "x" in rows.core and self.landscape is None:
            return rows
        if "x" in rows.core and self.landscape is not None:
            (positions.keep_positions if exact else positions.place)(rows, self.landscape, self.rules, self.found)
        if "site" in rows.core and self.sites.known:
            self.sites.resolve(rows, self.rules.unknown_sites, self.found)
        return rows

    def _assemble(self, landscape: Landscape, origin: datetime | None, unit: str | None, readable: bool) -> Records:
        tables = self.tables
        rules = self.rules
        found = self.found
        placed = [rows for rows in tables.values() if "x" in rows.core]
        if rules.position_error is not None and "captures" in tables and not placed:
            found.problems.append(
                f"{tables['captures'].table.name}: has no columns x and y, which 'position_error' needs. Beside the "
                'file\'s name, set columns = { x = "NAME", y = "NAME" }, or remove the key.'
            )
        for rows in placed:
            positions.settle_positions(rows, landscape, rules, found)
        schedule = Schedule(self.spec, tables, self.sites, self.converted, found)
        traps = _typed("traps", schedule.traps())
        searches = _typed("searches", schedule.searches(traps))
        if "releases" in tables:
            batches.one_release_each(tables["releases"], found)
        for rows in (tables[kind] for kind in ("captures", "encounters") if kind in tables):
            if "count" in rows.core:
                rows.core = rows.core[rows.core["count"] > 0]
            if origin is not None:
                histories.join_nearest_search(rows, searches, traps, found)
            openings.note_dated_by_start(rows, traps, found)
            traps = openings.settle_while_open(rows, traps, searches, rules.while_open, found)
            if readable:
                free = self.spec.free_releases
                searches = histories.match_searches(rows, searches, traps, rules.unsearched, found, free_releases=free)
            if "x" in rows.core:
                positions.forget_in_traps(rows, traps, searches)
        for rows in (tables[kind] for kind in ("searches", "traps") if kind in tables and "captures" in tables):
            note_fruitless_levels(rows, tables["captures"].core, found)
        captures, individuals = self._batches() if "releases" in tables else self._histories()
        if captures is not None:
            captures = captures[[*_COLUMNS["captures"], *(["x", "y"] if placed else [])]]
        times = pd.concat([searches.time, traps.start, traps.end])
        encounters = None
        if "encounters" in tables:
            encounters = tables["encounters"].core.groupby(["time", "site"], as_index=False)["count"].sum()
        activity = _typed(
            "activity", one_a_time(tables["activity"], times, unit, found) if "activity" in tables else None
        )
        return Records(
            _typed("captures", captures),
            individuals,
            self._ordered("searches", searches, "time"),
            activity,
            origin,
            traps=self._ordered("traps", traps, "start"),
            position_error=rules.position_error,
            batches="releases" in tables,
            encounters=self._ordered("encounters", _typed("encounters", encounters), "time"),
            time_unit=None if origin else unit,
            day_length=day_length(activity.time, unit),
        )

    def _histories(self) -> tuple[pd.DataFrame | None, pd.DataFrame]:
        """The captures and the covariates of animals with marks of their own."""
        if "captures" not in self.tables:
            return None, pd.DataFrame(index=pd.Index([], name="individual", dtype=str))
        rows = self.tables["captures"]
        joins.to_animals(self.joins, rows, self.found)
        individuals = read_individuals(rows, self.rules, self.found)
        histories.drop_repeats(rows, self.rules.repeats, self.found)
        histories.end_at_losses(rows, self.rules.after_loss, self.found)
        return rows.core, individuals.loc[rows.core.individual.unique()].rename_axis("individual")

    def _batches(self) -> tuple[pd.DataFrame | None, pd.DataFrame]:
        """The same for batches, as so many single animals."""
        releases = self.tables["releases"]
        catches = self.tables.get("captures")
        if catches is not None:
            batches.match_batches(catches, releases, self.found)
        joins.to_animals(self.joins, releases, self.found)
        self.found.raise_problems()
        captures, individuals = batches.single_animals(releases, None if catches is None else catches.core)
        if catches is not None and "x" in catches.core and "x" not in captures:
            captures = captures.assign(x=np.nan, y=np.nan)
        return captures, individuals

    def _ordered(self, kind: str, frame: pd.DataFrame, time: str) -> pd.DataFrame:
        """A table in order of time, and then in the map's order of sites."""
        if frame.empty:
            return frame
        order = {site: position for position, site in enumerate(self.sites.known)}
        return _typed(kind, frame.iloc[np.lexsort((frame.site.map(order).to_numpy(), frame[time].to_numpy()))])

    def _review(self, records: Records) -> None:
        """Check the limits on time, and note gaps in the covariates of searches, traps, batches and days."""
        times = pd.concat([records.searches.time, records.traps.start, records.traps.end])
        if len(times):
            name = next(
                self.tables[kind] for kind in ("searches", "traps", "captures") if kind in self.tables
            ).table.name
            times = pd.concat([times, records.captures.time.drop_duplicates()]) if self.spec.free_releases else times
            period = f"{records.unit}s, from {records.label(times.min())} to {records.label(times.max())},"
            mend = "Look for a mistyped time; or set 'date_format', or use a longer unit of time."
            limits.check(times.max() - times.min(), limits.TIME_SPAN, where=name, what=period, mend=mend)
            mend = "Round the times, for example to whole days."
            limits.check(times.nunique(), limits.SEARCH_TIMES, where=name, what="distinct times", mend=mend)
        for rows in (rows for kind, rows in self.tables.items() if kind not in ("captures", "encounters")):
            for title, missing in rows.covariates.loc[rows.core.index].isna().items():
                if missing.any():
                    self.found.notes.append(
                        detail(
                            f"{rows.where(rows.core[missing])}: '{title}' is missing in "
                            f"{counted(missing.sum(), 'row')}, so no formula can use it.",
                            column=str(title),
                        )
                    )


def _time_step(records: Records) -> float | None:
    """See `Records.time_step`. It is a day, or one unit if that is shorter; if the unit is unknown, the usual gap."""
    times = np.unique(pd.concat([records.captures.time, records.searches.time, records.traps.start, records.traps.end]))
    days = TIME_UNITS.get(records.unit)
    if days == 1 or len(times) < 2 or not (times % 1).any():
        return None
    step = max(np.median(np.diff(times)), np.ptp(times) / _MOST_STEPS) if days is None else 1 / days
    return float(min(step, 1.0))


def _typed(kind: str, frame: pd.DataFrame | None) -> pd.DataFrame:
    """A table with the types that `Records` promises; empty for None."""
    if frame is None:
        return pd.DataFrame({title: pd.Series(dtype=wanted) for title, wanted in _COLUMNS[kind].items()})
    typed = frame.reset_index(drop=True)
    for title, wanted in _COLUMNS[kind].items():
        column = typed[title]
        outside = title == "site" and column.isna().any()
        typed[title] = column.astype(object).where(column.notna(), None) if outside else column.astype(wanted)
    return typed
