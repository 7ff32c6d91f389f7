"""A local worker process, started and fed by loky.

Unlike `multiprocessing`, loky never imports the user's script, so scripts need no main guard and notebooks work. Each
worker has an executor to itself: loky ends a whole executor when one of its processes dies, and this way a death costs
one worker's tasks and is laid to the right ones.
"""

import os
import pickle
import sys
import threading
from collections.abc import Callable
from typing import Any

from fem_diffusion import orphans
from fem_diffusion.batch.tasks import Finished, Task, run_tasks
from fem_diffusion.progress import silent
from fem_diffusion.threads import VARIABLE

_BLAS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

_task: Task
"""In a worker, the task that it was sent."""


class WorkerLost(Exception):
    """A worker could not start, or has died."""


class Worker:
    """The parent's end. The process starts at `load`. Any thread may `close` it."""

    def __init__(self, threads: int) -> None:
        self._settings = dict.fromkeys(_BLAS, "1") | {
            VARIABLE: str(threads),
            "PYTHONPATH": os.pathsep.join(os.path.abspath(folder) for folder in sys.path),
            "PYTHONSAFEPATH": "1",  # a file in the working folder must not stand in for a library
            "LOKY_MAX_MEMORY_LEAK_SIZE": str(sys.maxsize),  # loky would take a large mesh for a leak, and restart
        }
        self._executor: Any = None
        self._closed = False
        self._lock = threading.Lock()

    def load(self, payload: bytes) -> None:
        """Send the pickled task, and wait until the worker is ready."""
        self._ask(_load, payload)

    def run(self, seed: int, indices: list[int]) -> Finished:
        return list(self._ask(_run, seed, indices))

    def close(self) -> None:
        """End the process, even in the middle of a task."""
        with self._lock:
            self._closed = True
            if self._executor:
                self._executor.shutdown(kill_workers=True)

    def _ask(self, function: Callable[..., Any], *arguments: Any) -> Any:
        from loky import ProcessPoolExecutor

        try:
            with self._lock:
                if self._closed:
                    raise WorkerLost("the run has ended")
                if self._executor is None:
                    self._executor = ProcessPoolExecutor(
                        1, initializer=orphans.follow, initargs=(os.getpid(),), env=self._settings
                    )
                answer = self._executor.submit(function, *arguments)
            return answer.result()
        except Exception as error:  # a task's own errors come back as values, so this one is the process's
            raise WorkerLost(str(error).partition("\n")[0] or type(error).__name__) from error


def _load(payload: bytes) -> None:
    global _task
    _task = pickle.loads(payload)


def _run(seed: int, indices: list[int]) -> Finished:
    with silent():
        return run_tasks(_task, seed, indices)
