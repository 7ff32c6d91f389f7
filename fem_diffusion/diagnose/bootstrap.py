"""The parametric bootstrap: studies simulated from a fit, each fitted and checked as the real one was."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_diffusion.design.information import theta_of_fit
from fem_diffusion.diagnose.goodness import Assessment, assess
from fem_diffusion.inference.fit import fit_model
from fem_diffusion.inference.optimise.trust_region import Surface, climb_again
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.likelihood.choice import CHEAP, solver_at
from fem_diffusion.simulate.animals import Animals, neighbours
from fem_diffusion.simulate.outcomes import Outcomes
from fem_diffusion.simulate.simulator import Simulator
from fem_diffusion.study.data import StudyData


def assess_fit(
    fit: FitResult, data: StudyData, theta: np.ndarray, simulations: int, rng: np.random.Generator
) -> Assessment:
    """The goodness of fit of `theta`, estimated from `data`: the fit's own study, or one simulated from it."""
    solver = fit.solver
    if (solver.resolution.modes or 1) > 1 and solver.cost(fit.plan) > CHEAP:
        # Every outcome of every release is needed, and an error of a few percent in each does not change the verdict.
        solver = solver_at(solver.space, replace(solver.resolution, modes=1))
    design = fit.design
    outcomes = Outcomes(data, fit.design.layout, solver)
    estimated = neighbours(design, fit.chart, theta)
    return assess(outcomes, Animals.at(design, theta), estimated, (fit.name, fit.model), simulations, rng)


@dataclass(frozen=True, eq=False)
class Replicate:
    """A batch's task."""

    fit: FitResult
    simulations: int

    @cached_property
    def _simulator(self) -> Simulator:
        fit = self.fit
        return Simulator(
            fit.data, fit.design.layout, fit.design.rates(fit.theta), fit.solver, fit.design.log_shares(fit.theta)
        )

    def _with_new_effects(self, rng: np.random.Generator) -> dict[str, Any]:
        """The groups' effects are drawn afresh. Each is given as the fit's own, plus the refit's error in it."""
        fit = self.fit
        design = self.fit.design
        truth = design.with_new_effects(fit.theta, rng)
        data = Simulator(fit.data, design.layout, design.rates(truth), fit.solver, design.log_shares(truth))(rng)
        refit = fit_model(
            replace(data, numerics=replace(data.numerics, refine=False)), fit.name, fit.model, mesh=fit.mesh
        )
        if not refit.converged:
            raise ArithmeticError("the refit did not converge")
        p_value = assess_fit(refit, refit.data, refit.theta, self.simulations, rng).p_value
        return {"theta": theta_of_fit(design, refit) - truth + fit.theta, "loglik": refit.loglik, "p_value": p_value}

    def __call__(self, index: int, rng: np.random.Generator) -> dict[str, Any]:
        if self.fit.design.effects:
            return self._with_new_effects(rng)
        fit = self.fit
        data = self._simulator(rng)
        likelihood = fit.likelihood_for(data, fit.solver)
        surface = Surface(likelihood, likelihood.units.count, fit.chart)
        summit = climb_again(surface, fit.theta, ridged=bool(fit.information.flat.size))
        if not summit.converged:
            raise ArithmeticError("the refit did not converge")
        p_value = assess_fit(fit, data, summit.theta, self.simulations, rng).p_value
        return {"theta": fit.design.ordered(summit.theta), "loglik": summit.loglik, "p_value": p_value}

    def __getstate__(self) -> dict[str, object]:
        return {"fit": self.fit, "simulations": self.simulations}
