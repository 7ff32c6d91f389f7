"""Columns that play no role, judged by what they hold: could one of them change the answer?

Each question looks at one kind of contents, and returns a warning with the key that would use the column.
"""

import difflib
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fem_diffusion.notes import Mend, Note, warning
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.field import clocks, dates
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.field.times import as_days
from fem_diffusion.readers.findings import counted, quoted
from fem_diffusion.readers.tables.cells import NO, YES, fold, number
from fem_diffusion.readers.tables.units import time_unit_of

_LOSS = re.compile(
    r"\bdead|\bdied|death|mort(?!a?r)|kill|remov|collected|\bkept|\bfate|euthan|\btot\b|muert|kuol", re.I
)
_BY_CHANCE = 0.005
"""A value marks an animal's end if chance would put it only in last rows less often. More gives false alarms."""
_MOST_LEVELS = 12


@dataclass(frozen=True, eq=False)
class Unused:
    """One such column, in a file whose times are on the study's axis."""

    rows: Rows
    title: str
    hours_kept: bool
    """Whether the study's searches or traps have times of day."""

    @property
    def cells(self) -> pd.Series:
        """Its text, indexed as `rows.core`."""
        return self.of(self.title)

    def of(self, title: str) -> pd.Series:
        """Any column's text, indexed as `rows.core`; "" where missing."""
        table = self.rows.table
        return table.frame[title].mask(table.missing(title), "").reset_index(drop=True).iloc[self.rows.core.index]

    @property
    def numbers(self) -> pd.Series:
        """Its numbers, NaN elsewhere."""
        cells = self.cells
        return cells.map({cell: number(cell) for cell in cells.unique()}).astype(float)

    def warn(self, what: str, *mends: Mend, partner: str | None = None, **keys: object) -> Note:
        """The warning that says `what`. `keys` would use the column, and stand beside the file's name."""
        table = self.rows.table
        if keys:
            lines = " and ".join(toml.line(key, value) for key, value in keys.items())
            what += f" To use it, set {lines} beside the file's name."
            mends = (table.mend(f"Use '{self.title}': {lines}", **keys), *mends)
        titles = [self.title] if partner is None else [self.title, partner]
        text = f"{table.name}: {what} If it does not matter, set {toml.line('ignore', titles)}."
        ignore = table.mend(f"'{self.title}' does not matter", ignore=titles)
        return warning(text, *mends, ignore, kind="unused_column", column=self.title)


def question_unused(rows: Rows, *, hours_kept: bool) -> list[Note]:
    """At most one warning for each of a file's spare columns."""
    notes = []
    for title in rows.spare if len(rows.core) else ():
        column = Unused(rows, title, hours_kept)
        answers = (question(column) for question in _QUESTIONS)
        if note := next(filter(None, answers), None):
            notes.append(note)
    return notes


def _hours(column: Unused) -> Note | None:
    """Times of day, where whole days would give another answer."""
    rows = column.rows
    roles = [role for role in ("start", "end", "time") if role in rows.columns]
    dated = {role: rows.columns[role][0] for role in roles}
    near = [role for role, date in dated.items() if clocks.named_alike(date, column.title)]
    near = near or [role for role, date in dated.items() if clocks.follows(rows.table, date, column.title)]
    # Nearly any small whole numbers could be hours, so numerals need a name or a place that speaks for them.
    padded = column.cells.str.fullmatch(r"0\d\d\d").any()
    numerals = clocks.names_a_clock(column.title) or padded or (bool(near) and not column.numbers.isin(range(25)).all())
    seconds = clocks.read_clocks(rows.table, column.title, numerals=numerals)
    if seconds is None or not _hours_matter(column, seconds[rows.core.index]):
        return None
    role = next(iter(near or [role for role in roles if len(rows.columns[role]) == 1] or roles))
    what = f"'{column.title}' holds times of day ({quoted(column.cells, 2)}), which are not used."
    return column.warn(what, columns={role: [*rows.columns[role], column.title]})


def _hours_matter(column: Unused, seconds: np.ndarray) -> bool:
    rows = column.rows
    if rows.kind not in ("captures", "searches", "encounters") or column.hours_kept or "count" in rows.core:
        return True
    hours = seconds / 3600
    overnight = (hours < 4).any() and (hours > 18).any() and not ((hours > 9) & (hours < 16)).any()
    who = "individual" if "individual" in rows.core else "site"
    visits = rows.core.filter([who, "site", "time"]).assign(hour=hours).drop_duplicates()
    twice = visits.drop_duplicates(["individual", "site", "time"]) if who == "individual" else visits
    return bool(overnight or twice.duplicated([who, "time"]).any())


def _dates(column: Unused) -> Note | None:
    """Other dates within the field work: of a release, a recapture, the end of a visit, or an outage."""
    rows = column.rows
    readings = as_days(column.cells)
    if not readings or np.isfinite(readings[0]).sum() < (column.cells != "").sum() / 2:
        return None
    role = next(role for role in ("time", "end", "start") if role in rows.columns)
    what = f"'{column.title}' holds dates ({quoted(column.cells[column.cells != ''], 2)})"
    if not rows.times.dated:
        if any(np.nanstd(days - rows.core.time) <= 0.5 for days in readings):
            return None
        what += (
            f", but the times are the numbers in '{rows.times.column}', whose intervals are not the days between them."
        )
        return column.warn(what, columns={role: column.title})
    own = _own_days(rows)
    for days in map(np.floor, readings):
        known = np.isfinite(days)
        within = (days >= np.nanmin(own)) & (days <= np.nanmax(own) + 1)
        if any((days == each)[known].all() for each in own) or not within.any():
            return None
    if rows.kind != "traps":
        return column.warn(f"{what} other than the rows' own, which are not used.", columns={role: column.title})
    others = [title for title in rows.spare if as_days(column.of(title))]
    at = others.index(column.title)
    if at % 2:  # the one before it spoke for both
        return None
    if at + 1 == len(others):
        return column.warn(f"{what} within the openings, which count as unbroken.", columns={role: column.title})
    outage = {"closed_from": others[: len(others) // 2 * 2 : 2], "closed_until": others[1::2]}
    what += (
        f" within the openings, as does '{others[at + 1]}'. If they mark an outage, the traps count as open during it."
    )
    return column.warn(what, partner=others[at + 1], columns=outage)


def _own_days(rows: Rows) -> list[np.ndarray]:
    """The dates that a row gives already: its own, that of its field day, and that of its animal's first capture."""
    index = rows.core.index
    days = rows.times.values // dates.DAY
    own = [days[index], days[index] + np.floor(rows.core.time) - np.floor(rows.core.moment)]
    if rows.ranged:
        own.append(days[len(days) // 2 :][index])
    if "individual" in rows.core:
        own.append(pd.Series(own[0], index).groupby(rows.core.individual).transform("min"))
    return [np.asarray(each) for each in own]


def _rival_count(column: Unused) -> Note | None:
    """Whole numbers that could be the number of animals."""
    rows = column.rows
    values = column.numbers
    if "count" in rows.named or not ((values >= 0) & (values % 1 == 0)).all():
        return None
    by_name = fold(re.sub(r"\s*\(.*\)", "", column.title)) in map(fold, ALIASES["count"])
    if "individual" in rows.core and by_name and (values > 1).any() and fold(column.title) not in ("number", "total"):
        return column.warn(
            f"each row counts as one animal, whatever '{column.title}' says. If the marks were shared by batches, list "
            "the batches under data.releases; the captures are then batch, time, site and count."
        )
    if "count" not in rows.columns or (values == rows.core["count"]).all():
        return None
    count = rows.core["count"]
    # A part or a total of the count: never above it, or never below, and on its scale.
    bounded = (values <= count).all() or (values >= count).all()
    alike = values.sum() >= count.sum() / 50 and values.sum() <= count.sum() * 50
    related = len(values) < 6 or count.nunique() == 1 or (values.nunique() > 1 and values.corr(count) > 0.3)
    if not (by_name or (bounded and alike and related)):
        return None
    what = (
        f"the animals are counted by '{rows.columns['count'][0]}' ({count.sum():,.0f} in all), but '{column.title}' "
        f"({values.sum():,.0f}) could be the count too."
    )
    confirm = rows.table.mend(f"The count is '{rows.columns['count'][0]}'", columns={"count": rows.columns["count"][0]})
    return column.warn(what, confirm, columns={"count": column.title})


def _losses(column: Unused) -> Note | None:
    """A value after which no animal is ever caught again, as one that means dead or kept."""
    rows = column.rows
    if "individual" not in rows.core or rows.named & {"released", "dead"}:
        return None
    core = rows.core.sort_values(["individual", "time"])
    cells = column.cells[core.index].str.casefold()
    last = core.time == core.groupby("individual").time.transform("max")
    of_release = _resembles(column.title, "released")
    named = of_release or bool(_LOSS.search(re.sub(r"[\W_]+", " ", column.title)))
    alive = YES if of_release else NO
    levels = cells[~cells.isin(cells[~last]) & core.released].value_counts().index.drop("", errors="ignore")
    fatal = [level for level in levels if _LOSS.search(level)]
    if cells.nunique() <= _MOST_LEVELS:
        rarer = [level for level in levels if (cells == level).mean() <= 0.5 and not (named and level in alive)]
        fatal += [level for level in rarer if named or _chance_of_last(core, last, cells == level) < _BY_CHANCE]
    if named and not fatal and cells.nunique() > 1:  # some of them are caught again, which needs a rule too
        fatal = list(cells.value_counts().index.drop("", errors="ignore")[-1:])
    if not fatal:
        return None
    written = [str(cell) for cell in column.cells[core.index][cells.isin(fatal)].unique()]
    keys: dict[str, object] = {"columns": {"dead": column.title}}
    if not (set(fatal) <= YES and cells.isin(YES | NO | {""}).all()):
        keys["dead_values"] = written
    what = (
        f"'{column.title}' is {quoted(written)} in {counted(cells.isin(fatal).sum(), 'row')}, which may mean dead or "
        "kept. Those animals count as released, and if they were not, mortality is overestimated."
    )
    return column.warn(what, **keys)


def _chance_of_last(core: pd.DataFrame, last: pd.Series, marked: pd.Series) -> float:
    """That of as many other rows being their animals' last. It is 1 unless the value is new to some animal."""
    again = core.individual.duplicated()
    if not (marked & again).any():
        return 1.0
    # The later a capture, the likelier it is to be the last, so each is compared with others that are no earlier.
    chance = 1.0
    for _, times in core.time[marked].groupby(again):
        others = core.time[~marked & (again == again[times.index[0]])].sort_values()
        later = np.arange(len(others), 0, -1)
        shares = np.append(last[others.index].to_numpy()[::-1].cumsum()[::-1] / later, 1.0)
        chance *= shares[np.searchsorted(others, times)].prod()
    return float(chance)


def _species(column: Unused) -> Note | None:
    """Several species in one table."""
    names = column.cells[column.cells != ""].unique()
    if column.rows.kind != "captures" or fold(column.title) not in ("species", "taxon") or len(names) < 2:
        return None
    select = {column.title: str(names[0])}
    what = (
        f"holds several species ({quoted(names)}), which are read as one study. To keep one, set "
        f"{toml.line('select', select)} beside the file's name. To let them differ, give a formula a random effect, "
        "such as (1 | species)."
    )
    keep = (column.rows.table.mend(f"Keep only {name}", select={column.title: str(name)}) for name in names[:20])
    note = column.warn(what, *keep)
    return Note(note, "assumption", note.mends, note.kind, note.column)


def _openings(column: Unused) -> Note | None:
    """The start or the length of each row, in a table of searches."""
    names = {fold(name) for role in ("start", "end", "duration") for name in ALIASES[role]} - {"duration"}
    if column.rows.kind != "searches" or fold(column.title) not in names:
        return None
    if clocks.read_clocks(column.rows.table, column.title, numerals=column.numbers.max() > 99) is not None:
        return None
    return column.warn(
        f"with the column '{column.title}', its rows look like the openings of traps. A search is an instant, however "
        "long a trap was open. To model traps that stay open, name the file as data.traps (site, start, end) in place "
        "of data.searches."
    )


def _effort(column: Unused) -> Note | None:
    """How long or how hard a site was searched, or how long a trap was open."""
    rows = column.rows
    if rows.kind not in ("searches", "traps") or "effort" in {*rows.columns, *rows.named}:
        return None
    values = column.numbers
    unit = time_unit_of(column.title)
    spent = unit in ("minute", "hour") or fold(column.title) == "duration"
    varies = values.nunique() > 1 and (values >= 0).all()
    if not (_resembles(column.title, "effort") or (spent and varies and rows.kind == "searches")):
        return None
    what = f"every row has effort 1, and '{column.title}' is only a covariate, though it may be the effort."
    return column.warn(what, columns={"effort": column.title})


def _resembles(title: str, role: str) -> bool:
    return role in fold(title) or bool(difflib.get_close_matches(role, [fold(title)], cutoff=0.8))


_QUESTIONS = (_hours, _openings, _dates, _rival_count, _species, _losses, _effort)
