"""The parametric bootstrap: studies simulated from a fit, each fitted and checked as the real one was."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_diffusion.design.information import theta_of_fit
from fem_diffusion.diagnose.fit_check import assess_fit
from fem_diffusion.inference.fit import fit_model
from fem_diffusion.inference.optimise.surface import Surface
from fem_diffusion.inference.optimise.trust_region import FINE, confirm, maximise
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.simulate.simulator import Simulator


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
        surface = Surface.of(likelihood, fit.transform)
        optimum = confirm(surface, maximise(surface, fit.transform.x(fit.theta), tolerance=FINE))
        theta = fit.transform.theta(optimum.x)
        if not optimum.converged:
            raise ArithmeticError("the refit did not converge")
        p_value = assess_fit(fit, data, theta, self.simulations, rng).p_value
        return {"theta": fit.design.ordered(theta), "loglik": optimum.loglik, "p_value": p_value}

    def __getstate__(self) -> dict[str, object]:
        return {"fit": self.fit, "simulations": self.simulations}
