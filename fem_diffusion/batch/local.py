"""Tasks on this machine. This process starts on them at once, and workers join in when they are ready."""

import logging
import pickle
import threading
import time
from collections import Counter, deque
from collections.abc import Callable

from fem_diffusion.batch.tasks import DIED, Finished, Task, run_tasks
from fem_diffusion.batch.worker import Worker, WorkerLost
from fem_diffusion.threads import set_threads, thread_count

log = logging.getLogger(__name__)

WORTH_WORKERS = 3.0
"""Seconds of remaining work above which workers repay their start."""
_WARM_UP = 0.3
"""Seconds of work before the pace is believed."""
_CHUNK = 0.1
"""Seconds of work that a worker is given at a time."""


class _Pool:
    """Workers that share a queue, each fed by a thread of this process."""

    def __init__(self, task: Task, seed: int, indices: list[int], record: Callable[[Finished], None]) -> None:
        self._task = task
        self._seed = seed
        self._record = record
        self.queue = deque(indices)
        self._changed = threading.Condition()
        self._lent = 0
        self._closed = False
        self._deaths: Counter[int] = Counter()
        self._suspects: list[int] = []
        """Tasks that a worker held when it died. Only workers try them again, one at a time."""
        self._workers: list[Worker] = []
        self.feeders: list[threading.Thread] = []

    def start(self, processes: int) -> None:
        """Share the threads among this process and `processes - 1` workers."""
        payload = pickle.dumps(self._task)
        threads = max(1, thread_count() // processes)
        set_threads(threads)
        self.feeders = [threading.Thread(target=self._feed, args=(payload, threads)) for _ in range(processes - 1)]
        for feeder in self.feeders:
            feeder.start()

    def _feed(self, payload: bytes, threads: int) -> None:
        while self.queue or self._suspects:
            with self._changed:
                if self._closed:
                    return
                self._workers.append(worker := Worker(threads))
            try:
                worker.load(payload)
                self._use(worker)
            except WorkerLost as error:
                if not self._closed:
                    log.warning("A worker process could not start (%s). The work goes on without it.", error)
                return
            finally:
                worker.close()

    def _use(self, worker: Worker) -> None:
        """Keep a worker busy until it dies or no task is left."""
        size = 1
        while chunk := self._lend(size):
            begun = time.perf_counter()
            try:
                self._record(worker.run(self._seed, chunk))
            except WorkerLost:
                if not self._closed:
                    self._deaths.update(chunk)
                    self._record([(index, DIED) for index in chunk if self._deaths[index] > 1])
                    self._suspects.extend(index for index in chunk if self._deaths[index] == 1)
                return
            finally:
                with self._changed:
                    self._lent -= 1
                    self._changed.notify_all()
            size = max(1, min(2 * size, int(_CHUNK * len(chunk) / (time.perf_counter() - begun + 1e-9))))

    def _lend(self, size: int) -> list[int]:
        with self._changed:
            if self._suspects:
                chunk = [self._suspects.pop()]
            else:
                chunk = [self.queue.popleft() for _ in range(min(size, len(self.queue)))]
            self._lent += bool(chunk)
            return chunk

    def take(self) -> int | None:
        """The next task for this process, or None once every task has finished."""
        with self._changed:
            while not self.queue and (self._lent or self._suspects):
                if not any(feeder.is_alive() for feeder in self.feeders):
                    return self._suspects.pop() if self._suspects else None
                self._changed.wait(0.1)
            return self.queue.popleft() if self.queue else None

    def close(self) -> None:
        with self._changed:
            self._closed = True
        for worker in self._workers:
            worker.close()
        for feeder in self.feeders:
            feeder.join()


def run_locally(
    task: Task,
    seed: int,
    indices: list[int],
    record: Callable[[Finished], None],
    check: Callable[[], None],
    *,
    workers: int | None,
    slow: bool,
) -> None:
    """`record` is called from several threads. `check` is called from this one, and may raise to stop the run."""
    pool = _Pool(task, seed, indices, record)
    processes = min(workers or thread_count(), len(indices))
    begun = None
    done = 0
    try:
        if processes > 1 and (slow or workers):
            pool.start(processes)
        while (index := pool.take()) is not None:
            record(run_tasks(task, seed, [index]))
            check()
            if begun is None:  # the first task also pays for set-up, so it is not timed
                begun = time.perf_counter()
                continue
            done += 1
            spent = time.perf_counter() - begun
            left = len(pool.queue)
            long_enough = spent > _WARM_UP and spent / done * left > WORTH_WORKERS
            if long_enough and min(processes, left) > 1 and not pool.feeders:
                pool.start(min(processes, left))
    finally:
        pool.close()
