"""The command's progress display, on standard error: the open stages, or else the last line of the package's log."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

from fem_diffusion.progress import log, next_line_due, state

_REDRAW = 0.1
"""Seconds between looks at the open stages."""


class _Display(logging.Handler):
    """Prints warnings at once. Once started, a thread of its own draws the progress, so long steps show life too."""

    def __init__(self) -> None:
        super().__init__()
        self._begun = time.monotonic()
        self._note = ""
        """A line of the log that came after the last news of a stage."""
        self._latest = ""
        self._stopped = threading.Event()
        self._drawer = threading.Thread(target=self._keep_drawing, daemon=True)
        self._drawing = threading.RLock()

    def start(self, first: str) -> None:
        self._latest = first
        self._refresh()
        self._drawer.start()

    def stop(self) -> None:
        self._stopped.set()
        if self._drawer.is_alive():
            self._drawer.join()
        self._erase()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        with self._drawing, suppress(OSError):
            if record.levelno >= logging.WARNING:
                self._erase()
                print(message, file=sys.stderr, flush=True)
            elif not self._stopped.is_set():
                stage = getattr(record, "stage", None)
                self._note = "" if stage else message
                self._latest = stage.name if stage else message
                self._heard(stage.name if stage else str(record.msg))

    def _keep_drawing(self) -> None:
        while not self._stopped.wait(_REDRAW):
            self._refresh()

    def _refresh(self) -> None:
        with self._drawing, suppress(OSError):  # a closed or full standard error must not cost the result
            stages, share = state()
            line = " > ".join(part for part in (stages, self._note) if part) or self._latest
            if line:
                self._draw(line, share, time.monotonic() - self._begun)

    def _draw(self, line: str, share: float | None, seconds: float) -> None:
        raise NotImplementedError

    def _heard(self, topic: str) -> None:
        """The log has had a record about this stage."""

    def _erase(self) -> None:
        """Leave the last line of standard error empty."""


class _Lines(_Display):
    """For a file or a pipe: a line for each new stage, and one now and then."""

    def __init__(self) -> None:
        super().__init__()
        self._due = 0.0
        self._topics: set[str] = set()

    def _heard(self, topic: str) -> None:
        if topic not in self._topics:
            self._topics.add(topic)
            self._due = 0.0
            self._refresh()

    def _draw(self, line: str, share: float | None, seconds: float) -> None:
        if seconds >= self._due:
            self._due = next_line_due(seconds)
            print(f"[{timedelta(seconds=int(seconds))}] {line}", file=sys.stderr, flush=True)


class _Terminal(_Display):
    """One line that rewrites itself, with a bar where the total is known."""

    def __init__(self) -> None:
        super().__init__()
        self._live: Any = None

    def _draw(self, line: str, share: float | None, seconds: float) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        if self._live is None:
            console = Console(stderr=True)
            self._live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
            self._live.start()
        clock = f"{timedelta(seconds=int(seconds))}"
        bar = [] if share is None else [ProgressBar(total=1, completed=share, width=20)]
        row = Table.grid(padding=(0, 1))
        row.add_row(clock, *bar, Text(line))
        self._live.update(row, refresh=True)

    def _erase(self) -> None:
        if self._live is not None:
            self._live.stop()
            self._live = None


def clear() -> None:
    """Take the display down, before printing a result."""
    for handler in log.handlers:
        if isinstance(handler, _Display):
            handler.stop()


@contextmanager
def show_progress(*, quiet: bool, first: str = "") -> Iterator[None]:
    """Show progress and warnings while the block runs, from the line `first` on. If `quiet`, only warnings."""
    display = _Terminal() if sys.stderr.isatty() else _Lines()
    level = log.level
    log.addHandler(display)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        if not quiet:
            display.start(first)
        yield
    finally:
        display.stop()
        log.removeHandler(display)
        log.setLevel(level)
