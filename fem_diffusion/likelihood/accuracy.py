"""Measuring the log-likelihood's numerical error, correcting for most of it, and lessening the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fem_diffusion.errors import Caution
from fem_diffusion.fem.adapt import Measured, Stop, refine
from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.choice import CHEAP, cheapest, solver_at
from fem_diffusion.likelihood.columns.stabilisation import resolved_share
from fem_diffusion.likelihood.differences import SEGMENT_FLOOR as SEGMENT_FLOOR
from fem_diffusion.likelihood.differences import SEGMENT_TOLERANCE, Difference
from fem_diffusion.likelihood.evaluate import Evaluation, evaluate
from fem_diffusion.likelihood.floor import RESOLVED
from fem_diffusion.likelihood.indicators import error_indicators, few_at_fault
from fem_diffusion.likelihood.plan import Plan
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
_NEGLIGIBLE = 0.02
"""The expected number of animals below which a segment that is too improbable to resolve does not matter."""
_GROWN = 1.5
"""The factor by which an error that refinement could not lessen must grow before it is tried again."""
_THIN = 0.1
"""The share of a habitat's smaller triangles' size below which a layer is too thin to refine for."""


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
) -> tuple[Solver, Evaluation, dict[str, Difference]]:
    """Add poles, and then modes, while their errors matter. Those that are `known` are not measured again."""
    differences = dict(known or {})
    while unmeasured := [item for item in solver.finer(plan).items() if item[0] not in differences]:
        name, (measuring, following) = unmeasured[0]
        finer = cheapest(plan, solver.space, measuring, solver)
        difference = Difference.of(name, plan, rates, solver, evaluation, finer)
        if not difference.too_large(tolerance) or following == solver.resolution:  # the last level states its error
            differences[name] = difference
            continue
        if following == measuring:
            solver = finer
            evaluation = difference.fine
        else:
            solver = cheapest(plan, solver.space, following, solver)
            evaluation = evaluate(plan, solver, rates)
        if solver.resolution.modes is None:  # what was measured of the other solver does not hold for columns
            differences = {}
    return solver, evaluation, differences


def _mesh_difference(
    plan: Plan, rates: Rates, solver: Solver, evaluation: Evaluation, before: Difference | None
) -> Difference:
    """Where many modes are expensive, one serves, since the mesh's error hardly depends on them."""
    space = solver.space
    if (solver.resolution.modes or 1) > 1 and solver.cost(plan) > CHEAP:
        solver = solver_at(space, replace(solver.resolution, modes=1))
        evaluation = evaluate(plan, solver, rates)
    if before is not None and before.solver.space is space and before.finer.space is not space:
        richer = solver_at(before.finer.space, solver.resolution, before.finer)
    else:
        richer = solver_at(Space(space.landscape, space.mesh, space.order, enriched=True), solver.resolution)
    return Difference.of("mesh", plan, rates, solver, evaluation, richer)


def check(plan: Plan, rates: Rates, solver: Solver, tolerance: float, before: Solution | None = None) -> Solution:
    """Evaluate, and measure every error.

    The errors of time and modes hardly depend on the mesh, so those of an earlier check serve while they hold.
    """
    space = solver.space
    count = plan.segments.count
    evaluation = evaluate(plan, solver, rates)
    earlier = before.differences if before else {}
    known = {name: one for name, one in earlier.items() if name != "mesh" and one.holds_for(plan, evaluation)}
    solver, evaluation, differences = settle_resolution(plan, rates, solver, evaluation, tolerance, known)
    mesh = differences["mesh"] = _mesh_difference(plan, rates, solver, evaluation, earlier.get("mesh"))

    correction = np.sum([one.correction for one in differences.values()], axis=0)
    correction = balanced(plan, evaluation.probability, correction)
    accuracy = Accuracy(
        loglik=sum(one.loglik for one in differences.values()),
        segment=sum(one.segment for one in differences.values()),
        triangles=len(space.mesh),
        unknowns=space.size,
    )
    unresolved = unresolved_in(plan, evaluation.logs - np.maximum(mesh.errors, 0))
    unresolved = unresolved[count[unresolved] > _NEGLIGIBLE]
    loglik = evaluation.loglik + float(count @ correction)
    return Solution(solver, evaluation, differences, correction, accuracy, unresolved, loglik, rates)


def _cost(plan: Plan, solver: Solver, rates: Rates) -> float:
    """That of one evaluation. A drift may cut it into many steps, which a solver knows only once it holds them."""
    if plan.layout.drifts:
        solver = solver.smooth_at(plan, Movement.of(rates, plan.timeline.spans))
    return max(solver.cost(plan), 1)


def _resolved_drift(plan: Plan, solution: Solution) -> float:
    """The share of their present size to which the triangles must shrink to follow the drift; 1 if they do."""
    if not plan.layout.drifts:
        return 1.0
    groups = np.flatnonzero(np.bincount(plan.segments.group, plan.segments.count) > _NEGLIGIBLE)
    return resolved_share(solution.solver.space, Movement.of(solution.rates.of_groups(groups), plan.timeline.spans))


def _light(solution: Solution) -> dict[str, Difference]:
    """Its differences, without the richer elements of a mesh that is left behind."""
    return {name: one for name, one in solution.differences.items() if name != "mesh"}


def solve_accurately(
    plan: Plan,
    rates: Rates | Callable[[Solver], Rates],
    solver: Solver,
    numerics: Numerics,
    *,
    aim: float = AIM,
    before: Solution | None = None,
    checked: Solution | None = None,
    enough: Callable[[Solution], bool] | None = None,
    budget: float | None = None,
) -> Solution:
    """Evaluate, starting with `solver`, and refine until the estimated errors are within `aim` times the tolerance.

    Args:
        plan: The segments, whose `count` weighs their errors.
        rates: The parameters, or a function that is given each new solver, so that a fit can go on with it.
        solver: Where to start.
        numerics: The tolerance, and the limits on the mesh.
        aim: The share of the tolerance at which an error passes.
        before: An earlier check of `solver`, whose errors of time and modes may still hold.
        checked: A check of `solver` at these very rates.
        enough: It is asked about each solution that does not pass, and may accept it.
        budget: The operations that may be spent, in the unit of `Solver.cost`. The first check is always made.
    """
    latest = checked or before
    allowed = BUDGET * max(numerics.max_triangles / Numerics.max_triangles, 1) if budget is None else budget
    spent = 0.0

    def measure(mesh: Mesh) -> Measured[Solution]:
        nonlocal latest, spent
        current = latest.solver if latest else solver
        if mesh is not solver.space.mesh:
            current = solver_at(Space(solver.space.landscape, mesh, numerics.order), current.resolution)
            latest = latest and replace(latest, differences=_light(latest))
        here = rates(current) if callable(rates) else rates
        known = checked is not None and current is checked.solver
        solution = latest = checked if checked and known else check(plan, here, current, numerics.tolerance, latest)
        round_cost = ROUND * _cost(plan, solution.solver, here)
        spent += 0 if known else round_cost
        affordable = len(mesh) * (allowed - spent) / round_cost
        hopeless = budget is not None and len(mesh) > affordable * _resolved_drift(plan, solution) ** 2
        first = mesh is solver.space.mesh and numerics.refine and not hopeless
        on_columns = solution.solver.resolution.modes is None  # only there do fewer segments cost less
        few = few_at_fault(plan, solution.differences["mesh"], numerics.tolerance) if first and on_columns else None
        if few and spent + round_cost < allowed and not (enough and enough(solution)):
            # What is left must also pay for a check of all segments on the new mesh.
            theirs_cost = solution.solver.cost(few)
            portion = (allowed - spent) * theirs_cost / (theirs_cost + solution.solver.cost(plan))
            theirs = solve_accurately(few, here, solution.solver, numerics, aim=aim / 2, budget=portion)
            spent += theirs.spent
            affordable = len(mesh) * (allowed - spent) / round_cost
            if len(theirs.solver.space.mesh) > len(mesh):
                return measure(theirs.solver.space.mesh)
        excess = solution.accuracy.excess(aim * numerics.tolerance)
        indicators = partial(error_indicators, plan, here, solution.differences["mesh"])
        return Measured(mesh, solution, excess, indicators, 0 if hopeless else affordable)

    solution, stopped = refine(measure, solver.space.mesh, numerics, enough)
    return replace(solution, stopped=stopped, spent=spent)


def aim_after(before: Solution | None, numerics: Numerics) -> float:
    """The `aim` of a fit's next check. A refinement that gave up is not begun again unless the error has grown much."""
    if before is None:
        return AIM
    excess = before.accuracy.excess(numerics.tolerance)
    return _GROWN * excess if excess > 1 else 1.0


def mend(numerics: Numerics) -> str:
    """What to do about a mesh that falls short."""
    return "Raise mesh.max_triangles, or simplify the map." if numerics.refine else "Set mesh.refine = true."


def _advice(stopped: Stop | None, numerics: Numerics) -> str:
    if stopped == "enough":
        return "Refinement stopped there, because more triangles would move no estimate noticeably."
    if stopped == "budget":
        return f"Refinement stopped there, because it would take too long to go on. {mend(numerics)}"
    if stopped == "stalled":
        return "More triangles did not lessen it. Check that record, and the parameter values."
    return mend(numerics)


def _strong_drift(plan: Plan, solution: Solution) -> str:
    """Words on a drift that outruns diffusion further than the mesh can follow; empty if none does."""
    if _resolved_drift(plan, solution) > 0.5:
        return ""
    return (
        "The drift is so strong against D that this mesh cannot follow it, and a larger D was put in its place. An "
        "estimate of that D means only that it is small. Set a smaller mesh.max_edge, fix that D, or let other "
        "animals share it."
    )


def _thin_layer(plan: Plan, solution: Solution) -> str:
    """Words on a habitat that animals enter far less deeply than the mesh can follow; empty if there is none."""
    space = solution.solver.space
    rates = solution.rates
    losing = np.maximum(np.exp(rates.mu), 1 / np.ptp(plan.timeline.instants))
    depth = np.sqrt(np.exp(rates.D) / losing).min(axis=(0, 1))[space.pieces.habitat[space.piece]]
    own = np.flatnonzero(depth == depth.min())
    if depth.min() > _THIN * np.quantile(np.sqrt(2 * space.mesh.areas[own]), 0.1):
        return ""
    habitat = list(space.landscape.habitats)[space.mesh.habitat[own[0]]]
    return (
        f"In the habitat '{habitat}' an animal moves only about {depth.min():.2g} m in its life, far less than any "
        "mesh can follow. The error may then be several times that estimate, and a fit can gain from it. Give that "
        "habitat the D of another, or fix its D or mu."
    )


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
            f"{_strong_drift(plan, solution) or _thin_layer(plan, solution) or _advice(solution.stopped, numerics)}"
        )
        found.append(Caution("accuracy", text))
    return found
