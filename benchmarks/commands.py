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


def output_of(python, *arguments, **variables):
    """What a Python prints. Another than this one does not see the checkout, and both may keep their bytecode."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"} | variables
    line = [python, *([] if python == sys.executable else ["-I"]), *map(str, arguments)]
    return subprocess.run(line, stdout=subprocess.PIPE, text=True, check=True, env=environment).stdout


def command(*arguments, python=sys.executable, **variables):
    """What a command prints with --json, its wall time, and its peak memory in GB. It needs Linux."""
    begun = time.perf_counter()
    printed = output_of(python, "-c", _MEASURED, *arguments, "--json", "--quiet", **variables)
    result, peak = printed.rstrip().rsplit("\n", 1)
    return json.loads(result), time.perf_counter() - begun, int(peak) * 1024 / 1e9


def timed(job, spent, allowed):
    ratio = spent / baselines.baseline_seconds(1)
    return Row(job, f"{spent:.1f} s, {ratio:.2f} × baseline 1", f"≤ {allowed} ×", ratio <= allowed)


def faster(job, ours, theirs, least):
    """A row against the earlier release."""
    times = [f"{1000 * spent:.3g} ms" if spent < 1 else f"{spent:.1f} s" for spent in (ours, theirs)]
    measured = f"{times[0]} against {times[1]}: {theirs / ours:.1f} × faster"
    return Row(job, measured, f"≥ {least} ×" if least else "", theirs / ours >= least if least else None)


def covering(printed, truth):
    """A row for each estimate whose true value is known, by its parameter and levels."""
    from fem_diffusion.text import figure, levels

    for row in printed["estimates"]:
        name = f"{row['parameter']} {levels(row['where'])}".strip()
        found = "{} ({} to {})".format(*(figure(row[key], 4) for key in ("estimate", "lower", "upper")))
        yield Row(f"its {name}", found, f"covers {truth[name]:,}", row["lower"] <= truth[name] <= row["upper"])
