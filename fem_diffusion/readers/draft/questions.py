"""A question of `init`, and the interview that gets its answer: from the caller, a terminal, or the best guess."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import as_text, number

NONE = "none"
"""The choice that says that no file or column plays a part."""


@dataclass(frozen=True)
class Free:
    """The answers that a question takes besides its choices."""

    meaning: str
    accepts: Callable[[str], bool]


METRES = Free("a number of metres", lambda text: number(text) > 0)
POSITIVE = Free("a number above 0", lambda text: number(text) > 0)
NUMBER = Free("a number", lambda text: math.isfinite(number(text)))
TEXT = Free("any text", bool)


def as_number(answer: str) -> float:
    """A number as the study file should spell it."""
    value = number(answer)
    return int(value) if value.is_integer() else value


def rounded(length: float) -> str:
    """A length to two digits, to offer as a choice."""
    return as_text(float(f"{length:.2g}"))


@dataclass(frozen=True, eq=False)
class Question:
    """One thing that the files do not settle."""

    id: str
    """The key of the study file that it sets, such as "sites.radius"; for a column, the table and the role."""
    text: str
    choices: Mapping[str, str]
    """Each with a few words on what it means or holds."""
    default: str | None
    """The best guess. None where only the user can know."""
    free: Free | None = None
    several: bool = False
    """Whether choices may be joined by +."""
    table: Table | None = None
    """Its first rows help to answer."""
    sure: bool = False
    """Whether the files leave no doubt about the default, so that it is taken unasked."""

    def parts(self, answer: str) -> list[str]:
        """The choices that an answer names, as they are spelt here; or the free answer."""
        if (whole := self._choice(answer)) is not None:
            return [whole]
        if self.several and (joined := self._joined_choices(answer)):
            return joined
        if self.free is not None and self.free.accepts(answer.strip()):
            return [answer.strip()]
        mend = suggest(answer, self.choices) if self.choices else ""
        mend += " Join several with +." if self.several else ""
        mend += f" It also takes {self.free.meaning}." if self.free else ""
        raise InputError(f"The question '{self.id}' cannot be answered with '{answer}'. {mend.strip()}")

    def _choice(self, answer: str) -> str | None:
        """The one choice that is meant, whatever its letter case and spaces. A file needs no folder."""
        plain = _plain(answer)
        if answer in self.choices or not plain:
            return answer if plain else None
        alike = [choice for choice in self.choices if _plain(choice) == plain]
        alike = alike or [
            choice for choice in self.choices if f"/{_plain(choice)}".endswith("/" + plain.replace("\\", "/"))
        ]
        return alike[0] if len(alike) == 1 else None

    def _joined_choices(self, answer: str) -> list[str]:
        """The choices between the plus signs. A choice may hold such a sign itself."""
        found = []
        pending: list[str] = []
        for piece in answer.split("+"):
            pending.append(piece)
            if (choice := self._choice("+".join(pending))) is not None:
                found.append(choice)
                pending = []
        return [] if pending else list(dict.fromkeys(found))

    def to_dict(self) -> dict[str, Any]:
        """The question as `init --json` gives it."""
        return {
            "id": self.id,
            "text": self.text,
            "choices": list(self.choices),
            "default": self.default,
            "meanings": list(self.choices.values()),
            "also_takes": self.free.meaning if self.free else None,
            "several": self.several,
        }


def printable(text: str) -> str:
    """Text without the control characters by which a file's name or cell could act on a terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)


def _plain(text: str) -> str:
    return " ".join(printable(text).split()).casefold()


Prompt = Callable[[Question], str | None]
"""Puts a question to a person. None leaves it to the default."""


@dataclass(eq=False)
class Interview:
    """The answers so far, and the questions that are still open."""

    given: Mapping[str, str]
    prompt: Prompt | None = None
    answered: dict[str, str] = field(default_factory=dict)
    """By the user, in the order of the questions."""
    open: list[Question] = field(default_factory=list)
    """Those for which the best guess stands in, if they have one."""
    asked: list[str] = field(default_factory=list)
    """The ids of all, also of those whose answer was in no doubt."""

    def ask_several(self, question: Question) -> list[str]:
        """The parts of the answer or else of the default; none if there is neither."""
        self.asked.append(question.id)
        answer = self.given.get(question.id)
        if answer is None and self.prompt is not None:
            answer = self.prompt(question)
        if answer is not None:
            parts = question.parts(answer)
            self.answered[question.id] = "+".join(parts)
            return parts
        if not question.sure:
            self.open.append(question)
        return [] if question.default is None else question.parts(question.default)

    def ask(self, question: Question) -> str | None:
        """The answer, or else the default."""
        return next(iter(self.ask_several(question)), None)

    def agrees(self, id: str, text: str, *, default: bool, yes: str = "", no: str = "") -> bool:
        """Ask a question of yes or no. `yes` and `no` say what each leads to."""
        return self.ask(Question(id, text, {"yes": yes, "no": no}, "yes" if default else "no")) == "yes"
