"""When and where animals could be caught: the searches and the traps' openings, as listed or as assumed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.readers.field import openings, rounds
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.field.searches import check_count, everywhere, one_each
from fem_diffusion.readers.field.spec import DataSpec
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.programs.converted import Converted
from fem_diffusion.text import counted


@dataclass(frozen=True, eq=False)
class Schedule:
    """Makes the searches and the openings of a study from its tables."""

    spec: DataSpec
    tables: dict[str, Rows]
    sites: SiteIds
    converted: Converted | None
    found: Findings

    def traps(self) -> pd.DataFrame | None:
        """The table of openings, or what stands in for it."""
        if "traps" in self.tables:
            listed = openings.one_at_a_time(self.tables["traps"], self.found)
            return openings.without_outages(listed, self.tables["traps"].outages, self.sites, self.found)
        if "traps" not in self.spec.assumed or "captures" not in self.tables:
            return None
        captures = self.tables["captures"]
        length = self.spec.rules.open_for
        if self.converted:
            return self._occasions_as_openings(self.converted, length)
        searched = set(self.tables["searches"].core.site) if "searches" in self.tables else set()
        sites = self._free_sites(searched, "traps")
        times = self._times_with_a_capture(sites)
        since = self.tables["releases"].core.time.min() if "releases" in self.tables else None
        span = "all the time" if length is None else f"for {length:g} before each check"
        self.found.assume(
            f"There is no table of openings, so {self._who(sites)} is assumed to be a trap that was open {span}, "
            f"and was emptied at each of the {counted(len(times), 'time')} with a capture in "
            f"{captures.table.name}. If traps were closed in between, the rate of capture is underestimated; if "
            "they were open after the last catch, list the openings."
        )
        return openings.always_open(
            times, sites, since=since, length=length, dated=captures.times.dated, name=captures.table.name
        )

    def searches(self, traps: pd.DataFrame) -> pd.DataFrame | None:
        """The table of searches, or what stands in for it."""
        if "searches" in self.tables:
            return one_each(self.tables["searches"], self.spec.rules.repeated_searches, self.found)
        if "captures" not in self.tables or (self.spec.has_traps and "searches" not in self.spec.assumed):
            return None
        if self.converted and self.converted.usage is not None:
            return self._usage(self.converted)
        name = self.tables["captures"].table.name
        sites = self._free_sites(set(traps.site), "searches")
        if self.spec.rules.rounds:
            return rounds.searches_by_round(self.tables["captures"], self.spec.rules.rounds, sites, self.found)
        if not self.converted:
            rounds.question_assumed_times(self.tables["captures"], self.spec.rules, self.found)
        times = np.unique(self.converted.occasions) if self.converted else self._times_with_a_capture(sites)
        which = counted(len(times), "occasion") if self.converted else f"{counted(len(times), 'time')} with a capture"
        if self.tables["captures"].listed_times:
            which = f"{counted(len(times), 'time')} that head a column"
        risk = " If fewer were, p is underestimated and movement may be biased." if len(sites) > 1 else ""
        self.found.assume(
            f"There is no table of searches, so {self._who(sites)} is assumed to have been searched, with equal "
            f"effort, at each of the {which} in {name}.{risk}"
        )
        return everywhere(times, sites, name)

    def _who(self, sites: list[str]) -> str:
        if len(sites) < len(self.sites.known):
            return f"every other site ({len(sites)})"
        return f"every site ({len(sites)})" if len(sites) > 1 else "the site"

    def _free_sites(self, listed: set[str], kind: str) -> list[str]:
        """The sites that "all" stands for: those that the other table does not list."""
        sites = [site for site in self.sites.known if site not in listed]
        if listed and not sites:
            raise InputError(
                f'{self.tables["captures"].table.name}: {kind} = "all" stands for the sites that the other table '
                f"does not list, and there are none. Give a table of {kind}, or remove the key."
            )
        return sites

    def _times_with_a_capture(self, sites: list[str]) -> np.ndarray:
        cores = [self.tables[kind].core for kind in ("captures", "encounters") if kind in self.tables]
        times = [core.time[core.site.isin(sites)] for core in cores]
        return np.unique(np.concatenate([*times, self.tables["captures"].listed_times]))

    def _occasions_as_openings(self, converted: Converted, length: float | None) -> pd.DataFrame:
        name = converted.captures.name
        if converted.usage is None:
            checks = everywhere(np.unique(converted.occasions), list(self.sites.known), name)
        else:
            checks = self._usage(converted)
        span = "since the occasion before it, within a session" if length is None else f"for {length:g}"
        self.found.assume(
            f"{name}: each occasion is the emptying of traps that had been open {span}. To give another length, "
            "set 'open_for' under [data]."
        )
        return openings.before_checks(checks, converted.opened(length), dated=False)

    def _usage(self, converted: Converted) -> pd.DataFrame:
        """`time, site, effort` from the usage of the detectors."""
        assert converted.usage is not None
        usage = converted.usage
        check_count(len(usage), converted.captures.name)
        usage = usage.assign(site=usage.site.map({site: self.sites.match(site) for site in set(usage.site)}))
        return usage[usage.site.notna() & (usage.effort > 0)]
