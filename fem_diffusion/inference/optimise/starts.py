"""Starting values, and the rough search from each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.transform import Transform, coefficient_kinds
from fem_diffusion.inference.optimise.cheap_first import maximise_cheap_first
from fem_diffusion.inference.optimise.checkpoint import Unfinished
from fem_diffusion.inference.optimise.surface import Surface
from fem_diffusion.inference.optimise.trust_region import ROUGH, Optimum, Watch
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.progress import Stage, stage
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import TABLE
from fem_diffusion.study.scales import Scales

_SECOND_SEARCH = 1e10
"""Operations in a value, above which a second search of some twenty gradients would keep the user waiting."""


def start_count(model: Model) -> int:
    """How many starts to try by default. Classes give the likelihood several peaks."""
    return 3 * (model.classes or 1) - 2


def watching(step: Stage) -> Watch:
    """Shows a search's progress."""
    return lambda count, loglik: step(min(count, 1), detail=f"log-likelihood {loglik:.3f}")


def _classes_apart(design: Design) -> np.ndarray:
    """A change that sets the classes apart, in the transform's steps. No search leaves a point where they are alike."""
    change = np.zeros(design.size)
    for name, predictor in design.predictors.items():
        if design.classes > 1 and CLASS in predictor.cells:
            rank = (predictor.cells[CLASS].iloc[predictor.anchors].astype(int).to_numpy() - 1) / (design.classes - 1)
            change[design.slices[name]] = TABLE[name].fitting.between_classes * (2 * rank - 1)
    return change


def start_at(design: Design, scales: Scales, **links: float) -> np.ndarray:
    """The `theta` with each parameter at its first starting value, or at the link given."""
    first = {name: parameter.fitting.starts(scales)[0] for name, parameter in TABLE.items()}
    theta = design.start(**(first | links))
    theta[design.fixed : design.free] = [first[kind] for kind in coefficient_kinds(design)[design.fixed :]]
    return theta


def first_start(surface: Surface, design: Design, scales: Scales) -> np.ndarray:
    """The best of each parameter's starting values in turn, one parameter after another."""
    apart = _classes_apart(design) * surface.transform.unit
    chosen: dict[str, float] = {}
    best = None

    def loglik(links: dict[str, float]) -> float:
        return float(np.nan_to_num(surface.value(start_at(design, scales, **links) + apart).loglik, nan=-np.inf))

    for name in reversed([name for name, own in design.linear.items() if len(own.anchors)]):  # D is the last
        for link in TABLE[name].fitting.starts(scales)[1:]:
            best = loglik(chosen) if best is None else best
            if (trial := loglik(chosen | {name: link})) > best:
                best = trial
                chosen[name] = link
    return np.asarray(start_at(design, scales, **chosen) + apart)


def carried_over(design: Design, default: np.ndarray, other: Design, theta: np.ndarray) -> np.ndarray:
    """A start from another model's estimates: its coefficients and spreads, and `default` for any other terms."""
    transform = Transform.of(other, Scales.of(other.data))
    theta = np.clip(theta, *(transform.soft + transform.unit * [[-1], [1]]))  # a boundary may be that model's own fault
    start = default.copy()
    for name, own in design.linear.items():
        theirs = other.linear.get(name)
        if own.contrasts is None or theirs is None or theirs.contrasts is None or not own.columns:
            continue
        known = dict(zip(theirs.columns, theirs.contrasts @ theta[other.slices[name]], strict=True))
        coefficients = own.contrasts @ default[design.slices[name]]
        coefficients = [known.get(column, value) for column, value in zip(own.columns, coefficients, strict=True)]
        start[design.slices[name]] = np.linalg.solve(own.contrasts, coefficients)
    for effect in design.effects:
        for same in other.effects:
            if (same.parameter, same.grouping) == (effect.parameter, effect.grouping):
                start[effect.spread] = theta[same.spread]
                start[effect.part] = theta[same.part]
    for mine in design.animal_effects:
        for theirs_own in other.animal_effects:
            if theirs_own.parameter == mine.parameter:
                start[mine.spread] = theta[theirs_own.spread]
    return start


def rough_search(
    surface: Surface, start: np.ndarray, watch: Watch | None = None, tolerance: float = ROUGH
) -> list[Optimum]:
    """The peaks found from one start. An estimate that runs to a boundary may have passed one, so it is tried again."""
    transform = surface.transform
    optimum = maximise_cheap_first(surface, transform.x(start), tolerance=tolerance, watch=watch)
    theta = transform.theta(optimum.x)
    outside = transform.past_soft(theta) != 0
    if not outside.any() or surface.objective.cost > _SECOND_SEARCH:
        return [optimum]
    again = transform.x(np.where(outside, start, theta))
    other = maximise_cheap_first(surface, again, tolerance=tolerance, stay_near=True, watch=watch)
    return [optimum, other] if abs(other.loglik - optimum.loglik) > 10 * tolerance else [optimum]


@dataclass(frozen=True, eq=False)
class Starts:
    """The rough searches for a model without random effects of groups. Other processes can run them."""

    design: Design
    mesh: Mesh
    nodes: int | None
    """See `Likelihood.nodes`."""
    seed: int
    earlier: tuple[Design, np.ndarray] | None = None
    """Another model with its estimates, to start from."""
    checkpoint: Unfinished | None = None
    tolerance: float = ROUGH

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood.of(
            self.design, Space(self.design.landscape, self.mesh, self.design.data.numerics.order), self.nodes
        )

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.design.data)

    @cached_property
    def transform(self) -> Transform:
        return Transform.of(self.design, self.scales)

    @cached_property
    def _first(self) -> np.ndarray:
        cheap = Surface.of(self.likelihood.cheaper() or self.likelihood, self.transform)
        default = first_start(cheap, self.design, self.scales)
        return carried_over(self.design, default, *self.earlier) if self.earlier else default

    def start(self, index: int, seed: int) -> np.ndarray:
        """The first start for 0, and otherwise a random one around it."""
        if index == 0:
            kept = self.checkpoint.start if self.checkpoint else None
            return self._first if kept is None else kept
        scatter = np.array([TABLE[kind].fitting.scatter for kind in coefficient_kinds(self.design)])
        deviates = np.random.default_rng([seed, index]).standard_normal(self.design.size)
        return np.asarray(self._first + scatter * self.transform.unit * deviates)

    def __call__(self, index: int) -> list[Optimum]:
        objective = self.checkpoint.watching(self.likelihood) if self.checkpoint else self.likelihood
        with stage(f"Fitting from start {index + 1}" if index else "Fitting") as step:
            surface = Surface.of(objective, self.transform)
            return rough_search(surface, self.start(index, self.seed), watching(step), self.tolerance)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
