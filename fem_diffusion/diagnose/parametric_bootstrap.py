"""The parametric bootstrap: studies simulated from a fit, each fitted and checked as the real one was."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from fem_diffusion.batch import BatchOptions, run_batch, whole
from fem_diffusion.batch.store import Job
from fem_diffusion.design.truth import theta_of_fit
from fem_diffusion.diagnose.fit_check import SIMULATIONS, assess_fit
from fem_diffusion.errors import InputError
from fem_diffusion.inference.batch_job import holds_fit, job_identity
from fem_diffusion.inference.bootstrap import bootstrap_warnings, percentile_row
from fem_diffusion.inference.fit import fit_model
from fem_diffusion.inference.optimise.surface import Surface
from fem_diffusion.inference.optimise.trust_region import FINE, confirm, maximise
from fem_diffusion.inference.results.batch_run import Run
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.inference.results.intervals import Drawn
from fem_diffusion.inference.results.quantities import Quantity
from fem_diffusion.inference.results.storage import write_fit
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
        """The effects of groups, sites and days are drawn afresh. Each is given as the fit's own, plus its error."""
        fit = self.fit
        design = fit.design
        truth = design.with_new_effects(fit.theta, rng)
        data = Simulator(fit.data, design.layout, design.rates(truth), fit.solver, design.log_shares(truth))(rng)
        on_the_same_mesh = replace(data, numerics=replace(data.numerics, refine=False))
        refit = fit_model(on_the_same_mesh, fit.name, fit.model, mesh=fit.mesh, start=fit)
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


class ParametricBootstrap(Drawn):
    """Refits of studies simulated from a fit. Each row also has the replicates' `median`, which shows any bias.

    Example:
        >>> refits = fit.parametric_bootstrap(2, workers=1)
        >>> with_intervals = fit.predict(draws=refits)
    """

    _KEYS = ("replicates", "failed", "p_value")
    _FILE_KIND = "parametric bootstrap"

    @classmethod
    def _make(cls, fit: Fitted, replicates: int, seed: int, options: BatchOptions) -> Self:
        result = fit._result
        if result.data.parts or result.part is not None:
            raise InputError(
                "A joint fit has no parametric bootstrap. Use `bootstrap`, and check each part with `gof`."
            )
        job = Job(cls._FILE_KIND, job_identity(result.data, result.model, result.theta), seed)
        outcomes = run_batch(
            Replicate(result, SIMULATIONS),
            whole("replicates", replicates, 1),
            seed=seed,
            options=options,
            kind=job.kind,
            identity=job.identity,
            same_inputs=partial(holds_fit, fit=result),
            describe=partial(write_fit, result=result),
        )
        return cls(fit, Run(job, {}, outcomes))

    def __init__(self, fit: Fitted, run: Run) -> None:
        super().__init__(fit, run)
        self.replicates = len(run.outcomes.values)
        """How many succeeded."""
        self.failed = len(run.outcomes.failures)
        """How many failed. The intervals leave them out."""
        if not self.replicates:
            reason = next(iter(run.outcomes.failures.values()), "this shard has none to run")
            raise InputError(f"No replicate of the parametric bootstrap succeeded: {reason}. Check the fit's warnings.")

    def _own_warnings(self) -> list[str]:
        return bootstrap_warnings(self._result, self._outcomes, self._quantities, simulated=True)

    @property
    def warnings(self) -> list[str]:
        """In words, each reason not to trust a number, the fit's own included."""
        return [*self._own_warnings(), *self._result.warnings]

    @cached_property
    def p_value(self) -> float:
        """The share of the replicates, and the real study, that fit at least as badly as the real study."""
        result = self._result
        rng = np.random.default_rng(self._run.job.seed)
        observed = assess_fit(result, result.data, result.theta, SIMULATIONS, rng).p_value
        return float((1 + np.sum(self._outcomes.stack("p_value") <= observed)) / (1 + self.replicates))

    def _row(self, quantity: Quantity) -> dict[str, Any]:
        row = percentile_row(self._result, quantity, self._thetas)
        determined = self._result.information.error(quantity.vector) is not None
        return row | {"median": float(quantity.natural(np.median(quantity.link(self._thetas)))) if determined else None}

    def _method(self) -> str:
        return (
            f"Parametric bootstrap: {self.replicates:,} replicates, {self.failed:,} failed. "
            f"Goodness of fit: p = {self.p_value:.2g}."
        )
