"""The progress bar of a Jupyter notebook. It is plain HTML, so it needs no widgets and stays in a saved notebook."""

import html
import sys
import threading
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any

State = tuple[str, float | None]
"""What is being done, and the share of it that is done, if that is known."""

_REDRAW = 0.25
"""Seconds between drawings. More often would look smoother, and flood a remote notebook's connection."""

_bar: "_Bar | None" = None
_lock = threading.Lock()


class _Bar:
    """One bar for a whole cell, however many calls the cell makes."""

    def __init__(self, shell: Any, read: Callable[[], State]) -> None:
        from IPython.display import display

        self.last = read()
        """What to show while no stage is open."""
        self._shell = shell
        self._read = read
        self._begun = time.monotonic()
        self._drawn = self._picture(*self.last)
        self._handle = display(self._drawn, raw=True, display_id=True)
        self._ended = threading.Event()
        self._drawer = threading.Thread(target=self._keep_drawing, daemon=True)
        self._drawer.start()
        shell.events.register("post_run_cell", self._end)

    def _picture(self, line: str, share: float | None) -> dict[str, str]:
        line = f"{line} ({timedelta(seconds=int(time.monotonic() - self._begun))})"
        value = "" if share is None else f' value="{share:.3f}"'
        return {"text/plain": line, "text/html": f"<progress{value}></progress> {html.escape(line)}"}

    def _draw(self, line: str, share: float | None) -> None:
        picture = self._picture(line, share)
        if picture != self._drawn and self._handle is not None:
            self._handle.update(picture, raw=True)
        self._drawn = picture

    def _keep_drawing(self) -> None:
        working = True
        while not self._ended.wait(_REDRAW):
            line, share = self._read()
            if line:
                self._draw(line, share)
            elif working:
                self._draw_last(1.0)
            working = bool(line)

    def _draw_last(self, unknown_share: float) -> None:
        line, share = self.last
        self._draw(line, unknown_share if share is None else share)

    def _end(self, result: Any) -> None:
        global _bar
        self._shell.events.unregister("post_run_cell", self._end)
        self._ended.set()
        self._drawer.join()
        self._draw_last(1.0 if result is None or result.success else 0.0)
        _bar = None


def show_bar(read: Callable[[], State]) -> None:
    """In a notebook, give the running cell a bar that follows `read`. Elsewhere, do nothing."""
    global _bar
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    shell = get_shell() if get_shell else None
    if not hasattr(shell, "kernel"):
        return
    with _lock:
        if _bar is None:
            _bar = _Bar(shell, read)


def leave_bar(line: str, share: float | None) -> None:
    """Say what the bar is to show once the work has ended."""
    if bar := _bar:
        bar.last = line, share
