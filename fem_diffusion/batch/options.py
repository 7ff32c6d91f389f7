"""Where a batch runs, and where its results go."""

import os
import re
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from fem_diffusion.errors import InputError


def whole(name: str, value: Any, least: int) -> int:
    """A whole number of at least `least`, or a refusal."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


@dataclass(frozen=True, kw_only=True)
class BatchOptions:
    workers: int | None = None
    """Local processes, this one included. By default one a thread, started only if the job is long enough to gain."""
    scheduler: Any = None
    """A Dask client, or the address of a Dask scheduler."""
    shard: str | None = None
    """"I/N" runs every Nth task. I counts from 1 to N, or from 0 to N - 1."""
    out: str | os.PathLike[str] | None = None
    """The HDF5 file that results go to as they finish, and that a later run resumes from."""

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole("workers", self.workers, 1)
        if self.scheduler is not None and not (isinstance(self.scheduler, str) or hasattr(self.scheduler, "submit")):
            raise InputError(f"scheduler is a {type(self.scheduler).__name__}. Give a Dask Client, or an address.")
        if self.workers is not None and self.scheduler is not None:
            raise InputError("Both workers and a scheduler are given. Leave out workers: the cluster has its own.")
        if self.shard is not None:
            self.indices(0)
            if self.out is None:
                raise InputError("A shard needs a file of its own to be merged from. Give --out (`out=` in Python).")

    def indices(self, count: int) -> range:
        """This run's share of `count` tasks."""
        if self.shard is None:
            return range(count)
        match = re.fullmatch(r"\s*([0-9]+)\s*/\s*([0-9]+)\s*", str(self.shard))
        if not match or not int(match[2]) or int(match[1]) > int(match[2]):
            raise InputError(f"shard is {self.shard!r}. Give I/N with I from 1 to N, such as 3/20.")
        return range((int(match[1]) - 1) % int(match[2]), count, int(match[2]))
