"""The table of searches: long or wide, or assumed."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.notes import assumption, detail, rule_mends
from fem_diffusion.readers.field.calendar import rounded
from fem_diffusion.readers.field.effort import read_effort
from fem_diffusion.readers.field.flags import drop_undone
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.positions import read_places
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.field.times import time_headings
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import NO
from fem_diffusion.text import counted

_REPEATS = rule_mends("repeated_searches", sum="Add up their effort", once="Keep the first")


def read_searches(table: Table, source: Source, sites: SiteIds, found: Findings) -> Rows:
    """Rows with `effort`, and `site` or else `x` and `y`."""
    roles = Roles(table, source, found)
    drop_undone(roles)
    if roles.named.get("site") == [] and not roles.named.get("x"):
        roles = at_every_site(roles, sites, "a search")
    elif source.format != "long" and not _is_ranged(roles) and (wide := unstack(roles, sites)) is not None:
        roles = Roles(wide, replace(source, columns={}), found)
    elif source.format == "wide":
        raise InputError(
            f"{table.name}: is not a wide table. It needs a column of sites and one column a time, headed by a date "
            "or a number such as 3 or V3; or a column of times and one column a site."
        )
    stopped = Findings()
    with stopped.collecting():
        times = roles.periods() if _is_ranged(roles) else roles.times()
    with stopped.collecting():
        places = read_places(roles, sites, exact=False)
    stopped.raise_problems()
    effort = read_effort(roles, found)
    return roles.rows(places | {"effort": effort}, times)


def at_every_site(roles: Roles, sites: SiteIds, what: str) -> Roles:
    """The roles in a table that lists only times, once each row is repeated for every site."""
    table = roles.table
    source = roles.source
    names = list(sites.known) or ["any"]
    check_count(len(table.frame) * len(names), table.name)
    table.notes.append(f"{table.name}: names no sites, so each of its rows is {what} of every site.")
    frame = table.frame.loc[table.frame.index.repeat(len(names))]
    table = replace(table, frame=frame.assign(site=np.tile(np.array(names, dtype=object), len(table.frame))))
    repeated = Roles(table, replace(source, columns=source.columns | {"site": ["site"]}), roles.found)
    repeated.used = roles.used
    return repeated


def _is_ranged(roles: Roles) -> bool:
    """Whether each row gives a first and a last time, and no single one."""
    named = bool(roles.named.get("start") or roles.named.get("end"))
    return named or (not roles.find("time") and bool(roles.find("start") and roles.find("end")))


def each_day(rows: Rows, every: float | None, found: Findings) -> None:
    """Turn each range of one file into searches, `every` so long from its first time to its last."""
    if not rows.ranged:
        if every is not None:
            found.problems.append(f"{rows.table.name}: 'every' needs a first and a last time in each row. Remove it.")
        return
    core = rows.core.dropna(subset="start")
    if len(wrong := core[core.time < core.start]):
        found.problems.append(
            f"{rows.where(wrong)}: the range ends ({quoted(rows.written(wrong))}) before it starts. Correct the times."
        )
    rows.core = core = core[core.time >= core.start]
    counts = np.floor((core.time - core.start) / (every or 1) + 1e-9) + 1
    check_count(counts.sum(), rows.table.name)
    step = rows.repeat(counts.to_numpy(int))
    times = rounded(rows.core.start + step * (every or 1), rows.times.dated)
    rows.core = rows.core.assign(time=times, moment=times).drop(columns="start")
    unit = "day" if rows.times.dated else "time unit"
    found.assume(
        f"{rows.table.name}: each row has a first and a last time, and was read as one search every "
        f"{unit if every in (None, 1) else f'{every:g} {unit}s'}, from the one to the other: "
        f"{counted(len(times), 'search', 'searches')}. 'every' beside the file's name sets the step. If they are "
        "traps that stay open, name the file as data.traps in place of data.searches."
    )


def unstack(roles: Roles, sites: SiteIds) -> Table | None:
    """A wide table as a long one with the same row numbers, or None if it is not wide."""
    table = roles.table
    time = roles.find("time")
    site = roles.find("site")
    titles = [title for title in table.frame if title not in table.ignored]
    if (
        (time and (site or roles.find("x")) and roles.source.format != "wide")
        or len(titles) < 2
        or len(time) > 1
        or len(site) > 1
    ):
        return None
    by_site = {title: name for title in titles[1:] if (name := _site_heading(title, sites))}
    first = table.frame[titles[0]]
    lists_sites = any(sites.match(cell) for cell in first) or not sites.known
    if not site and by_site and (time or not lists_sites):
        fixed = (time or titles)[0]
        role = "time"
        across = "site"
        headings = by_site
    elif site or (lists_sites and not time):
        fixed = (site or titles)[0]
        role = "site"
        across = "time"
        headings = time_headings([title for title in titles if title != fixed], roles.source)
    else:
        return None
    headings.pop(fixed, None)
    if not headings:
        return None
    if repeated := table.repeated.intersection(headings):
        raise InputError(f"{table.name}: more than one column is headed {quoted(repeated)}. Join them into one.")
    cells = table.frame[list(headings)].to_numpy()
    codes, unique = pd.factorize(cells.ravel())
    unused = [cell.lower() in NO or cell.lower() in ("", "na", "-", ".") or not cell.strip("0.,") for cell in unique]
    down, along = np.nonzero(~np.array(unused, dtype=bool)[codes].reshape(cells.shape))
    check_count(len(down), table.name)
    columns = {
        role: table.frame[fixed].to_numpy()[down],
        across: np.array(list(headings.values()), dtype=object)[along],
        "effort": cells[down, along],
    }
    ignored = [title for title in titles if title != fixed and title not in headings]
    table.notes.append(
        f"{table.name}: read as a wide table of effort, with the {role}s in '{fixed}' and one column a {across} "
        f"('{next(iter(headings))}' is {across} {next(iter(headings.values()))}). Empty cells, NA and 0 are no search."
        + (f" Ignored the columns {quoted(ignored, 20)}." if ignored else "")
    )
    frame = pd.DataFrame(columns, index=table.frame.index[down], dtype=object)
    return replace(table, frame=frame, repeated=frozenset(), ignored=frozenset())


def _site_heading(title: str, sites: SiteIds) -> str | None:
    """The site that heads a column. R puts X before a name that starts with a digit."""
    return sites.match(title) or sites.match(re.sub(r"^(X|site[ _.]?)(?=\d)", "", title, flags=re.IGNORECASE))


def check_count(searches: float, name: str) -> None:
    """Refuse more searches than the limit."""
    limits.check(searches, limits.SEARCHES, where=name, what="searches", mend="Use fewer sites or times.")


def everywhere(times: np.ndarray, sites: Sequence[str], name: str) -> pd.DataFrame:
    """A search of every site at every one of the times."""
    check_count(len(times) * len(sites), name)
    site = np.tile(np.array(sites, dtype=object), len(times))
    return pd.DataFrame({"time": np.repeat(times, len(sites)), "site": site, "effort": 1.0})


def one_each(rows: Rows, rule: str | None, found: Findings) -> pd.DataFrame:
    """The searches with their covariates, one a time and site."""
    core = rows.core
    searches = core[["time", "site", "effort"]].join(rows.covariates)
    extra = searches.duplicated(["time", "site"])
    if not extra.any():
        return searches
    differing = extra & ~searches.duplicated()
    if rule == "error" or (rule is None and differing.any()):
        wrong = core[extra if rule else differing]
        found.refuse(
            f"{rows.where(wrong)}: {counted(len(wrong), 'row')} with the site and time of an earlier row"
            f"{'' if rule else ', but other values'}, such as site '{wrong.site.iloc[0]}' at "
            f'{rows.written(wrong).iloc[0]}. Under [data], set repeated_searches = "sum" to add their effort, or '
            '"once" to keep the first.',
            *_REPEATS,
        )
    elif rule == "sum":
        searches["effort"] = searches.groupby(["time", "site"]).effort.transform("sum")
        found.notes.append(
            f"{rows.where(core[extra])}: added the effort of {counted(extra.sum(), 'row')} to the first search of the "
            "same site and time, whose covariates were kept."
        )
    else:
        found.notes.append(
            (detail if rule else assumption)(
                f"{rows.where(core[extra])}: dropped {counted(extra.sum(), 'repeat')} of a search. If each row is a "
                'further search, set repeated_searches = "sum" under [data].',
                *_REPEATS,
            )
        )
    return searches[~extra]
