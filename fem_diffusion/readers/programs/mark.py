"""Program MARK's .inp files: a history, one count a group, any covariates, then a semicolon."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing
from fem_diffusion.notes import warning
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.findings import at_rows, quoted
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.programs.converted import RESERVED, Converted, covariate_names, occasion_times
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import as_text
from fem_diffusion.readers.tables.grid import check_size
from fem_diffusion.text import counted

_COUNT = re.compile(r"[+-]?\d{1,12}", re.ASCII)
_COMMENT = re.compile(r"/\*.*?(?:\*/|\Z)", re.DOTALL)
_SETTING = re.compile(
    r"(?:^|(?<=;))\s*+(glabel\s*\(|proc\s|time\s+interval|icovariates|strata\s*=)[^;]*;", re.IGNORECASE
)
"""A statement of MARK's own input, which some files keep above the histories."""
_DEATHS = re.compile(r"known.?fate|recover(y|ies)|\bLDLD|burnham model|nest survival", re.IGNORECASE)


@dataclass(frozen=True)
class _Record:
    row: int
    history: str
    values: list[str]


def is_inp(text: str) -> bool:
    """Whether the start of a file looks like MARK's input."""
    first = _SETTING.sub("", _COMMENT.sub(" ", text)).lstrip().partition("\n")[0][:2000]
    return bool(re.fullmatch(r"[0-9A-Za-z.]{2,}([ \t]+-?\d[\d.]*+)+\s*;\s*", first))


def read_inp(text: str, name: str, keys: Keys, sites: Sequence[str], notes: list[str]) -> Converted:
    """One row a capture, with a new id for each animal that a count stands for."""
    records = _records(text, name)
    comments = " ".join(_COMMENT.findall(text))
    vouched = "intervals" in keys.values
    settings = " ".join(statement[0] for statement in _SETTING.finditer(_COMMENT.sub(" ", text)))
    keys = _with_settings(keys, settings, len(records[0].history), name, notes)
    factor, groups = _groups(records, f"{settings} {comments}", name, keys)
    taken = (*RESERVED, factor)
    covariates = covariate_names(keys.names("covariates"), len(records[0].values) - len(groups), name, taken)
    times = occasion_times(keys, len(records[0].history), name)
    searched = _searched(records, name)
    counts = [[int(value) for value in record.values[: len(groups)]] for record in records]
    seen = [[(at, state) for at, state in enumerate(record.history) if state not in "0."] for record in records]
    total = sum(len(captures) * sum(map(abs, row)) for captures, row in zip(seen, counts, strict=True))
    limits.check(total, limits.TABLE_ROWS, where=name, what="captures", mend="Check the counts after the histories.")
    check_size(name, total, 5 + len(covariates))
    histories = [[at for at, _ in captures] for captures in seen if captures]
    _question_recoveries(histories, len(times), comments, name, notes, vouched=vouched)
    if unseen := [record.row for record, captures in zip(records, seen, strict=True) if not captures]:
        notes.append(f"{name}, {at_rows(unseen)}: skipped histories without a capture.")
    site_of = _states({state for captures in seen for _, state in captures}, name, keys, sites)
    labels = [as_text(time) for time in times]
    rows = []
    numbers = []
    animal = 0
    for record, captures, row in zip(records, seen, counts, strict=True):
        for group, count in zip(groups, row, strict=True):
            for _ in range(abs(count) if captures else 0):
                animal += 1
                for at, state in captures:
                    released = "0" if count < 0 and at == captures[-1][0] else "1"
                    rows.append(
                        (str(animal), labels[at], site_of[state], released, group, *record.values[len(groups) :])
                    )
                    numbers.append(record.row)
    columns = ["individual", "time", "site", "released", factor, *covariates]
    frame = pd.DataFrame(rows, index=numbers, columns=columns, dtype=object)
    notes.append(
        f"{name}: read as a MARK file of live recaptures, with {counted(animal, 'animal')} and {len(times)} occasions"
        + (f", and the groups {quoted(groups, 10)} as the covariate '{factor}'" if len(groups) > 1 else "")
        + (f", and the covariates {quoted(covariates, 10)}." if covariates else ".")
        + ("" if "intervals" in keys.values else " One occasion is one unit of time; 'intervals' changes that.")
    )
    frame = frame if len(groups) > 1 else frame.drop(columns=factor)
    return Converted(Table(name, frame, notes, decimal=".", factors=frozenset([factor])), pd.Series(times)[searched])


def _with_settings(keys: Keys, settings: str, length: int, name: str, notes: list[str]) -> Keys:
    """The keys, with the groups' labels and the intervals that the file states, where they give none."""
    kind = re.search(r"etype\s*=\s*(\w+)", settings, re.IGNORECASE)
    if kind and kind[1].lower() not in ("live", "cjs", "multistrata", "popan", "pradel", "jolly", "closed", "huggins"):
        raise InputError(
            f"{name}: is of MARK's type '{kind[1]}', which the model does not describe. It takes live recaptures."
        )
    stated: dict[str, object] = {}
    labels = {
        int(at): label.strip() for at, label in re.findall(r"glabel\s*\(\s*(\d{1,3})\s*\)\s*=([^;]*)", settings, re.I)
    }
    if labels:
        stated["groups"] = [labels.get(at) or str(at) for at in range(1, max(labels) + 1)]
    spaced = re.search(r"time\s+interval((?:\s+\d*\.?\d+)+)\s*;", settings, re.IGNORECASE)
    if spaced and "intervals" not in keys.values:
        stated["intervals"] = [float(gap) for gap in spaced[1].split()][: length - 1]
        notes.append(f"{name}: the times between occasions are those of its line 'time interval'.")
    return Keys(stated | keys.values, None, path=keys.path, source=keys.source, problems=keys.problems)


def _records(text: str, name: str) -> list[_Record]:
    """The histories, all of one length and with one number of values."""

    def blank(comment: re.Match[str]) -> str:
        if len(comment[0]) < 4 or not comment[0].endswith("*/"):
            line = text.count("\n", 0, comment.start()) + 1
            raise InputError(f"{name}, row {line}: the comment that opens here is never closed. End it with */.")
        return " " + "\n" * comment[0].count("\n")

    bare = _SETTING.sub(lambda setting: "\n" * setting[0].count("\n"), _COMMENT.sub(blank, text))
    *statements, rest = bare.split(";")
    limits.check(len(statements), limits.TABLE_ROWS, where=name, what="histories", mend="Join equal ones by a count.")
    records = []
    line = 1
    for statement in [*statements, rest]:
        if words := statement.split():
            records.append(_Record(line + statement.count("\n", 0, statement.index(words[0])), words[0], words[1:]))
        line += statement.count("\n")
    if not records:
        raise InputError(f"{name}: holds no histories. Each needs a line such as: 10110 1;")
    if rest.strip():
        raise InputError(f"{name}, row {records[-1].row}: the history does not end with a semicolon. Add one.")
    occasions, values = pd.Series([(len(record.history), len(record.values)) for record in records]).mode().iloc[0]
    faults = {
        "the history may hold only digits, letters and dots": lambda r: not re.fullmatch("[0-9A-Za-z.]+", r.history),
        f"the history does not have the {occasions} occasions of the others": lambda r: len(r.history) != occasions,
        f"expected {max(values, 1)} values after the history, then a semicolon": lambda r: (
            len(r.values) != max(values, 1)
        ),
    }
    found = {cause: [record.row for record in records if is_wrong(record)] for cause, is_wrong in faults.items()}
    if problems := [f"{name}, {at_rows(rows)}: {cause}. Correct the line." for cause, rows in found.items() if rows]:
        raise InputError(*problems)
    return records


def _groups(records: list[_Record], comments: str, name: str, keys: Keys) -> tuple[str, list[str]]:
    """The name of the groups' covariate, and its level for each column of counts."""
    factor = "group"
    given = keys.values.get("groups")
    if isinstance(given, Mapping) and len(given) == 1 and next(iter(given)) not in RESERVED:
        factor = str(next(iter(given)))
        levels = keys.table("groups", None).names(factor)
    elif isinstance(given, list | tuple):
        levels = keys.names("groups")
    else:
        count = keys.whole("groups", 1, 1000) or _count_groups(records, comments, name, keys)
        named = dict(re.findall(r"group\s?(\d+)\s?[=:]\s?(\w+)", comments, re.IGNORECASE))
        levels = [named.get(str(group), str(group)) for group in range(1, count + 1)]
        levels = levels if len(set(levels)) == count else [str(group) for group in range(1, count + 1)]
    if not levels or len(levels) > len(records[0].values):
        raise InputError(f"{name}: its rows hold {len(records[0].values)} values, which does not suit 'groups'.")
    if wrong := [record.row for record in records if not all(map(_COUNT.fullmatch, record.values[: len(levels)]))]:
        raise InputError(
            f"{name}, {at_rows(wrong)}: expected {counted(len(levels), 'whole count')} after the history. "
            "Correct the line, or set 'groups'."
        )
    return factor, levels


def _count_groups(records: list[_Record], comments: str, name: str, keys: Keys) -> int:
    """How many of the values are counts, where the file leaves no doubt."""
    columns = list(zip(*(record.values for record in records), strict=True))
    if (covariates := keys.names("covariates")) is not None:
        return max(1, len(columns) - len(covariates))
    whole = next((at for at, column in enumerate(columns) if not all(map(_COUNT.fullmatch, column))), len(columns))
    if whole <= 1:
        return 1
    stated = re.search(r"\b(\d{1,3}) groups?\b|\bgroups ?= ?(\d{1,3})\b", comments, re.IGNORECASE)
    if stated and 1 <= int(stated[1] or stated[2]) <= whole:
        return int(stated[1] or stated[2])
    filled = (np.array(columns[:whole], dtype=np.int64) != 0).cumsum(axis=0)
    if (single := np.flatnonzero((filled == 1).all(axis=1))).size and single[-1] > 0:
        return int(single[-1]) + 1
    if (filled[-1] > 0).all() and (filled[-2] == 0).any():
        return whole
    raise InputError(
        f"{name}: the {whole} whole numbers after each history could be counts of groups or covariates. Beside the "
        'file\'s name, set groups = 1, or name them, as in groups = { sex = ["male", "female"] }.'
    )


def _question_recoveries(
    histories: list[list[int]], length: int, comments: str, name: str, notes: list[str], *, vouched: bool
) -> None:
    """Stop at the layout LDLD, in which every second place is a death: never first, and never followed by anything.

    A few live histories can look so by chance. They are read, with a note, if the user has `vouched` for them.
    """
    fits = length % 2 == 0 and all(at % 2 == 0 for places in histories for at in (places[0], *places[:-1]))
    said = _DEATHS.search(comments)
    kinds = {tuple(places) for places in histories}
    what = f"{name}: looks like a file with dead recoveries or known fates (LDLD), which the model does not describe."
    if fits and (said or (len(histories) > 4 and length > 2)) and not vouched:
        raise InputError(
            f"{what} If all its {length} places are live captures, set intervals = 1 beside the file's name."
        )
    if fits and (said or (len(kinds) > 2 and length > 2)):
        notes.append(
            warning(
                f"{what} All its {length} places were read as occasions of live capture. If every second one is a "
                "death, the estimates are wrong."
            )
        )
    elif said:
        notes.append(
            warning(f"{name}: its comments say '{said[0]}', but it was read as live recaptures. Check that it is.")
        )


def _searched(records: list[_Record], name: str) -> np.ndarray:
    """Which occasions were searched. A dot says that one was not, which must then hold for every animal at large."""
    codes = np.array([record.history for record in records], dtype=bytes).view("S1").reshape(len(records), -1)
    dots = codes == b"."
    at_large = np.logical_or.accumulate(~dots & (codes != b"0"), axis=1)
    searched = (at_large & ~dots).any(axis=0) | ~dots.any(axis=0)
    if (wrong := (dots & at_large & searched).any(axis=1)).any():
        raise InputError(
            f"{name}, {at_rows(records[at].row for at in np.flatnonzero(wrong))}: a dot marks an occasion as not "
            "searched, but it was for other animals. Here a search applies to all: write 0, or use a table of searches."
        )
    return searched


def _states(states: set[str], name: str, keys: Keys, sites: Sequence[str]) -> dict[str, str]:
    """The site of each letter of the histories."""
    given = keys.table("states", None)
    named = {state: names[0] for state in list(given.values) if (names := given.names(state))}
    if len(states) == 1 and not named and len(sites) == 1:
        return dict.fromkeys(states, sites[0])
    if states == {"1"} and not named and sites:
        raise InputError(
            f"{name}: its histories name no site, but the map has {len(sites)} ({listing(sites, 5)}). Use a map with "
            'one site, or set states = { 1 = "SITE" } beside the file\'s name.'
        )
    known = {site.casefold() for site in sites}
    if sites and (unknown := sorted(state for state in states if state not in named and state.casefold() not in known)):
        raise InputError(
            f"{name}: the states {quoted(unknown, 10)} are not sites of the map ({listing(sites, 5)}). Beside the "
            f"file's name, give each its site: states = {{ {toml.line(unknown[0], sites[0])}, ... }}."
        )
    return {state: named.get(state, state) for state in states}
