"""Calls from R. Their warnings, errors and progress are handed over, for R to signal in its own way."""

import logging
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any

import fem_diffusion
from fem_diffusion.errors import InputError, ResultWarning, kind_of, suggest
from fem_diffusion.progress import log, next_line_due, state
from fem_diffusion.r.values import Packed, pack


class _Progress(logging.Handler):
    """Passes on a line now and then, and all the log's warnings. Only R's own thread may call R."""

    def __init__(self, say: Callable[[str], Any]) -> None:
        super().__init__()
        self._say = say
        self._thread = threading.current_thread()
        self._begun = time.monotonic()
        self._due = next_line_due(0)  # a quick call prints nothing
        self._waiting: deque[str] = deque()

    def emit(self, record: logging.LogRecord) -> None:
        seconds = time.monotonic() - self._begun
        if record.levelno >= logging.WARNING:
            self._waiting.append(record.getMessage())
        elif seconds >= self._due:
            self._due = next_line_due(seconds)
            self._waiting.append(f"[{seconds:.0f} s] {state()[0] or record.getMessage()}")
        self.flush()

    def flush(self) -> None:
        while self._waiting and threading.current_thread() is self._thread:
            self._say(self._waiting.popleft())


class Held:
    """A Python object that R refers to. The wrapper keeps reticulate from converting it."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def names(self) -> list[str]:
        """Its public attributes."""
        return [name for name in dir(self._value) if not name.startswith("_")]

    def text(self) -> str:
        """What printing it shows: for a function, its help."""
        return (callable(self._value) and self._value.__doc__) or repr(self._value)

    def is_callable(self) -> bool:
        """Whether R should make a function of it."""
        return callable(self._value)

    def get(self, name: str, say: Callable[[str], Any]) -> Packed:
        """An attribute, which may take work to compute."""

        def work() -> Any:
            try:
                return getattr(self._value, name)
            except AttributeError:
                if name in self.names():
                    raise
                raise InputError(f"There is no '{name}' here. {suggest(name, self.names())}") from None

        return _outcome(work, say)

    def call(self, names: list[str], values: list[Any], say: Callable[[str], Any]) -> Packed:
        """Call it. A value whose name is empty is given by its place."""
        given = list(zip(names, _unwrapped(values), strict=True))
        placed = [value for name, value in given if not name]
        named = {name: value for name, value in given if name}
        return _outcome(lambda: self._value(*placed, **named), say)


def package() -> Packed:
    """`fem_diffusion` itself."""
    return pack(fem_diffusion, Held)


def _unwrapped(value: Any) -> Any:
    if type(value) is dict:
        return {key: _unwrapped(item) for key, item in value.items()}
    if type(value) is list:
        return [_unwrapped(item) for item in value]
    return value._value if isinstance(value, Held) else value


def _outcome(work: Callable[[], Any], say: Callable[[str], Any]) -> Packed:
    """The `value` of some work, or the `error` and `problems` of its input; and its `warnings` with their `kinds`."""
    progress = _Progress(say)
    level = log.level
    log.addHandler(progress)
    log.setLevel(logging.INFO)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResultWarning)
        try:
            outcome: Packed = {"value": pack(work(), Held)}
        except InputError as error:
            outcome = {"error": str(error), "problems": list(map(str, error.problems))}
        finally:
            log.removeHandler(progress)
            log.setLevel(level)
    progress.flush()
    found = [warning.message for warning in caught]
    return outcome | {"warnings": list(map(str, found)), "kinds": list(map(kind_of, found))}
