"""The whole `fit` command on `meadows`, the first run's compiling, and `--help`."""

import subprocess
import sys
import tempfile

from benchmarks.commands import MEADOWS, command, timed
from benchmarks.harness import Row, seconds


def run():
    with tempfile.TemporaryDirectory() as cache:
        cold = command("fit", MEADOWS, NUMBA_CACHE_DIR=cache)[1]
        (_, a, peak_a), (_, b, peak_b) = (command("fit", MEADOWS, "--model", m, NUMBA_CACHE_DIR=cache) for m in "AB")
    line = [sys.executable, "-m", "fem_diffusion", "--help"]
    answered = seconds(lambda _: subprocess.run(line, capture_output=True, check=True), 5)
    return [
        timed("`fit`, `meadows` A", a, 0.3),
        timed("`fit`, `meadows` B", b, 1),
        Row("their peak memory", f"{peak_a:.2f} GB, {peak_b:.2f} GB", "< 1 GB", max(peak_a, peak_b) < 1),
        Row("Compiling, on the first run", f"{cold - a:.0f} s", "≤ 60 s", cold - a <= 60),
        Row("`--help`", f"{answered:.2f} s", "", None),
    ]
