"""Running what a file lacks, and saving it as it comes."""

import io
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self

import h5py

from fem_diffusion.batch.cluster import connected, run_on_dask
from fem_diffusion.batch.local import run_locally
from fem_diffusion.batch.lock import only_writer
from fem_diffusion.batch.options import BatchOptions, whole
from fem_diffusion.batch.store import Job, SameInputs, Store
from fem_diffusion.batch.tasks import Finished, Outcomes, Task, one_blas_thread
from fem_diffusion.errors import InputError
from fem_diffusion.files import FileInUse, discard
from fem_diffusion.progress import Stage, stage

log = logging.getLogger(__name__)

SAVE_EVERY = 0.5
"""Seconds between saves, or 20 times the length of a save if that is more."""


class Batch:
    """A job and its file. Entering takes the lock, refuses a foreign file and reaches the cluster, before any work."""

    def __init__(
        self, *, kind: str, identity: str, seed: int, options: BatchOptions, same_inputs: SameInputs | None = None
    ) -> None:
        self._job = Job(kind, identity, whole("seed", seed, 0))
        self._same_inputs = same_inputs
        self.options = options
        self._store: Store | None = None
        self._outcomes = Outcomes()
        self._guard = threading.Lock()
        self._unsaved = False
        self._trouble: Exception | None = None
        self._spare: Path | None = None
        """Where the last save is, while another program holds the results file."""

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self.options.out is not None:
                stack.enter_context(only_writer(self.options.out))
                self._store = Store(self.options.out, self._job, self._same_inputs)
                self._outcomes = self._store.outcomes
            self._client = stack.enter_context(connected(self.options.scheduler))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()
        if self._spare:
            log.warning(
                "%s: could not be replaced, since another program has it open or it is read-only. The results are "
                "beside it in %s. Close the other program, and rename that file.",
                self.options.out,
                self._spare.name,
            )

    def header(self) -> h5py.File | None:
        """What `describe` wrote, if an earlier run is being resumed."""
        return h5py.File(io.BytesIO(self._store.header)) if self._store and self._store.header else None

    def describe(self, write: Callable[[h5py.File], None]) -> None:
        """Have `write` add groups that describe the job to the file, in place of any that it had."""
        if self._store:
            self._store.describe(write)

    def conclude(self, write: Callable[[h5py.File], None]) -> None:
        """Save with further groups that follow from the outcomes. They are dropped if the run is taken further."""
        if self._store:
            self._write(self._store, self._outcomes, write)

    def pending(self, count: int) -> list[int]:
        """This run's tasks that have not yet succeeded."""
        return [index for index in self.options.indices(count) if index not in self._outcomes.values]

    def outcomes(self, count: int) -> Outcomes:
        return self._outcomes.first(count)

    def run(self, task: Task, count: int, *, only: Iterable[int] | None = None, slow: bool = False) -> Outcomes:
        """Run the pending tasks, or else `only` those, even if they have run. `slow` ones take seconds each."""
        indices = self.pending(count) if only is None else list(only)
        if count > self._outcomes.count:
            self._outcomes.count = count
            self._unsaved = True
        if not indices:
            self._save()
            return self.outcomes(count)
        with self._saving(), one_blas_thread(), self._stage(indices, count) as step:

            def record(finished: Finished) -> None:
                with self._guard:
                    self._outcomes.add(finished)
                    self._unsaved = True
                step(len(finished))

            arguments = (task, self._job.seed, indices, record, self._check)
            if self._client is not None:
                run_on_dask(*arguments, client=self._client)
            else:
                run_locally(*arguments, workers=self.options.workers, slow=slow)
        return self.outcomes(count)

    def _stage(self, indices: list[int], count: int) -> AbstractContextManager[Stage]:
        """The count goes on from earlier rounds and runs, unless this round repeats tasks that have succeeded."""
        name = self._job.kind.capitalize()
        share = self.options.indices(count)
        if any(index in self._outcomes.values or index not in share for index in indices):
            return stage(f"{name}, further round", len(indices))
        return stage(name, len(share), done=len(share) - len(self.pending(count)))

    def _check(self) -> None:
        if self._trouble:
            raise self._trouble

    def _save(self) -> None:
        with self._guard:
            if not (self._store and self._unsaved):
                return
            snapshot = self._outcomes.first(self._outcomes.count)
            self._unsaved = False
        self._write(self._store, snapshot)

    def _write(self, store: Store, outcomes: Outcomes, conclude: Callable[[h5py.File], None] | None = None) -> None:
        """Save to the results file. While another program holds it, save beside it, and go on."""
        earlier = self._spare
        try:
            store.save(outcomes, conclude)
            self._spare = None
        except FileInUse as held:
            self._spare = held.kept
            self._unsaved = True
            if not earlier:
                log.warning("%s: another program has it open. The run goes on, and saves beside it.", store.path)
        if earlier:
            discard(earlier)

    @contextmanager
    def _saving(self) -> Iterator[None]:
        """Save now, now and then from another thread, and at the end however it comes."""
        stop = threading.Event()

        def keep_saving() -> None:
            cost = 0.0
            try:
                while not stop.wait(max(SAVE_EVERY, 20 * cost)):
                    begun = time.thread_time()
                    self._save()
                    cost = time.thread_time() - begun
            except Exception as error:
                self._trouble = error

        self._save()
        saver = threading.Thread(target=keep_saving, daemon=True)
        saver.start()
        try:
            yield
        finally:
            stop.set()
            saver.join()
            self._check()
            self._save()


def run_batch(
    task: Task,
    count: int,
    *,
    seed: int,
    options: BatchOptions,
    kind: str,
    identity: str = "",
    same_inputs: SameInputs | None = None,
    describe: Callable[[h5py.File], None] | None = None,
    slow: bool = False,
) -> Outcomes:
    """Run the tasks numbered below `count`, except those that `options.out` already holds.

    `describe` adds other groups to the file. `slow` says that each task takes seconds, so workers start at once.
    """
    with Batch(kind=kind, identity=identity, seed=seed, options=options, same_inputs=same_inputs) as batch:
        if describe:
            batch.describe(describe)
        return batch.run(task, count, slow=slow)


def _apply(function: Callable[[Any], Any], items: list[Any], index: int, rng: object) -> dict[str, Any]:
    return {"result": function(items[index])}


def spread(options: BatchOptions, kind: str = "starts") -> Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]:
    """A `map` for slow calls. A single call stays in this process, and a call that fails stops the whole."""

    def mapped(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        if len(work := list(items)) < 2:
            return [function(item) for item in work]
        where = BatchOptions(workers=options.workers, scheduler=options.scheduler)
        outcomes = run_batch(partial(_apply, function, work), len(work), seed=0, options=where, kind=kind, slow=True)
        if outcomes.failures:
            raise InputError(*dict.fromkeys(outcomes.failures.values()))
        return [values["result"] for values in outcomes.values.values()]

    return mapped
