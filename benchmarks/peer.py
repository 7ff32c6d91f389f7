"""One likelihood of `meadows` beside Jsmm, the R package of Rodriguez and Ovaskainen that solves the same model.

Both run on one thread, are timed by processor time, and must come within the tolerance of the reference value. Jsmm is
called as an installed program, and the rows are skipped without it.
"""

import json
import os
import shutil
import statistics
import subprocess
import time

import fem_diffusion as fd
from benchmarks.baselines import HERE, MEADOWS, jittered
from benchmarks.harness import Row

TOLERANCE = 0.1
TARGET = 1000
CALLS = 41
LARGEST_TRIANGLE = 10_000
"""In Jsmm's mesh, in m². Its time grows with the nodes, and its error with the triangles."""
SITE_EDGE = 11.5
"""The longest edge on a site's outline there, in metres. An even mesh of as many nodes is off by 0.57."""
STEP = 0.25
"""Jsmm's time step, in days. Its time falls, and its error grows, in proportion."""


def has_jsmm():
    """Whether R is on the path and can load the package."""
    command = ["Rscript", "-e", "library(Jsmm)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True, timeout=120).returncode == 0


def theirs():
    """Jsmm's version, its nodes, its log-likelihood at the true values, and that call's processor seconds."""
    one_thread = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    command = ["Rscript", HERE / "peer.R", MEADOWS, str(LARGEST_TRIANGLE), str(SITE_EDGE), str(STEP)]
    done = subprocess.run(command, env=os.environ | one_thread, stdout=subprocess.PIPE, check=True, timeout=3600)
    version, nodes, loglik, spent = done.stdout.decode().split()[-4:]
    return version, int(nodes), float(loglik), float(spent)


def ours():
    """The log-likelihood at the true values, and the processor seconds of later calls, each with new values."""
    fd.set_threads(1)
    try:
        study = fd.Study.example("meadows")
        loglik, times = study.loglik(jittered(0, spread=0)), []
        for call in range(CALLS):
            values, begun = jittered(call), time.process_time()
            study.loglik(values)
            times.append(time.process_time() - begun)
    finally:
        fd.set_threads(None)
    return loglik, times


def run():
    if not has_jsmm():
        return [Row("One likelihood beside Jsmm", "skipped: R or Jsmm is not installed", "", None)]
    reference = json.loads((MEADOWS / "expected.json").read_text())["loglik"]

    def accurate(job, took, loglik):
        error = loglik - reference
        return Row(job, f"{took}, off by {error:+.3f}", f"within {TOLERANCE}", abs(error) <= TOLERANCE)

    version, nodes, their_loglik, their_seconds = theirs()
    loglik, times = ours()
    median, mean = statistics.median(times), statistics.mean(times)
    rows = [
        accurate(f"Jsmm {version}: {nodes:,} nodes, steps of {STEP} day", f"{their_seconds:.1f} s", their_loglik),
        accurate("fem-diffusion: median, mean", f"{1000 * median:.1f} ms, {1000 * mean:.1f} ms", loglik),
    ]
    gain = their_seconds / mean
    met = gain >= TARGET and all(row.passed for row in rows)
    return [*rows, Row("One likelihood beside Jsmm", f"{gain:,.0f} × faster", f"≥ {TARGET:,} ×", met)]
