"""Capture histories drawn from the finite-element model, one next capture at a time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion.errors import Caution
from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.accuracy import solve_accurately
from fem_diffusion.likelihood.choice import cheapest
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.predict.simulate_outcomes import Outcomes, draw, release_numbers
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates
from fem_diffusion.study.records import Records
from fem_diffusion.study.timeline import Timeline


def first_captures(records: Records) -> pd.DataFrame:
    """Each animal's first capture, in the order of the individuals."""
    return records.captures.drop_duplicates("individual").reset_index(drop=True)


def release_share(records: Records) -> float:
    """The share of the recaptures after which the animal was released again."""
    again = records.captures["released"][records.captures["individual"].duplicated()]
    return float(again.mean()) if len(again) else 1.0


def with_recaptures(data: StudyData, timeline: Timeline, caught: list[np.ndarray]) -> StudyData:
    """The study with other recaptures: blocks of three rows, the animal, its search, and 1 if it was released."""
    animal, search, released = np.hstack([np.empty((3, 0), int), *caught])
    first, (instant, site) = first_captures(data.records), timeline.occasions
    names = pd.array(list(data.landscape.sites), dtype=first["site"].dtype)
    again = first.iloc[animal].assign(
        time=timeline.instants[instant[search]], site=names[site[search]], released=released > 0
    )
    captures = pd.concat([first, again]) if len(again) else first
    captures = captures.iloc[np.lexsort((captures["time"], captures.index))].reset_index(drop=True)
    return replace(data, records=replace(data.records, captures=captures))


class Simulator:
    """Draws studies with the first captures and the searches of one. Each release is solved once, when first needed."""

    def __init__(self, data: StudyData, layout: Layout, rates: Rates, solver: Solver) -> None:
        self.data, self.layout, self.rates = data, layout, rates
        self.outcomes = Outcomes(data, layout, solver)
        self._known: dict[tuple[int, int], np.ndarray] = {}

    def _table(self, group: int, releases: np.ndarray) -> np.ndarray:
        new = np.array([release for release in releases if (group, release) not in self._known], dtype=int)
        for release, row in zip(new, self.outcomes(self.rates, group, new), strict=True):
            self._known[group, release] = row
        return np.array([self._known[group, release] for release in releases])

    def __call__(self, rng: np.random.Generator) -> StudyData:
        first, share, caught = first_captures(self.data.records), release_share(self.data.records), []
        starts = release_numbers(self.data, self.layout.timeline, first)
        for group in np.unique(self.layout.group):
            animal = np.flatnonzero((self.layout.group == group) & first["released"].to_numpy(bool))
            release = starts[animal]
            while len(animal):
                distinct, row = np.unique(release, return_inverse=True)
                search = draw(self._table(group, distinct), row, rng.random(len(animal)))
                seen = search < self.outcomes.never
                animal, search, released = animal[seen], search[seen], rng.random(seen.sum()) < share
                caught.append(np.array([animal, search, released]))
                animal, release = animal[released], self.outcomes.searches[search[released]]
        return with_recaptures(self.data, self.layout.timeline, caught)


def accurate_simulator(data: StudyData, layout: Layout, rates: Rates, space: Space) -> tuple[Simulator, list[str]]:
    """A simulator whose mesh is within the study's tolerance for a trial simulation, and any warnings.

    The study's own recaptures would be no guide: they may be absent, or most unlike those that the rates lead to.
    """
    solver = cheapest(Plan.of(data, layout, space.pieces), space)
    simulator = Simulator(data, layout, rates, solver)
    plan = Plan.of(simulator(np.random.default_rng(0)), layout, solver.space.pieces)
    solution = solve_accurately(plan, rates, solver, data.numerics)
    if solution.solver is not solver:
        simulator = Simulator(data, layout, rates, solution.solver)
    accuracy = solution.accuracy
    if accuracy.excess(data.numerics.tolerance) <= 1:
        return simulator, []
    return simulator, [
        Caution(
            "accuracy",
            f"The mesh of {accuracy.triangles:,} triangles does not reach the accuracy asked for at these values: the "
            f"probabilities of recapture are off by up to {accuracy.segment:.1%}. "
            + ("Raise mesh.max_triangles, or simplify the map." if data.numerics.refine else "Set mesh.refine = true."),
        )
    ]
