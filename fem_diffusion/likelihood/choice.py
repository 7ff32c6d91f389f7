"""Which solver serves: the cheapest of those that can."""

from dataclasses import replace

from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.columns.solver import Columns
from fem_diffusion.likelihood.joint_solver import InParts, shares, strips
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.sites.solver import BetweenSites
from fem_diffusion.likelihood.solver import Resolution, Solver

FIRST = Resolution(modes=1, time=0)
CHEAP = 3e9
"""Operations, about a tenth of a second's. Below them it is not worth looking for a cheaper way."""
_NOT_COMPARED = 1e9
"""Below these, to find out what columns would cost takes longer than an evaluation."""


def solver_at(space: Space, resolution: Resolution, like: Solver | None = None) -> Solver:
    """The solver with a resolution. It shares what it can with one that is `like` it."""
    if space.landscape.strips:
        alike = like.solvers if isinstance(like, InParts) else [None] * len(space.landscape.strips)
        own = [solver_at(strip.space, resolution, one) for strip, one in zip(strips(space), alike, strict=True)]
        return InParts(space, resolution, own)
    if resolution.modes is None:
        return Columns(space, resolution)
    return BetweenSites(space, resolution, like if isinstance(like, BetweenSites) else None)


def cheapest(plan: Plan, space: Space, resolution: Resolution = FIRST, like: Solver | None = None) -> Solver:
    """A solver that is at least as fine as `resolution`: between the sites if that can serve and costs less."""
    if space.overlaid:
        resolution = replace(resolution, modes=None)
    if resolution.modes is None:
        return solver_at(space, resolution)
    columns = solver_at(space, Resolution(None, int(like is not None)))
    plans = [share.plan for share in shares(plan, space)] if space.landscape.strips else [plan]
    if not all(BetweenSites.covers(one, resolution.modes) for one in plans):
        return columns
    between = solver_at(space, resolution, like)
    cost = between.cost(plan)
    return between if cost < _NOT_COMPARED or cost < columns.cost(plan) else columns
