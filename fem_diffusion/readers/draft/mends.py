"""A problem or warning of the readers as a question, whose choices are its mends."""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fem_diffusion.notes import Mend, level_of, mends_of
from fem_diffusion.readers.draft.questions import NONE, NUMBER, TEXT, Free, Question, as_number
from fem_diffusion.readers.keys import is_number
from fem_diffusion.readers.tables.cells import as_text

LEAVE = "leave"
SKIP = "skip"
_MOST_SENTENCES = 3
_HARMLESS = ("every", "background")
"""Keys that drop and change no record. A best guess that sets only these stands in until the user answers."""


@dataclass(frozen=True, eq=False)
class Doubt:
    """One or more sentences of the readers that have the same ways out."""

    id: str
    sentences: Sequence[str]
    mends: Mapping[str, list[Mend]]
    """By the name of the choice."""

    def question(self, id: str) -> Question:
        """The question, under `id`."""
        choices = {name: mends[0].label for name, mends in self.mends.items()}
        choices[LEAVE] = "leave it: I will see to it myself"
        free = None
        if (asking := self._asking()) is not None:
            takes_number = is_number(setting(asking[0])[1])
            free = Free(asking[0].asks or "another number", (NUMBER if takes_number else TEXT).accepts)
        return Question(id, joined(self.sentences), choices, self._default(), free)

    def _default(self) -> str | None:
        """A mend that changes no record, or else the first. One that asks for a value has only an example."""
        name = next((name for name, mends in self.mends.items() if _is_harmless(mends[0])), next(iter(self.mends)))
        return None if self.mends[name][0].asks and not _is_harmless(self.mends[name][0]) else name

    def _asking(self) -> list[Mend] | None:
        """The mends that take a value of the user's own: one that asks for it, or else one that sets a number."""
        own = [mends for mends in self.mends.values() if len(mends[0].changes) == 1]
        numeric = [mends for mends in own if setting(mends[0])[0] == self.id and is_number(setting(mends[0])[1])]
        return next(iter([mends for mends in own if mends[0].asks] or numeric), None)

    def chosen(self, answer: str) -> list[Mend]:
        """The mends that an answer stands for."""
        if answer == LEAVE or answer in self.mends:
            return self.mends.get(answer, [])
        asking = self._asking() or []
        return [mend.answered(as_number(answer) if is_number(setting(mend)[1]) else answer) for mend in asking]

    @property
    def has_harmless_default(self) -> bool:
        """Whether the default may be tried before the user has agreed."""
        return any(_is_harmless(mends[0]) for mends in self.mends.values())


def joined(sentences: Sequence[str]) -> str:
    """The first few sentences, with a count of the others."""
    rest = len(sentences[_MOST_SENTENCES:])
    return " ".join([*sentences[:_MOST_SENTENCES], *([f"There are {rest} more."] if rest else [])])


def _is_harmless(mend: Mend) -> bool:
    return all(key.rpartition(".")[2] in _HARMLESS for key in mend.changes)


def _for_each_file(mend: Mend, tables: Mapping[str, Any]) -> Mend:
    """A mend of a table that is stacked from several files, as one of them all."""
    changes: dict[str, Any] = {}
    for key, value in mend.changes.items():
        section, part, *rest = key.split(".", 2)
        files = tables.get(section, {}).get(part)
        numbers = [f"[{at + 1}]" for at in range(len(files))] if rest and isinstance(files, list) else [""]
        changes |= {".".join([section, part + number, *rest]): value for number in numbers}
    return replace(mend, changes=changes)


def _is_in_study_file(key: str) -> bool:
    """A table that the readers have made themselves, such as the searches of tracks, has no key."""
    return key.startswith(("data.", "landscape."))


def setting(mend: Mend) -> tuple[str, Any]:
    """The id of the key or role that a mend sets first, such as "unsearched" or "captures2.count", and its value."""
    key, value = next(iter(mend.changes.items()))
    id = re.sub(r"\[1\]|[\[\]]", "", key.partition(".")[2])
    if id.endswith(".columns") and isinstance(value, Mapping) and value:
        role, value = next(iter(value.items()))
        id = f"{id}.{role}"
    return id.replace(".columns.", ".").replace(".skip_rows", ".bad_rows"), value


def _spelt(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "+".join(map(_spelt, value))
    if isinstance(value, Mapping):
        return _spelt(list(value.values()))
    return as_text(value) or NONE


def _choice(mend: Mend, question_id: str, others: Sequence[Mend]) -> str:
    """A mend's value if it sets the question's own key; or else the key that it sets."""
    id, value = setting(mend)
    if id.endswith(".bad_rows"):
        return SKIP
    is_only_one = [setting(other)[0] for other in others].count(id) == 1
    if id.endswith(".ignore"):
        return "ignore"
    if id == question_id:
        return _spelt(value)
    key = id.rpartition(".")[2]
    return key if is_only_one and not isinstance(value, str) else f"{key}={_spelt(value)}"


def _open_mends(sentence: str, tables: Mapping[str, Any], asked: Container[str]) -> list[Mend]:
    """A sentence's mends that would change the study. Of a problem's, those that undo an answer come last."""
    mends = [mend for mend in mends_of(sentence) if mend.changes and all(map(_is_in_study_file, mend.changes))]
    mends = [_for_each_file(mend, tables) for mend in mends]
    mends = [mend for mend in mends if mend.applied(tables) != tables]
    if level_of(sentence) == "problem":
        mends.sort(key=lambda mend: setting(mend)[0] in asked and not setting(mend)[0].endswith(".bad_rows"))
    return mends


def doubts_among(sentences: Sequence[str], tables: Mapping[str, Any], asked: Container[str]) -> list[Doubt]:
    """The sentences that some key could settle. Those with the same choices go together."""
    groups: dict[tuple[str, ...], tuple[list[str], dict[str, list[Mend]]]] = {}
    for sentence in sentences:
        mends = _open_mends(sentence, tables, asked)
        if not mends:
            continue
        id, _ = setting(mends[0])
        named: dict[str, Mend] = {}
        for mend in mends:
            name = _choice(mend, id, mends)
            named[f"{name}.{len(named) + 1}" if name in named else name] = mend
        alike, choices = groups.setdefault((id, *named), ([], {name: [] for name in named}))
        alike.append(sentence)
        for name, mend in named.items():
            choices[name].append(mend)
    return [Doubt(id, alike, choices) for (id, *_), (alike, choices) in groups.items()]
