"""Fitting a study's other models for the report, within a budget.

The work is reckoned beforehand and not timed, so that the same study gives the same page on any machine.
"""

from typing import NamedTuple

from fem_diffusion.batch import BatchOptions
from fem_diffusion.errors import InputError
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.fit_many import Entry, fit_entries
from fem_diffusion.inference.objective.blocks import Blocks
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.optimise.starts import start_count
from fem_diffusion.inference.results.comparison import Comparison
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.fit_tables import Fitted
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.design import Design

TIMES_OWN = 3
LEAST_BUDGET = 4e11
"""The other models may together take so many times the work of the report's own, or else so many operations (about
a quarter of a minute's). More would compare more models, and keep the reader waiting for them."""


class OtherModels(NamedTuple):
    fits: dict[str, FitResult]
    warnings: list[str]
    too_slow: list[str]


def _work(data: StudyData, name: str, model: Model, mesh: Mesh) -> float:
    """Roughly, the operations in a fit: some gradients to search and check, and more for each coefficient."""
    try:
        design = Design(data, model, name)
        cost = Likelihood.of(design, Space(design.landscape, mesh, data.numerics.order)).cost
    except InputError:  # its fit fails at once, and says why
        return 0.0
    gradients = 15 * start_count(model) + 3 * design.free
    if design.effects:  # Laplace's approximation needs about three Hessians in the largest block of effects
        gradients += 8 * (design.free + max(map(len, Blocks.of(design).members)))
    return 3 * cost * gradients


def fit_other_models(own: FitResult, names: list[str], seed: int) -> OtherModels:
    """Fit as many of the named models as the budget allows, the quickest first."""
    data = own.data
    mesh = Evaluator(own.data).mesh
    work = {name: _work(data, name, data.models[name], mesh) for name in names}
    left = max(TIMES_OWN * _work(data, own.name, own.model, mesh), LEAST_BUDGET)
    chosen = set()
    for name in sorted(names, key=work.__getitem__):
        if (left := left - work[name]) >= 0:
            chosen.add(name)
    too_slow = [name for name in names if name not in chosen]
    if not chosen:
        return OtherModels({}, [], too_slow)
    entries = [Entry(name, data, name, mesh) for name in names if name in chosen]
    found = Comparison(
        fit_entries(entries, "comparison", starts=None, seed=seed, options=BatchOptions(workers=1)), Fitted
    )
    return OtherModels(found._results, [text for text in found.warnings if text not in found._cautions], too_slow)
