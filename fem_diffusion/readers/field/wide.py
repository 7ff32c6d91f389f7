"""Captures with one row an animal and one column a time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.notes import problem
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.rows import Roles
from fem_diffusion.readers.field.times import time_headings
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.tables.cells import MISSING, NO, YES
from fem_diffusion.text import counted


def unstack_captures(roles: Roles, sites: SiteIds) -> tuple[Roles, list[str]]:
    """The roles in the table with one row a capture, and the times that headed its columns. A long table stays."""
    table = roles.table
    source = roles.source
    long = roles.find("time") and (roles.find("site") or roles.find("x"))
    if source.format == "table" or (source.format is None and long):
        return roles, []
    fixed = {title for role in ("individual", "site", "released", "dead") for title in roles.find(role)}
    headings = time_headings([title for title in table.frame if title not in fixed | table.ignored], source)
    if len(headings) < 2:
        if source.format == "wide":
            raise InputError(
                problem(
                    f"{table.name}: is not a wide table. It needs one row an animal, and one column a time, headed by "
                    "a date or a number such as 3 or V3. If it has no header, set header = false.",
                    table.mend("It has no header", header=False),
                )
            )
        return roles, []
    if source.format is None and not _holds_histories(table.frame[list(headings)].head(200), sites):
        return roles, []
    if repeated := table.repeated.intersection(headings):
        raise InputError(f"{table.name}: more than one column is headed {quoted(repeated)}. Join them into one.")
    cells = table.frame[list(headings)].to_numpy()
    blank, caught = _read_cells(cells, roles, sites)
    down, along = np.nonzero(caught)
    frame = table.frame.drop(columns=list(headings)).iloc[down]
    frame = frame.assign(time=np.array(list(headings.values()), dtype=object)[along])
    columns = source.columns | {"time": ["time"]}
    if not roles.find("individual"):
        own = "unnamed" in frame and table.frame["unnamed"].is_unique
        frame["individual"] = frame["unnamed"] if own else frame.index.astype(str).astype(object)
        table.notes.append(f"{table.name}: has no column of ids, so each row is an animal of its own.")
    if not _only_flags(cells[caught]):
        frame = frame.rename(columns={"site": "site_column"}).assign(site=cells[down, along])
        columns |= {"site": ["site"]}
    elif not roles.find("site") and not roles.find("x"):
        frame["site"] = _only_site(table.name, sites)
    for title in roles.find("released"):  # An animal that was caught again had been released.
        frame[title] = frame[title].mask(frame.index.duplicated(keep="last"), "yes")
    for title in roles.find("dead"):
        frame[title] = frame[title].mask(frame.index.duplicated(keep="last"), "")
    unseen = (~caught.any(axis=1)).sum()
    table.notes.append(
        f"{table.name}: read as one row an animal and one column a time ('{next(iter(headings))}' is the first of "
        f"{len(headings)}), with {counted(len(frame), 'capture')}. Empty cells, NA and 0 are no capture."
        + (f" Left out {counted(int(unseen), 'row')} without any." if unseen else "")
    )
    # Where zeros stand for no capture, a column without even those was not searched.
    searched = ~blank.all(axis=0) if (~blank & ~caught).any() else np.ones(len(headings), dtype=bool)
    listed = list(np.array(list(headings.values()), dtype=object)[searched])
    return Roles(replace(table, frame=frame), replace(source, columns=columns), roles.found), listed


def _holds_histories(cells: pd.DataFrame, sites: SiteIds) -> bool:
    """Whether most cells are sites, yes, no or empty, unlike measurements in columns such as wing1 and wing2."""
    words = MISSING | YES | NO
    return (
        not sites.known
        or cells.map(lambda cell: cell.lower() in words or bool(sites.match(cell))).mean(axis=None) > 0.7
    )


def _read_cells(cells: np.ndarray, roles: Roles, sites: SiteIds) -> tuple[np.ndarray, np.ndarray]:
    """Which cells are empty, and which are captures."""
    codes, unique = pd.factorize(cells.ravel())
    blank = np.array([cell.lower() in MISSING and cell not in sites.known for cell in unique], dtype=bool)
    denial = np.array([cell.lower() in NO or not cell.strip("0.,") for cell in unique], dtype=bool) & ~blank
    doubtful = [cell for cell in unique[denial] if sites.match(cell)]
    if doubtful and not blank.any() and denial.sum() == len(doubtful):
        raise InputError(
            f"{roles.table.name}: {quoted(doubtful)} is a site of the map, and may also stand for no capture. If it "
            f"means no capture, set {toml.line('missing_values', doubtful[:1])} beside the file's name; else rename "
            "the site."
        )
    if doubtful:
        roles.table.notes.append(f"{roles.table.name}: {quoted(doubtful)} is a site, and so counts as a capture.")
    caught = ~blank & (~denial | np.isin(unique, doubtful))
    return blank[codes].reshape(cells.shape), caught[codes].reshape(cells.shape)


def _only_flags(cells: np.ndarray) -> bool:
    """Whether the cells say only that the animal was caught, and not where."""
    words = {cell.lower() for cell in pd.unique(cells)}
    return len(words) <= 1 and words <= YES


def _only_site(name: str, sites: SiteIds) -> str:
    if len(sites.known) > 1:
        raise InputError(
            f"{name}: its cells say whether an animal was caught, but not where, and the map has {len(sites.known)} "
            "sites. Write the site in each cell, or add a column 'site' if each animal was only ever caught in one."
        )
    return next(iter(sites.known), "site")
