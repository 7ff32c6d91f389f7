"""Ending a worker process with its parent. This imports nothing heavy, so it acts from a worker's first moments."""

import multiprocessing
import os
import signal
import sys
import threading
import time

_LOOK_EVERY = 0.2
"""Seconds between a worker's looks at its parent."""


def follow(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, keep off its standard output, and exit as soon as it has gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()
    if sys.stdout and sys.stderr:  # a Windows program with no console has neither
        os.dup2(2, 1)


def _exit_after(parent: int) -> None:
    if sys.platform == "win32" and (process := multiprocessing.parent_process()):
        process.join()  # Windows goes on reporting the id of a parent that has ended
    else:
        while os.getppid() == parent:
            time.sleep(_LOOK_EVERY)
    os._exit(1)
