"""Small simulated studies for the statistical benchmarks: made by the random walk, fitted, and checked."""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from shapely import box, union_all

import fem_diffusion as fd
from fem_diffusion.diagnose.fit_check import assess_fit
from fem_diffusion.inference.parameter_values import lay_out, resolve_given
from fem_diffusion.simulate.lattice import Lattice
from fem_diffusion.simulate.walk_study import Cohort, walk_study
from fem_diffusion.study.design import Design


class Bench:
    """A planned study with true values."""

    def __init__(self, study, truth, cell):
        self.study, self.truth, self.data = study, truth, study._data
        self.layout, self.rates = lay_out(self.data, resolve_given(truth, self.data.landscape))
        self.lattice = Lattice.of(self.data.landscape, cell)
        self.model = next(iter(self.data.models.items()))
        self.design = Design(self.data, self.model[1], self.model[0])

    def walk(self, rng, *, rates=None, group=None, own_effects=None, home_range=None):
        cohort = Cohort(rates or self.rates, self.layout.group if group is None else group, own_effects or {})
        return walk_study(self.data, self.layout.timeline, cohort, self.lattice, rng, home_range)

    def fit(self, data):
        """The study's first model, through `Study.fit`."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fd.ResultWarning)
            return fd.Study._of(data).fit(workers=1)

    def check(self, fit, simulations, rng):
        result = fit._result
        return assess_fit(result, result.data, result.theta, simulations, rng)


def marked(animals, sites, days):
    """Evenly over the sites and the first days."""
    index = np.arange(animals)
    first = {"time": 1 + index // len(sites) % days, "site": np.resize(list(sites), animals)}
    return pd.DataFrame({"individual": [f"a{i:04}" for i in index]} | first)


def daily(sites, days):
    return pd.DataFrame([(day, site) for day in range(1, days + 1) for site in sites], columns=["time", "site"])


def meadows():
    """Five meadows at the paper's Model A values: 557 animals and twelve days."""
    corners = [(400, 400, 200), (720, 400, 120), (400, 760, 120), (1600, 1600, 160), (1600, 1300, 120)]
    sites = {str(i): box(x, y, x + side, y + side) for i, (x, y, side) in enumerate(corners, 1)}
    meadow, intensive = union_all(list(sites.values())), ["yes", "no", "no", "no", "no"]
    study = fd.Study(
        habitats={"meadow": meadow, "matrix": box(0, 0, 2200, 2200) - meadow},
        sites=pd.DataFrame({"site": list(sites), "geometry": list(sites.values()), "intensive": intensive}),
        captures=marked(557, sites, 7),
        searches=daily(sites, 12),
        activity=pd.DataFrame({"time": range(1, 12), "activity": np.resize([1.0, 1.0, 0.5], 11)}),
        models={"A": {"k": "~ habitat", "p": "~ intensive"}},
    )
    p = {site: 0.57 if site == "1" else 0.34 for site in sites}
    return Bench(study, {"D": 94_000.0, "mu": 0.1, "k": {"meadow": 1.0, "matrix": 0.0087}, "p": p}, 10.0)


def patches():
    """Six patches of a hectare, about 250 m apart: 600 animals and nine days."""
    corners = [(200, 200), (460, 240), (700, 180), (220, 480), (480, 460), (740, 500)]
    sites = {str(i): box(x, y, x + 100, y + 100) for i, (x, y) in enumerate(corners, 1)}
    meadow = union_all(list(sites.values()))
    study = fd.Study(
        habitats={"meadow": meadow, "matrix": box(0, 0, 1040, 800) - meadow},
        sites=sites,
        captures=marked(600, sites, 2),
        searches=daily(sites, 9),
        models={"A": {"k": "~ habitat"}},
        mesh={"tolerance": 1.0},
    )
    return Bench(study, {"D": 15_000.0, "mu": 0.1, "k": {"meadow": 1.0, "matrix": 0.1}, "p": 0.5}, 20.0)


def species():
    """The same patches, with 25 species of 36 animals each, whose D differs."""
    bench = patches()
    sites = bench.study.sites
    captures = marked(900, sites, 2).assign(species=[f"s{i % 25:02}" for i in range(900)])
    models = {"A": {"D": "~ (1 | species)", "k": "~ habitat"}}
    study = fd.Study(
        habitats=bench.study.habitats, sites=sites, captures=captures, searches=daily(sites, 9), models=models
    )
    return Bench(study, bench.truth, 10.0)


def _field():
    meadow = box(0, 0, 60, 120)
    return {"meadow": meadow, "field": box(0, 0, 120, 120) - meadow}


def traps():
    """Four traps of 12 m across in two habitats, emptied every day or every other: 600 animals and seven days."""
    corners = [(x, y) for x in (36, 72) for y in (36, 72)]
    sites = {str(i): box(x, y, x + 12, y + 12) for i, (x, y) in enumerate(corners, 1)}
    lengths = dict(zip(sites, [1, 2, 2, 1], strict=True))
    openings = [(site, day, day + length) for site, length in lengths.items() for day in range(1, 7, length)]
    study = fd.Study(
        habitats=_field(),
        sites=sites,
        captures=marked(600, sites, 1),
        traps=pd.DataFrame(openings, columns=["site", "start", "end"]),
        landscape={"reference": "meadow"},
        models={"A": {"k": "~ habitat"}},
        mesh={"tolerance": 1.0},
    )
    return Bench(study, {"D": 150.0, "mu": 0.15, "k": {"field": 0.4}, "rate": 2.0}, 1.0)


def positions():
    """One searched plot that spans two habitats, with positions good to 0.5 m: 160 animals and five days."""
    sites, rng = {"plot": box(20, 20, 100, 100)}, np.random.default_rng(1)
    x, y = rng.uniform(20, 100, (2, 160))
    study = fd.Study(
        habitats=_field(),
        sites=sites,
        captures=marked(160, sites, 1).assign(x=x, y=y),
        searches=daily(sites, 5),
        position_error=0.5,
        landscape={"reference": "meadow"},
        models={"A": {"k": "~ habitat"}},
        mesh={"tolerance": 0.5},
    )
    return Bench(study, {"D": 150.0, "mu": 0.15, "k": {"field": 0.4}, "p": 0.5}, 1.0)


def run_jobs(jobs, path=None, seconds=np.inf):
    """The result of each named job, or None if the time ran out. `path` keeps them as lines of JSON, to go on from."""
    deadline = time.monotonic() + seconds
    results = dict(map(json.loads, path.read_text().splitlines())) if path and path.exists() else {}
    for name, job in jobs.items():
        if name in results:
            continue
        if time.monotonic() > deadline:
            print(f"{len(results)} of {len(jobs)} studies are done. Run again to go on.")
            return None
        results[name] = job()
        if path:
            with path.open("a") as file:
                print(json.dumps([name, results[name]]), file=file)
    return results


def main(run):
    """For `python -m benchmarks.NAME FILE [SECONDS]`, which adds studies to FILE until it has all or the time is up."""
    for line in run(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else np.inf):
        print(*line, sep=" | ")
