"""The errors and warnings that users meet, and the phrases that they share."""

import difflib
import importlib
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Self

KINDS = {
    "not_converged": "A search stopped short of its optimum",
    "several_peaks": "Starts ended at different optima",
    "not_optimum": "A better likelihood was found than the fit's own",
    "boundary": "An estimate is at the edge of its range",
    "not_determined": "The data do not determine a parameter, or cannot tell some apart",
    "vague": "The data say little about a parameter",
    "influential": "A few animals' records decide an estimate",
    "few_data": "There are too few records for the method",
    "accuracy": "The numerical error is above the tolerance",
    "unresolved": "A probability is too small to compute",
    "failed": "Some replicates, chains, searches or fits failed",
    "unfinished": "Part of the work has not been run",
    "few_draws": "There are too few replicates or draws",
    "open_interval": "An interval lacks a limit",
    "divergences": "The sampler diverged",
    "chains_disagree": "R-hat is too high",
    "priors": "The priors set an interval as much as the data do",
    "unchecked": "A check could not be made",
    "approximate": "A large-sample result may not hold",
    "misfit": "The data depart from the model",
    "extrapolation": "A prediction lies outside the range of the data",
    "assumption": "An assumption of the method is in doubt",
    "counting_error": "Counts are taken as exact, but seem to have errors",
    "zeros": "Many counts are zero",
    "cycles": "The counts cycle, and do not return to an equilibrium",
    "coordinates": "The sites' coordinates or their unit are in doubt",
    "input": "The input may have been misread",
    "unused_column": "A column that is not used could change the answer",
    "wild_value": "A value lies wildly apart from the rest of its column",
    "time_zone": "The time zone of some records is in doubt",
    "other": "None of these",
}
"""Every kind of warning, with its line in the manual. Scripts test for these names, so none may be renamed."""


class InputError(ValueError):
    """Input that cannot be used.

    Attributes:
        problems: All that were found. Each names the file, the row or feature, the cause and the mend.

    Example:
        >>> try:
        ...     study.fit("misspelt")
        ... except fd.InputError as error:
        ...     print(len(error.problems))
        1
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n".join([f"{len(self.problems)} problems:", *(f"- {problem}" for problem in self.problems)])


class Caution(str):
    """A warning: a sentence, usable as any string, that also has a `kind` out of `KINDS`."""

    kind: str

    def __new__(cls, kind: str, text: str) -> Self:
        caution = super().__new__(cls, text)
        caution.kind = kind
        return caution

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.kind, str(self))


def kind_of(warning: object) -> str:
    """The kind of a warning. A plain string's is "other"."""
    return warning.kind if isinstance(warning, Caution | ResultWarning) else "other"


def prefixed(prefix: str, found: Iterable[str]) -> list[str]:
    """Warnings passed on from elsewhere, with `prefix` to say where. They keep their kinds."""
    return [Caution(kind_of(warning), f"{prefix}: {warning}") for warning in found]


class ResultWarning(UserWarning):
    """A number was returned, but there is a reason not to trust it fully.

    Attributes:
        kind: What is wrong, as a short name such as "boundary". `docs/warnings.md` lists them.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", fd.ResultWarning)  # stop a script at the first doubt
    """

    @property
    def kind(self) -> str:
        """What is wrong, as a short name such as "boundary"."""
        return kind_of(self.args[0]) if self.args else "other"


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
        warnings.warn(ResultWarning(message), stacklevel=3)
