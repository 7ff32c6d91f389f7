"""Tasks for the tests of batch runs. Workers import them, so they stand apart from the tests."""

import os
import time
from pathlib import Path

import psutil
from threadpoolctl import threadpool_info

from fem_diffusion.threads import thread_count


def draw(index, rng, pause=0.0):
    time.sleep(pause)
    if index == 3:
        raise ArithmeticError("three is unlucky")
    return {"x": rng.normal(size=2), "ragged": rng.random(index % 3), "index": index}


def whereabouts(folder, index, rng):
    """Waits until two processes have each taken a task."""
    (Path(folder) / str(os.getpid())).touch()
    deadline = time.monotonic() + 60
    while len(os.listdir(folder)) < 2 and time.monotonic() < deadline:
        time.sleep(0.02)
    blas = max(pool["num_threads"] for pool in threadpool_info())
    return {"pid": os.getpid(), "threads": thread_count(), "blas": blas}


def fatal(folder, parent, index, rng):
    """Task 1 kills any worker that runs it."""
    whereabouts(folder, index, rng)
    if index == 1 and os.getpid() != parent:
        os._exit(1)
    return {"index": index}


def until_shared(folder, index, rng):
    """Slow until a second process has joined in."""
    (Path(folder) / str(os.getpid())).touch()
    time.sleep(0.03 * (len(os.listdir(folder)) < 2))
    return {"pid": os.getpid()}


def endless(folder, index, rng):
    """Task 0 ends at once. Any other says which process has it, and takes ten minutes."""
    if index:
        (Path(folder) / str(os.getpid())).touch()
        for _ in range(6000):
            time.sleep(0.1)
    return {"index": index}


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def draw_when_shared(folder, index, rng):
    whereabouts(folder, index, rng)
    return draw(index, rng, pause=0.002)
