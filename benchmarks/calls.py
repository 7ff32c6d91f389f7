"""Time `study.loglik` in whichever release runs this file: `python calls.py CASE_FOLDER CALLS` prints JSON."""

import json
import statistics
import sys
import time
from pathlib import Path

import numpy as np

import fem_diffusion as fd


def moved(values, names, seed, spread=0.05):
    """The values, with each of `names` moved by some percent. k stays 1 in the reference habitat."""
    found = dict(values)
    for name, factor in zip(names, np.exp(np.random.default_rng(seed).uniform(-spread, spread, 4)), strict=False):
        old = values[name]
        if isinstance(old, dict):
            found[name] = {key: value if (name, value) == ("k", 1) else value * factor for key, value in old.items()}
        else:
            found[name] = old * factor
    return found


def seconds(study, values):
    begun = time.perf_counter()
    study.loglik(values)
    return time.perf_counter() - begun


def measure(folder, calls):
    fd.Study.example("meadows").with_mesh(refine=False, tolerance=9).loglik(
        D=9e4, mu=0.1, k=0.01, p=0.3
    )  # loads kernels
    study, values = fd.Study.load(folder / "study.toml"), json.loads((folder / "values.json").read_text())
    found = {"first": seconds(study, values)}
    for start, (key, names) in enumerate({"all": ("D", "mu", "p", "k"), "but k": ("D", "mu", "p")}.items()):
        times = [seconds(study, moved(values, names, start * calls + call)) for call in range(calls)]
        found[key] = {"median": statistics.median(times), "mean": statistics.mean(times)}
    return found


if __name__ == "__main__":
    print(json.dumps(measure(Path(sys.argv[1]), int(sys.argv[2]))))
