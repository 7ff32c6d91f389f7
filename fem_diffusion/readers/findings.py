"""What reading a study turns up: problems, raised together, and notes, which travel with the results."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from fem_diffusion.errors import InputError


@dataclass
class Findings:
    """The problems and notes so far."""

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Record the problems of a step that fails, and carry on after it."""
        try:
            yield
        except InputError as error:
            self.problems.extend(error.problems)

    def raise_problems(self) -> None:
        """Raise all the problems as one error, if there are any."""
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """A number with its noun: "1 capture", "2 captures"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
