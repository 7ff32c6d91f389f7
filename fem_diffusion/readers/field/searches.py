"""The table of searches: long or wide, or assumed."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.field.captures import NO, YES
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.rows import Roles, Rows
from fem_diffusion.readers.field.spec import Source
from fem_diffusion.readers.field.times import numbered
from fem_diffusion.readers.findings import Findings, counted, quoted
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import is_numeral


def read_searches(table: Table, source: Source, sites: SiteIds, found: Findings) -> Rows:
    """Rows with `site` and `effort`."""
    roles = Roles(table, source, found)
    if roles.named.get("site") == []:
        table = _at_every_site(roles, sites)
        roles = Roles(table, replace(source, columns=source.columns | {"site": ["site"]}), found)
    elif source.format != "long" and (wide := _unstack(roles, sites)) is not None:
        table, roles = wide, Roles(wide, replace(source, columns={}), found)
    elif source.format == "wide":
        raise InputError(
            f"{table.name}: is not a wide table. It needs a column of sites and one column a time, headed by a date "
            "or a number such as 3 or V3; or a column of times and one column a site."
        )
    stopped = Findings()
    with stopped.collecting():
        times = roles.times()
    with stopped.collecting():
        site = sites.cells(roles)
    stopped.raise_problems()
    return roles.rows({"site": site, "effort": _effort(table, roles, found)}, times)


def _at_every_site(roles: Roles, sites: SiteIds) -> Table:
    """A table that lists only times, with each row repeated for every site."""
    table, names = roles.table, list(sites.known) or ["any"]
    check_count(len(table.frame) * len(names), table.name)
    table.notes.append(f"{table.name}: names no sites, so each of its rows is a search of every site.")
    frame = table.frame.loc[table.frame.index.repeat(len(names))]
    return replace(table, frame=frame.assign(site=np.tile(np.array(names, dtype=object), len(table.frame))))


def _effort(table: Table, roles: Roles, found: Findings) -> np.ndarray:
    titles = roles.take("effort", required=False)
    if not titles:
        flag = table.find("searched", "visited", "surveyed") if "effort" not in roles.named else None
        if flag and table.frame[flag].str.lower().isin(NO).any():
            found.problems.append(
                f"{table.name}: '{flag}' seems to say that some of the rows were not searched. If so, set "
                f'columns = {{ effort = "{flag}" }}; if every row is a search, set columns = {{ effort = "" }}.'
            )
        elif close := roles.near_miss("effort"):
            table.notes.append(
                f"{table.name}: every search has effort 1, and '{close}' is a covariate. If it is the effort, set "
                f'columns = {{ effort = "{close}" }}.'
            )
        return np.ones(len(table.frame))
    cells = table.frame[titles[0]]
    words = cells.str.lower()
    effort = table.loose_numbers(titles[0]).mask(words.isin(YES), 1.0).mask(words.isin(NO), 0.0)
    if (wrong := ~(effort >= 0)).any():
        found.problems.append(
            f"{table.where(cells.index[wrong])}: the effort must be a number, 0 or more, not {quoted(cells[wrong])}. "
            "Correct it; 1 is a standard search."
        )
    return effort.mask(wrong, 1.0).to_numpy()


def _unstack(roles: Roles, sites: SiteIds) -> Table | None:
    """A wide table as a long one with the same row numbers, or None if it is not wide."""
    table = roles.table
    time, site, titles = roles.find("time"), roles.find("site"), list(table.frame)
    if (time and site and roles.source.format != "wide") or len(titles) < 2 or len(time) > 1 or len(site) > 1:
        return None
    by_site = {title: name for title in titles[1:] if (name := _site_heading(title, sites))}
    first = table.frame[titles[0]]
    lists_sites = any(sites.match(cell) for cell in first) or not sites.known
    if not site and by_site and (time or not lists_sites):
        fixed, role, across, headings = (time or titles)[0], "time", "site", by_site
    elif site or (lists_sites and not time):
        fixed, role, across = (site or titles)[0], "site", "time"
        headings = _time_headings([title for title in titles if title != fixed], roles.source)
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
    return replace(table, frame=frame, repeated=frozenset())


def _site_heading(title: str, sites: SiteIds) -> str | None:
    """The site that heads a column. R puts X before a name that starts with a digit."""
    return sites.match(title) or sites.match(re.sub(r"^(X|site[ _.]?)(?=\d)", "", title, flags=re.IGNORECASE))


def _time_headings(titles: list[str], source: Source) -> dict[str, str]:
    """The time that each heading stands for, without the headings that are not times."""
    bare = {title: re.sub(r"^X(?=\d)", "", title) for title in titles}
    starts_with_digit = {title: text for title, text in bare.items() if text[0].isdigit()}
    if source.date_format or any(dates.read_date(text) or is_numeral(text) for text in bare.values()):
        return {title: text for title, text in bare.items() if title in starts_with_digit or dates.read_date(text)}
    numbers = zip(titles, numbered(titles), strict=True)
    return {title: str(int(number)) for title, number in numbers if not np.isnan(number)}


def check_count(searches: int, name: str) -> None:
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
        found.problems.append(
            f"{rows.where(wrong)}: {counted(len(wrong), 'row')} with the site and time of an earlier row"
            f"{'' if rule else ', but other values'}, such as site '{wrong.site.iloc[0]}' at "
            f'{rows.written(wrong).iloc[0]}. Under [data], set repeated_searches = "sum" to add their effort, or '
            '"once" to keep the first.'
        )
    elif rule == "sum":
        searches["effort"] = searches.groupby(["time", "site"]).effort.transform("sum")
        found.notes.append(
            f"{rows.where(core[extra])}: added the effort of {counted(extra.sum(), 'row')} to the first search of the "
            "same site and time, whose covariates were kept."
        )
    else:
        found.notes.append(
            f"{rows.where(core[extra])}: dropped {counted(extra.sum(), 'repeat')} of a search. If each row is a "
            'further search, set repeated_searches = "sum" under [data].'
        )
    return searches[~extra]
