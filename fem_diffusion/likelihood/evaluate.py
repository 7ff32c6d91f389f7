"""The log-likelihood of all animals at once, with its exact gradient, by any solver."""

import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fem_diffusion.likelihood.floor import Floor
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Gradient, Solver
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates


@dataclass(frozen=True, eq=False)
class Evaluation:
    loglik: float
    probability: np.ndarray
    """By segment. For a capture at a position it is a density."""
    logs: np.ndarray
    """The floored log of each probability."""
    gradient: Rates | None
    """It holds for the changes of the rates that keep to the plan's layout."""


class _Latest(threading.local):
    """The probabilities of this thread's last few calls. A fit and its checks ask for the same ones several times."""

    def __init__(self) -> None:
        self._calls: list[tuple[weakref.ref[Solver], weakref.ref[np.ndarray], Layout, Rates, np.ndarray]] = []

    def probabilities(self, plan: Plan, solver: Solver, rates: Rates, solve: Callable[[], np.ndarray]) -> np.ndarray:
        segments = plan.segments.group  # a plan that only counts its animals otherwise has the same array
        for its_solver, its_segments, layout, its_rates, probability in self._calls:
            is_same = its_solver() is solver and its_segments() is segments and layout is plan.layout
            if is_same and all(map(np.array_equal, its_rates, rates)):
                return probability.copy()
        probability = solve()
        call = (
            weakref.ref(solver),
            weakref.ref(segments),
            plan.layout,
            Rates(*map(np.copy, rates)),
            probability.copy(),
        )
        self._calls = [call, *self._calls[:2]]
        return probability


_latest = _Latest()


def evaluate(
    plan: Plan,
    solver: Solver,
    rates: Rates,
    *,
    weights: np.ndarray | None = None,
    gradient: bool = False,
) -> Evaluation:
    """The log-likelihood: the sum of the segments' logs. `weights` replaces the number of animals with each."""
    timeline = plan.timeline
    counts = plan.segments.count if weights is None else weights
    movement = Movement.of(rates, timeline.spans)
    hazards = Hazards.of(rates, timeline, plan.places.sites)
    landscape = solver.space.landscape
    assert rates.D.shape[2] == landscape.ground.count(len(landscape.habitats)), "the space is of another model's ground"
    floor = Floor(plan, movement)

    def by_probability(segments: np.ndarray, probability: np.ndarray) -> np.ndarray:
        return np.asarray(counts[segments] * floor.log(probability, segments)[1])

    by = Gradient(by_probability, movement.zeros(), hazards.zeros(), None) if gradient else None
    solve = partial(solver.probabilities, plan, movement, hazards, by)
    probability = solve() if gradient else _latest.probabilities(plan, solver, rates, solve)
    logs, _, by_exponent = floor.log(probability, slice(None))
    loglik = float(np.sum(counts * logs))
    if by is None:
        return Evaluation(loglik, probability, logs, None)
    by_rates = rates.zeros()
    floor.add_gradient(counts * by_exponent, by.movement)
    movement.add_gradient(by.movement, timeline.spans, by_rates)
    hazards.add_gradient(by.hazards, rates, timeline, by_rates)
    return Evaluation(loglik, probability, logs, by_rates)


def indicators_by_unknown(plan: Plan, solver: Solver, rates: Rates, weights: np.ndarray) -> np.ndarray:
    """How much of a sum of the segments' probabilities, with these weights, rests on each unknown."""
    movement = Movement.of(rates, plan.timeline.spans)
    hazards = Hazards.of(rates, plan.timeline, plan.places.sites)
    indicators = np.zeros(solver.space.size)
    gradient = Gradient(lambda segments, _: weights[segments], movement.zeros(), hazards.zeros(), indicators)
    solver.probabilities(plan, movement, hazards, gradient)
    return indicators
