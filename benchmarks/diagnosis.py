"""Does the check of a fit name the right fault? Random walks with one fault each are fitted by the plain model."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import simulated
from benchmarks.harness import Row

SIMULATIONS = 199
STUDIES = {"patches": (100, 40), "traps": (50, 25)}
"""How many are sound, and how many have each fault."""
MOBILITY, LOST = 3.0, 0.3
SIZES = {"patches": {"home_range": 200.0, "drift": 60.0}, "traps": {"home_range": 15.0, "drift": 8.0}}
"""The home ranges' standard deviation in metres, and the drift in metres a day."""


def classes(bench, rng, sizes):
    """Half of the animals have three times the D, and half a third of it."""
    rates = bench.rates.of_groups(np.zeros(2, int))
    rates = rates._replace(D=rates.D + np.log(MOBILITY) * np.array([-1, 1])[:, None, None])
    return bench.walk(rng, rates=rates, group=rng.integers(2, size=len(bench.layout.group)))


def home_range(bench, rng, sizes):
    return bench.walk(rng, home_range=sizes["home_range"])


def direction(bench, rng, sizes):
    angle, rates = rng.uniform(0, 2 * np.pi), bench.rates
    east, north = sizes["drift"] * np.cos(angle), sizes["drift"] * np.sin(angle)
    return bench.walk(rng, rates=rates._replace(drift_x=rates.drift_x + east, drift_y=rates.drift_y + north))


def marking(bench, rng, sizes):
    """Some of the animals are gone as soon as they are marked."""
    data = bench.walk(rng)
    captures, names = data.records.captures, data.records.individuals.index
    lost = captures.individual.isin(names[rng.random(len(names)) < LOST]) & captures.individual.duplicated()
    return replace(data, records=replace(data.records, captures=captures[~lost].reset_index(drop=True)))


def sound(bench, rng, sizes):
    return bench.walk(rng)


FAULTS = (sound, classes, home_range, direction, marking)


def one(bench, sizes, fault, index):
    """The kinds of the findings of one study."""
    rng = np.random.default_rng([13, FAULTS.index(fault), index])
    found = bench.check(bench.fit(fault(bench, rng, sizes)), SIMULATIONS, rng)
    return [finding["kind"] for finding in found.findings]


def run(path=None, seconds=np.inf):
    benches = {name: getattr(simulated, name)() for name in SIZES}
    studies = {(name, fault): range(STUDIES[name][fault is not sound]) for name in SIZES for fault in FAULTS}
    jobs = {
        f"{name} {fault.__name__} {i}": partial(one, benches[name], SIZES[name], fault, i)
        for (name, fault), indices in studies.items()
        for i in indices
    }
    results, rows = simulated.run_jobs(jobs, path, seconds), []
    for (name, fault), indices in studies.items() if results else ():
        found, kind = [results[f"{name} {fault.__name__} {i}"] for i in indices], fault.__name__
        if fault is sound:
            share = np.mean([bool(kinds) for kinds in found])
            rows.append(
                Row(f"`{name}`: any finding in {len(found)} sound studies", f"{share:.0%}", "≤ 10%", share <= 0.1)
            )
        else:
            share, others = np.mean([kinds[:1] == [kind] for kinds in found]), np.mean([len(k) > 1 for k in found])
            measured = f"{share:.0%}; a second finding in {others:.0%}"
            rows.append(Row(f"`{name}`: {kind} is named first, {len(found)} studies", measured, "≥ 80%", share >= 0.8))
    return rows


if __name__ == "__main__":
    simulated.main(run)
