"""Refine and refit: the one loop that takes any model from a rough optimum to a final one.

Each pass maximises, and then asks in turn whether anything that the search rested on fails at the new optimum: a bound,
Laplace's expansion, the classes' order, the nodes, the mesh, or BFGS's picture of the Hessian. It mends the first that
does, and maximises again.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fem_diffusion.inference.objective.error_control import weighed, with_enough_nodes
from fem_diffusion.inference.objective.interface import Objective
from fem_diffusion.inference.objective.laplace import Laplace
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.transform import Transform
from fem_diffusion.inference.optimise.checkpoint import Unfinished
from fem_diffusion.inference.optimise.stand_in import StandIn, checked_information, find_stand_in
from fem_diffusion.inference.optimise.starts import watching
from fem_diffusion.inference.optimise.surface import Surface
from fem_diffusion.inference.optimise.trust_region import CONVERGED, FINE, Optimum, confirm, maximise, newton_step
from fem_diffusion.likelihood.accuracy import ROUND, Solution, aim_after, solve_accurately
from fem_diffusion.progress import stage
from fem_diffusion.study.data import Numerics

MAX_PASSES = 25
PRESSING = 0.05
"""The gradient at a bound, for a step outwards, above which the bound holds the estimate back. At a natural boundary
the likelihood has levelled off."""
_WIDENINGS = 3
_GRADIENTS_A_STEP = 7
"""What the search for the random effects' mode takes when Laplace's expansion is stale."""
_CHECK_HOLDS = 0.05
"""How far any coordinate may move before the numerical error is measured again. That changes by as large a share."""
_BUDGET_ROUNDS = 15
_LEAST_BUDGET = 3e11
"""Refinement may cost as much as so many checks of the first mesh, or these operations, about ten seconds' worth.
The `badly_determined` benchmark would show them to be too many, and `accuracy` too few."""
_NOTICEABLE = 0.25
"""A move of the estimates, in standard errors, after which a refinement that has spent its budget gets it once more."""


@dataclass(eq=False)
class Fitting:
    """A fit under way."""

    likelihood: Likelihood
    transform: Transform
    """For all of `theta`."""
    theta: np.ndarray
    """The coefficients and spreads."""
    information: np.ndarray | None
    laplace: Laplace | None = None
    checkpoint: Unfinished | None = None
    optimum: Optimum = field(init=False)
    solution: Solution | None = field(default=None, init=False)
    """The last measurement of the numerical error."""

    def __post_init__(self) -> None:
        self._first_solver = self.likelihood.solver
        self._checked_at = np.full(self.likelihood.design.size, np.inf)
        self._widenings = 0
        self._allowances = 1
        self._spent = 0.0
        self._allowance = 0.0
        self._rebuild()

    def _rebuild(self) -> None:
        """Make the surface for the present likelihood, expansion and bounds."""
        design = self.likelihood.design
        effects = self.laplace.expansion.x[design.free :] if self.laplace else np.empty(0)
        self._smooth = self.likelihood.smooth_near(np.append(self.theta, effects))
        self.laplace = self.laplace and replace(self.laplace, likelihood=self._smooth)
        self.objective: Objective = self.laplace or self._smooth
        self.stand_in: StandIn | None = None
        watched = self.checkpoint.watching(self.objective) if self.checkpoint else self.objective
        self.surface = Surface.of(watched, self.transform.first(design.free))

    @property
    def whole(self) -> np.ndarray:
        """`theta` with any random effects."""
        return self.objective.with_effects(self.theta)

    def _accept(self, optimum: Optimum) -> None:
        self.optimum = optimum
        self.theta = self.surface.transform.theta(optimum.x)
        self.information = optimum.information

    def _maximise(self) -> None:
        start = self.surface.transform.x(self.theta)
        search = partial(maximise, tolerance=FINE, information=self.information)
        if self.laplace:
            # Away from its expansion each step takes more gradients, so go on only until a new one would be cheaper.
            steps = max(self.laplace.expansion_gradients // _GRADIENTS_A_STEP, 2)
            search = partial(maximise, tolerance=CONVERGED, max_steps=steps)
        with stage("Fitting") as step:
            self._accept(search(self.surface, start, watch=watching(step)))
        shift = self.optimum.x - start
        moved = np.sqrt(abs(shift @ self.optimum.information @ shift))
        if self.solution and self.solution.stopped == "budget" and moved > _NOTICEABLE and self._allowances == 1:
            self._allowances = 2
            self.solution = replace(self.solution, stopped=None)

    def held_by_bounds(self) -> np.ndarray:
        """-1 or 1 for each coefficient that only its lower or upper working bound keeps from going further."""
        transform = self.surface.transform
        per_step = self.optimum.here.gradient * transform.derivative(self.theta) * transform.unit
        sides = transform.at_bound(self.theta)
        return np.asarray(sides * (sides * per_step > PRESSING))

    def _widen_bounds(self) -> bool:
        sides = self.held_by_bounds()
        if not sides.any() or self._widenings == _WIDENINGS:
            return False
        self._widenings += 1
        self.transform = self.transform.widened(np.pad(sides, (0, len(self.transform.unit) - len(sides))))
        self.information = None
        return True

    def _order_classes(self) -> bool:
        whole = self.whole
        ordered = self.likelihood.design.ordered(whole)
        if ordered is whole:
            return False
        self.theta = ordered[: len(self.theta)]
        self.information = None
        self.solution = None
        self.laplace = self.laplace and self.laplace.expanded_at(ordered)
        return True

    def _recentre(self) -> bool:
        before = self.laplace
        self.laplace = before and before.recentred(self.theta)
        return self.laplace is not before

    def _check_holds(self) -> bool:
        moved = np.abs(self.transform.x(self.whole) - self._checked_at).max(initial=0)
        return self.solution is not None and self.solution.stopped is not None and moved <= _CHECK_HOLDS

    def _add_nodes(self) -> bool:
        before = self.likelihood
        if not self._check_holds():
            self.likelihood = with_enough_nodes(before, self.whole)
        if self.likelihood is not before:
            self.solution = None
        return self.likelihood is not before

    def _refine_mesh(self) -> bool:
        if self._check_holds():
            return False
        likelihood = self.likelihood
        numerics = likelihood.design.data.numerics
        whole = self.whole
        if self.solution is None:
            # Whoever asks for more accuracy, or allows more triangles, is willing to wait for them.
            patience = max(Numerics.tolerance / numerics.tolerance, 1) * max(
                numerics.max_triangles / Numerics.max_triangles, 1
            )
            self._allowance = max(
                self._allowance, patience * max(_LEAST_BUDGET, _BUDGET_ROUNDS * ROUND * likelihood.cost)
            )
        retry = self.solution is not None and self.solution.stopped is None
        self.solution = solve_accurately(
            weighed(likelihood, whole),
            likelihood.solved.design.rates(whole),
            likelihood.solver,
            numerics,
            aim=1.0 if retry else aim_after(self.solution, numerics),
            before=self.solution,
            budget=self._allowances * self._allowance - self._spent,
        )
        self._spent += self.solution.spent
        self._checked_at = self.transform.x(whole)
        self.likelihood = replace(likelihood, solver=self.solution.solver)
        return self.solution.solver is not likelihood.solver

    def _hessian(self, optimum: Optimum) -> np.ndarray:
        self.stand_in = find_stand_in(self.laplace or self._smooth, self.transform, optimum, self._first_solver)
        return checked_information(self.surface, optimum, self.stand_in)

    def _confirm(self) -> bool:
        """Whether the measured Hessian led to a higher point."""
        before = self.optimum
        with stage("Measuring the Hessian") as step:
            self._accept(confirm(self.surface, before, measure=self._hessian, watch=watching(step)))
        return self.optimum.x is not before.x

    def _last_step(self) -> None:
        """A Newton step that is too short to change the Hessian costs only a value, and makes the estimates sharp."""
        optimum = self.optimum
        step = newton_step(self.surface, optimum.x, optimum.here.gradient, optimum.information, radius=0.02)[0]
        there = self.surface.value(self.surface.transform.theta(optimum.x + step))
        if there.loglik > optimum.loglik:
            here = there._replace(gradient=optimum.here.gradient - optimum.information @ step)
            self._accept(replace(optimum, x=optimum.x + step, here=here))

    def _mend(self) -> bool:
        """Mend the first thing that fails at the optimum. False if none does."""
        checks = (self._widen_bounds, self._recentre, self._order_classes, self._add_nodes, self._refine_mesh)
        return any(check() for check in checks)

    def begin_at(self, rough: Optimum) -> None:
        """Mend what fails at a rough optimum already, since a fine search before that would only be undone."""
        self._accept(rough)
        self._mend()
        self._rebuild()

    def move_to(self, theta: np.ndarray) -> None:
        """Make another point the start of the next `run`."""
        self.theta = theta
        self.information = None
        self._recentre()
        self._rebuild()

    def run(self) -> None:
        """Go on until nothing fails. If the passes run out first, the optimum is not `converged`."""
        for _ in range(MAX_PASSES):
            self._maximise()
            if not self.optimum.here.finite:
                return
            if not self._mend() and not (self._confirm() and self._mend()):
                self._last_step()
                self.optimum = replace(
                    self.optimum, converged=self.optimum.converged and not self.held_by_bounds().any()
                )
                return
            self._rebuild()
        self._maximise()
        self.solution = None
        self._spent = np.inf  # the error is measured, but the mesh stays
        self._refine_mesh()
        self._confirm()
        self.optimum = replace(self.optimum, converged=False)
