"""`study.loglik` in a user's own chain: 200 calls at draws one standard error wide, against the earlier release.

`python -m benchmarks.chains CASE CALLS` runs one case of `../shared/cases`, with fewer calls.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fem_diffusion as fd
from benchmarks.harness import SHARED, Row
from benchmarks.release import release_python

CASES = {"meadows": "A", "sorila": "fixed", "pitfalls": None}
CHECKED = 5
TIMING = """
import json, sys, time, fem_diffusion as fd
study = fd.Study.load(sys.argv[1])
draws = json.load(open(sys.argv[2]))
study.loglik(draws[0])
begun = time.process_time()
logliks = [study.loglik(values) for values in draws[1:]]
print(json.dumps({"mean": (time.process_time() - begun) / len(logliks), "logliks": logliks}))
"""


def values_at(fit, theta):
    """Plain values, from a fit's coefficients."""
    landscape = fit._result.data.landscape
    values = fit._result.design.values(theta)
    plain = {name: dict(zip(landscape.habitats, getattr(values, name), strict=True)) for name in ("D", "mu", "k")}
    for name in ("p", "rate"):
        if not np.isnan(getattr(values, name)).any():
            plain[name] = dict(zip(landscape.sites, getattr(values, name), strict=True))
    return plain


def draws_of(study, model, calls):
    """Plain values, drawn from the normal approximation to a fit."""
    fit = study.fit(model)
    draws = np.random.default_rng(0).multivariate_normal(
        fit._result.theta, fit._result.information.covariance, calls + 1
    )
    return [values_at(fit, theta) for theta in draws]


def timed(python, path, draws):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "draws.json")
        file.write_text(json.dumps(draws))
        command = [python, "-c", TIMING, path, file]
        return json.loads(subprocess.run(command, capture_output=True, check=True, cwd=folder).stdout)


def case(name, calls):
    path = SHARED / "cases" / name / "study.toml"
    study = fd.Study.load(path)
    draws = draws_of(study, CASES[name], calls)
    ours = timed(sys.executable, path, draws)
    theirs = timed(release_python(), path, draws)
    gain = theirs["mean"] / ours["mean"]
    measured = f"{1000 * ours['mean']:.0f} ms, {gain:.1f} × faster"
    yield Row(
        f"`study.loglik`, `{name}`: the mean of {calls} calls one standard error wide", measured, "≥ 2 ×", gain >= 2
    )
    fine = study.with_mesh(tolerance=0.03)
    error = max(abs(ours["logliks"][i] - fine.loglik(draws[i + 1])) for i in range(CHECKED))
    yield Row(f"the worst of {CHECKED}, against a finer solution", f"{error:.3f}", "≤ 0.1", error <= 0.1)


def run():
    for name in CASES if SHARED.is_dir() else ():
        yield from case(name, 200)


if __name__ == "__main__":
    print(*case(sys.argv[1], int(sys.argv[2])), sep="\n")
