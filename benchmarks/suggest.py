"""Does `suggest` take the true term first, and leave a sound model alone? The studies are those of `terms`.

`python -m benchmarks.suggest FILE [SECONDS [STUDIES [NAME ...]]]` runs a part, and goes on from FILE.
"""

import warnings
from collections import Counter
from functools import partial

import numpy as np

import fem_diffusion as fd
from benchmarks import simulated, terms
from benchmarks.harness import Row

STUDIES = 40
TRUE_TERMS = ("sound", "individual", "classes", "homing", "site_k", "site_p", "day_p", "drift")


def one(design, term, index):
    rng = np.random.default_rng([21, TRUE_TERMS.index(term), index])
    with warnings.catch_warnings(action="ignore", category=fd.ResultWarning):
        found = terms.walked(design, term, rng).fit().suggest(seed=index)
    gains = {row["term"]: round(row["gain"], 2) for row in found.candidates}
    return {"chosen": (found.chosen or ["sound"])[0], "gains": gains, "failures": found.failures}


def run(path=None, seconds=np.inf, studies=STUDIES, names=()):
    designs = [design for design in terms.CATCHING if design in names] or terms.CATCHING
    cases = [(design, term) for design in designs for term in [t for t in TRUE_TERMS if t in names] or TRUE_TERMS]
    jobs = {f"{design} {term} {i}": partial(one, design, term, i) for i in range(studies) for design, term in cases}
    results = simulated.run_jobs(jobs, path, seconds)
    for design, term in cases if results else ():
        found = [results[f"{design} {term} {i}"] for i in range(studies)]
        choices = Counter(each["chosen"] for each in found)
        share = choices.pop(term, 0) / studies
        measured = "; ".join([f"{share:.0%}", *(f"{other} in {count}" for other, count in choices.most_common())])
        least = 0.9 if term == "sound" else 0.8
        what = "no term is added" if term == "sound" else f"`{term}` is taken first"
        failed = sum(len(each["failures"]) for each in found)
        measured += f"; {failed} fits failed" * bool(failed)
        yield Row(f"{design}, {studies} studies: {what}", measured, f"≥ {least:.0%}", share >= least and not failed)


if __name__ == "__main__":
    terms.main(run)
