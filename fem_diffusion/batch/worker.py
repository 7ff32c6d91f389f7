"""A local worker: a fresh interpreter that reads pickles from its standard input.

Unlike `multiprocessing`, it never imports the user's script, so scripts need no main guard and notebooks work.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from typing import Any

from fem_diffusion.batch.tasks import Finished, run_tasks
from fem_diffusion.threads import VARIABLE

_START = f"import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); from {__name__} import serve; serve()"
_BLAS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

LOST = (OSError, EOFError, ValueError, pickle.UnpicklingError)
"""What talking to a dead worker raises."""


class Worker:
    """The parent's end."""

    def __init__(self, threads: int) -> None:
        settings = dict.fromkeys(_BLAS, "1") | {
            VARIABLE: str(threads),
            "PYTHONPATH": os.pathsep.join(os.path.abspath(folder) for folder in sys.path),
        }
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | settings,
        )

    def _ask(self, message: object) -> Any:
        assert self._process.stdin and self._process.stdout
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def load(self, payload: bytes, seed: int) -> None:
        """Send the pickled task, and wait until the worker is ready."""
        self._ask((payload, seed))

    def run(self, indices: list[int]) -> Finished:
        return list(self._ask(indices))

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        self.kill()
        with contextlib.suppress(OSError), self._process:
            pass
        self._process.wait()


def serve() -> None:
    """The worker's end. It exits as soon as its parent has gone, even in the middle of a task."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        with contextlib.suppress(*LOST):
            while True:
                inbox.put(pickle.load(requests))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    payload, seed = inbox.get()
    task, reply = pickle.loads(payload), None
    with contextlib.suppress(BrokenPipeError):
        while True:
            pickle.dump(reply, replies)
            replies.flush()
            reply = run_tasks(task, seed, inbox.get())
    os._exit(0)
