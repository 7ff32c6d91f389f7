"""Census counts: the table, long or wide, as one array of regular times by sites."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.census.times import census_times, regular_grid
from fem_diffusion.census.titles import (
    AXES,
    LIKELY_SITE,
    NAMES,
    drop_row_numbers,
    is_coordinate,
    row_numbers,
    without_ignored,
)
from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.readers.findings import at_rows, quoted
from fem_diffusion.readers.tables import TABLE_KEYS, Table, read_table
from fem_diffusion.readers.tables.cells import as_text, fold, is_numeral
from fem_diffusion.text import counted

REPEATS = {"max": "the largest", "sum": "their sum", "mean": "their mean", "error": ""}
_TOTALS = ("total", "totals", "sum", "all", "allsites", "grandtotal")


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts at regular times, as `read_counts` and the simulators give them.

    Attributes:
        sites: The sites' names, in order of first appearance.
        times: Evenly spaced, in the table's own unit. A census that no site had is a row of gaps.
        values: `values[t, j]` is the count of `sites[j]` at `times[t]`. NaN is a gap.
        name: How messages refer to the table.
        notes: Every assumption made in reading it.

    Example:
        >>> counts = fd.census.read_counts({"year": [2001, 2002], "A": [5, 7], "B": [9, 8]})
        >>> counts.sites, counts.step
        (('A', 'B'), 1.0)
    """

    sites: tuple[str, ...]
    times: np.ndarray
    values: np.ndarray
    name: str = "the counts"
    notes: tuple[str, ...] = ()

    @property
    def step(self) -> float:
        """The time from one census to the next."""
        return float(self.times[1] - self.times[0])

    def to_frame(self) -> pd.DataFrame:
        """The counts as a long table.

        Returns:
            The columns `site, time, count`, without the gaps.

        Example:
            >>> fd.census.read_counts({"year": [2001, 2002], "A": [5, 7], "B": [9, 8]}).to_frame().shape
            (4, 3)
        """
        site, time = np.nonzero(~np.isnan(self.values.T))
        whole = (self.times % 1 == 0).all()
        times = self.times.astype(int) if whole else self.times
        return pd.DataFrame({"site": np.array(self.sites)[site], "time": times[time], "count": self.values[time, site]})


def read_counts(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    sites: Sequence[str] | None = None,
    repeated: str = "max",
    signed: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Counts:
    """Read a table of counts. An empty cell, NA or an absent row is a gap, never a zero.

    Args:
        source: A file or a DataFrame: long (`site, time, count`), or wide with a column for each site or for each
            time. `Counts` are handed back as they are.
        columns: The table's own titles for "site", "time" and "count".
        where: Keeps the rows with given values, as in `{"species": "greg"}`.
        sites: Keeps these sites, in this order.
        repeated: How rows for the same site and time are joined: "max", "sum", "mean" or "error".
        signed: Whether to admit negative values, such as deviations from a mean.
        options: The keys of any table, such as `sheet`, `decimal` and `missing_values`.

    Returns:
        The `Counts`, with a note on each assumption.

    Example:
        >>> table = {"colony": ["A", "A", "B"], "year": [2001, 2002, 2002], "nests": [5, 7, 8]}
        >>> fd.census.read_counts(table).values.tolist()
        [[5.0, nan], [7.0, 8.0]]
    """
    if isinstance(source, Counts):
        return source
    columns = dict(columns or {})
    options = dict(options or {})
    _check_names("repeated", [repeated], REPEATS)
    _check_names("columns", columns, NAMES)
    _check_names("options", options, (*TABLE_KEYS, "date_format", "dayfirst"))
    table, filters = _filtered(_table(source, columns, options), where or {})
    rows = _long_rows(table, columns, filters, options)
    rows = _without_total(table, rows) if sites is None else _chosen(table, rows, [as_text(site) for site in sites])
    _check_signs(table, rows, signed)
    order = list(dict.fromkeys(rows["site"] if sites is None else map(as_text, sites)))
    return _arranged(table, _joined(table, rows.dropna(subset="count"), repeated), order)


def read_classes(source: Any, by: str, **reading: Any) -> dict[str, Counts]:
    """The counts of each species or stage in the column `by`. `reading` holds the keywords of `read_counts`."""
    table = _table(source, reading.get("columns") or {}, reading.get("options") or {})
    where = reading.get("where") or {}
    title = table.column(by, mend="Name the column of species or stages.")
    others = {name: value for name, value in where.items() if table.find(name) != title}
    names = {name.casefold(): name for name in _filtered(table, where)[0].ids(title)}
    rest = {key: value for key, value in reading.items() if key != "where"}
    return {name: read_counts(table, where=others | {title: name}, **rest) for name in names.values()}


def _table(source: Any, columns: Mapping[str, str], options: Mapping[str, Any]) -> Table:
    expect = [*columns.values(), *(name for names in NAMES.values() for name in names)]
    table = read_table(source, name="the counts", options=options, expect=expect, topic=("count", "census"))
    return without_ignored(table)


def _check_names(option: str, given: Any, known: Any) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"{option}: '{name}' is not known. {suggest(str(name), known)}")


def _filtered(table: Table, where: Mapping[str, Any]) -> tuple[Table, list[str]]:
    """The rows that have the wanted values, and the columns that chose them."""
    frame = table.frame
    titles = []
    for name, wanted in where.items():
        title = table.column(name, mend="Correct 'where'.")
        values = [as_text(value) for value in (wanted if isinstance(wanted, list | tuple | set) else [wanted])]
        folded = frame[title].str.casefold()
        for value in values:
            if not (folded == value.casefold()).any():
                raise InputError(
                    f"{table.name}: no row has {title} = '{value}'. {suggest(value, frame[title].unique())}"
                )
        frame = frame[folded.isin([value.casefold() for value in values])]
        titles.append(title)
    return replace(table, frame=frame, notes=list(table.notes)), titles


def _long_rows(table: Table, columns: dict[str, str], filters: list[str], options: dict[str, Any]) -> pd.DataFrame:
    """The columns site, time and count, indexed by the row that each came from."""
    site, time, count = (
        table.column(columns[role], mend="Correct 'columns'.") if role in columns else table.find(*names)
        for role, names in NAMES.items()
    )
    if table.frame.empty:
        raise InputError(f"{table.name}: has no rows. Give a table of site, time and count.")
    if time and row_numbers(table) not in (site, time, count):
        drop_row_numbers(table)
    others = [title for title in table.frame if title not in (site, time, *filters)]
    if time and count and not site and (site := table.find(*LIKELY_SITE)):
        table.notes.append(f"{table.name}: took '{site}' as the site.")
    if site and time:
        count = count or _only_column(table, others)
        parts = {"site": table.ids(site), "time": census_times(table, time, options, site)}
        return pd.DataFrame({**parts, "count": table.numbers(count, missing=True)})
    placed = any(fold(title) in map(fold, AXES["lat"]) for title in others)
    if time and others and not placed and (count is None or (count.casefold() == "n" and len(others) > 2)):
        times = census_times(table, time, options)
        table.notes.append(f"{table.name}: read as a wide table, with the sites {listing(others)}.")
        return _stacked(table, others, [{"site": title, "time": times} for title in others])
    years = {title: text for title in others if is_numeral(text := title.lstrip("XxYyTt_ "))}
    if not time and len(years) > 2:
        names = table.ids(site or _guessed_site(table, [title for title in others if title not in years]))
        table.notes.append(f"{table.name}: read as a wide table, with the times {listing(years, 4)}.")
        header = Table(table.name, pd.DataFrame({"time": list(years.values())}, index=[1] * len(years)))
        return _stacked(table, list(years), [{"site": names, "time": at} for at in header.numbers("time")])
    raise _no_column(table, "site" if time else "time")


def _no_column(table: Table, role: str) -> InputError:
    return InputError(
        f"{table.name}: has no column '{role}'. {suggest(role, table.frame)} Name it under 'columns' "
        f"(--column {role}=NAME)."
    )


def _guessed_site(table: Table, titles: list[str]) -> str:
    """The likeliest column of sites. One of measurements or coordinates is never taken."""
    ranks = {}
    for title in titles:
        cells = table.frame[title].map(str)
        words = not all(map(is_numeral, cells))
        untitled = title == row_numbers(table)
        if untitled or (not is_coordinate(title) and (words or cells.str.isdecimal().all())):
            ranks[title] = (table.find(*LIKELY_SITE) == title, cells.is_unique, words, not untitled)
    if not ranks:
        raise _no_column(table, "site")
    best = max(ranks, key=ranks.__getitem__)
    table.notes.append(f"{table.name}: took '{best}' as the site. To choose another column, give --column site=NAME.")
    return best


def _without_total(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, less those of a "site" that is the total of the others."""
    named = [site for site in rows["site"].unique() if fold(site) in _TOTALS]
    if len(named) != 1 or rows["site"].nunique() < 3:
        return rows
    own = (rows["site"] == named[0]).to_numpy()
    total, summed = (part.groupby("time")["count"].sum(min_count=1) for part in (rows[own], rows[~own]))
    known = pd.concat([total, summed], axis=1).dropna().to_numpy()
    if not len(known) or np.isclose(known[:, 0], known[:, 1], rtol=1e-3).mean() < 0.8:
        return rows
    table.notes.append(f"{table.name}: left out '{named[0]}', which is the sum of the sites.")
    return rows[~own]


def _only_column(table: Table, others: list[str]) -> str:
    if len(others) != 1:
        return table.column("count", mend="Name it under 'columns' (--column count=NAME).")
    table.notes.append(f"{table.name}: took '{others[0]}' as the count.")
    return others[0]


def _stacked(table: Table, titles: list[str], labels: list[dict[str, Any]]) -> pd.DataFrame:
    """A wide table's cells as rows."""
    if twice := table.repeated.intersection(titles):
        raise InputError(f"{table.name}: more than one column is called {quoted(twice)}. Rename or join them.")
    pairs = zip(titles, labels, strict=True)
    return pd.concat([pd.DataFrame({**label, "count": table.numbers(title, missing=True)}) for title, label in pairs])


def _chosen(table: Table, rows: pd.DataFrame, sites: list[str]) -> pd.DataFrame:
    known = rows["site"].unique()
    for site in sites:
        if site not in known:
            raise InputError(f"{table.name}: has no site '{site}'. {suggest(site, known)}")
    return rows[rows["site"].isin(sites)]


def _check_signs(table: Table, rows: pd.DataFrame, signed: bool) -> None:
    """Refuse negative counts. Even among signed values, one negative number alone is a code for a gap."""
    negative = rows["count"][rows["count"] < 0]
    code = negative.nunique() == 1 and negative.iloc[0] % 1 == 0
    if len(negative) and (code or not signed):
        raise InputError(
            f"{table.where(negative.index)}: a count cannot be negative, as {quoted(map(as_text, negative), 3)} is. "
            "Correct it, or if it marks a missing count, empty the cell or list it under 'missing_values'."
        )
    if len(negative):
        table.notes.append(f"{table.name}: has negative values, so they are taken as deviations, not as counts.")


def _joined(table: Table, rows: pd.DataFrame, repeated: str) -> pd.DataFrame:
    """One row for each site and time."""
    twice = rows[rows.duplicated(["site", "time"], keep=False)]
    if twice.empty:
        return rows
    cases = twice[["site", "time"]].drop_duplicates()
    example = f"site '{cases['site'].iloc[0]}' at {cases['time'].iloc[0]:g}"
    start = f"{table.name}, {at_rows(twice.index, 8)}: {counted(len(cases), 'count')} given more than once ({example})"
    if repeated == "error":
        raise InputError(f"{start}. Remove the extra rows, or set 'repeated' to max, sum or mean.")
    if repeated == "max" and (title := _telling_column(table, rows, twice)):
        raise InputError(
            f"{start}, in rows that differ in '{title}' ({quoted(table.frame[title])}). Choose one with 'where' "
            f"(--where {title}=VALUE), or set 'repeated' to sum or mean to join them."
        )
    table.notes.append(f"{start}; took {REPEATS[repeated]}. The option 'repeated' chooses max, sum, mean or error.")
    return rows.groupby(["site", "time"], sort=False, as_index=False).agg({"count": repeated})


def _telling_column(table: Table, rows: pd.DataFrame, twice: pd.DataFrame) -> str | None:
    """The column, such as a species or a stage, whose few levels explain why most of the rows are repeats."""
    if 2 * len(twice) < len(rows) or not rows.index.is_unique:
        return None
    repeats = twice.duplicated(["site", "time"]).sum()
    for title in table.frame:
        cells = table.frame[title].loc[twice.index]
        few = 4 * cells.nunique() < len(twice) and not all(map(is_numeral, cells.unique()))
        if few and 4 * twice.assign(level=cells).duplicated(["site", "time", "level"]).sum() < repeats:
            return str(title)
    return None


def _arranged(table: Table, rows: pd.DataFrame, order: list[str]) -> Counts:
    present = set(rows["site"])
    if empty := [site for site in order if site not in present]:
        table.notes.append(f"{table.name}: no count at all for {quoted(empty)}.")
    _check_spellings(table, order)
    times, position = regular_grid(table.name, rows["time"].to_numpy())
    if len(times) * len(order) > limits.TABLE_CELLS:
        raise InputError(
            f"{table.name}: {len(order):,} sites at {len(times):,} times are too many. Check the site and time columns."
        )
    values = np.full((len(times), len(order)), np.nan)
    values[position, pd.Index(order).get_indexer(rows["site"])] = rows["count"]
    if gaps := int(np.isnan(values).sum()):
        table.notes.append(
            f"{table.name}: {gaps:,} of the {values.size:,} counts ({len(order)} sites, times {times[0]:g} to "
            f"{times[-1]:g} in steps of {times[1] - times[0]:g}) are missing. They are gaps, not zeros."
        )
    return Counts(tuple(order), times, values, table.name, tuple(dict.fromkeys(table.notes)))


def _check_spellings(table: Table, sites: list[str]) -> None:
    usual: dict[str, str] = {}
    for site in sites:
        if (first := usual.setdefault(site.casefold(), site)) != site:
            table.notes.append(
                f"{table.name}: '{first}' and '{site}' are kept as two sites. If they are one, spell them alike."
            )
