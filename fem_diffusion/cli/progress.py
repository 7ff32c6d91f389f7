"""The progress display, fed by the package's log."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_LOG = logging.getLogger("fem_diffusion")
_EVERY = 2.0
"""Seconds between lines, where standard error is not a terminal."""


class _Display(logging.Handler):
    """On a terminal, one line that rewrites itself; elsewhere, a line now and then. Warnings stay in both."""

    def __init__(self) -> None:
        super().__init__()
        self._status: Any = None
        self._last = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            self.clear()
            print(message, file=sys.stderr, flush=True)
        elif sys.stderr.isatty():
            from rich.console import Console
            from rich.text import Text

            if self._status is None:
                self._status = Console(stderr=True).status("")
                self._status.start()
            self._status.update(Text(message))
        elif time.monotonic() - self._last > _EVERY:
            self._last = time.monotonic()
            print(message, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._status is not None:
            self._status.stop()
            self._status = None


def clear() -> None:
    """Take the display down, before printing a result."""
    for handler in _LOG.handlers:
        if isinstance(handler, _Display):
            handler.clear()


@contextmanager
def progress(*, quiet: bool) -> Iterator[None]:
    display, level = _Display(), _LOG.level
    _LOG.addHandler(display)
    _LOG.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        yield
    finally:
        display.clear()
        _LOG.removeHandler(display)
        _LOG.setLevel(level)
