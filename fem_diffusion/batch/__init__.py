"""Many independent tasks: on local cores, on Dask or as shards of a job array, saved as they finish.

    outcomes = run_batch(task, count, seed=1, options=BatchOptions(), kind="bootstrap", identity=digest)
    outcomes.stack("theta"), outcomes.failures

`task(index, rng)` returns a dict of numbers and arrays; with no `options.out`, of anything that pickles. The task is
an importable function, a `functools.partial` of one, or an instance of an importable class. It is pickled once, and
sent once to each worker. `rng` depends on `seed` and `index` alone. A task that raises is recorded in `failures`.

`kind` names the job in messages and in the file. `identity` is any text that changes with the task's inputs, such as
`digest(...)`: a file with another kind, identity or seed is refused. A digest also changes with a last digit, so
where it differs, `same_inputs(file)` may still accept the file. All three matter only with `options.out`.

`Batch` is the same in steps, for a job with several rounds. `spread(options)` is a `map`.
"""

from fem_diffusion.batch.options import BatchOptions, whole
from fem_diffusion.batch.runner import Batch, run_batch, spread
from fem_diffusion.batch.store import digest, merge_files
from fem_diffusion.batch.tasks import Outcomes, Task

__all__ = ["Batch", "BatchOptions", "Outcomes", "Task", "digest", "merge_files", "run_batch", "spread", "whole"]
