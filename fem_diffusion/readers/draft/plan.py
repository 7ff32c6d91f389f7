"""The study file as the answers build it up, and the two kinds of question that every part asks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fem_diffusion.readers.draft.contents import Column
from fem_diffusion.readers.draft.guesses import Guess, guess_tables
from fem_diffusion.readers.draft.questions import NONE, Free, Interview, Question
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.readers.tables.cells import fold

LANDSCAPE_PARTS = ("habitats", "sites", "tracks", "stream", "rasters")
DATA_PARTS = ("captures", "releases", "searches", "traps", "encounters", "activity", "covariates")


@dataclass(frozen=True)
class Needed:
    """A value that only the user can give. The study file says NEEDED in its place, and so does not load."""

    stand_in: Any
    """What a trial uses instead, to get the counts and the next questions."""


@dataclass(eq=False)
class Entry:
    """A file in one part of the study, with the keys beside its name."""

    id: str
    """What the ids of the questions about it begin with, such as "sites" or "captures2"."""
    item: Item
    keys: dict[str, Any] = field(default_factory=dict)
    roles: dict[str, list[str]] = field(default_factory=dict)
    """The columns that play each role, whether or not the study file has to name them."""

    @property
    def value(self) -> Any:
        """Its value in the study file: just the name, if it needs no keys."""
        keys = self.item.keys | self.keys
        return keys if len(keys) > 1 else keys["file"]

    @property
    def taken(self) -> list[str]:
        """The columns that have a role."""
        return [title for titles in self.roles.values() for title in titles]

    def name_columns(self, role: str, titles: list[str]) -> None:
        """Write a role's columns into the study file. With none, that no column plays it."""
        self.roles[role] = titles
        self.keys.setdefault("columns", {})[role] = titles if len(titles) > 1 else "".join(titles)

    def set_constant(self, role: str, value: Any) -> None:
        """Give a role one value for all rows, in a column that the file does not have."""
        title = role if self.item.contents.table.find(role) is None else f"{role} of all"
        self.keys.setdefault("constants", {})[title] = value
        self.name_columns(role, [title])
        del self.roles[role]


@dataclass(eq=False)
class Plan:
    """A study file before it is put into words."""

    items: list[Item]
    folder: Path
    interview: Interview
    parts: dict[str, list[Entry]] = field(default_factory=dict)
    """By their key in the study file, such as "sites" or "captures"."""
    landscape: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    """The further keys of these two tables."""
    lacking: dict[str, str] = field(default_factory=dict)
    """What each part must hold for which there is no file."""

    def __post_init__(self) -> None:
        self.guesses = guess_tables(self.items)

    @property
    def unused(self) -> list[Item]:
        """The items that no part uses."""
        used = [entry.item for entries in self.parts.values() for entry in entries]
        return [item for item in self.items if item not in used]

    @property
    def unused_tables(self) -> list[Guess]:
        """The guesses at those that could hold field work."""
        return [self.guesses[item] for item in self.unused if item.has_rows]

    @property
    def unused_names(self) -> list[str]:
        """The names of the unused items, each with the reason if it could not be used."""
        used = {entry.item.name for entries in self.parts.values() for entry in entries}
        named = (
            item.problem if item.name in item.problem else f"{item.name}: {item.problem}".removesuffix(": ")
            for item in self.unused
            if item.name not in used
        )
        return list(dict.fromkeys(named))

    def first(self, part: str) -> Entry | None:
        """The first file of a part, if it has any."""
        return next(iter(self.parts.get(part, [])), None)

    def add(self, part: str, item: Item, **keys: Any) -> Entry:
        """Add a file to a part."""
        entries = self.parts.setdefault(part, [])
        entries.append(Entry(f"{part}{len(entries) + 1}" if entries else part, item, keys))
        return entries[-1]

    def ask_files(
        self,
        part: str,
        text: str,
        items: Iterable[Item],
        guess: list[Item] | str,
        words: Mapping[str, str],
        *,
        sure: bool = False,
        likely: int = 1,
    ) -> list[Item] | str:
        """The files of a part, or the one of `words` that stands in for them.

        A guess at one file with the part's own name is sure, unless more than one is `likely` to hold such records.
        """
        guessed = [] if isinstance(guess, str) else guess
        named: dict[str, Item] = {}
        for item in [*guessed, *items]:
            named.setdefault(item.name, item)
        choices = {name: item.summary for name, item in named.items()} | dict(words)
        default = guess if isinstance(guess, str) else "+".join(item.name for item in guess)
        sure = sure or ([fold(item.title) for item in guessed] == [part] and likely <= 1)
        answer = self.interview.ask_several(Question(part, text, choices, default, several=True, sure=sure))
        return [named[name] for name in answer if name in named] or answer[0]

    def ask_columns(
        self,
        entry: Entry,
        key: str,
        text: str,
        guess: list[str] | str | None,
        words: Mapping[str, str] | None = None,
        *,
        free: Free | None = None,
        several: bool = False,
        sure: bool | None = None,
        among: list[str] | None = None,
    ) -> list[str] | str | None:
        """A file's columns for a role or key; or the word or free answer in their place; or None for no answer.

        By default all columns are on offer, and a guess is sure only if the column has the role's own name.
        """
        contents = entry.item.contents
        guess = guess or None
        default = "+".join(guess) if isinstance(guess, list) else guess
        titles = [title for title in contents.columns if title not in contents.headings] if among is None else among
        choices = {title: _examples(contents.columns[title]) for title in titles}
        choices |= {word: meaning for word, meaning in (words or {}).items() if word not in choices}
        if sure is None:
            sure = isinstance(guess, list) and list(map(fold, guess)) == [key]
        text = text.replace("{file}", entry.item.name)
        question = Question(f"{entry.id}.{key}", text, choices, default, free, several, entry.item.table, sure)
        answer = self.interview.ask_several(question)
        if not answer:
            return None
        return answer if all(title in contents.columns for title in answer) else answer[0]

    def set_role(self, entry: Entry, role: str, answer: list[str] | str | None) -> None:
        """Give a role its columns, or none. A guess that the reader shares is not written, so that its checks stay."""
        if answer is None:
            entry.keys.setdefault("columns", {})[role] = Needed("")
            return
        titles = [] if answer == NONE else list(answer)
        usual = entry.item.contents.usual(role, entry.id.rstrip("0123456789"))
        is_confirmed = f"{entry.id}.{role}" in self.interview.answered and titles != [role]
        entry.roles[role] = titles
        if titles != usual or is_confirmed:
            entry.name_columns(role, titles)

    def tables(self) -> dict[str, Any]:
        """The tables `landscape` and `data` of the study file."""
        landscape = {part: self._value(part) for part in LANDSCAPE_PARTS if part in self.parts} | self.landscape
        data = {part: self._value(part) for part in DATA_PARTS if part in self.parts} | self.data
        return {"landscape": landscape, "data": data} if landscape else {"data": data}

    def _value(self, part: str) -> Any:
        first, *others = entries = self.parts[part]
        if part == "rasters":
            return {entry.id: entry.value for entry in entries}
        if not others:
            return first.value
        if part in ("sites", "tracks"):  # These files share one set of keys.
            return first.item.keys | first.keys | {"file": [entry.item.keys["file"] for entry in entries]}
        return [entry.value for entry in entries]


def _examples(column: Column) -> str:
    """A column's first values, and how many it has."""
    values = column.cells.unique()
    first = ", ".join(value[:20] for value in values[:3])
    return f"{first}, ... ({len(values):,} different)" if len(values) > 3 else first
