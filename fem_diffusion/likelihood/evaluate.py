"""The log-likelihood of all animals at once, with its exact gradient, by any solver."""

from dataclasses import dataclass

import numpy as np

from fem_diffusion.likelihood.floor import Floor
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Gradient, Solver
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards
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
    probability = solver.probabilities(plan, movement, hazards, by)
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
