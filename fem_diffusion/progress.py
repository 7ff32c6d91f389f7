"""Saying how long work is going.

    with stage("Fitting") as step:
        for ...:
            step(detail=f"log-likelihood {loglik:.3f}")

Stages nest, and any thread may open one or count its steps. Each reports to the logger `fem_diffusion` at the level
INFO. The command and a notebook show the open stages by reading `state` now and then, so a step costs next to nothing.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fem_diffusion import interrupts, notebook

log = logging.getLogger("fem_diffusion")

_LOG_EVERY = 0.2
"""Seconds between the log records of a stage with a total, whose steps may come by the thousand."""

_LINE_EVERY = 2.0
"""The least seconds between printed lines of progress, where a line cannot be redrawn."""
_SPARSER = 30
"""Later on, lines are this many times closer than the run is old, so that a day's log has a few hundred."""

_open: list["Stage"] = []
_lock = threading.Lock()
_silenced = ContextVar("silenced", default=False)


class Stage:
    """A named piece of work. Calling it counts a step."""

    def __init__(self, name: str, total: int | None, done: int) -> None:
        self.name = name
        self.total = total
        self.done = done
        self.detail = ""
        self.shown = not _silenced.get()
        self._logged = 0.0

    def __call__(self, count: int = 1, *, detail: str | None = None) -> None:
        """Count finished steps. `detail` replaces the words after the count; with a count of 0 only they change."""
        with _lock:
            self.done += count
            if detail is not None:
                self.detail = detail
            now = time.monotonic()
            due = self.total is None or self.done >= self.total or now - self._logged > _LOG_EVERY
            if due:
                self._logged = now
        if due:
            self.report()

    def report(self) -> None:
        if self.shown and log.isEnabledFor(logging.INFO):
            log.info("%s", str(self), extra={"stage": self})

    def __str__(self) -> str:
        if self.total is not None:
            counted = f"{self.name}: {self.done:,} of {self.total:,} done"
            return f"{counted}, {self.detail}" if self.detail else counted
        counted = f"{self.name}, step {self.done:,}" if self.done else self.name
        return f"{counted}: {self.detail}" if self.detail else counted


@contextmanager
def stage(name: str, total: int | None = None, *, done: int = 0) -> Iterator[Stage]:
    """Show `name` while the block runs, and yield the function that counts its steps.

    `total` is the number of steps, if that is known, and `done` those of them that an earlier run has taken.
    """
    opened = Stage(name, total, done)
    if not opened.shown:
        yield opened
        return
    with _lock:
        _open.append(opened)
    try:
        opened.report()
        if log.level <= logging.INFO:
            notebook.show_bar(state)
        with interrupts.never_lost():
            yield opened
    finally:
        with _lock:
            outermost = _open[0] is opened
            _open.remove(opened)
        if outermost:
            notebook.leave_bar(*_describe([opened]))


@contextmanager
def silent() -> Iterator[None]:
    """Hide the stages that this thread opens within the block, as a worker does."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


def state() -> tuple[str, float | None]:
    """The open stages as one line, outermost first, and the share done of the first that has a total."""
    with _lock:
        return _describe(_open)


def next_line_due(seconds: float) -> float:
    """When to print the next line of progress, after one that was printed so many seconds into the work."""
    return seconds + max(_LINE_EVERY, seconds / _SPARSER)


def _describe(stages: list[Stage]) -> tuple[str, float | None]:
    shares = [min(each.done / each.total, 1.0) for each in stages if each.total]
    return " > ".join(map(str, stages)), shares[0] if shares else None
