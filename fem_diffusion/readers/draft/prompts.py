"""Putting the questions to a person at a terminal."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from fem_diffusion.errors import InputError
from fem_diffusion.readers.draft.mends import LEAVE
from fem_diffusion.readers.draft.questions import Question, printable
from fem_diffusion.readers.tables import Table
from fem_diffusion.readers.tables.cells import is_numeral

if TYPE_CHECKING:
    from rich.console import Console

_ROWS_SHOWN = 3
_MOST_CHOICES = 30
_LONGEST_CELL = 18


@dataclass(eq=False)
class Terminal:
    """Asks with Rich's prompts. Users' text is never taken for Rich's markup."""

    earlier: dict[str, str] = field(default_factory=dict)
    """The answers of the round before."""
    is_thorough: bool = False
    """Whether to ask everything, with those answers as the defaults. Otherwise they stand, as does what is sure."""
    _shown: Table | None = field(default=None, init=False)
    _ended: bool = field(default=False, init=False)

    @cached_property
    def console(self) -> "Console":
        """Where the questions appear."""
        from rich.console import Console

        return Console(markup=False, highlight=False, emoji=False)

    def say(self, text: str, style: str | None = None) -> None:
        """Print a paragraph."""
        self.console.print(printable(text), style=style)

    def report(self, step: str) -> None:
        """Name a step that may take some seconds."""
        self.say(f"{step}...", "dim")

    def __call__(self, question: Question) -> str | None:
        """The answer. None if the question is sure or is left open, or the input has ended."""
        earlier = self._earlier_answer(question)
        if earlier is not None and not self.is_thorough:
            return earlier
        is_asked = not question.sure or question.id == "fieldwork" or (self.is_thorough and len(question.choices) > 1)
        if self._ended or not is_asked:
            return None
        self._show(question)
        default = earlier or question.default
        while (answer := self._typed(default)) is not None:
            answer = self._by_number(question, answer)
            try:
                question.parts(answer)
            except InputError as error:
                self.say(str(error), "red")
            else:
                return answer
        return None

    def agrees(self, text: str, *, default: bool) -> bool:
        """Ask for yes or no. At the end of the input, the default."""
        from rich.prompt import Confirm
        from rich.text import Text

        try:
            return default if self._ended else Confirm.ask(Text(printable(text)), console=self.console, default=default)
        except EOFError:
            return default

    def _earlier_answer(self, question: Question) -> str | None:
        """The answer of the round before, if it is still on offer and settled the question."""
        earlier = self.earlier.get(question.id)
        with suppress(InputError):
            if earlier not in (None, LEAVE) and question.parts(earlier):
                return earlier
        return None

    def _typed(self, default: str | None) -> str | None:
        from rich.prompt import Prompt
        from rich.text import Text

        hint = "no default; Enter leaves it for later" if default is None else printable(" ".join(default.split()))
        prompt = Text.assemble("Answer ", (f"({hint})", "bold cyan"))
        try:
            return Prompt.ask(prompt, console=self.console).strip() or default
        except EOFError:
            self._ended = True
            return None

    def _show(self, question: Question) -> None:
        from rich.table import Table as Grid
        from rich.text import Text

        self.console.print()
        if question.table is not None and question.table is not self._shown:
            self._show_rows(question.table)
        self.console.print(Text.assemble((printable(question.text), "bold"), (f"  [{question.id}]", "dim")))
        grid = Grid.grid(padding=(0, 2))
        for number, (choice, meaning) in enumerate(list(question.choices.items())[:_MOST_CHOICES], 1):
            label = f"{number:>3}" if _is_numbered(question) else "  -"
            grid.add_row(label, Text(printable(choice), "cyan"), Text(printable(meaning)))
        if question.choices:
            self.console.print(grid)
        hints = [f"{len(question.choices) - _MOST_CHOICES} more are not shown."] * (
            len(question.choices) > _MOST_CHOICES
        )
        hints += [f"Or type {question.free.meaning}."] if question.free else []
        hints += ["Join several with +."] if question.several and len(question.choices) > 2 else []
        if hints:
            self.say("  " + " ".join(hints), "dim")

    def _show_rows(self, table: Table) -> None:
        """The first rows, with as many columns as fit the window."""
        from rich import box
        from rich.table import Table as Grid
        from rich.text import Text

        self._shown = table
        head = table.frame.head(_ROWS_SHOWN)
        columns = [
            [printable(" ".join(cell.split()))[:_LONGEST_CELL] for cell in (title, *head[title])] for title in head
        ]
        room = self.console.width
        shown = []
        for cells in columns:
            room -= max(map(len, cells)) + 3
            if room < 0:
                break
            shown.append(cells)
        grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for title, *_ in shown:
            grid.add_column(Text(title))
        for row in list(zip(*shown, strict=True))[1:]:
            grid.add_row(*map(Text, row))
        hidden = f", and {len(columns) - len(shown)} more columns" if len(shown) < len(columns) else ""
        self.say(f"{table.name}, the first of {len(table.frame):,} rows{hidden}:", "dim")
        self.console.print(grid)
        self.console.print()

    @staticmethod
    def _by_number(question: Question, answer: str) -> str:
        """An answer such as 2 or 1+3, with the choices in place of their numbers."""
        numbers = {str(number): choice for number, choice in enumerate(question.choices, 1)}
        parts = [part.strip() for part in answer.split("+")]
        if _is_numbered(question) and all(part in numbers for part in parts):
            return "+".join(numbers[part] for part in parts)
        return answer


def _is_numbered(question: Question) -> bool:
    """Whether choices may be picked by number: not if a number could be an answer itself."""
    return question.free is None and not any(map(is_numeral, question.choices))
