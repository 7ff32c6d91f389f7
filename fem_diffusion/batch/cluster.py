"""Tasks on Dask. The task and its results travel through the scheduler, so workers need no shared files."""

import logging
import math
import os
import pickle
import queue
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from threadpoolctl import threadpool_limits

from fem_diffusion._version import __version__
from fem_diffusion.batch.tasks import DIED, Finished, Task, run_tasks
from fem_diffusion.errors import InputError, require
from fem_diffusion.progress import silent
from fem_diffusion.threads import set_threads

log = logging.getLogger(__name__)

MOST_CHUNKS = 500
"""Dask pays for each future, so more tasks than this are grouped."""
WAIT = 600
"""Seconds with no workers after which a run gives up."""
WAIT_VARIABLE = "FEM_DIFFUSION_WAIT"
"""The environment variable that changes them."""
_LOOK_EVERY = 1.0
"""Seconds of silence before asking whether there are any workers. Windows hears Ctrl-C only between such waits."""

_loaded: dict[str, Task] = {}
_loading = threading.Lock()


def _run_chunk(indices: list[int], payload: bytes, name: str, seed: int, version: str) -> Finished:
    """On a worker. Dask runs one chunk on each of its threads, so a chunk starts none of its own."""
    if version != __version__:
        raise ImportError(f"a worker has fem-diffusion {__version__}")
    with _loading:
        if name not in _loaded:
            _loaded.clear()
            _loaded[name] = pickle.loads(payload)
            set_threads(1)
            threadpool_limits(1)
        task = _loaded[name]
    with silent():
        return run_tasks(task, seed, indices)


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """The user's client as it is, or a new one for an address."""
    if scheduler is not None:
        _longest_wait()  # refused now, before any work
    if not isinstance(scheduler, str):
        yield scheduler
        return
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{scheduler}: no Dask scheduler answers there ({error}). Check that it is running, and give the address "
            "that it printed, such as tcp://HOST:8786."
        ) from None
    try:
        yield client
    finally:
        client.close()


def run_on_dask(
    task: Task,
    seed: int,
    indices: list[int],
    record: Callable[[Finished], None],
    check: Callable[[], None],
    *,
    client: Any,
) -> None:
    """Dask itself runs again the chunks of a worker that is lost."""
    distributed = require("distributed", "cluster")
    name = f"fem-diffusion-{uuid.uuid4().hex}"
    wait = _longest_wait()
    pending: dict[Any, list[int]] = {}
    ready: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def submit(chunks: list[list[int]]) -> None:
        for chunk in chunks:
            future = client.submit(_run_chunk, chunk, payload, name, seed, __version__, pure=False)
            pending[future] = chunk
            future.add_done_callback(ready.put)

    try:
        with warnings.catch_warnings():
            # Scattered data would be lost with the workers that hold it. The scheduler keeps what is submitted.
            warnings.filterwarnings("ignore", "Sending large graph")
            payload = client.submit(bytes, pickle.dumps(task), key=name)
        size = -(-len(indices) // MOST_CHUNKS)
        submit([indices[i : i + size] for i in range(0, len(indices), size)])
        while pending:
            future = _next(ready, client, wait)
            chunk = pending.pop(future)
            try:
                record(future.result())
            except distributed.KilledWorker:
                if len(chunk) > 1:
                    submit([[index] for index in chunk])
                else:
                    record([(chunk[0], DIED)])
            check()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The Dask cluster could not go on ({type(error).__name__}: {error}). Check that the scheduler is running, "
            f"and that it and its workers have fem-diffusion {__version__}. With --out, the same command resumes."
        ) from error
    finally:
        for future in pending:
            future.release()


def _longest_wait() -> float:
    """The seconds for which a run waits while the cluster has no workers."""
    text = os.environ.get(WAIT_VARIABLE) or str(WAIT)
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise InputError(f"The wait for workers (--wait, or {WAIT_VARIABLE}) is '{text}'. Give seconds, or inf.")


def _next(ready: "queue.SimpleQueue[Any]", client: Any, wait: float) -> Any:
    """The next future to finish, unless the cluster is left with no workers for `wait` seconds."""
    last_with_workers = time.monotonic()
    said = False
    while True:
        with suppress(queue.Empty):
            return ready.get(timeout=_LOOK_EVERY)
        if client.status != "running":
            raise ConnectionError("the connection to the scheduler was lost")
        if client.nthreads():
            last_with_workers = time.monotonic()
            said = False
        elif time.monotonic() - last_with_workers >= wait:
            raise InputError(
                f"The Dask scheduler has had no workers for {wait:g} seconds. Start some, or if they are still in the "
                f"cluster's queue, wait longer with --wait SECONDS (in Python, the environment variable "
                f"{WAIT_VARIABLE}). With --out, the same command resumes."
            )
        elif not said:
            said = True
            log.warning(
                "The Dask scheduler has no workers. Waiting %s for some to start; --wait or %s changes that.",
                f"up to {wait:g} seconds" if math.isfinite(wait) else "with no limit",
                WAIT_VARIABLE,
            )
