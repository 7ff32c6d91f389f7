"""What reading a study has to say, as sentences that also carry their weight and their possible mends as data."""

import copy
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from fem_diffusion.errors import Caution

Level = Literal["detail", "assumption", "warning", "problem"]
"""A detail is shown only by `check`. An assumption is shown with every result, and a warning among its warnings.
A problem stops the reading."""


@dataclass(frozen=True)
class Mend:
    """One way to settle a problem or a warning, by keys of the study file.

    Attributes:
        label: What it means, in words that can be offered as a choice.
        changes: The value for each dotted key, such as "data.unsearched" or "data.captures[2].columns".
        asks: What only the user can give, such as "metres". The one value in `changes` is then just an example.
    """

    label: str
    changes: Mapping[str, Any]
    asks: str | None = None

    def answered(self, value: Any) -> "Mend":
        """This mend with the user's value in place of the example, which may stand within a table."""
        ((key, example),) = self.changes.items()
        return Mend(self.label, {key: dict.fromkeys(example, value) if isinstance(example, Mapping) else value})

    def applied(self, tables: Mapping[str, Any]) -> dict[str, Any]:
        """A copy of a study file's tables with these keys set. A table or list that is there already is added to."""
        study = copy.deepcopy(dict(tables))
        for dotted, value in self.changes.items():
            *steps, last = re.findall(r"[^.\[\]]+", dotted)
            table: Any = study
            for step in steps:
                table = _table_at(table, step)
            if isinstance(table, list):  # a list of one file goes by the list's own key
                table = _table_at(table, "1")
            table[last] = _merged(table.get(last), value)
        return study


def _table_at(parent: Any, step: str) -> Any:
    """The table or the list of files under a key. A bare file name becomes a table, so that keys can go beside it."""
    at: Any = int(step) - 1 if isinstance(parent, list) else step
    child = parent[at] if isinstance(parent, list) else parent.setdefault(at, {})
    holds_columns = isinstance(child, dict) and bool(child) and all(isinstance(item, list) for item in child.values())
    if not isinstance(child, dict | list) or (holds_columns and step not in ("data", "landscape")):
        parent[at] = {"file": child}
    return parent[at]


def _merged(old: Any, new: Any) -> Any:
    if isinstance(old, dict) and isinstance(new, Mapping):
        return {**old, **new}
    if old is not None and isinstance(new, list):
        listed = old if isinstance(old, list) else [old]
        return [*listed, *(item for item in new if item not in listed)]
    return copy.deepcopy(new)


class Note(Caution):
    """A sentence about the input, usable as any string.

    Attributes:
        level: How much it matters.
        mends: The ways to settle it by keys of the study file; none if only the data can be corrected.
        column: The covariate that it is about, if it matters only where a formula uses that. For the kind
            "unused_column", it matters only where none does.
    """

    level: Level
    mends: tuple[Mend, ...]
    column: str | None

    def __new__(
        cls, text: str, level: Level, mends: Iterable[Mend] = (), kind: str = "input", column: str | None = None
    ) -> Self:
        note = super().__new__(cls, kind, text)
        note.level = level
        note.mends = tuple(mends)
        note.column = column
        return note

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), (str(self), self.level, self.mends, self.kind, self.column)


def problem(text: str, *mends: Mend, column: str | None = None) -> Note:
    """What stops the reading. Give it to `InputError`."""
    return Note(text, "problem", mends, column=column)


def warning(text: str, *mends: Mend, kind: str = "input", column: str | None = None) -> Note:
    """A reason to think that the input was misread."""
    return Note(text, "warning", mends, kind, column)


def assumption(text: str, *mends: Mend, column: str | None = None) -> Note:
    """What was taken for granted or left out without being asked for, and moves the estimates."""
    return Note(text, "assumption", mends, column=column)


def detail(text: str, *mends: Mend, column: str | None = None) -> Note:
    """How something was read, where there is little doubt or the user has chosen."""
    return Note(text, "detail", mends, column=column)


def rule_mends(key: str, **labels: str) -> list[Mend]:
    """A mend for each rule that a key under `[data]` may name, from the rules' labels."""
    return [Mend(label, {f"data.{key}": rule}) for rule, label in labels.items()]


def mends_of(sentence: str) -> tuple[Mend, ...]:
    """The mends of a problem, warning or note. A plain string has none."""
    return sentence.mends if isinstance(sentence, Note) else ()


def level_of(note: str) -> Level:
    """How much a note matters. A plain string is always shown."""
    return note.level if isinstance(note, Note) else "assumption"


def reworded(note: str, text: str) -> str:
    """The same note in other words. Its mends are dropped, as they belong to another study file."""
    return Note(text, note.level, (), note.kind, note.column) if isinstance(note, Note) else text


def warnings_among(notes: Iterable[str]) -> list[str]:
    """The notes that are warnings."""
    return [note for note in notes if level_of(note) == "warning"]


def shown(notes: Iterable[str]) -> list[str]:
    """The notes to print with a result, apart from the warnings: the assumptions, and a count of the details."""
    levels = [(note, level_of(note)) for note in notes]
    assumptions = [note for note, level in levels if level == "assumption"]
    details = sum(level == "detail" for _, level in levels)
    more = f"`check` lists {details} {'more ' * bool(assumptions)}note{'s' * (details > 1)} on how the files were read."
    return [*assumptions, more] if details else assumptions


def with_input_warnings(warnings: Iterable[str], notes: Iterable[str]) -> list[str]:
    """A result's own warnings, after those about its input that they do not pass on already."""
    own = list(warnings)
    return [*(note for note in warnings_among(notes) if not any(note in text for text in own)), *own]
