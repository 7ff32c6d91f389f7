"""The likelihood at given values, for the cost of one evaluation, and as a function of those values alone.

The values are rounded to a lattice. At that *anchor* the mesh is refined and the errors are measured, with their
gradient in the parameters. Every call that rounds to the same anchor is corrected along that tangent. A call for which
that would leave too much takes the anchor's next finer mesh. Anchors are remembered, which saves time and changes no
number.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.accuracy import Solution, balanced, solve_accurately, unresolved_in
from fem_diffusion.likelihood.choice import cheapest
from fem_diffusion.likelihood.differences import SEGMENT_FLOOR, Difference
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.study.data import PARAMETERS, Numerics
from fem_diffusion.study.parameters import to_link, to_natural
from fem_diffusion.study.rates import Rates, Values

SPACING = {"D": 0.5, "k": 0.5, "mu": 2.0, "p": 2.0, "rate": 1.5, "homing": 1.0, "drift_x": 0.25, "drift_y": 0.25}
"""Of the lattice, on the link scales; for the drift, in units of `Scales.speed`. It is wide where the errors change
slowly. A wider one needs fewer anchors, each with a finer mesh. The `chains` benchmark shows both."""
SECOND_ORDER = 0.1
"""The error's departure from its tangent, as a share of the segments' errors summed without their signs, for each
parameter that is a whole spacing from the anchor. It was at most that on `meadows` and `sorila`."""
GROWTH = 1.3
"""How much a segment's error may grow over one spacing, as a share of itself."""
EXPENSIVE = 5e9
"""Operations. Where an evaluation costs more, an anchor's finer mesh would cost more than a check of every call."""
LEVELS = 4
"""Meshes that an anchor may have."""
_FIRST_AIM = 0.45
"""The share of the tolerance that an anchor's own error may use."""
_NEXT_AIM = 0.55
"""The share of that error which each finer mesh leaves."""
_NEGLIGIBLE = 0.1
"""The share of the tolerance below which a source's errors, summed without their signs, need no gradient."""
_REMEMBERED = 500_000
"""Unknowns in all the meshes that are remembered. Each takes about a kilobyte."""


@dataclass(frozen=True, eq=False)
class _Tangent:
    """An anchor's check on one mesh."""

    solution: Solution
    gradients: dict[str, Rates]
    """Of the sum of each source's errors."""

    def change(self, name: str, offset: Rates) -> float:
        """How much the sum of a source's errors has changed since the anchor."""
        return float(sum(map(np.vdot, self.gradients[name], offset))) if name in self.gradients else 0.0

    def error(self, count: np.ndarray, offset: Rates, distance: np.ndarray) -> float:
        """What the correction may leave in the log-likelihood. `distance` is each parameter's, in spacings."""
        error = 0.0
        for name, one in self.solution.differences.items():
            error += one.source.of_sum * abs(count @ one.errors + self.change(name, offset))
            error += one.source.of_scatter * np.sqrt(count @ one.errors**2) * (1 + GROWTH * distance.max())
            unforeseen = SECOND_ORDER * distance @ distance if name in self.gradients else 0.3 * distance.max()
            error += unforeseen * count @ np.abs(one.errors)
        return float(error)

    def solve(self, plan: Plan, rates: Rates, offset: Rates, distance: np.ndarray) -> Solution:
        """One evaluation, corrected along the tangent."""
        known = self.solution
        count = plan.segments.count
        evaluation = evaluate(plan, known.solver, rates)
        probable = evaluation.probability * plan.segments.scale > SEGMENT_FLOOR
        correction = known.correction
        worst = 0.0
        for name, one in known.differences.items():
            # The change in the sum is shared among the segments as their errors are.
            sizes = np.abs(one.errors)
            change = self.change(name, offset) * sizes / max(count @ sizes, 1e-300)
            correction = correction - one.source.likely * change
            worst += (one.source.of_worst + GROWTH * distance.max()) * sizes[probable].max(initial=0)
        correction = balanced(plan, evaluation.probability, correction)
        return replace(
            known,
            evaluation=evaluation,
            correction=correction,
            accuracy=replace(known.accuracy, loglik=self.error(count, offset, distance), segment=float(worst)),
            unresolved=unresolved_in(plan, evaluation.logs),
            loglik=evaluation.loglik + float(count @ correction),
            rates=rates,
        )


@lru_cache(maxsize=64)  # most parameters are the same from call to call
def _rounded(name: str, values: bytes, spacing: float) -> np.ndarray:
    """A parameter's level and its contrasts are rounded apart, so that a common factor moves only one of them."""
    link = to_link(name, np.frombuffer(values)) / spacing
    finite = link[np.isfinite(link)]
    level = 0.0 if name == "k" or not len(finite) else np.sort(finite)[len(finite) // 2]
    return to_natural(name, (np.round(level) + np.round(link - level)) * spacing + 0.0)


class Anchored:
    """The likelihood of a plan in which all animals are alike."""

    def __init__(self, plan: Plan, space: Space, numerics: Numerics, speed: float) -> None:
        self.plan = plan
        self._numerics = numerics
        self._start = cheapest(plan, space)
        self._spacing = {name: size * (speed if name.startswith("drift") else 1) for name, size in SPACING.items()}
        self._levels = LEVELS if self._start.cost(plan) < EXPENSIVE else 0
        self._anchors: dict[bytes, list[_Tangent | None]] = {}
        """Each anchor's meshes from the coarsest, with None after its last. The latest anchor to be used is last."""

    def __call__(self, values: Values) -> Solution:
        """Within the tolerance, unless the mesh may not grow."""
        plan = self.plan
        tolerance = self._numerics.tolerance
        rates = values.rates(plan.timeline)
        anchor = self._anchor(values)
        key = b"".join(getattr(anchor, name).tobytes() for name in PARAMETERS)
        at_anchor = anchor.rates(plan.timeline)
        with np.errstate(invalid="ignore"):  # a value at the end of its range is its own anchor
            offset = Rates(*(np.where(own == near, 0, own - near) for own, near in zip(rates, at_anchor, strict=True)))
        distance = np.array([np.abs(getattr(offset, name)).max(initial=0) / self._spacing[name] for name in PARAMETERS])
        for level in range(self._levels):
            tangent = self._tangent(key, at_anchor, level)
            if tangent is None:
                break
            if tangent.error(plan.segments.count, offset, distance) <= tolerance:
                solution = tangent.solve(plan, rates, offset, distance)
                if len(solution.unresolved):
                    break
                if solution.accuracy.excess(tolerance) <= 1:
                    return solution
        return solve_accurately(plan, rates, self._start, self._numerics)

    def _anchor(self, values: Values) -> Values:
        arrays = {name: np.asarray(getattr(values, name), float).tobytes() for name in self._spacing}
        rounded: dict[str, Any] = {name: _rounded(name, array, self._spacing[name]) for name, array in arrays.items()}
        return replace(values, **rounded)

    def _tangent(self, key: bytes, rates: Rates, level: int) -> _Tangent | None:
        """The anchor's check on its mesh of this level, or None if it has no such mesh."""
        levels = self._anchors.get(key, [])
        if level == len(levels):
            levels = [*levels, self._measure(rates, levels[-1] if levels else None)]
        # Other threads may be reading the old dictionary, so it is replaced and not changed.
        kept = {key: levels}
        room = _REMEMBERED
        for other, theirs in reversed(self._anchors.items()):
            room -= sum(one.solution.accuracy.unknowns if one else 1000 for one in theirs)
            if room > 0 and other != key:
                kept[other] = theirs
        self._anchors = dict(reversed(kept.items()))
        return levels[level]

    def _measure(self, rates: Rates, coarser: _Tangent | None) -> _Tangent | None:
        plan = self.plan
        numerics = self._numerics
        if coarser is None:
            solution = solve_accurately(plan, rates, self._start, numerics, aim=_FIRST_AIM)
            useful = not len(solution.unresolved)
        else:
            last = coarser.solution
            aim = _NEXT_AIM * last.accuracy.excess(numerics.tolerance)
            solution = solve_accurately(plan, rates, last.solver, numerics, aim=aim, before=last)
            useful = solution.solver is not last.solver and solution.solver.cost(plan) < 4 * EXPENSIVE
        if not useful:
            return None
        gradients = {}
        for name, one in solution.differences.items():
            matters = plan.segments.count @ np.abs(one.errors) > _NEGLIGIBLE * numerics.tolerance
            if name != "mesh" and not (one.source.likely and matters):
                continue
            measured_before = coarser is not None and one is coarser.solution.differences.get(name)
            gradients[name] = coarser.gradients[name] if coarser and measured_before else self._gradient(one, rates)
        light = {name: one.without_finer() for name, one in solution.differences.items()}
        return _Tangent(replace(solution, differences=light), gradients)

    def _gradient(self, difference: Difference, rates: Rates) -> Rates:
        """That of the sum of the errors."""
        rough = evaluate(self.plan, difference.solver, rates, gradient=True).gradient
        fine = evaluate(self.plan, difference.finer, rates, gradient=True).gradient
        assert rough is not None and fine is not None
        return Rates(*map(np.subtract, rough, fine))
