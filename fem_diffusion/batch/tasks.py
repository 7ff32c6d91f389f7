"""One task, wherever it runs, and what came of many."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from fem_diffusion.errors import InputError
from fem_diffusion.threads import set_threads, thread_count

_STARTED_WITH_ONE = os.environ.get("OPENBLAS_NUM_THREADS") == os.environ.get("MKL_NUM_THREADS") == "1"
"""As the command and the workers are. Then the slow search of the loaded libraries for a BLAS is needless."""

Task = Callable[[int, np.random.Generator], dict[str, Any]]
Finished = list[tuple[int, dict[str, Any] | str]]
"""Indices, each with its values or with the reason that it failed."""

DIED = "its process died twice, perhaps for lack of memory"


def run_tasks(task: Task, seed: int, indices: Iterable[int]) -> Finished:
    finished: Finished = []
    for index in indices:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[index]))
        try:
            finished.append((index, task(index, rng)))
        except InputError as error:
            finished.append((index, str(error)))
        except Exception as error:
            finished.append((index, f"{type(error).__name__}: {error}"))
    return finished


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the BLAS to one thread. On leaving, restore it and the kernels' threads."""
    before = thread_count()
    try:
        with nullcontext() if _STARTED_WITH_ONE else threadpool_limits(1):
            yield
    finally:
        # The default is tried first, so that a count which came from the environment goes on following it.
        if thread_count() != before:
            set_threads(None)
        if thread_count() != before:
            set_threads(before)


@dataclass(eq=False)
class Outcomes:
    """What came of the tasks numbered below `count`."""

    count: int = 0
    values: dict[int, dict[str, Any]] = field(default_factory=dict)
    """By index, for the tasks that succeeded."""
    failures: dict[int, str] = field(default_factory=dict)
    """The reason, by index, for those that did not."""

    def add(self, finished: Finished) -> None:
        for index, outcome in finished:
            if isinstance(outcome, str):
                self.values.pop(index, None)
                self.failures[index] = outcome
            else:
                self.failures.pop(index, None)
                self.values[index] = outcome

    def first(self, count: int) -> "Outcomes":
        """A copy with the tasks below `count`, in order."""
        values = {index: self.values[index] for index in sorted(self.values) if index < count}
        failures = {index: self.failures[index] for index in sorted(self.failures) if index < count}
        return Outcomes(count, values, failures)

    @property
    def missing(self) -> list[int]:
        """The tasks that have not run: those of other shards, or of a run that was stopped."""
        return [index for index in range(self.count) if index not in self.values and index not in self.failures]

    def stack(self, key: str) -> np.ndarray:
        """One value of each task that succeeded, in order along the first axis."""
        return np.array([self.values[index][key] for index in sorted(self.values)])
