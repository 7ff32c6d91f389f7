"""Making sure that Ctrl-C stops the work.

Python raises KeyboardInterrupt in whatever code is running. In a callback from C, as while Numba loads a kernel, or in
a `__del__`, it is printed and dropped. A library may also turn it into an error of its own, such as an ImportError.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_REPEAT_AFTER = 0.05
"""Seconds before a dropped interrupt is sent again: time to leave the callback, but not enough to notice."""


@contextmanager
def never_lost() -> Iterator[None]:
    """After Ctrl-C the block ends in KeyboardInterrupt, whatever becomes of the first one.

    A program that has its own handler keeps it, and so does an enclosing block.
    """
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = False
    repeats: list[threading.Timer] = []
    report_dropped = sys.unraisablehook

    def on_signal(number: int, frame: FrameType | None) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    def on_dropped(dropped: Any) -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            report_dropped(dropped)
            return
        repeats.append(threading.Timer(_REPEAT_AFTER, _thread.interrupt_main))
        repeats[-1].start()

    signal.signal(signal.SIGINT, on_signal)
    sys.unraisablehook = on_dropped
    try:
        yield
    except Exception:
        if not pressed:
            raise
    finally:
        for repeat in repeats:
            repeat.cancel()
        sys.unraisablehook = report_dropped
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt
