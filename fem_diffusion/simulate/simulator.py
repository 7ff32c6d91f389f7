"""Capture histories drawn from the finite-element model, one next capture at a time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fem_diffusion.errors import Caution
from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.accuracy import mend, solve_accurately
from fem_diffusion.likelihood.choice import cheapest
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.simulate.density import Densities
from fem_diffusion.simulate.outcomes import Outcomes, Starts, draw, places_of
from fem_diffusion.simulate.positions import PositionError
from fem_diffusion.simulate.records import (
    first_captures,
    gives_position,
    recapture_rows,
    release_share,
    with_recaptures,
)
from fem_diffusion.study.classes import draw_classes
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates


def drawn_layout(layout: Layout, log_shares: np.ndarray | None, rng: np.random.Generator) -> Layout:
    """The layout with each animal in a class that is drawn by the shares. Without classes, nothing is drawn."""
    if log_shares is None or len(log_shares) == 1:
        return layout
    return replace(layout, group=layout.group + draw_classes(np.exp(log_shares), rng))


class Simulator:
    """Draws studies with the first captures, searches and traps of one.

    A release in a site is solved once, when first needed, and serves every later study.
    """

    def __init__(
        self, data: StudyData, layout: Layout, rates: Rates, solver: Solver, log_shares: np.ndarray | None = None
    ) -> None:
        """With unseen classes, `layout` puts every animal in the first, and `log_shares` is (classes, animals)."""
        self.data = data
        self.layout = layout
        self.rates = rates
        self._log_shares = log_shares
        self.outcomes = Outcomes(data, layout, solver)
        self._exact = gives_position(data, layout.timeline)
        self._error = PositionError(data.landscape, data.records.position_error)
        self._first = first_captures(data.records)
        self._known: dict[tuple[int, ...], np.ndarray] = {}

    def _table(self, starts: Starts) -> np.ndarray:
        keys = list(map(tuple, np.column_stack([starts.group, starts.instant, starts.place, starts.home]).tolist()))
        new = [i for i, key in enumerate(keys) if key not in self._known]
        solved = self.outcomes.table(self.rates, starts.chosen(np.array(new, dtype=int)))
        rows = {keys[i]: row for i, row in zip(new, solved, strict=True)}
        # Positions are numbered afresh in each round, so only releases in sites are kept.
        self._known |= {key: row for key, row in rows.items() if max(key[2:]) < starts.places.sites}
        return np.array([rows[key] if key in rows else self._known[key] for key in keys])

    def _next_captures(self, releases: pd.DataFrame, group: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        """Of those among the released animals that are seen again."""
        timeline = self.layout.timeline
        space = self.outcomes.solver.space
        animal = releases.index.to_numpy()
        homes = self._first.loc[animal] if self.layout.homing else releases
        places, both = places_of(self.data, space.pieces, pd.concat([releases, homes]))
        place, home = np.split(both, 2)
        instant = np.searchsorted(timeline.instants, releases["time"].to_numpy(float))
        starts, start = Starts.of(places, group[animal], instant, place, home)
        occasion = draw(self._table(starts), start, rng.random(len(start)))
        seen = occasion < self.outcomes.never
        animal = animal[seen]
        start = start[seen]
        occasion = occasion[seen]
        released = rng.random(len(animal)) < release_share(self.data.records)
        position = np.full((len(animal), 2), np.nan)
        exact = self._exact[occasion]
        if exact.any():
            densities = Densities(space, timeline, starts, start[exact], occasion[exact])
            position[exact] = densities.draw(self.rates, self._error, rng)
        return recapture_rows(self.data, timeline, animal, occasion, released, position)

    def __call__(self, rng: np.random.Generator, group: np.ndarray | None = None) -> StudyData:
        """One study. Each animal's `group` is by default drawn afresh with its class."""
        group = drawn_layout(self.layout, self._log_shares, rng).group if group is None else group
        latest = self._first
        recaptures = []
        while latest["released"].any():
            latest = self._next_captures(latest[latest["released"]], group, rng)
            recaptures.append(latest)
        return with_recaptures(self.data, recaptures)


def accurate_simulator(
    data: StudyData, layout: Layout, rates: Rates, space: Space, log_shares: np.ndarray | None = None
) -> tuple[Simulator, list[str]]:
    """A simulator whose mesh is within the study's tolerance for a trial simulation, and any warnings.

    The study's own recaptures would be no guide: they may be absent, or most unlike those that the rates lead to.
    """
    rng = np.random.default_rng(0)
    trial = drawn_layout(layout, log_shares, rng)
    solver = cheapest(Plan.of(data, trial, space.pieces), space)
    simulator = Simulator(data, layout, rates, solver, log_shares)
    plan = Plan.of(simulator(rng, trial.group), trial, solver.space.pieces)
    solution = solve_accurately(plan, rates, solver, data.numerics)
    if solution.solver is not solver:
        simulator = Simulator(data, layout, rates, solution.solver, log_shares)
    accuracy = solution.accuracy
    if accuracy.excess(data.numerics.tolerance) <= 1:
        return simulator, []
    return simulator, [
        Caution(
            "accuracy",
            f"The mesh of {accuracy.triangles:,} triangles does not reach the accuracy asked for at these values: the "
            f"probabilities of recapture are off by up to {accuracy.segment:.1%}. {mend(data.numerics)}",
        )
    ]
