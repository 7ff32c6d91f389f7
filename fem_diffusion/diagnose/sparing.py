"""The terms that a search leaves unfitted, unless the user names them, since they would take too long."""

from typing import Literal

from fem_diffusion.diagnose.terms import Candidate
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.likelihood.choice import solver_at
from fem_diffusion.likelihood.solver import Resolution

Reason = Literal["no_direction", "too_slow"]

TOO_SLOW = 1e13
"""Operations for one term's fit: at least five minutes on one core, and often three times that."""
_SLOW_DRIFT = 5e9
"""The operations of one likelihood on columns from which fitting a drift may take minutes. A strong drift needs ten
times as many."""
_NO_DIRECTION = 0.2
"""The check's test of direction is nearly the score test of a drift. At this p-value it foretells a gain of 1.6, where
5 is needed. A lower one would save time more often, and miss more drifts."""
_NODES = 20
"""The usual number for an animal's own effect."""
_GRADIENTS = 25
_GRADIENTS_AN_EFFECT = 5
"""About what a fit takes, and what each effect of a site or day adds for Laplace's expansions."""


def _on_columns(fit: FitResult) -> float:
    return solver_at(fit.space, Resolution(None, 0)).cost(fit.plan)


def operations(fit: FitResult, candidate: Candidate) -> float:
    """Roughly, those of the candidate's fit."""
    design = fit.design
    value = max(fit.likelihood.cost, _on_columns(fit) if candidate.term == "drift" else 0)
    components = _NODES if candidate.term == "individual" else (candidate.model.classes or 1) / design.classes
    sites = len(fit.data.landscape.sites)
    effects = {"site_k": sites, "site_p": sites, "day_p": len(design.timeline.instants)}.get(candidate.term, 0)
    if effects or any(effect.crosses_animals for effect in design.effects):  # they then form one block
        effects += design.size - design.free
    return 3 * value * components * (_GRADIENTS + _GRADIENTS_AN_EFFECT * effects)


def reason_to_spare(fit: FitResult, fault_p_values: dict[str, float], candidate: Candidate) -> Reason | None:
    """Why a candidate is not worth its time, given the check of the `fit` that it would add to."""
    shows_no_direction = fault_p_values.get("direction", 0.0) > _NO_DIRECTION
    if candidate.term == "drift" and shows_no_direction and _on_columns(fit) > _SLOW_DRIFT:
        return "no_direction"
    return "too_slow" if operations(fit, candidate) > TOO_SLOW else None
