"""What a user can do about a mesh that falls short."""

import numpy as np

from fem_diffusion.fem.adapt import Stop
from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.columns.stabilisation import resolved_drift
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.study.data import Numerics
from fem_diffusion.study.rates import Rates

_THIN = 0.1
"""The share of a habitat's smaller triangles' size below which a layer is too thin to refine for."""


def mend(numerics: Numerics) -> str:
    """How to let the mesh grow."""
    return "Raise mesh.max_triangles, or simplify the map." if numerics.refine else "Set mesh.refine = true."


def _thin_layer(plan: Plan, space: Space, rates: Rates) -> str:
    """Words on a habitat that animals enter far less deeply than the mesh can follow; empty if there is none."""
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


def advice(plan: Plan, space: Space, rates: Rates, stopped: Stop | None, numerics: Numerics) -> str:
    """The likely cause of an error that is above the tolerance, and its mend."""
    if resolved_drift(plan, space, rates) < 0.5:
        return (
            "The drift is so strong against D that this mesh cannot follow it, and a larger D was put in its place. An "
            "estimate of that D means only that it is small. Set a smaller mesh.max_edge, fix that D, or let other "
            "animals share it."
        )
    if thin_layer := _thin_layer(plan, space, rates):
        return thin_layer
    if stopped == "budget":
        return f"Refinement stopped there, because it would take too long to go on. {mend(numerics)}"
    if stopped == "stalled":
        return "More triangles did not lessen it. Check that record, and the parameter values."
    return mend(numerics)
