"""What reading a study turns up: problems, raised together, and notes, which travel with the results."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from fem_diffusion.errors import InputError, listing
from fem_diffusion.notes import Mend, assumption, problem, warning


@dataclass
class Findings:
    """The problems and notes so far."""

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    spare: list[tuple[str, str]] = field(default_factory=list)
    """The file and the name of each column that plays no role."""
    guessed: bool = False
    """Whether times were moved on a guess, such as their zone. If the records then do not fit, they are read again."""

    def refuse(self, text: str, *mends: Mend) -> None:
        """Record a problem, with the ways to settle it."""
        self.problems.append(problem(text, *mends))

    def warn(self, text: str, *mends: Mend, kind: str = "input", column: str | None = None) -> None:
        """Record a reason to think that the input was misread."""
        self.notes.append(warning(text, *mends, kind=kind, column=column))

    def assume(self, text: str, *mends: Mend) -> None:
        """Record an assumption that every result must show."""
        self.notes.append(assumption(text, *mends))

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


def at_rows(rows: Iterable[int], most: int = 20) -> str:
    """Row numbers with runs joined: "row 3", "rows 3, 8-12". Runs past `most` are only counted."""
    numbers = np.unique(np.fromiter(rows, dtype=np.int64))
    starts = np.flatnonzero(np.diff(numbers, prepend=numbers[:1] - 2) > 1)
    ends = np.append(starts[1:], len(numbers))
    parts = [
        ", ".join(map(str, numbers[start:end])) if end - start < 3 else f"{numbers[start]}-{numbers[end - 1]}"
        for start, end in zip(starts[:most], ends[:most], strict=False)
    ]
    rest = f" and {len(numbers) - starts[most]:,} more" if len(starts) > most else ""
    return f"{'row' if len(numbers) == 1 else 'rows'} {', '.join(parts)}{rest}"


def quoted(values: Iterable[object], most: int = 5) -> str:
    """The distinct values in quotes, each cut to a readable length."""
    return listing((f"'{str(value)[:60]}'" for value in dict.fromkeys(values)), most)
