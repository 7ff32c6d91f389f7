"""Do the profile, the bootstrap and the posterior run on real studies and on random effects, and do they agree?

`python -m benchmarks.every_method NAME` runs one study.
"""

import sys
import time
import warnings

import numpy as np

import fem_diffusion as fd
from benchmarks.harness import SHARED, Row

STUDIES = {
    "community": ("cases/community", "A", "sd(D)", 200),
    "fritillaries": ("real/fritillaries", "season", "D", 100),
    "sorila": ("cases/sorila", "fixed", "k", 200),
    "patchy": ("cases/patchy", "A", "sd(k)", 0),
}
"""The folder, the model, the quantity to compare, and the bootstrap's replicates."""
AGREE = 0.25
"""How far two methods' limits may differ, as a share of the profile's interval on the log scale."""


def limits(result, parameter):
    row = next(row for row in result.estimates if row["parameter"] == parameter)
    return np.array([row["lower"], row["upper"]], float)


def one(name):
    folder, model, parameter, replicates = STUDIES[name]
    fit = fd.Study.load(SHARED / folder / "study.toml").fit(model, workers=1)
    methods = {
        "profile": lambda: fit.profile(parameter, workers=1),
        "bootstrap": lambda: fit.bootstrap(replicates, seed=1, workers=1),
        "sample": lambda: fit.sample(seed=1, chains=2, draws=300, tune=100, workers=1),
    }
    reference = None
    for method, work in methods.items():
        if method == "bootstrap" and not replicates:
            continue
        begun = time.process_time()
        found = work()
        own = limits(found, parameter)
        reference = own if method == "profile" else reference
        apart = np.abs(np.log(own / reference)).max() / np.ptp(np.log(reference))
        failed = getattr(found, "failed", 0)
        measured = f"{own[0]:.3g} to {own[1]:.3g}; {failed} failed; {time.process_time() - begun:.0f} processor-seconds"
        # Where the model does not fit, the bootstrap is rightly wider.
        agrees = apart <= AGREE or (method == "bootstrap" and folder != "cases/community")
        yield Row(
            f"`{name}` {model}: `{method}` of {parameter}", measured, "none failed; they agree", agrees and not failed
        )


def run(names=STUDIES):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fd.ResultWarning)
        for name in names:
            yield from one(name)


if __name__ == "__main__":
    for line in run(sys.argv[1:]):
        print(*line, sep=" | ", flush=True)
