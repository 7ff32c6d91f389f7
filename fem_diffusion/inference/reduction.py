"""The reduced model of a likelihood: when it pays, and how it grows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.inference.objective import Likelihood
from fem_diffusion.likelihood.basis import extend
from fem_diffusion.likelihood.coefficients import Coefficients
from fem_diffusion.likelihood.full import kinds_of
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.reduced import ReducedSolver
from fem_diffusion.study.design import Design

TOLERANCE = 2e-3
PER_SITE = 7
"""About how many basis vectors a site needs."""
GAIN = 3
"""How many times cheaper than the full solver a reduced model must be."""
BYTES = 200_000_000


@dataclass(frozen=True, eq=False)
class Reduction:
    """A basis for one model on one space."""

    design: Design
    plan: Plan
    space: Space
    basis: np.ndarray
    most: int
    """The size past which it would no longer pay."""

    @classmethod
    def at(cls, design: Design, plan: Plan, space: Space, theta: np.ndarray) -> "Reduction | None":
        """One built for `theta`, or None where the full solver is about as quick. Counts of operations decide."""
        steps, pieces = len(plan.schedule.move_leg), len(space.pieces.area)
        blocks = [sweep for sweeps in plan.sweeps(8) for sweep in sweeps]
        if not blocks:
            return None
        weights = Coefficients(plan, design.rates(theta), 0).weights
        kinds = len(kinds_of(weights)[0])
        full = 400.0 * len(space.pattern.row) * (sum(len(sweep.moves) for sweep in blocks) + 3 * kinds * plan.groups)
        size = np.arange(1.0, 1000)
        dense = plan.groups * ((25 * kinds) * size**3 + 8 * steps * pieces * size**2 + 4e7)
        dense += 6 * size**2 * sum(sweep.keep.size for sweep in blocks)
        most = int(np.sum((GAIN * dense < full) & (8 * pieces * size**2 < BYTES)))
        if most < PER_SITE * np.sum(space.pieces.site >= 0):
            return None
        return cls(design, plan, space, np.empty((space.size, 0)), most).including(theta)

    def including(self, theta: np.ndarray) -> "Reduction":
        """One that also serves the animals of `theta`: the slowest, the fastest and a middling group."""
        rates, basis = self.design.rates(theta), self.basis
        usual = [Coefficients(self.plan, rates, group).weights.mean(axis=0) for group in range(self.plan.groups)]
        order = np.argsort([weights[:, 2].sum() for weights in usual])
        for group in dict.fromkeys(order[[len(order) // 2, 0, -1]]):
            basis = extend(self.space, basis, usual[group], TOLERANCE, self.most)
        return Reduction(self.design, self.plan, self.space, basis, self.most)

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.design, self.plan, ReducedSolver(self.space, self.basis))
