"""From the `[data]` table to checked records: read each table, align them, then apply the field rules."""

from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.field import histories
from fem_diffusion.readers.field.activity import one_a_time, read_activity
from fem_diffusion.readers.field.calendar import align
from fem_diffusion.readers.field.captures import place, read_captures
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.individuals import read_individuals
from fem_diffusion.readers.field.rows import Rows, expected_names
from fem_diffusion.readers.field.searches import check_count, everywhere, one_each, read_searches
from fem_diffusion.readers.field.spec import MARK_KEYS, PROGRAM_KEYS, SECR_KEYS, DataSpec, Source
from fem_diffusion.readers.findings import Findings, counted
from fem_diffusion.readers.programs.converted import Converted
from fem_diffusion.readers.programs.detect import capture_format, convert
from fem_diffusion.readers.programs.traps import Traps
from fem_diffusion.readers.tables import Table, read_table
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.records import Records

TOPICS = {"captures": ("capt",), "searches": ("search", "effort"), "activity": ("activ", "weather")}
"""Parts of the titles that each table's sheet is likely to have."""
_COLUMNS: dict[str, dict[str, type]] = {
    "captures": {"individual": str, "time": float, "site": str, "released": bool},
    "searches": {"time": float, "site": str, "effort": float},
    "activity": {"time": float, "activity": float},
}
_FORMAT_KEYS = {"table": (), "secr": (*SECR_KEYS, *PROGRAM_KEYS), "mark": (*MARK_KEYS, *PROGRAM_KEYS)}


def open_table(source: Source, folder: Path, sites: SiteIds) -> Table:
    """Read one of the three tables."""
    if source.content is None:
        raise InputError(f"{source.keys.source}: '{source.keys.path}' names no file. Add file = \"NAME\" to it.")
    return read_table(
        source.content,
        folder=folder,
        name=f"the table of {source.kind}",
        options=source.keys.values,
        expect=expected_names(source),
        topic=TOPICS[source.kind],
        words=sites.known,
    )


class RecordReader:
    """Reads a study's records, going as far as it can past each problem, and even without a landscape."""

    def __init__(self, spec: DataSpec, landscape: Landscape | None, traps: Traps | None, folder: Path, found: Findings):
        self.spec, self.rules, self.landscape = spec, spec.rules, landscape
        self.traps, self.folder, self.found = traps, folder, found
        self.sites = SiteIds(landscape.sites if landscape else traps.sites.site if traps else ())
        self.tables: dict[str, Rows] = {}
        self.converted: Converted | None = None

    def read(self) -> Records | None:
        """The records, or None if a problem stopped the work. Other problems are left in the findings."""
        for kind, source in self.spec.sources.items():
            with self.found.collecting():
                rows = self._rows(source)
                self._locate(rows)
                self.tables[kind] = rows
        origin = align(self.tables, self.rules.time_of_day, self.found)
        if self.landscape is None or any(kind not in self.tables for kind in self.spec.sources if kind != "activity"):
            return None
        return self._assemble(origin)

    def _rows(self, source: Source) -> Rows:
        if source.kind == "captures":
            return self._captures(source)
        table = open_table(source, self.folder, self.sites)
        if source.kind == "searches":
            return read_searches(table, source, self.sites, self.found)
        return read_activity(table, source, self.found)

    def _captures(self, source: Source) -> Rows:
        kind = capture_format(source, self.folder, beside_traps=self.traps is not None)
        for key in source.keys.values.keys() & {*SECR_KEYS, *MARK_KEYS, *PROGRAM_KEYS} - set(_FORMAT_KEYS[kind]):
            self.found.problems.append(
                f"{source.keys.source}: '{source.keys.name(key)}' does not apply to captures with the format "
                f"\"{kind}\". Remove it, or set 'format'."
            )
        if kind == "table":
            return read_captures(
                open_table(source, self.folder, self.sites), source, self.sites, self.rules, self.found
            )
        self.converted = convert(source, kind, self.folder, self.traps, self.sites)
        table = self.converted.captures
        roles = ["individual", "time", "released", *(["site"] if "site" in table.frame else ["x", "y"])]
        source = replace(source, columns={role: [role] for role in roles}, date_format="number")
        return read_captures(table, source, self.sites, replace(self.rules, ids=self.rules.ids or "exact"), self.found)

    def _locate(self, rows: Rows) -> None:
        self.found.notes.extend(rows.table.notes)
        if rows.core.empty:
            self.found.notes.append(f"{rows.table.name}: has a header but no rows.")
        if "x" in rows.core and self.landscape is not None:
            place(rows, self.landscape, self.rules, self.found)
        elif "site" in rows.core and self.sites.known:
            self.sites.resolve(rows, self.rules.unknown_sites, self.found)

    def _assemble(self, origin: datetime | None) -> Records:
        rules, found = self.rules, self.found
        readable = "searches" not in self.tables or self.tables["searches"].core.time.notna().all()
        for rows in self.tables.values():
            rows.core = rows.core[rows.core.time.notna() & (rows.core.get("individual", True) != "")]
        searches = _typed("searches", self._searches())
        captures, individuals = None, pd.DataFrame(index=pd.Index([], name="individual", dtype=str))
        if "captures" in self.tables:
            rows = self.tables["captures"]
            if origin is not None:
                histories.join_nearest_search(rows, searches, found)
            if readable:
                searches = histories.match_searches(rows, searches, rules.unsearched, found)
            individuals = read_individuals(rows, rules, found)
            histories.drop_repeats(rows, rules.repeats, found)
            histories.end_at_losses(rows, rules.after_loss, found)
            captures = rows.core[list(_COLUMNS["captures"])]
            individuals = individuals.loc[captures.individual.unique()].rename_axis("individual")
        order = {site: position for position, site in enumerate(self.sites.known)}
        searches = searches.iloc[np.lexsort((searches.site.map(order).to_numpy(), searches.time.to_numpy()))]
        days = one_a_time(self.tables["activity"], searches, found) if "activity" in self.tables else None
        records = Records(
            _typed("captures", captures), individuals, _typed("searches", searches), _typed("activity", days), origin
        )
        self._review(records)
        return records

    def _searches(self) -> pd.DataFrame | None:
        """The table of searches, or what stands in for it."""
        if "searches" in self.tables:
            return one_each(self.tables["searches"], self.rules.repeated_searches, self.found)
        if "captures" not in self.tables:
            return None
        captures, sites = self.tables["captures"], list(self.sites.known)
        name = captures.table.name
        if self.converted and self.traps and self.traps.usage is not None:
            return self._usage(self.traps.usage, self.converted.occasions, self.traps.name)
        times = np.unique(self.converted.occasions if self.converted else captures.core.time)
        which = counted(len(times), "occasion") if self.converted else f"{counted(len(times), 'time')} with a capture"
        who = f"every site ({len(sites)})" if len(sites) > 1 else "the site"
        risk = " If fewer were, p is underestimated and movement may be biased." if len(sites) > 1 else ""
        self.found.notes.append(
            f"There is no table of searches, so {who} is assumed to have been searched, with equal effort, at each of "
            f"the {which} in {name}.{risk}"
        )
        if not self.converted:
            histories.note_stray_times(captures, self.found)
        return everywhere(times, sites, name)

    def _usage(self, usage: pd.DataFrame, occasions: pd.Series, name: str) -> pd.DataFrame:
        if occasions.index.max() >= usage.shape[1]:
            raise InputError(f"{name}: its usage covers fewer occasions than the captures have. Complete it.")
        usage = usage[[self.sites.match(site) is not None for site in usage.index]]
        check_count(len(occasions) * len(usage), name)
        searches = everywhere(occasions.to_numpy(), [str(self.sites.match(site)) for site in usage.index], name)
        searches["effort"] = usage.to_numpy().T[occasions.index].ravel()
        self.found.notes.append(f"{name}: the detectors' usage is the effort of the searches.")
        return searches[searches.effort > 0]

    def _review(self, records: Records) -> None:
        """Check the limits on time, and note gaps in the covariates of searches and days."""
        times = records.searches.time
        if len(times):
            name = self.tables["searches" if "searches" in self.tables else "captures"].table.name
            period = f"{records.unit}s, from {records.label(times.min())} to {records.label(times.max())},"
            mend = "Look for a mistyped time; or set 'date_format', or use a longer unit of time."
            limits.check(times.max() - times.min(), limits.TIME_SPAN, where=name, what=period, mend=mend)
            mend = "Round the times, for example to whole days."
            limits.check(times.nunique(), limits.SEARCH_TIMES, where=name, what="distinct times", mend=mend)
        for kind in ("searches", "activity"):
            if kind in self.tables:
                rows = self.tables[kind]
                for title, missing in rows.covariates.loc[rows.core.index].isna().items():
                    if missing.any():
                        self.found.notes.append(
                            f"{rows.where(rows.core[missing])}: '{title}' is missing in "
                            f"{counted(missing.sum(), 'row')}, so no formula can use it."
                        )


def _typed(kind: str, frame: pd.DataFrame | None) -> pd.DataFrame:
    """A table with the types that `Records` promises; empty for None."""
    frame = pd.DataFrame(columns=list(_COLUMNS[kind])) if frame is None else frame
    return frame.astype(_COLUMNS[kind]).reset_index(drop=True)
