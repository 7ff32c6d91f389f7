"""Timing whole commands, from start-up to exit."""

import json
import os
import subprocess
import sys
import time

from benchmarks import baselines
from benchmarks.harness import Row

MEADOWS = baselines.MEADOWS / "study.toml"

_MEASURED = """
import re, sys
from fem_diffusion.cli import main
status = main()
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
sys.exit(status)
"""


def command(*arguments, **variables):
    """What a command prints with --json, its wall time, and its peak memory in GB. It needs Linux."""
    begun = time.perf_counter()
    line = [sys.executable, "-c", _MEASURED, *map(str, arguments), "--json", "--quiet"]
    printed = subprocess.run(line, stdout=subprocess.PIPE, text=True, check=True, env=os.environ | variables).stdout
    result, peak = printed.rstrip().rsplit("\n", 1)
    return json.loads(result), time.perf_counter() - begun, int(peak) * 1024 / 1e9


def timed(job, spent, allowed):
    ratio = spent / baselines.baseline_seconds(1)
    return Row(job, f"{spent:.1f} s, {ratio:.2f} × baseline 1", f"≤ {allowed} ×", ratio <= allowed)
