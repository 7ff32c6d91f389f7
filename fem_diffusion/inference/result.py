"""A finished fit, as plain data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.inference.chart import Chart
from fem_diffusion.inference.information import Information
from fem_diffusion.inference.objective import Likelihood
from fem_diffusion.likelihood.accuracy import Accuracy
from fem_diffusion.likelihood.full import FullSolver
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.scales import Scales


@dataclass(frozen=True, eq=False)
class FitResult:
    """All that is saved of a fit. The solver and the rest are rebuilt from it on demand, and are not pickled."""

    data: StudyData
    name: str
    model: Model
    mesh: Mesh
    pairs: int
    """The time-stepper's pole pairs."""
    theta: np.ndarray
    information: Information
    loglik: float
    probability: np.ndarray
    """By segment."""
    correction: np.ndarray
    """For the mesh's error, in each segment's log-probability. `loglik` and `probability` include it."""
    converged: bool
    accuracy: Accuracy
    warnings: tuple[str, ...]
    starts: tuple[float, ...]
    """The log-likelihood reached from each start, on the starting mesh."""
    versions: dict[str, str]

    @property
    def aic(self) -> float:
        return 2 * len(self.theta) - 2 * self.loglik

    @cached_property
    def design(self) -> Design:
        return Design(self.data, self.model, self.name)

    def design_for(self, data: StudyData) -> Design:
        """The same model, applied to any study."""
        return self.design if data is self.data else Design(data, self.model, self.name)

    @cached_property
    def chart(self) -> Chart:
        return Chart.of(self.design, Scales.of(self.data))

    @cached_property
    def space(self) -> Space:
        return Space(self.data.landscape, self.mesh, self.data.numerics.order)

    @cached_property
    def plan(self) -> Plan:
        return Plan(self.data, self.design.layout, self.space.pieces)

    @cached_property
    def likelihood(self) -> Likelihood:
        """By the full solver, on the fit's mesh."""
        return Likelihood(self.design, self.plan, FullSolver(self.space, self.pairs), self.correction)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
