"""Testing the number of unseen classes by parametric bootstrap, since chi-squared does not hold there."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_diffusion.batch import BatchOptions, run_batch
from fem_diffusion.inference.compare import class_pairs
from fem_diffusion.inference.optimise.starts import Starts, start_count
from fem_diffusion.inference.optimise.surface import Surface
from fem_diffusion.inference.optimise.trust_region import ROUGH, maximise
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.simulate.simulator import Simulator
from fem_diffusion.study.data import StudyData

_STEPS = 60
"""Of a search. A class too many leaves a ridge, along which further steps gain next to nothing."""


@dataclass(frozen=True, eq=False)
class Replicate:
    """A batch's task: one study simulated from the simpler fit, and fitted by both models on the starting mesh."""

    null: FitResult
    alternative: FitResult
    mesh: Mesh

    @cached_property
    def _simulator(self) -> Simulator:
        fit = self.null
        return Simulator(fit.data, fit.design.layout, fit.design.rates(fit.theta), fit.solver)

    @cached_property
    def _starts(self) -> list[Starts]:
        return [Starts(fit.design, self.mesh, fit.nodes, 0) for fit in (self.null, self.alternative)]

    @staticmethod
    def _best(fit: FitResult, starts: Starts, data: StudyData, seed: int) -> float:
        surface = Surface.of(fit.likelihood_for(data, starts.likelihood.solver), starts.transform)
        thetas = [fit.theta, *(starts.start(i, seed) for i in range(start_count(fit.model) - 1))]
        return max(
            maximise(surface, x, tolerance=ROUGH, max_steps=_STEPS).loglik for x in map(surface.transform.x, thetas)
        )

    def __call__(self, index: int, rng: np.random.Generator) -> dict[str, Any]:
        data = self._simulator(rng, self.null.design.drawn_groups(self.null.theta, rng))
        pairs = zip((self.null, self.alternative), self._starts, strict=True)
        seed = int(rng.integers(2**63))
        simpler, fuller = (self._best(fit, starts, data, seed) for fit, starts in pairs)
        if not np.isfinite([simpler, fuller]).all():
            raise ArithmeticError("the likelihood of a simulated study could not be computed")
        return {"statistic": max(2 * (fuller - simpler), 0.0)}

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def simulate_class_tests(
    fits: dict[str, FitResult], mesh: Mesh, simulations: int, seed: int, options: BatchOptions
) -> list[dict[str, Any]]:
    """For each pair that differs in its classes, the `null`, the `alternative`, and the simulated `statistics`."""
    found = []
    for null, alternative in class_pairs(fits) if simulations else ():
        if not fits[alternative].design.effects:
            task = Replicate(fits[null], fits[alternative], mesh)
            where = replace(options, out=None, shard=None)
            outcomes = run_batch(task, simulations, seed=seed, options=where, kind="class test")
            statistics = [float(values["statistic"]) for values in outcomes.values.values()]
            found.append(
                {"null": null, "alternative": alternative, "statistics": statistics, "failed": len(outcomes.failures)}
            )
    return found
