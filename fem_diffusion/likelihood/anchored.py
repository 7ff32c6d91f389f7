"""The likelihood at given values, for the cost of one evaluation, and as a function of those values alone.

The values are rounded to a lattice. At that *anchor* the mesh is refined and the errors are measured, with their slopes
in the parameters. Every call that rounds to the same anchor is corrected by those. Anchors are remembered, which saves
time and changes no number.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.accuracy import (
    SEGMENT_FLOOR,
    Accuracy,
    Solution,
    balanced,
    solve_accurately,
    unresolved_in,
)
from fem_diffusion.likelihood.choice import cheapest
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.study.data import PARAMETERS, Numerics
from fem_diffusion.study.parameters import to_link, to_natural
from fem_diffusion.study.rates import Rates, Values

SPACING = {"D": 0.5, "mu": 1.0, "k": 0.5, "p": 0.7, "rate": 0.7, "drift_x": 0.25, "drift_y": 0.25, "homing": 0.5}
"""Of the lattice, on the link scales; for the drift, in units of `Scales.speed`. A wider one needs fewer anchors, each
with a finer mesh. The `likelihood` benchmark shows the first in its mean and the second in its median."""
CURVATURE = 0.1
"""The error's departure from its tangent, as a share of the segments' errors summed without their signs, for each
parameter that is a whole spacing from the anchor. It was at most that on `meadows` and `sorila`."""
CHANGE = 1.3
"""How much a segment's error may grow over one spacing, as a share of itself."""
DEAR = 5e9
"""Operations. Where an evaluation costs more, an anchor's finer mesh would cost more than a check of every call."""
RUNGS = 4
_FIRST_AIM = 0.45
_STEP = 0.55
"""The share of the tolerance that an anchor's own error may use, and the share of that left by each finer mesh."""
_NEGLIGIBLE = 0.1
"""The share of the tolerance below which a source's errors, summed without their signs, need no slope."""
_REMEMBERED = 12


@dataclass(frozen=True, eq=False)
class _Rung:
    """An anchor's check on one mesh."""

    solution: Solution
    slopes: dict[str, Rates]
    """Of the sum of each source's errors."""


class Anchored:
    """The likelihood of a plan in which all animals are alike."""

    def __init__(self, plan: Plan, space: Space, numerics: Numerics, speed: float) -> None:
        self.plan = plan
        self._numerics = numerics
        self._start = cheapest(plan, space)
        self._spacing = {name: size * (speed if name.startswith("drift") else 1) for name, size in SPACING.items()}
        self._cheap = self._start.cost(plan) < DEAR
        self._ladders: dict[bytes, list[_Rung]] = {}

    def __call__(self, values: Values) -> Solution:
        """Within the tolerance, unless the mesh may not grow."""
        plan = self.plan
        numerics = self._numerics
        solver = self._start
        rates = values.rates(plan.timeline)
        anchor = self._anchor(values)
        key = b"".join(getattr(anchor, name).tobytes() for name in PARAMETERS)
        at_anchor = anchor.rates(plan.timeline)
        with np.errstate(invalid="ignore"):  # a value at the end of its range is its own anchor
            offset = Rates(*(np.where(own == near, 0, own - near) for own, near in zip(rates, at_anchor, strict=True)))
        distance = np.array(
            [np.abs(one).max(initial=0) / self._spacing[name] for name, one in offset._asdict().items()]
        )
        for level in range(RUNGS if self._cheap else 0):
            if (rung := self._rung(key, at_anchor, level)) is None:
                break
            if self._error(rung, offset, distance) <= numerics.tolerance:
                solution = self._corrected(rung, rates, offset, distance)
                if len(solution.unresolved):
                    break
                if solution.accuracy.excess(numerics.tolerance) <= 1:
                    return solution
        return solve_accurately(plan, rates, solver, numerics)

    def _anchor(self, values: Values) -> Values:
        """A parameter's level and its contrasts are rounded apart, so that a common factor moves only one of them."""
        arrays = {}
        for name, spacing in self._spacing.items():
            link = to_link(name, getattr(values, name)) / spacing
            finite = link[np.isfinite(link)]
            level = 0.0 if name == "k" or not len(finite) else np.sort(finite)[len(finite) // 2]
            arrays[name] = to_natural(name, (np.round(level) + np.round(link - level)) * spacing + 0.0)
        return Values(**arrays)

    def _rung(self, key: bytes, rates: Rates, level: int) -> _Rung | None:
        """The anchor's check on its mesh of this level, or None if it has no such mesh."""
        ladder = self._ladders.get(key, [])
        numerics = self._numerics
        if level < len(ladder):
            return ladder[level] if len(ladder[level].slopes) else None
        if not ladder:
            solution = solve_accurately(self.plan, rates, self._start, numerics, aim=_FIRST_AIM)
            useful = not len(solution.unresolved)
        else:
            last = ladder[-1].solution
            aim = _STEP * last.accuracy.excess(numerics.tolerance)
            solution = solve_accurately(self.plan, rates, last.solver, numerics, aim=aim, checked=last)
            useful = solution.solver is not last.solver and solution.solver.cost(self.plan) < 4 * DEAR
        rung = _Rung(solution, self._slopes(solution, rates) if useful else {})
        self._ladders = dict([*self._ladders.items()][-_REMEMBERED:]) | {key: [*ladder[:level], rung]}
        return rung if useful else None

    def _slopes(self, solution: Solution, rates: Rates) -> dict[str, Rates]:
        slopes = {}
        count = self.plan.segments.count
        for name, one in solution.differences.items():
            if name == "mesh" or (
                one.source.likely and count @ np.abs(one.errors) > _NEGLIGIBLE * self._numerics.tolerance
            ):
                rough, fine = (
                    evaluate(self.plan, each, rates, gradient=True).gradient for each in (one.solver, one.finer)
                )
                assert rough is not None and fine is not None
                slopes[name] = Rates(*map(np.subtract, rough, fine))
        return slopes

    def _drift(self, rung: _Rung, name: str, offset: Rates) -> float:
        """How much the sum of a source's errors has changed since the anchor."""
        return float(sum(map(np.vdot, rung.slopes[name], offset))) if name in rung.slopes else 0.0

    def _error(self, rung: _Rung, offset: Rates, distance: np.ndarray) -> float:
        """What the correction may leave in the log-likelihood. `distance` is each parameter's, in spacings."""
        count = self.plan.segments.count
        error = 0.0
        growth = 1 + CHANGE * distance.max()
        for name, one in rung.solution.differences.items():
            gross = count @ np.abs(one.errors)
            source = one.source
            error += source.doubt * abs(count @ one.errors + self._drift(rung, name, offset))
            error += source.scatter * np.sqrt(count @ one.errors**2) * growth
            error += gross * (CURVATURE * distance @ distance if name in rung.slopes else 0.3 * distance.max())
        return float(error)

    def _corrected(self, rung: _Rung, rates: Rates, offset: Rates, distance: np.ndarray) -> Solution:
        plan = self.plan
        known = rung.solution
        count = self.plan.segments.count
        evaluation = evaluate(plan, known.solver, rates)
        correction = known.correction
        worst = 0.0
        bound = evaluation.probability * plan.segments.scale > SEGMENT_FLOOR
        for name, one in known.differences.items():
            # The change in the sum is shared among the segments as their errors are.
            sizes = np.abs(one.errors)
            change = self._drift(rung, name, offset) * sizes / max(count @ sizes, 1e-300)
            correction = correction - one.source.likely * change
            worst += (one.source.segment_doubt + CHANGE * distance.max()) * sizes[bound].max(initial=0)
        accuracy = Accuracy(
            self._error(rung, offset, distance), float(worst), len(known.solver.space.mesh), known.solver.space.size
        )
        correction = balanced(plan, evaluation.probability, correction)
        loglik = evaluation.loglik + float(count @ correction)
        unresolved = unresolved_in(plan, evaluation.logs)
        return replace(
            known, evaluation=evaluation, correction=correction, accuracy=accuracy, unresolved=unresolved, loglik=loglik
        )
