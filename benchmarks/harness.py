"""What every benchmark shares. A benchmark is a module whose `run()` gives rows."""

import statistics
import time
from pathlib import Path
from typing import NamedTuple

SHARED = Path(__file__).resolve().parents[2] / "shared"
"""The real data and the reference values, which are not ours to bundle."""


class Row(NamedTuple):
    """One line of the table. `passed` is None for a figure that has no pass mark."""

    job: str
    measured: str
    target: str
    passed: bool | None


def seconds(function, repeats=1):
    """The median wall time of `function(i)` for i in `range(repeats)`."""
    times = []
    for i in range(repeats):
        start = time.perf_counter()
        function(i)
        times.append(time.perf_counter() - start)
    return statistics.median(times)
