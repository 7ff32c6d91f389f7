"""Whole commands against the earlier release: the first `fit` ever, fits, and a report."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.commands import MEADOWS, command, faster, timed
from benchmarks.harness import SHARED, Row, seconds
from benchmarks.release import FIRST, release_python
from fem_diffusion import examples

BEETLES, SORILA = examples.folder("beetles") / "study.toml", SHARED / "cases" / "sorila" / "study.toml"


def run():
    with tempfile.TemporaryDirectory() as folder:
        caches = {sys.executable: f"{folder}/ours", release_python(FIRST): f"{folder}/theirs"}

        def ours(*arguments):
            return command(*arguments, NUMBA_CACHE_DIR=caches[sys.executable])

        def both(*arguments):
            return [command(*arguments, python=python, NUMBA_CACHE_DIR=cache)[1] for python, cache in caches.items()]

        yield faster("The first `fit` ever, compiling included", *both("fit", MEADOWS), 1)
        yield faster("`fit`, `meadows` A", *both("fit", MEADOWS), 3)
        ours("fit", BEETLES)
        ours("loglik", BEETLES, "--at", BEETLES.with_name("values.json"))  # compiles the solver on columns
        yield faster("`fit`, `beetles` B", *both("fit", BEETLES, "--model", "B"), 1.5)
        _, spent, peak = ours("fit", MEADOWS, "--model", "B")
        yield timed("`fit`, `meadows` B", spent, 1)
        yield Row("its peak memory", f"{peak:.2f} GB", "< 1 GB", peak < 1)
        if SORILA.exists():
            yield faster("`fit`, `sorila` `sexes`", *both("fit", SORILA, "--model", "sexes"), 5)
            both("report", MEADOWS, "--out", Path(folder) / "report.html")  # compiles the kernels that only it needs
            yield faster("`report`, `sorila`", *both("report", SORILA, "--out", Path(folder) / "report.html"), 5)
    line = [sys.executable, "-m", "fem_diffusion", "--help"]
    yield Row(
        "`--help`", f"{seconds(lambda _: subprocess.run(line, capture_output=True, check=True), 5):.2f} s", "", None
    )
