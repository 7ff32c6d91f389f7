"""Measuring the log-likelihood's numerical error, correcting for most of it, and lessening the rest."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fem_diffusion.errors import Caution
from fem_diffusion.fem.adapt import Measured, Stop, refine
from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.advice import advice
from fem_diffusion.likelihood.advice import mend as mend
from fem_diffusion.likelihood.choice import CHEAP, cheapest, solver_at
from fem_diffusion.likelihood.columns.stabilisation import resolved_drift
from fem_diffusion.likelihood.differences import SEGMENT_FLOOR as SEGMENT_FLOOR
from fem_diffusion.likelihood.differences import SEGMENT_TOLERANCE, Difference
from fem_diffusion.likelihood.evaluate import Evaluation, evaluate
from fem_diffusion.likelihood.floor import RESOLVED
from fem_diffusion.likelihood.indicators import error_indicators, few_at_fault
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.segments import NEGLIGIBLE
from fem_diffusion.likelihood.solver import Solver
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.model.movement import Movement
from fem_diffusion.study.data import Numerics
from fem_diffusion.study.rates import Rates

BEYOND = 1.5
"""Elements of one more order remove at least two thirds of the error, even at a corner."""
AIM = 0.9
"""The share of the tolerance at which an estimated error passes."""
ROUND = 20
"""About how many evaluations one round of refinement costs: most of it is on the richer elements."""
BUDGET = 1e13
"""Operations, about five minutes' worth, for all rounds of a refinement. It grows with mesh.max_triangles."""
_LEAST_ROUNDS = 8
"""What a budget grows to if the first check calls for a slower solver than the one for which it was set."""
_AFFORDABLE = 1.2e11
"""A finer solver is taken if an evaluation costs no more, about four seconds, or if the budget pays for a round."""
_GROWN = 1.5
"""The factor by which an error that refinement could not lessen must grow before it is tried again."""


@dataclass(frozen=True)
class Accuracy:
    """Estimated numerical errors."""

    loglik: float
    segment: float
    """The largest relative error of a segment above 1e-6."""
    triangles: int
    unknowns: int

    def excess(self, tolerance: float) -> float:
        """The worse of the two errors, as a multiple of what is allowed."""
        return max(self.loglik, self.segment / SEGMENT_TOLERANCE) / tolerance


@dataclass(frozen=True, eq=False)
class Solution:
    """The segments' probabilities, corrected for the measured errors, and what is left of those."""

    solver: Solver
    evaluation: Evaluation
    """Before the correction."""
    differences: dict[str, Difference]
    correction: np.ndarray
    """What is added to each segment's log."""
    accuracy: Accuracy
    unresolved: np.ndarray
    loglik: float
    rates: Rates
    stopped: Stop | None = None
    """Why refinement ended; None after a mere `check`."""
    spent: float = 0.0
    """About how many operations the refinement took, in the unit of `Solver.cost`."""

    @property
    def logs(self) -> np.ndarray:
        return np.asarray(self.evaluation.logs + self.correction)

    @property
    def probability(self) -> np.ndarray:
        return np.asarray(self.evaluation.probability * np.exp(self.correction))


def balanced(plan: Plan, probability: np.ndarray, correction: np.ndarray) -> np.ndarray:
    """The correction, shifted so that where every outcome of a release has a segment, they still sum to 1."""
    release = plan.segments.release
    whole = np.abs(np.bincount(release, probability) - 1) < 1e-9
    corrected = np.where(whole, np.bincount(release, probability * np.exp(correction)), 1)
    return np.asarray(correction - np.log(corrected)[release])


def unresolved_in(plan: Plan, logs: np.ndarray) -> np.ndarray:
    """The segments that are too improbable to compute."""
    return np.flatnonzero(logs < np.log(RESOLVED / plan.segments.scale))


def settle_resolution(
    plan: Plan,
    rates: Rates,
    solver: Solver,
    evaluation: Evaluation,
    tolerance: float,
    known: dict[str, Difference] | None = None,
    most_cost: float = _AFFORDABLE,
) -> tuple[Solver, Evaluation, dict[str, Difference]]:
    """Add poles, and then modes, while their errors matter and an evaluation costs at most `most_cost`.

    What is left then counts in the stated error. Errors that are `known` are not measured again.
    """
    differences = dict(known or {})
    while unmeasured := [item for item in solver.finer(plan).items() if item[0] not in differences]:
        name, (measuring, following) = unmeasured[0]
        finer = cheapest(plan, solver.space, measuring, solver)
        difference = Difference.of(name, plan, rates, solver, evaluation, finer)
        is_final = not difference.too_large(tolerance) or following == solver.resolution
        better = finer if is_final or following == measuring else cheapest(plan, solver.space, following, solver)
        if is_final or better.cost(plan) > max(most_cost, 2 * solver.cost(plan)):
            differences[name] = difference
            continue
        solver = better
        evaluation = difference.fine if better is finer else evaluate(plan, solver, rates)
        if solver.resolution.modes is None:  # what was measured of the other solver does not hold for columns
            differences = {}
    return solver, evaluation, differences


def _mesh_difference(
    plan: Plan, rates: Rates, solver: Solver, evaluation: Evaluation, before: Difference | None
) -> Difference:
    """Where many modes are expensive, one serves, since the mesh's error hardly depends on them."""
    space = solver.space
    if (solver.resolution.modes or 1) > 1 and ROUND * solver.cost(plan) > CHEAP:
        solver = solver_at(space, replace(solver.resolution, modes=1))
        evaluation = evaluate(plan, solver, rates)
    if before is not None and before.solver.space is space and before.finer.space is not space:
        richer = solver_at(before.finer.space, solver.resolution, before.finer)
    else:
        richer = solver_at(Space(space.landscape, space.mesh, space.order, enriched=True), solver.resolution)
    return Difference.of("mesh", plan, rates, solver, evaluation, richer)


def check(
    plan: Plan,
    rates: Rates,
    solver: Solver,
    tolerance: float,
    before: Solution | None = None,
    most_cost: float = _AFFORDABLE,
) -> Solution:
    """Evaluate, and measure every error.

    The errors of time and modes hardly depend on the mesh, so those of an earlier check serve while they hold.
    """
    space = solver.space
    count = plan.segments.count
    evaluation = evaluate(plan, solver, rates)
    earlier = before.differences if before else {}
    known = {name: one for name, one in earlier.items() if name != "mesh" and one.holds_for(plan, evaluation)}
    solver, evaluation, differences = settle_resolution(plan, rates, solver, evaluation, tolerance, known, most_cost)
    mesh = differences["mesh"] = _mesh_difference(plan, rates, solver, evaluation, earlier.get("mesh"))

    correction = np.sum([one.correction_of(plan, evaluation) for one in differences.values()], axis=0)
    correction = balanced(plan, evaluation.probability, correction)
    accuracy = Accuracy(
        loglik=sum(one.loglik for one in differences.values()),
        segment=sum(one.segment for one in differences.values()),
        triangles=len(space.mesh),
        unknowns=space.size,
    )
    unresolved = unresolved_in(plan, evaluation.logs - np.maximum(mesh.errors, 0))
    unresolved = unresolved[count[unresolved] > NEGLIGIBLE]
    loglik = evaluation.loglik + float(count @ correction)
    return Solution(solver, evaluation, differences, correction, accuracy, unresolved, loglik, rates)


def _cost(plan: Plan, solver: Solver, rates: Rates) -> float:
    """That of one evaluation. A drift may cut it into many steps, which a solver knows only once it holds them."""
    if plan.layout.drifts:
        solver = solver.smooth_at(plan, Movement.of(rates, plan.timeline.spans))
    return max(solver.cost(plan), 1)


def _is_not_the_mesh(solution: Solution, tolerance: float) -> bool:
    """Whether the mesh's error is allowed, while the others alone exceed the tolerance. No mesh would mend that."""
    mesh = solution.differences["mesh"]
    accuracy = solution.accuracy
    others = replace(accuracy, loglik=accuracy.loglik - mesh.loglik, segment=accuracy.segment - mesh.segment)
    return not mesh.too_large(tolerance) and others.excess(tolerance) > 1


@dataclass(eq=False)
class _Refinement:
    """The checks of one `solve_accurately`, and what they have cost."""

    plan: Plan
    rates: Rates
    start: Solver
    numerics: Numerics
    aim: float
    budget: float
    gives_up_early: bool
    """Whether to stop at once where the budget could never pay for a mesh that follows the drift."""
    latest: Solution | None = None
    spent: float = 0.0

    def run(self) -> Solution:
        solution, stopped = refine(self._measure, self.start.space.mesh, self.numerics)
        return replace(solution, stopped=stopped, spent=self.spent)

    def _check(self, mesh: Mesh) -> Solution:
        solver = self.start
        if mesh is not solver.space.mesh:
            assert self.latest is not None
            resolution = self.latest.solver.resolution
            # The last mesh's richer elements are freed before the next are made.
            kept = {name: one for name, one in self.latest.differences.items() if name != "mesh"}
            self.latest = replace(self.latest, differences=kept)
            solver = solver_at(Space(solver.space.landscape, mesh, self.numerics.order), resolution)
        most_cost = max(_AFFORDABLE, self.budget / ROUND)
        self.latest = check(self.plan, self.rates, solver, self.numerics.tolerance, self.latest, most_cost)
        return self.latest

    def _measure(self, mesh: Mesh) -> Measured[Solution]:
        solution = self._check(mesh)
        checking = _cost(self.plan, solution.differences["mesh"].solver, self.rates)  # it may have fewer modes
        round_cost = (ROUND - 2) * checking + 2 * _cost(self.plan, solution.solver, self.rates)
        if not self.spent and self.budget > 0 and solution.solver.resolution.modes != self.start.resolution.modes:
            self.budget = max(self.budget, _LEAST_ROUNDS * round_cost)
        self.spent += round_cost
        # The share of their size to which the triangles must shrink; 1 unless the drift is too strong for them.
        shrinking = resolved_drift(self.plan, solution.solver.space, self.rates) if self.gives_up_early else 1
        hopeless = (self.budget - self.spent) * shrinking**2 < round_cost
        hopeless |= _is_not_the_mesh(solution, self.numerics.tolerance)
        if mesh is self.start.space.mesh and not hopeless:
            finer = self._mesh_for_the_few(solution)
            if len(finer) > len(mesh):
                del solution
                return self._measure(finer)
        return Measured(
            mesh,
            solution,
            solution.accuracy.excess(self.aim * self.numerics.tolerance),
            partial(error_indicators, self.plan, self.rates, solution.differences["mesh"]),
            0 if hopeless else len(mesh) * (self.budget - self.spent) / round_cost,
        )

    def _mesh_for_the_few(self, solution: Solution) -> Mesh:
        """On columns, a few segments that have nearly all the error are far cheaper to refine for alone."""
        solver = solution.solver
        few = few_at_fault(self.plan, solution.differences["mesh"], self.numerics.tolerance)
        on_columns = solver.resolution.modes is None
        if few is None or not on_columns or not self.numerics.refine:
            return solver.space.mesh
        # What is left must also pay for a check of all segments on the new mesh.
        budget = (self.budget - self.spent) * solver.cost(few) / (solver.cost(few) + solver.cost(self.plan))
        theirs = replace(self, plan=few, start=solver, aim=self.aim / 2, budget=budget, latest=None, spent=0.0).run()
        self.spent += theirs.spent
        return theirs.solver.space.mesh


def solve_accurately(
    plan: Plan,
    rates: Rates,
    solver: Solver,
    numerics: Numerics,
    *,
    aim: float = AIM,
    before: Solution | None = None,
    budget: float | None = None,
) -> Solution:
    """Evaluate, starting with `solver`, and refine until the estimated errors are within `aim` times the tolerance.

    Args:
        plan: The segments, whose `count` weighs their errors.
        rates: The parameters.
        solver: Where to start.
        numerics: The tolerance, and the limits on the mesh.
        aim: The share of the tolerance at which an error passes.
        before: An earlier check of `solver`, of which much may still hold.
        budget: The operations that may be spent, in the unit of `Solver.cost`. The first check is always made.
    """
    allowed = BUDGET * max(numerics.max_triangles / Numerics.max_triangles, 1) if budget is None else budget
    return _Refinement(plan, rates, solver, numerics, aim, allowed, budget is not None, before).run()


def aim_after(before: Solution | None, numerics: Numerics) -> float:
    """The `aim` of a fit's next check. A refinement that gave up is not begun again unless the error has grown much."""
    if before is None:
        return AIM
    excess = before.accuracy.excess(numerics.tolerance)
    return _GROWN * excess if excess > 1 else 1.0


def warnings_of(plan: Plan, solution: Solution, numerics: Numerics) -> list[str]:
    """In words, where a solution falls short of the accuracy asked for."""
    found: list[str] = []
    for segment in solution.unresolved[:10]:
        text = (
            f"A segment is too improbable to resolve (below {RESOLVED:g}): {plan.segments.describe(segment)}. The "
            "log-likelihood holds only a rough stand-in for it. Check the record for a misread mark or site, and the "
            "parameter values."
        )
        found.append(Caution("unresolved", text))
    if (more := len(solution.unresolved) - 10) > 0:
        found.append(Caution("unresolved", f"{more} more segments are too improbable to resolve."))
    accuracy = solution.accuracy
    if not accuracy.excess(numerics.tolerance) <= 1:
        errors = np.sum([np.abs(one.errors) for one in solution.differences.values()], axis=0)
        worst = int(np.argmax(errors * np.minimum(plan.segments.count, 1)))
        text = (
            f"The mesh of {accuracy.triangles:,} triangles does not reach the accuracy asked for. The log-likelihood's "
            f"error is about {accuracy.loglik:.2g} (tolerance {numerics.tolerance:g}), and the worst segment's "
            f"{accuracy.segment:.1%} (tolerance {SEGMENT_TOLERANCE * numerics.tolerance:.1%}). The largest error is "
            f"that of {plan.segments.describe(worst)}. "
            f"{advice(plan, solution.solver.space, solution.rates, solution.stopped, numerics)}"
        )
        found.append(Caution("accuracy", text))
    return found
