"""The threads that share the kernels' work. Results never depend on how many there are."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from fem_diffusion.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

VARIABLE = "FEM_DIFFUSION_THREADS"
_NAME = "fem-diffusion"
_chosen: int | None = None


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def set_threads(count: int | None) -> None:
    """Set the number of threads that this process uses.

    Args:
        count: How many. None restores the default: FEM_DIFFUSION_THREADS, or else every core.

    Example:
        >>> fd.set_threads(1)
        >>> fd.set_threads(None)
    """
    global _chosen
    if count is not None and (not isinstance(count, int) or count < 1):
        raise InputError(f"The number of threads is {count!r}. Give a whole number of at least 1.")
    _chosen = count


def thread_count() -> int:
    """The number of threads in use."""
    text = os.environ.get(VARIABLE)
    if _chosen is not None or not text:
        return _chosen or cores()
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"The environment variable {VARIABLE} is '{text}'. Set it to a whole number of at least 1.")
    return int(text)


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(count, thread_name_prefix=_NAME)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in order. A call from within another runs in its caller's thread."""
    work = list(items)
    count = thread_count()
    if count == 1 or len(work) < 2 or threading.current_thread().name.startswith(_NAME):
        return [function(item) for item in work]
    return list(_pool(count, os.getpid()).map(function, work))
