"""The errors and warnings that users meet, and the phrases that they share."""

import difflib
import importlib
import warnings
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Input that cannot be used. Each problem names the file, the row or feature, the cause and the mend."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n".join([f"{len(self.problems)} problems:", *(f"- {problem}" for problem in self.problems)])


class ResultWarning(UserWarning):
    """A number was returned, but there is a reason not to trust it fully."""


def listing(items: Iterable[object], most: int = 10) -> str:
    """Items joined by commas, the ones past `most` only counted."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def suggest(name: str, known: Iterable[str]) -> str:
    """The mend for an unknown name: its closest match, if there is one, and the choices."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    guess = f"Did you mean '{folded[close[0]]}'? " if close else ""
    return f"{guess}Choose from: {listing(choices, 20)}." if choices else "There are none to choose from."


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package '{module.partition('.')[0]}', which could not be imported ({error}). "
            f'In the fem-diffusion folder, run: pip install ".[{extra}]"'
        ) from error


def warn(messages: Iterable[str]) -> None:
    """Issue each message as a `ResultWarning`, at the line that called the public function."""
    for message in messages:
        warnings.warn(message, ResultWarning, stacklevel=3)
